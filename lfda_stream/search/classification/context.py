"""What is known of a frame as a whole, before any candidate is looked at."""

import math

import cv2
import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.image.background import ratio, shrink
from lfda_stream.image.blobs import Blobs
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene, turned_rows

DEFAULT_SEEING_PX = 2.5  # where there are no stars: about what a well-sampled image has at least
HOT_SHARPNESS = 0.85  # the sharpest star shares more of its light with the pixels beside it
SKY_STEP, PATTERN_STEP = 16, 4
_DARK_SIGMA = 5.0
_MOST_GRAIN = 8.0  # sigma: more is the edge of something bright
_MOST_STARS = 80  # the brightest, which show the stars' shape
_FEWEST_TRAILED, _TRAILED_SHARE = 5, 0.6
_PARALLEL = math.sin(math.radians(12))
_MAX_DOUBLING_PX = 150
_MOST_OVERLAPPING = 2.2  # the length of trailed stars that have run together, over that of one


class Context:
    """The stars' own shape, where the sky ends, the detector's rows and brightest level, and what else is slender."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.shapes: list[Segment] = []  # the ridges, once the search has outlined them
        self.flashes: list[Segment] = []  # the chains of them, which pass for round stars
        self.trails: list[tuple[Segment, float]] = []  # those found so far, each with its peak

    @lazy
    def stars(self) -> Blobs:
        """The blobs that came through the optics, as far as their sharpness tells."""
        blobs = self.scene.blobs
        return blobs[blobs.sharpness < HOT_SHARPNESS]

    @lazy
    def smears(self) -> tuple[Vector, Vector]:
        """Where stars are trailed or doubled, and by how much and which way (x + iy); empty if most are points."""
        is_star = np.abs(self.stars.stretch) < 0.5 * min(self.scene.shape)
        for chain in self.flashes:
            is_star &= np.abs(chain.local(self.stars.position).imag) > 3
        stars = self.stars[is_star][:_MOST_STARS]
        for smear in (_trailing(stars), _doubling(stars)):
            shared = _shared_with_neighbours(stars.position, smear)
            if shared.sum() >= _FEWEST_TRAILED:
                # Cosmic rays and clumps of hot pixels stay sharp and round, whatever the mount does.
                like = shared | (stars.sharpness < (1 + np.median(stars.sharpness[shared])) / 2)
                if shared.sum() >= _TRAILED_SHARE * like.sum():
                    return stars.position[shared], smear[shared]
        return np.empty(0, complex), np.empty(0, complex)

    @property
    def trailed_stars(self) -> bool:
        return self.smears[0].size > 0

    @lazy
    def seeing_px(self) -> float:
        """The stars' FWHM, or a guess."""
        known = math.isfinite(self.scene.seeing_px) and not self.trailed_stars
        return self.scene.seeing_px if known else DEFAULT_SEEING_PX

    @lazy
    def row_directions(self) -> list[complex]:
        """That of the image's rows and, if registration has turned it, that of the detector's."""
        turned = turned_rows(self.scene.valid)
        return [1] if turned is None else [1, turned]

    @lazy
    def brightest(self) -> float:
        """The highest of the scene's bins, which is the level of saturation in most frames."""
        return float(self.scene.binned.max())

    @lazy
    def beyond_sky(self) -> Image:
        """1 in and near the parts that are far darker than the sky, or not valid; else 0. Binned by `SKY_STEP`."""
        factor = SKY_STEP // 2
        height, width = (size // factor * factor for size in self.scene.valid.shape)
        level = cv2.medianBlur(shrink(self.scene.filled[:height, :width], factor), 3)
        darkest, sky = np.quantile(level, [0.02, 0.7])
        dark = level < sky - max(0.6 * (sky - darkest), _DARK_SIGMA)
        unseen = shrink(self.scene.valid[:height, :width].astype(np.float32), factor) < 0.1
        return cv2.dilate((dark | unseen).astype(np.float32), np.ones((5, 5)))

    @lazy
    def ridge_points(self) -> Vector:
        """A point for every 20 px of each shape."""
        return np.concatenate(
            [np.empty(0, complex), *(line.sampled(1 + int(line.length / 20)) for line in self.shapes)]
        )

    @lazy
    def source_free(self) -> Image:
        """1 in the bins without a source, also where lines have been taken out of the scene; else 0."""
        return (self.scene.valid & ~self.scene.sources.footprint(self.scene.flat.shape)).astype(np.float32)

    @lazy
    def empty_sky(self) -> tuple[Image, Image]:
        """The level between the sources, and the share of each bin that it is seen in. Binned by `PATTERN_STEP`."""
        return _coarse_mean(self.scene.flat, self.source_free)

    @lazy
    def grain(self) -> tuple[Image, Image]:
        """The same for the noise: how much neighbouring bins differ in a way that no smooth light does."""
        twist = cv2.filter2D(self.scene.filled, -1, np.array([[1, -1], [-1, 1]], np.float32))
        np.minimum(np.abs(twist, out=twist), np.float32(_MOST_GRAIN), out=twist)
        return _coarse_mean(twist, self.scene.usable.astype(np.float32))

    def smear_at(self, point: complex) -> complex:
        """How the stars near a point are trailed. On a fixed camera that turns across the field."""
        places, smears = self.smears
        near = smears[np.argsort(np.abs(places - point))[:5]]
        direction = np.sqrt((near**2 / np.abs(near) ** 2).sum())
        return complex(np.median(np.abs(near)) * direction / max(abs(direction), 1e-9))

    def is_trailed_star(self, line: Segment, fwhm_px: float) -> bool:
        """Whether a line goes the stars' way, and about as far."""
        if not self.trailed_stars:
            return False
        smear = self.smear_at(line.point(line.length / 2))
        parallel = abs((smear / line.direction).imag) < _PARALLEL * abs(smear)
        return parallel and line.length < _MOST_OVERLAPPING * (abs(smear) + fwhm_px)


def _coarse_mean(bins: Image, weight: Image) -> tuple[Image, Image]:
    share = shrink(weight, PATTERN_STEP // 2)
    return ratio(shrink(bins * weight, PATTERN_STEP // 2), share), share


def _trailing(stars: Blobs) -> Vector:
    return np.where(np.abs(stars.stretch) > 1.3 * stars.width, stars.stretch, 0)


def _doubling(stars: Blobs) -> Vector:
    """The offset from each star to its twin: the one that most other stars have too."""
    offsets = stars.position[:, None] - stars.position
    near = (np.abs(offsets) < _MAX_DOUBLING_PX) & (offsets != 0)
    if not 0 < np.count_nonzero(near) < 1500:
        return np.zeros(len(stars), complex)
    commonest = offsets[near][np.argmax((np.abs(offsets[near][:, None] - offsets[near]) < 1.5).sum(1))]
    ahead, behind = ((np.abs(offsets - sign * commonest) < 1.5).any(1) for sign in (1, -1))
    return np.where(ahead != behind, commonest, 0)  # a flash has a twin on both sides


def _shared_with_neighbours(places: Vector, smears: Vector) -> Vector:
    """Whether each smear is parallel to, and like, those of at least two of the six nearest that have any."""
    shared = np.zeros(places.size, bool)
    smeared = np.flatnonzero(smears)
    if smeared.size >= _FEWEST_TRAILED:
        nearest = np.argsort(np.abs(places[smeared, None] - places[smeared]))[:, 1:7]
        turns = smears[smeared, None] / smears[smeared][nearest]
        alike = (np.abs(turns.imag) < _PARALLEL * np.abs(turns)) & (np.abs(np.log(np.abs(turns))) < math.log(2))
        sideways = ((places[smeared][nearest] - places[smeared, None]) / smears[smeared, None]).imag
        alike &= np.abs(sideways * smears[smeared, None]) > 5  # the dashes of one trail are on one line
        shared[smeared] = alike.sum(1) >= 2
    return shared
