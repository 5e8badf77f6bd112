"""Repairing the damage that an inspection found, from a shard's backup or from the FITS files.

Nothing that can still be read is deleted.
"""

import contextlib
import dataclasses
import secrets
from collections.abc import Iterator
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.readers.downloads import Downloads
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.store import amendments, chunks, documents, originals
from lfda_stream.store.backup import BACKUP, PLAN_COPY, holds_pixels, read_backup, write_backup
from lfda_stream.store.building import build_shards
from lfda_stream.store.documents import DAMAGED, METADATA, Damaged
from lfda_stream.store.inspection import PACKS, Inspection, inspect_shard
from lfda_stream.store.planning import reading_order
from lfda_stream.store.result_sets import digest, searched_frames, settings_of, step_files
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import StoredFrame, ids_in_folder, read_shard


def repair_common(store: Store, inspection: Inspection) -> Iterator[str]:
    """Repair the damage that `inspect_common` found, and yield any notes for the user.

    An unreadable file of results is renamed, so that `detect` searches its shard again.
    """
    for path in sorted(inspection.damage, key=lambda path: path.name == METADATA):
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
    """Return the settings of the result set in `folder` from the copy in one of its steps, or None."""
    copies = map(settings_of, step_files(folder))
    return next((settings for key, settings in copies if settings and digest(settings) == key), None)


def repair_shard(store: Store, shard: int, inspection: Inspection, jobs: int) -> Iterator[str | Failure]:
    """Repair the damage that `inspect_shard` found, and yield any notes for the user and any losses.

    The backup is tried first, then single frames are read from their FITS files, and last the shard is ingested again.
    """
    if amendments.marker_path(store, shard) in inspection.damage:
        amendments.mark(store, shard)
    if _restore_from_backup(store, shard, inspection):
        inspection = inspect_shard(store, shard)
    if store.plan_path(shard) / METADATA in inspection.damage:
        yield from _remake_plan(store, shard)
    for path, damage in inspection.damage.items():
        if damage.frames:
            _rebuild_from_files(path, damage.frames)
    left = _inspect_without_backup(store, shard)
    if left.lost_frames or any(not damage.frames for damage in left.damage.values()):
        yield from _ingest_again(store, shard, jobs)


def ensure_backup(store: Store, shard: int) -> None:
    """Write a shard's backup if it has no sound one, unless that would copy a damaged file."""
    folder = store.shard_path(shard)
    with contextlib.suppress(Damaged):
        summary = store.summary(shard)
        if summary is None or (summary.has_backup and _backup_of(store, shard)):
            return
        if all(map(holds_pixels, _inspect_without_backup(store, shard).damage)):
            plan = dataclasses.replace(store.plan(shard), stamp=summary.stamp)
            store.replace_plan(shard, plan)
            store.write_attributes(folder, dataclasses.replace(summary, has_backup=True).encode())
            write_backup(folder, documents.encode(plan.encode()))


def _inspect_without_backup(store: Store, shard: int) -> Inspection:
    """Inspect a shard, and ignore any damage to the backup itself."""
    inspection = inspect_shard(store, shard)
    inspection.damage.pop(store.shard_path(shard) / BACKUP, None)
    return inspection


def _backup_of(store: Store, shard: int) -> dict[Path, bytes]:
    """Return the content of each file in a shard's backup, by the path where it belongs; none if it is damaged."""
    folder = store.shard_path(shard)
    try:
        files = read_backup(folder)
    except Damaged:
        return {}
    return {store.plan_path(shard) / METADATA: files.pop(PLAN_COPY)} | {folder / name: files[name] for name in files}


def _restore_from_backup(store: Store, shard: int, inspection: Inspection) -> bool:
    """Restore the damaged files that the backup has, and return whether there were any.

    One damaged file can hide others from an inspection, so the shard is inspected again after each round.
    """
    copies, restored = _backup_of(store, shard), False
    while paths := inspection.damage.keys() & copies.keys():
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            atomic.write_bytes(path, copies.pop(path), store.path)
        inspection, restored = inspect_shard(store, shard), True
    return restored


def _remake_plan(store: Store, shard: int) -> Iterator[str]:
    """Replace a lost plan by one of the files that the shard has read, and yield any notes for the user.

    The options with which they were read are lost, so the defaults stand in.
    """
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
        yield f"The list of shard {shard}'s files is lost. Ingest the same inputs again, which adds what is missing."


