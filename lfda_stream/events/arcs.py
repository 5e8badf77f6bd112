"""Trails as arcs on the sky with windows in time, and whether two of them can be one moving object's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import Flags
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.search.trail import Trail

_SPEED_CHANGE = 0.05  # a low satellite's apparent speed changes by about this share over a few degrees
_BEND_ERROR = 0.25  # of a measured curvature: a path's bend changes along it
_LINE_ERROR_PX = 0.3  # what even a bright trail's ends keep, from image motion and stars on the line


class Sighting(NamedTuple):
    """A trail and the frame that it lies in."""

    trail: Trail
    info: FrameInfo
    sky_ends: tuple[float, ...] = ()  # ra1, dec1, ra2, dec2, if known already: a distorted WCS takes milliseconds

    def end_vectors(self) -> Floats:
        """The unit vectors towards the trail's ends."""
        if self.sky_ends:
            return coordinates.to_vectors(self.sky_ends[::2], self.sky_ends[1::2])
        return coordinates.pixel_to_vectors(
            self.info.wcs, [self.trail.x1, self.trail.x2], [self.trail.y1, self.trail.y2]
        )

    def curvature(self, ends: Floats) -> float:
        """That of a bowed trail on the sky, in 1 / radians; positive if it bulges towards its great circle's pole."""
        if not self.trail.bow_px:
            return 0.0
        middle = self.trail.line.point(self.trail.length_px / 2)
        [vector] = coordinates.pixel_to_vectors(self.info.wcs, [middle.real], [middle.imag])
        return float(8 * vector @ unit(np.cross(*ends)) / coordinates.angle_between(*ends) ** 2)


def _end_vectors(sightings: Sequence[Sighting]) -> Floats:
    if not all(sighting.sky_ends for sighting in sightings):
        return np.array([sighting.end_vectors() for sighting in sightings])
    ends = np.reshape([sighting.sky_ends for sighting in sightings], (-1, 2, 2))
    return coordinates.to_vectors(ends[..., 0], ends[..., 1])


@dataclass(frozen=True, eq=False)
class Arcs:
    """Many sightings as arrays, with NaN where a frame has no WCS or no time. Angles are radians; times, seconds."""

    ends: Floats  # unit vectors: (n, 2, 3)
    opens: Floats  # when the exposure of each end began: (n, 2)
    closes: Floats
    pixel: Floats  # its size: (n,)
    error: Floats  # how far an end may be off the true line
    curvature: Floats  # 0 where the trail is straight in its frame

    @classmethod
    def of(cls, sightings: Sequence[Sighting]) -> Self:
        """Place each trail through its frame's WCS and clock."""
        ends = _end_vectors(sightings)
        facts = [
            (t.y1, t.y2, t.fwhm_px, t.snr, info.mjd_start, info.mjd_end, info.row_time_s, info.pixel_scale)
            for t, info, _ in sightings
        ]
        y1, y2, fwhm, snr, start, end, row_time, scale = np.array(facts, float).reshape(-1, 8).T
        delay = (np.stack([y1, y2]) * row_time).T
        pixel = np.radians(scale / 3600)
        # A line's end scatters by 1.2 FWHM / (S/N); three times that is allowed.
        error_px = _LINE_ERROR_PX + np.nan_to_num(3.6 * fwhm / np.fmax(snr, 1))
        opens, closes = (mjd[:, None] * SECONDS_PER_DAY + delay for mjd in (start, np.fmax(start, end)))
        curvature = np.array([sighting.curvature(pair) for sighting, pair in zip(sightings, ends, strict=True)])
        return cls(ends, opens, closes, pixel, error_px * pixel, curvature)

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def length(self) -> Floats:
        """The angle between the ends."""
        return coordinates.angle_between(self.ends[:, 0], self.ends[:, 1])

    @property
    def middle(self) -> Floats:
        """The unit vector halfway between the ends."""
        return unit(self.ends.sum(axis=1))

    @property
    def ahead(self) -> Floats:
        """The unit vector along the arc at its middle, from the first end to the second."""
        return unit(self.ends[:, 1] - self.ends[:, 0])

    @property
    def pole(self) -> Floats:
        """That of the great circle from the first end to the second."""
        return np.cross(self.middle, self.ahead)

    def bulge(self, along: Floats) -> Floats:
        """How far towards the pole from that circle the path runs, at angles from the middle."""
        return self.curvature * ((self.length / 2) ** 2 - along**2) / 2

    def bend_error(self, max_curvature: float) -> Floats:
        """How far the true curvature may be from the measured one."""
        return max_curvature + _BEND_ERROR * np.abs(self.curvature)


class Comparison(NamedTuple):
    """How pairs of arcs lie to each other."""

    gap: Floats  # the unseen angle between them; negative where they overlap
    near: Flags  # within the largest gaps in angle and time
    aligned: Flags  # on one path
    astray: Flags  # so far from one path that errors cannot explain it
    timely: Flags  # one steady motion lights both within their exposures
    fixed: Flags  # the same stretch of sky, lit at different times

    @property
    def linked(self) -> Flags:
        """Whether each pair can be one moving object's."""
        return self.near & self.aligned & self.timely & ~self.fixed


