"""A random example of each sort of trail, for the fit of the decision."""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import Final

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image
from lfda_stream.image.geometry import Point, Segment
from lfda_stream.simulate.draws import Example, corner_ends, log_uniform, long_ends, random_ends
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.trails import MissesImage, flashes, meteor_light


def _peak_for(sky: Sky, ends: tuple[Point, Point], fwhm_px: float, snr: float) -> float:
    inside = Segment(complex(*ends[0]), complex(*ends[1])).clipped(sky.shape)
    return snr / math.sqrt((inside.length if inside else 1) * fwhm_px / FWHM_PER_SIGMA * math.sqrt(math.pi))


def _snr(rng: Generator) -> float:
    return log_uniform(rng, 9, 30) if rng.random() < 0.6 else log_uniform(rng, 30, 2e4)


def _satellite(sky: Sky, rng: Generator) -> Sky:
    ends, defocus_px = long_ends(sky, rng), rng.choice([0, 0, 1]) * log_uniform(rng, 3, 60)
    ends = random_ends(sky, rng, 3 * max(sky.shape)) if math.dist(*ends) < 15 * defocus_px else ends
    peak = _peak_for(sky, ends, math.hypot(sky.seeing_px, defocus_px), _snr(rng) * (1 + defocus_px / 40))
    return sky.with_trail(*ends, peak=peak, defocus_px=defocus_px, wings=peak > 30 and rng.random() < 0.5)


def _at_the_limit(sky: Sky, rng: Generator) -> Sky:
    """From edge to edge, and too faint to show whether its light is even."""
    ends = random_ends(sky, rng, 3 * max(sky.shape))
    return sky.with_trail(*ends, peak=_peak_for(sky, ends, sky.seeing_px, log_uniform(rng, 8.5, 13)))


def _entering(sky: Sky, rng: Generator) -> Sky:
    """It came into the field as the shutter closed, or cuts a corner."""
    start, end = random_ends(sky, rng, 1)
    chord = Segment(complex(*start), complex(*end)).chord(sky.shape)
    assert chord is not None
    line = chord.between(-50, min(log_uniform(rng, 80, 900), chord.length + 50))
    ends = (line.start.real, line.start.imag), (line.end.real, line.end.imag)
    return sky.with_trail(*ends, peak=_peak_for(sky, ends, sky.seeing_px, log_uniform(rng, 14, 400)))


def _across_a_corner(sky: Sky, rng: Generator) -> Sky:
    """One crossing in eight is as short as this, and has both of its ends where a spike's might be."""
    ends = corner_ends(sky, rng)
    return sky.with_trail(*ends, peak=_peak_for(sky, ends, sky.seeing_px, log_uniform(rng, 14, 200)))


def _short_streak(sky: Sky, rng: Generator) -> Sky:
    fwhm_px = sky.seeing_px * log_uniform(rng, 0.9, 1.3)
    ends = random_ends(sky, rng, max(20, 5 * sky.seeing_px) * log_uniform(rng, 1, rng.choice([1.6, 7])))
    slope = rng.choice([0, 1]) * rng.uniform(-0.6, 1) / math.dist(*ends)
    peak = _peak_for(sky, ends, fwhm_px, log_uniform(rng, 14, 60) if rng.random() < 0.5 else log_uniform(rng, 60, 2000))
    return sky.with_shaped_trail(*ends, peak=peak, fwhm_px=fwhm_px, light=lambda along: 1 + slope * along)


def _meteor(sky: Sky, rng: Generator) -> Sky:
    """As a camera too small to resolve it sees one. Where it is bright it blooms, and it may saturate."""
    ends = random_ends(sky, rng, length := log_uniform(rng, max(28, 9 * sky.seeing_px), 700))
    flares = tuple(rng.uniform(0.3, 1, rng.choice([0, 0, 1, 2])))
    light = meteor_light(
        length, rise=log_uniform(rng, 3, 150), brightest_at=min(rng.uniform(0.4, 1.3), 1), flares=flares
    )
    peak = log_uniform(rng, 6, 3000)
    bloom = min(rng.uniform(0, 0.5) * math.log10(peak), length / 25 / sky.seeing_px)
    shape = {
        "fwhm_px": sky.seeing_px * log_uniform(rng, 0.9, 1.3),
        "glare": rng.choice([0, 1]) * log_uniform(rng, 0.002, 0.03),
    }
    bow_px = rng.choice([0, 1]) * rng.normal(0, 3e-5) * length**2
    lit = sky.with_shaped_trail(
        *ends,
        peak=peak,
        light=light,
        swelling=lambda at: 1 + bloom * np.minimum(light(at), 1) ** 0.7,
        bow_px=bow_px,
        **shape,
    )
    return _saturated(lit, sky.image / sky.noise, max(peak / log_uniform(rng, 0.5, 6), 40))


def _fireball(sky: Sky, rng: Generator) -> Sky:
    """Most of it saturates, and it ends in its own glare."""
    ends = random_ends(sky, rng, length := log_uniform(rng, 40 * sky.seeing_px, 900))
    light = meteor_light(length, rise=log_uniform(rng, 20, 300), brightest_at=min(rng.uniform(0.7, 1.3), 1))
    peak, bloom = log_uniform(rng, 500, 1e5), rng.uniform(0.5, 2.5)
    lit = sky.with_shaped_trail(
        *ends,
        peak=peak,
        light=light,
        swelling=lambda at: 1 + bloom * light(at) ** 0.5,
        bow_px=rng.normal(0, 2e-5) * length**2,
        glare=log_uniform(rng, 0.002, 0.03),
    )
    return _saturated(lit, sky.image / sky.noise, max(peak / log_uniform(rng, 3, 100), 60))


