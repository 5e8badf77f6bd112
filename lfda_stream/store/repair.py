"""Mending what an inspection found, from a shard's spare or from the FITS files. Nothing readable is deleted."""

import contextlib
import dataclasses
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.readers.downloads import Downloads
from lfda_stream.readers.frames import ReadOptions
from lfda_stream.store import chunks, documents, originals
from lfda_stream.store.backup import PLAN, SPARE, read_spare, write_spare
from lfda_stream.store.building import build_shards
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.inspection import PACKS, Inspection, inspect_shard
from lfda_stream.store.planning import reading_order
from lfda_stream.store.result_sets import digest, settings_of, step_files
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import StoredFrame, listed_ids, read_shard


def repair_rest(store: Store, found: Inspection) -> Iterator[str]:
    """Mend what `inspect_rest` found, and say what the user must know of that."""
    for path in sorted(found.damage, key=lambda path: path.name == METADATA):
        folder = path.parent
        if folder.parent == store.path:
            folder.mkdir(exist_ok=True)
            store.write_attributes(folder, {})
        elif path.name != METADATA:
            path.replace(path.with_name(f"{path.name}.damaged"))
        elif settings := _copied_settings(folder):
            store.write_attributes(folder, settings)
        else:
            aside = folder.rename(folder.with_name(f"{folder.name} (damaged {secrets.token_hex(2)})"))
            yield f"The parameters of the results '{folder.name}' are lost, so search anew. They are now in {aside}."


def _copied_settings(folder: Path) -> dict[str, object] | None:
    copies = map(settings_of, step_files(folder))
    return next((settings for key, settings in copies if settings and digest(settings) == key), None)


def repair_shard(store: Store, shard: int, found: Inspection, jobs: int) -> Iterator[str]:
    """Mend what `inspect_shard` found, by the gentlest means first, and say what the user must know of that."""
    if _restore_from_spare(store, shard, found):
        found = inspect_shard(store, shard)
    if store.plan_path(shard) / METADATA in found.damage:
        yield from _remake_plan(store, shard)
    for path, damage in found.damage.items():
        if damage.frames:
            _rebuild_from_files(path, damage.frames)
    if any(not damage.frames for damage in _in_shard(store, shard).damage.values()):
        _ingest_anew(store, shard, jobs)


def keep_spare(store: Store, shard: int) -> None:
    """Give a shard a spare if it has no sound one, unless that would copy damage."""
    folder = store.shard_path(shard)
    with contextlib.suppress(Damaged):
        summary = store.summary(shard)
        if summary is None or (summary.has_spare and _spare_of(store, shard)):
            return
        if all(path.parent.name == "image" and path.name != METADATA for path in _in_shard(store, shard).damage):
            plan = dataclasses.replace(store.plan(shard), stamp=summary.stamp)
            store.replace_plan(shard, plan)
            store.write_attributes(folder, summary.encode() | {"has_spare": True})
            write_spare(folder, documents.encode(plan.encode()))


def _in_shard(store: Store, shard: int) -> Inspection:
    """What is wrong now, but for the spare."""
    found = inspect_shard(store, shard)
    found.damage.pop(store.shard_path(shard) / SPARE, None)
    return found


def _spare_of(store: Store, shard: int) -> dict[Path, bytes]:
    folder = store.shard_path(shard)
    try:
        files = read_spare(folder)
    except Damaged:
        return {}
    return {store.plan_path(shard) / METADATA: files.pop(PLAN)} | {folder / name: files[name] for name in files}


def _restore_from_spare(store: Store, shard: int, found: Inspection) -> bool:
    """One damaged file can hide others from an inspection, so go on for as long as any is restored."""
    copies, restored = _spare_of(store, shard), False
    while paths := found.damage.keys() & copies.keys():
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            atomic.write_bytes(path, copies.pop(path), store.path)
        found, restored = inspect_shard(store, shard), True
    return restored


