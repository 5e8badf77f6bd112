"""Grey pictures, smoothed and stretched so that the eye finds a trail of a fifth of the noise."""

import math

import cv2
import numpy as np
from scipy import ndimage

from lfda_stream.core.arrays import INVALID, MAD_TO_SIGMA, Flags, Image, Image8, Mask
from lfda_stream.image.geometry import Segment
from lfda_stream.search.trail import Curve, Trail

SMOOTHING_PX = 2.2  # a little over the sigma of a trail in ordinary seeing, as the eye adds up pixels along it
SKY_CELL_PX = 256  # four times the widest trail, which so stays out of the sky's level
LINE_REACH = 60  # half the length that `line_picture` smooths over, in its own pixels
DIRECTIONS = 60  # so many that a line strays by about its width over that length
STRIP_COLUMNS = 1000
STRIP_SNR = 5.0  # a strip is averaged along the trail until each stretch of it stands out this much


def level_sky(image: Image, mask: Mask) -> Image:
    """The image as float32 with its sky at zero, and NaN where it is invalid."""
    with np.errstate(over="ignore"):
        pixels = image.astype(np.float32)
    pixels[(mask & INVALID != 0) | ~np.isfinite(pixels)] = np.nan
    bands = np.array_split(pixels, math.ceil(image.shape[0] / SKY_CELL_PX))
    cells = [np.array_split(band, math.ceil(image.shape[1] / SKY_CELL_PX), axis=1) for band in bands]
    levels = np.array([[_median(cell) for cell in row] for row in cells], np.float32)
    levels[np.isnan(levels)] = np.nan_to_num(_median(levels))
    levels = ndimage.median_filter(levels, 3, mode="nearest")  # or a bright star would darken the sky around it
    pixels -= cv2.resize(levels, image.shape[::-1], interpolation=cv2.INTER_LINEAR)
    return pixels


def frame_picture(levelled: Image, side: int = 1024) -> Image8:
    """The output of `level_sky`, shrunk to at most `side` pixels a side and smoothed."""
    small = shrink(np.nan_to_num(levelled), side)
    sigma = SMOOTHING_PX * small.shape[1] / levelled.shape[1]
    smooth = cv2.GaussianBlur(small, (0, 0), max(sigma, 0.7))
    valid = shrink(np.isfinite(levelled).astype(np.float32), side) > 0.5
    return stretch(np.where(valid, smooth, np.nan), white=8)


