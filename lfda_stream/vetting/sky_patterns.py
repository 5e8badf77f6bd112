"""Evidence for patterns in the sky's own level: fringes, and the seams of a stack."""

import math

import numpy as np

from lfda_stream.scene.strip import gather
from lfda_stream.vetting.context import PATTERN_STEP
from lfda_stream.vetting.evidence import Evidence, Seen

_STRIPES_PX, _STRIPES_WIDTHS = 320, 12  # to each side: further than a train of satellites is wide
_WINDOW = 8  # half-widths, which hold a stripe and its trough


def fringe(seen: Seen) -> Evidence:
    """Fringes and stripes repeat far and wide, with troughs as deep and as wide as their crests."""
    flanks = {"troughs": seen.flanks.troughs, "twins": seen.flanks.twins, "stripes": _stripes(seen)}
    return seen("resolved structure dim wide faint among_ridges") | flanks


def _stripes(seen: Seen) -> float:
    """The height of the parallel ripples that most of the sky has, out to far from the line, over its peak."""
    width = max(seen.width, 2 * PATTERN_STEP)
    cells = {"reach_px": max(_STRIPES_PX, _STRIPES_WIDTHS * width), "along_px": seen.length, "across_px": width / 2}
    sky, seen_share = seen.context.empty_sky
    strip = gather(sky, seen_share, PATTERN_STEP, seen.line, **cells)
    known = strip.weight > 0.1 * strip.weight.max()
    level, variance = strip.light[known] / strip.weight[known], PATTERN_STEP**-2 / strip.weight[known]
    ripple = level[2:-2] - (level[:-4] + level[4:]) / 2
    power = ripple**2 - 1.5 * variance[2:-2]
    windows = power[: power.size // _WINDOW * _WINDOW].reshape(-1, _WINDOW).mean(1)
    usual = float(np.quantile(windows, 0.3)) if windows.size else 0.0
    return math.log(min(math.sqrt(max(usual, 0)) / max(seen.track.peak, 1e-3), 3) + 0.02)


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
