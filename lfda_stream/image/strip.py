"""Strips: the pixels near a line, gathered into cells along and across it. Also masking and sampling along lines."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import Segment

FILTER_REACH = 1.1  # in FWHM to each side: a Gaussian has 99% of its flux within this
_ARC_CORNERS, _SUBPIXEL_BITS = 33, 4  # a polygon follows an arc to 0.1% of its bow; OpenCV draws it to 1/16 bin
_TABLE_STEPS = 4  # entries for each bin in the table of a smooth profile


@dataclass(frozen=True, eq=False)
class Strip:
    """The weighted sums of the pixels near a line, in a grid of cells indexed [along, across].

    Each pixel falls in one cell and nothing is interpolated, so the cells' errors are independent.
    """

    flux: Image  # sum of weight * value
    weight: Image  # sum of weights
    moment: Vector  # sum of weight * distance across the line, for each column of cells
    along_px: float  # the length of a cell
    across_px: float  # its width

    @property
    def centre(self) -> int:
        """The index of the column of cells on the line itself."""
        return self.flux.shape[1] // 2

    @property
    def along(self) -> Vector:
        """The distance of each row's middle from the line's start, px."""
        return (np.arange(self.flux.shape[0]) + 0.5) * self.along_px

    @property
    def across(self) -> Vector:
        """The distance of each column's middle from the line, px, positive to its left."""
        return (np.arange(self.flux.shape[1]) - self.centre) * self.across_px

    def matched(self, fwhm_px: float) -> tuple[Image, Image]:
        """Return flux and weight under a Gaussian filter across the line, centred on each cell in turn.

        Their ratio is the peak brightness of a trail there, and the weight is its inverse variance.
        """
        profile, squared = _filter(fwhm_px / self.across_px)
        return _correlate(self.flux, profile), _correlate(self.weight, squared)

    def on_line(self, fwhm_px: float, path: Vector | None = None) -> tuple[Vector, Vector]:
        """Return the results of `matched` for the middle column only, or for each row's column in `path`."""
        columns = np.full(len(self.flux), self.centre) if path is None else path
        return _filter_at(self.flux, self.weight, _filter(fwhm_px / self.across_px)[0], columns)


@lru_cache(maxsize=32)
def _filter(fwhm_cells: float) -> tuple[Vector, Vector]:
    reach = math.ceil(FILTER_REACH * fwhm_cells)
    profile = gaussian(np.arange(-reach, reach + 1), fwhm_cells)
    return profile, profile**2


@njit(cache=True, nogil=True)
def _filter_at(flux: Image, weight: Image, profile: Vector, columns: Vector) -> tuple[Vector, Vector]:
    """Return flux and weight under a filter `profile` that is centred on one column of each row."""
    sums, weights = np.zeros(columns.size), np.zeros(columns.size)
    for row in range(columns.size):
        first = columns[row] - profile.size // 2
        for tap in range(max(0, -first), min(profile.size, flux.shape[1] - first)):
            sums[row] += flux[row, first + tap] * profile[tap]
            weights[row] += weight[row, first + tap] * profile[tap] ** 2
    return sums, weights


def gaussian(offsets: Vector, fwhm: float) -> Vector:
    """Return a Gaussian of peak 1 at these offsets from its centre."""
    return np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / fwhm) ** 2)


def significance(flux: Image, weight: Image) -> Image:
    """Return the S/N of weighted sums, which is zero where there are no data."""
    return flux / np.sqrt(np.maximum(weight, 1e-12))


def _correlate(cells: Image, kernel: Vector) -> Image:
    return cv2.sepFilter2D(cells, -1, kernel, np.ones(1), borderType=cv2.BORDER_CONSTANT)


def extract_strip(
    value: Image, weight: Image, step: int, segment: Segment, *, reach_px: float, along_px: float, across_px: float
) -> Strip:
    """Return the strip within `reach_px` of a segment, from an image binned by `step`.

    Its cells are `across_px` wide, and as near to `along_px` long as divides the segment evenly. `weight` has the shape
    of `value`, or is binned by two more.
    """
    if not 0 < segment.length < math.inf:  # the kernel checks no bounds
        raise ValueError(f"{segment} has no length")
    cells_along = max(1, round(segment.length / along_px))
    along_px = segment.length / cells_along
    shape = (cells_along, 2 * math.ceil(reach_px / across_px) + 1)
    flux, total, moment = np.zeros(shape), np.zeros(shape), np.zeros(shape[1])
    start = to_bins(segment.start, step)
    cell = along_px / step, across_px / step
    _gather(value, weight, start, segment.direction, float(segment.bow / across_px), *cell, flux, total, moment)
    return Strip(flux, total, moment * across_px, along_px, across_px)


@njit(cache=True, inline="always")
def _row_span(first: float, last: float, at_zero: float, slope: float, low: float, high: float) -> tuple[float, float]:
    """Narrow [first, last] to the x at which `at_zero + slope * x` lies between `low` and `high`."""
    if abs(slope) < 1e-9:
        return (first, last) if low <= at_zero <= high else (1.0, 0.0)
    one, other = (low - at_zero) / slope, (high - at_zero) / slope
    return max(first, min(one, other)), min(last, max(one, other))


