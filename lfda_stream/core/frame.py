"""A frame is one image of the sky. These records hold its pixels, and what its file says about it."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Mask
from lfda_stream.core.video_block import Pixels, VideoBlock

SECONDS_PER_DAY: Final = 86400.0
UNKNOWN: Final = -1  # for whole numbers, which have no NaN
_MIN_TIME_APART_S: Final = 0.01  # times that differ by less are one time, rounded in two ways

# The columns of `Objects`, which `make_objects` describes.
OBJECT_COLUMNS: Final = ("x", "y", "mag", "radius", "elongation", "misses", "u", "g", "r", "i", "z")
Objects = NDArray[Any]


@dataclass(frozen=True, kw_only=True)
class FrameInfo:
    """A frame's metadata: where it comes from, when it was exposed, where it points and how it is calibrated.

    Every value is a scalar, so that a store can keep them in columns. One that is not known is "", NaN or `UNKNOWN`.
    """

    source: str  # the file's name
    path: str  # the file's absolute path, or its URL without secrets
    hdu: int = 0  # the number of the image's HDU in the file
    plane: int = 0  # the image's index within a cube of exposures, a video's blocks or a TIFF's pages
    height: int  # px
    width: int  # px
    band: str = ""  # the filter's name
    run: int = UNKNOWN  # SDSS: the number of the drift scan
    camcol: int = UNKNOWN  # SDSS: the camera column, 1 to 6
    field: int = UNKNOWN  # SDSS: the frame's number along the scan
    mjd_start: float = math.nan  # UTC MJD at which the exposure of row 0 began
    mjd_end: float = math.nan  # UTC MJD at which it ended
    row_time_s: float = 0.0  # in a drift scan, each row is exposed this much later than the one before
    wcs: str = ""  # the WCS of the two pixel axes, as 80-character FITS cards; `coordinates.py` reads them
    header: str = ""  # the whole header, as 80-character FITS cards
    pixel_scale: float = math.nan  # arcsec a pixel
    ra: float = math.nan  # of the centre, ICRS degrees
    dec: float = math.nan  # of the centre, ICRS degrees
    radius_deg: float = math.nan  # of the circle about the centre that holds the frame
    zero_point: float = math.nan  # the magnitude of a flux of 1 in image units
    nanomaggies: bool = False  # whether it is a calibrated SDSS frame, to which the paper's thresholds apply unscaled
    aperture_m: float = math.nan  # diameter of the telescope's pupil
    obstruction_m: float = math.nan  # diameter of the pupil's central obstruction
    mask_kind: str = "image"  # where the masked objects come from: a key of `wording.MASK_KINDS`
    warnings: str = ""  # what the reader had to warn of, one to a line
    pixel_digest: str = ""  # from `pixel_digest`; frames that were stored in formats 1 and 2 have none
    top_down: bool = False  # row 0 is the top, as in a picture, and not the bottom, as is usual in FITS
    is_block: bool = False  # it sums up a block of video, and its image is each pixel's maximum
    mjd_local: float = math.nan  # a picture's or video's start by its camera's clock, whose time zone may be unknown
    start_in_file_s: float = 0.0  # of a block, after the start of its video file

    @property
    def shape(self) -> tuple[int, int]:
        """The image's (height, width), in pixels."""
        return self.height, self.width

    @property
    def place_in_file(self) -> str:
        """The image's place in its file, for messages: ``HDU 2``, or ``HDU 0, plane 7``."""
        return f"HDU {self.hdu}, plane {self.plane}" if self.plane else f"HDU {self.hdu}"

    def warned(self, *warnings: str) -> Self:
        """Return a copy with these warnings added."""
        return replace(self, warnings="\n".join([*self.warnings.splitlines(), *warnings]))

    def window(self, y1: float, y2: float) -> tuple[float, float]:
        """Return the UTC MJDs at which the exposure of the rows from `y1` to `y2` began and ended."""
        row_days = self.row_time_s / SECONDS_PER_DAY
        return self.mjd_start + min(y1, y2) * row_days, self.mjd_end + max(y1, y2) * row_days

    def mag_per_arcsec(self, flux: float, length_px: float) -> float:
        """Return the magnitude of one arcsecond of a trail's length, from its total `flux` in image units.

        It is NaN if the frame has no zero point or pixel scale, or if the flux is not positive.
        """
        length = length_px * self.pixel_scale
        return self.zero_point - 2.5 * math.log10(flux / length) if flux > 0 and length > 0 else math.nan


@dataclass(frozen=True, eq=False)
class Frame:
    """One image of the sky in memory, with its metadata, its mask and its catalogue's objects."""

    info: FrameInfo
    image: NDArray[Any]  # physical pixel values, in native byte order, indexed [y, x]
    mask: Mask  # for each pixel, the bits of `arrays.py`
    objects: Objects  # the catalogue's objects, from which the mask can be drawn again
    calibration: Any = None  # SDSS, if asked for: the sky and calibration that turn raw counts into these pixels
    block: VideoBlock | None = None  # the other planes, if it sums up a block of video

    @property
    def signal(self) -> NDArray[Any]:
        """The image that is searched; see `Pixels.signal`."""
        return Pixels(self.image, self.block).signal


def pixel_digest(image: NDArray[Any]) -> str:
    """Return a digest of some pixels, in 16 hexadecimal digits: the CRC-32 of their first half, and that of all."""
    pixels = np.ravel(image)
    half = zlib.crc32(pixels[: pixels.size // 2].data)
    return f"{half:08x}{zlib.crc32(pixels[pixels.size // 2 :].data, half):08x}"


def is_same_exposure(one: FrameInfo, other: FrameInfo) -> bool:
    """Return whether two frames have the same pixels and, as far as is known, the same time."""
    if (one.pixel_digest, one.shape) != (other.pixel_digest, other.shape):
        return False
    if one.plane and (one.path, one.hdu, one.plane) == (other.path, other.hdu, other.plane):
        return True  # the times of a cube's later planes are estimates, which move as it grows
    if one.mjd_local == other.mjd_local:
        return True  # whichever time zone each was given
    exposure_s = (one.mjd_end - one.mjd_start) * SECONDS_PER_DAY
    apart_s = abs(one.mjd_start - other.mjd_start) * SECONDS_PER_DAY
    return math.isnan(apart_s) or apart_s < _MIN_TIME_APART_S or apart_s < exposure_s / 2


def make_objects(**columns: Any) -> Objects:
    """Return a catalogue as a frame keeps it: float32, with a row for each object and the columns `OBJECT_COLUMNS`.

    Columns that are not given are NaN, and objects without a finite position are dropped.

    - ``x``, ``y``: the position, in pixels from 0.
    - ``mag``, and SDSS's ``u``, ``g``, ``r``, ``i``, ``z``: magnitudes.
    - ``radius``: in arcsec for an SDSS photoObj catalogue, and otherwise in pixels.
    - ``elongation``: length over width.
    - ``misses``: how many of the survey's visits to that place did not detect the object.
    """
    objects = np.full((len(columns.get("x", ())), len(OBJECT_COLUMNS)), np.nan, np.float32)
    with np.errstate(over="ignore"):
        for name, values in columns.items():
            objects[:, OBJECT_COLUMNS.index(name)] = values
    return objects[np.isfinite(objects[:, :2]).all(axis=1)]
