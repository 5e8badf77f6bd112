"""Cut a large image into overlapping tiles."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Tile = tuple[slice, slice]
T = TypeVar("T")


def tiles(shape: tuple[int, ...], side: int, overlap: int) -> list[Tile]:
    """The fewest equal tiles, at most `side` across, that cover an image and overlap by `overlap`."""
    return [(rows, columns) for rows in _cuts(shape[0], side, overlap) for columns in _cuts(shape[1], side, overlap)]


def _cuts(size: int, side: int, overlap: int) -> list[slice]:
    count = max(1, math.ceil((size - overlap) / (side - overlap)))
    length = min(size, math.ceil((size - overlap) / count) + overlap)
    return [slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int).tolist()]


def corner(tile: Tile) -> complex:
    return complex(tile[1].start, tile[0].start)


def map_tiles(function: Callable[[Tile], T], parts: list[Tile], threads: int) -> list[T]:
    """Threads suffice, and share the image: numba and OpenCV release the interpreter's lock."""
    if threads == 1 or len(parts) == 1:
        return [function(tile) for tile in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, parts))
