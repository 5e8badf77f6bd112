"""One image of the sky, and what its file says about it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Mask

SECONDS_PER_DAY: Final = 86400.0
UNKNOWN: Final = -1  # for whole numbers, which have no NaN

# What is kept of a catalogue: float32, a row for each object, NaN for what it does not give.
# `radius` is in arcsec for a photoObj and in pixels otherwise. `misses` counts the visits that did not see the object.
OBJECT_COLUMNS: Final = ("x", "y", "mag", "radius", "elongation", "misses", "u", "g", "r", "i", "z")
Objects = NDArray[Any]


@dataclass(frozen=True, kw_only=True)
class FrameInfo:
    """The facts of a frame, as scalars that a store can keep in columns. Unknown ones are "", NaN or `UNKNOWN`."""

    source: str  # the file's name
    path: str  # absolute
    hdu: int = 0
    plane: int = 0  # within a time cube
    height: int
    width: int
    band: str = ""
    run: int = UNKNOWN
    camcol: int = UNKNOWN
    field: int = UNKNOWN
    mjd_start: float = math.nan  # UTC, of row 0's exposure
    mjd_end: float = math.nan
    row_time_s: float = 0.0  # in a drift scan, each row is exposed this much later than the one before
    wcs: str = ""  # 80-character cards for the two pixel axes; `coordinates.py` reads them
    header: str = ""  # 80-character cards, as in the file
    pixel_scale: float = math.nan  # arcsec
    ra: float = math.nan  # ICRS degrees, of the centre
    dec: float = math.nan
    radius_deg: float = math.nan  # of the circle about the centre that holds the frame
    zero_point: float = math.nan  # the magnitude of a flux of 1 in image units
    nanomaggies: bool = False  # a calibrated SDSS frame, to which the paper's thresholds apply as they are
    aperture_m: float = math.nan  # diameters of the pupil and of its central obstruction
    obstruction_m: float = math.nan
    mask_kind: str = "image"
    warnings: str = ""  # one a line

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.height, self.width

    @property
    def place_in_file(self) -> str:
        """``HDU 2``, or ``HDU 0, plane 7``."""
        return f"HDU {self.hdu}, plane {self.plane}" if self.plane else f"HDU {self.hdu}"

    def warned(self, *warnings: str) -> Self:
        """A copy with these warnings added."""
        return replace(self, warnings="\n".join([*self.warnings.splitlines(), *warnings]))

    def window(self, y1: float, y2: float) -> tuple[float, float]:
        """The UTC MJDs between which rows `y1` to `y2` were exposed."""
        row_days = self.row_time_s / SECONDS_PER_DAY
        return self.mjd_start + min(y1, y2) * row_days, self.mjd_end + max(y1, y2) * row_days

    def mag_per_arcsec(self, flux: float, length_px: float) -> float:
        """The magnitude of one arcsecond of a trail; NaN without a calibration."""
        length = length_px * self.pixel_scale
        return self.zero_point - 2.5 * math.log10(flux / length) if flux > 0 and length > 0 else math.nan


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame's facts, its physical pixel values in native byte order, its mask and its catalogue's objects."""

    info: FrameInfo
    image: NDArray[Any]
    mask: Mask
    objects: Objects
    calibration: Any = None  # from which an SDSS frame's pixels can be rebuilt, if it was asked for


def make_objects(**columns: Any) -> Objects:
    """The array that a frame keeps of its catalogue, from some of `OBJECT_COLUMNS`."""
    objects = np.full((len(columns.get("x", ())), len(OBJECT_COLUMNS)), np.nan, np.float32)
    with np.errstate(over="ignore"):
        for name, values in columns.items():
            objects[:, OBJECT_COLUMNS.index(name)] = values
    return objects[np.isfinite(objects[:, :2]).all(axis=1)]
