import math

import pytest
from astropy.time import Time

from lfda_stream.instruments.header import Header
from lfda_stream.instruments.times import Exposure


def exposure(text):
    return Exposure(Header.parse("".join(card.strip().ljust(80) for card in text.split(";")).encode()))


def window(text):
    return exposure(text).start, exposure(text).end


@pytest.mark.parametrize(
    "cards",
    [
        "DATE-OBS= '1998-07-26T18:00:00.0'; EXPTIME = 60",
        "DATE-OBS= '1998-07-26 18:00:00Z'; EXPOSURE= '60.0'",
        "DATE-OBS= '1998-07-26T20:00:00+02:00'; EXPOSURE= 1.0 / Exposure in minutes",
        "DATE-OBS= '1998-07-26'; TIME-OBS= '18:00:00'; EXPTIME = 60000 / [ms]",
        "DATE-OBS= '1998-07-26'; TIME-OBS= '1998-07-26T18:00:00'; EXPTIME = '60 s'",
        "DATE-OBS= '1998/07/26'; UT = 18.0; ITIME = 60 / min. exposure h",
        "DATE-OBS= '26/07/98'; UT = '18:00:00'; EXPTIME = 60",
        "DATE-OBS= 26/07/98 / no quotes; UTSTART = '18:00'; EXPTIME = 60",
        "DATE-OBS= '07/26/1998'; TIME-OBS= '18:00:00'; EXPTIME = 60",
        "DATE-OBS= '26-Jul-1998'; TIME-OBS= '18:00:00'; EXPTIME = 60",
        "UT_DATE = '980726'; UT = '18:00:00'; EXPTIME = 60",
        "DATE-OBS= '1998-07-25'; MJD-OBS = 51020.75; EXPTIME = 60",
        "DATE-OBS= '0000-00-00T00:00:00'; JD = 2451021.25; EXPTIME = 60",
        "EXPSTART= 51020.75; EXPEND  = 51020.750694444",
        "DATE-BEG= '1998-07-26T18:00:00'; DATE-END= '1998-07-26T18:01:00'",
        "DATE-OBS= '1998-07-26'; UT = '18:00:00'; UT-END = '18:01:00'",
        "DATE-AVG= '1998-07-26T18:00:30'; EXPTIME = 60",
        "DATE-END= '1998-07-26T18:01:00'; EXPTIME = 60",
        "DATE-OBS= '1998-07-26T18:00:00'; DATE-END= '1998-07-26T18:01:20'; EXPTIME = 60",
    ],
)
def test_ways_to_write_one_exposure(cards):
    assert window(cards) == pytest.approx((51020.75, 51020.75 + 60 / 86400), abs=1e-8)
    assert list(exposure(cards).warnings()) == []


@pytest.mark.parametrize("scale", ["TAI", "TT", "UTC"])
@pytest.mark.parametrize("moment", ["1999-01-01T00:00:50", "2021-03-04T05:06:07.89"])
def test_time_scales_agree_with_astropy(scale, moment):
    start, _ = window(f"DATE-OBS= '{moment}'; TIMESYS = '{scale}'")
    assert start == pytest.approx(Time(moment, scale=scale.lower()).utc.mjd, abs=1e-9)


def test_years_past_99():
    assert window("DATE-OBS= '26/07/102'; TIME-OBS= '12:00:00'")[0] == Time("2002-07-26T12:00").mjd


def test_a_day_number_settles_the_century():
    assert window("DATE-OBS= '20/11/20'; UT = '12:00:00'; JD = 2459174.0")[0] == Time("2020-11-20T12:00").mjd


def test_an_exposure_across_midnight():
    start, end = window("DATE-OBS= '1998-07-26'; UT = '23:59:30'; UT-END = '00:00:30'")
    assert (end - start) * 86400 == pytest.approx(60)


@pytest.mark.parametrize(
    "cards",
    ["EXPTIME = 60", "DATE-OBS= '1998-07-26'", "DATE = '1998-07-26T18:00:00'", "MJD = 51020", "DATE-OBS= 'last night'"],
)
def test_what_is_not_said_stays_empty(cards):
    assert all(map(math.isnan, window(cards)))


