"""Masking the sources of an image, and taking lines out of a scene so that they hide nothing fainter."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image
from lfda_stream.image import background
from lfda_stream.image.background import BIN_PX, ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.pyramid import STEPS, PyramidLevel
from lfda_stream.image.scene import MIN_SIDE_PX, Scene
from lfda_stream.image.strip import erase, extract_strip, significance

CORE_FWHM = 0.7  # the half-width of a line's core, in FWHM: it holds 90% of a Gaussian's flux
WINGS_PX = 150  # how far to each side a very bright trail's wings are followed
_HALO_BINS = 16  # a source of a larger radius has a halo
_HALO_GROWTH = 1.5  # the paper's passes take no local sky away, so a halo must be masked further out
_MIN_SKY_FRACTION = 0.9  # of a coarse bin that must be free of sources and shapes for it to count as sky
_WEIGHT_CELL = 8  # bins: no larger than the cells in which the noise was measured
_MAX_END_BLUR_PX = 8  # a mask runs past a line's ends by its FWHM, but a wide line's would hide too much
_BAND_BINS, _BAND_SNR = 6, 3  # a mask widens beyond the core by up to so many bins, while they have this S/N


def source_mask(image: Image, invalid: Flags | None = None) -> Flags:
    """Return which pixels belong to stars and galaxies. This stands in for a catalogue in the paper's passes.

    Peaks on a ridge, as every part of a trail is, are not masked.
    """
    return sources_of(Scene(image, None if invalid is None else invalid * np.uint8(INVALID)))


def sources_of(scene: Scene) -> Flags:
    """Return the `source_mask` of an image whose scene exists already."""
    if min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return np.zeros(scene.shape, bool)
    radius = scene.sources.radius
    grown = replace(scene.sources, radius=np.where(radius > _HALO_BINS, _HALO_GROWTH * radius, radius))
    bins = grown.footprint(scene.flat.shape)
    return background.double(bins.view(np.uint8), scene.shape).view(bool)


class ShapePyramid(dict[int, PyramidLevel]):
    """A second pyramid for measuring shapes, in which they keep their flux and only other sources are masked.

    `usable` marks the bins to measure on, and `sky` those that hold neither sources nor shapes. Each level is made when
    it is first needed, with the noise of the scene's own level.
    """

    def __init__(self, scene: Scene, usable: Flags, sky: Flags) -> None:
        self.scene, self.usable, self.sky = scene, usable, sky

    def __missing__(self, step: int) -> PyramidLevel:
        return self.setdefault(step, self._make(self.scene.pyramid[step]))

    def erase(self, line: Segment, low_px: float, high_px: float) -> None:
        """Mask the band between two distances across a line, in every level."""
        erase(self.usable.view(np.uint8), STEPS[0], line, low_px, high_px)
        for level in self.values():
            erase(level.weight, level.step, line, low_px, high_px)

    def _make(self, level: PyramidLevel) -> PyramidLevel:
        """Return a new level with the step and the noise of one of the scene's."""
        fraction = self.usable.astype(np.float32)
        if level.step == STEPS[0]:
            return PyramidLevel(level.step, level.value.copy(), _unmasked(level.weight) * fraction)
        factor = level.step // STEPS[0]
        flux, fraction = background.shrink(self.scene.flat * fraction, factor), background.shrink(fraction, factor)
        value = ratio(flux, fraction)
        is_sky = background.shrink(self.sky.astype(np.float32), factor) > _MIN_SKY_FRACTION
        value -= background.local_sky(value, is_sky * fraction)
        return PyramidLevel(level.step, value, _unmasked(level.weight) * fraction)


def _unmasked(weight: Image) -> Image:
    """Return the weight that each bin would have if it were not masked."""
    total, count = (background.shrink(each, _WEIGHT_CELL) for each in (weight, (weight > 0).astype(np.float32)))
    return background.enlarge(background.fill_gaps(ratio(total, count), count > 0), _WEIGHT_CELL, weight.shape)


def mask_line(scene: Scene, line: Segment, fwhm_px: float, finest_step: int) -> None:
    """Mask a line in the scene's pyramid levels from `finest_step` up, so that it is found only once."""
    for level in scene.pyramid.values():
        if level.step >= finest_step:
            margin = level.step + min(fwhm_px, _MAX_END_BLUR_PX)
            longer, band = line.between(-margin, line.length + margin), _lit_band(level, line, fwhm_px)
            for image in (level.weight, level.score):
                erase(image, level.step, longer, *band)
            if level.step == BIN_PX:
                erase(scene.usable.view(np.uint8), level.step, longer, *band)


def _lit_band(level: PyramidLevel, line: Segment, fwhm_px: float) -> tuple[float, float]:
    """Return the distances across a line, px, at which its flux ends or a neighbour's begins on each side."""
    core = CORE_FWHM * fwhm_px + level.step / 2
    strip = level.strip(line, core + _BAND_BINS * level.step, line.length)
    flux, weight = (cells[0] for cells in strip.matched(level.step))
    profile, lit = ratio(flux, weight), significance(flux, weight) > _BAND_SNR
    first = math.ceil(core / strip.across_px)

    def reach(side: int) -> float:
        outward = strip.centre + side * np.arange(first, strip.centre + 1)
        falling = lit[outward[:-1]] & (np.diff(profile[outward]) < 0)
        return (first + (falling.size if falling.all() else int(np.argmin(falling)))) * strip.across_px

    return -reach(-1), reach(1)


def subtract_wings(scene: Scene, line: Segment) -> None:
    """Subtract from the scene the flux that a very bright trail scatters beyond its mask.

    Wings are the same on both sides and only fall, so a faint trail that lies in them is left as it is.
    """
    weight = scene.pyramid[BIN_PX].weight
    strip = extract_strip(scene.flat, weight, BIN_PX, line, reach_px=WINGS_PX, along_px=line.length, across_px=BIN_PX)
    profile = np.where(strip.weight[0] > 0, ratio(strip.flux[0], strip.weight[0]), np.inf)
    wings = np.minimum.accumulate(np.minimum(profile[strip.centre :], profile[strip.centre :: -1]))
    known = np.isfinite(wings)
    if known.any():
        scene.subtract_profile(line, strip.across[strip.centre :][known], wings[known] - wings[-1])
