"""All the elements that a user gives, and for any moment each object's nearest set."""

import array
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np
from sgp4.api import Satrec, SatrecArray

from lfda_stream.core.arrays import Vector
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.errors import Failure, InputError, printable
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.core.wording import count
from lfda_stream.events.orbits.elements import CAUSE, Elements, propagator, records_in

MAX_AGE_DAYS: Final = 30.0
_JD_OF_MJD_0 = 2400000.5
_MOST_NAMED = 20  # bad records of one file
_DAYS_PER_OBJECT = 200_000  # more than any MJD, so that one number sorts by object and then by epoch


@dataclass
class Reading:
    """What came of reading some files."""

    numbers: "array.array[float]" = field(default_factory=lambda: array.array("d"))  # those of `Elements`, set by set
    names: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)  # files in a folder that hold no elements

    def add(self, paths: Iterable[Path]) -> None:
        """Read files, and the files in folders."""
        for given in paths:
            for path in _files_in(given) if given.is_dir() else [given]:
                try:
                    self._add_file(path)
                except InputError as error:
                    if path != given and error.cause in ("no elements", "not text"):
                        self.passed_over.append(path.name)
                    else:
                        self.failures.append(Failure.from_error(str(path), error))

    def _add_file(self, path: Path) -> None:
        good = bad = 0
        for record in records_in(path):
            try:
                self.numbers.extend(record.read())
                self.names.append(sys.intern(printable(record.name[:80])))
                good += 1
            except ValueError as error:
                bad += 1
                if bad <= _MOST_NAMED:
                    named = f" ({record.name[:40]})" if record.name else ""
                    self._fail(path, f"{path}, {record.place}{named} was left out: {error}. Fetch it again.")
        if bad > _MOST_NAMED:
            self._fail(path, f"{path} has {count(bad - _MOST_NAMED, 'more bad record')}, which were left out too.")
        if not good + bad:
            remedy = "Give two- or three-line elements, or OMM as CSV, JSON or XML."
            raise InputError(f"{path} holds no orbital elements. {remedy}", "no elements")

    def _fail(self, path: Path, message: str) -> None:
        self.failures.append(Failure(str(path), CAUSE, message))


def _files_in(folder: Path) -> Iterator[Path]:
    return (path for path in sorted(folder.rglob("[!.]*")) if path.is_file())


class Catalogue:
    """Sets of elements, as rows that are sorted by object and epoch. Positions are TEME, in km and km/s."""

    def __init__(self, numbers: Floats, names: list[str]) -> None:
        table = np.reshape(numbers, (-1, len(Elements._fields)))
        order = np.lexsort((table[:, 1], table[:, 0]))
        self.table = table[order]
        self.norad_id, self.epoch_mjd = self.table[:, 0].astype(int), self.table[:, 1]
        self.eccentricity, self.motion = self.table[:, 3], self.table[:, 7]
        _, self._firsts, objects = np.unique(self.norad_id, return_index=True, return_inverse=True)
        self._keys = objects * _DAYS_PER_OBJECT + self.epoch_mjd
        by_epoch = np.argsort(table[:, 1], kind="stable")
        self.names = {int(table[row, 0]): names[row] for row in by_epoch if names[row]}  # the latest of each
        self._propagators: dict[int, Satrec] = {}
        self._current: tuple[Vector, SatrecArray] | None = None

    @property
    def objects(self) -> int:
        """How many there are."""
        return len(self._firsts)

    def rows_at(self, mjd: float) -> Vector:
        """Each object's set of the nearest epoch, unless that is too far away."""
        lasts = np.append(self._firsts[1:], len(self.table)) - 1
        after = np.searchsorted(self._keys, np.arange(self.objects) * _DAYS_PER_OBJECT + mjd)
        pair = np.clip([after - 1, after], self._firsts, lasts)
        ages = np.abs(self.epoch_mjd[pair] - mjd)
        return np.where(ages[0] <= ages[1], *pair)[ages.min(0) <= MAX_AGE_DAYS]

    def all_states(self, mjd: float) -> tuple[Vector, Floats, Floats]:
        """The rows of `rows_at` that SGP4 can propagate to a moment, with their positions and velocities."""
        rows = self.rows_at(mjd)
        if not rows.size:
            return rows, np.empty((0, 3)), np.empty((0, 3))
        if self._current is None or not np.array_equal(rows, self._current[0]):
            self._propagators = {row: self._propagator(row) for row in rows.tolist()}
            self._current = rows, SatrecArray(list(self._propagators.values()))
        faults, positions, velocities = self._current[1].sgp4(np.array([_JD_OF_MJD_0]), np.array([mjd]))
        sound = faults[:, 0] == 0
        return rows[sound], positions[sound, 0], velocities[sound, 0]

    def states(self, rows: Vector, mjd: float, seconds: Floats) -> tuple[Floats, Floats]:
        """The position and velocity of each row, at its own time after `mjd`; NaN where SGP4 fails."""
        day, states = _JD_OF_MJD_0 + mjd // 1, np.full((len(rows), 2, 3), np.nan)
        for place, (row, part) in enumerate(
            zip(rows.tolist(), (mjd % 1 + seconds / SECONDS_PER_DAY).tolist(), strict=True)
        ):
            fault, *state = self._propagator(row).sgp4(day, part)
            if not fault:
                states[place] = state
        return states[:, 0], states[:, 1]

    def _propagator(self, row: int) -> Satrec:
        return self._propagators.get(row) or propagator(self.table[row].tolist())


