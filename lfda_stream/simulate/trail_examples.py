"""Random examples of each sort of trail, on which the classifier is trained.

An example is a function that takes a `Sky` and a random generator, and returns the `Sky` with something added. Peaks
are in sigma, the noise of one pixel. The order of the random draws decides which image a seed gives, so changing it
changes the training set.
"""

import cmath
import contextlib
import math
from collections.abc import Callable, Collection
from typing import Final

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import FWHM_PER_SIGMA
from lfda_stream.image.geometry import Point, Segment
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.trails import MissesImage, ends_of, flashes, meteor_light, segment

Example = Callable[[Sky, Generator], Sky]
Ends = tuple[Point, Point]


def with_random_trail(sky: Sky, rng: Generator, sorts: Collection[str] = ()) -> Sky:
    """Add one example from `TRAILS`, chosen with the probabilities there.

    If `sorts` is given, the choice is evenly among those. A sort is the name of an example's function without the
    underscore, such as ``meteor``.
    """
    named = [example for example in TRAILS if example.__name__[1:] in sorts]
    while True:
        if sorts:
            example = named[rng.integers(len(named))]
        else:
            example = list(TRAILS)[rng.choice(len(TRAILS), p=list(TRAILS.values()))]
        with contextlib.suppress(MissesImage):  # an arc may bow out of the image
            return example(sky, rng)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Return a random number between `low` and `high` whose logarithm is uniformly distributed."""
    return float(low * (high / low) ** rng.random())


def random_ends(sky: Sky, rng: Generator, length_px: float | None = None) -> Ends:
    """Return the ends of a line whose middle is a random point of the image. By default it crosses the whole image.

    One line in twelve runs exactly or nearly along a row or a column.
    """
    length_px = 3 * max(sky.shape) if length_px is None else length_px
    middle = complex(rng.uniform(0.05, 0.95) * sky.shape[1], rng.uniform(0.05, 0.95) * sky.shape[0])
    angle = rng.uniform(0, 2 * math.pi)
    if rng.random() < 1 / 12:
        angle = rng.integers(4) * math.pi / 2 + rng.choice([0, 1]) * rng.normal(0, 0.01)
    half = cmath.rect(length_px / 2, angle)
    return ends_of(Segment(middle - half, middle + half))


def long_ends(sky: Sky, rng: Generator) -> Ends:
    """Return the ends of a random line of at least 120 px. Six in ten are made to cross the whole image."""
    return random_ends(sky, rng, None if rng.random() < 0.6 else log_uniform(rng, 120, max(sky.shape)))


def corner_ends(sky: Sky, rng: Generator) -> Ends:
    """Return the ends, just outside the image, of a random line across one of its corners."""
    height, width = sky.shape
    x_cut, y_cut = (min(log_uniform(rng, 100, 700), size / 2) for size in (width, height))  # where it meets the edges
    x, y = np.array([x_cut + 20, -20 * x_cut / y_cut]), np.array([-20 * y_cut / x_cut, y_cut + 20])
    x = x if rng.random() < 0.5 else width - 1 - x
    y = y if rng.random() < 0.5 else height - 1 - y
    return (x[0], y[0]), (x[1], y[1])


def _satellite(sky: Sky, rng: Generator) -> Sky:
    """Add a long, steady trail of any brightness. One in three is defocused."""
    ends, defocus_px = long_ends(sky, rng), rng.choice([0, 0, 1]) * log_uniform(rng, 3, 60)
    ends = random_ends(sky, rng) if math.dist(*ends) < 15 * defocus_px else ends
    snr = log_uniform(rng, 9, 30) if rng.random() < 0.6 else log_uniform(rng, 30, 2e4)
    peak = _peak_for_snr(sky, ends, math.hypot(sky.seeing_px, defocus_px), snr * (1 + defocus_px / 40))
    return sky.with_trail(*ends, peak=peak, defocus_px=defocus_px, wings=peak > 30 and rng.random() < 0.5)


def _at_the_limit(sky: Sky, rng: Generator) -> Sky:
    """Add a trail from edge to edge that is barely detectable, and too faint to show whether it is steady."""
    ends = random_ends(sky, rng)
    return sky.with_trail(*ends, peak=_peak_for_snr(sky, ends, sky.seeing_px, log_uniform(rng, 8.5, 13)))


def _across_a_corner(sky: Sky, rng: Generator) -> Sky:
    """Add a trail that only cuts a corner, as one crossing in eight does. An outside star's spike looks much alike."""
    ends = corner_ends(sky, rng)
    return sky.with_trail(*ends, peak=_peak_for_snr(sky, ends, sky.seeing_px, log_uniform(rng, 14, 200)))


