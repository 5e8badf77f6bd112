"""Lines and arcs, the pixels near a point or a line, and the tiles of a large image.

`Segment` takes points as complex numbers x + iy. The functions for drawing take them as (x, y) pairs, and return only
nearby pixels, so that drawing costs no more than the area drawn.
"""

import cmath
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.lazy import lazy

Point = tuple[float, float]  # (x, y)
ImageShape = tuple[int, ...]  # (rows, columns)
Tile = tuple[slice, slice]  # (rows, columns)
T = TypeVar("T")
_ARC_REACH, _MIN_ARC_REACH_PX = 0.4, 100  # an arc is extrapolated by this fraction of its length, or by so many px
_MIN_BULGE = 0.1  # of the bow: a middle point that is near an end must not imply an enormous bow
_OVERLAP_SAMPLES = 20  # points along a segment, which give its overlap with another to 5%


@dataclass(frozen=True)
class Segment:
    """A directed piece of a straight line or of a parabola, in pixel coordinates.

    It has coordinates of its own: *along* is the distance from `start` along the chord, and *across* is the distance
    from the curve, positive to the left. Left is towards +y for a chord along +x.

    Attributes
    ----------
    start, end : complex
        The ends, as x + iy.
    bow : float
        How far the middle lies to the left of the chord, px; 0 for a straight line.
    """

    start: complex
    end: complex
    bow: float = 0.0

    @classmethod
    def from_normal(cls, r: float, theta: float) -> Self:
        """Return a piece, one pixel long, of the line x cos(theta) + y sin(theta) = r."""
        normal = cmath.rect(1, theta)
        return cls(r * normal, (r + 1j) * normal)

    @classmethod
    def through(cls, points: Vector, *, bowed: bool = False) -> Self:
        """Return the least-squares line, or with `bowed` the arc, between the outermost of some points."""
        centre = points.mean()
        direction = np.exp(0.5j * np.angle(((points - centre) ** 2).sum()))
        local = (points - centre) / direction
        ends = np.array([local.real.min(), local.real.max()])
        if not bowed:
            return cls(*(centre + ends * direction).tolist())
        powers = np.linalg.lstsq(np.vander(local.real, 3), local.imag)[0]
        along = np.array([ends[0], ends.mean(), ends[1]])
        return cls.by_way_of(*(centre + (along + 1j * np.polyval(powers, along)) * direction).tolist())

    @classmethod
    def by_way_of(cls, start: complex, middle: complex, end: complex) -> Self:
        """Return the arc through three points, of which the second should be near its middle."""
        chord = cls(start, end)
        place = chord.local(middle)
        fraction = place.real / chord.length
        return cls(start, end, place.imag / max(4 * fraction * (1 - fraction), _MIN_BULGE))

    @lazy
    def length(self) -> float:
        """The length of the chord, px."""
        return abs(self.end - self.start)

    @lazy
    def direction(self) -> complex:
        """The unit vector from the start to the end."""
        return (self.end - self.start) / self.length

    @property
    def middle(self) -> complex:
        """The point of the curve halfway between its ends."""
        return self.point(self.length / 2)

    @property
    def axis_drift(self) -> float:
        """How far the segment strays from a row or a column between its ends, whichever is less, px."""
        return self.drift_from(1)

    def drift_from(self, rows: complex) -> float:
        """Return `axis_drift` for a grid whose rows run along the unit vector `rows`."""
        span = (self.end - self.start) / rows
        return min(abs(span.real), abs(span.imag)) + abs(self.bow)

    def bulge(self, along: Any) -> Any:
        """Return how far the curve lies to the left of the chord at a distance along it, px."""
        fraction = along / self.length
        return 4 * self.bow * fraction * (1 - fraction)

    def slope(self, along: Any) -> Any:
        """Return the slope of the curve against the chord at a distance along it."""
        return 4 * self.bow * (1 - 2 * along / self.length) / self.length

    def point(self, along: Any, across: Any = 0.0) -> Any:
        """Return the image position (x + iy) with these coordinates, which may be arrays."""
        across = across + self.bulge(along) if self.bow else across
        return self.start + (along + 1j * across) * self.direction

    def local(self, points: Any) -> Any:
        """Return the coordinates of image positions as along + i * across. This is the inverse of `point`."""
        place = (points - self.start) / self.direction
        return place - 1j * self.bulge(place.real) if self.bow else place

    def distance_to(self, points: Any) -> Any:
        """Return how far image positions lie from the nearest point between the ends, px."""
        places = self.local(points)
        return np.abs(places - places.real.clip(0, self.length))

    def sampled(self, count: int) -> Vector:
        """Return `count` points at even steps from end to end."""
        return self.point(np.linspace(0, self.length, count))

    def fraction_within(self, other: "Segment", reach: float) -> float:
        """Return the fraction of this segment's length that lies within `reach` px of another."""
        places = other.local(self.sampled(_OVERLAP_SAMPLES))
        beside = (places.real > -reach) & (places.real < other.length + reach)
        return float(np.mean(beside & (np.abs(places.imag) < reach)))

    def between(self, low: float, high: float) -> Self:
        """Return the piece of the same curve between two distances along it, which may lie beyond its ends."""
        if self.bow and low != high:
            return self.by_way_of(self.point(low), self.point((low + high) / 2), self.point(high))
        return type(self)(self.point(low), self.point(high))

    def shifted(self, at_start: float, at_end: float, bow: float = 0.0) -> Self:
        """Return the segment with each end moved to the left by so many px, and with `bow` added to its own."""
        return type(self)(self.point(0, at_start), self.point(self.length, at_end), self.bow + bow)

    def moved(self, by: complex) -> Self:
        """Return the segment translated by a vector (x + iy)."""
        return type(self)(self.start + by, self.end + by, self.bow)

    def reversed(self) -> Self:
        """Return the same curve, from its end to its start."""
        return type(self)(self.end, self.start, -self.bow)

    def span_inside(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Return the distances from the start at which the extended line enters and leaves an image.

        The second is not above the first if the line misses the image.
        """
        if self.bow:
            return self._arc_inside(shape)
        low, high = span_inside(shape, (self.start.real, self.start.imag), (self.direction.real, self.direction.imag))
        return (0.0, 0.0) if low == math.inf else (low, high)

    def _arc_inside(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Return `span_inside` for an arc, which is extrapolated only a limited way beyond its ends."""
        reach = max(_ARC_REACH * self.length, _MIN_ARC_REACH_PX)
        along = np.arange(-round(reach), self.length + reach, 0.5)
        x, y = (points := self.point(along)).real, points.imag
        inside = along[(x >= 0) & (x <= shape[1] - 1) & (y >= 0) & (y <= shape[0] - 1)]
        return (float(inside[0]), float(inside[-1])) if inside.size else (0.0, 0.0)

    def chord(self, shape: tuple[int, ...]) -> Self | None:
        """Return the line extended from edge to edge of an image, or None if it misses the image.

        An arc is extended only as far as it can be extrapolated.
        """
        low, high = self.span_inside(shape)
        return self.between(low, high) if high - low >= 1 else None

    def clipped(self, shape: tuple[int, ...], snap: float = 0.0) -> Self | None:
        """Return the part inside an image, or None. An end within `snap` px of the edge is moved out to it."""
        low, high = self.span_inside(shape)
        low, high = low if low > -snap else 0, high if high < self.length + snap else self.length
        return self.between(low, high) if high - low >= 1 else None


def heading(angle_deg: float) -> Point:
    """Return the unit vector at an angle from the x axis towards the y axis."""
    return math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))


