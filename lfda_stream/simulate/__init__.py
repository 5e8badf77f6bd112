"""Simulated images with known trails, for the demo, the tests, completeness and the classifier's training.

Start with `Sky`, which builds one image step by step, and `Run`, which simulates a whole SDSS run. `add_trail` injects
a trail into any image, and `write_frame` and `write_photoobj` write files in the SDSS archive's formats.
`Video` simulates a meteor camera.
"""

from lfda_stream.simulate.sdss import Place, Scan, sdss_defocus_px, write_frame, write_photoobj
from lfda_stream.simulate.sdss_run import Run
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.sources import Source
from lfda_stream.simulate.trails import TrueTrail, add_trail
from lfda_stream.simulate.video import MovingObject, Video

__all__ = [
    "MovingObject",
    "Place",
    "Run",
    "Scan",
    "Sky",
    "Source",
    "TrueTrail",
    "Video",
    "add_trail",
    "sdss_defocus_px",
    "write_frame",
    "write_photoobj",
]
