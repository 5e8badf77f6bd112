"""Object removal: masking a square over each catalogue object (Bektešević & Vinković 2017, section 4)."""

import numpy as np

from lfda_stream.core.arrays import CATALOG_OBJECT, Mask, Vector
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo, Objects
from lfda_stream.core.params import MaskParams
from lfda_stream.instruments import sdss
from lfda_stream.readers.catalog_columns import Columns

_MIN_STAR_PX = 2.0  # the smallest half-side of a star's square


def rebuild_mask(frame: Frame, params: MaskParams) -> Mask:
    """Return a copy of a frame's mask with its catalogue objects redrawn under other parameters."""
    mask = frame.mask & ~np.uint8(CATALOG_OBJECT)
    draw_objects(mask, frame.objects, frame.info, params)
    return mask


def draw_objects(mask: Mask, objects: Objects, info: FrameInfo, params: MaskParams) -> None:
    """Set the `CATALOG_OBJECT` bit of the mask in a square around each object that is to be removed."""
    if not len(objects):
        return
    columns = dict(zip(OBJECT_COLUMNS, objects.T.astype(float), strict=True))
    half_sides = _HALF_SIDES[info.mask_kind](columns, info, params)
    chosen = np.isfinite(half_sides)
    centres, half = np.rint(objects[chosen, :2]), np.floor(half_sides[chosen, None])
    size = [info.width, info.height]
    corners = np.hstack([np.clip(centres - half, 0, size), np.clip(centres + half + 1, 0, size)]).astype(int)
    for left, bottom, right, top in corners.tolist():
        mask[bottom:top, left:right] |= CATALOG_OBJECT


def _photoobj_half_sides(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
    """Return the half-side in pixels of each SDSS object's square, or NaN if it is not to be masked."""
    half = _padded(columns["radius"] / params.pixel_scale, params)
    return np.where(sdss.is_masked(columns, info.band, params), half, np.nan)


def _sextractor_half_sides(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
    """Return the half-side in pixels of each object's square, or NaN if it is long enough to be a trail."""
    return np.where(columns["elongation"] > params.max_elongation, np.nan, _padded(columns["radius"], params))


def _star_half_sides(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
    """Return the half-side in pixels of each star's square, from its magnitude.

    It is NaN for the fainter stars, once the brighter ones cover the fraction `max_star_cover` of the frame.
    """
    # A star's wings fall as the cube of the radius, so its apparent size grows as the cube root of its flux.
    brighter = np.clip(params.star_mag - np.nan_to_num(columns["mag"], nan=params.star_mag), -50, 50)
    half = np.minimum(np.maximum(params.default_px * 10 ** (0.4 * brighter / 3), _MIN_STAR_PX), params.max_px)
    # A catalogue that is deeper than the image would cover it with stars that it does not show.
    order = np.argsort(columns["mag"], kind="stable")
    x, y, reach = columns["x"][order], columns["y"][order], half[order] + 0.5
    areas = _overlap(x, reach, info.width) * _overlap(y, reach, info.height)
    half[order[np.cumsum(areas) - areas >= params.max_star_cover * info.width * info.height]] = np.nan
    return half


def _overlap(centre: Vector, reach: Vector, length: int) -> Vector:
    """Return how many pixels of each interval ``centre ± reach`` lie between 0 and `length`."""
    return np.clip(centre + reach, 0, length) - np.clip(centre - reach, 0, length)


def _padded(radius_px: Vector, params: MaskParams) -> Vector:
    """Return each radius plus the margin, in pixels, or the default size where it is unknown or too large."""
    half = radius_px + params.margin_px
    return np.where((radius_px > 0) & (half <= params.max_px), half, params.default_px)


# By `FrameInfo.mask_kind`.
_HALF_SIDES = {"photoobj": _photoobj_half_sides, "sextractor": _sextractor_half_sides, "stars": _star_half_sides}
