"""The compact codec. compact.tar.gz pins its bytes, and must never be made anew."""

import shutil
import sys
import zlib

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lfda_stream import open_store
from lfda_stream.instruments.sdss import Calibration
from lfda_stream.simulate import write_frame
from lfda_stream.store import compact
from tests.commands import lfda, run, searched, small_sky, write_image


def write_as_the_archive_does(folder, shape=(48, 160)):
    """Counts, less a sky that is interpolated by other code, calibrated, and rounded to 10 bits."""
    from scipy.ndimage import map_coordinates

    rng, path = np.random.default_rng(0), write_frame(folder, np.zeros(shape), compress=False)
    with fits.open(path, mode="update") as hdus:
        [table] = hdus[2].data
        table["ALLSKY"][:] = rng.normal(120, 1, table["ALLSKY"].shape)
        hdus[1].data[:] = rng.normal(0.005, 1e-4, shape[1])
        places = np.meshgrid(table["YINTERP"], table["XINTERP"], indexing="ij")
        sky = map_coordinates(table["ALLSKY"].astype(float), places, order=1, mode="nearest")
        mantissa, exponent = np.frexp((rng.poisson(sky) - sky) * hdus[1].data)
        hdus[0].data[:] = np.ldexp(np.rint(mantissa * 1024) / 1024, exponent)
        hdus[0].data[3, 4:7] = np.nan, -0.0, 1e30
    return path


def pixel_bytes(store):
    return sum(path.stat().st_size for path in store.glob("shards/*/*/image/c.*"))


@given(
    arrays.arrays(
        st.sampled_from(["u1", "i1", "i2", "u2", "i4", "u8", "f4", "f8"]), arrays.array_shapes(min_dims=2, max_dims=2)
    )
)
def test_any_pixels_come_back(block):
    assert compact.decode(compact.encode(block), block.shape, block.dtype).tobytes() == block.tobytes()


@given(arrays.arrays("f4", (3, 4)), st.tuples(*(arrays.arrays("f4", shape) for shape in (4, (2, 3), 4, 3))))
def test_no_calibration_however_wrong_changes_a_bit(block, parts):
    assert compact.decode(compact.encode(block, Calibration(*parts)), (3, 4), block.dtype).tobytes() == block.tobytes()


def test_an_sdss_frame_is_kept_as_its_counts(tmp_path):
    path = write_as_the_archive_does(tmp_path, (256, 512))
    for codec in ("compact", "pcodec"):
        lfda("ingest", path, "-o", tmp_path / codec, "--codec", codec)
    assert pixel_bytes(tmp_path / "compact") < 0.6 * pixel_bytes(tmp_path / "pcodec")
    assert open_store(tmp_path / "compact").image.values.tobytes() == fits.getdata(path).astype("=f4").tobytes()


def test_it_changes_no_result_and_plain_xarray_opens_it(tmp_path):
    wide = np.tile(small_sky(1, trail=True).image, (1, 5))[:, :2101]
    write_image(tmp_path / "in" / "wide.fits", wide)
    write_image(tmp_path / "in" / "bytes.fits", np.arange(1600).reshape(40, 40).astype(np.uint8))
    assert searched(tmp_path / "in", tmp_path / "c", "--codec", "compact") == searched(tmp_path / "in", tmp_path / "z")
    lfda("verify", tmp_path / "c")
    opened = "xarray.open_zarr(sys.argv[1], group='shards/00000/128x2101', consolidated=False, chunks=None)"
    done = run(
        [sys.executable, "-c", f"import sys, xarray, zlib; print(zlib.crc32({opened}.image.values))", tmp_path / "c"]
    )
    assert done.stdout.strip() == str(zlib.crc32(wide.copy())), done.stderr


def test_a_form_that_does_not_give_the_pixels_back_is_not_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(compact, "decode", lambda chunk, shape, dtype: np.zeros(shape, dtype))
    said = lfda("ingest", write_as_the_archive_does(tmp_path), "-o", tmp_path / "s", "--codec", "compact", status=1)
    assert "Stored 0 new frames" in said.stderr


def test_the_plan_estimates_each_codec(tmp_path):
    said = lfda("ingest", write_as_the_archive_does(tmp_path), "-o", tmp_path / "s", "--plan").stderr
    assert "MB with --codec compact" in said


@pytest.mark.parametrize(
    ("shape", "kind", "crc"), [((48, 160), b"s", 3128835284), ((20, 30), b"p", 3983691633), ((9, 9), b"z", 1856916052)]
)
def test_the_committed_store_still_reads(request, tmp_path, shape, kind, crc):
    shutil.unpack_archive(request.path.with_name("compact.tar.gz"), tmp_path, filter="data")
    assert (tmp_path / "sky.zarr/shards/00000/{}x{}/image/c.0.0.0".format(*shape)).read_bytes()[:1] == kind
    assert zlib.crc32(open_store(tmp_path / "sky.zarr", shape=shape).image.values) == crc


def test_real_frames_take_less_room_than_their_files(real_data, tmp_path):
    paths = sorted((real_data / "sdss").glob("*.bz2"))[::20]
    lfda("ingest", *paths, "-o", tmp_path, "--codec", "compact")
    assert pixel_bytes(tmp_path) < 0.7 * sum(path.stat().st_size for path in paths)
    for frame in open_store(tmp_path).image:
        assert frame.values.tobytes() == fits.getdata(frame.path.item()).astype("=f4").tobytes()
