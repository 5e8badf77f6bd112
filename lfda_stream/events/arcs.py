"""Trails as arcs on the sky with exposure times, and the tests of whether two of them can be one object's.

Over a few degrees a meteor or a satellite moves at a nearly steady speed along nearly a great circle. Its path is
modelled as a parabola about such a circle. A position is then two angles: *along* the circle, and *across* it
towards its pole. A path of curvature c between two points an angle L apart lies c s (L - s) / 2 from their great
circle, at the angle s from one of them.

A trail does not show which way its object moved, nor when it passed. All that is known is that it passed each end
while that end's row was being exposed. In a drift scan, those times differ from row to row.

Angles are in radians, times are in seconds since MJD 0, and directions are ICRS unit vectors.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from lfda_stream.core.arrays import Flags
from lfda_stream.core.coordinates import Floats, angle_between, dot, pixel_to_vectors, to_vectors
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.core.params import EventParams
from lfda_stream.events.detection import Detection

_END_ERROR_PX = 0.3  # what even a bright trail's ends keep, from image motion and stars on the line
_END_ERROR_FWHM = 3.6  # over the S/N: an end scatters across the line by 1.2 FWHM / (S/N), and 3 sigma are allowed
_CURVATURE_CHANGE = 0.25  # the fraction by which a path's curvature may differ from what one piece of it shows
_SPEED_CHANGE = 0.05  # a low satellite's apparent speed changes by about this fraction over a few degrees
_MIN_SHARED_TIME = 0.02  # of the shorter exposure: two exposures that overlap by less count as successive
_OFF_PATH_FACTOR = 2  # times the errors: arcs that miss a common path by more are surely two objects'


@dataclass(frozen=True, eq=False)
class Arcs:
    """Many detections as arrays with a row for each, which hold NaN where a frame has no WCS or no time.

    Indexing with a list, an array or a mask selects rows.
    """

    ends: Floats  # the directions of the two ends, shape (n, 2, 3)
    opens: Floats  # when the exposure of each end began, shape (n, 2)
    closes: Floats  # when it ended; an exposure of unknown length is taken as an instant
    pixel: Floats  # the angle that a pixel spans, shape (n,)
    error: Floats  # the angle by which an end may lie beside the true path
    curvature: Floats  # in 1 / radians: positive if it bulges towards `pole`, and 0 if it is straight in its frame

    @classmethod
    def of(cls, detections: Sequence[Detection]) -> Self:
        """Return the arcs of some detections."""
        degrees = np.reshape([found.sky_ends for found in detections], (-1, 2, 2))
        ends = to_vectors(degrees[..., 0], degrees[..., 1])
        trails, frames = [found.trail for found in detections], [found.info for found in detections]
        y1, y2, fwhm, snr = np.array([(t.y1, t.y2, t.fwhm_px, t.snr) for t in trails], float).reshape(-1, 4).T
        facts = [(info.mjd_start, info.mjd_end, info.row_time_s, info.pixel_scale) for info in frames]
        start, end, row_time, scale = np.array(facts, float).reshape(-1, 4).T
        row_delay = (np.stack([y1, y2]) * row_time).T
        opens, closes = (mjd[:, None] * SECONDS_PER_DAY + row_delay for mjd in (start, np.fmax(start, end)))
        pixel = np.radians(scale / 3600)
        error_px = _END_ERROR_PX + np.nan_to_num(_END_ERROR_FWHM * fwhm / np.fmax(snr, 1))
        curvature = np.array([_curvature(found, pair) for found, pair in zip(detections, ends, strict=True)])
        return cls(ends, opens, closes, pixel, error_px * pixel, curvature)

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def length(self) -> Floats:
        """The angle between each arc's ends."""
        return angle_between(self.ends[:, 0], self.ends[:, 1])

    @property
    def middle(self) -> Floats:
        """The direction halfway between each arc's ends, on the great circle through them."""
        return unit(self.ends.sum(axis=1))

    @property
    def tangent(self) -> Floats:
        """The unit vector along each arc at its middle, which points from the first end to the second."""
        return unit(self.ends[:, 1] - self.ends[:, 0])

    @property
    def pole(self) -> Floats:
        """The pole of each arc's great circle, about which the first end turns anticlockwise to the second."""
        return np.cross(self.middle, self.tangent)

    def bulge(self, along: Floats) -> Floats:
        """Return how far the path lies from its great circle, towards the pole, at these angles from the middle."""
        return self.curvature * ((self.length / 2) ** 2 - along**2) / 2

    def points_at(self, along: Floats) -> Floats:
        """Return the directions on a single arc's path at these angles from its middle, also beyond its ends."""
        on_circle = np.cos(along)[:, None] * self.middle + np.sin(along)[:, None] * self.tangent
        return unit(on_circle + self.bulge(along)[:, None] * self.pole)

    def curvature_error(self, max_curvature: float) -> Floats:
        """Return how far each true curvature may be from the measured one; `max_curvature` for a straight trail."""
        return max_curvature + _CURVATURE_CHANGE * np.abs(self.curvature)


