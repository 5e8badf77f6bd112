"""Demoting trails that stay on the same pixels in most frames of a camera, as wires and bad columns do."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Flags
from lfda_stream.events.classify import Classification
from lfda_stream.events.detection import Detection
from lfda_stream.search.trail import Trail
from lfda_stream.store.result_sets import Found, SavedStep, digest

NAME = "same_pixels"
MAX_FRAMES_COMPARED = 100  # frames of a camera; more are a sample, so that the time does not grow with the archive
_FRAMES_BY_CHANCE = 2  # frames that a trail may share its pixels with, its own among them
_ODDS_PER_FRAME = 20.0  # against a moving object, for each frame beyond those
_MAX_CONFIDENCE = 0.999  # a single frame cannot tell a wire from a trail better than this


def demote_repeats(detections: list[Detection], steps: Sequence[SavedStep], min_confidence: float) -> list[Detection]:
    """Return the detections, with less confidence in each trail that most frames of its camera repeat.

    The frames are those of the searches in `steps`. A trail that falls below `min_confidence` is rejected.
    """
    cameras = {found.camera for found in detections if found.camera and not found.trail.rejected_by}
    return _demote_all(detections, _repeats(cameras, steps), min_confidence)


def demote_repeats_among(
    detections: list[Detection], recent: Collection[Found], min_confidence: float
) -> list[Detection]:
    """Return the detections as `demote_repeats` does, but compared with the `recent` results that are in memory."""
    frames = Counter(done.camera for found in recent for done in found.outcomes)
    repeats = {
        camera: _Repeats(
            [each for found in recent for each in found.detections if each.camera == camera], frames[camera]
        )
        for camera in {found.camera for found in detections if found.camera}
    }
    return _demote_all(detections, repeats, min_confidence)


def _demote_all(detections: list[Detection], repeats: dict[str, "_Repeats"], min_confidence: float) -> list[Detection]:
    """Return the detections, with each accepted trail demoted by the repeats of its camera."""
    return [
        _demote(found, repeats[found.camera].count(found.trail), min_confidence)
        if found.camera in repeats and not found.trail.rejected_by
        else found
        for found in detections
    ]


class _Repeats:
    """The candidates, rejected or not, that stand still in some frames of one camera."""

    def __init__(self, candidates: Sequence[Detection], frames: int) -> None:
        self.fewest = max(frames // 2, _FRAMES_BY_CHANCE) + 1
        # Copies of one exposure give the same numbers, and count once.
        distinct = list({(found.trail.line, found.trail.snr): found for found in candidates}.values())
        self.ends = np.array([(d.trail.line.start, d.trail.line.end) for d in distinct]).reshape(-1, 2)
        self.frames = np.array([found.frame_id for found in distinct])
        repeated = np.zeros(len(distinct), bool)
        for found in distinct:
            if self.count(found.trail):
                repeated |= self._on_pixels_of(found.trail)
        self.ends, self.frames = self.ends[repeated], self.frames[repeated]

    def count(self, trail: Trail) -> int:
        """Return the number of frames that have a candidate on a trail's pixels, or 0 if that is not most of them."""
        frames = len(set(self.frames[self._on_pixels_of(trail)])) if len(self.frames) >= self.fewest else 0
        return frames if frames >= self.fewest else 0

    def _on_pixels_of(self, trail: Trail) -> Flags:
        """Return which candidates have both ends at those of a trail, to within the errors of measurement.

        Nothing more is allowed, since a telescope that is sent to a satellite puts it on nearly the same pixels.
        """
        snr = max(trail.snr, 1)
        across_px = 0.75 + 5 * trail.fwhm_px / snr
        along_px = 2 * across_px + trail.length_px * min(30 / snr**2, 0.3)
        misses = np.sort(trail.line.local(self.ends)) - [0, trail.length_px]
        return ((np.abs(misses.real) < along_px) & (np.abs(misses.imag) < across_px)).all(1)


def _repeats(cameras: set[str], steps: Sequence[SavedStep]) -> dict[str, _Repeats]:
    """Return the repeated candidates of each camera that has enough frames, from a reproducible sample of them."""
    frames, candidates = defaultdict[str, set[str]](set), defaultdict[str, list[Detection]](list)
    enough = {camera for camera in cameras if sum(step.cameras.get(camera, 0) for step in steps) > _FRAMES_BY_CHANCE}
    for step in sorted(steps, key=lambda step: step.shuffle_key):  # spread over the archive
        if not any(len(frames[camera]) < MAX_FRAMES_COMPARED for camera in enough.intersection(step.cameras)):
            continue
        added = set()
        for done in sorted(step.outcomes(), key=lambda done: digest(done.frame_id)):
            if done.camera in enough and len(frames[done.camera]) < MAX_FRAMES_COMPARED:
                frames[done.camera].add(done.frame_id)
                added.add(done.frame_id)
        for found in step.detections(rejected=True):
            if found.frame_id in added:
                candidates[found.camera].append(found)
    return {camera: _Repeats(candidates[camera], len(frames[camera])) for camera in enough}


def _demote(found: Detection, frames: int, min_confidence: float) -> Detection:
    """Return a detection with its odds lowered for appearing in so many frames, and rejected if they get too low."""
    trail = found.trail
    if not frames or math.isnan(trail.confidence):
        return found
    alone = min(trail.confidence, _MAX_CONFIDENCE)
    confidence = alone / (alone + (1 - alone) * _ODDS_PER_FRAME ** (frames - _FRAMES_BY_CHANCE))
    trail = replace(trail, confidence=confidence, flags=(*trail.flags, NAME))
    if confidence >= min_confidence:
        return replace(found, trail=trail)
    return replace(found, trail=replace(trail, rejected_by=NAME), classification=Classification())
