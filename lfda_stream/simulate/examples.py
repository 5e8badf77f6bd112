"""A random example of each look-alike and of each sort of trail: what the decision is fitted to, and tested on."""

import cmath
import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Final

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image
from lfda_stream.scene.segment import Segment
from lfda_stream.simulate import cameras, lookalikes
from lfda_stream.simulate.geometry import Point
from lfda_stream.simulate.shapes import flashes, meteor_light
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.stars_and_galaxies import Source, star_flux
from lfda_stream.simulate.streaks import MissesImage

Example = Callable[[Sky, Generator], Sky]


def _log(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _times(count: int, example: Example) -> Example:
    def repeated(sky: Sky, rng: Generator) -> Sky:
        for _ in range(count):
            sky = example(sky, rng)
        return sky

    return repeated


def _spikes(sky: Sky, rng: Generator) -> Sky:
    return sky.with_bright_star(spike_px=_log(rng, 80, 700), vanes=int(rng.choice([2, 2, 3])))


def _long_spikes(sky: Sky, rng: Generator) -> Sky:
    """Other optics give a star of any brightness spikes that fade more slowly, and may cross the whole frame."""
    vanes = int(rng.choice([2, 2, 3]))
    at, reach, slope = _streak(sky, rng, 0)[0], _log(rng, 100, 4000), rng.choice([0.8, 1, 1, 1.5])
    spikes = {"angle_deg": rng.uniform(0, 180), "reach": reach, "vanes": vanes, "slope": slope}
    saturation = _log(rng, 300, 1e4)

    def add(image: Image) -> Image:
        lookalikes.draw_spikes(image, at, level=0.5, seeing_px=sky.seeing_px, **spikes)
        return np.minimum(image, saturation)

    return sky.with_sources([Source(*at, sky.noise * _log(rng, 1e5, 1e7))]).changed(add)


def _outside_star(sky: Sky, rng: Generator) -> Sky:
    (height, width), gap = sky.shape, rng.uniform(10, 200)
    x, y = rng.uniform(0, width), rng.uniform(0, height)
    at = [(-gap, y), (width + gap, y), (x, -gap), (x, height + gap)][rng.integers(4)]
    return sky.with_bright_star(at, spike_px=rng.uniform(250, 900))


def _bleed(sky: Sky, rng: Generator) -> Sky:
    at, length_px, width_px = _streak(sky, rng, 0)[0], _log(rng, 50, 900), rng.uniform(1.5, 10)
    sky = sky.with_bleed(at, length_px=length_px, width_px=width_px)
    if rng.random() < 0.4:  # the columns beside it overflow too, but not as far
        beside = at[0] + rng.uniform(-1, 1), at[1] + rng.uniform(-0.1, 0.1) * length_px
        sky = sky.with_bleed(beside, length_px=length_px * rng.uniform(0.2, 0.6), width_px=width_px + 2)
    return sky


def _turned_bleeds(sky: Sky, rng: Generator) -> Sky:
    level = _log(rng, 500, 1e4)
    turned = partial(cameras.turned, angle_deg=rng.uniform(1, 45), cropped=rng.random() < 0.6)
    return _times(3, _bleed)(sky, rng).changed(lambda image: turned(image.clip(max=level)))


def _turned_faults(sky: Sky, rng: Generator) -> Sky:
    sky = _times(2, _bad_lines)(sky, rng).with_banding(_log(rng, 0.03, 0.3))
    return sky.changed(lambda image: cameras.turned(image, rng.uniform(1, 45)))


def _bad_lines(sky: Sky, rng: Generator) -> Sky:
    def part(size: int) -> tuple[int, int] | None:
        start = int(rng.integers(size - 30))
        return None if rng.random() < 0.3 else (start, start + int(_log(rng, 30, size)))

    sky = sky.with_bad_column(level=_log(rng, 0.3, 300), width_px=int(rng.integers(1, 4)), rows=part(sky.shape[0]))
    return sky.with_bad_row(level=_log(rng, 0.3, 300), width_px=int(rng.integers(1, 3)), columns=part(sky.shape[1]))


def _cosmic_ray(sky: Sky, rng: Generator) -> Sky:
    start, end = _streak(sky, rng, _log(rng, 12, 250))
    charge = rng.gamma(shape := rng.uniform(2, 12), 1 / shape, 400)
    fwhm_px = min(rng.uniform(0.9, 1.7), 0.55 * sky.seeing_px)
    ray = sky.with_shaped_trail(
        start, end, peak=_log(rng, 5, 300), fwhm_px=fwhm_px, light=lambda at: charge[at.astype(int)]
    )
    ray.trails = sky.trails
    return ray


def _galaxy(sky: Sky, rng: Generator) -> Sky:
    thinness, bulge = _log(rng, 0.05, 0.25), _log(rng, 0.002, 0.2)
    return sky.with_edge_on_galaxy(length_px=_log(rng, 25, 500), peak=_log(rng, 2, 100), thinness=thinness, bulge=bulge)


def _thin_disc(sky: Sky, rng: Generator) -> Sky:
    scale = _log(rng, 4, 40)
    fwhm_px = math.hypot(sky.seeing_px, scale * _log(rng, 0.2, 0.7))
    disc = {"angle_deg": rng.uniform(0, 180), "level": _log(rng, 2, 100), "power": rng.choice([1, 1, 1.4])}

    def add(image: Image) -> Image:
        lookalikes.draw_disc(image, _streak(sky, rng, 0)[0], scale=scale, fwhm_px=fwhm_px, **disc)
        return image

    return sky.changed(add)


def _crowd(sky: Sky, rng: Generator) -> Sky:
    return sky.with_stars(int(math.prod(sky.shape) * _log(rng, 1e-3, 6e-3)))


def _star_chain(sky: Sky, rng: Generator, counts: tuple[int, int] = (6, 14)) -> Sky:
    """Some stars of like brightness that nearly touch, at uneven steps and a little off one line."""
    count, peak = int(rng.integers(*counts)), _log(rng, 3, 100) * sky.noise
    steps = sky.seeing_px * (rng.uniform(0.8, 2.4, count).cumsum() + 1j * rng.normal(0, 0.25, count))
    places = complex(*_streak(sky, rng, 0)[0]) + steps * cmath.rect(1, rng.uniform(0, math.pi))
    return sky.with_sources(
        Source(at.real, at.imag, star_flux(peak * _log(rng, 0.5, 2), sky.seeing_px)) for at in places
    )


def _galaxy_pair(sky: Sky, rng: Generator) -> Sky:
    """Two small galaxies of like brightness that touch, each drawn out more or less towards the other."""
    first, angle_deg = complex(*_streak(sky, rng, 0)[0]), rng.uniform(0, 180)
    second, flux = first + cmath.rect(rng.uniform(11, 19), math.radians(angle_deg)), _log(rng, 100, 600) * sky.noise

    def galaxy(at: complex) -> Source:
        shape = _log(rng, 1.3, 4), rng.uniform(0.25, 0.9), angle_deg + rng.normal(0, 25)
        return Source(at.real, at.imag, flux * _log(rng, 0.6, 1.6), *shape)

    return sky.with_sources(map(galaxy, (first, second)))


def _amplifier_band(sky: Sky, rng: Generator) -> Sky:
    """The bias of one of two amplifiers is a little off for a few rows."""
    half = sky.shape[1] // 2
    columns = (0, half) if rng.random() < 0.5 else (half, sky.shape[1])
    return sky.with_bad_row(level=_log(rng, 0.2, 0.7), width_px=int(rng.integers(2, 6)), columns=columns)


def _blinding_trail(sky: Sky, rng: Generator) -> Sky:
    """It is a true trail, but its wings are not a second one."""
    fwhm_px, glare = sky.seeing_px * _log(rng, 1, 4), _log(rng, 0.003, 0.05)
    return sky.with_shaped_trail(*_long(sky, rng), peak=_log(rng, 300, 1e4), fwhm_px=fwhm_px, glare=glare)


def _edges(sky: Sky, rng: Generator) -> Sky:
    sky = sky.with_ghost(radius_px=rng.uniform(50, 500), level=_log(rng, 0.2, 5))
    side = str(rng.choice(["left", "right", "bottom", "top"]))
    sky = sky.with_bright_edge(side, level=_log(rng, 0.5, 20), width_px=rng.uniform(2, 20))
    return sky.with_amplifier_step(level=rng.normal(0, 1))


def _whole(change: Callable[..., np.ndarray], **ranges: tuple[float, float]) -> Example:
    """An example from a function of `cameras`, with each of its numbers drawn from a range."""

    def example(sky: Sky, rng: Generator) -> Sky:
        drawn = {name: _log(rng, *limits) for name, limits in ranges.items()}
        return sky.changed(lambda image: change(image, rng, **drawn))

    return example


# By the function of `vetting` that is to know it. Several may share one, after a colon.
LOOK_ALIKES: Final[dict[str, Example]] = {
    "bleed": _times(3, _bleed),
    "turned_bleed": _turned_bleeds,
    "bad_column": _times(3, _bad_lines),
    "bad_column: corrupt rows": _whole(cameras.with_corrupt_rows, level=(3, 2000)),
    "bad_column: turned": _turned_faults,
    "cosmic_ray": _times(10, _cosmic_ray),
    "trailed_stars": _whole(cameras.trailed, length_px=(15, 200), angle_deg=(1, 180)),
    "spike": _times(2, _spikes),
    "spike: long": _times(2, _long_spikes),
    "outside_star": _times(2, _outside_star),
    "hidden": _crowd,
    "wing": _blinding_trail,
    "galaxy": _times(12, _galaxy),
    "galaxy: thin discs": _times(12, _thin_disc),
    "step": _edges,
    "seam": _whole(cameras.stacked, sky_scatter=(0.3, 5)),
    "seam: small dithers": _whole(cameras.stacked, sky_scatter=(0.5, 5), dither=(0.01, 0.05)),
    "banding": lambda sky, rng: sky.with_banding(_log(rng, 0.05, 1)),
    "banding: one amplifier": _times(4, _amplifier_band),
    "banding: overscan": _whole(cameras.with_overscan, level=(0.5, 30)),
    "fringe": _whole(cameras.fringed, period_px=(15, 200), level=(0.15, 3), waviness=(0.003, 1.5)),
    "stripes": _whole(cameras.fringed, period_px=(15, 150), level=(0.15, 3)),
    "rim": _whole(cameras.through_fisheye, sky=(5, 200)),
    "filament": _whole(cameras.with_nebula, level=(0.3, 30), scale_px=(10, 60)),
    "touching_stars": _times(20, partial(_star_chain, counts=(3, 7))),
    "blended_pair": _times(50, _galaxy_pair),
    "patchy": _times(12, _star_chain),
    "clutter": _crowd,
}


def _streak(sky: Sky, rng: Generator, length_px: float) -> tuple[Point, Point]:
    """The ends of a line about a random point. One in twelve follows a row or a column, or nearly."""
    middle = complex(rng.uniform(0.05, 0.95) * sky.shape[1], rng.uniform(0.05, 0.95) * sky.shape[0])
    angle = rng.uniform(0, 2 * math.pi)
    if rng.random() < 1 / 12:
        angle = rng.integers(4) * math.pi / 2 + rng.choice([0, 1]) * rng.normal(0, 0.01)
    start, end = (middle + cmath.rect(side * length_px / 2, angle) for side in (-1, 1))
    return (start.real, start.imag), (end.real, end.imag)


def _peak_for(sky: Sky, ends: tuple[Point, Point], fwhm_px: float, snr: float) -> float:
    inside = Segment(complex(*ends[0]), complex(*ends[1])).clipped(sky.shape)
    return snr / math.sqrt((inside.length if inside else 1) * fwhm_px / FWHM_PER_SIGMA * math.sqrt(math.pi))


def _long(sky: Sky, rng: Generator) -> tuple[Point, Point]:
    return _streak(sky, rng, 3 * max(sky.shape) if rng.random() < 0.6 else _log(rng, 120, max(sky.shape)))


def _snr(rng: Generator) -> float:
    return _log(rng, 9, 30) if rng.random() < 0.6 else _log(rng, 30, 2e4)


def _satellite(sky: Sky, rng: Generator) -> Sky:
    ends, defocus_px = _long(sky, rng), rng.choice([0, 0, 1]) * _log(rng, 3, 60)
    ends = _streak(sky, rng, 3 * max(sky.shape)) if math.dist(*ends) < 15 * defocus_px else ends
    peak = _peak_for(sky, ends, math.hypot(sky.seeing_px, defocus_px), _snr(rng) * (1 + defocus_px / 40))
    return sky.with_trail(*ends, peak=peak, defocus_px=defocus_px, wings=peak > 30 and rng.random() < 0.5)


def _entering(sky: Sky, rng: Generator) -> Sky:
    """It came into the field as the shutter closed, or cuts a corner."""
    start, end = _streak(sky, rng, 1)
    chord = Segment(complex(*start), complex(*end)).chord(sky.shape)
    assert chord is not None
    line = chord.between(-50, min(_log(rng, 80, 900), chord.length + 50))
    ends = (line.start.real, line.start.imag), (line.end.real, line.end.imag)
    return sky.with_trail(*ends, peak=_peak_for(sky, ends, sky.seeing_px, _log(rng, 14, 400)))


def _across_a_corner(sky: Sky, rng: Generator) -> Sky:
    """One crossing in eight is as short as this, and has both of its ends where a spike's might be."""
    height, width = sky.shape
    across, down = (min(_log(rng, 100, 700), size / 2) for size in (width, height))
    x, y = np.array([across + 20, -20 * across / down]), np.array([-20 * down / across, down + 20])
    x, y = x if rng.random() < 0.5 else width - 1 - x, y if rng.random() < 0.5 else height - 1 - y
    ends = (x[0], y[0]), (x[1], y[1])
    return sky.with_trail(*ends, peak=_peak_for(sky, ends, sky.seeing_px, _log(rng, 14, 200)))


def _short_streak(sky: Sky, rng: Generator) -> Sky:
    fwhm_px = sky.seeing_px * _log(rng, 0.9, 1.3)
    ends = _streak(sky, rng, max(20, 5 * sky.seeing_px) * _log(rng, 1, rng.choice([1.6, 7])))
    slope = rng.choice([0, 1]) * rng.uniform(-0.6, 1) / math.dist(*ends)
    peak = _peak_for(sky, ends, fwhm_px, _log(rng, 14, 60) if rng.random() < 0.5 else _log(rng, 60, 2000))
    return sky.with_shaped_trail(*ends, peak=peak, fwhm_px=fwhm_px, light=lambda along: 1 + slope * along)


def _meteor(sky: Sky, rng: Generator) -> Sky:
    """As a camera too small to resolve it sees one. Where it is bright it blooms, and it may saturate."""
    ends = _streak(sky, rng, length := _log(rng, max(28, 9 * sky.seeing_px), 700))
    flares = tuple(rng.uniform(0.3, 1, rng.choice([0, 0, 1, 2])))
    light = meteor_light(length, rise=_log(rng, 3, 150), brightest_at=min(rng.uniform(0.4, 1.3), 1), flares=flares)
    peak = _log(rng, 6, 3000)
    bloom = min(rng.uniform(0, 0.5) * math.log10(peak), length / 25 / sky.seeing_px)
    shape = {"fwhm_px": sky.seeing_px * _log(rng, 0.9, 1.3), "glare": rng.choice([0, 1]) * _log(rng, 0.002, 0.03)}
    bow_px = rng.choice([0, 1]) * rng.normal(0, 3e-5) * length**2
    lit = sky.with_shaped_trail(
        *ends,
        peak=peak,
        light=light,
        swelling=lambda at: 1 + bloom * np.minimum(light(at), 1) ** 0.7,
        bow_px=bow_px,
        **shape,
    )
    return _saturated(lit, sky.image / sky.noise, max(peak / _log(rng, 0.5, 6), 40))


def _fireball(sky: Sky, rng: Generator) -> Sky:
    """Most of it saturates, and it ends in its own glare."""
    ends = _streak(sky, rng, length := _log(rng, 40 * sky.seeing_px, 900))
    light = meteor_light(length, rise=_log(rng, 20, 300), brightest_at=min(rng.uniform(0.7, 1.3), 1))
    peak, bloom = _log(rng, 500, 1e5), rng.uniform(0.5, 2.5)
    lit = sky.with_shaped_trail(
        *ends,
        peak=peak,
        light=light,
        swelling=lambda at: 1 + bloom * light(at) ** 0.5,
        bow_px=rng.normal(0, 2e-5) * length**2,
        glare=_log(rng, 0.002, 0.03),
    )
    return _saturated(lit, sky.image / sky.noise, max(peak / _log(rng, 3, 100), 60))


def _bowed(sky: Sky, rng: Generator) -> Sky:
    ends = _streak(sky, rng, length := rng.uniform(0.3, 1) * max(sky.shape))
    bow_px = rng.choice([-1, 1]) * _log(rng, 0.003, 0.1) * length
    return sky.with_shaped_trail(
        *ends, peak=_log(rng, 1, 200), fwhm_px=sky.seeing_px * _log(rng, 0.9, 1.4), bow_px=bow_px
    )


def _flashing(sky: Sky, rng: Generator) -> Sky:
    period = _log(rng, 5 * sky.seeing_px, max(max(sky.shape) / 8, 6 * sky.seeing_px))
    glints = rng.random() < 0.4
    light = flashes(
        period, 1 if glints else period * rng.uniform(0.2, 0.7), sky.seeing_px, rng.choice([0, 0, 0.1, 0.4])
    )
    ends = _streak(sky, rng, period * _log(rng, 7, 100))
    return sky.with_shaped_trail(*ends, peak=_log(rng, 8 if glints else 0.7, 300), light=light)


def _very_wide(sky: Sky, rng: Generator) -> Sky:
    fwhm_px = _log(rng, 8, max(min(125, min(sky.shape) / 10), 9))
    ends = _streak(sky, rng, 3 * max(sky.shape))
    return sky.with_shaped_trail(*ends, peak=_log(rng, 0.7, 3000 / fwhm_px), fwhm_px=fwhm_px)


def _side_by_side(sky: Sky, rng: Generator) -> Sky:
    """A pair, a train, or an aircraft's lamps."""
    start, end = (complex(*point) for point in _long(sky, rng))
    fwhm_px = sky.seeing_px * rng.choice([1, 1, rng.uniform(1.5, 4)])
    peak, spread, glare = _log(rng, 0.8, 1000), rng.choice([0.1, 1, 2]), rng.choice([0, 0.01])
    for _ in range(int(_log(rng, 2, 16))):
        if not Segment(start, end).clipped(sky.shape):
            break
        ends = (start.real, start.imag), (end.real, end.imag)
        sky = sky.with_shaped_trail(*ends, peak=peak * math.exp(rng.normal(0, spread)), fwhm_px=fwhm_px, glare=glare)
        step = 1j * (end - start) / abs(end - start) * fwhm_px * _log(rng, 2.3, 7)
        start, end = start + step, end + step
    return sky


def _beside_a_blinding_one(sky: Sky, rng: Generator) -> Sky:
    """A track a few widths from one that saturates, and in its glare."""
    ends = _streak(sky, rng, 3 * max(sky.shape))
    fwhm_px, before = sky.seeing_px * _log(rng, 1, 4), sky.image / sky.noise
    gap_px = fwhm_px * _log(rng, 2.2, 14)
    for line, peak in _pair(sky, ends, gap_px, _log(rng, 1000, 1e4), _log(rng, 5, 300)):
        sky = sky.with_shaped_trail(*line, peak=peak, fwhm_px=fwhm_px, glare=_log(rng, 0.0002, 0.02))
    return _saturated(sky, before, _log(rng, 1000, 5000))


def _faint_neighbour(sky: Sky, rng: Generator) -> Sky:
    """A faint track that runs beside a bright one, where that one's wings might be."""
    ends, gap_px = _streak(sky, rng, 3 * max(sky.shape)), sky.seeing_px * _log(rng, 5, 30)
    for line, peak in _pair(sky, ends, gap_px, _log(rng, 100, 3000), _log(rng, 0.3, 10)):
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
    _satellite: 0.22,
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
