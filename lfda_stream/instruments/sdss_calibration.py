"""How SDSS made a frame's pixels from the camera's counts: (count - sky) x calibration, rounded to 10 bits.

Stores depend on `pixels` giving the same bits for ever and on every processor. So it takes one rounded IEEE operation
at a time, in a fixed order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

MAX_COUNT: Final = 2**16 - 1
_DROPPED_BITS = 14
_BAND_ROWS = 16  # so many at a time stay in the processor's cache
_SMALLEST, _LARGEST = 1e-12, 1e12  # between these, no product overflows or comes near to nothing


@dataclass(frozen=True, eq=False)
class Calibration:
    """The arrays of a frame's HDUs 1 and 2, as float32."""

    per_count: NDArray[Any]  # nanomaggies, for each column
    sky: NDArray[Any]  # counts, on a coarse grid
    sky_x: NDArray[Any]  # where each column lies in that grid
    sky_y: NDArray[Any]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether it is of an image of this shape, and all of its numbers are ordinary."""
        shapes = (self.per_count.shape, self.sky_x.shape, self.sky_y.shape) == (shape[1:], shape[1:], shape[:1])
        moderate = all((np.abs(each) < _LARGEST).all() for each in vars(self).values())
        return (
            shapes and self.sky.ndim == 2 and min(self.sky.shape) > 1 and moderate and self.per_count.min() > _SMALLEST
        )

    def counts(self, image: NDArray[Any]) -> NDArray[np.uint16]:
        """The nearest whole counts."""
        counts = np.empty(image.shape, np.uint16)
        with np.errstate(all="ignore"):
            for rows, sky in self._sky_bands():
                sky += image[rows] / self.per_count
                counts[rows] = np.fmin(np.fmax(np.rint(sky), 0), MAX_COUNT)
        return counts

    def pixels(self, counts: NDArray[Any]) -> NDArray[np.uint32]:
        """The bits of the float32 pixels that these counts give."""
        pixels, per_count = np.empty(counts.shape, np.float32), self.per_count.astype(np.float64)
        bits = pixels.view(np.uint32)
        for rows, sky in self._sky_bands():
            np.subtract(counts[rows], sky, out=sky)
            sky *= per_count
            pixels[rows] = sky
            bits[rows] += np.uint32(1 << (_DROPPED_BITS - 1))
            bits[rows] &= np.uint32(2**32 - 2**_DROPPED_BITS)
        return bits

    def _sky_bands(self) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """The sky of each pixel, interpolated first along the rows and then between them."""
        sky = self.sky.astype(np.float64)
        (left, across), (upper, down) = _between(self.sky_x, sky.shape[1]), _between(self.sky_y, sky.shape[0])
        wide = np.ascontiguousarray(sky[:, left] + (sky[:, left + 1] - sky[:, left]) * across)
        rises = wide[1:] - wide[:-1]
        for start in range(0, upper.size, _BAND_ROWS):
            rows = slice(start, start + _BAND_ROWS)
            band = rises[upper[rows]]
            band *= down[rows, None]
            band += wide[upper[rows]]
            yield rows, band


def _between(places: NDArray[Any], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each place, the grid line before it and the share of the way to the next. Beyond the grid it is level."""
    inside = places.astype(np.float64).clip(0, size - 1)
    before = np.minimum(inside.astype(np.int64), size - 2)
    return before, inside - before
