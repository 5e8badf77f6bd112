"""Refining a rough line: finding the position, width and ends that give it the highest S/N on a pyramid level.

Arrays named `flux` and `weight` hold weighted sums in cells along a line. Their ratio is a cell's brightness in sigma,
and `weight` is its inverse variance.
"""

import math
from dataclasses import replace

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.params import NOISE_FREE_SNR
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import ImageShape, Segment
from lfda_stream.image.pyramid import FILTER_BINS, Pyramid
from lfda_stream.image.strip import significance
from lfda_stream.search.candidate import Candidate

SLACK_BINS = 1.5  # how far off an end of a line that was found on a level can be
_PATH_CELLS = 32  # along a line: enough to tell its tilts apart
_OUTLIER_SIGMA = 3  # a cell further above its expected level holds a star or a cosmic ray
_CLIP_SIGMA, _CLIP_FACTOR, _CLIP_QUANTILE = 2.5, 1.5, 0.7  # a cell is clipped this far above that quantile of all
_MIN_LENGTH_BINS = 5  # a level is no use to a line that spans fewer of its bins
_WIDER, _UNDILUTED, _WIDE_SNR_FRACTION = 1.8, 0.9, 0.7  # a filter this much wider keeps so much peak and so much S/N
_NEARLY_SURE = 0.9  # of the S/N that noise never reaches: another level may lift such a line over it

# Ends.
_EDGE_LOG_ODDS = 4.0  # that a trail leaves the frame, against its ending at one given place
_EXTENSION_SNR = 5.0  # noise beyond an end reaches this once in about 10,000 trails
_MIN_TAIL, _MAX_TAIL = 0.2, 1.5  # of the brightness at an end: a fainter tail is something else, a brighter one a star
_MIN_CELLS, _END_CELLS, _ANCHOR_CELLS = (
    4,
    24,
    16,
)  # the fewest that show a level; those of an end; of the brightest part
_MAX_HIDDEN_CELLS = 8  # an end that lies behind a source is put at most this far into it
_WORTH_EXTENDING, _MAX_SLACK_BINS = 1.2, 10  # the frame's chord over the line's length; the slack of that chord's ends
_SETTLED, _SHAPE_SETTLED = 0.05, 1.1  # a line is done once its length changes by less than this fraction, or factor
_MAX_ROUNDS, _MAX_SHAPE_ROUNDS = 8, 5  # of finding the ends and refining the line
_SIDE_FWHM = 1.5  # how far to the side of a shape its surroundings are sampled: just clear of its own flux
_DARK_FWHM = 6  # a stretch this long without flux ends a shape
_LEVEL_SNR = 8.0  # the flux just inside an end is averaged until it is known this well


def searched_levels(pyramid: Pyramid, max_width_px: float) -> Pyramid:
    """Return the levels of a pyramid whose narrowest filter is no wider than `max_width_px`."""
    return {step: level for step, level in pyramid.items() if FILTER_BINS[0] * step <= max_width_px}


def suited_step(pyramid: Pyramid, fwhm_px: float) -> int:
    """Return the step of the finest level that has a filter as wide as a trail, or else that of the coarsest."""
    return next((step for step in pyramid if fwhm_px <= FILTER_BINS[-1] * step), max(pyramid))


def refine(pyramid: Pyramid, step: int, segment: Segment, slack_px: float) -> Candidate:
    """Return the line of highest S/N on one level whose ends lie within `slack_px` of a segment's, with its width."""
    widths = [bins * step for bins in FILTER_BINS]
    strip = pyramid[step].strip(segment, slack_px + 3 * step, max(segment.length / _PATH_CELLS, 2 * step))
    at_start, at_end, path = _best_path(*strip.matched(widths[1]), math.ceil(slack_px / strip.across_px))
    filtered = [strip.on_line(width, path) for width in widths]
    snrs = [robust_snr(*cells) for cells in filtered]
    best = snrs.index(max(snrs))
    line = segment.shifted(at_start * strip.across_px, at_end * strip.across_px)
    peak = snrs[best] / math.sqrt(max(filtered[best][1].sum(), 1e-12))
    return Candidate(line, widths[best], peak, snrs[best], pyramid, step)


