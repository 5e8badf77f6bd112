"""A reader of bz2 files that decompresses block by block, in a fraction of libbz2's time.

No byte is returned before its block's checksum is verified. At the first irregularity, the standard library's `bz2`
takes over, so it alone decides what is an error, and supplies the message.
"""

import bz2
import functools
import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from lfda_stream.readers import bz2_blocks
from lfda_stream.readers.bz2_blocks import LANE_BYTES, LANES, LARGEST_BLOCK, PADDING_WORDS, REFUSED

_BLOCK_MARK, _END_MARK = 0x314159265359, 0x177245385090
_STREAM_MARK = int.from_bytes(b"BZh")
_READ_AHEAD_BYTES = 2_400_000  # more than the largest possible compressed block


class BlockRejected(Exception):
    """The fast decoder gives up on this file, which is damaged or unusual."""


class Bz2Stream(io.BufferedIOBase):
    """A read-only replacement for `bz2.BZ2File`, over a seekable binary file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._fallback: bz2.BZ2File | None = None
        self._rewind()

    def readable(self) -> bool:
        """Return True, since the stream is open for reading."""
        return True

    def tell(self) -> int:
        """Return the position in the decompressed data, in bytes."""
        return self._fallback.tell() if self._fallback else self._place

    def read(self, size: int | None = -1) -> bytes:
        """Return up to `size` decompressed bytes, or all the rest if it is negative or None."""
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(2**20), b""))
        data = bytearray(size)
        return bytes(data[: self.readinto(data)])

    def readinto(self, buffer: Any) -> int:
        """Fill a buffer with decompressed bytes, and return how many there were."""
        target, done = np.frombuffer(buffer, np.uint8), 0
        while done < target.size and (piece := self._take(target.size - done)).size:
            target[done : done + piece.size] = piece
            done += piece.size
        return done + (self._fallback.readinto(target[done:].data) if self._fallback and done < target.size else 0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to a byte offset in the decompressed data, and return it. Going back restarts the decompression."""
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("a place counts from the start")
        if offset < self._place and not self._fallback:
            self._rewind()
        while self._place < offset and self._take(offset - self._place).size:
            pass
        return self._fallback.seek(offset) if self._fallback else self._place

    def _rewind(self) -> None:
        self._file.seek(0)
        self._blocks, self._rest, self._place = blocks(self._file), np.empty(0, np.uint8), 0

    def _take(self, most: int) -> NDArray[np.uint8]:
        """Return up to `most` decompressed bytes; none at the end, or once the standard library has taken over."""
        if not (self._rest.size or self._fallback):
            try:
                self._rest = next(self._blocks, self._rest)
            except BlockRejected:
                self._file.seek(0)
                self._fallback = bz2.BZ2File(self._file)
                if self._fallback.seek(self._place) < self._place:
                    raise OSError("Invalid data stream") from None
        piece, self._rest = self._rest[:most], self._rest[most:]
        self._place += piece.size
        return piece


@functools.cache
def load_kernels() -> None:
    """Load the compiled kernels, which takes about a second, by decompressing a few bytes."""
    Bz2Stream(io.BytesIO(bz2.compress(b"any"))).read()


def blocks(file: BinaryIO) -> Iterator[NDArray[np.uint8]]:
    """Yield the decompressed bytes of each block of each stream in a file, or raise `BlockRejected`.

    Each array is valid only until the next one is requested.
    """
    bits, decoder = _BitReader(file), _BlockDecoder()
    while True:
        mark, level, combined = bits.take(24), bits.take(8) - ord("0"), 0
        _require(mark == _STREAM_MARK and 1 <= level <= 9)
        has_block = _has_block(bits, combined)
        while has_block:
            stated = bits.take(32)
            block = decoder.decode(bits, level * LARGEST_BLOCK // 9)
            _require(bz2_blocks.checksum(block) == stated)
            combined = (combined << 1 & 0xFFFFFFFF | combined >> 31) ^ stated
            has_block = _has_block(bits, combined)  # checked first: libbz2 drops a short last stream that ends badly
            yield block
        bits.take(-bits.place % 8)
        if bits.is_at_end():
            return


def _has_block(bits: "_BitReader", combined: int) -> bool:
    """Read the next marker, and return whether a block follows.

    Otherwise the stream must end here, with the `combined` checksum of all its blocks.
    """
    mark = bits.take(48)
    _require(mark == _BLOCK_MARK or (mark == _END_MARK and bits.take(32) == combined))
    return mark == _BLOCK_MARK


class _BitReader:
    """A buffer that reads a file bit by bit.

    `words` is its content for the kernels, and `place` and `end` are the current and final offsets in it, in bits.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._bytes = file, b""
        self._has_more = True
        self.words, self.place, self.end = np.empty(0, np.uint32), 0, 0

    def fill(self) -> None:
        """Read ahead until the buffer holds a whole block, or the rest of the file."""
        if self._has_more and self.end - self.place < 8 * _READ_AHEAD_BYTES:
            more = self._file.read(2 * _READ_AHEAD_BYTES)
            self._bytes, self._has_more = self._bytes[self.place // 8 :] + more, len(more) == 2 * _READ_AHEAD_BYTES
            padded = self._bytes + bytes(-len(self._bytes) % 4 + 4 * PADDING_WORDS)
            self.words = np.frombuffer(padded, ">u4").astype(np.uint32)
            self.place, self.end = self.place % 8, 8 * len(self._bytes)

    def take(self, count: int) -> int:
        """Consume `count` bits, and return them as an integer."""
        self.fill()
        start, self.place = self.place, self.place + count
        _require(self.place <= self.end)
        return int.from_bytes(self._bytes[start // 8 : (self.place + 7) // 8]) >> (-self.place % 8) & (2**count - 1)

    def is_at_end(self) -> bool:
        """Return whether the whole file has been consumed."""
        self.fill()
        return self.place == self.end


class _BlockDecoder:
    """A decoder of blocks, which reuses its work arrays from one to the next."""

    def __init__(self) -> None:
        self._rows, self._text = np.empty(LARGEST_BLOCK, np.uint32), np.empty(LARGEST_BLOCK, np.uint8)
        self._lanes = np.empty(LANES * LANE_BYTES, np.uint8)  # little of it is ever touched
        self._result = np.empty(2 * LARGEST_BLOCK, np.uint8)

    def decode(self, bits: _BitReader, largest: int) -> NDArray[np.uint8]:
        """Return the next block's bytes. `largest` is the limit on its size in bytes before runs are expanded.

        Expanding the runs can make it up to 52 times as long.
        """
        bits.fill()
        place, size, origin = bz2_blocks.read_block(bits.words, bits.place, bits.end, self._rows[:largest])
        _require(place != REFUSED)
        bits.place, text = place, self._text[:size]
        bz2_blocks.invert_bwt(self._rows[:size], origin, self._lanes, text)
        while (size := bz2_blocks.expand_runs(text, self._result)) > self._result.size:
            self._result = np.empty(size, np.uint8)
        _require(size != REFUSED)
        return self._result[:size]


def _require(condition: bool) -> None:
    if not condition:
        raise BlockRejected
