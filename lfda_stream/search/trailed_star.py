"""A short streak as a star that moved evenly (Vereš et al. 2012, PASP 124, 1197): its ends, and how well it fits."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import FILTER_REACH, gaussian, significance
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.cutout import without_sky

LONGEST_PX = 200.0  # a longer trail's ends are known to 1% of its length without it
_END_TRIALS = 41  # places tried for each end, a twentieth of its slack apart
_MARGIN_PX, _FLANK_PX = 2, 10  # room for a misplaced line; the sky to each side
_CORE_FWHM, _SKY_FWHM = 0.8, 1.5  # how far from the line the misfit is judged, and the sky is fitted
_SQUARE_MEDIANS = 2.2  # the mean of a squared normal over its median


def fit_ends(scene: Scene, candidate: Candidate, line: Segment, fwhm_px: float) -> Segment:
    """Return the line with each end moved to where the model fits best. One at the image's edge stays."""
    slack = min(fwhm_px + _MARGIN_PX, line.length / 4)
    along, flux, weight = flux_along(scene, candidate, line, fwhm_px, margin_px=slack + 1.5 * fwhm_px)
    sigma = fwhm_px / FWHM_PER_SIGMA
    shifts = np.linspace(-slack, slack, _END_TRIALS)
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]  # where the pixels say nothing, an end stays
    rises, falls = ndtr((along - shifts[:, None]) / sigma), ndtr((line.length + shifts[:, None] - along) / sigma)
    score = significance(rises * flux @ falls.T, rises**2 * weight @ falls.T**2)
    start, end = shifts[list(np.unravel_index(np.argmax(score), score.shape))].tolist()
    low, high = line.span_inside(scene.shape)
    return line.between(start if low < -slack else 0, line.length + (end if high > line.length + slack else 0))


def flux_along(
    scene: Scene, candidate: Candidate, line: Segment, fwhm_px: float, *, margin_px: float
) -> tuple[Vector, Vector, Vector]:
    """Return the distance, flux and weight, less the sky, of each pixel of a line's length and of a margin."""
    aperture, longer = FILTER_REACH * fwhm_px + _MARGIN_PX, line.between(-margin_px, line.length + margin_px)
    strip = scene.strip(longer, candidate.fine_weight, aperture + _FLANK_PX, 1.0, 1.0)
    flux, weight = without_sky(strip, aperture)
    return strip.along - margin_px, *replace(strip, flux=flux, weight=weight).on_line(fwhm_px)


def model(along: Vector, length_px: float, fwhm_px: float) -> Vector:
    """Return a trailed star's brightness at distances from its start. The middle of a long one has 1."""
    sigma = fwhm_px / FWHM_PER_SIGMA
    return ndtr(along / sigma) - ndtr((along - length_px) / sigma)


def misfit(scene: Scene, candidate: Candidate, line: Segment, fwhm_px: float) -> tuple[float, float]:
    """Return how far the pixels miss the best trailed star, beyond the noise: as a fraction of it, and in sigma."""
    places, values = _pixels_near(scene, candidate.fine_weight, line, _SKY_FWHM * fwhm_px + 3)
    core = np.abs(places - places.real.clip(0, line.length)) < _CORE_FWHM * fwhm_px + 0.5
    if core.all() or not core.any():
        return 0.0, 0.0
    design = _trailed_stars(places, line.length, fwhm_px)
    fitted = design @ np.linalg.lstsq(design, values)[0]
    misses = (values - fitted) ** 2
    noise = max(_SQUARE_MEDIANS * float(np.median(misses[~core])), 1.0)
    excess, scatter = misses[core].sum() - noise * core.sum(), noise * math.sqrt(2 * core.sum())
    signal = np.square(fitted[core] - np.median(fitted[~core])).sum()
    return math.sqrt(max(excess - scatter, 0) / max(signal, 1e-9)), float(excess / scatter)


def _pixels_near(scene: Scene, weight: Image, line: Segment, reach_px: float) -> tuple[Vector, Vector]:
    """Return the places (along + i across) and the values, in sigma, of the unmasked pixels near a line."""
    ends = np.array([line.start, line.end])
    y, x = np.mgrid[_span(ends.imag, reach_px, 2 * weight.shape[0]), _span(ends.real, reach_px, 2 * weight.shape[1])]
    places = line.local(x + 1j * y)
    near = (np.abs(places - places.real.clip(0, line.length)) < reach_px) & (weight[y // 2, x // 2] > 0)
    return places[near], (scene.image[y[near], x[near]].astype(float) - scene.level) * scene.per_sigma


def _span(ends: Vector, reach_px: float, size: int) -> slice:
    return slice(max(int(ends.min() - reach_px), 0), min(int(ends.max() + reach_px) + 1, size))


def _trailed_stars(places: Vector, length_px: float, fwhm_px: float) -> Image:
    """Return the terms of a linear model: a sloping sky, and a streak of any profile that may be offset or fade."""
    along, across = places.real, places.imag
    lit, fraction = model(along, length_px, fwhm_px), along / length_px - 0.5
    streak = lit * gaussian(across, fwhm_px)
    sky = [np.ones_like(along), fraction, across]
    profiles = [lit * gaussian(across, factor * fwhm_px) for factor in (0.7, 1, 1.4, 2.5)]
    courses = [streak * factor for factor in (fraction, fraction**2, across, across * fraction)]
    ends = [gaussian(np.abs(places - end), fwhm_px) for end in (0, length_px)]
    return np.column_stack(sky + profiles + courses + ends)


def fraction_between_ends(length_px: float, fwhm_px: float) -> float:
    """Return the fraction of a trailed star's flux that the seeing leaves between its ends."""
    return 1 - math.sqrt(2 / math.pi) * fwhm_px / FWHM_PER_SIGMA / max(length_px, 2 * fwhm_px)
