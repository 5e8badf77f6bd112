"""Whatever befalls a run, the same command finishes it with the result of an unbroken one."""

import json
import os
import resource
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from lfda_stream import frame_table, open_store
from lfda_stream.core import atomic
from lfda_stream.store.root import FORMAT, Store
from tests.commands import (
    DAMAGES,
    PROGRAM,
    leftovers,
    lfda,
    rows,
    run,
    searched,
    small_sky,
    tables,
    write_frames,
    write_image,
)

INTERRUPT = [sys.executable, Path(__file__).with_name("interrupt.py")]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    write_frames(folder, 9)
    return folder


@pytest.fixture(scope="module")
def unbroken(archive, tmp_path_factory):
    return searched(archive, tmp_path_factory.mktemp("unbroken"))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sky.zarr"


@pytest.mark.parametrize(("harm", "status"), [("ctrl-c", 130), ("terminate", 130), ("kill-9", -9)])
def test_an_interrupted_ingest_is_finished_by_the_same_command(archive, unbroken, store, harm, status):
    command = ["ingest", archive, "-o", store, "--shard-size", 3, "-j", 2]
    broken = run([*INTERRUPT, harm, 5, *command])  # returns only once the workers, which share its pipes, are gone
    assert broken.returncode == status
    assert "Traceback" not in broken.stderr
    assert bool(leftovers(store)) == (harm == "kill-9")
    assert "Stored 6 new frames" in lfda(*command[:-2]).stderr
    lfda("detect", store)
    assert tables(store) == unbroken
    assert not leftovers(store)


@pytest.mark.parametrize("harm", ["ctrl-c", "kill-9"])
def test_an_interrupted_search_is_finished_by_the_same_command(archive, unbroken, store, harm):
    lfda("ingest", archive, "-o", store, "--shard-size", 3)
    assert run([*INTERRUPT, harm, 5, "detect", store, "-j", 1]).returncode != 0
    assert "partial: 2 of 3 shards not searched (1-2)" in lfda("trails", store).stderr
    assert "Searched 6 frames; 3 had been searched before" in lfda("detect", store).stderr
    assert tables(store) == unbroken


def test_a_dead_worker_is_replaced(archive, unbroken, store):
    done = run([*INTERRUPT, "dead-worker", 1, "ingest", archive, "-o", store, "-j", 2])
    assert done.returncode == 0, done.stderr
    lfda("detect", store)
    assert tables(store) == unbroken


@pytest.mark.parametrize("room", [0, 50_000])
def test_a_full_disk_stops_the_ingest_and_blames_no_file(archive, unbroken, store, room):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    full = run([*PROGRAM, "ingest", archive, "-o", store, "-j", 2], preexec_fn=limit_file_size)
    assert full.returncode == 2
    assert "Make room" in full.stderr
    assert "Traceback" not in full.stderr
    assert not leftovers(store)
    assert searched(archive, store) == unbroken


def test_two_ingests_at_once_store_each_frame_once(archive, unbroken, store):
    command = [*PROGRAM, "ingest", archive, "-o", store, "--shard-size", 2, "-j", 1]
    with ThreadPoolExecutor() as pool:
        assert [done.returncode for done in pool.map(run, [command] * 2)] == [0, 0]
    assert "5 shards, 9 frames; 0 files failed" in lfda("status", store).stdout
    lfda("detect", store)
    assert tables(store) == unbroken


def test_two_processes_on_one_shard_leave_one_correct_shard(archive, unbroken, store):
    lfda("ingest", archive, "-o", store, "--plan")
    with ThreadPoolExecutor() as pool:
        both = list(pool.map(run, [[*PROGRAM, "detect", store, "--shard", 0, "-j", 1]] * 2))
    assert [done.returncode for done in both] == [0, 0]
    lfda("detect", store)
    assert tables(store) == unbroken
    assert not leftovers(store)


def test_a_writer_whose_work_is_swept_by_a_faster_one_carries_on(archive, unbroken, store, monkeypatch):
    from lfda_stream import ingest_files

    def rival_finishes_first(activity, done, total):
        if (done, total) == (2, 9):
            monkeypatch.setattr("socket.gethostname", lambda: "another-node")
            lfda("ingest", "-o", store, "--shard", 0)

    assert ingest_files(archive, store, shard_size=5, jobs=1, progress=rival_finishes_first).frames == 9
    lfda("detect", store)
    assert tables(store) == unbroken


