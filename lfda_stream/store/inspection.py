"""Checking every file of a store. Nothing is changed here."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lfda_stream.store import chunks, documents
from lfda_stream.store.backup import PLAN, read_spare
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.result_sets import Results, is_whole, result_names, settings_of, step_files
from lfda_stream.store.root import PARTS, Store
from lfda_stream.store.shard import LABELS, Group, StoredFrame, read_shard
from lfda_stream.store.thinning import reasons_not_to_be_had

PACKS = ("mask", "objects")


@dataclass
class Damage:
    """A file that is lost or changed, and the frames that cannot be read for that."""

    fault: str
    frames: list[StoredFrame] = field(default_factory=list)


@dataclass
class Inspection:
    """The state of one shard, or of the files that belong to none."""

    frames: int = 0
    damage: dict[Path, Damage] = field(default_factory=dict)
    out_of_reach: dict[str, str] = field(default_factory=dict)  # for each dropped frame whose file fails it, how

    @contextlib.contextmanager
    def noting(self, frame: StoredFrame | None = None) -> Iterator[None]:
        """Note the damage that a block meets, and go on after it."""
        try:
            yield
        except Damaged as error:
            damage = self.damage.setdefault(error.path, Damage(error.fault))
            if frame:
                damage.frames.append(frame)


def inspect_rest(store: Store) -> Inspection:
    """The groups that hold the plan, the shards and the results; and every set of results."""
    found = Inspection()
    for part in PARTS:
        with found.noting(), documents.reading(store.path, store.path / part) as attributes:
            if attributes:
                raise ValueError("it has none")
    for name in result_names(store):
        folder = store.path / "results" / name
        whole = list(filter(is_whole, step_files(folder)))
        found.damage |= {path: Damage("is unreadable") for path in step_files(folder) if path not in whole}
        with found.noting():
            key = Results.open(store, name).key
            if whole and all(settings_of(path)[0] != key for path in whole):
                raise Damaged(store.path, folder / METADATA, "is not what the results were made with")
    return found


def inspect_shard(store: Store, shard: int) -> Inspection:
    """A shard's plan, labels, pixels, masks and spare."""
    found = Inspection()
    with found.noting():
        store.plan(shard)
    if store.is_lost(shard):
        found.damage[store.shard_path(shard)] = Damage("is missing")
    if not store.is_ingested(shard):
        return found
    frames = []
    with found.noting():
        frames = read_shard(store, shard)
    found.frames = len(frames)
    for group in {frame.group for frame in frames}:
        _inspect_arrays(group, found)
    dropped = [frame for frame in frames if _inspect_frame(frame, found)]
    with found.noting():
        fates = reasons_not_to_be_had(store, shard, dropped)
        found.out_of_reach = {f.frame_id: f"{f.info.path} {fates[f.frame_id]}" for f in dropped if f.frame_id in fates}
    with found.noting():
        _compare_with_spare(store, shard, found)
    return found


def _inspect_frame(frame: StoredFrame, found: Inspection) -> bool:
    """Whether its pixels were dropped."""
    for name in PACKS:
        with found.noting(frame):
            list(frame.packed(name))
    if frame.is_dropped():
        return True
    with found.noting(frame):
        for _ in chunks.image_chunks(frame.image_path, frame.image_grid):
            pass
    return False


def _inspect_arrays(group: Group, found: Inspection) -> None:
    """What only other readers of Zarr use."""
    for name in LABELS:
        with found.noting():
            chunks.read_chunk(group.path / name / "c.0")
    for name in (*LABELS, "image", *(PACKS if group.most_objects else ["mask"])):
        if not _opens(group.path / name, group.frames):
            found.damage[group.path / name / METADATA] = Damage("is missing or unreadable")


def _opens(array: Path, frames: int) -> bool:
    import warnings

    import zarr

    try:
        with warnings.catch_warnings(action="ignore"):
            return zarr.open_array(array, mode="r", zarr_format=3).shape[0] == frames
    except Exception:  # zarr fails in many ways
        return False


def _compare_with_spare(store: Store, shard: int, found: Inspection) -> None:
    folder = store.shard_path(shard)
    summary = store.summary(shard)
    if summary and not summary.has_spare:
        return
    for name, content in read_spare(folder).items():
        path = folder / name
        rewritten = name == PLAN or (name.count("/") < 2 and path.name == METADATA)  # these have their own checksums
        if not rewritten and not (path.is_file() and path.read_bytes() == content):
            found.damage.setdefault(path, Damage("differs from its spare" if path.exists() else "is missing"))
