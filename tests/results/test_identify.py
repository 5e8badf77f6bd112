"""Naming, through the commands, on frames whose satellites are made up."""

import csv
import math

import pytest
from astropy.io import fits

from lfda_stream import identify_store, trail_table
from lfda_stream.core import coordinates
from lfda_stream.core.coordinates import Site
from lfda_stream.events.arcs import unit
from lfda_stream.events.orbits.passes import Observer
from lfda_stream.simulate import Sky
from lfda_stream.simulate.satellites import elements_through, write_elements
from tests.commands import lfda, rows, searched, write_image

SITE, DUSK, MIDNIGHT = Site(32.78, -105.82, 2788), 53491.125, 53491.29
SITE_CARDS = {"SITELAT": "32.7800", "SITELONG": "-105.8200", "SITEELEV": 2788}
SHAPE, SCALE, EXPOSURE_S = (300, 400), 2.0, 30
ENDS = (0, 100), (399, 220)


def write_frame(path, mjd=DUSK, *, ends=ENDS, shift_px=0, **cards):
    """At the zenith, with a trail."""
    observer = Observer(SITE, mjd)
    ra, dec = map(float, coordinates.to_degrees(observer.to_icrs(observer.zenith)))
    wcs = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": ra,
        "CRVAL2": dec,
        "CRPIX1": 200 - shift_px,
        "CRPIX2": 150,
    }
    wcs |= {"CDELT1": -SCALE / 3600, "CDELT2": SCALE / 3600}
    sky = Sky(SHAPE, seed=shift_px, noise=1).with_stars().with_trail(*ends, peak=10)
    return write_image(
        path, sky.image, **wcs | {"MJD-OBS": mjd, "EXPTIME": EXPOSURE_S, "MAGZP": 22.0} | SITE_CARDS | cards
    )


def along(frame, ends=ENDS, *, after_s=12, range_km=800, norad_id=1, off_px=0):
    """The elements of an object that passes the middle between two pixels."""
    from astropy.wcs import WCS

    header = fits.getheader(frame)
    start, end = coordinates.to_vectors(*WCS(header, fix=False).all_pix2world([(x, y + off_px) for x, y in ends], 0).T)
    mjd = header["MJD-OBS"] + after_s / 86400
    return elements_through(SITE, mjd, unit(start + end), unit(end - start), range_km, norad_id)


@pytest.fixture
def frame(tmp_path):
    path = write_frame(tmp_path / "a.fits")
    searched(path, tmp_path / "store")
    return path


def identified(folder, *options, **named):
    said = lfda("identify", folder / "store", "--orbits", write_elements(folder / "orbits.csv", named), *options).output
    return rows("trails", folder / "store"), said


def test_the_name_and_its_numbers_stay_in_the_store(frame, tmp_path):
    assert rows("trails", tmp_path / "store")[0]["norad_id"] == ""
    [row], said = identified(tmp_path, RIGHT=along(frame, off_px=5), FAR=along(frame, off_px=150, norad_id=2))
    assert "Named 1 of 1 trail, from 2 objects" in said
    assert (row["norad_id"], row["satellite"], row["kind"], row["flags"]) == ("1", "RIGHT", "satellite", "end_at_edge")
    numbers = [float(row[name]) for name in ("range_km", "time_offset_s", "miss_arcsec", "elements_age_days")]
    assert numbers == pytest.approx([800, 12, 5 * SCALE * math.cos(math.atan(120 / 399)), 0], abs=0.3)
    # About 1,900 arcsec a second, so each arcsecond has 1 / 57,000 of what a star of its brightness would give.
    assert float(row["apparent_mag"]) == pytest.approx(float(row["mag_per_arcsec"]) - 11.9, abs=0.1)
    lfda("verify", tmp_path / "store")
    lfda("detect", tmp_path / "store")
    assert trail_table(tmp_path / "store")["satellite"].tolist() == ["RIGHT"]


@pytest.mark.parametrize(
    ("after_s", "named", "doubted"), [(29, True, False), (-100, True, True), (140, True, True), (200, False, False)]
)
def test_a_pass_outside_the_exposure_doubts_the_clock(frame, tmp_path, after_s, named, doubted):
    [row], said = identified(tmp_path, LATE=along(frame, after_s=after_s))
    assert (row["satellite"] == "LATE", "clock_doubt" in row["flags"], "check the clock" in said) == (
        named,
        doubted,
        doubted,
    )


def test_another_direction_and_a_too_slow_object_are_no_match(frame, tmp_path):
    turned, slow = along(frame, ((0, 40), (399, 280))), along(frame, range_km=36000, norad_id=2)
    [row], _ = identified(tmp_path, TURNED=turned, SLOW=slow)
    assert row["norad_id"] == ""


def test_an_object_in_the_earth_s_shadow_is_no_match(tmp_path):
    frame = write_frame(tmp_path / "a.fits", MIDNIGHT)
    searched(frame, tmp_path / "store")
    assert identified(tmp_path, DARK=along(frame))[0][0]["norad_id"] == ""


