"""Robust estimates of sky and noise, and the binning that they work on."""

import math

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import INVALID, MAD_TO_SIGMA, Flags, Image, Mask, Vector

BIN_PX = 2  # the side of the finest bins, on which sky, noise and sources are measured
_MAX_SIGMA = 1e8  # brighter bins are clipped to this, which keeps their squares inside float32
_SAMPLE_PIXELS = 40_000  # enough to give the noise to better than 1%
_MIN_NOISY_FRACTION = 0.1  # of the pixels; an image with less noise than this is a drawing, or mostly padding
_OUTLIER_SIGMA = 3.5  # clipping here leaves out the stars, and lowers the sigma of pure noise by only 0.3%
_MIN_CELL_SAMPLES, _MEDIAN_TRIALS = 8, 32  # values that a cell's median needs; values tried as it (more are slower)
_SKY_CELL, _SKY_STRIDE = 32, 4  # bins: the broad sky's cells, and the step between the 64 samples of each
_MEDIAN_CELLS = 5  # the side of a sky's running median, in cells: the most that OpenCV offers for floats
_STEEP_SKY_SIGMA = 2  # the interquartile range of a sky whose trend a running median cannot follow
_TREND_TERMS, _TREND_SOFTENING = 5, 0.2  # a quartic follows vignetting; sigma added to residuals, to bound weights
_LOCAL_CELL = 4  # bins: a line of up to 1.5 cells is a minority in the running median, and so survives it
_MEAN_CELL, _MEAN_CELLS = 8, 9  # bins, and cells across a mean: 72 bins, of which a trail fills only 2 or 3
_ROW_PART_BINS, _MIN_PART_WEIGHT = 200, 0.3  # shorter parts, or ones with less of the mean weight, are too noisy
_MAX_BAND_SIGMA = 4  # of the scatter among rows or columns: what exceeds it may be a trail, and is left


