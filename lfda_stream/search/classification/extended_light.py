"""Evidence for long things that stand still: galaxies, nebulae, and the edges of the sky."""

import math

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.masking import WINGS_PX
from lfda_stream.image.strip import extract_strip
from lfda_stream.search.classification.features import Evidence, Seen
from lfda_stream.search.classification.flanks import softly
from lfda_stream.search.context import PATTERN_STEP

_MODEL_ERROR = 0.05  # of the peak: no real light curve follows so simple a law more closely


def galaxy(seen: Seen) -> Evidence | None:
    """An edge-on disc is thicker than the stars, and fades alike to both sides of its centre, without an end."""
    if seen.length > 150 * seen.width:
        return None
    margin = 0.3 * seen.length
    light = seen.light_on(-margin, seen.length + margin, max(seen.length / 32, seen.track.step))
    light = seen.doubting_halos(light).with_scatter(_MODEL_ERROR * seen.peak)
    offsets = (light.along - np.linspace(0.1, 0.9, 17)[:, None] * seen.length) / seen.length
    scales = np.geomspace(0.08, 0.6, 7)[:, None, None]
    disc, model = light.best_of(np.exp(-np.hypot(offsets / scales, 0.3)).reshape(-1, light.along.size))
    dome = light.best_of(np.maximum(1 - (offsets / (scales + 0.15)) ** 2, 0).reshape(-1, light.along.size))[0]
    inside = np.clip(np.minimum(light.along, seen.length - light.along) / seen.width + 0.5, 0, 1)
    return seen("resolved wide stubby short dim uneven tapered symmetric soft_ends wings inner_ends unconfirmed") | {
        "disc_over_trail": softly(disc - light.fit(inside)[0]),
        "disc_over_meteor": softly(disc - dome),  # a meteor's light rises and falls in a dome
        "needs_no_trail": -softly(light.fit(model, inside)[0] - disc),
        "bulge": _bulge(seen),
    }


def _bulge(seen: Seen) -> float:
    """How much thicker its middle is than its outer parts."""
    cut = seen.measured.cutout
    middle = np.abs(cut.strip.along / cut.segment.length - 0.5) < 0.17
    bands = (
        np.abs(cut.offsets) < 0.4 * seen.width + 0.25,
        np.abs(np.abs(cut.offsets) - 0.9 * seen.width) < 0.4 * seen.width,
    )

    def thickness(rows: Flags) -> float:
        light, weight = cut.flux[rows].sum(0), cut.weight[rows].sum(0)
        core, sides = ratio(*(np.array([sums[band].sum() for band in bands]) for sums in (light, weight)))
        return float(sides / max(core, 0.1 * seen.peak))

    return thickness(middle) - thickness(~middle)


def filament(seen: Seen) -> Evidence:
    """A wisp of nebula or cloud is blurred, uneven and crooked, and has others like it around it."""
    itself = seen("resolved wide soft_sides stubby short uneven wandering rough inner_ends faint dim")
    return itself | seen("mottled structure among_ridges")


def step(seen: Seen) -> Evidence:
    """A trail is brighter than the sky on both sides; the edge of a halo, a ghost or an amplifier is not."""
    return seen("lopsided along_axis not_inner_ends faint dim resolved soft_sides structure") | {
        "weak_side": seen.flanks.weak_side
    }


def rim(seen: Seen) -> Evidence:
    """Where the sky ends, at a lens's rim, a roof or a tree, there are bright lines between unlike sides."""
    flanks = seen.flanks
    border = {"sky_step": flanks.sky_step, "troughs": flanks.troughs, "at_border": flanks.at_border}
    return (
        seen("at_skyline mottled lopsided stubby short faint soft_sides rough one_soft_end among_ridges")
        | border
        | {"concentric": _concentric(seen)}
    )


def _concentric(seen: Seen) -> float:
    """How nearly it follows a circle about the middle of the image, against a straight line."""
    height, width = seen.scene.shape
    radii = np.abs(seen.line.sampled(9) - complex(width, height) / 2)
    straight = seen.length**2 / (8 * max(radii.mean(), 1))
    return math.log((straight + 2) / (np.ptp(radii) + 2))


def wing(seen: Seen) -> Evidence | None:
    """What is left beside a far brighter trail, once that has been taken out."""
    points = seen.line.sampled(5)
    beside = [(float(np.abs(line.local(points).imag).max()), peak) for line, peak in seen.trails]
    distance, peak = max(beside, key=lambda pair: pair[1] / (pair[0] + 1) ** 2, default=(math.inf, 0))
    if distance > WINGS_PX or peak < seen.peak:
        return None
    lit = {"outshone": math.log(peak / seen.peak), "close": -math.log(distance + 1), "at_border": seen.flanks.at_border}
    shape = seen("lopsided structure unconfirmed faint dim unlike_stars soft_sides")
    return shape | lit | {"weak_side": seen.flanks.weak_side}


# Evidence for patterns in the sky's own level: fringes, and the seams of a stack.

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
    sky, seen_fraction = seen.context.empty_sky
    strip = extract_strip(sky, seen_fraction, PATTERN_STEP, seen.line, **cells)
    known = strip.weight[0] > 0.1 * strip.weight.max()
    if np.count_nonzero(known) < _FEWEST_CELLS:
        return 0.0, 0.0
    across, level = strip.across[known], strip.flux[0, known] / strip.weight[0, known]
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
    grain, seen_fraction = seen.context.grain
    strip = extract_strip(grain, seen_fraction, PATTERN_STEP, seen.line, **cells)
    sides = [cut for cut in (slice(0, 2), slice(-2, None)) if strip.weight[0, cut].sum() > 10]
    if len(sides) < 2:
        return 0.0
    grains, counts = np.array([(strip.flux[0, cut].sum(), strip.weight[0, cut].sum()) for cut in sides]).T
    levels = np.maximum(grains / counts, 1e-6)
    return max(abs(math.log(levels[0] / levels[1])) - math.sqrt((1 / counts).sum()), 0)
