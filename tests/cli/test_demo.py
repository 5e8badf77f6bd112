"""The demo, and the tutorial and notebooks that build on it, run as a user runs them."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from click.testing import CliRunner

import lfda_stream
from lfda_stream.cli import cli
from tests.commands import lfda, small_sky, write_image

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
SEARCH_PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TUTORIAL, re.DOTALL)


def run(program, script, folder):
    done = subprocess.run(
        [*program, script], cwd=folder, env=os.environ | {"PATH": SEARCH_PATH}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    assert "warning" not in done.stderr.lower()
    return done.stdout


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder in which the tutorial's first command, the demo, has run, and what it printed."""
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, run(["sh", "-ec"], blocks("sh")[0], folder)


def test_the_demo_finds_what_it_put_in_and_ends_with_the_reports_path(demo):
    folder, printed = demo
    assert "found 5 of 5 trails, and gave 0 other rows" in printed
    assert re.search(r"faint satellite .* missed +found", printed)
    assert Path(printed.splitlines()[-1].partition(": ")[2]).samefile(folder / "demo" / "report" / "index.html")
    trails = rows(folder / "demo" / "trails.csv")
    assert [row["satellite"] for row in trails if row["satellite"]] == ["DEMOSAT"] * 2
    assert len({row["event_id"] for row in trails}) == 4
    assert [float(row["distance_km"]) for row in trails if row["kind"] == "meteor"] == pytest.approx([100], rel=0.05)


def test_the_demo_leaves_other_folders_alone(tmp_path):
    (tmp_path / "trails.csv").write_text("mine")
    result = CliRunner().invoke(cli, ["demo", str(tmp_path)])
    assert (result.exit_code, (tmp_path / "trails.csv").read_text()) == (2, "mine")
    assert "is not a demo" in result.stderr


def test_the_tutorial_does_what_it_says(demo):
    folder, _ = demo
    for script in blocks("sh")[1:]:
        run(["sh", "-ec"], script, folder)
    assert rows(folder / "trails.csv") == rows(folder / "demo" / "trails.csv")
    assert len(rows(folder / "frames.csv")) == 6
    assert min(float(row["snr"]) for row in rows(folder / "strict.csv")) > 35
    assert [float(row["share"]) > 0.5 for row in rows(folder / "completeness.csv")] == [False, True]
    assert len(list(folder.glob("masks/*.fits"))) == 5
    assert all((folder / name).exists() for name in ("faint.png", "completeness.png", "report/index.html"))
    assert "meteor" in run([sys.executable, "-c"], blocks("python")[0], folder)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_clean_keeps_to_the_public_api_and_draws(demo, path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    code = "\n".join(cell.source for cell in cells)
    assert not any(cell.outputs for cell in cells)
    assert code.count("sky.zarr") == code.count("lfda_stream") == 1
    assert set(re.findall(r"lfda\.(\w+)", code)) <= set(lfda_stream.__all__)

    folder = demo[0] / "notebooks"
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv("PATH", SEARCH_PATH)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    outputs = [output for cell in nbclient.execute(notebook, cwd=folder).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []


def test_a_second_demo_keeps_what_the_user_added(demo, tmp_path):
    folder = shutil.copytree(demo[0] / "demo", tmp_path / "demo")
    mine = write_image(tmp_path / "mine.fits", small_sky(1, trail=True).image)
    lfda("ingest", mine, "-o", folder / "sky.zarr")
    mine.unlink()
    assert "found 5 of 5 trails, and gave 0 other rows" in lfda("demo", folder, "-j", 2).stdout
    assert lfda_stream.open_store(folder / "sky.zarr", shape=(128, 512)).image.max() > 0
