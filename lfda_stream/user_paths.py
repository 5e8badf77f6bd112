"""Paths as users type them."""

import os
from pathlib import Path


def user_path(typed: str | os.PathLike[str]) -> Path:
    """The path with a leading ``~`` expanded. Unlike `Path.expanduser`, this lets a file be named ``~old.fits``."""
    return Path(os.path.expanduser(typed))  # noqa: PTH111
