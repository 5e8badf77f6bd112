"""The open shard: the files that `watch` has read and searched, kept on disk until there are enough for a shard.

A shard takes some 40 files however few frames it has, and is never added to. So each input file first becomes one entry
here, which is written atomically. Every stage from the entries to a shard can be repeated after a kill.
"""

import base64
import contextlib
import dataclasses
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.version import SEARCH_REVISION
from lfda_stream.core.workers import run_tasks
from lfda_stream.readers.downloads import Downloads
from lfda_stream.store import chunks, schema
from lfda_stream.store.building import StagedFile, fill_shard, stage_file
from lfda_stream.store.documents import DAMAGED, Damaged
from lfda_stream.store.history import FileHistory, FileRecord
from lfda_stream.store.inbox import Inbox
from lfda_stream.store.planning import next_plan, reading_order
from lfda_stream.store.repeats import KnownFrames
from lfda_stream.store.result_sets import Found, Results, digest, read_part, read_step, readable_sets, write_parts
from lfda_stream.store.root import WATCHED, ShardPlan, Store
from lfda_stream.store.shard import pixel_grid, readable_ids
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame

_CHUNKS = ("mask_chunks", "object_chunks")
_NUMBER_FILE = "shard"  # the file that holds the number of the shard which the entries are becoming


@dataclass(frozen=True)
class Entry:
    """One version of an input file in the open shard."""

    file: StagedFile  # its compressed frames, without those that the store has already
    template: ShardPlan  # how it was read
    found: Found  # in those frames
    is_retry: bool = False  # an earlier shard has the same path
    settings_key: str = ""  # the `Results.key` of the search; empty if the file has not been searched
    revision: int = SEARCH_REVISION  # of that search


