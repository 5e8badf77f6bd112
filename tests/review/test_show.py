import cv2
import numpy as np
import pytest
from astropy.io import fits

from lfda_stream import Params, detect_store, ingest_files
from lfda_stream.review.show import show_frame
from lfda_stream.simulate import Place, Run, Sky


def test_a_frame_of_a_store_is_drawn_with_the_parameters_of_its_results(own_store, command, tmp_path):
    detect_store(own_store, params=Params().replace({"faint.min_length_px": 400}), name="long", jobs=1)
    result = command("show", own_store, "frame-r", "--name", "long", "-o", tmp_path / "new" / "figure.png")
    assert "rejected by too_short" in result.stdout
    assert cv2.imread(str(tmp_path / "new" / "figure.png")).std() > 50


def test_the_figure_of_a_file_gives_each_passes_verdict_and_each_candidates(tmp_path):
    path = tmp_path / r"$\nonsense$.fits"
    fits.writeto(path, Sky((400, 600)).with_trail((0, 90), (599, 300), peak=0.8).with_bad_column(200, level=3).image)
    figure, candidates, _ = show_frame(path, None, Params(), None)
    figure.draw_without_rendering()
    words = " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    [trail] = (candidate for candidate in candidates if not candidate.rejected_by)
    assert trail.y_at(300) == pytest.approx(195, abs=1)
    for expected in (path.name, "bright pass: no line", "dim pass:", "Radon", "Hough", "Mask", f"{trail.snr:.1f}"):
        assert expected in words
    assert all(candidate.rejected_by in words for candidate in candidates)


@pytest.mark.parametrize(
    ("frame", "output", "message"),
    [("frame-", "a.png", "several frames"), ("nothing", "a.png", "no frame"), ("frame-r", "a.doc", "ends in .png")],
)
def test_mistakes_are_explained(store, command, tmp_path, frame, output, message):
    assert message in command("show", store, frame, "-o", tmp_path / output, status=2).stderr


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (np.zeros((100, 100)), "blank"),
        (np.full((100, 100), 7, np.uint16), "constant"),
        (np.full((100, 100), np.nan), "no valid pixels"),
        (np.arange(300.0).reshape(1, 300), "tiny"),
    ],
)
def test_a_skipped_frame_is_drawn_with_the_reason(command, tmp_path, image, reason):
    fits.writeto(tmp_path / "odd.fits", image)
    assert f"not searched: {reason}" in command("show", tmp_path / "odd.fits", "-o", tmp_path / "a.png").stdout
    assert cv2.imread(str(tmp_path / "a.png")).std() > 10


def test_a_trail_that_was_found_by_following_is_shown_too(command, tmp_path):
    bright, faint = Place("r", 3, 20), Place("z", 2, 14)
    run = Run().with_object(bright, at=(1000, 700), angle_deg=70, peak=2)
    ingest_files(run.write(tmp_path, [bright, faint], compress=False), tmp_path / "sky.zarr", jobs=1)
    detect_store(tmp_path / "sky.zarr", params=Params().replace({"faint.min_snr": 30}), jobs=1)
    assert "found by follow" in command("show", tmp_path / "sky.zarr", "frame-z", "-o", tmp_path / "a.png").stdout
