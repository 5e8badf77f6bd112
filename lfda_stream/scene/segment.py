"""Pieces of lines and of gentle arcs, in pixel coordinates. A point is the complex number x + iy."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.lazy import lazy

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

    def share_within(self, other: "Segment", reach: float) -> float:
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
