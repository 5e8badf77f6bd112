"""The pixels near a point or a line, so that drawing costs no more than the area drawn."""

import math

import numpy as np

from lfda_stream.core.arrays import Image, Vector

Point = tuple[float, float]  # (x, y)
Shape = tuple[int, ...]  # (rows, columns)


def heading(angle_deg: float) -> Point:
    """The unit vector at an angle from the x axis towards the y axis."""
    return math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))


def step(point: Point, direction: Point, distance: float) -> Point:
    """The point at `distance` from `point` along a unit vector."""
    return point[0] + distance * direction[0], point[1] + distance * direction[1]


def span_inside(shape: Shape, point: Point, direction: Point, margin: float = 0.0) -> tuple[float, float]:
    """The distances from `point` at which a line enters and leaves a frame; in falling order if it misses."""
    first, last = -math.inf, math.inf
    for origin, slope, size in zip(point, direction, shape[::-1], strict=True):
        low, high = -margin - origin, size - 1 + margin - origin
        if abs(slope) > 1e-12:
            first, last = max(first, min(low / slope, high / slope)), min(last, max(low / slope, high / slope))
        elif not low <= 0 <= high:
            return math.inf, -math.inf
    return first, last


def near_point(image: Image, centre: Point, reach: float) -> tuple[Image, Image, Image]:
    """A view of the square around `centre`, and its pixels' offsets in x and y, which broadcast to it."""
    xs, ys = (
        np.arange(max(math.ceil(middle - reach), 0), min(math.floor(middle + reach) + 1, size))
        for middle, size in zip(centre, image.shape[::-1], strict=True)
    )
    view = image[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1] if xs.size and ys.size else image[: ys.size, : xs.size]
    return view, (xs - centre[0]).astype(np.float32), (ys - centre[1]).astype(np.float32)[:, None]


def near_line(
    shape: Shape, point: Point, direction: Point, reach: float
) -> tuple[tuple[Vector, Vector], Vector, Vector]:
    """The index of the pixels within `reach` of a line, and their distances along it and across it."""
    (x0, y0), (dx, dy) = point, direction
    if abs(dy) > abs(dx):
        (xs, ys), along, across = near_line(shape[::-1], (y0, x0), (dy, dx), reach)
        return (ys, xs), along, -across
    half = math.ceil(reach / abs(dx)) + 1
    columns = np.arange(shape[1])
    rows = np.rint(y0 + (columns - x0) * dy / dx).astype(int) + np.arange(-half, half + 1)[:, None]
    inside = (rows >= 0) & (rows < shape[0])
    ys, xs = rows[inside], np.broadcast_to(columns, rows.shape)[inside]
    return (ys, xs), (xs - x0) * dx + (ys - y0) * dy, (ys - y0) * dx - (xs - x0) * dy