def _entering(sky: Sky, rng: Generator) -> Sky:
    """Add the trail of an object that entered the field shortly before the shutter closed, or that cuts a corner."""
    chord = segment(*random_ends(sky, rng, 1)).chord(sky.shape)
    assert chord is not None
    ends = ends_of(chord.between(-50, min(log_uniform(rng, 80, 900), chord.length + 50)))
    return sky.with_trail(*ends, peak=_peak_for_snr(sky, ends, sky.seeing_px, log_uniform(rng, 14, 400)))


def _short_streak(sky: Sky, rng: Generator) -> Sky:
    """Add a streak of one to seven times the shortest detectable length. Half of them brighten or fade evenly."""
    fwhm_px = sky.seeing_px * log_uniform(rng, 0.9, 1.3)
    ends = random_ends(sky, rng, max(20, 5 * sky.seeing_px) * log_uniform(rng, 1, rng.choice([1.6, 7])))
    slope = rng.choice([0, 1]) * rng.uniform(-0.6, 1) / math.dist(*ends)
    snr = log_uniform(rng, 14, 60) if rng.random() < 0.5 else log_uniform(rng, 60, 2000)
    peak = _peak_for_snr(sky, ends, fwhm_px, snr)
    return sky.with_shaped_trail(*ends, peak=peak, fwhm_px=fwhm_px, light=lambda along: 1 + slope * along)


def _meteor(sky: Sky, rng: Generator) -> Sky:
    """Add a meteor as a camera too small to resolve it sees one. It blooms where it is bright, and may saturate."""
    length = log_uniform(rng, max(28, 9 * sky.seeing_px), 700)
    ends = random_ends(sky, rng, length)
    flares = tuple(rng.uniform(0.3, 1, rng.choice([0, 0, 1, 2])))
    rise, brightest_at = log_uniform(rng, 3, 150), min(rng.uniform(0.4, 1.3), 1)
    light = meteor_light(length, rise=rise, brightest_at=brightest_at, flares=flares)
    peak = log_uniform(rng, 6, 3000)
    bloom = min(rng.uniform(0, 0.5) * math.log10(peak), length / 25 / sky.seeing_px)
    with_meteor = sky.with_shaped_trail(
        *ends,
        peak=peak,
        fwhm_px=sky.seeing_px * log_uniform(rng, 0.9, 1.3),
        glare=rng.choice([0, 1]) * log_uniform(rng, 0.002, 0.03),
        bow_px=rng.choice([0, 1]) * rng.normal(0, 3e-5) * length**2,
        light=light,
        broadening=lambda along: 1 + bloom * np.minimum(light(along), 1) ** 0.7,
    )
    return _saturated(with_meteor, sky, max(peak / log_uniform(rng, 0.5, 6), 40))


def _fireball(sky: Sky, rng: Generator) -> Sky:
    """Add a meteor so bright that most of it saturates, and its end is lost in its own glare."""
    length = log_uniform(rng, 40 * sky.seeing_px, 900)
    ends = random_ends(sky, rng, length)
    light = meteor_light(length, rise=log_uniform(rng, 20, 300), brightest_at=min(rng.uniform(0.7, 1.3), 1))
    peak, bloom = log_uniform(rng, 500, 1e5), rng.uniform(0.5, 2.5)
    bow_px, glare = rng.normal(0, 2e-5) * length**2, log_uniform(rng, 0.002, 0.03)
    with_fireball = sky.with_shaped_trail(
        *ends, peak=peak, glare=glare, bow_px=bow_px, light=light, broadening=lambda at: 1 + bloom * light(at) ** 0.5
    )
    return _saturated(with_fireball, sky, max(peak / log_uniform(rng, 3, 100), 60))


def _bowed(sky: Sky, rng: Generator) -> Sky:
    """Add a long trail that is bowed by up to a tenth of its length, as through a wide-angle lens."""
    length = rng.uniform(0.3, 1) * max(sky.shape)
    ends = random_ends(sky, rng, length)
    bow_px = rng.choice([-1, 1]) * log_uniform(rng, 0.003, 0.1) * length
    peak, fwhm_px = log_uniform(rng, 1, 200), sky.seeing_px * log_uniform(rng, 0.9, 1.4)
    return sky.with_shaped_trail(*ends, peak=peak, fwhm_px=fwhm_px, bow_px=bow_px)


def _flashing(sky: Sky, rng: Generator) -> Sky:
    """Add a trail of 5 to 100 dashes or starlike glints, as of a tumbling satellite or an aircraft's strobe."""
    period = log_uniform(rng, 5 * sky.seeing_px, max(max(sky.shape) / 8, 6 * sky.seeing_px))
    glints = rng.random() < 0.4
    lit_px = 1 if glints else period * rng.uniform(0.2, 0.7)
    light = flashes(period, lit_px, sky.seeing_px, between=rng.choice([0, 0, 0.1, 0.4]))
    ends = random_ends(sky, rng, period * log_uniform(rng, 5, 100))
    return sky.with_shaped_trail(*ends, peak=log_uniform(rng, 8 if glints else 0.7, 300), light=light)


