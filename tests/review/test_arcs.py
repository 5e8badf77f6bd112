"""A bowed trail through the commands."""

import numpy as np
import pytest
from regions import Regions

from lfda_stream import find_trails
from lfda_stream.review import pictures
from lfda_stream.simulate import Sky
from tests.commands import lfda, rows, searched, write_image

SKY = Sky((400, 700)).with_shaped_trail((50, 100), (650, 200), peak=10, bow_px=55)


def test_the_table_has_the_bow_and_the_regions_follow_it(tmp_path):
    searched(write_image(tmp_path / "a.fits", SKY.image), tmp_path / "store")
    [row] = rows("trails", tmp_path / "store")
    assert float(row["bow_px"]) == pytest.approx(55, abs=1)
    lfda("trails", tmp_path / "store", "-o", tmp_path / "a.reg")
    lines = Regions.read(tmp_path / "a.reg")
    middles = np.array([complex(*np.add(line.start.xy, line.end.xy)) / 2 for line in lines])
    assert np.ptp(middles.real) > 500
    assert np.abs(SKY.trails[0].line.local(middles).imag).max() < 1


def test_the_strip_is_straightened_and_the_guide_lines_keep_their_distance():
    [trail] = find_trails(SKY)
    strip = pictures.strip_picture(SKY.image, trail)
    assert np.abs(strip[:, 50:-50].argmax(0) - len(strip) // 2).max() <= 2
    for guide in pictures.guide_lines(trail, SKY.shape):
        assert np.ptp(SKY.trails[0].line.local(np.array(guide).view(complex)).imag) < 2
