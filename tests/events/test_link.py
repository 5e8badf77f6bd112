from dataclasses import replace

import numpy as np
import pytest

from lfda_stream.core.coordinates import pixel_to_sky
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Sighting
from lfda_stream.events.link import link
from lfda_stream.events.prediction import PathPredictor
from lfda_stream.image.geometry import Segment
from lfda_stream.simulate import Place, Run
from tests.events.sightings import frame_info, shifted, sighting, sightings_of

PARAMS, START = EventParams(), Place("r", 3, 20)


def events(sightings):
    return link(sightings, PARAMS).event.tolist()


@pytest.mark.parametrize("speed", [10, 0.5, 0.004])
@pytest.mark.parametrize("angle", [5, 40, 88, 250])
def test_one_object_is_one_event(angle, speed):
    pieces = sightings_of(Run().with_object(START, at=(1000, 1400), angle_deg=angle, peak=1, speed_deg_s=speed))
    links = link(pieces, PARAMS)
    assert len(pieces) > 1
    assert set(links.event) == {0}
    assert not links.fixed.any()


@pytest.mark.parametrize(("at", "angle"), [((1000, 718), 20), ((1000, 700), 21), ((1000, 700), 110)])
def test_two_objects_at_one_time_are_two_events(at, angle):
    one = sightings_of(Run().with_object(START, at=(1000, 700), angle_deg=20, peak=1))
    other = sightings_of(Run().with_object(START, at=at, angle_deg=angle, peak=1))
    assert events(one + other) == [0] * len(one) + [len(one)] * len(other)


def test_one_line_needs_times_that_fit_one_speed():
    first = sighting(START, (0, 700), (2047, 700))
    beside = sighting(Place("r", 4, 20), (0, 700), (2047, 700))
    assert events([first, shifted(beside, seconds=60)]) == [0, 0]
    # Each piece took at most 54 s, so the gap between them, which is shorter, cannot have taken 150.
    assert events([first, shifted(beside, seconds=200)]) == [0, 1]
    assert events([first, shifted(beside, seconds=86400)]) == [0, 1]


@pytest.mark.parametrize("seconds", [53.91, 71.6, 3e7])
def test_the_same_stretch_at_another_time_is_fixed(seconds):
    first = sighting(START, (100, 700), (1500, 900))
    again = shifted(sighting(START, (1430, 890), (240, 720)), seconds=seconds)
    links = link([first, again, sighting(START, (0, 0), (900, 300))], PARAMS)
    assert links.fixed.tolist() == [True, True, False]
    assert links.event.tolist() == [0, 1, 2]


def test_a_slow_object_in_successive_exposures_is_not_fixed():
    steps = [shifted(sighting(START, (300 * n, 700), (300 * n + 270, 700)), seconds=60 * n) for n in range(5)]
    assert events(steps) == [0] * 5


def test_undated_trails_are_joined_within_one_file_only():
    pieces = [sighting(Place("r", camcol, 20), (0, 700), (2047, 700)) for camcol in (2, 3, 4)]
    undated = [
        piece._replace(info=replace(piece.info, path=path, mjd_start=np.nan, mjd_end=np.nan))
        for piece, path in zip(pieces, "aab", strict=True)
    ]
    assert events(undated) == [0, 0, 2]


def test_known_sky_positions_spare_the_wcs():
    pieces = [sighting(Place("r", camcol, 20), (0, 700), (2047, 700)) for camcol in (2, 3)]
    ends = [tuple(np.transpose(pixel_to_sky(piece.info.wcs, [0, 2047], 700)).flat) for piece in pieces]
    assert events([Sighting(p.trail, replace(p.info, wcs=""), e) for p, e in zip(pieces, ends, strict=True)]) == [0, 0]


def test_trails_without_a_wcs_stay_alone():
    piece = sighting(START, (0, 0), (900, 300))._replace(info=replace(frame_info(START), wcs="", pixel_scale=np.nan))
    assert events([piece, piece]) == [0, 1]
    assert events([]) == []


def pieces_of_an_arc(bow_px):
    """Three stretches of one arc, in successive exposures of one field."""
    arc, pieces = Segment(100 + 300j, 1900 + 800j, bow_px), []
    for number in range(3):
        part = arc.between(620 * number, 620 * number + 560)
        piece = shifted(sighting(START, *((at.real, at.imag) for at in (part.start, part.end))), seconds=60 * number)
        pieces.append(piece._replace(trail=replace(piece.trail, bow_px=part.bow)))
    return pieces


@pytest.mark.parametrize("bow_px", [-180, 30, 180])
def test_the_pieces_of_an_arc_are_one_event_unless_one_bends_the_other_way(bow_px):
    first, second, third = pieces_of_an_arc(bow_px)
    assert events([first, second, third]) == [0, 0, 0]
    assert events([first._replace(trail=replace(first.trail, bow_px=-first.trail.bow_px)), second]) == [0, 1]


def test_an_arc_is_followed_along_its_bend():
    first, second, _ = pieces_of_an_arc(30)
    [path] = PathPredictor([first], replace(PARAMS, max_slack_px=30)).paths_through(second.info)
    predicted = Segment(complex(*path.start), complex(*path.end), path.bow_px)
    assert np.abs(predicted.local(second.trail.line.sampled(5)).imag).max() < 2
