"""The way of each new file, from reading and searching it to its place in the open shard."""

import contextlib
import dataclasses
import tempfile
import time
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
    stage_file,
    with_downloads_released,
)
from lfda_stream.store.history import FileRecord
from lfda_stream.store.open_shard import Entry, OpenShard
from lfda_stream.store.originals import shared_name
from lfda_stream.store.result_sets import Found, Results
from lfda_stream.store.root import ShardPlan
from lfda_stream.watch.arrivals import Arrivals
from lfda_stream.watch.live_table import LiveTable

_UNFINISHED = ("truncated", "empty file", "missing file", "unreadable catalogue")  # may pass once it is written
_IDLE_S = 900.0  # without a file for so long, the night is over and its shard is closed
_MIN_FILES_PER_WORKER = 4  # files for each worker; fewer are done here before the workers would have started
_NO_SHARD = -1  # the shard number of a detection until its shard is closed


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a night's files are read, searched and kept."""

    results: Results  # the result set to add to, with its method and parameters
    template: ShardPlan  # how files are read and compressed
    shard_size: int  # files
    keep: str  # as for `detect_store`
    jobs: int  # worker processes


class Night:
    """The handler of new files: it reads and searches them, adds them to the open shard, and closes that when full."""

    def __init__(
        self, settings: Settings, shard: OpenShard, table: LiveTable, on_file: Callable[[Entry], None]
    ) -> None:
        """Go on from the open shard. `on_file` is called for each file read, with the results of its new frames."""
        self._settings, self._store = settings, settings.results.store
        self._shard, self._table, self._on_file = shard, table, on_file
        self.history = shard.read_history(settings.template.options.hdu)
        self._last_file = time.monotonic()
        for entry in shard.entries.values():
            table.add(entry.found, report=False)
        if shard.is_closing or any(entry.template != settings.template for entry in shard.entries.values()):
            self.close_shard()

    def take(self, arrivals: Arrivals, paths: list[str], inbox: Path, stop: Event) -> None:
        """Read, search and record some files in order, until `stop` is set. `inbox` is a folder for their pixels."""
        results, jobs = self._settings.results, self._settings.jobs
        workers = jobs if len(paths) >= _MIN_FILES_PER_WORKER * jobs else 1
        with Downloads(tempfile.TemporaryDirectory, jobs) as downloads:
            files = file_tasks(dataclasses.replace(self._settings.template, paths=paths), inbox, downloads)
            tasks = [_SearchTask(file, results.method, results.params, jobs // workers) for file in files]
            with contextlib.closing(run_tasks(_read_and_search, tasks, workers)) as done:
                for result in with_downloads_released(downloads, files, done):
                    if isinstance(result, Failure):
                        result = StagedFile(result.path, failure=result), Found()
                    self._finish_file(arrivals, *result)
                    self._table.refresh()
                    if stop.is_set():
                        return

    def close_shard(self) -> None:
        """Turn the open shard into one that every command can read."""
        if self._shard.entries:
            names = list(map(shared_name, self._shard.entries))
            number = self._shard.close()
            self.history.add_names(number, names)
            self._table.start_following(number, self._settings.keep)

    def close_if_idle(self) -> None:
        """Close the open shard if no file has come for `_IDLE_S` seconds."""
        if time.monotonic() - self._last_file > _IDLE_S:
            self.close_shard()

    def _finish_file(self, arrivals: Arrivals, file: StagedFile, found: Found) -> None:
        """Record a file that has been read, unless it changed meanwhile or seems to be still being written."""
        is_unfinished = file.failure and file.failure.cause in _UNFINISHED
        if arrivals.is_steady(file.path) and not (is_unfinished and arrivals.postponed(file.path)):
            self._record(file, found)
            arrivals.done(file.path)
        for frame in file.frames:
            frame.image_file.unlink(missing_ok=True)  # unless the open shard has taken it

    def _record(self, file: StagedFile, found: Found) -> None:
        """Add a file to the open shard if it has new frames or a new outcome, and report what was found in those."""
        frame_ids, earlier = {frame.frame_id for frame in file.frames}, self._shard.entries.get(file.path)
        if earlier and not earlier.frame_ids <= frame_ids:
            self.close_shard()  # the camera has used its name again, and a shard has each name once
            earlier = None
        new = frame_ids - self._shard.ids_held_elsewhere(file.path, self.history)
        unreported = new - earlier.frame_ids if earlier else new
        last_attempt = self.history.records.get(file.path)
        is_retry = earlier.is_retry if earlier else last_attempt is not None
        entry = Entry(file, self._settings.template, found.of_frames(new), is_retry)
        if unreported or last_attempt is None or last_attempt.failure != file.failure:
            self._shard.add(entry)
            self._table.add(found.of_frames(unreported))
        self.history.records[file.path] = FileRecord(file.fingerprint, file.failure)
        self._last_file = time.monotonic()
        self._on_file(dataclasses.replace(entry, found=found.of_frames(unreported)))
        if len(self._shard.entries) >= self._settings.shard_size:
            self.close_shard()


@dataclass(frozen=True)
class _SearchTask:
    """One file for a worker to read and search."""

    file: FileTask
    method: str
    params: Params
    threads: int

    @property
    def path(self) -> str:
        """The file that a failure of this task is reported for."""
        return self.file.path


def _read_and_search(task: _SearchTask) -> tuple[StagedFile, Found]:
    """Return a file's compressed frames, and what was found in them while they were in memory."""
    found = Found()

    def search(frame: Frame, frame_id: str) -> None:
        try:
            found.extend(search_frame(frame, frame_id, _NO_SHARD, task.method, task.params, task.threads))
        except Exception as error:  # the frame is stored all the same
            found.extend(failed_search(frame_id, frame.info, Failure.from_error(task.path, error)))

    return stage_file(task.file, search), found