def _bowed(sky: Sky, rng: Generator) -> Sky:
    ends = random_ends(sky, rng, length := rng.uniform(0.3, 1) * max(sky.shape))
    bow_px = rng.choice([-1, 1]) * log_uniform(rng, 0.003, 0.1) * length
    return sky.with_shaped_trail(
        *ends, peak=log_uniform(rng, 1, 200), fwhm_px=sky.seeing_px * log_uniform(rng, 0.9, 1.4), bow_px=bow_px
    )


def _flashing(sky: Sky, rng: Generator) -> Sky:
    period = log_uniform(rng, 5 * sky.seeing_px, max(max(sky.shape) / 8, 6 * sky.seeing_px))
    glints = rng.random() < 0.4
    light = flashes(
        period, 1 if glints else period * rng.uniform(0.2, 0.7), sky.seeing_px, rng.choice([0, 0, 0.1, 0.4])
    )
    ends = random_ends(sky, rng, period * log_uniform(rng, 5, 100))
    return sky.with_shaped_trail(*ends, peak=log_uniform(rng, 8 if glints else 0.7, 300), light=light)


def _very_wide(sky: Sky, rng: Generator) -> Sky:
    fwhm_px = log_uniform(rng, 8, max(min(125, min(sky.shape) / 10), 9))
    ends = random_ends(sky, rng, 3 * max(sky.shape))
    return sky.with_shaped_trail(*ends, peak=log_uniform(rng, 0.7, 3000 / fwhm_px), fwhm_px=fwhm_px)


def _side_by_side(sky: Sky, rng: Generator) -> Sky:
    """A pair, a train, or an aircraft's lamps."""
    start, end = (complex(*point) for point in long_ends(sky, rng))
    fwhm_px = sky.seeing_px * rng.choice([1, 1, rng.uniform(1.5, 4)])
    peak, spread, glare = log_uniform(rng, 0.8, 1000), rng.choice([0.1, 1, 2]), rng.choice([0, 0.01])
    for _ in range(int(log_uniform(rng, 2, 16))):
        if not Segment(start, end).clipped(sky.shape):
            break
        ends = (start.real, start.imag), (end.real, end.imag)
        sky = sky.with_shaped_trail(*ends, peak=peak * math.exp(rng.normal(0, spread)), fwhm_px=fwhm_px, glare=glare)
        step = 1j * (end - start) / abs(end - start) * fwhm_px * log_uniform(rng, 2.3, 7)
        start, end = start + step, end + step
    return sky


def _beside_a_blinding_one(sky: Sky, rng: Generator) -> Sky:
    """A track a few widths from one that saturates, and in its glare."""
    ends = random_ends(sky, rng, 3 * max(sky.shape))
    fwhm_px, before = sky.seeing_px * log_uniform(rng, 1, 4), sky.image / sky.noise
    gap_px = fwhm_px * log_uniform(rng, 2.2, 14)
    for line, peak in _pair(sky, ends, gap_px, log_uniform(rng, 1000, 1e4), log_uniform(rng, 5, 300)):
        sky = sky.with_shaped_trail(*line, peak=peak, fwhm_px=fwhm_px, glare=log_uniform(rng, 0.0002, 0.02))
    return _saturated(sky, before, log_uniform(rng, 1000, 5000))


def _faint_neighbour(sky: Sky, rng: Generator) -> Sky:
    """A faint track that runs beside a bright one, where that one's wings might be."""
    ends, gap_px = random_ends(sky, rng, 3 * max(sky.shape)), sky.seeing_px * log_uniform(rng, 5, 30)
    for line, peak in _pair(sky, ends, gap_px, log_uniform(rng, 100, 3000), log_uniform(rng, 0.3, 10)):
        sky = sky.with_trail(*line, peak=peak, wings=rng.random() < 0.5)
    return sky


def _pair(
    sky: Sky, ends: tuple[Point, Point], gap_px: float, *peaks: float
) -> Iterator[tuple[tuple[Point, Point], float]]:
    """The ends and the peak of a line and of one beside it, if they cross the image."""
    first = Segment(complex(*ends[0]), complex(*ends[1]))
    for line, peak in zip((first, first.moved(1j * first.direction * gap_px)), peaks, strict=True):
        if line.clipped(sky.shape):
            yield ((line.start.real, line.start.imag), (line.end.real, line.end.imag)), peak


def _saturated(sky: Sky, before: Image, level: float) -> Sky:
    """Cut off what has been added, at a level above the sky."""
    return sky.changed(lambda image: np.minimum(image, np.maximum(before, np.nanmedian(before[::9, ::9]) + level)))


# With how often each is drawn.
TRAILS: Final[dict[Example, float]] = {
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


def with_random_trail(sky: Sky, rng: Generator, sorts: Collection[str] = ()) -> Sky:
    """Add a trail of any sort, or of one of some sorts, such as ``meteor``."""
    while True:
        with contextlib.suppress(MissesImage):  # an arc may bow out of it
            return _random_sort(rng, sorts)(sky, rng)


def _random_sort(rng: Generator, sorts: Collection[str]) -> Example:
    if sorts:
        named = [example for example in TRAILS if example.__name__[1:] in sorts]
        return named[rng.integers(len(named))]
    return list(TRAILS)[rng.choice(len(TRAILS), p=list(TRAILS.values()))]
