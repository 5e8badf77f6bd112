"""Random examples of each artefact that can pass for a trail, on which the classifier is trained and tested.

`ARTEFACTS`, at the end, lists them all. Each takes a `Sky` and a random generator, and returns the `Sky` with the
artefact added. Levels and peaks are in sigma, the noise of one pixel.

A key is the name of the classifier's function that should recognise the artefact, and then any variant after a colon.
The variants called ``survey`` keep to the strengths that SDSS frames show, and `Sky.with_artefacts` mixes them into one
image. The others, `EXAMPLES`, span the wider range of other cameras, and each is meant for an image of its own.

The order of the table and of the random draws decides which image a seed gives. The published false-alarm figures and
many tests rest on those images.
"""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Final

import numpy as np
from numpy.random import Generator

from lfda_stream.core.arrays import Image
from lfda_stream.image.geometry import Point
from lfda_stream.simulate import cameras
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.sources import Source, draw_spikes, draw_thin_disc
from lfda_stream.simulate.trail_examples import Example, corner_ends, log_uniform, long_ends, random_ends

_SIDES = ("left", "right", "bottom", "top")


def _repeated(count: int, example: Example) -> Example:
    """Return an example that applies another one `count` times."""

    def repeated(sky: Sky, rng: Generator) -> Sky:
        for _ in range(count):
            sky = example(sky, rng)
        return sky

    return repeated


def _camera_effect(effect: Callable[..., Image], **ranges: tuple[float, float]) -> Example:
    """Return an example that applies a function of `cameras`, with each argument drawn log-uniformly from its range."""

    def example(sky: Sky, rng: Generator) -> Sky:
        arguments = {name: log_uniform(rng, *limits) for name, limits in ranges.items()}
        return sky.changed(lambda image: effect(image, rng, **arguments))

    return example


def _uniform(method: Callable[..., Sky], **ranges: tuple[float, float]) -> Example:
    """Return an example that calls a method of `Sky`, with each argument drawn uniformly from its range."""
    return lambda sky, rng: method(sky, **{name: rng.uniform(*limits) for name, limits in ranges.items()})


def _random_point(sky: Sky, rng: Generator) -> Point:
    """Return a random point of the image, away from its edges."""
    return random_ends(sky, rng, 0)[0]


def _spikes(sky: Sky, rng: Generator) -> Sky:
    """Add a saturated star with four or six diffraction spikes."""
    return sky.with_bright_star(spike_px=log_uniform(rng, 80, 700), vanes=int(rng.choice([2, 2, 3])))


def _long_spikes(sky: Sky, rng: Generator) -> Sky:
    """Add a star whose spikes fade more slowly than in SDSS, as with other optics, and may cross the whole image."""
    vanes, at = int(rng.choice([2, 2, 3])), _random_point(sky, rng)
    reach_px, slope = log_uniform(rng, 100, 4000), rng.choice([0.8, 1, 1, 1.5])
    angle_deg, saturation = rng.uniform(0, 180), log_uniform(rng, 300, 1e4)

    def add_spikes(image: Image) -> Image:
        draw_spikes(image, at, angle_deg, 0.5, reach_px, sky.seeing_px, vanes, slope)
        return np.minimum(image, saturation)

    return sky.with_sources([Source(*at, sky.noise * log_uniform(rng, 1e5, 1e7))]).changed(add_spikes)


def _outside_star(sky: Sky, rng: Generator, shortest_spike_px: float = 250) -> Sky:
    """Add a bright star up to 200 px outside the image, whose spikes may reach into it."""
    (height, width), gap = sky.shape, rng.uniform(10, 200)
    x, y = rng.uniform(0, width), rng.uniform(0, height)
    at = [(-gap, y), (width + gap, y), (x, -gap), (x, height + gap)][rng.integers(4)]
    return sky.with_bright_star(at, spike_px=rng.uniform(shortest_spike_px, 900))


def _outside_star_among_halos(sky: Sky, rng: Generator) -> Sky:
    """Add stars outside the image whose spikes run into the halos of others, and so seem to brighten again."""
    halos = [Source(*_random_point(sky, rng), sky.noise * log_uniform(rng, 1e5, 1e7)) for _ in range(6)]
    return _repeated(3, _outside_star)(sky.with_sources(halos), rng)


