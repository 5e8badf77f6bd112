"""Taking out of an image what its detector wrote there, and no sky: marks for bad pixels, and a colour mosaic."""

import cv2
import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image, Mask
from lfda_stream.image import background
from lfda_stream.image.scene import MIN_SIDE_PX, Scene

_NO_SKY_SIGMA = 30  # a mark lies further than this from the sky's level
_NO_SKY_FACTOR = 1e12  # as does any value that is this many sigma away: no detector has such a range
_MOST_MARKS = 3  # different values in one image
_MOSAIC_SIGMA = 0.25  # the colours' levels differ by more
_HOT_SIGMA = 6


def cleaned(scene: Scene) -> Scene:
    """The scene that the full method searches: this one, unless it has something to take out."""
    if min(scene.shape) < MIN_SIDE_PX or scene.noiseless:
        return scene
    marks = _marked_pixels(scene)
    if marks is not None:
        image = np.where(marks, np.float32(scene.level), scene.original)
        scene = Scene(image, scene.mask | marks * np.uint8(INVALID), scene.threads)
    if _is_mosaic(scene):
        smooth = _without_mosaic(scene.original.astype(np.float32), scene.noise)
        scene = Scene(smooth, _spread(scene.mask), scene.threads)
    return scene


def _marked_pixels(scene: Scene) -> Flags | None:
    """Pixels that share an extreme value, which the sky around them does not lead up to."""
    image, marks = scene.original, None
    if image.dtype.kind == "b":
        return None
    for _ in range(_MOST_MARKS):
        rest = image if marks is None else np.where(marks, image.dtype.type(scene.level), image)
        extremes = (float(reduce(rest, axis=None)) for reduce in (np.fmin.reduce, np.fmax.reduce))
        found = [flags for value in extremes if (flags := _marks_of(scene, rest, value)) is not None]
        if not found:
            break
        marks = np.logical_or.reduce(found if marks is None else [marks, *found])
    return marks


def _marks_of(scene: Scene, image: Image, value: float) -> Flags | None:
    height = value - scene.level
    if not abs(height) > _NO_SKY_SIGMA * scene.noise:
        return None
    if abs(height) > _NO_SKY_FACTOR * scene.noise:
        return np.abs(image.astype(float) - scene.level) > _NO_SKY_FACTOR * scene.noise
    same = image == image.dtype.type(value)
    if np.count_nonzero(same) < 3:
        return None
    # Saturated light has shoulders, and so has a shadow. A mark stands among pixels that are nothing like it.
    with np.errstate(all="ignore"):
        shoulder = ~same & ((image - np.float32(scene.level)) * np.float32(1 / height) > 0.1)
    if height < 0:
        return same if np.count_nonzero(shoulder) < 0.2 * np.count_nonzero(same) else None
    lit_around = cv2.boxFilter((same | shoulder).view(np.uint8), -1, (3, 3), normalize=False)
    alone = same & (lit_around <= 3)
    return alone if alone.any() else None


def _is_mosaic(scene: Scene) -> bool:
    """Whether the four pixels of each 2 x 2 cell see the sky differently, as behind colour filters."""
    height, width = (size // 2 * 2 for size in scene.shape)
    cells = scene.image[:height, :width].reshape(height // 2, 2, width // 2, 2)[:: max(1, height * width // 80_000)]
    cells = cells.transpose(0, 2, 1, 3).reshape(-1, 4).astype(float)
    cells = cells[np.isfinite(cells).all(1)]
    if len(cells) < 256:
        return False
    # Odd and even rows, or columns, may differ in any camera. A mosaic also sets one diagonal against the other.
    contrast = (cells @ [1, -1, -1, 1]) * scene.per_sigma / 2
    level = float(np.mean(np.clip(contrast, *np.quantile(contrast, [0.1, 0.9]))))
    return abs(level) > max(_MOSAIC_SIGMA, 6 * background.robust_sigma(contrast - level) / len(contrast) ** 0.5)


def _without_mosaic(image: Image, noise: float) -> Image:
    """Every pixel as the mean of a red, two green and a blue one around it, which needs no gain of any of them."""
    around = np.empty_like(image)
    for phase in ((slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)):
        around[phase] = cv2.medianBlur(np.ascontiguousarray(image[phase]), 3)
    # A hot pixel would be blurred into something like a star.
    excess = image - around
    beside = cv2.filter2D(excess, -1, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32) / 4)
    hot = (excess > _HOT_SIGMA * noise) & (beside < 0.08 * excess + noise)
    taps = np.array([0.25, 0.5, 0.25], np.float32)
    return cv2.sepFilter2D(np.where(hot, around, image), -1, taps, taps, borderType=cv2.BORDER_REFLECT_101)


def _spread(mask: Mask) -> Mask:
    return mask | cv2.dilate(mask & np.uint8(INVALID), np.ones((3, 3), np.uint8))
