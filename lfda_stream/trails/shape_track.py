"""From a shape's outline to a track, with the ends at which its light does stop."""

import math
from dataclasses import replace

import cv2
import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.scene.background import ratio
from lfda_stream.scene.layers import Layer
from lfda_stream.scene.plain_layers import PlainLayers
from lfda_stream.scene.segment import Segment
from lfda_stream.trails.shape import Shape
from lfda_stream.trails.track import WIDTHS_IN_BINS, Track, extend, lock_on, reach_of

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
