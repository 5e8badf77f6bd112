"""Fitting a trail's cross-section with the telescope's defocused pupil, blurred by the seeing.

A point at distance d is imaged as the pupil itself: a ring of angular diameter aperture / d (Bektešević et al.,
arXiv:1707.07223). A trail's cross-section is that ring summed along the motion, and convolved with the seeing and
with the profile's bins. In Fourier space this is a product of three transfer functions, which is smooth down to a
diameter of zero.

The seeing is a sum of three Gaussians: a core, wings and a halo.
"""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.search.trail import Curve

_SEEING_WIDTHS = np.array([1.0, 2.0, 5.0])  # of the core, the wings and the halo, over the core's
_OUTER_FLUX, _OUTER_FLUX_ERROR = (0.15, 0.02), (0.2, 0.05)  # priors on the wings' and halo's flux, over the core's
_HALF_MAXIMUM_RADII = np.linspace(2.5, 1, 60)  # where the seeing may fall to half its peak, in sigmas of the core
_MAX_WAVENUMBER = 14  # radians for each FWHM of the seeing: a Gaussian passes 2e-8 of the signal there
_MAX_WAVENUMBERS = 2000  # in the Fourier sum, which bounds its cost for a very wide profile
_FREE_PARAMETERS = 7  # the five of `CrossSection._shape`, the brightness and the background
_MAX_CHI2 = 1.5  # a reduced chi-square above this shows that the profile's errors are too small
_MODEL_ERROR = 0.025  # of the seeing's FWHM squared: what very bright simulated trails with r^-3 wings scatter by


@dataclass(frozen=True, eq=False)
class Fit:
    """The best model of a cross-section.

    Blurs add in quadrature, so it is the square of the ring's diameter that has a Gaussian error.
    """

    diameter_squared: float  # of the ring, px²
    error: float  # of `diameter_squared`, 1 sigma, px²
    chi2: float  # reduced
    values: Vector  # the model at the profile's positions, in image units