def _bleed(sky: Sky, rng: Generator) -> Sky:
    """Add a saturated star with a bleed. In four of ten the columns beside it overflow too, but not as far."""
    at, length_px, width_px = _random_point(sky, rng), log_uniform(rng, 50, 900), rng.uniform(1.5, 10)
    sky = sky.with_bleed(at, length_px=length_px, width_px=width_px)
    if rng.random() < 0.4:
        beside = at[0] + rng.uniform(-1, 1), at[1] + rng.uniform(-0.1, 0.1) * length_px
        sky = sky.with_bleed(beside, length_px=length_px * rng.uniform(0.2, 0.6), width_px=width_px + 2)
    return sky


def _rotated_bleeds(sky: Sky, rng: Generator) -> Sky:
    """Add three bleeds, and rotate the image so that they no longer follow its columns."""
    saturation, angle_deg, cropped = log_uniform(rng, 500, 1e4), rng.uniform(1, 45), rng.random() < 0.6
    sky = _repeated(3, _bleed)(sky, rng)
    return sky.changed(lambda image: cameras.rotated(image.clip(max=saturation), angle_deg, cropped=cropped))


def _bad_lines(sky: Sky, rng: Generator) -> Sky:
    """Add a bright column and a bright row, each over all of its length or a part of it."""

    def part(size: int) -> tuple[int, int] | None:
        start = int(rng.integers(size - 30))
        return None if rng.random() < 0.3 else (start, start + int(log_uniform(rng, 30, size)))

    height, width = sky.shape
    sky = sky.with_bad_column(level=log_uniform(rng, 0.3, 300), width_px=int(rng.integers(1, 4)), rows=part(height))
    return sky.with_bad_row(level=log_uniform(rng, 0.3, 300), width_px=int(rng.integers(1, 3)), columns=part(width))


def _rotated_bad_lines(sky: Sky, rng: Generator) -> Sky:
    """Add bad columns, bad rows and banding, and rotate the image so that they no longer follow its axes."""
    sky = _repeated(2, _bad_lines)(sky, rng).with_banding(log_uniform(rng, 0.03, 0.3))
    return sky.changed(lambda image: cameras.rotated(image, rng.uniform(1, 45)))


def _weak_bad_line(sky: Sky, rng: Generator, *, column: bool) -> Sky:
    """Add a column or a row that is 0.3 to 9 sigma too bright or too dark, over all of its length or a part of it."""
    level = 0.3 * 30 ** rng.random() * (1 if rng.random() < 0.7 else -1)
    width_px, size = (int(rng.integers(1, 3)), sky.shape[0]) if column else (1, sky.shape[1])
    part = None if rng.random() < 0.5 else (int(rng.uniform(0, size / 2)), int(rng.uniform(size / 2, size)))
    if column:
        return sky.with_bad_column(level=level, width_px=width_px, rows=part)
    return sky.with_bad_row(level=level, columns=part)


def _amplifier_band(sky: Sky, rng: Generator) -> Sky:
    """Add a faint band across half of the image, where the bias of one of two amplifiers is off for a few rows."""
    half = sky.shape[1] // 2
    columns = (0, half) if rng.random() < 0.5 else (half, sky.shape[1])
    return sky.with_bad_row(level=log_uniform(rng, 0.2, 0.7), width_px=int(rng.integers(2, 6)), columns=columns)


def _steps(sky: Sky, rng: Generator) -> Sky:
    """Add three kinds of step in the background: a ghost's rim, a bright edge, and the border of two amplifiers."""
    sky = sky.with_ghost(radius_px=rng.uniform(50, 500), level=log_uniform(rng, 0.2, 5))
    sky = sky.with_bright_edge(_SIDES[rng.integers(4)], level=log_uniform(rng, 0.5, 20), width_px=rng.uniform(2, 20))
    return sky.with_amplifier_step(level=rng.normal(0, 1))


def _weak_bright_edge(sky: Sky, rng: Generator) -> Sky:
    """Add a glow of up to 5 sigma along one side."""
    return sky.with_bright_edge(_SIDES[rng.integers(4)], level=rng.uniform(0.5, 5), width_px=rng.uniform(2, 20))


def _cosmic_ray(sky: Sky, rng: Generator) -> Sky:
    """Add a particle's track, which is sharper than the stars, and whose charge varies from pixel to pixel."""
    ends, evenness = random_ends(sky, rng, log_uniform(rng, 12, 250)), rng.uniform(2, 12)
    charge = rng.gamma(evenness, 1 / evenness, 400)  # for each pixel of its length, with a mean of 1
    fwhm_px, peak = min(rng.uniform(0.9, 1.7), 0.55 * sky.seeing_px), log_uniform(rng, 5, 300)
    with_ray = sky.with_shaped_trail(*ends, peak=peak, fwhm_px=fwhm_px, light=lambda along: charge[along.astype(int)])
    with_ray.trails = sky.trails  # it is drawn like a trail, but is none
    return with_ray


