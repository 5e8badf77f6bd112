"""Predicting where a trail's object may have crossed other frames, from their WCS and times alone.

A trail that is followed is called a *lead*. Its arc is continued beyond its ends, and kept wherever some steady
speed brings the object there during a frame's exposure. Few lines need to be tried along such a path, so a piece
can be found there that is too faint for the blind search. Angles and times are as in `arcs`.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import Flags
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, compare, fits_steady_motion, time_gap, unit
from lfda_stream.events.detection import Detection
from lfda_stream.image.geometry import Segment
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header
from lfda_stream.search.trail import Trail

_MIN_PATH_PX = 40  # about ten seeing discs; a shorter line cannot be told from a few sources
_STEP_PX = 4  # between the points at which a path is tested: about one seeing disc
_MAX_STEPS = 4000  # across one frame, which bounds the cost for a very large one
_MAX_EXPOSURES = 8  # whose trails are followed into one frame, which keeps the time linear in the frames


class Path(NamedTuple):
    """A prediction of where a lead's object crossed another frame. The pixels are that frame's."""

    lead: Detection  # the trail that is followed
    line: Segment  # the stretch that the object may have lit
    slack_px: float  # how far to either side of `line` the true path may lie
    fwhm_px: float  # the lead's width


class PathPredictor:
    """A set of leads, prepared once to predict their paths through any number of frames."""

    def __init__(self, leads: Sequence[Detection], params: EventParams) -> None:
        self.leads, self.params, self.arcs = leads, params, Arcs.of(leads)
        self.start_mjds = np.array([lead.info.mjd_start for lead in leads])
        self.middles, self.poles = self.arcs.middle, self.arcs.pole
        self.reach = self.arcs.length / 2 + math.radians(params.max_gap_deg)  # how far from its middle each is followed

    def paths_through(self, info: FrameInfo, known: Sequence[Trail] = ()) -> list[Path]:
        """Return a path for each object that may have crossed a frame and is not among its `known` trails.

        Where several leads are pieces of one object, only the best constrained of their paths is kept.
        """
        paths = [path for index in self._nearby_leads(info) if (path := self._predict(index, info))]
        accounted_for = [Detection.of(trail, info) for trail in known] if paths else []
        chosen: list[Path] = []
        for path in sorted(paths, key=lambda path: (path.slack_px, path.line.start.real, path.line.start.imag)):
            if not _links_with_any(path.lead, accounted_for + [other.lead for other in chosen], self.params):
                chosen.append(path)
        return chosen

    def _nearby_leads(self, info: FrameInfo) -> list[int]:
        """Return the indices of the leads that are near a frame in time, and whose paths cross the circle around it.

        In a video every trail is near every frame. An object that is in this frame was also in the nearest
        exposures that have a lead, so only those are used.
        """
        opens, closes = _row_exposures(info, np.array([0, info.height - 1]))
        wait = time_gap(opens[0], closes[1], self.arcs.opens.min(axis=1), self.arcs.closes.max(axis=1))
        centre, radius = coordinates.to_vectors(info.ra, info.dec), math.radians(info.radius_deg)
        bulge = self.arcs.bulge(np.arccos(np.clip(self.middles @ centre, -1, 1)) + radius)
        crossing = np.abs(self.poles @ centre) < radius + np.abs(bulge)
        within_reach = self.middles @ centre > np.cos(np.minimum(self.reach + radius, math.pi))
        near = np.flatnonzero((wait <= self.params.max_gap_s) & crossing & within_reach)
        by_wait = self.start_mjds[near[np.argsort(wait[near], kind="stable")]]
        nearest_exposures = list(dict.fromkeys(by_wait.tolist()))[:_MAX_EXPOSURES]
        return near[np.isin(self.start_mjds[near], nearest_exposures)].tolist()

    def _predict(self, index: int, info: FrameInfo) -> Path | None:
        """Return one lead's path through a frame, or None if too little of it is possible.

        The lead's arc is sampled where it passes the frame. A point is possible if it lies in the frame, is known
        to within ``max_slack_px``, and can have been lit during its exposure. The path runs from the first such
        point to the last.
        """
        arc, lead = self.arcs[[index]], self.leads[index]
        centre, pixel = coordinates.to_vectors(info.ra, info.dec), math.radians(info.pixel_scale / 3600)
        radius = math.radians(info.radius_deg)
        steps = min(int(2 * radius / pixel / _STEP_PX) + 2, _MAX_STEPS)
        along = math.atan2(arc.tangent[0] @ centre, arc.middle[0] @ centre) + np.linspace(-radius, radius, steps)
        x, y = coordinates.vectors_to_pixel(info.wcs, arc.points_at(along))
        slack_px = _extrapolation_error(arc, along, self.params) / pixel + self.params.wcs_error_px
        inside = (x >= 0) & (x <= info.width - 1) & (y >= 0) & (y <= info.height - 1)
        possible = inside & (slack_px <= self.params.max_slack_px) & (np.abs(along) <= self.reach[index])
        lit = np.flatnonzero(possible & _can_pass_in_exposure(arc, along, info, y, self.params))
        if len(lit) < 2:
            return None
        start, middle, end = (complex(x[at], y[at]) for at in lit[[0, len(lit) // 2, -1]])
        line = Segment.by_way_of(start, middle, end) if lead.trail.bow_px else Segment(start, end)
        fwhm_px = lead.trail.fwhm_px * lead.info.pixel_scale / info.pixel_scale
        return Path(lead, line, float(slack_px[lit].max()), fwhm_px) if line.length >= _MIN_PATH_PX else None


def follow_threshold(trials: float, params: EventParams) -> float:
    """Return the S/N that Gaussian noise reaches in so many independent trials with the chance `false_follow_rate`."""
    return -NormalDist().inv_cdf(params.false_follow_rate / max(trials, 1))


def is_new_piece(found: Trail, path: Path, info: FrameInfo, known: Sequence[Trail], params: EventParams) -> bool:
    """Return whether a trail that was measured along a path links with its lead, and with no `known` trail there."""
    piece = Detection.of(found, info)
    repeated = _links_with_any(piece, [Detection.of(trail, info) for trail in known], params)
    return not repeated and _links_with_any(piece, [path.lead], params)


def _links_with_any(found: Detection, others: Sequence[Detection], params: EventParams) -> bool:
    """Return whether a detection and any of the others can be pieces of one object's path."""
    if not others:
        return False
    repeated = Arcs.of([found])[np.zeros(len(others), int)]
    return bool(compare(repeated, Arcs.of(others), params).linked.any())


