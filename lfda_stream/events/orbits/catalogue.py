"""The catalogue of all the elements that a user gives: reading it, propagating it, and the errors of its positions."""

import array
import sys
from collections.abc import Iterable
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
from lfda_stream.events.orbits.elements import BAD_ELEMENTS, JD_OF_MJD_0, Elements, propagator, records_in

MAX_AGE_DAYS: Final = 30.0  # elements whose epoch is farther from a frame are not used for it
_MAX_REPORTED = 20  # bad records of one file that get a message each; the rest are counted
_DAYS_PER_OBJECT = 200_000  # more than any MJD, so that one number sorts by object and then by epoch

ORBIT_KINDS: Final = ("low", "Starlink", "medium", "geostationary")
_LOW_PERIOD_MIN, _HIGH_PERIOD_MIN = 225, 1200  # minutes: the periods between which an orbit is a medium one
_MAX_ECCENTRICITY = 0.25  # more eccentric orbits were not measured, and get the errors of the geostationary ones
_ERRORS_KM = np.array(
    [
        [[[0.03, 0.10], [0.07, 0.29]], [[0.27, 2.5], [1.9, 20]]],
        [[[0.14, 0.50], [0.38, 1.1]], [[7.6, 81], [30, 877]]],
        [[[0.02, 0.07], [0.05, 0.16]], [[0.15, 0.71], [0.43, 1.3]]],
        [[[0.5, 10], [1.8, 22]], [[0.72, 12], [3.8, 41]]],
    ]
)
"""The errors of real elements against later ones.

The axes are [kind of orbit][across or along the track][after 1 or 3 days][median or 95th percentile].
"""
_SIGMAS_AT_95 = 1.645  # where a Gaussian has its 95th percentile
_MIN_AGE_DAYS = 0.7  # elements are no better at their own epoch than at this age
_MIXTURE_OFFSETS = np.array([-1.2, 0.0, 1.0, 2.0, 3.0])  # of five Gaussians' log widths, in units of `Errors.spread`
MIXTURE_WEIGHTS: Final = np.array([0.27, 0.42, 0.24, 0.06, 0.01])  # about a Gaussian's area around each offset
_SIGMA_PER_MEDIAN = 1.3  # the width of the Gaussian at offset 0, over the median error


@dataclass
class Reading:
    """The sets of elements that have been read from some files, and what could not be read."""

    numbers: "array.array[float]" = field(default_factory=lambda: array.array("d"))  # those of `Elements`, set by set
    names: list[str] = field(default_factory=list)  # the object's name for each set; empty if it has none
    failures: list[Failure] = field(default_factory=list)  # bad files and bad records
    skipped: list[str] = field(default_factory=list)  # the files in a folder that were skipped as not elements

    def add(self, paths: Iterable[Path]) -> None:
        """Read these files, and all but the hidden files under these folders.

        A file without elements is a failure if it was named, and is skipped if it only lies in a folder.
        """
        for given in paths:
            for path in sorted(filter(Path.is_file, given.rglob("[!.]*"))) if given.is_dir() else [given]:
                try:
                    self._add_file(path)
                except InputError as error:
                    if path != given and error.cause in ("no elements", "not text"):
                        self.skipped.append(path.name)
                    else:
                        self.failures.append(Failure.from_error(str(path), error))

    def _add_file(self, path: Path) -> None:
        """Add a file's good records, and a failure for each bad one. Raise an InputError if it has neither."""
        good = bad = 0
        for record in records_in(path):
            try:
                self.numbers.extend(record.parse())
                self.names.append(sys.intern(printable(record.name[:80])))
                good += 1
            except ValueError as error:
                bad += 1
                if bad <= _MAX_REPORTED:
                    named = f" ({record.name[:40]})" if record.name else ""
                    self._fail(path, f"{path}, {record.place}{named} was left out: {error}. Fetch it again.")
        if bad > _MAX_REPORTED:
            self._fail(path, f"{path} has {count(bad - _MAX_REPORTED, 'more bad record')}, which were left out too.")
        if not good + bad:
            remedy = "Give two- or three-line elements, or OMM as CSV, JSON, XML or KVN."
            raise InputError(f"{path} holds no orbital elements. {remedy}", "no elements")

    def _fail(self, path: Path, message: str) -> None:
        self.failures.append(Failure(str(path), BAD_ELEMENTS, message))


