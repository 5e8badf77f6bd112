"""Something slender that is plain to see, as the image's own ridges or blobs outline it."""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import sample
from lfda_stream.trails.cross_section import half_maximum_points

_SAMPLING_BLUR_PX2 = 5.0  # what binning and interpolating add to the square of a FWHM


@dataclass(frozen=True, eq=False)
class Shape:
    """Brightness is in units of a pixel's noise."""

    segment: Segment
    fwhm_px: float
    peak: float  # over most of its length, or in most of its flashes
    crest: float  # the highest that is still its own
    snr: float  # of one point of its ridge, or of one flash
    chain_odds: float = 0.0  # for flashes at even steps: the log of the odds against a chance row of stars

    @property
    def lit_px(self) -> float:
        """How far to each side its light shows."""
        return 2 + self.fwhm_px * math.sqrt(math.log2(max(self.crest, 3) / 0.2)) / 2


def outline(scene: Scene, segment: Segment, along: Vector, scale_px: float, snr: float) -> Shape | None:
    """The shape whose cross-section, at these places along a segment, peaks within `scale_px` of it."""
    offsets = np.linspace(-6, 6, 49) * scale_px
    light = sample(scene.filled, 2, segment.point(along[:, None], offsets))
    light -= light[:, [1, -2]].mean(1, keepdims=True)
    profile = np.sort(light, axis=0)[len(light) // 4 : len(light) - len(light) // 4].mean(0)
    near = np.flatnonzero(np.abs(offsets) <= 1.2 * scale_px)
    top = int(near[np.argmax(profile[near])])
    base = max(profile[:top].min(), profile[top:].min())
    if profile[top] <= base or top in near[[0, -1]]:
        return None
    low, high = half_maximum_points(offsets, profile - base, top)
    fwhm_px = math.sqrt(max((high - low) ** 2 - _SAMPLING_BLUR_PX2, 1))
    crest = float(np.sort(light[:, top])[int(0.9 * len(light))] - base)
    peak = float(profile[top] - base)
    return Shape(segment.shifted((low + high) / 2, (low + high) / 2), fwhm_px, peak, max(crest, peak), snr)
