"""The true trails of a simulated run as detections, made without any pixels."""

from dataclasses import replace

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.frame import FrameInfo
from lfda_stream.events.detection import Detection
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.wcs_cards import wcs_cards
from lfda_stream.search.trail import Trail
from lfda_stream.simulate import Scan

SHAPE = (1489, 2048)


def frame_info(place):
    wcs = wcs_cards(Header(values={key: str(value) for key, value in Scan().wcs_cards(place).items()}), (1, 2))
    start, end = (Scan().tai(place) + np.array([-53.907456, 0])) / 86400
    times = {"mjd_start": start, "mjd_end": end, "row_time_s": 0.026322}
    where = {"run": 1, "wcs": wcs} | place._asdict() | coordinates.footprint(wcs, SHAPE)
    return FrameInfo(source=str(place), path=str(place), height=SHAPE[0], width=SHAPE[1], **times, **where)


def detection(place, start, end, snr=30):
    return Detection.of(Trail(*start, *end, fwhm_px=3.5, snr=snr, flux=1, found_by="faint"), frame_info(place))


def shifted(piece, seconds):
    info, days = piece.info, seconds / 86400
    return replace(piece, info=replace(info, mjd_start=info.mjd_start + days, mjd_end=info.mjd_end + days))


def pieces_of(run):
    """Return the pieces that are long enough to be found, with ends as uncertain as measured ones."""
    rng, pieces = np.random.default_rng(0), []
    for place in run.crossed():
        ends = run._lit_stretch(run.movers[0], place)
        line = np.linspace(*ends, 2000)
        line = line[((line >= 0) & (line <= np.subtract(SHAPE[::-1], 1))).all(axis=1)]
        if len(line) and np.hypot(*(line[-1] - line[0])) > 80:
            pieces.append(detection(place, *(line[[0, -1]] + rng.normal(0, 0.15, (2, 2)))))
    return pieces
