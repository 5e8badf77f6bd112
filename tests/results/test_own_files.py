"""A command replaces what lfda-stream wrote, a user's file only on request, and its own input never."""

import shutil
import subprocess
import sys
import threading

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

from lfda_stream import InputError, watch_folder
from lfda_stream.core import atomic
from lfda_stream.results.own_files import check_outputs
from tests.commands import lfda, searched, write_image
from tests.results.test_identify import along, write_elements, write_frame

ONE_TRIAL = ["--trials", 1, "--peak", 5]
USERS_FILES = {
    "mine.csv": "ra,dec\n1,2\n",
    "verdicts.csv": "trail_id,verdict\nx,real\n",
    "mine.ecsv": "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: ra, datatype: float64}\nra\n1.0\n",
    "mine.reg": "# Region file format: DS9 version 4.1\nimage\ncircle(5,5,3)\n",
}


@pytest.fixture(scope="module")
def searched_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    frame = write_frame(folder / "in" / "a.fits")
    write_elements(folder / "orbits.csv", {"ONE": along(frame)})
    searched(frame, folder / "store")
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(searched_folder, tmp_path, monkeypatch):
    shutil.copytree(searched_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def refused(path, *words):
    """Run a command that must not start and must leave a file alone, and give its message."""
    before = path.read_bytes()
    said = lfda(*words, status=2).stderr
    assert path.read_bytes() == before
    return said


@pytest.mark.parametrize("name", USERS_FILES)
def test_a_users_table_is_replaced_only_on_request(tmp_path, name):
    (path := tmp_path / name).write_text(USERS_FILES[name])
    commands = ["trails store -o", "detect store -o", "detect in -o", "pbs store -o jobs --table"]
    commands += ["identify store --orbits orbits.csv -o", "crossed store --list"]
    if path.suffix != ".reg":
        commands += ["frames store -o", "crossed store -o", "completeness store -o"]
        commands += ["identify store --orbits orbits.csv --unseen"]
    for command in commands:
        assert "--overwrite" in refused(path, *command.split(), name)
    with pytest.raises(InputError, match="would be lost"):
        watch_folder("in", "night", table=name, stop=threading.Event())
    lfda("trails", "store", "-o", name, "--overwrite")
    lfda("trails", "store", "-o", name)


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("t.csv", lambda text: text.replace("\n", ",note\n")),
        ("t.csv", lambda text: text.replace("\n", "\r\n")),  # as a spreadsheet saves it
        ("t.reg", lambda text: f"{text}circle(5,5,3)\n"),
    ],
)
def test_our_table_with_the_users_additions_is_the_users(tmp_path, name, edit):
    lfda("trails", "store", "-o", name)
    (path := tmp_path / name).write_bytes(edit(path.read_text()).encode())
    refused(path, "trails", "store", "-o", name)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("mine.csv", "detect in --catalog mine.csv -o mine.csv"),
        ("mine.csv", "detect in --catalog . -o mine.csv"),
        ("mine.csv", "detect in --catalog mine.csv -o link.csv"),
        ("mine.reg", "detect in --ignore mine.reg -o mine.reg"),
        ("list.csv", "detect @list.csv -o list.csv"),
        ("in/a.fits", "detect in -o in/a.fits"),
        ("in/a.fits", "detect in/*.fits -o in/../in/a.fits"),
        ("verdicts.csv", "trails store --verdicts verdicts.csv -o verdicts.csv"),
        ("checked.csv", "trails store --verdicts checked.csv -o checked.csv"),
        ("orbits.csv", "identify store --orbits orbits.csv -o orbits.csv"),
        ("orbits.csv", "identify store --orbits . --unseen orbits.csv"),
        ("store/zarr.json", "crossed store --list store/zarr.json"),
        ("mine.csv", "watch in -o night --catalog mine.csv --table mine.csv"),
    ],
)
def test_no_input_is_replaced_even_on_request(tmp_path, name, command):
    for file, text in (USERS_FILES | {"list.csv": "in/a.fits\n"}).items():
        (tmp_path / file).write_text(text)
    (tmp_path / "link.csv").symlink_to("mine.csv")
    lfda("trails", "store", "--verdicts", "verdicts.csv", "-o", "checked.csv")
    assert "is an input" in refused(tmp_path / name, *command.split(), "--overwrite")