def test_two_that_fit_are_both_listed_and_neither_is_named(frame, tmp_path):
    [row], said = identified(tmp_path, ONE=along(frame), TWO=along(frame, after_s=20, norad_id=2, off_px=3))
    assert (row["norad_id"], sorted(row["possible_ids"].split("|"))) == ("", ["1", "2"])
    assert "ambiguous" in row["flags"]
    assert "Several objects fit 1 trail" in said


def test_the_pieces_of_an_event_share_a_name_also_one_that_comes_later(frame, tmp_path):
    identified(tmp_path, SHARED=along(frame))
    searched(write_frame(tmp_path / "b.fits", ends=((0, 226.3), (245, 300)), shift_px=420), tmp_path / "store")
    assert [(row["satellite"], bool(row["range_km"])) for row in rows("trails", tmp_path / "store")] == [
        ("SHARED", True),
        ("SHARED", False),
    ]
    assert all(row["range_km"] for row in identified(tmp_path, SHARED=along(frame))[0])


def test_elements_of_another_month_leave_the_names_and_new_ones_replace_them(frame, tmp_path):
    identified(tmp_path, FIRST=along(frame))
    [row], said = identified(tmp_path, OLD=along(frame)._replace(epoch_mjd=DUSK - 60))
    assert row["satellite"] == "FIRST"
    assert "Left out 1 frame without elements" in said
    assert identified(tmp_path, OTHER=along(frame, off_px=200))[0][0]["satellite"] == ""


def test_frames_that_lack_something_are_counted_and_a_wrong_longitude_is_noticed(tmp_path):
    frame = write_frame(tmp_path / "night" / "west.fits", SITELONG="105.82")
    write_frame(tmp_path / "night" / "nowhere.fits", DUSK + 1, SITELAT="")
    write_image(tmp_path / "night" / "bare.fits", Sky(SHAPE).image)
    searched(tmp_path / "night", tmp_path / "store")
    found, said = identified(tmp_path, SAT=along(frame))
    for words in ("2 frames without a site. Give --site", "1 frame without a WCS", "1 frame without a time"):
        assert words in said
    assert "west.fits: the field was below the horizon" in said
    assert [row["satellite"] for row in found] == ["", ""]
    assert [
        row["satellite"] for row in identified(tmp_path, "--site", "32.7800,-105.8200,2788", SAT=along(frame))[0]
    ] == ["", "SAT"]


def test_the_unseen_have_a_limit_that_holds(frame, tmp_path):
    other = ((0, 280), (399, 20))
    named = {
        "SEEN": along(frame),
        "UNSEEN": along(frame, other, norad_id=2),
        "LATER": along(frame, other, after_s=50, norad_id=3),
    }
    identified(tmp_path, "--unseen", tmp_path / "unseen.csv", **named)
    [row] = csv.DictReader((tmp_path / "unseen.csv").read_text().splitlines())
    assert (row["satellite"], float(row["time_offset_s"])) == ("UNSEEN", pytest.approx(12, abs=0.05))
    assert [float(row[name]) for name in ("x1", "y1", "x2", "y2")] == pytest.approx([0, 280, 399, 20], abs=6)
    [seen] = rows("trails", tmp_path / "store")
    peak = 10 * 10 ** (0.4 * (float(seen["apparent_mag"]) - float(row["limit_mag"])))
    for factor, found in ((1, 1), (0.3, 0)):
        write_image(
            tmp_path / "limit.fits", Sky(SHAPE, noise=1).with_stars().with_trail(*other, peak=factor * peak).image
        )
        assert len(rows("detect", tmp_path / "limit.fits")) == found


def test_several_files_follow_one_flag_and_a_bad_one_stops_nothing(frame, tmp_path):
    good, bad = write_elements(tmp_path / "good.csv", {"=SAT": along(frame)}), tmp_path / "bad.tle"
    bad.write_text("nothing\n")
    said = lfda("identify", tmp_path / "store", "--orbits", bad, good, "-o", tmp_path / "t.csv", status=1).output
    assert "bad.tle holds no orbital elements" in said
    assert ",'=SAT," in (tmp_path / "t.csv").read_text()
    assert "No orbital elements were read" in lfda("identify", tmp_path / "store", "--orbits", bad, status=2).output
    assert "is an input" in lfda("identify", tmp_path / "store", "--orbits", good, "-o", good, status=2).output


def test_real_satellites(real_data, tmp_path):
    orbits, store = real_data / "orbits", tmp_path / "store"
    lfda("ingest", orbits / "loiano_113.fits", *real_data.glob("wild/arcsat_XO1-b_*_045514.fits"), "-o", store)
    lfda("detect", store)

    def names(*files):
        identify_store(store, [orbits / f"{name}.tle.gz" for name in files])
        return [(row["norad_id"], "clock_doubt" in row["flags"]) for row in rows("trails", store)]

    assert names("active_2021-08-01", "full_2025-06-17") == [("16291", True), ("44800", False), ("47687", False)]
    _, (along_the_row, _), steep = names("full_2021-08-14")
    assert (along_the_row in ("44800", ""), steep) == (True, ("47687", False))
