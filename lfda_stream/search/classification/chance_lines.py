"""Evidence for lines that are no one thing: stars, scraps of light and noise that happen to line up."""

import math

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.image.background import median, robust_sigma
from lfda_stream.image.strip import gaussian, significance
from lfda_stream.search import trailed_star
from lfda_stream.search.classification.features import Evidence, Seen
from lfda_stream.search.classification.flanks import Light, softly
from lfda_stream.search.cutout import blocks

_MOST_TOUCHING = 20  # widths: a longer chain has gaps
_LONGEST_PAIR = 10  # widths: two blobs further apart do not touch
_CROWD_PX = 150


def hidden(seen: Seen) -> Evidence:
    """Scraps of light between masked sources belong to those sources."""
    weight = seen.raw.weight  # unlike `masked`, this counts what earlier candidates and bright halos cover
    return seen("masked unconfirmed stubby faint inner_ends resolved") | {
        "little_seen": -math.log(weight.mean() / max(weight.max(), 1e-12) + 0.01)
    }


def touching_stars(seen: Seen) -> Evidence | None:
    """A few stars that run together are no trailed star, pixel by pixel, and have many like them around."""
    if seen.length > min(_MOST_TOUCHING * seen.width, trailed_star.LONGEST_PX):
        return None
    share, sigmas = trailed_star.misfit(seen.scene, seen.track, seen.line, seen.width)
    stars = seen.scene.stars
    near = np.abs(stars.position - seen.line.point(seen.length / 2)) < _CROWD_PX
    return seen("stubby short faint dim resolved uneven symmetric soft_ends") | {
        "misfit": math.log(min(share, 1) + 0.01),
        "surely_misfit": softly(sigmas),
        "among_stars": math.log1p(np.count_nonzero(near & (stars.peak > seen.peak / 4))),
    }


def blended_pair(seen: Seen) -> Evidence | None:
    """Two small galaxies side by side fit two blobs better than they fit one trailed star."""
    if seen.length > min(_LONGEST_PAIR * seen.width, trailed_star.LONGEST_PX):
        return None
    light = Light(*trailed_star.flux_along(seen.scene, seen.track, seen.line, seen.width, margin_px=2 * seen.width))
    streak = trailed_star.model(light.along, seen.length, seen.width)
    pair_over_trail = _best_pair(light, seen.length, seen.width) - light.fit(streak)[0]
    return seen("stubby short faint dim resolved soft_sides") | {"pair_over_trail": softly(pair_over_trail)}


def _best_pair(light: Light, length_px: float, fwhm_px: float) -> float:
    """The chi-squared that two blobs of any place and height explain."""
    sizes, places = np.meshgrid(fwhm_px * np.array([0.9, 1.3, 1.9]), np.linspace(0, length_px, 19))
    blobs = gaussian(light.along - places.reshape(-1, 1), sizes.reshape(-1, 1))
    sums, overlaps = blobs @ light.light, blobs * light.weight @ blobs.T
    own = np.diag(overlaps)
    # Row i, column j: the height of blob i when it is fitted together with blob j.
    heights = (sums[:, None] * own - overlaps * sums) / (1.0001 * np.outer(own, own) - overlaps**2 + 1e-12)
    explained = heights * sums[:, None] + heights.T * sums
    return float(explained[(heights > 0) & (heights.T > 0)].max(initial=0))


def patchy(seen: Seen) -> Evidence:
    """A chance chain of stars or galaxies has its light in a small part of its length, at uneven steps."""
    beads = round(1.5 * max(seen.context.seeing_px, seen.width) / (2 * seen.track.step))
    share, snr = min(_without_brightest(seen, max(size, 1)) for size in (beads, len(seen.raw.along) // 12))
    curve = seen.measured.light_curve
    dark = curve.value < -np.maximum(5 * curve.error, np.abs(curve.value).sum() / max(2 * curve.value.size, 1))
    return seen("no_rhythm lumpy wandering rough stubby short faint") | {
        "light_in_patches": -share,
        "little_between": -softly(snr),
        "darker_than_sky": float(dark.sum()) / max(dark.size, 1),
    }


def _without_brightest(seen: Seen, size: int) -> tuple[float, float]:
    """Without the brightest quarter of its stretches of `size` cells: its brightness over the whole's, and its S/N."""
    light, weight = blocks(seen.raw.light, size), blocks(seen.raw.weight, size)
    order = np.argsort(significance(light, weight))
    dimmer = order[np.cumsum(weight[order]) <= 0.78 * weight.sum()]
    # Leaving out the highest quarter of pure noise lowers the mean of the rest by 0.4 sigma.
    rest, rest_weight = light[dimmer].sum() + 0.4 * np.sqrt(weight[dimmer]).sum(), weight[dimmer].sum()
    return float(rest * weight.sum() / max(rest_weight * light.sum(), 1e-12)), float(significance(rest, rest_weight))


def clutter(seen: Seen) -> Evidence | None:
    """Among banding, crowds or nebulae, parallel lines score high too; a trail must stand out from them."""
    track = seen.track
    if track.flash_log_odds:  # flashes need no light between them, and their odds count the crowd
        return None
    strip = track.level.strip(seen.line, 40 * track.step, 1.5 * track.filter_px)
    light, weight = strip.matched(track.filter_px)
    sigmas, own_weight = significance(light, weight), weight[:, strip.centre]
    well_seen = weight >= 0.3 * own_weight.max()
    own = sigmas[well_seen[:, strip.centre], strip.centre]
    # No cell counts for more than most of the line has, so stars that happen to lie on it add little.
    usual = float(np.sort(own)[own.size // 3])
    tamed = np.clip(sigmas, -2, max(2.0, usual)) * np.sqrt(weight)
    scores = significance(tamed.sum(0), weight.sum(0))
    beside = (np.abs(strip.across) > 1.5 * track.filter_px) & (weight.sum(0) > 0.3 * own_weight.sum())
    excess = skew = 0.0
    if beside.any():
        typical = median(scores[beside])
        beside &= np.abs(scores - typical) <= 4 * robust_sigma(scores[beside] - typical)  # not other trails
        # So few whole lines give only a rough scatter; their pieces give a firm lower limit.
        pieces = significance(blocks(tamed[:, beside], 4), blocks(weight[:, beside], 4))
        scatter = max(0.85 * scores[beside].std(), pieces[pieces != 0].std() if pieces.any() else 1.0, 0.3)
        excess = (scores[strip.centre] - max(typical, 0)) / scatter
        # A crowd's noise has a long bright tail, which a short line does not average away.
        cells = np.clip(sigmas[:, beside][well_seen[:, beside]], -6, 6)
        skew = _skew(cells) if cells.size else 0.0
    return seen("faint stubby short resolved inner_ends") | {
        "like_parallels": -math.log(max(excess + seen.bonus_snr, 1)),
        "skewed_noise": skew / math.sqrt(own.size),
        "not_plain": -softly(usual),
    }


def _skew(values: Vector) -> float:
    centred = values - values.mean()
    squares = centred**2
    return float(np.mean(squares * centred) / (squares.mean() + 1e-6) ** 1.5)
