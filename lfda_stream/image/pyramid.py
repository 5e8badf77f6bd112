"""The image pyramid: the image at several binnings, each with its sources masked, sky removed and noise known."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image
from lfda_stream.core.lazy import lazy
from lfda_stream.image import background
from lfda_stream.image.geometry import Segment, Tile, map_tiles
from lfda_stream.image.sources import NOISE_FLOOR, SMOOTHED_NOISE, find_sources, smooth
from lfda_stream.image.strip import Strip, extract_strip

STEPS = (2, 4, 8, 16)  # the side of each level's bins, px
FILTER_BINS = (1.4, 2.0, 2.9)  # the FWHM tried on a level; one within 20% of the truth loses under 1% of the S/N
CLIP_SIGMA = 3.0  # noise seldom exceeds this, and what is left of a star then adds little to a sum
_COARSEST = STEPS[-1] // STEPS[0]
_MAX_PATCH_BINS = 1.1 * 1024  # fits the processor's cache, with a tenth to spare so that 2k frames are not split
PATCH_MARGIN = 6 * _COARSEST  # bins around a patch, so that even its coarsest level has sky beyond its edge
_MIN_BINS = 24  # across the image: fewer leave no room for sky beside a trail
_REWEIGH_STEP = 8  # px: in bins this large, banding is much of the noise
_NOISE_CELL_PX, _MIN_NOISE_CELL = 64, 8  # the side of a noise cell, and its least in bins: smaller ones are noisy


@dataclass(frozen=True, eq=False)
class PyramidLevel:
    """The image binned by `step`, which suits trails 1.5 to 3.5 bins wide."""

    step: int  # the side of a bin, px
    value: Image  # the mean brightness of each bin above the local sky, in sigma
    weight: Image  # inverse variance as measured at this scale, so with clutter and correlated noise; 0 if masked

    @lazy
    def score(self) -> Image:
        """The image that the faint pass sums: each bin's clipped S/N, weighted down where the noise is high."""
        return _score(self.value, self.weight, np.float32(1 / max(float(self.weight.max()), 1e-30) ** 0.5))

    def strip(self, segment: Segment, reach_px: float, along_px: float) -> Strip:
        """Return the strip within `reach_px` of a segment, in cells `along_px` long and half a bin wide."""
        cells = {"reach_px": reach_px, "along_px": along_px, "across_px": self.step / 2}
        return extract_strip(self.value, self.weight, self.step, segment, **cells)


Pyramid = Mapping[int, PyramidLevel]  # the levels by their step, finest first


def build_pyramid(flat: Image, usable: Flags, threads: int = 1) -> Pyramid:
    """Return the pyramid's levels, finest first, leaving out those too coarse for the image's size.

    `flat` is the image binned by two without its broad sky, and `usable` marks its bins that are free of sources.
    """
    steps = [step for step in STEPS if step == STEPS[0] or min(flat.shape) * STEPS[0] >= _MIN_BINS * step]
    if max(flat.shape) <= _MAX_PATCH_BINS:
        return dict(zip(steps, _patch_levels(flat, usable, steps), strict=True))
    shapes = [[math.ceil(size * STEPS[0] / step) for size in flat.shape] for step in steps]
    pyramid = {
        step: PyramidLevel(step, *np.empty((2, *shape), np.float32)) for step, shape in zip(steps, shapes, strict=True)
    }
    renew_pyramid(pyramid, flat, usable, patches(flat.shape), threads)
    return pyramid


def patches(shape: tuple[int, ...]) -> list[Tile]:
    """Return the parts of a large image that are processed one by one, to keep the work in the processor's cache."""
    sides = [_COARSEST * math.ceil(size / math.ceil(size / _MAX_PATCH_BINS) / _COARSEST) for size in shape]
    rows, columns = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return list(itertools.product(rows, columns))


