"""Writing and reading the chunks of one frame of a Zarr array, as compressed bytes with a checksum.

The zarr package writes each array's metadata, but pixels bypass it, for three reasons. A worker must write its frame
before the frame's index is known. zarr reads a missing chunk as the fill value, where we need an error. And it rewrites
a whole file of the sharding codec to add one frame to it.

A file of Zarr's sharding codec holds several chunks and their index. It is called a *pack* here, because a shard is
something else in this store.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numcodecs
import numpy as np
from numpy.typing import NDArray

from lfda_stream.instruments.sdss import Calibration
from lfda_stream.store import compact
from lfda_stream.store.documents import damaged_in_shard

CODECS = ("zstd", "pcodec", "compact")
MAX_CHUNK_SIDE = 2048  # pixels
_ABSENT = 2**64 - 1  # the sharding codec's offset and length of a chunk that is not there
_INDEX_ENTRY_BYTES = 16
_CHECKSUM_BYTES = 4
BLOSC_BLOCK = 2**18  # on SDSS frames, a third faster than Blosc's own choice, and a little smaller
_BLOSC = numcodecs.Blosc("zstd", clevel=1, shuffle=numcodecs.Blosc.BITSHUFFLE, blocksize=BLOSC_BLOCK)

numcodecs.blosc.use_threads = False  # the workers are the parallelism


@dataclass(frozen=True)
class ChunkGrid:
    """How a two-dimensional array is cut into chunks, and how they are compressed."""

    shape: tuple[int, int]  # of the array, as rows and columns
    chunk: tuple[int, int]  # the shape of each chunk
    dtype: np.dtype[Any]
    codec: str = "zstd"  # one of `CODECS`

    @classmethod
    def of_pixels(cls, shape: tuple[int, int], dtype: Any, codec: str = "zstd") -> "ChunkGrid":
        """Return the grid that cuts an image into the fewest equal chunks of at most `MAX_CHUNK_SIDE`.

        8-bit pixels get zstd in place of pcodec, which cannot take them.
        """
        height, width = (math.ceil(side / math.ceil(side / MAX_CHUNK_SIDE)) for side in shape)
        unfit = codec == "pcodec" and np.dtype(dtype).itemsize == 1
        return cls(shape, (height, width), np.dtype(dtype), "zstd" if unfit else codec)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of chunks along each axis."""
        return math.ceil(self.shape[0] / self.chunk[0]), math.ceil(self.shape[1] / self.chunk[1])

    @property
    def size(self) -> int:
        """The number of chunks."""
        return math.prod(self.counts)

    @property
    def fill(self) -> float:
        """The value that pads the chunks at the array's edges."""
        return math.nan if self.dtype.kind == "f" else 0

    def encode(self, array: NDArray[Any], calibration: Calibration | None = None) -> Iterator[bytes]:
        """Yield the compressed chunks of `array` in row order, each with its checksum.

        `calibration` lets the compact codec store an SDSS frame as the camera's counts.
        """
        for window in self._windows():
            block = array[window].astype(self.dtype, copy=False)
            if block.shape != self.chunk:
                padding = [(0, want - have) for want, have in zip(self.chunk, block.shape, strict=True)]
                block = np.pad(block, padding, constant_values=self.fill)
            if self.codec == "compact":
                yield with_checksum(compact.encode(block, calibration))
            else:
                yield with_checksum(self._compressor().encode(block.ravel()))

    def decode(self, chunks: Iterable[bytes]) -> NDArray[Any]:
        """Return the array that `encode` made these chunks of. Their checksums must have been removed."""
        blocks = map(self._decode_chunk, chunks)
        if self.shape == self.chunk:
            [array] = blocks
            return array
        array = np.empty(self.shape, self.dtype)
        for window, block in zip(self._windows(), blocks, strict=True):
            height, width = array[window].shape
            array[window] = block[:height, :width]
        return array

    def _decode_chunk(self, chunk: bytes) -> NDArray[Any]:
        """Return one chunk as a writable array."""
        if self.codec == "compact":
            return np.require(compact.decode(chunk, self.chunk, self.dtype), requirements="W")
        block = np.empty(self.chunk, self.dtype)
        self._compressor().decode(chunk, out=block.reshape(-1))
        return block

    def _windows(self) -> Iterator[tuple[slice, slice]]:
        height, width = self.chunk
        for y, x in itertools.product(range(0, self.shape[0], height), range(0, self.shape[1], width)):
            yield slice(y, y + height), slice(x, x + width)

    def _compressor(self) -> Any:
        return numcodecs.get_codec({"id": "pcodec"}) if self.codec == "pcodec" else _BLOSC


