"""DECam, through the Dark Energy Survey's pipeline or the Community Pipeline."""

from lfda_stream.core.site import Site
from lfda_stream.instruments.instrument import FlagRule, Instrument

_SUFFIX = " DECam .*"  # as in "g DECam SDSS c0001 4720.0 1520.0"
_BLANCO = Site(-30.16606, -70.81489, 2215)  # OBS-LONG has no minus sign, though its comment says east

# Bad pixel 1, bad amplifier 8, glowing edge 512. Streaks are 1024.
DES = Instrument(
    marks=({"DES_EXT": ".+"}, {"INSTRUME": "DECam", "EXTNAME": "MSK"}),
    flags=FlagRule(bits=1 | 8 | 512),
    band_suffix=_SUFFIX,
    site=_BLANCO,
    west_keys=("OBS-LONG",),
)
# Its masks held bits at first, and later codes: 5 for a cosmic ray, 8 for a streak. In both, 1 is a bad pixel.
COMMUNITY_PIPELINE = Instrument(
    marks=({"INSTRUME": "DECam"}, {"FILTER": f".*{_SUFFIX}"}),
    file_name=r"^c4d_\d{6}_\d{6}_o",
    flags=FlagRule(values=(1,)),
    side_files={"flags": ("_ooi_", "_ood_"), "weight": ("_ooi_", "_oow_")},
    band_suffix=_SUFFIX,
    site=_BLANCO,
    west_keys=("OBS-LONG",),
)
