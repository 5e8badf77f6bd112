import numpy as np
import pytest

from lfda_stream.review import pictures
from lfda_stream.search.trail import Trail
from lfda_stream.simulate import Sky


def level(image):
    return pictures.subtract_sky(image, np.zeros(image.shape, np.uint8))


def as_found(truth, snr):
    return Trail(truth.x1, truth.y1, truth.x2, truth.y2, truth.fwhm_px, snr, truth.flux, "faint")


@pytest.fixture(scope="module")
def faint():
    return Sky((500, 2048), seed=1).with_stars().with_galaxies().with_trail((0, 100), (2047, 400), peak=0.2)


def test_a_fifth_of_a_sigma_is_brighter_than_nearly_all_sky_in_the_line_picture(faint):
    picture = pictures.line_picture(level(faint.image))
    xs = np.arange(1024)
    on_trail = picture[np.rint(50 + xs * 150 / 1024).astype(int), xs]
    assert np.median(on_trail) > np.percentile(picture, 90)


def test_a_fifth_of_a_sigma_is_the_brightest_row_of_its_strip_also_on_a_bright_sky(faint):
    strip = pictures.strip_picture(level(faint.image + 1000), as_found(faint.trails[0], snr=14))
    rows = np.median(strip, axis=1)
    assert abs(rows.argmax() - len(rows) // 2) <= 1
    assert rows.max() > np.median(rows) + 80


def test_a_strip_starts_at_the_first_end():
    sky = Sky((200, 300)).with_trail((250, 150), (150, 100), peak=20)
    strip = pictures.strip_picture(level(sky.image), Trail(250, 150, 50, 50, 3.5, 200, sky.trails[0].flux, "dim"))
    middle = strip[len(strip) // 2]
    assert middle[40:130].min() > 200 > middle[160:].max()


def test_guide_lines_leave_a_wide_trail_uncovered():
    below, above = pictures.guide_lines(Trail(0, 100, 299, 100, 40, 50, 1, "faint"), (300, 300))
    assert below[1] == below[3] < 100 - 40
    assert above[1] == above[3] > 100 + 40


@pytest.mark.parametrize("image", [np.zeros((40, 60)), np.full((40, 60), np.nan), np.ones((1, 1), np.int16)])
def test_frames_without_sky_still_give_pictures(image):
    unmeasured = Trail(0, 0, 30, 30, np.nan, np.nan, np.nan, "dim")
    assert np.ptp(pictures.frame_picture(level(image))) == np.ptp(pictures.line_picture(level(image))) == 0
    assert pictures.strip_picture(level(image), unmeasured).dtype == np.uint8
