"""Finding stars, galaxies and other compact sources, telling them from the knots of a trail, and the seeing."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Flags, Image, Vector
from lfda_stream.image import background

NOISE_CELL = 32  # bins: the side of the squares in which the noise is measured
NOISE_FLOOR = 0.8  # of white noise: a cell that measures less is too quiet by chance, and would give false peaks
HOT_PIXEL_SPILL = 0.08  # of a peak: the neighbours of even the sharpest star's brightest pixel have more
SKY_OFFSET_PX = 5  # from a peak to its sky: beyond a hot pixel or the core of a sharp star
_SMOOTHING = cv2.getGaussianKernel(5, 0.8, cv2.CV_32F)  # near a star's own profile, in bins
SMOOTHED_NOISE = float((_SMOOTHING**2).sum())  # what is left of unit white noise

# Peaks. "Sigma" is the noise of the smoothed image.
_MIN_CONTRAST, _MIN_PEAK = 4.5, 3  # sigma: a source, which noise gives a few times a frame; a peak worth testing
_MEAN_BINS, _WIDEST_CORE = 15, 40  # bins: the box that a peak must rise above; a half-height radius that is sky
_CROWD_SKEW, _CROWD_NOISE = 1.5, 1.5  # a crowd's bright tail over its dark one; the most noise in it, over white
_CROWD_STRIDE = 7  # bins between samples of the noise's distribution: far enough apart to be independent
_MIN_RIPPLE = 0.15  # of the brightness under a peak: a lower one is the shot noise of something bright

# Radii, from the medians of rings about a peak.
RING_RADII = 3 * 1.27 ** np.arange(20) - 1.5  # bins, from 1.5 to 280
RING_SIZE = 16  # points in a ring: a crossing trail touches too few to move their median
RING_POINTS = np.exp(2j * np.pi * (np.arange(RING_SIZE) + 0.25) / RING_SIZE)
_MIN_FALL, _FLAT_TOP = 1.5, 0.4  # a fall over two rings is noise below so many sigma, unless it is this much of all
_STEEPER, _SKY_FALL = 1.3, 0.1  # a fall is the sky's if it steepens by this factor, and is under this much of all
_FADED_SIGMA, _FADED_HEIGHT = 0.7, 0.3  # a source ends at the lower of these: lower ones mask more sky
_WIDE_HALO_BINS = 24  # a wider halo is so gentle that the local sky takes some away, and may end at a higher level

# Ridges through a peak. Brightness is a fraction of the peak's height; looser limits leave more stars unmasked.
RIDGE_DIRECTIONS = np.exp(1j * np.pi * np.arange(36) / 36)  # every 5 degrees, so one is within 2.5 of any ridge
_RIDGE_SNR, _WIDE_RIDGE_BINS = 4, 3  # a peak tested for a ridge; the least half-width of one that the rings can see
_RIDGE_RADII, _RIDGE_STEPS = 8, 10  # a ridge's least length in half-height radii, and the steps that sample it
_RIDGE_LEVEL, _MIN_RIDGE_LEVEL = 0.38, 0.12  # a ridge stays above the first less 2 sigma, and always the second
_EVEN_LOW, _EVEN_HIGH = 0.55, 1.5  # an even ridge's median, wide because the peak is a high point of the noise
_EVEN_SPREAD, _EVEN_SIGMA, _MAX_STRAYS = 0.2, 1.5, 3  # of the median, plus noise; samples that may miss by more
_DASH_SNR, _DASH_LEVEL, _DASH_SPREAD, _DASH_SAMPLES = 12, 0.95, 0.17, 6  # a flat top, well above the noise
_HALO_RADII, _HALO_SIGMA, _HALO_EVENNESS = 3, 20, 1.6  # a ring this far out, this bright and even, is a star's

# The seeing.
_MIN_STARS, _MAX_STARS, _MAX_PEAKS = 3, 50, 300  # the fewest that can agree; those fitted, of so many brightest
_STAR_SIGMA, _ISOLATION_BINS = 8, 5  # a star rises by so much above points this far away, so it has no neighbour
_STAMP_PX, _FIRST_VARIANCE = 12, 2.25  # the half-side of a star's stamp; a first guess in px², for a FWHM of 3.5 px
_MIN_VARIANCE, _MAX_ELLIPTICITY = 0.15, 0.4  # px²: under a FWHM of 0.9 px is a hot pixel; flatter is no single star
_MAX_WIDTH_RATIO = 1.3  # between the widest and narrowest of true stars; a few galaxies agree on nothing


@dataclass(frozen=True, eq=False)
class Sources:
    """A table of an image's peaks, with an array for each column. Units are that image's bins and values."""

    position: Vector  # x + iy
    radius: Vector  # where its flux has faded into the sky
    height: Vector  # above its surroundings; negative for a hole, as in a difference image
    on_ridge: Vector  # whether the brightness goes on in some direction, as a trail's does

    def footprint(self, shape: tuple[int, ...]) -> Flags:
        """Return which bins lie within the radius of any peak that is not on a ridge."""
        compact = ~self.on_ridge
        return _paint_discs(shape[0], shape[1], self.position[compact], self.radius[compact])


def smooth(image: Image) -> Image:
    """Return the image convolved with a Gaussian about as wide as a star."""
    return cv2.sepFilter2D(image, -1, _SMOOTHING, _SMOOTHING)


def find_sources(flat: Image, usable: Flags, white_noise: float, *, deep: bool = False) -> Sources:
    """Return the peaks and holes of an image whose broad sky is gone and whose unusable bins are zero.

    `white_noise` is the noise that one bin would have if it were white. With `deep`, a crowd's fainter stars are found
    too, and do not count as noise.
    """
    smoothed = smooth(flat)
    detail = cv2.blur(smoothed, (_MEAN_BINS, _MEAN_BINS))
    np.subtract(smoothed, detail, out=detail)
    cells = np.nan_to_num(background.noise_cells(detail, usable, NOISE_CELL))
    white = white_noise * SMOOTHED_NOISE
    # Subtracting a mean leaves rings around bright sources, so the lower cells tell the scatter best.
    floor = max(NOISE_FLOOR * white, float(np.quantile(cells, 0.25)))
    scatter = np.maximum(cv2.erode(cells, np.ones((3, 3), np.uint8)), floor)
    noise = np.minimum(scatter, _CROWD_NOISE * white) if deep and _is_crowded(detail, usable) else scatter
    x, y, radius, height, on_ridge = _examine_peaks(smoothed, detail, usable, noise, scatter).T
    return Sources(x + 1j * y, radius, height, on_ridge > 0)


def _is_crowded(detail: Image, usable: Flags) -> bool:
    """Return whether the image's scatter is skewed to the bright side, as that of a crowd of stars is."""
    sample = detail[::_CROWD_STRIDE, ::_CROWD_STRIDE][usable[::_CROWD_STRIDE, ::_CROWD_STRIDE]]
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99]) if sample.size else (0, 0, 0)
    return bool(high - middle > _CROWD_SKEW * (middle - low))