@njit(cache=True, nogil=True)
def _gather(
    value: Image,
    weight: Image,
    start: complex,
    direction: complex,
    bow: float,
    along: float,
    across: float,
    flux: Image,
    total: Image,
    moment: Vector,
) -> None:
    """Add each bin near a line to its cell of `flux`, `total` (the weights) and `moment`.

    `start` and the cell's sides, `along` and `across`, are in bins, and `bow` is in cells. Below, u is a bin's position
    along the line and t is that across it, both in cells.
    """
    shift = 0 if weight.shape == value.shape else 1
    rows, columns = flux.shape
    du, dt = direction.real / along, -direction.imag / across
    end_y, reach = start.imag + rows * along * direction.imag, (columns / 2 + abs(bow)) * across + 1
    top, bottom = int(min(start.imag, end_y) - reach), int(max(start.imag, end_y) + reach)
    for y in range(max(top, 0), min(bottom + 1, weight.shape[0] << shift)):
        origin = (complex(0, y) - start) * direction.conjugate()
        u0, t0 = origin.real / along, origin.imag / across + columns / 2
        first, last = _row_span(0.0, (weight.shape[1] << shift) - 1.0, u0, du, 0.0, rows)
        first, last = _row_span(first, last, t0, dt, min(bow, 0.0), columns + max(bow, 0.0))
        if first > last:
            continue
        for x in range(math.ceil(first), int(last) + 1):  # unsigned indices spare numba the test for negative ones
            w = weight[y >> shift, np.uintp(x >> shift)]
            if w > 0:
                t = t0 + dt * x
                if bow:  # in cells
                    fraction = (u0 + du * x) / rows
                    t -= 4 * bow * fraction * (1 - fraction)
                    if not 0 <= t < columns:
                        continue
                row = np.uintp(min(max(int(u0 + du * x), 0), rows - 1))
                column = np.uintp(min(max(int(t), 0), columns - 1))
                flux[row, column] += w * np.float64(value[y, np.uintp(x)])
                total[row, column] += w
                moment[column] += w * (t - columns / 2)


def erase(image: Image, step: int, segment: Segment, low_px: float, high_px: float) -> None:
    """Zero the bins between two distances across a segment, in an image binned by `step`."""
    along = np.linspace(0, segment.length, _ARC_CORNERS if segment.bow else 2)
    outline = to_bins(np.concatenate([segment.point(along, low_px), segment.point(along[::-1], high_px)]), step)
    corners = np.rint(outline.view(float).reshape(-1, 2) * 2**_SUBPIXEL_BITS).astype(np.int32)
    if segment.bow:
        cv2.fillPoly(image, [corners], (0,), shift=_SUBPIXEL_BITS)
    else:
        cv2.fillConvexPoly(image, corners, (0,), shift=_SUBPIXEL_BITS)


def subtract(image: Image, step: int, segment: Segment, distances_px: Vector, profile: Vector) -> None:
    """Subtract in place a profile, the same on both sides of a segment, from an image binned by `step`."""
    start, reach = to_bins(segment.start, step), distances_px[-1] / step
    table = np.interp(np.arange(0, _TABLE_STEPS * reach + 2) / _TABLE_STEPS, distances_px / step, profile)
    _subtract(image, start, segment.direction, segment.length / step, float(segment.bow / step), reach, table)


@njit(cache=True, nogil=True)
def _subtract(
    image: Image, start: complex, direction: complex, length: float, bow: float, reach: float, table: Vector
) -> None:
    """Subtract `table`, a profile against the distance from a line, within `reach`. Lengths are in bins."""
    for y in range(image.shape[0]):
        origin = (complex(0, y) - start) * direction.conjugate()
        first, last = _row_span(0.0, image.shape[1] - 1.0, origin.real, direction.real, 0.0, length)
        first, last = _row_span(first, last, origin.imag, -direction.imag, min(bow, 0.0) - reach, max(bow, 0.0) + reach)
        if first <= last:
            for x in range(math.ceil(first), int(last) + 1):
                fraction = (origin.real + direction.real * x) / length
                distance = abs(origin.imag - direction.imag * x - 4 * bow * fraction * (1 - fraction))
                if distance <= reach:
                    image[y, x] -= table[int(_TABLE_STEPS * distance + 0.5)]


def sample(image: Image, step: int, points: Any) -> Image:
    """Return an image binned by `step`, interpolated at pixel positions. Points outside get the edge's value."""
    bins = to_bins(np.asarray(points, complex), step)
    return _sample(image, bins.ravel()).reshape(bins.shape)


@njit(cache=True, nogil=True)
def _sample(image: Image, points: Vector) -> Vector:
    """Return the bilinear interpolation of an image at points (x + iy) in its own grid."""
    # scipy's map_coordinates spends longer on setting up than on the few thousand points that it is asked for.
    values = np.empty(points.size)
    height, width = image.shape
    for index in range(points.size):
        x = min(points[index].real, width - 1.0) if points[index].real > 0 else 0.0
        y = min(points[index].imag, height - 1.0) if points[index].imag > 0 else 0.0
        left, top = int(x), int(y)
        right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
        upper = image[top, left] + (x - left) * (image[top, right] - image[top, left])
        lower = image[bottom, left] + (x - left) * (image[bottom, right] - image[bottom, left])
        values[index] = upper + (y - top) * (lower - upper)
    return values


def to_bins(points: Any, step: int) -> Any:
    """Return pixel positions (x + iy) as positions in an image binned by `step`."""
    return (points - (step - 1) / 2 * (1 + 1j)) / step


def to_pixels(points: Any, step: int) -> Any:
    """Return positions (x + iy) in an image binned by `step` as pixel positions."""
    return points * step + (step - 1) / 2 * (1 + 1j)
