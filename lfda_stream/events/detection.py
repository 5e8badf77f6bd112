"""The record of a trail together with its frame, which becomes one row of the table."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lfda_stream.core.coordinates import pixel_to_sky
from lfda_stream.core.frame import SECONDS_PER_DAY, UNKNOWN, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.classify import Classification, classify
from lfda_stream.instruments.known import camera_of
from lfda_stream.search.trail import Trail

_ARC_POINTS = 17  # along a bowed trail: the 16 chords between them miss it by 1/256 of its bow


@dataclass(frozen=True, kw_only=True)
class Identity:
    """The catalogued object that drew a trail. If several objects fit, only `possible_ids` and `flags` are set."""

    norad_id: int = UNKNOWN  # its number in the catalogue
    satellite: str = ""  # its name, if the elements give one
    range_km: float = math.nan  # from the site
    miss_arcsec: float = math.nan  # of its predicted path from the trail's middle
    time_offset_s: float = math.nan  # when it is predicted at the trail's middle, after the trail's exposure began
    elements_age_days: float = math.nan  # between the epoch of its elements and the exposure
    apparent_mag: float = math.nan  # its magnitude, had it stood still
    possible_ids: str = ""  # the numbers of the objects that fit, likeliest first, joined by "|"
    flags: tuple[str, ...] = ()  # "clock_doubt", "ambiguous"

    @property
    def is_named(self) -> bool:
        """Whether one object was singled out."""
        return self.norad_id != UNKNOWN


@dataclass(frozen=True, kw_only=True)
class Detection:
    """A trail or a rejected candidate, with its frame, its position on the sky and what is known of its object.

    The last three attributes depend on other frames, so they are set only when a store's results are gathered.
    """

    trail_id: str  # the frame's id and a label; see `to_detections`
    frame_id: str
    shard: int  # the number of the store's shard that holds the frame
    info: FrameInfo  # the frame's WCS, times and other facts, without its header
    seeing_px: float  # the FWHM of the frame's stars
    trail: Trail  # what was measured in the pixels
    sky_ends: tuple[float, ...]  # ra1, dec1, ra2, dec2 in ICRS degrees; NaN without a WCS
    classification: Classification = field(default_factory=Classification)  # meteor or satellite
    camera: str = ""  # the same for frames that one detector took
    event_id: str = ""  # the `trail_id` of the first piece of its event
    fixed: bool = False  # the same stretch of sky shows a line at another time, so nothing moved
    identity: Identity = field(default_factory=Identity)  # which satellite

    @classmethod
    def of(cls, trail: Trail, info: FrameInfo) -> Self:
        """Place a trail on the sky through its frame's WCS. The result has no ids and is not classified."""
        ra, dec = pixel_to_sky(info.wcs, [trail.x1, trail.x2], [trail.y1, trail.y2])
        ends = float(ra[0]), float(dec[0]), float(ra[1]), float(dec[1])
        return cls(trail_id="", frame_id="", shard=UNKNOWN, info=info, seeing_px=math.nan, trail=trail, sky_ends=ends)

    @property
    def course(self) -> list[tuple[float, float, float, float]]:
        """The (x, y, RA, Dec) of the points that draw it: its ends, and more between them if it is bowed."""
        trail, (ra1, dec1, ra2, dec2) = self.trail, self.sky_ends
        if not trail.bow_px:
            return [(trail.x1, trail.y1, ra1, dec1), (trail.x2, trail.y2, ra2, dec2)]
        x, y = trail.points(_ARC_POINTS)
        return list(zip(x, y, *pixel_to_sky(self.info.wcs, x, y), strict=True))

    @property
    def end_mjds(self) -> tuple[float, float]:
        """The UTC MJD at which the object was at each end, within the frame's own times; NaN where unknown."""
        info, times_s = self.info, np.array([self.trail.t1_s, self.trail.t2_s])
        first, second = np.clip(info.mjd_start + times_s / SECONDS_PER_DAY, info.mjd_start, info.mjd_end).tolist()
        return first, second

    @property
    def flags(self) -> tuple[str, ...]:
        """All the flags of its row: those of the trail, the classification and the identity, and ``fixed``."""
        flags = self.trail.flags + self.classification.flags + self.identity.flags
        return (*flags, "fixed") if self.fixed else flags

    @property
    def order(self) -> tuple[object, ...]:
        """The key by which the table is sorted. It does not depend on how the frames are divided into shards."""
        info = self.info
        place = (info.run, info.camcol, info.field, info.source, info.hdu, info.plane)
        return *place, self.frame_id, len(self.trail_id), self.trail_id  # by length first, so that 10 follows 9


def to_detections(
    candidates: Sequence[Trail],
    frame_id: str,
    shard: int,
    info: FrameInfo,
    seeing_px: float,
    params: EventParams,
    block_s: float = math.nan,
) -> list[Detection]:
    """Give ids to a frame's candidates, place them on the sky, and classify those that were accepted.

    An id ends in ``_1``, ``_2`` and so on for the search's trails, ``_f1`` for one found by following, and ``_r1`` or
    ``_fr1`` for a rejected candidate. A rejected candidate loses its profile and light curve. `block_s` is the
    duration of a block of video.
    """
    camera, info = camera_of(info), replace(info, header="")
    counts: Counter[str] = Counter()
    detections = []
    for trail in candidates:
        prefix = ("f" if trail.found_by == "follow" else "") + ("r" if trail.rejected_by else "")
        counts[prefix] += 1
        found = replace(Detection.of(trail, info), frame_id=frame_id, shard=shard, camera=camera)
        if trail.rejected_by:
            found = replace(found, trail=replace(trail, profile=None, light_curve=None))
        else:
            found = replace(found, classification=classify(trail, info, seeing_px, params, block_s))
        detections.append(replace(found, trail_id=f"{frame_id}_{prefix}{counts[prefix]}", seeing_px=float(seeing_px)))
    return detections
