"""The instruments whose headers depart from the general FITS rules, and how to recognise each."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.coordinates import Site
from lfda_stream.core.formats import PICTURES, VIDEO, format_of_name
from lfda_stream.core.frame import UNKNOWN, FrameInfo
from lfda_stream.instruments.header import Header

# JWST's bits, from its pipeline's table of quality flags.
_DO_NOT_USE, _SATURATED, _JUMP, _DROPOUT, _OUTLIER = 1, 2, 4, 8, 16
_NON_SCIENCE, _DEAD, _HOT = 512, 1024, 2048

_DECAM_BAND = " DECam .*"  # as in "g DECam SDSS c0001 4720.0 1520.0"
_BLANCO = Site(-30.16606, -70.81489, 2215)  # OBS-LONG has no minus sign, though its comment says east

# ZTF and PTF both use Palomar's 48-inch telescope. Their masks' headers list the bits, and in both 1 is a trail.
_P48 = Site(33.3574, -116.8599, 1700, error_km=0.3)

# The mask planes that mean a bad pixel, as the pipelines of Rubin and SPHEREx name them.
_BAD_MASK_PLANES = ("BAD", "NO_DATA", "HOT", "COLD", "NONFUNC", "MISSING_DATA")

_BAND_KEYS = ("FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTER02", "FILTNAM", "FILTNAME", "BAND")
_NO_FILTER = re.compile(r"(CLEAR|OPEN|EMPTY|NONE|NOTPRESENT|AIR)\w*|N/A|[\d ]+", re.IGNORECASE)

_NAMING_KEYS = ("TELESCOP", "INSTRUME", "CAMERA", "DETECTOR", "CCDNUM", "CCDID", "SITENAME", "STATION", "CAMNO")


@dataclass(frozen=True, kw_only=True)
class FlagRule:
    """The values of a data-quality plane that mark bad pixels.

    They are faults of the detector, which no trail can cause. So saturation and cosmic rays are never among them.
    """

    bits: int = 0  # any of these makes a pixel bad; -1 means any value but 0
    values: tuple[int, ...] = ()  # the bad values, for a plane that holds codes instead of bits
    catch_all: int = 0  # bits that only say "do not use"; they count unless one of `trail_bits` gives the reason
    trail_bits: int = 0  # bits that a trail can set


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The ways in which one instrument, or its pipeline, departs from the general FITS rules.

    It is recognised by any one group of header `cards`, or by its `file_name`. Every pattern is a regular expression.
    """

    cards: tuple[dict[str, str], ...] = ()  # a group matches if all of its keywords' values do
    file_name: str = ""
    flags: FlagRule | None = None
    side_files: dict[str, tuple[str, str]] = field(default_factory=dict)  # by role: what to replace in the name
    band_keys: tuple[str, ...] = ()  # keywords for the filter, tried before the general ones
    band_suffix: str = ""  # text after the filter's name, which is removed
    time_scale: str = ""  # used if the header has no TIMESYS
    utc_keys: tuple[str, ...] = ()  # keywords that are in UTC whatever TIMESYS says
    live_time: bool = False  # its exposure time leaves out pauses, so the stated end counts
    site: Site | None = None  # used if the header gives no site
    west_keys: tuple[str, ...] = ()  # keywords whose longitude is positive towards the west
    western: bool = False  # it stands west of Greenwich, whichever sign its header gives the longitude
    in_space: bool = False

    def matches(self, header: Header, file_name: str) -> bool:
        """Return whether a header or a file name is this instrument's."""
        if self.file_name and re.search(self.file_name, file_name):
            return True
        return any(
            all(re.fullmatch(value, header.text(key), re.IGNORECASE) for key, value in wanted.items())
            for wanted in self.cards
        )


