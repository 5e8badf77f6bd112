"""One image, and everything that the passes, the measurement and the vetting share about it."""

from functools import partial

import cv2
import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image, Mask, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image import background
from lfda_stream.image.blobs import Blobs, find_blobs
from lfda_stream.image.geometry import Segment, Tile, corner
from lfda_stream.image.pyramid import PATCH_MARGIN, Layer, build_layers, patches, renew_layers
from lfda_stream.image.sources import Sources, find_sources, measure_seeing
from lfda_stream.image.strip import Strip, extract_strip, sample

MIN_SIDE_PX = 32  # a smaller image has no room for a trail and the sky beside it


class Scene:
    """Each part is computed when first needed. Binned arrays are in units of a pixel's noise."""

    def __init__(self, image: Image, mask: Mask | None = None, threads: int = 1) -> None:
        """`image` may have any real type. `threads` share the tiles of a large one."""
        self.original, self.threads = image, threads
        self.mask = mask = np.zeros(image.shape, np.uint8) if mask is None else np.require(mask, np.uint8, ["C", "W"])
        self.level, self.noise = background.level_and_noise(image, mask)
        self.noiseless = self.noise == 0
        if self.noiseless:
            # A drawing, not an exposure: whatever shows in 8 bits counts as a signal.
            values = image[np.isfinite(image) & (mask & INVALID == 0)]
            self.noise = (float(values.max()) - float(values.min())) / 256 if values.size else 0.0
        self._unit = self.noise  # the noise in the units of `self.image`
        with np.errstate(over="ignore"):
            if self.noise and not 1e-30 + 1e-5 * abs(self.level) < self.noise < 1e30:  # float32 would lose the noise
                image, self.level, self._unit = (image.astype(np.float64) - self.level) / self.noise, 0.0, 1.0
            self.image = np.require(image, np.float32, ["C", "W"])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    @property
    def per_sigma(self) -> float:
        """What turns a difference within `image` into units of the noise."""
        return 1 / self._unit

    @lazy
    def _binned(self) -> tuple[Image, Flags]:
        return background.bin_pixels(self.image, self.mask, self.level, self._unit)

    @property
    def binned(self) -> Image:
        """The image binned by two, sky included."""
        return self._binned[0]

    @lazy
    def without_wings(self) -> Image:
        """`binned`, which is replaced by a copy when the wings of a bright trail are subtracted."""
        return self.binned

    @lazy
    def valid(self) -> Flags:
        """The bins that hold sky: neither invalid pixels nor padding, which is a patch of one value."""
        binned, valid = self._binned
        same = np.diff(binned[::5]) == 0
        if self.noiseless or not (same[:, 3:] & same[:, 2:-1] & same[:, 1:-2] & same[:, :-3]).any():
            return valid
        kernel = np.ones((5, 5), np.uint8)
        padding = (cv2.morphologyEx(binned, cv2.MORPH_GRADIENT, kernel) == 0) & (binned < 10)  # not saturation
        return valid & (cv2.dilate(padding.view(np.uint8), np.ones((7, 7), np.uint8)) == 0)

    @lazy
    def filled(self) -> Image:
        """`binned`, with each bin that is not valid made like those around it."""
        return background.fill_gaps(self.binned, self.valid)

    @lazy
    def seeing_px(self) -> float:
        return measure_seeing(self.image, *self._binned)

    @lazy
    def _flattened(self) -> tuple[Image, Image | None]:
        return background.without_broad_sky(self.binned, self.valid)

    @property
    def steep_sky(self) -> bool:
        return self._flattened[1] is not None

    @property
    def flat(self) -> Image:
        """The image binned by two, without its broad sky."""
        return self._flattened[0]

    @lazy
    def sources(self) -> Sources:
        """In bins of two pixels."""
        return find_sources(self.flat, self.valid, 0.5, deep=True)

    @lazy
    def blobs(self) -> Blobs:
        return find_blobs(self.flat, self.valid, self.image)

    @lazy
    def usable(self) -> Flags:
        """The bins free of sources. Trails are taken out as they are found."""
        return self.valid & ~self.sources.footprint(self.flat.shape)

    @lazy
    def layers(self) -> list[Layer]:
        return build_layers(self.flat, self.usable, self.threads)

    def rebuild_layers(self, lines: list[Segment]) -> None:
        """Estimate sky and noise again wherever these lines pass, without what has been taken out."""
        touched = [patch for patch in patches(self.flat.shape) if any(_passes(line, patch) for line in lines)]
        renew_layers(self.layers, self.flat, self.usable, touched, self.threads)

    def strip(self, segment: Segment, weight: Image, reach_px: float, along_px: float, across_px: float) -> Strip:
        """The unbinned pixels, with the sky but for a steep trend and wings, in sigma. `weight` is by bins."""
        raw = extract_strip(self.image, weight, 1, segment, reach_px=reach_px, along_px=along_px, across_px=across_px)
        light = (raw.light - self.level * raw.weight) / self._unit
        cells = partial(segment.point, raw.along[:, None], raw.across)
        if (trend := self._flattened[1]) is not None:
            light -= raw.weight * sample(trend, 2, cells())
        if self.without_wings is not self.binned:
            light -= raw.weight * (sample(self.binned, 2, points := cells()) - sample(self.without_wings, 2, points))
        return Strip(light / 4, raw.weight / 4, raw.moment / 4, raw.along_px, raw.across_px)  # 4 pixels share a bin

    def in_sigma(self, tile: Tile) -> Image:
        """The unbinned pixels of a tile above the broad sky, in units of their noise."""
        pixels = self.image[tile]
        bins = tuple(
            slice(cut.start // 2, cut.start // 2 + size // 2) for cut, size in zip(tile, pixels.shape, strict=True)
        )
        broad_sky = (self.without_wings[bins] - self.flat[bins]) * self._unit + self.level
        above = background.double(broad_sky, pixels.shape)
        np.subtract(pixels, above, out=above)
        return np.multiply(above, np.float32(1 / self._unit), out=above)


def _passes(line: Segment, patch: Tile) -> bool:
    """Whether a line in pixels comes into a patch of bins or its margin."""
    shape = tuple(2 * (cut.stop - cut.start + 2 * PATCH_MARGIN) for cut in patch)
    return line.moved(2 * (PATCH_MARGIN * (1 + 1j) - corner(patch))).clipped(shape) is not None


# The outline of the pixels that hold data, which shows how registration has turned a frame.

_LEAST_SHARE = 0.25  # of the image's shorter side: the straight pieces of a fisheye's outline are shorter
_LEAST_FILLED = 0.2  # of the image; a frame four times as long as wide, turned by 45 degrees, fills 0.32
_STRAIGHT_BINS = 2.0
_SQUARE = 0.02  # radians


def turned_rows(valid: Flags) -> complex | None:
    """The direction of the detector's rows or columns, if two slanted sides of the data agree on one."""
    if valid[[0, 0, -1, -1], [0, -1, 0, -1]].sum() > 2 or valid.mean() < _LEAST_FILLED:
        return None
    solid = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    outline = max(cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0], key=len)
    long = [side for side in _sides(outline) if side.size > _LEAST_SHARE * min(valid.shape)]
    lines = [Segment.through(side[side.size // 10 : -side.size // 10]) for side in long]
    slanted = sorted((line for line in lines if line.axis_drift > _STRAIGHT_BINS), key=lambda line: -line.length)
    if len(slanted) < 2 or slanted[1].drift_from(slanted[0].direction) > _SQUARE * slanted[1].length:
        return None
    return slanted[0].direction


def _sides(outline: Vector) -> list[Vector]:
    """The points (x + iy) of each straight stretch of a closed contour."""
    points = outline[:, 0] @ [1, 1j]
    corners = np.flatnonzero(np.isin(points, cv2.approxPolyDP(outline, _STRAIGHT_BINS, True)[:, 0] @ [1, 1j]))
    return np.split(np.roll(points, -corners[0]), corners[1:] - corners[0])
