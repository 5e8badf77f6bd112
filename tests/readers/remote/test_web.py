"""Ingesting from a web server, also from one that fails."""

import shutil
import zipfile

import cv2
import numpy as np
import pytest

from lfda_stream import open_store
from lfda_stream.core import logins
from lfda_stream.readers.remote import servers
from lfda_stream.simulate import MovingObject, Video
from tests.commands import PROGRAM, leftovers, lfda, rows, run, searched, small_sky, tables, write_image
from tests.servers import serving


def names(tree, pattern):
    return sorted(path.name for path in tree.rglob(pattern))


def url_of(server, name):
    [path] = server.root.rglob(name)
    return f"{server.url}/{path.relative_to(server.root)}"


@pytest.mark.parametrize(("top", "jobs"), [("/", 1), ("/frames/301", 2)])
def test_a_tree_gives_the_tables_of_the_disk_with_few_requests(server, tmp_path, from_disk, without_paths, top, jobs):
    server.delay_s = 0.03
    searched(server.url + top, tmp_path, "--shard-size", 10, "-j", jobs)
    assert without_paths(tmp_path) == from_disk
    assert (len(server.gets("frame-")), len(server.gets("photoObj-"))) == (15, 3)
    assert 1 < server.most_busy <= servers.CONNECTIONS
    assert all(request.agent.startswith("lfda-stream/") for request in server.requests)
    assert not leftovers(tmp_path)
    assert "15 already stored" in lfda("ingest", server.url + top, "-o", tmp_path).stderr
    assert len(server.gets("frame-")) == 15


def test_a_selection_prunes_the_walk(server, tmp_path):
    said = lfda("ingest", server.url, "-o", tmp_path, "--camcol", 2, "--band", "r").stderr
    assert "Stored 1 new frame" in said
    assert "1 folders not selected" in said
    assert not server.gets("/301/1/1/")


def test_a_list_a_glob_and_a_server_without_indexes(server, tree, tmp_path, from_disk, without_paths):
    red = url_of(server, names(tree, "frame-r*")[0]).rpartition("/")[0] + "/frame-r-*"
    assert "Stored 2 new frames" in lfda("ingest", red, "-o", tmp_path / "s").stderr
    server.indexes = False
    (tmp_path / "list.txt").write_text("".join(f'"{url_of(server, name)}"\r\n' for name in names(tree, "frame-*")))
    searched(f"@{tmp_path / 'list.txt'}", tmp_path / "s")
    assert without_paths(tmp_path / "s")[0] == from_disk[0]


def test_setbacks_are_tried_again(server, tree, tmp_path, from_disk, without_paths):
    frames = names(tree, "frame-*")
    for name, faults in zip(frames, [[503, 429], ["cut"], ["stall"], [500, "cut", 502]], strict=False):
        server.faults[name].extend(faults)
    server.faults[names(tree, "photoObj*")[0]].extend([503, "cut"])
    server.faults["2"].append(503)
    searched(server.url, tmp_path)
    assert without_paths(tmp_path) == from_disk
    assert not any(server.faults.values())


def test_retry_after_holds_for_the_whole_server(server, tree, tmp_path):
    server.retry_after, first = "1", names(tree, "frame-*")[0]
    server.faults[first].append(429)
    lfda("ingest", url_of(server, first), "-o", tmp_path)
    refused, granted = server.gets(first)
    assert granted.time - refused.time >= 1
    server.retry_after, second = "Fri, 31 Dec 2100 23:59:59 GMT", names(tree, "frame-*")[1]
    server.faults[second].append(503)
    assert "asks to be left alone" in lfda("ingest", url_of(server, second), "-o", tmp_path, status=1).stderr
    asked = len(server.requests)
    lfda("ingest", url_of(server, names(tree, "frame-*")[2]), "-o", tmp_path, status=1)
    assert len(server.requests) == asked


@pytest.mark.parametrize(
    ("faults", "words"), [([404], "404"), (["page"], "HTML page"), (["cut"] * 4, "cut short"), ([503] * 4, "503")]
)
def test_a_failure_is_named_and_the_next_ingest_mends_it(
    server, tree, tmp_path, from_disk, without_paths, faults, words
):
    name = names(tree, "frame-r*")[1]
    server.faults[name].extend(faults)
    [error] = [
        line for line in lfda("ingest", server.url, "-o", tmp_path, status=1).stderr.split("\n") if "error:" in line
    ]
    assert error.startswith(f"error: {url_of(server, name)} ")
    assert words in error
    assert "14 frames; 1 file failed" in lfda("status", tmp_path).stdout
    searched(server.url, tmp_path)
    assert without_paths(tmp_path)[0] == from_disk[0]
    assert "15 frames; 0 files failed" in lfda("status", tmp_path).stdout


