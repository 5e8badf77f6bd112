"""A live night: the real program, on a folder that fills while it runs."""

import contextlib
import os
import queue
import shutil
import signal
import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest

from lfda_stream import InputError, open_store, watch_folder
from lfda_stream.results.gather import gather
from lfda_stream.results.tables import write_trail_table
from lfda_stream.simulate import Place, Run
from lfda_stream.store.open_shard import OpenShard
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store
from lfda_stream.watch import arrivals
from lfda_stream.watch.live_table import TableFile
from tests.commands import PROGRAM, leftovers, lfda, rows, searched, small_sky, tables, write_frames, write_image
from tests.waiting import PATIENCE_S, wait_for


@contextlib.contextmanager
def program(*words):
    command = [*PROGRAM, "watch", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        guard = threading.Timer(PATIENCE_S, process.kill)
        guard.start()
        try:
            assert any("Watching" in line for line in process.stderr)
            yield process
        finally:
            guard.cancel()
            process.kill()


@contextlib.contextmanager
def watching(folder, store, **choices):
    """In a thread. It gives the queue of the trails' rows, and the list of its messages."""
    trails, messages, stop, errors = queue.Queue(), [], threading.Event(), []

    def watch():
        try:
            choices.update(on_trail=trails.put, on_message=messages.append, stop=stop, jobs=1)
            messages.append(str(watch_folder(folder, store, **choices)))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        wait_for(lambda: errors or any("Watching" in line for line in messages))
        yield trails, messages
    finally:
        stop.set()
        thread.join()
    if errors:
        raise errors[0]


def stored(store):
    return sum(1 for _ in store.glob(".watch/*/open/*.zip")) + len(list(store.glob("shards/*/*/image/c.*")))


@pytest.fixture
def places(tmp_path):
    (tmp_path / "night").mkdir()
    return tmp_path / "night", tmp_path / "store"


def test_after_a_kill_it_goes_on_and_ends_with_the_table_of_ingest_and_detect(tmp_path, places):
    (night, store), table = places, tmp_path / "trails.csv"
    frames = write_frames(tmp_path / "camera", 7)
    for catalog in (tmp_path / "camera").glob("photoObj*"):
        shutil.copy(catalog, night)
    words = [night, "-o", store, "--table", table, "--shard-size", 3]
    with program(*words) as process:
        for number, frame in enumerate(frames[:4]):
            shutil.copy(frame, night)
            if number % 3 == 0:
                assert process.stdout.readline().startswith(f"{frame.name}: (0, ")
                wait_for(lambda frame=frame: frame.name in table.read_text())
        assert "Another `watch`" in lfda("watch", *words, status=2).stderr
    assert "1 file of `watch` in no shard yet" in lfda("status", store).stdout
    for frame in frames[4:]:
        shutil.copy(frame, night)
    searched(night, tmp_path / "batch")
    (night / frames[3].name).unlink()
    with program(*words) as process:
        assert process.stdout.readline().startswith(frames[6].name)
        os.killpg(process.pid, signal.SIGTERM)
        assert process.wait() == 0
        assert process.stdout.read() == ""
        assert "Stored and searched 3 new frames: 1 trail." in process.stderr.read()
    assert table.read_text() == lfda("trails", tmp_path / "batch").stdout
    assert tables(store) == tables(tmp_path / "batch")
    assert "0 frames; 7 had been searched before" in lfda("detect", store).stderr
    lfda("verify", store)
    assert not leftovers(store)


@pytest.mark.parametrize("step", ["_build", "_write_results", "discard"])
def test_a_kill_at_any_step_of_closing_a_shard_loses_nothing(places, tmp_path, monkeypatch, step):
    night, store = places
    write_frames(night, 2)
    expected = searched(night, tmp_path / "batch")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        owner = "lfda_stream.core.atomic" if step == "discard" else f"{OpenShard.__module__}.OpenShard"
        patch.setattr(f"{owner}.{step}", lambda *_: 1 / 0)
        with watching(night, store):
            wait_for(lambda: stored(store) == 2)
    for path in night.iterdir():
        path.unlink()
    with watching(night, store) as (trails, _):
        pass
    assert trails.empty()
    assert tables(store) == expected
    assert len(list(store.glob("plan/0*"))) == 1


def test_a_file_is_read_only_once_it_is_whole(places, tmp_path):
    night, store = places
    content = write_image(tmp_path / "x.fits", small_sky(0, trail=True).image).read_bytes()
    with watching(night, store) as (trails, messages):
        (night / "cut.fits").write_bytes(content[:50_000])
        with (night / "sized.fits").open("wb") as sized:
            sized.write(content[:50_000])
            sized.truncate(len(content))
            sized.flush()
            (night / "sub").mkdir()
            (night / "sub" / "whole.fits").write_bytes(content)
            assert trails.get(timeout=PATIENCE_S)["source"] == "whole.fits"
            sized.write(content[50_000:])
        assert trails.get(timeout=PATIENCE_S)["source"] == "sized.fits"
        (night / "cut.fits").write_bytes(content)
        (night / "latest.fits").symlink_to("cut.fits")
        assert trails.get(timeout=PATIENCE_S)["source"] == "cut.fits"
    assert not any("error" in line for line in messages)
    assert (open_store(store).image.values == small_sky(0, trail=True).image).all()
    assert len(rows("frames", store)) == 3


def test_bad_files_are_named_once_and_stop_nothing(places, monkeypatch):
    night, store = places
    monkeypatch.setattr(arrivals, "PATIENCE_S", 0.5)
    (night / "junk.fits").write_text("junk")
    (night / "empty.fits").touch()
    write_frames(night, 1)
    for _ in range(2):
        with watching(night, store, table=night / "trails.fits") as (_, messages):
            wait_for(lambda messages=messages: sum("error" in line for line in messages) == 2)
        assert "2 inputs failed" in messages[-1]
    assert "1 shard, 1 frame; 2 files failed" in lfda("status", store).stdout
    write_image(night / "junk.fits", small_sky(1, trail=True).image)
    with watching(night, store) as (trails, _):
        assert trails.get(timeout=PATIENCE_S)["source"] == "junk.fits"
    assert "2 frames; 1 file failed" in lfda("status", store).stdout


def test_a_camera_that_uses_one_name_again_loses_no_frame(places):
    night, store = places
    with watching(night, store, keep="trails") as (trails, _):
        write_image(night / "now.fits", small_sky(1).image)
        wait_for(lambda: stored(store) == 1)
        write_image(night / "now.fits", small_sky(2, trail=True).image)
        trails.get(timeout=PATIENCE_S)
    assert np.isfinite(open_store(store).image.values).all()
    assert [frame["outcome"] for frame in rows("frames", store)] == ["none", "trails"]


def test_a_night_takes_under_three_files_a_frame_and_a_wire_stops_being_news(places):
    night, store = places
    for number in range(60):
        write_image(night / f"{number:03}.fits", small_sky(9 * number, trail=True).image[:, :256], INSTRUME="fixed")
    with watching(night, store, table=night / "trails.csv") as (trails, _):
        wait_for(lambda: stored(store) == 60 and store.joinpath("shards", "00000").exists())
    assert sum(path.is_file() for path in store.rglob("*")) <= 3 * 60
    assert trails.qsize() <= 6
    assert (night / "trails.csv").read_text() == lfda("trails", store).stdout


def test_trails_are_followed_into_other_frames(places, tmp_path):
    night, store = places
    run = Run(seed=3).with_object(Place("r", 3, 20), at=(1000, 700), angle_deg=85, peak=0.7)
    run.write(night, [Place("r", 3, 20), Place("z", 3, 14)], compress=False)
    with watching(night, store, shard_size=1, table=tmp_path / "trails.csv") as (trails, _):
        assert [trails.get(timeout=PATIENCE_S)["found_by"] == "follow" for _ in range(2)] == [False, True]
    searched(night, tmp_path / "batch")
    assert (tmp_path / "trails.csv").read_text() == lfda("trails", tmp_path / "batch").stdout


def test_a_row_is_written_anew_when_later_trails_change_its_event(tmp_path):
    write_frames(tmp_path / "night", 4)
    searched(tmp_path / "night", tmp_path / "store")
    first, second = gather(Results.open(Store.open(tmp_path / "store"))).trails
    table = TableFile(tmp_path / "live.csv")
    for trails in ([second], [first, replace(second, event_id=first.trail_id)], [replace(first, fixed=True)]):
        table.write(trails)
        write_trail_table(tmp_path / "whole.csv", trails)
        assert (tmp_path / "live.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_what_cannot_be_watched_is_refused(tmp_path):
    with pytest.raises(InputError, match="is no folder"):
        watch_folder(tmp_path / "none", tmp_path / "s")
    with pytest.raises(InputError, match="is the store"):
        watch_folder(tmp_path, tmp_path)
