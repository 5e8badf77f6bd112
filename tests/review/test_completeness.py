import csv
import io

import cv2
import numpy as np
import pytest
from scipy.stats import binomtest, norm

from lfda_stream import InputError, Params, detect_store, measure_completeness
from lfda_stream.review.completeness import wilson_interval


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_the_command_gives_a_table_and_a_plot_and_leaves_the_store_alone(store, command, tmp_path):
    before = contents(store)
    options = ["--peak", "0.01,10", "--length", "full,200", "--trials", 4, "-j", 1]
    result = command("completeness", store, *options, "-o", tmp_path / "found.csv")
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert [(row["length_px"], row["peak"], row["injected"], row["recovered"]) for row in rows] == [
        ("200", "0.01", "4", "0"),
        ("200", "10", "4", "4"),
        ("", "0.01", "4", "0"),
        ("", "10", "4", "4"),
    ]
    assert (tmp_path / "found.csv").read_text() == result.stdout
    assert cv2.imread(str(tmp_path / "found.png")).std() > 10
    assert contents(store) == before


def test_the_search_is_the_one_that_the_user_ran(own_store):
    detect_store(own_store, params=Params().replace({"faint.min_snr": 200}), name="strict", jobs=1)
    choices = [{}, {"name": "strict"}, {"method": "paper"}]
    found = [measure_completeness(own_store, peaks=[0.8], trials=3, band="r", jobs=1, **choice) for choice in choices]
    assert [curve.recovered.item() for curve in found] == [3, 0, 0]


def test_a_seed_fixes_the_result_whatever_the_workers_and_magnitudes_follow_the_peak(store):
    one, two = (measure_completeness(store, peaks=[0.3, 3], trials=3, band="g", jobs=jobs) for jobs in (1, 2))
    assert one.identical(two)
    expected = 22.5 - 2.5 * np.log10(one.peak.values * 0.025 * 1.0645 * 3.5 / 0.396)
    assert one.mag_per_arcsec.values.ravel() == pytest.approx(expected, abs=0.1)


def test_unreadable_frames_are_named_and_not_counted(own_store, command, tmp_path):
    next(own_store.glob("shards/00001/*/image/c.*")).unlink()
    options = ["--peak", 5, "--trials", 6, "-j", 1, "--plot", tmp_path / "plot.svg"]
    result = command("completeness", own_store, *options, status=1)
    assert "damaged" in result.stderr
    assert next(csv.DictReader(io.StringIO(result.stdout)))["injected"] == "5"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"peaks": [-1]}, "Each peak must lie"),
        ({"widths": []}, "Each width must lie"),
        ({"lengths": [5000]}, "too small for such trails"),
        ({"band": "y"}, "no frames of band y"),
    ],
)
def test_what_cannot_be_measured_is_refused(store, choice, message):
    with pytest.raises(InputError, match=message):
        measure_completeness(store, trials=1, jobs=1, **choice)


@pytest.mark.parametrize("recovered", [0, 7, 20])
def test_the_interval_is_wilsons(recovered):
    expected = binomtest(recovered, 20).proportion_ci(norm.cdf(1) - norm.cdf(-1), method="wilson")
    assert wilson_interval(recovered, 20) == pytest.approx(tuple(expected))
