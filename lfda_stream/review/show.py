"""The work of the show command: repeat one frame's search, and draw every stage of it."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from lfda_stream.core.errors import printable
from lfda_stream.core.params import Params
from lfda_stream.image.scene import Scene
from lfda_stream.review.frame_lookup import find_frame, load_frame
from lfda_stream.review.stage_figure import oriented, skipped_figure, stage_figure
from lfda_stream.search.image_search import reason_to_skip
from lfda_stream.search.stages import frame_stages
from lfda_stream.search.trail import Trail
from lfda_stream.store.result_sets import Results


class ShownFrame(NamedTuple):
    """The figure of one frame's search, with the candidates that it shows."""

    figure: Figure
    candidates: list[Trail]  # accepted and rejected
    skipped: str = ""  # why the frame is not searched, if it is not


def show_frame(source: Path, query: str | None, params: Params, results: Results | None) -> ShownFrame:
    """Search the frame that `query` names in a file or a store, and return its figure and candidates.

    A trail that was found by following one in another frame cannot be found from this frame alone, so such trails are
    taken from the store's `results`.
    """
    identity, frame = load_frame(source, query, params)
    info = frame.info
    title = printable(f"{info.source}, {info.place_in_file}" if info.hdu or info.plane else info.source)
    if skipped := reason_to_skip(Scene(frame.signal, frame.mask)):
        figure = skipped_figure(frame.image, frame.mask, f"{title} is not searched: {skipped}")
        return ShownFrame(oriented(figure, info.top_down), [], skipped)
    stages = frame_stages(frame, params)
    names = [str(name) for name, array in stages.items() if "candidate" in array.dims]
    rows = zip(*(stages[name].values.tolist() for name in names), strict=True)
    fields = [name.removeprefix("candidate_") for name in names]
    candidates = [Trail(**dict(zip(fields, row, strict=True))) for row in rows]
    if results and (step := results.step(find_frame(results.store, identity).shard, "follow")):
        candidates += [found.trail for found in step.detections() if found.frame_id == identity]
    return ShownFrame(oriented(stage_figure(stages, candidates, params, title), info.top_down), candidates)
