"""From a rough line to the line, width and ends that give the highest S/N in the scene's layers."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.params import NOISE_FREE_SNR
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.masking import PlainLayers
from lfda_stream.image.pyramid import Layer
from lfda_stream.image.strip import significance
from lfda_stream.search.shapes import Shape

WIDTHS_IN_BINS = (1.4, 2.0, 2.9)  # a filter within a fifth of the right width loses under 1% of the S/N
EDGE_PRIOR = 4.0  # the log of the odds that a trail leaves the frame, against its ending at one given place
EXTENSION_SNR = 5.0  # noise beyond an end reaches this once in about 10,000 trails


@dataclass(frozen=True, eq=False)
class Track:
    """A line with the filter that suits it."""

    segment: Segment
    layer: Layer
    fwhm_px: float
    snr: float
    peak: float
    shape: Shape | None = None  # what outlined it, if it is plain to see
    fine_weight: Image | None = None  # for measuring that, in place of the weight of the scene's finest layer

    def light_along(self, segment: Segment, along_px: float) -> tuple[Vector, Vector, Vector]:
        """Distance, weighted light and weight of cells along a piece of this line."""
        strip = self.layer.strip(segment, 1.1 * self.fwhm_px, along_px)
        return strip.along, *strip.on_line(self.fwhm_px)


def lock_on(layer: Layer, segment: Segment, slack_px: float) -> Track:
    """The best line whose ends lie within `slack_px` of the segment's, and its best width in this layer."""
    strip = layer.strip(segment, slack_px + 3 * layer.step, max(segment.length / 32, 2 * layer.step))
    widths = [width * layer.step for width in WIDTHS_IN_BINS]
    at_start, at_end, path = _best_path(*strip.matched(widths[1]), math.ceil(slack_px / strip.across_px))
    filtered = [strip.on_line(width, path) for width in widths]
    snrs = [robust_snr(*cells) for cells in filtered]
    best = snrs.index(max(snrs))
    line = segment.shifted(at_start * strip.across_px, at_end * strip.across_px)
    return Track(line, layer, widths[best], snrs[best], snrs[best] / math.sqrt(max(filtered[best][1].sum(), 1e-12)))


@njit(cache=True, nogil=True)
def _best_path(light: Image, weight: Image, reach: int) -> tuple[int, int, Vector]:
    """The shifts of the ends of the best straight path through the cells, and its column in each row."""
    rows, centre = light.shape[0], light.shape[1] // 2
    softened = light.copy()
    for row in range(rows):
        for column in range(light.shape[1]):
            # Linear up to 3 sigma and logarithmic beyond, so that one bright cell cannot draw the line to itself.
            noise, size = math.sqrt(weight[row, column]), abs(light[row, column])
            if size > 3 * noise > 0:
                softened[row, column] *= (3 + math.log(size / noise - 2)) * noise / size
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
def robust_snr(light: Vector, weight: Vector) -> float:
    """The S/N of cells along a line, none of which may count for much more than the brighter ones do."""
    noise = np.sqrt(weight[weight > 0])
    if not noise.size:
        return 0.0
    sigmas = light[weight > 0] / noise
    limit = 2.5 + 1.5 * max(np.sort(sigmas)[int(0.7 * (sigmas.size - 1))], 0.0)
    return (np.minimum(np.maximum(sigmas, -limit), limit) * noise).sum() / math.sqrt(weight.sum())


def best_layer(layers: list[Layer], track: Track) -> Track:
    """The layer with the highest S/N. A fine one may hold only one edge or horn of a wide trail."""
    others = [layer for layer in layers if layer is not track.layer and 5 * layer.step < track.segment.length]
    tracks = [lock_on(layer, track.segment, max(layer.step, 0.5 * track.fwhm_px)) for layer in others]
    best = max([track, *tracks], key=lambda each: each.snr)
    # A wider filter dilutes a thin trail. If it does not, the trail is wide, even where wide clutter costs it S/N.
    wide = (each for each in tracks[::-1] if each.fwhm_px > 1.8 * best.fwhm_px and each.peak > 0.9 * best.peak)
    return next((each for each in wide if each.snr > max(0.7 * best.snr, NOISE_FREE_SNR)), best)


