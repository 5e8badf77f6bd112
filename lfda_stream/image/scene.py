"""One image, with everything about it that the passes, the measurement and the classification share."""

from functools import partial

import cv2
import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image, Mask, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image import background
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.blobs import Blobs, find_blobs
from lfda_stream.image.geometry import Segment, Tile, corner
from lfda_stream.image.pyramid import PATCH_MARGIN, Pyramid, build_pyramid, patches, renew_pyramid
from lfda_stream.image.sources import Sources, find_sources, measure_seeing
from lfda_stream.image.strip import Strip, extract_strip, sample, subtract

MIN_SIDE_PX = 32  # a smaller image has no room for a trail and the sky beside it
_FLOAT32_RANGE, _FLOAT32_STEP = 1e30, 1e-5  # float32 holds a noise within this range, and this fraction of the sky
_PADDING_BINS, _MAX_PADDING_SIGMA = 5, 10  # the side of a constant patch; a brighter one is saturation, not padding
_HOT_SHARPNESS = 0.85  # the sharpest star shares more of its flux with the pixels beside it
_MIN_SIDE_FRACTION = 0.25  # of the image's shorter side: the straight pieces of a fisheye's outline are shorter
_MIN_FILLED = 0.2  # of the image; a frame four times as long as wide, rotated by 45 degrees, fills 0.32
_STRAIGHT_BINS, _SQUARE_RADIANS = 2.0, 0.02  # how straight and how square a rotated frame's ragged sides must be


