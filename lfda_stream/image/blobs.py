"""The connected patches of light in an image, whatever their shape, with their moments."""

from dataclasses import dataclass, fields
from typing import Any, Self

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Flags, Image, Vector
from lfda_stream.image import background
from lfda_stream.image.sources import NOISE_CELL, SMOOTHED_NOISE, smooth
from lfda_stream.image.strip import to_pixels

_EDGE_SNR, _PEAK_SNR = 4.0, 7.0


@dataclass(frozen=True, eq=False)
class Blobs:
    """Arrays with an entry for each, the highest first. Lengths are in pixels."""

    position: Vector  # x + iy
    peak: Vector  # in units of a pixel's noise, after smoothing
    flux: Vector
    stretch: Vector  # complex: the length of the line that would draw a round one out to this, and its direction
    width: Vector  # FWHM across that, smoothing included
    sharpness: Vector  # the share of the brightest pixel's light that its neighbours lack: 1 for a hot pixel

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))


def find_blobs(flat: Image, valid: Flags, pixels: Image) -> Blobs:
    """The blobs of an image that is binned by two and has no broad sky. `pixels` is the unbinned one."""
    detail = smooth(flat)
    detail -= background.local_sky(detail, valid.astype(np.float32))
    cells = np.nan_to_num(background.noise_cells(detail, valid, NOISE_CELL))
    noise = background.enlarge(np.maximum(cells, np.float32(0.4 * SMOOTHED_NOISE)), NOISE_CELL, flat.shape)
    count, labels = cv2.connectedComponents(((detail > _EDGE_SNR * noise) & valid).view(np.uint8))
    sums, tops = _moments(detail, labels, count)
    x, y = tops[:, 1:].T.astype(int)
    chosen = np.flatnonzero(tops[:, 0] > _PEAK_SNR * noise[y, x])
    chosen = chosen[np.argsort(-tops[chosen, 0], kind="stable")]
    flux = sums[chosen, 0].real
    centre = sums[chosen, 1] / flux
    ellipticity = sums[chosen, 2] / flux - centre**2
    minor = (sums[chosen, 3].real / flux - np.abs(centre) ** 2 - np.abs(ellipticity)) / 2
    stretch = 2 * np.sqrt(12 * ellipticity)
    width = 2 * FWHM_PER_SIGMA * np.sqrt(np.maximum(minor, 0) + 1 / 12)
    return Blobs(
        to_pixels(centre, 2), tops[chosen, 0], 4 * flux, stretch, width, _sharpness(pixels, x[chosen], y[chosen])
    )


@njit(cache=True, nogil=True)
def _moments(image: Image, labels: Image, count: int) -> tuple[Vector, Vector]:
    """For each label, the light's sums of 1, z, z² and |z|²; and the height, x and y of its top."""
    sums, tops = np.zeros((count, 4), np.complex128), np.zeros((count, 3))
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            label = labels[y, x]
            if label:
                light, z = image[y, x], complex(x, y)
                sums[label, 0] += light
                sums[label, 1] += light * z
                sums[label, 2] += light * z * z
                sums[label, 3] += light * (x * x + y * y)
                if light > tops[label, 0]:
                    tops[label, 0], tops[label, 1], tops[label, 2] = light, x, y
    return sums, tops


@njit(cache=True, nogil=True, error_model="numpy")
def _sharpness(pixels: Image, columns: Vector, rows: Vector) -> Vector:
    sharpness = np.zeros(columns.size)
    for index in range(columns.size):
        left, top = 2 * columns[index] - 1, 2 * rows[index] - 1
        if 6 <= left < pixels.shape[1] - 10 and 6 <= top < pixels.shape[0] - 10:
            place = pixels[top : top + 4, left : left + 4].argmax()
            x, y = left + place % 4, top + place // 4
            base = min(pixels[y - 5, x - 5], pixels[y + 5, x - 5], pixels[y - 5, x + 5], pixels[y + 5, x + 5])
            beside = min(pixels[y, x - 1] + pixels[y, x + 1], pixels[y - 1, x] + pixels[y + 1, x]) / 2
            share = (pixels[y, x] - beside) / (pixels[y, x] - base)
            sharpness[index] = min(share, 1.0) if share > 0 else 0.0
    return sharpness