def _curvature(found: Detection, ends: Floats) -> float:
    """Return a trail's curvature on the sky: 8 h / L², if its middle lies h from the great circle through its ends."""
    if not found.trail.bow_px:
        return 0.0
    middle = found.trail.line.point(found.trail.length_px / 2)
    [direction] = pixel_to_vectors(found.info.wcs, [middle.real], [middle.imag])
    return float(8 * direction @ unit(np.cross(*ends)) / angle_between(*ends) ** 2)


def unit(vectors: Floats) -> Floats:
    """Return vectors, which lie along the last axis, scaled to length one. A zero vector becomes NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class Comparison(NamedTuple):
    """The outcome of each test, for many pairs of arcs."""

    gap: Floats  # the angle between their nearest ends, along the path; negative where they overlap
    near: Flags  # they are within ``max_gap_deg`` and ``max_gap_s`` of each other
    aligned: Flags  # they lie on one path, within their errors
    off_path: Flags  # they are so far from one path that errors cannot explain it
    steady: Flags  # one steady motion passes all four ends during their exposures
    fixed: Flags  # they are the same stretch of sky at different times, so nothing moved

    @property
    def linked(self) -> Flags:
        """Whether each pair can be two pieces of one moving object's path."""
        return self.near & self.aligned & self.steady & ~self.fixed


def compare(one: Arcs, other: Arcs, params: EventParams) -> Comparison:
    """Compare each arc of `one` with the arc in the same row of `other`.

    A pair's four ends are measured along and across the great circle through the outermost two. The bulge that a
    bowed piece predicts is subtracted, and what is left across the circle must be explained by the errors of the
    ends, of the WCS and of the curvature. Two aligned arcs are fixed if they share over half of the shorter one,
    and the middle of that overlap was exposed at different times.
    """
    along, across, pole = _along_and_across(np.concatenate([one.ends, other.ends], axis=1), one.middle, one.tangent)
    opens, closes = np.hstack([one.opens, other.opens]), np.hstack([one.closes, other.closes])
    low, high = np.sort(along.reshape(-1, 2, 2), axis=2).transpose(2, 0, 1)  # where each of the two begins and ends
    gap = low.max(axis=1) - high.min(axis=1)
    wait = time_gap(one.opens.min(axis=1), one.closes.max(axis=1), other.opens.min(axis=1), other.closes.max(axis=1))

    curvature, curvature_error = _pair_curvature(one, other, pole, params.max_curvature)
    sag = np.maximum(along * (along.max(axis=1, keepdims=True) - along) / 2, 1e-20)  # the bulge for a curvature of 1
    across -= curvature[:, None] * sag
    wcs_error = params.wcs_error_px * np.maximum(one.pixel, other.pixel)
    tolerance = np.stack([one.error, one.error, other.error, other.error], axis=1) + wcs_error[:, None]
    tolerance += _CURVATURE_CHANGE / 2 * np.abs(curvature[:, None]) * sag  # no parabola follows a long arc exactly
    aligned = _on_one_path(sag, across, tolerance, curvature_error)
    overlapping = -gap > (high - low).min(axis=1) / 2
    return Comparison(
        gap=gap,
        near=(gap <= math.radians(params.max_gap_deg)) & (wait <= params.max_gap_s),
        aligned=aligned,
        off_path=~_on_one_path(sag, across, _OFF_PATH_FACTOR * tolerance, _OFF_PATH_FACTOR * curvature_error),
        steady=fits_steady_motion(along, opens, closes, params),
        fixed=aligned & overlapping & _exposed_at_different_times(along, opens, closes, low.max(axis=1) - gap / 2),
    )


