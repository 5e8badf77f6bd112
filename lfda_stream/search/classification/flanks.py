"""The brightness along a candidate, and the sky on both sides of it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image.background import median, ratio
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import extract_strip, significance
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.measure import Measurement
from lfda_stream.search.refine import robust_snr

# Brightness along a line, and how well simple shapes explain it.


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


# The sky on both sides of a candidate, as the detector saw it.

REACH_WIDTHS = 7


class Flanks:
    """A strip of seven widths to each side, in cells of half a width across."""

    def __init__(self, scene: Scene, track: Candidate, measured: Measurement) -> None:
        line = measured.segment
        self.width = max(measured.fwhm_px, 4)
        self.peak = max(track.peak, 1e-3)
        # Subtracting a smooth sky turns a step into a ridge, so it stays in unless its own slope would pass for one.
        aligned = line.axis_drift < max(1, self.width / 10)
        pixels = scene.flat if scene.steep_sky and not aligned else scene.without_wings
        cells = {"along_px": max(line.length / 24, 8), "across_px": self.width / 2}
        reach_px = min(REACH_WIDTHS * self.width, 150 + 2 * self.width)
        self.strip = extract_strip(pixels, track.fine_weight, 2, line, reach_px=reach_px, **cells)
        self.widths = self.strip.across / self.width
        cutout = measured.cutout
        self.neighbours = np.interp(self.strip.across, cutout.offsets, cutout.beside, left=0, right=0) > 0.3

    @lazy
    def contrasts(self) -> list[Level]:
        """How much brighter the line is than each side, the lesser first."""
        sides = ((np.abs(self.widths - 1.75 * side) < 0.8) & ~self.neighbours for side in (-1, 1))
        known = [level for side in sides if (level := self._contrast(side))]
        return sorted(known, key=lambda level: level.value)

    def _contrast(self, side: Flags) -> Level | None:
        core = np.abs(self.widths) < 0.1
        light, weight = self.strip.flux, self.strip.weight
        weights = weight[:, core].sum(1), weight[:, side].sum(1)
        excess = ratio(light[:, core].sum(1), weights[0]) - ratio(light[:, side].sum(1), weights[1])
        both = ratio(weights[0] * weights[1], weights[0] + weights[1])
        if not both.any():
            return None
        error = float(both.sum()) ** -0.5
        return Level(robust_snr(excess * both, both) * error, error)

    @property
    def lopsided(self) -> float:
        """Its contrast with the darker side, over that with the brighter one."""
        return self.contrasts[-1].over(self.contrasts[0]) if self.contrasts else 0.0

    @property
    def weak_side(self) -> float:
        """How little it stands above its brighter side, over its peak."""
        return float(np.clip(-self.contrasts[0].value / self.peak, -2, 2)) if self.contrasts else 0.0

    @lazy
    def _profile(self) -> tuple[Vector, Vector, Vector]:
        """Beside the line: widths from it, the mean light, and that less a straight slope."""
        weight = self.strip.weight.sum(0)
        beside = (np.abs(self.widths) > 1.2) & (weight > 0.2 * weight.max())
        if beside.sum() < 3:
            return np.zeros(1), np.zeros(1), np.zeros(1)
        widths, mean = self.widths[beside], self._levelled[0].sum(0)[beside] / weight[beside]
        centred = widths - widths.mean()
        rest = mean - centred * (centred @ mean) / (centred @ centred)
        return widths, mean, rest - median(rest)

    @lazy
    def _noise(self) -> float:
        """That of a point of the profile. What noise alone explains is no evidence, however faint the line."""
        return float(max(np.median(self.strip.weight.sum(0)), 0.2 * self.strip.weight.sum(0).max(), 1e-12)) ** -0.5

    @lazy
    def _levelled(self) -> tuple[Vector, Vector]:
        """Light and weight less each row's mean beside the line, so that a masked cell does not bias a column."""
        light, weight = self.strip.flux, self.strip.weight
        beside = np.abs(self.widths) > 1.2
        return light - ratio(light[:, beside].sum(1), weight[:, beside].sum(1))[:, None] * weight, weight

    def _over_peak(self, size: float) -> float:
        return math.log(max(size, 0) / self.peak + 0.02)

    @property
    def structure(self) -> float:
        """The rise and fall of the sky across its flanks, over its peak."""
        return self._over_peak(math.sqrt(max(self._profile[2].var() - self._noise**2, 0)))

    @property
    def troughs(self) -> float:
        """How far the sky beside it dips, over its peak. Trails only add light."""
        return self._over_peak(-float(self._profile[2].min()) - 2 * self._noise)

    @property
    def twins(self) -> float:
        """The highest line beside it, on the side where that is lower, over its peak."""
        widths, _, rest = self._profile
        lower = min(np.ptp(rest[side]) if side.any() else math.inf for side in (widths <= 0, widths >= 0))
        return self._over_peak(lower - 3 * self._noise)

    @property
    def sky_step(self) -> float:
        """The difference between its two sides, over its peak."""
        widths, mean, _ = self._profile
        sides = [median(mean[side]) for side in (widths <= 0, widths >= 0) if side.any()]
        return self._over_peak(abs(sides[0] - sides[-1]))

    @lazy
    def mottled(self) -> float:
        """The scatter of the cells beside it about their rows and columns, beyond the noise, over its peak."""
        light, weight = self._levelled
        chosen = (weight > 0) & (np.abs(self.widths) > 1.2)
        if not chosen.any():
            return 0.0
        rest = np.abs(ratio(light, weight) - ratio(light.sum(0), weight.sum(0)))[chosen]
        return self._over_peak(float(rest.mean() - 0.8 * np.mean(weight[chosen] ** -0.5)))

    @property
    def at_border(self) -> float:
        """The share of its emptier side that is masked, or outside the image."""
        seen = self.strip.weight.sum(0)
        sides = [seen[np.abs(self.widths - 2.5 * side) < 1.3].mean() for side in (-1, 1)]
        return float(1 - min(sides) / max(*sides, 1e-12))
