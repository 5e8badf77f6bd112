"""Take the light of a line out of a scene, so that it is found once and hides nothing fainter."""

import math

import numpy as np

from lfda_stream.scene.background import ratio
from lfda_stream.scene.layers import Layer
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import erase, gather, significance, subtract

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
    strip = gather(scene.flat, weight, 2, line, reach_px=WINGS_PX, along_px=line.length, across_px=2)
    profile = np.where(strip.weight[0] > 0, ratio(strip.light[0], strip.weight[0]), np.inf)
    wings = np.minimum.accumulate(np.minimum(profile[strip.centre :], profile[strip.centre :: -1]))
    known = np.isfinite(wings)
    if not known.any():
        return
    if scene.without_wings is scene.binned:
        scene.without_wings = scene.binned.copy()
    for image in (scene.flat, scene.without_wings):
        subtract(image, 2, line, strip.across[strip.centre :][known], wings[known] - wings[-1])
