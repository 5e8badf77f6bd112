"""The surveys of Palomar's 48-inch telescope, after the bits that their masks' headers list. In both, 1 is a track."""

from lfda_stream.core.site import Site
from lfda_stream.instruments.instrument import FlagRule, Instrument

_P48 = Site(33.3574, -116.8599, 1700, error_km=0.3)

# Low and high response 4 and 8, noisy 16, dead 512, NaN 1024.
ZTF = Instrument(
    marks=({"INSTRUME": "ZTF.*"},),
    file_name=r"^ztf_\d{14}_",
    flags=FlagRule(bits=4 | 8 | 16 | 512 | 1024),
    side_files={"flags": ("_sciimg", "_mskimg")},
    site=_P48,
)
# High dark current 4, noisy 16, dead 512, NaN 1024, dirty 2048.
PTF = Instrument(
    marks=({"INSTRUME": "PTF.*"},),
    file_name=r"^PTF_\d{12}_",
    flags=FlagRule(bits=4 | 16 | 512 | 1024 | 2048),
    site=_P48,
)
