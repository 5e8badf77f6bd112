"""The files that `watch` has read and searched, on the disk until they are enough for a shard.

A shard takes some 40 files however few frames it has, and never changes. So each file first becomes one entry here,
written at one stroke, and every step from the entries to a shard can be taken again after a kill.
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
from lfda_stream.store.building import StagedFile, fill, held_by
from lfda_stream.store.documents import Damaged
from lfda_stream.store.planning import one_shard, reading_order
from lfda_stream.store.result_sets import Found, Results, digest, read_part
from lfda_stream.store.root import WATCHED, ShardPlan
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame

_CHUNKS = ("mask_chunks", "object_chunks")
_CLAIM = "shard"  # the file that holds the number of the shard which the entries are becoming


@dataclass(frozen=True)
class Entry:
    """One file, how it was read, and what was found in those of its frames that the store lacked."""

    file: StagedFile
    template: ShardPlan
    found: Found
    is_retry: bool = False

    @property
    def frame_ids(self) -> set[str]:
        """Those of all its frames."""
        return {frame.frame_id for frame in self.file.frames}


class OpenShard:
    """The entries of one watched folder, for one set of results."""

    def __init__(self, results: Results, folder: Path) -> None:
        self._results, self._store, self._folder = results, results.store, folder
        self.entries: dict[str, Entry] = {}
        self.reload()

    @classmethod
    @contextlib.contextmanager
    def of(cls, results: Results, watched: Path) -> Iterator[Self]:
        """The open shard of a folder, which one process at a time may have."""
        home = results.store.path / WATCHED / digest([str(watched), results.name])
        home.mkdir(parents=True, exist_ok=True)
        lock = os.open(home, os.O_RDONLY)
        try:
            _lock(lock, watched)
            yield cls(results, home / "open")
        finally:
            os.close(lock)

    def reload(self) -> None:
        """Take the entries from the disk. A damaged one is left out, and so its file is read again."""
        entries = filter(None, map(self._read, sorted(self._folder.glob("*.zip"))))
        self.entries = {entry.file.path: entry for entry in entries}

    @property
    def is_closing(self) -> bool:
        """Whether a kill came while it was becoming a shard."""
        return (self._folder / _CLAIM).exists()

    def add(self, entry: Entry) -> None:
        """Keep a file's frames and results, in place of any that it had."""
        self._folder.mkdir(exist_ok=True)
        frames = [
            dataclasses.replace(frame, image_file=frame.image_file.replace(self._folder / frame.frame_id))
            for frame in entry.file.frames
        ]
        entry = dataclasses.replace(entry, file=dataclasses.replace(entry.file, frames=frames))
        document = {"file": _encode_file(entry.file), "template": entry.template.encode(), "is_retry": entry.is_retry}
        self._results.write_to(self._folder / f"{digest(entry.file.path)}.zip", "", entry.found, entry=document)
        self.entries[entry.file.path] = entry

    def close(self) -> int:
        """Make a searched shard of the entries, and give its number."""
        entries = [self.entries[path] for path in sorted(self.entries, key=reading_order)]
        shard = self._claim(entries)
        if not self._store.is_ingested(shard):
            self._build(shard, entries)
        held = held_by(self._store, [shard, *self._store.plan(shard).twins])
        if not all(entry.frame_ids <= held for entry in entries):  # an `ingest` built it, from files that had changed
            (self._folder / _CLAIM).unlink()
            return self.close()
        self._write_results(shard, entries)
        atomic.discard(self._folder, self._store.path)
        self.entries = {}
        return shard

    def _claim(self, entries: list[Entry]) -> int:
        paths, retries = [entry.file.path for entry in entries], {e.file.path for e in entries if e.is_retry}
        with contextlib.suppress(FileNotFoundError, ValueError):
            if self._store.plan(shard := int((self._folder / _CLAIM).read_text())).paths == paths:
                return shard
        while True:
            shard, plan = one_shard(self._store, paths, retries, entries[0].template)
            atomic.write_bytes(self._folder / _CLAIM, str(shard).encode(), self._store.path)
            if self._store.add_plan(shard, plan):
                self._store.write_root(len(self._store.shards()))
                return shard

    def _build(self, shard: int, entries: list[Entry]) -> None:
        with self._store.staging(shard) as stage:
            writer = ShardWriter(self._store, shard, self._store.plan(shard), stage)
            fill(writer, (_lent(entry.file, writer.inbox) for entry in entries))
            writer.publish()

    def _write_results(self, shard: int, entries: list[Entry]) -> None:
        """Unless they lack a frame; then the shard is left for `detect`."""
        summary, own, found = self._store.summary(shard), held_by(self._store, [shard]), Found()
        for entry in entries:
            found.extend(entry.found.of_frames(own))
        found.detections = [dataclasses.replace(each, shard=shard) for each in found.detections]
        if summary and len(found.outcomes) == summary.frames and not found.failures:
            self._results.write_step(shard, "search", summary.stamp, found)

    def _read(self, path: Path) -> Entry | None:
        if (document := read_part(path, "entry")) is None:
            return None
        file = _decode_file(document["file"], self._folder)
        found = Found()
        with contextlib.suppress(Damaged):
            if step := self._results.step_at(path):
                found = Found(step.outcomes(), step.detections(rejected=True, curves=True), step.failures)
        is_whole = all(frame.image_file.exists() for frame in file.frames)
        return Entry(file, ShardPlan.decode(document["template"]), found, document["is_retry"]) if is_whole else None


def _lock(descriptor: int, watched: Path) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another `watch` is taking {watched} into this store. End that one first.") from None
    except OSError:
        pass  # some network file systems have no locks


def _lent(file: StagedFile, inbox: Path) -> StagedFile:
    """The same, with links to its pixels that a writer may take away."""
    frames = [dataclasses.replace(frame, image_file=atomic.scratch_path(inbox, "image")) for frame in file.frames]
    for own, lent in zip(file.frames, frames, strict=True):
        try:
            lent.image_file.hardlink_to(own.image_file)
        except OSError:  # as on FAT
            shutil.copyfile(own.image_file, lent.image_file)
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
