"""The folder in which numba caches the kernels: the search's inner loops, which it compiles on first use.

Compiling takes about 40 s, so it should happen once, and not in every worker or cluster job. numba reads the folder's
location when it is imported, so that must be set first.
"""

import atexit
import contextlib
import importlib.util
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.urls import user_path

SHARED_VARIABLE = "LFDA_STREAM_KERNELS"  # job scripts set it to the folder that `private_copy` shares
_NUMBA_VARIABLE = "NUMBA_CACHE_DIR"
_PACKAGE = Path(__file__).parents[1]


def ensure_writable() -> None:
    """Point numba at a temporary folder if it can write neither beside the package nor in the home folder.

    numba would otherwise fail.
    """
    if not _can_write(_cache_folder()):
        until_exit = contextlib.ExitStack()
        atexit.register(until_exit.close)
        os.environ[_NUMBA_VARIABLE] = str(until_exit.enter_context(atomic.temporary_folder()))


def is_cold() -> bool:
    """Return whether the kernels may still need compiling.

    It reads the stamp that `filling` left. Asking numba would mean importing it, which would delay the workers' start.
    """
    try:
        return _stamp_file().read_text() != _source_stamp()
    except (OSError, ValueError):
        return True


@contextlib.contextmanager
def filling() -> Iterator[None]:
    """Record that the cache is complete, after a block that compiles every kernel."""
    stamp = _source_stamp()
    yield
    with contextlib.suppress(OSError):  # it only saves time
        _cache_folder().mkdir(parents=True, exist_ok=True)
        _stamp_file().write_text(stamp)


@contextlib.contextmanager
def private_copy(shared: Path) -> Iterator[None]:
    """Give numba a local copy of the kernels in the folder `shared`, for the length of the block.

    A cluster's jobs thus never write to one cache at the same time. The first job that compiles the kernels on each
    kind of processor adds them to `shared` when it ends, by one atomic rename.
    """
    from llvmlite.binding import get_host_cpu_name

    compiled = shared / f"{get_host_cpu_name()}-{_source_stamp()}"
    with atomic.temporary_folder() as local:
        os.environ[_NUMBA_VARIABLE] = str(local)
        if compiled.is_dir():
            shutil.copytree(compiled, local, dirs_exist_ok=True)
        try:
            yield
        finally:
            if not (compiled.is_dir() or is_cold()):
                with contextlib.suppress(OSError), atomic.staging(shared, "kernels") as stage:  # it only saves time
                    shutil.copytree(local, stage, dirs_exist_ok=True)
                    atomic.publish(stage, compiled)


def _cache_folder() -> Path:
    """Return the folder that numba will use: the first writable one of its choices, or else the last of them."""
    chosen = [Path(folder)] if (folder := os.environ.get(_NUMBA_VARIABLE)) else []
    in_home = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "numba"
    return next(filter(_can_write, [*chosen, _PACKAGE / "__pycache__"]), in_home)


def _can_write(folder: Path) -> bool:
    """Return whether we may write to `folder`, or may create it if it does not exist."""
    nearest = next(filter(os.path.lexists, [folder, *folder.absolute().parents]))
    return os.access(nearest, os.W_OK)


def _stamp_file() -> Path:
    """Return the file that holds the `_source_stamp` for which the kernels were compiled."""
    return _cache_folder() / f"lfda-stream.{sys.implementation.cache_tag}.compiled"


def _source_stamp() -> str:
    """Return a text that changes whenever Python, numba or this package does, which makes numba compile again."""
    numba = importlib.util.find_spec("numba")
    sources = [*_PACKAGE.rglob("*.py"), *([Path(numba.origin)] if numba and numba.origin else [])]
    return f"{sys.implementation.cache_tag}-{max(source.stat().st_mtime_ns for source in sources)}"
