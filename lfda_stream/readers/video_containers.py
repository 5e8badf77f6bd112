"""The containers of video (MP4, MOV, AVI and Matroska): their first bytes, their stated length, and their date.

Only the outermost structure is read here. The frames are the decoder's business.
"""

import io
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from lfda_stream.core.frame import SECONDS_PER_DAY

_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")  # old QuickTime files have no ftyp
_EBML, _SEGMENT, _INFO, _CLUSTER, _DATE = 0x1A45DFA3, 0x18538067, 0x1549A966, 0x1F43B675, 0x4461  # Matroska's IDs
_MP4_EPOCH_MJD, _MATROSKA_EPOCH_MJD = 16480, 51910  # 1904 and 2001
_PLAUSIBLE_MJD = (51911, 88069)  # 2001 to 2100: an unset clock gives the epoch of the format, or 1970, or 2000
_UNKNOWN_RIFF_SIZES = (0, 0xFFFFFFFF)  # left by a writer that could not seek back


@dataclass(frozen=True)
class Outline:
    """What a container says of itself."""

    stated_bytes: int  # the length that the file should at least have; 0 if it does not say
    created_mjd: float = math.nan  # UTC


def container_of(start: bytes) -> str:
    """Return FFmpeg's name for the container of a file that begins with these bytes, or "" if it is none of ours."""
    if start[:4] == b"RIFF" and start[8:12] == b"AVI ":
        return "avi"
    if start[:4] == _EBML.to_bytes(4):
        return "matroska"
    return "mov" if start[4:8] in _FIRST_BOXES else ""


def outline_of(file: BinaryIO, container: str) -> Outline:
    """Return the outline of an open video file, whose `container_of` is known."""
    size = file.seek(0, io.SEEK_END)
    return {"mov": _mp4_outline, "avi": _avi_outline, "matroska": _matroska_outline}[container](file, size)


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    """Return `count` bytes from `start`, with zeros for those beyond the file's end."""
    file.seek(start)
    return file.read(count).ljust(count, b"\0")


def _plausible(mjd: float) -> float:
    return mjd if _PLAUSIBLE_MJD[0] < mjd < _PLAUSIBLE_MJD[1] else math.nan


def _mp4_outline(file: BinaryIO, size: int) -> Outline:
    """Return the outline of an MP4 or MOV file, which has its date in the box moov/mvhd."""
    stated, seconds = 0, 0
    for name, start, end in _boxes(file, 0, size):
        if name in (b"moov", b"moof", b"mdat"):  # some cameras append bytes that are no box
            stated = end
        for inner, at, _ in _boxes(file, start, min(end, size)) if name == b"moov" else ():
            if inner == b"mvhd":
                header = _read(file, at, 12)
                seconds = int.from_bytes(header[4:] if header[0] == 1 else header[4:8])  # version 1 has 64 bits
    return Outline(stated, _plausible(_MP4_EPOCH_MJD + seconds / SECONDS_PER_DAY))


def _boxes(file: BinaryIO, start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the name of each MP4 box between two offsets, and the offsets at which its content begins and ends."""
    while start + 8 <= end:
        length, name, long_length = struct.unpack(">I4sQ", _read(file, start, 16))
        header, length = (16, long_length) if length == 1 else (8, length or end - start)
        if length < header:
            return
        yield name, start + header, start + length
        start += length


def _avi_outline(file: BinaryIO, size: int) -> Outline:
    """Return the outline of an AVI file, which is a RIFF chunk for each gigabyte. Its dates have no time zone."""
    stated = 0
    while stated < size:
        name, length = struct.unpack("<4sI", _read(file, stated + stated % 2, 8))
        if name != b"RIFF" or length in _UNKNOWN_RIFF_SIZES:
            break
        stated += stated % 2 + 8 + length
    return Outline(stated)


def _matroska_outline(file: BinaryIO, size: int) -> Outline:
    """Return the outline of an MKV or WebM file, which has its date in the element Segment/Info/DateUTC."""
    segment = _element(file, _SEGMENT, 0, size)
    info = segment and _element(file, _INFO, segment[0], min(segment[1] or size, size))
    date = info and _element(file, _DATE, info[0], min(info[1], size))
    nanoseconds = int.from_bytes(_read(file, date[0], 8), signed=True) if date else 0
    return Outline(segment[1] if segment else 0, _plausible(_MATROSKA_EPOCH_MJD + nanoseconds / 1e9 / SECONDS_PER_DAY))


def _element(file: BinaryIO, wanted: int, start: int, end: int) -> tuple[int, int] | None:
    """Return where the content of a Matroska element begins and ends, if it lies between two offsets.

    The end is 0 if it is not stated, as in a live recording.
    """
    while start < end:
        head = _read(file, start, 18)
        name_bytes = 9 - head[0].bit_length()  # the leading zeros of a number give its length
        size_bytes = 9 - head[name_bytes].bit_length()
        name, unknown = int.from_bytes(head[:name_bytes]), 2 ** (7 * size_bytes) - 1
        length = int.from_bytes(head[name_bytes:][:size_bytes]) & unknown
        start += name_bytes + size_bytes
        if name == wanted:
            return start, 0 if length == unknown else start + length
        if name == _CLUSTER or max(name_bytes, size_bytes) > 8:
            break
        start += length
    return None
