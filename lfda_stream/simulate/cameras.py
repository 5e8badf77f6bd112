"""What mounts, lenses, detectors and processing do to a whole image.

Each function takes an image in sigma, the noise of one pixel, and returns a new one, as `Sky.changed` expects. Levels
are in sigma too. Whatever a function's arguments leave open is drawn from `rng`.
"""

import cmath
import math

import cv2
import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import Image

_INTERPOLATED_NOISE = 2 / 3  # the fraction of a pixel's noise that is left after bilinear interpolation


def trailed(image: Image, rng: Generator, *, length_px: float, angle_deg: float, doubled: bool = False) -> Image:
    """Return the image with every source trailed by `length_px`, as when the mount drifts.

    With `doubled` the mount jumped instead, and every source appears twice. Only the sources are smeared, and the noise
    is drawn anew, so that it stays uncorrelated.
    """
    reach = math.ceil(length_px / 2) + 2
    kernel = np.zeros((2 * reach + 1, 2 * reach + 1), np.float32)
    for distance in np.linspace(-length_px / 2, length_px / 2, 2 if doubled else 8 * reach):
        point = cmath.rect(distance, math.radians(angle_deg)) + reach * (1 + 1j)
        kernel[round(point.imag), round(point.real)] += 1
    sources = np.where(cv2.GaussianBlur(image, (0, 0), 1.5) > 1, image, np.float32(0))
    return cv2.filter2D(sources, -1, kernel / kernel.sum()) + _noise(rng, image.shape)


def rotated(image: Image, angle_deg: float, *, cropped: bool = False) -> Image:
    """Return the image rotated about its centre, as registration leaves it.

    The corners that have no data are NaN. With `cropped` they hold empty sky, as if cut from a larger field.
    """
    height, width = image.shape
    matrix = cv2.getRotationMatrix2D((width / 2, height / 2), angle_deg, 1)
    result = cv2.warpAffine(image, matrix, (width, height), borderValue=(math.nan,))
    if not cropped:
        return result
    empty_sky = _INTERPOLATED_NOISE * _noise(np.random.default_rng(0), image.shape)
    return np.where(np.isnan(result), empty_sky, result)


def fringed(image: Image, rng: Generator, *, period_px: float, level: float, waviness: float = 0.0) -> Image:
    """Return the image with interference fringes of the amplitude `level`, in a random direction.

    `waviness` is the rms shift of the fringes, in periods. At 0 they are straight stripes.
    """
    phase = (_pixel_positions(image.shape) * cmath.rect(1, rng.uniform(0, math.pi))).real / period_px
    return image + level * np.sin(2 * np.pi * (phase + waviness * _smooth_field(rng, image.shape, 200)))


def stacked(
    image: Image, rng: Generator, *, exposures: int = 6, sky_scatter: float = 1.0, dither: float = 0.12
) -> Image:
    """Return the mean of dithered exposures whose sky levels differ, so that the edge of each leaves a seam.

    `sky_scatter` is the standard deviation of the sky levels, and `dither` is the largest shift as a fraction of the
    image's size. Pixels that no exposure covers are 0.
    """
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
    """Return the image with a bright, noisy stretch of the readout, from half a row to eight rows long."""
    pixels = image.ravel().copy()
    size = int(image.shape[1] * rng.uniform(0.5, 8))
    start = int(rng.integers(pixels.size - size))
    pixels[start : start + size] += level * (1 + rng.uniform(0, 1) * rng.uniform(-1, 1, size))
    return pixels.reshape(image.shape)


def with_overscan(image: Image, rng: Generator, *, level: float) -> Image:
    """Return the image with dark overscan columns at its left or right, and a fading bright band beside them."""
    distance = np.arange(image.shape[1]) - rng.integers(5, 50)
    band = level * np.exp(-np.maximum(distance, 0) / rng.uniform(1.5, 12))
    result = np.where(distance < 0, _noise(rng, image.shape) / 2 - rng.uniform(3, 40), image + band)
    return result[:, :: rng.choice([-1, 1])]


