"""Damage to a store is named, and mended as far as anything can mend it."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from lfda_stream import InputError, open_store, verify_store
from tests.commands import DAMAGES, as_format_1, flip_a_bit, lfda, rows, searched, small_sky, tables, write_frames

GROUP = "shards/00000/128x512"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A searched store of two shards, and its tables."""
    folder = tmp_path_factory.mktemp("sound")
    write_frames(folder / "in", 6)
    return folder / "sky.zarr", searched(folder / "in", folder / "sky.zarr", "--shard-size", 3)


@pytest.fixture
def store(sound, tmp_path):
    return shutil.copytree(sound[0], tmp_path / "sky.zarr")


@contextlib.contextmanager
def away(path):
    """Move a file or a folder of the archive for a while."""
    moved = path.rename(path.with_name(f"moved {path.name}"))
    try:
        yield moved
    finally:
        moved.rename(path)


def obey(message):
    """Run the commands that a message suggests, and those that they suggest. Gives their number."""
    commands = dict.fromkeys(re.findall(r"`lfda-stream (\w+ /.*?)`", message))
    for command in commands:
        obey(lfda(*shlex.split(command)).stderr.partition("For the table")[0])
    return len(commands)


@settings(max_examples=60)
@given(data=st.data())
def test_harm_to_any_one_file_gives_the_same_tables_or_a_remedy_that_works(sound, data):
    files = sorted(path.relative_to(sound[0]) for path in sound[0].rglob("*") if path.is_file())
    is_label = re.compile(r"shards/\d+/\w+/(?!image|mask|objects|record|header)\w+/").match
    kinds = [[file for file in files if bool(is_label(str(file))) == label] for label in (False, False, True)]
    file = data.draw(st.sampled_from(kinds).flatmap(st.sampled_from))
    harm, place = data.draw(st.sampled_from(["delete", "cut", "flip"])), data.draw(st.integers(0, 1000)) / 1000
    with tempfile.TemporaryDirectory() as folder:
        store = shutil.copytree(sound[0], Path(folder, "sky.zarr"))
        path, content = store / file, (store / file).read_bytes()
        if harm == "flip":
            flip_a_bit(path, place, data.draw(st.integers(0, 7)))
        elif harm == "cut":
            path.write_bytes(content[: int(place * (len(content) - 1))])
        else:
            path.unlink()

        for words in (["trails", store, "--all", "--complete"], ["frames", store], ["detect", store, "--name", "b"]):
            if (done := lfda(*words, status=None)).exit_code:
                assert obey(done.stderr) or lfda("detect", store)
                lfda(*words)
        assert tables(store) == sound[1]
        assert lfda("trails", store, "--all", "--name", "b").stdout == sound[1][0]

        lfda("verify", store, "--repair")
        assert path.suffix != ".json" or path.exists()
        assert path.suffix in (".zip", ".json") or path.read_bytes() == content


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("part", ["mask/c.0.0.0", "objects/c.0.0.0", "record/c.0", "zarr.json", "../zarr.json"])
def test_all_but_pixels_is_repaired_without_the_archive(sound, store, part, damage):
    DAMAGES[damage](store / GROUP / part)
    with away(sound[0].with_name("in")):
        assert f"lfda-stream verify {store} --repair" in lfda("detect", store, "--name", "b", status=1).stderr
        assert Path(part).name in lfda("verify", store, status=1).stderr
        assert "the store is sound" in lfda("verify", store, "--repair").stderr
        lfda("detect", store, "--name", "b")
    assert lfda("trails", store, "--all", "--name", "b").stdout == sound[1][0]


@pytest.mark.parametrize("part", ["image/zarr.json", "time/c.0", "../spare.zip", "../../../results/zarr.json"])
def test_what_only_other_readers_need_is_checked_too(store, part):
    flip_a_bit(store / GROUP / part, 0.4)
    assert len(verify_store(store, jobs=1).failures) == 1
    assert len(verify_store(store, repair=True, jobs=1).repaired) == 1
    assert np.array_equal(xarray.open_zarr(store, group=GROUP, consolidated=False, chunks=None).image[1], small_sky(1))


def test_each_damaged_frame_is_named_and_those_with_a_file_are_rebuilt(sound, store):
    for index in (1, 2):
        DAMAGES["cut"](store / GROUP / f"image/c.{index}.0.0")
    named = re.findall(r"-(\d{4})\.fits \(.*is damaged", lfda("verify", store, status=1).stderr)
    assert named == ["0012", "0013"]
    with away(sound[0].with_name("in") / "frame-r-000001-1-0013.fits"):
        assert re.findall(r"-(\d{4})\.fits \(.*is damaged", lfda("verify", store, "--repair", status=1).stderr) == [
            "0013"
        ]
        assert np.array_equal(open_store(store).image[:2], [small_sky(0, trail=True), small_sky(1)])
        with pytest.raises(InputError, match="verify"):
            open_store(store).image[2].load()
        assert tables(store) == sound[1]
    lfda("verify", store, "--repair")
    assert np.array_equal(open_store(store).image[2], small_sky(2))


def test_a_frame_is_rebuilt_from_an_archive_that_has_moved(sound, store):
    DAMAGES["lost"](store / GROUP / "image/c.1.0.0")
    with away(sound[0].with_name("in")) as moved:
        lfda("ingest", moved, "-o", store)
        lfda("verify", store, "--repair")
    assert np.array_equal(open_store(store).image[1], small_sky(1))


@pytest.mark.parametrize(
    "part", [f"{GROUP}/mask/c.0.0.0", f"{GROUP}/record/c.0", "shards/00000/zarr.json", "plan/00000/zarr.json"]
)
def test_a_shard_without_a_spare_is_repaired_from_its_files(sound, store, part):
    as_format_1(store)
    DAMAGES["cut"](store / part)
    lfda("verify", store, status=1)
    lfda("verify", store, "--repair")
    assert tables(store) == sound[1]
    assert np.array_equal(open_store(store).mask, open_store(sound[0]).mask)
    assert len(list(store.glob("shards/*/spare.zip"))) == 2


def test_a_shard_is_never_rebuilt_with_fewer_frames(sound, store):
    as_format_1(store)
    DAMAGES["cut"](store / GROUP / "record/c.0")
    with away(sound[0].with_name("in") / "frame-r-000001-1-0013.fits"):
        assert "Restore it from a backup" in lfda("verify", store, "--repair", status=1).stderr
    assert len(list(store.glob(f"{GROUP}/image/c.*"))) == 3


@pytest.mark.parametrize("part", [".", "plan/00000", "shards/00000", GROUP, "results/full"])
def test_a_flipped_bit_in_metadata_without_a_checksum_gives_no_traceback(store, part):
    as_format_1(store)
    path = store / part / "zarr.json"
    content = path.read_bytes()
    for place in np.linspace(0, 1, 25):
        flip_a_bit(path, place, int(1000 * place) % 5)
        for command in ("status", "frames"):
            done = lfda(command, store, status=None)
            assert done.exit_code == 0 or "--repair" in done.stderr
        path.write_bytes(content)


def test_a_flipped_format_number_is_damage(store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"lfda_stream_format": 3', '"lfda_stream_format": 7'))
    assert obey(lfda("status", store, status=2).stderr)
    assert len(rows("frames", store)) == 6
