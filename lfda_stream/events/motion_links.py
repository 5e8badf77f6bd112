"""Joining the pieces that one object left in consecutive blocks of video, which needs no WCS."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.events.classify import MAX_METEOR_S
from lfda_stream.events.detection import Detection

_MAX_GAP_S = 3.0  # for which an object may go unseen, or as long as the shorter piece lasts if that is more
_MAX_PIECE_S = 60.0  # no longer gap is looked across
_SAME_PLACE_PX = 6.0  # how far apart the two pieces may put the object, beyond the next two errors
_TIME_ERROR_S = 0.12  # of a piece's end and of its file's clock: three video frames
_SAME_VELOCITY = 0.35  # the fraction by which perspective and a lens may change it from one piece to the next


class _Piece(NamedTuple):
    """A trail in order of time, with its times on a clock that the pieces of one camera share."""

    first_s: float
    last_s: float
    first: complex  # x + iy
    last: complex
    frame_id: str
    detection: int  # its index

    @property
    def velocity(self) -> complex:
        """Its mean velocity, px a second."""
        return (self.last - self.first) / (self.last_s - self.first_s)


def motion_links(detections: Sequence[Detection]) -> Iterator[tuple[int, int]]:
    """Yield the indices of each pair of timed trails in which one goes on where the other ended."""
    by_camera = defaultdict(list)
    for index, found in enumerate(detections):
        if found.trail.speed_px_s > 0:
            camera, start_s = _clock_of(found)
            trail = found.trail
            line = trail.line if trail.t1_s < trail.t2_s else trail.line.reversed()
            first_s, last_s = sorted([start_s + trail.t1_s, start_s + trail.t2_s])
            by_camera[camera].append(_Piece(first_s, last_s, line.start, line.end, found.frame_id, index))
    for pieces in by_camera.values():
        pieces.sort(key=lambda piece: piece.first_s)
        starts = [piece.first_s for piece in pieces]
        for place, piece in enumerate(pieces):
            later = pieces[place + 1 : bisect.bisect(starts, piece.last_s + _MAX_PIECE_S)]
            others = (each for each in later if each.frame_id != piece.frame_id)
            if successor := next((other for other in others if _goes_on(piece, other)), None):
                yield piece.detection, successor.detection


def kind_of_event(pieces: Sequence[Detection]) -> str:
    """Return the kind of an event of timed pieces: a meteor if it is brief, and some piece looks like one."""
    times = [_clock_of(found)[1] + time_s for found in pieces for time_s in (found.trail.t1_s, found.trail.t2_s)]
    is_meteor = max(times) - min(times) <= MAX_METEOR_S and any(each.classification.kind == "meteor" for each in pieces)
    return "meteor" if is_meteor else "satellite"


def _clock_of(found: Detection) -> tuple[str, float]:
    """Return a name for the clock of a trail's camera, and the start of its frame by that clock in seconds.

    A video without a time has only its own file's clock.
    """
    for kind, mjd in (("UTC", found.info.mjd_start), ("local", found.info.mjd_local)):
        if math.isfinite(mjd):
            return f"{kind} {found.camera}", mjd * SECONDS_PER_DAY
    return found.info.path, found.info.start_in_file_s


def _goes_on(piece: _Piece, later: _Piece) -> bool:
    """Return whether a later piece has the velocity of another, and lies where that would have led."""
    gap_s = later.first_s - piece.last_s
    durations = [each.last_s - each.first_s for each in (piece, later)]
    if not -2 * _TIME_ERROR_S <= gap_s <= max(_MAX_GAP_S, min(durations)):
        return False
    velocity = (piece if durations[0] > durations[1] else later).velocity
    uncertainty = _SAME_VELOCITY + _TIME_ERROR_S / 3 / min(durations)  # a short piece's speed is good to one frame
    miss = (later.first - piece.last - velocity * gap_s) * abs(velocity) / velocity  # along + i * across
    slack_px = _SAME_PLACE_PX + _SAME_VELOCITY * abs(velocity * gap_s)
    is_in_line = abs(miss.imag) < slack_px and abs(miss.real) < slack_px + _TIME_ERROR_S * abs(velocity)
    return is_in_line and abs(piece.velocity - later.velocity) < uncertainty * abs(velocity)
