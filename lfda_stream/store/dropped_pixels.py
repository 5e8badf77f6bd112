"""Dropping the pixels of stored frames, as ``--keep trails`` does, if their FITS files can give them again."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url
from lfda_stream.readers.remote import fetch
from lfda_stream.store import documents, originals
from lfda_stream.store.backup import update_backup
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.history import file_records
from lfda_stream.store.root import Store
from lfda_stream.store.shard import FrameGroup, StoredFrame, dropped_indices


def drop_pixels(store: Store, shard: int, frames: Sequence[StoredFrame]) -> Counter[str]:
    """Delete the pixels of some frames of a shard, unless the store has the only copy.

    Return how many frames were kept for each problem with their FITS files, such as "is gone".
    """
    present = [frame for frame in frames if any(frame.pixel_path(name).exists() for name in frame.array_names)]
    problems = {frame.frame_id: problem for frame, problem in unavailable_originals(store, shard, present)}
    to_drop = [frame for frame in present if frame.frame_id not in problems]
    for group in {frame.group for frame in to_drop}:
        _note_dropped(group, {frame.index for frame in to_drop if frame.group == group})
    for frame in to_drop:
        for name in frame.array_names:
            frame.pixel_path(name).unlink(missing_ok=True)
    return Counter(problems.values())


def unavailable_originals(store: Store, shard: int, frames: Sequence[StoredFrame]) -> list[tuple[StoredFrame, str]]:
    """Return those of a shard's frames that no FITS file can give again, each with the problem with its file."""
    plan = store.plan(shard)
    records, uses = file_records(plan, store.summary(shard)), Counter(plan.paths)
    # A path that is in the plan twice held a different file each time, so its one fingerprint is not trusted.
    fingerprints = {path: record.fingerprint for path, record in records.items() if uses[path] == 1}
    paths = list({frame.info.path for frame in frames})
    answers = fetch.together(lambda path: originals.is_unchanged(path, fingerprints.get(path, [])), paths)
    unchanged = set(itertools.compress(paths, answers))
    # Decompressing a file takes a hundred times as long as its checksum, so that is the second resort.
    lost = (frame for frame in frames if frame.info.path not in unchanged and not _can_reread(frame))
    return [(frame, _file_problem(frame.info.path)) for frame in lost]


def _can_reread(frame: StoredFrame) -> bool:
    """Return whether a frame's FITS file, or a copy that the store knows, still gives its pixels."""
    try:
        frame.read_original()
    except InputError:
        return False
    return True


def _file_problem(place: str) -> str:
    """Return why a file no longer gives its frames, as the end of a sentence about it."""
    if is_url(place):
        return "is not given by its server as it was"
    try:
        if Path(place).is_file():
            Path(place).open("rb").close()
            return "has changed"
    except OSError:
        return "cannot be read"
    return "is gone"


def _note_dropped(group: FrameGroup, indices: set[int]) -> None:
    """Record that some frames' pixels are dropped. This precedes the deletion, so that it never looks like loss."""
    store = group.store
    with documents.reading(store.path, group.path) as attributes:
        noted = attributes | {"keep": "trails"}
    store.write_attributes(group.path, noted | {"dropped": sorted(indices | dropped_indices(group))})
    with contextlib.suppress(Damaged):  # a shard of format 1 has no backup, and `verify` names a damaged one
        update_backup(group.path.parent, group.path / METADATA)
