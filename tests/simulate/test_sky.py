import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream.search.trail import Trail
from lfda_stream.simulate import Sky, Source, add_trail, sdss_defocus_px
from lfda_stream.simulate.artefact_examples import ARTEFACTS, EXAMPLES

SHAPE = (300, 400)


def added(step):
    """Return what one step adds to a frame, in sigma."""
    sky = Sky(SHAPE, noise=1.0)
    return step(sky).image - sky.image


def test_a_seed_fixes_the_image_and_steps_leave_their_sky_alone():
    sky = Sky(SHAPE, seed=3)
    before = sky.image.copy()
    first, second = (sky.with_stars().with_galaxies().with_artefacts(1) for _ in range(2))
    assert np.array_equal(first, second)
    assert first.image.dtype == np.float32
    assert np.array_equal(sky, before)
    assert not np.array_equal(sky, Sky(SHAPE, seed=4))
    assert sky.image.std() == pytest.approx(sky.noise, rel=0.01)


@pytest.mark.parametrize("shape", [{}, {"scale_px": 6.0, "axis_ratio": 0.3, "angle_deg": 40.0}])
def test_a_source_has_its_flux_and_its_place(shape):
    flux = added(lambda sky: sky.with_sources([Source(200.3, 140.6, 1e5, **shape)]))
    ys, xs = np.indices(SHAPE)
    assert flux.sum() == pytest.approx(1e5, rel=0.01)
    assert [np.average(xs, weights=flux), np.average(ys, weights=flux)] == pytest.approx([200.3, 140.6], abs=0.02)


@given(angle=st.floats(0, 360), seeing=st.floats(2.5, 8), length=st.floats(50, 200))
def test_a_trail_has_the_flux_of_a_gaussian_ridge_at_any_angle(angle, seeing, length):
    dx, dy = length / 2 * math.cos(math.radians(angle)), length / 2 * math.sin(math.radians(angle))
    image, truth = add_trail(np.zeros(SHAPE), (200 - dx, 150 - dy), (200 + dx, 150 + dy), peak=2, seeing_px=seeing)
    assert image.sum() == pytest.approx(2 * 1.0645 * seeing * length, rel=0.002)
    assert (truth.flux, truth.fwhm_px, truth.length_px) == pytest.approx((image.sum(), seeing, length), rel=0.01)


def test_the_truth_ends_at_the_frame_and_a_trail_that_misses_it_is_refused():
    [truth] = Sky(SHAPE).with_trail((-100, 0), (700, 400), peak=1).trails
    assert (truth.x1, truth.y1, truth.x2, truth.y2) == pytest.approx((0, 50, 399, 249.5))
    with pytest.raises(ValueError, match="misses"):
        Sky(SHAPE).with_trail((-10, 0), (-10, 400), peak=1)


@pytest.mark.parametrize(("distance_km", "fwhm_px"), [(100, 12), (550, 3.9)])
def test_defocus_gives_the_published_widths(distance_km, fwhm_px):
    sky = Sky(SHAPE, seeing_px=1.43 / 0.396)
    [truth] = sky.with_trail((0, 150), (399, 150), peak=1, defocus_px=sdss_defocus_px(distance_km)).trails
    assert truth.fwhm_px == pytest.approx(fwhm_px, rel=0.03)


def test_a_blinking_trail_is_lit_for_half_of_each_period():
    flux = added(lambda sky: sky.with_trail((0, 150), (399, 150), peak=1, blink_period_px=80))
    assert flux[150, 20::40] == pytest.approx([1, 0] * 5, abs=1e-3)


def test_a_defocused_trail_can_also_brighten_and_broaden():
    curves = {"light": lambda along: along / 400, "broadening": lambda along: 1 + along / 400}
    flux = added(lambda sky: sky.with_trail((0, 150), (400, 150), peak=1, defocus_px=10, **curves))
    assert flux[:, 300].sum() / flux[:, 100].sum() == pytest.approx(3 * 1.75 / 1.25, rel=1e-3)


def test_a_bowed_trail_follows_its_true_line_and_can_blink():
    sky = Sky(SHAPE, noise=1.0)
    bowed = sky.with_shaped_trail((0, 100), (399, 100), peak=1, bow_px=30, blink_period_px=80)
    points = bowed.trails[0].line.point(np.arange(20, 399, 40))
    on_line = (bowed.image - sky.image)[np.rint(points.imag).astype(int), np.rint(points.real).astype(int)]
    assert on_line == pytest.approx([1, 0] * 5, abs=0.06)


def test_wings_reach_far_beyond_the_core():
    flux = added(lambda sky: sky.with_trail((0, 150), (399, 150), peak=1000, wings=True))
    assert flux[150, 200] == pytest.approx(1000, rel=1e-3)
    assert flux[170, 200] > 0.5


@pytest.mark.parametrize(
    ("ends", "matches"),
    [
        ((390, 101, 10, 99), True),
        ((100, 100, 399, 100), True),
        ((0, 100, 150, 100), False),
        ((0, 116, 399, 116), False),
        ((0, 80, 399, 120), False),
    ],
)
def test_a_match_must_lie_along_most_of_the_truth(ends, matches):
    [truth] = Sky(SHAPE).with_trail((0, 100), (399, 100), peak=1).trails
    assert truth.matches(Trail(*ends, fwhm_px=3.5, snr=10, flux=1, found_by="faint")) is matches


def test_the_spike_of_a_star_outside_the_frame_fades_away_from_it():
    flux = added(lambda sky: sky.with_bright_star((-100, 150), spike_px=300, angle_deg=0))
    spike = flux[150] - flux[160]
    assert spike[[50, 200]] == pytest.approx([2, 0.5], rel=0.05)


@pytest.mark.parametrize(
    ("step", "lit", "dark"),
    [
        (lambda sky: sky.with_bad_column(50, rows=(100, 200)), (150, 50), (50, 50)),
        (lambda sky: sky.with_bad_row(50), (50, 399), (51, 399)),
        (lambda sky: sky.with_amplifier_step(), (0, 200), (0, 199)),
        (lambda sky: sky.with_bright_edge("top"), (299, 10), (0, 10)),
        (lambda sky: sky.with_bleed((200, 150), length_px=280), (285, 200), (285, 205)),
        (lambda sky: sky.with_ghost((200, 150), radius_px=100), (150, 270), (150, 200)),
        (lambda sky: sky.with_edge_on_galaxy((200, 150), angle_deg=0), (150, 300), (250, 200)),
    ],
)
def test_artefacts_lie_where_they_are_put(step, lit, dark):
    flux = added(step)
    assert flux[lit] > 0.2
    assert flux[dark] < flux[lit] / 100


@pytest.mark.parametrize("name", [name for name in ARTEFACTS if name not in EXAMPLES])
def test_a_survey_artefact_changes_the_image_and_is_not_listed_as_a_trail(name):
    sky = Sky(SHAPE)
    changed = ARTEFACTS[name](sky, np.random.default_rng(0))
    assert not np.array_equal(changed, sky)
    assert changed.trails == ()


def test_banding_is_constant_along_rows():
    flux = added(lambda sky: sky.with_banding(0.1))
    assert flux[:, 0].std() == pytest.approx(0.1, rel=0.2)
    assert np.ptp(flux, axis=1).max() < 1e-5
