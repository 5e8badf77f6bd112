"""Noticing the files of a folder as they become whole. It polls, since events do not cross a network share."""

import fcntl
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure
from lfda_stream.core.formats import CONVERSIONS, FITS, IN_FOLDERS
from lfda_stream.core.text import unreadable
from lfda_stream.core.urls import file_name
from lfda_stream.instruments.sdss import Selection
from lfda_stream.readers.fits_stream import BLOCK
from lfda_stream.readers.inputs import image_format, is_folder, is_report
from lfda_stream.store.history import Version, version_of
from lfda_stream.store.root import is_zarr_group

QUIET_S = 0.2  # a file is read once it has not changed for so long
PATIENCE_S = 30.0  # one that is cut short, or still open, is waited for until it has not changed for so long
MISSED = "missed file"  # the `cause` of the failure of a file that went before it was copied
_COARSE_CLOCK_S = 2.5  # a folder's time of change may not move for this long after it did
_MIN_SWEEP_INTERVAL_S = 2.0  # between checks of all known files for changes
_SWEEP_INTERVAL_S_PER_FILE = 0.002  # so that the checks take a small part of the time, however many files there are
_RECENT_FILES = 32  # the latest known files are checked at every look, since a camera may be rewriting them
_SAMPLE_BYTES = 1024


@dataclass
class Wanted:
    """The choice of the files to take from a watched folder, by the rules of `Inputs`."""

    folder: Path
    excluded: set[str]  # the paths of the table and of the mask, which may lie among the frames
    selection: Selection
    chosen: set[str]  # formats; without any, pictures and videos are taken until a FITS image is seen
    say: Callable[[str], object]
    _has_fits: bool = False
    _skipped: set[str] = field(default_factory=set)  # the formats that the user has been told of

    def __call__(self, path: str) -> bool:
        """Return whether to take a file. The first one of each format that is skipped is reported."""
        kind, is_inside = image_format(name := file_name(path)), path.startswith(f"{str(self.folder).rstrip('/')}/")
        if not (kind and is_inside) or path in self.excluded:
            return False
        self._has_fits |= kind == FITS
        if kind in (self.chosen or ([FITS] if self._has_fits else IN_FOLDERS)):
            return self.selection.takes(name)
        if kind not in self._skipped:
            self._skipped.add(kind)
            why = f"is {CONVERSIONS[kind]}" if kind in CONVERSIONS else f"is skipped. --formats {kind} takes such files"
            self.say(f"warning: {name}, like any other {kind.upper()} file, {why}.")
        return False


class Sample(NamedTuple):
    """Some bytes from a file's last quarter, which tell a file that is being written from one that is replaced."""

    offset: int
    content: bytes

    @classmethod
    def of(cls, path: str | Path, size: int) -> "Sample":
        """Return a sample of a file of this size. It is empty if the file is unreadable, or no more than a header."""
        offset = size * 3 // 4
        return cls(offset, (_read_at(path, offset) or b"") if size > BLOCK else b"")

    def is_part_of(self, path: str | Path) -> bool:
        """Return whether a file has these bytes. A zero fits anything, as a writer may have reserved the room."""
        now = _read_at(path, self.offset)
        if now is None or len(now) < len(self.content):
            return False
        return all(old in (0, new) for old, new in zip(self.content, now, strict=False))


@dataclass(frozen=True)
class _Waiting:
    """A new or changed file that has not been copied yet."""

    version: Version
    sample: Sample
    since: float  # when this version was first seen, in seconds of `time.monotonic`
    is_backlog: bool  # it was there at the first look