def _trail_with_wings(sky: Sky, rng: Generator) -> Sky:
    """Add a true trail that is so bright that its wings could be taken for a second one."""
    fwhm_px, glare = sky.seeing_px * log_uniform(rng, 1, 4), log_uniform(rng, 0.003, 0.05)
    return sky.with_shaped_trail(*long_ends(sky, rng), peak=log_uniform(rng, 300, 1e4), fwhm_px=fwhm_px, glare=glare)


def _galaxy(sky: Sky, rng: Generator) -> Sky:
    """Add an edge-on galaxy with a bulge."""
    thinness, bulge = log_uniform(rng, 0.05, 0.25), log_uniform(rng, 0.002, 0.2)
    length_px, peak = log_uniform(rng, 25, 500), log_uniform(rng, 2, 100)
    return sky.with_edge_on_galaxy(length_px=length_px, peak=peak, thinness=thinness, bulge=bulge)


def _galaxy_in_a_corner(sky: Sky, rng: Generator) -> Sky:
    """Add an edge-on galaxy across a corner, so that the image cuts off both of its ends."""
    start, end = (complex(*point) for point in corner_ends(sky, rng))
    centre, angle_deg = start + (end - start) * rng.uniform(0.1, 0.9), math.degrees(cmath.phase(end - start))
    length_px, thinness, peak = log_uniform(rng, 200, 700), log_uniform(rng, 0.05, 0.15), log_uniform(rng, 4, 100)
    at = centre.real, centre.imag
    return sky.with_edge_on_galaxy(at, angle_deg=angle_deg, length_px=length_px, thinness=thinness, peak=peak)


def _galaxy_behind_a_star(sky: Sky, rng: Generator) -> Sky:
    """Add an edge-on galaxy, with a brighter star on or near its disc."""
    at, angle_deg = _random_point(sky, rng), rng.uniform(0, 180)
    length_px, peak = log_uniform(rng, 40, 400), log_uniform(rng, 2, 200)
    star = complex(*at) + cmath.rect(length_px * rng.uniform(0, 0.5), math.radians(angle_deg + rng.normal(0, 5)))
    sky = sky.with_edge_on_galaxy(at, angle_deg=angle_deg, length_px=length_px, peak=peak)
    return sky.with_sources([Source(star.real, star.imag, sky.star_flux(peak * log_uniform(rng, 1, 10)))])


def _thin_disc(sky: Sky, rng: Generator) -> Sky:
    """Add a galaxy without a bulge that is seen exactly edge-on."""
    scale_px = log_uniform(rng, 4, 40)
    fwhm_px = math.hypot(sky.seeing_px, scale_px * log_uniform(rng, 0.2, 0.7))
    disc = {"angle_deg": rng.uniform(0, 180), "peak": log_uniform(rng, 2, 100), "power": rng.choice([1, 1, 1.4])}

    def add_disc(image: Image) -> Image:
        draw_thin_disc(image, _random_point(sky, rng), scale_px=scale_px, fwhm_px=fwhm_px, **disc)
        return image

    return sky.changed(add_disc)


def _galaxy_pair(sky: Sky, rng: Generator, fluxes: tuple[float, float] = (100, 600)) -> Sky:
    """Add two small galaxies of similar flux that touch, each elongated roughly towards the other."""
    first, angle_deg = complex(*_random_point(sky, rng)), rng.uniform(0, 180)
    second = first + cmath.rect(rng.uniform(11, 19), math.radians(angle_deg))
    flux = log_uniform(rng, *fluxes) * sky.noise

    def galaxy(at: complex) -> Source:
        shape = log_uniform(rng, 1.3, 4), rng.uniform(0.25, 0.9), angle_deg + rng.normal(0, 25)
        return Source(at.real, at.imag, flux * log_uniform(rng, 0.6, 1.6), *shape)

    return sky.with_sources(map(galaxy, (first, second)))


def _crowded_field(sky: Sky, rng: Generator) -> Sky:
    """Add stars 8 to 46 times as dense as in a typical SDSS field."""
    return sky.with_stars(int(math.prod(sky.shape) * log_uniform(rng, 1e-3, 6e-3)))


