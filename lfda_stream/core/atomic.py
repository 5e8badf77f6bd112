"""Atomic writes: a file or folder is built under a scratch name, and then renamed into place.

A reader therefore sees all of it or none of it, even if the writer is killed, and no locks are needed. A scratch folder
must be on the same file system as the target.
"""

import contextlib
import os
import secrets
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

SCRATCH_PREFIX = ".tmp+"
_ABANDONED_AFTER_S = 30 * 86400  # far longer than a scheduler lets any job run


def scratch_path(folder: Path, label: str) -> Path:
    """Return a path in `folder` that no other process uses.

    Its name holds this machine, this process id and `label`, from which `sweep` tells whether it has been abandoned.
    """
    return folder / f"{SCRATCH_PREFIX}{_pid_namespace()}+{os.getpid()}+{secrets.token_hex(4)}+{label}"


@contextlib.contextmanager
def replacing(target: Path, scratch_folder: Path | None = None) -> Iterator[Path]:
    """Yield a scratch path to write a file to, and rename it to `target` if the block succeeds.

    The scratch file lies in `scratch_folder`, or by default beside `target`.
    """
    scratch = scratch_path(scratch_folder or target.parent, f"file{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def staging(scratch_folder: Path, label: str) -> Iterator[Path]:
    """Yield a new, empty scratch folder, which is removed after the block unless `publish` has renamed it."""
    stage = scratch_path(scratch_folder, label)
    stage.mkdir()
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def publish(stage: Path, target: Path) -> bool:
    """Rename the folder `stage` to `target`, and return whether that succeeded.

    It returns False if another process published `target` first, since a rename never replaces a folder that has files.
    """
    try:
        stage.rename(target)
    except OSError:
        if not target.is_dir():
            raise
        return False
    return True


def discard(folder: Path, scratch_folder: Path) -> None:
    """Delete a folder, if it exists. It is first renamed into `scratch_folder`, so that nobody sees half of it."""
    hidden = scratch_path(scratch_folder, "discarded")
    with contextlib.suppress(FileNotFoundError):
        folder.rename(hidden)
    shutil.rmtree(hidden, ignore_errors=True)


def write_bytes(target: Path, content: bytes, scratch_folder: Path | None = None) -> None:
    """Write `content` to the file `target` atomically, replacing any file of that name."""
    with replacing(target, scratch_folder) as scratch:
        scratch.write_bytes(content)


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a private folder among the system's temporary files, after removing those that killed commands left."""
    root = Path(tempfile.gettempdir())
    sweep(root)
    with staging(root, "lfda-stream") as folder:
        folder.chmod(0o700)
        yield folder


def sweep(folder: Path, is_superseded: Callable[[str], bool] = lambda label: False) -> None:
    """Delete the scratch files and folders that killed processes left in `folder`.

    Those of this machine are deleted if their process is dead. We cannot tell whether a process on another machine or
    in another container is alive. Its work is deleted only after 30 days, or once ``is_superseded(label)`` says that
    nobody needs it any more.
    """
    for path in folder.glob(f"{SCRATCH_PREFIX}*+*+*+*"):
        namespace, pid, _, label = path.name.removeprefix(SCRATCH_PREFIX).rsplit("+", 3)
        if namespace == _pid_namespace() and pid.isdecimal():
            abandoned = _is_dead(int(pid))
        else:
            abandoned = is_superseded(label) or _is_old(path)
        with contextlib.suppress(PermissionError):  # it is another user's
            if abandoned and path.is_dir():
                discard(path, folder)
            elif abandoned:
                path.unlink(missing_ok=True)


def _pid_namespace() -> str:
    """Return a name that is shared by exactly those processes whose process ids mean the same as ours.

    The host's name is not enough, because containers can share it.
    """
    try:
        namespace = f"{Path('/proc/sys/kernel/random/boot_id').read_text()}{Path('/proc/self/ns/pid').readlink()}"
    except OSError:  # not Linux
        namespace = ""
    return f"{socket.gethostname()}@{zlib.crc32(namespace.encode()):08x}"


def _is_old(path: Path) -> bool:
    """Return whether a scratch path has lain untouched for longer than any job can run."""
    try:
        return time.time() - path.lstat().st_mtime > _ABANDONED_AFTER_S
    except FileNotFoundError:
        return False


def _is_dead(pid: int) -> bool:
    """Return whether no process on this machine has the id `pid`."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
