"""Layers in which the shapes that are plain to see keep all their light, with only other sources masked."""

from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.scene import background
from lfda_stream.scene.layers import STEPS, Layer
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import erase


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
