"""The instruments whose headers depart from the general FITS rules, and how to recognise each."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.coordinates import Site
from lfda_stream.core.frame import UNKNOWN, FrameInfo
from lfda_stream.instruments.header import Header

# What one instrument, or its pipeline, does otherwise than the general FITS rules say.


@dataclass(frozen=True, kw_only=True)
class FlagRule:
    """The flags that tell of the detector, and that no trail can cause: so never saturation, or a cosmic ray."""

    bits: int = 0
    values: tuple[int, ...] = ()  # where the plane holds codes, and not bits
    catch_all: int = 0  # bits that only say "do not use"; they count unless one of `trail_bits` gives the reason
    trail_bits: int = 0


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """It is known by any one of its `marks`, or by its `file_name`. Every pattern is a regular expression."""

    marks: tuple[dict[str, str], ...] = ()  # keywords, all of which must have such values
    file_name: str = ""
    flags: FlagRule | None = None
    side_files: dict[str, tuple[str, str]] = field(default_factory=dict)  # by role: a part of the name, its stand-in
    band_keys: tuple[str, ...] = ()  # tried before the general ones
    band_suffix: str = ""  # what follows the filter's name
    time_scale: str = ""  # of its keywords, where it writes no TIMESYS
    utc_keys: tuple[str, ...] = ()  # those that are in UTC whatever TIMESYS says
    live_time: bool = False  # its exposure time leaves out pauses, so the stated end counts
    site: Site | None = None  # where its headers give none
    west_keys: tuple[str, ...] = ()  # longitudes that count towards the west
    in_space: bool = False

    def wrote(self, header: Header, file_name: str) -> bool:
        """Whether an HDU is this instrument's."""
        if self.file_name and re.search(self.file_name, file_name):
            return True
        return any(
            all(re.fullmatch(value, header.text(key), re.IGNORECASE) for key, value in mark.items())
            for mark in self.marks
        )


# The Hubble Space Telescope, after the tables of quality flags of each of its cameras.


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


# The James Webb Space Telescope, after its pipeline's table of quality flags.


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


# DECam, through the Dark Energy Survey's pipeline or the Community Pipeline.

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


# The surveys of Palomar's 48-inch telescope, after the bits that their masks' headers list. In both, 1 is a track.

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


# Pan-STARRS 1, after the notes on its second data release.

# Detector 1, flat 2, dark 4, blank 8. Streaks, and what was spoilt by taking them out, are 2048 and up.
PAN_STARRS = Instrument(
    marks=({"FPA.TELESCOPE": "PS[12]"}, {"PSCAMERA": "GPC[12]"}, {"SKYCELL": r"skycell\..*"}, {"MSKNAM00": "DETECTOR"}),
    file_name=r"rings\.v3\.skycell\.",
    flags=FlagRule(bits=1 | 2 | 4 | 8),
    band_keys=("FPA.FILTER",),
    band_suffix=r"\.\d+",  # as in "g.00000"
    time_scale="TAI",
    site=Site(20.7071, -156.2559, 3048),
)


def linear_flux(values: NDArray[Any], header: Header) -> NDArray[Any]:
    """Undo the asinh scaling of a stack. Any other image is given back as it is."""
    softening, offset = header.number("BSOFTEN"), header.number("BOFFSET")
    if not (softening > 0 and math.isfinite(offset)):
        return values
    with np.errstate(over="ignore"):
        return (offset + 2 * softening * np.sinh(0.4 * math.log(10) * values.astype(float))).astype(np.float32)


# The Rubin Observatory's pipeline, whatever the camera. Its masks name their own bits.

_BAD_PLANES = ("BAD", "NO_DATA", "HOT", "COLD", "NONFUNC", "MISSING_DATA")  # SPHEREx names its flags the same way


def named_flags(header: Header) -> FlagRule | None:
    """From the values in MSKMnnnn or, in older files, the bit numbers in MP_NAME. None for another pipeline's mask."""
    planes = {}
    for key in header.values:
        if re.fullmatch(r"MSKN\d{4}", key):
            planes[header.text(key).upper()] = header.integer(f"MSKM{key[4:]}") or 0
        elif key.startswith("MP_") and (bit := header.integer(key)) is not None and 0 <= bit < 63:
            planes[key[3:]] = 1 << bit
    return FlagRule(bits=sum({planes.get(name, 0) for name in _BAD_PLANES})) if planes else None


# TESS's full-frame images.


# TIMESYS is TDB, which holds for TSTART alone. EXPOSURE leaves out the fifth of the time that is spent on cosmic rays.
TESS = Instrument(marks=({"TELESCOP": "TESS"},), utc_keys=("DATE-OBS", "DATE-END"), live_time=True, in_space=True)


# Instruments that differ from the general rules only in where they stand.


MICRO_OBSERVATORY = Instrument(marks=({"CREATOR": "MicroObservatory.*"},), west_keys=("LONGITUD",))
# The later scans of the Digitized Sky Survey. The earlier ones name no instrument, and count east.
SCHMIDT_PLATES = Instrument(marks=({"INSTRUME": "Photographic Plate"},), west_keys=("SITELONG",))
NEOSSAT = Instrument(marks=({"TELESCOP": "NEOSSat"},), in_space=True)


# Which instrument wrote an HDU, and what follows for its band and its flags. A new instrument is listed here.

# The more particular come first.
INSTRUMENTS: Final = (
    WFPC2,
    NICMOS,
    HST,
    JWST,
    DES,
    COMMUNITY_PIPELINE,
    ZTF,
    PTF,
    PAN_STARRS,
    TESS,
    MICRO_OBSERVATORY,
    SCHMIDT_PLATES,
    NEOSSAT,
)
GENERAL: Final = Instrument()

_BAND_KEYS = ("FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTER02", "FILTNAM", "FILTNAME", "BAND")
_NO_FILTER = re.compile(r"(CLEAR|OPEN|EMPTY|NONE|NOTPRESENT|AIR)\w*|N/A|[\d ]+", re.IGNORECASE)


def instrument_of(header: Header, file_name: str = "") -> Instrument:
    """`GENERAL` if it is none that is known."""
    return next((instrument for instrument in INSTRUMENTS if instrument.wrote(header, file_name)), GENERAL)


def band_of(header: Header, instrument: Instrument) -> str:
    """The filter's short name. Of several wheels, one that is open or gives only a number comes last."""
    names = [name for key in (*instrument.band_keys, *_BAND_KEYS) if (name := header.text(key))]
    name = min(names, key=lambda name: bool(_NO_FILTER.fullmatch(name)), default="")
    return re.sub(f"(?:{instrument.band_suffix})$", "", name)


def flag_rule(header: Header, file_name: str) -> FlagRule | None:
    """What a plane of flags means, by its own header; None if that is not known."""
    return named_flags(header) or instrument_of(header, file_name).flags


# Telling which frames the same pixels took.

_NAMING_KEYS = ("TELESCOP", "INSTRUME", "CAMERA", "DETECTOR", "CCDNUM", "CCDID", "SITENAME", "STATION")


def camera_of(info: FrameInfo) -> str:
    """A name for a frame's detector. Cameras whose headers and sizes agree share one."""
    if info.camcol != UNKNOWN:
        return f"SDSS {info.camcol}{info.band}"
    header = Header.parse(info.header.encode())
    names = [str(header.values[key]).strip() for key in _NAMING_KEYS if key in header.values]
    return " ".join([*names, f"{info.width}x{info.height}[{info.hdu}]"])
