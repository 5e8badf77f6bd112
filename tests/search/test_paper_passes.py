import math

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream import Params, find_trails
from lfda_stream.image.masking import source_mask
from lfda_stream.search.paper_passes import compare_sets, paper_passes
from lfda_stream.simulate import Sky
from tests.search import plain_paper

PARAMS = Params()


def assert_same_as_plain(image, mask):
    for tuned in paper_passes(image, mask, PARAMS.bright, PARAMS.dim):
        accepted, made = plain_paper.run(image, mask, tuned.params)
        assert tuned.accepted == (not tuned.rejected_by) == accepted
        for name, expected in made.items():
            np.testing.assert_allclose(getattr(tuned, name), expected, atol=1e-5, err_msg=f"{tuned.name} {name}")


@given(
    seed=st.integers(0, 10_000),
    shape=st.tuples(st.integers(40, 400), st.integers(40, 400)),
    noise=st.sampled_from([0.015, 0.027, 0.05, 0.17, 2.0]),
    peak=st.sampled_from([0.01, 2, 5, 100, 1e5]),
)
def test_tuned_passes_equal_plain_opencv(seed, shape, noise, peak):
    ends = np.random.default_rng(seed).uniform(0, shape[::-1], (2, 2))
    image = Sky(shape, seed=seed, noise=noise).with_stars(20).with_trail(*map(tuple, ends), peak=peak).image
    assert_same_as_plain(image, source_mask(image).view(np.uint8))


@pytest.mark.parametrize("name", ["z-001035-6-0017", "u-001035-6-0017", "r-002583-2-0136", "g-008162-6-0080"])
def test_tuned_passes_equal_plain_opencv_on_real_frames(real_data, name):
    image = fits.getdata(real_data / "sdss" / f"frame-{name}.fits.bz2").astype(np.float32)
    assert_same_as_plain(image, source_mask(image).view(np.uint8))


@pytest.mark.parametrize(("peak", "found_by"), [(500, "bright"), (4, "dim")])
def test_each_pass_finds_its_kind_of_trail_and_the_line_is_refined(peak, found_by):
    sky = Sky(seed=1).with_stars(50).with_trail((0, 300), (2047, 1100), peak=peak)
    [trail] = find_trails(sky.image, method="paper", nanomaggies=True)
    assert trail.found_by == found_by
    assert (trail.x1, trail.y1, trail.x2, trail.y2) == pytest.approx((0, 300, 2047, 1100), abs=0.3)


@pytest.mark.parametrize("x_end", [690, 697, 703, 710])
def test_trail_along_a_column_is_not_rejected_by_angle_wraparound(x_end):
    image = Sky(seed=2).with_trail((700, 0), (x_end, 1488), peak=100).image
    [trail] = find_trails(image, method="paper", nanomaggies=True)
    assert trail.x_at(y=744) == pytest.approx((700 + x_end) / 2, abs=0.3)


def test_line_sets_are_compared_across_the_wrap_of_theta():
    lines = np.array([(700, 0.0), (-690, math.pi - 0.02), (710, 0.02)])
    assert compare_sets(lines, np.array([(-700, math.pi - 0.02)]), PARAMS.bright) == ""
    assert compare_sets(lines, np.array([(-760, math.pi - 0.02)]), PARAMS.bright) == "r_gap"
    assert compare_sets(lines, np.array([(700, 0.3)]), PARAMS.bright) == "theta_gap"


def test_thresholds_follow_the_noise_of_an_image_in_other_units():
    image = Sky(seed=3).with_stars().with_trail((0, 300), (2047, 1100), peak=4).image * 4000 + 1e4
    [trail] = find_trails(image, method="paper")
    assert trail.found_by == "dim"
    assert trail.y_at(x=0) == pytest.approx(300, abs=0.3)
