"""Object removal: squares over a catalogue's objects (Bektešević & Vinković 2017, section 4)."""

import numpy as np

from lfda_stream.core.arrays import CATALOG_OBJECT, Mask, Vector
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo, Objects
from lfda_stream.core.params import MaskParams
from lfda_stream.instruments import sdss
from lfda_stream.readers.catalog_columns import Columns

_MIN_STAR_PX = 2.0


def rebuild_mask(frame: Frame, params: MaskParams) -> Mask:
    """A frame's mask with its catalogue's objects drawn under other parameters."""
    mask = frame.mask & ~np.uint8(CATALOG_OBJECT)
    draw_objects(mask, frame.objects, frame.info, params)
    return mask


def draw_objects(mask: Mask, objects: Objects, info: FrameInfo, params: MaskParams) -> None:
    """Set the catalogue's bit in a square about each object that is to be removed."""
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


# Each of the following gives the objects' half-sides in pixels, and NaN for those that stay.


def _photoobj(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
    half = _around(columns["radius"] / params.pixel_scale, params)
    return np.where(sdss.is_masked(columns, info.band, params), half, np.nan)


def _sextractor(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
    return np.where(columns["elongation"] > params.max_elongation, np.nan, _around(columns["radius"], params))


def _stars(columns: Columns, info: FrameInfo, params: MaskParams) -> Vector:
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
    return np.clip(centre + reach, 0, length) - np.clip(centre - reach, 0, length)


def _around(radius_px: Vector, params: MaskParams) -> Vector:
    half = radius_px + params.margin_px
    return np.where((radius_px > 0) & (half <= params.max_px), half, params.default_px)


_HALF_SIDES = {"photoobj": _photoobj, "sextractor": _sextractor, "stars": _stars}
