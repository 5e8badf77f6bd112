"""Greyscale pictures of frames and trails, smoothed and stretched so that a trail of 0.2 sigma can be seen.

An argument `flat` is an image from `subtract_sky`. A strip is a cutout along a trail, straightened to lie level.
"""

import math

import cv2
import numpy as np
from scipy import ndimage

from lfda_stream.core.arrays import INVALID, MAD_TO_SIGMA, Flags, Image, Image8, Mask
from lfda_stream.image.geometry import Segment
from lfda_stream.search.trail import Curve, Trail

SMOOTHING_PX = 2.2  # a little over the sigma of a trail in ordinary seeing, as the eye adds up pixels along it
SKY_CELL_PX = 256  # four times the widest trail, so that a trail does not raise the sky's level
LINE_REACH = 60  # half the length that `line_picture` smooths over, in its own pixels
DIRECTIONS = 60  # enough that a line strays from the nearest direction by about its width over that length
STRIP_COLUMNS = 1000  # a longer strip is squeezed to this width
STRIP_SNR = 5.0  # a strip is averaged along the trail until each stretch of it stands out this much


def subtract_sky(image: Image, mask: Mask) -> Image:
    """Return the image as float32 with its sky at zero, and NaN at its invalid pixels.

    The sky is the median in cells of `SKY_CELL_PX`, interpolated between them.
    """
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


def frame_picture(flat: Image, side: int = 1024) -> Image8:
    """Return an 8-bit picture of a whole frame, lightly smoothed, and at most `side` pixels wide and high."""
    small = downsample(np.nan_to_num(flat), side)
    sigma = SMOOTHING_PX * small.shape[1] / flat.shape[1]
    smooth = cv2.GaussianBlur(small, (0, 0), max(sigma, 0.7))
    valid = downsample(np.isfinite(flat).astype(np.float32), side) > 0.5
    return stretch(np.where(valid, smooth, np.nan), white=8)


