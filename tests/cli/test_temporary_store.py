"""The store of ``detect FILES`` goes when its command does, and not before."""

import signal
import sys
from pathlib import Path

import pytest

from lfda_stream.core import atomic
from tests.commands import PROGRAM, run, write_frames

INTERRUPT = [sys.executable, Path(__file__).parents[1] / "interrupt.py"]


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder for temporary files, of this process and those that it starts."""
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", None)
    return folder


@pytest.fixture
def detect(tmp_path):
    write_frames(tmp_path / "in", 3)
    return ["detect", tmp_path / "in", "-j", 2]


@pytest.mark.parametrize("harm", ["hang-up", "terminate"])
def test_a_signal_removes_it(detect, temporary, harm):
    done = run([*INTERRUPT, harm, 1, *detect], preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    assert done.returncode == 130
    assert "Traceback" not in done.stderr
    assert not list(temporary.iterdir())


def test_under_nohup_the_search_goes_on(detect, temporary):
    assert run(["nohup", *INTERRUPT, "hang-up", 1, *detect]).returncode == 0


def test_a_later_run_removes_what_a_kill_left_and_nothing_else(detect, temporary):
    with atomic.temporary_folder() as living:
        (temporary / "lfda-stream-notes").mkdir()
        others = set(temporary.iterdir())
        assert run([*INTERRUPT, "kill-9", 1, *detect]).returncode == -9
        assert set(temporary.iterdir()) > others
        assert run([*PROGRAM, *detect]).returncode == 0
        assert set(temporary.iterdir()) == others
        assert living.is_dir()
