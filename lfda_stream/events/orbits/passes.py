"""When, and how closely, the objects of a catalogue pass a direction on an observer's sky.

Vectors are in TEME (true equator, mean equinox), the frame that SGP4 works in. Lengths are in km, and angles in
radians.
"""

import functools
import itertools
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import erfa
import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.coordinates import Floats, Site, dot
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.events.orbits.catalogue import Catalogue

_EARTH_ROTATION = 7.292115e-5  # radians a second
_EARTH_RADIUS_KM = 6371.0
_EARTH_GM = 398600.8  # km³/s²
_SUN_RADIUS = 0.0046  # radians: the angle at which the Earth's umbra narrows

_GRID_S = 240.0  # the whole catalogue is propagated to multiples of this, so that the frames of one time share the work
_CACHED_STEPS = 8  # of that grid: about half an hour
_CIRCLE_VALID_S = 480.0  # how long before and after such a step an orbit is taken for a circle, for a first choice
_MARGIN_KM, _MARGIN_ANGLE = 60.0, 0.002  # by which a circle may miss and still be chosen, for its and others' errors
_MARGIN_KM_S = 0.4  # more for each second that an object is early or late: about the speed of the turning site
_ITERATIONS = 3  # of the time of nearest approach, each of which takes the motion to be straight
_SAME_PASS_S = 5  # approaches of one object that round to the same multiple of this are one pass
_MIN_SINE_ALTITUDE = -0.02  # passes are kept down to about a degree below the horizon


class Observer:
    """A site at a moment, which gives its position, the ICRS axes and the Earth's shadow in TEME.

    `mjd` is in UTC, and other times are seconds after it. `zenith` is the unit vector at that moment. Polar motion,
    which is about 10 m, is left out. Precession and nutation are too slow for the minute between UTC and TT to matter.
    """

    def __init__(self, site: Site, mjd: float) -> None:
        self.site, self.mjd = site, mjd
        ut1 = mjd + _ut1_minus_utc().get(math.floor(mjd), 0.0) / SECONDS_PER_DAY
        sidereal = erfa.gmst82(erfa.DJM0, ut1)
        self._from_icrs = erfa.rz(erfa.gst00b(erfa.DJM0, ut1) - sidereal, erfa.pnm00b(erfa.DJM0, mjd))
        longitude, latitude = math.radians(site.longitude) + sidereal, math.radians(site.latitude)
        self._position = erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height_m) / 1000
        self.zenith = erfa.s2c(longitude, latitude)

    def to_teme(self, icrs: Floats) -> Floats:
        """Rotate vectors, which lie along the last axis, from ICRS to TEME."""
        return icrs @ self._from_icrs.T

    def to_icrs(self, teme: Floats) -> Floats:
        """Rotate vectors, which lie along the last axis, from TEME to ICRS."""
        return teme @ self._from_icrs

    def state(self, seconds: Floats) -> tuple[Floats, Floats]:
        """Return the site's geocentric position in km and its velocity in km/s, at each of these times."""
        xy = complex(*self._position[:2]) * np.exp(1j * _EARTH_ROTATION * seconds)
        position = np.stack([xy.real, xy.imag, np.full(xy.shape, self._position[2])], axis=-1)
        return position, _EARTH_ROTATION * np.stack([-xy.imag, xy.real, np.zeros(xy.shape)], axis=-1)

    def sunlit_km(self, positions: Floats) -> Floats:
        """Return how far each geocentric position lies outside the cone of the Earth's umbra; negative within it."""
        behind = np.maximum(-dot(positions, self._sun), 0)
        return np.sqrt(dot(positions, positions) - behind**2) - (_EARTH_RADIUS_KM - _SUN_RADIUS * behind)

    @functools.cached_property
    def _sun(self) -> Floats:
        """The unit vector from the Earth to the Sun."""
        earth = erfa.ufunc.epv00(erfa.DJM0, self.mjd)[0]["p"]
        return self.to_teme(-earth / np.linalg.norm(earth))


@functools.cache
def _ut1_minus_utc() -> dict[int, float]:
    """Return UT1 - UTC in seconds, which moves a site by up to 400 m, for each MJD in the table that astropy installs.

    The table's fixed columns are read here, because astropy's own reader may go to the network for a newer one.
    """
    import astropy_iers_data

    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
    return {int(line[7:12]): float(line[58:68]) for line in lines if line[58:68].strip()}


@dataclass(frozen=True, eq=False)
class Passes:
    """Objects as an observer sees them, each at its own moment, as arrays. Indexing selects some of them."""

    row: Vector  # the object's row in the catalogue
    seconds: Floats  # the moment, after the observer's `mjd`
    range_km: Floats  # from the site
    direction: Floats  # the unit vector from the site
    motion: Floats  # the vector by which that direction changes in a second
    orbital_motion: Floats  # the part of `motion` that is the object's own, as if the site stood still
    speed_km_s: Floats  # in its orbit
    sunlit_km: Floats  # how far it is outside the Earth's umbra

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def rate(self) -> Floats:
        """The apparent speed of each object, in radians a second."""
        return np.linalg.norm(self.motion, axis=-1)


