import json
import os
import re

import numpy as np
import pytest

from lfda_stream import InputError, Params, detect_store, frame_table, ingest_files, open_store, stages, trail_table
from lfda_stream.core.arrays import CATALOG_OBJECT
from lfda_stream.results.gather import gather
from lfda_stream.simulate import Place, Sky, write_frame
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store
from tests.commands import flip_a_bit, lfda, rows, searched, small_sky, tables, write_frames, write_image


@pytest.fixture
def archive(tmp_path):
    write_frames(tmp_path / "archive", 5)
    return tmp_path / "archive"


@pytest.fixture
def store(archive, tmp_path):
    ingest_files(archive, tmp_path / "sky.zarr", shard_size=2, jobs=1)
    return tmp_path / "sky.zarr"


def test_each_trail_gets_a_row_and_each_frame_an_outcome(store, archive, tmp_path):
    lfda("ingest", write_image(archive / "blank.fits", np.zeros((100, 100), "f4")), "-o", store)
    assert {frame["outcome"] for frame in rows("frames", store)} == {"not searched"}
    done = lfda("detect", store, "-o", tmp_path / "new" / "trails.csv")
    assert "2 trails. Frames: 2 with trails, 3 without, 1 skipped." in done.stderr
    assert (tmp_path / "new" / "trails.csv").read_text() == lfda("trails", store).stdout
    first, second = trail_table(store)
    assert (first["field"], second["field"]) == (11, 14)
    assert [first[end] for end in ("x1", "y1", "x2", "y2")] == pytest.approx([0, 30, 511, 100], abs=3)
    frames = frame_table(store)
    assert list(frames["outcome"]) == ["trails", "none", "none", "trails", "none", "skipped"]
    assert frames["reason"][-1] == "blank"
    assert list(frames["noise"][:5]) == pytest.approx([0.025] * 5, rel=0.2)
    assert frames["unmasked_deg2"][0] == pytest.approx(frames["unmasked_px"][0] * (0.396 / 3600) ** 2, rel=0.01)
    assert frames["mjd_start"][0] < first["mjd_start"] < first["mjd_end"] < frames["mjd_end"][0]


def test_results_depend_on_neither_workers_nor_shards_nor_codec(store, archive, tmp_path):
    lfda("detect", store, "-j", 2)
    assert tables(store) == searched(archive, tmp_path / "other", "--shard-size", 99, "--codec", "pcodec", "-j", 2)


def test_work_that_is_done_is_not_done_again(store, archive):
    assert detect_store(store, jobs=1).searched == 5
    ingest_files(write_frame(archive, small_sky(7, trail=True), Place("g", 4, 90)), store, jobs=1)
    again = detect_store(store, jobs=1)
    assert (again.searched, again.trails, again.outcomes.total()) == (1, 3, 6)


def test_results_with_other_parameters_are_neither_mixed_nor_replaced_unasked(store):
    strict = ["--set", "faint.min_length_px=1000"]
    lfda("detect", store)
    assert "faint.min_length_px was 18.0, not 1000.0" in lfda("detect", store, *strict, status=2).stderr
    assert "method was full" in lfda("detect", store, "--method", "paper", "--name", "full", status=2).stderr
    lfda("detect", store, *strict, "--name", "strict")
    assert (len(rows("trails", store)), len(rows("trails", store, "--name", "strict"))) == (2, 0)
    lfda("detect", store, *strict, "--overwrite")
    assert rows("trails", store) == []


def test_rejected_candidates_are_listed_on_request(tmp_path):
    write_image(tmp_path / "a.fits", Sky((400, 500)).with_bright_star((250, 200), spike_px=200, angle_deg=30).image)
    searched(tmp_path, tmp_path / "store")
    rejected = rows("trails", tmp_path / "store", "--all")
    assert rejected
    assert all(row["rejected_by"] and not row["event_id"] for row in rejected)
    assert rows("trails", tmp_path / "store") == []


def test_the_only_set_is_the_default_and_otherwise_full(store):
    assert "has no results yet" in lfda("trails", store, status=2).stderr
    lfda("detect", store, "--method", "paper")
    assert rows("trails", store) == rows("trails", store, "--name", "paper")
    lfda("detect", store, "--method", "paper", "--name", "again")
    assert "one of: again, paper" in lfda("trails", store, status=2).stderr
    assert "cannot be named" in lfda("detect", store, "--name", "../up", status=2).stderr


def test_changed_mask_parameters_need_no_new_ingest(store, archive, tmp_path):
    wide = Params(mask={"margin_px": 25})
    ingest_files(archive, tmp_path / "wide", params=wide, jobs=1)
    stored, redrawn = (stages(store, "0012", params=params).mask for params in (None, wide))
    assert np.count_nonzero(redrawn & CATALOG_OBJECT) > 2 * np.count_nonzero(stored & CATALOG_OBJECT)
    assert np.array_equal(redrawn, open_store(tmp_path / "wide").mask[1])
    for place in (store, tmp_path / "wide"):
        detect_store(place, method="paper", params=wide, jobs=1)
    assert tables(store) == tables(tmp_path / "wide")


