"""Why a frame gave what it gave: its search run again, and drawn."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from lfda_stream.core.errors import printable
from lfda_stream.core.params import Params
from lfda_stream.image.scene import Scene
from lfda_stream.review.frame_lookup import find_frame, load_frame
from lfda_stream.review.stage_figure import skipped_figure, stage_figure
from lfda_stream.search.image_search import reason_to_skip
from lfda_stream.search.stages import stage_dataset
from lfda_stream.search.trail import Trail
from lfda_stream.store.result_sets import Results


class Shown(NamedTuple):
    """A frame's figure, and its candidates or why it is not searched."""

    figure: Figure
    candidates: list[Trail]
    skipped: str = ""


def show_frame(source: Path, query: str | None, params: Params, results: Results | None) -> Shown:
    """Search and draw one frame of a FITS file or a store.

    A trail that was found by following needs other frames, so it is taken from `results`.
    """
    identity, frame = load_frame(source, query, params)
    info = frame.info
    title = printable(f"{info.source}, {info.place_in_file}" if info.hdu or info.plane else info.source)
    scene = Scene(frame.image, frame.mask)
    if skipped := reason_to_skip(scene):
        return Shown(skipped_figure(frame.image, frame.mask, f"{title} is not searched: {skipped}"), [], skipped)
    stages = stage_dataset(scene, params, nanomaggies=info.nanomaggies)
    columns = {
        str(name).removeprefix("candidate_"): array for name, array in stages.items() if "candidate" in array.dims
    }
    candidates = [
        Trail(**{name: array.values[row].item() for name, array in columns.items()})
        for row in range(stages.sizes["candidate"])
    ]
    if results and (step := results.step(find_frame(results.store, identity).shard, "follow")):
        candidates += [found.trail for found in step.detections() if found.frame_id == identity]
    return Shown(stage_figure(stages, candidates, params, title), candidates)
