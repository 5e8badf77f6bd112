"""The slender shapes that are plain to see in an image: its ridges, and streaks too short to have a ridge."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image import background
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.geometry import Segment
from lfda_stream.image.ridges import crest_pieces
from lfda_stream.image.scene import Scene
from lfda_stream.image.sources import SMOOTHED_NOISE
from lfda_stream.image.strip import sample, to_pixels
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.cutout import half_maximum_points

_SAMPLING_BLUR_PX2 = 5.0  # what binning and interpolating add to the square of a FWHM
_PROFILE_OFFSETS, _PEAK_REACH = np.linspace(-6, 6, 49), 1.2  # in bins of a shape's scale: its profile, and its peak
_CREST_QUANTILE, _OUTLINE_POINTS = 0.9, 48  # of the brightness along a shape; the most points that sample it

# Ridges. Lengths are in bins of the scale at which they are seen.
STEPS = (2, 4, 8, 16, 32)  # px: the bins of each scale
_MIN_SIDE_BINS, _MIN_VALID_FRACTION = 16, 0.4  # of a scale that is worth searching; of a bin that counts as valid
_MIN_BINS, _LENGTH_FRACTION, _MAX_LEAST_PX = 6, 0.8, 80  # a crest's least length: also so much of a trail's, up to this
_MIN_RIDGE_ELONGATION = 3.5  # length over FWHM; a crest stops short of its streak's ends
_MIN_SNR = 3.8  # the mean over a shape's points; noise makes rows of weaker ones
_WIDTH_MARGIN = 1.3  # a ridge may seem this much wider than the widest trail, before it is measured
_ON_LINE_BINS, _EXACT_BINS, _TIGHT_BINS = 0.8, 0.15, 0.35  # scatter about a line: the most; none to speak of; little
MAX_BOW, _MIN_BOW_BINS = 0.13, 0.4  # the most, as a fraction of the length, that a fisheye bows a trail; the least
_MIN_BOWED_BINS, _ARC_GAIN = 25, 0.7  # a shorter piece's bend is mostly noise; an arc must cut the scatter to this
_RIM_BINS, _RIM_POINTS = 3, 12  # a crest of fewer points whose ends are this close is the rim of a star
_MAX_LINES, _MAX_TRIALS = 4, 4  # that one crest is taken apart into; pieces tried as a continuation, nearest first
_BENDING_BINS = 300  # a shorter line is given the slack of one this long, which can bow by `MAX_BOW`
_PARALLEL, _SAME_FRACTION, _OUTSHINES = 0.5, 0.6, 1.3  # two shapes are one by their angle's sine, overlap and peaks

# Streaks.
_LONGEST_STREAK_PX = 60.0  # a longer streak has a crest
_MIN_STRETCH = 2.9  # over the blob's width, which smoothing has raised by half
_MIN_STREAK_ELONGATION = 3.8  # length over FWHM
_MIN_STREAK_LEVEL = 0.4  # of its brightest point, anywhere along it: between two stars there is less


def outline(scene: Scene, segment: Segment, along: Vector, scale_px: float, snr: float) -> Candidate | None:
    """Return the shape whose profile, at these distances along a segment, peaks within about `scale_px` of it."""
    offsets = _PROFILE_OFFSETS * scale_px
    values = sample(scene.filled, BIN_PX, segment.point(along[:, None], offsets))
    values -= values[:, [1, -2]].mean(1, keepdims=True)
    profile = np.sort(values, axis=0)[len(values) // 4 : len(values) - len(values) // 4].mean(0)  # ignores stars
    near = np.flatnonzero(np.abs(offsets) <= _PEAK_REACH * scale_px)
    top = int(near[np.argmax(profile[near])])
    base = max(profile[:top].min(), profile[top:].min())
    if profile[top] <= base or top in near[[0, -1]]:
        return None
    low, high = half_maximum_points(offsets, profile - base, top)
    fwhm_px = math.sqrt(max((high - low) ** 2 - _SAMPLING_BLUR_PX2, 1))
    crest = float(np.sort(values[:, top])[int(_CREST_QUANTILE * len(values))] - base)
    peak, centre = float(profile[top] - base), (low + high) / 2
    return Candidate(segment.shifted(centre, centre), fwhm_px, peak, snr, crest=max(crest, peak))


def ridges(scene: Scene, min_length_px: float, max_width_px: float) -> list[Candidate]:
    """Return the slender ridges of each scale: its pieces of crest, joined into lines and arcs."""
    shapes = []
    for step, image, valid in ridge_scales(scene, max_width_px):
        least_bins = max(_MIN_BINS, _LENGTH_FRACTION * min(min_length_px, _MAX_LEAST_PX) / step)
        crests = [crest for points, snr in crest_pieces(image, valid, 1 / step) for crest in _unbranched(points, snr)]
        for crest in _joined(crests):
            if crest.line.length >= least_bins and crest.snr.mean() >= _MIN_SNR:
                shapes.append(_outline_ridge(scene, crest, step))
    return [shape for shape in shapes if shape and shape.fwhm_px < _WIDTH_MARGIN * max_width_px]


def ridge_scales(scene: Scene, max_width_px: float) -> Iterator[tuple[int, Image, Flags]]:
    """Yield the step, bins and valid bins of each scale. From the third, a median takes out stars and thin lines."""
    image, valid = scene.filled, scene.valid
    for step in STEPS:
        if min(image.shape) < _MIN_SIDE_BINS or (step > STEPS[0] and 1.5 * step > max_width_px):
            return
        yield step, image, valid
        height, width = (size // 2 * 2 for size in image.shape)
        image = background.shrink((image if step == STEPS[0] else cv2.medianBlur(image, 3))[:height, :width], 2)
        valid = background.shrink(valid[:height, :width].astype(np.float32), 2) > _MIN_VALID_FRACTION


@dataclass(frozen=True, eq=False)
class _Crest:
    """Points on a ridge's crest (x + iy, in bins), their S/N, and the line or arc through them."""

    points: Vector
    snr: Vector
    line: Segment

    @classmethod
    def fit(cls, points: Vector, snr: Vector) -> Self:
        """Return the crest with a straight line, or with an arc if that fits clearly better."""
        line = Segment.through(points)
        if line.length >= _MIN_BOWED_BINS and (scatter := _scatter(line, points)) > _EXACT_BINS:
            arc = Segment.through(points, bowed=True)
            if _scatter(arc, points) < _ARC_GAIN * scatter and _MIN_BOW_BINS < abs(arc.bow) < MAX_BOW * arc.length:
                return cls(points, snr, arc)
        return cls(points, snr, line)

    @property
    def scatter(self) -> float:
        """The root mean square distance of its points from its line."""
        return _scatter(self.line, self.points)