def test_only_the_frame_that_failed_is_searched_again(archive, unbroken, store):
    lfda("ingest", archive, "-o", store)
    chunk = store / "shards/00000/128x512/image/c.3.0.0"
    kept = chunk.rename(store.parent / "kept")
    lfda("detect", store, status=1)
    failed = rows("frames", store)[3]
    assert (failed["outcome"], failed["reason"]) == ("failed", "damaged store")
    assert "Failed, damaged store: 1" in lfda("status", store).stdout
    kept.rename(chunk)
    assert "Searched 1 frame;" in lfda("detect", store).stderr
    assert tables(store) == unbroken


@pytest.mark.parametrize("damage", ["lost", "emptied", "cut"])
def test_damaged_results_count_as_not_searched(archive, unbroken, store, damage):
    searched(archive, store)
    DAMAGES[damage](store / "results/full/00000.search.zip")
    assert "partial" in lfda("trails", store).stderr
    lfda("detect", store)
    assert tables(store) == unbroken


def test_a_folder_that_is_not_a_store_is_left_alone(archive, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for command in (["ingest", archive, "-o", tmp_path], ["pbs", tmp_path, "-o", tmp_path / "j"]):
        assert "is not an lfda-stream store" in lfda(*command, status=2).stderr
    assert "No FITS images" in lfda("detect", tmp_path, status=2).stderr
    assert "is not an lfda-stream store" in lfda("ingest", archive, "-o", tmp_path / "thesis.tex", status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_another_zarr_group_is_not_a_store(archive, store):
    import zarr

    zarr.create_group(store, attributes={"title": "temperatures"})
    lfda("ingest", archive, "-o", store, status=2)
    assert [path.name for path in store.iterdir()] == ["zarr.json"]


@pytest.mark.parametrize("command", ["ingest", "detect", "status", "verify"])
def test_a_newer_format_is_refused(archive, store, command):
    lfda("ingest", archive, "-o", store, "--plan")
    Store(store).write_attributes(store, {"lfda_stream_format": FORMAT + 1})
    words = {"ingest": [archive, "-o", store], "verify": [store, "--repair"]}.get(command, [store])
    assert f"format {FORMAT + 1}, newer" in lfda(command, *words, status=2).stderr


def test_a_container_with_the_same_host_name_leaves_our_work_alone(archive, store):
    in_container = ["unshare", "--pid", "--fork", "--mount-proc"]
    if not shutil.which("unshare") or run([*in_container, "true"]).returncode:
        pytest.skip("needs the right to make a process namespace")
    lfda("ingest", archive, "-o", store, "--plan", "--shard-size", 5)
    with Store(store).staging(0) as stage:
        assert run([*in_container, *PROGRAM, "ingest", "-o", store, "--shard", 1, "-j", 1]).returncode == 0
        assert stage.exists()


def test_another_machines_work_goes_once_it_is_very_old(tmp_path):
    recent, old = (tmp_path / f"{atomic.SCRATCH_PREFIX}elsewhere+1+{name}+file" for name in "ab")
    recent.touch()
    old.touch()
    os.utime(old, (0, 0))
    atomic.sweep(tmp_path, lambda label: False)
    assert list(tmp_path.iterdir()) == [recent]


@pytest.mark.parametrize("command", ["report", "pbs"])
@pytest.mark.parametrize("room", [0, 300, 5000])
def test_a_folder_that_a_full_disk_left_half_written_is_finished(archive, store, tmp_path, command, room):
    searched(min(archive.glob("frame*")), store)
    words = [command, store, "-o", tmp_path / "out"]
    full = run([*PROGRAM, *words], preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert full.returncode == 2 or (command, room) == ("pbs", 5000)
    lfda(*words)
    assert (tmp_path / "out" / {"report": "index.html", "pbs": "submit.sh"}[command]).stat().st_size


@pytest.mark.parametrize("lost", [["plan"], ["plan", "shards"], ["plan", "shards", "results/full"]])
def test_the_last_shards_loss_shows_and_its_number_is_not_reused(archive, unbroken, store, lost):
    searched(archive, store, "--shard-size", 5)
    for part in lost:
        for path in store.glob(f"{part}/00001*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert "plan/00001/zarr.json is missing" in lfda("status", store).stdout
    table = lfda("trails", store, "--all", "--complete", status=int(len(lost) > 1))
    assert table.stdout in ("", unbroken[0])
    assert "--repair" in table.stderr
    assert "--repair" in lfda("ingest", archive, "-o", store, status=2).stderr
    lfda("verify", store, "--repair", status=int(len(lost) == 2))  # only the results still know of the lost frames
    assert searched(archive, store) == unbroken


def test_a_lost_shard_shows_wherever_frames_are_listed(archive, unbroken, store):
    lfda("ingest", archive, "-o", store, "--shard-size", 5)
    shutil.rmtree(store / "shards/00000")
    for listing in (open_store, frame_table):
        with pytest.warns(UserWarning, match=r"1 of 2 shards \(0\) lost"):
            listing(store)
    assert "lost" in lfda("frames", store).stderr
    assert "shards/00000 is missing" in lfda("detect", store, status=1).stderr
    lfda("verify", store, "--repair")
    assert searched(archive, store) == unbroken


def test_frames_are_stored_again_if_only_their_copies_were_noted(archive, unbroken, store, tmp_path):
    first = shutil.copytree(archive, tmp_path / "first")
    lfda("ingest", first, "-o", store)
    lfda("ingest", archive, "-o", store)
    shutil.rmtree(first)
    shutil.rmtree(store / "shards/00000")
    lfda("ingest", "-o", store, status=1)
    assert "Stored 9 new frames" in lfda("ingest", archive, "-o", store).stderr
    assert searched(archive, store) == unbroken


def test_stray_folders_among_the_results_stop_nothing(archive, unbroken, store):
    searched(archive, store)
    shutil.copytree(store / "results/full", store / "results/full copy")
    for name in (".ipynb_checkpoints", "notes"):
        (store / "results" / name).mkdir()
        (store / "results" / name / "mine.txt").write_text("mine")
    assert tables(store) == unbroken
    assert "no sets of results: full copy, notes" in lfda("status", store).stdout
    assert "not results" in lfda("detect", store, "--name", "notes", "--overwrite", status=2).stderr
    assert (store / "results/notes/mine.txt").exists()


def test_a_junk_file_adds_no_shard_and_is_forgotten_once_it_is_deleted(store, tmp_path):
    write_frames(tmp_path / "in", 1)
    junk = tmp_path / "in" / "junk.fits"
    for text in ("junk", "junk", "other junk"):
        junk.write_text(text)
        assert "junk.fits is not FITS" in lfda("ingest", junk.parent, "-o", store, status=1).stderr
    assert len(Store(store).shards()) == 1
    lfda("detect", store)
    junk.parent.rename(tmp_path / "unmounted")
    assert "lacks 1 input" in lfda("trails", store).stderr
    (tmp_path / "unmounted").rename(junk.parent)
    junk.unlink()
    assert lfda("trails", store).stderr == ""
    assert json.loads(lfda("status", store, "--json").stdout)["failed_and_removed"] == 1


@pytest.mark.parametrize("preallocated", [False, True])
def test_a_mosaic_that_was_caught_half_written_is_completed(store, tmp_path, preallocated):
    mosaic = tmp_path / "mosaic.fits"
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(small_sky(n).image) for n in range(3))]).writeto(mosaic)
    whole = mosaic.read_bytes()
    mosaic.write_bytes(whole[: whole.rindex(b"XTENSION")].ljust(len(whole) if preallocated else 0, b"\0"))
    assert "Stored 2 new frames" in lfda("ingest", mosaic, "-o", store).stderr
    mosaic.write_bytes(whole)
    assert "Stored 1 new frame" in lfda("ingest", mosaic, "-o", store).stderr
    assert "1 already stored" in lfda("ingest", mosaic, "-o", store).stderr
    assert [frame["hdu"] for frame in rows("frames", store)] == ["1", "2", "3"]


def test_what_is_passed_over_is_called_by_its_name(store, tmp_path):
    write_image(tmp_path / "in" / "field.rms.fits", np.ones((50, 50), "f4"))
    assert "1 with only weights, masks or noise maps" in lfda("ingest", tmp_path / "in", "-o", store).stderr


def test_a_frame_that_reached_the_limit_on_candidates_is_mentioned_everywhere(store, tmp_path):
    sky = small_sky(1)
    for y in range(10, 100, 20):
        sky = sky.with_trail((0, y), (511, y + 20), peak=0.7)
    lfda("ingest", write_image(tmp_path / "a.fits", sky.image), "-o", store)
    commands = [["detect", store, "--set", "faint.max_candidates=1"], ["status", store], ["trails", store]]
    for words in [*commands, *([command, store, "-o", tmp_path / command] for command in ("masks", "report"))]:
        assert "1 frame reached the limit on candidates" in lfda(*words).output
    assert "1 frame reached the limit" in (tmp_path / "report" / "index.html").read_text()
