"""TESS's full-frame images."""

from lfda_stream.instruments.instrument import Instrument

# TIMESYS is TDB, which holds for TSTART alone. EXPOSURE leaves out the fifth of the time that is spent on cosmic rays.
TESS = Instrument(marks=({"TELESCOP": "TESS"},), utc_keys=("DATE-OBS", "DATE-END"), live_time=True, in_space=True)
