"""The tests that tell a trail from its look-alikes. Each rests on what light from a moving object must do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lfda_stream.arrays import Vector
from lfda_stream.params.search import FaintParams
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.sky import robust_sigma
from lfda_stream.scene.strip import gaussian, significance
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.track import Track, robust_snr

DEFAULT_SEEING_PX = 2.5  # where there are no stars: what a well-sampled image has at least


@dataclass(frozen=True)
class Level:
    """A brightness and its error."""

    value: float
    error: float

    @property
    def snr(self) -> float:
        return self.value / self.error

    def exceeds(self, other: "Level", factor: float) -> bool:
        """Whether it is over `factor` times the other, and brighter than it beyond doubt."""
        return self.value > factor * other.value and self.value - other.value > 3 * math.hypot(self.error, other.error)


class Evidence:
    """A candidate with its surroundings. Distances along it count from the track's start."""

    def __init__(self, scene: Scene, track: Track, measured: Measurement, params: FaintParams) -> None:
        self.scene, self.track, self.measured, self.params = scene, track, measured, params
        self.line, self.length = track.segment, track.segment.length
        self.along, self.light, self.weight = track.light_along(self.line, 2 * track.layer.step)
        self.seeing_px = scene.seeing_px if math.isfinite(scene.seeing_px) else DEFAULT_SEEING_PX
        low, high = self.line.span_inside(scene.shape)
        self.at_edge = (low > -3 * track.layer.step, high < self.length + 3 * track.layer.step)

    def level(self, cells: Vector | slice = slice(None)) -> Level:
        weight = max(float(self.weight[cells].sum()), 1e-12)
        return Level(float(self.light[cells].sum()) / weight, weight**-0.5)

    def stars_on_line(self) -> tuple[Vector, Vector, Vector]:
        """Distance along, radius and height of the sources that the line points at, within 4 radii of it."""
        sources = self.scene.sources
        place, radius = self.line.local(2 * sources.position + 0.5 + 0.5j), 2 * sources.radius
        beyond = np.maximum(np.maximum(-place.real, place.real - self.length), 0)
        slack = self.track.fwhm_px / 2 + 2 + 0.15 * radius + beyond * self.track.fwhm_px / self.length
        chosen = (np.abs(place.imag) < slack) & (beyond < 4 * radius) & (sources.height > 0)
        chosen &= ~sources.on_ridge | (radius > 4 * self.measured.fwhm_px + 8)
        return place.real[chosen], radius[chosen], sources.height[chosen]

    def fades_with(self, distance: Vector, factor: float) -> bool:
        """Whether the nearest quarter of what is seen outshines the further half."""
        return self._part(distance, 0, 0.25).exceeds(self._part(distance, 0.5, 1), factor)

    def persists(self, distance: Vector) -> bool:
        """Whether the further half is a trail in its own right, and fades no more."""
        inner, outer = self._part(distance, 0.5, 0.75), self._part(distance, 0.75, 1)
        return outer.snr > 0.8 * self.params.min_snr and inner.value < 1.4 * outer.value

    def _part(self, distance: Vector, low: float, high: float) -> Level:
        """The level between two quantiles of the distance, counting only what is seen."""
        order = np.argsort(distance)
        share = np.cumsum(self.weight[order]) / (self.weight.sum() + 1e-9)
        return self.level(order[(share > low) & (share <= high)])


def too_short(seen: Evidence) -> bool:
    """Cosmic rays and small galaxies are short, and a blob is not much longer than it is wide."""
    least_ratio = 5 if all(seen.at_edge) else 8
    return seen.length < max(seen.params.min_length_px, least_ratio * seen.measured.fwhm_px)


def hidden(seen: Evidence) -> bool:
    """Scraps of light between masked sources belong to those sources."""
    share = seen.measured.seen_share
    return share < 0.2 or share * seen.length < 0.5 * seen.params.min_length_px


def too_sharp(seen: Evidence) -> bool:
    """Light that came through the optics is no sharper than a star; bad columns and cosmic rays are."""
    profile = seen.measured.profile

    def snr(fwhm_px: float) -> float:
        models = gaussian(profile.position - np.arange(-2, 2.1, 0.5)[:, None], fwhm_px) / profile.error
        return float(significance(models @ (profile.value / profile.error), (models**2).sum(1)).max())

    sharp, starlike = snr(max(seen.measured.fwhm_px, 1.0)), snr(0.8 * seen.seeing_px)
    return seen.measured.fwhm_px < 0.6 * seen.seeing_px and sharp**2 - starlike**2 > 4