def time_gap(opens: Floats, closes: Floats, other_opens: Floats, other_closes: Floats) -> Floats:
    """Return the seconds from the end of the earlier of two exposures to the start of the other; < 0 in overlap."""
    return np.maximum(opens - other_closes, other_opens - closes)


def fits_steady_motion(along: Floats, opens: Floats, closes: Floats, params: EventParams) -> Flags:
    """Return whether one steady speed, in either direction, passes each of a row's points while it is exposed.

    The arguments have a row for each case and a column for each point. The exposures of two points bound the time
    that the object took from one to the other, and so bound its pace, in seconds a radian. A motion exists if some
    pace is within the bounds of every two points. The bounds are widened for the clock's error, and for a change of
    speed during the wait between the exposures.
    """
    least_pace, most_pace = np.full(len(along), -np.inf), np.full(len(along), np.inf)
    for first, second in itertools.combinations(range(along.shape[1]), 2):
        soonest, latest = opens[:, second] - closes[:, first], closes[:, second] - opens[:, first]
        leeway = params.clock_error_s + _SPEED_CHANGE * np.maximum(np.maximum(soonest, -latest), 0)
        step = along[:, second] - along[:, first]
        paces = np.stack([soonest - leeway, latest + leeway]) / np.where(step == 0, 1e-12, step)
        least_pace, most_pace = np.maximum(least_pace, paces.min(axis=0)), np.minimum(most_pace, paces.max(axis=0))
    return least_pace <= most_pace


def _along_and_across(points: Floats, middle: Floats, tangent: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the angles of each row's points along and across the great circle through its outermost two, and its pole.

    `middle` and `tangent` give a rough circle, on which the outermost points are chosen. The angles along count from
    the first of those.
    """
    rough = np.arctan2(dot(points, tangent[:, None]), dot(points, middle[:, None]))
    rows = np.arange(len(points))
    first, last = points[rows, rough.argmin(axis=1)], points[rows, rough.argmax(axis=1)]
    pole = unit(np.cross(first, last - first))
    along = np.arctan2(dot(points, np.cross(pole, first)[:, None]), dot(points, first[:, None]))
    return along, dot(points, pole[:, None]), pole


def _pair_curvature(one: Arcs, other: Arcs, pole: Floats, max_curvature: float) -> tuple[Floats, Floats]:
    """Return the curvature towards `pole` of the longer bowed arc of each pair and its error; 0 if neither is bowed."""
    use_one = np.where(one.curvature != 0, one.length, 0) >= np.where(other.curvature != 0, other.length, 0)
    curvatures = [arcs.curvature * np.sign(dot(arcs.pole, pole)) for arcs in (one, other)]
    errors = [arcs.curvature_error(max_curvature) for arcs in (one, other)]
    return np.where(use_one, *curvatures), np.where(use_one, *errors)


def _on_one_path(sag: Floats, across: Floats, tolerance: Floats, max_curvature: Floats) -> Flags:
    """Return whether one curvature c, up to the largest, puts ``c * sag`` within `tolerance` of each `across`."""
    least, most = ((across - tolerance) / sag).max(axis=1), ((across + tolerance) / sag).min(axis=1)
    return np.maximum(least, -max_curvature) <= np.minimum(most, max_curvature)


def _exposed_at_different_times(along: Floats, opens: Floats, closes: Floats, place: Floats) -> Flags:
    """Return whether the two frames of each pair exposed the angle `place` along the path at different times.

    The columns are the two ends of one arc and then of the other. The times are interpolated between the ends.
    """
    step = along[:, 1::2] - along[:, ::2]
    fraction = (place[:, None] - along[:, ::2]) / np.where(step == 0, np.inf, step)
    opened, closed = (times[:, ::2] + fraction * (times[:, 1::2] - times[:, ::2]) for times in (opens, closes))
    return closed.min(axis=1) - opened.max(axis=1) < _MIN_SHARED_TIME * (closed - opened).min(axis=1)
