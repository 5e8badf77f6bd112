"""The width of the stars."""

import math

import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Flags, Image, Vector

MIN_STARS = 3
MAX_STARS = 50


def measure_seeing(image: Image, binned: Image, valid: Flags) -> float:
    """The FWHM in px of the Gaussian that best fits the stars; NaN without stars."""
    peaks = _isolated_peaks(image, binned, valid)
    peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")][: 6 * MAX_STARS]
    peaks = peaks[:: max(1, len(peaks) // MAX_STARS)]
    widths = np.array([_gaussian_fwhm(image, 2 * x + 0.5, 2 * y + 0.5) for x, y, _ in peaks])
    widths = np.sort(widths[np.isfinite(widths)])
    if widths.size < MIN_STARS:
        return math.nan
    # Stars all have one width, while galaxies and blends spread upwards from it: take the densest third.
    count = max(MIN_STARS, widths.size // 3)
    first = int(np.argmin(widths[count - 1 :] / widths[: widths.size - count + 1]))
    stars = widths[first : first + count]
    return float(np.median(stars)) if stars[-1] < 1.3 * stars[0] else math.nan  # a few galaxies agree on nothing


@njit(cache=True, nogil=True)
def _isolated_peaks(image: Image, binned: Image, valid: Flags) -> Vector:
    """Rows of (x, y, height) for the peaks that stand 8 sigma above all of eight points about 10 px away."""
    found = []
    for y in range(6, binned.shape[0] - 6):
        for x in range(6, binned.shape[1] - 6):
            top = binned[y, x]
            if top - binned[y, x + 5] < 8 or not valid[y, x]:
                continue
            around, is_peak = -math.inf, True
            for dy in range(-1, 2):
                for dx in range(-1, 2):
                    if dx or dy:
                        around = max(around, binned[y + 5 * dy, x + 5 * dx])
                        is_peak &= valid[y + dy, x + dx] and binned[y + dy, x + dx] < top
            if is_peak and top - around >= 8 and not _is_hot(image, 2 * x, 2 * y):
                found.append((float(x), float(y), top - around))
    table = np.empty((len(found), 3))
    for index, peak in enumerate(found):
        table[index] = peak
    return table


@njit(cache=True, nogil=True)
def _is_hot(image: Image, left: int, top: int) -> bool:
    """Whether the brightest pixel of a bin shares nothing with its neighbours, as even the sharpest star's does."""
    place = image[top : top + 2, left : left + 2].argmax()
    x, y = left + place % 2, top + place // 2
    base = min(image[y, x - 5], image[y, x + 5])
    beside = (image[y, x - 1] + image[y, x + 1] + image[y - 1, x] + image[y + 1, x]) / 4
    return beside - base < 0.08 * (image[y, x] - base)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _gaussian_fwhm(image: Image, x: float, y: float) -> float:
    """Moments under a Gaussian window that adapts to the star. NaN for hot pixels and what is not round."""
    reach = 12
    left, top = int(x) - reach, int(y) - reach
    stamp = image[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    base = np.median(np.concatenate((stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1])))
    x, y, variance, xx, yy, xy = x - left, y - top, 2.25, 0.0, 0.0, 0.0
    for _ in range(10):
        dx, dy = np.arange(stamp.shape[1]) - x, np.arange(stamp.shape[0]) - y
        window = max(variance, 1.0)  # a narrower one would close in on a single pixel
        across, down = np.exp(-(dx**2) / (2 * window)), np.exp(-(dy**2) / (2 * window))
        total = mean_x = mean_y = xx = yy = xy = 0.0
        for row in range(dy.size):
            for column in range(dx.size):
                light = (stamp[row, column] - base) * down[row] * across[column]
                total += light
                mean_x, mean_y = mean_x + light * dx[column], mean_y + light * dy[row]
                xx, yy, xy = xx + light * dx[column] ** 2, yy + light * dy[row] ** 2, xy + light * dx[column] * dy[row]
        move_x, move_y = mean_x / total, mean_y / total
        x, y, seen = x + move_x, y + move_y, ((xx + yy) / total - move_x**2 - move_y**2) / 2
        variance = 2 * seen if seen > 0.5 else 1 / (1 / seen - 1 / window)  # a matched window halves it
        if not 0.15 < variance < (reach / 2) ** 2:
            return math.nan
    return FWHM_PER_SIGMA * math.sqrt(variance) if math.hypot(xx - yy, 2 * xy) < 0.4 * (xx + yy) else math.nan
