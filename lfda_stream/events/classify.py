"""Telling a meteor from a satellite by its defocus or its motion, and finding the period of a trail that blinks.

A telescope that is focused on the stars shows a near object out of focus. The size of that blur, which `defocus`
fits, gives the distance: about 100 km for a meteor, and several hundred or more for a satellite.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.defocus import CrossSection, Fit
from lfda_stream.search.trail import Curve, Trail

_LIMIT_SIGMAS = 2.0  # the margin with which a kind, or a lower limit on the distance, must hold
_RESOLVED_SIGMAS = 5.0  # for a distance; so many, because the wings of the seeing can also widen a trail slightly
_MIN_METEOR_KM = 50.0  # meteors go dark above this height, so what seems nearer is a large object, or no meteor
_MAX_MISFIT = 0.1  # of the peak: a model that misses the profile by more says nothing of the distance
_MIN_PROFILE_BINS = 10  # a few more than the model's seven free parameters

MAX_METEOR_S = 5.0  # nearly all meteors are over in a second or two, and most fireballs within this
_MIN_METEOR_DEG_S = 2.0  # the lowest satellites reach 1.5 degrees a second
_USUAL_FIELD_DEG = 90.0  # the width of a meteor camera's field, for a frame without a WCS
_MAX_SATELLITE_FIELDS_S = 0.5  # a satellite takes 2 s or more to cross the narrow field of a tracking camera
_AT_BLOCK_END_S = 0.1  # a trail that ends this near to its block's start or end may go on in the next
_AT_EDGE_PX = 4.0  # and one that ends this near to the image's edge may go on outside

_MIN_LIGHT_CURVE_BINS = 16  # about four for each of the fewest cycles
_MIN_CYCLES = 3.5  # along the trail, so that a flare or two are not taken for a period
_MIN_AMPLITUDE = 0.15  # of the mean brightness: scintillation and the pixel grid give less
_FALSE_PERIOD_RATE = 1e-4  # the chance that noise gives a period to a steady trail
_FALSE_FUNDAMENTAL_RATE = 0.01  # the chance that noise turns a true period into a multiple of it
_MAX_HARMONIC = 8  # the strongest peak may lie at up to this multiple of the fundamental frequency
_MAX_HARMONIC_POWER = 10  # and may have up to this many times the power of the fundamental
_OVERSAMPLING = 8  # frequencies for each independent one, so that the top of a peak is not missed
_MAX_GRID_CELLS = 4096  # along the trail, which bounds the cost of the Fourier transform


@dataclass(frozen=True, kw_only=True)
class Classification:
    """What a trail's cross-section and light curve say about its object. A value that they do not give is NaN."""

    kind: str = "unknown"  # or "meteor" or "satellite"
    distance_km: float = math.nan  # from the telescope, if the defocus is resolved
    distance_err_km: float = math.nan  # its error, 1 sigma
    distance_min_km: float = math.nan  # a 2 sigma lower limit, if the defocus is not resolved
    fit_chi2: float = math.nan  # the reduced chi-square of the defocus model
    blink_period_px: float = math.nan  # the length of trail after which its brightness repeats
    flags: tuple[str, ...] = ()  # "blinking", "poor_fit"


class FittedCurves(NamedTuple):
    """The best models of a trail's cross-section with and without defocus, for a figure."""

    position: Vector  # across the trail, px
    seeing_alone: Vector  # the brightness of a point in focus, in image units
    defocused: Vector  # the brightness of a point at the fitted distance, in image units


