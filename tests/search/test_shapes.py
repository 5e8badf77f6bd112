"""What the eye sees is found, each thing as one row."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lfda_stream import find_trails, stages
from lfda_stream.events.classify import blink_period
from lfda_stream.image.blobs import Blobs
from lfda_stream.search.flashes import even_rows
from lfda_stream.simulate import Sky, cameras
from lfda_stream.simulate.trails import flashes, meteor_light

SHAPE = (800, 1100)
START, END = (100, 150), (1000, 620)


@pytest.fixture(scope="module")
def sky():
    return Sky(SHAPE, seed=31).with_stars().with_galaxies()


def one_row_each(sky, image=None):
    """The row of each trail that was drawn, when there is no other row."""
    rows = find_trails(sky.image if image is None else image)
    matched = [
        [row for row in rows if truth.offset_px(row) < max(2, truth.fwhm_px / 2) and truth.matches(row)]
        for truth in sky.trails
    ]
    assert [len(each) for each in matched] == [1] * len(sky.trails), rows
    assert len(rows) == len(sky.trails), rows
    return [row for [row] in matched]


def end_error(row, truth):
    ends = np.array([row.line.start, row.line.end])
    return min(np.abs(ends[::way] - [truth.line.start, truth.line.end]).max() for way in (1, -1))


@pytest.mark.parametrize(("peak", "saturation"), [(100, 1e4), (3000, 300), (1e5, 1000)])
def test_a_fireball(sky, peak, saturation):
    [row] = one_row_each(sky.with_fireball(START, END, peak=peak, saturation=saturation))
    assert row.length_px > 800


def test_a_meteor_that_rises_and_fades(sky):
    one_row_each(
        sky.with_shaped_trail((300, 300), (480, 420), peak=60, light=meteor_light(216, rise=30, brightest_at=0.7))
    )


@settings(max_examples=12)
@given(length=st.floats(20, 90), angle=st.floats(0.1, 1.47), peak=st.floats(5, 500))
def test_a_short_streak_has_its_ends_to_a_pixel_or_two(length, angle, peak):
    end = 200 + 150j + cmath.rect(length, angle)
    sky = Sky((400, 500), seed=7).with_stars(12).with_trail((200, 150), (end.real, end.imag), peak=peak)
    [row] = one_row_each(sky)
    assert end_error(row, sky.trails[0]) < 2


@pytest.mark.parametrize("bow_px", [-100, 8, 40])
def test_a_bowed_trail_is_measured_along_its_arc(sky, bow_px):
    sky = sky.with_shaped_trail(START, END, peak=5, bow_px=bow_px)
    [row] = one_row_each(sky)
    assert row.bow_px == pytest.approx(bow_px, abs=1.5, rel=0.04)
    assert row.fwhm_px == pytest.approx(3.5, rel=0.15)
    assert row.flux == pytest.approx(sky.trails[0].flux, rel=0.1)
    assert "bowed" in row.flags


def test_a_straight_trail_has_no_bow(sky):
    assert [row.bow_px for row in one_row_each(sky.with_trail(START, END, peak=50))] == [0]


@pytest.mark.parametrize(
    ("period", "lit", "peak"), [(60, 30, 1), (60, 30, 20), (40, 12, 500), (70, 1, 30), (110, 1, 200)]
)
def test_dashes_and_glints_are_one_row_with_their_period(sky, period, lit, peak):
    [row] = one_row_each(sky.with_shaped_trail(START, END, peak=peak, light=flashes(period, lit, 3.5)))
    assert blink_period(row.light_curve) == pytest.approx(period, rel=0.05)


@pytest.mark.parametrize("shift", [0, 30, 60, 120])
def test_five_flashes_are_enough_also_where_a_star_hides_a_sixth_between_them(sky, shift):
    one_row_each(sky.with_shaped_trail((100, 150 + shift), (580, 510 + shift), peak=30, light=flashes(100, 1, 3.5)))


def test_chance_rows_of_stars_are_about_as_rare_as_their_odds_say():
    rng, (width, height), count, frames = np.random.default_rng(5), (2048, 1489), 1500, 400

    def has_row(least_odds):
        places = rng.uniform(0, width, count) + 1j * rng.uniform(0, height, count)
        fluxes, zeros = 1 + rng.pareto(0.8, count), np.zeros(count)
        rows = even_rows(Blobs(places, fluxes, fluxes, zeros, zeros, zeros), width * height)
        return any(odds > math.log(least_odds) for odds, _ in rows)

    assert 1 / 200 < np.mean([has_row(least_odds=50) for _ in range(frames)]) < 2 / 50


def side_by_side(sky, gap, peaks, stagger=0):
    for place, peak in enumerate(peaks):
        sky = sky.with_trail(
            (100 + stagger * place, 60 + gap * place), (600 + stagger * place, 160 + gap * place), peak=peak
        )
    return sky


@pytest.mark.parametrize(
    ("gap", "peaks", "stagger"),
    [(7.2, [10, 10], 0), (28, [5] * 20, 0), (22, [20] * 5, 60), (30, [5000, 5], 0)],
    ids=["pair", "train", "staggered", "beside a bright one"],
)
def test_neighbours_are_a_row_each(sky, gap, peaks, stagger):
    one_row_each(side_by_side(sky, gap, peaks, stagger))


def test_a_train_too_dense_to_leave_any_sky_loses_no_member(sky):
    for y in np.cumsum([9, 9, 14, 14] * 3):
        sky = sky.with_trail((100, 60 + y), (600, 160 + y), peak=20)
    one_row_each(sky)


def test_the_two_peaks_of_a_defocused_meteor_stay_one_row(sky):
    [row] = one_row_each(sky.with_trail((0, 100), (1099, 700), peak=30, defocus_px=25))
    assert row.fwhm_px > 18


def test_a_hundred_trails_do_not_use_up_the_allowance():
    sky, rng = Sky(seed=32).with_stars(), np.random.default_rng(0)
    for _ in range(100):
        start = complex(*rng.uniform(250, [1800, 1240]))
        end = start + cmath.rect(240, rng.uniform(0.1, 1.47) + rng.integers(4) * np.pi / 2)
        sky = sky.with_trail((start.real, start.imag), (end.real, end.imag), peak=10)
    rows = find_trails(sky.image)
    assert sum(any(map(truth.matches, rows)) for truth in sky.trails) >= 97
    assert len(rows) <= 102


def test_a_very_wide_trail():
    [row] = one_row_each(Sky(seed=33).with_stars().with_shaped_trail((-200, 200), (2300, 1300), peak=3, fwhm_px=120))
    assert row.fwhm_px == pytest.approx(120, rel=0.15)


def test_a_trail_exactly_along_a_row(sky):
    one_row_each(sky.with_trail((200, 400), (800, 400), peak=3))


def test_a_raw_colour_frame_is_not_taken_for_blinking(sky):
    sky = sky.with_trail(START, END, peak=15)
    [row] = one_row_each(sky, cameras.behind_mosaic(sky.image / sky.noise, np.random.default_rng(0)))
    assert np.isnan(blink_period(row.light_curve))


@pytest.mark.parametrize("mark", [-9999, -1e30, 3e38, 65535])
def test_bad_pixels_change_nothing(sky, mark):
    sky = sky.with_trail(START, END, peak=1)
    image = sky.image.copy()
    image[np.random.default_rng(0).random(SHAPE) < 0.01] = mark
    image[:, 500] = mark
    [row] = one_row_each(sky, image)
    assert row.flux == pytest.approx(sky.trails[0].flux, rel=0.2)


def test_stages_show_the_shapes(sky):
    sky = sky.with_shaped_trail(START, END, peak=10, bow_px=30)
    steps = stages(sky.with_shaped_trail((50, 750), (1050, 700), peak=30, light=flashes(70, 1, 3.5)).image)
    long = steps.isel(outline=(abs(steps.shape_x2 - steps.shape_x1) > 800).values)
    assert sorted(long.shape_kind.values) == ["chain", "ridge"]
    assert float(abs(long.shape_bow_px).max()) == pytest.approx(30, abs=2)
    middle = sky.trails[0].line.sampled(3)[1]
    assert (
        steps.shape_crests.sel(
            x_2=slice(middle.real - 4, middle.real + 4), y_2=slice(middle.imag - 4, middle.imag + 4)
        ).max()
        > 10
    )
