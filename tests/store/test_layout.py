"""What is written by hand must be what Zarr's own readers take it for."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lfda_stream import InputError, ingest_files, open_store
from lfda_stream.simulate import Scan, write_frame
from lfda_stream.store import chunks
from tests.commands import small_sky, write_frames, write_image

DTYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


def open_shard(store, shape="128x512"):
    return xarray.open_zarr(store, group=f"shards/00000/{shape}", consolidated=False, chunks=None)


def stored(folder, **options):
    summary = ingest_files(folder, folder / "sky.zarr", jobs=1, **options)
    assert not summary.failures
    return folder / "sky.zarr"


@given(st.sampled_from(DTYPES).flatmap(lambda dtype: arrays(dtype, array_shapes(min_dims=2, max_dims=2))), st.data())
def test_any_array_survives_any_chunks_bit_for_bit(array, data):
    chunk = tuple(data.draw(st.integers(1, side)) for side in array.shape)
    codec = chunks.ChunkGrid.of_pixels(array.shape, array.dtype, data.draw(st.sampled_from(["zstd", "pcodec"]))).codec
    grid = chunks.ChunkGrid(array.shape, chunk, array.dtype, codec)
    with tempfile.TemporaryDirectory() as folder:
        chunks.write_image(Path(folder, "c"), grid, array)
        assert chunks.read_image(Path(folder, "c"), grid).tobytes() == array.tobytes()


@pytest.mark.parametrize(
    "codec", ["zstd", pytest.param("pcodec", marks=pytest.mark.filterwarnings("ignore:Numcodecs"))]
)
def test_plain_xarray_reads_pixels_masks_and_labels(tmp_path, codec):
    paths = write_frames(tmp_path, 3, compress=True)
    store = stored(tmp_path, codec=codec)
    shard = open_shard(store).load()
    for index, path in enumerate(paths):
        pixels, header = fits.getdata(path, header=True)
        assert shard.image[index].values.tobytes() == pixels.astype("=f4").tobytes()
        assert fits.Header.fromstring(shard.header.values[index])["TAI"] == header["TAI"]
    assert list(shard.source.values) == [path.name for path in paths]
    assert list(shard.field.values) == [11, 12, 13]
    assert shard.mask.attrs["flag_meanings"].split() == ["catalog_object", "image_source", "invalid"]
    assert np.diff(shard.time.values) / np.timedelta64(1, "s") == pytest.approx(35.82, abs=0.02)
    assert 0 < shard.mask.values.mean() < 0.5
    assert np.array_equal(shard.mask, open_store(store).mask)
    star = small_sky(2).sources[0]
    assert shard.objects[2, 0, :2].values == pytest.approx([star.x, star.y], abs=0.01)


def test_a_large_image_is_one_file_of_several_chunks(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 60000, (40, 4501), "u2")
    write_image(tmp_path / "wide.fits", pixels)
    store = stored(tmp_path)
    assert zarr.open_array(store / "shards/00000/40x4501/image").chunks == (1, 40, 1501)
    assert len(list(store.glob("shards/00000/40x4501/image/c*"))) == 1
    shard = open_shard(store, "40x4501")
    assert np.array_equal(shard.image[0], pixels)
    assert np.array_equal(open_store(store).image[0], pixels)
    assert np.isnat(shard.time.values[0])


def test_mixed_types_of_one_shape_lose_nothing(tmp_path):
    noise = np.random.default_rng(0).integers(0, 100, (40, 50))
    images = [noise.astype("u1"), noise.astype("i4") + 2**30, (noise / 7).astype("f4"), noise + 2**62]
    for number, pixels in enumerate(images):
        write_image(tmp_path / f"{number}.fits", pixels)
    store = stored(tmp_path)
    assert open_shard(store, "40x50").image.values.tolist() == [pixels.tolist() for pixels in images[:3]]
    assert open_shard(store, "40x50-int64").image.values.tolist() == [images[3].tolist()]


def test_a_store_has_about_two_files_a_frame_even_when_small(tmp_path):
    from lfda_stream import detect_store

    write_frames(tmp_path, 42)
    store = stored(tmp_path)
    detect_store(store, method="paper", jobs=1)
    assert sum(path.is_file() for path in store.rglob("*")) <= 2 * 42


class TestOpenStore:
    @pytest.fixture
    def sky(self, tmp_path):
        write_frames(tmp_path, 5)
        return open_store(stored(tmp_path, shard_size=2))

    def test_selects_across_shards(self, sky):
        assert list(sky.sel(run=1, band="r", field=[12, 15]).shard.values) == [0, 2]
        assert list(sky.sel(band="r").sel(field=slice(14, None)).field.values) == [14, 15]
        assert np.array_equal(sky.sel(frame_id=sky.frame_id.values[4]).image, small_sky(4).image)
        assert np.array_equal(sky.image[[4, 1], 7, [2, 9]], [small_sky(n).image[7, [2, 9]] for n in (4, 1)])
        assert list(xarray.concat([sky.sel(field=15), sky.sel(field=11)], "frame").field.values) == [15, 11]
        with pytest.raises(KeyError, match="no frame"):
            sky.sel(band="z")

    def test_says_how_to_combine_different_frames(self, sky):
        a, b = (sky.sel(field=field).image for field in (11, 12))
        with pytest.raises(ValueError, match="different frames"):
            a - b
        assert np.array_equal(a[0] - b[0], (a - b.values)[0])

    def test_gives_its_labels_to_pandas(self, sky):
        table = sky.image.max(["y", "x"]).to_dataframe().reset_index()
        assert (list(table["field"]), list(table["band"])) == ([11, 12, 13, 14, 15], ["r"] * 5)

    def test_opens_only_the_runs_that_are_asked_for(self, sky, tmp_path):
        write_frame(tmp_path, small_sky(0), scan=Scan(run=7))
        store = stored(tmp_path)
        (store / "shards/00000/zarr.json").unlink()
        assert list(open_store(store, run=7).run.values) == [7]
        with pytest.raises(InputError, match="no frames of run 8"):
            open_store(store, run=8)

    def test_reads_only_the_frames_that_are_indexed(self, sky, tmp_path):
        (tmp_path / "sky.zarr/shards/00000/128x512/image/c.0.0.0").unlink()
        assert "frame: 5" in repr(sky)
        assert np.isfinite(sky.image[1:]).all()
        with pytest.raises(InputError, match="is missing"):
            sky.image[0].load()

    def test_asks_for_a_shape_when_there_are_several(self, sky, tmp_path):
        write_image(tmp_path / "other.fits", small_sky(0).image[:50])
        store = stored(tmp_path)
        with pytest.raises(InputError, match=r"5 of shape=\(128, 512\), 1 of shape=\(50, 512\)"):
            open_store(store)
        assert open_store(store, shape=(50, 512)).source.item() == "other.fits"
