"""Brightness along a line, and how well simple shapes explain it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.scene.background import ratio
from lfda_stream.scene.strip import significance


@dataclass(frozen=True)
class Level:
    """A brightness and its error."""

    value: float
    error: float

    @property
    def snr(self) -> float:
        return self.value / self.error

    def over(self, other: Self) -> float:
        """The log of its ratio to another, drawn towards 0 as far as the errors leave it in doubt."""
        doubt = math.hypot(self.error, other.error) + 0.02 * max(abs(self.value), abs(other.value))
        return math.log((max(self.value, 0) + doubt) / (max(other.value, 0) + doubt))


@dataclass(frozen=True, eq=False)
class Light:
    """Weighted brightness in cells along a line."""

    along: Vector
    light: Vector
    weight: Vector

    def level(self, shares: Flags | Vector) -> Level:
        """The mean of some cells, or of a share of each."""
        weight = max(float(self.weight @ shares), 1e-12)
        return Level(float(self.light @ shares) / weight, weight**-0.5)

    def between(self, low: float, high: float) -> Level:
        return self.level((self.along >= low) & (self.along <= high))

    def part(self, distance: Vector, low: float, high: float) -> Level:
        """What is seen between two quantiles of a distance. A cell is split between parts, so that none is empty."""
        order = np.argsort(distance)
        edges = np.append(0, np.cumsum(self.weight[order])) / (self.weight.sum() + 1e-9)
        shares = np.empty(order.size)
        shares[order] = ratio(np.diff(edges.clip(low, high)), np.diff(edges))
        return self.level(shares)

    def fading(self, distance: Vector) -> float:
        """How far the nearest quarter outshines the further half."""
        return self.part(distance, 0, 0.25).over(self.part(distance, 0.5, 1))

    def fit(self, *shapes: Vector) -> tuple[float, Vector]:
        """The chi-squared that the best sum of the shapes takes away, none of them negative; and that sum."""
        design = np.array([shape for shape in shapes if shape @ self.light > 0], float)
        while len(design):
            design /= np.sqrt(design**2 @ self.weight + 1e-30)[:, None]
            projected = design @ self.light
            amounts = np.linalg.solve(design * self.weight @ design.T + 1e-9 * np.eye(len(design)), projected)
            if amounts.min() >= 0:
                return float(projected @ amounts), amounts @ design
            design = np.delete(design, amounts.argmin(), axis=0)
        return 0.0, np.zeros(self.along.size)

    def best_of(self, shapes: Vector) -> tuple[float, Vector]:
        """As `fit`, for the one row of `shapes` that fits best."""
        return self.fit(shapes[np.argmax(significance(shapes @ self.light, shapes**2 @ self.weight))])

    def with_scatter(self, scatter: Vector | float) -> Self:
        """The same light, with a further error in each cell."""
        kept = 1 / (1 + self.weight * scatter**2)
        return replace(self, light=self.light * kept, weight=self.weight * kept)


def softly(value: float) -> float:
    """A chi-squared or a S/N on a scale that is linear near 0 and logarithmic far from it."""
    return math.asinh(value / 2)
