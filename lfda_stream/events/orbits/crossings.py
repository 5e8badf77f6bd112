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
from lfda_stream.events.orbits.catalogue import Catalogue, position_errors
from lfda_stream.events.orbits.matching import ARCSEC, apparent_mag
from lfda_stream.events.orbits.passes import Ephemeris, Observer, Passes

_SAMPLES = 200  # points along an object's path, which place its ends to about 1% of the frame's diagonal
_SAMPLED_RADII = 1.5  # of the frame, before and after the nearest approach, so that the samples span all of it
_SURELY_FOUND = 2.5  # times the threshold, for the ideal S/N: the search loses a fifth, and must be sure of the rest
_DEFAULT_SEEING_PX = 3.0  # for a frame with too few stars to measure it
_MIN_LENGTH_FWHMS = 5  # the search cannot be relied on for a trail that is shorter than this many times its width


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """An object's predicted passage through a frame, which becomes a row of the table of unseen objects."""

    norad_id: int  # its number in the catalogue
    satellite: str  # its name, if the elements give one
    x1: float  # where it is first sunlit in the frame during the exposure, px
    y1: float
    x2: float  # where it is last so, px
    y2: float
    length_px: float  # between those two points
    time_offset_s: float  # when it is halfway, after the start of the exposure
    time_error_s: float  # the median error of that time, from its elements
    range_km: float  # from the site, when it is halfway
    speed_arcsec_s: float  # on the sky, when it is halfway
    elements_age_days: float  # between the epoch of its elements and the exposure


def crossings(info: FrameInfo, site: Site, ephemeris: Ephemeris) -> Iterator[Crossing]:
    """Yield the sunlit objects that crossed a frame during its exposure.

    The elements are taken as exact, so an object may in truth have missed the frame.
    """
    observer, radius = Observer(site, info.mjd_start), math.radians(info.radius_deg)
    last_s = (info.window(0, info.height - 1)[1] - info.mjd_start) * SECONDS_PER_DAY
    if not last_s > 0:
        return
    centre = observer.to_teme(coordinates.to_vectors(info.ra, info.dec))
    near = ephemeris.passes(observer, centre, 0, last_s, radius)
    near = near[coordinates.angle_between(near.direction, centre) <= radius]
    for row, seconds, rate in zip(near.row, near.seconds, near.rate, strict=True):
        reach_s = _SAMPLED_RADII * radius / rate
        times = np.linspace(max(seconds - reach_s, 0), min(seconds + reach_s, last_s), _SAMPLES)
        path = ephemeris.at(observer, np.full(_SAMPLES, row), times)
        if crossing := _crossing(info, observer, ephemeris.catalogue, path):
            yield crossing


def _crossing(info: FrameInfo, observer: Observer, catalogue: Catalogue, path: Passes) -> Crossing | None:
    """Return the part of one object's sampled path that is in the frame, exposed, sunlit and above the horizon."""
    x, y = coordinates.vectors_to_pixel(info.wcs, observer.to_icrs(path.direction))
    exposed_s = path.seconds - y * info.row_time_s
    exposed = (exposed_s >= 0) & (exposed_s <= (info.mjd_end - info.mjd_start) * SECONDS_PER_DAY)
    inside = (x >= 0) & (x <= info.width - 1) & (y >= 0) & (y <= info.height - 1)
    lit = np.flatnonzero(inside & exposed & (path.sunlit_km > 0) & (path.direction @ observer.zenith > 0))
    if lit.size < 2:
        return None
    first, middle, last = lit[[0, lit.size // 2, -1]]
    _, along_errors = position_errors(catalogue, path.row[:1], observer.mjd)
    return Crossing(
        norad_id=int(catalogue.norad_id[path.row[0]]),
        satellite=catalogue.name_of(path.row[0]),
        **{"x1": x[first], "y1": y[first], "x2": x[last], "y2": y[last]},
        length_px=math.hypot(x[last] - x[first], y[last] - y[first]),
        time_offset_s=path.seconds[middle],
        time_error_s=along_errors.median[0] / path.speed_km_s[middle],
        range_km=path.range_km[middle],
        speed_arcsec_s=path.rate[middle] / ARCSEC,
        elements_age_days=abs(observer.mjd - catalogue.epoch_mjd[path.row[0]]),
    )


def limits(
    crossing: Crossing, info: FrameInfo, noise: float, seeing_px: float, params: FaintParams
) -> dict[str, float]:
    """Return the ``limit_flux`` and ``limit_mag`` at which a crossing's trail would surely have been found.

    The trail is taken as a Gaussian of the seeing and the defocus together. A matched filter for a Gaussian of width
    sigma gathers the noise of 2 sqrt(pi) sigma pixels for each pixel of length. `noise` is that of one pixel, and the
    flux is that of the whole trail, both in image units. The result is empty if the trail is too short to be found.
    """
    defocus_px = np.nan_to_num(info.aperture_m / 1000 / crossing.range_km / ARCSEC / info.pixel_scale)
    fwhm_px = math.hypot(seeing_px if seeing_px > 0 else _DEFAULT_SEEING_PX, defocus_px)
    if crossing.length_px < max(params.min_length_px, _MIN_LENGTH_FWHMS * fwhm_px):
        return {}
    effective_pixels = 2 * math.sqrt(math.pi) * fwhm_px / FWHM_PER_SIGMA * crossing.length_px
    flux = _SURELY_FOUND * params.min_snr * noise * math.sqrt(effective_pixels)
    mag_per_arcsec = info.mag_per_arcsec(flux, crossing.length_px)
    return {"limit_flux": flux, "limit_mag": apparent_mag(info, mag_per_arcsec, crossing.speed_arcsec_s * ARCSEC)}