def grow(track: Track, shape: tuple[int, ...]) -> Track:
    """Find the ends. A longer piece gives a better line, which may show the trail further on, so repeat."""
    step = track.layer.step
    chord = track.segment.chord(shape)
    if chord and chord.length > 1.2 * track.segment.length:
        # A faint trail is lost beyond its seed if the seed's angle is a little off.
        whole = lock_on(track.layer, chord, step * min(1 + 1.5 * chord.length / track.segment.length, 10))
        track = whole if whole.snr > track.snr and _covers(whole, track.segment) else track
    for _ in range(8):
        before, extent = track.segment, find_ends(track, shape)
        track = lock_on(track.layer, extent, 1.5 * step)
        if abs(extent.length - before.length) < 0.05 * before.length:
            break
    inside = track.segment.clipped(shape)
    return replace(track, segment=inside) if inside else replace(track, snr=0.0)


def _covers(track: Track, segment: Segment) -> bool:
    return abs(track.segment.local((segment.start + segment.end) / 2).imag) < track.fwhm_px


def find_ends(track: Track, shape: tuple[int, ...]) -> Segment:
    """The likeliest stretch of even light, extended over dashes and fading tails."""
    chord = track.segment.chord(shape)
    if chord is None or chord.length < 4 * track.layer.step:
        return track.segment
    along, light, weight = track.light_along(chord, track.layer.step)
    first, last = np.searchsorted(along, [chord.local(track.segment.start).real, chord.local(track.segment.end).real])
    level = _upper_level(light[first:last], weight[first:last])
    if level <= 0:
        return track.segment
    light = np.minimum(light, 2 * level * weight + 3 * np.sqrt(weight))
    anchor = first + int(np.argmax(np.convolve(light[first:last], np.ones(min(16, last - first)), "same")))
    for _ in range(2):
        level = light[first:last].sum() / max(weight[first:last].sum(), 1e-12)
        gain = level * (light - level / 2 * weight)  # the log-likelihood of a trail in each cell, against none
        first, last = anchor - reach_of(gain[:anchor][::-1]), anchor + 1 + reach_of(gain[anchor + 1 :])
    last = extend(light, weight, first, last)
    first = len(along) - extend(light[::-1], weight[::-1], len(along) - last, len(along) - first)
    cell = chord.length / len(along)
    return chord.between(first * cell, last * cell)


