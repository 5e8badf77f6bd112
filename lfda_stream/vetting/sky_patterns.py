"""Evidence for patterns in the sky's own level: fringes, and the seams of a stack."""

import math

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.scene.strip import gather
from lfda_stream.vetting.context import PATTERN_STEP
from lfda_stream.vetting.evidence import Evidence, Seen

_STRIPES_PX, _STRIPES_WIDTHS = 320, 12  # to each side: further than a train of satellites is wide
_LONGEST_WAVE, _LEAST_WAVE = 8, 0.5  # in widths; and as a share of the variance
_LEAST_CREST = 0.15  # of its peak; the wave gives a stripe about 0.6
_FEWEST_CELLS = 40
_OVERSAMPLING = 8  # frequencies tried, for each that the strip can tell apart


def fringe(seen: Seen) -> Evidence:
    """Wavy fringes have twins beside them, with troughs as deep and as wide as their crests."""
    flanks = {"troughs": seen.flanks.troughs, "twins": seen.flanks.twins}
    return seen("resolved structure dim wide faint among_ridges") | flanks


def stripes(seen: Seen) -> Evidence | None:
    """Straight ones are one wave far and wide, which still shows once the nearest have been taken out of the scene."""
    share, height = _best_wave(seen)
    if share < _LEAST_WAVE:
        return None  # as beside a train of satellites, whose lines are narrow, unequal and at uneven steps
    if height < _LEAST_CREST * seen.peak:
        return None  # it only runs along them
    return seen("resolved") | {"one_wave": share, "wave_over_peak": math.log(min(height / seen.peak, 3) + 0.02)}


def _best_wave(seen: Seen) -> tuple[float, float]:
    """The share of the sky's rise and fall across the line that one wave explains, and its height on the line."""
    width = max(seen.width, 2 * PATTERN_STEP)
    cells = {"reach_px": max(_STRIPES_PX, _STRIPES_WIDTHS * width), "along_px": seen.length, "across_px": width / 4}
    sky, seen_share = seen.context.empty_sky
    strip = gather(sky, seen_share, PATTERN_STEP, seen.line, **cells)
    known = strip.weight[0] > 0.1 * strip.weight.max()
    if np.count_nonzero(known) < _FEWEST_CELLS:
        return 0.0, 0.0
    across, level = strip.across[known], strip.light[0, known] / strip.weight[0, known]
    level -= np.median(level)
    level = level.clip(*np.quantile(level, [0.05, 0.95]))  # less a trail that runs along the stripes
    heights = _wave_heights(across, level, 1 / (_LONGEST_WAVE * width), 1 / width)
    best = heights[np.argmax(np.abs(heights))]
    return float(abs(best) ** 2 / 2 / max(level.var(), 1e-12)), max(float(best.real), 0.0)


def _wave_heights(across: Vector, level: Vector, lowest: float, highest: float) -> Vector:
    """The complex height of each wave between two frequencies. `across` has even steps, with gaps."""
    step = np.diff(across).min()
    places = np.rint((across - across[0]) / step).astype(int)
    size = _OVERSAMPLING * places[-1]
    turned = np.zeros(size, complex)
    turned[places] = level * np.exp(2j * np.pi * lowest * across)
    above = np.arange(0, highest - lowest, 1 / (size * step))
    sums = np.fft.ifft(turned, norm="forward")[: above.size] * np.exp(2j * np.pi * above * across[0])
    return 2 * sums / level.size


def seam(seen: Seen) -> Evidence:
    """Where an exposure of a stack ends, the noise changes as well as the sky. Two such steps can make a band."""
    flanks = {"sky_step": seen.flanks.sky_step, "at_border": seen.flanks.at_border, "noise_step": _noise_step(seen)}
    return seen("at_skyline lopsided structure dim faint resolved uneven unconfirmed along_axis") | flanks


def _noise_step(seen: Seen) -> float:
    """By what share the noise differs between its two sides, beyond chance."""
    width = max(seen.width, 3 * PATTERN_STEP)
    cells = {"reach_px": 2 * width, "along_px": seen.length, "across_px": width}
    grain, seen_share = seen.context.grain
    strip = gather(grain, seen_share, PATTERN_STEP, seen.line, **cells)
    sides = [cut for cut in (slice(0, 2), slice(-2, None)) if strip.weight[0, cut].sum() > 10]
    if len(sides) < 2:
        return 0.0
    grains, counts = np.array([(strip.light[0, cut].sum(), strip.weight[0, cut].sum()) for cut in sides]).T
    levels = np.maximum(grains / counts, 1e-6)
    return max(abs(math.log(levels[0] / levels[1])) - math.sqrt((1 / counts).sum()), 0)
