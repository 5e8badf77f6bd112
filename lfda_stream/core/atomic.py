"""Writes that are either whole or absent, without locks: build under a private name, then rename."""

import contextlib
import os
import secrets
import shutil
import socket
from collections.abc import Callable, Iterator
from pathlib import Path

SCRATCH_PREFIX = ".tmp+"


def scratch_path(folder: Path, label: str) -> Path:
    """A name in `folder` that no other process uses, and that tells `sweep` whose it is."""
    return folder / f"{SCRATCH_PREFIX}{socket.gethostname()}+{os.getpid()}+{secrets.token_hex(4)}+{label}"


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


def sweep(folder: Path, is_superseded: Callable[[str], bool]) -> None:
    """Remove what killed processes left in `folder`.

    Whether a process on another machine lives is unknown, so its work goes only once its label `is_superseded`.
    """
    for path in folder.glob(f"{SCRATCH_PREFIX}*+*+*+*"):
        host, pid, _, label = path.name.removeprefix(SCRATCH_PREFIX).rsplit("+", 3)
        abandoned = _is_dead(int(pid)) if host == socket.gethostname() else is_superseded(label)
        if abandoned:
            if path.is_dir():
                discard(path, folder)
            else:
                path.unlink(missing_ok=True)


def _is_dead(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
