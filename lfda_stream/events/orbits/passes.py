"""When, and how closely, the objects of a catalogue pass one direction on the sky."""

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

# A site, the stars and the Sun in the frame that SGP4 works in: true equator, mean equinox (TEME).

_TURN_RATE = 7.292115e-5  # of the Earth, radians a second
_EARTH_KM = 6371.0
_SHADOW_TAPER = 0.0046  # the Sun's radius, in radians


class Observer:
    """Times are seconds after `mjd`, in UTC. The motion of the pole, 10 m, is left out."""

    def __init__(self, site: Site, mjd: float) -> None:
        self.site, self.mjd = site, mjd
        ut1 = mjd + _ut1_ahead_s(mjd) / SECONDS_PER_DAY
        sidereal = erfa.gmst82(erfa.DJM0, ut1)
        # Precession and nutation are too slow for the minute between UTC and TT to matter.
        self._from_icrs = erfa.rz(erfa.gst00b(erfa.DJM0, ut1) - sidereal, erfa.pnm00b(erfa.DJM0, mjd))
        longitude, latitude = math.radians(site.longitude) + sidereal, math.radians(site.latitude)
        self._place = erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height_m) / 1000
        self.zenith = erfa.s2c(longitude, latitude)

    def to_teme(self, icrs: Floats) -> Floats:
        """Vectors along the last axis."""
        return icrs @ self._from_icrs.T

    def to_icrs(self, teme: Floats) -> Floats:
        """The other way."""
        return teme @ self._from_icrs

    def state(self, seconds: Floats) -> tuple[Floats, Floats]:
        """The site's positions and velocities."""
        around = complex(*self._place[:2]) * np.exp(1j * _TURN_RATE * seconds)
        position = np.stack([around.real, around.imag, np.full(around.shape, self._place[2])], axis=-1)
        return position, _TURN_RATE * np.stack([-around.imag, around.real, np.zeros(around.shape)], axis=-1)

    def sunlit_km(self, positions: Floats) -> Floats:
        """How far each lies outside the Earth's full shadow; negative within it."""
        behind = np.maximum(-dot(positions, self._sun), 0)
        return np.sqrt(dot(positions, positions) - behind**2) - (_EARTH_KM - _SHADOW_TAPER * behind)

    @functools.cached_property
    def _sun(self) -> Floats:
        earth = erfa.ufunc.epv00(erfa.DJM0, self.mjd)[0]["p"]
        return self.to_teme(-earth / np.linalg.norm(earth))


def _ut1_ahead_s(mjd: float) -> float:
    """UT1 - UTC, which moves a site by up to 400 m; 0 outside the table that astropy installs."""
    return _ut1_table().get(math.floor(mjd), 0.0)


@functools.cache
def _ut1_table() -> dict[int, float]:
    """Read here, since astropy's own reader may go to the network for a newer one."""
    import astropy_iers_data

    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
    return {int(line[7:12]): float(line[58:68]) for line in lines if line[58:68].strip()}


_GM = 398600.8  # km³/s²
_STEP_S = 240.0  # the whole catalogue is propagated to multiples of this, so that the frames of one time share the work
_REACH_S = 480.0  # how far a circular motion from there is trusted, for a first choice
_SLACK_KM = 60.0


@dataclass(frozen=True, eq=False)
class Passes:
    """Arrays with an entry for each. Vectors are TEME, and angles are radians."""

    row: Vector  # of the catalogue
    seconds: Floats  # after the observer's time
    range_km: Floats
    direction: Floats
    motion: Floats  # on the sky, in a second
    advance: Floats  # the same, were the object a second ahead in its orbit and the site where it is
    speed_km_s: Floats
    sunlit_km: Floats

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def rate(self) -> Floats:
        """The apparent speed."""
        return np.linalg.norm(self.motion, axis=-1)


