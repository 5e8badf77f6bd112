"""Masking sources and lines in a scene, so that they hide nothing fainter."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image, Vector
from lfda_stream.image import background
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.pyramid import STEPS, Layer
from lfda_stream.image.scene import MIN_SIDE_PX, Scene
from lfda_stream.image.strip import erase, extract_strip, significance, subtract

# The mask of an image's own stars and galaxies, for the paper's passes where there is no catalogue.

_HALO_BINS = 16  # a source of a larger radius has a halo
_HALO_GROWTH = 1.5  # the paper's passes take no local sky away, so a halo must be masked further out


def source_mask(image: Image, invalid: Flags | None = None) -> Flags:
    """The stars and galaxies of an image. What lies on a ridge, as every part of a trail does, is left out."""
    return sources_of(Scene(image, None if invalid is None else invalid * np.uint8(INVALID)))


def sources_of(scene: Scene) -> Flags:
    """As `source_mask`, for a scene that is to be searched too."""
    if min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return np.zeros(scene.shape, bool)
    radius = scene.sources.radius
    grown = replace(scene.sources, radius=np.where(radius > _HALO_BINS, _HALO_GROWTH * radius, radius))
    bins = grown.footprint(scene.flat.shape)
    return background.double(bins.view(np.uint8), scene.shape).view(bool)


# Layers in which the shapes that are plain to see keep all their light, with only other sources masked.


class PlainLayers:
    """Each is made when it is first asked for, with the sky and the noise that were measured without the shapes."""

    def __init__(self, scene: Scene, source_radii: Vector, quiet: Flags) -> None:
        """`source_radii` are those to mask, 0 for a part of a shape. `quiet` bins hold neither sources nor shapes."""
        self.scene, self.quiet = scene, quiet
        sources = replace(scene.sources, radius=source_radii, on_ridge=scene.sources.on_ridge | (source_radii == 0))
        self.usable = scene.valid & ~sources.footprint(scene.flat.shape)
        self.made: dict[int, Layer] = {}

    def like(self, layer: Layer) -> Layer:
        """The plain counterpart of one of the scene's layers."""
        if layer.step not in self.made:
            self.made[layer.step] = self._make(layer)
        return self.made[layer.step]

    def erase(self, line: Segment, low_px: float, high_px: float) -> None:
        """Take out a trail that has been found."""
        erase(self.usable.view(np.uint8), STEPS[0], line, low_px, high_px)
        for layer in self.made.values():
            erase(layer.weight, layer.step, line, low_px, high_px)

    def _make(self, layer: Layer) -> Layer:
        share = self.usable.astype(np.float32)
        if layer.step == STEPS[0]:
            return Layer(layer.step, layer.value.copy(), _unmasked(layer.weight) * share)
        factor = layer.step // STEPS[0]
        light, share = background.shrink(self.scene.flat * share, factor), background.shrink(share, factor)
        value = background.ratio(light, share)
        value -= background.local_sky(value, (background.shrink(self.quiet.astype(np.float32), factor) > 0.9) * share)
        return Layer(layer.step, value, _unmasked(layer.weight) * share)


def _unmasked(weight: Image) -> Image:
    """The weight that each bin would have, were it not masked."""
    cell = 8
    total, count = (background.shrink(each, cell) for each in (weight, (weight > 0).astype(np.float32)))
    return background.enlarge(background.fill_gaps(background.ratio(total, count), count > 0), cell, weight.shape)


# Take the light of a line out of a scene, so that it is found once and hides nothing fainter.

WINGS_PX = 150


def mask_line(scene: Scene, line: Segment, fwhm_px: float, finest_step: int) -> None:
    """Give the line's light no weight in the layers from `finest_step` up."""
    for layer in scene.layers:
        if layer.step >= finest_step:
            margin = layer.step + min(fwhm_px, 8)
            longer, band = line.between(-margin, line.length + margin), _lit_band(layer, line, fwhm_px)
            for image in (layer.weight, layer.score):
                erase(image, layer.step, longer, *band)
            if layer is scene.layers[0]:
                erase(scene.usable.view(np.uint8), layer.step, longer, *band)


def _lit_band(layer: Layer, line: Segment, fwhm_px: float) -> tuple[float, float]:
    """The distances on each side at which a line's light ends, or at which a neighbour's begins."""
    core = 0.7 * fwhm_px + layer.step / 2
    strip = layer.strip(line, core + 6 * layer.step, line.length)
    light, weight = (cells[0] for cells in strip.matched(layer.step))
    level, lit = ratio(light, weight), significance(light, weight) > 3
    first = math.ceil(core / strip.across_px)

    def reach(side: int) -> float:
        outward = strip.centre + side * np.arange(first, strip.centre + 1)
        falling = lit[outward[:-1]] & (np.diff(level[outward]) < 0)
        return (first + (falling.size if falling.all() else int(np.argmin(falling)))) * strip.across_px

    return -reach(-1), reach(1)


def subtract_wings(scene: Scene, line: Segment) -> None:
    """Subtract the light that a very bright trail scatters beyond its mask.

    Wings are the same on both sides and only fall, so a faint trail that lies in them is left as it is.
    """
    weight = scene.layers[0].weight
    strip = extract_strip(scene.flat, weight, 2, line, reach_px=WINGS_PX, along_px=line.length, across_px=2)
    profile = np.where(strip.weight[0] > 0, ratio(strip.light[0], strip.weight[0]), np.inf)
    wings = np.minimum.accumulate(np.minimum(profile[strip.centre :], profile[strip.centre :: -1]))
    known = np.isfinite(wings)
    if not known.any():
        return
    if scene.without_wings is scene.binned:
        scene.without_wings = scene.binned.copy()
    for image in (scene.flat, scene.without_wings):
        subtract(image, 2, line, strip.across[strip.centre :][known], wings[known] - wings[-1])
