"""Lines, arcs, tiles and the pixels near them. A point is the complex number x + iy."""

import cmath
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.lazy import lazy

# Pieces of lines and of gentle arcs, in pixel coordinates. A point is the complex number x + iy.

_ARC_REACH = 0.4  # of its length: an arc is not known further beyond its ends


@dataclass(frozen=True)
class Segment:
    """A directed piece of a line or of a parabola, with coordinates of its own: along its chord, and across from it.

    `bow` is how far its middle lies to the left of the chord, which is towards +y for a chord along +x.
    """

    start: complex
    end: complex
    bow: float = 0.0

    @classmethod
    def from_normal(cls, r: float, theta: float) -> Self:
        """One pixel's length of the line x cos(theta) + y sin(theta) = r."""
        normal = cmath.rect(1, theta)
        return cls(r * normal, (r + 1j) * normal)

    @classmethod
    def through(cls, points: Vector, *, bowed: bool = False) -> Self:
        """The least-squares line or arc, between the outermost of some points."""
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
        """The arc through three points, the second of them near its middle."""
        chord = cls(start, end)
        place = chord.local(middle)
        share = place.real / chord.length
        return cls(start, end, place.imag / max(4 * share * (1 - share), 0.1))

    @lazy
    def length(self) -> float:
        """That of the chord."""
        return abs(self.end - self.start)

    @lazy
    def direction(self) -> complex:
        return (self.end - self.start) / self.length

    @property
    def axis_drift(self) -> float:
        """How far it strays from the nearest row or column between its ends, px."""
        return self.drift_from(1)

    def drift_from(self, rows: complex) -> float:
        """The same, for rows of another direction."""
        span = (self.end - self.start) / rows
        return min(abs(span.real), abs(span.imag)) + abs(self.bow)

    def bulge(self, along: Any) -> Any:
        """How far from the chord it runs, at a distance along that."""
        share = along / self.length
        return 4 * self.bow * share * (1 - share)

    def slope(self, along: Any) -> Any:
        """How steeply it runs against the chord there."""
        return 4 * self.bow * (1 - 2 * along / self.length) / self.length

    def point(self, along: Any, across: Any = 0.0) -> Any:
        """The point, or the array of them, with these coordinates."""
        across = across + self.bulge(along) if self.bow else across
        return self.start + (along + 1j * across) * self.direction

    def local(self, points: Any) -> Any:
        """The distance of a point, or an array of them, along the segment (real part) and across it (imaginary)."""
        place = (points - self.start) / self.direction
        return place - 1j * self.bulge(place.real) if self.bow else place

    def sampled(self, count: int) -> Vector:
        """Points at even steps from end to end."""
        return self.point(np.linspace(0, self.length, count))

    def fraction_within(self, other: "Segment", reach: float) -> float:
        """The share of its length that lies within `reach` of another segment."""
        places = other.local(self.sampled(20))
        beside = (places.real > -reach) & (places.real < other.length + reach)
        return float(np.mean(beside & (np.abs(places.imag) < reach)))

    def between(self, low: float, high: float) -> Self:
        if self.bow and low != high:
            return self.by_way_of(self.point(low), self.point((low + high) / 2), self.point(high))
        return type(self)(self.point(low), self.point(high))

    def shifted(self, at_start: float, at_end: float, bow: float = 0.0) -> Self:
        """With each end moved sideways, and bent further."""
        return type(self)(self.point(0, at_start), self.point(self.length, at_end), self.bow + bow)

    def moved(self, by: complex) -> Self:
        return type(self)(self.start + by, self.end + by, self.bow)

    def reversed(self) -> Self:
        return type(self)(self.end, self.start, -self.bow)

    def span_inside(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Where the endless line enters and leaves an image; not in rising order if it misses it."""
        if self.bow:
            return self._arc_inside(shape)
        low, high = -math.inf, math.inf
        for start, step, size in (
            (self.start.real, self.direction.real, shape[1]),
            (self.start.imag, self.direction.imag, shape[0]),
        ):
            if abs(step) > 1e-12:
                first, last = sorted((-start / step, (size - 1 - start) / step))
                low, high = max(low, first), min(high, last)
            elif not 0 <= start <= size - 1:
                return 0.0, 0.0
        return low, high

    def _arc_inside(self, shape: tuple[int, ...]) -> tuple[float, float]:
        reach = max(_ARC_REACH * self.length, 100)
        along = np.arange(-round(reach), self.length + reach, 0.5)
        points = self.point(along)
        inside = along[
            (points.real >= 0) & (points.real <= shape[1] - 1) & (points.imag >= 0) & (points.imag <= shape[0] - 1)
        ]
        return (float(inside[0]), float(inside[-1])) if inside.size else (0.0, 0.0)

    def chord(self, shape: tuple[int, ...]) -> Self | None:
        """The whole line inside an image; of an arc, as much as can be foreseen."""
        low, high = self.span_inside(shape)
        return self.between(low, high) if high - low >= 1 else None

    def clipped(self, shape: tuple[int, ...], snap: float = 0.0) -> Self | None:
        """The part of the segment inside an image. An end within `snap` of the edge is moved out to it."""
        low, high = self.span_inside(shape)
        low, high = low if low > -snap else 0, high if high < self.length + snap else self.length
        return self.between(low, high) if high - low >= 1 else None


# The pixels near a point or a line, so that drawing costs no more than the area drawn.

Point = tuple[float, float]  # (x, y)
ImageShape = tuple[int, ...]  # (rows, columns)


def heading(angle_deg: float) -> Point:
    """The unit vector at an angle from the x axis towards the y axis."""
    return math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))


def step(point: Point, direction: Point, distance: float) -> Point:
    """The point at `distance` from `point` along a unit vector."""
    return point[0] + distance * direction[0], point[1] + distance * direction[1]


def span_inside(shape: ImageShape, point: Point, direction: Point, margin: float = 0.0) -> tuple[float, float]:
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
    shape: ImageShape, point: Point, direction: Point, reach: float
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


# Cut a large image into overlapping tiles.

Tile = tuple[slice, slice]
T = TypeVar("T")


def tiles(shape: tuple[int, ...], side: int, overlap: int) -> list[Tile]:
    """The fewest equal tiles, at most `side` across, that cover an image and overlap by `overlap`."""
    return [(rows, columns) for rows in _cuts(shape[0], side, overlap) for columns in _cuts(shape[1], side, overlap)]


def _cuts(size: int, side: int, overlap: int) -> list[slice]:
    count = max(1, math.ceil((size - overlap) / (side - overlap)))
    length = min(size, math.ceil((size - overlap) / count) + overlap)
    return [slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int).tolist()]


def corner(tile: Tile) -> complex:
    return complex(tile[1].start, tile[0].start)


def map_tiles(function: Callable[[Tile], T], parts: list[Tile], threads: int) -> list[T]:
    """Threads suffice, and share the image: numba and OpenCV release the interpreter's lock."""
    if threads == 1 or len(parts) == 1:
        return [function(tile) for tile in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, parts))
