"""Where a trail's object may have crossed other frames, from WCS and time alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import Flags
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, Sighting, compare, steady_motion, unit
from lfda_stream.image.geometry import Segment
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header
from lfda_stream.search.trail import Trail

_MIN_PATH_PX = 40  # about ten seeing discs; a shorter line cannot be told from a few sources
STEP_PX = 4
_MAX_STEPS = 4000
_MOST_EXPOSURES = 8  # whose trails are followed into one frame, which keeps the time linear in the frames


@dataclass(frozen=True)
class Path:
    """A line in one frame along which the object of `lead` may have passed, to within `slack_px` at each end."""

    lead: Sighting
    start: tuple[float, float]
    end: tuple[float, float]
    slack_px: float
    fwhm_px: float
    bow_px: float = 0.0

    @property
    def length_px(self) -> float:
        """The distance between the ends."""
        return math.dist(self.start, self.end)


class PathPredictor:
    """Trails to follow. Made once, it predicts their paths through any number of frames."""

    def __init__(self, sightings: Sequence[Sighting], params: EventParams) -> None:
        self.sightings, self.params = sightings, params
        self.arcs = Arcs.of(sightings)
        self.exposures = np.array([sighting.info.mjd_start for sighting in sightings])
        self.middles = self.arcs.middle
        self.poles = self.arcs.pole
        self.reach = self.arcs.length / 2 + math.radians(params.max_gap_deg)

    def paths_through(self, info: FrameInfo, known: Sequence[Trail] = ()) -> list[Path]:
        """One path for each object that may have crossed the frame and is not among its `known` trails."""
        paths = [path for index in self._nearby(info) if (path := self._predict(index, info))]
        chosen: list[Path] = []
        for path in sorted(paths, key=lambda path: (path.slack_px, path.start)):
            accounted_for = [*(Sighting(trail, info) for trail in known), *(other.lead for other in chosen)]
            if not _links_with(path.lead, accounted_for, self.params):
                chosen.append(path)
        return chosen

    def _nearby(self, info: FrameInfo) -> list[int]:
        opens, closes = _exposure(info, np.array([0, info.height - 1]))
        wait = np.maximum(opens[0] - self.arcs.closes.max(axis=1), self.arcs.opens.min(axis=1) - closes[1])
        centre, radius = coordinates.to_vectors(info.ra, info.dec), math.radians(info.radius_deg)
        bulge = self.arcs.bulge(np.arccos(np.clip(self.middles @ centre, -1, 1)) + radius)
        crossing = np.abs(self.poles @ centre) < radius + np.abs(bulge)
        within_reach = self.middles @ centre > np.cos(np.minimum(self.reach + radius, math.pi))
        near = np.flatnonzero((wait <= self.params.max_gap_s) & crossing & within_reach)
        # In a video every trail is near every plane. An object that is here was also in the nearest exposures with one.
        exposures = self.exposures[near[np.argsort(wait[near], kind="stable")]]
        nearest = list(dict.fromkeys(exposures.tolist()))[:_MOST_EXPOSURES]
        return near[np.isin(self.exposures[near], nearest)].tolist()

    def _predict(self, index: int, info: FrameInfo) -> Path | None:
        arc, lead = self.arcs[[index]], self.sightings[index]
        centre, pixel = coordinates.to_vectors(info.ra, info.dec), math.radians(info.pixel_scale / 3600)
        radius = math.radians(info.radius_deg)
        steps = min(int(2 * radius / pixel / STEP_PX) + 2, _MAX_STEPS)
        along = math.atan2(arc.ahead[0] @ centre, arc.middle[0] @ centre) + np.linspace(-radius, radius, steps)
        x, y = coordinates.vectors_to_pixel(info.wcs, points_on(arc, along))
        slack_px = _stray(arc, along, self.params) / pixel + self.params.wcs_error_px
        inside = (x >= 0) & (x <= info.width - 1) & (y >= 0) & (y <= info.height - 1)
        possible = inside & (slack_px <= self.params.max_slack_px) & (np.abs(along) <= self.reach[index])
        lit = np.flatnonzero(possible & in_time(arc, along, info, y, self.params))
        if len(lit) < 2:
            return None
        start, end = ((float(x[at]), float(y[at])) for at in lit[[0, -1]])
        fwhm_px = lead.trail.fwhm_px * lead.info.pixel_scale / info.pixel_scale
        points = (x + 1j * y)[lit[[0, len(lit) // 2, -1]]].tolist()
        bow_px = Segment.by_way_of(*points).bow if lead.trail.bow_px else 0.0
        path = Path(lead, start, end, float(slack_px[lit].max()), fwhm_px, bow_px)
        return path if path.length_px >= _MIN_PATH_PX else None


def follow_threshold(trials: float, params: EventParams) -> float:
    """The signal-to-noise ratio that noise reaches, in this many independent trials, at `false_follow_rate`."""
    return -NormalDist().inv_cdf(params.false_follow_rate / max(trials, 1))


def is_new_piece(found: Trail, path: Path, info: FrameInfo, known: Sequence[Trail], params: EventParams) -> bool:
    """Whether what was measured along a path continues its lead, and is none of the frame's `known` trails."""
    piece = Sighting(found, info)
    repeated = _links_with(piece, [Sighting(trail, info) for trail in known], params)
    return not repeated and _links_with(piece, [path.lead], params)


