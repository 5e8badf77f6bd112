import csv
import os
import re
import sys

import pytest
from astropy.io import fits
from astropy.table import Table

from lfda_stream.results.table_columns import FRAME_COLUMNS, TRAIL_COLUMNS
from tests.commands import lfda, rows, searched, small_sky, write_frames, write_image

ODD_NAMES = ["=1+1.fits", '-2,"3"\n.fits', "étoile {x}.fits", "\x1b[2Ja\u2028b\x85.fits"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """One SDSS frame, and some without a WCS or a time."""
    folder = tmp_path_factory.mktemp("tables")
    write_frames(folder / "in", 1)
    for name in ODD_NAMES:
        write_image(folder / "in" / name, small_sky(1, trail=True).image)
    searched(folder / "in", folder / "store")
    return folder / "store"


def test_no_cell_of_a_csv_is_a_formula(store):
    for command in ("trails", "frames"):
        table = rows(command, store)
        assert {"'=1+1.fits", '\'-2,"3"\n.fits', "étoile {x}.fits"} < {row["source"] for row in table}
        assert not any(re.match(r"[=+@]|-[^\d]", cell) for row in table for cell in row.values())


@pytest.mark.parametrize("kind", ["image", "cut image", "catalogue", "our table, edited"])
def test_a_users_fits_file_is_replaced_only_on_request(store, tmp_path, kind):
    path = write_image(tmp_path / "mine.fits", small_sky(1).image)
    if kind == "cut image":
        path.write_bytes(path.read_bytes()[:5000])
    elif kind == "catalogue":
        Table({"ra": [1.0], "dec": [2.0]}).write(path, overwrite=True)
    elif kind != "image":
        lfda("trails", store, "-o", path, "--overwrite")
        with fits.open(path, "update") as hdus:
            hdus[1].data["snr"][0] = 1
    before = path.read_bytes()
    commands = [[command, store, "-o", path] for command in ("trails", "frames", "crossed", "detect", "completeness")]
    for words in [*commands, ["pbs", store, "-o", tmp_path / "jobs", "--table", path]]:
        assert "--overwrite" in lfda(*words, status=2).stderr
    assert path.read_bytes() == before
    lfda("trails", store, "-o", path, "--overwrite")
    lfda("frames", store, "-o", path)
    assert "outcome" in Table.read(path).colnames


def test_no_name_breaks_a_line_or_reaches_the_terminal(store, tmp_path):
    for command in ("trails", "frames"):
        assert not re.search("[\x1b\u2028\x85]", lfda(command, store).stdout)
        lfda(command, store, "-o", tmp_path / "table.ecsv")
        assert r"\x1b[2Ja\u2028b\x85.fits" in Table.read(tmp_path / "table.ecsv")["source"]


def test_unknown_values_are_empty(store):
    row = rows("trails", store)[0]
    assert {row[name] for name in ("run", "band", "ra1", "mjd_start", "mag_per_arcsec", "distance_km")} == {""}


@pytest.mark.parametrize("suffix", [".ecsv", ".FITS"])
def test_formats_with_units_hold_what_the_csv_does(store, tmp_path, suffix):
    path = tmp_path / f"trails{suffix}"
    lfda("trails", store, "-o", path)
    table, plain = Table.read(path), rows("trails", store)
    assert table.colnames == list(plain[0])
    assert (table["ra1"].unit, table["x1"].unit, table["distance_km"].unit) == ("deg", "pix", "km")
    assert list(table["run"].mask) == list(table["ra1"].mask) == [True] * 4 + [False]
    assert table["mjd_start"][-1] == pytest.approx(float(plain[-1]["mjd_start"]), abs=1e-8)
    assert "=1+1.fits" in list(table["source"])
    lfda("frames", store, "-o", path)
    assert len(Table.read(path)) == 5


def test_regions_are_on_the_sky_or_else_in_pixels_from_one(store, tmp_path):
    lfda("trails", store, "-o", tmp_path / "t.reg")
    lines, plain = (tmp_path / "t.reg").read_text().splitlines(), rows("trails", store)
    assert (lines[1], lines[-2], len(lines)) == ("image", "icrs", 8)
    assert lines[2].startswith(f"line({float(plain[0]['x1']) + 1:.2f},{float(plain[0]['y1']) + 1:.2f},")
    assert lines[-1].startswith(f"line({plain[-1]['ra1']},{plain[-1]['dec1']},")


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".fits"])
def test_a_table_without_rows_has_its_header(tmp_path, suffix):
    lfda("ingest", write_image(tmp_path / "empty.fits", small_sky(1).image), "-o", tmp_path / "store")
    lfda("detect", tmp_path / "store", "-o", tmp_path / f"t{suffix}")
    table = Table.read(tmp_path / f"t{suffix}")
    assert (len(table), table.colnames) == (0, [column.name for column in TRAIL_COLUMNS])


@pytest.mark.skipif(sys.platform == "darwin", reason="its file systems take only UTF-8 names")
def test_a_name_that_is_not_utf8_passes_through_everything(tmp_path):
    folder = tmp_path / os.fsdecode(b"d\xe9j\xe0")
    write_image(folder / os.fsdecode(b"\xe9t\xe9.fits"), small_sky(1, trail=True).image)
    (folder / os.fsdecode(b"cass\xe9.fits")).touch()
    assert r"cass\xe9.fits" in lfda("ingest", folder, "-o", folder / "store", status=1).stderr
    lfda("detect", folder / "store", "-o", folder / "t.ecsv", "--keep", "trails")
    lfda("pbs", folder / "store", "-o", folder / "jobs")
    assert rows("trails", folder / "store")[0]["source"] == r"\xe9t\xe9.fits"
    assert r"cass\xe9.fits" in lfda("status", folder / "store").stdout


def test_a_table_that_cannot_be_written_is_refused_before_the_search(store, tmp_path):
    (tmp_path / "file").touch()
    for table, words in (("t.txt", ".csv, .ecsv, .fits, .reg"), ("file/t.csv", "cannot be written")):
        assert words in lfda("detect", store, "--name", "new", "-o", tmp_path / table, status=2).stderr
    assert not (store / "results/new").exists()
    assert ".fits." in lfda("frames", store, "-o", tmp_path / "t.reg", status=2).stderr


def test_verdicts_are_joined_by_trail_id(store, tmp_path):
    ids = [row["trail_id"] for row in rows("trails", store)]
    with (tmp_path / "marks.csv").open("w") as file:
        csv.writer(file).writerows([("trail_id", "verdict"), (ids[1], "false"), (ids[0], "real"), ("stray", "real")])
    command = ["trails", store, "--verdicts", tmp_path / "marks.csv"]
    assert [row["verdict"] for row in rows(*command)] == ["real", "false", "", "", ""]
    assert "such as stray" in lfda(*command).stderr


def test_the_docs_explain_every_column(request):
    page = (request.config.rootpath / "docs/table.md").read_text()
    assert [column.name for column in TRAIL_COLUMNS + FRAME_COLUMNS if f"`{column.name}`" not in page] == []
