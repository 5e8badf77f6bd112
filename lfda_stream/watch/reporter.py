"""What `watch` reports to its user, as it goes and at its end."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from lfda_stream.core import wording
from lfda_stream.core.errors import Failure
from lfda_stream.core.urls import file_name
from lfda_stream.events.detection import Detection
from lfda_stream.results.table_columns import trail_row
from lfda_stream.store.open_shard import Entry
from lfda_stream.watch.arrivals import MISSED


@dataclass
class WatchSummary:
    """What one run of `watch_folder` did. ``print`` it for the summary that the command shows.

    Attributes
    ----------
    outcomes : dict
        How many of the new frames had each outcome: ``trails``, ``none``, ``skipped`` or ``failed``.
    trails : int
        The number of trails that it reported.
    failures : list of Failure
        What was missed, or could not be read or searched, each with its ``path``, ``cause`` and ``message``.
    waiting : list of str
        The files that were not whole yet, or had not had their turn.
    repeats : int
        The files that only repeated stored frames, such as one that was renamed.
    """

    outcomes: Counter[str] = field(default_factory=Counter)
    trails: int = 0
    failures: list[Failure] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    repeats: int = 0

    def __str__(self) -> str:
        left = {"not whole or not read yet; the next `watch` or `ingest` takes it": list(map(file_name, self.waiting))}
        frames, trails = wording.count(self.outcomes.total(), "new frame"), wording.count(self.trails, "trail")
        lines = [*(wording.warning_lines(left) if self.waiting else ()), f"Stored and searched {frames}: {trails}."]
        if self.repeats:
            lines.append(f"Skipped: {wording.count(self.repeats, 'file')} that only repeated stored frames.")
        failed = [f"{wording.count(len(self.failures), 'input')} failed."] if self.failures else []
        return "\n".join([*lines, *wording.outcome_lines(self.outcomes), *failed])


class Reporter:
    """The caller of the user's callbacks, which also counts what it reports in a `WatchSummary`."""

    def __init__(self, on_trail: Callable[[dict[str, Any]], object], on_message: Callable[[str], object]) -> None:
        self.summary, self._on_trail, self.say = WatchSummary(), on_trail, on_message
        self._warned: set[str] = set()
        self._lock = threading.Lock()  # failures come from the background threads too

    def trail(self, found: Detection) -> None:
        """Report a new trail."""
        self.summary.trails += 1
        self._on_trail(trail_row(found))

    def failure(self, failure: Failure) -> None:
        """Report something that failed, or a file that was missed."""
        with self._lock:
            self.summary.failures.append(failure)
        self.say(f"{'warning' if failure.cause == MISSED else 'error'}: {failure.message}")

    def failures(self, failures: Iterable[Failure]) -> None:
        """Report those of some failures that have not been reported."""
        for failure in failures:
            if failure not in self.summary.failures:
                self.failure(failure)

    def file(self, entry: Entry) -> None:
        """Report a file that has been read. A camera's frames share their warnings, so each is given once."""
        file, outcomes = entry.file, entry.found.outcomes
        self.summary.outcomes.update(outcome.outcome for outcome in outcomes)
        self.summary.repeats += bool(file.repeated and not file.frames)
        with self._lock:  # a file that has been read at last is no failure, but a frame that was missed stays one
            self.summary.failures = [
                each for each in self.summary.failures if each.path != file.path or each.cause == MISSED
            ]
        if file.failure:
            self.failure(file.failure)
        warnings = [*file.skipped, *(line for frame in file.frames for line in frame.info.warnings.splitlines())]
        for warning in dict.fromkeys(each for each in warnings if each not in self._warned):
            self._warned.add(warning)
            self.say(f"warning: {file_name(file.path)}: {warning}")
        if any(outcome.crowded for outcome in outcomes):
            self.say(f"warning: {file_name(file.path)} reached the limit on candidates, and may have more trails")
