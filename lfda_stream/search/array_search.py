"""The scene of an array that a user passes in."""

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Image
from lfda_stream.core.errors import InputError
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.source_mask import sources_of


def scene_of(array: ArrayLike, mask: ArrayLike | None) -> Scene:
    """A user's arrays as a scene, with the mask that `ingest` would give it."""
    image = _as_array(array, "image")
    if mask is not None and not hasattr(mask, "attrs"):
        mask = _as_array(mask, "mask")
    if image.ndim != 2 or image.dtype.kind not in "biuf":
        raise InputError(
            f"The image has shape {image.shape} and type {image.dtype}. Pass one frame: a 2-D array of real numbers."
        )
    if mask is not None and np.shape(mask) != image.shape:
        raise InputError(f"The mask has shape {np.shape(mask)}. Pass one with the image's shape, {image.shape}.")
    if "flag_masks" in getattr(mask, "attrs", ()):
        return Scene(image, np.asarray(mask, np.uint8))
    invalid = np.ma.getmaskarray(np.asanyarray(array))
    if mask is not None:
        invalid = invalid | (np.asarray(mask) != 0)
    scene = Scene(image, invalid * np.uint8(INVALID))
    scene.mask |= sources_of(scene) * np.uint8(IMAGE_SOURCE)
    return scene


def _as_array(values: ArrayLike, what: str) -> Image:
    try:
        return np.asarray(np.ma.getdata(values))
    except ValueError as error:
        raise InputError(f"The {what} is no array: its rows differ in length. Pass a 2-D array of numbers.") from error
