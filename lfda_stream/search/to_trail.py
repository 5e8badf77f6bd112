"""From the working records of a candidate to the public one."""

import math

import numpy as np

from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.search.measure import SHAPE_SNR, Measurement, shape_snr
from lfda_stream.search.refine import Track
from lfda_stream.search.trail import Curve, Trail


def to_trail(scene: Scene, track: Track, measured: Measurement, found_by: str) -> Trail:
    """The trail in image units, with its ends in order of x."""
    line, profile, curve = measured.segment, measured.profile, measured.light_curve
    if line.start.real > line.end.real:
        profile = Curve(-profile.position[::-1], profile.value[::-1], profile.error[::-1])
        curve = Curve(line.length - curve.position[::-1], curve.value[::-1], curve.error[::-1])
        line = line.reversed()
    profile, curve = (Curve(c.position, c.value * scene.noise, c.error * scene.noise) for c in (profile, curve))
    low, high = line.span_inside(scene.shape)
    flags = {
        "end_at_edge": min(-low, high - line.length) < 3,
        "width_uncertain": shape_snr(track) < SHAPE_SNR,
        "bowed": line.bow != 0,
        "flux_uncertain": not 0.4 < measured.flux / (track.peak * track.fwhm_px * line.length) < 4,
        "mostly_masked": measured.seen_share < 0.5,
        "not_straight": math.hypot(measured.wobble_px, 0.3 * line.bow) > 0.15 * measured.fwhm_px,
        "along_axis": line.axis_drift < 2,
    }
    raised = tuple(name for name, is_raised in flags.items() if is_raised)
    numbers = (measured.fwhm_px, float(track.snr), measured.flux * scene.noise)
    return Trail(*ends_of(line, scene.shape), *numbers, found_by, raised, "", profile, curve, float(line.bow) + 0.0)


def ends_of(line: Segment, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
    """x1, y1, x2, y2, with no rounding error that leads outside the image."""
    ends = np.array([line.start, line.end]).view(float)
    x1, y1, x2, y2 = (np.clip(ends, 0, [shape[1] - 1, shape[0] - 1] * 2) + 0.0).tolist()  # adding turns -0.0 into 0.0
    return x1, y1, x2, y2
