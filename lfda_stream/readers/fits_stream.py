"""A streaming reader of the structure of a FITS file: its headers, and where their data lie.

cfitsio and astropy decompress a whole file before they look at it, however large it turns out to be, and do not say
where a truncated file ends. This reader takes only what each header declares, straight into its array.
"""

import bz2
import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import unreadable
from lfda_stream.instruments.header import CARD, Header

BLOCK: Final = 2880  # bytes in a FITS block
# Limits that stop a damaged header from using up memory or time.
MAX_PIXELS: Final = 40_000 * 40_000
MAX_SIDE: Final = 200_000
MAX_HDU_BYTES: Final = 2**37
MAX_HDUS: Final = 20_000
MAX_HEADER_BLOCKS: Final = 1000
MAX_TRAILING_BYTES: Final = 2**20
MAX_CACHED_BYTES: Final = 2**29  # per compressed file; data beyond this are decompressed again when they are needed
DTYPES: Final = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX

_READ_BYTES = 2**20
_FAST_BZ2_MIN_BYTES = 2**20  # libbz2 decompresses a smaller file in less time than numba takes to load
_END = re.compile(rb"(?:.{80})*?(?=END[ \0]{5})", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Hdu:
    """One header and data unit: its number from 0, its header, and where its data lie in the decompressed file."""

    number: int
    header: Header
    start: int  # the offset of its data, in bytes
    size: int  # of its data in bytes, without the padding
    bitpix: int
    axes: tuple[int, ...]  # of its image, NAXIS1 first; none for a table

    @cached_property
    def name(self) -> str:
        """The EXTNAME in capitals, or "" if there is none."""
        return self.header.text("EXTNAME").upper()

    @property
    def tiled(self) -> bool:
        """Whether this is a tile-compressed image, as fpack writes them."""
        return _is_tiled(self.header)


class FitsFile:
    """A plain, bz2 or gzip FITS file, as a context manager.

    Entering it reads every header into `hdus` and checks the file to its end. A damaged file raises an `InputError`.
    If `content` is given, that copy of the file is read, while messages still name `path`.
    """

    def __init__(self, path: str | Path, content: Path | None = None) -> None:
        self.path, self._content = path, content or Path(path)
        self.hdus: list[Hdu] = []
        self.warnings: list[str] = []
        self._cache: dict[int, NDArray[np.uint8]] = {}
        self._streams: list[Any] = []
        self._files = ExitStack()
        self._codec = ""

    def __enter__(self) -> Self:
        with self._translated_errors(), ExitStack() as on_failure:
            on_failure.push(self._files)
            self._walk(self._open())
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._files.close()

    def read(self, hdu: Hdu, start: int = 0, size: int | None = None) -> NDArray[np.uint8]:
        """Return `size` bytes of an HDU's data from offset `start`, by default all. The caller may overwrite them."""
        size = hdu.size if size is None else size
        if hdu.number in self._cache:
            return self._cache.pop(hdu.number) if size == hdu.size else self._cache[hdu.number][start:][:size].copy()
        with self._translated_errors():
            stream = self._stream_before(hdu.start + start)
            stream.seek(hdu.start + start)
            return _read_exactly(stream, size)

    def damaged(self, number: int, fault: str) -> InputError:
        """Return the error for a malformed HDU, given its number and what is wrong with it."""
        return InputError(f"{self.path} is damaged: in HDU {number}, {fault}. Get a new copy.", "damaged FITS")

    def _open(self) -> Any:
        """Open one more stream of the file's decompressed bytes. The first bytes tell the compression."""
        stream: Any = self._files.enter_context(self._content.open("rb"))
        magic = stream.peek(3)
        if magic.startswith(b"BZh"):
            self._codec, stream = "bz2", _open_bz2(stream)
        elif magic.startswith(b"\x1f\x8b"):
            self._codec, stream = "gzip", gzip.GzipFile(fileobj=stream)
        self._streams.append(self._files.enter_context(stream))
        return stream

    def _stream_before(self, offset: int) -> Any:
        """Return the stream that reaches a byte offset most cheaply.

        Seeking backwards restarts a compressed stream, so up to three are open: for images, weights and flags.
        """
        behind = [stream for stream in self._streams if stream.tell() <= offset or not self._codec]
        if behind:
            return max(behind, key=lambda stream: stream.tell())
        return self._open() if len(self._streams) < 3 else self._streams[0]

    def _walk(self, stream: Any) -> None:
        """Read the file from start to end, and add each HDU to `hdus`."""
        block = stream.read(BLOCK)
        if not re.match(rb"SIMPLE *=", block):
            raise self._not_fits(block)
        while not self.hdus or block.startswith(b"XTENSION"):
            if len(self.hdus) == MAX_HDUS:
                raise self._too_large(f"has over {MAX_HDUS:,} HDUs")
            self.hdus.append(self._describe(self._header(stream, block), stream.tell()))
            self._skip_data(stream, self.hdus[-1])
            block = stream.read(BLOCK)
        self._check_trailing_bytes(block + stream.read(MAX_TRAILING_BYTES))

    def _header(self, stream: Any, block: bytes) -> Header:
        """Return the header that starts with `block`, reading on as far as its END card."""
        blocks: list[bytes] = []
        while len(blocks) < MAX_HEADER_BLOCKS:
            if last := _END.match(block):
                return Header.parse(b"".join([*blocks, last[0]]))
            if len(block) < BLOCK:
                raise self._truncated(f"inside the header of HDU {len(self.hdus)}, which has no END card")
            blocks.append(block)
            block = stream.read(BLOCK)
        raise self.damaged(len(self.hdus), "the header has no END card")

    def _describe(self, header: Header, start: int) -> Hdu:
        """Return the HDU for a header whose data begin at the byte `start`. Refuse one that is too large."""
        bitpix, axes = self._layout(header)
        groups = header.text("GROUPS") == "T"
        values = math.prod(axes[1:] if groups else axes) if axes else 0
        if groups or self.hdus:
            values = (values + self._count(header, "PCOUNT", 0)) * (self._count(header, "GCOUNT", 1) or 1)
        size = values * abs(bitpix) // 8
        if _is_tiled(header):
            bitpix, axes = self._layout(header, "Z")
        elif groups or (self.hdus and header.text("XTENSION").upper() not in ("IMAGE", "IUEIMAGE")):
            axes = ()
        sides = sorted(axes)[-2:]
        if len(sides) == 2 and (math.prod(sides) > MAX_PIXELS or (sides[0] > 1 and sides[1] > MAX_SIDE)):
            claim = " x ".join(f"{side:,}" for side in axes)
            raise self._too_large(f"claims {claim} pixels; the limit is 40,000 x 40,000, and {MAX_SIDE:,} on a side")
        if max(size, math.prod(axes) * abs(bitpix) // 8) > MAX_HDU_BYTES:
            raise self._too_large(f"claims more than the limit of {MAX_HDU_BYTES // 2**30} GiB in one HDU")
        return Hdu(len(self.hdus), header, start, size, bitpix, axes)

    def _layout(self, header: Header, prefix: str = "") -> tuple[int, tuple[int, ...]]:
        """Return BITPIX and the lengths of the axes. With the prefix Z, they are those of a tile-compressed image."""
        bitpix = header.integer(f"{prefix}BITPIX")
        if bitpix is None or bitpix not in DTYPES:
            raise self.damaged(len(self.hdus), f"{prefix}BITPIX is {header.text(prefix + 'BITPIX') or 'missing'}")
        count = self._count(header, f"{prefix}NAXIS")
        return bitpix, tuple(self._count(header, f"{prefix}NAXIS{axis + 1}") for axis in range(count))

    def _count(self, header: Header, key: str, default: int | None = None) -> int:
        """Return the value of a keyword that must be an integer of at least 0."""
        value = header.integer(key) if key in header.values else default
        if value is None or value < 0:
            raise self.damaged(len(self.hdus), f"{key} is {header.text(key) or 'missing'}")
        return value

    def _skip_data(self, stream: Any, hdu: Hdu) -> None:
        """Move past an HDU's data, checking that they are complete. Cache them if they had to be decompressed."""
        if self._codec and hdu.size + sum(data.size for data in self._cache.values()) <= MAX_CACHED_BYTES:
            self._cache[hdu.number] = _read_exactly(stream, hdu.size)
        elif hdu.size:
            stream.seek(hdu.start + hdu.size - 1)
            _read_exactly(stream, 1)
        stream.read(-hdu.size % BLOCK)  # many cameras leave the last padding out, which loses nothing

    def _check_trailing_bytes(self, rest: bytes) -> None:
        """Check what follows the last HDU: raise for a broken extension, and warn of anything but padding."""
        if self._codec and len(rest) > MAX_TRAILING_BYTES:
            message = f"{self.path} unpacks to far more than its headers declare. Get a new copy."
            raise InputError(message, "unpacks beyond its headers")
        if rest and b"XTENSION".startswith(rest):
            raise EOFError
        if rest[CARD:].startswith(b"BITPIX"):
            raise self.damaged(len(self.hdus), "the header does not start with XTENSION")
        if rest.strip(b"\0 \r\n"):
            self.warnings.append(f"what follows HDU {len(self.hdus) - 1} is not FITS and was ignored")

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        """Turn errors of reading, decompression and memory into an `InputError` that names the file."""
        try:
            yield
        except EOFError as error:
            where = f"in the middle of its {self._codec} stream" if error.args else "before its headers say it should"
            raise self._truncated(where) from error
        except (OSError, zlib.error) as error:
            if isinstance(error, OSError) and error.errno:
                raise unreadable(self.path, error) from error
            message = f"{self.path} has a corrupt {self._codec} stream ({error}). Download it again."
            raise InputError(message, f"corrupt {self._codec}") from error
        except MemoryError as error:
            message = f"{self.path} does not fit into memory. Use fewer workers, or a larger machine."
            raise InputError(message, "out of memory") from error

    def _truncated(self, where: str) -> InputError:
        size = self._content.stat().st_size
        amount = f"{size / 1e6:.1f} MB" if size >= 1e5 else f"{size} bytes"
        return InputError(f"{self.path} is truncated: it ends after {amount}, {where}. Download it again.", "truncated")

    def _too_large(self, claim: str) -> InputError:
        return InputError(f"{self.path} {claim}. Cut it into parts, or get a new copy if that is wrong.", "too large")

    def _not_fits(self, start: bytes) -> InputError:
        """Return the error for a file that is not FITS, saying what its first bytes suggest that it is."""
        if not start:
            return InputError(f"{self.path} is empty. Download it again.", "empty file")
        if re.search(rb"<(!doctype|html|head|body|\?xml)", start, re.IGNORECASE):
            message = f"{self.path} is an HTML page, not FITS: probably a server's error message. Download it again."
            return InputError(message, "HTML page")
        if start.startswith(b"version https://git-lfs"):
            return InputError(f"{self.path} is a Git LFS pointer, not FITS. Fetch it with git lfs pull.", "not FITS")
        remedy = "Extract it if it is compressed with anything but bz2 or gzip, or get a new copy."
        return InputError(f"{self.path} is not FITS, nor a JPEG, PNG, TIFF or video. {remedy}", "not FITS")


def _open_bz2(file: Any) -> Any:
    """Return a decompressing stream: the standard library's for a small file, and otherwise the faster `Bz2Stream`."""
    if os.fstat(file.fileno()).st_size < _FAST_BZ2_MIN_BYTES:
        return bz2.BZ2File(file)
    from lfda_stream.readers.bz2_stream import Bz2Stream

    return Bz2Stream(file)


def single_extension_file(cards: list[str], data: bytes | memoryview) -> list[bytes | memoryview]:
    """Return the byte strings that, joined, make a FITS file with this one extension, for a library to read."""
    primary = [f"{key:8}= {value:>20}" for key, value in (("SIMPLE", "T"), ("BITPIX", 8), ("NAXIS", 0))]
    return [_header_blocks(primary), _header_blocks(cards), data, bytes(-len(data) % BLOCK)]


def _header_blocks(cards: list[str]) -> bytes:
    text = "".join(card.ljust(CARD) for card in [*cards, "END"])
    return text.ljust(math.ceil(len(text) / BLOCK) * BLOCK).encode()


def _is_tiled(header: Header) -> bool:
    return header.text("ZIMAGE") == "T" and header.text("XTENSION") == "BINTABLE"


def _read_exactly(stream: Any, size: int) -> NDArray[np.uint8]:
    """Return exactly `size` bytes, or raise `EOFError`.

    Memory is touched only as they arrive, so a header that claims too much costs none.
    """
    data = np.empty(size, np.uint8)
    for at in range(0, size, _READ_BYTES):
        piece = data[at : at + _READ_BYTES]
        if stream.readinto(piece.data) < piece.size:
            raise EOFError
    return data
