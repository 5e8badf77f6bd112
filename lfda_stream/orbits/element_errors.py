"""How far an object may be from where its elements put it, by the kind of its orbit and their age."""

from typing import Final, NamedTuple

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.coordinates import Floats
from lfda_stream.orbits.catalogue import Catalogue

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