def _remake_plan(store: Store, shard: int) -> Iterator[str]:
    """From the files that the shard says it read. How they were read is not known, so the defaults stand in."""
    try:
        summary, frames = store.summary(shard), read_shard(store, shard, headers=False)
    except Damaged:
        return
    paths = {frame.info.path for frame in frames} | {failure.path for failure in (summary or ShardSummary()).failures}
    plan = ShardPlan(
        paths=sorted(paths, key=reading_order),
        options=ReadOptions(),
        mask=frames[0].group.mask_params if frames else Params().mask,
        codec=frames[0].group.codec if frames else "zstd",
        stamp=summary.stamp if summary else "",
    )
    if summary and len(summary.files) != len(paths):  # which fingerprint is whose is lost too
        store.write_attributes(store.shard_path(shard), summary.encode() | {"files": [[] for _ in paths]})
    store.replace_plan(shard, plan)
    if summary is None:
        for step in store.path.glob(f"results/*/{shard:05d}.*.zip"):
            step.replace(step.with_name(f"{step.name}.damaged"))
        yield f"The list of shard {shard}'s files is lost. Ingest the same inputs again, which adds what is missing."


def _rebuild_from_files(path: Path, frames: list[StoredFrame]) -> None:
    if path.parent.name in PACKS:
        _rebuild_pack(path, frames)
        return
    [frame] = frames
    with contextlib.suppress(InputError):  # the next inspection names it
        image = frame.read_original()
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path, frame.group.store.path) as scratch:
            chunks.write_image(scratch, frame.image_grid, image)


def _rebuild_pack(path: Path, damaged: list[StoredFrame]) -> None:
    """Write a pack again with the chunks that are sound, and new ones for the frames whose files are there."""
    group, name = damaged[0].group, path.parent.name
    members = [frame for frame in read_shard(group.store, damaged[0].shard) if frame.group == group]
    renewed = {frame.index: again for frame in damaged if (again := _chunks_from_file(frame, name))}
    if not renewed:
        return
    lost = {frame.index for frame in damaged}
    path.parent.mkdir(exist_ok=True)
    with atomic.replacing(path, group.store.path) as scratch:
        pack = chunks.Pack(scratch)
        for frame in members:
            pack.append(
                renewed.get(frame.index, []) if frame.index in lost else map(chunks.checksummed, frame.packed(name))
            )
        pack.finish(members[0].pack_slots(name))


def _chunks_from_file(frame: StoredFrame, name: str) -> list[bytes]:
    try:
        again = _read_again(frame)
    except InputError:
        return []
    if again is None or (again.info.mask_kind, len(again.objects)) != (frame.info.mask_kind, frame.objects):
        return []  # its catalogue is no longer the same
    return list(frame.pack_grid(name).encode(again.mask if name == "mask" else again.objects))


def _read_again(frame: StoredFrame) -> Frame | None:
    store, info = frame.group.store, frame.info
    path, _ = originals.read_pixels(store, frame.shard, info, frame.frame_id)
    options = dataclasses.replace(store.plan(frame.shard).options, hdu=str(info.hdu))
    with Downloads(tempfile.TemporaryDirectory, 1) as downloads:
        frames = downloads.order(path, options).arrived().frames(frame.group.mask_params)
        return next((again for again in frames if again.info.plane == info.plane), None)


def _ingest_anew(store: Store, shard: int, jobs: int) -> None:
    """Build the whole shard from its files, and let it take the old one's place only if it lacks nothing of that."""
    with contextlib.suppress(Damaged), contextlib.closing(build_shards(store, [shard], jobs, lambda: None)) as built:
        for writer, summary in built:
            if _is_no_less(store, shard, set(writer.ids), summary):
                atomic.discard(store.shard_path(shard), store.path)
                writer.publish()


def _is_no_less(store: Store, shard: int, frame_ids: set[str], new: ShardSummary) -> bool:
    if not store.is_ingested(shard):
        return new.frames > 0 or not new.failures
    with contextlib.suppress(Damaged):
        if (old := store.summary(shard)) and old.stamp == new.stamp:
            return True
    try:
        return frame_ids.issuperset(listed_ids(store.shard_path(shard)))
    except Damaged:
        return False
