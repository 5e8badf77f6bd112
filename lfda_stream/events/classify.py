"""Meteor or satellite: a near object is out of focus, and by how much gives its distance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.defocus import CrossSection, Fit
from lfda_stream.search.trail import Curve, Trail

# The period of a trail that brightens and fades regularly, as a tumbling satellite's does.

_MIN_CYCLES = 3.5
_MIN_DEPTH = 0.15  # of the mean brightness: twinkling and the pixel grid give less
_FALSE_RATE = 1e-4
_MAX_OVERTONE = 8
_OVERSAMPLING = 8
_MAX_BINS = 4096


def blink_period(curve: Curve) -> float:
    """The period in pixels; NaN unless it stands well out of both the noise and the trail's irregular changes."""
    if len(curve.position) < 16:
        return math.nan
    frequencies, power, total_weight = _periodogram(curve)
    length = np.ptp(curve.position)
    searched = np.flatnonzero(frequencies * length >= _MIN_CYCLES)
    if not len(searched):
        return math.nan
    best = searched[power[searched].argmax()]
    depth = 2 * math.sqrt(power[best] / total_weight)
    if depth < _MIN_DEPTH * abs(np.average(curve.value, weights=curve.error**-2)):
        return math.nan
    if not _stands_out(power, best, len(searched) / _FALSE_RATE) or power[best - 1] > power[best]:
        return math.nan
    # Glints, or an object with several faces, can be stronger in an overtone than in the period that repeats.
    for overtone in range(min(_MAX_OVERTONE, best // searched[0]), 1, -1):
        lower = round(best / overtone)
        if power[lower] > power[best] / 10 and _stands_out(power, lower, _MAX_OVERTONE * 100):
            return float(overtone / frequencies[best])
    return float(1 / frequencies[best])


def _stands_out(power: Vector, at: int, odds: float) -> bool:
    """Flares and clouds raise all slow changes alike, so a peak is judged against its surroundings."""
    floor = max(1, np.median(power[at // 2 : 2 * at]) / math.log(2))
    return bool(power[at] / floor > math.log(odds))


def _periodogram(curve: Curve) -> tuple[Vector, Vector, float]:
    """Frequencies, their power (one on average for pure noise), and the sum of the weights."""
    position, weight = curve.position - curve.position.min(), curve.error**-2
    trend = np.polynomial.Polynomial.fit(position, curve.value, 2, w=1 / curve.error)
    step = max(np.median(np.diff(position)) / 4, position.max() / _MAX_BINS)
    gridded = np.bincount(np.rint(position / step).astype(int), (curve.value - trend(position)) * weight)
    size = _OVERSAMPLING * len(gridded)
    frequencies = np.fft.rfftfreq(size, step)
    sampled = frequencies < 0.5 / np.median(np.diff(position))
    return frequencies[sampled], np.abs(np.fft.rfft(gridded, size)[sampled]) ** 2 / weight.sum(), float(weight.sum())


_SURE = 2.0  # standard errors that a limit or a kind keeps in hand
_RESOLVED = 5.0  # so many, because a slight widening may also come from the wings of the seeing
_MIN_METEOR_KM = 50.0  # meteors go dark above this height; what seems nearer is large, or no meteor
_MAX_MISFIT = 0.1  # of the peak
_MIN_BINS = 10


@dataclass(frozen=True, kw_only=True)
class Classification:
    """What a trail's shape says of its object. NaN stands for what it does not say."""

    kind: str = "unknown"  # or "meteor" or "satellite"
    distance_km: float = math.nan  # of a resolved trail
    distance_err_km: float = math.nan  # one standard error
    distance_min_km: float = math.nan  # of an unresolved trail: it is farther, by two standard errors
    fit_chi2: float = math.nan  # for each degree of freedom
    blink_period_px: float = math.nan
    flags: tuple[str, ...] = ()  # "blinking", "poor_fit"


class FittedCurves(NamedTuple):
    """The two models at the positions of a trail's profile, in image units."""

    position: Vector
    seeing_alone: Vector
    defocused: Vector


def classify(trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams) -> Classification:
    """Tell the kind and distance from the cross-section, and a blinking period from the light curve."""
    period = blink_period(_usable(trail.light_curve)) if trail.light_curve else math.nan
    result = Classification(blink_period_px=period, flags=("blinking",) if period > 0 else ())
    # The distance at which the pupil looks one pixel wide.
    focus_km = _pupil_m(info, params)[0] / 1000 / math.radians(info.pixel_scale / 3600)
    section = _cross_section(trail, info, seeing_px, params)
    if section is None or not focus_km > 0 or not trail.snr >= params.min_classify_snr:
        return result
    fit = section.defocused()
    result = replace(result, fit_chi2=fit.chi2)
    if _misfit(fit, section.profile) > _MAX_MISFIT:
        return replace(result, flags=(*result.flags, "poor_fit"))
    nearest = focus_km / math.sqrt(fit.diameter_squared + _SURE * fit.error)
    if nearest > params.max_meteor_km:
        result = replace(result, kind="satellite")
    if fit.diameter_squared < _RESOLVED * fit.error:
        return replace(result, distance_min_km=nearest)
    distance = focus_km / math.sqrt(fit.diameter_squared)
    if (
        distance > _MIN_METEOR_KM
        and focus_km / math.sqrt(fit.diameter_squared - _SURE * fit.error) < params.max_meteor_km
    ):
        result = replace(result, kind="meteor")
    return replace(result, distance_km=distance, distance_err_km=distance * fit.error / fit.diameter_squared / 2)


def fitted_curves(trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams) -> FittedCurves | None:
    """The models that `classify` weighs, for a figure; None without a profile, the seeing or the aperture."""
    section = _cross_section(trail, info, seeing_px, params)
    if section is None:
        return None
    return FittedCurves(section.profile.position, section.seeing_alone().values, section.defocused().values)


def _pupil_m(info: FrameInfo, params: EventParams) -> tuple[float, float]:
    known = info.aperture_m > 0
    return (info.aperture_m, info.obstruction_m) if known else (params.aperture_m, params.obstruction_m)


def _cross_section(trail: Trail, info: FrameInfo, seeing_px: float, params: EventParams) -> CrossSection | None:
    aperture, obstruction = _pupil_m(info, params)
    if trail.profile is None or not seeing_px > 0 or not aperture > obstruction:
        return None
    profile = _usable(trail.profile)
    enough = len(profile.position) >= _MIN_BINS and np.ptp(profile.position) > seeing_px
    return CrossSection(profile, seeing_px, params.seeing_error, obstruction / aperture) if enough else None


def _usable(curve: Curve) -> Curve:
    columns = np.array([curve.position, curve.value, curve.error], float)
    return Curve(*columns[:, np.isfinite(columns).all(axis=0) & (columns[2] > 0)])


def _misfit(fit: Fit, profile: Curve) -> float:
    """By what share of its peak the model misses the trail, beyond what noise can explain."""
    height = fit.values - fit.values.min()
    shown = profile.value - fit.values.min() - 3 * profile.error
    on_trail = np.maximum(height, shown) >= height.max() / 10
    misses = ((fit.values - profile.value) / profile.error)[on_trail]
    excess = np.mean(misses**2) - 1 - 4 * math.sqrt(2 / misses.size)
    return float(math.sqrt(max(excess, 0)) * np.median(profile.error[on_trail]) / max(height.max(), 1e-300))
