"""Results outlive the frames that they came from, and no part of a result set is lost in silence."""

import shutil
from dataclasses import replace

import pytest

from lfda_stream import trail_table, verify_store
from lfda_stream.simulate import Place, write_frame
from lfda_stream.store.result_sets import Found, Results
from lfda_stream.store.root import Store
from tests.commands import DAMAGES, as_format_1, lfda, rows, searched, small_sky, tables, write_frames
from tests.results import test_identify

LOST = "frame-r-000001-1-0011"  # it has a trail


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sky.zarr"


@pytest.fixture
def frames(tmp_path, store):
    """The files of a searched store of one shard."""
    paths = write_frames(tmp_path / "in", 4)
    searched(tmp_path / "in", store)
    return paths


@pytest.mark.parametrize("harm", ["gone", "changed", "all gone", "gone, in format 1", "gone, with the plan"])
def test_a_frame_that_cannot_be_restored_is_named_and_keeps_its_results(frames, store, tmp_path, harm):
    before = lfda("trails", store, "--all").stdout
    archive = shutil.copytree(tmp_path / "in", tmp_path / "archive")
    if "format 1" in harm:
        as_format_1(store)
    for folder in ["shards/00000", "plan/00000"][: 1 + ("plan" in harm)]:
        shutil.rmtree(store / folder)
    for path in frames if harm == "all gone" else frames[:1]:
        path.unlink()
    if harm == "changed":
        write_frame(tmp_path / "in", small_sky(7), Place("r", 1, 11), compress=False)
    for options in (["--repair"], []):
        said = lfda("verify", store, *options, status=1).stderr
        assert LOST in said
        assert "sound" not in said
        assert ("0012" in said) == (harm in ("all gone", "gone, with the plan"))
        lfda("detect", store)
        assert lfda("trails", store, "--all", "--complete").stdout == before
    assert LOST in lfda("report", store, "-o", tmp_path / "report", status=1).stderr
    assert "Wrote 2 masks" in lfda("masks", store, "-o", tmp_path / "masks").stderr

    lfda("ingest", archive, "-o", store)
    assert "4 frames" in lfda("verify", store).stderr
    lfda("detect", store)
    assert lfda("trails", store, "--all", "--complete").stdout == before
    lfda("report", store, "-o", tmp_path / "report")


def test_a_file_that_is_put_back_is_restored_by_the_next_repair(frames, store, tmp_path):
    before = tables(store)
    shutil.rmtree(store / "shards/00000")
    moved = frames[0].rename(tmp_path / "moved")
    assert [failure.path for failure in verify_store(store, repair=True, jobs=1).failures] == [str(frames[0])]
    lfda("detect", store)
    moved.rename(frames[0])
    assert LOST in lfda("verify", store, "--repair").stderr
    assert "Searched 0 frames" in lfda("detect", store).stderr
    assert tables(store) == before


@pytest.mark.parametrize("command", [["ingest", "-o"], ["detect", "--shard", 0], ["detect", "--keep", "trails"]])
def test_results_are_kept_whichever_command_ingests_a_lost_shard_again(frames, store, command):
    before = rows("trails", store)
    shutil.rmtree(store / "shards/00000")
    frames[0].unlink()
    assert LOST in lfda(*command, store, status=1).stderr
    lfda("detect", store)
    assert rows("trails", store) == before
    lfda("detect", store, "--overwrite")
    assert len(rows("trails", store)) == 1
    lfda("verify", store)


@pytest.mark.parametrize("harm", ["gone", "changed"])
def test_a_loss_is_told_even_without_results(frames, store, tmp_path, harm):
    for folder in ("shards/00000", "results/full"):
        shutil.rmtree(store / folder)
    frames[0].unlink()
    if harm == "changed":
        write_frame(tmp_path / "in", small_sky(7), Place("r", 1, 11), compress=False)
    assert (LOST if harm == "gone" else "has changed") in lfda("verify", store, "--repair", status=1).stderr


def test_the_pieces_that_following_found_in_a_lost_frame_are_kept(frames, store):
    results = Results.open(Store.open(store))
    blind = results.step(0, "search").detections(curves=True)[0]
    piece = replace(blind, trail_id=f"{blind.trail_id}f", trail=replace(blind.trail, found_by="follow"))
    results.write_step(0, "follow", results.step(0, "follow").inputs_digest, Found(detections=[piece]))
    shutil.rmtree(store / "shards/00000")
    frames[0].unlink()
    lfda("verify", store, "--repair", status=1)
    for _ in range(2):
        assert "3 trails" in lfda("detect", store).stderr
        assert [row["trail_id"] for row in rows("trails", store) if row["found_by"] == "follow"] == [piece.trail_id]


@pytest.fixture
def identify(tmp_path, store):
    """The command that has named the one trail of a store."""
    frame = test_identify.write_frame(tmp_path / "a.fits")
    searched(frame, store)
    orbits = test_identify.write_elements(tmp_path / "orbits.csv", {"ONE": test_identify.along(frame)})
    lfda("identify", store, "--orbits", orbits)
    return ["identify", store, "--orbits", orbits]


def spoil_the_trails(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"trails.json") + 30] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [DAMAGES["emptied"], DAMAGES["cut"], spoil_the_trails])
def test_lost_names_are_told_until_identify_has_run_again(identify, store, tmp_path, damage):
    damage(store / "results/full/00000.names.zip")
    remedy = f"lfda-stream identify {store}"
    for _ in ("before the repair", "after it"):
        refusal = lfda("trails", store, "--complete", status=1)
        assert (refusal.stdout, remedy in refusal.stderr) == ("", True)
        for words in (["trails"], ["status"], ["detect"], ["report", "-o", tmp_path / "report"]):
            assert remedy in lfda(*words, store).output
        with pytest.warns(UserWarning, match=remedy):
            trail_table(store)
        assert remedy in lfda("verify", store, "--repair").stderr
    other_year = test_identify.along(test_identify.write_frame(tmp_path / "b.fits", test_identify.DUSK + 365))
    lfda(*identify[:-1], test_identify.write_elements(tmp_path / "other.csv", {"TWO": other_year}))
    lfda("trails", store, "--complete", status=1)
    lfda(*identify)
    assert rows("trails", store, "--complete")[0]["satellite"] == "ONE"
    assert remedy not in lfda("verify", store).stderr


def test_names_outlive_their_frame(identify, store, tmp_path):
    shutil.rmtree(store / "shards/00000")
    (tmp_path / "a.fits").unlink()
    lfda("verify", store, "--repair", status=1)
    for command in (["detect", store], identify):
        lfda(*command)
        assert rows("trails", store, "--complete")[0]["satellite"] == "ONE"


@pytest.mark.parametrize("step", ["search", "follow"])
def test_no_pixels_are_dropped_while_another_sets_trails_are_unreadable(frames, store, step):
    DAMAGES["cut"](store / f"results/full/00000.{step}.zip")
    assert "--repair" in lfda("detect", store, "--name", "b", "--keep", "trails", status=1).stderr
    assert len(list(store.glob("shards/*/*/image/c.*"))) == 4
