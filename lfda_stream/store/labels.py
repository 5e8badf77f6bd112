"""What xarray is told about each frame, in a shard and in a whole store alike."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import CATALOG_OBJECT, IMAGE_SOURCE, INVALID
from lfda_stream.core.failures import printable
from lfda_stream.core.frame import FrameInfo

PIXEL_DIMS: Final = ("frame", "y", "x")
ATTRIBUTES: Final[dict[str, dict[str, Any]]] = {
    "image": {"long_name": "the file's physical pixel values"},
    "mask": {
        "flag_masks": [CATALOG_OBJECT, IMAGE_SOURCE, INVALID],
        "flag_meanings": "catalog_object image_source invalid",
    },
    "time": {"long_name": "start of the exposure of row 0, UTC"},
}
_TEXTS: Final = ("source", "path", "band", "wcs", "header")
_NUMBERS: Final = ("hdu", "plane", "run", "camcol", "field")
LABELS: Final = ("frame_id", *_TEXTS, *_NUMBERS, "time", "record")  # the arrays along `frame` alone in a shard
_UNIX_EPOCH_MJD: Final = 40587
_LONGEST_DAYS: Final = 100_000  # from 1970: nanoseconds in 64 bits reach no further


def labels(frame_ids: Sequence[str], infos: Sequence[FrameInfo]) -> dict[str, NDArray[Any]]:
    """An array along `frame` for each label."""
    columns = {"frame_id": np.array(frame_ids, object)}
    columns |= {name: np.array([printable(getattr(info, name)) for info in infos], object) for name in _TEXTS}
    columns |= {name: np.array([getattr(info, name) for info in infos], np.int64) for name in _NUMBERS}
    days = np.array([info.mjd_start for info in infos]) - _UNIX_EPOCH_MJD
    known = np.abs(days) < _LONGEST_DAYS
    time = np.round(np.where(known, days, 0) * 86_400_000).astype("datetime64[ms]")
    time[~known] = np.datetime64("NaT", "ms")
    return columns | {"time": time}
