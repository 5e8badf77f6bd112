"""The slender shapes that are plain to see in an image: ridges, short streaks and rows of flashes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image import background
from lfda_stream.image.blobs import Blobs
from lfda_stream.image.geometry import Segment
from lfda_stream.image.ridges import crest_pieces
from lfda_stream.image.scene import Scene
from lfda_stream.image.sources import SMOOTHED_NOISE
from lfda_stream.image.strip import sample, to_pixels
from lfda_stream.search.cross_section import half_maximum_points

# Something slender that is plain to see, as the image's own ridges or blobs outline it.

_SAMPLING_BLUR_PX2 = 5.0  # what binning and interpolating add to the square of a FWHM


@dataclass(frozen=True, eq=False)
class Shape:
    """Brightness is in units of a pixel's noise."""

    segment: Segment
    fwhm_px: float
    peak: float  # over most of its length, or in most of its flashes
    crest: float  # the highest that is still its own
    snr: float  # of one point of its ridge, or of one flash
    chain_odds: float = 0.0  # for flashes at even steps: the log of the odds against a chance row of stars

    @property
    def lit_px(self) -> float:
        """How far to each side its light shows."""
        return 2 + self.fwhm_px * math.sqrt(math.log2(max(self.crest, 3) / 0.2)) / 2


