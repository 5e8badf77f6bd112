"""Where and when each CCD of the SDSS camera looks during a drift scan."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.instruments.sdss import (
    APERTURE_M,
    CAMCOL_ARCSEC,
    FIELD_ROWS,
    PIXEL_ARCSEC,
    REFERENCE_PIXEL,
    ROW_TIME_S,
    SCAN_ORDER,
)
from lfda_stream.simulate.geometry import Point, heading

CENTRE = (REFERENCE_PIXEL[0] - 1.0, REFERENCE_PIXEL[1] - 1.0)  # the tangent point
PIXEL_RAD = math.radians(PIXEL_ARCSEC / 3600)
CAMCOL_RAD = math.radians(CAMCOL_ARCSEC / 3600)


def sdss_defocus_px(distance_km: float) -> float:
    """The diameter of the ring as which the SDSS telescope sees a point at this distance."""
    return APERTURE_M / (1000 * distance_km) / PIXEL_RAD


class Place(NamedTuple):
    """One frame of a run."""

    band: str = "r"
    camcol: int = 1
    field: int = 11

    @property
    def frame_number(self) -> int:
        """The count of readouts, which all CCDs share: each band reaches a field two readouts after the last."""
        return self.field + 2 * SCAN_ORDER.index(self.band)


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A run's great circle: it starts at (`ra`, `dec`), `angle_deg` north of east, at `start_tai` seconds of MJD."""

    run: int = 1
    ra: float = 150.0
    dec: float = 20.0
    angle_deg: float = 10.0
    start_tai: float = 4.6e9

    def tai(self, place: Place) -> float:
        """When row 0 is read, which ends its exposure."""
        return self.start_tai + place.frame_number * FIELD_ROWS * ROW_TIME_S

    def axes(self, place: Place) -> Image:
        """The directions on the sky of a frame's x axis, its y axis and its centre, as rows of unit vectors."""
        east, north, start = _compass(self.ra, self.dec)
        ahead, left = _turn(east, north, math.radians(self.angle_deg))
        middle, y_axis = _turn(start, ahead, (place.field * FIELD_ROWS + CENTRE[1]) * PIXEL_RAD)
        centre, x_axis = _turn(middle, left, (place.camcol - 3.5) * CAMCOL_RAD)
        return np.array([x_axis, y_axis, centre])

    def to_sky(self, place: Place, point: Point) -> Vector:
        """The unit vector towards a pixel."""
        vector = np.append(np.subtract(point, CENTRE) * PIXEL_RAD, 1) @ self.axes(place)
        return vector / np.linalg.norm(vector)

    def direction(self, place: Place, point: Point, angle_deg: float) -> Vector:
        """The unit vector along the sky, at a pixel, of a line at this angle from the x axis."""
        here, ahead = self.to_sky(place, point), np.array(heading(angle_deg)) @ self.axes(place)[:2]
        ahead -= here * (ahead @ here)
        return ahead / np.linalg.norm(ahead)

    def wcs_cards(self, place: Place) -> dict[str, float | str]:
        """The frame's TAN projection as header cards."""
        axes = self.axes(place)
        ra, dec = to_degrees(axes[2])
        matrix = math.degrees(PIXEL_RAD) * _compass(ra, dec)[:2] @ axes[:2].T
        return {
            **{"RADECSYS": "ICRS", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CUNIT1": "deg", "CUNIT2": "deg"},
            **{"CRPIX1": CENTRE[0] + 1, "CRPIX2": CENTRE[1] + 1, "CRVAL1": ra, "CRVAL2": dec},
            **{f"CD{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(matrix)},
        }


def to_pixels(axes: Image, vectors: Image) -> Image:
    """Project directions, shaped (..., 3), into the frame with these axes; the result is shaped (..., 2)."""
    local = vectors @ axes.T
    return local[..., :2] / local[..., 2:] / PIXEL_RAD + CENTRE


def to_degrees(vector: Vector) -> tuple[float, float]:
    """The RA and Dec of a unit vector."""
    return math.degrees(math.atan2(vector[1], vector[0])) % 360, math.degrees(math.asin(vector[2]))


def _compass(ra: float, dec: float) -> Image:
    """East, north and outwards at a point of the sky."""
    x, y, z = np.eye(3)
    on_equator, east = _turn(x, y, math.radians(ra))
    outwards, north = _turn(on_equator, z, math.radians(dec))
    return np.array([east, north, outwards])


def _turn(first: Vector, second: Vector, angle: float) -> tuple[Vector, Vector]:
    """Rotate two perpendicular vectors in their plane, the first towards the second."""
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * first + sin * second, cos * second - sin * first