class Catalogue:
    """Sets of elements, as the rows of a table that is sorted by object and then by epoch.

    It is made from the `numbers` and `names` of a `Reading`. An object has a row for each of its epochs. Positions
    and velocities are geocentric TEME, in km and km/s, and MJDs are in UTC.

    Attributes
    ----------
    norad_id, epoch_mjd, eccentricity, motion : array
        Those columns of the table, as in `Elements`.
    objects : int
        The number of different objects.
    """

    def __init__(self, numbers: Floats, names: list[str]) -> None:
        table = np.reshape(numbers, (-1, len(Elements._fields)))
        ids, epochs = table[:, 0], table[:, 1]
        self._names = {int(ids[row]): names[row] for row in np.argsort(epochs, kind="stable") if names[row]}
        self.table = table[np.lexsort((epochs, ids))]
        self.norad_id, self.epoch_mjd = self.table[:, 0].astype(int), self.table[:, 1]
        self.eccentricity, self.motion = self.table[:, 3], self.table[:, 7]
        _, self._first_rows, object_of_row = np.unique(self.norad_id, return_index=True, return_inverse=True)
        self.objects = len(self._first_rows)
        self._sort_keys = object_of_row * _DAYS_PER_OBJECT + self.epoch_mjd
        self._propagators: dict[int, Satrec] = {}
        self._batch: tuple[Vector, SatrecArray] | None = None  # the rows that `all_states` last used, ready for SGP4

    def name_of(self, row: int) -> str:
        """Return the latest name that any set of elements gives to a row's object; empty if none does."""
        return self._names.get(int(self.norad_id[row]), "")

    def rows_at(self, mjd: float) -> Vector:
        """Return each object's row whose epoch is nearest to `mjd`, unless that is over `MAX_AGE_DAYS` away."""
        last_rows = np.append(self._first_rows[1:], len(self.table)) - 1
        after = np.searchsorted(self._sort_keys, np.arange(self.objects) * _DAYS_PER_OBJECT + mjd)
        either_side = np.clip([after - 1, after], self._first_rows, last_rows)
        ages = np.abs(self.epoch_mjd[either_side] - mjd)
        return np.where(ages[0] <= ages[1], *either_side)[ages.min(0) <= MAX_AGE_DAYS]

    def all_states(self, mjd: float) -> tuple[Vector, Floats, Floats]:
        """Return the rows of `rows_at` that SGP4 can propagate to a moment, and their positions and velocities."""
        rows = self.rows_at(mjd)
        if not rows.size:
            return rows, np.empty((0, 3)), np.empty((0, 3))
        if self._batch is None or not np.array_equal(rows, self._batch[0]):
            self._propagators = {row: self._propagator(row) for row in rows.tolist()}
            self._batch = rows, SatrecArray(list(self._propagators.values()))
        error_codes, positions, velocities = self._batch[1].sgp4(np.array([JD_OF_MJD_0]), np.array([mjd]))
        valid = error_codes[:, 0] == 0
        return rows[valid], positions[valid, 0], velocities[valid, 0]

    def states(self, rows: Vector, mjd: float, seconds: Floats) -> tuple[Floats, Floats]:
        """Return the position and velocity of each row, at its own `seconds` after `mjd`; NaN where SGP4 fails."""
        day, fractions = JD_OF_MJD_0 + mjd // 1, mjd % 1 + seconds / SECONDS_PER_DAY
        states = np.full((len(rows), 2, 3), np.nan)
        for index, (row, fraction) in enumerate(zip(rows.tolist(), fractions.tolist(), strict=True)):
            error_code, *state = self._propagator(row).sgp4(day, fraction)
            if not error_code:
                states[index] = state
        return states[:, 0], states[:, 1]

    def _propagator(self, row: int) -> Satrec:
        return self._propagators.get(row) or propagator(self.table[row].tolist())


class Errors(NamedTuple):
    """How far some objects may be from their predicted positions, in one direction.

    Such errors have long tails. They are modelled as a mixture of Gaussians whose widths are spread log-normally.
    """

    median: Floats  # of each object's absolute error, km
    spread: Floats  # the standard deviation of that error's natural logarithm

    @property
    def sigmas(self) -> Floats:
        """The widths in km of the Gaussians that `MIXTURE_WEIGHTS` mixes, with a row for each object."""
        return self.median[:, None] * _SIGMA_PER_MEDIAN * np.exp(self.spread[:, None] * _MIXTURE_OFFSETS)


def orbit_kinds(catalogue: Catalogue, rows: Vector) -> Vector:
    """Return each row's index in `ORBIT_KINDS`. Starlinks are known by name, and have far larger errors."""
    period_min = 2 * np.pi / catalogue.motion[rows]
    starlink = np.array([catalogue.name_of(row).upper().startswith("STARLINK") for row in rows], bool)
    high = (period_min > _HIGH_PERIOD_MIN) | (catalogue.eccentricity[rows] > _MAX_ECCENTRICITY)
    return np.select([starlink, high, period_min < _LOW_PERIOD_MIN], [1, 3, 0], 2)


def position_errors(catalogue: Catalogue, rows: Vector, mjd: float) -> tuple[Errors, Errors]:
    """Return the errors of these rows' positions at a moment: across the track, and along it.

    The median is the power law of the elements' age that runs through the measurements at 1 and 3 days. The spread
    follows from the ratio of the 95th percentile to the median, averaged over those two ages.
    """
    logs = np.log(_ERRORS_KM[orbit_kinds(catalogue, rows)])
    log3_age = np.log(np.maximum(np.abs(mjd - catalogue.epoch_mjd[rows]), _MIN_AGE_DAYS))[:, None] / np.log(3)
    medians = np.exp(logs[:, :, 0, 0] + log3_age * (logs[:, :, 1, 0] - logs[:, :, 0, 0]))
    spreads = (logs[..., 1] - logs[..., 0]).mean(-1) / _SIGMAS_AT_95
    return Errors(medians[:, 0], spreads[:, 0]), Errors(medians[:, 1], spreads[:, 1])