def renew_pyramid(pyramid: Pyramid, flat: Image, usable: Flags, parts: list[Tile], threads: int) -> None:
    """Compute these patches of the levels again, in place, each from its own bins and a margin."""

    def renew(patch: Tile) -> None:
        wider = tuple(slice(max(cut.start - PATCH_MARGIN, 0), cut.stop + PATCH_MARGIN) for cut in patch)
        pieces = _patch_levels(flat[wider].copy(), usable[wider], list(pyramid))
        for level, piece in zip(pyramid.values(), pieces, strict=True):
            factor = level.step // STEPS[0]
            target = tuple(slice(cut.start // factor, math.ceil(cut.stop / factor)) for cut in patch)
            source = tuple(
                slice(cut.start - outer.start // factor, cut.stop - outer.start // factor)
                for cut, outer in zip(target, wider, strict=True)
            )
            level.value[target], level.weight[target] = piece.value[source], piece.weight[source]

    for level in pyramid.values():
        vars(level).pop("score", None)
    map_tiles(renew, parts, threads)


def _patch_levels(flat: Image, usable: Flags, steps: list[int]) -> list[PyramidLevel]:
    """Return the pyramid's levels for one patch, each binned by two from the one before."""
    value, fraction = flat, usable.astype(np.float32)
    levels = [_flatten(value, fraction, steps[0])]
    for step in steps[1:]:
        value, fraction = background.shrink(value * fraction, 2), background.shrink(fraction, 2)
        value = background.ratio(value, fraction)
        # Faint galaxies and the wings of stars become compact at a coarser scale.
        fraction[find_sources(value, fraction > 0, 1 / step).footprint(value.shape)] = 0
        levels.append(_flatten(value, fraction, step))
    return levels


def _flatten(value: Image, fraction: Image, step: int) -> PyramidLevel:
    """Return a level made of bins less their local sky and banding. `fraction` is the usable part of each bin."""
    detail = value - background.local_sky(value, fraction)
    weight, flux = _weigh(detail, fraction, step)
    # Among faint stars the mean lies above the median, and a line through them would add up the difference.
    detail -= background.local_mean(flux, weight)
    background.remove_banding(detail, flux, weight)
    if step >= _REWEIGH_STEP:
        weight, _ = _weigh(detail, fraction, step)
    return PyramidLevel(step, detail, weight)


def _weigh(detail: Image, fraction: Image, step: int) -> tuple[Image, Image]:
    """Return each bin's weight, from the noise measured around it, and its clipped brightness times that weight."""
    cell = max(_MIN_NOISE_CELL, _NOISE_CELL_PX // step)
    # A trail is a few bins wide, so the noise that matters is what smoothing on that scale leaves.
    noise = (
        np.nan_to_num(background.noise_cells(smooth(detail * cv2.sqrt(fraction)), fraction > 0.5, cell))
        / SMOOTHED_NOISE
    )
    noise = np.maximum(noise, max(background.median(noise), NOISE_FLOOR / step))
    return _weighted(detail, fraction, background.enlarge(1 / noise, cell, detail.shape))


@njit(cache=True, nogil=True, fastmath=True)
def _weighted(detail: Image, fraction: Image, root_weight: Image) -> tuple[Image, Image]:
    """Return the results of `_weigh` in one sweep, given the inverse of each bin's noise."""
    weight, flux, limit = np.empty_like(detail), np.empty_like(detail), np.float32(CLIP_SIGMA)
    for y in range(detail.shape[0]):
        for x in range(detail.shape[1]):
            root = root_weight[y, x]
            weight[y, x] = root * root * fraction[y, x]
            flux[y, x] = min(max(detail[y, x] * root, -limit), limit) * root * fraction[y, x]
    return weight, flux


@njit(cache=True, nogil=True, fastmath=True)
def _score(value: Image, weight: Image, least_noise: np.float32) -> Image:
    """Return `PyramidLevel.score`, scaled so that the quietest part of the image has unit noise."""
    score, limit = np.empty_like(value), np.float32(CLIP_SIGMA)
    for y in range(value.shape[0]):
        for x in range(value.shape[1]):
            root = np.sqrt(weight[y, x])
            score[y, x] = min(max(value[y, x] * root, -limit), limit) * root * least_noise
    return score
