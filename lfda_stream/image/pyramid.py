"""The image pyramid: the image at several binnings, each with its sources masked, sky removed and noise known."""

import itertools
import math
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
CLIP_SIGMA = 3.0  # noise seldom exceeds this, and what is left of a star then adds little to a sum
_COARSEST = STEPS[-1] // STEPS[0]
_MAX_PATCH_BINS = 1.1 * 1024  # fits the processor's cache, with a tenth to spare so that 2k frames are not split
PATCH_MARGIN = 6 * _COARSEST  # bins around a patch, so that even its coarsest level has sky beyond its edge
_MIN_BINS = 24  # across the image: fewer leave no room for sky beside a trail
_REWEIGH_STEP = 8  # px: in bins this large, banding is much of the noise
_NOISE_CELL_PX, _MIN_NOISE_CELL = 64, 8  # the side of a noise cell, and its least in bins: smaller ones are noisy




@dataclass(frozen=True, eq=False)
class Layer:
    """The image binned by `step`, which suits trails 1.5 to 3.5 bins wide."""

    step: int  # the side of a bin, px
    value: Image  # the mean brightness of each bin above the local sky, in sigma    weight: Image  # inverse variance as measured at this scale, so with clutter and correlated noise; 0 if masked

    @lazy
    def score(self) -> Image:
        """The image that the faint pass sums: each bin's clipped S/N, weighted down where the noise is high."""
        return _score(self.value, self.weight, np.float32(1 / max(float(self.weight.max()), 1e-30) ** 0.5))

    def strip(self, segment: Segment, reach_px: float, along_px: float) -> Strip:
        """Return the strip within `reach_px` of a segment, in cells `along_px` long and half a bin wide."""
        cells = {"reach_px": reach_px, "along_px": along_px, "across_px": self.step / 2}
        return extract_strip(self.value, self.weight, self.step, segment, **cells)


def build_layers(flat: Image, usable: Flags, threads: int = 1) -> list[Layer]:
    """Return the pyramid's levels, finest first, leaving out those too coarse for the image's size.

    `flat` is the image binned by two without its broad sky, and `usable` marks its bins that are free of sources.
    """
    steps = [step for step in STEPS if step == STEPS[0] or min(flat.shape) * STEPS[0] >= _MIN_BINS * step]
    if max(flat.shape) <= _MAX_PATCH_BINS:
        return _patch_layers(flat, usable, steps)
    shapes = [[math.ceil(size * STEPS[0] / step) for size in flat.shape] for step in steps]
    layers = [Layer(step, *np.empty((2, *shape), np.float32)) for step, shape in zip(steps, shapes, strict=True)]
    renew_layers(layers, flat, usable, patches(flat.shape), threads)
    return layers


def patches(shape: tuple[int, ...]) -> list[Tile]:
    """Return the parts of a large image that are processed one by one, to keep the work in the processor's cache."""
    sides = [_COARSEST * math.ceil(size / math.ceil(size / _MAX_PATCH_BINS) / _COARSEST) for size in shape]
    rows, columns = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return list(itertools.product(rows, columns))


def renew_layers(layers: list[Layer], flat: Image, usable: Flags, parts: list[Tile], threads: int) -> None:
    """Compute these patches of the levels again, in place, each from its own bins and a margin."""

    def renew(patch: Tile) -> None:
        wider = tuple(slice(max(cut.start - PATCH_MARGIN, 0), cut.stop + PATCH_MARGIN) for cut in patch)
        pieces = _patch_layers(flat[wider].copy(), usable[wider], [layer.step for layer in layers])
        for layer, piece in zip(layers, pieces, strict=True):
            factor = layer.step // STEPS[0]
            target = tuple(slice(cut.start // factor, math.ceil(cut.stop / factor)) for cut in patch)
            source = tuple(
                slice(cut.start - outer.start // factor, cut.stop - outer.start // factor)
                for cut, outer in zip(target, wider, strict=True)
            )
            layer.value[target], layer.weight[target] = piece.value[source], piece.weight[source]

    for layer in layers:
        vars(layer).pop("score", None)
    map_tiles(renew, parts, threads)


def _patch_layers(flat: Image, usable: Flags, steps: list[int]) -> list[Layer]:
    """Return the pyramid's levels for one patch, each binned by two from the one before."""
    value, share = flat, usable.astype(np.float32)
    layers = [_flatten(value, share, steps[0])]
    for step in steps[1:]:
        value, share = background.shrink(value * share, 2), background.shrink(share, 2)
        value = background.ratio(value, share)
        # Faint galaxies and the wings of stars become compact at a coarser scale.
        share[find_sources(value, share > 0, 1 / step).footprint(value.shape)] = 0
        layers.append(_flatten(value, share, step))
    return layers


def _flatten(value: Image, share: Image, step: int) -> Layer:
    """Return a level made of bins less their local sky and banding. `fraction` is the usable part of each bin."""
    detail = value - background.local_sky(value, share)
    weight, light = _weigh(detail, share, step)
    # Among faint stars the mean lies above the median, and a line through them would add up the difference.
    detail -= background.local_mean(light, weight)
    background.remove_banding(detail, light, weight)
    if step >= _REWEIGH_STEP:
        weight, _ = _weigh(detail, share, step)
    return Layer(step, detail, weight)


def _weigh(detail: Image, share: Image, step: int) -> tuple[Image, Image]:
    """Return each bin's weight, from the noise measured around it, and its clipped brightness times that weight."""
    cell = max(_MIN_NOISE_CELL, _NOISE_CELL_PX // step)
    # A trail is a few bins wide, so the noise that matters is what smoothing on that scale leaves.
    noise = np.nan_to_num(background.noise_cells(smooth(detail * cv2.sqrt(share)), share > 0.5, cell)) / SMOOTHED_NOISE
    noise = np.maximum(noise, max(background.median(noise), NOISE_FLOOR / step))
    return _weighted(detail, share, background.enlarge(1 / noise, cell, detail.shape))


@njit(cache=True, nogil=True, fastmath=True)
def _weighted(detail: Image, share: Image, root_weight: Image) -> tuple[Image, Image]:
    """Return the results of `_weigh` in one sweep, given the inverse of each bin's noise."""
    weight, light, limit = np.empty_like(detail), np.empty_like(detail), np.float32(CLIP_SIGMA)
    for y in range(detail.shape[0]):
        for x in range(detail.shape[1]):
            root = root_weight[y, x]
            weight[y, x] = root * root * share[y, x]
            light[y, x] = min(max(detail[y, x] * root, -limit), limit) * root * share[y, x]
    return weight, light


@njit(cache=True, nogil=True, fastmath=True)
def _score(value: Image, weight: Image, least_noise: np.float32) -> Image:
    """Return `PyramidLevel.score`, scaled so that the quietest part of the image has unit noise."""
    score, limit = np.empty_like(value), np.float32(CLIP_SIGMA)
    for y in range(value.shape[0]):
        for x in range(value.shape[1]):
            root = np.sqrt(weight[y, x])
            score[y, x] = min(max(value[y, x] * root, -limit), limit) * root * least_noise
    return score