def spike(seen: Evidence) -> bool:
    """A spike points at a far brighter star, fades away from it, and stays within a few of its halo's radii."""
    along, radius, height = seen.stars_on_line()
    whole = seen.level()
    for star in np.flatnonzero((height > 10 * whole.value) & (radius > 0.03 * seen.length)):
        distance = np.abs(seen.along - along[star])
        if seen.fades_with(distance, 2.5) and not seen.persists(distance):
            return True
    bright = (height > 50 * whole.value) & (radius > 10)
    radii_away = (np.abs(seen.along[:, None] - along[bright]) / radius[bright]).min(1, initial=np.inf)
    far = seen.level(radii_away > 4)
    outshone = far.value < 0.5 * whole.value and not seen.persists(radii_away)
    return bool(bright.any()) and (far.snr < 0.75 * seen.params.min_snr or outshone)


def outside_star(seen: Evidence) -> bool:
    """The spike of a star beyond the edge lies in its halo, and fades inwards or dies out with it."""
    sky, peak = seen.measured.sky, seen.measured.peak
    dies_out = not all(seen.at_edge) and seen.track.snr < 3 * seen.params.min_snr
    for edge in np.compress(seen.at_edge, [0, seen.length]):
        inwards = sky.value[np.argsort(np.abs(sky.position - edge))]
        quarters = [np.median(part) for part in np.array_split(inwards, min(4, inwards.size))]
        halo = max(quarters[:2]) - quarters[-1]
        distance = np.abs(seen.along - edge)
        fades = seen.fades_with(distance, 1.6) and not (all(seen.at_edge) and seen.persists(distance))
        if (fades and halo > 0.1 * peak) or (dies_out and (fades or halo > 0.5 * peak)):
            return True
    return False


def bleed(seen: Evidence) -> bool:
    """Charge from a saturated star spills, or smears in the readout, exactly along a column or row."""
    if seen.line.axis_drift > 2 + 0.5 * seen.track.fwhm_px:
        return False
    _, radius, height = seen.stars_on_line()
    saturated = (height > 0.3 * seen.scene.sources.height.max(initial=0)) & (radius > 2 * seen.measured.fwhm_px)
    return bool(saturated.any()) and (seen.measured.peak > 0.2 * height.max() or seen.measured.peak < 1)


def galaxy(seen: Evidence) -> bool:
    """An edge-on disc is resolved, brightest in the middle, and at most 25 times as long as it is thick.

    A wisp of cloud is alike, and longer. An object near enough to be plainly resolved moves too fast to light
    up and fade again within 50 widths.
    """
    width = seen.measured.fwhm_px
    thickness = math.sqrt(max(width**2 - seen.seeing_px**2, 0))
    plainly_resolved = width > 2.2 * seen.seeing_px and not any(seen.at_edge)
    if seen.length > (50 if plainly_resolved else 25) * thickness:
        return False
    middles = [seen.length / 2] + [end for end, cut in zip((0, seen.length), seen.at_edge, strict=True) if cut]
    return any(seen.fades_with(np.abs(seen.along - middle), 1.4 if plainly_resolved else 1.8) for middle in middles)


def step(seen: Evidence) -> bool:
    """A trail is brighter than the sky on both sides; an edge of a halo, a ghost or an amplifier is not."""
    width = max(seen.measured.fwhm_px, 3)
    strip = seen.scene.strip(seen.measured.segment, 3 * width, max(seen.length / 24, 8), width / 4)
    bands = [
        np.abs(strip.across - offset * width) <= reach * width for offset, reach in ((0, 0.3), (-1.7, 0.8), (1.7, 0.8))
    ]
    (core, left, right), weights = ([cells[:, band].sum(1) for band in bands] for cells in (strip.light, strip.weight))
    contrasts = []
    for side, side_weight in zip((left, right), weights[1:], strict=True):
        both = (weights[0] > 0) & (side_weight > 0)
        weight = 1 / (1 / weights[0][both] + 1 / side_weight[both])
        difference = core[both] / weights[0][both] - side[both] / side_weight[both]
        contrasts.append(robust_snr(difference * weight, weight))
    return min(contrasts) < 0.3 * max(contrasts) or min(contrasts) < 0.25 * seen.track.snr


