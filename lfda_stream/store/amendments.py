"""Amendments: a time or a WCS that reached a frame after it was stored.

A shard is never rewritten. If a file repeats a stored frame and knows more of it, the summary of that file's own shard
keeps the new values, and whoever reads the frame's metadata applies them. So that no reader need open every summary, an
empty file names each shard that has any.
"""

import contextlib
import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

from lfda_stream.core.frame import FrameInfo
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.root import ShardSummary, Store

Amendment = dict[str, Any]  # new values of a `FrameInfo`, by their stored keys
_FOLDER: Final = ".amendments"
# The values that change together. The first of each group says whether it is known.
_GROUPS: Final = (("mjd_start", "mjd_end"), ("wcs", "ra", "dec", "radius_deg", "pixel_scale"), ("zero_point",))


def amendment(stored: FrameInfo, new: FrameInfo) -> Amendment:
    """Return the values that a new reading of a frame knows, and that differ from the stored ones."""
    values: Amendment = {}
    for group in _GROUPS if new.row_time_s == stored.row_time_s else ():  # or one was not known for a drift scan
        known = {key: value for key in group if _is_known(value := getattr(new, key))}
        if group[0] in known and any(getattr(stored, key) != value for key, value in known.items()):
            values |= known
    return values


def amended(frame_id: str, info: FrameInfo, amendments: dict[str, Amendment]) -> FrameInfo:
    """Return a frame's metadata with its amendment, or the same object if it has none."""
    return replace(info, **amendments[frame_id]) if frame_id in amendments else info


def marker_path(store: Store, shard: int) -> Path:
    """Return the empty file which says that a shard's summary has amendments."""
    return store.path / _FOLDER / f"{shard:05d}"


def mark(store: Store, shard: int) -> None:
    """Note that a shard, which is about to be published, has amendments."""
    marker_path(store, shard).parent.mkdir(exist_ok=True)
    marker_path(store, shard).touch()


def read_amendments(store: Store) -> dict[str, Amendment]:
    """Return the amendments of all frames, by their ids. A later shard's values replace an earlier one's."""
    shards = sorted(int(path.name) for path in store.path.glob(f"{_FOLDER}/*") if path.name.isdecimal())
    summaries = {shard: store.shard_path(shard) / METADATA for shard in shards}
    return _merged(store, tuple((shard, path.stat().st_mtime_ns) for shard, path in summaries.items() if path.exists()))


@functools.lru_cache(1)
def _merged(store: Store, shards: tuple[tuple[int, int], ...]) -> dict[str, Amendment]:
    """Return the amendments of some shards. Each comes with its summary's mtime, which only renews the cache."""
    merged: dict[str, Amendment] = {}
    for shard, _ in shards:
        with contextlib.suppress(Damaged):  # every table warns of a damaged shard
            for frame_id, values in (store.summary(shard) or ShardSummary()).amendments.items():
                merged[frame_id] = merged.get(frame_id, {}) | values
    return merged


def _is_known(value: str | float) -> bool:
    return bool(value) if isinstance(value, str) else math.isfinite(value)