def line_picture(levelled: Image, side: int = 1024) -> Image8:
    """Like `frame_picture`, but smoothed along whichever direction is brightest, which brings out the faintest lines.

    It is not told where a trail is. Whatever shows without its help is left out of the smoothing, and drawn as it is.
    """
    small = shrink(np.nan_to_num(levelled), side)
    smooth = cv2.GaussianBlur(small, (0, 0), 1.0)
    bright = _bright(smooth, 4 * _scatter(smooth))
    sky = _average(small, ~bright, (10, 10))
    faint = np.where(bright, 0, small - sky).astype(np.float32)
    evidence = np.zeros_like(faint)
    for angle in np.arange(DIRECTIONS) * math.pi / DIRECTIONS:
        along = cv2.filter2D(faint, -1, _line_kernel(angle), borderType=cv2.BORDER_CONSTANT)
        evidence += np.exp(2 * np.minimum(along / _scatter(along), 10))  # a soft maximum over the directions
    sources = frame_picture(levelled, side)
    return np.where(bright, sources // 2 + 32, stretch(np.log(evidence), black=-0.3, white=8))


def strip_picture(levelled: Image, trail: Trail) -> Image8:
    """The trail laid straight and level, (x1, y1) on the left, over `strip_extent`; row 0 is its right-hand side."""
    first, last, half = strip_extent(trail)
    along, across = np.meshgrid(np.arange(first, last + 1), np.arange(-half, half + 1))
    length = max(trail.length_px, 1)
    places = _course(trail).point(along, across)
    strip = ndimage.map_coordinates(levelled, (places.imag, places.real), order=1, cval=np.nan)
    averaged_px = length * (STRIP_SNR / max(STRIP_SNR, np.nan_to_num(trail.snr))) ** 2
    sigmas = _width(trail) / 5, float(np.clip(averaged_px / 3.5, 0.7, max(length / 40, 0.7)))
    peak = np.nan_to_num(abs(trail.flux) / length / _width(trail))
    valid = np.isfinite(strip)
    if sigmas[1] > _width(trail):  # stars would be smeared into streaks that outshine the trail
        sharp = _average(strip, valid, (1.5, 1.5))
        usable = valid & ~_bright(sharp, 4 * _scatter(sharp) + 2 * peak)
        strip = strip - _average(strip, usable & (np.abs(across) > _width(trail)), (half, half))
    else:
        usable = valid
    smooth = np.where(valid, _average(strip, usable, sigmas), np.nan)
    picture = stretch(smooth, white=max(4, 1.3 * peak / _scatter(smooth)))
    return cv2.resize(picture, (min(picture.shape[1], STRIP_COLUMNS), len(picture)), interpolation=cv2.INTER_AREA)


def binned(curve: Curve, most_points: float) -> Curve:
    """Weighted means of a curve over equal stretches, if it has more than `most_points`."""
    if len(curve.position) <= most_points:
        return curve
    edges = np.linspace(curve.position.min(), curve.position.max(), math.ceil(most_points) + 1)
    weight, position, value = (
        np.histogram(curve.position, edges, weights=values / curve.error.astype(float) ** 2)[0]
        for values in (1, curve.position, curve.value)
    )
    filled = weight > 0
    return Curve(position[filled] / weight[filled], value[filled] / weight[filled], weight[filled] ** -0.5)


def strip_extent(trail: Trail) -> tuple[int, int, int]:
    """Where a strip starts and stops along the trail, and its half-height: enough sky to judge the ends by."""
    margin = round(max(30, 0.04 * trail.length_px))
    return -margin, round(trail.length_px) + margin, round(max(24, 3.5 * _width(trail)))


def rails(trail: Trail, shape: tuple[int, ...]) -> list[list[float]]:
    """Two lines, as [x1, y1, x2, y2, ...], that flank a trail and so mark it without covering it."""
    line, gap = _course(trail), 2 * _width(trail) + 5 + max(shape) / 80
    along = np.linspace(0, line.length, 17 if line.bow else 2)
    return [line.point(along, side * gap).view(float).tolist() for side in (-1, 1)]


def shrink(image: Image, side: int) -> Image:
    """Average pixels together until neither side exceeds `side`."""
    scale = min(side / max(image.shape), 1)
    size = [max(round(length * scale), 1) for length in image.shape[::-1]]
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def stretch(image: Image, *, white: float, black: float = -2.0) -> Image8:
    """Grey levels that are linear near the sky and logarithmic up to `white` times the scatter. NaN is black."""
    bend = 2 + white / 8
    scaled = np.clip((image - _median(image)) / _scatter(image), black, white)
    grey = (np.arcsinh(scaled / bend) - math.asinh(black / bend)) / (
        math.asinh(white / bend) - math.asinh(black / bend)
    )
    return np.rint(255 * np.nan_to_num(grey)).astype(np.uint8)


def _line_kernel(angle: float) -> Image:
    y, x = np.mgrid[-LINE_REACH : LINE_REACH + 1, -LINE_REACH : LINE_REACH + 1]
    along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
    return (np.exp(-(across**2) / 2) * np.maximum(1 - (along / LINE_REACH) ** 2, 0)).astype(np.float32)


def _bright(smooth: Image, limit: float) -> Flags:
    """Pixels more than `limit` above the sky, and their outskirts."""
    return ndimage.binary_dilation(smooth - _median(smooth) > limit, iterations=2)


def _average(image: Image, usable: Flags, sigmas: tuple[float, float]) -> Image:
    """A Gaussian mean of the usable pixels, which fades to zero far from any; `sigmas` are for y and x."""
    total, weight = (
        cv2.GaussianBlur(np.where(usable, values, 0).astype(np.float32), (0, 0), sigmas[1], sigmaY=sigmas[0])
        for values in (image, 1)
    )
    return total / np.maximum(weight, 0.2)


def _course(trail: Trail) -> Segment:
    """Its line, which has a direction also where its ends coincide."""
    return trail.line if trail.length_px else Segment(trail.line.start, trail.line.start + 1)


def _width(trail: Trail) -> float:
    """A candidate that was rejected early has no measured width."""
    return trail.fwhm_px if trail.fwhm_px > 2 else 2.0


def _median(values: Image) -> float:
    sample = values[:: 1 + len(values) // 100]
    finite = sample[np.isfinite(sample)]
    return float(np.median(finite)) if finite.size else math.nan


def _scatter(values: Image) -> float:
    """A robust standard deviation; 1 for an image without any."""
    scatter = MAD_TO_SIGMA * _median(np.abs(values - _median(values)))
    return scatter if scatter > 0 else 1.0
