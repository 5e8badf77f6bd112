"""The Hubble Space Telescope, after the tables of quality flags of each of its cameras."""

from lfda_stream.instruments.instrument import FlagRule, Instrument

# Decoding error 1, calibration defect 2, camera defect 4, missing 16, bad 32, trap 128, warm 512, masked chip 2048.
WFPC2 = Instrument(
    marks=({"INSTRUME": "WFPC2"},),
    flags=FlagRule(bits=1 | 2 | 4 | 16 | 32 | 128 | 512 | 2048),
    side_files={"flags": (r"_c0(?=[mf]\.)", "_c1")},
    band_keys=("FILTNAM1", "FILTNAM2"),  # its FILTER1 and FILTER2 are numbers
    in_space=True,
)
# Decoding error 1, debris 16, defective 32, missing 128. The others doubt a correction, which a bright trail can cause.
NICMOS = Instrument(marks=({"INSTRUME": "NICMOS"},), flags=FlagRule(bits=1 | 16 | 32 | 128), in_space=True)
# ACS, WFC3 and STIS: decoding error 1, filled 2, bad 4, masked 8, hot 16, tail or blemish 32, bias 128.
# Saturation is 256 and 2048; cosmic rays and trails are 4096 and up.
HST = Instrument(
    marks=({"TELESCOP": "HST"}, {"INSTRUME": "ACS|WFC3|STIS"}),
    flags=FlagRule(bits=1 | 2 | 4 | 8 | 16 | 32 | 128),
    in_space=True,
)
