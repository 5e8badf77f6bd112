"""A frame is known by its pixels and its time, whatever its file is called and whatever else its header says."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

from lfda_stream import open_store
from lfda_stream.store import repeats
from tests.commands import lfda, rows, searched, small_sky, write_image

PIXELS = small_sky(0, trail=True).image
TIMED = {"DATE-OBS": "2024-03-01T20:00:00", "EXPTIME": 10.0}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sky.zarr"


@pytest.mark.parametrize("cards", [TIMED, {}])
@pytest.mark.parametrize("change", ["renamed", "solved", "both"])
def test_a_renamed_or_edited_file_is_not_stored_again_and_still_gives_dropped_pixels(tmp_path, store, change, cards):
    path = write_image(tmp_path / "in/a.fits", PIXELS, **cards)
    empty = write_image(tmp_path / "in/b.fits", small_sky(1).image, **cards)
    lfda("ingest", path.parent, "-o", store)
    lfda("detect", store, "--keep", "trails")
    before = rows("trails", store), rows("frames", store)
    for file in (path, empty):
        if change != "renamed":
            fits.setval(file, "PLTSOLVD", value=True)
        if change != "solved":
            file.rename(file.with_name(f"M31_{file.name}"))
    assert "2 repeating a stored frame" in lfda("ingest", path.parent, "-o", store).stderr
    assert "2 already stored" in lfda("ingest", path.parent, "-o", store).stderr
    lfda("detect", store)
    assert (rows("trails", store), rows("frames", store)) == before
    assert np.array_equal(open_store(store).image[1], small_sky(1).image)
    lfda("verify", store)


def test_the_same_pixels_at_another_time_are_another_frame(tmp_path, store):
    write_image(tmp_path / "in/a.fits", PIXELS, **TIMED)
    write_image(tmp_path / "in/b.fits", PIXELS, **TIMED | {"DATE-OBS": "2024-03-01T20:00:10"})
    write_image(tmp_path / "in/c.fits", PIXELS, **TIMED | {"DATE-OBS": "2024-03-01T20:00:10.4"})
    searched(tmp_path / "in", store)
    assert [row["source"] for row in rows("frames", store)] == ["a.fits", "b.fits"]


@pytest.mark.parametrize("cards", [TIMED, {}, TIMED | {"DATE-END": "2024-03-01T20:10:00"}])
def test_a_cube_that_grows_gives_each_plane_once(tmp_path, store, cards):
    planes = np.stack([small_sky(seed).image for seed in range(6)])
    for count in (4, 5, 6):
        lfda("ingest", write_image(tmp_path / "cube.fits", planes[:count], **cards), "-o", store)
    assert np.array_equal(open_store(store).image, planes)


def test_like_files_without_a_time_are_all_kept_if_they_come_together(tmp_path, store):
    for name in ("a.fits", "b.fits"):
        write_image(tmp_path / "in" / name, PIXELS)
    searched(tmp_path / "in", store)
    assert len(rows("trails", store)) == 2


def test_like_images_of_one_file_are_all_kept(tmp_path, store):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(PIXELS), fits.ImageHDU(PIXELS)]).writeto(tmp_path / "m.fits")
    searched(tmp_path / "m.fits", store)
    assert len(rows("frames", store)) == len(rows("trails", store)) == 2


@pytest.mark.parametrize("why", ["ingested backwards", "too far apart"])
def test_copies_that_are_both_stored_count_once_in_the_tables(tmp_path, store, monkeypatch, why):
    for name in ("a.fits", "b.fits"):
        lfda("ingest", write_image(tmp_path / name, PIXELS), "-o", store, "--plan")
    if why == "too far apart":
        monkeypatch.setattr(repeats, "MAX_SHARDS_COMPARED", 0)
    for shard in (1, 0) if why == "ingested backwards" else (0, 1):
        assert "Stored 1 new frame" in lfda("ingest", "-o", store, "--shard", shard).stderr
    lfda("detect", store)
    for table in ("frames", "trails"):
        assert [row["source"] for row in rows(table, store)] == ["a.fits"]
    assert open_store(store).source.values.tolist() == ["a.fits"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_frame_of_an_older_format_is_recognised(request, tmp_path, store, version):
    shutil.unpack_archive(request.path.with_name(f"format{version}.tar.gz"), tmp_path, filter="data")
    old = open_store(store, shape=(48, 160))
    header = fits.Header.fromstring(old.header.values[0])
    fits.PrimaryHDU(old.image.values[0], header).writeto(tmp_path / "renamed.fits")
    assert "1 repeating a stored frame" in lfda("ingest", tmp_path / "renamed.fits", "-o", store).stderr