def step(point: Point, direction: Point, distance: float) -> Point:
    """Return the point at `distance` from `point` along a unit vector."""
    return point[0] + distance * direction[0], point[1] + distance * direction[1]


def span_inside(shape: ImageShape, point: Point, direction: Point, margin: float = 0.0) -> tuple[float, float]:
    """Return the distances from `point` at which a line enters and leaves an image widened by `margin` px.

    They are in falling order if the line misses it.
    """
    first, last = -math.inf, math.inf
    for origin, slope, size in zip(point, direction, shape[::-1], strict=True):
        low, high = -margin - origin, size - 1 + margin - origin
        if abs(slope) > 1e-12:
            first, last = max(first, min(low / slope, high / slope)), min(last, max(low / slope, high / slope))
        elif not low <= 0 <= high:
            return math.inf, -math.inf
    return first, last


def near_point(image: Image, centre: Point, reach: float) -> tuple[Image, Image, Image]:
    """Return a view of the square within `reach` px of `centre`, and its pixels' offsets from it in x and y.

    The offsets broadcast to the view's shape.
    """
    xs, ys = (
        np.arange(max(math.ceil(middle - reach), 0), min(math.floor(middle + reach) + 1, size))
        for middle, size in zip(centre, image.shape[::-1], strict=True)
    )
    view = image[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1] if xs.size and ys.size else image[: ys.size, : xs.size]
    return view, (xs - centre[0]).astype(np.float32), (ys - centre[1]).astype(np.float32)[:, None]


def near_line(
    shape: ImageShape, point: Point, direction: Point, reach: float
) -> tuple[tuple[Vector, Vector], Vector, Vector]:
    """Return the index (rows, columns) of the pixels near a line, and their distances along and across it.

    Every pixel within `reach` px is included, and a few beyond it.
    """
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


def tiles(shape: tuple[int, ...], side: int, overlap: int) -> list[Tile]:
    """Return the fewest equal tiles, at most `side` across, that cover an image and overlap by `overlap`."""
    return [(rows, columns) for rows in _cuts(shape[0], side, overlap) for columns in _cuts(shape[1], side, overlap)]


def _cuts(size: int, side: int, overlap: int) -> list[slice]:
    count = max(1, math.ceil((size - overlap) / (side - overlap)))
    length = min(size, math.ceil((size - overlap) / count) + overlap)
    return [slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int).tolist()]


def corner(tile: Tile) -> complex:
    """Return the position (x + iy) of a tile's first pixel."""
    return complex(tile[1].start, tile[0].start)


def map_tiles(function: Callable[[Tile], T], parts: list[Tile], threads: int) -> list[T]:
    """Return the result of `function` for each tile, in order.

    Threads suffice, and share the image, because numba and OpenCV release the interpreter's lock.
    """
    if threads == 1 or len(parts) == 1:
        return [function(tile) for tile in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, parts))