def test_the_files_that_a_store_was_made_from_are_inputs_too(tmp_path):
    (regions := tmp_path / "mine.reg").write_text(USERS_FILES["mine.reg"])
    lfda("ingest", "in", "-o", "other", "--ignore", regions)
    for path in (regions, tmp_path / "in/a.fits"):
        assert "is an input" in refused(path, "detect", "other", "-o", path, "--overwrite")


def test_two_outputs_cannot_share_a_file():
    for command in (
        "crossed store -o t.csv --list t.csv",
        "identify store --orbits orbits.csv -o t.csv --unseen t.csv",
    ):
        assert "twice" in lfda(*command.split(), status=2).stderr


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".fits"])
def test_each_command_can_be_repeated(tmp_path, suffix):
    (table := tmp_path / f"t{suffix}").touch()  # as mktemp leaves it
    (tmp_path / "verdicts.csv").write_text(USERS_FILES["verdicts.csv"])
    commands = ["trails store -o", "trails store --verdicts verdicts.csv -o", "frames store -o", "crossed store -o"]
    commands += ["identify store --orbits orbits.csv --unseen", "completeness store --trials 1 --peak 5 -o"]
    for command in commands * 2:
        lfda(*command.split(), table)


def test_our_own_table_may_lie_among_the_inputs(tmp_path):
    (tmp_path / "tle").mkdir()
    shutil.move("orbits.csv", "tle")
    for _ in range(2):
        lfda("identify", "store", "--orbits", "tle", "-o", "tle/trails.csv")
        lfda("detect", *tmp_path.glob("in/*.fits"), "-o", "in/trails.fits")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".pdf", ".svg", ".svgz", ".eps", ".ps", ".tif", ".webp"])
def test_a_users_figure_is_replaced_only_on_request(tmp_path, suffix):
    Figure().savefig(path := tmp_path / f"mine{suffix}")
    assert "--overwrite" in refused(path, "show", "store", "-o", path)
    assert "--overwrite" in refused(path, "completeness", "store", "--plot", path)
    lfda("completeness", "store", *ONE_TRIAL, "--plot", path, "--overwrite")
    lfda("completeness", "store", *ONE_TRIAL, "--plot", path)


def test_show_can_be_repeated_whatever_the_users_style(tmp_path):
    write_image(tmp_path / "blank.fits", np.zeros((60, 80), "f4"))
    (tmp_path / "show.png").write_text("mine")
    with mpl.rc_context({"savefig.bbox": "tight", "savefig.dpi": 50}):
        lfda("show", "store", "--overwrite")
        for _ in range(2):
            lfda("show", "blank.fits")


def test_a_figure_that_nobody_named_never_replaces_the_users(tmp_path):
    Figure().savefig(path := tmp_path / "c.png")
    for more in ([], ["--overwrite"]):
        assert "--plot" in refused(path, "completeness", "store", "-o", "c.csv", *more)


def test_a_report_does_not_replace_a_page_of_the_users(tmp_path):
    lfda("report", "store", "-o", "report")
    (page := tmp_path / "report/index.html").write_text("<h1>My talk</h1>")
    refused(page, "report", "store", "-o", "report")


def test_what_an_earlier_release_wrote_is_ours(request, tmp_path):
    """The archive was written by releases 1.0 and 2.0, and must never be made anew."""
    shutil.unpack_archive(request.path.with_name("outputs-of-releases.tar.gz"), tmp_path / "old", filter="data")
    files = [path for path in (tmp_path / "old").iterdir() if path.is_file()]
    assert {".csv", ".ecsv", ".fits", ".reg", ".png", ".pdf", ".svg"} <= {path.suffix for path in files}
    check_outputs(files)


def test_the_half_written_table_of_a_killed_command_goes_with_the_next(tmp_path):
    leave = f"import pathlib, {atomic.__name__} as a; a.scratch_path(pathlib.Path(), 'file.csv').touch()"
    subprocess.run([sys.executable, "-c", leave], check=True)
    assert list(tmp_path.glob(".tmp*"))
    lfda("trails", "store", "-o", "t.csv")
    assert not list(tmp_path.glob(".tmp*"))