# How far an object may be from where its elements put it, by the kind of its orbit and their age.

KINDS: Final = ("low", "Starlink", "medium", "geostationary")
# Of real elements against later ones, km, by kind: [across or along the track][after 1 or 3 days][median or 95%].
ERRORS_KM: Final = np.array(
    [
        [[[0.03, 0.10], [0.07, 0.29]], [[0.27, 2.5], [1.9, 20]]],
        [[[0.14, 0.50], [0.38, 1.1]], [[7.6, 81], [30, 877]]],
        [[[0.02, 0.07], [0.05, 0.16]], [[0.15, 0.71], [0.43, 1.3]]],
        [[[0.5, 10], [1.8, 22]], [[0.72, 12], [3.8, 41]]],
    ]
)
_FRESHEST_DAYS = 0.7  # elements are no better at their own epoch
_LOW_PERIOD_MIN, _HIGH_PERIOD_MIN = 225, 1200
_ECCENTRIC = 0.25  # such orbits were not measured, and get the errors of the geostationary ones
# The errors have long tails, so they are a mixture of Gaussians, whose widths are spread log-normally.
_SPREAD = np.array([-1.2, 0.0, 1.0, 2.0, 3.0])
SHARES: Final = np.array([0.27, 0.42, 0.24, 0.06, 0.01])


class Errors(NamedTuple):
    """For each row, in km."""

    median: Floats
    spread: Floats  # the standard deviation of its logarithm

    @property
    def sigmas(self) -> Floats:
        """The widths of the Gaussians that `SHARES` mixes, as (row, share)."""
        return self.median[:, None] * 1.3 * np.exp(self.spread[:, None] * _SPREAD)


def kinds_of(catalogue: Catalogue, rows: Vector) -> Vector:
    """Each row's place in `KINDS`."""
    period_min = 2 * np.pi / catalogue.motion[rows]
    starlink = [
        catalogue.names.get(number, "").upper().startswith("STARLINK") for number in catalogue.norad_id[rows].tolist()
    ]
    high = (period_min > _HIGH_PERIOD_MIN) | (catalogue.eccentricity[rows] > _ECCENTRIC)
    return np.select([np.array(starlink, bool), high, period_min < _LOW_PERIOD_MIN], [1, 3, 0], 2)


def errors_of(catalogue: Catalogue, rows: Vector, mjd: float) -> tuple[Errors, Errors]:
    """Across the track and along it. Each grows as the power of the age that its two measurements give."""
    table = np.log(ERRORS_KM[kinds_of(catalogue, rows)])
    ageing = np.log(np.maximum(np.abs(mjd - catalogue.epoch_mjd[rows]), _FRESHEST_DAYS))[:, None] / np.log(3)
    medians = np.exp(table[:, :, 0, 0] + ageing * (table[:, :, 1, 0] - table[:, :, 0, 0]))
    spreads = (table[..., 1] - table[..., 0]).mean(-1) / 1.645
    return Errors(medians[:, 0], spreads[:, 0]), Errors(medians[:, 1], spreads[:, 1])
