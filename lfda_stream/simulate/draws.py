"""The random sizes and places that the examples of trails and of look-alikes share."""

import cmath
import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from lfda_stream.image.geometry import Point
from lfda_stream.simulate.sky import Sky

Example = Callable[[Sky, Generator], Sky]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def random_ends(sky: Sky, rng: Generator, length_px: float) -> tuple[Point, Point]:
    """The ends of a line about a random point. One in twelve follows a row or a column, or nearly."""
    middle = complex(rng.uniform(0.05, 0.95) * sky.shape[1], rng.uniform(0.05, 0.95) * sky.shape[0])
    angle = rng.uniform(0, 2 * math.pi)
    if rng.random() < 1 / 12:
        angle = rng.integers(4) * math.pi / 2 + rng.choice([0, 1]) * rng.normal(0, 0.01)
    start, end = (middle + cmath.rect(side * length_px / 2, angle) for side in (-1, 1))
    return (start.real, start.imag), (end.real, end.imag)


def long_ends(sky: Sky, rng: Generator) -> tuple[Point, Point]:
    """Those of a line that more often than not crosses the whole image."""
    return random_ends(sky, rng, 3 * max(sky.shape) if rng.random() < 0.6 else log_uniform(rng, 120, max(sky.shape)))


def corner_ends(sky: Sky, rng: Generator) -> tuple[Point, Point]:
    """The ends, just outside the image, of a line across one of its corners."""
    height, width = sky.shape
    across, down = (min(log_uniform(rng, 100, 700), size / 2) for size in (width, height))
    x, y = np.array([across + 20, -20 * across / down]), np.array([-20 * down / across, down + 20])
    x, y = x if rng.random() < 0.5 else width - 1 - x, y if rng.random() < 0.5 else height - 1 - y
    return (x[0], y[0]), (x[1], y[1])