# The bad flags of each Hubble camera follow its table of quality flags.
# Decoding error 1, calibration defect 2, camera defect 4, missing 16, bad 32, trap 128, warm 512, masked chip 2048.
WFPC2 = Instrument(
    cards=({"INSTRUME": "WFPC2"},),
    flags=FlagRule(bits=1 | 2 | 4 | 16 | 32 | 128 | 512 | 2048),
    side_files={"flags": (r"_c0(?=[mf]\.)", "_c1")},
    band_keys=("FILTNAM1", "FILTNAM2"),  # its FILTER1 and FILTER2 are numbers
    in_space=True,
)
# Decoding error 1, debris 16, defective 32, missing 128. The others mark doubtful corrections, which a bright
# trail can cause.
NICMOS = Instrument(cards=({"INSTRUME": "NICMOS"},), flags=FlagRule(bits=1 | 16 | 32 | 128), in_space=True)
# ACS, WFC3 and STIS: decoding error 1, filled 2, bad 4, masked 8, hot 16, tail or blemish 32, bias 128.
# Saturation is 256 and 2048; cosmic rays and trails are 4096 and up.
HST = Instrument(
    cards=({"TELESCOP": "HST"}, {"INSTRUME": "ACS|WFC3|STIS"}),
    flags=FlagRule(bits=1 | 2 | 4 | 8 | 16 | 32 | 128),
    in_space=True,
)


# JWST flags a trail as a jump in the ramps or an outlier among the dithers, and either can set DO_NOT_USE.
JWST = Instrument(
    cards=({"TELESCOP": "JWST"}, {"INSTRUME": "NIRCAM|NIRISS|MIRI"}),
    flags=FlagRule(
        bits=_DROPOUT | _NON_SCIENCE | _DEAD | _HOT, catch_all=_DO_NOT_USE, trail_bits=_SATURATED | _JUMP | _OUTLIER
    ),
    band_keys=("PUPIL",),  # a filter in this wheel is the narrower one
    live_time=True,
    in_space=True,
)


# DECam through the Dark Energy Survey's pipeline.
# Bad pixel 1, bad amplifier 8, glowing edge 512. Streaks are 1024.
DES = Instrument(
    cards=({"DES_EXT": ".+"}, {"INSTRUME": "DECam", "EXTNAME": "MSK"}),
    flags=FlagRule(bits=1 | 8 | 512),
    band_suffix=_DECAM_BAND,
    site=_BLANCO,
    western=True,
)
# DECam through the Community Pipeline.
# Its masks held bits at first, and later codes: 5 for a cosmic ray, 8 for a streak. In both, 1 is a bad pixel.
COMMUNITY_PIPELINE = Instrument(
    cards=({"INSTRUME": "DECam"}, {"FILTER": f".*{_DECAM_BAND}"}),
    file_name=r"^c4d_\d{6}_\d{6}_o",
    flags=FlagRule(values=(1,)),
    side_files={"flags": ("_ooi_", "_ood_"), "weight": ("_ooi_", "_oow_")},
    band_suffix=_DECAM_BAND,
    site=_BLANCO,
    western=True,
)


# Low and high response 4 and 8, noisy 16, dead 512, NaN 1024.
ZTF = Instrument(
    cards=({"INSTRUME": "ZTF.*"},),
    file_name=r"^ztf_\d{14}_",
    flags=FlagRule(bits=4 | 8 | 16 | 512 | 1024),
    side_files={"flags": ("_sciimg", "_mskimg")},
    site=_P48,
)
# High dark current 4, noisy 16, dead 512, NaN 1024, dirty 2048.
PTF = Instrument(
    cards=({"INSTRUME": "PTF.*"},),
    file_name=r"^PTF_\d{12}_",
    flags=FlagRule(bits=4 | 16 | 512 | 1024 | 2048),
    site=_P48,
)


# Pan-STARRS 1, after the notes on its second data release.
# Detector 1, flat 2, dark 4, blank 8. Streaks, and pixels spoilt by their removal, are 2048 and up.
PAN_STARRS = Instrument(
    cards=({"FPA.TELESCOPE": "PS[12]"}, {"PSCAMERA": "GPC[12]"}, {"SKYCELL": r"skycell\..*"}, {"MSKNAM00": "DETECTOR"}),
    file_name=r"rings\.v3\.skycell\.",
    flags=FlagRule(bits=1 | 2 | 4 | 8),
    band_keys=("FPA.FILTER",),
    band_suffix=r"\.\d+",  # as in "g.00000"
    time_scale="TAI",
    site=Site(20.7071, -156.2559, 3048),
)