def _very_wide(sky: Sky, rng: Generator) -> Sky:
    """Add a trail from edge to edge that is 8 to 125 px wide."""
    fwhm_px = log_uniform(rng, 8, max(min(125, min(sky.shape) / 10), 9))
    return sky.with_shaped_trail(*random_ends(sky, rng), peak=log_uniform(rng, 0.7, 3000 / fwhm_px), fwhm_px=fwhm_px)


def _side_by_side(sky: Sky, rng: Generator) -> Sky:
    """Add 2 to 15 parallel trails, as of a pair or a train of satellites, or of an aircraft's lamps."""
    line = segment(*long_ends(sky, rng))
    fwhm_px = sky.seeing_px * rng.choice([1, 1, rng.uniform(1.5, 4)])
    typical_peak, log_scatter, glare = log_uniform(rng, 0.8, 1000), rng.choice([0.1, 1, 2]), rng.choice([0, 0.01])
    for _ in range(int(log_uniform(rng, 2, 16))):
        if not line.clipped(sky.shape):
            break
        peak = typical_peak * math.exp(rng.normal(0, log_scatter))
        sky = sky.with_shaped_trail(*ends_of(line), peak=peak, fwhm_px=fwhm_px, glare=glare)
        line = line.moved(1j * line.direction * fwhm_px * log_uniform(rng, 2.3, 7))
    return sky


def _beside_a_blinding_one(sky: Sky, rng: Generator) -> Sky:
    """Add a trail that may saturate, and a fainter one that runs in its glare, a few widths away."""
    before, ends, fwhm_px = sky, random_ends(sky, rng), sky.seeing_px * log_uniform(rng, 1, 4)
    gap_px = fwhm_px * log_uniform(rng, 2.2, 14)
    for each, peak in _parallel_pair(sky, ends, gap_px, log_uniform(rng, 1000, 1e4), log_uniform(rng, 5, 300)):
        sky = sky.with_shaped_trail(*each, peak=peak, fwhm_px=fwhm_px, glare=log_uniform(rng, 0.0002, 0.02))
    return _saturated(sky, before, log_uniform(rng, 1000, 5000))


def _faint_neighbour(sky: Sky, rng: Generator) -> Sky:
    """Add a bright trail, and beside it a faint one that could be taken for its wings."""
    ends, gap_px = random_ends(sky, rng), sky.seeing_px * log_uniform(rng, 5, 30)
    for each, peak in _parallel_pair(sky, ends, gap_px, log_uniform(rng, 100, 3000), log_uniform(rng, 0.3, 10)):
        sky = sky.with_trail(*each, peak=peak, wings=rng.random() < 0.5)
    return sky


def _peak_for_snr(sky: Sky, ends: Ends, fwhm_px: float, snr: float) -> float:
    """Return the peak, in sigma, at which a matched filter gives a Gaussian trail the signal-to-noise ratio `snr`."""
    inside = segment(*ends).clipped(sky.shape)
    return snr / math.sqrt((inside.length if inside else 1) * fwhm_px / FWHM_PER_SIGMA * math.sqrt(math.pi))


def _parallel_pair(sky: Sky, ends: Ends, gap_px: float, *peaks: float) -> list[tuple[Ends, float]]:
    """Return (ends, peak) for a line and for its parallel `gap_px` away, leaving out one that misses the image."""
    first = segment(*ends)
    lines = first, first.moved(1j * first.direction * gap_px)
    return [(ends_of(line), peak) for line, peak in zip(lines, peaks, strict=True) if line.clipped(sky.shape)]


def _saturated(sky: Sky, before: Sky, level: float) -> Sky:
    """Clip what has been added since `before` at `level` sigma above the background. Brighter old pixels stay."""
    old = before.image / before.noise
    ceiling = np.maximum(old, np.nanmedian(old[::9, ::9]) + level)
    return sky.changed(lambda image: np.minimum(image, ceiling))


TRAILS: Final[dict[Example, float]] = {  # each example, with the probability that it is chosen
    _satellite: 0.19,
    _at_the_limit: 0.03,
    _across_a_corner: 0.04,
    _entering: 0.05,
    _short_streak: 0.2,
    _meteor: 0.14,
    _fireball: 0.03,
    _bowed: 0.07,
    _flashing: 0.11,
    _very_wide: 0.05,
    _side_by_side: 0.04,
    _beside_a_blinding_one: 0.03,
    _faint_neighbour: 0.02,
}