class OpenShard:
    """The entries of one watched folder and one result set, and the `inbox` of the files that are still to read."""

    def __init__(self, store: Store, home: Path) -> None:
        self._store, self._home, self._folder = store, home, home / "open"
        self.inbox = Inbox(store, home / "inbox")
        self.reload()

    @classmethod
    @contextlib.contextmanager
    def of(cls, results: Results, watched: Path) -> Iterator[Self]:
        """Lock and give the open shard of a watched folder. If another process has it, raise an `InputError`."""
        home = results.store.path / WATCHED / digest([str(watched), results.name])
        home.mkdir(parents=True, exist_ok=True)
        with _locking(home) as is_ours:
            if is_ours is False:
                raise InputError(f"Another `watch` is taking {watched} into this store. End that one first.")
            yield cls(results.store, home)

    def reload(self) -> None:
        """Read the entries from the disk. The damaged ones are left out, and `failures` names them."""
        entries = {path: self._read(path) for path in sorted(self._folder.glob("*.zip"))}
        self.entries = list(filter(None, entries.values()))
        self._damaged = [path for path, entry in entries.items() if entry is None]

    def failures(self) -> list[Failure]:
        """Return a failure for each damaged entry or safe copy."""
        remedy = "If its input file is still there, the next `watch` or `ingest` reads that again."
        damaged = [path for path in (*self._damaged, *self.inbox.damaged) if path.exists()]
        lost = ", ".join(path.name for path in self._unclaimed_pixels()) or "no frame that can be named"
        messages = (f"{path}, which `watch` wrote, is damaged. It costs {lost}. {remedy}" for path in damaged)
        return [Failure(str(path), DAMAGED, message) for path, message in zip(damaged, messages, strict=True)]

    def set_damage_aside(self) -> list[Failure]:
        """Move what is damaged out of the way, without deleting it, and return its failures."""
        if failures := self.failures():
            (aside := self._home / f"damaged-{secrets.token_hex(4)}").mkdir()
            for path in [*self._unclaimed_pixels(), *(Path(failure.path) for failure in failures)]:
                path.rename(aside / path.name)
        return failures

    def must_close_before(self, template: ShardPlan) -> bool:
        """Return whether a file that is read in this way needs a new shard, or a `close` was interrupted."""
        return (self._folder / _NUMBER_FILE).exists() or any(entry.template != template for entry in self.entries)

    def add(self, entry: Entry, results: Results | None) -> None:
        """Save an entry, which `results` has searched, and move its pixels into the open shard."""
        self._folder.mkdir(exist_ok=True)
        frames = [frame.moved(self._folder / frame.frame_id) for frame in entry.file.frames]
        entry = dataclasses.replace(entry, file=dataclasses.replace(entry.file, frames=frames))
        parts = results.step_parts("", entry.found) if results else {}
        parts["entry"] = {"file": _encode_file(entry.file), "template": entry.template.encode()}
        parts["entry"]["is_retry"] = entry.is_retry
        number = max((int(path.stem[1:]) + 1 for path in self._folder.glob("n*.zip")), default=0)
        write_parts(self._store, self._folder / f"n{number:06d}.zip", parts)  # after format 2's hexadecimal names
        self.entries.append(entry)

    def read_history(self, hdu: str) -> FileHistory:
        """Return the history of the files of the store and of these entries. `hdu` is as for `FileHistory.read`."""
        history = FileHistory.read(self._store, hdu)
        for entry in self.entries:
            history.records[entry.file.path] = FileRecord(entry.file.fingerprint, entry.file.failure)
        return history

    def known_frames(self) -> KnownFrames:
        """Return the frames of the store and of these entries."""
        known = KnownFrames(self._store, len(self._store.shards()))
        for frame in (frame for entry in self.entries for frame in entry.file.frames):
            known.add(frame.frame_id, frame.info)
        return known

    def close(self) -> int | None:
        """Turn the entries, if there are any, into an ordinary shard with its results, and return its number."""
        entries, shard = sorted(self.entries, key=lambda entry: reading_order(entry.file.path)), None
        if entries:
            shard = self._reserve_number(entries)
            if not self._build(shard, entries):  # an `ingest` built it first, from files that had changed
                (self._folder / _NUMBER_FILE).unlink()
                return self.close()
            self._write_results(shard, entries)
        atomic.discard(self._folder, self._store.path)
        self.entries = []
        return shard

    def close_with_inbox(self) -> list[Failure]:
        """Put the entries and the safe copies into shards, as a killed `watch` would have, and return the failures."""
        failures, seen = self.set_damage_aside(), set(self.read_history("").records)
        with atomic.staging(self._store.path, "pixels") as pixels, Downloads(atomic.temporary_folder, 1) as downloads:
            for copy in list(self.inbox.copies):
                if self.must_close_before(copy.template):
                    self.close()
                task = copy.task(pixels, downloads)
                [file] = run_tasks(stage_file, [task], 1)
                downloads.done(task.order)
                file = StagedFile(copy.path, failure=file) if isinstance(file, Failure) else file
                self.add(
                    Entry(file.without_repeats(self.known_frames()), copy.template, Found(), copy.path in seen), None
                )
                self.inbox.remove(copy)
                failures += [file.failure] if file.failure else []
        self.close()
        return failures

    def _reserve_number(self, entries: list[Entry]) -> int:
        """Plan a shard for the entries and return its number, or that of an interrupted attempt."""
        paths = [entry.file.path for entry in entries]
        retries = {entry.file.path for entry in entries if entry.is_retry}
        with contextlib.suppress(FileNotFoundError, ValueError):
            if self._store.plan(shard := int((self._folder / _NUMBER_FILE).read_text())).paths == paths:
                return shard
        while True:
            shard, plan = next_plan(self._store, paths, retries, entries[0].template)
            atomic.write_bytes(self._folder / _NUMBER_FILE, str(shard).encode(), self._store.path)
            if self._store.add_plan(shard, plan):
                self._store.update_root()
                return shard

    def _build(self, shard: int, entries: list[Entry]) -> bool:
        """Build the entries' shard unless it is there, and return whether the store then has all their frames."""
        store, plan = self._store, self._store.plan(shard)
        if not store.is_ingested(shard):
            with store.staging(shard) as stage:
                writer = ShardWriter(store, shard, plan, stage)
                fill_shard(writer, (_with_linked_pixels(entry.file, writer.inbox) for entry in entries))
                writer.publish()
        held, known = readable_ids(store, [shard]), KnownFrames(store, shard + 1, plan.same_name_shards)
        return all(frame.frame_id in held or known.find(frame.info) for entry in entries for frame in entry.file.frames)

    def _write_results(self, shard: int, entries: list[Entry]) -> None:
        """Save the entries' results as the shard's search. If a frame lacks any, leave that to `detect`."""
        summary, own = self._store.summary(shard), readable_ids(self._store, [shard])
        for results in readable_sets(self._store):
            searched, found = [entry for entry in entries if entry.settings_key == results.key], Found()
            for entry in searched:
                found.extend(entry.found.of_frames(own))
            found.detections = [dataclasses.replace(detection, shard=shard) for detection in found.detections]
            if searched and summary and len(found.outcomes) == summary.frames and not found.failures:
                with contextlib.suppress(FileNotFoundError):  # `detect --overwrite` has just taken the set away
                    results.write_step(shard, "search", summary.stamp, found, min(each.revision for each in searched))

    def _unclaimed_pixels(self) -> list[Path]:
        """Return the files of pixels that no sound entry has. Each is named after its frame."""
        claimed = {path for entry in self.entries for frame in entry.file.frames for path in frame.files.values()}
        files = (path for path in self._folder.glob("*_*") if path.suffix != ".zip")
        return sorted(set(files) - claimed)

    def _read(self, path: Path) -> Entry | None:
        """Return the entry in a file, or None if it or its pixels are damaged. If only its results are, it has none."""
        if (document := read_part(path, "entry")) is None:
            return None
        file, template = _decode_file(document["file"], self._folder), ShardPlan.decode(document["template"])
        try:
            for frame in file.frames:
                for name, pixels in frame.files.items():
                    list(chunks.image_chunks(pixels, pixel_grid(name, frame.info.shape, frame.dtype, template.codec)))
        except Damaged:
            return None
        with contextlib.suppress(Damaged):
            if step := read_step(path):
                found = Found(step.outcomes(), step.detections(rejected=True, curves=True), step.failures)
                return Entry(file, template, found, document["is_retry"], step.settings_key, step.revision)
        return Entry(file, template, Found(), document["is_retry"])


