"""Whatever an array holds, the search gives an answer or a clear error."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from lfda_stream import Params, find_trails
from lfda_stream.core.arrays import CATALOG_OBJECT
from lfda_stream.core.errors import InputError
from lfda_stream.search.image_search import search_image
from lfda_stream.simulate import Sky

SKY = Sky((400, 500), seed=1).with_stars(30).with_trail((0, 50), (499, 330), peak=3)


@pytest.mark.parametrize(
    ("image", "mask", "reason"),
    [
        (np.zeros((200, 200)), None, "blank"),
        (np.full((200, 200), 7), None, "constant"),
        (np.full((200, 200), np.nan), None, "no valid pixels"),
        (SKY.image, np.full(SKY.shape, CATALOG_OBJECT, np.uint8), "wholly masked"),
        (SKY.image[:10], None, "tiny"),
        (SKY.image[:1, :1], None, "tiny"),
        (SKY.image[:0], None, "tiny"),
    ],
)
@pytest.mark.parametrize("method", ["full", "paper"])
def test_an_image_that_cannot_be_searched_says_why(image, mask, reason, method):
    assert search_image(image, mask, Params(), method=method).skipped == reason
    assert find_trails(image, mask, method=method) == []


FORMS = {
    "big-endian": lambda image: image.astype(">f4"),
    "read-only and by columns": lambda image: np.broadcast_to(np.asfortranarray(image), image.shape),
    "counts with a pedestal": lambda image: np.clip(image * 400 + 30_000, 0, 65_535).astype(np.uint16),
    "8 bits, noise below one count": lambda image: np.clip(np.rint(image * 25 + 20), 0, 255).astype(np.uint8),
    "tiny units": lambda image: image.astype(float) * 1e-25,
    "huge units": lambda image: image.astype(float) * 1e25,
    "beyond float32": lambda image: image.astype(float) * 1e60,
    "a huge pedestal": lambda image: image.astype(float) + 1e9,
    "a steep gradient": lambda image: image + np.linspace(0, 5, 500),
    "a deep vignette": lambda image: image + 3 * np.cos(np.hypot(*np.ogrid[-200:200, -250:250]) / 400) ** 4,
    "a deep bowl": lambda image: image + 3 * (np.hypot(*np.ogrid[-200:200, -250:250]) / 320) ** 2,
    "correlated noise": lambda image: gaussian_filter(image, 1.2),
    "hot pixels": lambda image: image + 5 * (np.random.default_rng(0).random(image.shape) < 0.005),
    "NaN and infinity": lambda image: (
        image + np.random.default_rng(0).choice([0, np.nan, np.inf], image.shape, p=[0.98, 0.01, 0.01])
    ),
    "a border of zeros": lambda image: np.pad(image[:, :440] + 9, ((0, 0), (0, 60))),
    "a masked array": lambda image: np.ma.masked_array(image + 9 * np.eye(400, 500), np.eye(400, 500)),
    "no noise": lambda image: image - Sky((400, 500), seed=1).image,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_trail_is_found_in_any_form_of_the_image(form):
    [trail] = find_trails(FORMS[form](SKY.image))
    assert SKY.trails[0].offset_px(trail) < 0.5
    assert "flux_uncertain" not in trail.flags


@pytest.mark.parametrize("seeing_px", [1.3, 2.5, 7])
def test_seeing_is_measured_among_hot_pixels_and_a_trail_as_sharp_as_the_stars_is_kept(seeing_px):
    sky = Sky((700, 700), seed=3, seeing_px=seeing_px).with_stars(150).with_trail((0, 50), (699, 430), peak=20)
    hot = 50 * (np.random.default_rng(0).random(sky.shape) < 0.002)
    found = search_image(sky.image + hot, None, Params())
    assert found.seeing_px == pytest.approx(seeing_px, rel=0.12)
    assert [sky.trails[0].matches(trail) for trail in found.trails] == [True]


def test_a_trail_under_the_users_mask_is_left_out():
    assert find_trails(SKY.image, mask=SKY.image - Sky((400, 500), seed=1).image > 1e-3) == []


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([np.zeros((3, 50, 50))], {}, "2-D array"),
        ([np.zeros((50, 50), complex)], {}, "real numbers"),
        ([SKY.image, np.zeros((5, 5))], {}, r"image's shape, \(400, 500\)"),
        ([SKY.image], {"method": "fast"}, "full, paper"),
    ],
)
def test_wrong_arguments_are_explained(arguments, options, message):
    with pytest.raises(InputError, match=message):
        find_trails(*arguments, **options)


def test_the_limit_on_candidates_is_kept_and_reported():
    sky = Sky((600, 1500), seed=2)
    for y in range(20, 400, 40):
        sky = sky.with_trail((0, y), (1499, y + 150), peak=0.45)
    found = search_image(sky.image, None, Params().replace({"faint.max_candidates": 3}))
    assert (len(found.trails), found.crowded) == (3, True)
    found = search_image(sky.image, None, Params())
    assert (len(found.trails), found.crowded) == (10, False)


@pytest.mark.parametrize("arguments", [([[1, 2], [3]],), ([[1, 2], [3, 4]], [[0, 0], [0]])])
def test_a_ragged_list_is_named(arguments):
    with pytest.raises(InputError, match="rows differ in length"):
        find_trails(*arguments)
