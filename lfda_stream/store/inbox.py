"""The inbox of `watch`: safe copies of the files that have arrived, which a camera may soon replace or delete."""

import contextlib
import dataclasses
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import DISK_FULL
from lfda_stream.readers.downloads import Downloads
from lfda_stream.store.building import FileTask
from lfda_stream.store.history import Version, version_of
from lfda_stream.store.root import ShardPlan, Store

_CONTENT, _NOTE = "content", "note.json"


@dataclass(frozen=True)
class SafeCopy:
    """A copy of one version of an input file."""

    folder: Path  # its own, in the inbox
    path: str  # of the original
    version: Version  # of the original, when it was copied
    template: ShardPlan  # how to read it

    @property
    def content(self) -> Path | None:
        """The copied bytes, or None if the original could not be read. Reading it again then gives the reason."""
        return self.folder / _CONTENT if (self.folder / _CONTENT).exists() else None

    def task(self, inbox: Path, downloads: Downloads) -> FileTask:
        """Return the task that reads this copy as if it were the original, and leaves its pixels in `inbox`."""
        order = dataclasses.replace(downloads.order(self.path, self.template.options), content=self.content)
        return FileTask(order, self.template.mask, self.template.codec, inbox)

    @property
    def is_only_copy(self) -> bool:
        """Whether the original has been changed or deleted since."""
        return version_of(self.path) != self.version


class Inbox:
    """The safe copies of one watched folder, in the order of their arrival. One thread may add as another removes."""

    def __init__(self, store: Store, folder: Path) -> None:
        self._store, self._folder = store, folder
        names = sorted(folder.glob("[0-9]*"))
        self._next = int(names[-1].name) + 1 if names else 0
        self.copies = list(filter(None, map(_read_copy, names)))
        self.damaged = sorted(set(names) - {copy.folder for copy in self.copies})

    def add(self, path: str, version: Version, template: ShardPlan) -> bool:
        """Copy a file. Return False, and keep nothing, if it is not this version from the start to the end."""
        self._folder.mkdir(exist_ok=True)
        copy = SafeCopy(self._folder / f"{self._next:09d}", path, version, template)
        with atomic.staging(self._store.path, "copy") as stage:
            _copy_content(Path(path), stage / _CONTENT)
            if copy.is_only_copy:
                return False
            (stage / _NOTE).write_text(json.dumps({"path": path, "version": version, "template": template.encode()}))
            atomic.publish(stage, copy.folder)
        self._next += 1
        self.copies.append(copy)
        return True

    def remove(self, copy: SafeCopy) -> None:
        """Delete a copy that is no longer needed."""
        atomic.discard(copy.folder, self._store.path)
        self.copies.remove(copy)


def _copy_content(source: Path, target: Path) -> None:
    """Copy a regular file and its time. If it cannot be read, nothing is left. Only a full disk raises an error."""
    try:
        if source.is_file():
            shutil.copyfile(source, target)
            os.utime(target, ns=(0, source.stat().st_mtime_ns))
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        target.unlink(missing_ok=True)


def _read_copy(folder: Path) -> SafeCopy | None:
    """Return the copy in a folder, or None if it is damaged."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        note = json.loads((folder / _NOTE).read_bytes())
        return SafeCopy(folder, note["path"], tuple(note["version"]), ShardPlan.decode(note["template"]))
    return None
