"""The pass for what is plain to see: the image's own slender shapes, found before anything is masked."""

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.params import FaintParams
from lfda_stream.image.masking import PlainLayers
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import erase, to_pixels
from lfda_stream.search.classification.context import Context
from lfda_stream.search.shapes import Shape, chain_shapes, distinct, ridge_shapes, streak_shapes

_STRONG_SNR, _LONG_PX = 6.0, 100.0  # a shape that is neither may be a scrap of a faint trail, and waits for that pass
_THIN_PX, _BRIGHT = 8.0, 5.0  # wider and dimmer ones, such as fringes, may cover a thin trail, and are not masked
_OWN_FACTOR = 3.0  # a source on a shape is a part of it, unless it is this much brighter
_STAR_CORE_BINS = 4.0


class ShapePass:
    """Making it takes the strong shapes out of the scene, whose layers must not have been built yet."""

    def __init__(self, context: Context, params: FaintParams) -> None:
        scene = context.scene
        self.chains = chain_shapes(scene, context.stars)
        context.flashes = [chain.segment for chain in self.chains]
        ridges = ridge_shapes(scene, params.min_length_px, params.max_width_px)
        ridges = distinct(ridges + streak_shapes(scene, context.stars, params.min_length_px))
        ridges = [ridge for ridge in ridges if not any(_is_dash(ridge, chain) for chain in self.chains)]
        self.trailed = [ridge for ridge in ridges if context.is_trailed_star(ridge.segment, ridge.fwhm_px)]
        shapes = sorted([*self.chains, *(ridge for ridge in ridges if ridge not in self.trailed)], key=_rank)
        context.shapes = [shape.segment for shape in shapes]
        self.strong = [shape for shape in shapes if _is_strong(shape)]
        self.weak = [shape for shape in shapes if not _is_strong(shape)]
        for shape in [*self.trailed, *self.strong]:
            if shape.fwhm_px < _THIN_PX or (shape.peak > _BRIGHT and shape.fwhm_px < 4 * _THIN_PX):
                _erase(scene.usable, shape)
        quiet = scene.usable.copy()
        for shape in shapes:
            _erase(quiet, shape)
        self.layers = PlainLayers(scene, _source_radii(scene, shapes), quiet)
        for shape in self.trailed:
            _erase(self.layers.usable, shape)


def _is_strong(shape: Shape) -> bool:
    return shape.snr >= _STRONG_SNR or shape.segment.length >= _LONG_PX


def _rank(shape: Shape) -> float:
    """The bright and long come first: they hide the others, and several of them can pass for one wider shape."""
    return -shape.peak * shape.segment.length**0.5


def _is_dash(ridge: Shape, chain: Shape) -> bool:
    return (
        ridge.segment.length < chain.segment.length
        and ridge.segment.fraction_within(chain.segment, chain.fwhm_px) > 0.8
    )


def _erase(bins: Flags, shape: Shape) -> None:
    line, reach = shape.segment, shape.lit_px
    erase(bins.view(np.uint8), 2, line.between(-reach, line.length + reach), -reach, reach)


def _source_radii(scene: Scene, shapes: list[Shape]) -> Vector:
    """How far each source is masked for measuring the shapes: as far as it outshines them, unless it is theirs."""
    sources = scene.sources
    places, radii = to_pixels(sources.position, 2), sources.radius.copy()
    for shape in shapes:
        line = shape.segment
        local = line.local(places)
        distance = np.abs(local - local.real.clip(0, line.length))
        reached = distance < 2 * sources.radius + shape.fwhm_px
        # A source's radius is where it has faded to a few tenths of the noise, and its wings fall as r^-3.
        shrunk = np.maximum(sources.radius[reached] * np.cbrt(0.3 / max(shape.peak, 0.3)), _STAR_CORE_BINS)
        radii[reached] = np.minimum(radii[reached], shrunk)
        radii[(distance < shape.fwhm_px / 2 + 2) & (sources.height < _OWN_FACTOR * shape.crest)] = 0
    return radii
