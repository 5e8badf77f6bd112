"""The faint pass: a matched filter on the Radon transform of each pyramid level.

Its peaks are *seeds*: rough lines, which `examine` refines.
"""

import math
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.params import NOISE_FREE_SNR, FaintParams
from lfda_stream.image.background import robust_sigma
from lfda_stream.image.geometry import Segment, Tile, map_tiles, tiles
from lfda_stream.image.pyramid import PyramidLevel
from lfda_stream.image.strip import to_pixels
from lfda_stream.search import radon

# Binning, the transform's stepped lines and its fixed lengths each cost a trail a tenth or so of its S/N.
_SEED_FRACTION = 0.75
PROFILE = np.array([0.13, 0.6, 1.0, 0.6, 0.13], np.float32)  # a trail about 2.3 bins wide
SHORTEST_PX = 80  # shorter sums would mostly give seeds of noise, and a shorter trail still shows in these
_MIN_ROWS = 32  # bins: the transform's shortest lines
TILE_OVERLAP = 64  # bins: a trail that crosses a border shows in at least one tile
_NOISE_ROWS, _NOISE_BINS = 16, 300_000  # the length of the lines whose scatter gives the noise; the bins sampled
_MIN_NOISE, _OUTLIER_SIGMA = 0.5, 5  # of a mostly masked level; lines beyond this hold a trail


def seed_snr(params: FaintParams) -> float:
    """Return the S/N that a seed must reach. Scores are clipped, so a high `min_snr` cannot be asked of them."""
    return _SEED_FRACTION * min(params.min_snr, NOISE_FREE_SNR)


def filtered_rows(score: Image) -> tuple[Image, Image]:
    """Return the input of the transform for lines near a column and, transposed, for lines near a row.

    The filter across the line commutes with the sum along it, so it is applied once, beforehand.
    """
    score = np.ascontiguousarray(score)
    noise = max(min(_line_noise(rows) for rows in (score, score.T)), _MIN_NOISE)
    steep, shallow = _filter_both_ways(score, PROFILE * np.float32(radon.UNIT / noise))
    return steep, cv2.transpose(shallow)


def _line_noise(rows: Image) -> float:
    """Return the noise that one row adds to a line, measured on short lines, since rows may be correlated."""
    span = _NOISE_ROWS
    blocks = rows[: len(rows) // span * span].reshape(-1, span, rows.shape[1])
    blocks = blocks[:: max(1, rows.size // _NOISE_BINS)].sum(1)[:, : rows.shape[1] // PROFILE.size * PROFILE.size]
    sums = (blocks.reshape(-1, PROFILE.size) * PROFILE).sum(1)
    sums = sums[sums != 0]
    bulk = sums[np.abs(sums) <= _OUTLIER_SIGMA * robust_sigma(sums)]
    return float(bulk.std()) / math.sqrt(span) if bulk.size else 0.0


@njit(cache=True, nogil=True, fastmath=True)
def _filter_both_ways(score: Image, taps: Vector) -> tuple[Image, Image]:
    """Filter along the rows and along the columns, into the transform's integers. A border of two stays zero."""
    along_rows, along_columns = np.zeros(score.shape, np.int16), np.zeros(score.shape, np.int16)
    far, near, middle, limit = taps[0], taps[1], taps[2], np.float32(radon.LIMIT)
    for y in range(2, score.shape[0] - 2):
        for x in range(score.shape[1] - 4):
            own = middle * score[y, x + 2]
            across = own + near * (score[y, x + 1] + score[y, x + 3]) + far * (score[y, x] + score[y, x + 4])
            along_rows[y, x + 2] = np.int32(np.rint(min(max(across, -limit), limit)))
        for x in range(score.shape[1]):
            down = middle * score[y, x] + near * (score[y - 1, x] + score[y + 1, x])
            down += far * (score[y - 2, x] + score[y + 2, x])
            along_columns[y, x] = np.int32(np.rint(min(max(down, -limit), limit)))
    return along_rows, along_columns


def _tile_peaks(score: Image, threshold: float, shortest: int, tile: Tile) -> Vector:
    """Return rows of (S/N, x1, y1, x2, y2), in bins, for the peaks of a tile's transform in every direction."""
    steep, shallow = (radon.steep_lines(rows, threshold, shortest) for rows in filtered_rows(score[tile]))
    peaks = np.concatenate([steep, shallow[:, [0, 2, 1, 4, 3]]])
    peaks[:, 1::2] += tile[1].start
    peaks[:, 2::2] += tile[0].start
    return peaks


def seeds(
    levels: list[PyramidLevel], params: FaintParams, threads: int
) -> Iterator[tuple[PyramidLevel, Segment, float]]:
    """Yield the seeds of all levels, each with its level and its S/N, strongest first.

    One trail makes thousands of peaks. Whoever takes a seed must zero what it explains in the levels' scores:
    a seed comes again for as long as it keeps its flux, and is skipped once it has lost it.
    """
    queues = [_level_peaks(level, params, threads) for level in levels]
    while True:
        queues = [
            peaks[_first_lit(level.score, peaks, _SEED_FRACTION * seed_snr(params)) :]
            for level, peaks in zip(levels, queues, strict=True)
        ]
        heads = [(peaks[0].tolist(), level) for level, peaks in zip(levels, queues, strict=True) if len(peaks)]
        if not heads:
            return
        (snr, x1, y1, x2, y2), level = max(heads, key=lambda head: head[0][0])
        yield level, Segment(to_pixels(complex(x1, y1), level.step), to_pixels(complex(x2, y2), level.step)), snr


def _level_peaks(level: PyramidLevel, params: FaintParams, threads: int) -> Vector:
    """Return the `_tile_peaks` of a whole level, strongest first."""
    shortest = max(_MIN_ROWS, int(max(params.min_length_px, SHORTEST_PX) / level.step))
    search = partial(_tile_peaks, level.score, seed_snr(params), shortest)
    peaks = np.concatenate(map_tiles(search, tiles(level.score.shape, radon.MAX_ROWS, TILE_OVERLAP), threads))
    return peaks[np.argsort(-peaks[:, 0], kind="stable")]


@njit(cache=True, nogil=True)
def _first_lit(score: Image, peaks: Vector, threshold: float) -> int:
    """Return the index of the first peak whose line still reaches the S/N `threshold`, or the number of peaks."""
    for place in range(len(peaks)):
        _, x1, y1, x2, y2 = peaks[place]
        steep = abs(y2 - y1) >= abs(x2 - x1)
        count = int(max(abs(y2 - y1), abs(x2 - x1))) + 1
        total = 0.0
        for index in range(count):
            x, y = int(x1 + (x2 - x1) * index / (count - 1) + 0.5), int(y1 + (y2 - y1) * index / (count - 1) + 0.5)
            for side in range(-1, 2):
                column, line = (x + side, y) if steep else (x, y + side)
                if 0 <= column < score.shape[1] and 0 <= line < score.shape[0]:
                    total += PROFILE[2 + side] * score[line, column]
        if total >= threshold * math.sqrt(count * (1 + 2 * PROFILE[1] ** 2)):
            return place
    return len(peaks)
