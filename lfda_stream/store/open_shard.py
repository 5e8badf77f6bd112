"""The open shard: the files that `watch` has read and searched, kept on disk until there are enough for a shard.

A shard takes some 40 files however few frames it has, and is never added to. So each input file first becomes one entry
here, which is written atomically. Every stage from the entries to a shard can be repeated after a kill.
"""

import base64
import contextlib
import dataclasses
import fcntl
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.store import schema
from lfda_stream.store.building import StagedFile, fill_shard
from lfda_stream.store.documents import Damaged
from lfda_stream.store.history import FileHistory, FileRecord
from lfda_stream.store.originals import shared_name
from lfda_stream.store.planning import next_plan, reading_order
from lfda_stream.store.result_sets import Found, Results, digest, read_part
from lfda_stream.store.root import WATCHED, ShardPlan
from lfda_stream.store.shard import readable_ids
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame

_CHUNKS = ("mask_chunks", "object_chunks")
_NUMBER_FILE = "shard"  # the file that holds the number of the shard which the entries are becoming


@dataclass(frozen=True)
class Entry:
    """One input file in the open shard."""

    file: StagedFile  # its compressed frames
    template: ShardPlan  # how it was read
    found: Found  # in those of its frames that the store lacked
    is_retry: bool = False  # an earlier shard has the same path

    @property
    def frame_ids(self) -> set[str]:
        """The ids of all the file's frames."""
        return {frame.frame_id for frame in self.file.frames}


class OpenShard:
    """The entries, by path, of one watched folder and one result set."""

    def __init__(self, results: Results, folder: Path) -> None:
        self._results, self._store, self._folder = results, results.store, folder
        self.entries: dict[str, Entry] = {}
        self.reload()

    @classmethod
    @contextlib.contextmanager
    def of(cls, results: Results, watched: Path) -> Iterator[Self]:
        """Lock and give the open shard of a watched folder. If another process has it, raise an `InputError`."""
        home = results.store.path / WATCHED / digest([str(watched), results.name])
        home.mkdir(parents=True, exist_ok=True)
        lock = os.open(home, os.O_RDONLY)
        try:
            _lock(lock, watched)
            yield cls(results, home / "open")
        finally:
            os.close(lock)

    def reload(self) -> None:
        """Read the entries from the disk. A damaged one is left out, and so its input file will be read again."""
        entries = filter(None, map(self._read, sorted(self._folder.glob("*.zip"))))
        self.entries = {entry.file.path: entry for entry in entries}

    @property
    def is_closing(self) -> bool:
        """Whether a `close` was begun and interrupted."""
        return (self._folder / _NUMBER_FILE).exists()

    def add(self, entry: Entry) -> None:
        """Save an entry, in place of any for the same path, and move its pixels into the open shard."""
        self._folder.mkdir(exist_ok=True)
        frames = [
            dataclasses.replace(frame, image_file=frame.image_file.replace(self._folder / frame.frame_id))
            for frame in entry.file.frames
        ]
        entry = dataclasses.replace(entry, file=dataclasses.replace(entry.file, frames=frames))
        document = {"file": _encode_file(entry.file), "template": entry.template.encode(), "is_retry": entry.is_retry}
        self._results.write_to(self._folder / f"{digest(entry.file.path)}.zip", "", entry.found, entry=document)
        self.entries[entry.file.path] = entry

    def read_history(self, hdu: str) -> FileHistory:
        """Return the history of the files of the store and of these entries. `hdu` is as for `FileHistory.read`."""
        history = FileHistory.read(self._store, hdu)
        for path, entry in self.entries.items():
            history.records[path] = FileRecord(entry.file.fingerprint, entry.file.failure)
        return history

    def ids_held_elsewhere(self, path: str, history: FileHistory) -> set[str]:
        """Return the ids of the frames that shards and other entries have from files with the name of `path`."""
        name = shared_name(path)
        copies = (entry for other, entry in self.entries.items() if other != path and shared_name(other) == name)
        return readable_ids(self._store, history.same_name_shards([path])).union(*(copy.frame_ids for copy in copies))

    def close(self) -> int:
        """Turn the entries into an ordinary shard with its search results, and return its number."""
        entries = [self.entries[path] for path in sorted(self.entries, key=reading_order)]
        shard = self._reserve_number(entries)
        if not self._store.is_ingested(shard):
            self._build(shard, entries)
        held = readable_ids(self._store, [shard, *self._store.plan(shard).same_name_shards])
        if not all(entry.frame_ids <= held for entry in entries):  # an `ingest` built it, from files that had changed
            (self._folder / _NUMBER_FILE).unlink()
            return self.close()
        self._write_results(shard, entries)
        atomic.discard(self._folder, self._store.path)
        self.entries = {}
        return shard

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

    def _build(self, shard: int, entries: list[Entry]) -> None:
        with self._store.staging(shard) as stage:
            writer = ShardWriter(self._store, shard, self._store.plan(shard), stage)
            fill_shard(writer, (_with_linked_pixels(entry.file, writer.inbox) for entry in entries))
            writer.publish()

    def _write_results(self, shard: int, entries: list[Entry]) -> None:
        """Save the entries' results as the shard's search. If a frame lacks any, leave that to `detect`."""
        summary, own, found = self._store.summary(shard), readable_ids(self._store, [shard]), Found()
        for entry in entries:
            found.extend(entry.found.of_frames(own))
        found.detections = [dataclasses.replace(detection, shard=shard) for detection in found.detections]
        if summary and len(found.outcomes) == summary.frames and not found.failures:
            self._results.write_step(shard, "search", summary.stamp, found)

    def _read(self, path: Path) -> Entry | None:
        """Return the entry in a file, or None if it is damaged or has lost any pixels."""
        if (document := read_part(path, "entry")) is None:
            return None
        file = _decode_file(document["file"], self._folder)
        found = Found()
        with contextlib.suppress(Damaged):
            if step := self._results.step_at(path):
                found = Found(step.outcomes(), step.detections(rejected=True, curves=True), step.failures)
        is_intact = all(frame.image_file.exists() for frame in file.frames)
        return Entry(file, ShardPlan.decode(document["template"]), found, document["is_retry"]) if is_intact else None


def _lock(descriptor: int, watched: Path) -> None:
    """Lock an open folder, or raise an `InputError` if another `watch` of `watched` holds the lock."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another `watch` is taking {watched} into this store. End that one first.") from None
    except OSError:
        pass  # some network file systems have no locks


def _with_linked_pixels(file: StagedFile, inbox: Path) -> StagedFile:
    """Return a copy of a staged file whose pixels are hard links in `inbox`, which a writer may move."""
    frames = [dataclasses.replace(frame, image_file=atomic.scratch_path(inbox, "image")) for frame in file.frames]
    for own, linked in zip(file.frames, frames, strict=True):
        try:
            linked.image_file.hardlink_to(own.image_file)
        except OSError:  # as on FAT
            shutil.copyfile(own.image_file, linked.image_file)
    return dataclasses.replace(file, frames=frames)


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
