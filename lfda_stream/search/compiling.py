"""Compiling the search's kernels once, before the workers start."""

from typing import TYPE_CHECKING

from lfda_stream.core import kernel_cache
from lfda_stream.core.workers import Progress

if TYPE_CHECKING:
    from lfda_stream.search.classification.classifier import Verdict
    from lfda_stream.search.classification.features import Seen

_COMPILING = "Compiling the search (once, about 40 s)"


def compile_once(progress: Progress) -> None:
    """Fill a cold cache in this process, and say so, before each worker would do it again for itself."""
    if kernel_cache.is_cold():
        progress(_COMPILING, 0, 1)
        with kernel_cache.filling():
            warm_up()
        progress(_COMPILING, 1, 1)


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, by searching a small image with a star and some trails."""
    import numpy as np

    from lfda_stream.core.params import Params
    from lfda_stream.search.image_search import scene_of, search_scene

    y, x = np.mgrid[:200, :200]
    star = 50 * np.exp(-((x - 50) ** 2 + (y - 150) ** 2) / 5)
    trail = 50 * np.exp(-((x - y) ** 2) / 9)
    flashes = 50 * np.exp(-((x % 25 - 12) ** 2 + (y - 20) ** 2) / 5)
    faint = 0.8 * np.exp(-((x + 2 * y - 400) ** 2) / 25)
    image = np.random.default_rng(0).normal(size=x.shape) + star + trail + flashes + faint
    search_scene(scene_of(image, None), Params(), classifier=_weigh_everything)


def _weigh_everything(seen: "Seen") -> "Verdict":
    """Compute every feature, as the classifier does only for a candidate that is in doubt."""
    from lfda_stream.search.classification.classifier import ARTEFACTS, Verdict

    for artefact in ARTEFACTS:
        artefact(seen)
    return Verdict(1.0, "")
