"""The sky on both sides of a candidate, as the detector saw it."""

import math

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.scene.background import median, ratio
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.strip import gather
from lfda_stream.trails.cut import fine_weight
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.track import Track, robust_snr
from lfda_stream.vetting.light import Level

REACH_WIDTHS = 7


class Flanks:
    """A strip of seven widths to each side, in cells of half a width across."""

    def __init__(self, scene: Scene, track: Track, measured: Measurement) -> None:
        line = measured.segment
        self.width = max(measured.fwhm_px, 4)
        self.peak = max(track.peak, 1e-3)
        # Subtracting a smooth sky turns a step into a ridge, so it stays in unless its own slope would pass for one.
        aligned = line.axis_drift < max(1, self.width / 10)
        pixels = scene.flat if scene.steep_sky and not aligned else scene.without_wings
        cells = {"along_px": max(line.length / 24, 8), "across_px": self.width / 2}
        reach_px = min(REACH_WIDTHS * self.width, 150 + 2 * self.width)
        self.strip = gather(pixels, fine_weight(scene, track), 2, line, reach_px=reach_px, **cells)
        self.widths = self.strip.across / self.width
        cut = measured.cut
        self.neighbours = np.interp(self.strip.across, cut.offsets, cut.beside, left=0, right=0) > 0.3

    @lazy
    def contrasts(self) -> list[Level]:
        """How much brighter the line is than each side, the lesser first."""
        sides = ((np.abs(self.widths - 1.75 * side) < 0.8) & ~self.neighbours for side in (-1, 1))
        known = [level for side in sides if (level := self._contrast(side))]
        return sorted(known, key=lambda level: level.value)

    def _contrast(self, side: Flags) -> Level | None:
        core = np.abs(self.widths) < 0.1
        light, weight = self.strip.light, self.strip.weight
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
        light, weight = self.strip.light, self.strip.weight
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
