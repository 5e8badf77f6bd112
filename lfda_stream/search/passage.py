"""Whether the pixels along a trail in a block of video show the passage of a point of light, and when."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.core.video_block import VideoBlock
from lfda_stream.search.trail import Trail

_MIN_FLANK_PX = 4.0  # a trail counts as this wide at least, when its flanks are placed
_FLANK_FWHM = 2.0  # how far to the side a trail's pixels are compared with the sky's
_TIME_SLACK_FRAMES, _MAX_TIME_SLACK = 1.5, 0.05  # a pixel may peak so early or late, or by this fraction of the block
_TRIAL_POINTS = 24  # pixels along a trail, each pair of which proposes a speed
_MIN_ON_TIME = 0.25  # the fraction of a trail's pixels, beyond that of its flanks, that must peak as the object passes
_MIN_LIGHT_ON_TIME = 0.4  # a sharp line with less is the edge of a cloud, along which a track has run by chance
_WEIGHT_QUANTILES = (0.5, 0.92)  # of a trail's pixels; the brightest few may be a star that it crosses
# Real trails lose over 0.55 of their peak within this distance, and simulated clouds and contrails under 0.5.
_CORE_PX, _CORE_SEEINGS, _MIN_SHARPNESS = 4.0, 1.3, 0.5
_MIN_PLAINLY_ON_TIME, _MAX_DWELL = 0.6, 0.03  # a wide trail is a fireball if it is so timely and brief


def is_cloud(trail: Trail, excess: Image, block: VideoBlock, valid: Flags, seeing_px: float) -> bool:
    """Return whether a timed trail was drawn by something diffuse, since a cloud or a contrail moves steadily too.

    A point of light has a sharp core, whose pixels peak as it passes. A fireball may be wide, but it is
    on each pixel for only a moment of the block.
    """
    if _sharpness(trail, excess, float(np.fmax(_CORE_PX, _CORE_SEEINGS * seeing_px))) >= _MIN_SHARPNESS:
        return _light_on_time(trail, excess, block, valid) < _MIN_LIGHT_ON_TIME
    dwell_s = abs(trail.t2_s - trail.t1_s) * trail.fwhm_px / trail.length_px
    contrast, _ = _timeliness(trail, block, valid, trail.t1_s, trail.t2_s)
    return contrast < _MIN_PLAINLY_ON_TIME or dwell_s > _MAX_DWELL * block.duration_s


def _light_on_time(trail: Trail, excess: Image, block: VideoBlock, valid: Flags) -> float:
    """Return the fraction of a trail's pixels that peak on time, weighted so that an aircraft's flashes decide."""
    progress, pixels = _band(trail, valid, 0)
    on_time = _on_time(trail, block, progress, block.frame_times_s[block.peak_frame[pixels]], trail.t1_s, trail.t2_s)
    low, high = np.quantile(excess[pixels], _WEIGHT_QUANTILES) if progress.size else (0, 0)
    weight = (excess[pixels].clip(low, high) - low) ** 2
    return float(weight @ on_time / weight.sum()) if weight.any() else 1.0


def _sharpness(trail: Trail, excess: Image, core_px: float) -> float:
    """Return the fraction of its peak that a trail has lost at `core_px` from its line, on the brighter side."""
    from scipy.ndimage import map_coordinates

    sky_px = 3 * max(trail.fwhm_px, core_px)
    along = np.linspace(0, trail.length_px, math.ceil(trail.length_px))[:, None]
    points = trail.line.point(along, np.array([0, -core_px, core_px, -sky_px, sky_px]))
    peak, *levels = map_coordinates(excess, [points.imag, points.real], order=1, mode="nearest").mean(axis=0)
    return float((peak - max(levels[:2])) / (peak - min(levels[2:]))) if peak > min(levels[2:]) else 0.0


def timed(trail: Trail, block: VideoBlock, valid: Flags) -> Trail:
    """Return an accepted trail of the usual search with the times of its ends, or else rejected as `no_motion`.

    Its pixels must peak in steady progress along it, or all at once. A flash lights a contrail all at once too, but
    then the pixels beside it peak with it.
    """
    if trail.rejected_by:
        return trail
    if block.interval_s > 0:
        core = _peak_times(trail, block, valid, 0)
        contrast, on_time = _timeliness(trail, block, valid, *_best_passage(trail, block, *core))
        if contrast >= _MIN_ON_TIME:
            progress, times = (values[on_time] for values in core)
            duration_s, offset_s = np.linalg.lstsq(np.vander(progress, 2), times - times[0])[0].tolist()
            start_s = float(times[0]) + offset_s
            return replace(trail, t1_s=start_s, t2_s=start_s + duration_s)
    return replace(trail, rejected_by="no_motion", confidence=0.0)


def _timeliness(trail: Trail, block: VideoBlock, valid: Flags, start_s: float, end_s: float) -> tuple[float, Flags]:
    """Return the fraction of a trail's pixels that peak on time, less that of its flanks, and which of its own do."""
    bands = (_peak_times(trail, block, valid, side * _FLANK_FWHM) for side in (0, -1, 1))
    on_time = [_on_time(trail, block, *pixels, start_s, end_s) for pixels in bands]
    in_core, *in_flanks = (each.sum() / max(each.size, 1) for each in on_time)
    return float(in_core - max(in_flanks)), on_time[0]


