"""Simulated sky with known trails, and SDSS-format files of it: for the demo, the tests and completeness."""

from lfda_stream.simulate.sdss import Place, Scan, sdss_defocus_px, write_frame, write_photoobj
from lfda_stream.simulate.sdss_run import Run
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.stars_and_galaxies import Source
from lfda_stream.simulate.trails import TrueTrail, add_trail

__all__ = [
    "Place",
    "Run",
    "Scan",
    "Sky",
    "Source",
    "TrueTrail",
    "add_trail",
    "sdss_defocus_px",
    "write_frame",
    "write_photoobj",
]
