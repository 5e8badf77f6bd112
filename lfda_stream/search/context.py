"""What is known of an image as a whole, against which each candidate is classified."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image.background import BIN_PX, ratio, shrink
from lfda_stream.image.blobs import StarTrailing
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene, rotated_rows

DEFAULT_SEEING_PX = 2.5  # where there are no stars: about the least that a well-sampled image has
SKY_STEP, PATTERN_STEP = 16, 4  # px: the bins of the map of where the sky ends, and of the maps of its patterns
RIDGE_POINT_PX = 20  # the spacing of the points that stand for a shape
_DARK_SIGMA, _DARK_FRACTION = 5.0, 0.6  # ground lies this far below the sky, and this much of the way to the darkest
_MIN_VALID_FRACTION = 0.1  # of a coarse bin; one with less data lies outside the field of view
_MAX_GRAIN_SIGMA = 8.0  # a larger difference between neighbouring bins is the edge of something bright


class Context:
    """The stars' shape, the detector's rows and brightest level, where the sky ends, and what else is slender.

    `shapes` are the lines of the shape pass. `trailing` is measured from the scene's stars unless it is given.
    """

    def __init__(self, scene: Scene, trailing: StarTrailing | None = None, shapes: Sequence[Segment] = ()) -> None:
        self.scene, self.shapes = scene, shapes
        self.trailing = trailing or StarTrailing(scene.stars, scene.shape)

    @lazy
    def seeing_px(self) -> float:
        """The stars' FWHM, or a guess if they are too few or trailed."""
        known = math.isfinite(self.scene.seeing_px) and not self.trailing.is_present
        return self.scene.seeing_px if known else DEFAULT_SEEING_PX

    @lazy
    def row_directions(self) -> list[complex]:
        """The direction of the image's rows and, if registration has rotated the image, that of the detector's."""
        rotated = rotated_rows(self.scene.valid)
        return [1] if rotated is None else [1, rotated]

    @lazy
    def brightest(self) -> float:
        """The brightest bin, in sigma, which is the level of saturation in most frames."""
        return float(self.scene.binned.max())

    @lazy
    def beyond_sky(self) -> Image:
        """A map binned by `SKY_STEP` that is 1 in and near parts far darker than the sky or without data, else 0."""
        factor = SKY_STEP // BIN_PX
        height, width = (size // factor * factor for size in self.scene.valid.shape)
        level = cv2.medianBlur(shrink(self.scene.filled[:height, :width], factor), 3)
        darkest, sky = np.quantile(level, [0.02, 0.7])
        dark = level < sky - max(_DARK_FRACTION * (sky - darkest), _DARK_SIGMA)
        unseen = shrink(self.scene.valid[:height, :width].astype(np.float32), factor) < _MIN_VALID_FRACTION
        return cv2.dilate((dark | unseen).astype(np.float32), np.ones((5, 5)))

    @lazy
    def ridge_points(self) -> Vector:
        """Points (x + iy) at even steps along every shape."""
        points = (line.sampled(1 + int(line.length / RIDGE_POINT_PX)) for line in self.shapes)
        return np.concatenate([np.empty(0, complex), *points])

    @lazy
    def source_free(self) -> Image:
        """A map that is 1 in the bins without a source, also where lines have been masked, and else 0."""
        return (self.scene.valid & ~self.scene.sources.footprint(self.scene.flat.shape)).astype(np.float32)

    @lazy
    def empty_sky(self) -> tuple[Image, Image]:
        """The sky between the sources, and the fraction of each bin that shows it, binned by `PATTERN_STEP`."""
        return _coarse_mean(self.scene.flat, self.source_free)

    @lazy
    def grain(self) -> tuple[Image, Image]:
        """A map of the noise, as `empty_sky` is of the sky: the mixed second difference of neighbouring bins."""
        twist = cv2.filter2D(self.scene.filled, -1, np.array([[1, -1], [-1, 1]], np.float32))
        np.minimum(np.abs(twist, out=twist), np.float32(_MAX_GRAIN_SIGMA), out=twist)
        return _coarse_mean(twist, self.scene.usable.astype(np.float32))


def _coarse_mean(bins: Image, weight: Image) -> tuple[Image, Image]:
    fraction = shrink(weight, PATTERN_STEP // BIN_PX)
    return ratio(shrink(bins * weight, PATTERN_STEP // BIN_PX), fraction), fraction
