"""Servers that never stop, folders that fail, and proxies."""

import itertools
import shutil
import time
import types

import pytest

from lfda_stream import ingest_files
from lfda_stream.readers.remote import limits
from tests.commands import leftovers, lfda, rows, small_sky, write_image
from tests.servers import Answer, serving


@pytest.fixture
def site(tmp_path):
    write_image(tmp_path / "www/good.fits", small_sky(1).image)
    with serving(tmp_path / "www") as server:
        yield server


def flood(start):
    """A body of 100 MB, which stands for an endless one without filling the disk if a test fails."""
    return itertools.chain([start], itertools.repeat(b" " * 100_000, 1000))


def error_beside_a_good_file(site, store, answer):
    site.script = lambda request: answer() if request.path == "/bad.fits" else None
    said = lfda("ingest", f"{site.url}/bad.fits", f"{site.url}/good.fits", "-o", store, status=1).stderr
    assert "Stored 1 new frame" in said
    assert not leftovers(store)
    [error] = [line for line in said.splitlines() if line.startswith(f"error: {site.url}/bad.fits ")]
    return error


@pytest.mark.parametrize(
    ("start", "headers", "words"),
    [
        (b"SIMPLE  =", {}, "limit of 0.002 GB"),
        (b"SIMPLE  =", {"Content-Length": 10**12}, "$LFDA_STREAM_MAX_GB"),
        (b"\n<HTML>", {}, "HTML page"),
    ],
)
def test_an_endless_body_is_one_failure(site, tmp_path, monkeypatch, start, headers, words):
    monkeypatch.setenv("LFDA_STREAM_MAX_GB", "0.002")
    assert words in error_beside_a_good_file(site, tmp_path / "s", lambda: Answer(flood(start), headers))
    assert len(site.gets("bad.fits")) == 1


def test_a_download_leaves_room_on_a_small_disk(site, tmp_path, monkeypatch):
    free = []

    def disk_of_20_mb(folder):
        free.append(20e6 - sum(path.stat().st_size for path in folder.iterdir()))
        return types.SimpleNamespace(free=free[-1])

    monkeypatch.setattr(limits, "disk_usage", disk_of_20_mb)
    assert "Make room" in error_beside_a_good_file(site, tmp_path / "s", lambda: Answer(flood(b"SIMPLE  =")))
    assert min(free) > 5e6


def test_a_body_that_trickles_is_given_up(site, tmp_path, monkeypatch):
    monkeypatch.setenv("LFDA_STREAM_TIMEOUT", "0.5")
    drops = lambda: Answer(time.sleep(0.05) or b"S" for _ in range(200))  # noqa: E731
    assert "less than 1 kB a second" in error_beside_a_good_file(site, tmp_path / "s", drops)


@pytest.mark.parametrize(
    ("branches", "variable", "words"),
    [(1, "FOLDERS", "30 levels"), (3, "FOLDERS", "100 folders"), (3, "FILES", "100 files")],
)
def test_an_endless_tree_ends_and_shows_progress(site, tmp_path, monkeypatch, branches, variable, words):
    monkeypatch.setenv("LFDA_STREAM_MAX_FOLDERS", "1000")
    monkeypatch.setenv(f"LFDA_STREAM_MAX_{variable}", "100")
    numbers, steps = itertools.count(), []

    def script(request):
        links = [f'<a href="{next(numbers)}/"><a href="{next(numbers)}.txt">'.encode() for _ in range(branches)]
        return Answer(links) if request.path.startswith("/tree/") else None

    site.script = script
    inputs = [f"{site.url}/tree/", f"{site.url}/good.fits"]
    summary = ingest_files(inputs, tmp_path / "s", jobs=1, progress=lambda *step: steps.append(step))
    [failure] = summary.failures
    assert (summary.frames, words in failure.message) == (1, True)
    listed = [(done, total) for activity, done, total in steps if activity == "Listing folders"]
    assert len(listed) > 2
    assert [done == total for done, total in listed].index(True) == len(listed) - 1
    assert len(site.gets("/tree/")) <= 101


def test_a_bad_limit_is_named_once(site, tmp_path, monkeypatch):
    monkeypatch.setenv("LFDA_STREAM_MAX_FOLDERS", "many")
    (site.root / "below").mkdir()
    assert "$LFDA_STREAM_MAX_FOLDERS is 'many'" in lfda("ingest", site.url, "-o", tmp_path / "s", status=2).stderr


def test_a_folder_that_fails_does_not_fail_its_file(site, tmp_path):
    site.script = lambda request: Answer(status=500) if request.path == "/" else None
    said = lfda("ingest", f"{site.url}/good.fits", "-o", tmp_path / "s").stderr
    assert "Stored 1 new frame" in said
    assert "weights or flags" in said


def test_a_folder_that_fails_does_not_hide_a_catalogue(tree, tmp_path):
    shutil.copytree(tree, tmp_path / "www")
    frame = min((tmp_path / "www").rglob("frame-r*")).relative_to(tmp_path / "www")
    with serving(tmp_path / "www") as server:
        server.script = lambda request: Answer(status=500) if request.path.endswith("/") else None
        lfda("ingest", f"{server.url}/{frame}", "-o", tmp_path / "s")
    assert [row["mask_kind"] for row in rows("frames", tmp_path / "s")] == ["photoobj"]


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("proxy", "words"),
    [
        ("ann:hunter2@{live}", "http://HOST:PORT"),
        ("{live}", "http://HOST:PORT"),
        ("socks5://{live}", "http://HOST:PORT"),
        ("http://ann:hunter2@127.0.0.1:port", "http://HOST:PORT"),
        ("http://ann:hunter2@{live}", "proxy wants a login"),
        ("http://{dead}", "no connection to the proxy"),
    ],
)
def test_a_fault_of_the_proxy_names_the_proxy(site, tmp_path, monkeypatch, scheme, proxy, words):
    with serving(tmp_path) as dead:
        pass
    site.script = lambda request: Answer(status=407)
    hosts = {"live": f"127.0.0.1:{site.server_port}", "dead": f"127.0.0.1:{dead.server_port}"}
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(f"{scheme}_proxy", proxy.format(**hosts))
    said = lfda("ingest", f"{scheme}://{hosts['live']}/good.fits", "-o", tmp_path / "s", status=1).stderr
    assert words in said
    assert f"${scheme}_proxy" in said
    assert "hunter" not in said
