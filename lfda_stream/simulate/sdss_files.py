"""Write frames and catalogues as the SDSS archive holds them."""

import bz2
import io
import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.instruments.sdss import BANDS, EXPOSURE_S, PIXEL_ARCSEC, ROW_TIME_S, SCAN_ORDER
from lfda_stream.simulate.sdss_scan import Place, Scan, to_degrees
from lfda_stream.simulate.stars_and_galaxies import Source
from lfda_stream.simulate.streaks import TrueTrail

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
