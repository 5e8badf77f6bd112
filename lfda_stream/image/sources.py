"""Find stars, galaxies and other compact things, and tell them from the knots of a trail."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Flags, Image, Vector
from lfda_stream.image import background

MIN_CONTRAST = 4.5  # in sigma of the smoothed image: noise alone passes a few times in a frame
WIDEST_CORE = 40  # bins to half height; a broader hill is sky
NOISE_CELL = 32  # bins
RING_RADII = 3 * 1.27 ** np.arange(20) - 1.5  # bins, from 1.5 to 280
RING_SIZE = 16
RING_POINTS = np.exp(2j * np.pi * (np.arange(RING_SIZE) + 0.25) / RING_SIZE)
RIDGE_DIRECTIONS = np.exp(1j * np.pi * np.arange(36) / 36)
SMOOTHING = cv2.getGaussianKernel(5, 0.8, cv2.CV_32F)  # near a star's own profile, in bins
SMOOTHED_NOISE = float((SMOOTHING**2).sum())  # what is left of unit white noise


@dataclass(frozen=True, eq=False)
class Sources:
    """Peaks of an image, in the units of its pixels."""

    position: Vector  # x + iy
    radius: Vector  # where its light has faded into the sky
    height: Vector  # negative for a hole, as in a difference image
    on_ridge: Vector  # the light goes on in some direction, as a trail's does

    def footprint(self, shape: tuple[int, ...]) -> Flags:
        """The pixels within the radius of any peak that is not on a ridge."""
        compact = ~self.on_ridge
        return _paint_discs(shape[0], shape[1], self.position[compact], self.radius[compact])


def smooth(image: Image) -> Image:
    return cv2.sepFilter2D(image, -1, SMOOTHING, SMOOTHING)


def find_sources(flat: Image, usable: Flags, white_noise: float, *, deep: bool = False) -> Sources:
    """Find the peaks and holes of an image whose broad sky is gone and whose unusable pixels are zero.

    `white_noise` is that of one pixel. With `deep`, a crowd's fainter stars are found too, and do not count as noise.
    """
    smoothed = smooth(flat)
    detail = cv2.blur(smoothed, (15, 15))
    np.subtract(smoothed, detail, out=detail)
    cells = np.nan_to_num(background.noise_cells(detail, usable, NOISE_CELL))
    white = white_noise * SMOOTHED_NOISE
    # The plain mean rings around bright things, so the lower cells tell the scatter best.
    scatter = np.maximum(cv2.erode(cells, np.ones((3, 3), np.uint8)), max(0.8 * white, float(np.quantile(cells, 0.25))))
    noise = np.minimum(scatter, 1.5 * white) if deep and _is_crowded(detail, usable) else scatter
    x, y, radius, height, on_ridge = _examine_peaks(smoothed, detail, usable, noise, scatter).T
    return Sources(x + 1j * y, radius, height, on_ridge > 0)


def _is_crowded(detail: Image, usable: Flags) -> bool:
    """Whether the scatter is that of stars, which is lopsided, and not that of noise, which is not."""
    sample = detail[::7, ::7][usable[::7, ::7]]
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99]) if sample.size else (0, 0, 0)
    return bool(high - middle > 1.5 * (middle - low))


@njit(cache=True, nogil=True, error_model="numpy")
def _examine_peaks(image: Image, detail: Image, usable: Flags, noise: Image, scatter: Image) -> Vector:
    """Rows of the fields of `Sources`. `scatter` exceeds `noise` where other stars add to it."""
    found = []
    ring, levels = np.empty(RING_SIZE, np.float32), np.empty(RING_RADII.size)
    for y in range(image.shape[0]):
        for column in range(noise.shape[1]):
            sigma, rough = noise[y // NOISE_CELL, column], scatter[y // NOISE_CELL, column]
            # In a crowd a star need not stand above the mean of its neighbours.
            gate, crowd = 3 * rough, rough > sigma
            for x in range(column * NOISE_CELL, min((column + 1) * NOISE_CELL, image.shape[1])):
                if (abs(detail[y, x]) < gate and not crowd) or not usable[y, x]:
                    continue
                sign = 1.0 if crowd or detail[y, x] > 0 else -1.0
                is_valley = sign < 0 and image[y, x] > -gate  # between bright things, and no hole in the sky
                if is_valley or not _is_peak(image, x, y, sign):
                    continue
                rings = levels[: _descend(image, complex(x, y), sign, rough, ring, levels)]
                radius, height, on_ridge = _size_up(image, complex(x, y), sign, rings, sigma, rough)
                if radius:
                    found.append((float(x), float(y), radius, sign * height, 1.0 * on_ridge))
    table = np.empty((len(found), 5))
    for index, peak in enumerate(found):
        table[index] = peak
    return table


@njit(cache=True, nogil=True, error_model="numpy")
def _size_up(
    image: Image, centre: complex, sign: float, rings: Vector, sigma: float, rough: float
) -> tuple[float, float, bool]:
    """The radius and height of a peak, and whether it is on a ridge. The radius is zero if it is no source."""
    base = rings[-1]
    height = sign * _sample(image, centre) - base
    is_ripple = height < 0.15 * base  # the shot noise of something bright
    if height < MIN_CONTRAST * sigma or is_ripple or _radius_at(rings, base + height / 2) > WIDEST_CORE:
        return 0.0, height, False
    ridge = _ridge_level(image, centre, rings, sigma) if sign > 0 and height > 4 * rough else 0.0
    on_ridge = ridge >= height
    # The wider a halo, the gentler its slope, and the more of it the local sky can take away.
    faded = min(0.7 * rough * max(1, RING_RADII[rings.size - 1] / 24), 0.3 * height)
    return _radius_at(rings, base + (0 if on_ridge else ridge) + faded) + 0.5, height, on_ridge


@njit(cache=True, nogil=True, error_model="numpy")
def _is_peak(image: Image, x: int, y: int, sign: float) -> bool:
    up, down, left, right = max(y - 1, 0), min(y + 1, image.shape[0] - 1), max(x - 1, 0), min(x + 1, image.shape[1] - 1)
    top = sign * image[y, x]
    if max(sign * image[y, left], sign * image[y, right], sign * image[up, x], sign * image[down, x]) > top:
        return False
    corners = image[up, left], image[up, right], image[down, left], image[down, right]
    return max(sign * corners[0], sign * corners[1], sign * corners[2], sign * corners[3]) <= top


@njit(cache=True, nogil=True, error_model="numpy")
def _sample(image: Image, point: complex) -> float:
    x, y = int(point.real + 1.5) - 1, int(point.imag + 1.5) - 1
    return image[y, x] if 0 <= x < image.shape[1] and 0 <= y < image.shape[0] else math.nan


@njit(cache=True, nogil=True, error_model="numpy")
def _interpolate(image: Image, point: complex) -> float:
    x, y = math.floor(point.real), math.floor(point.imag)
    if not (0 <= x < image.shape[1] - 1 and 0 <= y < image.shape[0] - 1):
        return math.nan
    right, down = point.real - x, point.imag - y
    upper = image[y, x] + right * (image[y, x + 1] - image[y, x])
    return upper + down * (image[y + 1, x] + right * (image[y + 1, x + 1] - image[y + 1, x]) - upper)


@njit(cache=True, nogil=True, error_model="numpy")
def _descend(image: Image, centre: complex, sign: float, sigma: float, ring: Vector, levels: Vector) -> int:
    """Fill `levels` with the medians of ever wider rings, until they stop falling, and return how many.

    A median does not see a trail or a neighbour that crosses the ring, so neither makes a source larger.
    """
    for index in range(RING_RADII.size):
        count = 0
        for point in range(RING_SIZE):
            value = sign * _sample(image, centre + RING_RADII[index] * RING_POINTS[point])
            ring[point] = math.inf if math.isnan(value) else value
            count += not math.isnan(value)
        levels[index] = _ranked(ring, count // 2) if count else levels[index - 1]
        if index >= 2:
            fall = levels[index - 2] - levels[index]
            fallen = sign * _sample(image, centre) - levels[index]
            # Beyond a star's core the fall slackens. Where it steepens again, it is the sky's own curve.
            steepens = index >= 4 and 1.3 * (levels[index - 4] - levels[index - 2]) < fall < 0.1 * fallen
            on_flat_top = fall >= 0.4 * fallen > -sigma
            if (fall < 1.5 * sigma and not on_flat_top) or steepens:
                return index + 1
    return RING_RADII.size


@njit(cache=True, nogil=True, error_model="numpy")
def _ranked(ring: Vector, rank: int) -> float:
    """The value with `rank` others below it. Counting over a fixed size takes a few vector instructions."""
    best = np.float32(-math.inf)
    for point in range(RING_SIZE):
        below = np.int32(0)
        for other in range(RING_SIZE):
            below = np.int32(below + (ring[other] < ring[point]))
        best = max(best, ring[point]) if below <= rank else best
    return float(best)


@njit(cache=True, nogil=True, error_model="numpy")
def _radius_at(levels: Vector, level: float) -> float:
    ring = 0
    while levels[ring] > level:
        ring += 1
    if ring == 0:
        return RING_RADII[0]
    share = (levels[ring - 1] - level) / (levels[ring - 1] - levels[ring])
    return RING_RADII[ring - 1] + share * (RING_RADII[ring] - RING_RADII[ring - 1])


@njit(cache=True, nogil=True, error_model="numpy")
def _ridge_level(image: Image, centre: complex, levels: Vector, sigma: float) -> float:
    """How much of a peak's height is a ridge's: all of it, some as under a star on a wide trail, or none."""
    base = levels[-1]
    for ring in range(-1, levels.size - 2):
        height = (_sample(image, centre) if ring < 0 else levels[ring]) - base
        if height < MIN_CONTRAST * sigma:
            break
        half_radius = _radius_at(levels, base + height / 2)
        wide = half_radius > 3 and height > 2 * MIN_CONTRAST * sigma  # the rings do not see a thin or faint one
        if (ring < 0 or wide) and _has_ridge(image, centre, half_radius, base, height, sigma):
            return 0.0 if _has_round_halo(image, centre, 3 * half_radius, base, sigma) else height
    return 0.0


@njit(cache=True, nogil=True, error_model="numpy")
def _has_round_halo(image: Image, centre: complex, radius: float, base: float, sigma: float) -> bool:
    """Whether a ring is bright all round, as that of a star on a ridge, such as its own bleed, is."""
    ring = np.empty(RING_SIZE)
    for index in range(ring.size):
        ring[index] = _sample(image, centre + radius * RING_POINTS[index]) - base
    ring.sort()
    lower, upper = ring[RING_SIZE // 5], ring[2 * RING_SIZE // 3]
    return lower > 20 * sigma and upper < 1.6 * lower


@njit(cache=True, nogil=True, error_model="numpy")
def _has_ridge(image: Image, centre: complex, half_radius: float, base: float, height: float, sigma: float) -> bool:
    """Whether the light keeps about half its height over 8 half-light radii of some line through the centre."""
    span = 10
    lowest = max(0.38 - 2 * sigma / height, 0.12)
    shares = np.empty(2 * span + 1, np.float32)
    for direction in RIDGE_DIRECTIONS:
        step = direction * (8 * half_radius / span)
        # Any stretch long enough reaches three steps to one side or the other. Most directions end here.
        floor = base + lowest * height
        if not (_interpolate(image, centre + 3 * step) > floor or _interpolate(image, centre - 3 * step) > floor):
            continue
        first, last = span, span
        shares[span] = 1.0
        for side in (-1, 1):
            for index in range(1, span + 1):
                share = (_interpolate(image, centre + side * index * step) - base) / height
                if not share > lowest:
                    break
                shares[span + side * index] = share
                first, last = min(first, span + side * index), max(last, span + side * index)
        if last - first < 5:
            continue
        # A blinking trail's dash is shorter, but flat-topped as no galaxy is.
        if height > 12 * sigma and (np.abs(shares[first : last + 1] - 0.95) < 0.17).sum() >= 6:
            return True
        for start in range(first, last - span + 1):
            if _is_even(shares[start : start + span + 1], sigma / height):
                return True
    return False


@njit(cache=True, nogil=True, error_model="numpy")
def _is_even(shares: Vector, noise: float) -> bool:
    """Whether light stays near one level, as a trail's does but for noise, and a row of stars' does not."""
    level = np.median(shares)
    strays = 0
    for share in shares:
        strays += abs(share - level) > 0.2 * level + 1.5 * noise
    return 0.55 < level < 1.5 and strays <= 3


@njit(cache=True, nogil=True, error_model="numpy")
def _paint_discs(height: int, width: int, centres: Vector, radii: Vector) -> Flags:
    painted = np.zeros((height, width), np.bool_)
    for index in range(centres.size):
        x, y, radius = int(centres[index].real), int(centres[index].imag), radii[index]
        for row in range(max(y - int(radius), 0), min(y + int(radius) + 1, height)):
            reach = int(math.sqrt(radius**2 - (row - y) ** 2))
            painted[row, max(x - reach, 0) : x + reach + 1] = True
    return painted


# The width of the stars.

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
