"""Tracks: rows of spots that follow a smooth path in time, and the odds that chance did not line them up."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.polynomial import polynomial

from lfda_stream.core.arrays import Vector
from lfda_stream.image.geometry import Segment
from lfda_stream.search.spots import GATE_PX, Spots, likely_pairs

MIN_LOG_ODDS = 8.0  # tracks below this are too common to list
_MIN_SPOTS = 3  # any two spots define a velocity
_DEGREES = ((8, 40), (16, 200))  # the spots and the px of length that a path needs for each degree above the first
_FULL_TRUST = 0.75  # spots weigh by their strength up to this quantile, so that no flare decides the path
_MAX_STEPS = 16  # of following; each may double a track's duration
_REACH_GAPS = 8  # a track is extended by so many of its mean gaps between spots; a longer gap has odds of e**-8
_MAX_GATE_PX = 4.0  # a large spot's centre is uncertain by half its radius, up to this
_BLOB_PX = 3.0  # spots nearer than this are not independent: a camera smooths its noise in space and in time
_THRESHOLDS = 12  # of strength, at which a track's odds are reckoned
_SURROUNDINGS_PX = 40.0  # spots this near to the object, in its own frames, show how crowded its surroundings are
_OWN_RADII = 3.0  # spots within so many of its radii of the path may be the object's own light
_SAME_PLACE_PX, _SAME_VELOCITY = 8.0, 0.25  # two tracks are one object if they agree to this, and to this fraction
_TURN = 0.1  # radians by which a path may bend while it is unseen
_MIN_BOW_PX = 0.5  # a smaller bow is within the error of the spots' positions


@dataclass(frozen=True, eq=False)
class Track:
    """The path of an object: its position, x + iy, as a polynomial in time."""

    powers: Vector  # the coefficients, lowest first, for seconds from `first_s`
    first_s: float  # the time of its first spot
    last_s: float  # and of its last
    spots: Vector  # their indices, in order of time
    radius_px: float = 0.0  # of a typical spot
    log_odds: float = 0.0  # that it is no chance alignment

    @classmethod
    def through(cls, spots: Spots, members: Vector) -> Self:
        """Return the least-squares path through some spots, which are in order of time."""
        position, times = spots.position[members], spots.frame_times_s[spots.frame[members]]
        length = abs(position[-1] - position[0])
        degree = 1 + sum(len(members) >= count and length >= px for count, px in _DEGREES)
        trust = np.sqrt(np.minimum(spots.strength[members], np.quantile(spots.strength[members], _FULL_TRUST)))
        radius_px = float(np.median(spots.radius[members]))
        trust /= np.maximum(spots.radius[members], max(radius_px, GATE_PX)) ** 2  # glare makes large, lopsided spots
        design = np.vander(times - times[0], degree + 1, increasing=True)
        powers = np.linalg.lstsq(design * trust[:, None], position * trust)[0]
        return cls(powers, times[0], times[-1], members, radius_px)

    def position(self, time_s: Any) -> Any:
        """Return where the object is at some times. Before and after its spots it keeps its velocity."""
        seen = np.clip(time_s, self.first_s, self.last_s)
        return polynomial.polyval(seen - self.first_s, self.powers) + (time_s - seen) * self.velocity(seen)

    def velocity(self, time_s: Any) -> Any:
        """Return the object's velocity at some times, as x + iy in px a second."""
        slopes = self.powers[1:] * np.arange(1, len(self.powers))
        return polynomial.polyval(np.clip(time_s, self.first_s, self.last_s) - self.first_s, slopes)

    @property
    def length_px(self) -> float:
        """The distance between its first and its last position."""
        return abs(self.position(self.last_s) - self.position(self.first_s))

    @property
    def line(self) -> Segment:
        """Its course, from its first position to its last."""
        points = self.position(np.linspace(self.first_s, self.last_s, 20))
        line = Segment.through(points, bowed=True)
        if abs(line.bow) < _MIN_BOW_PX:
            line = Segment.through(points)
        return line if abs(line.start - points[0]) < abs(line.end - points[0]) else line.reversed()

    def is_same_object(self, other: "Track") -> bool:
        """Return whether another track has the same place and velocity, at the time that is nearest to both."""
        start, end = max(self.first_s, other.first_s), min(self.last_s, other.last_s)
        time = (start + end) / 2
        speed = abs(self.velocity(time))
        slack = _SAME_PLACE_PX + _OWN_RADII * max(self.radius_px, other.radius_px) + _TURN * speed * max(start - end, 0)
        is_near = abs(self.position(time) - other.position(time)) < slack
        return is_near and abs(self.velocity(time) - other.velocity(time)) < _SAME_VELOCITY * speed


def find_tracks(spots: Spots) -> list[Track]:
    """Return the tracks that are unlikely to be chance, the surest first."""
    tried = np.zeros(len(spots), bool)
    best_odds = np.full(len(spots), MIN_LOG_ODDS)  # of the tracks that each spot is on
    tracks = []
    for pair in likely_pairs(spots, tried):
        if not (track := _followed(spots, np.sort(pair))):
            continue
        tried[track.spots] = True
        if (log_odds := _log_odds(spots, track)) > np.median(best_odds[track.spots]):
            best_odds[track.spots] = np.maximum(best_odds[track.spots], log_odds)
            tracks.append(replace(track, log_odds=log_odds))
            near, offsets, steps = _surroundings(spots, track, *spots.frame[track.spots[[0, -1]]])
            tried[near[np.abs(offsets) < _own_px(track) + steps / 2]] = True
    return sorted(tracks, key=lambda track: -track.log_odds)


