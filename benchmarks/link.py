"""How long linking takes, for trails spread over a survey and for trails crowded into one field."""

import argparse
import math
import time

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.detection import Detection
from lfda_stream.events.link import link
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.wcs_cards import wcs_cards
from lfda_stream.search.trail import Trail

PIECES = 4
SIDE, STRIDE = 2000, 3800  # of a detector, and from one to the next, px
SCALE_DEG = 0.396 / 3600


def pieces(rng, ra, dec, mjd):
    """Yield one object's trails across a row of detectors that lies along its path."""
    turn = rng.uniform(0, math.pi)
    cos, sin = SCALE_DEG * math.cos(turn), SCALE_DEG * math.sin(turn)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec, "CRPIX2": 1}
    cards |= {"CD1_1": cos, "CD1_2": -sin, "CD2_1": sin, "CD2_2": cos}
    for piece in range(PIECES):
        header = Header(values={key: str(value) for key, value in (cards | {"CRPIX1": -STRIDE * piece}).items()})
        times = {"mjd_start": mjd, "mjd_end": mjd + 54 / 86400}
        wcs = wcs_cards(header, (1, 2))
        info = FrameInfo(source="", path="", height=SIDE, width=SIDE, wcs=wcs, pixel_scale=0.396, **times)
        y1, y2 = rng.normal(1000, 0.3, 2)
        yield Detection.of(Trail(0, y1, SIDE - 1, y2, fwhm_px=4, snr=20, flux=1, found_by="faint"), info)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="trails")
    events = parser.parse_args().count // PIECES
    rng = np.random.default_rng(0)
    layouts = {
        "whole sky, ten years": (*coordinates.to_degrees(rng.normal(size=(events, 3))), rng.uniform(0, 3650, events)),
        "one field, an object a minute": (*rng.uniform(10, 12, (2, events)), np.arange(events) / 1440),
    }
    for name, (ra, dec, days) in layouts.items():
        detections = [piece for where in zip(ra, dec, 55000 + days, strict=True) for piece in pieces(rng, *where)]
        start = time.process_time()
        links = link(detections, EventParams())
        seconds = time.process_time() - start
        right = np.mean(links.event == np.arange(len(detections)) // PIECES * PIECES)
        print(f"{name}: {len(detections)} trails in {seconds:.1f} s; {right:.2%} in the right event")


if __name__ == "__main__":
    main()