class Ephemeris:
    """A catalogue that is searched for passes.

    Running SGP4 on every object for every trail would be slow. So the whole catalogue is propagated only to a grid
    of times. Circular orbits from there pick the few objects that may pass, and SGP4 refines those.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._grid_states = functools.lru_cache(_CACHED_STEPS)(
            lambda step: catalogue.all_states(step * _GRID_S / SECONDS_PER_DAY)
        )

    def passes(self, observer: Observer, target: Floats, first_s: float, last_s: float, radius: float = 0.0) -> Passes:
        """Return the nearest approach, between two times, of each object that may come within `radius` of `target`.

        `target` is a unit vector. The choice is generous, so the caller must still judge how near each one comes.
        """
        parts = math.ceil((last_s - first_s) / (2 * _CIRCLE_VALID_S - _GRID_S)) or 1
        edges = np.linspace(first_s, last_s, parts + 1)
        chosen = [self._shortlist(observer, target, first, last, radius) for first, last in itertools.pairwise(edges)]
        rows, seconds = (np.concatenate(each) for each in zip(*chosen, strict=True))
        for _ in range(_ITERATIONS):
            position, velocity = self.catalogue.states(rows, observer.mjd, seconds)
            site, site_velocity = observer.state(seconds)
            step_s = _seconds_to_nearest(position - site, velocity - site_velocity, target)
            seconds = np.clip(seconds + np.nan_to_num(step_s), first_s, last_s)
        distinct = np.unique(np.stack([rows, np.rint(seconds / _SAME_PASS_S)]), axis=1, return_index=True)[1]
        found = self.at(observer, rows[distinct], seconds[distinct])
        return found[dot(found.direction, observer.zenith) > _MIN_SINE_ALTITUDE]

    def at(self, observer: Observer, rows: Vector, seconds: Floats) -> Passes:
        """Return how the observer sees each of these rows of the catalogue, at the matching entry of `seconds`."""
        position, velocity = self.catalogue.states(rows, observer.mjd, seconds)
        site, site_velocity = observer.state(seconds)
        range_km = np.linalg.norm(position - site, axis=-1)
        direction = (position - site) / range_km[:, None]
        motion = _perpendicular(velocity - site_velocity, direction) / range_km[:, None]
        orbital_motion = _perpendicular(velocity, direction) / range_km[:, None]
        speed = np.linalg.norm(velocity, axis=-1)
        return Passes(rows, seconds, range_km, direction, motion, orbital_motion, speed, observer.sunlit_km(position))

    def _shortlist(
        self, observer: Observer, target: Floats, first_s: float, last_s: float, radius: float
    ) -> tuple[Vector, Floats]:
        """Return the rows that may pass near `target` between two times, and roughly when.

        Most objects are too far from the line of sight to reach it, even at 1.1 times their speed. Each of the
        others is moved on a circle from the nearest step of the grid, to its nearest approach.
        """
        middle_s = (first_s + last_s) / 2
        step = round((observer.mjd * SECONDS_PER_DAY + middle_s) / _GRID_S)
        origin_s = step * _GRID_S - observer.mjd * SECONDS_PER_DAY
        rows, start, start_velocity = self._grid_states(step)
        away_km = np.linalg.norm(_perpendicular(start - observer.state(np.array(origin_s))[0], target), axis=-1)
        reach_km = np.linalg.norm(start_velocity, axis=-1) * max(last_s - origin_s, origin_s - first_s)
        near = away_km < 1.1 * reach_km + _MARGIN_KM + radius * np.linalg.norm(start, axis=-1)
        rows, start, start_velocity = rows[near], start[near], start_velocity[near]

        mean_motion = np.sqrt(_EARTH_GM / dot(start, start) ** 1.5)[:, None]  # radians a second, by Kepler's third law
        seconds = np.full(len(rows), middle_s)
        for iteration in range(_ITERATIONS + 1):
            angle = mean_motion * (seconds[:, None] - origin_s)
            site, site_velocity = observer.state(seconds)
            position = start * np.cos(angle) + start_velocity * np.sin(angle) / mean_motion - site
            velocity = start_velocity * np.cos(angle) - start * mean_motion * np.sin(angle) - site_velocity
            if iteration < _ITERATIONS:
                seconds = np.clip(seconds + _seconds_to_nearest(position, velocity, target), first_s, last_s)
        ahead_km, aside_km = position @ target, np.linalg.norm(_perpendicular(position, target), axis=-1)
        margin_km = _MARGIN_KM + _MARGIN_KM_S * np.abs(seconds - middle_s)
        likely = np.arctan2(np.maximum(aside_km - margin_km, 0), ahead_km) < radius + _MARGIN_ANGLE
        return rows[likely], seconds[likely]


def _perpendicular(vectors: Floats, direction: Floats) -> Floats:
    """Return the part of each vector that is perpendicular to a unit vector."""
    return vectors - dot(vectors, direction)[..., None] * direction


def _seconds_to_nearest(position: Floats, velocity: Floats, target: Floats) -> Floats:
    """Return the time until a straight motion, relative to the site, comes nearest to the line of sight `target`."""
    sideways = _perpendicular(velocity, target)
    return -dot(position, sideways) / np.maximum(dot(sideways, sideways), 1e-6)