@njit(cache=True, nogil=True)
def _best_path(flux: Image, weight: Image, reach: int) -> tuple[int, int, Vector]:
    """Return the shifts, in cells, of the ends of the best straight path down a strip, and its column in each row."""
    rows, centre = flux.shape[0], flux.shape[1] // 2
    softened = flux.copy()
    for row in range(rows):
        for column in range(flux.shape[1]):
            # Outliers count only logarithmically, so that one bright cell cannot draw the line to itself.
            noise, size = math.sqrt(weight[row, column]), abs(flux[row, column])
            if size > _OUTLIER_SIGMA * noise > 0:
                softened[row, column] *= (_OUTLIER_SIGMA + math.log(size / noise - (_OUTLIER_SIGMA - 1))) * noise / size
    best, best_start, best_end = -math.inf, 0, 0
    for start in range(-reach, reach + 1):
        for end in range(-reach, reach + 1):
            total = total_weight = 0.0
            for row in range(rows):
                column = int(centre + start + (end - start) * (row + 0.5) / rows + 0.5)
                total, total_weight = total + softened[row, column], total_weight + weight[row, column]
            if total_weight > 0 and total / math.sqrt(total_weight) > best:
                best, best_start, best_end = total / math.sqrt(total_weight), start, end
    path = centre + best_start + (best_end - best_start) * (np.arange(rows) + 0.5) / rows + 0.5
    return best_start, best_end, path.astype(np.int64)


@njit(cache=True, nogil=True)
def robust_snr(flux: Vector, weight: Vector) -> float:
    """Return the S/N of the cells along a line, with any that far outshine the brighter ones clipped."""
    noise = np.sqrt(weight[weight > 0])
    if not noise.size:
        return 0.0
    sigmas = flux[weight > 0] / noise
    limit = _CLIP_SIGMA + _CLIP_FACTOR * max(np.sort(sigmas)[int(_CLIP_QUANTILE * (sigmas.size - 1))], 0.0)
    return (np.minimum(np.maximum(sigmas, -limit), limit) * noise).sum() / math.sqrt(weight.sum())


def grow_on_best_level(candidate: Candidate, shape: ImageShape) -> Candidate:
    """Return a refined line with its ends, on the level of its pyramid that suits it best."""
    if candidate.snr >= NOISE_FREE_SNR:  # a weaker line of another width is a seed on that level
        candidate = _on_best_level(candidate)
    candidate = grow(candidate, shape)
    if candidate.snr < _NEARLY_SURE * NOISE_FREE_SNR:
        return candidate
    other = _on_best_level(candidate)
    return candidate if other.step == candidate.step else grow(other, shape)


def _on_best_level(candidate: Candidate) -> Candidate:
    """Return a line on the level that gives it the highest S/N. A fine one may hold only an edge of a wide trail."""
    line, pyramid = candidate.segment, candidate.pyramid
    steps = [step for step in pyramid if step != candidate.step and _MIN_LENGTH_BINS * step < line.length]
    others = [refine(pyramid, step, line, max(step, candidate.fwhm_px / 2)) for step in steps]
    best = max([candidate, *others], key=lambda each: each.snr)
    # A wider filter dilutes a thin trail. If it does not, the trail is wide, even where wide clutter costs it S/N.
    wide = (
        each for each in others[::-1] if each.fwhm_px > _WIDER * best.fwhm_px and each.peak > _UNDILUTED * best.peak
    )
    return next((each for each in wide if each.snr > max(_WIDE_SNR_FRACTION * best.snr, NOISE_FREE_SNR)), best)


def grow(candidate: Candidate, shape: ImageShape) -> Candidate:
    """Return a faint line with its ends. A longer piece gives a better line, which may show the trail further on."""
    pyramid, step, seed = candidate.pyramid, candidate.step, candidate.segment
    chord = seed.chord(shape)
    if chord and chord.length > _WORTH_EXTENDING * seed.length:
        # A faint trail is lost beyond its seed if the seed's angle is a little off.
        whole = refine(pyramid, step, chord, step * min(1 + SLACK_BINS * chord.length / seed.length, _MAX_SLACK_BINS))
        covers_seed = abs(whole.segment.local((seed.start + seed.end) / 2).imag) < whole.fwhm_px
        candidate = whole if whole.snr > candidate.snr and covers_seed else candidate
    for _ in range(_MAX_ROUNDS):
        before, extent = candidate.segment, _faint_extent(candidate, shape)
        candidate = refine(pyramid, step, extent, SLACK_BINS * step)
        if abs(extent.length - before.length) < _SETTLED * before.length:
            break
    inside = candidate.segment.clipped(shape)
    return replace(candidate, segment=inside) if inside else replace(candidate, snr=0.0)


