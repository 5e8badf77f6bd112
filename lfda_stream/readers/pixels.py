"""Decoding of an HDU's bytes, plain or tile-compressed, into two-dimensional images of physical values."""

import io
import math
import re
import warnings
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import linear_flux
from lfda_stream.instruments.times import CADENCE_KEYS, is_time_axis
from lfda_stream.readers.fits_stream import DTYPES, FitsFile, Hdu, single_extension_file

# The keywords, column formats and column count of a tile-compressed image, as fpack writes them.
_TILE_KEYS = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|T(TYPE|FORM)\d+|THEAP"
    r"|Z(IMAGE|CMPTYPE|BITPIX|NAXIS\d*|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|BLANK|SCALE|ZERO)"
)
_POINTER_DTYPES = {"P": ">i4", "Q": ">i8"}
_CELL_BYTES = {"P": 8, "Q": 16, "D": 8, "K": 8, "E": 4, "J": 4, "I": 2}
_MAX_COLUMNS = 9


_COLOUR_AXIS = re.compile(r"RGB|COLOU?R|BAND|FILTER|WAVE|AWAV|FREQ|VELO|VRAD|VOPT|FELO|ENER|STOKES", re.IGNORECASE)


def decompress_tiles(file: FitsFile, hdu: Hdu) -> NDArray[Any]:
    """Return the unscaled values of a tile-compressed image as a flat array in native byte order.

    astropy does the decompression, but it trusts every number in the file, so the tiles are checked first.
    """
    from astropy.io import fits

    # Only the cards that the decompression needs are passed on, so that a malformed one elsewhere does no harm.
    extension = [card for card in hdu.header.split() if _TILE_KEYS.fullmatch(card[:8].strip())]
    data = file.read(hdu).tobytes()
    try:
        _check_tiles(hdu, data)
        whole = io.BytesIO(b"".join(single_extension_file(extension, data)))
        del data
        with warnings.catch_warnings(action="ignore"), fits.open(whole, do_not_scale_image_data=True) as hdus:
            values = hdus[1].data
            return values.astype(values.dtype.newbyteorder("="), copy=False).reshape(math.prod(hdu.axes))
    except Exception as error:  # each of the codecs fails in its own way
        raise file.damaged(hdu.number, f"the compressed tiles do not unpack ({error})") from error


