import math

import pytest

from lfda_stream import InputError
from lfda_stream.instruments.clocks import parse_utc_offset, time_in_name

MJD = 60370 + 20.5 / 24  # 2024-03-01 20:30


@pytest.mark.parametrize(
    ("name", "seconds", "is_utc"),
    [
        ("image-20240301203007.jpg", 7, False),
        ("M20240301_203007_Tackley_NEP.jpg", 7, False),
        ("025_2024-03-01_203007_E_DSC_0379.jpg", 7, False),
        ("2024-03-01T20:30:07.250.fits", 7.25, False),
        ("2024-03-01T20-30-07Z.png", 7, True),
        ("2024_03_01_20_30_07_000_011095.mp4", 7, False),
        ("PXL_20240301_203007250.jpg", 7.25, False),
        ("cam 2024-03-01 at 20.30.07.png", 7, False),
        ("20240301T203007_UT.avi", 7, True),
        ("FF_UK0006_20240301_203007_313_0124928.fits", 7.313, True),
        ("FF_UK0006_20240301_203007_000313_0124928.fits", 7.000313, True),
        ("20240301_203007_001.jpg", 7, False),
    ],
)
def test_times_in_names(name, seconds, is_utc):
    time = time_in_name(name)
    assert (time.mjd - MJD) * 86400 == pytest.approx(seconds, abs=1e-5)
    assert (time.offset_h == 0) == is_utc


@pytest.mark.parametrize("name", ["DSC_0379.jpg", "20240301.jpg", "20241301_203007.jpg", "9920240301203007.jpg"])
def test_names_without_a_time(name):
    assert math.isnan(time_in_name(name).mjd)


@pytest.mark.parametrize(
    ("text", "hours"),
    {
        "0": 0,
        "utc": 0,
        "+2": 2,
        " \u22125 ": -5,
        "-03:30": -3.5,
        "+0545": 5.75,
        "5,5": 5.5,
        "UTC+1": 1,
        "2h": 2,
    }.items(),
)
def test_offsets(text, hours):
    assert parse_utc_offset(text) == hours


@pytest.mark.parametrize("text", ["CET", "15", "5.30", "120", "nan", "1e3", "9" * 10_000])
def test_what_is_no_offset_is_refused(text):
    with pytest.raises(InputError, match="no offset"):
        parse_utc_offset(text)