def with_nebula(image: Image, rng: Generator, *, level: float, scale_px: float) -> Image:
    """Return the image with a nebula: a patchy glow, and curved filaments whose size is set by `scale_px`.

    The filaments lie where a smooth random field passes through zero.
    """
    field = _smooth_field(rng, image.shape, 6 * scale_px) + 0.15 * _smooth_field(rng, image.shape, 1.5 * scale_px)
    strength = np.exp(_smooth_field(rng, image.shape, 5 * scale_px))
    return image + level * strength * (1 / (1 + (field / 0.2) ** 2) + rng.uniform(0, 1))


def through_fisheye(image: Image, rng: Generator, *, sky_level: float) -> Image:
    """Return the image as an all-sky camera sees it.

    The sky is a disc of the brightness `sky_level` that brightens towards the horizon. Roofs and trees stand along its
    rim, and up to three rings of reflection lie near it.
    """
    height, width = image.shape
    offset = _pixel_positions(image.shape) - complex(width * rng.uniform(0.45, 0.55), height * rng.uniform(0.45, 0.55))
    radius = np.abs(offset) / (min(image.shape) * rng.uniform(0.45, 0.7))
    azimuth = np.angle(offset)
    glow = sky_level * (1 + rng.uniform(0, 2) * radius**8 * (1.2 + np.cos(azimuth - rng.uniform(0, 7))) / 2)
    open_sky = (radius < 1) & ~_skyline(rng, radius)
    visible = cv2.GaussianBlur(open_sky.astype(np.float32), (0, 0), rng.uniform(0.8, 3))
    dark_noise = np.sqrt(1 - visible.clip(0, 1) ** 2) * rng.uniform(0.4, 1) * _noise(rng, image.shape)
    result = visible * (image + glow) + dark_noise
    for _ in range(rng.integers(4)):
        ring = np.exp(-(((radius - rng.uniform(0.93, 1.2)) / rng.uniform(0.003, 0.03)) ** 2))
        result += sky_level * rng.uniform(0.02, 0.4) * ring * (1 + np.cos(azimuth - rng.uniform(0, 7))) ** 2 / 2
    return result


def _skyline(rng: Generator, radius: Image) -> Image:
    """Return a mask of six roofs and four trees on the horizon, which is where `radius` is 1."""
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
    """Return the raw counts of a colour camera: the image behind a Bayer filter, with photon noise.

    `sky_photons` is the sky level in a green pixel. The result is in photons, and not in sigma.
    """
    response = np.tile([[0.5, 1.0], [1.0, 0.3]], (image.shape[0] // 2 + 1, image.shape[1] // 2 + 1))
    response = response[: image.shape[0], : image.shape[1]]
    sources = np.where(cv2.GaussianBlur(image, (0, 0), 1.5) > 0.8, image, 0).clip(0, 1e4)
    return rng.poisson(response * (sky_photons + math.sqrt(sky_photons) * sources)).astype(np.float32)


def _pixel_positions(shape: tuple[int, ...]) -> Image:
    """Return the position of every pixel as x + iy."""
    return np.arange(shape[1], dtype=np.float32) + np.complex64(1j) * np.arange(shape[0], dtype=np.float32)[:, None]


def _noise(rng: Generator, shape: tuple[int, ...]) -> Image:
    """Return Gaussian noise with a standard deviation of 1."""
    return rng.standard_normal(shape, dtype=np.float32)


def _smooth_field(rng: Generator, shape: tuple[int, ...], scale_px: float) -> Image:
    """Return a random field with a standard deviation of 1, whose features are about `scale_px` across."""
    coarse = cv2.GaussianBlur(_noise(rng, tuple(int(4 * size / scale_px) + 8 for size in shape)), (0, 0), 2)
    return cv2.resize(coarse / coarse.std(), shape[::-1], interpolation=cv2.INTER_CUBIC)
