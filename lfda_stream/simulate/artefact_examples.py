"""A random example of each look-alike: what the decision is fitted to, and tested on."""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Final

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import Image
from lfda_stream.simulate import artefacts, cameras
from lfda_stream.simulate.draws import Example, corner_ends, log_uniform, long_ends, random_ends
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.stars_and_galaxies import Source, star_flux


def _times(count: int, example: Example) -> Example:
    def repeated(sky: Sky, rng: Generator) -> Sky:
        for _ in range(count):
            sky = example(sky, rng)
        return sky

    return repeated


def _spikes(sky: Sky, rng: Generator) -> Sky:
    return sky.with_bright_star(spike_px=log_uniform(rng, 80, 700), vanes=int(rng.choice([2, 2, 3])))


def _long_spikes(sky: Sky, rng: Generator) -> Sky:
    """Other optics give a star of any brightness spikes that fade more slowly, and may cross the whole frame."""
    vanes = int(rng.choice([2, 2, 3]))
    at, reach, slope = random_ends(sky, rng, 0)[0], log_uniform(rng, 100, 4000), rng.choice([0.8, 1, 1, 1.5])
    spikes = {"angle_deg": rng.uniform(0, 180), "reach": reach, "vanes": vanes, "slope": slope}
    saturation = log_uniform(rng, 300, 1e4)

    def add(image: Image) -> Image:
        artefacts.draw_spikes(image, at, level=0.5, seeing_px=sky.seeing_px, **spikes)
        return np.minimum(image, saturation)

    return sky.with_sources([Source(*at, sky.noise * log_uniform(rng, 1e5, 1e7))]).changed(add)


def _outside_star(sky: Sky, rng: Generator) -> Sky:
    (height, width), gap = sky.shape, rng.uniform(10, 200)
    x, y = rng.uniform(0, width), rng.uniform(0, height)
    at = [(-gap, y), (width + gap, y), (x, -gap), (x, height + gap)][rng.integers(4)]
    return sky.with_bright_star(at, spike_px=rng.uniform(250, 900))


def _outside_star_among_halos(sky: Sky, rng: Generator) -> Sky:
    """Its spikes run into the light of other bright stars, which makes them seem to brighten again."""
    halos = [Source(*random_ends(sky, rng, 0)[0], sky.noise * log_uniform(rng, 1e5, 1e7)) for _ in range(6)]
    return _times(3, _outside_star)(sky.with_sources(halos), rng)


def _bleed(sky: Sky, rng: Generator) -> Sky:
    at, length_px, width_px = random_ends(sky, rng, 0)[0], log_uniform(rng, 50, 900), rng.uniform(1.5, 10)
    sky = sky.with_bleed(at, length_px=length_px, width_px=width_px)
    if rng.random() < 0.4:  # the columns beside it overflow too, but not as far
        beside = at[0] + rng.uniform(-1, 1), at[1] + rng.uniform(-0.1, 0.1) * length_px
        sky = sky.with_bleed(beside, length_px=length_px * rng.uniform(0.2, 0.6), width_px=width_px + 2)
    return sky


def _turned_bleeds(sky: Sky, rng: Generator) -> Sky:
    level = log_uniform(rng, 500, 1e4)
    turned = partial(cameras.turned, angle_deg=rng.uniform(1, 45), cropped=rng.random() < 0.6)
    return _times(3, _bleed)(sky, rng).changed(lambda image: turned(image.clip(max=level)))


def _turned_faults(sky: Sky, rng: Generator) -> Sky:
    sky = _times(2, _bad_lines)(sky, rng).with_banding(log_uniform(rng, 0.03, 0.3))
    return sky.changed(lambda image: cameras.turned(image, rng.uniform(1, 45)))


def _bad_lines(sky: Sky, rng: Generator) -> Sky:
    def part(size: int) -> tuple[int, int] | None:
        start = int(rng.integers(size - 30))
        return None if rng.random() < 0.3 else (start, start + int(log_uniform(rng, 30, size)))

    sky = sky.with_bad_column(
        level=log_uniform(rng, 0.3, 300), width_px=int(rng.integers(1, 4)), rows=part(sky.shape[0])
    )
    return sky.with_bad_row(
        level=log_uniform(rng, 0.3, 300), width_px=int(rng.integers(1, 3)), columns=part(sky.shape[1])
    )


