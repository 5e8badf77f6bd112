"""The search of an array that a user passes in."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Image
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import Params
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.source_mask import sources_of
from lfda_stream.search.image_search import search_scene
from lfda_stream.trails.trail import Trail


def find_trails(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    params: Params | None = None,
    *,
    method: Literal["full", "paper"] = "full",
    nanomaggies: bool = False,
    rejected: bool = False,
) -> list[Trail]:
    """Find the trails in one image.

    Parameters
    ----------
    array : 2-D array of any real type
        The image, as ``array[y, x]``. Its sky need not be subtracted. NaN and masked values are left out.
    mask : 2-D array, optional
        Pixels to leave out, wherever it is not zero. Stars need no mask: they are found in the image.
        A store's ``mask`` variable, given as it is, keeps the meaning of its bits.
    params : Params, optional
    method : "full" or "paper"
        ``paper`` is the decision of Bektešević & Vinković (2017) alone: at most one line a tile, not vetted.
    nanomaggies : bool
        The image is sky-subtracted and in nanomaggies, the unit of the paper's thresholds.
        Otherwise they are scaled by the measured noise.
    rejected : bool
        Also return the candidates that failed a test, each with its ``rejected_by``.

    Returns
    -------
    list of Trail
        Strongest first. Empty also for an image that is blank or under 32 px across.
    """
    scene = scene_of(array, mask)
    found = search_scene(scene, params or Params(), method=method, nanomaggies=nanomaggies)
    return sorted(found.candidates if rejected else found.trails, key=lambda trail: -trail.snr)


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
