"""The unbinned pixels along a line, less the sky beside it."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import Strip, gaussian
from lfda_stream.search.cross_section import neighbours
from lfda_stream.search.refine import Track
from lfda_stream.search.trail import Curve

LIGHT_CURVE_PX = 4.0
SKY_BLOCK = 8  # cells of the light curve that share one estimate of the sky
_FEWEST_SKY_CELLS = 4  # across one flank


class Cut:
    """A strip about a line, less the sky beside it."""

    def __init__(self, scene: Scene, track: Track, segment: Segment, fwhm_px: float, *, alone: bool) -> None:
        """Unless it is taken to be `alone`, the lines that run beside it are left out."""
        self.segment, self.aperture_px = segment, 1.1 * fwhm_px + 5
        self._crest = track.shape.crest if track.shape else 0.0
        reach_px = self.aperture_px + max(24, fwhm_px)
        self.strip = scene.strip(
            segment, fine_weight(scene, track), reach_px, LIGHT_CURVE_PX, 0.5 if fwhm_px < 16 else 1.0
        )
        self._add_up(self.strip)
        self.beside = np.zeros(self.offsets.size, bool)
        if not alone and self.profile.position.size > 5:
            self.beside = self._neighbours(fwhm_px, track.peak)
        if self.beside.any():
            free = ~self.beside
            self._add_up(replace(self.strip, light=self.strip.light * free, weight=self.strip.weight * free))

    def _neighbours(self, fwhm_px: float, peak: float) -> Flags:
        profile = self.smoothed(max(fwhm_px, 6))
        if profile[self.strip.centre] < peak / 2:  # a far brighter neighbour has passed for the sky
            known = self.strip.weight.sum(0) > 0
            with_sky = ratio(self.strip.light.sum(0), self.strip.weight.sum(0))[known]
            profile = np.interp(self.offsets, self.offsets[known], with_sky - with_sky.min())
        error = np.interp(self.offsets, self.profile.position, self.profile.error)
        return self._leaving_some_sky(neighbours(self.offsets, profile, error, fwhm_px), profile)

    def _leaving_some_sky(self, beside: Flags, profile: Vector) -> Flags:
        """In a dense train neighbours fill both flanks, and the darkest gaps between them must serve as the sky."""
        flanks = np.flatnonzero((np.abs(self.strip.across) > self.aperture_px) & (self.column_weight > 0))
        sides = [flanks[side * self.strip.across[flanks] > 0] for side in (-1, 1)]
        if all(np.count_nonzero(~beside[side]) < _FEWEST_SKY_CELLS for side in sides):
            for side in sides:
                beside[side[np.argsort(profile[side])[: 2 * _FEWEST_SKY_CELLS]]] = False
        return beside

    def _add_up(self, strip: Strip) -> None:
        self.all_light, self.all_weight = without_sky(strip, self.aperture_px)
        # A cosmic ray or a far brighter trail that crosses this one would outweigh all of it in a mean.
        inside = np.abs(strip.across) <= self.aperture_px
        surely = ratio(np.abs(self.all_light) - 4 * np.sqrt(self.all_weight), self.all_weight)
        self.usual = _usual_rows(surely[:, inside], self._crest)
        kept = (self.usual & _usual_rows(surely[:, ~inside], 0.05 * self._crest))[:, None]
        self.light, self.weight = self.all_light * kept, self.all_weight * kept
        column_weight = strip.weight.sum(0)
        self.offsets = np.where(column_weight > 0, ratio(strip.moment, column_weight), strip.across)
        self.column_light, self.column_weight = light, weight = self.light.sum(0), self.weight.sum(0)
        known = weight > 0
        self.profile = Curve(self.offsets[known], light[known] / weight[known], weight[known] ** -0.5)

    def smoothed(self, fwhm_px: float) -> Vector:
        """The profile at each offset, smoothed just enough to steady its half-maximum points."""
        reach = math.ceil(fwhm_px / 5 / self.strip.across_px)
        kernel = gaussian(np.arange(-reach, reach + 1) * self.strip.across_px, fwhm_px / 6)
        light, weight = (np.convolve(sums, kernel, "same") for sums in (self.column_light, self.column_weight))
        known = self.column_weight > 0
        return np.interp(self.offsets, self.profile.position, light[known] / weight[known])


def blocks(cells: Image, size: int) -> Image:
    """The sums of every `size` rows."""
    return np.add.reduceat(cells, np.arange(0, len(cells), size))


def without_sky(strip: Strip, aperture_px: float) -> tuple[Image, Image]:
    """Light and weight, less a sky that runs straight between the medians of the two flanks."""
    light, weight = blocks(strip.light, SKY_BLOCK), blocks(strip.weight, SKY_BLOCK)
    value = np.divide(light, weight, out=np.full_like(light, np.nan), where=weight > 0)
    left, right = (_row_medians(value[:, side * strip.across > aperture_px]) for side in (-1, 1))
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    known = np.isfinite(left)
    if not known.any():
        return np.zeros_like(strip.light), np.zeros_like(strip.weight)
    places = blocks(strip.along * strip.weight.sum(1), SKY_BLOCK)[known] / weight.sum(1)[known]
    left, right = (np.interp(strip.along, places, flank[known])[:, None] for flank in (left, right))
    flank_px = (aperture_px + strip.across[-1]) / 2
    sky = (left + right + (right - left) * strip.across / flank_px) / 2
    kept = np.repeat(known, SKY_BLOCK)[: len(sky), None]
    return (strip.light - sky * strip.weight) * kept, strip.weight * kept


def _usual_rows(cells: Image, crest: float) -> Flags:
    """The rows of cells that hold nothing far brighter than the brighter rows do, or than `crest`."""
    brightest = cells.max(1)
    return brightest <= 2.5 * max(np.sort(brightest)[int(0.85 * len(brightest))], crest) + 1


def _row_medians(values: Image) -> Vector:
    """As `np.nanmedian`, which is ten times slower on arrays this small."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(1)
    rows = np.arange(len(values))
    middle = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2 - (count == 0)]) / 2
    return np.where(count >= _FEWEST_SKY_CELLS, middle, np.nan)


def fine_weight(scene: Scene, track: Track) -> Image:
    """The weight of each bin of two pixels, for measuring this track."""
    return scene.layers[0].weight if track.fine_weight is None else track.fine_weight