def _touching_stars(sky: Sky, rng: Generator, counts: tuple[int, int] = (6, 14)) -> Sky:
    """Add a row of stars of similar flux that nearly touch, unevenly spaced and a little off one line."""
    count, peak = int(rng.integers(*counts)), log_uniform(rng, 3, 100)
    offsets = sky.seeing_px * (rng.uniform(0.8, 2.4, count).cumsum() + 1j * rng.normal(0, 0.25, count))
    places = complex(*_random_point(sky, rng)) + offsets * cmath.rect(1, rng.uniform(0, math.pi))
    return sky.with_sources(Source(at.real, at.imag, sky.star_flux(peak * log_uniform(rng, 0.5, 2))) for at in places)


ARTEFACTS: Final[dict[str, Example]] = {
    "bleed": _repeated(3, _bleed),
    "turned_bleed": _rotated_bleeds,
    "bad_column": _repeated(3, _bad_lines),
    "bad_column: corrupt rows": _camera_effect(cameras.with_corrupt_rows, level=(3, 2000)),
    "bad_column: turned": _rotated_bad_lines,
    "cosmic_ray": _repeated(10, _cosmic_ray),
    "trailed_stars": _camera_effect(cameras.trailed, length_px=(15, 200), angle_deg=(1, 180)),
    "spike": _repeated(2, _spikes),
    "spike: long": _repeated(2, _long_spikes),
    "outside_star": _repeated(2, _outside_star),
    "outside_star: among halos": _outside_star_among_halos,
    "hidden": _crowded_field,
    "wing": _trail_with_wings,
    "galaxy": _repeated(12, _galaxy),
    "galaxy: thin discs": _repeated(12, _thin_disc),
    "galaxy: in a corner": _repeated(4, _galaxy_in_a_corner),
    "galaxy: behind a star": _repeated(12, _galaxy_behind_a_star),
    "step": _steps,
    "seam": _camera_effect(cameras.stacked, sky_scatter=(0.3, 5)),
    "seam: small dithers": _camera_effect(cameras.stacked, sky_scatter=(0.5, 5), dither=(0.01, 0.05)),
    "banding": lambda sky, rng: sky.with_banding(log_uniform(rng, 0.05, 1)),
    "banding: one amplifier": _repeated(4, _amplifier_band),
    "banding: overscan": _camera_effect(cameras.with_overscan, level=(0.5, 30)),
    "fringe": _camera_effect(cameras.fringed, period_px=(15, 200), level=(0.15, 3), waviness=(0.003, 1.5)),
    "stripes": _camera_effect(cameras.fringed, period_px=(15, 150), level=(0.15, 3)),
    "rim": _camera_effect(cameras.through_fisheye, sky_level=(5, 200)),
    "filament": _camera_effect(cameras.with_nebula, level=(0.3, 30), scale_px=(10, 60)),
    "touching_stars": _repeated(20, partial(_touching_stars, counts=(3, 7))),
    "blended_pair": _repeated(50, _galaxy_pair),
    "blended_pair: bright": _repeated(50, partial(_galaxy_pair, fluxes=(600, 1e4))),
    "patchy": _repeated(12, _touching_stars),
    "clutter": _crowded_field,
    "spike: survey": _uniform(Sky.with_bright_star, spike_px=(100, 600)),
    "outside_star: survey": partial(_outside_star, shortest_spike_px=300),
    "bleed: survey": _uniform(Sky.with_bleed, length_px=(60, 600)),
    "bad_column: survey": partial(_weak_bad_line, column=True),
    "bad_column: survey row": partial(_weak_bad_line, column=False),
    "banding: survey": _uniform(Sky.with_banding, rms=(0.02, 0.15)),
    "step: survey amplifier": _uniform(Sky.with_amplifier_step, level=(-0.5, 0.5)),
    "step: survey edge": _weak_bright_edge,
    "step: survey ghost": _uniform(Sky.with_ghost, radius_px=(50, 500), level=(0.2, 1.5)),
    "galaxy: survey": _uniform(Sky.with_edge_on_galaxy, length_px=(80, 500), peak=(3, 50)),
    "patchy: survey": lambda sky, rng: sky.with_star_chain(
        length_px=rng.uniform(200, 900), count=int(rng.integers(5, 12))
    ),
    "cosmic_ray: survey": lambda sky, rng: sky.with_cosmic_rays(),
}
SURVEY_ARTEFACTS: Final = [example for name, example in ARTEFACTS.items() if ": survey" in name]
EXAMPLES: Final = {name: example for name, example in ARTEFACTS.items() if ": survey" not in name}
