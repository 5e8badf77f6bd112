"""Compiling the search's kernels once, before the workers start."""

from lfda_stream.core import kernel_cache
from lfda_stream.core.workers import Progress

_COMPILING = "Compiling the search (once, about 30 s)"


def compile_once(progress: Progress) -> None:
    """Fill a cold cache in this process, and say so, before each worker would do it again for itself."""
    if kernel_cache.is_cold():
        progress(_COMPILING, 0, 1)
        with kernel_cache.filling():
            warm_up()
        progress(_COMPILING, 1, 1)


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, by searching a small image with a star and a trail."""
    import numpy as np

    from lfda_stream.search.array_search import find_trails

    y, x = np.mgrid[:200, :200]
    star = 50 * np.exp(-((x - 50) ** 2 + (y - 150) ** 2) / 5)
    trail = 50 * np.exp(-((x - y) ** 2) / 9)
    find_trails(np.random.default_rng(0).normal(size=x.shape) + star + trail)
