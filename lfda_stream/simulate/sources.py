"""Stars and galaxies: random populations of them, their images, and the artefacts that bright stars cause.

Each ``draw_`` function adds to `image` in place. Brightness is in the image's own units, positions are (x, y) in
pixels, and angles are in degrees from the x axis towards the y axis.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import ImageShape, Point, heading, near_line, near_point

# Beyond its Gaussian core a star fades as r^-3, the slope of the aureole that dust and the mirror scatter.
WING_FRACTION = 0.06  # of the star's flux
WING_RADIUS_IN_FWHM = 1.5
STARS_PER_PX, GALAXIES_PER_PX = 1.3e-4, 2.0e-4  # about what SDSS catalogues away from the Galactic plane


@dataclass(frozen=True)
class Source:
    """A star, or a galaxy with an exponential disc.

    Attributes
    ----------
    x, y : float
        The centre, px.
    flux : float
        The sum over all pixels, in image units.
    scale_px : float
        The disc's scale length along its major axis. It is 0 for a star.
    axis_ratio : float
        The minor axis over the major axis.
    angle_deg : float
        The direction of the major axis.
    """

    x: float
    y: float
    flux: float
    scale_px: float = 0.0
    axis_ratio: float = 1.0
    angle_deg: float = 0.0


def star_flux(peak: float, seeing_px: float) -> float:
    """Return the total flux of a star whose core reaches `peak` and has the FWHM `seeing_px`."""
    return peak * 2 * math.pi * (seeing_px / FWHM_PER_SIGMA) ** 2 / (1 - WING_FRACTION)


def random_stars(rng: Generator, shape: ImageShape, unit_flux: float, count: int | None = None) -> list[Source]:
    """Return stars at random positions, with fluxes from 2 to 30,000 times `unit_flux`.

    Their number grows by 0.16 dex for each magnitude fainter. Without a `count`, they are as dense as in SDSS.
    """
    count = round(STARS_PER_PX * math.prod(shape)) if count is None else count
    fluxes = unit_flux * _power_law(rng, count, low=2, high=3e4, slope=0.4)
    return _at_random_positions(rng, shape, fluxes)


def random_galaxies(rng: Generator, shape: ImageShape, unit_flux: float, count: int | None = None) -> list[Source]:
    """Return galaxies at random positions, with fluxes from 3 to 10,000 times `unit_flux`.

    Their number grows by 0.36 dex for each magnitude fainter, and the brighter ones are larger. Without a `count`,
    they are as dense as in SDSS.
    """
    count = round(GALAXIES_PER_PX * math.prod(shape)) if count is None else count
    brightness = _power_law(rng, count, low=3, high=1e4, slope=0.9)
    scales = 0.6 * brightness**0.33 * rng.lognormal(0, 0.3, count)
    axis_ratios, angles = rng.uniform(0.2, 1, count), rng.uniform(0, 180, count)
    return _at_random_positions(rng, shape, unit_flux * brightness, scales, axis_ratios, angles)


def _at_random_positions(rng: Generator, shape: ImageShape, fluxes: Vector, *shapes: Vector) -> list[Source]:
    """Return a source for each flux, anywhere in the image. `shapes` are arrays of the later fields of `Source`."""
    xs, ys = (rng.uniform(-0.5, size - 0.5, len(fluxes)) for size in shape[::-1])
    return [Source(*fields) for fields in zip(xs, ys, fluxes, *shapes, strict=True)]


def _power_law(rng: Generator, count: int, *, low: float, high: float, slope: float) -> Vector:
    """Return random values between `low` and `high`, such that the number above v falls as v^-slope."""
    return rng.uniform(high**-slope, low**-slope, count) ** (-1 / slope)


def draw_star(image: Image, star: Source, seeing_px: float, floor: float) -> None:
    """Draw a star's Gaussian core, and its wings out to where they fade below `floor`."""
    sigma, radius = seeing_px / FWHM_PER_SIGMA, WING_RADIUS_IN_FWHM * seeing_px
    core, dx, dy = near_point(image, (star.x, star.y), 6 * sigma)
    core += float(star.flux / star_flux(1, seeing_px)) * np.exp(-(dx**2 + dy**2) / (2 * sigma**2))
    wing_peak = float(star.flux) * WING_FRACTION / (2 * math.pi * radius**2)
    if wing_peak > floor:
        wings, dx, dy = near_point(image, (star.x, star.y), radius * (wing_peak / floor) ** (1 / 3))
        squared = 1 + (dx / radius) ** 2 + (dy / radius) ** 2
        # Without subtracting the floor the wings would end in a square, whose sides are four straight lines.
        wings += np.maximum(wing_peak / (squared * np.sqrt(squared)) - floor, 0)


