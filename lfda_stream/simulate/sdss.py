"""The geometry and timing of an SDSS drift scan, and frames and catalogues written as the archive holds them.

The camera has six columns of five CCDs, one for each band. The sky drifts along the columns, so each band sees a field
in turn. Directions on the sky are unit vectors in the ICRS, and pixels are 0-based (x, y).
"""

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
from lfda_stream.simulate.sources import Source
from lfda_stream.simulate.trails import TrueTrail

CENTRE = (REFERENCE_PIXEL[0] - 1.0, REFERENCE_PIXEL[1] - 1.0)  # the tangent point of a frame, as a 0-based (x, y)
PIXEL_RAD = math.radians(PIXEL_ARCSEC / 3600)
CAMCOL_RAD = math.radians(CAMCOL_ARCSEC / 3600)

MISSING = -9999.0  # the catalogue's value for what was not measured
NANOMAGGIES_PER_COUNT = 0.005
SKY_COUNTS = 120.0  # the sky level that a written frame claims to have had subtracted
GALAXY, STAR = 3, 6  # the catalogue's values of OBJC_TYPE
PHOTOOBJ_COLUMNS = [
    *[("RUN", "i2"), ("RERUN", "S3"), ("CAMCOL", "u1"), ("FIELD", "i2"), ("ID", "i2"), ("OBJC_TYPE", "i4")],
    *[(name, "f4", len(BANDS)) for name in ("ROWC", "COLC", "PETROTH90", "PSFMAG")],
    *[("RA", "f8"), ("DEC", "f8"), ("NOBSERVE", "i4"), ("NDETECT", "i4")],
]


def sdss_defocus_px(distance_km: float) -> float:
    """Return the diameter, px, of the defocused ring that the SDSS telescope makes of a point at this distance."""
    return APERTURE_M / (1000 * distance_km) / PIXEL_RAD


