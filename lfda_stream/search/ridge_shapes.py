"""The shapes that an image's ridges outline: pieces of crest at five scales, joined into lines and arcs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.scene import background
from lfda_stream.scene.ridges import crest_pieces
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import to_pixels
from lfda_stream.trails.shape import Shape, outline

STEPS = (2, 4, 8, 16, 32)
MAX_BOW = 0.13  # of the length
_MIN_BINS = 6
_MIN_SLENDERNESS = 3.5  # length over FWHM; a crest stops short of its streak's ends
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
                shapes += _as_shape(scene, piece, step)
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


def _as_shape(scene: Scene, piece: _Piece, step: int) -> list[Shape]:
    line = piece.line
    segment = Segment(to_pixels(line.start, step), to_pixels(line.end, step), line.bow * step)
    along = np.sort(line.local(piece.points).real)[:: 1 + piece.points.size // 48] * step
    shape = outline(scene, segment, along, step, float(piece.snr.mean()))
    if shape is None or segment.length < _MIN_SLENDERNESS * shape.fwhm_px:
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
    return not outshone and other.segment.share_within(one.segment, max(one.fwhm_px, other.fwhm_px) / 2 + 1) >= 0.6
