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
from astropy.io import fits
from PIL import Image

from lfda_stream import InputError, Params, open_store, watch_folder
from lfda_stream.ingest import plan_template
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.results.gather import gather
from lfda_stream.results.tables import write_trail_table
from lfda_stream.simulate import MovingObject, Place, Run, Video
from lfda_stream.store.history import version_of
from lfda_stream.store.open_shard import OpenShard
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store
from lfda_stream.watch import arrivals
from lfda_stream.watch import night as watched_night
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
        with watching(night, store):
            wait_for(lambda: stored(store) == 2 and not list(store.glob(".watch/*/inbox/*")))
            patch.setattr(f"{owner}.{step}", lambda *_: 1 / 0)
    for path in night.iterdir():
        path.unlink()
    with watching(night, store) as (trails, _):
        pass
    assert trails.empty()
    assert tables(store) == expected
    assert len(list(store.glob("plan/0*"))) == 1


def test_a_file_is_read_only_once_it_is_whole(places, tmp_path):
    night, store = places
    skies = {name: small_sky(seed, trail=True).image for seed, name in enumerate(["cut", "sized", "whole"])}
    content = {name: write_image(tmp_path / name, pixels).read_bytes() for name, pixels in skies.items()}
    with watching(night, store) as (trails, messages):
        (night / "cut.fits").write_bytes(content["cut"][:50_000])
        with (night / "sized.fits").open("wb") as sized:
            sized.write(content["sized"][:50_000])
            sized.truncate(len(content["sized"]))
            sized.flush()
            (night / "sub").mkdir()
            (night / "sub" / "whole.fits").write_bytes(content["whole"])
            assert trails.get(timeout=PATIENCE_S)["source"] == "whole.fits"
            sized.write(content["sized"][50_000:])
        assert trails.get(timeout=PATIENCE_S)["source"] == "sized.fits"
        (night / "cut.fits").write_bytes(content["cut"])
        (night / "latest.fits").symlink_to("cut.fits")
        assert trails.get(timeout=PATIENCE_S)["source"] == "cut.fits"
    assert not any("error" in line or "missed" in line for line in messages)
    assert np.array_equal(open_store(store).image, list(skies.values()))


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


def test_files_that_are_replaced_or_deleted_during_a_search_are_stored_in_one_shard(places, monkeypatch):
    night, store = places
    search, may_search = watched_night.search_frame, threading.Event()
    monkeypatch.setattr(watched_night, "search_frame", lambda *what: may_search.wait() and search(*what))
    with watching(night, store) as (_, messages):
        for number in range(6):
            write_image(night / "latest.fits", small_sky(number).image)
            wait_for(lambda number=number: len(list(store.glob(".watch/*/inbox/*"))) > number)
        (night / "latest.fits").unlink()
        may_search.set()
    assert "6 new frames" in messages[-1]
    assert np.array_equal(open_store(store).image, [small_sky(number).image for number in range(6)])
    assert len(list(store.glob("shards/0*"))) == 1


@pytest.mark.parametrize("fate", ["replaced", "deleted", "renamed"])
def test_a_file_that_goes_before_it_is_copied_is_named(places, monkeypatch, fate):
    night, store = places
    monkeypatch.setattr(arrivals, "QUIET_S", PATIENCE_S)
    path, failures = write_image(night / "a.fits", small_sky(1).image), []
    folder = arrivals.Arrivals(night, lambda path: True, {}, failures.append)
    folder.ready()
    if fate == "replaced":
        write_image(path, small_sky(2).image)
    else:
        path.rename((store.parent if fate == "deleted" else night) / "b.fits")
    folder.ready()
    assert [failure.message.split(" before")[0] for failure in failures] == [f"{path} was {fate}"] * (fate != "renamed")


def test_a_file_that_is_renamed_or_solved_counts_once(places):
    night, store = places
    path = write_image(night / "a.fits", small_sky(1, trail=True).image)
    with watching(night, store, table=store.parent / "t.csv") as (trails, messages):
        trails.get(timeout=PATIENCE_S)
        fits.setval(path, "PLTSOLVD", value=True)
        wait_for(lambda: stored(store) == 2)
        path.rename(night / "M31.fits")
        wait_for(lambda: stored(store) == 3)
    assert "1 new frame: 1 trail.\nSkipped: 2 files that only repeated" in messages[-1]
    assert [row["source"] for row in rows("trails", store)] == ["a.fits"]


