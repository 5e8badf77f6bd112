import bz2
import json
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

from lfda_stream import ingest_files, open_store
from lfda_stream.simulate import Place, write_frame
from tests.commands import lfda, rows, small_sky, write_frames, write_image


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sky.zarr"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "frames"


def status(store):
    return json.loads(lfda("status", store, "--json").stdout)


def test_the_summary_counts_each_kind_of_mask(folder, store):
    write_frames(folder, 2, compress=True)
    write_frame(folder, small_sky(5), Place("g", 2, 40))
    (folder / "notes.txt").write_text("clear night")
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])]).writeto(folder / "table.fits")
    done = lfda("ingest", folder, "-o", store)
    assert "Stored 3 new frames in 1 shard." in done.stderr
    assert "Masks: 2 from an SDSS photoObj, 1 from sources found in the image." in done.stderr
    assert "Skipped: 3 of other kinds, 1 without an image." in done.stderr
    assert done.stdout == ""


def test_running_again_adds_only_what_is_new(folder, store):
    paths = write_frames(folder, 3)
    assert ingest_files(paths[:2], store, jobs=1).frames == 2
    assert ingest_files(folder, store, jobs=1).frames == 1
    assert "3 already stored" in lfda("ingest", folder, "-o", store).stderr
    assert status(store)["shards"]["planned"] == 2


@pytest.mark.parametrize("way", ["together", "in small shards", "one by one", "planned apart, ingested backwards"])
def test_copies_of_a_frame_count_once(folder, store, tmp_path, way):
    [plain] = write_frames(folder, 1)
    packed = plain.with_name(f"{plain.name}.bz2")
    packed.write_bytes(bz2.compress(plain.read_bytes()))
    copies = [plain, packed, shutil.copytree(folder, tmp_path / "mirror") / plain.name]
    if way in ("together", "in small shards"):
        lfda("ingest", *copies, plain, "-o", store, "--shard-size", 9 if way == "together" else 1)
    for copy in copies:
        lfda("ingest", copy, "-o", store, *["--plan"] * way.startswith("planned"))
    for shard in (2, 1, 0) if way.startswith("planned") else ():
        lfda("ingest", "-o", store, "--shard", shard)
    lfda("detect", store)
    assert len(rows("frames", store)) == len(rows("trails", store)) == open_store(store).sizes["frame"] == 1
    assert way.startswith("planned") or status(store)["frames"]["ingested"] == 1


def test_different_files_with_one_name_are_both_kept(folder, store):
    for seed, night in enumerate(["monday", "tuesday"]):
        write_image(folder / night / "image.fits", small_sky(seed).image)
    lfda("ingest", folder, "-o", store)
    frames = rows("frames", store)
    assert [frame["source"] for frame in frames] == ["image.fits"] * 2
    assert len({frame["frame_id"] for frame in frames}) == 2


def test_a_changed_file_is_reported_and_a_touched_one_is_not(folder, store):
    touched, changed = write_frames(folder, 2)
    lfda("ingest", folder, "-o", store)
    os.utime(touched, (0, 0))
    write_frame(folder, small_sky(99), Place("r", 1, 12), compress=False)
    message = lfda("ingest", folder, "-o", store, status=1).stderr
    assert f"{changed} has changed since it was stored" in message
    assert touched.name not in message
    assert np.array_equal(open_store(store).image[1], small_sky(1).image)


