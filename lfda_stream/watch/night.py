"""The way of each new file, from reading and searching it to its place in the open shard."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import Event

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.core.workers import run_tasks
from lfda_stream.detect import failed_search, search_frame
from lfda_stream.readers.downloads import Downloads
from lfda_stream.store.building import FileTask, StagedFile, stage_file, with_downloads_released
from lfda_stream.store.history import FileHistory, FileRecord
from lfda_stream.store.inbox import SafeCopy
from lfda_stream.store.open_shard import Entry, OpenShard
from lfda_stream.store.originals import shared_name
from lfda_stream.store.repeats import NO_SHARD
from lfda_stream.store.result_sets import Found, Results
from lfda_stream.store.root import ShardPlan
from lfda_stream.watch.intake import Intake
from lfda_stream.watch.live_table import LiveTable

# The failures that may pass once a file is written to its end.
_UNFINISHED = ("truncated", "empty file", "missing file", "unreadable catalogue", "damaged picture", "corrupt video")
_IDLE_S = 900.0  # without a file for so long, the night is over and its shard is closed
_MIN_FILES_PER_WORKER = 4  # files for each worker; fewer are done here before the workers would have started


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
        self,
        settings: Settings,
        shard: OpenShard,
        history: FileHistory,
        intake: Intake,
        table: LiveTable,
        on_file: Callable[[Entry], None],
    ) -> None:
        """Go on from the open shard. `on_file` is called for each file read, with the results of its new frames."""
        self._settings, self._shard, self._history = settings, shard, history
        self._intake, self._table, self._on_file = intake, table, on_file
        self._known, self._last_file = shard.known_frames(), time.monotonic()
        self._is_ending = False
        for entry in shard.entries:
            table.add(entry.found, report=False)
        if shard.must_close_before(settings.template):
            self.close_shard()

    def take(self, copies: list[SafeCopy], stop: Event) -> None:
        """Read, search and record some files in order, until `stop` is set."""
        results, jobs = self._settings.results, self._settings.jobs
        workers = max(1, min(jobs, len(copies) // _MIN_FILES_PER_WORKER))
        with (
            atomic.staging(results.store.path, "pixels") as pixels,
            Downloads(atomic.temporary_folder, jobs) as downloads,
        ):
            files = [copy.task(pixels, downloads) for copy in copies]
            tasks = [_SearchTask(file, results.method, results.params, jobs // workers) for file in files]
            with contextlib.closing(run_tasks(_read_and_search, tasks, workers)) as done:
                for copy, result in zip(copies, with_downloads_released(downloads, files, done), strict=True):
                    if isinstance(result, Failure):
                        result = StagedFile(result.path, failure=result), Found()
                    self._finish_file(copy, *result)
                    self._table.refresh()
                    if stop.is_set():
                        return

    def end(self) -> list[str]:
        """Take the files of which the inbox has the only copy, close the shard, and return the files that are left."""
        self._shard.reload()  # Ctrl-C may have come between a write and the note of it
        self._known, self._is_ending = self._shard.known_frames(), True
        left = self._intake.give_back()
        self.take(self._intake.due(), Event())
        self.close_shard()
        return left

    def close_shard(self) -> None:
        """Turn the open shard into one that every command can read."""
        names = [shared_name(entry.file.path) for entry in self._shard.entries]
        if (number := self._shard.close()) is not None:
            self._history.add_names(number, names)
            self._known = self._shard.known_frames()
            self._table.start_following(number, self._settings.keep)

    def close_if_idle(self) -> None:
        """Close the open shard if no file has come for `_IDLE_S` seconds."""
        if self._shard.entries and time.monotonic() - self._last_file > _IDLE_S:
            self.close_shard()

    def _finish_file(self, copy: SafeCopy, file: StagedFile, found: Found) -> None:
        """Record a file that has been read, unless it was not written to its end and still may be."""
        is_unfinished = file.failure and file.failure.cause in _UNFINISHED
        if is_unfinished and self._intake.is_continued(copy):
            self._intake.remove(copy)
        elif self._is_ending or not (is_unfinished and self._intake.postponed(copy)):
            self._record(copy.template, file, found)
            self._intake.remove(copy)
        for frame in file.frames:
            frame.discard()  # unless the open shard has taken it
        if len(self._shard.entries) >= self._settings.shard_size:
            self.close_shard()

    def _record(self, template: ShardPlan, file: StagedFile, found: Found) -> None:
        """Add a file to the open shard unless it tells nothing new, and report what was found in its new frames."""
        if self._shard.must_close_before(template):
            self.close_shard()
        results, last = self._settings.results, self._history.records.get(file.path)
        self._known.include(self._history.same_name_shards([file.path]))
        file = file.without_repeats(self._known)
        found = found.of_frames({frame.frame_id for frame in file.frames})
        is_retry = last is not None and all(entry.file.path != file.path for entry in self._shard.entries)
        entry = Entry(file, template, found, is_retry, results.key)
        if file.frames or file.amendments or last is None or _differs(last, file):
            self._shard.add(entry, results)
            self._table.add(found)
        self._history.records[file.path] = FileRecord(file.fingerprint, file.failure)
        self._last_file = time.monotonic()
        self._on_file(entry)


def _differs(record: FileRecord, file: StagedFile) -> bool:
    """Return whether a file has fared otherwise than before or, if it is sound, has another size or checksum."""
    return record.failure != file.failure or (not file.failure and record.fingerprint[::2] != file.fingerprint[::2])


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
            found.extend(search_frame(frame, frame_id, NO_SHARD, task.method, task.params, task.threads))
        except Exception as error:  # the frame is stored all the same
            found.extend(failed_search(frame_id, frame.info, Failure.from_error(task.path, error)))

    return stage_file(task.file, search), found
