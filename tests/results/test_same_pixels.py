"""What most frames of a camera have on the same pixels is no trail."""

import numpy as np
import pytest

from lfda_stream.simulate import Sky
from tests.commands import lfda, rows, searched, write_image


def write_night(folder, count, *, wired, jitter_px=0.0, first=0, **cards):
    """Frames of which the first `wired` have one line. The last has a trail too."""
    for number in range(count):
        sky = Sky((200, 400), seed=first + number).with_stars()
        if number < wired:
            dx, dy = np.random.default_rng(number).uniform(-jitter_px, jitter_px, 2)
            sky = sky.with_trail((60 + dx, 40 + dy), (300 + dx, 90 + dy), peak=20)
        if number == count - 1:
            sky = sky.with_trail((0, 190), (399, 130), peak=5)
        write_image(folder / f"{first + number}.fits", sky.image, **cards)


def test_a_wire_is_rejected_whatever_the_shards_and_the_trail_stays(tmp_path):
    write_night(tmp_path / "night", 8, wired=7)
    store = tmp_path / "store"
    assert searched(tmp_path / "night", store) == searched(tmp_path / "night", tmp_path / "many", "--shard-size", 1)
    assert [row["source"] for row in rows("trails", store)] == ["7.fits"]
    wires = [row for row in rows("trails", store, "--all") if row["rejected_by"] == "same_pixels"]
    assert len(wires) == 7
    assert all(float(row["confidence"]) < 0.01 for row in wires)
    assert [row["outcome"] for row in rows("frames", store)] == ["none"] * 7 + ["trails"]
    assert "1 trail." in lfda("detect", store).output


@pytest.mark.parametrize(
    ("count", "wired", "jitter_px"), [(8, 7, 4.0), (12, 6, 0), (3, 2, 0)], ids=["a target", "not in most", "two"]
)
def test_what_is_not_on_the_very_same_pixels_in_most_frames_stays(tmp_path, count, wired, jitter_px):
    write_night(tmp_path / "night", count, wired=wired, jitter_px=jitter_px)
    searched(tmp_path / "night", tmp_path / "store")
    found = rows("trails", tmp_path / "store")
    assert len(found) == wired + 1
    assert not any("same_pixels" in row["flags"] for row in found)


def test_each_camera_is_judged_by_its_own_frames(tmp_path):
    write_night(tmp_path / "night", 6, wired=6, INSTRUME="roof")
    write_night(tmp_path / "night", 9, wired=1, first=20, INSTRUME="field")
    searched(tmp_path / "night", tmp_path / "store")
    assert sorted(row["source"] for row in rows("trails", tmp_path / "store")) == ["20.fits", "28.fits", "5.fits"]
