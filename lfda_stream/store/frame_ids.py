"""The id of a frame, which is the same in every store."""

import hashlib
import json
import re

from lfda_stream.core.errors import printable
from lfda_stream.core.formats import plain_name
from lfda_stream.core.frame import FrameInfo


def frame_id(info: FrameInfo) -> str:
    """Return a frame's id: the stem of its file's name, and a hash of that name, the header and the pixels.

    The id depends neither on the file's folder nor on whether the file is compressed.
    """
    name, pixels_crc = printable(plain_name(info.source)), int(info.pixel_digest[-8:], 16)
    content = json.dumps([name, info.hdu, info.plane, info.header, pixels_crc])
    return f"{id_stem(name)}_{hashlib.blake2b(content.encode(), digest_size=6).hexdigest()}"


def id_stem(file_name: str) -> str:
    """Return how the ids of a file's frames begin: its stem, made safe for file names, HTML and spreadsheets."""
    stem = printable(plain_name(file_name)).rsplit(".", 1)[0]
    return re.sub(r"[^A-Za-z0-9.-]+", "_", stem).strip("_.-")[:100] or "frame"
