"""Who compiles the kernels, and where they are kept."""

import os
from pathlib import Path

import pytest

from lfda_stream.core import kernel_cache
from lfda_stream.core.workers import no_progress
from lfda_stream.search.compiling import compile_once
from tests.commands import PROGRAM, lfda, run, write_frames


@pytest.fixture
def quick_compiler(monkeypatch):
    """Stands in for half a minute of compiling. Gives the cache folder of each call."""
    calls = []

    def warm_up():
        calls.append(Path(os.environ["NUMBA_CACHE_DIR"]))
        (calls[-1] / "kernel").touch()

    monkeypatch.setattr("lfda_stream.search.compiling.warm_up", warm_up)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    return calls


def test_a_cold_cache_is_announced_and_filled_before_the_workers_start(tmp_path):
    write_frames(tmp_path / "frames", 2)
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    first = run([*PROGRAM, "ingest", tmp_path / "frames", "-o", tmp_path / "store", "-j", 2], env=cold)
    assert "Compiling" not in first.stderr  # frames with catalogues need no kernel
    second = run([*PROGRAM, "detect", tmp_path / "store", "-j", 2], env=cold)
    assert second.stderr.index("Compiling") < second.stderr.index("Searching")
    saved = [line for line in second.stdout.splitlines() if "data saved" in line]
    assert len(saved) == len(set(saved)) > 0
    assert "Compiling" not in run([*PROGRAM, "detect", tmp_path / "store", "--name", "again"], env=cold).stderr


def test_an_ingest_without_catalogues_compiles_first(tmp_path, monkeypatch):
    write_frames(tmp_path / "frames", 1)
    next((tmp_path / "frames").glob("photoObj*")).unlink()
    monkeypatch.setattr(kernel_cache, "_stamp_file", lambda: tmp_path / "stamp")
    assert lfda("ingest", tmp_path / "frames", "-o", tmp_path / "store").stderr.startswith("Compiling")


def test_a_read_only_install_with_a_read_only_home_gets_a_cache(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root, who may run the tests, can write anywhere
    kernel_cache.ensure_writable()
    assert list(Path(os.environ["NUMBA_CACHE_DIR"]).iterdir()) == []


def test_a_job_works_on_its_own_copy_of_the_kernels_that_the_first_one_left(tmp_path, quick_compiler):
    with kernel_cache.private_copy(tmp_path):
        pass  # a job with nothing to do has nothing to leave
    assert list(tmp_path.iterdir()) == []
    for _ in range(2):
        with kernel_cache.private_copy(tmp_path):
            compile_once(no_progress)
            local = Path(os.environ["NUMBA_CACHE_DIR"])
            assert (local / "kernel").exists()
            assert tmp_path not in local.parents
    assert len(quick_compiler) == 1