def _cosmic_ray(sky: Sky, rng: Generator) -> Sky:
    start, end = random_ends(sky, rng, log_uniform(rng, 12, 250))
    charge = rng.gamma(shape := rng.uniform(2, 12), 1 / shape, 400)
    fwhm_px = min(rng.uniform(0.9, 1.7), 0.55 * sky.seeing_px)
    ray = sky.with_shaped_trail(
        start, end, peak=log_uniform(rng, 5, 300), fwhm_px=fwhm_px, light=lambda at: charge[at.astype(int)]
    )
    ray.trails = sky.trails
    return ray


def _galaxy(sky: Sky, rng: Generator) -> Sky:
    thinness, bulge = log_uniform(rng, 0.05, 0.25), log_uniform(rng, 0.002, 0.2)
    return sky.with_edge_on_galaxy(
        length_px=log_uniform(rng, 25, 500), peak=log_uniform(rng, 2, 100), thinness=thinness, bulge=bulge
    )


def _galaxy_in_a_corner(sky: Sky, rng: Generator) -> Sky:
    """The frame cuts off both of its ends."""
    start, end = (complex(*point) for point in corner_ends(sky, rng))
    centre, angle_deg = start + (end - start) * rng.uniform(0.1, 0.9), math.degrees(cmath.phase(end - start))
    size = {"length_px": log_uniform(rng, 200, 700), "thinness": log_uniform(rng, 0.05, 0.15)}
    return sky.with_edge_on_galaxy(
        (centre.real, centre.imag), angle_deg=angle_deg, peak=log_uniform(rng, 4, 100), **size
    )


def _galaxy_behind_a_star(sky: Sky, rng: Generator) -> Sky:
    at, angle_deg = random_ends(sky, rng, 0)[0], rng.uniform(0, 180)
    length_px, peak = log_uniform(rng, 40, 400), log_uniform(rng, 2, 200)
    star = complex(*at) + cmath.rect(length_px * rng.uniform(0, 0.5), math.radians(angle_deg + rng.normal(0, 5)))
    flux = star_flux(peak * log_uniform(rng, 1, 10) * sky.noise, sky.seeing_px)
    sky = sky.with_edge_on_galaxy(at, angle_deg=angle_deg, length_px=length_px, peak=peak)
    return sky.with_sources([Source(star.real, star.imag, flux)])


def _thin_disc(sky: Sky, rng: Generator) -> Sky:
    scale = log_uniform(rng, 4, 40)
    fwhm_px = math.hypot(sky.seeing_px, scale * log_uniform(rng, 0.2, 0.7))
    disc = {"angle_deg": rng.uniform(0, 180), "level": log_uniform(rng, 2, 100), "power": rng.choice([1, 1, 1.4])}

    def add(image: Image) -> Image:
        artefacts.draw_disc(image, random_ends(sky, rng, 0)[0], scale=scale, fwhm_px=fwhm_px, **disc)
        return image

    return sky.changed(add)


def _crowd(sky: Sky, rng: Generator) -> Sky:
    return sky.with_stars(int(math.prod(sky.shape) * log_uniform(rng, 1e-3, 6e-3)))


def _star_chain(sky: Sky, rng: Generator, counts: tuple[int, int] = (6, 14)) -> Sky:
    """Some stars of like brightness that nearly touch, at uneven steps and a little off one line."""
    count, peak = int(rng.integers(*counts)), log_uniform(rng, 3, 100) * sky.noise
    steps = sky.seeing_px * (rng.uniform(0.8, 2.4, count).cumsum() + 1j * rng.normal(0, 0.25, count))
    places = complex(*random_ends(sky, rng, 0)[0]) + steps * cmath.rect(1, rng.uniform(0, math.pi))
    return sky.with_sources(
        Source(at.real, at.imag, star_flux(peak * log_uniform(rng, 0.5, 2), sky.seeing_px)) for at in places
    )