class Arrivals:
    """The files under a folder that are new, or have changed. A poll looks only into the folders that have changed."""

    def __init__(
        self, folder: Path, wanted: Callable[[str], bool], known: dict[str, Version], fail: Callable[[Failure], None]
    ) -> None:
        """Watch for the paths that `wanted` accepts. A file in `known` is given only if it has another version."""
        self._root, self._wanted, self._fail = str(folder), wanted, fail
        self._known = {path: version for path, version in known.items() if wanted(path)}
        self._recent = deque(sorted(self._known, key=lambda path: known[path][1]), _RECENT_FILES)
        self._folders: dict[str, tuple[int, float]] = {self._root: (0, 0.0)}  # each one's time, and when that was new
        self._real_folders = {os.path.realpath(folder)}
        self._unreadable: set[str] = set()
        self._waiting: dict[str, _Waiting] = {}
        self._next_sweep, self._is_first_look = 0.0, True

    def ready(self) -> list[tuple[str, Version, bool]]:
        """Return the files that have stopped changing, until each is `done`.

        Each comes with its version, and whether it was there at the first look. The oldest file is the first.
        """
        now = time.monotonic()
        # New files come first, so that one which was renamed while it waited does not count as deleted.
        for path in dict.fromkeys([*self._new_files(now), *self._recent, *self._known_if_due(now), *self._waiting]):
            self._look_at(path, now)
        self._is_first_look = False
        quiet = [(path, file) for path, file in self._waiting.items() if now - file.since >= QUIET_S]
        for path in [path for path, _ in quiet if not self._wanted(path)]:  # previews, whose FITS image came later
            del self._waiting[path]
        quiet = [(path, file) for path, file in quiet if path in self._waiting]
        quiet.sort(key=lambda item: (item[1].version[1], item[0]))
        return [(path, file.version, file.is_backlog) for path, file in quiet]

    def is_closed(self, path: str) -> bool:
        """Return whether a ready file's writer has closed it, or has been waited for long enough."""
        return time.monotonic() - self._waiting[path].since > PATIENCE_S or not _is_open_for_writing(path)

    def done(self, path: str) -> None:
        """Note that a file has been copied, so that `ready` gives it again only if it changes."""
        self._known[path] = self._waiting.pop(path).version
        if path not in self._recent:
            self._recent.append(path)

    @property
    def waiting(self) -> list[str]:
        """The files that have been seen, and not copied."""
        return sorted(self._waiting)

    def _look_at(self, path: str, now: float) -> None:
        """Start or restart the wait for a file if it has changed, and report a version that went before its turn."""
        version, before = version_of(path), self._waiting.get(path)
        if (before.version if before else self._known.get(path)) == version:
            return
        self._waiting.pop(path, None)
        if not self._wanted(path):
            return
        if version and version != self._known.get(path):
            self._waiting[path] = _Waiting(version, Sample.of(path, version[0]), now, self._is_first_look)
        if before and before.sample.content and not before.sample.is_part_of(path) and not self._has_moved(before):
            problem = f"{path} was {'replaced' if version else 'deleted'} before it could be copied, and was missed."
            self._fail(Failure(path, MISSED, f"{problem} Let each file stay for a second or more."))

    def _has_moved(self, file: _Waiting) -> bool:
        return any(other.version == file.version and other.sample == file.sample for other in self._waiting.values())

    def _known_if_due(self, now: float) -> list[str]:
        """Return the known files if it is time to check them, as one can change while its folder's mtime does not."""
        if now < self._next_sweep:
            return []
        self._next_sweep = now + max(_MIN_SWEEP_INTERVAL_S, _SWEEP_INTERVAL_S_PER_FILE * len(self._known))
        return list(self._known)

    def _new_files(self, now: float) -> Iterator[str]:
        """Yield the wanted files that have not been seen, and note any new subfolders."""
        folders = list(self._folders)
        for folder in folders:  # which grows by those that are found
            try:
                entries = self._entries_if_changed(folder, now)
            except OSError as error:
                self._report_unreadable(folder, error)
                continue
            for entry in entries:
                if (
                    entry.path in self._known
                    or entry.path in self._waiting
                    or entry.name.startswith(atomic.SCRATCH_PREFIX)
                ):
                    continue
                if is_folder(entry):
                    folders += [entry.path] if self._is_new_folder(entry.path) else []
                elif self._wanted(entry.path) and not self._is_link_within(entry):
                    yield entry.path

    def _entries_if_changed(self, folder: str, now: float) -> list[os.DirEntry[str]]:
        """Return a folder's entries if it may have changed. A report, a store or other Zarr data counts as empty."""
        changed, (before, since) = Path(folder).stat().st_mtime_ns, self._folders[folder]
        if changed != before:
            self._folders[folder] = changed, now
        elif now - since > _COARSE_CLOCK_S and folder not in self._unreadable:
            return []
        with os.scandir(folder) as listing:
            entries = list(listing)
        self._unreadable.discard(folder)
        names = {entry.name for entry in entries}
        return [] if is_zarr_group(names) or is_report(names) else entries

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
        return entry.is_symlink() and str(Path(os.path.realpath(entry)).parent) in self._real_folders


def _read_at(path: str | Path, offset: int) -> bytes | None:
    """Return the bytes of a sample at `offset`, or None if the file cannot be read."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:  # noqa: PTH123 (a pipe must not block)
            return os.pread(file.fileno(), _SAMPLE_BYTES, offset)
    except OSError:
        return None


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