@pytest.mark.parametrize("faults", [[503] * 4, ["page"], [403]])
def test_a_catalogue_that_was_not_reached_is_not_absent(server, tree, tmp_path, faults):
    name = names(tree, "photoObj*")[0]
    server.faults[name].extend(faults)
    said = lfda("ingest", server.url, "-o", tmp_path, status=1).stderr
    assert said.count(url_of(server, name)) == 5
    lfda("ingest", server.url, "-o", tmp_path)
    assert [frame["mask_kind"] for frame in rows("frames", tmp_path)] == ["photoobj"] * 15


def test_an_absent_catalogue_is_absent(tree, tmp_path):
    shutil.copytree(tree / "frames", tmp_path / "www" / "frames")
    with serving(tmp_path / "www") as server:
        assert "3 from sources found" in lfda("ingest", server.url, "-o", tmp_path / "s", "--band", "r").stderr


@pytest.mark.parametrize("where", ["", "/", "photoObj"])
def test_a_catalogue_may_be_a_url(server, tree, tmp_path, where):
    for path in tree.rglob("frame-r*-1-*"):
        shutil.copy(path, tmp_path)
    catalog = url_of(server, names(tree, "photoObj*")[0]) if where == "photoObj" else server.url + where
    said = lfda("ingest", tmp_path, "-o", tmp_path / "s", "--catalog", catalog).stderr
    assert "2 from an SDSS photoObj" in said
    wrong = lfda("ingest", tmp_path, "-o", tmp_path / "t", "--catalog", f"{server.url}/no.csv", status=2).stderr
    assert f"The catalogue {server.url}/no.csv" in wrong


def test_other_cameras_bring_their_weights_and_their_odd_names(tmp_path):
    folder, sky = tmp_path / "www", small_sky(3, trail=True).image
    weight = np.ones_like(sky)
    weight[:, :100] = 0
    for name, pixels in (("a b#1%20é.fits", sky), ("a b#1%20é_weight.fits", weight), ("deep/x?.fits", sky[::-1])):
        write_image(folder / name, pixels)
    with serving(folder) as server:
        assert searched(server.url, tmp_path / "web")[0] == searched(folder, tmp_path / "disk")[0]
        assert len(server.gets("_weight")) == 1
        assert lfda("detect", f"{server.url}/deep/").stdout.count("x?.fits") == 1
    web, disk = (open_store(tmp_path / name).mask.values for name in ("web", "disk"))
    assert (web == disk).all()
    assert (web[0, :, :100] >= 4).all()


def test_a_listing_never_leads_up_or_away(tmp_path):
    for name in ("above.fits", "in/own.fits", "in/moved/x.fits", "inner/x.fits"):
        write_image(tmp_path / "www" / name, small_sky(1).image)
    (tmp_path / "www/in/circle").mkdir()
    (tmp_path / "www/in/circle/again").symlink_to(".")
    with serving(tmp_path / "www") as server, serving(tmp_path / "www") as other:
        away = [
            f"{other.url}/in/own.fits",
            f"//127.0.0.1:{other.server_port}/in/",
            f"{server.url}@127.0.0.1:1/in/a.fits",
        ]
        up = ["../", "/", "../above.fits", "%2e%2e/above.fits", "..%2fabove.fits", "/inner/", "moved/../../above.fits"]
        links = [*away, *up, "?C=N;O=D", "mailto:a@b", "http://[", "./own.fits", "/in/own.fits#x", "moved/", "circle/"]
        (tmp_path / "www/in/index.html").write_text("".join(f'<A HREF="{link}">x</A>' for link in links))
        server.faults["moved"].append(f"{other.url}/in/moved/")
        said = lfda("ingest", f"{server.url}/in", "-o", tmp_path / "s", status=1).stderr
    assert [frame["path"] for frame in rows("frames", tmp_path / "s")] == [f"{server.url}/in/own.fits"]
    assert "redirects out of its folder" in said
    assert "in a circle" in said
    assert not other.requests
    assert all(request.path.startswith("/in") and "above" not in request.path for request in server.requests)


