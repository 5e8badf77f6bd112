"""What a frame is called in every store."""

import hashlib
import json
import re
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.errors import printable
from lfda_stream.core.frame import FrameInfo
from lfda_stream.readers.fits_stream import plain_name


def frame_id(info: FrameInfo, image: NDArray[Any]) -> str:
    """A name made of the frame's content and its file's name: the same in every store, wherever the file lies."""
    name = printable(plain_name(info.source))
    content = json.dumps([name, info.hdu, info.plane, info.header, zlib.crc32(np.ravel(image).data)])
    return f"{id_stem(name)}_{hashlib.blake2b(content.encode(), digest_size=6).hexdigest()}"


def id_stem(file_name: str) -> str:
    """How the ids of a file's frames begin. It is safe in file names, pages, scripts and spreadsheets."""
    stem = printable(plain_name(file_name)).rsplit(".", 1)[0]
    return re.sub(r"[^A-Za-z0-9.-]+", "_", stem).strip("_.-")[:100] or "frame"
