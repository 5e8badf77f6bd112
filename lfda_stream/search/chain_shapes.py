"""The shapes that flashes draw: like blobs at even steps along a line, with or without light between them."""

import math
from dataclasses import replace

import numpy as np
from numba import njit

from lfda_stream.core.arrays import Vector
from lfda_stream.scene.blobs import Blobs
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.trails.shape import Shape, outline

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
            if shape := _as_shape(scene, blobs[members]):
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


def _as_shape(scene: Scene, members: Blobs) -> Shape | None:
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
