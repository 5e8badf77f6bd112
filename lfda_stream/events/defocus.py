"""Fit a trail's cross-section with the telescope's defocused pupil, blurred by the seeing.

A point at distance d is imaged as the pupil itself, with the angular diameter aperture / d (Bektešević et al.,
arXiv:1707.07223). The model is a product of transfer functions, which is smooth down to a diameter of zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.search.trail import Curve

# The seeing is three Gaussians: a core, wings and a halo. The outer two's light, over the core's, is known roughly.
_WIDTHS = np.array([1.0, 2.0, 5.0])
_OUTER_LIGHT, _OUTER_LIGHT_ERROR = (0.15, 0.02), (0.2, 0.05)
_RADII = np.linspace(2.5, 1, 60)
_FREE = 7
_MODEL_ERROR = 0.025  # of the seeing's FWHM squared: what very bright simulated trails with r^-3 wings scatter by


@dataclass(frozen=True, eq=False)
class Fit:
    """The best model. Blur adds to the square of the pupil's diameter, so the error of that square is Gaussian."""

    diameter_squared: float  # px²
    error: float
    chi2: float  # for each degree of freedom
    values: Vector  # at the profile's positions


class CrossSection:
    """The models of one measured profile. `hole` is the central obstruction's diameter over the pupil's."""

    def __init__(self, profile: Curve, seeing_px: float, seeing_error: float, hole: float) -> None:
        self.profile, self.seeing_px, self.seeing_error, self.hole = profile, seeing_px, seeing_error, hole
        self.reach = float(np.abs(profile.position).max())
        # The sum over frequencies repeats in space, so the step keeps the copies well outside the profile.
        step = math.pi / (2 * self.reach + 4 * seeing_px)
        self.k = (np.arange(min(math.ceil(14 / seeing_px / step), 2000)) + 0.5) * step
        self.binning = np.sinc(self.k * np.median(np.diff(profile.position)) / (2 * math.pi))

    def seeing_alone(self) -> Fit:
        """The best model of a point in focus."""
        return self._fit(0.0, largest=1e-9)

    def defocused(self) -> Fit:
        """The best model with the pupil's diameter free."""
        trials = np.geomspace(self.seeing_px / 2, 2 * self.reach, 24) ** 2
        start = min(trials, key=lambda square: self._linear_fit(square)[1])
        return self._fit(start, largest=9 * self.reach**2)

    def _shape(self, square: float, centre: float, seeing_ratio: float, wings: float, halo: float) -> Vector:
        from scipy.special import j1

        def disc(share: float) -> Vector:
            x = self.k * math.sqrt(square) * share / 2 + 1e-9
            return share**2 * 2 * j1(x) / x

        light = np.array([1, wings, halo])
        peaks = light / _WIDTHS**2
        star = np.exp(-((_RADII[:, None] / _WIDTHS) ** 2) / 2) @ peaks
        sigmas = _WIDTHS * seeing_ratio * self.seeing_px / (2 * np.interp(peaks.sum() / 2, star, _RADII))
        seeing = np.exp(-(np.outer(self.k, sigmas) ** 2) / 2) @ light
        transfer = (disc(1) - disc(self.hole)) * seeing * self.binning
        return np.cos(np.outer(self.profile.position - centre, self.k)) @ transfer

    def _linear_fit(self, square: float, *nuisance: float) -> tuple[Vector, float]:
        """The model with its best brightness and background, and its chi-square."""
        shape = self._shape(square, *(nuisance or (0, 1, *_OUTER_LIGHT)))
        basis = np.column_stack([shape, np.ones_like(shape)])
        weights = 1 / self.profile.error
        values = basis @ np.linalg.lstsq(basis * weights[:, None], self.profile.value * weights)[0]
        return values, float(np.sum(((values - self.profile.value) * weights) ** 2))

    def _fit(self, start: float, largest: float) -> Fit:
        from scipy.optimize import least_squares

        def residuals(guess: Vector, excess: float) -> Vector:
            misses = (self._linear_fit(*guess)[0] - self.profile.value) / self.profile.error / excess
            return np.append(misses, (guess[2:] - [1, *_OUTER_LIGHT]) / [self.seeing_error, *_OUTER_LIGHT_ERROR])

        bounds = [0, -self.reach, 0.5, -0.1, -0.05], [largest, self.reach, 2, 1.5, 0.5]
        scales = [self.seeing_px**2, self.seeing_px, 1, 1, 1]
        guess, excess = np.array([start, 0, 1, *_OUTER_LIGHT]), 1.0
        # Where the model misses by more than the errors, they are too small: widen them, and fit again.
        for _ in range(2):
            best = least_squares(residuals, guess, bounds=bounds, x_scale=scales, args=(excess,), max_nfev=40)
            guess = best.x
            values, chi2 = self._linear_fit(*guess)
            chi2 /= max(len(values) - _FREE, 1)
            if chi2 < 1.5:
                break
            excess = math.sqrt(chi2)
        variance = np.linalg.pinv(best.jac.T @ best.jac, rcond=1e-14, hermitian=True)[0, 0]
        error = math.sqrt(variance) if variance > 0 else math.inf
        return Fit(float(guess[0]), self._with_model_error(guess[0], error), chi2, values)

    def _with_model_error(self, square: float, error: float) -> float:
        """However bright the trail, three Gaussians are not the true seeing.

        Above all, a pupil smaller than the seeing only widens it, and is known no better than the seeing is.
        """
        seeing_squared = self.seeing_px**2
        same_widening = 2 * self.seeing_error * seeing_squared / (8 * math.log(2)) * 16 / (1 + self.hole**2)
        return max(math.hypot(error, _MODEL_ERROR * seeing_squared), same_widening * math.exp(-square / seeing_squared))
