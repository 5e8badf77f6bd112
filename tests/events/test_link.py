from dataclasses import replace

import numpy as np
import pytest

from lfda_stream.core.params import EventParams
from lfda_stream.events.detection import Detection
from lfda_stream.events.link import link
from lfda_stream.events.prediction import PathPredictor
from lfda_stream.image.geometry import Segment
from lfda_stream.simulate import Place, Run
from tests.events.detections import detection, frame_info, pieces_of, shifted

PARAMS, START = EventParams(), Place("r", 3, 20)


def events(detections):
    return link(detections, PARAMS).event.tolist()


@pytest.mark.parametrize("speed", [10, 0.5, 0.004])
@pytest.mark.parametrize("angle", [5, 40, 88, 250])
def test_one_object_is_one_event(angle, speed):
    pieces = pieces_of(Run().with_object(START, at=(1000, 1400), angle_deg=angle, peak=1, speed_deg_s=speed))
    links = link(pieces, PARAMS)
    assert len(pieces) > 1
    assert set(links.event) == {0}
    assert not links.fixed.any()


@pytest.mark.parametrize(("at", "angle"), [((1000, 718), 20), ((1000, 700), 21), ((1000, 700), 110)])
def test_two_objects_at_one_time_are_two_events(at, angle):
    one = pieces_of(Run().with_object(START, at=(1000, 700), angle_deg=20, peak=1))
    other = pieces_of(Run().with_object(START, at=at, angle_deg=angle, peak=1))
    assert events(one + other) == [0] * len(one) + [len(one)] * len(other)


def test_one_line_needs_times_that_fit_one_speed():
    first = detection(START, (0, 700), (2047, 700))
    beside = detection(Place("r", 4, 20), (0, 700), (2047, 700))
    assert events([first, shifted(beside, seconds=60)]) == [0, 0]
    # Each piece took at most 54 s, so the gap between them, which is shorter, cannot have taken 150.
    assert events([first, shifted(beside, seconds=200)]) == [0, 1]
    assert events([first, shifted(beside, seconds=86400)]) == [0, 1]


@pytest.mark.parametrize("seconds", [53.91, 71.6, 3e7])
def test_the_same_stretch_at_another_time_is_fixed(seconds):
    first = detection(START, (100, 700), (1500, 900))
    again = shifted(detection(START, (1430, 890), (240, 720)), seconds=seconds)
    links = link([first, again, detection(START, (0, 0), (900, 300))], PARAMS)
    assert links.fixed.tolist() == [True, True, False]
    assert links.event.tolist() == [0, 1, 2]


def test_a_slow_object_in_successive_exposures_is_not_fixed():
    steps = [shifted(detection(START, (300 * n, 700), (300 * n + 270, 700)), seconds=60 * n) for n in range(5)]
    assert events(steps) == [0] * 5


def test_undated_trails_are_joined_within_one_file_only():
    pieces = [detection(Place("r", camcol, 20), (0, 700), (2047, 700)) for camcol in (2, 3, 4)]
    undated = [
        replace(piece, info=replace(piece.info, path=path, mjd_start=np.nan, mjd_end=np.nan))
        for piece, path in zip(pieces, "aab", strict=True)
    ]
    assert events(undated) == [0, 0, 2]


def test_linking_uses_the_stored_sky_positions_and_not_the_wcs():
    pieces = [detection(Place("r", camcol, 20), (0, 700), (2047, 700)) for camcol in (2, 3)]
    assert events([replace(piece, info=replace(piece.info, wcs="")) for piece in pieces]) == [0, 0]


def test_trails_without_a_wcs_stay_alone():
    info = replace(frame_info(START), wcs="", pixel_scale=np.nan)
    piece = Detection.of(detection(START, (0, 0), (900, 300)).trail, info)
    assert events([piece, piece]) == [0, 1]
    assert events([]) == []


def pieces_of_an_arc(bow_px):
    """Three stretches of one arc, in successive exposures of one field."""
    arc, pieces = Segment(100 + 300j, 1900 + 800j, bow_px), []
    for number in range(3):
        part = arc.between(620 * number, 620 * number + 560)
        piece = shifted(detection(START, *((at.real, at.imag) for at in (part.start, part.end))), seconds=60 * number)
        pieces.append(replace(piece, trail=replace(piece.trail, bow_px=part.bow)))
    return pieces


@pytest.mark.parametrize("bow_px", [-180, 30, 180])
def test_the_pieces_of_an_arc_are_one_event_unless_one_bends_the_other_way(bow_px):
    first, second, third = pieces_of_an_arc(bow_px)
    assert events([first, second, third]) == [0, 0, 0]
    assert events([replace(first, trail=replace(first.trail, bow_px=-first.trail.bow_px)), second]) == [0, 1]


def test_an_arc_is_followed_along_its_bend():
    first, second, _ = pieces_of_an_arc(30)
    [path] = PathPredictor([first], replace(PARAMS, max_slack_px=30)).paths_through(second.info)
    assert np.abs(path.line.local(second.trail.line.sampled(5)).imag).max() < 2
