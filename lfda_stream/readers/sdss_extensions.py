"""The calibration and the sky that follow the image in an SDSS frame's file."""

import numpy as np

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.sdss_calibration import Calibration
from lfda_stream.readers.fits_stream import FitsFile
from lfda_stream.readers.fits_tables import tables_in

_SKY_COLUMNS = ["ALLSKY", "XINTERP", "YINTERP"]


def read_calibration(file: FitsFile) -> Calibration | None:
    """None for a file of another layout."""
    if len(file.hdus) < 3 or file.hdus[1].bitpix != -32 or len(file.hdus[1].axes) != 1:
        return None
    try:
        table = next(
            (table for table in tables_in(file) if table.upper_names == _SKY_COLUMNS and table.rows == 1), None
        )
        if table is None:
            return None
        with np.errstate(all="ignore"):
            sky, sky_x, sky_y = (column[0].astype(np.float32) for column in table.read(range(len(_SKY_COLUMNS))))
        per_count = file.read(file.hdus[1]).view(">f4").astype(np.float32)
        sky_width = int(table.header.text("TDIM1").strip("()").partition(",")[0])
        return Calibration(per_count, sky.reshape(-1, sky_width), sky_x, sky_y)
    except (InputError, ValueError):  # the frame is stored all the same, in a general form
        return None