def patchy(seen: Evidence) -> bool:
    """A chance chain of stars or galaxies has its light in a small part of its length."""
    beads = round(1.5 * max(seen.seeing_px, seen.measured.fwhm_px) / (2 * seen.track.layer.step))
    for size in (max(beads, 1), max(len(seen.along) // 12, 1)):
        starts = np.arange(0, len(seen.along), size)
        light, weight = np.add.reduceat(seen.light, starts), np.add.reduceat(seen.weight, starts)
        order = np.argsort(significance(light, weight))
        dimmer = order[np.cumsum(weight[order]) <= 0.78 * weight.sum()]
        # Leaving out the highest quarter of pure noise lowers the mean of the rest by 0.4 sigma.
        rest = (light[dimmer].sum() + 0.4 * np.sqrt(weight[dimmer]).sum()) / max(weight[dimmer].sum(), 1e-12)
        if rest < 0.4 * seen.level().value:
            return True
    return False


def clutter(seen: Evidence) -> bool:
    """Among banding, crowds or nebulae, parallel lines score high too; a trail must stand out from them."""
    track = seen.track
    strip = track.layer.strip(seen.line, 40 * track.layer.step, 1.5 * track.fwhm_px)
    light, weight = strip.matched(track.fwhm_px)
    sigmas, own_weight = significance(light, weight), weight[:, strip.centre]
    well_seen = weight >= 0.3 * own_weight.max()
    own = sigmas[well_seen[:, strip.centre], strip.centre]
    # No cell counts for more than most of the line has, so stars that happen to lie on it add little.
    limit = max(2.0, float(np.sort(own)[own.size // 3]))
    tamed = np.clip(sigmas, -limit, limit) * np.sqrt(weight)
    scores = significance(tamed.sum(0), weight.sum(0))
    beside = (np.abs(strip.across) > 1.5 * track.fwhm_px) & (weight.sum(0) > 0.3 * own_weight.sum())
    if not beside.any():
        return True
    typical = float(np.median(scores[beside]))
    beside &= np.abs(scores - typical) <= 4 * robust_sigma(scores[beside] - typical)  # not other trails
    # So few whole lines give only a rough scatter; their pieces give a firm lower limit.
    pieces = significance(
        *(np.add.reduceat(cells[:, beside], np.arange(0, len(cells), 4)) for cells in (tamed, weight))
    )
    scatter = max(0.85 * float(scores[beside].std()), float(pieces[pieces != 0].std()) if pieces.any() else 1.0)
    # A crowd's noise has a long bright tail, which a short line does not average away (Cornish-Fisher).
    cells = np.clip(sigmas[:, beside][well_seen[:, beside]], -6, 6)
    skew = max(float(np.mean((cells - cells.mean()) ** 3) / (cells.var() + 1e-6) ** 1.5), 0) if cells.size else 0
    threshold = 0.9 * seen.params.min_snr
    threshold += skew * (threshold**2 - 1) / (6 * math.sqrt(own.size / 4))
    return bool(scores[strip.centre] - max(typical, 0) < threshold * scatter)


def banding(seen: Evidence) -> bool:
    """The electronics make faint lines that follow a row or a column exactly, as one trail in 500 does."""
    drift = min(seen.line.axis_drift, seen.measured.segment.axis_drift)
    return drift < 0.5 * seen.track.fwhm_px + 0.5 and seen.track.snr < 4 * seen.params.min_snr


TESTS: tuple[Callable[[Evidence], bool], ...] = (
    too_short, hidden, bleed, too_sharp, banding, galaxy, spike, outside_star, step, patchy, clutter,
)  # fmt: skip


def vet(scene: Scene, track: Track, measured: Measurement, params: FaintParams) -> str:
    """The name of the first test that the candidate fails, or nothing."""
    seen = Evidence(scene, track, measured, params)
    return next((test.__name__ for test in TESTS if test(seen)), "")
