"""The search of a block of video, in which steady motion is the evidence for an object.

`spots` finds where and when pixels were unusually bright, `tracks` lines those up, and `track_light` measures the
result. The usual search then adds what is too brief or too faint to make a row of spots. `passage` times those, and
rejects clouds.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image, Mask
from lfda_stream.core.params import Params
from lfda_stream.core.video_block import VideoBlock
from lfda_stream.image.scene import Scene
from lfda_stream.search.image_search import search_image
from lfda_stream.search.passage import is_cloud, timed
from lfda_stream.search.spots import GATE_PX, Spots, bright_streaks, find_spots, significance_of
from lfda_stream.search.track_light import measure_track
from lfda_stream.search.tracks import Track, find_tracks, joined
from lfda_stream.search.trail import Findings, Trail

_EVEN_LOG_ODDS = 15.0  # the log of the number of tracks that a block offers to chance
_STREAK_LOG_ODDS = _EVEN_LOG_ODDS + 3  # 95%, since a spark or an insect can draw a bright streak too
# Real cameras sparkle in blobs that last a few frames. In eight RMS files, the slender ones stayed under an S/N of 40.
_MIN_STREAK_SNR, _MIN_STREAK_ELONGATION = 55.0, 3.0
_LENGTH_FRACTION = 0.5  # of `faint.min_length_px`, which is enough for a trail that is seen to move
_MIN_ELONGATION = 2.0  # length over FWHM; the edge of a cloud that moves sideways has less
_MIN_STARS, _SAME_DRIFT = 5, 0.15  # so many tracks, of one velocity to this fraction, are drifting stars
_MIN_STAR_SPREAD = 0.1  # of the image's shorter side, across their motion; a train of satellites keeps to one line
_ON_TRAIL, _ON_TRAIL_PX = 0.5, 4.0  # a line belongs to a trail if this fraction is within the FWHM and so many px


def search_block(maximum: Image, block: VideoBlock, mask: Mask | None, params: Params) -> Findings:
    """Search a block of video, whose brightest values are `maximum`. Each accepted trail has the times of its ends.

    `mask` holds the bits of `lfda_stream.core.arrays`. Tracks avoid only its invalid pixels, since the mean takes the
    stars away.
    """
    mask = np.zeros(maximum.shape, np.uint8) if mask is None else mask
    excess, block, valid = _checked(maximum, block, mask)
    still = search_image(excess, np.where(valid, mask, mask | np.uint8(INVALID)), params)
    seeing_px = Scene(block.mean, ~valid * np.uint8(INVALID)).seeing_px if not still.skipped else math.nan

    def unless_cloud(trail: Trail) -> Trail:
        is_diffuse = not trail.rejected_by and is_cloud(trail, excess, block, valid, seeing_px)
        return replace(trail, rejected_by="cloud", confidence=0.0) if is_diffuse else trail

    moving = _moving_trails(excess, block, valid, params, unless_cloud) if block.interval_s > 0 and valid.any() else []
    trails = _combined(moving, [unless_cloud(timed(trail, block, valid)) for trail in still.candidates])
    stars = _drifting_stars(trails, maximum.shape)
    return replace(
        still,
        candidates=tuple(replace(trail, rejected_by="trailed_stars") if trail in stars else trail for trail in trails),
        skipped="" if trails else still.skipped,
        seeing_px=seeing_px,
        trailed_stars=bool(stars),
    )


def _checked(maximum: Image, block: VideoBlock, mask: Mask) -> tuple[Image, VideoBlock, Flags]:
    """Return the maximum less the mean, the block in the types that the search uses, and which pixels are valid."""
    with np.errstate(invalid="ignore", over="ignore"):
        excess, scatter = maximum.astype(np.float32) - block.mean.astype(np.float32), block.scatter.astype(np.float32)
    times = np.asarray(block.frame_times_s, float)
    valid = (mask & INVALID == 0) & np.isfinite(excess) & np.isfinite(scatter)
    valid &= (block.peak_frame >= 0) & (block.peak_frame < len(times))
    excess[~valid] = scatter[~valid] = 0
    return excess, VideoBlock(block.mean, scatter, np.where(valid, block.peak_frame, 0).astype(np.int32), times), valid


def _moving_trails(
    excess: Image, block: VideoBlock, valid: Flags, params: Params, unless_cloud: Callable[[Trail], Trail]
) -> list[Trail]:
    """Return the block's tracks as trails, accepted or rejected, less those that are part of a surer one."""
    spots = find_spots(significance_of(excess, block.scatter, valid), block, valid)
    weight = valid.astype(np.float32)
    trails: list[Trail] = []
    for track, is_streak in _whole_tracks(spots):
        trail = measure_track(excess, weight, spots, track)
        if trail is None or (is_streak and not _is_plain_streak(trail)):
            continue
        if not any(_lies_on(trail, other) for other in trails if not other.rejected_by):
            trails.append(unless_cloud(_classified(trail, track, params)))
    return trails


