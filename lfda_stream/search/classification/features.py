"""A candidate with its surroundings, and the numbers that tell of more than one kind of look-alike.

Every number rises with the likeness to a look-alike, and none has a threshold: `decision` weighs them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lfda_stream.core.arrays import Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.strip import gaussian, sample, significance, to_pixels
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.classification.flanks import Flanks, Level, Light
from lfda_stream.search.context import SKY_STEP, Context
from lfda_stream.search.measure import PROFILE_SNR, Measurement, profile_snr

Evidence = dict[str, float]
_MOST_SHARE = 3.0  # of a peak; more only means that the peak is near 0
_MOST_DRIFT = 30.0  # errors of a line's direction; more says nothing new
BLUNTEST_DEFECT_PX = 4.5  # a wider seeing says no more about sharpness, and among few stars it may be the galaxies'


class Seen:
    """Distances count from the start of the measured line, and brightness is in units of a pixel's noise."""

    def __init__(
        self,
        context: Context,
        track: Candidate,
        measured: Measurement,
        trails: Sequence[tuple[Segment, float]] = (),
        bonus_snr: float = 0.0,
    ) -> None:
        """`bonus_snr` is how much less S/N it takes to believe a line, where few lines were tried."""
        self.context, self.scene, self.track, self.measured = context, context.scene, track, measured
        self.line, self.length, self.width = measured.segment, measured.segment.length, measured.fwhm_px
        self.peak, self.bonus_snr = max(measured.peak, track.peak, 1e-3), bonus_snr
        self.trails = trails  # the line and peak of each that was accepted before
        low, high = self.line.span_inside(self.scene.shape)
        self.edge_gaps = {0.0: abs(low), self.length: abs(high - self.length)}  # by the distance of each end
        self.edge_margin = 3 * track.step + 10  # a source at the edge may hide the last of it
        self.ends_at_edge = [end for end, gap in self.edge_gaps.items() if gap < self.edge_margin]
        # A bleed is wider on one side of its star's column, which passes for a slight bow.
        unbent = replace(self.line, bow=max(abs(self.line.bow) - self.width, 0))
        self.axis_drift = min(
            line.drift_from(rows) for line in (track.segment, unbent) for rows in context.row_directions
        )

    def __call__(self, names: str) -> Evidence:
        """Those of the numbers below that a look-alike asks for. With ``not_`` before its name, one is turned round."""
        return {name: -getattr(self, name[4:]) if name[:4] == "not_" else getattr(self, name) for name in names.split()}

    @lazy
    def raw(self) -> Light:
        """Its light, from end to end."""
        return Light(*self.track.flux_along(self.line, 2 * self.track.step))

    @lazy
    def light(self) -> Light:
        """The same, less whatever crosses it, also at its very ends."""
        raw = self.raw
        half = min(3, (raw.light.size - 1) // 2)
        medians = np.sort(sliding_window_view(ratio(raw.light, raw.weight), 2 * half + 1))[:, half]
        usual = np.pad(medians, half, mode="edge")
        limit = 2 * np.maximum(usual, self.track.outline_peak or self.track.peak)
        return replace(raw, light=np.minimum(raw.light, limit * raw.weight + 3 * np.sqrt(raw.weight)))

    def light_on(self, low: float, high: float, cell_px: float) -> Light:
        """The light between two distances, also beyond its ends, with no cell far above its neighbours."""
        along, light, weight = self.track.flux_along(self.line.between(low, high), cell_px)
        around = np.pad(ratio(light, weight), 1, mode="edge")
        limit = 2 * np.maximum(np.maximum(around[:-2], around[2:]), self.track.peak)
        lit = significance(light, weight) > -3  # the local sky overshoots beside something very bright
        return Light(low + along, np.minimum(light, limit * weight + 2 * np.sqrt(weight)) * lit, weight * lit)

    @lazy
    def flanks(self) -> Flanks:
        return Flanks(self.scene, self.track, self.measured)

    @lazy
    def stars_on_line(self) -> tuple[Vector, Vector, Vector]:
        """Distance along, radius and height of the sources that the line points at, the mightiest first."""
        sources = self.scene.sources
        place = self.line.local(to_pixels(sources.position, 2))
        # A bleed can hide a star's radius and a galaxy can swell it; wings that fall as r^-3 tie it to the height.
        radius = np.clip(2 * sources.radius, *np.outer([2.5, 8], np.cbrt(np.abs(sources.height))))
        beyond = np.maximum(np.maximum(-place.real, place.real - self.length), 0)
        slack = self.track.filter_px / 2 + 2 + 0.15 * radius + beyond * self.track.filter_px / self.length
        chosen = (np.abs(place.imag) < slack) & (beyond < 6 * radius) & (sources.height > 0)
        chosen &= ~sources.on_ridge | (sources.height > 100 * self.peak)
        order = np.flatnonzero(chosen)[np.argsort(-(sources.height * radius)[chosen])]
        return place.real[order], radius[order], sources.height[order]

    def halo_at(self, along: Vector) -> Vector:
        """The light just beside the line that both sides have."""
        return sample(self.scene.flat, 2, self.line.point(along[:, None], (self.width + 4) * np.array([-1, 1]))).min(1)

    @lazy
    def halo(self) -> Vector:
        """The same, every 2 px."""
        return self.halo_at(np.arange(0, self.length, 2.0))

    def doubting_halos(self, light: Light) -> Light:
        """Where both sides are bright too, the light on the line is a neighbour's, and says little of the line."""
        return light.with_scatter(self.halo_at(light.along).clip(0))

    # Size and strength

    @property
    def faint(self) -> float:
        return -math.log(max(self.track.snr + self.bonus_snr, 1))

    @property
    def dim(self) -> float:
        """Its peak against the noise of a pixel."""
        return -math.log(self.peak)

    @property
    def short(self) -> float:
        return -math.log(self.length)

    @property
    def stubby(self) -> float:
        return math.log(self.width / self.length)

    @property
    def wide(self) -> float:
        return math.log(self.width)

    @property
    def resolved(self) -> float:
        """Its width over the stars'."""
        return math.log(self.width / min(self.context.seeing_px, BLUNTEST_DEFECT_PX))

    @property
    def unlike_stars(self) -> float:
        """How far its width is from theirs, either way."""
        return abs(self.resolved)

    @property
    def inner_ends(self) -> float:
        """How many of its ends lie inside the image."""
        return 2.0 - len(self.ends_at_edge)

    @property
    def bent(self) -> float:
        return abs(self.line.bow) / self.length

    @property
    def along_axis(self) -> float:
        """How exactly it follows a row or a column, beyond the error of its direction."""
        error_px = 0.5 + 0.1 * self.width + 5 * self.track.filter_px / max(self.track.snr, 1)
        return -math.log(np.clip(self.axis_drift / error_px, 0.3, _MOST_DRIFT))

    @property
    def along_turned_axis(self) -> float:
        """The same, but only for the axes of a turned frame, which a trail has no cause to follow.

        Their direction has an error of its own, so to be within the line's is as exact as can be told.
        """
        turned = self.axis_drift < self.line.axis_drift - self.width
        return min(self.along_axis, 0.0) if turned else -math.log(_MOST_DRIFT)

    @property
    def no_rhythm(self) -> float:
        """0, or less for flashes at even steps."""
        return -math.log1p(self.track.flash_log_odds)

    # Its cross-section

    @property
    def wandering(self) -> float:
        """How far it strays from its line, over its width."""
        return self.measured.wobble_px / self.width

    @lazy
    def _profile(self) -> tuple[Vector, Vector]:
        """Distances from the middle, and the brightness there over the peak. A Gaussian stands in if it is faint."""
        cutout = self.measured.cutout
        if profile_snr(self.track) < PROFILE_SNR:
            return np.abs(cutout.offsets), gaussian(cutout.offsets, self.width)
        inside = (np.abs(cutout.offsets) <= cutout.aperture_px) & ~cutout.beside
        return np.abs(cutout.offsets[inside]), cutout.smoothed(self.width)[inside] / max(self.measured.peak, 1e-3)

    @lazy
    def soft_sides(self) -> float:
        """The distance over which each side falls from 3/4 to 1/4, over that of a trail in focus."""
        sloping = np.count_nonzero(np.abs(self._profile[1] - 0.5) < 0.25) * self.measured.cutout.strip.across_px / 2
        return math.log((sloping + 0.25) / (0.39 * min(self.context.seeing_px, BLUNTEST_DEFECT_PX) + 0.25))

    @lazy
    def wings(self) -> float:
        """Its light about one FWHM from the middle, beyond a Gaussian's and beyond the noise, over its peak."""
        distance, value = self._profile
        beside = np.abs(distance - self.width) <= 0.25 * self.width + 0.5
        if not beside.any():
            return 0.0
        excess = float((value - gaussian(distance, self.width))[beside].mean().clip(-1, 1))
        return math.copysign(max(abs(excess) - 1 / max(self.track.snr, 1), 0), excess)

    @lazy
    def rough(self) -> float:
        """By what share its pixels miss one cross-section that only brightens and fades, beyond the noise."""
        cutout, template = self.measured.cutout, self.measured.template
        fitted = cutout.weight @ template**2
        level = (cutout.flux @ template / (fitted + 1e-6 * fitted.max() + 1e-30))[:, None]
        misses = (ratio(cutout.flux, cutout.weight) - level * template) ** 2 * cutout.weight
        core, known = np.abs(cutout.offsets) <= 0.7 * self.width + 0.5, cutout.weight > 0
        sky = misses[:, ~core][known[:, ~core]]
        noise = 2.2 * float(np.median(sky)) if sky.size else 1.0  # the median of a squared normal is 1 / 2.2
        count = np.count_nonzero(known[:, core])
        excess = misses[:, core].sum() - noise * (count + 3 * math.sqrt(2 * count))
        signal = ((level * template[core]) ** 2 * cutout.weight[:, core]).sum()
        return math.sqrt(max(excess, 0) / max(signal, 1e-9))

    # Its light curve

    @lazy
    def fifths(self) -> list[Level]:
        return [self.light.part(self.light.along, fifth / 5, (fifth + 1) / 5) for fifth in range(5)]

    @property
    def uneven(self) -> float:
        """Its brightest fifth over its faintest."""
        ordered = sorted(self.fifths, key=lambda level: level.value)
        return ordered[-1].over(ordered[0])

    @property
    def tapered(self) -> float:
        """Its middle over the brighter of its outer fifths."""
        return min(self.fifths[2].over(self.fifths[0]), self.fifths[2].over(self.fifths[4]))

    @property
    def symmetric(self) -> float:
        return -abs(self.fifths[0].over(self.fifths[4])) - abs(self.fifths[1].over(self.fifths[3]))

    @lazy
    def lumpy(self) -> float:
        """How much its light changes from one width to the next but one, over its mean, beyond the noise."""
        lag = max(1, round(self.width / self.track.step))
        value, weight = ratio(self.raw.light, self.raw.weight), self.raw.weight
        if value.size <= 2 * lag:
            return 0.0
        before, here, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
        least = np.minimum(np.minimum(weight[before], weight[after]), weight[here])
        seen = least > 0.3 * np.median(weight)
        if not seen.any():
            return 0.0
        bumps = (value[here] - (value[before] + value[after]) / 2)[seen]
        excess = np.mean(np.abs(bumps)) ** 2 - (1 + 2 / math.sqrt(bumps.size)) * np.mean(least[seen] ** -0.5) ** 2
        return min(math.sqrt(max(excess, 0)) / max(self.track.peak, 1e-3), _MOST_SHARE)

    @lazy
    def _end_drops(self) -> list[float]:
        """At each end, the step between just inside and just outside, over the mean light. 1 at the image's edge."""
        near = max(0.4 * self.width, 1.0)
        far = near + max(self.width, min(self.length / 3, 16 * self.length / max(self.track.snr, 1) ** 2 + 4))
        drops = []
        for end, inward in ((0.0, 1), (self.length, -1)):
            light = self.light_on(end - far, end + far, self.track.step)
            inside, outside = (
                light.between(*sorted((end + side * near, end + side * far))) for side in (inward, -inward)
            )
            hidden = end in self.ends_at_edge or max(inside.error, outside.error) > self.track.peak
            drops.append(1.0 if hidden else (inside.value - outside.value) / max(self.track.peak, 1e-3))
        return sorted(np.clip(drops, -_MOST_SHARE, _MOST_SHARE).tolist())

    @property
    def soft_ends(self) -> float:
        """How gently even the more abrupt of its ends fades."""
        return -self._end_drops[1]

    @property
    def one_soft_end(self) -> float:
        return -self._end_drops[0]

    # Its surroundings

    @property
    def at_skyline(self) -> float:
        """The share of its length that lies where the sky ends, or beyond."""
        return float(sample(self.context.beyond_sky, SKY_STEP, self.line.sampled(20)).mean())

    @lazy
    def among_ridges(self) -> float:
        """The length of other ridges within 100 px, over what its own neighbourhood could hold of one."""
        places = self.line.local(self.context.ridge_points)
        distance = np.abs(places - places.real.clip(0, self.length))
        near = np.count_nonzero((distance < 100 + self.width) & (np.abs(places.imag) > self.width + 2))
        return math.log(20 * near / (self.length + 200) + 0.1)

    @property
    def masked(self) -> float:
        return 1 - self.measured.seen_fraction

    @lazy
    def unconfirmed(self) -> float:
        """How far the light in its unbinned pixels falls short of, or exceeds, that which proposed it.

        Both are weighted alike, so a halo or a crowd that it crosses counts for neither.
        """
        curve = self.measured.light_curve
        weight = np.interp(curve.position, self.raw.along, self.raw.weight)
        unbinned = curve.value @ weight / max(weight.sum(), 1e-12)
        return abs(math.log(np.clip(unbinned / max(1.06 * self.track.peak * self.track.filter_px, 1e-9), 0.05, 20)))

    @property
    def lopsided(self) -> float:
        return self.flanks.lopsided

    @property
    def structure(self) -> float:
        return self.flanks.structure

    @property
    def mottled(self) -> float:
        return self.flanks.mottled