def joined(spots: Spots, tracks: list[Track]) -> list[Track]:
    """Return one track for each object, from tracks that are in order of falling odds.

    A track breaks where its object fades or flares, and each light of an aircraft may have a track of its own.
    """
    whole: list[Track] = []
    for track in tracks:
        for other in [other for other in whole if other.is_same_object(track)]:
            whole.remove(other)
            surer, weaker = (other, track) if other.log_odds >= track.log_odds else (track, other)
            times = spots.frame_times_s[spots.frame[weaker.spots]]
            added = weaker.spots[(times < surer.first_s) | (times > surer.last_s)]
            track = replace(Track.through(spots, np.union1d(surer.spots, added)), log_odds=surer.log_odds)
        whole.append(track)
    return sorted(whole, key=lambda track: -track.log_odds)


def _followed(spots: Spots, members: Vector) -> Track | None:
    """Return the track that grows from some spots, by fitting a path and gathering the spots on it in turn."""
    for _ in range(_MAX_STEPS):
        track = Track.through(spots, members)
        if track.length_px < GATE_PX:
            return None
        first, last = spots.frame[members[[0, -1]]]
        reach = round((last - first) * min(_REACH_GAPS / (len(members) - 1), 2)) + 1
        before, members = members, _gathered(spots, track, first - reach, last + reach)
        if len(members) < _MIN_SPOTS:
            return None
        members = _best_run(spots, members)
        if np.array_equal(members, before):
            break
    return Track.through(spots, members)


def _best_run(spots: Spots, members: Vector) -> Vector:
    """Return the run of a track's spots that chance explains least, which leaves out stragglers at its ends."""
    frames, index = spots.frame[members], np.arange(len(members))
    chance = math.pi * GATE_PX**2 * len(spots) / (spots.area_px * len(spots.frame_times_s))  # of a spot, in one frame
    counts, spans = (np.maximum(each - each[:, None], 0) + 1 for each in (index, frames))
    log_odds = np.where(counts >= _MIN_SPOTS, counts * (np.log(counts / (chance * spans)) - 1), -np.inf)
    first, last = np.unravel_index(log_odds.argmax(), log_odds.shape)
    return members[first : last + 1]


def _gathered(spots: Spots, track: Track, first: int, last: int) -> Vector:
    """Return the strongest spot on a track's path in each frame from `first` to `last` that has one."""
    near, offsets, steps = _surroundings(spots, track, first, last)
    across = np.clip(spots.radius[near] / 2, GATE_PX, _MAX_GATE_PX)
    hits = near[(offsets.real / (across + steps / 2)) ** 2 + (offsets.imag / across) ** 2 < 1]
    hits = hits[np.argsort(spots.rank[hits])]
    return hits[np.unique(spots.frame[hits], return_index=True)[1]]


def _surroundings(spots: Spots, track: Track, first: int, last: int) -> tuple[Vector, Vector, Vector]:
    """Return the spots near the object in the frames from `first` to `last`, their offsets, and its step there.

    An offset is along + i * across the motion, and the step is the distance moved in one frame, both in px.
    """
    times = spots.frame_times_s
    low, high = np.searchsorted(spots.frame, [first, last + 1])
    offsets = spots.position[low:high] - track.position(times)[spots.frame[low:high]]
    near = np.flatnonzero(offsets.real**2 + offsets.imag**2 < _SURROUNDINGS_PX**2)
    steps = (track.velocity(times) * np.gradient(times))[spots.frame[low + near]]
    return low + near, offsets[near] * np.exp(-1j * np.angle(steps)), np.abs(steps)


def _own_px(track: Track) -> float:
    return min(2 * GATE_PX + _OWN_RADII * track.radius_px, _SURROUNDINGS_PX / 2)


def _log_odds(spots: Spots, track: Track) -> float:
    """Return the Poisson log-odds of a track's spots against chance, at the threshold of strength that gives most.

    Chance is judged by the density of equally strong spots: in the whole of the track's frames, which flicker and
    compression raise, or in its surroundings, which clouds raise, whichever is higher.
    """
    ranks, counts = _independent_spots(spots, track)
    first, last = spots.frame[track.spots[[0, -1]]]
    near, offsets, _ = _surroundings(spots, track, first, last)
    own_px = _own_px(track)
    beside = np.sort(spots.rank[near[np.abs(offsets.imag) > own_px]])
    beside_px = math.pi * _SURROUNDINGS_PX**2 - 4 * _SURROUNDINGS_PX * own_px
    in_frames = np.sort(spots.rank[slice(*np.searchsorted(spots.frame, [first, last + 1]))])
    density = np.maximum(
        np.searchsorted(beside, ranks) / beside_px, np.searchsorted(in_frames, ranks, "right") / spots.area_px
    )
    across = np.clip(track.radius_px / 2, GATE_PX, _MAX_GATE_PX)
    expected = density * math.pi * across * (across + track.length_px / (last - first) / 2)
    counts = np.maximum(counts - 2, expected)  # the first two spots only define the velocity
    return float(np.max(counts * np.log(counts / expected) - counts + expected))


def _independent_spots(spots: Spots, track: Track) -> tuple[Vector, Vector]:
    """Return some thresholds of rank, and how many independent spots a track has that are at least so strong.

    A spot counts fully only if it is `_BLOB_PX` from the one before, so a star's many spots count as one or two.
    """
    along = track.line.local(spots.position[track.spots]).real
    order = np.argsort(along)
    along, ranks = along[order], spots.rank[track.spots[order]]
    thresholds = np.sort(ranks)[np.unique(np.geomspace(_MIN_SPOTS, len(ranks), _THRESHOLDS).round().astype(int)) - 1]
    counts = [1 + np.minimum(np.diff(along[ranks <= rank]) / _BLOB_PX, 1).sum() for rank in thresholds]
    return thresholds, np.array(counts)
