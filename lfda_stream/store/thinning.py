"""Dropping the pixels of stored frames, but only those that can be had again."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url
from lfda_stream.readers.remote import fetch
from lfda_stream.store import documents, originals
from lfda_stream.store.backup import renew_in_spare
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.root import Store
from lfda_stream.store.shard import Group, StoredFrame, dropped_indices


def drop_pixels(store: Store, shard: int, frames: Sequence[StoredFrame]) -> Counter[str]:
    """Remove the pixels of those of a shard's frames whose files still hold them; count the others, by the reason."""
    present = [frame for frame in frames if frame.image_path.exists()]
    reasons = reasons_not_to_be_had(store, shard, present)
    going = [frame for frame in present if frame.frame_id not in reasons]
    for group in {frame.group for frame in going}:
        _note_dropped(group, {frame.index for frame in going if frame.group == group})
    for frame in going:
        frame.image_path.unlink(missing_ok=True)
    return Counter(reasons.values())


def reasons_not_to_be_had(store: Store, shard: int, frames: Sequence[StoredFrame]) -> dict[str, str]:
    """For each frame whose pixels no FITS file gives any more, by its id, what has become of its file."""
    summary = store.summary(shard)
    fingerprints = dict(zip(store.plan(shard).paths, summary.files if summary else [], strict=False))

    paths = list({frame.info.path for frame in frames})
    verdicts = fetch.together(lambda path: originals.is_unchanged(path, fingerprints.get(path, [])), paths)
    unchanged = set(itertools.compress(paths, verdicts))
    # Unpacking a file takes a hundred times as long as its checksum, so that is the second resort.
    lost = (frame for frame in frames if frame.info.path not in unchanged and not _can_reread(frame))
    return {frame.frame_id: _fate(frame.info.path) for frame in lost}


def _can_reread(frame: StoredFrame) -> bool:
    try:
        frame.read_original()
    except InputError:
        return False
    return True


def _fate(place: str) -> str:
    if is_url(place):
        return "is not given by its server as it was"
    try:
        if Path(place).is_file():
            Path(place).open("rb").close()
            return "has changed"
    except OSError:
        return "cannot be read"
    return "is gone"


def _note_dropped(group: Group, indices: set[int]) -> None:
    """This comes first, and tells a dropped chunk from a lost one."""
    store = group.store
    with documents.reading(store.path, group.path) as attributes:
        noted = attributes | {"keep": "trails"}
    store.write_attributes(group.path, noted | {"dropped": sorted(indices | dropped_indices(group))})
    with contextlib.suppress(Damaged):  # a shard of format 1 has no spare, and `verify` names a damaged one
        renew_in_spare(group.path.parent, group.path / METADATA)
