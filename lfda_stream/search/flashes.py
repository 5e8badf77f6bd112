"""Rows of flashes: like blobs at even steps along a line, from a tumbling satellite or an aircraft's strobe."""

import math
from dataclasses import replace

import numpy as np
from numba import njit

from lfda_stream.core.arrays import Vector
from lfda_stream.image.blobs import Blobs
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.shapes import outline

MIN_FLASHES = 5  # fewer fall at even steps by chance in any field of stars
MAX_PERIOD_PX, _MIN_PERIOD_PX = 400.0, 8.0  # five flashes span a frame; nearer flashes merge into a ridge
_MIN_LOG_ODDS = math.log(1e5)  # against any such row arising by chance in the frame
_MAX_BLOBS, _AREA_PX = 3000, 3e6  # only so many of the brightest blobs in such an area are tried, to bound the time
_MAX_PARTNERS = 60  # the nearest like blobs, with which a blob proposes a step
_LIKE = 3.0  # neighbouring flashes differ in flux by less than this factor
_SLACK_PX, _SLACK_FRACTION = 2.0, 0.01  # how far a flash may be from where it is expected: so many px, and of the step
_MIN_MISS_PX, _MIN_SPREAD = 0.15, 0.2  # a blob's centre is known no better, nor the log of its flux
_MAX_SKIPPED, _MIN_SEEN = 2, 0.6  # flashes in a row that a star or a gap may hide; the fraction that must be seen
_MAX_SHARED = 0.3  # of a row's blobs; one that shares more with a likelier row is a part of it
_MAX_STRAIGHT_FLASHES, _BENT_PX = 7, 0.6  # a longer row may be bent by a lens, and is if it misses a line by so much
_STEP_GAIN = 0.4  # how far the expected step moves towards each measured one, as perspective changes it
_MIN_CLUSTER_PX = 50  # the least radius within which the density of blobs is counted
_CELL_PX = 16  # of the grid in which neighbours are looked up


def flash_rows(scene: Scene) -> list[Candidate]:
    """Return the rows among the scene's stars that chance does not explain, the least likely first."""
    area = math.prod(scene.shape)
    blobs = scene.stars[: round(_MAX_BLOBS * max(area / _AREA_PX, 1))]
    if len(blobs) < MIN_FLASHES:
        return []
    rows, taken = [], np.zeros(len(blobs), bool)
    for log_odds, members in even_rows(blobs, area):
        if log_odds >= _MIN_LOG_ODDS and taken[members].mean() < _MAX_SHARED:
            taken[members] = True
            if row := _outline_row(scene, blobs[members]):
                rows.append(replace(row, flash_log_odds=log_odds))
    return rows


def even_rows(blobs: Blobs, area: float) -> list[tuple[float, Vector]]:
    """Return each row of blobs at even steps as the log of the odds against it and its members, least likely first."""
    rows = map(np.array, _propose_rows(blobs.position, np.log(blobs.flux), *_grid(blobs.position)))
    return sorted(((_log_odds(blobs, row, area), row[row >= 0]) for row in rows), key=lambda scored: -scored[0])


def _log_odds(blobs: Blobs, row: Vector, area: float) -> float:
    """Return the log of the odds against so many like blobs falling this near to even steps, anywhere in the frame."""
    steps, members = np.flatnonzero(row >= 0), blobs[row[row >= 0]]
    degree = 2 if len(members) > _MAX_STRAIGHT_FLASHES else 1
    design = np.vander(steps.astype(float), degree + 1)
    misses = np.abs(members.position - design @ np.linalg.lstsq(design, members.position)[0])
    squares = float(np.sum(np.maximum(misses, _MIN_MISS_PX) ** 2))
    # The misses that the fit leaves free lie in a ball, of two dimensions for each; the fit itself has room to move.
    free = len(members) - degree - 1
    in_ball = free * math.log(math.pi * squares * _density(blobs, members, area)) - math.lgamma(free + 1)
    room = np.linalg.slogdet(design.T @ design)[1]
    tries = math.log(len(blobs) * _MAX_PARTNERS * math.comb(len(row), len(members)))
    return float(-in_ball - room - tries)


def _density(blobs: Blobs, members: Blobs, area: float) -> float:
    """Return how many blobs a pixel are about as bright as a row's: in the frame, or near the row if stars cluster."""
    brightness = np.log(members.flux)
    spread = max(2 * float(np.median(np.abs(np.diff(brightness)))), _MIN_SPREAD)
    alike = np.abs(np.log(blobs.flux) - np.median(brightness)) < spread
    radius = max(abs(members.position[-1] - members.position[0]) / 2, _MIN_CLUSTER_PX)
    nearby = np.count_nonzero(alike & (np.abs(blobs.position - members.position.mean()) < radius))
    return max(alike.sum() / area, nearby / (math.pi * radius**2), 1 / area)