def median(values: Image) -> float:
    """Return the upper median of values that are all finite, four times as fast as `np.median` with its checks."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def robust_sigma(values: Vector) -> float:
    """Return the standard deviation of values that scatter about zero, from their median absolute value."""
    return MAD_TO_SIGMA * median(np.abs(values)) if values.size else 0.0


def level_and_noise(image: Image, mask: Mask) -> tuple[float, float]:
    """Return the sky level and the noise of one pixel, in image units, from a sample of rows.

    The noise is 0 if most pixels have none. It comes from differences between nearby pixels, which gradients and halos
    do not affect. The pixels are two apart, so that a colour camera's mosaic does not count as noise either.
    """
    every = max(1, image.size // _SAMPLE_PIXELS)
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
    if noisy.sum() < _MIN_NOISY_FRACTION * known.sum():
        return float(np.median(right[:, 3:][known])), 0.0
    level, steps = median(right[:, 3:][noisy]), np.abs(steps[noisy])
    # A clipped mean square, as the median of whole-numbered pixels moves only in whole steps.
    sigma = float(np.quantile(steps, 0.68)) or float(steps.mean())  # 68% of a Gaussian lie within 1 sigma
    for _ in range(2):
        sigma = math.sqrt(np.mean(steps[steps <= _OUTLIER_SIGMA * sigma] ** 2)) or sigma
    return level, sigma / math.sqrt(2)


@njit(cache=True, nogil=True)
def bin_pixels(image: Image, mask: Mask, level: float, noise: float) -> tuple[Image, Flags]:
    """Return the means of 2 x 2 pixels, above `level` in units of `noise`, and which bins are wholly valid."""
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
            binned[y, x] = max(min(value, _MAX_SIGMA), -_MAX_SIGMA) if good else 0.0
    return binned, valid


def shrink(image: Image, factor: int) -> Image:
    """Return the means of square blocks of side `factor`. What overhangs the image's edge counts as zero."""
    overhang = [-size % factor for size in image.shape]
    if any(overhang):
        image = cv2.copyMakeBorder(image, 0, overhang[0], 0, overhang[1], cv2.BORDER_CONSTANT, value=0)
    while factor > 2 and factor % 2 == 0:  # OpenCV halves several times faster than it does anything else
        image, factor = shrink(image, 2), factor // 2
    return cv2.resize(image, (image.shape[1] // factor, image.shape[0] // factor), interpolation=cv2.INTER_AREA)


def enlarge(cells: Image, factor: int, shape: tuple[int, ...]) -> Image:
    """Return an image of `shape`, interpolated between the centres of the blocks that `shrink` made."""
    large = cv2.resize(cells, None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR)
    return np.ascontiguousarray(large[: shape[0], : shape[1]])


def double(bins: Image, shape: tuple[int, ...]) -> Image:
    """Return an image of `shape` with each bin repeated over its 2 x 2 pixels, and over an odd last row or column."""
    pixels = cv2.resize(bins, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    return cv2.copyMakeBorder(pixels, 0, shape[0] - len(pixels), 0, shape[1] - pixels.shape[1], cv2.BORDER_REPLICATE)


def ratio(top: Image, bottom: Image) -> Image:
    """Return `top / bottom`, with zero wherever `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)  # several times faster than a masked division


def fill_gaps(cells: Image, known: Flags) -> Image:
    """Return a copy in which unknown cells have the mean of the nearest known ones, or 0 if none is known."""
    if known.all() or not known.any():
        return np.where(known, cells, np.float32(0))
    count = shrink(known.astype(np.float32), 2)
    coarse = fill_gaps(ratio(shrink(np.where(known, cells, np.float32(0)), 2), count), count > 0)
    return np.where(known, cells, enlarge(coarse, 2, cells.shape))


@njit(cache=True, nogil=True)
def _cell_medians(image: Image, usable: Flags, cell: int, stride: int, absolute: bool) -> Image:
    """Return roughly the median of every `stride`-th usable pixel in each square cell; NaN if it has few.

    With `absolute`, the median is that of the absolute values.
    """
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
            if count >= _MIN_CELL_SAMPLES:
                medians[row, column] = _near_middle(values[:count])
    return medians


@njit(cache=True, nogil=True, fastmath=True)
def _near_middle(values: Vector) -> float:
    """Return an approximate median: of a sample of the values, the one whose rank is nearest the middle."""
    best, least_miss = values[0], values.size + 1
    for place in range(0, values.size, max(values.size // _MEDIAN_TRIALS, 1)):
        candidate, rank = values[place], np.int32(0)
        for index in range(values.size):
            rank = np.int32(rank + (values[index] < candidate) + (values[index] <= candidate))
        miss = abs(int(rank) - values.size)
        if miss < least_miss:
            best, least_miss = candidate, miss
    return float(best)


def without_broad_sky(binned: Image, valid: Flags) -> tuple[Image, Image | None]:
    """Return a binned image less its sky on scales of 300 px and more, and the polynomial trend of that sky.

    Even the widest trail has no effect on such scales. The trend is None unless the sky is steep. Bins that are not
    valid are 0 in the result.
    """
    medians = _cell_medians(binned, valid, _SKY_CELL, _SKY_STRIDE, False)
    # A running median cuts the top off a steep vignette, and what it left would pass for one huge source.
    trend = None
    if np.isfinite(medians).any() and np.ptp(np.nanquantile(medians, [0.25, 0.75])) > _STEEP_SKY_SIGMA:
        trend = _polynomial(medians, _SKY_CELL, binned.shape)
        binned = binned - trend
        medians = _cell_medians(binned, valid, _SKY_CELL, _SKY_STRIDE, False)
    flat = enlarge(cv2.medianBlur(fill_gaps(medians, np.isfinite(medians)), _MEDIAN_CELLS), _SKY_CELL, binned.shape)
    np.subtract(binned, flat, out=flat)
    return np.multiply(flat, valid, out=flat), trend


def _polynomial(cells: Image, cell: int, shape: tuple[int, ...]) -> Image:
    """Return the polynomial surface that fits the cells best, evaluated at each bin of an image of `shape`.

    It is of up to the fourth degree in x and in y. Reweighting makes the fit one of least absolute residuals.
    """
    at_cells, at_bins = [], []
    for size in shape:
        starts = np.arange(0, size, cell)
        centres = (starts + np.minimum(starts + cell, size) - _SKY_STRIDE) / 2
        terms = min(_TREND_TERMS, len(starts) // 2 + 2, len(starts))  # few cells support only a low degree
        at_cells.append(np.vander(2 * centres / size - 1, terms))
        at_bins.append(np.vander(2 * np.arange(size, dtype=np.float32) / size - 1, terms))
    known = np.isfinite(cells.ravel())
    design, values, trust = np.kron(*at_cells)[known], cells.ravel()[known], np.ones(known.sum())
    for _ in range(4):
        amounts = np.linalg.lstsq(design * trust[:, None], values * trust, rcond=1e-4)[0]
        trust = (np.abs(values - design @ amounts) + _TREND_SOFTENING) ** -0.5
    down, across = (powers.astype(np.float32) for powers in at_bins)
    return np.einsum("yi,ix->yx", down, (amounts.reshape(down.shape[1], -1) @ across.T).astype(np.float32))


def local_sky(value: Image, weight: Image) -> Image:
    """Return the running median over 20 x 20 bins. It follows halos and steps, but not a line up to 6 bins wide."""
    cell_weight = shrink(weight, _LOCAL_CELL)
    means = ratio(shrink(value * weight, _LOCAL_CELL), cell_weight)
    medians = cv2.medianBlur(fill_gaps(means, cell_weight > 0), _MEDIAN_CELLS)
    return enlarge(cv2.blur(medians, (3, 3)), _LOCAL_CELL, value.shape)


def local_mean(flux: Image, weight: Image) -> Image:
    """Return the running weighted mean over 72 x 72 bins."""
    sums = (cv2.blur(shrink(each, _MEAN_CELL), (_MEAN_CELLS, _MEAN_CELLS)) for each in (flux, weight))
    return enlarge(ratio(*sums), _MEAN_CELL, flux.shape)


def noise_cells(detail: Image, usable: Flags, cell: int) -> Image:
    """Return the robust scatter of `detail` about zero in each square of `cell` bins and its neighbours.

    The result is all NaN if the image has no scatter to measure.
    """
    medians = _cell_medians(detail, usable, cell, min(cell // 8, 3), True)  # at least 8 x 8 samples in a cell
    known = medians > 0
    return MAD_TO_SIGMA * cv2.medianBlur(fill_gaps(medians, known), 3) if known.any() else medians * np.nan


def remove_banding(detail: Image, flux: Image, weight: Image) -> None:
    """Subtract from `detail`, in place, the offsets of its rows and columns that the readout made.

    The offsets are the weighted means of `flux`. A bright one is limited to the usual size, so that a trail along a row
    or a column stays.
    """
    parts = max(1, round(detail.shape[1] / _ROW_PART_BINS))  # pick-up noise changes along a row as it is read out
    (part_flux, column_flux), (part_weight, column_weight) = _band_sums(flux, parts), _band_sums(weight, parts)
    rows = ratio(part_flux.sum(1, keepdims=True), part_weight.sum(1, keepdims=True))
    ripple = ratio(part_flux, part_weight) - rows
    excess = robust_sigma((ripple * np.sqrt(part_weight))[part_weight > 0])  # take only what is more than noise
    ripple *= (1 - 1 / max(excess, 1) ** 2) * (part_weight > _MIN_PART_WEIGHT * part_weight.mean())
    detail -= cv2.resize(_usual(rows) + _usual(ripple), detail.shape[::-1], interpolation=cv2.INTER_LINEAR)
    detail -= _usual(ratio(column_flux, column_weight))


@njit(cache=True, nogil=True, fastmath=True)
def _band_sums(image: Image, parts: int) -> tuple[Image, Vector]:
    """Return the sums of each of the `parts` of each row, and the sums of the columns, made in one sweep."""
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
    """Return the offsets about their mean, with the brightest clipped."""
    offsets = offsets - median(offsets)
    offsets = np.minimum(offsets, _MAX_BAND_SIGMA * robust_sigma(offsets))
    return offsets - offsets.mean()  # the mean is gone already
