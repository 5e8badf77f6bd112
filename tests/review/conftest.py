import shutil

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

from lfda_stream import detect_store, ingest_files
from lfda_stream.cli import cli
from lfda_stream.simulate import Place, Scan, Sky, sdss_defocus_px, write_frame

SHAPE = (400, 600)


@pytest.fixture(scope="session")
def command():
    """Run a command in this process, and check its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session")
def skies():
    """By file name: a meteor, a satellite seen in two bands at once, two awkward names, and an empty frame."""
    stars = [Sky(SHAPE, seed=seed).with_stars(40) for seed in range(6)]
    return {
        "frame-g-000001-1-0030.fits": stars[0].with_trail(
            (0, 90), (599, 300), peak=20, defocus_px=sdss_defocus_px(100)
        ),
        "frame-r-000001-2-0011.fits": stars[1].with_trail((-20, 100), (290, 162), peak=15),
        "frame-i-000001-2-0011.fits": stars[2].with_trail((350, 174), (620, 228), peak=10),
        "<img src=x onerror=alert(1)>.fits": stars[3].with_trail((100, 0), (300, 399), peak=5),
        "=1+1.fits": stars[4].with_trail((0, 350), (599, 50), peak=2),
        "empty.fits": stars[5],
    }


@pytest.fixture(scope="session")
def store(tmp_path_factory, skies):
    """A searched store of `skies`, which one broken file failed to enter. Tests must not change it."""
    folder = tmp_path_factory.mktemp("review")
    for name, sky in skies.items():
        if name.startswith("frame-"):
            _, band, _, camcol, field = name.removesuffix(".fits").split("-")
            scan = Scan(start_tai=Scan().start_tai - 71.648 * (band == "i"))  # exposed together with r
            write_frame(folder, sky, Place(band, int(camcol), int(field)), scan=scan, compress=False)
        else:
            fits.writeto(folder / name, np.asarray(sky))
    (folder / "<b>broken.fits").write_text("<html>Not found</html>")
    ingest_files(folder, folder / "sky.zarr", shard_size=4, jobs=1)
    detect_store(folder / "sky.zarr", jobs=1)
    return folder / "sky.zarr"


@pytest.fixture
def own_store(store, tmp_path):
    """A copy of `store` that a test may change."""
    return shutil.copytree(store, tmp_path / "own.zarr")