def _galaxy_pair(sky: Sky, rng: Generator, fluxes: tuple[float, float] = (100, 600)) -> Sky:
    """Two small galaxies of like brightness that touch, each drawn out more or less towards the other."""
    first, angle_deg = complex(*random_ends(sky, rng, 0)[0]), rng.uniform(0, 180)
    second = first + cmath.rect(rng.uniform(11, 19), math.radians(angle_deg))
    flux = log_uniform(rng, *fluxes) * sky.noise

    def galaxy(at: complex) -> Source:
        shape = log_uniform(rng, 1.3, 4), rng.uniform(0.25, 0.9), angle_deg + rng.normal(0, 25)
        return Source(at.real, at.imag, flux * log_uniform(rng, 0.6, 1.6), *shape)

    return sky.with_sources(map(galaxy, (first, second)))


def _amplifier_band(sky: Sky, rng: Generator) -> Sky:
    """The bias of one of two amplifiers is a little off for a few rows."""
    half = sky.shape[1] // 2
    columns = (0, half) if rng.random() < 0.5 else (half, sky.shape[1])
    return sky.with_bad_row(level=log_uniform(rng, 0.2, 0.7), width_px=int(rng.integers(2, 6)), columns=columns)


def _blinding_trail(sky: Sky, rng: Generator) -> Sky:
    """It is a true trail, but its wings are not a second one."""
    fwhm_px, glare = sky.seeing_px * log_uniform(rng, 1, 4), log_uniform(rng, 0.003, 0.05)
    return sky.with_shaped_trail(*long_ends(sky, rng), peak=log_uniform(rng, 300, 1e4), fwhm_px=fwhm_px, glare=glare)


def _edges(sky: Sky, rng: Generator) -> Sky:
    sky = sky.with_ghost(radius_px=rng.uniform(50, 500), level=log_uniform(rng, 0.2, 5))
    side = str(rng.choice(["left", "right", "bottom", "top"]))
    sky = sky.with_bright_edge(side, level=log_uniform(rng, 0.5, 20), width_px=rng.uniform(2, 20))
    return sky.with_amplifier_step(level=rng.normal(0, 1))


def _whole(change: Callable[..., np.ndarray], **ranges: tuple[float, float]) -> Example:
    """An example from a function of `cameras`, with each of its numbers drawn from a range."""

    def example(sky: Sky, rng: Generator) -> Sky:
        drawn = {name: log_uniform(rng, *limits) for name, limits in ranges.items()}
        return sky.changed(lambda image: change(image, rng, **drawn))

    return example


# By the function of `vetting` that is to know it. Several may share one, after a colon.
EXAMPLES: Final[dict[str, Example]] = {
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
    "outside_star: among halos": _outside_star_among_halos,
    "hidden": _crowd,
    "wing": _blinding_trail,
    "galaxy": _times(12, _galaxy),
    "galaxy: thin discs": _times(12, _thin_disc),
    "galaxy: in a corner": _times(4, _galaxy_in_a_corner),
    "galaxy: behind a star": _times(12, _galaxy_behind_a_star),
    "step": _edges,
    "seam": _whole(cameras.stacked, sky_scatter=(0.3, 5)),
    "seam: small dithers": _whole(cameras.stacked, sky_scatter=(0.5, 5), dither=(0.01, 0.05)),
    "banding": lambda sky, rng: sky.with_banding(log_uniform(rng, 0.05, 1)),
    "banding: one amplifier": _times(4, _amplifier_band),
    "banding: overscan": _whole(cameras.with_overscan, level=(0.5, 30)),
    "fringe": _whole(cameras.fringed, period_px=(15, 200), level=(0.15, 3), waviness=(0.003, 1.5)),
    "stripes": _whole(cameras.fringed, period_px=(15, 150), level=(0.15, 3)),
    "rim": _whole(cameras.through_fisheye, sky=(5, 200)),
    "filament": _whole(cameras.with_nebula, level=(0.3, 30), scale_px=(10, 60)),
    "touching_stars": _times(20, partial(_star_chain, counts=(3, 7))),
    "blended_pair": _times(50, _galaxy_pair),
    "blended_pair: bright": _times(50, partial(_galaxy_pair, fluxes=(600, 1e4))),
    "patchy": _times(12, _star_chain),
    "clutter": _crowd,
}
