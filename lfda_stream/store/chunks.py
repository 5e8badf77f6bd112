"""One frame's part of a Zarr array, as bytes.

The zarr package writes every array's metadata, but pixels take this shorter way, for three reasons. A worker must
write its frame before the frame's index is known. zarr reads a missing chunk as the fill value, where we need an
error. And it rewrites a whole sharding-codec file to add one frame to it.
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
MAX_CHUNK_SIDE = 2048
_ABSENT = 2**64 - 1  # the sharding codec's offset and length of a chunk that is not there
_INDEX_ENTRY_BYTES = 16
_CHECKSUM_BYTES = 4
BLOSC_BLOCK = 2**18  # on SDSS frames, a third faster than Blosc's own choice, and a little smaller
_BLOSC = numcodecs.Blosc("zstd", clevel=1, shuffle=numcodecs.Blosc.BITSHUFFLE, blocksize=BLOSC_BLOCK)

numcodecs.blosc.use_threads = False  # the workers are the parallelism


@dataclass(frozen=True)
class Grid:
    """How a two-dimensional array is cut into chunks, and how they are compressed."""

    shape: tuple[int, int]
    chunk: tuple[int, int]
    dtype: np.dtype[Any]
    codec: str = "zstd"

    @classmethod
    def of_pixels(cls, shape: tuple[int, int], dtype: Any, codec: str = "zstd") -> "Grid":
        """Equal chunks of at most a tile. pcodec takes no 8-bit numbers."""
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
        """What pads a chunk at the edge."""
        return math.nan if self.dtype.kind == "f" else 0

    def encode(self, array: NDArray[Any], calibration: Calibration | None = None) -> Iterator[bytes]:
        """The chunks of `array`, in row order, each with its checksum."""
        for window in self._windows():
            block = array[window].astype(self.dtype, copy=False)
            if block.shape != self.chunk:
                padding = [(0, want - have) for want, have in zip(self.chunk, block.shape, strict=True)]
                block = np.pad(block, padding, constant_values=self.fill)
            if self.codec == "compact":
                yield checksummed(compact.encode(block, calibration))
            else:
                yield checksummed(self._compressor().encode(block.ravel()))

    def decode(self, chunks: Iterable[bytes]) -> NDArray[Any]:
        """The array that `encode` made these chunks of."""
        blocks = map(self._decoded, chunks)
        if self.shape == self.chunk:
            [array] = blocks
            return array
        array = np.empty(self.shape, self.dtype)
        for window, block in zip(self._windows(), blocks, strict=True):
            height, width = array[window].shape
            array[window] = block[:height, :width]
        return array

    def _decoded(self, chunk: bytes) -> NDArray[Any]:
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


class Pack:
    """Builds one file of Zarr's sharding codec, frame by frame: chunks, then their index."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._frames: list[list[tuple[int, int]]] = []

    def append(self, chunks: Iterable[bytes]) -> None:
        """Add the chunks of the next frame."""
        with self.path.open("ab") as file:
            self._frames.append([(file.tell(), file.write(chunk)) for chunk in chunks])

    def finish(self, slots: int = 0) -> None:
        """Write the index. Frames with fewer chunks than the longest one lack their last ones."""
        slots = max(slots, *map(len, self._frames))
        entries = [frame + [(_ABSENT, _ABSENT)] * (slots - len(frame)) for frame in self._frames]
        with self.path.open("ab") as file:
            file.write(checksummed(np.array(entries, "<u8").tobytes()))


def write_image(path: Path, grid: Grid, image: NDArray[Any], calibration: Calibration | None = None) -> None:
    """Write one frame as one file: a plain chunk, or a pack if it has several."""
    if grid.size == 1:
        path.write_bytes(next(grid.encode(image, calibration)))
    else:
        path.write_bytes(b"")
        pack = Pack(path)
        pack.append(grid.encode(image))
        pack.finish()


def read_image(path: Path, grid: Grid) -> NDArray[Any]:
    """Read what `write_image` wrote."""
    return grid.decode(image_chunks(path, grid))


def image_chunks(path: Path, grid: Grid) -> Iterable[bytes]:
    """The verified chunks in a file that `write_image` wrote."""
    return [read_chunk(path)] if grid.size == 1 else read_pack(path, (1, grid.size), 0, grid.size)


def read_chunk(path: Path) -> bytes:
    """The verified content of a file that is one chunk."""
    with _open(path) as file:
        return _read_verified(file, path.stat().st_size, path)


def read_pack(path: Path, slots: Sequence[int], frame: int, count: int) -> Iterator[bytes]:
    """The first `count` chunks of one frame, verified, from a pack that has `slots` = (frames, chunks of each)."""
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
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        fault = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error.strerror})"
        raise damaged_in_shard(path, fault) from error


def checksummed(body: bytes) -> bytes:
    """A chunk as it is stored."""
    return body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return numcodecs.CRC32C.checksum(body).to_bytes(_CHECKSUM_BYTES, "little")


def _read_verified(file: BinaryIO, length: int, path: Path) -> bytes:
    body, checksum = file.read(max(0, length - _CHECKSUM_BYTES)), file.read(_CHECKSUM_BYTES)
    if not body or _checksum(body) != checksum:
        raise damaged_in_shard(path, "fails its checksum")
    return body
