"""The shape pass: finding what is plain to see before anything is masked, and keeping it out of the sky estimate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.params import FaintParams
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.blobs import StarTrailing
from lfda_stream.image.masking import ShapePyramid
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import erase, to_pixels
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.flashes import flash_rows
from lfda_stream.search.shapes import distinct, ridges, streaks

_STRONG_SNR, _LONG_PX = 6.0, 100.0  # a shape that is neither may be a scrap of a faint trail, and waits for that pass
_THIN_PX, _BRIGHT_SIGMA, _MAX_MASKED_PX = 8.0, 5.0, 32.0  # a wide, dim shape, such as a fringe, may cover a thin trail
_DASH_FRACTION = 0.8  # of a ridge: if so much lies on a row of flashes, it is one of them
_FADED_SIGMA, _MIN_CREST_SIGMA = 0.2, 3  # a shape is masked out to this level, as if it were at least so bright
_OWN_FACTOR = 3.0  # a source on a shape is a part of it, unless it is this much brighter
_STAR_CORE_BINS, _SOURCE_EDGE_SIGMA = 4.0, 0.3  # the least that is masked of a star; its brightness at its radius


@dataclass(frozen=True, eq=False)
class Shapes:
    """The shapes of one image."""

    proposed: list[Candidate]  # the brightest and longest first
    trailed_stars: list[Candidate]  # those that `trailing` explains, which are not proposed
    trailing: StarTrailing

    @property
    def strong(self) -> list[Candidate]:
        """The proposed shapes that are examined before the faint pass."""
        return [shape for shape in self.proposed if shape.snr >= _STRONG_SNR or shape.segment.length >= _LONG_PX]

    @property
    def weak(self) -> list[Candidate]:
        """The proposed shapes that are examined after it."""
        strong = self.strong
        return [shape for shape in self.proposed if shape not in strong]


def find_shapes(scene: Scene, params: FaintParams) -> Shapes:
    """Return the rows of flashes, the ridges and the short streaks of a scene."""
    rows = flash_rows(scene)
    trailing = StarTrailing(scene.stars, scene.shape, [row.segment for row in rows])
    lines = distinct(ridges(scene, params.min_length_px, params.max_width_px) + streaks(scene, params.min_length_px))
    lines = [line for line in lines if not any(_is_dash(line, row) for row in rows)]
    stars = [line for line in lines if trailing.explains(line.segment, line.fwhm_px)]
    proposed = [*rows, *(line for line in lines if line not in stars)]
    # The bright and long hide the others, and several of them can pass for one wider shape.
    return Shapes(sorted(proposed, key=lambda shape: -shape.peak * shape.segment.length**0.5), stars, trailing)


def _is_dash(line: Candidate, row: Candidate) -> bool:
    is_shorter = line.segment.length < row.segment.length
    return is_shorter and line.segment.fraction_within(row.segment, row.fwhm_px) > _DASH_FRACTION


def mask_shapes(scene: Scene, shapes: Shapes) -> ShapePyramid:
    """Mask the strong shapes in a scene whose pyramid is not yet made, and return a pyramid to measure shapes on."""
    for shape in [*shapes.trailed_stars, *shapes.strong]:
        if shape.fwhm_px < _THIN_PX or (shape.peak > _BRIGHT_SIGMA and shape.fwhm_px < _MAX_MASKED_PX):
            _erase(scene.usable, shape)
    sky = scene.usable.copy()
    for shape in shapes.proposed:
        _erase(sky, shape)
    radii = _source_radii(scene, shapes.proposed)
    sources = replace(scene.sources, radius=radii, on_ridge=scene.sources.on_ridge | (radii == 0))
    usable = scene.valid & ~sources.footprint(sky.shape)
    for star in shapes.trailed_stars:
        _erase(usable, star)
    return ShapePyramid(scene, usable, sky)


def _erase(bins: Flags, shape: Candidate) -> None:
    """Clear the bins out to where a shape's Gaussian profile has faded, and one bin further."""
    line, halvings = shape.segment, math.log2(max(shape.crest, _MIN_CREST_SIGMA) / _FADED_SIGMA)
    reach = BIN_PX + shape.fwhm_px * math.sqrt(halvings) / 2
    erase(bins.view(np.uint8), BIN_PX, line.between(-reach, line.length + reach), -reach, reach)


def _source_radii(scene: Scene, shapes: list[Candidate]) -> Vector:
    """Return how far, in bins, each source is masked for measuring the shapes: only as far as it outshines them."""
    sources = scene.sources
    places, radii = to_pixels(sources.position, BIN_PX), sources.radius.copy()
    for shape in shapes:
        distance = shape.segment.distance_to(places)
        reached = distance < BIN_PX * sources.radius + shape.fwhm_px
        shrinking = np.cbrt(_SOURCE_EDGE_SIGMA / max(shape.peak, _SOURCE_EDGE_SIGMA))  # a star's wings fall as r^-3
        radii[reached] = np.minimum(radii[reached], np.maximum(sources.radius[reached] * shrinking, _STAR_CORE_BINS))
        radii[(distance < shape.fwhm_px / 2 + BIN_PX) & (sources.height < _OWN_FACTOR * shape.crest)] = 0
    return radii
