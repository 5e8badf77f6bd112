"""Look-alikes give no row, and those that give a candidate name the test that they failed."""

import numpy as np
import pytest

from lfda_stream import find_trails
from lfda_stream.search.classification.flanks import Light
from lfda_stream.simulate import Sky

ARTEFACTS = {
    "spikes": (lambda sky: sky.with_bright_star((900, 700), spike_px=500, angle_deg=30), "spike"),
    "spike from outside": (lambda sky: sky.with_bright_star((-80, 500), spike_px=700, angle_deg=15), "outside_star"),
    "bleed": (lambda sky: sky.with_bleed((1000, 700), length_px=500), "bleed"),
    "bad column": (lambda sky: sky.with_bad_column(600, level=4), "too_sharp"),
    "part of two bad columns": (
        lambda sky: sky.with_bad_column(601, level=8, width_px=2, rows=(200, 900)),
        "too_sharp",
    ),
    "bad row": (lambda sky: sky.with_bad_row(333, level=3), "too_sharp"),
    "long cosmic ray": (lambda sky: sky.with_cosmic_rays(4, length_px=200), "too_sharp"),
    "edge-on galaxy": (lambda sky: sky.with_edge_on_galaxy((1000, 700), length_px=400, angle_deg=40), "galaxy"),
    "dark column": (lambda sky: sky.with_bad_column(600, level=-20, width_px=3), None),
    "banding": (lambda sky: sky.with_banding(0.2), None),
    "amplifier step": (lambda sky: sky.with_amplifier_step(level=2), None),
    "bright edge": (lambda sky: sky.with_bright_edge("top", level=5), None),
    "ghost": (lambda sky: sky.with_ghost((1000, 700), radius_px=500, level=2), None),
    "chain of stars": (lambda sky: sky.with_star_chain((1000, 700), length_px=400, count=14), None),
    "crowd": (lambda sky: sky.with_stars(20_000), None),
}


@pytest.fixture(scope="module")
def sky():
    return Sky(seed=21).with_stars().with_galaxies()


def candidates_among_look_alikes(seed):
    """Those of one frame of `benchmarks/false_alarms.py`."""
    sky = Sky(seed=seed, seeing_px=np.random.default_rng(seed).uniform(2.4, 4.8))
    return find_trails(sky.with_stars().with_galaxies().with_artefacts().image, rejected=True)


@pytest.mark.parametrize("name", ARTEFACTS)
def test_look_alike_gives_no_row(sky, name):
    add, test = ARTEFACTS[name]
    verdicts = {candidate.rejected_by for candidate in find_trails(add(sky).image, rejected=True)}
    assert "" not in verdicts
    assert test is None or test in verdicts


@pytest.mark.parametrize("seed", [2100461, 2001936])
def test_a_galaxy_that_ends_in_a_bright_neighbour_is_still_a_galaxy(seed):
    candidates = candidates_among_look_alikes(seed)
    assert all(candidate.rejected_by for candidate in candidates)
    assert any(candidate.rejected_by == "galaxy" and candidate.length_px > 250 for candidate in candidates)


def test_a_line_of_only_three_cells_still_shows_that_its_light_is_uneven():
    weight = np.array([140.0, 160, 260])
    light = Light(np.arange(3.0), np.array([24, 0.3, 10]) * weight, weight)
    fifths = [light.part(light.along, fifth / 5, (fifth + 1) / 5).value for fifth in range(5)]
    assert fifths == pytest.approx([24, 6.225, 3.418, 10, 10], abs=0.01)


def test_a_slanted_step_is_no_trail(sky):
    y, x = np.indices(sky.shape)
    candidates = find_trails(sky.image + 10 * sky.noise * (y > 0.4 * x + 200), rejected=True)
    assert any(candidate.length_px > 2000 for candidate in candidates)
    assert all(candidate.rejected_by for candidate in candidates)


def test_dipoles_of_a_difference_image_are_no_trail():
    stars = Sky(seed=2).with_stars(1500).image - Sky(seed=2).image
    sky = Sky(seed=3).with_trail((0, 200), (2047, 1300), peak=0.3)
    [trail] = find_trails(sky.image + 0.2 * (stars - np.roll(stars, 1, axis=1)))
    assert sky.trails[0].matches(trail)


@pytest.mark.parametrize("seed", range(6))
def test_a_trail_among_every_kind_of_look_alike_is_the_only_row(seed):
    sky = Sky(seed=seed).with_stars().with_galaxies().with_artefacts(1).with_trail((0, 200), (2047, 1300), peak=1)
    [trail] = find_trails(sky.image)
    assert sky.trails[0].matches(trail)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2001040, id="the star's halo swallows its start"),
        pytest.param(2300983, id="its faint tail crosses the frame"),
        pytest.param(2301206, id="its faint tail is far longer than its bright part"),
        pytest.param(2201088, id="it ends in the halo of another star"),
    ],
)
def test_the_spike_of_a_star_beyond_the_edge_gives_no_row(seed):
    verdicts = {candidate.rejected_by for candidate in candidates_among_look_alikes(seed)}
    assert "outside_star" in verdicts
    assert "" not in verdicts


@pytest.mark.parametrize("peak", [0.4, 1, 5])
def test_an_even_trail_that_enters_through_the_halo_of_a_star_beyond_the_edge_is_kept(peak):
    sky = Sky(seed=7).with_stars().with_bright_star((-60, 700), spike_px=700, angle_deg=45)
    sky = sky.with_trail((0, 690), (2047, 500), peak=peak)
    assert [sky.trails[0].matches(row) for row in find_trails(sky.image)] == [True]
