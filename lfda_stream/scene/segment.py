"""Line segments in pixel coordinates. A point is the complex number x + iy."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Segment:
    """A directed piece of a line, with coordinates of its own: along it from `start`, and across it."""

    start: complex
    end: complex

    @classmethod
    def from_normal(cls, r: float, theta: float) -> Self:
        """One pixel's length of the line x cos(theta) + y sin(theta) = r."""
        normal = cmath.rect(1, theta)
        return cls(r * normal, (r + 1j) * normal)

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    @property
    def direction(self) -> complex:
        return (self.end - self.start) / self.length

    @property
    def axis_drift(self) -> float:
        """How far it strays from the nearest row or column between its ends, px."""
        return min(abs((self.end - self.start).real), abs((self.end - self.start).imag))

    def point(self, along: float, across: float = 0.0) -> complex:
        return self.start + complex(along, across) * self.direction

    def local(self, points: Any) -> Any:
        """The distance of a point, or an array of them, along the segment (real part) and across it (imaginary)."""
        return (points - self.start) / self.direction

    def between(self, low: float, high: float) -> Self:
        return type(self)(self.point(low), self.point(high))

    def shifted(self, at_start: float, at_end: float) -> Self:
        """With each end moved sideways."""
        return type(self)(self.point(0, at_start), self.point(self.length, at_end))

    def moved(self, by: complex) -> Self:
        return type(self)(self.start + by, self.end + by)

    def span_inside(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Where the endless line enters and leaves an image; not in rising order if it misses it."""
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

    def chord(self, shape: tuple[int, ...]) -> Self | None:
        """The whole line inside an image."""
        low, high = self.span_inside(shape)
        return self.between(low, high) if high - low >= 1 else None

    def clipped(self, shape: tuple[int, ...], snap: float = 0.0) -> Self | None:
        """The part of the segment inside an image. An end within `snap` of the edge is moved out to it."""
        low, high = self.span_inside(shape)
        low, high = low if low > -snap else 0, high if high < self.length + snap else self.length
        return self.between(low, high) if high - low >= 1 else None
