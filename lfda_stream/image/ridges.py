"""The crest lines of an image at one scale, after Steger (1998, IEEE PAMI 20, 113).

A point is on a ridge if the light curves down across some direction, hardly at all along it, and peaks there.
scikit-image's ridge filters give a strength but not the crest, and take ten times as long as all of this.
"""

import math

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image import background

SMOOTHING_BINS = 1.1
MIN_SNR = 2.8  # of one point; it takes a row of them to make a piece
_NOISE_CELL = 24  # bins
_WHITE_NOISE = 0.155  # of a second difference, after the smoothing, for bins of unit noise
_WEAKER_NOISE = 0.59  # what is left of that in the weaker curvature
_MIXED = 0.29  # a quarter, and more for the longer reach of a diagonal difference, which blurs it
_MAX_TURN = math.radians(25)  # between neighbouring points of one crest
_MIN_POINTS = 5


def crest_pieces(image: Image, valid: Flags, bin_noise: float) -> list[tuple[Vector, Vector]]:
    """The unbranched stretches of crest, each as its points (x + iy, in bins) and their S/N."""
    smooth = cv2.GaussianBlur(image, (9, 9), SMOOTHING_BINS, borderType=cv2.BORDER_REPLICATE)
    on_crest, points, snr = _crest_points(smooth, valid, _noise(smooth, valid, bin_noise))
    labels: Vector = cv2.connectedComponents(on_crest.view(np.uint8))[1][on_crest]
    kept = np.flatnonzero(np.bincount(labels)[labels] >= _MIN_POINTS)
    order = kept[np.argsort(labels[kept], kind="stable")]
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if order.size else []
    return [(points[group], snr[group]) for group in groups]


def _noise(smooth: Image, valid: Flags, bin_noise: float) -> Image:
    """For each cell, from the weaker of the two curvatures, which noise and stars raise and ridges do not."""
    cells = background.noise_cells(_weaker_curvature(smooth), np.ascontiguousarray(valid[::3, ::3]), _NOISE_CELL // 3)
    return np.maximum(np.nan_to_num(cells) / np.float32(_WEAKER_NOISE), np.float32(0.9 * _WHITE_NOISE * bin_noise))


@njit(cache=True, inline="always")
def _curvatures(image: Image, x: int, y: int) -> tuple[float, float, float]:
    """The mean of the two principal curvatures, and half their difference as a vector at twice the angle."""
    xx = image[y, x - 1] + image[y, x + 1] - 2 * image[y, x]
    yy = image[y - 1, x] + image[y + 1, x] - 2 * image[y, x]
    xy = (image[y + 1, x + 1] + image[y - 1, x - 1] - image[y + 1, x - 1] - image[y - 1, x + 1]) * _MIXED
    return (xx + yy) / 2, (xx - yy) / 2, xy


@njit(cache=True, nogil=True)
def _weaker_curvature(image: Image) -> Image:
    height, width = image.shape
    weaker = np.zeros((-(-height // 3), -(-width // 3)), np.float32)
    for y in range(3, height - 1, 3):
        for x in range(3, width - 1, 3):
            mean, cos, sin = _curvatures(image, x, y)
            weaker[y // 3, x // 3] = abs(mean) - math.sqrt(cos * cos + sin * sin)
    return weaker


@njit(cache=True, nogil=True, error_model="numpy")
def _crest_points(image: Image, valid: Flags, noise: Image) -> tuple[Flags, Vector, Vector]:
    """Which bins are on a crest; and, in their order, where it is within each, and its S/N."""
    height, width = image.shape
    normals = np.zeros((height, width), np.complex64)
    found, strengths = [], np.empty(width, np.float32)
    for y in range(1, height - 1):
        _ridge_curvatures(image, y, strengths)
        for x in range(1, width - 1):
            across, sigma = strengths[x], noise[y // _NOISE_CELL, np.uint32(x) // np.uint32(_NOISE_CELL)]
            if across < MIN_SNR * sigma or not valid[y, x]:
                continue
            _, cos, sin = _curvatures(image, x, y)
            spread = math.sqrt(cos * cos + sin * sin)
            normal = np.sqrt(complex(-cos, -sin) / spread)
            slope = (image[y, x + 1] - image[y, x - 1]) * normal.real + (
                image[y + 1, x] - image[y - 1, x]
            ) * normal.imag
            offset = slope / (2 * across)
            if abs(offset) < 0.85:
                normals[y, x] = normal
                found.append((x, y, complex(x, y) + offset * normal, across / sigma))
    on_crest = np.zeros((height, width), np.bool_)
    points, snr, count = np.empty(len(found), np.complex128), np.empty(len(found)), 0
    for x, y, point, strength in found:
        if not _branches(normals, x, y):
            on_crest[y, x], points[count], snr[count] = True, point, strength
            count += 1
    return on_crest, points[:count], snr[:count]


@njit(cache=True, nogil=True, fastmath=True)
def _ridge_curvatures(image: Image, y: int, result: Vector) -> None:
    """The curvature across the ridge in each bin of a row; 0 where it is no ridge. The loop is vectorised."""
    above, row, below = image[y - 1], image[y], image[y + 1]
    for x in range(row.size - 2):
        xx, yy = row[x] + row[x + 2] - row[x + 1] - row[x + 1], above[x + 1] + below[x + 1] - row[x + 1] - row[x + 1]
        sin = (below[x + 2] + above[x] - below[x] - above[x + 2]) * np.float32(_MIXED)
        mean, cos = (xx + yy) * np.float32(0.5), (xx - yy) * np.float32(0.5)
        spread = np.sqrt(cos * cos + sin * sin)
        across, along = spread - mean, abs(mean + spread)
        result[x + 1] = across if along + along <= across else np.float32(0)


@njit(cache=True, inline="always")
def _branches(normals: Image, x: int, y: int) -> bool:
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            if abs((normals[row, column] * normals[y, x].conjugate()).imag) > math.sin(_MAX_TURN):
                return True
    return False
