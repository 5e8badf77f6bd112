"""Why a frame gave what it gave: its search run again, and drawn."""

from pathlib import Path

from matplotlib.figure import Figure

from lfda_stream.failures import printable
from lfda_stream.lookup import find_frame, load_frame
from lfda_stream.params import Params
from lfda_stream.review.figure import stage_figure
from lfda_stream.search import stage_dataset
from lfda_stream.store.results import Results
from lfda_stream.trails.trail import Trail


def show_frame(source: Path, query: str | None, params: Params, results: Results | None) -> tuple[Figure, list[Trail]]:
    """The figure of one frame of a FITS file or a store, and its candidates.

    A trail that was found by following needs other frames, so it is taken from `results`.
    """
    identity, frame = load_frame(source, query, params)
    info = frame.info
    stages = stage_dataset(frame.image, frame.mask, params, nanomaggies=info.nanomaggies)
    columns = {
        str(name).removeprefix("candidate_"): array for name, array in stages.items() if "candidate" in array.dims
    }
    candidates = [
        Trail(**{name: array.values[row].item() for name, array in columns.items()})
        for row in range(stages.sizes["candidate"])
    ]
    if results and (step := results.step(find_frame(results.store, identity).shard, "follow")):
        candidates += [found.trail for found in step.detections() if found.frame_id == identity]
    title = printable(info.source) + f", HDU {info.hdu}" * bool(info.hdu) + f", plane {info.plane}" * bool(info.plane)
    return stage_figure(stages, candidates, params, title), candidates
