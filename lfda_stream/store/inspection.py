"""Checking every file of a store for damage. Nothing is changed here."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lfda_stream.core.errors import Failure
from lfda_stream.core.urls import file_name
from lfda_stream.store import chunks, documents
from lfda_stream.store.amendments import marker_path
from lfda_stream.store.backup import PLAN_COPY, read_backup
from lfda_stream.store.documents import DAMAGED, METADATA, Damaged
from lfda_stream.store.dropped_pixels import unavailable_originals
from lfda_stream.store.frame_ids import id_stem
from lfda_stream.store.result_sets import Results, is_intact, result_names, searched_frames, settings_of, step_files
from lfda_stream.store.root import PARTS, Store
from lfda_stream.store.shard import LABELS, FrameGroup, StoredFrame, read_shard, readable_ids

PACKS = ("mask", "objects")  # the arrays that keep all frames of a group in one file


@dataclass
class Damage:
    """What is wrong with one file of a store, and which frames cannot be read because of that."""

    fault: str  # such as "is missing"
    frames: list[StoredFrame] = field(default_factory=list)  # empty if the file belongs to no frame in particular


@dataclass
class Inspection:
    """The damage in one shard, or in the files that belong to no shard."""

    frames: int = 0  # how many were checked
    damage: dict[Path, Damage] = field(default_factory=dict)  # by file
    lost_originals: dict[str, str] = field(default_factory=dict)  # by id: why a dropped frame's FITS file is of no use
    lost_frames: dict[str, str] = field(default_factory=dict)  # by id: the file of each that has results and no pixels

    @contextlib.contextmanager
    def noting_damage(self, frame: StoredFrame | None = None) -> Iterator[None]:
        """Catch and record a `Damaged` error of a ``with`` block, as one that affects `frame`."""
        try:
            yield
        except Damaged as error:
            damage = self.damage.setdefault(error.path, Damage(error.fault))
            if frame:
                damage.frames.append(frame)


def inspect_common(store: Store) -> Inspection:
    """Check the files that belong to no shard: the groups at the top of the store, and each result set."""
    inspection = Inspection()
    for part in PARTS:
        with inspection.noting_damage(), documents.reading(store.path, store.path / part) as attributes:
            if attributes:
                raise ValueError("it has none")
    for name in result_names(store):
        folder = store.path / "results" / name
        whole = list(filter(is_intact, step_files(folder)))
        inspection.damage |= {path: Damage("is unreadable") for path in step_files(folder) if path not in whole}
        with inspection.noting_damage():
            key = Results.open(store, name).key
            if whole and all(settings_of(path)[0] != key for path in whole):
                raise Damaged(store.path, folder / METADATA, "is not what the results were made with")
    return inspection


def inspect_shard(store: Store, shard: int) -> Inspection:
    """Check a shard's plan, labels, pixels, masks and backup, and the FITS files of its dropped frames."""
    inspection = Inspection()
    with inspection.noting_damage():
        store.plan(shard)
    if store.is_lost(shard):
        inspection.damage[store.shard_path(shard)] = Damage("is missing")
    if not store.is_ingested(shard):
        return inspection
    frames = []
    with inspection.noting_damage():
        frames = read_shard(store, shard)
        inspection.lost_frames = _lost_frames(store, shard, {frame.frame_id for frame in frames})
    inspection.frames = len(frames)
    for group, names in {frame.group: frame.array_names for frame in frames}.items():
        _inspect_arrays(group, names, inspection)
    dropped = [frame for frame in frames if _inspect_frame(frame, inspection)]
    with inspection.noting_damage():
        problems = unavailable_originals(store, shard, dropped)
        inspection.lost_originals = {frame.frame_id: f"{frame.info.path} {problem}" for frame, problem in problems}
    with inspection.noting_damage():
        _compare_with_backup(store, shard, inspection)
        if (summary := store.summary(shard)) and summary.amendments and not marker_path(store, shard).exists():
            raise Damaged(store.path, marker_path(store, shard), "is missing")
    return inspection


def lost_frame_failure(frame_id: str, path: str) -> Failure:
    """Return the failure for a frame that has results and no pixels. `path` is its file, or "" if that is not known."""
    remedy = f"Put {path or 'its file'} back as it was and run `lfda-stream verify --repair`, or ingest a copy of it."
    message = f"{frame_id} was lost with its shard, and has not been restored. Its results are kept. {remedy}"
    return Failure(path or frame_id, DAMAGED, message)


def _lost_frames(store: Store, shard: int, present: set[str]) -> dict[str, str]:
    """Return the frames that were searched in a shard and are now in no shard, each with its file's path or ""."""
    if not (lost := searched_frames(store, shard)[1] - present):
        return {}
    for other in store.shards():  # one at a time, so that a survey's ids need not all be in memory
        lost -= readable_ids(store, [other])
    files = {}
    with contextlib.suppress(Damaged):
        files = {id_stem(file_name(path)): path for path in store.plan(shard).paths}
    return {frame_id: files.get(frame_id.rpartition("_")[0], "") for frame_id in sorted(lost)}


def _inspect_frame(frame: StoredFrame, inspection: Inspection) -> bool:
    """Check a frame's chunks, and return whether its pixels were dropped on purpose."""
    for name in PACKS:
        with inspection.noting_damage(frame):
            list(frame.read_chunks(name))
    if frame.is_dropped():
        return True
    for name in frame.array_names:
        with inspection.noting_damage(frame):
            for _ in chunks.image_chunks(frame.pixel_path(name), frame.pixel_grid(name)):
                pass
    return False


def _inspect_arrays(group: FrameGroup, pixel_arrays: tuple[str, ...], inspection: Inspection) -> None:
    """Check the labels and the array metadata of a group, which only other readers of Zarr use."""
    for name in LABELS:
        with inspection.noting_damage():
            chunks.read_chunk(group.path / name / "c.0")
    for name in (*LABELS, *pixel_arrays, *(PACKS if group.most_objects else ["mask"])):
        if not _opens(group.path / name, group.frames):
            inspection.damage[group.path / name / METADATA] = Damage("is missing or unreadable")


def _opens(array: Path, frames: int) -> bool:
    """Return whether zarr can open an array, and finds this number of frames in it."""
    import warnings

    import zarr

    try:
        with warnings.catch_warnings(action="ignore"):
            return zarr.open_array(array, mode="r", zarr_format=3).shape[0] == frames
    except Exception:  # zarr fails in many ways
        return False


def _compare_with_backup(store: Store, shard: int, inspection: Inspection) -> None:
    """Record each file of a shard that is missing, or differs from its copy in the backup."""
    folder = store.shard_path(shard)
    summary = store.summary(shard)
    if summary and not summary.has_backup:
        return
    for name, content in read_backup(folder).items():
        path = folder / name
        rewritten = name == PLAN_COPY or (name.count("/") < 2 and path.name == METADATA)  # these have checksums
        if not rewritten and not (path.is_file() and path.read_bytes() == content):
            inspection.damage.setdefault(path, Damage("differs from its backup" if path.exists() else "is missing"))