def _extrapolation_error(arc: Arcs, along: Floats, params: EventParams) -> Floats:
    """Return the angle by which the true path may lie beside one arc's, at these angles from its middle.

    Beyond the ends, their error grows in proportion to the distance, and that of the curvature with its square.
    """
    half = arc.length / 2
    from_ends = arc.error * np.maximum(np.abs(along) / half, 1)
    return from_ends + arc.curvature_error(params.max_curvature) * np.abs(along**2 - half**2) / 2


def _can_pass_in_exposure(arc: Arcs, along: Floats, info: FrameInfo, rows: Floats, params: EventParams) -> Flags:
    """Return whether one arc's object can have passed each angle `along` its path while a frame exposed it.

    `rows` gives the frame's row for each point. Each point is tested by itself, together with the arc's two ends.
    """

    def with_ends(of_ends: Floats, of_points: Floats) -> Floats:
        return np.column_stack([np.broadcast_to(of_ends, (len(along), 2)), of_points])

    opens, closes = _row_exposures(info, rows)
    soon = time_gap(opens, closes, arc.opens.min(), arc.closes.max()) <= params.max_gap_s
    places = with_ends(arc.length * [-0.5, 0.5], along)
    return soon & fits_steady_motion(places, with_ends(arc.opens, opens), with_ends(arc.closes, closes), params)


def _row_exposures(info: FrameInfo, rows: Floats) -> Floats:
    """Return when the exposure of each row began, and when it ended. One of unknown length is an instant."""
    mjds = np.array([[info.mjd_start], [np.fmax(info.mjd_start, info.mjd_end)]])
    return mjds * SECONDS_PER_DAY + rows * info.row_time_s


def sdss_frames_crossed(found: Detection, params: EventParams) -> list[sdss.SdssName]:
    """Return the frames of a trail's SDSS run that its object may have lit, whether or not a store has them.

    This needs only the camera's layout. Six columns of CCDs lie side by side, with gaps between them. Each column
    has a CCD for each of the five bands, and the sky drifts from one of those to the next in two fields. So a point
    of the path gives a column and a field, and each band exposes it at a different time. The list is empty for a
    trail that is not from an SDSS scan.
    """
    info, arc = found.info, Arcs.of([found])
    if min(info.run, info.field) < 0 or not (arc.length[0] > 0 and info.row_time_s):
        return []
    reach = arc.length[0] / 2 + math.radians(params.max_gap_deg)
    along = np.arange(-reach, reach, _STEP_PX * arc.pixel[0])
    x, y = _scan_pixels(info, arc.points_at(along))
    left, bottom = sdss.cut_origin(Header.parse(info.wcs.encode()))
    columns, x = np.divmod(x + left, sdss.CAMCOL_ARCSEC / info.pixel_scale)
    camcols = info.camcol + columns.astype(int)
    on_a_ccd = (x < sdss.FRAME_SHAPE[1]) & (camcols >= 1) & (camcols <= 6)
    names = set()
    for band in sdss.BANDS:
        rows_later = 2 * sdss.FIELD_ROWS * (sdss.SCAN_ORDER.index(band) - sdss.SCAN_ORDER.index(info.band))
        lit = on_a_ccd & _can_pass_in_exposure(arc, along, info, y + rows_later, params)
        for overlap in (0, sdss.FRAME_SHAPE[0] - sdss.FIELD_ROWS):  # a field's first rows also end the frame before
            fields = info.field + ((y[lit] + bottom - overlap) // sdss.FIELD_ROWS).astype(int)
            places = set(zip(camcols[lit].tolist(), fields.tolist(), strict=True))
            names |= {sdss.SdssName(info.run, camcol, field, band) for camcol, field in places if field >= 0}
    return sorted(names)


def _scan_pixels(info: FrameInfo, points: Floats) -> tuple[Floats, Floats]:
    """Return the x and y of directions, in a frame's pixels continued evenly across the scan and along it.

    A scan follows a great circle, so these are a latitude and a longitude about it. The frame's own tangent
    projection would stretch with distance.
    """
    origin, right, above = coordinates.pixel_to_vectors(info.wcs, [0, 1, 0], [0, 0, 1])
    across, along = right - origin, above - origin
    x = np.arcsin(points @ unit(across)) / np.linalg.norm(across)
    return x, np.arctan2(points @ unit(along), points @ origin) / np.linalg.norm(along)
