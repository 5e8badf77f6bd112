import codecs
from pathlib import Path

import pytest

from lfda_stream import InputError
from lfda_stream.instruments.sdss import Selection
from lfda_stream.readers.inputs import Inputs

FITS = ["a.fits", "deep/er/b.FIT", "deep/c.fts.gz", "[x] étoile.fits.fz"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in [
        *FITS,
        "notes.txt",
        "._a.fits",
        "photoObj-000094-1-0012.fits",
        "old.zarr/zarr.json",
        "old.zarr/d.fits",
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    return tmp_path


def found(*inputs):
    result = Inputs(inputs, Selection())
    assert not result.failures
    return sorted(str(Path(path).relative_to(Path.cwd())) for path in result.paths)


def test_a_folder_is_searched_through_circles_of_links(folder):
    (folder / "deep/loop").symlink_to(folder)
    (folder / "latest.fits").symlink_to("a.fits")
    assert found(".") == found(folder, "a.fits", "deep/../a.fits") == sorted(FITS)


def test_globs_take_fits_names_and_a_real_name_beats_a_pattern(folder):
    assert found("**/*.FIT", "a.*", "notes.*") == ["a.fits", "deep/er/b.FIT"]
    assert found("[x] étoile.fits.fz") == ["[x] étoile.fits.fz"]


def test_a_file_given_by_name_is_tried_whatever_its_extension(folder):
    assert found("notes.txt") == ["notes.txt"]


@pytest.mark.parametrize(
    "save",
    [
        lambda names: "\n".join(names).encode(),
        lambda names: codecs.BOM_UTF8 + "\r\n".join(["# night 1", "", *names, ""]).encode(),
        lambda names: "\r\n".join(names).encode("utf-16"),
        lambda names: "\r\n".join(names).replace("/", "\\").encode("cp1252"),
        lambda names: "\n".join(f' "{name}",, ' for name in names).encode(),
        lambda names: "\n".join(f"{Path.cwd()}/{name}\t" for name in names).encode(),
    ],
)
def test_a_list_works_as_people_save_it(folder, save):
    (folder / "list.txt").write_bytes(save(FITS))
    assert found("@list.txt") == sorted(FITS)


def test_a_list_may_name_folders_and_paths_beside_itself(folder):
    (folder / "deep/list.txt").write_text("c.fts.gz\ndeep/er\n")
    assert found("@deep/list.txt") == ["deep/c.fts.gz", "deep/er/b.FIT"]


def test_what_names_nothing_is_a_failure(folder):
    (folder / "list.txt").write_text("My files\na.fits\n")
    result = Inputs(["@list.txt", "*.fit", "b.fits", ""], Selection())
    assert [failure.path for failure in result.failures] == ["My files", "*.fit", "b.fits", ""]
    assert len(result.paths) == 1


@pytest.mark.parametrize(
    ("choices", "taken"),
    [
        ({"run": "94,1000-1100"}, True),
        ({"run": "000094"}, True),
        ({"run": ("5", "90 - 94")}, True),
        ({"run": 95}, False),
        ({"field": range(10, 13), "camcol": [1, 2]}, True),
        ({"field": range(10, 12), "camcol": [1, 2]}, False),
        ({"band": "gri"}, True),
        ({"band": "G-I"}, True),
        ({"band": ["u", "z"]}, False),
    ],
)
def test_selection(choices, taken):
    selection = Selection.parse(**choices)
    assert selection.takes("frame-r-000094-1-0012.fits.bz2") is taken
    assert not selection.takes("m51.fits")


@pytest.mark.parametrize("choices", [{"run": "9-3"}, {"run": "abc"}, {"field": ""}, {"band": "y"}, {"band": "2"}])
def test_a_bad_selection_names_its_option(choices):
    with pytest.raises(InputError, match=f"--{next(iter(choices))} takes"):
        Selection.parse(**choices)
