"""Every trail is found, once, and measured as it was drawn."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lfda_stream import Params, find_trails
from lfda_stream.image.scene import Scene
from lfda_stream.search.context import Context
from lfda_stream.search.image_search import measure_path, search_image
from lfda_stream.simulate import Sky


@pytest.fixture(scope="module")
def sky():
    return Sky(seed=11).with_stars().with_galaxies()


def one_row_each(sky, **options):
    found = find_trails(sky.image, **options)
    matches = [[trail for trail in found if truth.matches(trail)] for truth in sky.trails]
    assert [len(each) for each in matches] == [1] * len(sky.trails), find_trails(sky.image, rejected=True)
    assert len(found) == len(sky.trails), found
    return [each[0] for each in matches]


LONG = ((0, 300), (2047, 1200))
SCENES = {
    "a fifth of a sigma": [(*LONG, {"peak": 0.2})],
    "a faint defocused meteor": [(*LONG, {"peak": 0.15, "defocus_px": 14})],
    "60 px wide with a dip": [(*LONG, {"peak": 0.4, "defocus_px": 60})],
    "wide and very bright": [(*LONG, {"peak": 300, "defocus_px": 48, "wings": True})],
    "very bright with wings": [(*LONG, {"peak": 5000, "wings": True})],
    "crossing": [(*LONG, {"peak": 1}), ((300, 1488), (1500, 0), {"peak": 1})],
    "crossing at a shallow angle": [(*LONG, {"peak": 2}), ((0, 340), (2047, 1150), {"peak": 1})],
    "parallel": [(*LONG, {"peak": 1}), ((0, 317.5), (2047, 1217.5), {"peak": 1})],
    "parallel and bright": [(*LONG, {"peak": 200}), ((0, 317.5), (2047, 1217.5), {"peak": 200})],
    "faint beside very bright": [(*LONG, {"peak": 1000}), ((0, 322), (2047, 1222), {"peak": 0.4})],
    "faint beside bright wings": [(*LONG, {"peak": 1000, "wings": True}), ((0, 350), (2047, 1250), {"peak": 0.5})],
    "faint across very bright": [(*LONG, {"peak": 1000, "wings": True}), ((900, 0), (700, 1488), {"peak": 0.3})],
    "a train of eight": [((0, 100 + 90 * k), (2047, 500 + 90 * k), {"peak": 3}) for k in range(8)],
    "blinking": [(*LONG, {"peak": 1.5, "blink_period_px": 150})],
    "blinking fast and bright": [(*LONG, {"peak": 100, "blink_period_px": 60})],
    "across a corner": [((0, 200), (250, 0), {"peak": 1})],
    "nearly along a row": [((0, 700), (2047, 704), {"peak": 1.5})],
    "nearly along a column": [((700, 0), (703, 1488), {"peak": 1.5})],
    "exactly along a row": [((0, 700.3), (2047, 700.3), {"peak": 5})],
    "100 px long": [((500, 500), (580, 560), {"peak": 3})],
    "short and very bright": [((500, 500), (590, 570), {"peak": 2000, "wings": True})],
    "ending inside": [((0, 900), (800, 700), {"peak": 0.6})],
}


@pytest.mark.parametrize("name", SCENES)
def test_one_row_for_each_trail(sky, name):
    for start, end, options in SCENES[name]:
        sky = sky.with_trail(start, end, **options)
    one_row_each(sky)


@pytest.mark.parametrize("spike_angle", [23.7, 60])
def test_trail_through_a_bright_star_even_along_its_spike(sky, spike_angle):
    one_row_each(sky.with_bright_star((1023.5, 750), spike_px=200, angle_deg=spike_angle).with_trail(*LONG, peak=1))


def test_a_galaxy_at_the_end_of_a_trail_does_not_make_it_a_fading_spike():
    sky = Sky((400, 900), seed=2).with_stars()
    sky = sky.with_edge_on_galaxy((40, 104.4), length_px=40, peak=100, angle_deg=80, thinness=1 / 4)
    one_row_each(sky.with_trail((0, 100), (899, 200), peak=0.7, defocus_px=12))


@settings(max_examples=15)
@given(angle=st.floats(0.02, math.pi - 0.02), length=st.floats(150, 450), defocus_px=st.sampled_from([0, 12]))
def test_measurement_matches_what_was_drawn(angle, length, defocus_px):
    reach = np.array([math.cos(angle), math.sin(angle)]) * length / 2
    sky = Sky((600, 600), seed=5).with_trail(tuple(300 - reach), tuple(300 + reach), peak=6, defocus_px=defocus_px)
    [trail], [truth] = one_row_each(sky), sky.trails
    assert truth.offset_px(trail) < 0.3
    assert trail.length_px == pytest.approx(length, abs=5)
    assert trail.fwhm_px == pytest.approx(truth.fwhm_px, rel=0.07)
    assert trail.flux == pytest.approx(truth.flux, rel=0.07)
    assert "end_at_edge" not in trail.flags


def test_snr_is_that_of_the_matched_filter():
    [trail] = one_row_each(Sky(seed=4).with_trail(*LONG, peak=0.6))
    ideal = 0.6 * math.sqrt(trail.length_px * 3.5 / 2.3548 * math.sqrt(math.pi))
    assert 0.75 * ideal < trail.snr < 1.05 * ideal
    assert "end_at_edge" in trail.flags


def test_flux_is_bridged_across_stars_and_gaps(sky):
    sky = sky.with_bright_star((600, 563.8), spike_px=80).with_trail(*LONG, peak=3)
    mask = np.zeros(sky.shape, bool)
    mask[:, 1200:1500] = True
    [trail] = one_row_each(sky, mask=mask)
    assert trail.flux == pytest.approx(sky.trails[0].flux, rel=0.05)


def test_a_flare_counts_towards_the_flux_and_a_cosmic_ray_does_not():
    sky = Sky(seed=8).with_trail(*LONG, peak=2).with_trail((1000, 739.7), (1060, 766), peak=30)
    image = sky.image.copy()
    image[480:560, 500] += 3000 * sky.noise
    [trail] = find_trails(image)
    assert trail.flux == pytest.approx(sum(truth.flux for truth in sky.trails), rel=0.1)
    assert trail.fwhm_px == pytest.approx(3.5, rel=0.1)


def test_light_curve_follows_a_trail_that_brightens():
    sky = Sky(seed=6)
    ramp = (sky.with_trail(*LONG, peak=1).image - sky.image) * np.linspace(2, 8, 2048, dtype=np.float32)
    [trail] = find_trails(sky.image + ramp)
    first, last = np.polyval(np.polyfit(trail.light_curve.position, trail.light_curve.value, 1), [0, trail.length_px])
    assert (first, last) == pytest.approx(np.array([2, 8]) * sky.noise * 3.5 * 1.0645, rel=0.1)


@pytest.mark.parametrize("bow_px", [4, 15])
def test_a_trail_bowed_by_the_lens_is_one_row(sky, bow_px):
    y, x = np.indices(sky.shape)
    centre = 300 + 0.3 * x + bow_px * (1 - (x / 1023.5 - 1) ** 2)
    [trail] = find_trails(sky.image + 5 * sky.noise * np.exp(-((y - centre) ** 2) / 5))
    assert trail.length_px > 1800
    assert {"not_straight", "joined"} & set(trail.flags)


def test_two_flashes_on_one_line_are_one_row(sky):
    sky = sky.with_trail((100, 100), (220, 160), peak=10).with_trail((1700, 900), (1820, 960), peak=10)
    [trail] = find_trails(sky.image)
    assert (trail.x1, trail.x2) == pytest.approx((100, 1820), abs=10)
    assert trail.flux == pytest.approx(sum(truth.flux for truth in sky.trails), rel=0.1)


def test_a_short_trail_half_hidden_by_a_star_is_kept():
    sky = Sky(seed=9).with_bright_star((500, 470), spike_px=80, angle_deg=45).with_trail((505, 500), (625, 505), peak=6)
    [trail] = find_trails(sky.image)
    assert trail.x2 == pytest.approx(625, abs=3)


def test_a_high_threshold_keeps_strong_trails_and_only_those(sky):
    image = sky.with_trail(*LONG, peak=6, blink_period_px=120).with_trail((0, 1400), (2047, 100), peak=0.4).image
    strict = Params().replace({"faint.min_snr": 80})
    [trail] = find_trails(image, params=strict)
    assert trail.y_at(x=0) == pytest.approx(300, abs=1)


def test_trails_across_tiles_are_one_row_each_whatever_the_threads():
    sky = Sky((2600, 4500), seed=7).with_stars().with_trail((0, 100), (4499, 2500), peak=0.3)
    sky = sky.with_trail((2000, 2599), (2600, 0), peak=100).with_trail((1450, 1250), (1600, 1350), peak=3)
    found = one_row_each(sky)
    assert [trail.length_px for trail in found] == pytest.approx([truth.length_px for truth in sky.trails], abs=10)
    assert len({search_image(sky.image, None, Params(), threads=threads) for threads in (1, 2)}) == 1


def test_a_known_path_shows_a_trail_too_faint_for_the_blind_search(sky):
    image, path = sky.with_trail(*LONG, peak=0.11).image, {"slack_px": 4, "fwhm_px": 3.5, "min_snr": 4}
    assert find_trails(image) == []
    trail = measure_path(Context(Scene(image)), (0, 302), (2047, 1199), Params(), **path)
    assert (trail.found_by, trail.rejected_by) == ("follow", "")
    assert trail.y_at(x=1023.5) == pytest.approx(750, abs=1.5)
    assert measure_path(Context(Scene(image)), (0, 502), (2047, 1399), Params(), **path) is None
