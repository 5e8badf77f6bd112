import pytest

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.sites import parse_site, site_of
from tests.readers.files import read, write_image

TOLOLO = (-30.166, -70.815)


@pytest.mark.parametrize(
    "cards",
    [
        {"SITELAT": -30.166, "SITELONG": -70.815},
        {"SITELAT": "-30 09 57.6", "SITELON": "-70:48:54", "ALTITUDE": 61.5},
        {"GPS_LAT": "30d09m57.6 S", "GPS_LONG": "70 48 54 W"},
        {"LAT-OBS": "-3.0166E+001", "LONG-OBS": 289.185},
        {"OBSLAT": -30.166, "OBSLONG": (70.815, "degrees west")},
        {"INSTRUME": "DECam", "OBS-LAT": -30.166, "OBS-LONG": (70.815, "[deg] Observatory east longitude")},
        {"INSTRUME": "DECam", "OBS-LAT": -30.166, "OBS-LONG": -70.815},
        {"INSTRUME": "DECam"},
        {"CREATOR": "MicroObservatory2014", "LATITUDE": -30.166, "LONGITUD": 70.815},
        {"HIERARCH ESO TEL LAT": -30.166, "HIERARCH ESO TEL LON": 70.815},
        {"OBSGEO-X": 1814303.0, "OBSGEO-Y": -5214366.0, "OBSGEO-Z": -3187340.0},
    ],
)
def test_ways_to_write_one_site(tmp_path, cards):
    site = site_of(read(write_image(tmp_path / "a.fits", **cards))[0].info)
    assert (site.latitude, site.longitude % 360 - 360) == pytest.approx(TOLOLO, abs=2e-3)
    assert site.height_m != 61.5


@pytest.mark.parametrize("east", [149.066, -70.815])
@pytest.mark.parametrize(
    ("comment", "sign"),
    [
        ("degrees west", -1),
        ("Longitude - degrees West", -1),
        ("[deg W] longitude", -1),
        ("west positive, east negative", -1),
        ("longitude (+W)", -1),
        ("negative to the east", -1),
        ("negative west", 1),
        ("West (negative)", 1),
        ("degrees east, negative for west", 1),
        ("longitude (- = West)", 1),
        ("west is -ve", 1),
        ("Site Longitude, degrees +E", 1),
        ("East longitude negative for west", 1),
        ("+W -E", -1),
        ("east/west", 1),
        ("measured w/ GPS", 1),
        ("Southwest dome, e.g. -70.8", 1),
    ],
)
def test_a_comment_says_which_way_longitude_counts(tmp_path, comment, sign, east):
    path = write_image(tmp_path / "a.fits", SITELAT=-31.273, SITELONG=(sign * east, comment))
    assert site_of(read(path)[0].info).longitude == east


@pytest.mark.parametrize(
    "cards",
    [
        {"INSTRUME": "Photographic Plate", "SITELONG": 210.934},
        {"INSTRUME": "Photographic Plate", "SITELONG": -149.066},
        {"SITELONG": ("149.066 E", "degrees west")},
        {"SITELONG": ("210.934 W", "degrees west")},
    ],
)
def test_an_eastern_site_in_a_keyword_that_counts_west(tmp_path, cards):
    site = site_of(read(write_image(tmp_path / "a.fits", SITELAT=-31.273, **cards))[0].info)
    assert site.longitude % 360 == pytest.approx(149.066)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"SITELAT": "00 00 00", "SITELONG": "00 00 00"},
        {"OBSGEO-X": 3e8, "OBSGEO-Y": 1e9, "OBSGEO-Z": 6e8},
        {"SITELAT": 95, "SITELONG": 3},
    ],
)
def test_what_is_no_site(tmp_path, cards):
    assert site_of(read(write_image(tmp_path / "a.fits", **cards))[0].info) is None


@pytest.mark.parametrize("site", ["-30.166,-70.815,2215", " \u221230.166 , 70.815W, 2215 m", (*TOLOLO, 2215)])
def test_a_site_as_it_is_typed(site):
    assert parse_site(site)[:3] == pytest.approx((*TOLOLO, 2215))


@pytest.mark.parametrize(
    "site", ["", "30", "-30,166,-70,815,2215", "120,30,0", "30,40,high", "30,40,2215000", "nan,1,1"]
)
def test_a_site_that_cannot_be(site):
    with pytest.raises(InputError, match="no place on the Earth"):
        parse_site(site)