def points_on(arc: Arcs, along: Floats) -> Floats:
    """Unit vectors on one arc's path, at these angles from its middle."""
    on_circle = np.cos(along)[:, None] * arc.middle + np.sin(along)[:, None] * arc.ahead
    return unit(on_circle + arc.bulge(along)[:, None] * arc.pole)


def _stray(arc: Arcs, along: Floats, params: EventParams) -> Floats:
    """How far the true path may lie from that one: the errors of the ends, levered, and that of its curvature."""
    half = arc.length / 2
    levered = arc.error * np.maximum(np.abs(along) / half, 1)
    return levered + arc.bend_error(params.max_curvature) * np.abs(along**2 - half**2) / 2


def in_time(arc: Arcs, along: Floats, info: FrameInfo, rows: Floats, params: EventParams) -> Flags:
    """Whether the object that drew an arc can have passed each point while a frame exposed the row that it lies in."""

    def with_ends(of_ends: Floats, of_points: Floats) -> Floats:
        return np.column_stack([np.broadcast_to(of_ends, (len(along), 2)), of_points])

    opens, closes = _exposure(info, rows)
    soon = np.maximum(opens - arc.closes.max(), arc.opens.min() - closes) <= params.max_gap_s
    places = with_ends(arc.length * [-0.5, 0.5], along)
    return soon & steady_motion(places, with_ends(arc.opens, opens), with_ends(arc.closes, closes), params)


def _exposure(info: FrameInfo, rows: Floats) -> Floats:
    """When these rows opened and closed, in seconds. As in linking, an exposure of unknown length is an instant."""
    mjds = np.array([[info.mjd_start], [np.fmax(info.mjd_start, info.mjd_end)]])
    return mjds * SECONDS_PER_DAY + rows * info.row_time_s


def _links_with(sighting: Sighting, others: Sequence[Sighting], params: EventParams) -> bool:
    if not others:
        return False
    repeated = Arcs.of([sighting])[np.zeros(len(others), int)]
    return bool(compare(repeated, Arcs.of(others), params).linked.any())


# The SDSS frames that a trail's object crossed, whether or not a store has them.


def sdss_frames_crossed(sighting: Sighting, params: EventParams) -> list[sdss.SdssName]:
    """The frames of a trail's SDSS run that its path crosses at a fitting time, from the camera's layout alone."""
    info, arc = sighting.info, Arcs.of([sighting])
    if min(info.run, info.field) < 0 or not (arc.length[0] > 0 and info.row_time_s):
        return []
    reach = arc.length[0] / 2 + math.radians(params.max_gap_deg)
    along = np.arange(-reach, reach, STEP_PX * arc.pixel[0])
    x, y = _scan_pixels(info, points_on(arc, along))
    left, bottom = sdss.cut_origin(Header.parse(info.wcs.encode()))
    columns, x = np.divmod(x + left, sdss.CAMCOL_ARCSEC / info.pixel_scale)
    camcols = info.camcol + columns.astype(int)
    on_a_ccd = (x < sdss.FRAME_SHAPE[1]) & (camcols >= 1) & (camcols <= 6)
    names = set()
    for band in sdss.BANDS:
        rows_later = 2 * sdss.FIELD_ROWS * (sdss.SCAN_ORDER.index(band) - sdss.SCAN_ORDER.index(info.band))
        lit = on_a_ccd & in_time(arc, along, info, y + rows_later, params)
        for overlap in (0, sdss.FRAME_SHAPE[0] - sdss.FIELD_ROWS):  # a field's first rows also end the frame before
            fields = info.field + ((y[lit] + bottom - overlap) // sdss.FIELD_ROWS).astype(int)
            places = set(zip(camcols[lit].tolist(), fields.tolist(), strict=True))
            names |= {sdss.SdssName(info.run, camcol, field, band) for camcol, field in places if field >= 0}
    return sorted(names)


def _scan_pixels(info: FrameInfo, points: Floats) -> tuple[Floats, Floats]:
    """Pixel coordinates that go on evenly beyond the frame, across the scan and along it."""
    centre, right, above = coordinates.pixel_to_vectors(info.wcs, [0, 1, 0], [0, 0, 1])
    across, ahead = right - centre, above - centre
    x = np.arcsin(points @ unit(across)) / np.linalg.norm(across)
    return x, np.arctan2(points @ unit(ahead), points @ centre) / np.linalg.norm(ahead)
