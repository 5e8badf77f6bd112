"""Recognising a frame that the store holds already, by its pixels and its time.

A frame's id depends on its file's name and header, so a file that is renamed, or that a plate solver has edited, gives
new ids for the same exposures. Each shard's summary therefore lists the digests of its frames' pixels.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from lfda_stream.core.frame import FrameInfo, is_same_exposure
from lfda_stream.store.documents import Damaged
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.originals import shared_name
from lfda_stream.store.root import ShardSummary, Store
from lfda_stream.store.shard import StoredFrame, read_shard, stored_ids

NO_SHARD: Final = -1  # the shard of a frame that is not in one yet
MAX_SHARDS_COMPARED: Final = 500  # the latest ones; otherwise each job of a survey would read every other's summary
_MAX_OLD_SHARDS_COMPARED: Final = 16  # of formats 1 and 2, which list no digests and so must be read whole
_TIME_SLACK_DAYS: Final = 1e-3  # by which a time may lie outside a shard's range, after an edit that rounded it


class Known(NamedTuple):
    """A frame that is stored, or about to be."""

    frame_id: str
    shard: int
    info: FrameInfo


class KnownFrames:
    """The frames that a new one may repeat: those of earlier shards, and those that have been added here."""

    def __init__(self, store: Store, before: int, also: Iterable[int] = (), *, side_by_side: bool = False) -> None:
        """Take the latest shards below the number `before`, and the shards `also`. Damaged ones are left out.

        `side_by_side` says that the files which will be added exist together, so that none is another one renamed.
        Among those, like pixels without a time are one frame only if their files have the same name.
        """
        self._store, self._side_by_side = store, side_by_side
        self._shards_by_digest = defaultdict[str, list[int]](list)
        self._old_shards: dict[int, ShardSummary] = {}
        self._always: set[int] = set()
        self._added = defaultdict[str, list[tuple[str, FrameInfo]]](list)
        self._frames_of = functools.lru_cache(2 * _MAX_OLD_SHARDS_COMPARED)(self._read)
        self._index(range(max(0, before - MAX_SHARDS_COMPARED), before))
        self.include(also)

    def include(self, shards: Iterable[int]) -> None:
        """Compare new frames with these shards too, however old they are."""
        new = set(shards) - self._always
        self._always |= new
        self._index(sorted(new))

    def add(self, identity: str, info: FrameInfo) -> None:
        """Note a frame that is about to be stored."""
        self._added[info.pixel_digest].append((identity, info))

    def find(self, info: FrameInfo) -> Known | None:
        """Return the first known frame that shows the same exposure as this one, or None."""
        return next(self.matches(info), None)

    def matches(self, info: FrameInfo) -> Iterator[Known]:
        """Yield each known frame that shows the same exposure as this one."""
        if not info.pixel_digest:  # it is from the open shard of format 2
            return
        for identity, other in self._added.get(info.pixel_digest, ()):
            needs_one_name = self._side_by_side and math.isnan(info.mjd_start + other.mjd_start)
            if is_same_exposure(info, other) and not (needs_one_name and _have_different_names(info, other)):
                yield Known(identity, NO_SHARD, other)
        for shard in [*self._shards_by_digest.get(info.pixel_digest, ()), *self._old_shards_for(info)]:
            yield from (Known(each.frame_id, shard, each.info) for each in self._frames_of(shard) if _shows(each, info))

    def _index(self, shards: Iterable[int]) -> None:
        """Note the digests of some shards, or that they have none."""
        for shard in shards:
            with contextlib.suppress(Damaged):  # a second copy is better than none
                summary = self._store.summary(shard) or ShardSummary()
                if len(summary.digests) < summary.frames:
                    self._old_shards[shard] = summary
                for digest in set(summary.digests):
                    self._shards_by_digest[digest].append(shard)

    def _old_shards_for(self, info: FrameInfo) -> list[int]:
        """Return the shards without digests that may hold a frame, judging by its time."""
        timely = [shard for shard, summary in self._old_shards.items() if not _is_outside(info, summary.mjd_range)]
        return sorted({*timely[-_MAX_OLD_SHARDS_COMPARED:], *self._always.intersection(timely)})

    def _read(self, shard: int) -> list[StoredFrame]:
        try:
            return read_shard(self._store, shard, headers=shard in self._old_shards)
        except Damaged:
            return []


def _have_different_names(one: FrameInfo, other: FrameInfo) -> bool:
    return shared_name(one.path) != shared_name(other.path)


def _is_outside(info: FrameInfo, mjd_range: list[float]) -> bool:
    return bool(mjd_range) and max(mjd_range[0] - info.mjd_start, info.mjd_start - mjd_range[1]) > _TIME_SLACK_DAYS


def _shows(stored: StoredFrame, info: FrameInfo) -> bool:
    """Return whether a stored frame shows the exposure that `info` describes.

    A frame of format 1 or 2 has no digest. It has these pixels if they give its id.
    """
    if stored.info.pixel_digest:
        return is_same_exposure(stored.info, info)
    supposed = replace(stored.info, pixel_digest=info.pixel_digest)
    return is_same_exposure(supposed, info) and frame_id(supposed) == stored.frame_id


class FirstCopies:
    """A filter that passes each exposure once, since shards that are ingested at the same time can both store it."""

    def __init__(self) -> None:
        self._passed = defaultdict[str, dict[str, tuple[int, FrameInfo]]](dict)  # each one's shard, by digest and id

    def passes(self, identity: str, shard: int, info: FrameInfo) -> bool:
        """Return whether a frame is the first copy of its exposure. Frames must come in the order of their shards."""
        passed = self._passed[info.pixel_digest or identity]
        if any(place != shard and is_same_exposure(other, info) for place, other in passed.values()):
            return False
        passed[identity] = shard, info
        return True


def unique_frames(store: Store) -> Iterator[tuple[int, list[StoredFrame]]]:
    """Yield each shard with those of its frames that no earlier shard has, without their headers.

    Only the frames whose digests occur twice are remembered, so that a store of millions needs little memory.
    """
    summaries = filter(None, map(store.summary, store.shards()))
    digests = np.fromiter((int(digest, 16) for summary in summaries for digest in summary.digests), np.uint64)
    values, counts = np.unique(digests, return_counts=True)
    repeated, first = {f"{value:016x}" for value in values[counts > 1]}, FirstCopies()

    def is_first(frame: StoredFrame) -> bool:
        return frame.info.pixel_digest not in repeated or first.passes(frame.frame_id, frame.shard, frame.info)

    for shard in store.shards():
        frames = read_shard(store, shard, headers=False)
        is_old = not all(frame.info.pixel_digest for frame in frames)
        earlier = stored_ids(store, store.plan(shard).same_name_shards) if is_old else set()
        yield shard, [frame for frame in frames if frame.frame_id not in earlier and is_first(frame)]
