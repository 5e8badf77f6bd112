"""The period of a trail that brightens and fades regularly, as a tumbling satellite's does."""

import math

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.trails.trail import Curve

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
