"""The search of one frame, which picks the method that suits its kind."""

from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.search.image_search import search_image
from lfda_stream.search.trail import Findings


def findings_of(frame: Frame, params: Params, method: str = "full", threads: int = 1) -> Findings:
    """Search a block of video by its motion, and any other frame as an image. The paper's method knows no motion."""
    if frame.block and method != "paper":
        from lfda_stream.search.motion import search_block

        return search_block(frame.image, frame.block, frame.mask, params)
    nanomaggies = frame.info.nanomaggies
    return search_image(frame.signal, frame.mask, params, method=method, nanomaggies=nanomaggies, threads=threads)
