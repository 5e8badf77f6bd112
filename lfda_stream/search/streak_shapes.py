"""The shapes of the shortest streaks. A crest stops well short of each end, but a blob's moments give its length."""

import numpy as np

from lfda_stream.scene.blobs import Blobs
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.sources import SMOOTHED_NOISE
from lfda_stream.scene.strip import sample
from lfda_stream.trails.shape import Shape, outline

_LONGEST_PX = 60.0  # a longer streak has a crest
_MIN_STRETCH = 2.9  # over the blob's width, which smoothing has raised by half
_MIN_SLENDERNESS = 3.8  # length over FWHM
_LEAST_LIGHT = 0.4  # of the brightest point, anywhere along it: between two stars there is less


def streak_shapes(scene: Scene, blobs: Blobs, min_length_px: float) -> list[Shape]:
    """The blobs that are drawn out as a moving star is."""
    length = np.abs(blobs.stretch)
    drawn_out = blobs[(length > np.maximum(0.9 * min_length_px, _MIN_STRETCH * blobs.width)) & (length < _LONGEST_PX)]
    each = zip(drawn_out.position, drawn_out.stretch, drawn_out.peak, strict=True)
    return [shape for middle, stretch, peak in each if (shape := _as_shape(scene, middle, stretch, peak))]


def _as_shape(scene: Scene, middle: complex, stretch: complex, peak: float) -> Shape | None:
    line = Segment(complex(middle - stretch / 2), complex(middle + stretch / 2))
    along = np.linspace(0.2, 0.8, 9) * line.length
    light = sample(scene.flat, 2, line.point(along))
    if light.min() < _LEAST_LIGHT * light.max() - 1:
        return None
    shape = outline(scene, line, along, 2.0, peak / SMOOTHED_NOISE)
    return shape if shape and line.length >= _MIN_SLENDERNESS * shape.fwhm_px else None