def _check_tiles(hdu: Hdu, data: bytes) -> None:
    """Raise `ValueError` for tiles that would make a codec run for ever, or write beyond its arrays."""
    header = hdu.header
    tile = [int(header.number(f"ZTILE{n + 1}", default=1 if n else side)) for n, side in enumerate(hdu.axes)]
    counts = [-(-side // step) if step > 0 else 0 for side, step in zip(hdu.axes, tile, strict=True)]
    if not 0 < math.prod(counts) == header.number("NAXIS2"):
        raise ValueError("their number does not fit the image")
    if not 1 <= header.number("TFIELDS") <= _MAX_COLUMNS:
        raise ValueError("TFIELDS is impossible")
    pixels = math.prod(map(min, tile, hdu.axes))
    for raw in _compressed_tiles(header, data):
        if raw[:2] == b"\x1f\x8b" and len(zlib.decompressobj(31).decompress(raw, 8 * pixels + 1)) > 8 * pixels:
            raise ValueError("one is far larger than its header declares")


def _compressed_tiles(header: Header, data: bytes) -> list[memoryview]:
    """Return the compressed bytes of each tile, from the table's heap."""
    width, height = int(header.number("NAXIS1")), int(header.number("NAXIS2"))
    rows = np.frombuffer(data, np.uint8, width * height).reshape(height, width)
    heap = memoryview(data)[int(header.number("THEAP", default=rows.size)) :]
    tiles, start = [], 0
    for number in range(1, int(header.number("TFIELDS")) + 1):
        code = header.text(f"TFORM{number}").lstrip("1")[:1]
        cells, start = rows[:, start : start + _CELL_BYTES[code]], start + _CELL_BYTES[code]
        if code in _POINTER_DTYPES:
            for size, offset in cells.view(_POINTER_DTYPES[code]).tolist():
                if size and not (size > 0 and 0 <= offset <= len(heap) - size):
                    raise ValueError("one lies outside the file")
                tiles.append(heap[offset : offset + size])
    return tiles


def is_image(hdu: Hdu) -> bool:
    """Return whether an HDU holds pixels in two dimensions or more."""
    return len(hdu.axes) >= 2 and all(hdu.axes)


class Planes:
    """The two-dimensional images of one HDU: a single one, or one for each step of a time cube.

    There are `count` planes of `shape` (rows, columns), each with `colours` channels. `axes` are the FITS numbers of
    the axes along x and y, and `steps` is that of the axis through the planes, or 0 if there is none.
    """

    def __init__(self, file: FitsFile, hdu: Hdu, header: Header, *, as_version_1: bool = False) -> None:
        """`as_version_1` ignores ZBLANK and asinh scaling as release 1.0 did, whose frame ids depend on that."""
        self.file, self.hdu, self.header, self.as_version_1 = file, hdu, header, as_version_1
        lengths = dict(enumerate(hdu.axes, start=1))
        long = [axis for axis in lengths if lengths[axis] > 1]
        self.interleaved = len(long) == 3 and lengths[long[0]] == 3 and min(lengths[axis] for axis in long[1:]) > 4
        flat = [axis for axis in lengths if axis not in long]
        self.axes = sorted([*long[self.interleaved :], *flat][:2])
        self.shape = lengths[self.axes[1]], lengths[self.axes[0]]
        others = [axis for axis in long if axis not in self.axes]
        coloured = bool(others) and (self.interleaved or _is_colour(header, others[0], lengths[others[0]]))
        self.colours = lengths[others.pop(0)] if coloured else 1
        self.steps = others[0] if others else 0
        self.count = math.prod(lengths[axis] for axis in others)

    def image(self, plane: int) -> NDArray[Any]:
        """Return one plane, counted from 0, in physical values. A colour image gives the mean of its channels."""
        if self.colours == 1:
            return self._values(plane, 1).reshape(self.shape)
        if self.interleaved:
            layers: Any = self._values(0, self.colours).reshape(-1, self.colours).T
        else:
            layers = (self._values(plane * self.colours + colour, 1) for colour in range(self.colours))
        total = np.zeros(math.prod(self.shape))
        with np.errstate(all="ignore"):
            for layer in layers:
                total += layer
            total /= self.colours
            return total.astype(np.result_type(layer, np.float32)).reshape(self.shape)

    def _values(self, first: int, count: int) -> NDArray[Any]:
        """Return the physical values of `count` stored images, starting with number `first`, as a flat array."""
        pixels = math.prod(self.shape)
        if self.hdu.tiled:
            stored = self._decompressed[first * pixels :][: count * pixels]
        else:
            dtype = np.dtype(DTYPES[self.hdu.bitpix])
            size = pixels * dtype.itemsize
            stored = self.file.read(self.hdu, first * size, count * size).view(dtype)
            if not dtype.isnative:
                stored = stored.byteswap(inplace=True).view(dtype.newbyteorder("="))
        header = self.hdu.header
        if self.as_version_1:
            return _physical(stored, header, ["BLANK"])
        return linear_flux(_physical(stored, header, ["BLANK", "ZBLANK"] if self.hdu.tiled else ["BLANK"]), header)

    @cached_property
    def _decompressed(self) -> NDArray[Any]:
        return decompress_tiles(self.file, self.hdu)


def _is_colour(header: Header, axis: int, length: int) -> bool:
    """Return whether an axis runs through colours: by its CTYPE, or by a length of 3 where no cadence is given."""
    if is_time_axis(header, axis):
        return False
    if _COLOUR_AXIS.match(header.text(f"CTYPE{axis}")):
        return True
    return length == 3 and not header.text(*CADENCE_KEYS)


def _physical(stored: NDArray[Any], header: Header, blank_keys: list[str]) -> NDArray[Any]:
    """Return the values with BZERO, BSCALE and BLANK applied, in the smallest type that loses nothing.

    Blank pixels become NaN. `stored` may be overwritten.
    """
    scale, zero = header.number("BSCALE", default=1) or 1, header.number("BZERO", default=0)
    whole = stored.dtype.kind in "iu"
    blanks: Any = np.False_
    for blank in {header.integer(key) for key in blank_keys if whole} - {None}:
        blanks = blanks | (stored == blank)
    if scale == 1 and not blanks.any():
        if zero == 0:
            return stored
        sign_bit = 2 ** (8 * stored.itemsize - 1)
        if whole and zero == (sign_bit if stored.dtype.kind == "i" else -sign_bit):
            bits = stored.view(f"u{stored.itemsize}")
            bits ^= sign_bit
            return bits if zero > 0 else bits.view("i1")
    exact = stored.itemsize <= 2 and scale % 1 == zero % 1 == 0 and abs(scale) * 2**15 + abs(zero) <= 2**24
    values: NDArray[Any] = stored.astype(np.float32 if exact else np.float64)
    with np.errstate(all="ignore"):
        values *= scale
        values += zero
    values[blanks] = np.nan
    return values
