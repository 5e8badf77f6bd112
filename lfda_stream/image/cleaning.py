"""Removing what the detector wrote into an image: values that mark bad pixels, and a colour mosaic."""

import cv2
import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image
from lfda_stream.image import background
from lfda_stream.image.scene import MIN_SIDE_PX, Scene
from lfda_stream.image.sources import HOT_PIXEL_SPILL

_MARK_SIGMA = 30  # from the sky level: a bad-pixel mark, such as -9999, lies far outside the noise
_IMPOSSIBLE_SIGMA = 1e12  # any value this far from the sky is a mark: no detector has such a range
_MAX_MARK_VALUES, _MIN_MARK_PIXELS = 3, 3  # rounds of extreme values tried; pixels, since two may agree by chance
_SHOULDER, _MAX_SHOULDERS = 0.1, 0.2  # a shoulder's fraction of the extreme value; shoulders for each dark mark
_MAX_LIT_AROUND = 3  # of the 3 x 3 pixels about a bright mark: allows a marked column, but no saturated star
_MOSAIC_SIGMA, _MOSAIC_SNR = 0.25, 6  # the colours' contrast must be large enough to matter, and beyond chance
_MOSAIC_SAMPLE, _MIN_MOSAIC_CELLS = 80_000, 256  # pixels that bound the time; cells that give the contrast to 0.06
_HOT_SIGMA = 6  # above the neighbours of its colour: noise does not reach this


def cleaned(scene: Scene) -> Scene:
    """Return a new scene with bad-pixel marks masked and a colour mosaic smoothed out, or this one if it has none."""
    if min(scene.shape) < MIN_SIDE_PX or scene.noiseless:
        return scene
    marks = _marked_pixels(scene)
    if marks is not None:
        image = np.where(marks, np.float32(scene.level), scene.original)
        scene = Scene(image, scene.mask | marks * np.uint8(INVALID), scene.threads)
    if _is_mosaic(scene):
        smooth = _without_mosaic(scene.original.astype(np.float32), scene.noise)
        next_to_invalid = cv2.dilate(scene.mask & np.uint8(INVALID), np.ones((3, 3), np.uint8))
        scene = Scene(smooth, scene.mask | next_to_invalid, scene.threads)
    return scene


def _marked_pixels(scene: Scene) -> Flags | None:
    """Return the pixels that hold a mark: a shared extreme value that the sky does not lead up to.

    The result is None if there are none.
    """
    image, marks = scene.original, None
    if image.dtype.kind == "b":
        return None
    for _ in range(_MAX_MARK_VALUES):
        rest = image if marks is None else np.where(marks, image.dtype.type(scene.level), image)
        extremes = (float(reduce(rest, axis=None)) for reduce in (np.fmin.reduce, np.fmax.reduce))
        found = [flags for value in extremes if (flags := _marks_of(scene, rest, value)) is not None]
        if not found:
            break
        marks = np.logical_or.reduce(found if marks is None else [marks, *found])
    return marks


def _marks_of(scene: Scene, image: Image, value: float) -> Flags | None:
    """Return the pixels in which the extreme `value` is a bad-pixel mark, or None if it is real signal."""
    height = value - scene.level
    if not abs(height) > _MARK_SIGMA * scene.noise:
        return None
    if abs(height) > _IMPOSSIBLE_SIGMA * scene.noise:
        return np.abs(image.astype(float) - scene.level) > _IMPOSSIBLE_SIGMA * scene.noise
    same = image == image.dtype.type(value)
    if np.count_nonzero(same) < _MIN_MARK_PIXELS:
        return None
    # A saturated source has shoulders, and so has a shadow. A mark stands among pixels that are nothing like it.
    with np.errstate(all="ignore"):
        shoulder = ~same & ((image - np.float32(scene.level)) * np.float32(1 / height) > _SHOULDER)
    if height < 0:
        return same if np.count_nonzero(shoulder) < _MAX_SHOULDERS * np.count_nonzero(same) else None
    lit_around = cv2.boxFilter((same | shoulder).view(np.uint8), -1, (3, 3), normalize=False)
    alone = same & (lit_around <= _MAX_LIT_AROUND)
    return alone if alone.any() else None


def _is_mosaic(scene: Scene) -> bool:
    """Return whether the four pixels of each 2 x 2 cell see the sky differently, as behind colour filters."""
    height, width = (size // 2 * 2 for size in scene.shape)
    grid = scene.image[:height, :width].reshape(height // 2, 2, width // 2, 2)
    cells = grid[:: max(1, height * width // _MOSAIC_SAMPLE)].transpose(0, 2, 1, 3).reshape(-1, 4).astype(float)
    cells = cells[np.isfinite(cells).all(1)]
    if len(cells) < _MIN_MOSAIC_CELLS:
        return False
    # Odd and even rows, or columns, may differ in any camera. A mosaic also sets one diagonal against the other.
    contrast = (cells @ [1, -1, -1, 1]) * scene.per_sigma / 2
    level = float(
        np.mean(np.clip(contrast, *np.quantile(contrast, [0.1, 0.9])))
    )  # a winsorised mean, which ignores stars
    return abs(level) > max(
        _MOSAIC_SIGMA, _MOSAIC_SNR * background.robust_sigma(contrast - level) / len(contrast) ** 0.5
    )


def _without_mosaic(image: Image, noise: float) -> Image:
    """Return the image with each pixel as the mean of the red, two green and blue values around it.

    This needs no knowledge of the colours' gains.
    """
    around = np.empty_like(image)
    for phase in ((slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)):
        around[phase] = cv2.medianBlur(np.ascontiguousarray(image[phase]), 3)
    # A hot pixel would be blurred into something like a star.
    excess = image - around
    beside = cv2.filter2D(excess, -1, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32) / 4)
    hot = (excess > _HOT_SIGMA * noise) & (beside < HOT_PIXEL_SPILL * excess + noise)
    taps = np.array([0.25, 0.5, 0.25], np.float32)
    return cv2.sepFilter2D(np.where(hot, around, image), -1, taps, taps, borderType=cv2.BORDER_REFLECT_101)
