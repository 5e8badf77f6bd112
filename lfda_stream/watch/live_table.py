"""The trails so far: those of the store's shards, and those of the shard that is still open."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.detect import detect_store
from lfda_stream.events.detection import Detection
from lfda_stream.results.gather import Gathered, gather
from lfda_stream.results.same_pixels import MAX_FRAMES_COMPARED, demote_repeats_among
from lfda_stream.results.table_columns import TRAIL_COLUMNS, trail_row
from lfda_stream.results.table_files import csv_heading, csv_line
from lfda_stream.results.tables import write_trail_table
from lfda_stream.store.result_sets import Found, Results
from lfda_stream.watch.reporter import Reporter

_MAX_ATTEMPTS = 3  # to finish a search, while `detect --overwrite` may be discarding its results
_PAUSE_PER_WRITE_TIME = 4  # the pause after a write is so many times its duration, so that a backlog is not held up


class TableFile:
    """A table file that is written again for each new trail.

    A CSV's unchanged lines are kept from one write to the next. The other formats are made anew each time.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[str, tuple[Detection, str]] = {}  # by the trail's id

    def write(self, detections: list[Detection]) -> None:
        """Replace the file with the table of these trails."""
        if self._path.suffix.lower() != ".csv":
            write_trail_table(self._path, detections)
            return
        self._lines = {found.trail_id: (found, self._line(found)) for found in detections}
        text = csv_heading(TRAIL_COLUMNS) + "".join(line for _, line in self._lines.values())
        with atomic.replacing(self._path.resolve()) as scratch:
            scratch.write_bytes(text.encode())

    def _line(self, found: Detection) -> str:
        """Return a trail's line of CSV, from the last write if its row has not changed."""
        before, line = self._lines.get(found.trail_id, (None, ""))
        if before and before.trail is found.trail and _gathered_facts(before) == _gathered_facts(found):
            return line
        return csv_line(TRAIL_COLUMNS, trail_row(found))


def _gathered_facts(found: Detection) -> tuple[object, ...]:
    """Return what later trails can change about an earlier one."""
    return found.event_id, found.fixed, found.identity, found.classification.kind


class LiveTable:
    """All trails so far. Each is reported once, and the table file, if there is one, is kept current."""

    def __init__(self, results: Results, path: Path | None, reporter: Reporter) -> None:
        self._results, self._reporter = results, reporter
        self._file = TableFile(path) if path else None
        self._gathered = gather(results, linked=False)
        self._open: dict[str, Detection] = {}  # the trails that the gathering lacks, by their id
        self._recent = deque[Found](maxlen=MAX_FRAMES_COMPARED)
        self._background = ThreadPoolExecutor(1)
        self._following = deque[tuple[Future[Gathered | None], list[str]]]()
        self._is_stale, self._not_before = True, 0.0

    def add(self, found: Found, *, report: bool = True) -> None:
        """Add what was found in one file, and report its trails unless `report` is False."""
        self._recent.append(found)
        trails = [each for each in found.detections if not each.trail.rejected_by]
        for each in self._without_repeats(trails) if report else ():
            self._reporter.trail(each)
        self._open |= {each.trail_id: each for each in trails}
        self._is_stale |= bool(trails)

    def start_following(self, shard: int | None, keep: str = "all") -> None:
        """Start to follow the trails through a shard that has just been closed, if any, in a background thread."""
        self._following.append((self._background.submit(self._finish_search, shard, keep), list(self._open)))

    def refresh(self) -> None:
        """Take in any following that has finished, and write the file if it is out of date."""
        while self._following and self._following[0][0].done():
            self._take_followed()
        if self._is_stale and (started := time.monotonic()) >= self._not_before:
            self._write()
            self._not_before = time.monotonic() + _PAUSE_PER_WRITE_TIME * (time.monotonic() - started)

    def finish(self) -> None:
        """Wait for the following, take in what other commands have added, and write the file a last time."""
        if any(map(self._results.store.is_ingested, self._results.store.shards())):
            self.start_following(None)
        while self._following:
            self._take_followed()
        self._background.shutdown()
        self._write()

    def _finish_search(self, shard: int | None, keep: str) -> Gathered | None:
        """Search and follow all that the store holds, and return its results, or None if they cannot be had whole.

        It is the whole store, because another command may have stored some of the night's frames or discarded their
        results. It runs in the background.
        """
        store, choices = self._results.store, self._results.choices
        for _ in range(_MAX_ATTEMPTS):
            ingested = set(filter(store.is_ingested, store.shards()))
            try:
                if shard is not None:
                    for note in detect_store(store.path, shard=shard, keep=keep, jobs=1, **choices).notes:
                        self._reporter.say(note)
                failures = detect_store(store.path, jobs=1, **choices).failures
                gathered = gather(self._results, linked=False)
            except (InputError, FileNotFoundError) as error:
                failures = [
                    Failure(str(store.path), "results replaced", f"The store's results were not updated: {error}")
                ]
            else:
                if failures or ingested <= gathered.steps.keys():
                    self._reporter.failures(failures)
                    return gathered
        self._reporter.failures(failures)
        return None

    def _take_followed(self) -> None:
        """Wait for the oldest following, adopt its results, and report the trails that it has added."""
        followed, trail_ids = self._following.popleft()
        if (gathered := followed.result()) is None:
            return  # the table keeps the rows that it has
        known = {each.trail_id for each in self._gathered.trails} | self._open.keys()
        self._gathered, self._is_stale = gathered, True
        for trail_id in trail_ids:
            self._open.pop(trail_id, None)
        for each in self._gathered.trails:
            if each.trail_id not in known:
                self._reporter.trail(each)

    def _without_repeats(self, trails: list[Detection]) -> list[Detection]:
        """Return the trails that the camera's recent frames do not show on the same pixels."""
        if trails and self._results.method != "paper":
            trails = demote_repeats_among(trails, self._recent, self._results.params.faint.min_confidence)
        return [each for each in trails if not each.trail.rejected_by]

    def _write(self) -> None:
        if self._file:
            self._file.write(self._gathered.linked_with(self._without_repeats(list(self._open.values()))))
        self._is_stale = False