def _faint_extent(candidate: Candidate, shape: ImageShape) -> Segment:
    """Return the likeliest stretch of even brightness along a line, extended over dashes and fading tails."""
    line = candidate.segment
    chord = line.chord(shape)
    if chord is None or chord.length < _MIN_CELLS * candidate.step:
        return line
    along, flux, weight = candidate.flux_along(chord, candidate.step)
    first, last = np.searchsorted(along, [chord.local(line.start).real, chord.local(line.end).real])
    level = _upper_level(flux[first:last], weight[first:last])
    if level <= 0:
        return line
    flux = clipped(flux, weight, 2 * level)
    anchor = first + int(np.argmax(np.convolve(flux[first:last], np.ones(min(_ANCHOR_CELLS, last - first)), "same")))
    for _ in range(2):
        gain = _log_likelihood(flux, weight, flux[first:last].sum() / max(weight[first:last].sum(), 1e-12))
        first, last = anchor - _cells_to_end(gain[:anchor][::-1]), anchor + 1 + _cells_to_end(gain[anchor + 1 :])
    last = _extend(flux, weight, first, last)
    first = len(along) - _extend(flux[::-1], weight[::-1], len(along) - last, len(along) - first)
    cell = chord.length / len(along)
    return chord.between(first * cell, last * cell)


def clipped(flux: Vector, weight: Vector, level: float | Vector) -> Vector:
    """Return the cells' flux, with each limited to a brightness of `level` plus what noise can add."""
    return np.minimum(flux, level * weight + _OUTLIER_SIGMA * np.sqrt(weight))


def _log_likelihood(flux: Vector, weight: Vector, level: float) -> Vector:
    """Return for each cell the log of the likelihood of a trail of this brightness, against none."""
    return level * (flux - level / 2 * weight)


