"""Paths as users type them."""

import os
import shlex
from pathlib import Path

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url


def user_path(typed: str | os.PathLike[str]) -> Path:
    """The path with a leading ``~`` expanded. Unlike `Path.expanduser`, this lets a file be named ``~old.fits``."""
    if is_url(os.fspath(typed)):
        raise InputError("A URL stands where a path on the disk is needed. Only inputs and --catalog take URLs.")
    return Path(os.path.expanduser(typed))  # noqa: PTH111


def quoted(path: str | os.PathLike[str]) -> str:
    """The path as one word of a shell command, for a script or for the user to copy from a message."""
    return shlex.quote(str(user_path(path)))