def test_no_exposure_gives_no_end():
    start, end = window("MJD-OBS = 51020.75")
    assert start == 51020.75
    assert math.isnan(end)


def seconds(text):
    return [round((mjd - 51020.75) * 86400, 2) for mjd in window(text)]


BEGUN = "DATE-OBS= '1998-07-26T18:00:00'"


@pytest.mark.parametrize(
    ("cards", "length"),
    [
        (f"{BEGUN} / in UTC; TIMESYS = 'TT'; EXPTIME = 60", 60),
        ("DATE-OBS= '1998-07-26'; UTSTART = '18:00:00'; TIMESYS = 'TAI'; EXPTIME = 60", 60),
        (f"{BEGUN}; DATE-AVG= '1998-07-26T18:01:01'; TIMESYS = 'TAI'; EXPTIME = 60", 60),
        ("DATE-OBS= '1998-07-26T18:00:31'; DATE-AVG= '1998-07-26T18:01:01'; TIMESYS = 'TAI'; EXPTIME = 60", 60),
        ("MJD-OBS = 51020.750358796 / [TAI]; EXPTIME = 60", 60),
        (f"{BEGUN}; DATE-END= '1998-07-26T18:03:20'; EXPOSURE= 158.4 / [s] live time", 200),
        (f"{BEGUN}; EXPOSURE= 158.4; TELAPSE = 200", 200),
        (f"{BEGUN}; DATE-END= '1998-07-26T18:11:41'; EXPTIME = 480", 701),
        (f"{BEGUN}; DATE-END= '1998-07-26T18:01:51'; EXPTIME = 80; SNAPSHOT= 4", 111),
        (f"{BEGUN}; MIDPOINT= '1998-07-26T18:01:00'; EXPTIME = 80; SNAPSHOT= 4", 120),
        (
            "DATE-OBS= '1998-07-26T18:20:00'; EXPTIME = 300; STACKCNT= 6; LIVETIME= 1800; "
            "EXPSTART= 2451021.250000000; EXPEND  = 2451021.275",
            2160,
        ),
        (f"{BEGUN}; DATE-LOC= '1998-07-26T20:00:00'; DATE-AVG= '1998-07-26T18:00:30.1'; EXPTIME = 60", 60),
        (f"{BEGUN}; MJD-OBS = 51020.7503472; EXPTIME = 60", 60),
        (f"{BEGUN}; MJD-OBS = 51020.751; EXPTIME = 10", 10),
    ],
)
def test_scales_pauses_and_stacks(cards, length):
    assert seconds(cards) == pytest.approx([0, length], abs=0.01)
    assert list(exposure(cards).warnings()) == []


@pytest.mark.parametrize(
    ("cards", "doubt"),
    [
        (f"{BEGUN}; MJD-OBS = 51020.791667; EXPTIME = 60", "DATE-OBS disagrees with MJD-OBS; DATE-OBS was used"),
        (f"{BEGUN}; DATE-AVG= '1998-07-26T18:00:50'; EXPTIME = 60", "disagrees with DATE-AVG"),
        (f"{BEGUN}; DATE-END= '1998-07-26T18:00:20'; EXPTIME = 60", "disagrees with DATE-END"),
        (f"{BEGUN}; EXPTIME = 10; STACKCNT= 6", "a stack whose header gives no end"),
        (f"{BEGUN}; EXPTIME = 60; NCOMBINE= 1; NINPUTS = 20", "a stack whose header gives no end"),
    ],
)
def test_what_is_doubtful_is_said(cards, doubt):
    assert seconds(cards) == [0, 60]
    [said] = exposure(cards).warnings()
    assert doubt in said


def test_a_local_time_alone_is_not_used():
    local = exposure("DATE-LOC= '1998-07-26T20:00:00'; EXPTIME = 60")
    assert math.isnan(local.start)
    assert "unknown zone" in next(local.warnings())