def _scatter(line: Segment, points: Vector) -> float:
    across = line.local(points).imag
    return float(across @ across / across.size) ** 0.5


def _unbranched(points: Vector, snr: Vector) -> Iterator[_Crest]:
    """Yield the lines among connected crest points. Trails that cross at a shallow angle share one crest."""
    for _ in range(_MAX_LINES):
        if abs(points[0] - points[-1]) < _RIM_BINS and points.size < _RIM_POINTS:
            return
        whole = _Crest.fit(points, snr)
        if whole.scatter < _ON_LINE_BINS:
            yield whole
            return
        if whole.line.length < 2 * _MIN_BOWED_BINS:
            return
        on_line = _largest_line(points)
        if on_line.sum() < _MIN_BOWED_BINS:
            return
        yield _Crest.fit(points[on_line], snr[on_line])
        points, snr = points[~on_line], snr[~on_line]
        if points.size < _MIN_BINS:
            return


def _largest_line(points: Vector) -> Flags:
    from skimage.measure import LineModelND, ransac

    pairs = np.column_stack([points.real, points.imag])
    return ransac(pairs, LineModelND, 2, _ON_LINE_BINS, max_trials=20, rng=0)[1]


def _joined(crests: list[_Crest]) -> Iterator[_Crest]:
    """Yield the crests from the longest down, each with those that continue it beyond a star or a crossing."""
    crests = sorted(crests, key=lambda crest: -crest.line.length)
    ends = np.array([(crest.line.start, crest.line.end) for crest in crests]).reshape(-1, 2)
    free = np.ones(len(crests), bool)
    for index, crest in enumerate(crests):
        if crest.line.length < _MIN_BINS:
            return
        if not free[index]:
            continue
        free[index] = False
        while found := _continued(crest, crests, ends, free):
            crest = found
        yield crest


