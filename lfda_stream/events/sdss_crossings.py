"""The SDSS frames that a trail's object crossed, whether or not a store has them."""

import math

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params.event_params import EventParams
from lfda_stream.events.arcs import Arcs, Sighting, unit
from lfda_stream.events.prediction import STEP_PX, in_time, points_on
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header


def sdss_frames_crossed(sighting: Sighting, params: EventParams) -> list[sdss.SdssName]:
    """The frames of a trail's SDSS run that its path crosses at a fitting time, from the camera's layout alone."""
    info, arc = sighting.info, Arcs.of([sighting])
    if min(info.run, info.field) < 0 or not (arc.length[0] > 0 and info.row_time_s):
        return []
    reach = arc.length[0] / 2 + math.radians(params.max_gap_deg)
    along = np.arange(-reach, reach, STEP_PX * arc.pixel[0])
    x, y = _scan_pixels(info, points_on(arc, along))
    left, bottom = sdss.cut_origin(Header.parse(info.wcs.encode()))
    columns, x = np.divmod(x + left, sdss.CAMCOL_ARCSEC / info.pixel_scale)
    camcols = info.camcol + columns.astype(int)
    on_a_ccd = (x < sdss.FRAME_SHAPE[1]) & (camcols >= 1) & (camcols <= 6)
    names = set()
    for band in sdss.BANDS:
        rows_later = 2 * sdss.FIELD_ROWS * (sdss.SCAN_ORDER.index(band) - sdss.SCAN_ORDER.index(info.band))
        lit = on_a_ccd & in_time(arc, along, info, y + rows_later, params)
        for overlap in (0, sdss.FRAME_SHAPE[0] - sdss.FIELD_ROWS):  # a field's first rows also end the frame before
            fields = info.field + ((y[lit] + bottom - overlap) // sdss.FIELD_ROWS).astype(int)
            places = set(zip(camcols[lit].tolist(), fields.tolist(), strict=True))
            names |= {sdss.SdssName(info.run, camcol, field, band) for camcol, field in places if field >= 0}
    return sorted(names)


def _scan_pixels(info: FrameInfo, points: Floats) -> tuple[Floats, Floats]:
    """Pixel coordinates that go on evenly beyond the frame, across the scan and along it."""
    centre, right, above = coordinates.pixel_to_vectors(info.wcs, [0, 1, 0], [0, 0, 1])
    across, ahead = right - centre, above - centre
    x = np.arcsin(points @ unit(across)) / np.linalg.norm(across)
    return x, np.arctan2(points @ unit(ahead), points @ centre) / np.linalg.norm(ahead)