class Ephemeris:
    """The passes of a catalogue's objects."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._states: dict[int, tuple[Vector, Floats, Floats, Floats]] = {}

    def passes(self, observer: Observer, target: Floats, first_s: float, last_s: float, radius: float = 0.0) -> Passes:
        """The nearest approach, between two times, of each object that may come within `radius` of a direction."""
        parts = math.ceil((last_s - first_s) / (2 * _REACH_S - _STEP_S)) or 1
        edges = np.linspace(first_s, last_s, parts + 1)
        chosen = [self._likely(observer, target, first, last, radius) for first, last in itertools.pairwise(edges)]
        rows, seconds = (np.concatenate(each) for each in zip(*chosen, strict=True))
        for _ in range(3):
            position, velocity = self._relative(observer, rows, seconds)
            seconds = np.clip(seconds + np.nan_to_num(_until_nearest(position, velocity, target)), first_s, last_s)
        once = np.unique(np.stack([rows, np.rint(seconds / 5)]), axis=1, return_index=True)[1]
        found = self.at(observer, rows[once], seconds[once])
        return found[dot(found.direction, observer.zenith) > -0.02]

    def at(self, observer: Observer, rows: Vector, seconds: Floats) -> Passes:
        """Each row at its own time."""
        position, velocity = self.catalogue.states(rows, observer.mjd, seconds)
        site, site_velocity = observer.state(seconds)
        range_km = np.linalg.norm(position - site, axis=-1)
        direction = (position - site) / range_km[:, None]
        motion, advance = (
            _across(each, direction) / range_km[:, None] for each in (velocity - site_velocity, velocity)
        )
        speed = np.linalg.norm(velocity, axis=-1)
        return Passes(rows, seconds, range_km, direction, motion, advance, speed, observer.sunlit_km(position))

    def _relative(self, observer: Observer, rows: Vector, seconds: Floats) -> tuple[Floats, Floats]:
        position, velocity = self.catalogue.states(rows, observer.mjd, seconds)
        site, site_velocity = observer.state(seconds)
        return position - site, velocity - site_velocity

    def _likely(
        self, observer: Observer, target: Floats, first_s: float, last_s: float, radius: float
    ) -> tuple[Vector, Floats]:
        """The rows that may pass, and about when, if each object went on in a circle."""
        step = round((observer.mjd * SECONDS_PER_DAY + (first_s + last_s) / 2) / _STEP_S)
        origin_s = step * _STEP_S - observer.mjd * SECONDS_PER_DAY
        rows, start, start_velocity, turn_rate = self._states_at(step)
        # Most are too far from the line of sight to reach it at all.
        away = np.linalg.norm(_across(start - observer.state(np.array(origin_s))[0], target), axis=-1)
        reach_km = np.linalg.norm(start_velocity, axis=-1) * max(last_s - origin_s, origin_s - first_s)
        near = away < 1.1 * reach_km + _SLACK_KM + radius * np.linalg.norm(start, axis=-1)
        rows, start, start_velocity, turn_rate = rows[near], start[near], start_velocity[near], turn_rate[near, None]
        seconds = np.full(len(rows), (first_s + last_s) / 2)
        for last_round in (False, False, False, True):
            angle = turn_rate * (seconds[:, None] - origin_s)
            site, site_velocity = observer.state(seconds)
            position = start * np.cos(angle) + start_velocity * np.sin(angle) / turn_rate - site
            velocity = start_velocity * np.cos(angle) - start * turn_rate * np.sin(angle) - site_velocity
            if not last_round:
                seconds = np.clip(seconds + _until_nearest(position, velocity, target), first_s, last_s)
        ahead, aside = position @ target, np.linalg.norm(_across(position, target), axis=-1)
        slack_km = _SLACK_KM + 0.4 * np.abs(seconds - (first_s + last_s) / 2)  # the Earth turns while an object is late
        likely = np.arctan2(np.maximum(aside - slack_km, 0), ahead) < radius + 0.002
        return rows[likely], seconds[likely]

    def _states_at(self, step: int) -> tuple[Vector, Floats, Floats, Floats]:
        if step not in self._states:
            rows, position, velocity = self.catalogue.all_states(step * _STEP_S / SECONDS_PER_DAY)
            latest = dict(list(self._states.items())[-7:])
            self._states = latest | {step: (rows, position, velocity, np.sqrt(_GM / dot(position, position) ** 1.5))}
        return self._states[step]


def _across(vectors: Floats, direction: Floats) -> Floats:
    return vectors - dot(vectors, direction)[..., None] * direction


def _until_nearest(position: Floats, velocity: Floats, target: Floats) -> Floats:
    sideways = _across(velocity, target)
    return -dot(position, sideways) / np.maximum(dot(sideways, sideways), 1e-6)
