"""Noticing the files of a folder as they become whole. It polls, since events do not cross a network share."""

import fcntl
import os
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure
from lfda_stream.core.text import unreadable
from lfda_stream.store.root import is_zarr_group

Version = tuple[int, int]  # a file's size in bytes and its mtime in ns
QUIET_S = 0.2  # a file is read once it has not changed for so long
PATIENCE_S = 30.0  # one that is cut short, or still open, is waited for until it has not changed for so long
_COARSE_CLOCK_S = 2.5  # a folder's time of change may not move for this long after it did
_MIN_SWEEP_INTERVAL_S = 2.0  # between checks of all known files for changes
_SWEEP_INTERVAL_S_PER_FILE = 0.002  # so that the checks take a small part of the time, however many files there are


@dataclass
class _Waiting:
    """A new or changed file that has not been read yet."""

    version: Version
    since: float  # when this version was first seen, in seconds of `time.monotonic`
    not_before: float  # when it may be read


class Arrivals:
    """The files under a folder that are new, or have changed. A poll looks only into the folders that have changed."""

    def __init__(
        self, folder: Path, wanted: Callable[[str], bool], known: dict[str, Version], fail: Callable[[Failure], None]
    ) -> None:
        """Watch for the paths that `wanted` accepts. A file in `known` is given only if it has another version."""
        self._root, self._wanted, self._known, self._fail = str(folder), wanted, known, fail
        self._folders: dict[str, tuple[int, float]] = {self._root: (0, 0.0)}  # each one's time, and when that was new
        self._real_folders = {os.path.realpath(folder)}
        self._unreadable: set[str] = set()
        self._waiting: dict[str, _Waiting] = {}
        self._next_sweep = 0.0

    def ready(self) -> list[str]:
        """Return the files that may be whole now, the oldest first. Each must then be `done` or `postponed`."""
        now = time.monotonic()
        for path in [*self._waiting, *self._new_files(now), *self._known_files_if_due(now)]:
            self._look_at(path, now)
        due = [path for path, file in self._waiting.items() if now >= file.not_before]
        closed = [path for path in due if self._is_overdue(path) or not _is_open_for_writing(path)]
        return sorted(closed, key=lambda path: (self._waiting[path].version[1], path))

    def is_steady(self, path: str) -> bool:
        """Return whether a file is still what it was when `ready` gave it."""
        return _version(path) == self._waiting[path].version

    def postponed(self, path: str) -> bool:
        """Have `ready` give a file again later. Return False if it has been waited for long enough."""
        file, now = self._waiting[path], time.monotonic()
        file.not_before = now + min(max(1.0, now - file.since), PATIENCE_S / 4)
        return not self._is_overdue(path)

    def done(self, path: str) -> None:
        """Note that a file has been read, so that `ready` gives it again only if it changes."""
        self._known[path] = self._waiting.pop(path).version

    @property
    def waiting(self) -> list[str]:
        """The files that have been seen, and not read."""
        return sorted(self._waiting)

    def _is_overdue(self, path: str) -> bool:
        return time.monotonic() - self._waiting[path].since > PATIENCE_S

    def _look_at(self, path: str, now: float) -> None:
        """Start or restart the wait for a file if it has changed, and forget it if it is gone or known."""
        if (version := _version(path)) is None or version == self._known.get(path):
            self._waiting.pop(path, None)
        elif path not in self._waiting or self._waiting[path].version != version:
            self._waiting[path] = _Waiting(version, now, now + QUIET_S)

    def _known_files_if_due(self, now: float) -> list[str]:
        """Return the known files if it is time to check them, as one can change while its folder's mtime does not."""
        if now < self._next_sweep:
            return []
        self._next_sweep = now + max(_MIN_SWEEP_INTERVAL_S, _SWEEP_INTERVAL_S_PER_FILE * len(self._known))
        return [path for path in self._known if self._wanted(path)]

    def _new_files(self, now: float) -> Iterator[str]:
        """Yield the wanted files that are not known, and note any new subfolders."""
        folders = list(self._folders)
        for folder in folders:  # which grows by those that are found
            try:
                entries = self._entries_if_changed(folder, now)
            except OSError as error:
                self._report_unreadable(folder, error)
                continue
            for entry in entries:
                if entry.path in self._known or entry.name.startswith(atomic.SCRATCH_PREFIX):
                    continue
                if entry.is_dir():
                    folders += [entry.path] if self._is_new_folder(entry.path) else []
                elif self._wanted(entry.path) and not self._is_link_within(entry):
                    yield entry.path

    def _entries_if_changed(self, folder: str, now: float) -> list[os.DirEntry[str]]:
        """Return a folder's entries if it may have changed. A store, or other Zarr data, counts as empty."""
        changed, (before, since) = Path(folder).stat().st_mtime_ns, self._folders[folder]
        if changed != before:
            self._folders[folder] = changed, now
        elif now - since > _COARSE_CLOCK_S and folder not in self._unreadable:
            return []
        with os.scandir(folder) as listing:
            entries = list(listing)
        self._unreadable.discard(folder)
        return [] if is_zarr_group(entry.name for entry in entries) else entries

    def _is_new_folder(self, folder: str) -> bool:
        """Add a folder to the watched ones and return True, unless it is among them under any name."""
        if folder in self._folders or (real := os.path.realpath(folder)) in self._real_folders:
            return False  # links can lead in a circle
        self._real_folders.add(real)
        self._folders[folder] = 0, 0.0
        return True

    def _report_unreadable(self, folder: str, error: OSError) -> None:
        """Report once that a folder cannot be listed, unless it is a subfolder that was deleted."""
        deleted = folder != self._root and isinstance(error, FileNotFoundError | NotADirectoryError)
        if not deleted and folder not in self._unreadable:
            self._fail(Failure.from_error(folder, unreadable(folder, error)))
        self._unreadable.add(folder)

    def _is_link_within(self, entry: os.DirEntry[str]) -> bool:
        """Return whether an entry links to a file in a watched folder, as a camera's link to its latest frame does."""
        return entry.is_symlink() and str(Path(entry.path).resolve().parent) in self._real_folders


def _version(path: str) -> Version | None:
    """Return a file's size and mtime, or None if it cannot be reached."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path would take longer than the call)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _is_open_for_writing(path: str) -> bool:
    """Return whether a process is known to have a file open for writing, as Linux then refuses a lease to read it.

    This reveals a file that has its full size before it has its pixels.
    """
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:  # noqa: PTH123
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual signal of a broken lease would end us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError) and not _is_on_a_share(path)
    return False


def _is_on_a_share(path: str) -> bool:
    """Return whether a file is on NFS or SMB, which refuse a lease whenever their server has not lent them the file."""
    device = Path(path).stat().st_dev
    mounts = (line.split() for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines())
    kinds = (words[words.index("-") + 1] for words in mounts if words[2] == f"{os.major(device)}:{os.minor(device)}")
    return any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