def draw_galaxy(image: Image, galaxy: Source, seeing_px: float, floor: float) -> None:
    """Draw a galaxy's exponential disc, blurred by the seeing, at least out to where it fades below `floor`.

    The seeing is added to each axis's second moment, which is 3 h^2 for a disc of scale length h. The profile is
    exp(-sqrt(1 + r^2)) and not exp(-r), which rounds the central cusp and makes the integral 4 pi / e.
    """
    blur = seeing_px / FWHM_PER_SIGMA / math.sqrt(3)
    major, minor = math.hypot(galaxy.scale_px, blur), math.hypot(galaxy.scale_px * galaxy.axis_ratio, blur)
    amplitude = float(galaxy.flux) * math.e / (4 * math.pi * major * minor)
    view, dx, dy = near_point(image, (galaxy.x, galaxy.y), major * math.log(max(amplitude / floor, 100)))
    along, across = _along_and_across(dx, dy, galaxy.angle_deg)
    view += amplitude * np.exp(-np.sqrt(1 + (along / major) ** 2 + (across / minor) ** 2))


def draw_thin_disc(
    image: Image, centre: Point, *, angle_deg: float, peak: float, scale_px: float, fwhm_px: float, power: float
) -> None:
    """Draw a galaxy seen exactly edge-on, which is `fwhm_px` thick from end to end.

    Along its length it fades as exp(-(r / scale_px)^power).
    """
    pixels, along, across = near_line(image.shape, centre, heading(angle_deg), 2.5 * fwhm_px)
    radial = (np.hypot(along, fwhm_px / 3) / scale_px) ** power
    image[pixels] += peak * np.exp(-radial - (across * FWHM_PER_SIGMA / fwhm_px) ** 2 / 2)


def draw_spikes(
    image: Image,
    star: Point,
    angle_deg: float,
    level: float,
    reach_px: float,
    seeing_px: float,
    vanes: int,
    slope: float,
) -> None:
    """Draw a star's diffraction spikes, two for each of the `vanes` that hold the secondary mirror.

    They are as wide as the seeing, and fade as r^-slope, reaching `level` at `reach_px` from the star.
    """
    sigma = seeing_px / FWHM_PER_SIGMA
    for angle in angle_deg + 180 * np.arange(vanes) / vanes:
        pixels, along, across = near_line(image.shape, star, heading(angle), 5 * sigma)
        fading = (reach_px**2 / (along**2 + (5 * seeing_px) ** 2)) ** (slope / 2)
        image[pixels] += level * fading * np.exp(-(across**2) / (2 * sigma**2))


def draw_bleed(image: Image, star: Point, *, length_px: float, width_px: float, level: float) -> None:
    """Draw a saturated star's bleed along its columns: flat at `level`, sharp-edged, and longest in the middle."""
    view, dx, dy = near_point(image, (round(star[0]), star[1]), length_px / 2)
    filled = np.abs(dy) < length_px / 2 * (1 - (2 * dx / width_px) ** 2)
    view[filled] = np.maximum(view[filled], level)


def draw_ghost(image: Image, centre: Point, *, radius_px: float, level: float, angle_deg: float) -> None:
    """Draw a bright star's reflection: a defocused image of the pupil, with its hole and the shadows of the vanes."""
    edge_px = 1 + radius_px / 60
    view, dx, dy = near_point(image, centre, radius_px + 8 * edge_px)
    distance = np.hypot(dx, dy)
    inside_rim = (1 + np.tanh((radius_px - distance) / edge_px)) / 2
    outside_hole = (1 + np.tanh((distance - 0.45 * radius_px) / edge_px)) / 2
    from_vane = np.abs(_along_and_across(dx, dy, angle_deg)).min(axis=0)
    view += level * (inside_rim * outside_hole) * (1 - 0.5 * np.exp(-((from_vane / (2 * edge_px)) ** 2)))


def _along_and_across(dx: Image, dy: Image, angle_deg: float) -> tuple[Image, Image]:
    """Return offsets in x and y as distances along and across the direction `angle_deg`."""
    cos, sin = heading(angle_deg)
    return dx * cos + dy * sin, dy * cos - dx * sin
