"""The tests that tell a trail from its look-alikes. Each rests on what light from a moving object must do."""

import math
from collections.abc import Callable

import numpy as np

from lfda_stream.arrays import Vector
from lfda_stream.params.search import FaintParams
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.sky import robust_sigma
from lfda_stream.scene.strip import gaussian, significance
from lfda_stream.trails.evidence import Evidence
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.track import Track, robust_snr

STAR_DISTANCES_PX = np.geomspace(10, 1000, 14)  # beyond the edge


def too_short(seen: Evidence) -> bool:
    """Cosmic rays and small galaxies are short, and a blob is not much longer than it is wide."""
    least_ratio = 5 if seen.crosses_frame else 8
    return seen.length < max(seen.params.min_length_px, least_ratio * seen.width)


def hidden(seen: Evidence) -> bool:
    """Scraps of light between masked sources belong to those sources."""
    share = seen.measured.seen_share
    return share < 0.2 or share * seen.length < max(0.5 * seen.params.min_length_px, 7 * seen.width * (share < 0.6))


def too_sharp(seen: Evidence) -> bool:
    """Light that came through the optics is no sharper than a star; bad columns and cosmic rays are."""
    profile = seen.measured.profile
    offsets = profile.position - np.arange(-2, 2.1, 0.25)[:, None]

    def explained(models: Vector) -> float:
        scaled = models / profile.error
        return float(significance(scaled @ (profile.value / profile.error), (scaled**2).sum(1)).max() ** 2)

    starlike = explained(gaussian(offsets, max(0.8 * seen.seeing_px, seen.width)))
    if seen.axis_drift < 1:  # a defect fills whole pixels and has no shoulders
        return max(explained(np.abs(offsets) < pixels / 2) for pixels in (1, 2, 3, 4)) > starlike + 4
    return seen.width < 0.6 * seen.seeing_px and explained(gaussian(offsets, seen.width)) > starlike + 4


def spike(seen: Evidence) -> bool:
    """A spike points at a far brighter star, fades away from it, and stays within a few of its halo's radii."""
    along, radius, height = seen.stars_on_line()
    whole = seen.level()
    for star in np.flatnonzero((height > 10 * whole.value) & (radius > 0.03 * seen.length)):
        distance = np.abs(seen.along - along[star])
        if seen.fades_with(distance, 2.5) and not seen.outlasts_spike(distance):
            return True
    bright = (height > 50 * whole.value) & (radius > 10)
    if not bright.any():
        return False
    distance = np.abs(seen.along[:, None] - along[bright])
    reach = np.where(height[bright] > 5000 * whole.value, 6, 4) * radius[bright]
    far = seen.level((distance > reach).all(1))
    outshone = far.value < 0.5 * whole.value and not seen.outlasts_spike(distance.min(1))
    return far.snr < min(0.75 * seen.params.min_snr, 0.7 * whole.snr) or outshone


def outside_star(seen: Evidence) -> bool:
    """The spike of a star beyond the edge fades inwards as an inverse square, or dies out with the star's halo."""
    peak = seen.measured.peak
    dies_out = not seen.crosses_frame and seen.track.snr < 3 * seen.params.min_snr
    for edge in seen.ends_at_edge:
        quarters = np.median(seen.sky_beside()[:: -1 if edge else 1].reshape(4, 3), axis=1)
        halo = quarters[:2].max() - quarters[-1]
        distance = np.abs(seen.along - edge)
        if dies_out and (halo > 0.5 * peak or seen.fades_with(distance, 1.5) or not _ends_abruptly(seen, edge)):
            return True
        if not seen.fades_with(distance, 1.3):
            continue
        if halo > 0.1 * peak and not seen.crosses_frame:
            return True
        # A spike is at most some tens of times as bright as the halo around it, so a brighter one would show that.
        if peak < 30 * max(halo, 0.3) and _falls_as_inverse_square(seen, distance):
            return True
    return False


def _ends_abruptly(seen: Evidence, edge: float) -> bool:
    """Whether a trail from the edge that stops explains the light far better than a spike that goes on fading."""
    line = seen.line if edge == 0 else Segment(seen.line.end, seen.line.start)
    along, light, weight = seen.track.light_along(line.between(0, 3 * seen.length), 2 * seen.track.layer.step)
    shapes = np.array([along < seen.length, *((1 + along / beyond) ** -2 for beyond in STAR_DISTANCES_PX)])
    trail, *spikes = significance(shapes @ light, shapes**2 @ weight) ** 2
    return bool(trail > max(spikes) + 20)  # the end was chosen to fit, which alone gains about 10


def _falls_as_inverse_square(seen: Evidence, distance: Vector) -> bool:
    """Whether a star up to 1000 px beyond the edge explains the light as well as a trail that dims steadily does."""
    laws = [(1 + distance / beyond) ** -2 for beyond in STAR_DISTANCES_PX]
    star = max(seen.explained(law) for law in laws)
    even = np.ones(distance.size)
    with_trail = max(seen.explained(law, even) for law in laws)
    return star + 4 > seen.explained(even, distance / seen.length) and with_trail - star < max(25, 0.03 * star)


def bleed(seen: Evidence) -> bool:
    """Charge from a saturated star spills, or smears in the readout, exactly along a column or row."""
    if seen.axis_drift > 2 + 0.5 * seen.track.fwhm_px:
        return False
    peak, brightest = seen.measured.peak, seen.scene.sources.height.max(initial=0)
    if peak > 0.3 * brightest:  # as bright as anything in the image, and swollen where the star is
        return seen.swelling() > max(5, 0.005 * peak)
    _, radius, height = seen.stars_on_line()
    return peak < 1 and bool(((height > 0.3 * brightest) & (radius > 2 * seen.width)).any())


def galaxy(seen: Evidence) -> bool:
    """An edge-on disc fades outwards, and its bright part is at most about 15 times as long as it is thick.

    A wisp of cloud is alike, and longer. An object near enough to be plainly resolved moves too fast to light
    up and fade again within 50 widths.
    """
    if seen.length > 60 * seen.width:
        return False
    thickness = math.sqrt(max(seen.width**2 - seen.seeing_px**2, (0.6 * seen.seeing_px) ** 2))
    bright_length = seen.bright_length()
    if bright_length < min((15 if seen.measured.seen_share > 0.8 else 20) * thickness, 0.7 * seen.length):
        return True
    plainly_resolved = seen.width > 2.2 * seen.seeing_px and not seen.ends_at_edge and seen.length < 50 * thickness
    return plainly_resolved and seen.fades_with(np.abs(seen.along - seen.length / 2), 1.4)


def step(seen: Evidence) -> bool:
    """A trail is brighter than the sky on both sides; an edge of a halo, a ghost or an amplifier is not."""
    width = max(seen.width, 3)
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
    beads = round(1.5 * max(seen.seeing_px, seen.width) / (2 * seen.track.layer.step))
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
    return seen.axis_drift < 0.5 * seen.track.fwhm_px + 0.5 and seen.track.snr < 4 * seen.params.min_snr


TESTS: tuple[Callable[[Evidence], bool], ...] = (
    too_short, hidden, bleed, too_sharp, banding, spike, outside_star, galaxy, step, patchy, clutter,
)  # fmt: skip


def vet(scene: Scene, track: Track, measured: Measurement, params: FaintParams) -> str:
    """The name of the first test that the candidate fails, or nothing."""
    seen = Evidence(scene, track, measured, params)
    return next((test.__name__ for test in TESTS if test(seen)), "")
