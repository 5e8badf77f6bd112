"""Straight things that are not trails. Each function adds one to `image` in place; levels are in image units."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import Point, heading, near_line, near_point


def draw_spikes(
    image: Image,
    star: Point,
    *,
    angle_deg: float,
    level: float,
    reach: float,
    seeing_px: float,
    vanes: int = 2,
    slope: float = 2,
) -> None:
    """Two spikes for each vane, as wide as the seeing, that fall as r^-slope, to `level` at `reach`."""
    sigma = seeing_px / FWHM_PER_SIGMA
    for angle in angle_deg + 180 * np.arange(vanes) / vanes:
        pixels, along, across = near_line(image.shape, star, heading(angle), 5 * sigma)
        image[pixels] += (
            level
            * (reach**2 / (along**2 + (5 * seeing_px) ** 2)) ** (slope / 2)
            * np.exp(-(across**2) / (2 * sigma**2))
        )


def draw_disc(
    image: Image, centre: Point, *, angle_deg: float, level: float, scale: float, fwhm_px: float, power: float = 1
) -> None:
    """A disc seen exactly edge-on, as thick at its ends as in its middle, that falls as exp(-(r / scale)^power)."""
    pixels, along, across = near_line(image.shape, centre, heading(angle_deg), 2.5 * fwhm_px)
    radial = (np.hypot(along, fwhm_px / 3) / scale) ** power
    image[pixels] += level * np.exp(-radial - (across * FWHM_PER_SIGMA / fwhm_px) ** 2 / 2)


def draw_bleed(image: Image, star: Point, *, length: float, level: float, width: float = 4.4) -> None:
    """Charge that overflowed along the columns: flat-topped, sharp-edged, and longest in the middle column."""
    view, dx, dy = near_point(image, (round(star[0]), star[1]), length / 2)
    filled = np.abs(dy) < length / 2 * (1 - (2 * dx / width) ** 2)
    view[filled] = np.maximum(view[filled], level)


def draw_banding(image: Image, rng: np.random.Generator, *, rms: float) -> None:
    """A bias that wanders from row to row: half of its variance is white, half lasts for a few rows."""
    white, slow = rng.standard_normal((2, len(image)))
    slow = gaussian_filter1d(slow, 2.0)
    image += (rms * (white + slow / math.sqrt(np.mean(slow**2))) / math.sqrt(2)).astype(np.float32)[:, None]


def draw_bright_edge(image: Image, *, side: str, level: float, width: float) -> None:
    """A glow that fades exponentially from one side: left, right, bottom (row 0) or top."""
    from_edge = {"left": image, "right": image[:, ::-1], "bottom": image.T, "top": image.T[:, ::-1]}[side]
    from_edge += level * np.exp(-np.arange(from_edge.shape[1], dtype=np.float32) / width)


def draw_ghost(image: Image, centre: Point, *, radius: float, level: float, angle_deg: float) -> None:
    """A bright star's reflection: a far defocused pupil, with its hole and the shadows of the vanes."""
    softness = 1 + radius / 60
    view, dx, dy = near_point(image, centre, radius + 8 * softness)
    distance = np.hypot(dx, dy)
    cos, sin = heading(angle_deg)
    from_vane = np.minimum(np.abs(dx * cos + dy * sin), np.abs(dy * cos - dx * sin))
    ring = _soft_step((radius - distance) / softness) * _soft_step((distance - 0.45 * radius) / softness)
    view += level * ring * (1 - 0.5 * np.exp(-((from_vane / (2 * softness)) ** 2)))


def draw_cosmic_ray(image: Image, start: Point, *, angle_deg: float, length: float, level: float) -> None:
    """A particle's track. It never passed through the optics, so it is about one pixel wide."""
    pixels, along, across = near_line(image.shape, start, heading(angle_deg), 1)
    image[pixels] += level * np.maximum(1 - np.abs(across), 0) * ((along >= 0) & (along <= length))


def _soft_step(x: Vector) -> Vector:
    return (1 + np.tanh(x)) / 2
