"""The SDSS camera's drift scan, and frames and catalogues as its archive holds them."""

import bz2
import io
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.geometry import Point, heading
from lfda_stream.instruments.sdss import (
    APERTURE_M,
    BANDS,
    CAMCOL_ARCSEC,
    EXPOSURE_S,
    FIELD_ROWS,
    PIXEL_ARCSEC,
    REFERENCE_PIXEL,
    ROW_TIME_S,
    SCAN_ORDER,
)
from lfda_stream.simulate.stars_and_galaxies import Source
from lfda_stream.simulate.trails import TrueTrail

# Where and when each CCD of the SDSS camera looks during a drift scan.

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


# Write frames and catalogues as the SDSS archive holds them.

MISSING = -9999.0
NANOMAGGIES_PER_COUNT = 0.005
SKY_COUNTS = 120.0
GALAXY, STAR = 3, 6  # OBJC_TYPE
PHOTOOBJ_COLUMNS = [
    *[("RUN", "i2"), ("RERUN", "S3"), ("CAMCOL", "u1"), ("FIELD", "i2"), ("ID", "i2"), ("OBJC_TYPE", "i4")],
    *[(name, "f4", len(BANDS)) for name in ("ROWC", "COLC", "PETROTH90", "PSFMAG")],
    *[("RA", "f8"), ("DEC", "f8"), ("NOBSERVE", "i4"), ("NDETECT", "i4")],
]
_FIRST_FRAME, _ANY_SCAN = Place(), Scan()


def write_frame(
    folder: Path, image: ArrayLike, place: Place = _FIRST_FRAME, *, scan: Scan = _ANY_SCAN, compress: bool = True
) -> Path:
    """Write an image of any shape, bit for bit, as ``frame-BAND-RUN-CAMCOL-FIELD.fits[.bz2]``; return its path."""
    from astropy.io import fits

    pixels = np.asarray(image, dtype=np.float32)
    height, width = pixels.shape
    sky = {
        "ALLSKY": np.full((height // 8 + 1, width // 8 + 1), SKY_COUNTS, np.float32),
        "XINTERP": np.arange(width, dtype=np.float32) / 8,
        "YINTERP": np.arange(height, dtype=np.float32) / 8,
    }
    astrometry = {"RUN": scan.run, "RERUN": "301", "CAMCOL": place.camcol, "FILTER": place.band, "FIELD": place.field}
    hdus = [
        fits.PrimaryHDU(pixels, fits.Header(_frame_cards(place, scan))),
        fits.ImageHDU(np.full(width, NANOMAGGIES_PER_COUNT, np.float32)),
        fits.BinTableHDU(_one_row(sky)),
        fits.BinTableHDU(_one_row({**astrometry, "MJD": scan.tai(place) / 86400})),
    ]
    name = f"frame-{place.band}-{_field_name(place, scan)}.fits{'.bz2' if compress else ''}"
    return _write(folder / name, hdus)


def write_photoobj(
    folder: Path,
    sources: Iterable[Source],
    place: Place = _FIRST_FRAME,
    *,
    scan: Scan = _ANY_SCAN,
    chains: Iterable[TrueTrail] = (),
    chain_mag: float | tuple[float, float] = (19.0, 22.0),
    chain_step_px: float = 15.0,
) -> Path:
    """Write a field's ``photoObj`` file, with each source alike in all bands; return its path.

    Each trail in `chains` is listed as the survey's pipeline lists it: as an object every `chain_step_px`, detected
    only in the band of `place`, at `chain_mag` or at random within that range.
    """
    from astropy.io import fits

    pieces = [piece for trail in chains for piece in _pieces(trail, chain_mag, chain_step_px)]
    objects = [*sources, *pieces]
    table = np.zeros(len(objects), PHOTOOBJ_COLUMNS)
    table["RUN"], table["RERUN"], table["CAMCOL"], table["FIELD"] = scan.run, "301", place.camcol, place.field
    table["ID"], table["NOBSERVE"], table["NDETECT"] = np.arange(len(table)) + 1, 1, 1
    for row, source in zip(table, objects, strict=True):
        row["OBJC_TYPE"] = GALAXY if source.scale_px else STAR
        row["COLC"], row["ROWC"] = source.x + 0.5, source.y + 0.5  # SDSS puts the first pixel's centre at 0.5
        row["RA"], row["DEC"] = to_degrees(scan.to_sky(place, (source.x, source.y)))
        row["PSFMAG"] = 22.5 - 2.5 * math.log10(source.flux)
        # 90% of a disc's light lies within 3.9 scale lengths, and of a star's within about 4 px.
        row["PETROTH90"] = math.hypot(3.9 * source.scale_px, 4) * PIXEL_ARCSEC
    other_bands = [band != place.band for band in BANDS]
    for column in ("PSFMAG", "PETROTH90"):
        table[column][len(objects) - len(pieces) :, other_bands] = MISSING
    return _write(folder / f"photoObj-{_field_name(place, scan)}.fits", [fits.PrimaryHDU(), fits.BinTableHDU(table)])


def _pieces(trail: TrueTrail, mag: float | tuple[float, float], step_px: float) -> list[Source]:
    shares = np.arange(0, 1, step_px / trail.length_px)
    mags = np.random.default_rng(len(shares)).uniform(np.min(mag), np.max(mag), len(shares))
    xs, ys = trail.x1 + shares * (trail.x2 - trail.x1), trail.y1 + shares * (trail.y2 - trail.y1)
    return [Source(x, y, 10 ** (0.4 * (22.5 - m)), scale_px=2.0) for x, y, m in zip(xs, ys, mags, strict=True)]


def _frame_cards(place: Place, scan: Scan) -> dict[str, float | str]:
    read = datetime(1858, 11, 17) + timedelta(seconds=scan.tai(place))
    return {
        "TAI": scan.tai(place),
        "DATE-OBS": f"{read:%Y-%m-%d}",
        "TAIHMS": f"{read:%H:%M:%S.%f}"[:11],
        "ORIGIN": "SDSS",
        "TELESCOP": "2.5m",
        "TIMESYS": "TAI",
        "RUN": scan.run,
        "FRAME": place.frame_number,
        "OBJECT": "simulated",
        "EXPTIME": str(EXPOSURE_S),
        "CCDMODE": "DRIFT",
        "C_OBS": round(ROW_TIME_S * 1e6),
        "CAMROW": SCAN_ORDER.index(place.band) + 1,
        "EQUINOX": 2000.0,
        "BUNIT": "nanomaggy",
        "FILTER": place.band,
        "CAMCOL": place.camcol,
        **scan.wcs_cards(place),
        "NMGY": NANOMAGGIES_PER_COUNT,
        "RERUN": "301",
    }


def _field_name(place: Place, scan: Scan) -> str:
    return f"{scan.run:06d}-{place.camcol}-{place.field:04d}"


def _one_row(values: Mapping[str, Any]) -> Any:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return np.array([tuple(arrays.values())], [(name, array.dtype, array.shape) for name, array in arrays.items()])


def _write(path: Path, hdus: list[Any]) -> Path:
    from astropy.io import fits

    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bz2.compress(content.getvalue()) if path.suffix == ".bz2" else content.getvalue())
    return path
