"""The sunlit objects that crossed a frame, and how bright each could have been without being found."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import FWHM_PER_SIGMA
from lfda_stream.core.coordinates import Site
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import FaintParams
from lfda_stream.events.orbits.catalogue import errors_of
from lfda_stream.events.orbits.matching import ARCSEC, apparent_mag
from lfda_stream.events.orbits.passes import Ephemeris, Observer, Passes

_SAMPLES = 200
_SURELY_FOUND = 2.5  # times the threshold, for the ideal S/N: the search loses a fifth, and must be sure of the rest
_USUAL_SEEING_PX = 3.0


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """The table's columns of these names."""

    norad_id: int
    satellite: str
    x1: float
    y1: float
    x2: float
    y2: float
    length_px: float
    time_offset_s: float
    time_error_s: float
    range_km: float
    speed_arcsec_s: float
    elements_age_days: float


def crossings(info: FrameInfo, site: Site, ephemeris: Ephemeris) -> Iterator[Crossing]:
    """By their elements as they are, whose errors may have kept an object out of the frame."""
    observer, radius = Observer(site, info.mjd_start), math.radians(info.radius_deg)
    last_s = (info.window(0, info.height - 1)[1] - info.mjd_start) * SECONDS_PER_DAY
    if not last_s > 0:
        return
    centre = observer.to_teme(coordinates.to_vectors(info.ra, info.dec))
    near = ephemeris.passes(observer, centre, 0, last_s, radius)
    near = near[coordinates.angle_between(near.direction, centre) <= radius]
    for row, seconds, rate in zip(near.row, near.seconds, near.rate, strict=True):
        reach_s = 1.5 * radius / rate
        times = np.linspace(max(seconds - reach_s, 0), min(seconds + reach_s, last_s), _SAMPLES)
        if crossing := _crossing(info, observer, ephemeris, ephemeris.at(observer, np.full(_SAMPLES, row), times)):
            yield crossing


def _crossing(info: FrameInfo, observer: Observer, ephemeris: Ephemeris, path: Passes) -> Crossing | None:
    x, y = coordinates.vectors_to_pixel(info.wcs, observer.to_icrs(path.direction))
    exposed_s = path.seconds - y * info.row_time_s
    exposed = (exposed_s >= 0) & (exposed_s <= (info.mjd_end - info.mjd_start) * SECONDS_PER_DAY)
    inside = (x >= 0) & (x <= info.width - 1) & (y >= 0) & (y <= info.height - 1)
    lit = np.flatnonzero(inside & exposed & (path.sunlit_km > 0) & (path.direction @ observer.zenith > 0))
    if lit.size < 2:
        return None
    first, middle, last = lit[[0, lit.size // 2, -1]]
    catalogue, row = ephemeris.catalogue, path.row[0]
    return Crossing(
        norad_id=int(catalogue.norad_id[row]),
        satellite=catalogue.names.get(int(catalogue.norad_id[row]), ""),
        **{"x1": x[first], "y1": y[first], "x2": x[last], "y2": y[last]},
        length_px=math.hypot(x[last] - x[first], y[last] - y[first]),
        time_offset_s=path.seconds[middle],
        time_error_s=errors_of(catalogue, path.row[:1], observer.mjd)[1].median[0] / path.speed_km_s[middle],
        range_km=path.range_km[middle],
        speed_arcsec_s=path.rate[middle] / ARCSEC,
        elements_age_days=abs(observer.mjd - catalogue.epoch_mjd[row]),
    )


def limits(
    crossing: Crossing, info: FrameInfo, noise: float, seeing_px: float, params: FaintParams
) -> dict[str, float]:
    """The flux of its trail that would surely have been found, and its apparent magnitude then. Empty if too short."""
    defocus_px = np.nan_to_num(info.aperture_m / 1000 / crossing.range_km / ARCSEC / info.pixel_scale)
    fwhm_px = math.hypot(seeing_px if seeing_px > 0 else _USUAL_SEEING_PX, defocus_px)
    if crossing.length_px < max(params.min_length_px, 5 * fwhm_px):
        return {}
    noisy_pixels = 2 * math.sqrt(math.pi) * fwhm_px / FWHM_PER_SIGMA * crossing.length_px
    flux = _SURELY_FOUND * params.min_snr * noise * math.sqrt(noisy_pixels)
    mag_per_arcsec = info.mag_per_arcsec(flux, crossing.length_px)
    return {"limit_flux": flux, "limit_mag": apparent_mag(info, mag_per_arcsec, crossing.speed_arcsec_s * ARCSEC)}
