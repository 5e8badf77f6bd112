import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import CATALOG_OBJECT
from lfda_stream.core.errors import InputError
from lfda_stream.core.text import decode
from lfda_stream.readers.catalog_formats import read_columns
from tests.readers.files import TAN, noise, read, write_hdus, write_image

STARS = {"ra": [150.0, 7.5], "dec": [-0.5, 20.25], "mag": [12.5, np.nan]}
SEXTRACTOR = """\
#   1 NUMBER          Running object number
#   2 FLUX_APER       Flux vector within fixed circular aperture(s)   [count]
#   4 X_IMAGE         Object position along x                         [pixel]
#   5 Y_IMAGE         Object position along y                         [pixel]
#   6 ALPHA_J2000     Right ascension of barycenter (J2000)           [deg]
#   7 DELTA_J2000     Declination of barycenter (J2000)               [deg]
#   8 A_IMAGE         Profile RMS along major axis                    [pixel]
#   9 B_IMAGE         Profile RMS along minor axis                    [pixel]
#  10 MAG_APER        Fixed aperture magnitude vector                 [mag]
  1  5.0 6.0  21.000  31.000  1.0 2.0  1.0 0.9  -9.0 -9.5
  2  5.0 6.0  61.000  31.000  1.0 2.0  9.0 1.0  -9.0 -9.5
"""


@pytest.fixture
def image(tmp_path):
    return write_image(tmp_path / "image.fits", noise((300, 400)), **TAN)


def assert_stars(path, mapping=None):
    columns = read_columns(path, mapping or {})
    assert columns.keys() == STARS.keys()
    for name, values in STARS.items():
        np.testing.assert_allclose(columns[name], values)


def masked_columns(frame, row):
    return np.flatnonzero(frame.mask[row] & CATALOG_OBJECT).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_text_in_any_encoding(encoding):
    assert decode("Dec (°)\r\n1\r2\n".encode(encoding), "a.csv") == "Dec (°)\n1\n2\n"


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec,mag\n150,-0.5,12.5\n7.5,20.25,\n",
        "RA_ICRS\tDE_ICRS\tGmag\n150\t-0.5\t12.5\n7.5\t20.25\t\n",
        "sep=;\nRA;Dec;Mag\n150,0;-0,5;12,5\n;;\n7,5;20,25;n/a\n",
        '"ra", "dec", "name", "phot_g_mean_mag"\n"150,0", "-0,5", "a, b", 12.5\n7.5, 20.25, c, null\n',
        "Stars by RA Dec and mag\n\nRAJ2000,DEJ2000,f.mag\n"
        "deg,deg,mag\n---,---,---\n150,-0.5,12.5\n7.5,20.25\nend of list\n",
        "# RA DEC MAG\n150 -0.5 12.5\n# a note\n7.5   20.25 nan\n",
        "RA|Dec|Vmag\n10 00 00.0|-00 30 00|12.5\n00 30 00|+20 15 00|\n",
        "RA;Dec;Vmag\n10:00:00,0;\N{MINUS SIGN}00:30:00;12,5\n0:30;20:15;-\n",
        "RA,Dec,Vmag\n10h00m00s,-0°30'00\",12.5\n0h30m0s,20d15m0s,\n",
        "RA,Dec,Vmag\n150:00:00,-0:30:00,12.5\n7:30:00,20:15:00,\n",
        "RA (hours),Dec (deg),mag\n10,-0.5,12.5\nRA (hours),Dec (deg),mag\n0.5,20.25,\n",
        "name,ra,dec,mag\na,150,-0.5,12.5\nb,7.5,20.25,\nTotal,157.5,19.75,12.5\n",
        "RA,Dec,mag\nh,deg,\n10,-0.5,12.5\n0.5,20.25,\n",
    ],
)
def test_catalogues_as_people_save_them(tmp_path, text):
    (tmp_path / "stars.csv").write_text(text, encoding="utf-16", newline="\r\n")
    assert_stars(tmp_path / "stars.csv")


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "ascii.ipac", "votable"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_table_formats_are_known_by_content(tmp_path, form, pack):
    table = Table({"Ra": np.radians(STARS["ra"]), "DEC": STARS["dec"], "Gmag": np.ma.masked_invalid(STARS["mag"])})
    table["Ra"].unit = "rad"
    table.write(path := tmp_path / "stars", format=form)
    path.write_bytes(pack(path.read_bytes()))
    assert_stars(path)


