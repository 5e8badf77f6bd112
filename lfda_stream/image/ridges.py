"""The crest lines of an image at one scale, after Steger (1998, IEEE PAMI 20, 113).

A point is on a ridge if the brightness curves down across some direction, hardly at all along it, and peaks there.
scikit-image's ridge filters give a strength but not the crest, and take ten times as long as all of this.
"""

import math

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image import background

_SMOOTHING_BINS, _KERNEL_BINS = 1.1, 9  # the Gaussian's sigma, which matches lines 2.6 bins wide; and its extent
_MIN_SNR = 2.8  # of one point; low, because it takes a row of them to make a piece
_NOISE_CELL, _NOISE_STRIDE = 24, 3  # bins: a noise cell, and the step between its 64 samples
_WHITE_NOISE = 0.155  # of a second difference, after the smoothing, for bins of unit noise
_WEAKER_NOISE, _NOISE_FLOOR = 0.59, 0.9  # fractions of that: left in the weaker curvature; the least believed
_MIXED = 0.29  # a quarter, and more for the longer reach of a diagonal difference, which blurs it
_MAX_OFFSET = 0.85  # bins from a bin's centre to its crest; over half a diagonal, so that crests have no holes
_MAX_TURN = math.radians(25)  # between neighbouring points of one crest; more is a branch or a star's rim
_MIN_POINTS = 5  # in a piece; noise makes many shorter ones


def crest_pieces(image: Image, valid: Flags, bin_noise: float) -> list[tuple[Vector, Vector]]:
    """Return the unbranched stretches of crest, each as its points (x + iy, in bins) and their S/N.

    `bin_noise` is the noise that one bin of `image` would have if the noise were white.
    """
    smooth = cv2.GaussianBlur(image, (_KERNEL_BINS, _KERNEL_BINS), _SMOOTHING_BINS, borderType=cv2.BORDER_REPLICATE)
    on_crest, points, snr = _crest_points(smooth, valid, _noise(smooth, valid, bin_noise))
    labels: Vector = cv2.connectedComponents(on_crest.view(np.uint8))[1][on_crest]
    kept = np.flatnonzero(np.bincount(labels)[labels] >= _MIN_POINTS)
    order = kept[np.argsort(labels[kept], kind="stable")]
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if order.size else []
    return [(points[group], snr[group]) for group in groups]


def _noise(smooth: Image, valid: Flags, bin_noise: float) -> Image:
    """Return the noise of the curvature in each cell.

    It is measured on the weaker of the two principal curvatures, which noise and stars raise and ridges do not.
    """
    sampled = np.ascontiguousarray(valid[::_NOISE_STRIDE, ::_NOISE_STRIDE])
    cells = np.nan_to_num(background.noise_cells(_weaker_curvature(smooth), sampled, _NOISE_CELL // _NOISE_STRIDE))
    return np.maximum(cells / np.float32(_WEAKER_NOISE), np.float32(_NOISE_FLOOR * _WHITE_NOISE * bin_noise))


@njit(cache=True, inline="always")
def _curvatures(image: Image, x: int, y: int) -> tuple[float, float, float]:
    """Return the mean of the two principal curvatures, and half their difference as a vector (cos, sin).

    The vector's angle is twice that of the principal axis.
    """
    xx = image[y, x - 1] + image[y, x + 1] - 2 * image[y, x]
    yy = image[y - 1, x] + image[y + 1, x] - 2 * image[y, x]
    xy = (image[y + 1, x + 1] + image[y - 1, x - 1] - image[y + 1, x - 1] - image[y - 1, x + 1]) * _MIXED
    return (xx + yy) / 2, (xx - yy) / 2, xy


@njit(cache=True, nogil=True)
def _weaker_curvature(image: Image) -> Image:
    """Return the principal curvature that is nearer to zero, at every third bin of every third row."""
    height, width = image.shape
    weaker = np.zeros((-(-height // _NOISE_STRIDE), -(-width // _NOISE_STRIDE)), np.float32)
    for y in range(_NOISE_STRIDE, height - 1, _NOISE_STRIDE):
        for x in range(_NOISE_STRIDE, width - 1, _NOISE_STRIDE):
            mean, cos, sin = _curvatures(image, x, y)
            weaker[y // _NOISE_STRIDE, x // _NOISE_STRIDE] = abs(mean) - math.sqrt(cos * cos + sin * sin)
    return weaker


@njit(cache=True, nogil=True, error_model="numpy")
def _crest_points(image: Image, valid: Flags, noise: Image) -> tuple[Flags, Vector, Vector]:
    """Return which bins are on a crest, and for those in row order the crest's position and S/N."""
    height, width = image.shape
    normals = np.zeros((height, width), np.complex64)
    found, strengths = [], np.empty(width, np.float32)
    for y in range(1, height - 1):
        _ridge_curvatures(image, y, strengths)
        for x in range(1, width - 1):
            across, sigma = strengths[x], noise[y // _NOISE_CELL, np.uint32(x) // np.uint32(_NOISE_CELL)]
            if across < _MIN_SNR * sigma or not valid[y, x]:
                continue
            _, cos, sin = _curvatures(image, x, y)
            spread = math.sqrt(cos * cos + sin * sin)
            normal = np.sqrt(complex(-cos, -sin) / spread)
            rise_x, rise_y = image[y, x + 1] - image[y, x - 1], image[y + 1, x] - image[y - 1, x]
            offset = (rise_x * normal.real + rise_y * normal.imag) / (2 * across)
            if abs(offset) < _MAX_OFFSET:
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
    """Write into `result` the curvature across the ridge in each bin of row `y`, or 0 if there is none.

    A ridge curves at least twice as much across as along. The loop is written so that the compiler vectorises it.
    """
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
    """Return whether a neighbouring crest point runs in another direction than this one."""
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            if abs((normals[row, column] * normals[y, x].conjugate()).imag) > math.sin(_MAX_TURN):
                return True
    return False