def classify(
    trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams, block_s: float = math.nan
) -> Classification:
    """Return the kind and distance of a trail's object, and its blinking period.

    A point at distance d is imaged as a ring of angular diameter aperture / d. The fit gives the square of that
    diameter with a Gaussian error, so limits are taken on the square and then turned into distances. The object is
    a satellite if it is surely beyond ``params.max_meteor_km``, and a meteor if its ring is resolved and it is
    surely nearer. `seeing_px` is the FWHM of the frame's stars. A trail in a block of video, which lasts
    `block_s`, is judged by its motion instead.
    """
    period = blink_period(_valid_bins(trail.light_curve)) if trail.light_curve else math.nan
    result = Classification(blink_period_px=period, flags=("blinking",) if period > 0 else ())
    if math.isfinite(trail.t1_s):
        return replace(result, kind=kind_by_motion(trail, info, block_s))
    one_pixel_km = _pupil_m(info, params)[0] / 1000 / math.radians(info.pixel_scale / 3600)  # the ring is 1 px there
    section = _cross_section(trail, info, seeing_px, params)
    if section is None or not one_pixel_km > 0 or not trail.snr >= params.min_classify_snr:
        return result
    fit = section.fit_defocused()
    result = replace(result, fit_chi2=fit.chi2)
    if _misfit(fit, section.profile) > _MAX_MISFIT:
        return replace(result, flags=(*result.flags, "poor_fit"))
    nearest = one_pixel_km / math.sqrt(fit.diameter_squared + _LIMIT_SIGMAS * fit.error)
    if nearest > params.max_meteor_km:
        result = replace(result, kind="satellite")
    if fit.diameter_squared < _RESOLVED_SIGMAS * fit.error:
        return replace(result, distance_min_km=nearest)
    distance = one_pixel_km / math.sqrt(fit.diameter_squared)
    farthest = one_pixel_km / math.sqrt(fit.diameter_squared - _LIMIT_SIGMAS * fit.error)
    if distance > _MIN_METEOR_KM and farthest < params.max_meteor_km:
        result = replace(result, kind="meteor")
    return replace(result, distance_km=distance, distance_err_km=distance * fit.error / fit.diameter_squared / 2)


def kind_by_motion(trail: Trail, info: FrameInfo, block_s: float) -> str:
    """Return ``meteor`` for a fast and brief object, and ``satellite`` for any other, which may be an aircraft."""
    field_px = max(info.shape)
    degrees_px = info.pixel_scale / 3600 if info.pixel_scale > 0 else _USUAL_FIELD_DEG / field_px
    if abs(trail.t2_s - trail.t1_s) > MAX_METEOR_S or trail.speed_px_s * degrees_px < _MIN_METEOR_DEG_S:
        return "satellite"
    ends = (trail.x1, trail.y1, trail.t1_s), (trail.x2, trail.y2, trail.t2_s)
    only_passes = all(
        min(x, y, info.width - 1 - x, info.height - 1 - y) < _AT_EDGE_PX
        or min(time_s, block_s - time_s) < _AT_BLOCK_END_S
        for x, y, time_s in ends
    )
    # The field may be narrow if its scale is unknown, so an object that neither appears nor vanishes must be faster.
    may_be_slow = math.isnan(info.pixel_scale) and trail.speed_px_s < _MAX_SATELLITE_FIELDS_S * field_px
    return "satellite" if only_passes and may_be_slow else "meteor"


def fitted_curves(trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams) -> FittedCurves | None:
    """Return the best models of a trail's cross-section, or None without a profile, the seeing or the aperture."""
    if (section := _cross_section(trail, info, seeing_px, params)) is None:
        return None
    return FittedCurves(section.profile.position, section.fit_in_focus().values, section.fit_defocused().values)


def _pupil_m(info: FrameInfo, params: EventParams) -> tuple[float, float]:
    """Return the diameters of the aperture and its obstruction, in metres: the instrument's, or else the user's."""
    return (info.aperture_m, info.obstruction_m) if info.aperture_m > 0 else (params.aperture_m, params.obstruction_m)


def _cross_section(trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams) -> CrossSection | None:
    """Return a trail's profile ready to be fitted, or None if it is too narrow or something needed is unknown."""
    aperture, obstruction = _pupil_m(info, params)
    if trail.profile is None or not seeing_px > 0 or not aperture > obstruction:
        return None
    profile = _valid_bins(trail.profile)
    enough = len(profile.position) >= _MIN_PROFILE_BINS and np.ptp(profile.position) > seeing_px
    return CrossSection(profile, seeing_px, params.seeing_error, obstruction / aperture) if enough else None


def _valid_bins(curve: Curve) -> Curve:
    """Return a curve with only the bins that are finite and have a positive error."""
    columns = np.array([curve.position, curve.value, curve.error], float)
    return Curve(*columns[:, np.isfinite(columns).all(axis=0) & (columns[2] > 0)])