def _rebuild_from_files(path: Path, frames: list[StoredFrame]) -> None:
    """Write the damaged chunk file at `path` again from the FITS files of its frames, if they are there."""
    if path.parent.name in PACKS:
        _rebuild_pack(path, frames)
        return
    [frame] = frames
    with contextlib.suppress(InputError):  # the next inspection names it
        image = frame.read_original().array(path.parent.name)
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path, frame.group.store.path) as scratch:
            chunks.write_image(scratch, frame.pixel_grid(path.parent.name), image)


def _rebuild_pack(path: Path, damaged: list[StoredFrame]) -> None:
    """Write a pack again: the one file that holds the masks, or the catalogues, of all frames of a group.

    Sound frames keep their chunks. A damaged one gets new chunks from its FITS file, or none if that is gone.
    """
    group, array_name = damaged[0].group, path.parent.name
    members = [frame for frame in read_shard(group.store, damaged[0].shard) if frame.group == group]
    renewed = {frame.index: _chunks_from_file(frame, array_name) for frame in damaged}
    if not any(renewed.values()):
        return
    path.parent.mkdir(exist_ok=True)
    with atomic.replacing(path, group.store.path) as scratch:
        pack = chunks.PackWriter(scratch)
        for frame in members:
            if frame.index in renewed:
                pack.append(renewed[frame.index])
            else:
                pack.append(map(chunks.with_checksum, frame.read_chunks(array_name)))  # reading strips each checksum
        pack.finish(members[0].pack_slots(array_name))


def _chunks_from_file(frame: StoredFrame, name: str) -> list[bytes]:
    """Return a frame's chunks of the array `name`, made again from its FITS file; none if that is not possible."""
    try:
        reread = _read_again(frame)
    except InputError:
        return []
    if reread is None or (reread.info.mask_kind, len(reread.objects)) != (frame.info.mask_kind, frame.objects):
        return []  # its catalogue is no longer the same
    return list(frame.pack_grid(name).encode(reread.mask if name == "mask" else reread.objects))


def _read_again(frame: StoredFrame) -> Frame | None:
    """Return a stored frame as its FITS file gives it now, with its mask and catalogue."""
    store, info = frame.group.store, frame.info
    path, _ = originals.read_pixels(store, frame.shard, info, frame.frame_id)
    options = dataclasses.replace(store.plan(frame.shard).options, hdu=str(info.hdu))
    with Downloads(atomic.temporary_folder, 1) as downloads:
        frames = downloads.order(path, options).arrived().frames(frame.group.mask_params)
        return next((reread for reread in frames if reread.info.plane == info.plane), None)


def _ingest_again(store: Store, shard: int, jobs: int) -> list[Failure]:
    """Build the whole shard from its files, and let it take the old one's place only if it lacks nothing of that.

    Return the losses that no later inspection could find: those of a lost shard that was never searched.
    """
    losses = []
    with contextlib.suppress(Damaged), contextlib.closing(build_shards(store, [shard], jobs, lambda: None)) as built:
        old_stamp, has_results = store.plan(shard).stamp, bool(searched_frames(store, shard)[1])
        for writer, summary in built:
            if store.is_ingested(shard):
                is_better = _loses_nothing(store, shard, set(writer.ids), summary)
            else:
                is_better = has_results or summary.frames > 0 or not summary.failures
                if not has_results and summary.stamp != old_stamp:
                    losses = summary.failures or ([_changed_shard(store, shard)] if old_stamp else [])
            if is_better:
                atomic.discard(store.shard_path(shard), store.path)
                writer.publish()
    return losses


def _changed_shard(store: Store, shard: int) -> Failure:
    message = f"Shard {shard} was ingested again, but is not as it was: one of its files or catalogues has changed."
    return Failure(store.shard_label(shard), DAMAGED, message)


def _loses_nothing(store: Store, shard: int, frame_ids: set[str], new: ShardSummary) -> bool:
    """Return whether a rebuilt shard, with these frames and this summary, has all that the damaged one still has."""
    with contextlib.suppress(Damaged):
        return frame_ids.issuperset(ids_in_folder(store.shard_path(shard)))
    with contextlib.suppress(Damaged):
        old = store.summary(shard)
        return old is not None and (old.stamp, old.frames) == (new.stamp, new.frames)
    return False