@pytest.mark.parametrize("name", ["stars.ecsv", "stars.fits"])
def test_a_saved_skycoord_of_any_system(tmp_path, name):
    Table({"place": SkyCoord(STARS["ra"], STARS["dec"], unit="deg").galactic, "mag": STARS["mag"]}).write(
        tmp_path / name
    )
    assert_stars(tmp_path / name)


def test_stars_without_magnitudes_are_masked_with_a_warning(image):
    (path := image.with_name("stars.csv")).write_text("ra,dec,brightness\n150,-0.5,12.5\n")
    [frame] = read(image, catalog=path)
    assert masked_columns(frame, 29) == list(range(29, 50))
    assert "gives no magnitudes" in frame.info.warnings


def test_other_names_are_listed_and_can_be_mapped(tmp_path):
    (path := tmp_path / "stars.csv").write_text("Länge,Breite,hell\n150,-0.5,12.5\n7.5,20.25,\n", encoding="cp1252")
    with pytest.raises(InputError, match=r"Länge, Breite, hell.*--catalog-columns"):
        read_columns(path, {})
    assert_stars(path, {"ra": "länge", "dec": "Breite", "mag": "hell"})


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("ra,dec\n150,1\n151,north\n", "line 3 has 'north' for dec"),
        ("ra,dec,mag\n150,5,-0,5,12\n", "line 2 has 5 cells for 3 columns"),
        ("ra dec mag\n10 00 00 -00 30 00 12\n", "line 2 has 7 cells"),
        ("name,ra,dec\nVega;150.0;-0.5\n", "line 2 do not fit the columns that line 1 names"),
        ("ra,dec\n-0.5,150\n", "swapped"),
        ("\x00\x01\x02\x00\x00\x03", "not a text file"),
    ],
)
def test_a_doubtful_catalogue_is_an_error(image, text, fault):
    (path := image.with_name("stars.csv")).write_text(text)
    with pytest.raises(InputError, match=fault):
        read(image, catalog=path)


def test_stars_are_placed_by_the_wcs_and_sized_by_magnitude(image):
    ra, dec = coordinates.pixel_to_sky(read(image)[0].info.wcs, [100, 300, 9000], [150, 150, 150])
    Table({"ra": [*ra, np.nan], "dec": [*dec, 0], "mag": [15, 12, 1, 1]}).write(path := image.with_name("stars.csv"))
    [frame] = read(image, catalog=path)
    assert frame.info.mask_kind == "stars"
    assert masked_columns(frame, 150) == [*range(90, 111), *range(275, 326)]
    assert "no position" in frame.info.warnings


def test_a_deep_catalogue_does_not_cover_the_image(image):
    rng = np.random.default_rng(0)
    ra, dec, mag = rng.uniform([149.8, -0.7, 12], [150.2, -0.3, 21], (200_000, 3)).T
    Table({"ra": ra, "dec": dec, "mag": mag}).write(path := image.with_name("stars.fits"))
    assert 0.1 < np.mean(read(image, catalog=path)[0].mask > 0) < 0.28


@pytest.mark.parametrize(
    ("cards", "rows", "warning"), [(TAN, "10,10", "misses the image"), ({}, "10,10", "no WCS"), (TAN, "", "is empty")]
)
def test_a_catalogue_that_cannot_be_used_gets_a_warning(tmp_path, cards, rows, warning):
    (path := tmp_path / "stars.csv").write_text(f"ra,dec\n{rows}\n")
    [frame] = read(write_image(tmp_path / "image.fits", **cards), catalog=path)
    assert frame.info.mask_kind == "image"
    assert warning in frame.info.warnings


def test_sextractor_counts_from_one_and_its_trails_stay(image):
    image.with_suffix(".cat").write_text(SEXTRACTOR)
    for catalog in (image.with_suffix(".cat"), image.parent):
        [frame] = read(image, catalog=catalog)
        assert frame.info.mask_kind == "sextractor"
        assert masked_columns(frame, 30) == list(range(20 - 13, 20 + 14))