def _outline_row(scene: Scene, members: Blobs) -> Candidate | None:
    """Return the candidate that runs from a row's first flash to its last, or None if the blobs make no line."""
    line = Segment.through(members.position)
    sideways = np.abs((members.stretch / line.direction).imag)
    if np.median(sideways - members.width) > 0:  # they are streaks of their own, side by side
        return None
    if len(members) > _MAX_STRAIGHT_FLASHES and np.abs(line.local(members.position).imag).mean() > _BENT_PX:
        line = Segment.through(members.position, bowed=True)
    margin = float(np.median(np.abs(members.stretch) + members.width)) / 2
    line = line.between(-margin, line.length + margin)
    scale_px = max(2.0, float(np.median(members.width)) / 3)
    row = outline(scene, line, line.local(members.position).real, scale_px, float(np.median(members.peak)))
    inside = row and row.segment.clipped(scene.shape)
    return replace(row, segment=inside) if row and inside else None


def _grid(points: Vector) -> tuple[Vector, Vector]:
    """Return the order that sorts points by their grid cell, and where each cell [row, column] begins in that order."""
    rows, columns = ((values // _CELL_PX).astype(int) for values in (points.imag, points.real))
    width = columns.max() + 2
    cells = rows * width + columns
    order = np.argsort(cells, kind="stable")
    return order, np.searchsorted(cells[order], np.arange((rows.max() + 1) * width)).reshape(-1, width)


@njit(cache=True, nogil=True)
def _propose_rows(points: Vector, brightness: Vector, order: Vector, starts: Vector) -> list[list[int]]:
    """Return rows of points at even steps, as indices with -1 for a missing one. Each like pair proposes a step."""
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
            if len(members) >= max(MIN_FLASHES, _MIN_SEEN * len(row)):
                rows.append(row)
                for index in members:
                    lengths[index] = max(lengths[index], len(members))
    return rows


@njit(cache=True, nogil=True)
def _partners(points: Vector, brightness: Vector, order: Vector, starts: Vector, first: int) -> Vector:
    """Return the nearest later points that are about as bright as `first`."""
    like, distances, count = np.empty(points.size, np.int64), np.empty(points.size), 0
    top, bottom, left, right = _cells_around(starts, points[first], MAX_PERIOD_PX)
    for row in range(top, bottom):
        for place in range(starts[row, left], starts[row, right]):
            other = order[place]
            like[count], distances[count] = other, _squared(points[other] - points[first])
            is_like = (other > first) & (abs(brightness[other] - brightness[first]) < math.log(_LIKE) / 2)
            count += is_like & (distances[count] > _MIN_PERIOD_PX**2) & (distances[count] < MAX_PERIOD_PX**2)
    return like[np.argsort(distances[:count])[:_MAX_PARTNERS]]


@njit(cache=True, nogil=True)
def _next_flash(points: Vector, brightness: Vector, order: Vector, starts: Vector, last: int, leap: complex) -> int:
    """Return a point like `last` that is about `leap` further on, or -1 if there is none."""
    expected, reach, found = points[last] + leap, _SLACK_PX + _SLACK_FRACTION * math.sqrt(_squared(leap)), -1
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
    """Return the first row and the one past the last, and the same for columns, of the cells within reach."""
    rows, columns = starts.shape[0], starts.shape[1] - 1
    top, bottom = math.floor((centre.imag - reach) / _CELL_PX), math.floor((centre.imag + reach) / _CELL_PX) + 1
    left, right = math.floor((centre.real - reach) / _CELL_PX), math.floor((centre.real + reach) / _CELL_PX) + 1
    return max(top, 0), min(bottom, rows), min(max(left, 0), columns), min(max(right, 0), columns)


@njit(cache=True, inline="always")
def _squared(offset: complex) -> float:
    return offset.real**2 + offset.imag**2


@njit(cache=True, nogil=True)
def _walk(points: Vector, brightness: Vector, order: Vector, starts: Vector, before: int, last: int) -> list[int]:
    """Return the flashes that continue a row beyond the points `before` and `last`, at the step between those two.

    They are indices of `points`, with -1 for each that is missing. `order` and `starts` are the grid of `_grid`.
    """
    row = [0 for _ in range(0)]
    step, skipped = points[last] - points[before], 0
    while skipped <= min(_MAX_SKIPPED, len(row)):  # a short row may skip fewer, as its step is still uncertain
        best = _next_flash(points, brightness, order, starts, last, (skipped + 1) * step)
        if best < 0:
            skipped += 1
            continue
        row.extend([-1] * skipped + [best])
        step += _STEP_GAIN * ((points[best] - points[last]) / (skipped + 1) - step)
        last, skipped = best, 0
        if len(row) > points.size:  # the changing step has led round in a circle
            break
    return row
