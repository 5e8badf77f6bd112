"""The reduction of video frames to blocks: each pixel's maximum, the frame of that, its mean and its scatter."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numba import njit

from lfda_stream.core.arrays import Image, Image8, Vector
from lfda_stream.core.errors import InputError
from lfda_stream.core.video_block import VideoBlock

BLOCK_FRAMES = 256  # as in RMS; a frame's number then fits one byte
_PARTS = 8  # a block's sums are kept for so many stretches of time, so that those around a peak can be left out
_STEP = 1 / 16  # of a grey level, to which the mean and the scatter are rounded, so that they compress well
_MIN_OWN_FRAMES = 32  # a last block with fewer frames takes the mean and the scatter of the one before


def blocks_of(frames: Iterable[tuple[float, Image8]]) -> Iterator[tuple[Image8, VideoBlock, float]]:
    """Yield the maximum, the summary and the start in seconds of each block of some timed 8-bit frames.

    If the frames end in an `InputError`, those before it are yielded first.
    """
    sums, before, failure = None, None, None
    try:
        for time_s, frame in frames:
            sums = sums or _Sums(frame.shape)
            sums.add(time_s, frame)
            if len(sums.times_s) == BLOCK_FRAMES:
                maximum, before, start_s = sums.summary()
                sums = None
                yield maximum, before, start_s
    except InputError as error:
        failure = error
    if sums:
        maximum, block, start_s = sums.summary()
        if before and len(block.frame_times_s) < _MIN_OWN_FRAMES:
            block = replace(block, mean=before.mean, scatter=before.scatter)
        yield maximum, block, start_s
    if failure:
        raise failure


class _Sums:
    """The running sums of one block, in parts of equal duration that merge in pairs as the block grows."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.times_s: list[float] = []
        self.maximum, self.peak_frame = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
        self.totals = np.zeros((_PARTS, self.maximum.size), np.uint16)
        self.squares = np.zeros((_PARTS, self.maximum.size), np.uint32)
        self.part_frames = 1

    def add(self, time_s: float, frame: Image8) -> None:
        """Add the block's next frame."""
        number = len(self.times_s)
        if number == _PARTS * self.part_frames:
            self.part_frames *= 2
            for sums in (self.totals, self.squares):
                for part in range(_PARTS // 2):
                    np.add(sums[2 * part], sums[2 * part + 1], out=sums[part])
                sums[_PARTS // 2 :] = 0
        part = number // self.part_frames
        peaks = self.maximum.ravel(), self.peak_frame.ravel()
        _add(frame.ravel(), np.uint8(number), *peaks, self.totals[part], self.squares[part])
        self.times_s.append(time_s)

    def summary(self) -> tuple[Image8, VideoBlock, float]:
        """Return the block's maximum, its summary and its start."""
        counts = np.bincount(np.arange(len(self.times_s)) // self.part_frames)
        moments = _without_peak(self.totals, self.squares, counts, self.peak_frame.ravel(), self.part_frames)
        mean, scatter = (np.rint(each / _STEP).reshape(self.maximum.shape) * _STEP for each in moments)
        start_s = self.times_s[0]
        return self.maximum, VideoBlock.of(mean, scatter, self.peak_frame, np.array(self.times_s) - start_s), start_s


@njit(cache=True, nogil=True)
def _add(frame: Vector, number: np.uint8, maximum: Vector, peak_frame: Vector, total: Vector, squares: Vector) -> None:
    """Add one frame to the running maximum and sums."""
    for pixel in range(frame.size):
        value, highest, peak = frame[pixel], maximum[pixel], peak_frame[pixel]
        peak_frame[pixel] = number if value > highest else peak
        maximum[pixel] = max(value, highest)
    for pixel in range(frame.size):
        total[pixel] += frame[pixel]
        squares[pixel] += np.uint16(frame[pixel]) * np.uint16(frame[pixel])


@njit(cache=True, nogil=True)
def _without_peak(
    totals: Image, squares: Image, counts: Vector, peak_frame: Vector, part_frames: int
) -> tuple[Vector, Vector]:
    """Return each pixel's mean and scatter, leaving out the two parts of the block that are nearest to its peak.

    That removes even a slow satellite, which stays on a pixel for a second. Of under four parts, fewer are left out.
    """
    mean, scatter = np.empty(peak_frame.size, np.float32), np.empty(peak_frame.size, np.float32)
    left_out = min(counts.size // 2, 2)
    for pixel in range(peak_frame.size):
        first = int((peak_frame[pixel] + 0.5) / part_frames + 0.5 - left_out / 2)
        first = min(max(first, 0), counts.size - left_out)
        total = square = count = 0.0
        for part in range(counts.size):
            is_kept = (part < first) | (part >= first + left_out)
            total += is_kept * totals[part, pixel]
            square += is_kept * squares[part, pixel]
            count += is_kept * counts[part]
        mean[pixel] = total / count
        scatter[pixel] = np.sqrt(max(square / count - (total / count) ** 2, 0.0))
    return mean, scatter
