"""A fast Radon transform that reports its peaks at every length.

The transform is the dyadic one of Götz & Druckmüller (1996) and Brady (1998): a line is the sum of its two halves.
The halves are short lines themselves, so searching them costs little more (Nir, Zackay & Ofek 2018, AJ 156, 229).
It is written here because no library gives those partial sums, and in 16-bit integers, which halve the memory
traffic that bounds it.
"""

import math

import numpy as np
from numba import njit

from lfda_stream.core.arrays import Image, Vector

MAX_ROWS = 1024  # of one transform; more would overflow 16 bits, or need a coarser `UNIT`
CACHED_ROWS = 32  # so many fit the processor's cache
_MIN_DRAWN_ROWS = 16  # a line across a corner with fewer is left out of pictures
UNIT = 6  # the integer that stands for one sigma
LIMIT = np.iinfo(np.int16).max // MAX_ROWS  # the largest that MAX_ROWS of can be added


def steep_lines(rows: Image, threshold: float, shortest: int) -> Vector:
    """Return rows of (S/N, x1, y1, x2, y2) for the peaks among lines within 45 degrees of a column.

    `rows` is int16 with a noise of `UNIT`. Lines span at least `shortest` rows.
    """
    buffers = _buffers(rows)
    rightward, _ = _transform(rows, buffers, threshold, shortest)
    leftward, _ = _transform(np.ascontiguousarray(rows[::-1]), buffers, threshold, shortest)
    leftward[:, 2::2] = len(rows) - 1 - leftward[:, 2::2]
    return np.concatenate([rightward, leftward])


def whole_lines(rows: Image) -> tuple[Vector, Vector, Vector]:
    """Return the S/N and two points (x + iy) of every line of the transform's last level, for pictures of it."""
    height, width = rows.shape
    parts = []
    for flipped, first_y, down in ((rows, 0, 1), (np.ascontiguousarray(rows[::-1]), height - 1, -1)):
        _, sums = _transform(flipped, _buffers(rows), math.inf, 2 * MAX_ROWS)
        shift, x = np.nonzero(np.arange(sums.shape[1]) < width + np.arange(len(sums))[:, None])
        start, slope = x - shift, np.maximum(shift, 1e-6) / (len(sums) - 1)
        inside = np.minimum(height, (width - start) / slope) - np.maximum(0, -start / slope)
        snr = sums[shift, x] / (UNIT * np.sqrt(np.maximum(inside, 1)))
        points = (snr, start + 1j * first_y, start + slope + 1j * (first_y + down))
        parts.append([values[inside > _MIN_DRAWN_ROWS] for values in points])
    snr, start, end = (np.concatenate(pair) for pair in zip(*parts, strict=True))
    return snr, start, end


def _buffers(rows: Image) -> Image:
    size = 1 << (len(rows) - 1).bit_length()
    return np.empty((2, size + 1, rows.shape[1] + size), np.int16)  # the last row takes sums that are not kept


@njit(cache=True, nogil=True)
def _transform(rows: Image, buffers: Image, threshold: float, shortest: int) -> tuple[Vector, Image]:
    """Return the peaks of the lines that lean to the right, as `steep_lines` does, and the last level.

    Row `top + shift` of a level holds, at x, the sum along the line that ends at x having moved right by `shift`.
    Rows are addressed by number: in these short loops, making a view of one would cost as much as adding it.
    """
    height, width = rows.shape
    halves, wholes, spare = buffers[0], buffers[1], buffers.shape[1] - 1
    peaks = [(0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    half = 1
    while 2 * half < min(shortest, height, CACHED_ROWS + 1):
        half *= 2
    for top in range(0, height, half):
        _first_levels(rows[top : top + half], halves[top : top + half], wholes[:half])
    while half < height:
        span = 2 * half
        # A line with under half of its rows inside the image is found better as a shorter one.
        lowest = min(threshold * UNIT * math.sqrt(half), 32767) if span >= shortest else 32767
        # Every other pair of halves straddles two whole lines; searching it too catches trails that do.
        for top in range(0, height, half if span >= shortest else span):
            kept, paired = top % span == 0, top + half < height
            for shift in range(span if kept or paired else 0):
                row = top + shift if kept else spare
                highest = _join(halves, top + shift // 2, half if paired else 0, wholes, row, width, shift)
                if paired and highest >= lowest:
                    _note_peaks(wholes[row, : width + shift], lowest, top, span, shift, height, threshold, peaks)
        halves, wholes, half = wholes, halves, span
    table = np.empty((len(peaks), 5))
    for index, peak in enumerate(peaks):
        table[index] = peak
    return table, halves[:spare]


@njit(cache=True, nogil=True)
def _first_levels(rows: Image, result: Image, spare: Image) -> None:
    """Write the whole transform of a few rows into `result`, while they are in the processor's cache."""
    span, width = len(result), rows.shape[1]
    halves, wholes = (spare, result) if round(math.log2(span)) % 2 else (result, spare)
    halves[len(rows) :] = 0
    for y in range(len(rows)):
        for x in range(width):
            halves[y, x] = rows[y, x]
    half = 1
    while half < span:
        for row in range(span):
            shift = row % (2 * half)
            _join(halves, row - shift + shift // 2, half, wholes, row, width, shift)
        halves, wholes, half = wholes, halves, 2 * half


@njit(cache=True, nogil=True)
def _join(halves: Image, upper: int, half: int, wholes: Image, row: int, width: int, shift: int) -> int:
    """Add row `upper`, set against the right, and the row `half` below it, if any, set against the left.

    Returns the highest sum. Unsigned indices spare numba the test for negative ones, which stops vectorising.
    """
    size, gap = width + shift // 2, shift - shift // 2
    lower_size = size if half else 0
    highest = np.int16(0)
    for x in range(min(gap, lower_size), gap):
        wholes[row, np.uintp(x)] = 0
    for x in range(min(gap, lower_size)):
        wholes[row, x] = halves[upper + half, x]
    both = max(lower_size - gap, 0)
    for x in range(both):
        total = np.int16(halves[upper, x] + halves[upper + half, np.uintp(x + gap)])
        wholes[row, np.uintp(x + gap)] = total
        highest = max(highest, total)
    for x in range(size - both):
        wholes[row, np.uintp(x + both + gap)] = halves[upper, np.uintp(x + both)]
    return int(highest)


@njit(cache=True, nogil=True)
def _note_peaks(
    sums: Vector, lowest: float, top: int, span: int, shift: int, height: int, threshold: float, peaks: list
) -> None:
    """Append to `peaks` the local maxima above `threshold` among `sums`: the lines of one length and slope."""
    rows, width, slope = min(span, height - top), sums.size - shift, shift / (span - 1)
    least = np.int16(lowest)
    for x in range(1, sums.size - 1):
        if sums[x] >= least and sums[x] > sums[x - 1] and sums[x] >= sums[x + 1]:
            start = x - shift
            first = max(0.0, -start / slope) if shift else 0.0
            last = min(rows - 1.0, (width - 1 - start) / slope) if shift else rows - 1.0
            snr = sums[x] / (UNIT * math.sqrt(max(last - first + 1, span / 2)))
            if snr >= threshold and last > first + 1:
                peaks.append((snr, start + slope * first, top + first, start + slope * last, top + last))