def _whole_tracks(spots: Spots) -> Iterator[tuple[Track, bool]]:
    """Yield the likely tracks, one for each object, then the bright streaks, and then the doubtful tracks.

    Each comes with whether it is a streak.
    """
    tracks = find_tracks(spots)
    likely = [track for track in tracks if track.log_odds > _EVEN_LOG_ODDS]
    yield from ((track, False) for track in joined(spots, likely))
    streaks = (replace(Track.through(spots, chain), log_odds=_STREAK_LOG_ODDS) for chain in bright_streaks(spots))
    yield from ((streak, True) for streak in streaks if streak.length_px > GATE_PX)
    yield from ((track, False) for track in tracks[len(likely) :])


def _is_plain_streak(trail: Trail) -> bool:
    return trail.snr >= _MIN_STREAK_SNR and trail.length_px >= _MIN_STREAK_ELONGATION * trail.fwhm_px


def _classified(trail: Trail, track: Track, params: Params) -> Trail:
    """Return a track's trail with its confidence, and with the reason if it is rejected."""
    confidence = 1 / (1 + math.exp(_EVEN_LOG_ODDS - track.log_odds))
    min_length_px = max(_LENGTH_FRACTION * params.faint.min_length_px, _MIN_ELONGATION * trail.fwhm_px)
    if confidence < params.faint.min_confidence or trail.snr < params.faint.min_snr:
        return replace(trail, confidence=confidence, rejected_by="clutter")
    return replace(trail, confidence=confidence, rejected_by="too_short" if trail.length_px < min_length_px else "")


def _combined(moving: list[Trail], still: list[Trail]) -> list[Trail]:
    """Return the trails of the tracks and of the usual search, with one for each object.

    A track stands for its object, unless it is only a small part of an accepted trail of the usual search.
    """
    kept = moving
    for trail in still:
        accepted = [other for other in kept if not other.rejected_by]
        if any(_lies_on(trail, other) for other in accepted):
            continue
        if not trail.rejected_by:
            parts = [other for other in kept if _lies_on(other, trail)]
            kept = [other for other in kept if other not in parts]
            # A piece beyond another's end does not lie on it, but has the same place and velocity at a time between.
            if any(_as_track(other).is_same_object(_as_track(trail)) for other in accepted if other not in parts):
                continue
        kept = [*kept, trail]
    return kept


def _lies_on(part: Trail, whole: Trail) -> bool:
    reach_px = max(part.fwhm_px, whole.fwhm_px) + _ON_TRAIL_PX
    return part.line.fraction_within(whole.line, reach_px) > _ON_TRAIL


def _velocity(trail: Trail) -> complex:
    return (trail.line.end - trail.line.start) / ((trail.t2_s - trail.t1_s) or math.nan)


def _as_track(trail: Trail) -> Track:
    first = trail.line.start if trail.t1_s < trail.t2_s else trail.line.end
    times = trail.t1_s, trail.t2_s
    return Track(np.array([first, _velocity(trail)]), min(times), max(times), np.empty(0, int))


def _drifting_stars(trails: list[Trail], shape: tuple[int, ...]) -> list[Trail]:
    """Return the trails that share their velocity with many others across the image."""
    timed = [trail for trail in trails if trail.speed_px_s > 0 and trail.rejected_by in ("", "too_short")]
    velocities = np.array([_velocity(trail) for trail in timed])
    middles = np.array([trail.line.middle for trail in timed])
    stars = np.zeros(len(timed), bool)
    for velocity in velocities:
        alike = np.abs(velocities - velocity) < _SAME_DRIFT * abs(velocity)
        spread_px = np.ptp((middles[alike] * abs(velocity) / velocity).imag)
        if alike.sum() >= _MIN_STARS and spread_px > _MIN_STAR_SPREAD * min(shape):
            stars |= np.abs(velocities - velocity) < 2 * _SAME_DRIFT * abs(velocity)
    return [trail for trail, is_star in zip(timed, stars, strict=True) if is_star]
