"""A trail together with its frame: one row of the table."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from lfda_stream.core.coordinates import pixel_to_sky
from lfda_stream.core.frame import UNKNOWN, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Sighting
from lfda_stream.events.classify import Classification, classify
from lfda_stream.instruments.known import camera_of
from lfda_stream.search.trail import Trail

# Which catalogued object drew a trail.


@dataclass(frozen=True, kw_only=True)
class Identity:
    """The table's columns of these names. Where several objects fit, it has only their `possible_ids`."""

    norad_id: int = UNKNOWN
    satellite: str = ""
    range_km: float = math.nan
    miss_arcsec: float = math.nan
    time_offset_s: float = math.nan
    elements_age_days: float = math.nan
    apparent_mag: float = math.nan
    possible_ids: str = ""
    flags: tuple[str, ...] = ()  # "clock_doubt", "ambiguous"

    @property
    def is_named(self) -> bool:
        """Whether it is one object."""
        return self.norad_id != UNKNOWN


_ARC_POINTS = 17  # chords between them miss the arc by 1/256 of its bow


@dataclass(frozen=True, kw_only=True)
class Detection:
    """A candidate in a stored frame, accepted or rejected, with all that is known of it."""

    trail_id: str
    frame_id: str
    shard: int
    info: FrameInfo  # without its header
    seeing_px: float
    trail: Trail
    sky_ends: tuple[float, ...]  # ra1, dec1, ra2, dec2
    classification: Classification = field(default_factory=Classification)
    camera: str = ""
    event_id: str = ""  # this and the rest are known only once all shards are gathered
    fixed: bool = False
    identity: Identity = field(default_factory=Identity)

    @property
    def sighting(self) -> Sighting:
        """What linking and following need."""
        return Sighting(self.trail, self.info, self.sky_ends)

    @property
    def course(self) -> list[tuple[float, float, float, float]]:
        """The x, y, RA and Dec of its ends, and of points between them if it is bowed."""
        trail = self.trail
        if not trail.bow_px:
            return [
                (trail.x1, trail.y1, self.sky_ends[0], self.sky_ends[1]),
                (trail.x2, trail.y2, self.sky_ends[2], self.sky_ends[3]),
            ]
        x, y = trail.points(_ARC_POINTS)
        return list(zip(x, y, *pixel_to_sky(self.info.wcs, x, y), strict=True))

    @property
    def flags(self) -> tuple[str, ...]:
        """Those of its measurement, of its classification, of its name and of its event."""
        flags = self.trail.flags + self.classification.flags + self.identity.flags
        return (*flags, "fixed") if self.fixed else flags

    @property
    def order(self) -> tuple[object, ...]:
        """Its place in the table, which does not depend on the shards."""
        info = self.info
        place = (info.run, info.camcol, info.field, info.source, info.hdu, info.plane)
        return *place, self.frame_id, len(self.trail_id), self.trail_id


def to_detections(
    candidates: Sequence[Trail], frame_id: str, shard: int, info: FrameInfo, seeing_px: float, params: EventParams
) -> list[Detection]:
    """Name a frame's candidates, place them on the sky, and classify the accepted ones."""
    camera, info = camera_of(info), replace(info, header="")
    return [
        Detection(
            trail_id=f"{frame_id}_{label}",
            frame_id=frame_id,
            shard=shard,
            info=info,
            camera=camera,
            seeing_px=float(seeing_px),
            trail=replace(trail, profile=None, light_curve=None) if trail.rejected_by else trail,
            sky_ends=_sky_ends(trail, info),
            classification=Classification() if trail.rejected_by else classify(trail, info, seeing_px, params),
        )
        for label, trail in zip(_labels(candidates), candidates, strict=True)
    ]


def _labels(candidates: Sequence[Trail]) -> Iterable[str]:
    """1, 2 for trails; f1 for one found by following; r1 and fr1 for rejected ones."""
    seen: Counter[str] = Counter()
    for trail in candidates:
        prefix = "f" if trail.found_by == "follow" else ""
        if trail.rejected_by:
            prefix += "r"
        seen[prefix] += 1
        yield f"{prefix}{seen[prefix]}"


def _sky_ends(trail: Trail, info: FrameInfo) -> tuple[float, ...]:
    ra, dec = pixel_to_sky(info.wcs, [trail.x1, trail.x2], [trail.y1, trail.y2])
    return float(ra[0]), float(dec[0]), float(ra[1]), float(dec[1])