# In TESS's full-frame images, TIMESYS is TDB but holds for TSTART alone. EXPOSURE leaves out the fifth of the time
# that is lost to the rejection of cosmic rays.
TESS = Instrument(cards=({"TELESCOP": "TESS"},), utc_keys=("DATE-OBS", "DATE-END"), live_time=True, in_space=True)


MICRO_OBSERVATORY = Instrument(cards=({"CREATOR": "MicroObservatory.*"},), western=True)
# The later scans of the Digitized Sky Survey. The earlier ones name no instrument, and have east positive.
SCHMIDT_PLATES = Instrument(cards=({"INSTRUME": "Photographic Plate"},), west_keys=("SITELONG",))
NEOSSAT = Instrument(cards=({"TELESCOP": "NEOSSat"},), in_space=True)


# The first match counts, so the more specific come first. A new instrument must be listed here.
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


def instrument_of(header: Header, file_name: str = "") -> Instrument:
    """Return the instrument that a header or a file name belongs to, or `GENERAL` if it is not a known one."""
    return next((instrument for instrument in INSTRUMENTS if instrument.matches(header, file_name)), GENERAL)


def band_of(header: Header, instrument: Instrument) -> str:
    """Return the filter's short name, or "". Of several filter wheels, an open or merely numbered one comes last."""
    names = [name for key in (*instrument.band_keys, *_BAND_KEYS) if (name := header.text(key))]
    name = min(names, key=lambda name: bool(_NO_FILTER.fullmatch(name)), default="")
    return re.sub(f"(?:{instrument.band_suffix})$", "", name)


def flag_rule(header: Header, file_name: str) -> FlagRule | None:
    """Return the rule for a plane of flags from its header or its instrument, or None if its meaning is unknown."""
    return named_flags(header) or instrument_of(header, file_name).flags


def linear_flux(values: NDArray[Any], header: Header) -> NDArray[Any]:
    """Return linear flux for a Pan-STARRS stack with asinh scaling (BSOFTEN). Any other image is returned as it is."""
    softening, offset = header.number("BSOFTEN"), header.number("BOFFSET")
    if not (softening > 0 and math.isfinite(offset)):
        return values
    with np.errstate(over="ignore"):
        return (offset + 2 * softening * np.sinh(0.4 * math.log(10) * values.astype(float))).astype(np.float32)


def named_flags(header: Header) -> FlagRule | None:
    """Return the rule for a mask whose header names its own bits, as Rubin's pipeline does; otherwise None.

    The header gives their values in MSKMnnnn or, in older files, their bit numbers in MP_NAME.
    """
    planes = {}
    for key in header.values:
        if re.fullmatch(r"MSKN\d{4}", key):
            planes[header.text(key).upper()] = header.integer(f"MSKM{key[4:]}") or 0
        elif key.startswith("MP_") and (bit := header.integer(key)) is not None and 0 <= bit < 63:
            planes[key[3:]] = 1 << bit
    return FlagRule(bits=sum({planes.get(name, 0) for name in _BAD_MASK_PLANES})) if planes else None


def camera_of(info: FrameInfo) -> str:
    """Return a name for a frame's detector, by which frames from the same pixels are recognised.

    Cameras whose formats, headers and sizes agree get the same name.
    """
    if info.camcol != UNKNOWN:
        return f"SDSS {info.camcol}{info.band}"
    header = Header.parse(info.header.encode())
    names = [str(header.values[key]).strip() for key in _NAMING_KEYS if key in header.values]
    names += [kind] if (kind := format_of_name(info.source)) in (*PICTURES, VIDEO) else []
    return " ".join([*names, f"{info.width}x{info.height}[{info.hdu}]"])