def outline(scene: Scene, segment: Segment, along: Vector, scale_px: float, snr: float) -> Shape | None:
    """The shape whose cross-section, at these places along a segment, peaks within `scale_px` of it."""
    offsets = np.linspace(-6, 6, 49) * scale_px
    light = sample(scene.filled, 2, segment.point(along[:, None], offsets))
    light -= light[:, [1, -2]].mean(1, keepdims=True)
    profile = np.sort(light, axis=0)[len(light) // 4 : len(light) - len(light) // 4].mean(0)
    near = np.flatnonzero(np.abs(offsets) <= 1.2 * scale_px)
    top = int(near[np.argmax(profile[near])])
    base = max(profile[:top].min(), profile[top:].min())
    if profile[top] <= base or top in near[[0, -1]]:
        return None
    low, high = half_maximum_points(offsets, profile - base, top)
    fwhm_px = math.sqrt(max((high - low) ** 2 - _SAMPLING_BLUR_PX2, 1))
    crest = float(np.sort(light[:, top])[int(0.9 * len(light))] - base)
    peak = float(profile[top] - base)
    return Shape(segment.shifted((low + high) / 2, (low + high) / 2), fwhm_px, peak, max(crest, peak), snr)


# The shapes that an image's ridges outline: pieces of crest at five scales, joined into lines and arcs.

STEPS = (2, 4, 8, 16, 32)
MAX_BOW = 0.13  # of the length
_MIN_BINS = 6
_MIN_RIDGE_ELONGATION = 3.5  # length over FWHM; a crest stops short of its streak's ends
_MIN_SNR = 3.8  # the mean over a shape's points; noise makes rows of weaker ones
_ON_LINE_BINS = 0.8
_MIN_BOWED_BINS = 25  # a shorter piece's bend is mostly noise


def ridge_shapes(scene: Scene, min_length_px: float, max_width_px: float) -> list[Shape]:
    """The slender ridges of each scale."""
    shapes = []
    for step, image, valid in pyramid(scene, max_width_px):
        least_bins = max(_MIN_BINS, 0.8 * min(min_length_px, 80) / step)
        pieces = [piece for points, snr in crest_pieces(image, valid, 1 / step) for piece in _pieces(points, snr)]
        for piece in _joined(pieces, least_bins):
            if piece.line.length >= least_bins and piece.snr.mean() >= _MIN_SNR:
                shapes += _ridge_shape(scene, piece, step)
    return [shape for shape in shapes if shape.fwhm_px < 1.3 * max_width_px]


def pyramid(scene: Scene, max_width_px: float) -> Iterator[tuple[int, Image, Flags]]:
    """The image at ever coarser scales. From the third on, a median takes out the stars and the thinner lines."""
    image, valid = scene.filled, scene.valid
    for step in STEPS:
        if min(image.shape) < 16 or (step > STEPS[0] and 1.5 * step > max_width_px):
            return
        yield step, image, valid
        height, width = (size // 2 * 2 for size in image.shape)
        image = background.shrink((image if step == STEPS[0] else cv2.medianBlur(image, 3))[:height, :width], 2)
        valid = background.shrink(valid[:height, :width].astype(np.float32), 2) > 0.4


@dataclass(frozen=True, eq=False)
class _Piece:
    """Points of a crest, in bins, and the line or arc through them."""

    points: Vector
    snr: Vector
    line: Segment

    @classmethod
    def of(cls, points: Vector, snr: Vector) -> Self:
        line = Segment.through(points)
        if line.length >= _MIN_BOWED_BINS and (scatter := _scatter(line, points)) > 0.15:
            arc = Segment.through(points, bowed=True)
            if _scatter(arc, points) < 0.7 * scatter and 0.4 < abs(arc.bow) < MAX_BOW * arc.length:
                return cls(points, snr, arc)
        return cls(points, snr, line)

    @property
    def scatter(self) -> float:
        return _scatter(self.line, self.points)


def _scatter(line: Segment, points: Vector) -> float:
    across = line.local(points).imag
    return float(across @ across / across.size) ** 0.5


def _pieces(points: Vector, snr: Vector) -> Iterator[_Piece]:
    """Trails that cross at a shallow angle share one crest, which is then taken apart line by line."""
    for _ in range(4):
        if abs(points[0] - points[-1]) < 3 and points.size < 12:
            return  # the rim of a star
        whole = _Piece.of(points, snr)
        if whole.scatter < _ON_LINE_BINS:
            yield whole
            return
        if whole.line.length < 2 * _MIN_BOWED_BINS:
            return
        on_line = _largest_line(points)
        if on_line.sum() < _MIN_BOWED_BINS:
            return
        yield _Piece.of(points[on_line], snr[on_line])
        points, snr = points[~on_line], snr[~on_line]
        if points.size < _MIN_BINS:
            return


def _largest_line(points: Vector) -> Flags:
    from skimage.measure import LineModelND, ransac

    pairs = np.column_stack([points.real, points.imag])
    return ransac(pairs, LineModelND, 2, _ON_LINE_BINS, max_trials=20, rng=0)[1]


def _joined(pieces: list[_Piece], least_bins: float) -> Iterator[_Piece]:
    """From the longest down, each piece takes in those that continue it. Stars and crossings are what part them."""
    pieces = sorted(pieces, key=lambda piece: -piece.line.length)
    ends = np.array([(piece.line.start, piece.line.end) for piece in pieces]).reshape(-1, 2)
    free = np.ones(len(pieces), bool)
    for index, piece in enumerate(pieces):
        if piece.line.length < min(least_bins, _MIN_BINS):
            return
        if not free[index]:
            continue
        free[index] = False
        while found := _continued(piece, pieces, ends, free):
            piece = found
        yield piece


def _continued(piece: _Piece, pieces: list[_Piece], ends: Vector, free: Flags) -> _Piece | None:
    """The piece with its next continuation, which is then no longer `free`."""
    length, places = piece.line.length, piece.line.local(ends)
    beyond = np.maximum(np.maximum(-places.real, places.real - length), 0)
    gap, own_length = beyond.min(1), np.abs(ends[:, 1] - ends[:, 0])
    # What is unknown of its direction and its bend grows with the distance.
    slack = (
        _ON_LINE_BINS + beyond / length + 4 * MAX_BOW * beyond * (beyond + length) / np.maximum(length + beyond, 300)
    )
    fitting = free & (np.abs(places.imag) < slack).all(1) & (gap < 3 + np.minimum(0.5 * length, 4 * own_length))
    for other in sorted(np.flatnonzero(fitting), key=gap.__getitem__)[:4]:
        points = np.concatenate([piece.points, pieces[other].points])
        both = _Piece.of(points, np.concatenate([piece.snr, pieces[other].snr]))
        miss = _scatter(both.line, pieces[other].points)
        if miss < _ON_LINE_BINS and both.scatter < max(1.5 * piece.scatter, 0.35):
            free[other] = False
            return both
    return None


def _ridge_shape(scene: Scene, piece: _Piece, step: int) -> list[Shape]:
    line = piece.line
    segment = Segment(to_pixels(line.start, step), to_pixels(line.end, step), line.bow * step)
    along = np.sort(line.local(piece.points).real)[:: 1 + piece.points.size // 48] * step
    shape = outline(scene, segment, along, step, float(piece.snr.mean()))
    if shape is None or segment.length < _MIN_RIDGE_ELONGATION * shape.fwhm_px:
        return []
    return [shape] if step <= STEPS[1] or shape.fwhm_px >= step else []  # a thinner one is a finer scale's


def distinct(shapes: list[Shape]) -> list[Shape]:
    """Without the two horns of a defocused trail, and with the longest of those that several scales show."""
    kept: list[Shape] = []
    lines = np.empty((len(shapes), 3), complex)  # the middle, direction and half-length of each that is kept
    for shape in sorted(shapes, key=lambda shape: -shape.segment.length * shape.fwhm_px**0.5):
        line = shape.segment
        middles, directions, halves = lines[: len(kept)].T
        near = np.abs(line.point(line.length / 2) - middles) < halves.real + shape.fwhm_px
        parallel = np.abs((line.direction / directions).imag) < 0.5
        if not any(_holds(kept[other], shape) for other in np.flatnonzero(near & parallel)):
            lines[len(kept)] = (line.start + line.end) / 2, line.direction, line.length / 2
            kept.append(shape)
    return kept


def _holds(one: Shape, other: Shape) -> bool:
    outshone = other.peak > 1.3 * one.peak and other.fwhm_px < one.fwhm_px / 2
    return not outshone and other.segment.fraction_within(one.segment, max(one.fwhm_px, other.fwhm_px) / 2 + 1) >= 0.6


# The shapes of the shortest streaks. A crest stops well short of each end, but a blob's moments give its length.

_LONGEST_PX = 60.0  # a longer streak has a crest
_MIN_STRETCH = 2.9  # over the blob's width, which smoothing has raised by half
_MIN_STREAK_ELONGATION = 3.8  # length over FWHM
_LEAST_LIGHT = 0.4  # of the brightest point, anywhere along it: between two stars there is less


def streak_shapes(scene: Scene, blobs: Blobs, min_length_px: float) -> list[Shape]:
    """The blobs that are drawn out as a moving star is."""
    length = np.abs(blobs.stretch)
    drawn_out = blobs[(length > np.maximum(0.9 * min_length_px, _MIN_STRETCH * blobs.width)) & (length < _LONGEST_PX)]
    each = zip(drawn_out.position, drawn_out.stretch, drawn_out.peak, strict=True)
    return [shape for middle, stretch, peak in each if (shape := _streak_shape(scene, middle, stretch, peak))]


def _streak_shape(scene: Scene, middle: complex, stretch: complex, peak: float) -> Shape | None:
    line = Segment(complex(middle - stretch / 2), complex(middle + stretch / 2))
    along = np.linspace(0.2, 0.8, 9) * line.length
    light = sample(scene.flat, 2, line.point(along))
    if light.min() < _LEAST_LIGHT * light.max() - 1:
        return None
    shape = outline(scene, line, along, 2.0, peak / SMOOTHED_NOISE)
    return shape if shape and line.length >= _MIN_STREAK_ELONGATION * shape.fwhm_px else None


# The shapes that flashes draw: like blobs at even steps along a line, with or without light between them.

MIN_FLASHES = 5
MAX_PERIOD_PX = 400.0
_MIN_PERIOD_PX = 8.0
_MIN_ODDS = math.log(1e5)  # the log of the odds against any such row arising by chance in the frame
_MOST_BLOBS = 3000  # in an area of _AREA_PX
_AREA_PX = 3e6
_MOST_PARTNERS = 60  # of a blob, the nearest that are like it
_LIKE = 3.0  # neighbouring flashes differ by less than this factor
_SLACK_PX = 2.0
_LEAST_MISS_PX = 0.15  # a centre is known no better
_MOST_SKIPPED = 2  # flashes in a row that a star or a gap hides
_CELL_PX = 16


def chain_shapes(scene: Scene, blobs: Blobs) -> list[Shape]:
    """The rows among some of the scene's blobs that chance does not explain, the least likely first."""
    area = math.prod(scene.shape)
    blobs = blobs[: round(_MOST_BLOBS * max(area / _AREA_PX, 1))]
    if len(blobs) < MIN_FLASHES:
        return []
    shapes, taken = [], np.zeros(len(blobs), bool)
    for odds, members in even_rows(blobs, area):
        if odds >= _MIN_ODDS and taken[members].mean() < 0.3:
            taken[members] = True
            if shape := _chain_shape(scene, blobs[members]):
                shapes.append(replace(shape, chain_odds=odds))
    return shapes


def even_rows(blobs: Blobs, area: float) -> list[tuple[float, Vector]]:
    """The log of the odds against each row of blobs at even steps, and its members; the least likely first."""
    rows = map(np.array, _propose_rows(blobs.position, np.log(blobs.flux), *_grid(blobs.position)))
    return sorted(((_odds(blobs, row, area), row[row >= 0]) for row in rows), key=lambda scored: -scored[0])


def _odds(blobs: Blobs, row: Vector, area: float) -> float:
    """The log of the odds against so many like blobs falling this near to even steps, anywhere in the frame."""
    steps, members = np.flatnonzero(row >= 0), blobs[row[row >= 0]]
    degree = 2 if len(members) > 7 else 1  # a lens bends a long row, and changes its step
    design = np.vander(steps.astype(float), degree + 1)
    misses = np.abs(members.position - design @ np.linalg.lstsq(design, members.position)[0])
    squares = float(np.sum(np.maximum(misses, _LEAST_MISS_PX) ** 2))
    # The misses that the fit leaves free lie in a ball, of two dimensions for each; the fit itself has room to move.
    free = len(members) - degree - 1
    in_ball = free * math.log(math.pi * squares * _density(blobs, members, area)) - math.lgamma(free + 1)
    room = np.linalg.slogdet(design.T @ design)[1]
    tries = math.log(len(blobs) * _MOST_PARTNERS * math.comb(len(row), len(members)))
    return float(-in_ball - room - tries)


def _density(blobs: Blobs, members: Blobs, area: float) -> float:
    """Of the blobs that are about as bright as a row's. Stars cluster, so it is also taken where the row is."""
    brightness = np.log(members.flux)
    spread = max(2 * float(np.median(np.abs(np.diff(brightness)))), 0.2)
    alike = np.abs(np.log(blobs.flux) - np.median(brightness)) < spread
    radius = max(abs(members.position[-1] - members.position[0]) / 2, 50)
    nearby = np.count_nonzero(alike & (np.abs(blobs.position - members.position.mean()) < radius))
    return max(alike.sum() / area, nearby / (math.pi * radius**2), 1 / area)


def _chain_shape(scene: Scene, members: Blobs) -> Shape | None:
    line = Segment.through(members.position)
    sideways = np.abs((members.stretch / line.direction).imag)
    if np.median(sideways - members.width) > 0:  # they are streaks of their own, side by side
        return None
    if len(members) > 7 and np.abs(line.local(members.position).imag).mean() > 0.6:
        line = Segment.through(members.position, bowed=True)
    margin = float(np.median(np.abs(members.stretch) + members.width)) / 2
    line = line.between(-margin, line.length + margin)
    scale_px = max(2.0, float(np.median(members.width)) / 3)
    shape = outline(scene, line, line.local(members.position).real, scale_px, float(np.median(members.peak)))
    inside = shape and shape.segment.clipped(scene.shape)
    return replace(shape, segment=inside) if shape and inside else None


def _grid(points: Vector) -> tuple[Vector, Vector]:
    """The points in order of their cells, and where each cell begins in that order, as [row, column]."""
    rows, columns = ((values // _CELL_PX).astype(int) for values in (points.imag, points.real))
    width = columns.max() + 2
    cells = rows * width + columns
    order = np.argsort(cells, kind="stable")
    return order, np.searchsorted(cells[order], np.arange((rows.max() + 1) * width)).reshape(-1, width)


@njit(cache=True, nogil=True)
def _propose_rows(points: Vector, brightness: Vector, order: Vector, starts: Vector) -> list[list[int]]:
    """Each pair of like points proposes a step. A row lists its points, with -1 where one is missing."""
    rows = [[0] for _ in range(0)]
    lengths = np.zeros(points.size, np.int64)  # of the longest row that each point is in so far
    for first in range(points.size):
        for second in _partners(points, brightness, order, starts, first):
            if min(lengths[first], lengths[second]) > 2 * MIN_FLASHES:
                continue
            step = points[second] - points[first]
            after = _next_flash(points, brightness, order, starts, second, step)
            if after < 0 and _next_flash(points, brightness, order, starts, first, -step) < 0:
                continue
            ahead = _walk(points, brightness, order, starts, first, second)
            row = _walk(points, brightness, order, starts, second, first)[::-1] + [first, second] + ahead  # noqa: RUF005
            members = [index for index in row if index >= 0]
            if len(members) >= max(MIN_FLASHES, 0.6 * len(row)):
                rows.append(row)
                for index in members:
                    lengths[index] = max(lengths[index], len(members))
    return rows


@njit(cache=True, nogil=True)
def _partners(points: Vector, brightness: Vector, order: Vector, starts: Vector, first: int) -> Vector:
    """The nearest later points that are like `first`."""
    like, distances, count = np.empty(points.size, np.int64), np.empty(points.size), 0
    top, bottom, left, right = _cells_around(starts, points[first], MAX_PERIOD_PX)
    for row in range(top, bottom):
        for place in range(starts[row, left], starts[row, right]):
            other = order[place]
            like[count], distances[count] = other, _squared(points[other] - points[first])
            is_like = (other > first) & (abs(brightness[other] - brightness[first]) < math.log(_LIKE) / 2)
            count += is_like & (distances[count] > _MIN_PERIOD_PX**2) & (distances[count] < MAX_PERIOD_PX**2)
    return like[np.argsort(distances[:count])[:_MOST_PARTNERS]]


@njit(cache=True, nogil=True)
def _next_flash(points: Vector, brightness: Vector, order: Vector, starts: Vector, last: int, leap: complex) -> int:
    """A point like `last` that is about `leap` further on; -1 if there is none."""
    expected, reach, found = points[last] + leap, _SLACK_PX + 0.01 * math.sqrt(_squared(leap)), -1
    top, bottom, left, right = _cells_around(starts, expected, reach)
    for row in range(top, bottom):
        for place in range(starts[row, left], starts[row, right]):
            other = order[place]
            is_there = other != last and _squared(points[other] - expected) < reach**2
            if is_there and abs(brightness[other] - brightness[last]) < math.log(_LIKE):
                found = other
    return found


@njit(cache=True, inline="always")
def _cells_around(starts: Vector, centre: complex, reach: float) -> tuple[int, int, int, int]:
    """The first row and the one past the last, and the same for columns, of the cells within reach."""
    rows, columns = starts.shape[0], starts.shape[1] - 1
    top, bottom = math.floor((centre.imag - reach) / _CELL_PX), math.floor((centre.imag + reach) / _CELL_PX) + 1
    left, right = math.floor((centre.real - reach) / _CELL_PX), math.floor((centre.real + reach) / _CELL_PX) + 1
    return max(top, 0), min(bottom, rows), min(max(left, 0), columns), min(max(right, 0), columns)


@njit(cache=True, inline="always")
def _squared(offset: complex) -> float:
    return offset.real**2 + offset.imag**2


@njit(cache=True, nogil=True)
def _walk(points: Vector, brightness: Vector, order: Vector, starts: Vector, before: int, last: int) -> list[int]:
    """The points that follow two, at their step."""
    row = [0 for _ in range(0)]
    step, skipped = points[last] - points[before], 0
    while skipped <= min(_MOST_SKIPPED, len(row)):
        best = _next_flash(points, brightness, order, starts, last, (skipped + 1) * step)
        if best < 0:
            skipped += 1
            continue
        row.extend([-1] * skipped + [best])
        step += 0.4 * ((points[best] - points[last]) / (skipped + 1) - step)
        last, skipped = best, 0
        if len(row) > points.size:
            break
    return row