@njit(cache=True, nogil=True, error_model="numpy")
def _examine_peaks(image: Image, detail: Image, usable: Flags, noise: Image, scatter: Image) -> Vector:
    """Return a row of (x, y, radius, height, on_ridge) for each source of a smoothed image.

    `detail` is that image less its running mean. `noise` and `scatter` have a value for each cell, and the second is
    the larger where other stars add to it.
    """
    found = []
    ring, levels = np.empty(RING_SIZE, np.float32), np.empty(RING_RADII.size)
    for y in range(image.shape[0]):
        for column in range(noise.shape[1]):
            sigma, rough = noise[y // NOISE_CELL, column], scatter[y // NOISE_CELL, column]
            # In a crowd a star need not stand above the mean of its neighbours.
            gate, crowd = _MIN_PEAK * rough, rough > sigma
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
    """Return a peak's radius and height, and whether it is on a ridge. The radius is 0 if it is no source.

    `rings` are the medians of the rings around it, and `sign` is -1 for a hole.
    """
    base = rings[-1]
    height = sign * _sample(image, centre) - base
    is_ripple = height < _MIN_RIPPLE * base
    if height < _MIN_CONTRAST * sigma or is_ripple or _radius_at(rings, base + height / 2) > _WIDEST_CORE:
        return 0.0, height, False
    ridge = _ridge_level(image, centre, rings, sigma) if sign > 0 and height > _RIDGE_SNR * rough else 0.0
    on_ridge = ridge >= height
    faded = min(_FADED_SIGMA * rough * max(1, RING_RADII[rings.size - 1] / _WIDE_HALO_BINS), _FADED_HEIGHT * height)
    return _radius_at(rings, base + (0 if on_ridge else ridge) + faded) + 0.5, height, on_ridge


@njit(cache=True, nogil=True, error_model="numpy")
def _is_peak(image: Image, x: int, y: int, sign: float) -> bool:
    """Return whether none of a bin's eight neighbours is higher, or with a `sign` of -1, lower."""
    up, down, left, right = max(y - 1, 0), min(y + 1, image.shape[0] - 1), max(x - 1, 0), min(x + 1, image.shape[1] - 1)
    top = sign * image[y, x]
    if max(sign * image[y, left], sign * image[y, right], sign * image[up, x], sign * image[down, x]) > top:
        return False
    corners = image[up, left], image[up, right], image[down, left], image[down, right]
    return max(sign * corners[0], sign * corners[1], sign * corners[2], sign * corners[3]) <= top


@njit(cache=True, nogil=True, error_model="numpy")
def _sample(image: Image, point: complex) -> float:
    """Return the value of the bin nearest to a point, or NaN outside the image."""
    x, y = int(point.real + 1.5) - 1, int(point.imag + 1.5) - 1
    return image[y, x] if 0 <= x < image.shape[1] and 0 <= y < image.shape[0] else math.nan


@njit(cache=True, nogil=True, error_model="numpy")
def _interpolate(image: Image, point: complex) -> float:
    """Return the bilinear interpolation at a point, or NaN outside the image."""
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
            steepens = index >= 4 and _STEEPER * (levels[index - 4] - levels[index - 2]) < fall < _SKY_FALL * fallen
            on_flat_top = fall >= _FLAT_TOP * fallen > -sigma
            if (fall < _MIN_FALL * sigma and not on_flat_top) or steepens:
                return index + 1
    return RING_RADII.size


@njit(cache=True, nogil=True, error_model="numpy")
def _ranked(ring: Vector, rank: int) -> float:
    """Return the value with `rank` others below it. Counting over a fixed size takes a few vector instructions."""
    best = np.float32(-math.inf)
    for point in range(RING_SIZE):
        below = np.int32(0)
        for other in range(RING_SIZE):
            below = np.int32(below + (ring[other] < ring[point]))
        best = max(best, ring[point]) if below <= rank else best
    return float(best)


@njit(cache=True, nogil=True, error_model="numpy")
def _radius_at(levels: Vector, level: float) -> float:
    """Return the radius, in bins, at which the rings' medians first fall to `level`."""
    ring = 0
    while levels[ring] > level:
        ring += 1
    if ring == 0:
        return RING_RADII[0]
    fraction = (levels[ring - 1] - level) / (levels[ring - 1] - levels[ring])
    return RING_RADII[ring - 1] + fraction * (RING_RADII[ring] - RING_RADII[ring - 1])


@njit(cache=True, nogil=True, error_model="numpy")
def _ridge_level(image: Image, centre: complex, levels: Vector, sigma: float) -> float:
    """Return how much of a peak's height is a ridge's: all, some (a star on a wide trail), or none."""
    base = levels[-1]
    for ring in range(-1, levels.size - 2):
        height = (_sample(image, centre) if ring < 0 else levels[ring]) - base
        if height < _MIN_CONTRAST * sigma:
            break
        half_radius = _radius_at(levels, base + height / 2)
        wide = half_radius > _WIDE_RIDGE_BINS and height > 2 * _MIN_CONTRAST * sigma
        if (ring < 0 or wide) and _has_ridge(image, centre, half_radius, base, height, sigma):
            return 0.0 if _has_round_halo(image, centre, _HALO_RADII * half_radius, base, sigma) else height
    return 0.0


@njit(cache=True, nogil=True, error_model="numpy")
def _has_round_halo(image: Image, centre: complex, radius: float, base: float, sigma: float) -> bool:
    """Return whether a ring is bright all round, as it is about a star that lies on its own bleed."""
    ring = np.empty(RING_SIZE)
    for index in range(ring.size):
        ring[index] = _sample(image, centre + radius * RING_POINTS[index]) - base
    ring.sort()
    lower, upper = ring[RING_SIZE // 5], ring[2 * RING_SIZE // 3]
    return lower > _HALO_SIGMA * sigma and upper < _HALO_EVENNESS * lower


@njit(cache=True, nogil=True, error_model="numpy")
def _has_ridge(image: Image, centre: complex, half_radius: float, base: float, height: float, sigma: float) -> bool:
    """Return whether some line through the centre keeps about half the peak's height for 8 `half_radius`."""
    span, lowest = _RIDGE_STEPS, max(_RIDGE_LEVEL - 2 * sigma / height, _MIN_RIDGE_LEVEL)
    fractions = np.empty(2 * span + 1, np.float32)
    for direction in RIDGE_DIRECTIONS:
        step = direction * (_RIDGE_RADII * half_radius / span)
        # Any stretch long enough reaches three steps to one side or the other. Most directions end here.
        floor = base + lowest * height
        if not (_interpolate(image, centre + 3 * step) > floor or _interpolate(image, centre - 3 * step) > floor):
            continue
        first, last = span, span
        fractions[span] = 1.0
        for side in (-1, 1):
            for index in range(1, span + 1):
                fraction = (_interpolate(image, centre + side * index * step) - base) / height
                if not fraction > lowest:
                    break
                fractions[span + side * index] = fraction
                first, last = min(first, span + side * index), max(last, span + side * index)
        if last - first + 1 < _DASH_SAMPLES:
            continue
        # A blinking trail's dash is shorter, but flat-topped as no galaxy is.
        on_top = np.abs(fractions[first : last + 1] - _DASH_LEVEL) < _DASH_SPREAD
        if height > _DASH_SNR * sigma and on_top.sum() >= _DASH_SAMPLES:
            return True
        for start in range(first, last - span + 1):
            if _is_even(fractions[start : start + span + 1], sigma / height):
                return True
    return False


@njit(cache=True, nogil=True, error_model="numpy")
def _is_even(fractions: Vector, noise: float) -> bool:
    """Return whether samples stay near one level but for noise, as a trail's do and a row of stars' do not."""
    level = np.median(fractions)
    strays = 0
    for fraction in fractions:
        strays += abs(fraction - level) > _EVEN_SPREAD * level + _EVEN_SIGMA * noise
    return _EVEN_LOW < level < _EVEN_HIGH and strays <= _MAX_STRAYS


@njit(cache=True, nogil=True, error_model="numpy")
def _paint_discs(height: int, width: int, centres: Vector, radii: Vector) -> Flags:
    """Return a boolean image that is true inside the discs."""
    painted = np.zeros((height, width), np.bool_)
    for index in range(centres.size):
        x, y, radius = int(centres[index].real), int(centres[index].imag), radii[index]
        for row in range(max(y - int(radius), 0), min(y + int(radius) + 1, height)):
            reach = int(math.sqrt(radius**2 - (row - y) ** 2))
            painted[row, max(x - reach, 0) : x + reach + 1] = True
    return painted


def measure_seeing(image: Image, binned: Image, valid: Flags) -> float:
    """Return the FWHM, px, of the Gaussian that best fits the stars, or NaN if too few stars agree."""
    peaks = _isolated_peaks(image, binned, valid)
    peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")][:_MAX_PEAKS]
    peaks = peaks[:: max(1, len(peaks) // _MAX_STARS)]
    widths = np.array([_gaussian_fwhm(image, 2 * x + 0.5, 2 * y + 0.5) for x, y, _ in peaks])
    widths = np.sort(widths[np.isfinite(widths)])
    if widths.size < _MIN_STARS:
        return math.nan
    # Stars all have one width, while galaxies and blends spread upwards from it: take the densest third.
    count = max(_MIN_STARS, widths.size // 3)
    first = int(np.argmin(widths[count - 1 :] / widths[: widths.size - count + 1]))
    stars = widths[first : first + count]
    return float(np.median(stars)) if stars[-1] < _MAX_WIDTH_RATIO * stars[0] else math.nan


@njit(cache=True, nogil=True)
def _isolated_peaks(image: Image, binned: Image, valid: Flags) -> Vector:
    """Return a row of (x, y, height), in bins and sigma, for each bright peak without a near neighbour."""
    found, far = [], _ISOLATION_BINS
    for y in range(far + 1, binned.shape[0] - far - 1):
        for x in range(far + 1, binned.shape[1] - far - 1):
            top = binned[y, x]
            if top - binned[y, x + far] < _STAR_SIGMA or not valid[y, x]:
                continue
            around, is_peak = -math.inf, True
            for dy in range(-1, 2):
                for dx in range(-1, 2):
                    if dx or dy:
                        around = max(around, binned[y + far * dy, x + far * dx])
                        is_peak &= valid[y + dy, x + dx] and binned[y + dy, x + dx] < top
            if is_peak and top - around >= _STAR_SIGMA and not _is_hot(image, 2 * x, 2 * y):
                found.append((float(x), float(y), top - around))
    table = np.empty((len(found), 3))
    for index, peak in enumerate(found):
        table[index] = peak
    return table


@njit(cache=True, nogil=True)
def _is_hot(image: Image, left: int, top: int) -> bool:
    """Return whether the brightest pixel of the bin at (`left`, `top`) is too sharp for a star."""
    place = image[top : top + 2, left : left + 2].argmax()
    x, y = left + place % 2, top + place // 2
    base = min(image[y, x - SKY_OFFSET_PX], image[y, x + SKY_OFFSET_PX])
    beside = (image[y, x - 1] + image[y, x + 1] + image[y - 1, x] + image[y + 1, x]) / 4
    return beside - base < HOT_PIXEL_SPILL * (image[y, x] - base)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _gaussian_fwhm(image: Image, x: float, y: float) -> float:
    """Return a star's FWHM, px, from adaptive Gaussian moments; NaN for a hot pixel or an elongated source."""
    left, top = int(x) - _STAMP_PX, int(y) - _STAMP_PX
    stamp = image[top : top + 2 * _STAMP_PX + 1, left : left + 2 * _STAMP_PX + 1]
    base = np.median(np.concatenate((stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1])))
    x, y, variance, xx, yy, xy = x - left, y - top, _FIRST_VARIANCE, 0.0, 0.0, 0.0
    for _ in range(10):
        dx, dy = np.arange(stamp.shape[1]) - x, np.arange(stamp.shape[0]) - y
        window = max(variance, 1.0)  # a narrower one would close in on a single pixel
        across, down = np.exp(-(dx**2) / (2 * window)), np.exp(-(dy**2) / (2 * window))
        total = mean_x = mean_y = xx = yy = xy = 0.0
        for row in range(dy.size):
            for column in range(dx.size):
                flux = (stamp[row, column] - base) * down[row] * across[column]
                total += flux
                mean_x, mean_y = mean_x + flux * dx[column], mean_y + flux * dy[row]
                xx, yy, xy = xx + flux * dx[column] ** 2, yy + flux * dy[row] ** 2, xy + flux * dx[column] * dy[row]
        move_x, move_y = mean_x / total, mean_y / total
        x, y, seen = x + move_x, y + move_y, ((xx + yy) / total - move_x**2 - move_y**2) / 2
        variance = 2 * seen if seen > 0.5 else 1 / (1 / seen - 1 / window)  # a matched window halves it
        if not _MIN_VARIANCE < variance < (_STAMP_PX / 2) ** 2:
            return math.nan
    is_round = math.hypot(xx - yy, 2 * xy) < _MAX_ELLIPTICITY * (xx + yy)
    return FWHM_PER_SIGMA * math.sqrt(variance) if is_round else math.nan