def unit(vectors: Floats) -> Floats:
    """Vectors scaled to length one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def compare(one: Arcs, other: Arcs, params: EventParams) -> Comparison:
    """Compare each arc of `one` with the arc at the same place in `other`."""
    along, across, pole = _along_chord(np.concatenate([one.ends, other.ends], axis=1), one.middle, one.ahead)
    opens, closes = np.hstack([one.opens, other.opens]), np.hstack([one.closes, other.closes])
    wcs_error = params.wcs_error_px * np.maximum(one.pixel, other.pixel)
    tolerance = np.stack([one.error, one.error, other.error, other.error], axis=1) + wcs_error[:, None]
    low, high = np.sort(along.reshape(-1, 2, 2), axis=2).transpose(2, 0, 1)
    gap = low.max(axis=1) - high.min(axis=1)
    wait = np.maximum(
        one.opens.min(axis=1) - other.closes.max(axis=1), other.opens.min(axis=1) - one.closes.max(axis=1)
    )
    bend, bend_error = _shared_bend(one, other, pole, params.max_curvature)
    sag = np.maximum(along * (along.max(axis=1, keepdims=True) - along) / 2, 1e-20)
    across -= bend[:, None] * sag
    tolerance += _BEND_ERROR / 2 * np.abs(bend[:, None]) * sag  # no parabola follows a long arc exactly
    aligned = _on_one_path(sag, across, tolerance, bend_error)
    overlapping = -gap > (high - low).min(axis=1) / 2
    return Comparison(
        gap=gap,
        near=(gap <= math.radians(params.max_gap_deg)) & (wait <= params.max_gap_s),
        aligned=aligned,
        astray=~_on_one_path(sag, across, 2 * tolerance, 2 * bend_error),
        timely=steady_motion(along, opens, closes, params),
        fixed=aligned & overlapping & _at_other_times(along, opens, closes, low.max(axis=1) - gap / 2),
    )


def steady_motion(along: Floats, opens: Floats, closes: Floats, params: EventParams) -> Flags:
    """Whether one steady speed, in either direction, passes each of a row's points while that point is exposed.

    Each two points bound the time that a radian takes. If all those bounds leave a value, a motion exists.
    """
    least, most = np.full(len(along), -np.inf), np.full(len(along), np.inf)
    for first, second in itertools.combinations(range(along.shape[1]), 2):
        soonest, latest = opens[:, second] - closes[:, first], closes[:, second] - opens[:, first]
        leeway = params.clock_error_s + _SPEED_CHANGE * np.maximum(np.maximum(soonest, -latest), 0)
        step = along[:, second] - along[:, first]
        bounds = np.stack([soonest - leeway, latest + leeway]) / np.where(step == 0, 1e-12, step)
        least, most = np.maximum(least, bounds.min(axis=0)), np.minimum(most, bounds.max(axis=0))
    return least <= most


def _along_chord(points: Floats, middle: Floats, ahead: Floats) -> tuple[Floats, Floats, Floats]:
    """The angles of each row's points along and across the great circle through its outermost two, and its pole."""
    along = np.arctan2(coordinates.dot(points, ahead[:, None]), coordinates.dot(points, middle[:, None]))
    rows = np.arange(len(points))
    first, last = points[rows, along.argmin(axis=1)], points[rows, along.argmax(axis=1)]
    pole = unit(np.cross(first, last - first))
    along = np.arctan2(coordinates.dot(points, np.cross(pole, first)[:, None]), coordinates.dot(points, first[:, None]))
    return along, coordinates.dot(points, pole[:, None]), pole


def _shared_bend(one: Arcs, other: Arcs, pole: Floats, max_curvature: float) -> tuple[Floats, Floats]:
    """The curvature towards `pole` that the longer bowed arc of each pair shows, and how far off it may be."""
    first = np.where(one.curvature != 0, one.length, 0) >= np.where(other.curvature != 0, other.length, 0)
    bends = [arcs.curvature * np.sign(coordinates.dot(arcs.pole, pole)) for arcs in (one, other)]
    return np.where(first, *bends), np.where(first, one.bend_error(max_curvature), other.bend_error(max_curvature))


def _on_one_path(sag: Floats, across: Floats, tolerance: Floats, max_curvature: Floats) -> Flags:
    """Whether one allowed curvature, times `sag`, explains how far each point lies from the chord."""
    least, most = ((across - tolerance) / sag).max(axis=1), ((across + tolerance) / sag).min(axis=1)
    return np.maximum(least, -max_curvature) <= np.minimum(most, max_curvature)


def _at_other_times(along: Floats, opens: Floats, closes: Floats, place: Floats) -> Flags:
    """Whether the two arcs' exposures of one place share no time to speak of."""
    step = along[:, 1::2] - along[:, ::2]
    share = (place[:, None] - along[:, ::2]) / np.where(step == 0, np.inf, step)
    opened, closed = (times[:, ::2] + share * (times[:, 1::2] - times[:, ::2]) for times in (opens, closes))
    return closed.min(axis=1) - opened.max(axis=1) < 0.02 * (closed - opened).min(axis=1)
