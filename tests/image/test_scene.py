import numpy as np
import pytest

from lfda_stream.image.masking import source_mask
from lfda_stream.image.scene import Scene
from lfda_stream.simulate import Sky


@pytest.fixture(scope="module")
def stars():
    return Sky((600, 800), seed=3, noise=5.0, seeing_px=3.2).with_stars().image


def test_noise_and_seeing_are_measured_under_a_gradient(stars):
    scene = Scene(stars + np.linspace(1000, 1400, 800, dtype=np.float32))
    assert scene.noise == pytest.approx(5, rel=0.05)
    assert scene.seeing_px == pytest.approx(3.2, rel=0.1)


def test_every_pyramid_level_scores_empty_sky_as_unit_noise(stars):
    for level in Scene(stars).pyramid.values():
        assert level.score[level.weight > 0].std() == pytest.approx(0.9, abs=0.2)


def test_the_source_mask_covers_a_star_and_leaves_a_trail():
    y, x = np.mgrid[:300, :300]
    star, trail = 50 * np.exp(-((x - 60) ** 2 + (y - 200) ** 2) / 5), 50 * np.exp(-((x - y) ** 2) / 9)
    mask = source_mask((np.random.default_rng(0).normal(size=x.shape) + star + trail).astype(np.float32))
    assert mask[200, 60]
    assert mask.diagonal().mean() < 0.1
