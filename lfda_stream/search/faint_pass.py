"""The faint pass: a matched filter on the Radon transform of each layer, which proposes lines to measure."""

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
from lfda_stream.image.pyramid import Layer
from lfda_stream.image.strip import to_pixels
from lfda_stream.search import radon

# Binning, the transform's stepped lines and its fixed lengths each cost a trail a tenth or so of its S/N.
SEED_SHARE = 0.75
PROFILE = np.array([0.13, 0.6, 1.0, 0.6, 0.13], np.float32)  # a trail about 2.3 bins wide
SHORTEST_PX = 80  # shorter sums would mostly give seeds of noise, and a shorter trail still shows in these
TILE_OVERLAP = 64  # bins


def seed_snr(params: FaintParams) -> float:
    """What a rough line must reach. Scores are clipped, so a high `min_snr` cannot be asked of them."""
    return SEED_SHARE * min(params.min_snr, NOISE_FREE_SNR)


def filtered_rows(score: Image) -> tuple[Image, Image]:
    """The input of the transform for lines near a column and, transposed, for lines near a row.

    The filter across the line commutes with the sum along it, so it is applied once, beforehand.
    """
    score = np.ascontiguousarray(score)
    noise = max(min(_line_noise(rows) for rows in (score, score.T)), 0.5)
    steep, shallow = _filter_both_ways(score, PROFILE * np.float32(radon.UNIT / noise))
    return steep, cv2.transpose(shallow)


def _line_noise(rows: Image) -> float:
    """The noise of one row's share in a line, measured on short lines, since neighbouring rows may be correlated."""
    span = 16
    blocks = rows[: len(rows) // span * span].reshape(-1, span, rows.shape[1])
    blocks = blocks[:: max(1, rows.size // 300_000)].sum(1)[:, : rows.shape[1] // 5 * 5]
    sums = (blocks.reshape(-1, 5) * PROFILE).sum(1)
    sums = sums[sums != 0]
    bulk = sums[np.abs(sums) <= 5 * robust_sigma(sums)]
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
    steep, shallow = (radon.steep_lines(rows, threshold, shortest) for rows in filtered_rows(score[tile]))
    peaks = np.concatenate([steep, shallow[:, [0, 2, 1, 4, 3]]])
    peaks[:, 1::2] += tile[1].start
    peaks[:, 2::2] += tile[0].start
    return peaks


def seeds(layers: list[Layer], params: FaintParams, threads: int) -> Iterator[tuple[Layer, Segment, float]]:
    """The peaks of all layers with their S/N, strongest first.

    One trail makes thousands of peaks. Whoever takes a seed must zero what it explains in the layers' scores:
    a seed comes again for as long as it keeps its light, and is passed over once it has lost it.
    """
    queues = [_layer_peaks(layer, params, threads) for layer in layers]
    while True:
        queues = [
            peaks[_first_lit(layer.score, peaks, 0.75 * seed_snr(params)) :]
            for layer, peaks in zip(layers, queues, strict=True)
        ]
        heads = [(peaks[0].tolist(), layer) for layer, peaks in zip(layers, queues, strict=True) if len(peaks)]
        if not heads:
            return
        (snr, x1, y1, x2, y2), layer = max(heads, key=lambda head: head[0][0])
        yield layer, Segment(to_pixels(complex(x1, y1), layer.step), to_pixels(complex(x2, y2), layer.step)), snr


def _layer_peaks(layer: Layer, params: FaintParams, threads: int) -> Vector:
    search = partial(
        _tile_peaks, layer.score, seed_snr(params), max(32, int(max(params.min_length_px, SHORTEST_PX) / layer.step))
    )
    peaks = np.concatenate(map_tiles(search, tiles(layer.score.shape, radon.MAX_ROWS, TILE_OVERLAP), threads))
    return peaks[np.argsort(-peaks[:, 0], kind="stable")]


@njit(cache=True, nogil=True)
def _first_lit(score: Image, peaks: Vector, threshold: float) -> int:
    """The place of the first peak whose line still reaches `threshold`."""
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