def _peak_times(trail: Trail, block: VideoBlock, valid: Flags, aside_fwhm: float) -> tuple[Vector, Vector]:
    """Return the place along a trail (0 to 1) and the time of the peak, for the pixels of a `_band`."""
    progress, pixels = _band(trail, valid, aside_fwhm)
    return progress, block.frame_times_s[block.peak_frame[pixels]]


def _band(trail: Trail, valid: Flags, aside_fwhm: float) -> tuple[Vector, tuple[Vector, Vector]]:
    """Return the place along a trail (0 to 1) and the indices of the pixels of a band as wide as it is, beside it."""
    along = np.linspace(0, trail.length_px, min(math.ceil(trail.length_px), 500))[:, None]
    across = aside_fwhm * max(trail.fwhm_px, _MIN_FLANK_PX) + trail.fwhm_px * np.linspace(-0.4, 0.4, 5)
    points = trail.line.point(along, across).ravel()
    x, y = np.rint(points.real).astype(int), np.rint(points.imag).astype(int)
    seen = np.flatnonzero((x >= 0) & (x < valid.shape[1]) & (y >= 0) & (y < valid.shape[0]))
    seen = seen[valid[y[seen], x[seen]]]
    return along[seen // len(across), 0] / trail.length_px, (y[seen], x[seen])


def _best_passage(trail: Trail, block: VideoBlock, progress: Vector, times: Vector) -> tuple[float, float]:
    """Return the times at a trail's ends that most of its pixels agree with, from those that pairs of them imply."""
    points = np.arange(len(times))[:: max(len(times) // _TRIAL_POINTS, 1)]
    passages = [(math.nan, math.nan)]
    for one in points:
        for other in points[progress[points] > progress[one]]:
            duration_s = (times[other] - times[one]) / (progress[other] - progress[one])
            start_s = times[one] - duration_s * progress[one]
            passages.append((start_s, start_s + duration_s))
    return max(passages, key=lambda passage: _on_time(trail, block, progress, times, *passage).sum())


def _on_time(trail: Trail, block: VideoBlock, progress: Vector, times: Vector, start_s: float, end_s: float) -> Flags:
    """Return which pixels peaked while an object was on them, if it was at the trail's ends at these times."""
    dwell_s = abs(end_s - start_s) * trail.fwhm_px / trail.length_px
    slack_s = _TIME_SLACK_FRAMES * block.interval_s + min(dwell_s / 2, _MAX_TIME_SLACK * block.duration_s)
    return np.abs(start_s + (end_s - start_s) * progress - times) <= slack_s