def _continued(crest: _Crest, crests: list[_Crest], ends: Vector, free: Flags) -> _Crest | None:
    """Return a crest joined to the nearest of the `free` ones that continues it, which is then no longer free."""
    length, places = crest.line.length, crest.line.local(ends)
    beyond = np.maximum(np.maximum(-places.real, places.real - length), 0)
    gap, own_length = beyond.min(1), np.abs(ends[:, 1] - ends[:, 0])
    # What is unknown of its direction and its bend grows with the distance.
    bend = 4 * MAX_BOW * beyond * (beyond + length) / np.maximum(length + beyond, _BENDING_BINS)
    is_in_line = (np.abs(places.imag) < _ON_LINE_BINS + beyond / length + bend).all(1)
    is_near = gap < _RIM_BINS + np.minimum(length / 2, 4 * own_length)
    for other in sorted(np.flatnonzero(free & is_in_line & is_near), key=gap.__getitem__)[:_MAX_TRIALS]:
        points = np.concatenate([crest.points, crests[other].points])
        both = _Crest.fit(points, np.concatenate([crest.snr, crests[other].snr]))
        miss = _scatter(both.line, crests[other].points)
        if miss < _ON_LINE_BINS and both.scatter < max(1.5 * crest.scatter, _TIGHT_BINS):
            free[other] = False
            return both
    return None


def _outline_ridge(scene: Scene, crest: _Crest, step: int) -> Candidate | None:
    """Return the shape along a crest, or None if it is stubby, or so thin that a finer scale shows it better."""
    line = crest.line
    segment = Segment(to_pixels(line.start, step), to_pixels(line.end, step), line.bow * step)
    along = np.sort(line.local(crest.points).real)[:: 1 + crest.points.size // _OUTLINE_POINTS] * step
    shape = outline(scene, segment, along, step, float(crest.snr.mean()))
    if shape is None or segment.length < _MIN_RIDGE_ELONGATION * shape.fwhm_px:
        return None
    return shape if step <= STEPS[1] or shape.fwhm_px >= step else None


def distinct(shapes: list[Candidate]) -> list[Candidate]:
    """Return the shapes less any that is part of a larger one, as a defocused trail's horns are."""
    kept: list[Candidate] = []
    lines = np.empty((len(shapes), 3), complex)  # the middle, direction and half-length of each that is kept
    for shape in sorted(shapes, key=lambda shape: -shape.segment.length * shape.fwhm_px**0.5):
        line = shape.segment
        middles, directions, halves = lines[: len(kept)].T
        near = np.abs(line.middle - middles) < halves.real + shape.fwhm_px
        parallel = np.abs((line.direction / directions).imag) < _PARALLEL
        if not any(_holds(kept[other], shape) for other in np.flatnonzero(near & parallel)):
            lines[len(kept)] = (line.start + line.end) / 2, line.direction, line.length / 2
            kept.append(shape)
    return kept


def _holds(one: Candidate, other: Candidate) -> bool:
    """Return whether the second shape is a part of the first, and not a thin, bright line that lies on it."""
    outshone = other.peak > _OUTSHINES * one.peak and other.fwhm_px < one.fwhm_px / 2
    reach_px = max(one.fwhm_px, other.fwhm_px) / 2 + 1
    return not outshone and other.segment.fraction_within(one.segment, reach_px) >= _SAME_FRACTION


def streaks(scene: Scene, min_length_px: float) -> list[Candidate]:
    """Return the blobs that are drawn out as a moving star is. Their moments give a length that a crest would not."""
    blobs, length = scene.stars, np.abs(scene.stars.stretch)
    is_long = length > np.maximum(0.9 * min_length_px, _MIN_STRETCH * blobs.width)  # moments are good to a tenth
    drawn_out = blobs[is_long & (length < _LONGEST_STREAK_PX)]
    each = zip(drawn_out.position, drawn_out.stretch, drawn_out.peak, strict=True)
    return [shape for middle, stretch, peak in each if (shape := _outline_streak(scene, middle, stretch, peak))]


def _outline_streak(scene: Scene, middle: complex, stretch: complex, peak: float) -> Candidate | None:
    """Return the shape of a drawn-out blob, or None if it dips in between or is stubby."""
    line = Segment(complex(middle - stretch / 2), complex(middle + stretch / 2))
    along = np.linspace(0.2, 0.8, 9) * line.length  # clear of the blurred ends
    values = sample(scene.flat, BIN_PX, line.point(along))
    if values.min() < _MIN_STREAK_LEVEL * values.max() - 1:
        return None
    shape = outline(scene, line, along, BIN_PX, peak / SMOOTHED_NOISE)
    return shape if shape and line.length >= _MIN_STREAK_ELONGATION * shape.fwhm_px else None