SPOILERS = {
    "cut": lambda data: data[: len(data) // 2],
    "corrupt": lambda data: data[:500] + bytes(50) + data[550:],
    "empty": lambda data: b"",
    "html": lambda data: b"<!DOCTYPE html><html><body>503 Service Unavailable</body></html>",
}


@pytest.mark.parametrize("spoil", SPOILERS)
def test_a_bad_file_is_recorded_and_tried_again(folder, store, spoil):
    bad, *_ = write_frames(folder, 3, compress=True)
    good_bytes = bad.read_bytes()
    bad.write_bytes(SPOILERS[spoil](good_bytes))
    for _attempt in range(2):
        assert bad.name in lfda("ingest", folder, "-o", store, status=1).stderr
        state = status(store)
        assert (state["files"], state["frames"]["ingested"]) == ({"planned": 3, "failed": 1}, 2)
    [(cause, [failure])] = state["failures"].items()
    assert failure["path"] == str(bad)
    assert f"Failed, {cause}: 1" in lfda("status", store).stdout
    lfda("detect", store)
    assert "lacks 1 input that failed" in lfda("trails", store).stderr
    bad.write_bytes(good_bytes)
    assert "Stored 1 new frame" in lfda("ingest", folder, "-o", store).stderr
    assert status(store)["failures"] == {}


def test_an_unreadable_catalogue_fails_its_frame_alone(folder, store):
    write_frames(folder, 2)
    catalog = min(folder.glob("photoObj*"))
    catalog.write_bytes(catalog.read_bytes()[:4000])
    assert catalog.name in lfda("ingest", folder, "-o", store, status=1).stderr
    assert status(store)["frames"]["ingested"] == 1


def test_other_hdus_can_be_added_later(folder, store):
    folder.mkdir()
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(small_sky(n).image) for n in range(3))]).writeto(folder / "m.fits")
    lfda("ingest", folder, "-o", store, "--hdu", 2)
    assert "Stored 2 new frames" in lfda("ingest", folder, "-o", store).stderr
    assert sorted(frame["hdu"] for frame in rows("frames", store)) == ["1", "2", "3"]
    assert status(store)["files"]["planned"] == 1


def test_another_catalogue_for_stored_files_is_not_ignored_in_silence(folder, store):
    write_frames(folder, 1)
    lfda("ingest", folder, "-o", store)
    assert "with another catalogue" in lfda("ingest", folder, "-o", store, "--catalog", "none").stderr


def test_a_mistyped_input_is_named_while_the_others_go_on(folder, store):
    write_frames(folder, 1)
    assert "'framse' does not exist" in lfda("ingest", "framse", "-o", store, status=2).stderr
    assert not store.exists()
    assert "Stored 1 new frame" in lfda("ingest", "framse", folder, "-o", store, status=1).stderr


def test_a_pipe_named_like_fits_fails_without_a_hang(folder, store):
    write_frames(folder, 1)
    os.mkfifo(folder / "pipe.fits")
    assert "not a regular file" in lfda("ingest", folder, "-o", store, status=1).stderr


def test_a_planned_shard_needs_only_its_own_part_of_the_plan(folder, store):
    write_frames(folder, 4)
    planned = lfda("ingest", folder, "-o", store, "--plan", "--shard-size", 2).stderr
    assert "Planned 2 shards with 4 files" in planned
    assert "MB of store" in planned
    assert "core-hours" in planned
    (store / "plan/00000/zarr.json").write_text("")
    assert "Stored 2 new frames" in lfda("ingest", "-o", store, "--shard", 1).stderr
    assert "Its shards are 0 to 1" in lfda("ingest", "-o", store, "--shard", 2, status=2).stderr
    assert "--codec needs an INPUT" in lfda("ingest", "-o", store, "--codec", "pcodec", status=2).stderr


@pytest.mark.parametrize("damaged", [False, True])
def test_workers_that_share_a_mosaic_store_what_one_does(tmp_path, damaged):
    images = [
        fits.CompImageHDU(np.random.default_rng(n).integers(10**6, size=(640, 640), dtype="i4")) for n in range(9)
    ]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(mosaic := tmp_path / "mosaic.fits")
    if damaged:
        *before, after = mosaic.read_bytes().split(b"RICE_1", 5)
        mosaic.write_bytes(b"RICE_1".join(before) + b"NONE_1" + after)
    assert mosaic.stat().st_size > 2**23
    for jobs in (1, 2):
        said = lfda("ingest", mosaic, "-o", tmp_path / str(jobs), "-j", jobs, status=int(damaged)).stderr
        assert f"Stored {4 if damaged else 9} new frames" in said
    one, two = ((tmp_path / name / "shards/00000/zarr.json").read_text() for name in "12")
    assert one == two