class Place(NamedTuple):
    """The band, the camera column (1 to 6) and the field number that identify one frame of a run."""

    band: str = "r"
    camcol: int = 1
    field: int = 11

    @property
    def frame_number(self) -> int:
        """The number of the readout that gave this frame, which is the header's FRAME.

        All CCDs share this count, and each band reaches a field two readouts after the band before it.
        """
        return self.field + 2 * SCAN_ORDER.index(self.band)


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The great circle along which an SDSS run scans, and its clock.

    Attributes
    ----------
    run : int
        The run's number.
    ra, dec : float
        Where the scan starts, degrees.
    angle_deg : float
        The direction in which it starts, north of east.
    start_tai : float
        When it starts, in seconds of TAI since MJD 0.
    """

    run: int = 1
    ra: float = 150.0
    dec: float = 20.0
    angle_deg: float = 10.0
    start_tai: float = 4.6e9

    def tai(self, place: Place) -> float:
        """Return when row 0 of a frame is read, which ends that row's exposure, in seconds of TAI since MJD 0."""
        return self.start_tai + place.frame_number * FIELD_ROWS * ROW_TIME_S

    def axes(self, place: Place) -> Image:
        """Return a 3 x 3 array whose rows are the directions of a frame's x axis, its y axis and its centre."""
        east, north, start = _east_north_out(self.ra, self.dec)
        ahead, left = _rotate(east, north, math.radians(self.angle_deg))
        middle, y_axis = _rotate(start, ahead, (place.field * FIELD_ROWS + CENTRE[1]) * PIXEL_RAD)
        centre, x_axis = _rotate(middle, left, (place.camcol - 3.5) * CAMCOL_RAD)
        return np.array([x_axis, y_axis, centre])

    def to_sky(self, place: Place, point: Point) -> Vector:
        """Return the unit vector towards a pixel of a frame."""
        vector = np.append(np.subtract(point, CENTRE) * PIXEL_RAD, 1) @ self.axes(place)
        return vector / np.linalg.norm(vector)

    def direction(self, place: Place, point: Point, angle_deg: float) -> Vector:
        """Return the unit vector, tangent to the sky at a pixel, of a line at this angle from the frame's x axis."""
        here, ahead = self.to_sky(place, point), np.array(heading(angle_deg)) @ self.axes(place)[:2]
        ahead -= here * (ahead @ here)
        return ahead / np.linalg.norm(ahead)

    def wcs_cards(self, place: Place) -> dict[str, float | str]:
        """Return the header cards of a frame's TAN projection."""
        axes = self.axes(place)
        ra, dec = _ra_dec(axes[2])
        matrix = math.degrees(PIXEL_RAD) * _east_north_out(ra, dec)[:2] @ axes[:2].T
        return {
            **{"RADECSYS": "ICRS", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CUNIT1": "deg", "CUNIT2": "deg"},
            **{"CRPIX1": CENTRE[0] + 1, "CRPIX2": CENTRE[1] + 1, "CRVAL1": ra, "CRVAL2": dec},
            **{f"CD{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(matrix)},
        }


def project_onto_frame(axes: Image, vectors: Image) -> Image:
    """Return the pixels, shaped (..., 2), of directions, shaped (..., 3), in the frame with these `Scan.axes`."""
    local = vectors @ axes.T
    return local[..., :2] / local[..., 2:] / PIXEL_RAD + CENTRE


def _ra_dec(vector: Vector) -> tuple[float, float]:
    """Return the RA and Dec of a unit vector, in degrees."""
    return math.degrees(math.atan2(vector[1], vector[0])) % 360, math.degrees(math.asin(vector[2]))


def _east_north_out(ra: float, dec: float) -> Image:
    """Return the unit vectors east, north and outwards at a point of the sky, as the rows of an array."""
    x, y, z = np.eye(3)
    on_equator, east = _rotate(x, y, math.radians(ra))
    outwards, north = _rotate(on_equator, z, math.radians(dec))
    return np.array([east, north, outwards])


def _rotate(first: Vector, second: Vector, angle: float) -> tuple[Vector, Vector]:
    """Return two perpendicular vectors rotated in their plane by `angle` radians, the first towards the second."""
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * first + sin * second, cos * second - sin * first


_FIRST_FRAME, _ANY_SCAN = Place(), Scan()


def write_frame(
    folder: Path, image: ArrayLike, place: Place = _FIRST_FRAME, *, scan: Scan = _ANY_SCAN, compress: bool = True
) -> Path:
    """Write an image as ``frame-BAND-RUN-CAMCOL-FIELD.fits[.bz2]`` in `folder`, and return the path.

    The image may have any shape, and its float32 pixels are kept bit for bit. The file has the archive's four HDUs: the
    image, the calibration, the sky and the astrometry.
    """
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
    return _write_fits(folder / name, hdus)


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
    """Write a field's ``photoObj`` catalogue in `folder`, and return the path.

    Parameters
    ----------
    folder : Path
        It is made if it does not exist.
    sources : iterable of Source
        The stars and galaxies, with fluxes in nanomaggies. Each is the same in all bands.
    place, scan : Place, Scan
        The field, and the run that it belongs to.
    chains : iterable of TrueTrail
        Trails to list as the survey's pipeline does: as chains of small galaxies, seen only in the band of `place`.
    chain_mag : float or (float, float)
        The magnitude of those galaxies, or a range from which each is drawn.
    chain_step_px : float
        The distance between them.
    """
    from astropy.io import fits

    pieces = [piece for trail in chains for piece in _trail_pieces(trail, chain_mag, chain_step_px)]
    objects = [*sources, *pieces]
    table = np.zeros(len(objects), PHOTOOBJ_COLUMNS)
    table["RUN"], table["RERUN"], table["CAMCOL"], table["FIELD"] = scan.run, "301", place.camcol, place.field
    table["ID"], table["NOBSERVE"], table["NDETECT"] = np.arange(len(table)) + 1, 1, 1
    for row, source in zip(table, objects, strict=True):
        row["OBJC_TYPE"] = GALAXY if source.scale_px else STAR
        row["COLC"], row["ROWC"] = source.x + 0.5, source.y + 0.5  # SDSS puts the first pixel's centre at 0.5
        row["RA"], row["DEC"] = _ra_dec(scan.to_sky(place, (source.x, source.y)))
        row["PSFMAG"] = 22.5 - 2.5 * math.log10(source.flux)
        # 90% of a disc's light lies within 3.9 scale lengths, and of a star's within about 4 px.
        row["PETROTH90"] = math.hypot(3.9 * source.scale_px, 4) * PIXEL_ARCSEC
    other_bands = [band != place.band for band in BANDS]
    for column in ("PSFMAG", "PETROTH90"):
        table[column][len(objects) - len(pieces) :, other_bands] = MISSING
    return _write_fits(
        folder / f"photoObj-{_field_name(place, scan)}.fits", [fits.PrimaryHDU(), fits.BinTableHDU(table)]
    )


def _trail_pieces(trail: TrueTrail, mag: float | tuple[float, float], step_px: float) -> list[Source]:
    """Return the small galaxies, one every `step_px`, into which the survey's pipeline would break a trail."""
    places = trail.line.start + np.arange(0, 1, step_px / trail.length_px) * (trail.line.end - trail.line.start)
    mags = np.random.default_rng(len(places)).uniform(np.min(mag), np.max(mag), len(places))
    fluxes = 10 ** (0.4 * (22.5 - mags))
    return [Source(at.real, at.imag, flux, scale_px=2.0) for at, flux in zip(places, fluxes, strict=True)]


def _frame_cards(place: Place, scan: Scan) -> dict[str, float | str]:
    """Return the cards of a frame's primary header."""
    readout = datetime(1858, 11, 17) + timedelta(seconds=scan.tai(place))
    return {
        "TAI": scan.tai(place),
        "DATE-OBS": f"{readout:%Y-%m-%d}",
        "TAIHMS": f"{readout:%H:%M:%S.%f}"[:11],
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
    """Return the RUN-CAMCOL-FIELD part of a file's name."""
    return f"{scan.run:06d}-{place.camcol}-{place.field:04d}"


def _one_row(values: Mapping[str, Any]) -> Any:
    """Return a structured array of one row, with a column for each value."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return np.array([tuple(arrays.values())], [(name, array.dtype, array.shape) for name, array in arrays.items()])


def _write_fits(path: Path, hdus: list[Any]) -> Path:
    """Write HDUs to `path`, compressed if it ends in ``.bz2``, and return it."""
    from astropy.io import fits

    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bz2.compress(content.getvalue()) if path.suffix == ".bz2" else content.getvalue())
    return path
