from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from lfda_stream.core.coordinates import to_vectors
from lfda_stream.core.params import EventParams, Params
from lfda_stream.events.prediction import PathPredictor, follow_threshold, is_new_piece, sdss_frames_crossed
from lfda_stream.image.scene import Scene
from lfda_stream.instruments.sdss import SdssName
from lfda_stream.search.context import Context
from lfda_stream.search.image_search import measure_path, path_trials
from lfda_stream.simulate import Place, Run, Sky
from tests.events.detections import detection, frame_info, pieces_of, shifted

PARAMS, START, BESIDE = EventParams(), Place("r", 3, 20), Place("r", 4, 20)
LEAD = detection(START, (0, 700), (2047, 700))


def pieces_and_lead(angle, speed):
    pieces = pieces_of(Run().with_object(START, at=(1000, 700), angle_deg=angle, peak=1, speed_deg_s=speed))
    return pieces, next(piece for piece in pieces if piece.info.source == str(START))


@pytest.mark.parametrize(("angle", "speed"), [(20, 0.5), (85, 10), (200, 0.5), (100, 0.01)])
def test_the_true_trail_lies_within_the_slack(angle, speed):
    pieces, lead = pieces_and_lead(angle, speed)
    leads, followed = PathPredictor([lead], PARAMS), 0
    for piece in pieces:
        trail = piece.trail
        for path in leads.paths_through(piece.info):
            one, other = complex(trail.x1, trail.y1), complex(trail.x2, trail.y2)
            for end in (path.line.start, path.line.end):
                assert abs(((end - one) / (other - one)).imag) * trail.length_px < path.slack_px
            followed += 1
    assert followed > 1


def test_no_path_off_the_line_or_at_the_wrong_time():
    leads = PathPredictor([LEAD], PARAMS)
    assert len(leads.paths_through(frame_info(BESIDE))) == 1
    assert leads.paths_through(frame_info(Place("r", 4, 22))) == []
    assert leads.paths_through(frame_info(Place("i", 3, 20))) == []  # the same sky, 72 s later
    assert PathPredictor([shifted(LEAD, seconds=-250)], PARAMS).paths_through(frame_info(BESIDE)) == []
    assert PathPredictor([], PARAMS).paths_through(frame_info(BESIDE)) == []


def test_an_exposure_of_unknown_length_is_followed():
    lead = replace(LEAD, info=replace(LEAD.info, mjd_end=np.nan))
    assert len(PathPredictor([lead], PARAMS).paths_through(replace(frame_info(BESIDE), mjd_end=np.nan))) == 1


def test_each_object_is_followed_once_and_only_where_it_is_missing():
    same, parallel = detection(Place("r", 2, 20), (0, 700), (2047, 700)), detection(START, (0, 740), (2047, 740))
    leads = PathPredictor([same, LEAD, parallel], PARAMS)
    assert [path.lead for path in leads.paths_through(frame_info(BESIDE))] in ([LEAD, parallel], [parallel, LEAD])
    known = [detection(BESIDE, (0, 700), (2047, 700)).trail]
    assert [path.lead for path in leads.paths_through(frame_info(BESIDE), known)] == [parallel]


def test_a_measured_line_must_continue_its_lead():
    info = frame_info(BESIDE)
    [path] = PathPredictor([LEAD], PARAMS).paths_through(info)
    straight, askew = (detection(BESIDE, (0, 700 + off), (2047, 700 - off)).trail for off in (0.5, 9))
    assert is_new_piece(straight, path, info, [], PARAMS)
    assert not is_new_piece(askew, path, info, [], PARAMS)
    assert not is_new_piece(straight, path, info, [straight], PARAMS)


def test_the_threshold_keeps_the_false_rate():
    assert 500 * norm.sf(follow_threshold(500, PARAMS)) == pytest.approx(PARAMS.false_follow_rate)


@pytest.mark.parametrize(("angle", "speed"), [(20, 0.5), (85, 10), (200, 0.5), (130, 0.004)])
def test_the_frames_that_were_never_ingested_are_listed(angle, speed):
    pieces, lead = pieces_and_lead(angle, speed)
    names = sdss_frames_crossed(lead, PARAMS)
    assert {SdssName(1, piece.info.camcol, piece.info.field, piece.info.band) for piece in pieces} <= set(names)
    assert len(names) < 120
    for name in names:
        info = frame_info(Place(name.band, name.camcol, name.field))
        pole = PathPredictor([lead], PARAMS).poles[0]
        assert abs(np.degrees(pole @ to_vectors(info.ra, info.dec))) < info.radius_deg + 0.005


def test_two_hundred_paths_through_empty_frames_add_at_most_one_row():
    rng, rows = np.random.default_rng(0), 0
    for seed in range(10):
        image = Sky((400, 600), seed=seed).with_stars().with_galaxies().with_artefacts().image
        threshold = follow_threshold(path_trials(10, 3.5), PARAMS)
        for left, right in rng.uniform(0, 399, (20, 2)):
            found = measure_path(
                Context(Scene(image)), (0, left), (599, right), Params(), slack_px=10, fwhm_px=3.5, min_snr=threshold
            )
            rows += bool(found and not found.rejected_by)
    assert rows <= 1
