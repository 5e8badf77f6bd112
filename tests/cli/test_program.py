"""The program as a process: what it imports, what it shows on a terminal, and where it may write."""

import os
import pty
import subprocess
import sys
from pathlib import Path

from lfda_stream import kernel_cache
from lfda_stream.cli.console import displayed
from tests.commands import PROGRAM, lfda, run, write_frames


def imported(*words):
    report = run([sys.executable, "-X", "importtime", *PROGRAM[1:], *words])
    assert report.returncode == 0, report.stderr
    return {line.split("|")[-1].strip() for line in report.stderr.splitlines()}


def test_commands_import_no_more_than_they_need(tmp_path):
    write_frames(tmp_path, 1)
    assert "numpy" not in imported("--help")
    assert imported("ingest", tmp_path, "-o", tmp_path / "store").isdisjoint({"xarray", "astropy", "numba", "scipy"})
    assert imported("detect", tmp_path / "store").isdisjoint({"xarray", "astropy", "zarr", "matplotlib"})


def test_a_terminal_gets_a_bar_and_a_log_plain_lines(tmp_path):
    write_frames(tmp_path, 2)
    assert "Ingesting: 0 of 2\nIngesting: 2 of 2\n" in lfda("ingest", tmp_path, "-o", tmp_path / "logged").stderr
    screen, terminal = pty.openpty()
    command, shown = [*PROGRAM, "ingest", tmp_path, "-o", tmp_path / "shown", "-j", "1"], b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "80"}):
        os.close(terminal)
        while b"Masks:" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"2/2" in shown


def test_an_ascii_locale_takes_any_name(tmp_path):
    (tmp_path / "list").write_text(str(write_frames(tmp_path / "été", 1)[0]), encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert run([*PROGRAM, "ingest", f"@{tmp_path}/list", "-o", tmp_path / "store"], env=plain).returncode == 0
    assert r"\xe9t\xe9" in run([*PROGRAM, "frames", tmp_path / "store"], env=plain).stdout


def test_a_file_name_cannot_command_the_terminal():
    assert displayed("\x1b[2Jé.fits\n") == "\\x1b[2Jé.fits\n"


def test_a_read_only_install_with_a_read_only_home_gets_a_cache(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root, who may run the tests, can write anywhere
    kernel_cache.ensure_writable()
    assert list(Path(os.environ["NUMBA_CACHE_DIR"]).iterdir()) == []


def test_a_job_works_on_its_own_copy_of_the_kernels_that_the_first_one_left(tmp_path):
    job = f"""if True:
        import os, sys, pathlib, lfda_stream.kernel_cache as cache
        sys.modules["lfda_stream.search"] = type("Search", (), {{"warm_up": list}})  # compiling would take long
        with cache.private_copy(pathlib.Path({str(tmp_path)!r})):
            local = pathlib.Path(os.environ["NUMBA_CACHE_DIR"])
            print(*os.listdir(local))
            (local / sys.argv[1]).touch()"""
    assert [run([sys.executable, "-c", job, name]).stdout for name in ("one", "two")] == ["\n", "one\n"]
    assert [path.name for path in tmp_path.glob("*/*")] == ["one"]
