"""Where numba keeps the compiled kernels. The place must be set before numba is imported."""

import atexit
import contextlib
import importlib.util
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.urls import user_path

SHARED_VARIABLE = "LFDA_STREAM_KERNELS"
_VARIABLE = "NUMBA_CACHE_DIR"
_PACKAGE = Path(__file__).parents[1]


def ensure_writable() -> None:
    """Fall back on a temporary folder: numba fails if it can write neither beside the package nor under the home."""
    if not _can_write(_folder()):
        os.environ[_VARIABLE] = tempfile.mkdtemp(prefix="lfda-stream-")
        atexit.register(shutil.rmtree, os.environ[_VARIABLE], ignore_errors=True)


def is_cold() -> bool:
    """Whether the kernels may still need compiling. numba is not asked: importing it would hold up the workers."""
    try:
        return _receipt().read_text() != _source_stamp()
    except (OSError, ValueError):
        return True


@contextlib.contextmanager
def filling() -> Iterator[None]:
    """Note that the cache is warm, once the block has compiled every kernel."""
    stamp = _source_stamp()
    yield
    with contextlib.suppress(OSError):  # it only saves time
        _folder().mkdir(parents=True, exist_ok=True)
        _receipt().write_text(stamp)


@contextlib.contextmanager
def private_copy(shared: Path) -> Iterator[None]:
    """Work on a local copy of the kernels in `shared`, so that a cluster's jobs never write to one cache together.

    The first job to compile them on each kind of processor leaves them there as it ends, by one rename.
    """
    from llvmlite.binding import get_host_cpu_name

    compiled = shared / f"{get_host_cpu_name()}-{_source_stamp()}"
    with tempfile.TemporaryDirectory(prefix="lfda-stream-") as local:
        os.environ[_VARIABLE] = local
        if compiled.is_dir():
            shutil.copytree(compiled, local, dirs_exist_ok=True)
        try:
            yield
        finally:
            if not (compiled.is_dir() or is_cold()):
                with contextlib.suppress(OSError), atomic.staging(shared, "kernels") as stage:  # it only saves time
                    shutil.copytree(local, stage, dirs_exist_ok=True)
                    atomic.publish(stage, compiled)


def _folder() -> Path:
    """The first of numba's choices that can be written, or else the last."""
    chosen = [Path(folder)] if (folder := os.environ.get(_VARIABLE)) else []
    users = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "numba"
    return next(filter(_can_write, [*chosen, _PACKAGE / "__pycache__"]), users)


def _can_write(folder: Path) -> bool:
    nearest = next(filter(os.path.lexists, [folder, *folder.absolute().parents]))
    return os.access(nearest, os.W_OK)


def _receipt() -> Path:
    return _folder() / f"lfda-stream.{sys.implementation.cache_tag}.compiled"


def _source_stamp() -> str:
    """Changes with Python, with numba and with this package, as numba's own index does."""
    numba = importlib.util.find_spec("numba")
    sources = [*_PACKAGE.rglob("*.py"), *([Path(numba.origin)] if numba and numba.origin else [])]
    return f"{sys.implementation.cache_tag}-{max(source.stat().st_mtime_ns for source in sources)}"
