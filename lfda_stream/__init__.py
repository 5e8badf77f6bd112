"""Find satellite and meteor trails in sky-survey images.

`find_trails` searches one image. For many files, `ingest_files` copies them into a store, `detect_store` searches the
store, and `trail_table` returns a row for each trail. Every name in ``__all__`` keeps working in later releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lfda_stream.core import kernel_cache
from lfda_stream.core.version import __version__ as __version__

if TYPE_CHECKING:
    from lfda_stream.core.errors import InputError
    from lfda_stream.core.params import Params
    from lfda_stream.detect import detect_store
    from lfda_stream.find import find_trails
    from lfda_stream.ingest import ingest_files
    from lfda_stream.results.identify import identify_store
    from lfda_stream.results.tables import frame_table, trail_table
    from lfda_stream.results.verify import verify_store
    from lfda_stream.review.completeness import measure_completeness
    from lfda_stream.review.frame_lookup import stages
    from lfda_stream.search.trail import Trail
    from lfda_stream.store.dataset import open_store
    from lfda_stream.watch import watch_folder


__all__ = [
    "InputError",
    "Params",
    "Trail",
    "detect_store",
    "find_trails",
    "frame_table",
    "identify_store",
    "ingest_files",
    "measure_completeness",
    "open_store",
    "stages",
    "trail_table",
    "verify_store",
    "watch_folder",
]

# Each name is imported when it is first used: xarray, astropy and numba take seconds, and every worker starts here.
_MODULE_OF = {
    "InputError": "core.errors",
    "Params": "core.params",
    "Trail": "search.trail",
    "detect_store": "detect",
    "find_trails": "find",
    "frame_table": "results.tables",
    "identify_store": "results.identify",
    "ingest_files": "ingest",
    "measure_completeness": "review.completeness",
    "open_store": "store.dataset",
    "stages": "review.frame_lookup",
    "trail_table": "results.tables",
    "verify_store": "results.verify",
    "watch_folder": "watch",
}

kernel_cache.ensure_writable()


def __getattr__(name: str) -> Any:
    """Import a public name from its module, and return it."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