class PackWriter:
    """A writer of one pack, frame by frame: first all chunks, then their index."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._frames: list[list[tuple[int, int]]] = []

    def append(self, chunks: Iterable[bytes]) -> None:
        """Add the chunks of the next frame."""
        with self.path.open("ab") as file:
            self._frames.append([(file.tell(), file.write(chunk)) for chunk in chunks])

    def finish(self, slots: int = 0) -> None:
        """Write the index, with room for at least `slots` chunks of each frame. Unused ones are marked absent."""
        slots = max(slots, *map(len, self._frames))
        entries = [frame + [(_ABSENT, _ABSENT)] * (slots - len(frame)) for frame in self._frames]
        with self.path.open("ab") as file:
            file.write(with_checksum(np.array(entries, "<u8").tobytes()))


def write_image(path: Path, grid: ChunkGrid, image: NDArray[Any], calibration: Calibration | None = None) -> None:
    """Write one frame's pixels as one file: a plain chunk, or a pack if it has several chunks."""
    if grid.size == 1:
        path.write_bytes(next(grid.encode(image, calibration)))
    else:
        path.write_bytes(b"")
        pack = PackWriter(path)
        pack.append(grid.encode(image))
        pack.finish()


def read_image(path: Path, grid: ChunkGrid) -> NDArray[Any]:
    """Return the pixels in a file that `write_image` wrote."""
    return grid.decode(image_chunks(path, grid))


def image_chunks(path: Path, grid: ChunkGrid) -> Iterable[bytes]:
    """Return the chunks in a file that `write_image` wrote, with their checksums verified and removed."""
    return [read_chunk(path)] if grid.size == 1 else read_pack(path, (1, grid.size), 0, grid.size)


def read_chunk(path: Path) -> bytes:
    """Return the content of a file that is one chunk, with its checksum verified and removed."""
    with _open(path) as file:
        return _read_verified(file, path.stat().st_size, path)


def read_pack(path: Path, slots: Sequence[int], frame: int, count: int) -> Iterator[bytes]:
    """Yield the first `count` chunks of one frame in a pack, with their checksums verified and removed.

    `slots` is the shape of the pack's index: the number of frames, and the room for chunks of each.
    """
    with _open(path) as file:
        index_bytes = math.prod(slots) * _INDEX_ENTRY_BYTES + _CHECKSUM_BYTES
        file.seek(max(0, path.stat().st_size - index_bytes))
        index = np.frombuffer(_read_verified(file, index_bytes, path), "<u8")
        for offset, length in index.reshape(*slots, 2)[frame, :count].tolist():
            if offset == _ABSENT:
                raise damaged_in_shard(path, "lacks a chunk")
            file.seek(offset)
            yield _read_verified(file, length, path)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[BinaryIO]:
    """Open a file of a shard for reading, and turn any `OSError` into `Damaged`."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        fault = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error.strerror})"
        raise damaged_in_shard(path, fault) from error


def with_checksum(body: bytes) -> bytes:
    """Return a chunk as it is stored, with its CRC-32C at the end."""
    return body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return numcodecs.CRC32C.checksum(body).to_bytes(_CHECKSUM_BYTES, "little")


def _read_verified(file: BinaryIO, length: int, path: Path) -> bytes:
    body, checksum = file.read(max(0, length - _CHECKSUM_BYTES)), file.read(_CHECKSUM_BYTES)
    if not body or _checksum(body) != checksum:
        raise damaged_in_shard(path, "fails its checksum")
    return body