def _upper_level(light: Vector, weight: Vector) -> float:
    """The brightness that the brighter parts of a stretch have, a chance star apart."""
    starts = np.arange(0, light.size, max(1, light.size // 12))
    if not starts.size:
        return 0.0
    light, weight = np.add.reduceat(light, starts), np.add.reduceat(weight, starts)
    levels = np.sort(light[weight > 0] / weight[weight > 0])
    return float(levels[int(0.8 * (levels.size - 1))]) if levels.size else 0.0


def reach_of(gain: Vector) -> int:
    """How many cells to take. An end hidden behind a source is put a little way into it."""
    total = np.concatenate([[0], np.cumsum(gain)])
    if total[-1] + EDGE_PRIOR >= total.max():
        return gain.size
    ties = np.flatnonzero(total == total.max())
    return int(ties[0] + min((ties[-1] - ties[0]) // 2, 8))


def extend(light: Vector, weight: Vector, first: int, last: int) -> int:
    """Move the far end over further light that is significant and at least a fifth as bright as the end so far."""
    while last < light.size - 4:
        near = slice(max(first, last - 24), last)
        level = light[near].sum() / max(weight[near].sum(), 1e-12)
        beyond = last + 2  # past the blur of the end itself
        tamed = np.minimum(light[beyond:], 1.5 * max(level, 0) * weight[beyond:] + 3 * np.sqrt(weight[beyond:]))
        sums, weights = np.cumsum(tamed), np.cumsum(weight[beyond:])
        snr = np.where(sums > 0.2 * level * weights, significance(sums, weights), 0)
        snr[:4] = 0
        best = int(np.argmax(snr))
        if snr[best] < EXTENSION_SNR:
            break
        level = sums[best] / weights[best]
        last = beyond + best + 1
        last += reach_of(level * (light[last:] - level / 2 * weight[last:]))
    return last


# From a shape's outline to a track, with the ends at which its light does stop.

_DARK_WINDOWS = 3  # of two widths each
_LEVEL_SNR = 8.0  # the light just inside an end is averaged until it is known this well


def track_of(shape: Shape, layers: list[Layer], plain: PlainLayers) -> Track | None:
    """None if it lies outside the image, or under other sources."""
    size = plain.scene.shape
    suited = next((layer for layer in layers if shape.fwhm_px <= WIDTHS_IN_BINS[-1] * layer.step), layers[-1])
    layer = plain.like(suited)
    if not (segment := shape.segment.clipped(size)):
        return None
    fwhm_px = max(shape.fwhm_px, WIDTHS_IN_BINS[0] * layer.step)
    track = Track(segment, layer, fwhm_px, 0.0, shape.peak, shape, plain.like(layers[0]).weight)
    if not shape.chain_odds:  # flashes end with the last of them
        track = _grown(track, size)
    _, light, weight = track.light_along(track.segment, layer.step)
    if not weight.any():
        return None
    own = np.minimum(light, 3 * shape.crest * weight + 3 * np.sqrt(weight)).sum()
    return replace(track, snr=float(own / math.sqrt(weight.sum())), peak=float(own / weight.sum()))


def _grown(track: Track, size: tuple[int, ...]) -> Track:
    """A longer piece gives a better line, which may show the trail further on."""
    for _ in range(5):
        before, line = track.segment, _with_own_ends(track, size)
        if line.length < 1.1 * before.length + 4 * track.layer.step:
            return replace(track, segment=line)
        locked = lock_on(track.layer, line, 1.5 * track.layer.step).segment
        track = replace(track, segment=locked.clipped(size) or line)
    return track


def _with_own_ends(track: Track, size: tuple[int, ...]) -> Segment:
    """Each end is judged by the light next to it, since a meteor's two may differ a hundredfold."""
    line, step = track.segment, track.layer.step
    chord = line.chord(size)
    if chord is None or chord.length < 4 * step:
        return line
    along, light, weight = _ridge_light(track, chord)
    first, last = np.searchsorted(along, chord.local(np.array([line.start, line.end])).real).tolist()
    if last - first < 4:
        return line
    widths = math.ceil(2 * track.fwhm_px / step)
    last = _far_end(light, weight, first, last, widths)
    first = len(along) - _far_end(light[::-1], weight[::-1], len(along) - last, len(along) - first, widths)
    cell = chord.length / len(along)
    return chord.between(first * cell, last * cell) if last - first >= 2 else line


def _ridge_light(track: Track, line: Segment) -> tuple[Vector, Vector, Vector]:
    """As `Track.light_along`, less what both sides have too: a halo, or a line that crosses this one."""
    side_px = 1.5 * track.fwhm_px
    strip = track.layer.strip(line, side_px + track.fwhm_px, track.layer.step)
    light, weight = strip.on_line(track.fwhm_px)
    sides = []
    for side in (-1, 1):
        columns = np.full(light.size, strip.centre + side * round(side_px / strip.across_px))
        side_light, side_weight = strip.on_line(track.fwhm_px, columns)
        surely = ratio(side_light - 2 * np.sqrt(side_weight), side_weight).clip(0)
        sides.append(cv2.dilate(surely, np.ones((2 * math.ceil(side_px / track.layer.step) + 1, 1))).ravel())
    return strip.along, np.maximum(light - np.minimum(*sides) * weight, np.minimum(light, 0)), weight


def _far_end(light: Vector, weight: Vector, first: int, last: int, fewest: int) -> int:
    sums, weights = np.cumsum(light[first:last][::-1]), np.cumsum(weight[first:last][::-1])
    known = np.flatnonzero((sums > _LEVEL_SNR * np.sqrt(weights)) & (np.arange(sums.size) >= fewest))
    count = int(known[0]) if known.size else sums.size - 1
    if not sums[count] > 0:
        return last
    level, inner = sums[count] / weights[count], last - min(count, (last - first) // 2)
    tamed = np.minimum(light, 2 * level * weight + 3 * np.sqrt(weight))
    last = inner + reach_of(level * (tamed[inner:] - level / 2 * weight[inner:]))
    if last <= first:
        return first + 1
    furthest = 2 * last - first  # no darkness is bridged that is longer than the light before it
    furthest = min(furthest, last + _before_dark(tamed[last:], weight[last:], level, _DARK_WINDOWS * fewest))
    return extend(light[:furthest], weight[:furthest], first, last)


def _before_dark(light: Vector, weight: Vector, level: float, cells: int) -> int:
    """Where a stretch is surely dark. What is plain to see beyond it has a shape of its own, and may go another way."""
    if light.size < cells:
        return light.size
    light, weight = (np.convolve(sums, np.ones(cells), "valid") for sums in (light, weight))
    dark = light + 3 * np.sqrt(weight) < 0.2 * level * weight
    return int(np.argmax(dark)) if dark.any() else light.size + cells
