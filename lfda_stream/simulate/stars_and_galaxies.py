"""Stars and galaxies: their numbers, and their light."""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import ImageShape, heading, near_point

# Beyond its Gaussian core a star fades as r^-3, the slope of the aureole that dust and the mirror scatter.
WING_SHARE = 0.06
WING_RADIUS_IN_FWHM = 1.5
# About what SDSS catalogues in a field away from the Galactic plane.
STARS_PER_PX = 1.3e-4
GALAXIES_PER_PX = 2.0e-4


@dataclass(frozen=True)
class Source:
    """A star, or a galaxy: an exponential disc whose major axis has the scale length `scale_px`."""

    x: float
    y: float
    flux: float
    scale_px: float = 0.0
    axis_ratio: float = 1.0
    angle_deg: float = 0.0


def star_flux(peak: float, seeing_px: float) -> float:
    """The flux of a star whose core reaches `peak`."""
    return peak * 2 * math.pi * (seeing_px / FWHM_PER_SIGMA) ** 2 / (1 - WING_SHARE)


def random_stars(
    rng: np.random.Generator, shape: ImageShape, unit_flux: float, count: int | None = None
) -> list[Source]:
    """Stars from 2 to 30,000 times `unit_flux`, their number growing by 0.16 dex a magnitude."""
    count = round(STARS_PER_PX * math.prod(shape)) if count is None else count
    fluxes = unit_flux * _power_law(rng, count, low=2, high=3e4, slope=0.4)
    return [Source(*values) for values in zip(*_positions(rng, shape, count), fluxes, strict=True)]


def random_galaxies(
    rng: np.random.Generator, shape: ImageShape, unit_flux: float, count: int | None = None
) -> list[Source]:
    """Galaxies from 3 to 10,000 times `unit_flux`, by 0.36 dex a magnitude; the brighter ones are larger."""
    count = round(GALAXIES_PER_PX * math.prod(shape)) if count is None else count
    brightness = _power_law(rng, count, low=3, high=1e4, slope=0.9)
    scales = 0.6 * brightness**0.33 * rng.lognormal(0, 0.3, count)
    shapes = scales, rng.uniform(0.2, 1, count), rng.uniform(0, 180, count)
    columns = zip(*_positions(rng, shape, count), unit_flux * brightness, *shapes, strict=True)
    return [Source(*values) for values in columns]


def draw_source(image: Image, source: Source, seeing_px: float, floor: float) -> None:
    """Add a source to `image`, out to where it fades below `floor`."""
    (_draw_galaxy if source.scale_px else _draw_star)(image, source, seeing_px, floor)


def _draw_star(image: Image, star: Source, seeing_px: float, floor: float) -> None:
    sigma, radius = seeing_px / FWHM_PER_SIGMA, WING_RADIUS_IN_FWHM * seeing_px
    core, dx, dy = near_point(image, (star.x, star.y), 6 * sigma)
    core += float(star.flux / star_flux(1, seeing_px)) * np.exp(-(dx**2 + dy**2) / (2 * sigma**2))
    wing_peak = float(star.flux) * WING_SHARE / (2 * math.pi * radius**2)
    if wing_peak > floor:
        wings, dx, dy = near_point(image, (star.x, star.y), radius * (wing_peak / floor) ** (1 / 3))
        squared = 1 + (dx / radius) ** 2 + (dy / radius) ** 2
        # Taking off the floor leaves no square edge, which would be four straight lines.
        wings += np.maximum(wing_peak / (squared * np.sqrt(squared)) - floor, 0)


def _draw_galaxy(image: Image, galaxy: Source, seeing_px: float, floor: float) -> None:
    # The seeing is added to each axis's second moment, which is 3 h^2 for a disc of scale length h.
    blur = seeing_px / FWHM_PER_SIGMA / math.sqrt(3)
    major, minor = math.hypot(galaxy.scale_px, blur), math.hypot(galaxy.scale_px * galaxy.axis_ratio, blur)
    # sqrt(1 + r^2) in place of r rounds the cusp, and makes the integral 4 pi / e.
    amplitude = float(galaxy.flux) * math.e / (4 * math.pi * major * minor)
    view, dx, dy = near_point(image, (galaxy.x, galaxy.y), major * math.log(max(amplitude / floor, 100)))
    cos, sin = heading(galaxy.angle_deg)
    view += amplitude * np.exp(
        -np.sqrt(1 + ((dx * cos + dy * sin) / major) ** 2 + ((dy * cos - dx * sin) / minor) ** 2)
    )


def _positions(rng: np.random.Generator, shape: ImageShape, count: int) -> tuple[Vector, Vector]:
    return rng.uniform(-0.5, shape[1] - 0.5, count), rng.uniform(-0.5, shape[0] - 0.5, count)


def _power_law(rng: np.random.Generator, count: int, *, low: float, high: float, slope: float) -> Vector:
    """Values between `low` and `high`, of which a number proportional to v^-slope exceed v."""
    return rng.uniform(high**-slope, low**-slope, count) ** (-1 / slope)
