"""Robust estimates of sky and noise, and the binning that they work on."""

import math

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import INVALID, MAD_TO_SIGMA, Flags, Image, Mask, Vector

BRIGHTEST = 1e8  # in units of the noise; keeps squares inside float32


def median(values: Image) -> float:
    """The upper median of finite values. `np.median` spends four times as long on its checks."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def robust_sigma(values: Vector) -> float:
    """The standard deviation of the bulk of values that scatter about zero."""
    return MAD_TO_SIGMA * median(np.abs(values)) if values.size else 0.0


def level_and_noise(image: Image, mask: Mask) -> tuple[float, float]:
    """The typical value and the noise of a pixel, from a sample of rows. The noise is 0 if most have none.

    Differences of nearby pixels do not see gradients and halos. They are two pixels apart, so that a colour
    camera's mosaic does not count as noise either.
    """
    every = max(1, image.size // 40_000)
    rows = np.where(mask[::every] & INVALID, np.nan, image[::every]).astype(np.float64)
    rows[np.isinf(rows)] = np.nan
    left, middle, right = rows[:, :-2], rows[:, 1:-1], rows[:, 2:]
    flat = (left == middle) & (middle == right)
    padding = flat[:, 3:] & flat[:, :-3] & flat[:, 1:-2] & flat[:, 2:-1]  # six equal pixels in a row
    steps = (right - left)[:, 3:]
    known = np.isfinite(steps)
    noisy = known & ~padding
    if not known.any():
        return 0.0, 0.0
    if noisy.sum() < 0.1 * known.sum():
        return float(np.median(right[:, 3:][known])), 0.0
    level, steps = median(right[:, 3:][noisy]), np.abs(steps[noisy])
    # A clipped mean square, as the median of whole-numbered pixels moves only in whole steps.
    sigma = float(np.quantile(steps, 0.68)) or float(steps.mean())
    for _ in range(2):
        sigma = math.sqrt(np.mean(steps[steps <= 3.5 * sigma] ** 2)) or sigma
    return level, sigma / math.sqrt(2)


@njit(cache=True, nogil=True)
def bin_pixels(image: Image, mask: Mask, level: float, noise: float) -> tuple[Image, Flags]:
    """Means of 2 x 2 pixels above `level` in units of `noise`, and which of them hold only valid pixels."""
    height, width = image.shape[0] // 2, image.shape[1] // 2
    binned, valid = np.empty((height, width), np.float32), np.empty((height, width), np.bool_)
    for y in range(height):
        upper, lower, upper_bits, lower_bits = image[2 * y], image[2 * y + 1], mask[2 * y], mask[2 * y + 1]
        for x in range(width):
            total = (upper[2 * x] + upper[2 * x + 1]) + (lower[2 * x] + lower[2 * x + 1])
            bits = upper_bits[2 * x] | upper_bits[2 * x + 1] | lower_bits[2 * x] | lower_bits[2 * x + 1]
            value = (total * 0.25 - level) * (1 / noise)
            good = (abs(value) < np.inf) & (bits & INVALID == 0)
            valid[y, x] = good
            binned[y, x] = max(min(value, BRIGHTEST), -BRIGHTEST) if good else 0.0
    return binned, valid


def shrink(image: Image, factor: int) -> Image:
    """Means of square blocks. Blocks that overhang the edge count the overhang as zero."""
    overhang = [-size % factor for size in image.shape]
    if any(overhang):
        image = cv2.copyMakeBorder(image, 0, overhang[0], 0, overhang[1], cv2.BORDER_CONSTANT, value=0)
    while factor > 2 and factor % 2 == 0:  # OpenCV halves several times faster than it does anything else
        image, factor = shrink(image, 2), factor // 2
    return cv2.resize(image, (image.shape[1] // factor, image.shape[0] // factor), interpolation=cv2.INTER_AREA)


def enlarge(cells: Image, factor: int, shape: tuple[int, ...]) -> Image:
    """Interpolate between the centres of blocks: the way back from `shrink`."""
    large = cv2.resize(cells, None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR)
    return np.ascontiguousarray(large[: shape[0], : shape[1]])


def double(bins: Image, shape: tuple[int, ...]) -> Image:
    """Repeat each bin over its 2 x 2 pixels, and the last ones over an odd last row or column."""
    pixels = cv2.resize(bins, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    return cv2.copyMakeBorder(pixels, 0, shape[0] - len(pixels), 0, shape[1] - pixels.shape[1], cv2.BORDER_REPLICATE)


def ratio(top: Image, bottom: Image) -> Image:
    """`top / bottom`, and zero where `bottom` is."""
    return top / np.where(bottom > 0, bottom, np.inf)  # several times faster than a masked division


def fill_gaps(cells: Image, known: Flags) -> Image:
    """Give unknown cells the mean of the nearest known ones."""
    if known.all() or not known.any():
        return np.where(known, cells, np.float32(0))
    count = shrink(known.astype(np.float32), 2)
    coarse = fill_gaps(ratio(shrink(np.where(known, cells, np.float32(0)), 2), count), count > 0)
    return np.where(known, cells, enlarge(coarse, 2, cells.shape))


@njit(cache=True, nogil=True)
def _cell_medians(image: Image, usable: Flags, cell: int, stride: int, absolute: bool) -> Image:
    """The median of every `stride`-th usable pixel in each cell; NaN where there are few."""
    rows, columns = -(-image.shape[0] // cell), -(-image.shape[1] // cell)
    medians = np.full((rows, columns), np.nan, np.float32)
    values = np.empty(cell * cell, np.float32)
    for row in range(rows):
        for column in range(columns):
            count = 0
            for y in range(row * cell, min((row + 1) * cell, image.shape[0]), stride):
                for x in range(column * cell, min((column + 1) * cell, image.shape[1]), stride):
                    values[count] = abs(image[y, x]) if absolute else image[y, x]
                    count += usable[y, x]
            if count >= 8:
                medians[row, column] = _near_middle(values[:count])
    return medians


@njit(cache=True, nogil=True, fastmath=True)
def _near_middle(values: Vector) -> float:
    """Of about 32 of the values, the one whose rank among all is nearest to the middle."""
    best, least_miss = values[0], values.size + 1
    for place in range(0, values.size, max(values.size // 32, 1)):
        candidate, rank = values[place], np.int32(0)
        for index in range(values.size):
            rank = np.int32(rank + (values[index] < candidate) + (values[index] <= candidate))
        miss = abs(int(rank) - values.size)
        if miss < least_miss:
            best, least_miss = candidate, miss
    return float(best)


def without_broad_sky(binned: Image, valid: Flags) -> tuple[Image, Image | None]:
    """Subtract the sky on scales of 300 px and more, which even the widest trail leaves alone.

    The second result is the smooth trend of a steep sky; None for a gentle one.
    """
    cell = 32
    medians = _cell_medians(binned, valid, cell, 4, False)
    # A running median cuts the top off a steep vignette, and what it left would pass for one huge source.
    trend = None
    if np.isfinite(medians).any() and np.ptp(np.nanquantile(medians, [0.25, 0.75])) > 2:
        trend = _polynomial(medians, cell, binned.shape)
        binned = binned - trend
        medians = _cell_medians(binned, valid, cell, 4, False)
    flat = enlarge(cv2.medianBlur(fill_gaps(medians, np.isfinite(medians)), 5), cell, binned.shape)
    np.subtract(binned, flat, out=flat)
    return np.multiply(flat, valid, out=flat), trend


def _polynomial(cells: Image, cell: int, shape: tuple[int, ...]) -> Image:
    """The surface, of up to the fourth degree in x and in y, that fits the cells with the least absolute residuals."""
    at_cells, at_bins = [], []
    for size in shape:
        starts = np.arange(0, size, cell)
        centres, terms = (starts + np.minimum(starts + cell, size) - 4) / 2, min(5, len(starts) // 2 + 2, len(starts))
        at_cells.append(np.vander(2 * centres / size - 1, terms))
        at_bins.append(np.vander(2 * np.arange(size, dtype=np.float32) / size - 1, terms))
    known = np.isfinite(cells.ravel())
    design, values, trust = np.kron(*at_cells)[known], cells.ravel()[known], np.ones(known.sum())
    for _ in range(4):
        amounts = np.linalg.lstsq(design * trust[:, None], values * trust, rcond=1e-4)[0]
        trust = (np.abs(values - design @ amounts) + 0.2) ** -0.5
    down, across = (powers.astype(np.float32) for powers in at_bins)
    return np.einsum("yi,ix->yx", down, (amounts.reshape(down.shape[1], -1) @ across.T).astype(np.float32))


def local_sky(value: Image, weight: Image) -> Image:
    """The median over 20 x 20 bins. It follows halos and steps, but not a line up to 6 bins wide."""
    cell = 4
    cell_weight = shrink(weight, cell)
    means = ratio(shrink(value * weight, cell), cell_weight)
    medians = cv2.medianBlur(fill_gaps(means, cell_weight > 0), 5)
    return enlarge(cv2.blur(medians, (3, 3)), cell, value.shape)


def noise_cells(detail: Image, usable: Flags, cell: int) -> Image:
    """The scatter of `detail` about zero in each cell and its neighbours. NaN where it has none to measure."""
    medians = _cell_medians(detail, usable, cell, min(cell // 8, 3), True)
    known = medians > 0
    return MAD_TO_SIGMA * cv2.medianBlur(fill_gaps(medians, known), 3) if known.any() else medians * np.nan


def remove_banding(detail: Image, light: Image, weight: Image) -> None:
    """Subtract the offsets of rows and columns. A bright one is limited to the usual size, so that a trail stays."""
    parts = max(1, round(detail.shape[1] / 200))  # pick-up noise changes along a row as it is read out
    (part_light, column_light), (part_weight, column_weight) = _band_sums(light, parts), _band_sums(weight, parts)
    rows = ratio(part_light.sum(1, keepdims=True), part_weight.sum(1, keepdims=True))
    ripple = ratio(part_light, part_weight) - rows
    excess = robust_sigma((ripple * np.sqrt(part_weight))[part_weight > 0])  # take only what is more than noise
    ripple *= (1 - 1 / max(excess, 1) ** 2) * (part_weight > 0.3 * part_weight.mean())
    detail -= cv2.resize(_usual(rows) + _usual(ripple), detail.shape[::-1], interpolation=cv2.INTER_LINEAR)
    detail -= _usual(ratio(column_light, column_weight))


@njit(cache=True, nogil=True, fastmath=True)
def _band_sums(image: Image, parts: int) -> tuple[Image, Vector]:
    """The sums of each part of each row, and of each column, in one sweep."""
    height, width = image.shape
    rows, columns = np.empty((height, parts), np.float32), np.zeros(width, np.float32)
    for y in range(height):
        for part in range(parts):
            total = np.float32(0)
            for x in range(np.uintp(part * width // parts), np.uintp((part + 1) * width // parts)):
                total += image[y, x]
                columns[x] += image[y, x]
            rows[y, part] = total
    return rows, columns


def _usual(offsets: Image) -> Image:
    offsets = offsets - median(offsets)
    offsets = np.minimum(offsets, 4 * robust_sigma(offsets))
    return offsets - offsets.mean()  # the mean is gone already


def local_mean(light: Image, weight: Image) -> Image:
    """The weighted mean over 72 x 72 bins."""
    cell = 8
    return enlarge(ratio(*(cv2.blur(shrink(each, cell), (9, 9)) for each in (light, weight))), cell, light.shape)
