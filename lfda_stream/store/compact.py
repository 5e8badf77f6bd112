"""The compact codec, which is lossless and gives the smallest store.

An SDSS frame is a calibrated form of 16-bit counts, which compress far better than its floats. So the codec stores the
counts, the calibration, and corrections for the few pixels that those do not reproduce. Other images take the better of
two general compressors. docs/store.md describes the bytes, which must never change.
"""

import struct
from typing import Any

import numcodecs
import numpy as np
from numpy.typing import NDArray

from lfda_stream.instruments.sdss import Calibration

_PCODEC, _BLOSC, _COUNTS = b"p", b"z", b"s"  # a chunk's first byte, which tells its form
_SIZE = struct.Struct("<I")
_MAX_FRACTION_MISSED = 0.05  # if the counts fail to reproduce more of the pixels, a general form may be smaller
_ZSTD_LEVEL = 3


def encode(block: NDArray[Any], calibration: Calibration | None = None) -> bytes:
    """Return the smallest encoding of a two-dimensional block that decodes to exactly the same bits."""
    block = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
    forms, fraction_missed = [], 1.0
    if calibration and block.dtype == np.float32 and calibration.fits(block.shape):
        as_counts, fraction_missed = _as_counts(block, calibration)
        forms.append(as_counts)
    if fraction_missed > _MAX_FRACTION_MISSED:
        forms.append(_BLOSC + _blosc().encode(block.ravel()))
        forms += [_PCODEC + _pcodec().encode(block.ravel())] if block.itemsize > 1 else []
    for form in sorted(forms, key=len):
        if np.array_equal(decode(form, block.shape, block.dtype).view(np.uint8), block.view(np.uint8)):
            return form
    raise ValueError("the compact codec did not give the pixels back")


def decode(chunk: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the block that `encode` made this chunk of."""
    kind, body = chunk[:1], chunk[1:]
    if kind == _COUNTS:
        return _from_counts(body, shape).view(dtype)
    if kind not in (_PCODEC, _BLOSC):
        raise ValueError(f"a compact chunk of the kind {kind!r} is not known; upgrade lfda-stream")
    return np.frombuffer((_pcodec() if kind == _PCODEC else _blosc()).decode(body), dtype).reshape(shape)


def _as_counts(block: NDArray[Any], calibration: Calibration) -> tuple[bytes, float]:
    """Return an SDSS frame encoded as the camera's counts, and the fraction of pixels that needed a correction."""
    counts, bits = calibration.counts(block), block.view(np.uint32).ravel()
    rebuilt = calibration.pixels(counts).ravel()
    missed = np.flatnonzero(rebuilt != bits)
    gaps, residuals = np.diff(missed, prepend=0).astype(np.uint32), (bits[missed] - rebuilt[missed]).view(np.int32)
    arrays = (calibration.per_count, calibration.sky, calibration.sky_x, calibration.sky_y, counts, gaps, residuals)
    parts = [_pcodec().encode(array.ravel()) if array.size else b"" for array in arrays]
    sized = b"".join(_SIZE.pack(len(part)) + part for part in parts)
    return _COUNTS + _SIZE.pack(calibration.sky.shape[1]) + sized, missed.size / bits.size


def _from_counts(body: bytes, shape: tuple[int, ...]) -> NDArray[np.uint32]:
    """Return the bits of the float32 pixels that `_as_counts` encoded."""
    [sky_width], offset, arrays = _SIZE.unpack_from(body), _SIZE.size, []
    while offset < len(body):
        start = offset + _SIZE.size
        offset = start + _SIZE.unpack_from(body, offset)[0]
        arrays.append(_pcodec().decode(body[start:offset]) if offset > start else np.empty(0, np.int32))
    per_count, sky, sky_x, sky_y, counts, gaps, residuals = arrays
    bits = Calibration(per_count, sky.reshape(-1, sky_width), sky_x, sky_y).pixels(counts.reshape(shape))
    bits.reshape(-1)[np.cumsum(gaps, dtype=np.int64)] += residuals.view(np.uint32)
    return bits


def _pcodec() -> Any:
    return numcodecs.get_codec({"id": "pcodec"})


def _blosc() -> Any:
    return numcodecs.Blosc("zstd", clevel=_ZSTD_LEVEL, shuffle=numcodecs.Blosc.SHUFFLE)
