"""Tile-compressed images, as fpack writes them. astropy unpacks them, but trusts every number in the file."""

import io
import math
import re
import warnings
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.instruments.header import Header
from lfda_stream.readers.fits_stream import FitsFile, Hdu, lone_extension

_TILE_KEYS = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|T(TYPE|FORM)\d+|THEAP"
    r"|Z(IMAGE|CMPTYPE|BITPIX|NAXIS\d*|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|BLANK|SCALE|ZERO)"
)
_POINTERS = {"P": ">i4", "Q": ">i8"}
_BYTES = {"P": 8, "Q": 16, "D": 8, "K": 8, "E": 4, "J": 4, "I": 2}
_MAX_COLUMNS = 9


def unpack_tiles(file: FitsFile, hdu: Hdu) -> NDArray[Any]:
    """All stored values of an HDU in one row, in native byte order."""
    from astropy.io import fits

    # Only the cards that the decompression needs are passed on, so that a malformed one elsewhere does no harm.
    extension = [card for card in hdu.header.split() if _TILE_KEYS.fullmatch(card[:8].strip())]
    data = file.read(hdu).tobytes()
    try:
        _check_tiles(hdu, data)
        whole = io.BytesIO(b"".join(lone_extension(extension, data)))
        del data
        with warnings.catch_warnings(action="ignore"), fits.open(whole, do_not_scale_image_data=True) as hdus:
            values = hdus[1].data
            return values.astype(values.dtype.newbyteorder("="), copy=False).reshape(math.prod(hdu.axes))
    except Exception as error:  # each of the codecs fails in its own way
        raise file.damaged(hdu.number, f"the compressed tiles do not unpack ({error})") from error


def _check_tiles(hdu: Hdu, data: bytes) -> None:
    """Refuse what would make the codecs run on for ever, or write beyond their arrays."""
    header = hdu.header
    tile = [int(header.number(f"ZTILE{n + 1}", default=1 if n else side)) for n, side in enumerate(hdu.axes)]
    counts = [-(-side // step) if step > 0 else 0 for side, step in zip(hdu.axes, tile, strict=True)]
    if not 0 < math.prod(counts) == header.number("NAXIS2"):
        raise ValueError("their number does not fit the image")
    if not 1 <= header.number("TFIELDS") <= _MAX_COLUMNS:
        raise ValueError("TFIELDS is impossible")
    pixels = math.prod(map(min, tile, hdu.axes))
    for packed in _packed_tiles(header, data):
        if packed[:2] == b"\x1f\x8b" and len(zlib.decompressobj(31).decompress(packed, 8 * pixels + 1)) > 8 * pixels:
            raise ValueError("one is far larger than its header declares")


def _packed_tiles(header: Header, data: bytes) -> list[memoryview]:
    """The bytes of each tile in the table's heap."""
    width, height = int(header.number("NAXIS1")), int(header.number("NAXIS2"))
    rows = np.frombuffer(data, np.uint8, width * height).reshape(height, width)
    heap = memoryview(data)[int(header.number("THEAP", default=rows.size)) :]
    tiles, start = [], 0
    for number in range(1, int(header.number("TFIELDS")) + 1):
        code = header.text(f"TFORM{number}").lstrip("1")[:1]
        cells, start = rows[:, start : start + _BYTES[code]], start + _BYTES[code]
        if code in _POINTERS:
            for size, offset in cells.view(_POINTERS[code]).tolist():
                if size and not (size > 0 and 0 <= offset <= len(heap) - size):
                    raise ValueError("one lies outside the file")
                tiles.append(heap[offset : offset + size])
    return tiles
