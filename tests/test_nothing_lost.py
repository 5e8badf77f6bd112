"""Whatever befalls a run, the same command finishes it with the result of an unbroken one."""

import itertools
import resource
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lfda_stream import InputError, open_store
from tests.commands import PROGRAM, leftovers, lfda, rows, run, searched, tables, write_frames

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


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 20] ^= 1
    path.write_bytes(content)


DAMAGES = {
    "lost": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "changed": flip_a_byte,
}


CHUNKS = ["image/c.0.0.0", "mask/c.0.0.0", "objects/c.0.0.0", "record/c.0"]


@pytest.mark.parametrize(
    ("part", "damage"), [*itertools.product(CHUNKS, DAMAGES), ("zarr.json", "lost"), ("../zarr.json", "cut")]
)
def test_damage_is_an_error_whose_remedy_works(archive, unbroken, store, part, damage):
    lfda("ingest", archive, "-o", store, "--shard-size", 5)
    DAMAGES[damage](store / "shards/00000/128x512" / part)
    message = lfda("detect", store, status=1).stderr
    assert "The store is damaged" in message
    assert f"lfda-stream ingest -o {store}" in message
    assert [row["field"] for row in rows("trails", store)][-1] == "17"  # the other shard was searched
    if "objects" not in part:
        with pytest.raises(InputError, match="damaged"):
            open_store(store).load()
    shutil.rmtree(store / "shards/00000")
    lfda("ingest", "-o", store)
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
    for command in (["ingest", archive, "-o", tmp_path], ["detect", tmp_path], ["pbs", tmp_path, "-o", tmp_path / "j"]):
        assert "is not an lfda-stream store" in lfda(*command, status=2).stderr
    assert "is not an lfda-stream store" in lfda("ingest", archive, "-o", tmp_path / "thesis.tex", status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_another_zarr_group_is_not_a_store(archive, store):
    import zarr

    zarr.create_group(store, attributes={"title": "temperatures"})
    lfda("ingest", archive, "-o", store, status=2)
    assert [path.name for path in store.iterdir()] == ["zarr.json"]


def test_a_newer_format_is_refused(archive, store):
    lfda("ingest", archive, "-o", store, "--plan")
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"lfda_stream_format": 1', '"lfda_stream_format": 2'))
    for command in (["ingest", archive, "-o", store], ["detect", store], ["status", store]):
        assert "format 2, newer" in lfda(*command, status=2).stderr
