"""Where numba keeps the compiled kernels. All of this must happen before numba is imported."""

import atexit
import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from lfda_stream import atomic

SHARED_VARIABLE = "LFDA_STREAM_KERNELS"
_VARIABLE = "NUMBA_CACHE_DIR"


def ensure_writable() -> None:
    """Fall back on a temporary folder: numba fails if it can write neither beside the package nor under the home."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~")  # noqa: PTH111 (Path.home raises without one)
    if not os.environ.get(_VARIABLE) and not any(os.access(p, os.W_OK) for p in (Path(__file__).parent, home)):
        os.environ[_VARIABLE] = tempfile.mkdtemp(prefix="lfda-stream-")
        atexit.register(shutil.rmtree, os.environ[_VARIABLE], ignore_errors=True)


@contextlib.contextmanager
def private_copy(shared: Path) -> Iterator[None]:
    """Work on a local copy of the kernels in `shared`, so that a cluster's jobs never write to one cache together.

    The first job on each kind of processor compiles them and, as it ends, leaves them there by one rename.
    """
    compiled = shared / _build_name()
    with tempfile.TemporaryDirectory(prefix="lfda-stream-") as local:
        os.environ[_VARIABLE] = local
        if compiled.is_dir():
            shutil.copytree(compiled, local, dirs_exist_ok=True)
        else:
            from lfda_stream.search import warm_up

            warm_up()  # once, and not in each worker
        try:
            yield
        finally:
            if not compiled.is_dir():
                with contextlib.suppress(OSError), atomic.staging(shared, "kernels") as stage:  # it only saves time
                    shutil.copytree(local, stage, dirs_exist_ok=True)
                    atomic.publish(stage, compiled)


def _build_name() -> str:
    """Differs wherever numba would compile anew."""
    import llvmlite.binding

    changed = max(source.stat().st_mtime_ns for source in Path(__file__).parent.rglob("*.py"))
    return f"{llvmlite.binding.get_host_cpu_name()}-{sys.implementation.cache_tag}-{llvmlite.__version__}-{changed}"