def test_a_folder_without_this_images_catalogue(image):
    assert "has no catalogue" in read(image, catalog=image.parent)[0].info.warnings


@pytest.mark.parametrize("form", ["tables", "EXT_NUMBER", "NUMBER"])
def test_each_detector_gets_its_part_of_a_sextractor_catalogue(tmp_path, form):
    mosaic = write_hdus(tmp_path / "mosaic.fits", fits.ImageHDU(noise()), fits.ImageHDU(noise()))
    table = Table({"X_IMAGE": [21.0, 51.0], "Y_IMAGE": [31.0, 31.0]})
    if form == "tables":
        heading = fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD")
        hdus = [heading, fits.BinTableHDU(table[:1]), heading.copy(), fits.BinTableHDU(table[1:])]
    else:
        table[form] = [1, 2] if form == "EXT_NUMBER" else [1, 1]
        hdus = [fits.BinTableHDU(table)]
    frames = read(mosaic, catalog=write_hdus(tmp_path / "mosaic.ldac", *hdus))
    assert [np.mean(masked_columns(frame, 30)) for frame in frames] == [20, 50]


@pytest.fixture(scope="module")
def sound_catalogues(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogues")
    table = Table({"ra": ["10:00:00", "00:30:00"], "dec": STARS["dec"], "mag": STARS["mag"]})
    for form in ("fits", "votable", "ascii.ecsv", "ascii.csv"):
        table.write(folder / form, format=form)
    return [SEXTRACTOR.encode(), *(path.read_bytes() for path in sorted(folder.iterdir()))]


@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_catalogue_is_read_or_named(tmp_path_factory, sound_catalogues, data):
    content = bytearray(data.draw(st.sampled_from(sound_catalogues)))
    written = [at for at, byte in enumerate(content) if byte not in b" \0"]
    for at, byte in data.draw(st.lists(st.tuples(st.sampled_from(written), st.integers(0, 255)), max_size=3)):
        content[at] = byte
    path = tmp_path_factory.getbasetemp() / "damaged.cat"
    path.write_bytes(content[: data.draw(st.none() | st.sampled_from(written))])
    try:
        columns = read_columns(path, {})
    except InputError as error:
        assert "damaged.cat" in str(error)
    else:
        assert len({column.shape for column in columns.values()}) <= 1


@pytest.mark.parametrize("name", ["a[1].fits", "-", "!b+2.fits", "$HOME(c).fits", "http:", "mem:"])
def test_a_name_means_nothing_to_the_fits_library(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with Path(name).open("wb") as file:
        Table(STARS).write(file, format="fits")
    assert_stars(Path(name))


def test_fits_cells_are_scaled_and_may_be_null_or_ascii(tmp_path):
    ra, dec = (fits.Column(name, "D25.17", array=STARS[name]) for name in ("ra", "dec"))
    text = fits.TableHDU.from_columns([ra, dec, fits.Column("mag", "A6", array=["12.5", ""])])
    assert_stars(write_hdus(tmp_path / "ascii.fits", text))

    binary = fits.BinTableHDU(Table(STARS | {"mag": np.array([5, -99], "i2")}))
    path = write_hdus(tmp_path / "scaled.fits", binary)
    cards = "".join(card.ljust(80) for card in ("TSCAL3  = 0.5", "TZERO3  = 10", "TNULL3  = -99", "END")).encode()
    content = path.read_bytes()
    end = content.rindex(b"END".ljust(80))
    path.write_bytes(content[:end] + cards + content[end + len(cards) :])
    assert_stars(path)


@pytest.mark.parametrize(
    ("key", "value", "fault"),
    [
        ("TFIELDS", "2147483647", "TFIELDS is 2,147,483,647"),
        ("TFORM2", "'?'", "TFORM2 is ?"),
        ("TFORM2", "'9D'", "do not add up to the table's width"),
    ],
)
def test_an_impossible_fits_table_is_refused(tmp_path, key, value, fault):
    Table(STARS).write(path := tmp_path / "stars.fits")
    content = path.read_bytes()
    at = content.index(f"{key:8}=".encode())
    path.write_bytes(content[:at] + f"{key:8}= {value}".ljust(80).encode() + content[at + 80 :])
    with pytest.raises(InputError, match=re.escape(fault)):
        read_columns(path, {})