def close_abandoned(store: Store, *, without_locks: bool = False) -> list[Failure]:
    """Turn into shards whatever a killed `watch` has left, whichever folder it watched, and return the failures.

    On a file system that has no locks, a killed watch looks like a running one. There nothing is done, unless
    `without_locks` says that none is running.
    """
    failures = []
    for home in _homes(store):
        with _locking(home) as is_ours:
            if is_ours or (is_ours is None and without_locks):
                failures += OpenShard(store.upgrade(), home).close_with_inbox()
    return failures


def open_shard_failures(store: Store) -> list[Failure]:
    """Return the damage in the open shards of a store. Nothing is changed."""
    return [failure for home in _homes(store) for failure in OpenShard(store, home).failures()]


def _homes(store: Store) -> list[Path]:
    """Return the folders of the open shards that hold anything."""
    files = (path for part in ("open", "inbox") for path in store.path.glob(f"{WATCHED}/*/{part}/*"))
    return sorted({path.parents[1] for path in files})


@contextlib.contextmanager
def _locking(folder: Path) -> Iterator[bool | None]:
    """Lock a folder for a ``with`` block. Give True, or False if another has it, or None if there are no locks."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours: bool | None = True
        except OSError as error:
            is_ours = False if isinstance(error, BlockingIOError) else None  # as on some network file systems
        yield is_ours
    finally:
        os.close(descriptor)


def _with_linked_pixels(file: StagedFile, inbox: Path) -> StagedFile:
    """Return a copy of a staged file whose pixels are hard links in `inbox`, which a writer may move."""
    frames = [frame.moved(atomic.scratch_path(inbox, "image"), _link) for frame in file.frames]
    return dataclasses.replace(file, frames=frames)


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # as on FAT
        shutil.copyfile(source, target)


def _encode_file(file: StagedFile) -> dict[str, Any]:
    failure = schema.FAILURE.encode(file.failure) if file.failure else None
    return schema.STAGED_FILE.encode(file) | {"frames": list(map(_encode_frame, file.frames)), "failure": failure}


def _decode_file(stored: dict[str, Any], folder: Path) -> StagedFile:
    frames = [_decode_frame(frame, folder) for frame in stored["frames"]]
    failure = Failure(**schema.FAILURE.decode(stored["failure"])) if stored["failure"] else None
    return StagedFile(**schema.STAGED_FILE.decode(stored | {"frames": frames, "failure": failure}))


def _encode_frame(frame: StagedFrame) -> dict[str, Any]:
    stored = schema.STAGED_FRAME.encode(frame)
    stored |= {key: [base64.b64encode(chunk).decode() for chunk in stored[key]] for key in _CHUNKS}
    return stored | {"info": schema.FRAME_INFO.encode(frame.info), "image_file": frame.image_file.name}


def _decode_frame(stored: dict[str, Any], folder: Path) -> StagedFrame:
    parts = {"info": FrameInfo(**schema.FRAME_INFO.decode(stored["info"])), "image_file": folder / stored["image_file"]}
    parts |= {key: list(map(base64.b64decode, stored[key])) for key in _CHUNKS}
    return StagedFrame(**schema.STAGED_FRAME.decode(stored | parts))
