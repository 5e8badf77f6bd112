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

Stamp = tuple[int, int]  # a file's size and time of change
QUIET_S = 0.2  # a file is read once it has not changed for so long
PATIENCE_S = 30.0  # one that is cut short, or still open, is waited for until it has not changed for so long
_COARSE_CLOCK_S = 2.5  # a folder's time of change may not move for this long after it did
_SECONDS_BETWEEN_SWEEPS, _SWEEP_SECONDS_A_FILE = 2.0, 0.002


@dataclass
class _Waiting:
    stamp: Stamp
    since: float
    not_before: float


class Arrivals:
    """The files under a folder that are new, or have changed. A poll looks only into the folders that have changed."""

    def __init__(
        self, folder: Path, wanted: Callable[[str], bool], known: dict[str, Stamp], fail: Callable[[Failure], None]
    ) -> None:
        self._root, self._wanted, self._known, self._fail = str(folder), wanted, known, fail
        self._folders: dict[str, tuple[int, float]] = {self._root: (0, 0.0)}  # each one's time, and when that was new
        self._real_folders = {os.path.realpath(folder)}
        self._unreadable: set[str] = set()
        self._waiting: dict[str, _Waiting] = {}
        self._next_sweep = 0.0

    def ready(self) -> list[str]:
        """Those that may be whole now, the oldest first. Each must be `done` or `postponed`."""
        now = time.monotonic()
        for path in [*self._waiting, *self._new_files(now), *self._swept(now)]:
            self._look_at(path, now)
        due = [path for path, file in self._waiting.items() if now >= file.not_before]
        closed = [path for path in due if self._is_overdue(path) or not _is_open_for_writing(path)]
        return sorted(closed, key=lambda path: (self._waiting[path].stamp[1], path))

    def is_steady(self, path: str) -> bool:
        """Whether a file is still what it was when it was `ready`."""
        return _stamp(path) == self._waiting[path].stamp

    def postponed(self, path: str) -> bool:
        """Give a file again later, unless it has had its time."""
        file, now = self._waiting[path], time.monotonic()
        file.not_before = now + min(max(1.0, now - file.since), PATIENCE_S / 4)
        return not self._is_overdue(path)

    def done(self, path: str) -> None:
        """Give a file again only if it changes."""
        self._known[path] = self._waiting.pop(path).stamp

    @property
    def waiting(self) -> list[str]:
        """The files that have been seen, and not read."""
        return sorted(self._waiting)

    def _is_overdue(self, path: str) -> bool:
        return time.monotonic() - self._waiting[path].since > PATIENCE_S

    def _look_at(self, path: str, now: float) -> None:
        if (stamp := _stamp(path)) is None or stamp == self._known.get(path):
            self._waiting.pop(path, None)
        elif path not in self._waiting or self._waiting[path].stamp != stamp:
            self._waiting[path] = _Waiting(stamp, now, now + QUIET_S)

    def _swept(self, now: float) -> list[str]:
        """A file can change without its folder's time doing so. The more files, the more seldom they are all asked."""
        if now < self._next_sweep:
            return []
        self._next_sweep = now + max(_SECONDS_BETWEEN_SWEEPS, _SWEEP_SECONDS_A_FILE * len(self._known))
        return [path for path in self._known if self._wanted(path)]

    def _new_files(self, now: float) -> Iterator[str]:
        folders = list(self._folders)
        for folder in folders:  # which grows by those that are found
            try:
                entries = self._entries_if_changed(folder, now)
            except OSError as error:
                self._lose(folder, error)
                continue
            for entry in entries:
                if entry.path in self._known or entry.name.startswith(atomic.SCRATCH_PREFIX):
                    continue
                if entry.is_dir():
                    folders += [entry.path] if self._is_new_folder(entry.path) else []
                elif self._wanted(entry.path) and not self._is_alias(entry):
                    yield entry.path

    def _entries_if_changed(self, folder: str, now: float) -> list[os.DirEntry[str]]:
        changed, (before, since) = Path(folder).stat().st_mtime_ns, self._folders[folder]
        if changed != before:
            self._folders[folder] = changed, now
        elif now - since > _COARSE_CLOCK_S and folder not in self._unreadable:
            return []
        with os.scandir(folder) as listing:
            entries = list(listing)
        self._unreadable.discard(folder)
        return [] if any(entry.name == "zarr.json" for entry in entries) else entries

    def _is_new_folder(self, folder: str) -> bool:
        if folder in self._folders or (real := os.path.realpath(folder)) in self._real_folders:
            return False  # links can lead in a circle
        self._real_folders.add(real)
        self._folders[folder] = 0, 0.0
        return True

    def _lose(self, folder: str, error: OSError) -> None:
        """A folder may be deleted, and a share may come back."""
        deleted = folder != self._root and isinstance(error, FileNotFoundError | NotADirectoryError)
        if not deleted and folder not in self._unreadable:
            self._fail(Failure.from_error(folder, unreadable(folder, error)))
        self._unreadable.add(folder)

    def _is_alias(self, entry: os.DirEntry[str]) -> bool:
        """Such as a camera's link to its latest frame."""
        return entry.is_symlink() and str(Path(entry.path).resolve().parent) in self._real_folders


def _stamp(path: str) -> Stamp | None:
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path would take longer than the call)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _is_open_for_writing(path: str) -> bool:
    """Linux refuses a lease to read such a file. That shows one that has its full size before it has its pixels."""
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
    """NFS and SMB refuse a lease whenever their server has not lent them the file."""
    device = Path(path).stat().st_dev
    mounts = (line.split() for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines())
    kinds = (words[words.index("-") + 1] for words in mounts if words[2] == f"{os.major(device)}:{os.minor(device)}")
    return any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