class CrossSection:
    """One measured profile, to which models can be fitted.

    Parameters
    ----------
    profile : Curve
        The brightness against the distance across the trail, in pixels.
    seeing_px : float
        The FWHM of the frame's stars.
    seeing_error : float
        The fraction by which the trail's seeing may differ from that, 1 sigma.
    obstruction : float
        The diameter of the central obstruction over that of the pupil.

    Attributes
    ----------
    k, binning : array
        The wavenumbers of the Fourier sum, in radians a pixel, and the bins' transfer function at each. Such a sum
        repeats in space, so the step in `k` is chosen to keep the copies well outside the profile.
    """

    def __init__(self, profile: Curve, seeing_px: float, seeing_error: float, obstruction: float) -> None:
        self.profile, self.seeing_px, self.seeing_error = profile, seeing_px, seeing_error
        self.obstruction, self.half_width_px = obstruction, float(np.abs(profile.position).max())
        step = math.pi / (2 * self.half_width_px + 4 * seeing_px)
        self.k = (np.arange(min(math.ceil(_MAX_WAVENUMBER / seeing_px / step), _MAX_WAVENUMBERS)) + 0.5) * step
        self.binning = np.sinc(self.k * np.median(np.diff(profile.position)) / (2 * math.pi))

    def fit_in_focus(self) -> Fit:
        """Return the best model of a point in focus, which only the seeing blurs."""
        return self._fit(0.0, largest=1e-9)

    def fit_defocused(self) -> Fit:
        """Return the best model with the ring's diameter free, up to 1.5 times the width of the profile.

        The fit starts from the best of 24 diameters, from half the seeing to the width of the profile.
        """
        squares = np.geomspace(self.seeing_px / 2, 2 * self.half_width_px, 24) ** 2
        start = min(squares, key=lambda square: self._linear_fit(square, 0, 1, *_OUTER_FLUX)[1])
        return self._fit(start, largest=9 * self.half_width_px**2)

    def _fit(self, start: float, largest: float) -> Fit:
        """Fit the five parameters of `_shape` by least squares, from a first and up to a largest diameter², in px².

        The seeing's three parameters have Gaussian priors, and bounds that keep it the shape of a star. If the model
        misses by more than the profile's errors, those are scaled up to match and the fit is repeated once.
        """
        from scipy.optimize import least_squares

        def residuals(guess: Vector, error_scale: float) -> Vector:
            of_data = (self._linear_fit(*guess)[0] - self.profile.value) / self.profile.error / error_scale
            return np.append(of_data, (guess[2:] - [1, *_OUTER_FLUX]) / [self.seeing_error, *_OUTER_FLUX_ERROR])

        bounds = [0, -self.half_width_px, 0.5, -0.1, -0.05], [largest, self.half_width_px, 2, 1.5, 0.5]
        scales = [self.seeing_px**2, self.seeing_px, 1, 1, 1]
        guess, error_scale = np.array([start, 0, 1, *_OUTER_FLUX]), 1.0
        for _ in range(2):
            best = least_squares(residuals, guess, bounds=bounds, x_scale=scales, args=(error_scale,), max_nfev=40)
            guess = best.x
            values, chi2 = self._linear_fit(*guess)
            chi2 /= max(len(values) - _FREE_PARAMETERS, 1)
            if chi2 < _MAX_CHI2:
                break
            error_scale = math.sqrt(chi2)
        variance = np.linalg.pinv(best.jac.T @ best.jac, rcond=1e-14, hermitian=True)[0, 0]
        error = math.sqrt(variance) if variance > 0 else math.inf
        return Fit(float(guess[0]), self._with_systematic_error(guess[0], error), chi2, values)

    def _linear_fit(self, *parameters: float) -> tuple[Vector, float]:
        """Return the `_shape` of these parameters with its best brightness and background, and its chi-square."""
        shape = self._shape(*parameters)
        basis = np.column_stack([shape, np.ones_like(shape)])
        weights = 1 / self.profile.error
        values = basis @ np.linalg.lstsq(basis * weights[:, None], self.profile.value * weights)[0]
        return values, float(np.sum(((values - self.profile.value) * weights) ** 2))

    def _shape(self, diameter_squared: float, centre: float, seeing_ratio: float, wings: float, halo: float) -> Vector:
        """Return a model at the profile's positions, on an arbitrary scale.

        The ring is a disc less its obstruction, and a disc of radius r has the transfer function 2 J1(kr) / (kr).
        `centre` is in pixels. `wings` and `halo` are fluxes over the core's. The three Gaussians are scaled
        together, so that a star would have `seeing_ratio` times the frame's FWHM.
        """
        from scipy.special import j1

        def disc(fraction: float) -> Vector:
            kr = self.k * math.sqrt(diameter_squared) * fraction / 2 + 1e-9
            return fraction**2 * 2 * j1(kr) / kr

        fluxes = np.array([1, wings, halo])
        peaks = fluxes / _SEEING_WIDTHS**2
        star = np.exp(-((_HALF_MAXIMUM_RADII[:, None] / _SEEING_WIDTHS) ** 2) / 2) @ peaks
        fwhm_in_core_sigmas = 2 * np.interp(peaks.sum() / 2, star, _HALF_MAXIMUM_RADII)
        sigmas_px = _SEEING_WIDTHS * seeing_ratio * self.seeing_px / fwhm_in_core_sigmas
        seeing = np.exp(-(np.outer(self.k, sigmas_px) ** 2) / 2) @ fluxes
        transfer = (disc(1) - disc(self.obstruction)) * seeing * self.binning
        return np.cos(np.outer(self.profile.position - centre, self.k)) @ transfer

    def _with_systematic_error(self, diameter_squared: float, error: float) -> float:
        """Return the error of the squared diameter, in px², with two floors that hold however bright the trail is.

        First, three Gaussians are not the true seeing. Second, a ring that is smaller than the seeing only widens
        the trail, and so is known no better than the seeing is. Across the trail, a ring of diameter D has the
        variance D² (1 + obstruction²) / 16, and the seeing has FWHM² / (8 ln 2). The second floor is the D² that
        adds as much variance as the seeing's error does. It fades as the ring outgrows the seeing.
        """
        seeing_squared = self.seeing_px**2
        same_widening = 2 * self.seeing_error * seeing_squared / (8 * math.log(2)) * 16 / (1 + self.obstruction**2)
        unresolved_error = same_widening * math.exp(-diameter_squared / seeing_squared)
        return max(math.hypot(error, _MODEL_ERROR * seeing_squared), unresolved_error)
