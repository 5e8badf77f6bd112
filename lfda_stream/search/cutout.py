"""The rectified cutout: the unbinned pixels along a line less the sky beside it, and their profile across the line."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.masking import CORE_FWHM
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import FILTER_REACH, Strip, gaussian
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.trail import Curve

_ROW_PX = 4.0  # the length of a row of cells, which is one point of the light curve
_APERTURE_MARGIN_PX, _MIN_FLANK_PX = 5, 24  # room for a misplaced line; the least sky to each side
_WIDE_PX = 16  # a trail this wide is sampled across in whole pixels, and a narrower one in halves
_SKY_ROWS = 8  # rows that share one estimate of the sky
_MIN_SKY_CELLS = 4  # across one flank: the fewest that give a median
_SURE_SIGMA = 4  # a cell's brightness less this much is a lower limit that noise does not upset
_OUTLIER_FACTOR, _BRIGHT_QUANTILE = 2.5, 0.85  # a row this far above that quantile of all rows holds something else
_WING_FRACTION = 0.05  # of a shape's crest: its own wings can be this bright in the flanks
_PARTING_DIP = 1 / 3  # of the peak: a defocused trail dips to 0.6 between its horns; this dip parts two trails
_NEIGHBOUR_SIGMA, _NEIGHBOUR_FRACTION = 5, 0.05  # a neighbour rises from its dip by both; its slopes by a fifth of each
_NEIGHBOUR_FWHM_PX = 6  # the least width for which the profile is smoothed when neighbours are sought


class Cutout:
    """A strip of unbinned pixels about a line, in sigma, less the sky beside it. Cells are indexed [along, across].

    Unless the line is taken to be `alone`, other lines that run beside it are left out.

    Attributes
    ----------
    aperture_px : float
        How far to each side the trail's own flux reaches. The flanks beyond it give the sky.
    offsets : array
        The distance of each column from the line, px.
    beside : array of bool
        The columns that a neighbouring line lights up.
    usual : array of bool
        The rows that hold no cosmic ray, crossing trail or outburst.
    all_flux, all_weight, flux, weight : 2-D arrays
        The weighted sums of the cells: in all rows, and in the usual ones only.
    profile : Curve
        The mean brightness of each column of the usual rows.
    """

    def __init__(self, scene: Scene, candidate: Candidate, segment: Segment, fwhm_px: float, *, alone: bool) -> None:
        self.segment, self.aperture_px = segment, FILTER_REACH * fwhm_px + _APERTURE_MARGIN_PX
        self._crest = candidate.crest
        reach_px = self.aperture_px + max(_MIN_FLANK_PX, fwhm_px)
        self.strip = scene.strip(segment, candidate.fine_weight, reach_px, _ROW_PX, 0.5 if fwhm_px < _WIDE_PX else 1.0)
        self._add_up(self.strip)
        self.beside = np.zeros(self.offsets.size, bool)
        if not alone and self.profile.position.size > _MIN_SKY_CELLS + 1:
            self.beside = self._neighbours(fwhm_px, candidate.peak)
        if self.beside.any():
            free = ~self.beside
            self._add_up(replace(self.strip, flux=self.strip.flux * free, weight=self.strip.weight * free))

    def _neighbours(self, fwhm_px: float, peak: float) -> Flags:
        """Return the columns that other lines light up."""
        profile = self.smoothed(max(fwhm_px, _NEIGHBOUR_FWHM_PX))
        if profile[self.strip.centre] < peak / 2:  # a far brighter neighbour has passed for the sky
            known = self.strip.weight.sum(0) > 0
            with_sky = ratio(self.strip.flux.sum(0), self.strip.weight.sum(0))[known]
            profile = np.interp(self.offsets, self.offsets[known], with_sky - with_sky.min())
        error = np.interp(self.offsets, self.profile.position, self.profile.error)
        return self._leaving_some_sky(_beyond_dips(self.offsets, profile, error, fwhm_px), profile)

    def _leaving_some_sky(self, beside: Flags, profile: Vector) -> Flags:
        """Return `beside` without its darkest columns, if the lines of a dense train would leave no sky at all."""
        flanks = np.flatnonzero((np.abs(self.strip.across) > self.aperture_px) & (self.column_weight > 0))
        sides = [flanks[side * self.strip.across[flanks] > 0] for side in (-1, 1)]
        if all(np.count_nonzero(~beside[side]) < _MIN_SKY_CELLS for side in sides):
            for side in sides:
                beside[side[np.argsort(profile[side])[: 2 * _MIN_SKY_CELLS]]] = False
        return beside

    def _add_up(self, strip: Strip) -> None:
        """Subtract the sky, and set the sums and the profile."""
        self.all_flux, self.all_weight = without_sky(strip, self.aperture_px)
        # A cosmic ray or a far brighter trail that crosses this one would outweigh all of it in a mean.
        inside = np.abs(strip.across) <= self.aperture_px
        at_least = ratio(np.abs(self.all_flux) - _SURE_SIGMA * np.sqrt(self.all_weight), self.all_weight)
        self.usual = _usual_rows(at_least[:, inside], self._crest)
        kept = (self.usual & _usual_rows(at_least[:, ~inside], _WING_FRACTION * self._crest))[:, None]
        self.flux, self.weight = self.all_flux * kept, self.all_weight * kept
        column_weight = strip.weight.sum(0)
        self.offsets = np.where(column_weight > 0, ratio(strip.moment, column_weight), strip.across)
        self.column_flux, self.column_weight = flux, weight = self.flux.sum(0), self.weight.sum(0)
        known = weight > 0
        self.profile = Curve(self.offsets[known], flux[known] / weight[known], weight[known] ** -0.5)

    def smoothed(self, fwhm_px: float) -> Vector:
        """Return the profile at each offset, smoothed over a sixth of a FWHM, which widens it by under 2%."""
        reach = math.ceil(fwhm_px / 5 / self.strip.across_px)
        kernel = gaussian(np.arange(-reach, reach + 1) * self.strip.across_px, fwhm_px / 6)
        flux, weight = (np.convolve(sums, kernel, "same") for sums in (self.column_flux, self.column_weight))
        known = self.column_weight > 0
        return np.interp(self.offsets, self.profile.position, flux[known] / weight[known])


def blocks(cells: Image, size: int) -> Image:
    """Return the sums of every `size` rows."""
    return np.add.reduceat(cells, np.arange(0, len(cells), size))


def without_sky(strip: Strip, aperture_px: float) -> tuple[Image, Image]:
    """Return a strip's flux and weight, less a sky that runs straight between the medians of its two flanks."""
    flux, weight = blocks(strip.flux, _SKY_ROWS), blocks(strip.weight, _SKY_ROWS)
    value = np.divide(flux, weight, out=np.full_like(flux, np.nan), where=weight > 0)
    left, right = (_row_medians(value[:, side * strip.across > aperture_px]) for side in (-1, 1))
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    known = np.isfinite(left)
    if not known.any():
        return np.zeros_like(strip.flux), np.zeros_like(strip.weight)
    places = blocks(strip.along * strip.weight.sum(1), _SKY_ROWS)[known] / weight.sum(1)[known]
    left, right = (np.interp(strip.along, places, flank[known])[:, None] for flank in (left, right))
    flank_px = (aperture_px + strip.across[-1]) / 2
    sky = (left + right + (right - left) * strip.across / flank_px) / 2
    kept = np.repeat(known, _SKY_ROWS)[: len(sky), None]
    return (strip.flux - sky * strip.weight) * kept, strip.weight * kept