def test_a_trail_keeps_its_curves(store):
    from lfda_stream import find_trails

    detect_store(store, jobs=1)
    gathered = gather(Results.open(Store.open(store)))
    [stored] = gathered.with_curves(gathered.trails[:1])
    frame = open_store(store).isel(frame=0)
    [direct] = find_trails(frame.image, frame.mask)
    assert stored.trail.profile.value == pytest.approx(direct.profile.value, abs=0.01)
    assert stored.trail.light_curve.position == pytest.approx(direct.light_curve.position, abs=0.5)


def test_an_unfinished_store_says_so(archive, tmp_path):
    store, table = tmp_path / "planned", tmp_path / "trails.csv"
    lfda("ingest", archive, "-o", store, "--plan", "--shard-size", 2)
    assert "no ingested shard" in lfda("detect", store, status=2).stderr
    lfda("detect", store, "--shard", 1)
    assert "partial, with 2 shards to ingest" in lfda("detect", store).stderr
    assert "partial: 2 of 3 shards not searched (0, 2)" in lfda("trails", store).stderr
    with pytest.warns(UserWarning, match="partial"):
        assert len(trail_table(store)) == 1
    lfda("trails", store, "--complete", "-o", table, status=1)
    assert not table.exists()
    state = json.loads(lfda("status", store, "--json").stdout)
    assert state["shards"] == {"planned": 3, "ingested": 1, "not_ingested": [0, 2]}
    assert state["results"]["full"]["frames"] == {"searched": 2, "trails": 1, "none": 1, "skipped": 0, "failed": 0}


class TestKeepTrails:
    @pytest.fixture
    def thinned(self, archive, tmp_path):
        lfda("ingest", archive, "-o", tmp_path / "thinned", "--plan", "--shard-size", 2)
        lfda("detect", tmp_path / "thinned", "--keep", "trails")
        return tmp_path / "thinned"

    def test_only_frames_with_a_trail_keep_their_pixels(self, thinned, store):
        assert [path.name for path in sorted(thinned.glob("shards/*/*/image/c*"))] == ["c.0.0.0", "c.1.0.0"]
        lfda("detect", store)
        assert tables(thinned) == tables(store)

    def test_a_dropped_frame_is_read_from_its_file(self, thinned, store):
        assert open_store(thinned).image.equals(open_store(store).image)

    def test_a_dropped_frame_whose_file_is_gone_or_changed_says_so(self, thinned, archive):
        (archive / "frame-r-000001-1-0012.fits").unlink()
        write_frame(archive, small_sky(50), Place("r", 1, 13), compress=False)
        message = lfda("detect", thinned, "--method", "paper", status=1).stderr
        assert "its file is gone" in message
        assert "has changed since" in message
        assert [frame["reason"] for frame in rows("frames", thinned, "--name", "paper")] == [
            "",
            *["pixels gone"] * 2,
            "",
            "",
        ]

    @pytest.mark.parametrize("fate", ["is gone", "has changed"])
    def test_the_only_copy_of_a_frame_is_kept(self, store, archive, fate):
        path = archive / "frame-r-000001-1-0012.fits"
        before = path.stat()
        flip_a_bit(path, 0.5)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        if fate == "is gone":
            path.unlink()
        said = lfda("detect", store, "--keep", "trails").stderr
        assert re.search(f"kept the pixels of 1 frame .* {fate}", said)
        assert len(list(store.glob("shards/*/*/image/c*"))) == 3
        assert np.array_equal(open_store(store).image[1], small_sky(1).image)

    def test_a_moved_archive_is_attached_by_ingesting_it(self, thinned, archive):
        moved = archive.rename(archive.with_name("moved"))
        assert lfda("verify", thinned, status=1).stderr.count("ingest it from its new place") == 3
        assert "5 repeating a stored frame" in lfda("ingest", moved, "-o", thinned).stderr
        assert np.array_equal(open_store(thinned).image[1], small_sky(1).image)
        lfda("verify", thinned)

    def test_a_lost_frame_does_not_pass_for_a_dropped_one(self, thinned):
        (thinned / "shards/00000/128x512/image/c.0.0.0").unlink()
        assert "0011.fits" in lfda("verify", thinned, status=1).stderr

    def test_the_trails_of_other_results_keep_theirs_too(self, thinned):
        lfda("detect", thinned, "--keep", "trails", "--name", "strict", "--set", "faint.min_length_px=1000")
        assert len(list(thinned.glob("shards/*/*/image/c*"))) == 2


class TestStages:
    def test_a_store_a_file_and_a_dataset_give_the_same(self, store, archive):
        by_name = stages(store, "1-0014")
        assert by_name.sizes["candidate"] == 1
        assert by_name.identical(stages(store, by_name.attrs["frame_id"]))
        assert by_name.identical(stages(archive / "frame-r-000001-1-0014.fits"))
        assert by_name.identical(stages(open_store(store).sel(field=14)))

    def test_an_array_with_its_mask(self):
        image = small_sky(1).image
        assert stages(image, mask=np.ones(image.shape, bool) * (np.arange(512) < 9)).mask[:, :9].all()

    @pytest.mark.parametrize(("query", "words"), [("r-000001", "several frames that fit"), ("nothing", "has no frame")])
    def test_a_name_must_fit_one_frame(self, store, query, words):
        with pytest.raises(InputError, match=words):
            stages(store, query)
