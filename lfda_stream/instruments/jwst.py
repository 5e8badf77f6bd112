"""The James Webb Space Telescope, after its pipeline's table of quality flags."""

from lfda_stream.instruments.instrument import FlagRule, Instrument

_DO_NOT_USE, _SATURATED, _JUMP, _DROPOUT, _OUTLIER = 1, 2, 4, 8, 16
_NON_SCIENCE, _DEAD, _HOT = 512, 1024, 2048

# A trail is a jump in its ramps and an outlier among the dithers, and either can earn it a DO_NOT_USE.
JWST = Instrument(
    marks=({"TELESCOP": "JWST"}, {"INSTRUME": "NIRCAM|NIRISS|MIRI"}),
    flags=FlagRule(
        bits=_DROPOUT | _NON_SCIENCE | _DEAD | _HOT, catch_all=_DO_NOT_USE, trail_bits=_SATURATED | _JUMP | _OUTLIER
    ),
    band_keys=("PUPIL",),  # a filter in this wheel is the narrower one
    live_time=True,
    in_space=True,
)
