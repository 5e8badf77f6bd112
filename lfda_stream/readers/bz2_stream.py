"""A bz2 file read block by block, in a fraction of libbz2's time.

No byte is given before its block's checksum has been met. At the first thing that is not plainly right, the standard
library reads the file instead, so it alone decides what is an error, and words it.
"""

import bz2
import functools
import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from lfda_stream.readers import bz2_blocks
from lfda_stream.readers.bz2_blocks import LANE_BYTES, LANES, LARGEST_BLOCK, REFUSED, SPARE_WORDS

_BLOCK_MARK, _END_MARK = 0x314159265359, 0x177245385090
_STREAM_MARK = int.from_bytes(b"BZh")
_AHEAD_BYTES = 2_400_000  # more than a block of the longest codes takes


class NotAccepted(Exception):
    """The file is damaged, or unusual."""


class Bz2Stream(io.BufferedIOBase):
    """As `bz2.BZ2File` for reading, over a file that can seek."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._library: bz2.BZ2File | None = None
        self._rewind()

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._library.tell() if self._library else self._place

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(2**20), b""))
        data = bytearray(size)
        return bytes(data[: self.readinto(data)])

    def readinto(self, buffer: Any) -> int:
        target, done = np.frombuffer(buffer, np.uint8), 0
        while done < target.size and (piece := self._take(target.size - done)).size:
            target[done : done + piece.size] = piece
            done += piece.size
        return done + (self._library.readinto(target[done:].data) if self._library and done < target.size else 0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("a place counts from the start")
        if offset < self._place and not self._library:
            self._rewind()
        while self._place < offset and self._take(offset - self._place).size:
            pass
        return self._library.seek(offset) if self._library else self._place

    def _rewind(self) -> None:
        self._file.seek(0)
        self._blocks, self._rest, self._place = blocks(self._file), np.empty(0, np.uint8), 0

    def _take(self, most: int) -> NDArray[np.uint8]:
        """The next bytes; none at the end, or once the library has taken over."""
        if not (self._rest.size or self._library):
            try:
                self._rest = next(self._blocks, self._rest)
            except NotAccepted:
                self._file.seek(0)
                self._library = bz2.BZ2File(self._file)
                if self._library.seek(self._place) < self._place:
                    raise OSError("Invalid data stream") from None
        piece, self._rest = self._rest[:most], self._rest[most:]
        self._place += piece.size
        return piece


@functools.cache
def load_kernels() -> None:
    """Spend now the second that the first file would."""
    Bz2Stream(io.BytesIO(bz2.compress(b"any"))).read()


def blocks(file: BinaryIO) -> Iterator[NDArray[np.uint8]]:
    """The content of each block of each stream, which lasts until the next is asked for."""
    bits, unpacker = _Bits(file), _Unpacker()
    while True:
        mark, level, combined = bits.take(24), bits.take(8) - ord("0"), 0
        _demand(mark == _STREAM_MARK and 1 <= level <= 9)
        has_block = _has_block(bits, combined)
        while has_block:
            stated = bits.take(32)
            block = unpacker.unpack(bits, level * LARGEST_BLOCK // 9)
            _demand(bz2_blocks.checksum(block) == stated)
            combined = (combined << 1 & 0xFFFFFFFF | combined >> 31) ^ stated
            has_block = _has_block(bits, combined)  # first, since the library drops a short last stream that ends badly
            yield block
        bits.take(-bits.place % 8)
        if bits.is_at_end():
            return


def _has_block(bits: "_Bits", combined: int) -> bool:
    """Whether another block follows, rather than the stream's end with the checksum of all its blocks."""
    mark = bits.take(48)
    _demand(mark == _BLOCK_MARK or (mark == _END_MARK and bits.take(32) == combined))
    return mark == _BLOCK_MARK


class _Bits:
    """A window on a file, as big-endian words."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._bytes = file, b""
        self._has_more = True
        self.words, self.place, self.end = np.empty(0, np.uint32), 0, 0

    def fill(self) -> None:
        """Have a block's worth ahead, or all that there is."""
        if self._has_more and self.end - self.place < 8 * _AHEAD_BYTES:
            more = self._file.read(2 * _AHEAD_BYTES)
            self._bytes, self._has_more = self._bytes[self.place // 8 :] + more, len(more) == 2 * _AHEAD_BYTES
            padded = self._bytes + bytes(-len(self._bytes) % 4 + 4 * SPARE_WORDS)
            self.words = np.frombuffer(padded, ">u4").astype(np.uint32)
            self.place, self.end = self.place % 8, 8 * len(self._bytes)

    def take(self, count: int) -> int:
        """The next bits, as a number."""
        self.fill()
        start, self.place = self.place, self.place + count
        _demand(self.place <= self.end)
        return int.from_bytes(self._bytes[start // 8 : (self.place + 7) // 8]) >> (-self.place % 8) & (2**count - 1)

    def is_at_end(self) -> bool:
        """Whether the file has nothing more."""
        self.fill()
        return self.place == self.end


class _Unpacker:
    """The room that each block needs in turn."""

    def __init__(self) -> None:
        self._rows, self._text = np.empty(LARGEST_BLOCK, np.uint32), np.empty(LARGEST_BLOCK, np.uint8)
        self._lanes = np.empty(LANES * LANE_BYTES, np.uint8)  # little of it is ever touched
        self._result = np.empty(2 * LARGEST_BLOCK, np.uint8)

    def unpack(self, bits: _Bits, largest: int) -> NDArray[np.uint8]:
        """The next block. Runs make it up to 52 times as long as `largest`."""
        bits.fill()
        place, size, origin = bz2_blocks.read_block(bits.words, bits.place, bits.end, self._rows[:largest])
        _demand(place != REFUSED)
        bits.place, text = place, self._text[:size]
        bz2_blocks.unsort(self._rows[:size], origin, self._lanes, text)
        while (size := bz2_blocks.expand_runs(text, self._result)) > self._result.size:
            self._result = np.empty(size, np.uint8)
        _demand(size != REFUSED)
        return self._result[:size]


def _demand(condition: bool) -> None:
    if not condition:
        raise NotAccepted
