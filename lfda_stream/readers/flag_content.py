"""Telling masks, flags and segmentation maps from the sky by their pixels alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLED_ROWS = 64
_FILLED_SHARE = 0.15  # of a label's pixels, that start a square of four of it


def holds_flags(image: NDArray[Any]) -> bool:
    """Whether an image is whole numbers, most of them one value, with none of the gradation that light has.

    A blank frame is sky, and so is one that counts single photons, or whose sky is clipped to black.
    """
    sample = image[:: 1 + len(image) // _SAMPLED_ROWS].ravel()
    sample = sample[np.isfinite(sample)]
    ground = np.sort(sample)[sample.size // 2] if sample.size else np.nan
    if not (sample.size and np.mean(sample == ground) > 0.5 and ground % 1 == 0):
        return False
    marked = (image != ground) & np.isfinite(image)
    values, counts = np.unique(image[marked], return_counts=True)
    if not values.size or (values % 1).any() or np.abs(values.astype(float)).max() >= 2**62:
        return False
    return values.size == 1 or _fills_patches(image, marked, values, counts) or _is_bits(values, counts, int(ground))


def _fills_patches(image: NDArray[Any], marked: NDArray[Any], values: NDArray[Any], counts: NDArray[Any]) -> bool:
    corner = image[:-1, :-1]
    square = marked[:-1, :-1] & (corner == image[1:, :-1]) & (corner == image[:-1, 1:]) & (corner == image[1:, 1:])
    squares = np.bincount(np.searchsorted(values, corner[square]), minlength=values.size)
    return bool(np.mean(squares > _FILLED_SHARE * counts) > 0.5)


def _is_bits(values: NDArray[Any], counts: NDArray[Any], ground: int) -> bool:
    """Flags are a bit or two each. Counts have few bits too, but climb step by step, each rarer than the last."""
    numbers = np.abs(values.astype(np.int64))
    steps = numbers // np.gcd.reduce(numbers)
    climbs = steps[:3].tolist() == [1, 2, 3] and counts[0] > counts[1] > counts[2]
    return ground == 0 and not climbs and bool(counts[np.bitwise_count(numbers) <= 2].sum() > 0.9 * counts.sum())
