"""What the vetting looks at: a candidate's light, and what lies around it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.params.search_params import NOISE_FREE_SNR, FaintParams
from lfda_stream.scene.background import ratio
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.strip import to_bins, to_pixels
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.track import Track

SPIKE_REACH_PX = 1000  # how far from its star a spike is sought
DEFAULT_SEEING_PX = 2.0  # where there are no stars: what a well-sampled image has at least


@dataclass(frozen=True)
class Level:
    """A brightness and its error."""

    value: float
    error: float

    @property
    def snr(self) -> float:
        return self.value / self.error

    def exceeds(self, other: Self, factor: float) -> bool:
        """Whether it is over `factor` times the other, and brighter than it beyond doubt."""
        return self.value > factor * other.value and self.value - other.value > 3 * math.hypot(self.error, other.error)


def running_median(values: Vector) -> Vector:
    return np.sort(sliding_window_view(np.pad(values, 3, mode="edge"), 7))[:, 3]


class Evidence:
    """A candidate with its surroundings. Distances along it count from the track's start."""

    def __init__(self, scene: Scene, track: Track, measured: Measurement, params: FaintParams) -> None:
        self.scene, self.track, self.measured, self.params = scene, track, measured, params
        self.line, self.length, self.width = track.segment, track.segment.length, measured.fwhm_px
        self.along, self.raw_light, self.weight = track.light_along(self.line, 2 * track.layer.step)
        limit = 2 * np.maximum(running_median(ratio(self.raw_light, self.weight)), track.peak)
        self.light = np.minimum(self.raw_light, limit * self.weight + 3 * np.sqrt(self.weight))  # less what crosses it
        self.seeing_px = scene.seeing_px if math.isfinite(scene.seeing_px) else DEFAULT_SEEING_PX
        self.significant = min(params.min_snr, NOISE_FREE_SNR)
        self.axis_drift = min(self.line.axis_drift, measured.segment.axis_drift)
        low, high = self.line.span_inside(scene.shape)
        margin = 3 * track.layer.step + 10  # a source at the edge may hide the last of it
        self.ends_at_edge = [end for end, edge in ((0.0, low), (self.length, high)) if abs(edge - end) < margin]
        self.crosses_frame = len(self.ends_at_edge) == 2

    def level(self, cells: Flags) -> Level:
        weight = max(float(self.weight[cells].sum()), 1e-12)
        return Level(float(self.light[cells].sum()) / weight, weight**-0.5)

    def part(self, distance: Vector, low: float, high: float) -> Flags:
        """The cells between two quantiles of the distance, counting only what is seen."""
        order = np.argsort(distance)
        share = np.empty(order.size)
        share[order] = np.cumsum(self.weight[order]) / (self.weight.sum() + 1e-9)
        return (share > low) & (share <= high)

    def fades_with(self, distance: Vector, factor: float) -> bool:
        """Whether the nearest quarter outshines the further half."""
        return self.level(self.part(distance, 0, 0.25)).exceeds(self.level(self.part(distance, 0.5, 1)), factor)

    def lit_throughout(self) -> bool:
        """Whether it runs far across the image and is about as bright at both edges as between them."""
        if not self.crosses_frame or self.length < SPIKE_REACH_PX:
            return False
        ends = [self.level(self.part(self.along, low, low + 0.2)) for low in (0, 0.8)]
        alike = not ends[0].exceeds(ends[1], 2) and not ends[1].exceeds(ends[0], 2)
        return alike and all(end.value > max(0.6 * self.track.peak, 2.5 * end.error) for end in ends)

    def stars_on_line(self) -> tuple[Vector, Vector, Vector]:
        """Distance along, radius and height of the sources that the line points at, within 6 radii of it."""
        sources = self.scene.sources
        place = self.line.local(to_pixels(sources.position, 2))
        # A bleed can hide a star's radius and a galaxy can swell it; wings that fall as r^-3 tie it to the height.
        radius = np.clip(2 * sources.radius, *np.outer([2.5, 8], np.cbrt(np.abs(sources.height))))
        beyond = np.maximum(np.maximum(-place.real, place.real - self.length), 0)
        slack = self.track.fwhm_px / 2 + 2 + 0.15 * radius + beyond * self.track.fwhm_px / self.length
        chosen = (np.abs(place.imag) < slack) & (beyond < 6 * radius) & (sources.height > 0)
        chosen &= ~sources.on_ridge | (sources.height > 300 * self.track.peak)
        return place.real[chosen], radius[chosen], sources.height[chosen]

    def ends_hidden(self) -> bool:
        """Whether the pixels just beyond either end are masked."""
        beyond = np.array([[-2, -6], [self.length + 2, self.length + 6]]) + 0j
        return bool((~self.scene.usable[self._bins_at(beyond)]).all(1).any())

    def sky_beside(self) -> Vector:
        """The sky at 12 even steps from start to end, halos included, as the mean of medians on both sides."""
        along = np.linspace(0, self.length, 12)[:, None, None] + np.arange(-8, 9, 2).repeat(9)
        across = np.array([[-1], [1]]) * (self.width + 12) + np.tile(np.arange(-8, 9, 2), 9)
        bins = self._bins_at(along + 1j * across)
        return np.median(self.scene.binned[bins], axis=2).mean(1)

    def swelling(self) -> float:
        """How far the light just beside the line rises, on both sides at once, above its usual level."""
        sides = np.arange(0, self.length, 2.0)[:, None] + 1j * (self.width / 2 + 4) * np.array([-1, 1])
        beside = self.scene.flat[self._bins_at(sides)].min(1)
        return float(beside.max() - 3 * max(np.quantile(beside, 0.25), 0))

    def _bins_at(self, places: Vector) -> tuple[Vector, Vector]:
        """The nearest rows and columns of the scene's binned arrays, for places given as along + i across."""
        bins, (height, width) = to_bins(self.line.start + places * self.line.direction, 2), self.scene.flat.shape
        return np.rint(bins.imag).clip(0, height - 1).astype(int), np.rint(bins.real).clip(0, width - 1).astype(int)
