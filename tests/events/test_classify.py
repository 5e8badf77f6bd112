import math
from dataclasses import replace

import numpy as np
import pytest

from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import EventParams, Params
from lfda_stream.events.classify import blink_period, classify, fitted_curves
from lfda_stream.events.detection import Detection
from lfda_stream.events.link import link
from lfda_stream.readers.frames import read_frames
from lfda_stream.search.image_search import search_image
from lfda_stream.search.trail import Curve, Trail
from lfda_stream.simulate import Sky, sdss_defocus_px

PARAMS = EventParams()
OTHER = FrameInfo(source="", path="", height=500, width=700, pixel_scale=0.396)
SDSS = replace(OTHER, aperture_m=2.5, obstruction_m=1.17)


def drawn(distance_km, snr, rng, seeing_px=3.5):
    """A trail whose profile is the paper's formula, convolved point by point."""
    t = np.arange(-40, 40, 0.02)
    outer, inner = (radius / (1000 * distance_km) / math.radians(0.396 / 3600) for radius in (1.25, 0.585))
    pupil = np.sqrt(np.maximum(outer**2 - t**2, 0)) - np.sqrt(np.maximum(inner**2 - t**2, 0))
    shape = np.convolve(pupil, np.exp(-0.5 * (t * 2.355 / seeing_px) ** 2), "same")[::25]
    values = snr * shape / np.linalg.norm(shape) + rng.normal(size=len(shape))
    return Trail(0, 0, 600, 0, 5, snr, 1, "faint", profile=Curve(t[::25], values, np.ones(len(shape))))


def test_distances_and_their_errors():
    rng = np.random.default_rng(0)
    truths = rng.uniform(80, 120, 100)
    results = [classify(drawn(km, 50, rng), SDSS, rng.normal(3.5, 0.2), PARAMS) for km in truths]
    misses = np.array([result.distance_km for result in results]) - truths
    assert {result.kind for result in results} == {"meteor"}
    assert np.abs(misses / truths).max() < 0.15
    assert 0.55 < np.mean(np.abs(misses) < [result.distance_err_km for result in results]) < 0.8


@pytest.mark.parametrize("km", [500, 1000, 5000])
def test_a_satellite_gets_a_lower_limit(km):
    result = classify(drawn(km, 50, np.random.default_rng(km)), SDSS, 3.5, PARAMS)
    assert result.kind == "satellite"
    assert math.isnan(result.distance_km)
    assert 200 < result.distance_min_km < km


def test_unknown_without_what_it_takes():
    trail = drawn(100, 50, np.random.default_rng(0))
    assert classify(trail, OTHER, 3.5, PARAMS).kind == "unknown"
    assert classify(trail, OTHER, 3.5, EventParams(aperture_m=2.5, obstruction_m=1.17)).kind == "meteor"
    assert classify(trail, replace(SDSS, pixel_scale=math.nan), 3.5, PARAMS).kind == "unknown"
    assert classify(trail, SDSS, math.nan, PARAMS).kind == "unknown"
    assert classify(replace(trail, snr=9), SDSS, 3.5, PARAMS).kind == "unknown"
    assert classify(replace(trail, profile=None), SDSS, 3.5, PARAMS).kind == "unknown"


def test_a_small_telescope_cannot_tell():
    trail = drawn(5000, 100, np.random.default_rng(0))
    assert classify(trail, OTHER, 3.5, EventParams(aperture_m=0.2)).kind == "unknown"


def test_a_shape_that_no_pupil_makes_is_unknown():
    trail = drawn(5000, 300, np.random.default_rng(0))
    lopsided = replace(trail.profile, value=trail.profile.value + np.roll(trail.profile.value, 14) / 2)
    result = classify(replace(trail, profile=lopsided), SDSS, 3.5, PARAMS)
    assert (result.kind, result.flags) == ("unknown", ("poor_fit",))


def test_only_the_defocused_curve_fits_a_meteor():
    trail = drawn(100, 100, np.random.default_rng(0))
    curves = fitted_curves(trail, SDSS, 3.5, PARAMS)
    assert np.std(curves.defocused - trail.profile.value) < 1.1 < 2 < np.std(curves.seeing_alone - trail.profile.value)


def light_curve(values, seed=0):
    return Curve(np.arange(400) * 4.0, values + np.random.default_rng(seed).normal(size=400), np.ones(400))


@pytest.mark.parametrize(("period", "duty"), [(30, 0.5), (150, 0.5), (350, 0.5), (120, 0.1)])
def test_blinking(period, duty):
    assert blink_period(light_curve(10.0 * (np.arange(400) * 4 % period < duty * period))) == pytest.approx(
        period, 0.03
    )


def test_steady_and_flaring_trails_do_not_blink():
    for seed in range(50):
        wandering = np.abs(np.random.default_rng(seed).normal(size=400).cumsum()) + 5
        flare = 5 + 50 * np.exp(-(((np.arange(400) - 200) / (seed + 1)) ** 2))
        assert all(math.isnan(blink_period(light_curve(values, seed))) for values in (2, wandering, flare))


def test_through_the_search():
    sky = Sky((500, 700), seed=3).with_stars(40)
    sky = sky.with_trail((0, 100), (699, 160), peak=2, defocus_px=sdss_defocus_px(100))
    findings = search_image(sky.with_trail((0, 400), (699, 300), peak=4, blink_period_px=90).image, None, Params())
    trails = sorted(findings.trails, key=lambda trail: trail.y_at(350))
    meteor, satellite = (classify(trail, SDSS, findings.seeing_px, PARAMS) for trail in trails)
    assert (meteor.kind, meteor.flags, satellite.kind, satellite.flags) == ("meteor", (), "satellite", ("blinking",))
    assert meteor.distance_km == pytest.approx(100, rel=0.05)
    assert satellite.blink_period_px == pytest.approx(90, rel=0.03)


def test_the_real_trails(real_data):
    detections, results = [], []
    for name in ("u-001035-6-0017", "z-001035-6-0017", "z-005405-6-0099", "g-003918-3-0213"):
        [frame] = read_frames(real_data / "sdss" / f"frame-{name}.fits.bz2")
        findings = search_image(frame.image, frame.mask, Params(), nanomaggies=True)
        [trail] = findings.trails
        detections.append(Detection.of(trail, frame.info))
        results.append(classify(trail, frame.info, findings.seeing_px, PARAMS))
    assert link(detections, PARAMS).event.tolist() == [0, 0, 2, 3]
    assert [result.kind for result in results[:3]] == ["satellite", "satellite", "meteor"]
    assert results[0].blink_period_px == pytest.approx(results[1].blink_period_px, rel=0.02)
