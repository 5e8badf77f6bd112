"""Steady motion finds what is short or faint, and rejects what only drifts or flickers."""

import pytest

from lfda_stream import Params
from lfda_stream.readers.video_summary import blocks_of
from lfda_stream.search.motion import search_block
from lfda_stream.simulate import MovingObject, Video


def trails_in(**video):
    [(maximum, block, _)] = blocks_of(Video(**video).frames())
    return search_block(maximum, block, None, Params()).trails


@pytest.mark.parametrize(
    "mover",
    [
        MovingObject((100, 100), (108, 106), 3.0, 3.2),  # 10 px
        MovingObject((100, 100), (116, 106), 3.0, 3.06),  # two frames
        MovingObject((300, 20), (30, 200), 5.0, 5.3),
        MovingObject((60, 200), (260, 60), 1.0, 3.5, peak=3000),  # a fireball
        MovingObject((50, 50), (120, 70), 0.0, 10.2, peak=25),
        MovingObject((20, 120), (300, 140), 0.02, 10.1, peak=100, flash_period_s=1.0),
    ],
)
def test_an_object_is_one_trail_with_the_times_of_its_ends(mover):
    [trail] = trails_in(objects=(mover,))
    ends = sorted([(trail.t1_s, trail.x1, trail.y1), (trail.t2_s, trail.x2, trail.y2)])
    slack_px = 3 + trail.fwhm_px + trail.speed_px_s / 50
    for (time_s, *place), true_s, true_place in zip(
        ends, (mover.start_s, mover.end_s), (mover.start, mover.end), strict=True
    ):
        assert place == pytest.approx(true_place, abs=slack_px)
        assert time_s == pytest.approx(true_s, abs=0.05 + slack_px / trail.speed_px_s)


def test_a_meteor_is_found_in_front_of_clouds():
    [trail] = trails_in(objects=(MovingObject((100, 100), (160, 130), 3.0, 3.6),), cloud=20)
    assert (trail.t1_s, trail.t2_s) == pytest.approx((3.0, 3.6), abs=0.06)


@pytest.mark.parametrize(
    "sky",
    [
        {"cloud": 60, "wind_px_s": (8, 2)},
        {"contrail": ((20, 30), (300, 200))},
        {"contrail": ((20, 30), (300, 200)), "flicker": 0.1, "wind_px_s": (0, 0)},
        {"star_drift_px_s": (2.0, 0.5)},
    ],
)
def test_clouds_contrails_and_drifting_stars_are_no_trails(sky):
    assert trails_in(**sky) == []