class Scene:
    """An image with its sky, noise, sources and pyramid, each computed when it is first needed.

    Binned arrays are in sigma. A search changes `usable`, `flat`, `without_wings` and `pyramid` as it takes out the
    lines that it finds, so a scene serves for one search only.

    Attributes
    ----------
    original : 2-D array
        The image as it was given, of any real type.
    image : 2-D array
        The image as float32, rescaled if float32 could not hold its noise.
    mask : 2-D array
        The mask, with the bits of `lfda_stream.core.arrays`.
    level : float
        The sky level, in the units of `image`.
    noise : float
        The noise of one pixel, in the units of `original`.
    noiseless : bool
        Whether the image has no noise, in which case `noise` is 1/256 of its range.
    threads : int
        How many threads share the tiles of a large image.
    """

    def __init__(self, image: Image, mask: Mask | None = None, threads: int = 1) -> None:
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
            if self.noise and not 1e-30 + _FLOAT32_STEP * abs(self.level) < self.noise < _FLOAT32_RANGE:
                image, self.level, self._unit = (image.astype(np.float64) - self.level) / self.noise, 0.0, 1.0
            self.image = np.require(image, np.float32, ["C", "W"])

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns of the unbinned image."""
        return self.image.shape

    @property
    def per_sigma(self) -> float:
        """The factor that converts a difference within `image` to sigma."""
        return 1 / self._unit

    @lazy
    def _binned(self) -> tuple[Image, Flags]:
        return background.bin_pixels(self.image, self.mask, self.level, self._unit)

    @property
    def binned(self) -> Image:
        """The image binned by two, less its typical sky level but with the sky's variations."""
        return self._binned[0]

    @lazy
    def without_wings(self) -> Image:
        """`binned`, less the wings of the bright trails found so far."""
        return self.binned

    @lazy
    def valid(self) -> Flags:
        """Which bins hold data: neither invalid pixels nor padding, which is a patch of one value."""
        binned, valid = self._binned
        same = np.diff(binned[::_PADDING_BINS]) == 0
        if self.noiseless or not (same[:, 3:] & same[:, 2:-1] & same[:, 1:-2] & same[:, :-3]).any():
            return valid
        kernel, wider = (np.ones((side, side), np.uint8) for side in (_PADDING_BINS, _PADDING_BINS + 2))
        padding = (cv2.morphologyEx(binned, cv2.MORPH_GRADIENT, kernel) == 0) & (binned < _MAX_PADDING_SIGMA)
        return valid & (cv2.dilate(padding.view(np.uint8), wider) == 0)

    @lazy
    def filled(self) -> Image:
        """`binned`, with each bin that is not valid interpolated from those around it."""
        return background.fill_gaps(self.binned, self.valid)

    @lazy
    def seeing_px(self) -> float:
        """The FWHM of the stars, or NaN if there are too few."""
        return measure_seeing(self.image, *self._binned)

    @lazy
    def _flattened(self) -> tuple[Image, Image | None]:
        return background.without_broad_sky(self.binned, self.valid)

    @property
    def steep_sky(self) -> bool:
        """Whether the sky varies so much that a polynomial trend was subtracted from it."""
        return self._flattened[1] is not None

    @property
    def flat(self) -> Image:
        """The image binned by two, without its broad sky."""
        return self._flattened[0]

    @lazy
    def sources(self) -> Sources:
        """The stars, galaxies and other peaks, with positions and radii in bins of two pixels."""
        return find_sources(self.flat, self.valid, 1 / BIN_PX, deep=True)

    @lazy
    def stars(self) -> Blobs:
        """The blobs that came through the optics, as far as their sharpness tells."""
        blobs = find_blobs(self.flat, self.valid, self.image)
        return blobs[blobs.sharpness < _HOT_SHARPNESS]

    @lazy
    def usable(self) -> Flags:
        """Which bins are valid and free of sources. Trails are taken out as they are found."""
        return self.valid & ~self.sources.footprint(self.flat.shape)

    @lazy
    def pyramid(self) -> Pyramid:
        """The levels of the image pyramid, finest first, made from the bins that are `usable` at the time."""
        return build_pyramid(self.flat, self.usable, self.threads)

    def rebuild_pyramid(self, lines: list[Segment]) -> None:
        """Estimate the pyramid's sky and noise again wherever these lines, now masked, pass."""
        touched = [patch for patch in patches(self.flat.shape) if any(_passes(line, patch) for line in lines)]
        renew_pyramid(self.pyramid, self.flat, self.usable, touched, self.threads)

    def subtract_profile(self, line: Segment, distances_px: Vector, profile: Vector) -> None:
        """Subtract a symmetric profile along a line from `flat` and `without_wings`. `binned` keeps it."""
        if self.without_wings is self.binned:
            self.without_wings = self.binned.copy()
        for image in (self.flat, self.without_wings):
            subtract(image, BIN_PX, line, distances_px, profile)

    def strip(self, segment: Segment, weight: Image, reach_px: float, along_px: float, across_px: float) -> Strip:
        """Return a strip of the unbinned pixels in sigma, given the `weight` of each bin of two pixels.

        The sky's steep trend and the wings of bright trails are subtracted, but the local sky is not.
        """
        raw = extract_strip(self.image, weight, 1, segment, reach_px=reach_px, along_px=along_px, across_px=across_px)
        flux = (raw.flux - self.level * raw.weight) / self._unit
        cells = partial(segment.point, raw.along[:, None], raw.across)
        if (trend := self._flattened[1]) is not None:
            flux -= raw.weight * sample(trend, BIN_PX, cells())
        if self.without_wings is not self.binned:
            points = cells()
            flux -= raw.weight * (sample(self.binned, BIN_PX, points) - sample(self.without_wings, BIN_PX, points))
        return Strip(flux / 4, raw.weight / 4, raw.moment / 4, raw.along_px, raw.across_px)  # 4 pixels share a bin

    def in_sigma(self, tile: Tile) -> Image:
        """Return the unbinned pixels of a tile above the broad sky, in sigma."""
        pixels = self.image[tile]
        bins = tuple(
            slice(cut.start // 2, cut.start // 2 + size // 2) for cut, size in zip(tile, pixels.shape, strict=True)
        )
        broad_sky = (self.without_wings[bins] - self.flat[bins]) * self._unit + self.level
        above = background.double(broad_sky, pixels.shape)
        np.subtract(pixels, above, out=above)
        return np.multiply(above, np.float32(1 / self._unit), out=above)


def _passes(line: Segment, patch: Tile) -> bool:
    """Return whether a line, in pixels, enters a patch of bins or its margin."""
    shape = tuple(2 * (cut.stop - cut.start + 2 * PATCH_MARGIN) for cut in patch)
    return line.moved(2 * (PATCH_MARGIN * (1 + 1j) - corner(patch))).clipped(shape) is not None


def rotated_rows(valid: Flags) -> complex | None:
    """Return the direction (x + iy) of the detector's rows or columns in a frame that registration rotated.

    Such a frame has empty corners. The result is None unless two slanted sides of the valid area agree on a direction.
    """
    if valid[[0, 0, -1, -1], [0, -1, 0, -1]].sum() > 2 or valid.mean() < _MIN_FILLED:
        return None
    solid = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((_PADDING_BINS,) * 2, np.uint8))
    outline = max(cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0], key=len)
    long = [side for side in _sides(outline) if side.size > _MIN_SIDE_FRACTION * min(valid.shape)]
    lines = [Segment.through(side[side.size // 10 : -side.size // 10]) for side in long]  # without the corners
    slanted = sorted((line for line in lines if line.axis_drift > _STRAIGHT_BINS), key=lambda line: -line.length)
    if len(slanted) < 2 or slanted[1].drift_from(slanted[0].direction) > _SQUARE_RADIANS * slanted[1].length:
        return None
    return slanted[0].direction


def _sides(outline: Vector) -> list[Vector]:
    """Return the points (x + iy) of each straight stretch of a closed contour."""
    points = outline[:, 0] @ [1, 1j]
    corners = np.flatnonzero(np.isin(points, cv2.approxPolyDP(outline, _STRAIGHT_BINS, True)[:, 0] @ [1, 1j]))
    return np.split(np.roll(points, -corners[0]), corners[1:] - corners[0])
