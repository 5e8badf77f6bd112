"""What mounts, lenses, detectors and processing do to a whole image.

Each function takes an image in units of its noise and a generator for what it leaves to chance, and gives a new one.
"""

import cmath
import math

import cv2
import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import Image

_INTERPOLATED_NOISE = 2 / 3  # what bilinear interpolation leaves


def trailed(image: Image, rng: Generator, *, length_px: float, angle_deg: float, doubled: bool = False) -> Image:
    """The mount drifted, or jumped. Only the sources are smeared, and the noise is drawn anew."""
    reach = math.ceil(length_px / 2) + 2
    kernel = np.zeros((2 * reach + 1, 2 * reach + 1), np.float32)
    for distance in np.linspace(-length_px / 2, length_px / 2, 2 if doubled else 8 * reach):
        point = cmath.rect(distance, math.radians(angle_deg)) + reach * (1 + 1j)
        kernel[round(point.imag), round(point.real)] += 1
    sources = np.where(cv2.GaussianBlur(image, (0, 0), 1.5) > 1, image, np.float32(0))
    return cv2.filter2D(sources, -1, kernel / kernel.sum()) + _noise(rng, image.shape)


def turned(image: Image, angle_deg: float, *, cropped: bool = False) -> Image:
    """Registration has rotated it. NaN is left in the corners, unless it is `cropped` from a larger field."""
    height, width = image.shape
    matrix = cv2.getRotationMatrix2D((width / 2, height / 2), angle_deg, 1)
    result = cv2.warpAffine(image, matrix, (width, height), borderValue=(math.nan,))
    if not cropped:
        return result
    empty_sky = _INTERPOLATED_NOISE * _noise(np.random.default_rng(0), image.shape)
    return np.where(np.isnan(result), empty_sky, result)


def fringed(image: Image, rng: Generator, *, period_px: float, level: float, waviness: float = 0.0) -> Image:
    """Interference in the detector: straight stripes, or wavy ones."""
    phase = (_points(image.shape) * cmath.rect(1, rng.uniform(0, math.pi))).real / period_px
    return image + level * np.sin(2 * np.pi * (phase + waviness * _clouds(rng, image.shape, 200)))


def stacked(
    image: Image, rng: Generator, *, exposures: int = 6, sky_scatter: float = 1.0, dither: float = 0.12
) -> Image:
    """The mean of dithered exposures whose skies differ, so that the edge of each is a seam. `dither` is in frames."""
    height, width = image.shape
    total, count = np.zeros_like(image), np.zeros_like(image)
    for _ in range(exposures):
        centre = (width * (0.5 + rng.uniform(-dither, dither)), height * (0.5 + rng.uniform(-dither, dither)))
        corners = cv2.boxPoints((centre, (0.85 * width, 0.85 * height), rng.normal(0, 2)))
        covered = cv2.fillConvexPoly(np.zeros_like(image), corners.astype(np.int32), (1.0,))
        total += covered * (image + 50 + rng.normal(0, sky_scatter) + 1.5 * _noise(rng, image.shape))
        count += covered
    return total / np.maximum(count, 1)


def with_corrupt_rows(image: Image, rng: Generator, *, level: float) -> Image:
    """A stretch of the readout, a few rows long, is bright and noisy."""
    pixels = image.ravel().copy()
    size = int(image.shape[1] * rng.uniform(0.5, 8))
    start = int(rng.integers(pixels.size - size))
    pixels[start : start + size] += level * (1 + rng.uniform(0, 1) * rng.uniform(-1, 1, size))
    return pixels.reshape(image.shape)


def with_overscan(image: Image, rng: Generator, *, level: float) -> Image:
    """Dark columns at one side, and beside them a bright band that decays."""
    distance = np.arange(image.shape[1]) - rng.integers(5, 50)
    band = level * np.exp(-np.maximum(distance, 0) / rng.uniform(1.5, 12))
    result = np.where(distance < 0, _noise(rng, image.shape) / 2 - rng.uniform(3, 40), image + band)
    return result[:, :: rng.choice([-1, 1])]


