"""What a store has made of each input file.

A store keeps no list of its files: each shard's plan names some, and its summary says how they fared. `file_records`
joins the two into a `FileRecord` for each file. `ingest` reads the records one shard at a time, so that an archive of
millions of files need not fit in memory, and `watch` holds them in a `FileHistory`.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Self

from lfda_stream.core.errors import Failure
from lfda_stream.core.urls import is_url
from lfda_stream.store.documents import Damaged
from lfda_stream.store.originals import is_unchanged, shared_name
from lfda_stream.store.root import ShardPlan, ShardSummary, Store

Version = tuple[int, int]  # a file's size in bytes and its mtime in ns


def version_of(path: str) -> Version | None:
    """Return a file's size and mtime, or None if it cannot be reached."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path would take longer than the call)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


class FileRecord(NamedTuple):
    """The outcome of one attempt to store a file."""

    fingerprint: list[int]  # size in bytes, mtime in ns and CRC-32 when it was read; empty if it could not be
    failure: Failure | None  # why it was not read to its end; the frames before that point are stored

    def has_changed(self, path: str) -> bool:
        """Return whether the file at `path` has other content than it had. It is read only if its size or time differ.

        A file that is gone has not changed, since it may be deleted once it is stored. Nor has a URL, since asking
        would take a request for each file of an archive.
        """
        if is_url(path) or (version := version_of(path)) is None:
            return False
        return list(version) != self.fingerprint[:2] and not is_unchanged(path, self.fingerprint)


def file_records(plan: ShardPlan, summary: ShardSummary | None) -> dict[str, FileRecord]:
    """Return the record of each file of a shard, by its path. Without a summary, no file has been read or failed."""
    fingerprints = dict(zip(plan.paths, summary.files if summary else (), strict=False))
    failures = {failure.path: failure for failure in (summary.failures if summary else ())}
    return {path: FileRecord(fingerprints.get(path, []), failures.get(path)) for path in plan.paths}


class FileHistory:
    """The latest record of some files, and the shards that have a file of each name.

    Files of one name (`shared_name`) are likely to be copies, so their shards are compared however far apart they are.
    """

    def __init__(self) -> None:
        self.records: dict[str, FileRecord] = {}  # by path
        self._shards = defaultdict[str, set[int]](set)  # by name

    @classmethod
    def read(cls, store: Store, hdu: str) -> Self:
        """Return the history of all files of the ingested shards that are not damaged.

        A file that was read with another choice of HDUs than `hdu` gets no fingerprint, as it has to be read again.
        """
        history = cls()
        for shard in filter(store.is_ingested, store.shards()):
            with contextlib.suppress(Damaged):
                plan = store.plan(shard)
                for path, record in file_records(plan, store.summary(shard)).items():
                    history.records[path] = record if plan.options.hdu == hdu else record._replace(fingerprint=[])
                history.add_names(shard, map(shared_name, plan.paths))
        return history

    def add_names(self, shard: int, names: Iterable[str]) -> None:
        """Note that a shard has files with these names, as `shared_name` gives them."""
        for name in names:
            self._shards[name].add(shard)

    def same_name_shards(self, paths: Iterable[str]) -> list[int]:
        """Return the shards that have a file with the name of one of these, and so may hold their frames."""
        return sorted({shard for path in paths for shard in self._shards.get(shared_name(path), ())})

    def stored_versions(self) -> dict[str, Version]:
        """Return the size and the mtime in ns that each file had when it was stored without a failure."""
        return {
            path: (record.fingerprint[0], record.fingerprint[1])
            for path, record in self.records.items()
            if record.fingerprint and not record.failure
        }
