"""Writes that are either whole or absent, without locks: build under a private name, then rename."""

import contextlib
import os
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

SCRATCH_PREFIX = ".tmp+"
_ABANDONED_S = 30 * 86400  # far longer than a scheduler lets any job run


def scratch_path(folder: Path, label: str) -> Path:
    """A name in `folder` that no other process uses, and that tells `sweep` whose it is."""
    return folder / f"{SCRATCH_PREFIX}{_process_space()}+{os.getpid()}+{secrets.token_hex(4)}+{label}"


@contextlib.contextmanager
def replacing(target: Path, scratch_folder: Path | None = None) -> Iterator[Path]:
    """Give a path to write to, which replaces `target` if the block succeeds."""
    scratch = scratch_path(scratch_folder or target.parent, f"file{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def staging(scratch_folder: Path, label: str) -> Iterator[Path]:
    """Give an empty folder to build in. It is removed unless it gets published."""
    stage = scratch_path(scratch_folder, label)
    stage.mkdir()
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def publish(stage: Path, target: Path) -> bool:
    """Rename a folder into place. False if another process was first: a rename never replaces a folder with files."""
    try:
        stage.rename(target)
    except OSError:
        if not target.is_dir():
            raise
        return False
    return True


def discard(folder: Path, scratch_folder: Path) -> None:
    """Remove a folder, such that nobody sees or publishes half of it."""
    doomed = scratch_path(scratch_folder, "discarded")
    with contextlib.suppress(FileNotFoundError):
        folder.rename(doomed)
    shutil.rmtree(doomed, ignore_errors=True)


def write_bytes(target: Path, content: bytes, scratch_folder: Path | None = None) -> None:
    """Replace a file at one stroke."""
    with replacing(target, scratch_folder) as scratch:
        scratch.write_bytes(content)


def sweep(folder: Path, is_superseded: Callable[[str], bool]) -> None:
    """Remove what killed processes left in `folder`.

    Whether a process of another machine or container lives is unknown, so its work goes only once its label
    `is_superseded`, or it is very old.
    """
    for path in folder.glob(f"{SCRATCH_PREFIX}*+*+*+*"):
        space, pid, _, label = path.name.removeprefix(SCRATCH_PREFIX).rsplit("+", 3)
        if space == _process_space() and pid.isdecimal():
            abandoned = _is_dead(int(pid))
        else:
            abandoned = is_superseded(label) or _is_old(path)
        if abandoned and path.is_dir():
            discard(path, folder)
        elif abandoned:
            path.unlink(missing_ok=True)


def _process_space() -> str:
    """A name for the processes whose ids mean the same as ours. Containers can share a host's name, but not this."""
    try:
        space = f"{Path('/proc/sys/kernel/random/boot_id').read_text()}{Path('/proc/self/ns/pid').readlink()}"
    except OSError:  # not Linux
        space = ""
    return f"{socket.gethostname()}@{zlib.crc32(space.encode()):08x}"


def _is_old(path: Path) -> bool:
    try:
        return time.time() - path.lstat().st_mtime > _ABANDONED_S
    except FileNotFoundError:
        return False


def _is_dead(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
