"""The bytes of a chunk in the compact codec. docs/store.md describes them, and they must never change."""

import struct
from typing import Any

import numcodecs
import numpy as np
from numpy.typing import NDArray

from lfda_stream.instruments.sdss import Calibration

_PCODEC, _BLOSC, _COUNTS = b"p", b"z", b"s"
_SIZE = struct.Struct("<I")
_MOST_MISSES = 0.05  # of the pixels; with more, the frame is no longer the camera's, and a general codec may do better
_ZSTD_LEVEL = 3


def encode(block: NDArray[Any], calibration: Calibration | None = None) -> bytes:
    """The smallest form of a two-dimensional block, which has been decoded again and found the same."""
    block = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
    forms, share_missed = [], 1.0
    if calibration and block.dtype == np.float32 and calibration.fits(block.shape):
        as_counts, share_missed = _as_counts(block, calibration)
        forms.append(as_counts)
    if share_missed > _MOST_MISSES:
        forms.append(_BLOSC + _blosc().encode(block.ravel()))
        forms += [_PCODEC + _pcodec().encode(block.ravel())] if block.itemsize > 1 else []
    for form in sorted(forms, key=len):
        if np.array_equal(decode(form, block.shape, block.dtype).view(np.uint8), block.view(np.uint8)):
            return form
    raise ValueError("the compact codec did not give the pixels back")


def decode(chunk: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The block that `encode` made a chunk of."""
    kind, body = chunk[:1], chunk[1:]
    if kind == _COUNTS:
        return _from_counts(body, shape).view(dtype)
    if kind not in (_PCODEC, _BLOSC):
        raise ValueError(f"a compact chunk of the kind {kind!r} is not known; upgrade lfda-stream")
    return np.frombuffer((_pcodec() if kind == _PCODEC else _blosc()).decode(body), dtype).reshape(shape)


def _as_counts(block: NDArray[Any], calibration: Calibration) -> tuple[bytes, float]:
    counts, bits = calibration.counts(block), block.view(np.uint32).ravel()
    rebuilt = calibration.pixels(counts).ravel()
    missed = np.flatnonzero(rebuilt != bits)
    gaps, residuals = np.diff(missed, prepend=0).astype(np.uint32), (bits[missed] - rebuilt[missed]).view(np.int32)
    arrays = (calibration.per_count, calibration.sky, calibration.sky_x, calibration.sky_y, counts, gaps, residuals)
    parts = [_pcodec().encode(array.ravel()) if array.size else b"" for array in arrays]
    sized = b"".join(_SIZE.pack(len(part)) + part for part in parts)
    return _COUNTS + _SIZE.pack(calibration.sky.shape[1]) + sized, missed.size / bits.size


def _from_counts(body: bytes, shape: tuple[int, ...]) -> NDArray[np.uint32]:
    [sky_width], place, arrays = _SIZE.unpack_from(body), _SIZE.size, []
    while place < len(body):
        start = place + _SIZE.size
        place = start + _SIZE.unpack_from(body, place)[0]
        arrays.append(_pcodec().decode(body[start:place]) if place > start else np.empty(0, np.int32))
    per_count, sky, sky_x, sky_y, counts, gaps, residuals = arrays
    bits = Calibration(per_count, sky.reshape(-1, sky_width), sky_x, sky_y).pixels(counts.reshape(shape))
    bits.reshape(-1)[np.cumsum(gaps, dtype=np.int64)] += residuals.view(np.uint32)
    return bits


def _pcodec() -> Any:
    return numcodecs.get_codec({"id": "pcodec"})


def _blosc() -> Any:
    return numcodecs.Blosc("zstd", clevel=_ZSTD_LEVEL, shuffle=numcodecs.Blosc.SHUFFLE)