@pytest.mark.parametrize("other", ["ingest", "overwrite", "other parameters"])
def test_the_table_is_whole_whatever_other_commands_do_meanwhile(places, other):
    (night, store), table = places, places[1].parent / "t.csv"
    write_frames(night, 4)
    with watching(night, store, table=table, shard_size=3) as (_, messages):
        wait_for(lambda: stored(store) == 4 and list(store.glob("results/full/00000.follow.zip")))
        if other == "ingest":
            lfda("ingest", night, "-o", store)
        else:
            lfda("detect", store, "--overwrite", *["--set", "faint.min_snr=9"] * (other != "overwrite"))
    assert table.read_text().count("frame-r") == 4 * 2  # in four columns of each of two rows
    assert any("other parameters" in line for line in messages) == (other == "other parameters")


@pytest.fixture
def killed(places):
    """A killed watch, with one frame in its open shard and the only copy of another in its inbox."""
    night, store = places
    results = Results(Store.create(store), "full", "full", Params()).claimed()
    template = plan_template(None, "zstd", 1, ReadOptions())
    write_image(night / "a.fits", small_sky(1, trail=True).image)
    with program(night, "-o", store) as process:
        process.stdout.readline()
    path = write_image(night / "b.fits", small_sky(5, trail=True).image)
    wait_for(lambda: process.poll() is not None)
    with OpenShard.of(results, night) as shard:
        for copy in list(shard.inbox.copies):
            shard.inbox.remove(copy)
        shard.inbox.add(str(path), version_of(str(path)), template)
    path.unlink()
    return places


@pytest.mark.parametrize("command", ["watch", "detect", "verify"])
def test_what_a_killed_watch_left_is_stored_even_if_its_folder_is_renamed(killed, command):
    night, store = killed
    assert "2 files of `watch` in no shard yet" in lfda("trails", store, "--complete", status=1).stderr
    renamed = night.rename(night.with_name("2024-03-01"))
    if command == "watch":
        with watching(renamed, store):
            pass
    if command == "verify":
        lfda("verify", store, "--repair")
        assert not Store(store).open_files()
    if command != "watch":
        lfda("detect", store)
    assert [row["source"] for row in rows("trails", store, "--complete")] == ["a.fits", "b.fits"]


@pytest.mark.parametrize("part", ["*.zip", "a_*"])
def test_damage_to_the_open_shard_is_named(killed, part):
    night, store = killed
    [entry] = store.glob(f".watch/*/open/{part}")
    entry.write_bytes(b"")
    for options in ([], ["--repair"]):
        assert "is damaged. It costs a_" in lfda("verify", store, *options, status=1).stderr
    with watching(night, store) as (trails, _):
        assert trails.get(timeout=PATIENCE_S)["source"] == "a.fits"
    assert len(rows("trails", store, "--complete")) == 2


def test_pictures_and_videos_are_taken_until_a_fits_image_shows_that_they_are_previews(places):
    night, store = places
    with watching(night, store) as (trails, messages):
        Video(objects=(MovingObject((200, 180), (140, 120), 0.5, 1.0),), frame_count=40).write(night / "a.mp4")
        assert trails.get(timeout=PATIENCE_S)["kind"] == "meteor"
        Image.fromarray(small_sky(1, trail=True).image).save(night / "b.tif")
        assert trails.get(timeout=PATIENCE_S)["source"] == "b.tif"
        write_image(night / "c.fits", small_sky(5, trail=True).image)
        Image.fromarray(small_sky(2).image).save(night / "c.tif")
        wait_for(lambda: any("--formats tiff" in line for line in messages))
        trails.get(timeout=PATIENCE_S)
    assert [row["source"] for row in rows("frames", store)] == ["a.mp4", "b.tif", "c.fits"]
    lfda("verify", store)


def test_links_that_loop_stop_nothing(places):
    night, store = places
    for name, target in {"self": "self", "self.fits": "self.fits", "up": "."}.items():
        (night / name).symlink_to(target)
    write_frames(night, 1)
    with watching(night, store) as (trails, _):
        trails.get(timeout=PATIENCE_S)
    said = lfda("ingest", night, "-o", store.with_name("other"), status=1).stderr
    assert "Stored 1 new frame" in said
    assert "self.fits" in said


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
