"""The confidence, and the fit that it comes from."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lfda_stream import Params, find_trails
from lfda_stream.image.scene import Scene, rotated_rows
from lfda_stream.search.classification import classifier
from lfda_stream.search.image_search import search_image
from lfda_stream.simulate import Sky, artefact_examples, cameras
from tests.commands import run, write_image

FITTING = Path(__file__).parents[3] / "fitting"
CURVES = Path(classifier.__file__).with_suffix(".toml")


@pytest.fixture(scope="module")
def sky():
    return Sky((800, 1000), seed=41, noise=1).with_stars().with_galaxies()


@pytest.mark.parametrize("name", artefact_examples.EXAMPLES)
def test_each_example_of_a_look_alike_gives_no_row_and_hides_no_bright_trail(sky, name):
    spoilt = artefact_examples.EXAMPLES[name](sky, np.random.default_rng(41))
    spoilt = spoilt.with_trail((300, 250), (700, 560), peak=60)
    rows = find_trails(spoilt.image)
    assert len(rows) == len(spoilt.trails)
    assert all(any(map(truth.matches, rows)) for truth in spoilt.trails)


@pytest.mark.parametrize("turn_deg", [0, 2, 4, 6])
def test_a_thin_trail_that_runs_through_a_large_galaxy_is_kept(turn_deg):
    galaxy = {"length_px": 500, "peak": 60, "angle_deg": 8 + turn_deg, "thinness": 0.2}
    sky = Sky((900, 1400), seed=turn_deg).with_stars().with_edge_on_galaxy((450, 450), **galaxy)
    sky = sky.with_trail((0, 390), (1399, 580), peak=1)
    assert [sky.trails[0].matches(row) for row in find_trails(sky.image)] == [True]


def test_a_bright_trail_along_the_stripes_is_kept(sky):
    striped = sky.changed(lambda image: image + np.sin(np.add.outer(np.arange(800), np.arange(1000)) / 9))
    striped = striped.with_trail((100, 700), (750, 50), peak=30)
    assert [striped.trails[0].matches(row) for row in find_trails(striped.image)] == [True]


@pytest.mark.parametrize("angle_deg", [3, 25, 70])
def test_the_corners_of_a_turned_frame_give_its_rows(sky, angle_deg):
    rows = rotated_rows(Scene(cameras.rotated(sky.image, angle_deg)).valid)
    assert np.degrees(-np.angle(rows)) % 90 == pytest.approx(angle_deg, abs=0.1)


def test_no_other_outline_has_rotated_rows():
    y, x = np.mgrid[-400:400, -500:500]
    for valid in (np.hypot(x, y) < 390, (abs(x) < 450) & (abs(y) < 350), x + y > -600, abs(y - x / 2) < 9):
        assert rotated_rows(valid) is None


@pytest.mark.parametrize("doubled", [False, True])
def test_trailed_stars_flag_the_frame_and_leave_the_line_that_goes_its_own_way(sky, doubled):
    rng = np.random.default_rng(0)
    drifted = sky.changed(lambda image: cameras.trailed(image, rng, length_px=60, angle_deg=20, doubled=doubled))
    drifted = drifted.with_trail((400, 300), (420, 360), peak=10)
    found = search_image(drifted.image, None, Params())
    assert found.trailed_stars
    assert [drifted.trails[0].matches(trail) for trail in found.trails] == [True]
    assert not search_image(sky.image, None, Params()).trailed_stars


def test_every_candidate_has_a_confidence_and_the_parameter_is_the_cut(sky):
    image = sky.with_artefacts(1).with_trail((0, 100), (999, 700), peak=2).image
    candidates = find_trails(image, rejected=True)
    assert len(candidates) > 3
    assert all(0 <= each.confidence <= 1 and (each.confidence < 0.6) == bool(each.rejected_by) for each in candidates)
    [trail] = (each for each in candidates if not each.rejected_by)
    assert trail.confidence > 0.9
    assert not find_trails(image, params=Params().replace({"faint.min_confidence": (1 + trail.confidence) / 2}))


def test_the_paper_s_method_gives_no_confidence(sky):
    [trail] = find_trails(sky.with_trail((0, 100), (999, 700), peak=200).image, method="paper")
    assert np.isnan(trail.confidence)


def test_every_curve_rises_and_belongs_to_a_look_alike():
    curves = tomllib.loads(CURVES.read_text())
    assert list(curves) == [function.__name__ for function in (classifier.doubts, *classifier.ARTEFACTS)]
    for name, curve in ((key, value) for table in curves.values() for key, value in table.items() if key != "base"):
        assert (np.diff(curve["at"]) > 0).all(), name
        assert (np.diff(curve["adds"]) >= 0).all(), name


def test_the_fit_runs_from_frames_to_curves_for_the_same_evidence(sky, tmp_path):
    frame = sky.with_artefacts(1).with_trail((0, 100), (999, 700), peak=5)
    write_image(tmp_path / "one.fits", frame.image, INSTRUME="test")
    (tmp_path / "labels.csv").write_text("source,hdu,x1,y1,x2,y2,width,required\none.fits,,0,100,999,700,4,yes\n")
    evidence, curves = tmp_path / "evidence.pickle", tmp_path / "curves.toml"
    frames = len(artefact_examples.EXAMPLES) + 2
    for script, *words in (
        ["collect_evidence.py", evidence, tmp_path, "--simulated", frames, "--survey", 1, "--copies", 1, "-j", 1],
        ["fit_decision.py", evidence, "-o", curves],
        ["fit_decision.py", evidence, "--judge", tmp_path / "calibration.png"],
    ):
        done = run([sys.executable, FITTING / script, *words])
        assert done.returncode == 0, done.stderr
    assert "1 of      1 = 100.0% kept, of the labelled trails" in done.stdout
    fitted, shipped = (tomllib.loads(path.read_text()) for path in (curves, CURVES))
    assert all(set(table) == set(shipped[name]) for name, table in fitted.items() if len(table) > 1), (
        "run the fit again"
    )