def with_nebula(image: Image, rng: Generator, *, level: float, scale_px: float) -> Image:
    """Filaments where a smooth random field passes through zero, on a glow of the same pattern."""
    field = _clouds(rng, image.shape, 6 * scale_px) + 0.15 * _clouds(rng, image.shape, 1.5 * scale_px)
    strength = np.exp(_clouds(rng, image.shape, 5 * scale_px))
    return image + level * strength * (1 / (1 + (field / 0.2) ** 2) + rng.uniform(0, 1))


def through_fisheye(image: Image, rng: Generator, *, sky: float) -> Image:
    """A round sky with a bright horizon, rings of reflection, and roofs and trees along its rim."""
    height, width = image.shape
    offset = _points(image.shape) - complex(width * rng.uniform(0.45, 0.55), height * rng.uniform(0.45, 0.55))
    radius = np.abs(offset) / (min(image.shape) * rng.uniform(0.45, 0.7))
    glow = sky * (1 + rng.uniform(0, 2) * radius**8 * (1.2 + np.cos(np.angle(offset) - rng.uniform(0, 7))) / 2)
    seen = cv2.GaussianBlur(((radius < 1) & ~_skyline(rng, radius)).astype(np.float32), (0, 0), rng.uniform(0.8, 3))
    result = seen * (image + glow) + np.sqrt(1 - seen.clip(0, 1) ** 2) * rng.uniform(0.4, 1) * _noise(rng, image.shape)
    for _ in range(rng.integers(4)):
        ring = np.exp(-(((radius - rng.uniform(0.93, 1.2)) / rng.uniform(0.003, 0.03)) ** 2))
        result += sky * rng.uniform(0.02, 0.4) * ring * (1 + np.cos(np.angle(offset) - rng.uniform(0, 7))) ** 2 / 2
    return result


def _skyline(rng: Generator, radius: Image) -> Image:
    hidden = np.zeros(radius.shape, np.uint8)
    rim = np.argwhere(np.abs(radius[::4, ::4] - 0.98) < 0.02)[:, ::-1] * 4
    for x, y in rim[rng.integers(len(rim), size=6)].tolist():
        roof = cv2.boxPoints(((x, y), tuple(rng.uniform(40, 220, 2)), rng.uniform(0, 90)))
        cv2.fillConvexPoly(hidden, roof.astype(np.int32), (1,))
    for x, y in rim[rng.integers(len(rim), size=4)].tolist():
        for branch in rng.normal(0, 45, (14, 2)):
            cv2.line(hidden, (x, y), (int(x + branch[0]), int(y + branch[1])), (1,), int(rng.integers(2, 8)))
    return hidden > 0


def behind_mosaic(image: Image, rng: Generator, *, sky_photons: float = 4000) -> Image:
    """The raw counts of a colour camera."""
    response = np.tile([[0.5, 1.0], [1.0, 0.3]], (image.shape[0] // 2 + 1, image.shape[1] // 2 + 1))
    response = response[: image.shape[0], : image.shape[1]]
    light = np.where(cv2.GaussianBlur(image, (0, 0), 1.5) > 0.8, image, 0).clip(0, 1e4)
    return rng.poisson(response * (sky_photons + math.sqrt(sky_photons) * light)).astype(np.float32)


def _points(shape: tuple[int, ...]) -> Image:
    return np.arange(shape[1], dtype=np.float32) + np.complex64(1j) * np.arange(shape[0], dtype=np.float32)[:, None]


def _noise(rng: Generator, shape: tuple[int, ...]) -> Image:
    return rng.standard_normal(shape, dtype=np.float32)


def _clouds(rng: Generator, shape: tuple[int, ...], scale_px: float) -> Image:
    """A smooth random field of unit scatter."""
    coarse = cv2.GaussianBlur(_noise(rng, tuple(int(4 * size / scale_px) + 8 for size in shape)), (0, 0), 2)
    return cv2.resize(coarse / coarse.std(), shape[::-1], interpolation=cv2.INTER_CUBIC)