def _misfit(fit: Fit, profile: Curve) -> float:
    """Return the RMS by which a model misses a profile, beyond what noise explains, as a fraction of its peak.

    The chi-square alone would fail every very bright trail, whose errors are tiny. Only bins on the trail count:
    those where the model, or the data less 3 sigma, reach a tenth of the peak. For n such bins, noise gives a mean
    squared residual of 1 with a scatter of sqrt(2 / n), and up to 4 times that scatter is put down to noise.
    """
    model_height = fit.values - fit.values.min()
    least_data_height = profile.value - fit.values.min() - 3 * profile.error
    on_trail = np.maximum(model_height, least_data_height) >= model_height.max() / 10
    residuals = ((fit.values - profile.value) / profile.error)[on_trail]
    excess = np.mean(residuals**2) - 1 - 4 * math.sqrt(2 / residuals.size)
    return float(math.sqrt(max(excess, 0)) * np.median(profile.error[on_trail]) / max(model_height.max(), 1e-300))


def blink_period(curve: Curve) -> float:
    """Return the period of a light curve that repeats, as a tumbling satellite's does, in pixels; else NaN.

    The highest peak of the periodogram must be a strong modulation, and must stand out of both the noise and the
    trail's irregular changes. Glints, or an object with several faces, can put more power into a harmonic than into
    the fundamental. So the longest multiple of the peak's period that is significant too is taken as the period.
    """
    if len(curve.position) < _MIN_LIGHT_CURVE_BINS:
        return math.nan
    frequencies, power, total_weight = _periodogram(curve)
    searched = np.flatnonzero(frequencies * np.ptp(curve.position) >= _MIN_CYCLES)
    if not len(searched):
        return math.nan
    peak = searched[power[searched].argmax()]
    amplitude = 2 * math.sqrt(power[peak] / total_weight)
    if amplitude < _MIN_AMPLITUDE * abs(np.average(curve.value, weights=curve.error**-2)):
        return math.nan
    if not _is_significant(power, peak, len(searched), _FALSE_PERIOD_RATE) or power[peak - 1] > power[peak]:
        return math.nan  # noise, or only the flank of a peak that is too slow to be searched
    for harmonic in range(min(_MAX_HARMONIC, peak // searched[0]), 1, -1):
        fundamental = round(peak / harmonic)
        is_strong = power[fundamental] > power[peak] / _MAX_HARMONIC_POWER
        if is_strong and _is_significant(power, fundamental, _MAX_HARMONIC, _FALSE_FUNDAMENTAL_RATE):
            return float(harmonic / frequencies[peak])
    return float(1 / frequencies[peak])


def _is_significant(power: Vector, at: int, trials: int, false_rate: float) -> bool:
    """Return whether the chance that noise reaches ``power[at]``, in so many trials, is below `false_rate`.

    The power of noise is exponentially distributed: it exceeds z times its mean with the chance exp(-z), and its
    median is ln 2 times its mean. Flares and clouds raise all low frequencies alike, so that mean is estimated
    from the octave on either side of the peak.
    """
    mean_noise = max(1, np.median(power[at // 2 : 2 * at]) / math.log(2))
    return bool(power[at] / mean_noise > math.log(trials / false_rate))


def _periodogram(curve: Curve) -> tuple[Vector, Vector, float]:
    """Return a light curve's frequencies in cycles a pixel, their power, and the sum of its weights, 1 / error².

    A parabola is subtracted first. The curve may have gaps, so its weighted residuals are put on a grid four times
    finer than its bins, and that is Fourier transformed. The frequencies end at the bins' Nyquist frequency, and
    pure noise has a mean power of 1.
    """
    position, weight = curve.position - curve.position.min(), curve.error**-2
    trend = np.polynomial.Polynomial.fit(position, curve.value, 2, w=1 / curve.error)
    bin_px = np.median(np.diff(position))
    cell_px = max(bin_px / 4, position.max() / _MAX_GRID_CELLS)
    gridded = np.bincount(np.rint(position / cell_px).astype(int), (curve.value - trend(position)) * weight)
    size = _OVERSAMPLING * len(gridded)
    frequencies = np.fft.rfftfreq(size, cell_px)
    sampled = frequencies < 0.5 / bin_px
    return frequencies[sampled], np.abs(np.fft.rfft(gridded, size)[sampled]) ** 2 / weight.sum(), float(weight.sum())