def line_picture(flat: Image, side: int = 1024) -> Image8:
    """Return an 8-bit picture of a whole frame that brings out the faintest lines.

    Each pixel is smoothed along whichever direction gives it the most signal. The function is not told where trails
    are, so the picture is an independent check on the search. Sources that are bright enough to see anyway are left out
    of the smoothing, and drawn as in `frame_picture`.
    """
    small = downsample(np.nan_to_num(flat), side)
    smooth = cv2.GaussianBlur(small, (0, 0), 1.0)
    bright = _bright_pixels(smooth, 4 * _robust_sigma(smooth))
    sky = _masked_blur(small, ~bright, (10, 10))
    faint = np.where(bright, 0, small - sky).astype(np.float32)
    line_strength = np.zeros_like(faint)
    for angle in np.arange(DIRECTIONS) * math.pi / DIRECTIONS:
        along = cv2.filter2D(faint, -1, _line_kernel(angle), borderType=cv2.BORDER_CONSTANT)
        line_strength += np.exp(2 * np.minimum(along / _robust_sigma(along), 10))  # a soft maximum over the directions
    sources = frame_picture(flat, side)
    return np.where(bright, sources // 2 + 32, stretch(np.log(line_strength), black=-0.3, white=8))


def strip_picture(flat: Image, trail: Trail) -> Image8:
    """Return an 8-bit picture of a trail, straightened to run from (x1, y1) on the left to (x2, y2) on the right.

    It covers `strip_extent`, and row 0 is on the trail's right-hand side. The fainter the trail, the more it is
    smoothed along its length.
    """
    first, last, half = strip_extent(trail)
    along, across = np.meshgrid(np.arange(first, last + 1), np.arange(-half, half + 1))
    length = max(trail.length_px, 1)
    places = _centre_line(trail).point(along, across)
    strip = ndimage.map_coordinates(flat, (places.imag, places.real), order=1, cval=np.nan)
    averaged_px = length * (STRIP_SNR / max(STRIP_SNR, np.nan_to_num(trail.snr))) ** 2
    sigma_along = float(np.clip(averaged_px / 3.5, 0.7, max(length / 40, 0.7)))
    peak = np.nan_to_num(abs(trail.flux) / length / _width_px(trail))
    usable = valid = np.isfinite(strip)
    if sigma_along > _width_px(trail):  # stars would be smeared into streaks that outshine the trail
        sharp = _masked_blur(strip, valid, (1.5, 1.5))
        usable = valid & ~_bright_pixels(sharp, 4 * _robust_sigma(sharp) + 2 * peak)
        strip = strip - _masked_blur(strip, usable & (np.abs(across) > _width_px(trail)), (half, half))
    smooth = np.where(valid, _masked_blur(strip, usable, (_width_px(trail) / 5, sigma_along)), np.nan)
    picture = stretch(smooth, white=max(4, 1.3 * peak / _robust_sigma(smooth)))
    return cv2.resize(picture, (min(picture.shape[1], STRIP_COLUMNS), len(picture)), interpolation=cv2.INTER_AREA)


def strip_extent(trail: Trail) -> tuple[int, int, int]:
    """Return a strip's first and last distance from (x1, y1) along the trail, and its half-height, in pixels.

    The strip takes in enough sky around the trail to show whether its ends were measured correctly.
    """
    margin = round(max(30, 0.04 * trail.length_px))
    return -margin, round(trail.length_px) + margin, round(max(24, 3.5 * _width_px(trail)))


def guide_lines(trail: Trail, shape: tuple[int, ...]) -> list[list[float]]:
    """Return two lines, one on each side of a trail, that mark it in a frame of this shape without covering it.

    Each is a list of pixel coordinates, ``[x1, y1, x2, y2, ...]``, with more than two points if the trail is bowed.
    """
    line, gap = _centre_line(trail), 2 * _width_px(trail) + 5 + max(shape) / 80
    along = np.linspace(0, line.length, 17 if line.bow else 2)
    return [line.point(along, side * gap).view(float).tolist() for side in (-1, 1)]


def binned(curve: Curve, most_points: float) -> Curve:
    """Return a curve of at most about `most_points`, by weighted means over equal intervals of position."""
    if len(curve.position) <= most_points:
        return curve
    edges = np.linspace(curve.position.min(), curve.position.max(), math.ceil(most_points) + 1)
    weight, position, value = (
        np.histogram(curve.position, edges, weights=values / curve.error.astype(float) ** 2)[0]
        for values in (1, curve.position, curve.value)
    )
    filled = weight > 0
    return Curve(position[filled] / weight[filled], value[filled] / weight[filled], weight[filled] ** -0.5)


def downsample(image: Image, side: int) -> Image:
    """Return the image with its pixels averaged together, so that it is at most `side` pixels wide and high."""
    scale = min(side / max(image.shape), 1)
    size = [max(round(length * scale), 1) for length in image.shape[::-1]]
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def stretch(image: Image, *, white: float, black: float = -2.0) -> Image8:
    """Return 8-bit grey levels by an asinh stretch, which is linear near the sky and logarithmic above it.

    `black` and `white` are the ends of the scale, in robust standard deviations from the median. NaN is black.
    """
    bend = 2 + white / 8
    scaled = np.clip((image - _median(image)) / _robust_sigma(image), black, white)
    darkest, brightest = math.asinh(black / bend), math.asinh(white / bend)
    grey = (np.arcsinh(scaled / bend) - darkest) / (brightest - darkest)
    return np.rint(255 * np.nan_to_num(grey)).astype(np.uint8)


def _line_kernel(angle: float) -> Image:
    """Return a kernel that sums along a line at `angle`, in radians: Gaussian across it, and tapered at its ends."""
    y, x = np.mgrid[-LINE_REACH : LINE_REACH + 1, -LINE_REACH : LINE_REACH + 1]
    along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
    return (np.exp(-(across**2) / 2) * np.maximum(1 - (along / LINE_REACH) ** 2, 0)).astype(np.float32)


def _bright_pixels(smooth: Image, limit: float) -> Flags:
    """Return which pixels are more than `limit` above the median, or within two pixels of one that is."""
    return ndimage.binary_dilation(smooth - _median(smooth) > limit, iterations=2)


def _masked_blur(image: Image, usable: Flags, sigmas: tuple[float, float]) -> Image:
    """Return a Gaussian blur of the usable pixels alone, which fades to zero far from any.

    `sigmas` are the Gaussian's widths in y and x, in pixels.
    """
    total, weight = (
        cv2.GaussianBlur(np.where(usable, values, 0).astype(np.float32), (0, 0), sigmas[1], sigmaY=sigmas[0])
        for values in (image, 1)
    )
    return total / np.maximum(weight, 0.2)


def _centre_line(trail: Trail) -> Segment:
    """Return the trail's line, or one of 1 px if its ends coincide, so that it always has a direction."""
    return trail.line if trail.length_px else Segment(trail.line.start, trail.line.start + 1)


def _width_px(trail: Trail) -> float:
    """Return the trail's FWHM, but at least 2 px. That also serves a candidate that was rejected unmeasured."""
    return trail.fwhm_px if trail.fwhm_px > 2 else 2.0


def _median(values: Image) -> float:
    """Return the median of the finite values in about a hundred of the rows, or NaN if there are none."""
    sample = values[:: 1 + len(values) // 100]
    finite = sample[np.isfinite(sample)]
    return float(np.median(finite)) if finite.size else math.nan


def _robust_sigma(values: Image) -> float:
    """Return the standard deviation from the median absolute deviation, or 1 if that is zero or undefined."""
    scatter = MAD_TO_SIGMA * _median(np.abs(values - _median(values)))
    return scatter if scatter > 0 else 1.0
