"""Taking a safe copy of each file as it arrives, in a thread of its own, so that no search makes it wait."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from lfda_stream.store.inbox import Inbox, SafeCopy
from lfda_stream.store.root import ShardPlan
from lfda_stream.watch import arrivals
from lfda_stream.watch.arrivals import Arrivals, Sample

POLL_S = 0.05  # between looks at the folder; small beside the time to search a frame
MAX_INBOX_BYTES = 4e9  # beyond this, files wait where they are
_MAX_BACKLOG_FILES, _MAX_BACKLOG_BYTES = 100, 1e9  # files from before the watch leave room for those that arrive
_PAUSE_PER_POLL_TIME = 2  # a long backlog makes a look slow, and the search must have its share of the time
_MIN_RETRY_S = 1.0


class Intake:
    """The queue between a folder and the search: it copies each whole file into the inbox, and hands out the copies."""

    def __init__(self, folder: Arrivals, inbox: Inbox, template: ShardPlan) -> None:
        self._arrivals, self._inbox, self._template = folder, inbox, template
        self._postponed: dict[Path, tuple[float, float]] = {}  # by a copy's folder: since when, and until when

    @contextlib.contextmanager
    def running(self) -> Iterator[Future[None]]:
        """Take copies in the background during a ``with`` block. Its future ends early only on an error."""
        stop = threading.Event()
        with ThreadPoolExecutor(1) as thread:
            try:
                yield thread.submit(self._keep_polling, stop)
            finally:
                stop.set()

    def poll(self) -> None:
        """Look at the folder once, and copy the files that are whole, as far as the inbox has room."""
        size = sum(copy.version[0] for copy in list(self._inbox.copies))
        for path, version, is_backlog in self._arrivals.ready():
            files = len(self._inbox.copies) - len(self._postponed)
            is_full = (
                files >= _MAX_BACKLOG_FILES or size >= _MAX_BACKLOG_BYTES if is_backlog else size >= MAX_INBOX_BYTES
            )
            if not is_full and self._arrivals.is_closed(path) and self._inbox.add(path, version, self._template):
                self._arrivals.done(path)
                size += version[0]

    def due(self) -> list[SafeCopy]:
        """Return the copies to read now, in order. Each must then be `postponed` or removed."""
        now, copies = time.monotonic(), list(self._inbox.copies)
        latest = {copy.path: copy for copy in copies}
        is_late = {folder: now < until for folder, (_, until) in self._postponed.items()}
        return [copy for copy in copies if not is_late.get(copy.folder) or copy is not latest[copy.path]]

    def is_continued(self, copy: SafeCopy) -> bool:
        """Return whether a copy that seems cut short was taken too early, since more was then written to its file."""
        later = [other.content for other in list(self._inbox.copies) if _follows(other, copy)]
        if copy.is_only_copy:
            later.append(Path(copy.path))
        sample = Sample.of(copy.content, copy.version[0]) if copy.content else Sample(0, b"")
        return any(sample.is_part_of(file) for file in later if file)

    def postponed(self, copy: SafeCopy) -> bool:
        """Have `due` give a copy again later. Return False if it has waited long enough, or has a successor."""
        now = time.monotonic()
        since, _ = self._postponed.get(copy.folder, (now, now))
        self._postponed[copy.folder] = since, now + min(max(_MIN_RETRY_S, now - since), arrivals.PATIENCE_S / 4)
        has_successor = any(_follows(other, copy) for other in list(self._inbox.copies))
        return now - since < arrivals.PATIENCE_S and not has_successor

    def remove(self, copy: SafeCopy) -> None:
        """Delete a copy that has been dealt with."""
        self._postponed.pop(copy.folder, None)
        self._inbox.remove(copy)

    def give_back(self) -> list[str]:
        """Delete the copies whose originals are still as they were, and return the files that are left unread."""
        spare = [copy for copy in self._inbox.copies if not copy.is_only_copy]
        for copy in spare:
            self.remove(copy)
        self._postponed.clear()
        return sorted({*self._arrivals.waiting, *(copy.path for copy in spare)})

    def _keep_polling(self, stop: threading.Event) -> None:
        while not stop.is_set():
            started = time.thread_time()
            self.poll()
            stop.wait(max(POLL_S, _PAUSE_PER_POLL_TIME * (time.thread_time() - started)))


def _follows(later: SafeCopy, copy: SafeCopy) -> bool:
    return later.path == copy.path and later.folder > copy.folder
