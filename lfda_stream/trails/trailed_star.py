"""The ends of a short streak, from the fit of a star that moved evenly (Vereš et al. 2012, PASP 124, 1197)."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from lfda_stream.core.arrays import FWHM_PER_SIGMA
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import significance
from lfda_stream.trails.cut import fine_weight, without_sky
from lfda_stream.trails.track import Track

LONGEST_PX = 200.0  # a longer trail's ends are known to 1% of its length without it


def fit_ends(scene: Scene, track: Track, line: Segment, fwhm_px: float) -> Segment:
    """The line with each end moved to where the model fits best. One at the image's edge stays."""
    slack = min(fwhm_px + 2, line.length / 4)
    margin, aperture = slack + 1.5 * fwhm_px, 1.1 * fwhm_px + 2
    strip = scene.strip(line.between(-margin, line.length + margin), fine_weight(scene, track), aperture + 10, 1.0, 1.0)
    light, weight = without_sky(strip, aperture)
    light, weight = replace(strip, light=light, weight=weight).on_line(fwhm_px)
    along, sigma = strip.along - margin, fwhm_px / FWHM_PER_SIGMA
    shifts = np.linspace(-slack, slack, 41)
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]  # where the pixels say nothing, an end stays
    rises, falls = ndtr((along - shifts[:, None]) / sigma), ndtr((line.length + shifts[:, None] - along) / sigma)
    score = significance(rises * light @ falls.T, rises**2 * weight @ falls.T**2)
    start, end = shifts[list(np.unravel_index(np.argmax(score), score.shape))].tolist()
    low, high = line.span_inside(scene.shape)
    return line.between(start if low < -slack else 0, line.length + (end if high > line.length + slack else 0))


def share_between_ends(length_px: float, fwhm_px: float) -> float:
    """The share of a trailed star's light that the seeing leaves between its ends."""
    return 1 - math.sqrt(2 / math.pi) * fwhm_px / FWHM_PER_SIGMA / max(length_px, 2 * fwhm_px)