def _upper_level(flux: Vector, weight: Vector) -> float:
    """Return the brightness of a stretch's brighter parts: of its twelfths, the one that a fifth of them exceed."""
    starts = np.arange(0, flux.size, max(1, flux.size // 12))
    if not starts.size:
        return 0.0
    flux, weight = np.add.reduceat(flux, starts), np.add.reduceat(weight, starts)
    levels = np.sort(flux[weight > 0] / weight[weight > 0])
    return float(levels[int(0.8 * (levels.size - 1))]) if levels.size else 0.0


def _cells_to_end(log_likelihood: Vector) -> int:
    """Return how many of these cells, which lead to the image's edge, the trail most likely covers."""
    total = np.concatenate([[0], np.cumsum(log_likelihood)])
    if total[-1] + _EDGE_LOG_ODDS >= total.max():
        return log_likelihood.size
    ties = np.flatnonzero(total == total.max())  # masked cells say nothing
    return int(ties[0] + min((ties[-1] - ties[0]) // 2, _MAX_HIDDEN_CELLS))


def _extend(flux: Vector, weight: Vector, first: int, last: int) -> int:
    """Return the far end of the cells `first:last`, moved over any further dashes or tail that are significant."""
    while last < flux.size - _MIN_CELLS:
        near = slice(max(first, last - _END_CELLS), last)
        level = flux[near].sum() / max(weight[near].sum(), 1e-12)
        beyond = last + 2  # past the blur of the end itself
        sums = np.cumsum(clipped(flux[beyond:], weight[beyond:], _MAX_TAIL * max(level, 0)))
        weights = np.cumsum(weight[beyond:])
        snr = np.where(sums > _MIN_TAIL * level * weights, significance(sums, weights), 0)
        snr[:_MIN_CELLS] = 0
        best = int(np.argmax(snr))
        if snr[best] < _EXTENSION_SNR:
            break
        last = beyond + best + 1
        last += _cells_to_end(_log_likelihood(flux[last:], weight[last:], sums[best] / weights[best]))
    return last


def refine_shape(outline: Candidate, pyramid: Pyramid, step: int, shape: ImageShape) -> Candidate | None:
    """Return a shape with its true ends and its whole S/N, or None if it lies outside the image or under sources."""
    if not (segment := outline.segment.clipped(shape)):
        return None
    candidate = replace(outline, segment=segment, pyramid=pyramid, step=step, outline_peak=outline.peak)
    if not outline.flash_log_odds:  # a row of flashes ends with the last of them
        candidate = _grow_shape(candidate, shape)
    _, flux, weight = candidate.flux_along(candidate.segment, step)
    if not weight.any():
        return None
    own = clipped(flux, weight, 3 * outline.crest).sum()
    return replace(candidate, snr=float(own / math.sqrt(weight.sum())), peak=float(own / weight.sum()))


def _grow_shape(candidate: Candidate, shape: ImageShape) -> Candidate:
    """Return a shape with its ends, found as `grow` finds those of a faint line."""
    step = candidate.step
    for _ in range(_MAX_SHAPE_ROUNDS):
        line = _shape_extent(candidate, shape)
        if line.length < _SHAPE_SETTLED * candidate.segment.length + _MIN_CELLS * step:
            return replace(candidate, segment=line)
        refined = refine(candidate.pyramid, step, line, SLACK_BINS * step).segment
        candidate = replace(candidate, segment=refined.clipped(shape) or line)
    return candidate


def _shape_extent(candidate: Candidate, shape: ImageShape) -> Segment:
    """Return a shape's line, each end judged by the flux next to it, since a meteor's two may differ a hundredfold."""
    line, step = candidate.segment, candidate.step
    chord = line.chord(shape)
    if chord is None or chord.length < _MIN_CELLS * step:
        return line
    along, flux, weight = _ridge_flux(candidate, chord)
    first, last = np.searchsorted(along, chord.local(np.array([line.start, line.end])).real).tolist()
    if last - first < _MIN_CELLS:
        return line
    two_widths = math.ceil(2 * candidate.filter_px / step)
    last = _far_end(flux, weight, first, last, two_widths)
    first = len(along) - _far_end(flux[::-1], weight[::-1], len(along) - last, len(along) - first, two_widths)
    cell = chord.length / len(along)
    return chord.between(first * cell, last * cell) if last - first >= 2 else line


def _ridge_flux(candidate: Candidate, line: Segment) -> tuple[Vector, Vector, Vector]:
    """Return `Candidate.flux_along`, less the flux that both sides have too: a halo's, or a crossing line's."""
    fwhm_px, side_px = candidate.filter_px, _SIDE_FWHM * candidate.filter_px
    strip = candidate.level.strip(line, side_px + fwhm_px, candidate.step)
    flux, weight = strip.on_line(fwhm_px)
    sides = []
    for side in (-1, 1):
        columns = np.full(flux.size, strip.centre + side * round(side_px / strip.across_px))
        side_flux, side_weight = strip.on_line(fwhm_px, columns)
        at_least = ratio(side_flux - 2 * np.sqrt(side_weight), side_weight).clip(0)  # a lower limit, at 2 sigma
        sides.append(cv2.dilate(at_least, np.ones((2 * math.ceil(side_px / candidate.step) + 1, 1))).ravel())
    return strip.along, np.maximum(flux - np.minimum(*sides) * weight, np.minimum(flux, 0)), weight


def _far_end(flux: Vector, weight: Vector, first: int, last: int, two_widths: int) -> int:
    """Return the cell at which a shape that covers about `first:last` really ends. `two_widths` is in cells."""
    sums, weights = np.cumsum(flux[first:last][::-1]), np.cumsum(weight[first:last][::-1])
    known = np.flatnonzero((sums > _LEVEL_SNR * np.sqrt(weights)) & (np.arange(sums.size) >= two_widths))
    count = int(known[0]) if known.size else sums.size - 1
    if not sums[count] > 0:
        return last
    level, inner = sums[count] / weights[count], last - min(count, (last - first) // 2)
    own = clipped(flux, weight, 2 * level)
    last = inner + _cells_to_end(_log_likelihood(own[inner:], weight[inner:], level))
    if last <= first:
        return first + 1
    furthest = 2 * last - first  # no gap is bridged that is longer than the shape before it
    furthest = min(furthest, last + _cells_to_dark(own[last:], weight[last:], level, _DARK_FWHM // 2 * two_widths))
    return _extend(flux[:furthest], weight[:furthest], first, last)


def _cells_to_dark(flux: Vector, weight: Vector, level: float, cells: int) -> int:
    """Return where the first run of `cells` surely dark cells begins. A shape beyond it may go another way."""
    if flux.size < cells:
        return flux.size
    flux, weight = (np.convolve(sums, np.ones(cells), "valid") for sums in (flux, weight))
    dark = flux + _OUTLIER_SIGMA * np.sqrt(weight) < _MIN_TAIL * level * weight
    return int(np.argmax(dark)) if dark.any() else flux.size + cells