def _usual_rows(cells: Image, crest: float) -> Flags:
    """Return the rows of cells that hold nothing far brighter than the brighter rows do, or than `crest`."""
    brightest = cells.max(1)
    return brightest <= _OUTLIER_FACTOR * max(np.sort(brightest)[int(_BRIGHT_QUANTILE * len(brightest))], crest) + 1


def _row_medians(values: Image) -> Vector:
    """Return `np.nanmedian` of each row, which itself is ten times slower on arrays this small."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(1)
    rows = np.arange(len(values))
    middle = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2 - (count == 0)]) / 2
    return np.where(count >= _MIN_SKY_CELLS, middle, np.nan)


def half_maximum_points(offsets: Vector, profile: Vector, top: int | None = None) -> tuple[float, float]:
    """Return the offsets of the outermost half-maximum points of the peak at index `top`, by default the highest."""
    top = int(np.argmax(profile)) if top is None else top
    half = profile[top] / 2

    def outermost(offsets: Vector, profile: Vector) -> float:
        dips = np.flatnonzero(profile < 2 * _PARTING_DIP * half)
        last = np.flatnonzero(profile[: dips[0] if dips.size else None] >= half)[-1]
        if last == profile.size - 1:
            return float(offsets[last])
        return float(np.interp(half, profile[[last + 1, last]], offsets[[last + 1, last]]))

    return outermost(offsets[top::-1], profile[top::-1]), outermost(offsets[top:], profile[top:])


def _beyond_dips(offsets: Vector, profile: Vector, error: Vector, fwhm_px: float) -> Flags:
    """Return the offsets that other lines light up, beyond the dip that parts them from the line near offset 0."""
    near = np.flatnonzero(np.abs(offsets) <= max(fwhm_px / 2, 1.5))
    top = int(near[np.argmax(profile[near])])
    lit = np.zeros(offsets.size, bool)
    for outward in (slice(top, None), slice(top, None, -1)):
        values, errors = profile[outward], error[outward]
        valley = np.minimum.accumulate(values)
        height = values[0] - min(valley[-1], 0)
        rise, least_rise = values - valley, np.maximum(_NEIGHBOUR_SIGMA * errors, _NEIGHBOUR_FRACTION * height)
        peaks = (values[0] - valley > height / 2) & (rise > least_rise)
        if peaks.any():
            slopes = rise > least_rise / _NEIGHBOUR_SIGMA
            runs = np.cumsum(~slopes)
            lit[outward] = slopes & np.isin(runs, runs[peaks])
    return lit


def lit_band(offsets: Vector, profile: Vector, fwhm_px: float, edge: float) -> tuple[float, float]:
    """Return the offset on each side at which a trail's profile has fallen to the level `edge`, or stops falling."""

    def reach(side: int) -> float:
        outward = np.flatnonzero(side * offsets >= CORE_FWHM * fwhm_px)[::side]
        if not outward.size:
            return side * CORE_FWHM * fwhm_px
        ended = (profile[outward] < edge) | (np.append(profile[outward[1:]], np.inf) >= profile[outward])
        return float(offsets[outward[np.argmax(ended)]])

    return reach(-1), reach(1)
