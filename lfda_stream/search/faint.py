"""The faint pass: a matched filter on the Radon transform of each layer, which proposes lines to measure."""

import math
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from numba import njit

from lfda_stream.arrays import Image, Vector
from lfda_stream.params.search import NOISE_FREE_SNR, FaintParams
from lfda_stream.scene.layers import CLIP_SIGMA, Layer
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.sky import robust_sigma
from lfda_stream.search import radon
from lfda_stream.search.tiles import Tile, map_tiles, tiles

# Binning, the transform's stepped lines and its fixed lengths each cost a trail a tenth or so of its S/N.
SEED_SHARE = 0.75
PROFILE = np.array([0.13, 0.6, 1.0, 0.6, 0.13], np.float32)  # a trail about 2.3 bins wide
TILE_OVERLAP = 64  # bins


def seed_snr(params: FaintParams) -> float:
    """What a rough line must reach. Scores are clipped, so a high `min_snr` cannot be asked of them."""
    return SEED_SHARE * min(params.min_snr, NOISE_FREE_SNR)


def scores(layer: Layer) -> Image:
    """Each bin in sigma, clipped, and weighted down where the noise is higher than elsewhere."""
    root = cv2.sqrt(layer.weight)
    return np.clip(layer.value * root, -CLIP_SIGMA, CLIP_SIGMA) * (root / max(float(root.max()), 1e-30))


def filtered_rows(score: Image) -> tuple[Image, Image]:
    """The input of the transform for lines near a column and, transposed, for lines near a row.

    The filter across the line commutes with the sum along it, so it is applied once, beforehand.
    """
    filtered = [cv2.filter2D(rows, -1, PROFILE[None]) for rows in (score, cv2.transpose(score))]
    noise = max(min(map(_line_noise, filtered)), 0.5)
    whole = (cv2.multiply(rows, (radon.UNIT / noise,), dtype=cv2.CV_16S) for rows in filtered)
    steep, shallow = (np.clip(rows, -radon.LIMIT, radon.LIMIT) for rows in whole)
    return steep, shallow


def _line_noise(rows: Image) -> float:
    """The noise of one row's share in a line, measured on short lines, since neighbouring rows may be correlated."""
    span = 16
    sums = rows[: len(rows) // span * span, ::5].reshape(len(rows) // span, span, -1).sum(1)
    sums = sums[sums != 0]
    bulk = sums[np.abs(sums) <= 5 * robust_sigma(sums)]
    return float(bulk.std()) / math.sqrt(span) if bulk.size else 0.0


def _tile_peaks(score: Image, threshold: float, shortest: int, tile: Tile) -> Vector:
    steep, shallow = (radon.steep_lines(rows, threshold, shortest) for rows in filtered_rows(score[tile]))
    peaks = np.concatenate([steep, shallow[:, [0, 2, 1, 4, 3]]])
    peaks[:, 1::2] += tile[1].start
    peaks[:, 2::2] += tile[0].start
    return peaks


class Seeds:
    """The peaks of all layers, strongest first.

    One trail makes thousands of peaks. Whoever takes a seed zeroes what it explains in `scores`, and the
    seeds that have lost their light are then passed over.
    """

    def __init__(self, layers: list[Layer], params: FaintParams, threads: int) -> None:
        self.layers, self.threshold = layers, seed_snr(params)
        self.scores = [scores(layer) for layer in layers]
        found = []
        for index, (layer, score) in enumerate(zip(layers, self.scores, strict=True)):
            search = partial(_tile_peaks, score, self.threshold, max(32, int(params.min_length_px / layer.step)))
            peaks = np.concatenate(map_tiles(search, tiles(score.shape, radon.MAX_ROWS, TILE_OVERLAP), threads))
            found.append(np.column_stack([peaks, np.full(len(peaks), index)]))
        table = np.concatenate(found)
        self.table = table[np.argsort(-table[:, 0], kind="stable")]

    def __iter__(self) -> Iterator[tuple[Layer, Segment]]:
        """Each seed comes again for as long as it keeps its light."""
        by_layer = [np.flatnonzero(self.table[:, 5] == index) for index in range(len(self.layers))]
        while True:
            by_layer = [
                rows[_first_lit(score, self.table, rows, 0.75 * self.threshold) :]
                for score, rows in zip(self.scores, by_layer, strict=True)
            ]
            if not any(rows.size for rows in by_layer):
                return
            _, x1, y1, x2, y2, index = self.table[min(rows[0] for rows in by_layer if rows.size)]
            layer = self.layers[int(index)]
            yield layer, Segment(layer.to_pixels(complex(x1, y1)), layer.to_pixels(complex(x2, y2)))


@njit(cache=True, nogil=True)
def _first_lit(score: Image, table: Vector, rows: Vector, threshold: float) -> int:
    """The place in `rows` of the first seed whose line still reaches `threshold`."""
    for place, row in enumerate(rows):
        x1, y1, x2, y2 = table[row, 1], table[row, 2], table[row, 3], table[row, 4]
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
    return rows.size
