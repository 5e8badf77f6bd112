"""Each file that arrives, from its reading to its place in the open shard."""

import contextlib
import dataclasses
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from lfda_stream.core.errors import Failure
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.core.workers import run_tasks
from lfda_stream.detect import failed_search, search_frame
from lfda_stream.readers.downloads import Downloads
from lfda_stream.store.building import (
    FileTask,
    StagedFile,
    file_tasks,
    readable_ids,
    stage_file,
    with_downloads_released,
)
from lfda_stream.store.documents import Damaged
from lfda_stream.store.open_shard import Entry, OpenShard
from lfda_stream.store.originals import shared_name
from lfda_stream.store.result_sets import Found, Results
from lfda_stream.store.root import ShardPlan
from lfda_stream.watch.arrivals import Arrivals, Stamp
from lfda_stream.watch.live_table import LiveTable

_UNFINISHED = ("truncated", "empty file", "missing file", "unreadable catalogue")  # what a writer may yet mend
_IDLE_S = 900.0  # without a file for so long, the night is over and its shard is closed
_POOL_FROM = 4  # files for each worker; fewer are done here before the workers would have started
_NO_SHARD = -1


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a night's files are read, searched and kept."""

    results: Results
    template: ShardPlan
    shard_size: int
    keep: str
    jobs: int


class Night:
    """What the store has made of each file, and the way of a new one into it."""

    def __init__(self, settings: Settings, shard: OpenShard, table: LiveTable, note: Callable[[Entry], None]) -> None:
        """`note` is told of each file that has been read, with what was found in its new frames."""
        self._settings, self._store = settings, settings.results.store
        self._shard, self._table, self._note = shard, table, note
        self.known: dict[str, Stamp] = {}
        self._failures: dict[str, Failure | None] = {}  # of each file's last attempt
        self._holders = defaultdict[str, set[int]](set)  # the shards that have a file of each name
        self._last_file = time.monotonic()
        for number in self._store.shards():
            with contextlib.suppress(Damaged):
                self._learn(number)
        for entry in shard.entries.values():
            self._remember(entry.file.path, entry.file.fingerprint, entry.file.failure)
            table.add(entry.found, is_news=False)
        if shard.is_closing or any(entry.template != settings.template for entry in shard.entries.values()):
            self.close_shard()

    def take(self, arrivals: Arrivals, paths: list[str], inbox: Path, stop: Event) -> None:
        """Read and search some files, one after another until `stop`."""
        results, jobs = self._settings.results, self._settings.jobs
        workers = jobs if len(paths) >= _POOL_FROM * jobs else 1
        with Downloads(tempfile.TemporaryDirectory, jobs) as fetched:
            files = file_tasks(dataclasses.replace(self._settings.template, paths=paths), inbox, fetched)
            tasks = [_Task(file, results.method, results.params, jobs // workers) for file in files]
            with contextlib.closing(run_tasks(_read_and_search, tasks, workers)) as done:
                for result in with_downloads_released(fetched, files, done):
                    if isinstance(result, Failure):
                        result = StagedFile(result.path, failure=result), Found()
                    self._arrived(arrivals, *result)
                    self._table.refresh()
                    if stop.is_set():
                        return

    def close_shard(self) -> None:
        """Turn the open shard into one that every command can read."""
        if self._shard.entries:
            names = list(map(shared_name, self._shard.entries))
            number = self._shard.close()
            for name in names:
                self._holders[name].add(number)
            self._table.settle(number, self._settings.keep)

    def close_if_idle(self) -> None:
        """Close the open shard if no file has come for long."""
        if time.monotonic() - self._last_file > _IDLE_S:
            self.close_shard()

    def _arrived(self, arrivals: Arrivals, file: StagedFile, found: Found) -> None:
        is_unfinished = file.failure and file.failure.cause in _UNFINISHED
        if arrivals.is_steady(file.path) and not (is_unfinished and arrivals.postponed(file.path)):
            self._record(file, found)
            arrivals.done(file.path)
        for frame in file.frames:
            frame.image_file.unlink(missing_ok=True)  # unless the open shard has taken it

    def _record(self, file: StagedFile, found: Found) -> None:
        frame_ids, earlier = {frame.frame_id for frame in file.frames}, self._shard.entries.get(file.path)
        if earlier and not earlier.frame_ids <= frame_ids:
            self.close_shard()  # the camera has used its name again, and a shard has each name once
            earlier = None
        new = frame_ids - self._held(file.path)
        reporter = new - earlier.frame_ids if earlier else new
        is_retry = earlier.is_retry if earlier else file.path in self._failures
        entry = Entry(file, self._settings.template, found.of_frames(new), is_retry)
        if reporter or file.path not in self._failures or self._failures[file.path] != file.failure:
            self._shard.add(entry)
            self._table.add(found.of_frames(reporter))
        self._failures[file.path], self._last_file = file.failure, time.monotonic()
        self._note(dataclasses.replace(entry, found=found.of_frames(reporter)))
        if len(self._shard.entries) >= self._settings.shard_size:
            self.close_shard()

    def _held(self, path: str) -> set[str]:
        """The frames that the store has from files of this name, but for this file's own open entry."""
        name = shared_name(path)
        same_name_shards = (
            entry for other, entry in self._shard.entries.items() if other != path and shared_name(other) == name
        )
        return readable_ids(self._store, self._holders.get(name, ())).union(
            *(entry.frame_ids for entry in same_name_shards)
        )

    def _learn(self, shard: int) -> None:
        plan, summary = self._store.plan(shard), self._store.summary(shard)
        if summary is None:
            return
        failures = {failure.path: failure for failure in summary.failures}
        same_hdus = plan.options.hdu == self._settings.template.options.hdu
        for path, fingerprint in zip(plan.paths, summary.files, strict=False):
            self._holders[shared_name(path)].add(shard)
            self._remember(path, fingerprint if same_hdus else [], failures.get(path))

    def _remember(self, path: str, fingerprint: list[int], failure: Failure | None) -> None:
        self._failures[path] = failure
        if fingerprint and not failure:
            self.known[path] = fingerprint[0], fingerprint[1]
        else:
            self.known.pop(path, None)


@dataclass(frozen=True)
class _Task:
    file: FileTask
    method: str
    params: Params
    threads: int

    @property
    def path(self) -> str:
        return self.file.path


def _read_and_search(task: _Task) -> tuple[StagedFile, Found]:
    found = Found()

    def search(frame: Frame, frame_id: str) -> None:
        try:
            found.extend(search_frame(frame, frame_id, _NO_SHARD, task.method, task.params, task.threads))
        except Exception as error:  # the frame is stored all the same
            found.extend(failed_search(frame_id, frame.info, Failure.from_error(task.path, error)))

    return stage_file(task.file, search), found