def test_a_survey_passes_through_a_small_disk(server, tmp_path, from_disk, without_paths):
    assert "Planned 3 shards" in lfda("ingest", server.url, "-o", tmp_path, "--plan", "--shard-size", 5).stderr
    assert not server.gets("frame-")
    for shard in range(3):
        lfda("detect", tmp_path, "--shard", shard, "--keep", "trails")
    assert (len(list(tmp_path.glob("shards/*/*/image/c.*"))), len(server.gets("frame-"))) == (3, 15)
    lfda("detect", tmp_path)
    assert without_paths(tmp_path) == from_disk
    lfda("verify", tmp_path)
    assert np.isfinite(open_store(tmp_path).sel(band="u").image[0]).all()


def test_pixels_stay_if_the_server_no_longer_has_them(tree, tmp_path):
    shutil.copytree(tree, tmp_path / "www")
    with serving(tmp_path / "www") as server:
        lfda("ingest", server.url, "-o", tmp_path / "s", "--band", "g")
        gone, changed, _ = sorted((tmp_path / "www").rglob("frame-g*"))
        shutil.move(gone, changed)
        assert "kept the pixels of 2 frames" in lfda("detect", tmp_path / "s", "--keep", "trails").stderr


def test_a_repair_fetches_what_is_lost(server, tmp_path):
    before = searched(server.url, tmp_path, "--band", "r")
    for path in [*tmp_path.glob("shards/*/spare.zip"), *tmp_path.glob("shards/*/*/*/c.0.0.0")]:
        path.unlink()
    lfda("verify", tmp_path, "--repair")
    lfda("detect", tmp_path, "--overwrite")
    assert tables(tmp_path) == before


def everything_in(folder):
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        yield path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                yield from map(archive.read, archive.namelist())


@pytest.mark.parametrize("kind", ["login", "token"])
def test_secrets_are_used_and_written_nowhere(server, tree, tmp_path, monkeypatch, kind):
    setattr(server, kind, {"login": "ann:hunter2@!", "token": "t=hunter2"}[kind])
    typed = server.url.replace("//", "//ann:hunter2%40!@") + "/" if kind == "login" else f"{server.url}/?t=hunter2"
    server.faults[names(tree, "frame-g*")[0]].extend(["cut"] * 4)
    store = tmp_path / "s"
    done = [
        lfda("ingest", typed, "-o", store, "--band", "g,r", "--catalog", typed, status=1),
        lfda("ingest", typed, "-o", store, "--band", "z", "--plan"),
        lfda("pbs", store, "-o", tmp_path / "jobs"),
        lfda("status", typed, status=2),
        lfda("ingest", typed.replace("http", "ftp"), typed.replace("127.0.0.1:", "127.0.0.1:x"), "-o", store, status=2),
    ]
    assert "may need its secrets" in done[1].stderr
    logins._typed.clear()
    done.append(lfda("detect", store, "--shard", 1, status=1))
    assert logins.VARIABLE in done[-1].stderr
    monkeypatch.setenv(logins.VARIABLE, typed)
    done += [lfda("ingest", server.url, "-o", store, "--band", "g,z"), lfda("detect", store), lfda("frames", store)]
    assert len(rows("frames", store)) == 9
    assert not any("hunter2" in each.output for each in done)
    assert not any(b"hunter2" in content for content in everything_in(tmp_path))


def test_a_server_that_is_down_is_named_by_the_program_itself(tmp_path):
    with serving(tmp_path) as server:
        pass
    done = run([*PROGRAM, "ingest", f"{server.url}/x.fits", "-o", tmp_path / "s"])
    assert done.returncode == 1
    assert f"error: {server.url}/x.fits " in done.stderr
    assert "there is no connection" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("name", ["sky.png", "20240301_203000Z.mp4"])
def test_a_picture_or_a_video_on_a_server_gives_the_row_that_it_gives_on_disk(tmp_path, name):
    if name.endswith(".png"):
        pixels = small_sky(0, trail=True).image
        cv2.imwrite(
            str(tmp_path / name), (60 + 5 * (pixels - np.median(pixels)) / pixels.std()).clip(0, 255).astype("u1")
        )
    else:
        Video(objects=(MovingObject((200, 180), (140, 120), 1.0, 1.6),), frame_count=64).write(tmp_path / name)
    [local] = rows("detect", tmp_path / name)
    with serving(tmp_path) as server:
        [remote] = rows("detect", server.url + "/")
    columns = ("x1", "y1", "x2", "y2", "snr", "mjd1")
    assert [remote[column] for column in columns] == [local[column] for column in columns]
