"""The program as a process: what it imports, what it shows on a terminal, and where it may write."""

import os
import pty
import re
import shlex
import subprocess
import sys

from lfda_stream.core.errors import displayed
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


def test_a_suggested_command_can_be_pasted_into_a_shell(tmp_path):
    write_frames(tmp_path, 1)
    store = tmp_path / "it's $(here)"
    said = lfda("ingest", tmp_path, "-o", store, "--plan").stderr
    said += lfda("detect", store, status=2).stderr + lfda("trails", store, status=2).stderr
    commands = [shlex.split(command) for command in re.findall(r"`lfda-stream (\w+ .*?)`", said)]
    assert [str(store) in words for words in commands] == [True] * 4


def test_a_file_name_cannot_command_the_terminal():
    assert displayed("\x1b[2Jé.fits\n") == "\\x1b[2Jé.fits\n"
