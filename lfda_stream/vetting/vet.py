"""The tests that tell a trail from its look-alikes. Each rests on what light from a moving object must do."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.params.search_params import NOISE_FREE_SNR, FaintParams
from lfda_stream.scene.background import median, ratio, robust_sigma
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.strip import Strip, gaussian, significance
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.track import Track, robust_snr
from lfda_stream.vetting.evidence import Evidence, Level
from lfda_stream.vetting.fading import galaxy, outside_star, spike


def too_short(seen: Evidence) -> bool:
    """Cosmic rays and small galaxies are short, and a blob is not much longer than it is wide."""
    least_ratio = 5 if seen.crosses_frame else 8
    # A plain, slender line that runs under a star's mask may well go on there.
    slack = 0.3 if seen.track.snr > 3 * seen.significant and seen.length > 15 * seen.width and seen.ends_hidden() else 0
    return seen.length < max((1 - slack) * seen.params.min_length_px, least_ratio * seen.width)


def hidden(seen: Evidence) -> bool:
    """Scraps of light between masked sources belong to those sources."""
    share = seen.measured.seen_share
    return share < 0.2 or share * seen.length < max(0.5 * seen.params.min_length_px, 8 * seen.width * (share < 0.7))


def too_sharp(seen: Evidence) -> bool:
    """Light that came through the optics is no sharper than a star; bad columns and cosmic rays are."""
    seeing_px = min(seen.seeing_px, 4.5)  # no defect is blunter than 2.7 px, and among few stars galaxies mislead
    if seen.width < 0.4 * seeing_px and seen.track.snr > 2 * seen.significant:
        return True
    profile = seen.measured.profile
    offsets = profile.position - np.arange(-2, 2.1, 0.25)[:, None]

    def explained(models: Vector) -> float:
        scaled = models / profile.error
        return float(significance(scaled @ (profile.value / profile.error), (scaled**2).sum(1)).max() ** 2)

    starlike = explained(gaussian(offsets, max(0.8 * seeing_px, seen.width)))
    if seen.axis_drift < 1:  # a defect fills whole pixels and has no shoulders
        boxy = max(explained(np.abs(offsets) < pixels / 2) for pixels in (1, 2, 3, 4)) > starlike + 4
        return boxy or seen.width < 0.7 * seeing_px
    return seen.width < 0.6 * seeing_px and explained(gaussian(offsets, seen.width)) > starlike + 9


def bleed(seen: Evidence) -> bool:
    """Charge from a saturated star spills, or smears in the readout, exactly along a column or row."""
    if seen.axis_drift > 2 + 0.5 * seen.track.fwhm_px:
        return False
    peak, saturation = seen.measured.peak, 0.3 * seen.scene.sources.height.max(initial=0)
    _, radius, height = seen.stars_on_line()
    from_star = bool(((height > saturation) & (radius > 2 * seen.width)).any())
    if peak > saturation:  # its star may not have been told from it, but then makes it swell
        return from_star or seen.swelling() > max(5, 0.005 * peak)
    return from_star and peak < 1


def step(seen: Evidence) -> bool:
    """A trail is brighter than the sky on both sides; an edge of a halo, a ghost or an amplifier is not."""
    width = max(seen.width, 4)
    # Along a row or a column, where overscan and amplifiers have their edges, even a slight step is telling.
    aligned = seen.axis_drift < max(1, width / 10)
    # Subtracting a smooth sky turns a step into a ridge, so it stays in unless its own slope would pass for one.
    pixels = seen.scene.flat if seen.scene.steep_sky and not aligned else seen.scene.binned
    strip = replace(seen.scene.layers[0], value=pixels).strip(
        seen.measured.segment, 2.5 * width, max(seen.length / 24, 8)
    )
    lower, higher = sorted((_contrast(strip, width, side) for side in (-1, 1)), key=lambda level: level.value)
    lopsided = higher.exceeds(lower, 1.15) if aligned else lower.value < 0.3 * higher.value
    return lopsided or min(lower.snr, higher.snr) < 0.25 * seen.track.snr


def _contrast(strip: Strip, width: float, side: int) -> Level:
    """How much brighter the middle of a strip is than one side of it."""
    bands = (np.abs(strip.across) <= 0.3 * width, np.abs(strip.across - 1.7 * side * width) <= 0.8 * width)
    (core, beside), weights = ([cells[:, band].sum(1) for band in bands] for cells in (strip.light, strip.weight))
    weight = ratio(weights[0] * weights[1], weights[0] + weights[1])
    error = max(float(weight.sum()), 1e-12) ** -0.5
    return Level(robust_snr((ratio(core, weights[0]) - ratio(beside, weights[1])) * weight, weight) * error, error)


def patchy(seen: Evidence) -> bool:
    """A chance chain of stars or galaxies has its light in a small part of its length."""
    curve = seen.measured.light_curve
    if np.mean(curve.value < -np.maximum(5 * curve.error, np.abs(curve.value).mean() / 2)) > 0.1:
        return True  # a trail cannot be darker than the sky
    beads = round(1.5 * max(seen.seeing_px, seen.width) / (2 * seen.track.layer.step))
    for size in (max(beads, 1), max(len(seen.along) // 12, 1)):
        starts = np.arange(0, len(seen.along), size)
        light, weight = np.add.reduceat(seen.raw_light, starts), np.add.reduceat(seen.weight, starts)
        order = np.argsort(significance(light, weight))
        dimmer = order[np.cumsum(weight[order]) <= 0.78 * weight.sum()]
        # Leaving out the highest quarter of pure noise lowers the mean of the rest by 0.4 sigma.
        rest, rest_weight = light[dimmer].sum() + 0.4 * np.sqrt(weight[dimmer]).sum(), weight[dimmer].sum()
        flaring_trail = significance(rest, rest_weight) > 2 * seen.significant
        if rest < 0.4 * rest_weight * light.sum() / weight.sum() and not flaring_trail:
            return True
    return False


def clutter(seen: Evidence) -> bool:
    """Among banding, crowds or nebulae, parallel lines score high too; a trail must stand out from them."""
    if _has_sharp_edges(seen):
        return False
    track = seen.track
    strip = track.layer.strip(seen.line, 40 * track.layer.step, 1.5 * track.fwhm_px)
    light, weight = strip.matched(track.fwhm_px)
    sigmas, own_weight = significance(light, weight), weight[:, strip.centre]
    well_seen = weight >= 0.3 * own_weight.max()
    own = sigmas[well_seen[:, strip.centre], strip.centre]
    # No cell counts for more than most of the line has, so stars that happen to lie on it add little.
    limit = max(2.0, float(np.sort(own)[own.size // 3]))
    if limit > 8:
        return False  # plain to see in each of them
    tamed = np.clip(sigmas, -2, limit) * np.sqrt(weight)
    scores = significance(tamed.sum(0), weight.sum(0))
    beside = (np.abs(strip.across) > 1.5 * track.fwhm_px) & (weight.sum(0) > 0.3 * own_weight.sum())
    if not beside.any():
        return True
    typical = median(scores[beside])
    beside &= np.abs(scores - typical) <= 4 * robust_sigma(scores[beside] - typical)  # not other trails
    # So few whole lines give only a rough scatter; their pieces give a firm lower limit.
    pieces = significance(
        *(np.add.reduceat(cells[:, beside], np.arange(0, len(cells), 4)) for cells in (tamed, weight))
    )
    scatter = max(0.85 * float(scores[beside].std()), float(pieces[pieces != 0].std()) if pieces.any() else 1.0)
    # A crowd's noise has a long bright tail, which a short line does not average away (Cornish-Fisher).
    cells = np.clip(sigmas[:, beside][well_seen[:, beside]], -6, 6)
    skew = max(float(np.mean((cells - cells.mean()) ** 3) / (cells.var() + 1e-6) ** 1.5), 0) if cells.size else 0
    threshold = 0.9 * seen.significant
    threshold += skew * (threshold**2 - 1) / (6 * math.sqrt(own.size / (4 if track.layer.step == 2 else 1.5)))
    return bool(scores[strip.centre] - max(typical, 0) < threshold * scatter)


def _has_sharp_edges(seen: Evidence) -> bool:
    """Whether a wide trail drops by half within the seeing on both sides, as a pupil's image does and no halo."""
    profile, reach = seen.measured.profile, 2 * seen.seeing_px
    if seen.width < 3 * reach:
        return False

    def level(side: int, low: float, high: float) -> Level:
        outward = side * profile.position - seen.width / 2
        weight = ((low < outward) & (outward < high)) / profile.error**2 + 1e-12
        return Level(float(np.average(profile.value, weights=weight)), float(weight.sum()) ** -0.5)

    drops = [(level(side, -reach, 0), level(side, 0, reach)) for side in (-1, 1)]
    return all(
        inner.value - outer.value > max(0.35 * seen.measured.peak, 5 * math.hypot(inner.error, outer.error))
        for inner, outer in drops
    )


def banding(seen: Evidence) -> bool:
    """The electronics make faint lines that follow a row or a column exactly, as one trail in 500 does."""
    return is_band(seen.track, seen.axis_drift)


def is_band(track: Track, axis_drift: float) -> bool:
    error_px = 2 * track.fwhm_px / max(track.snr, 1)  # of the drift
    return axis_drift < 0.5 + 2.5 * error_px and track.snr < 4 * NOISE_FREE_SNR


TESTS: tuple[Callable[[Evidence], bool], ...] = (
    too_short, hidden, bleed, too_sharp, banding, spike, outside_star, galaxy, step, patchy, clutter,
)  # fmt: skip


def vet(scene: Scene, track: Track, measured: Measurement, params: FaintParams) -> str:
    """The name of the first test that the candidate fails, or nothing."""
    seen = Evidence(scene, track, measured, params)
    return next((test.__name__ for test in TESTS if test(seen)), "")
