"""Blocks of video, from RMS, stvid and video files: one frame each, with timed trails."""

import csv
import functools

import numpy as np
import pytest
import xarray
from astropy.io import fits

from lfda_stream import InputError, ingest_files, open_store
from lfda_stream.readers.frames import read_frames
from lfda_stream.simulate import MovingObject, Video
from tests.commands import DAMAGES, lfda, rows, searched

METEOR = MovingObject((200, 180), (140, 120), 2.0, 2.6)
SATELLITE = MovingObject((30, 40), (90, 60), 0.0, 12.0, peak=40)
MJD = 60370 + 20.5 / 24  # 2024-03-01 20:30
RMS_NAME = "FF_XX0001_20240301_203000_000_0000256.fits"


@functools.cache
def planes():
    """The mean, scatter, maximum and frame of the maximum of one block."""
    cube = np.array([frame for _, frame in Video(objects=(METEOR, SATELLITE)).frames()])
    return np.median(cube, axis=0), np.minimum(cube.std(axis=0), 5), cube.max(axis=0), cube.argmax(axis=0)


def write_rms(folder, mean, scatter, maximum, peak_frame):
    folder.mkdir(exist_ok=True)
    named = {"MAXPIXEL": maximum, "MAXFRAME": peak_frame, "AVEPIXEL": mean, "STDPIXEL": scatter}
    images = [fits.ImageHDU(plane.round().astype("u1"), name=name) for name, plane in named.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"NFRAMES": 256, "FPS": 25.0})), *images]).writeto(
        folder / RMS_NAME
    )
    return folder / RMS_NAME


def write_stvid(folder, *cube):
    cards = {"DATE-OBS": "2024-03-01T20:30:00.000", "EXPTIME": 10.2, "NFRAMES": 256, "COSPAR": 4171}
    cards |= {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 0.0,
        "CRVAL2": 0.0,
        "CRPIX1": 160.0,
        "CRPIX2": 120.0,
    }
    cards |= {"CD1_1": 1 / 3600, "CD2_2": 1 / 3600} | {
        f"DT{frame:04d}": frame / 25 for frame in range(256) if frame != 9
    }
    folder.mkdir(exist_ok=True)
    fits.PrimaryHDU(np.array(cube, "f4"), fits.Header(cards)).writeto(folder / "block.fits")
    return folder / "block.fits"


def assert_follows(row, mover, kind):
    """Each end lies where the object was at that end's time."""
    assert row["kind"] == kind
    velocity = (complex(*mover.end) - complex(*mover.start)) / (mover.end_s - mover.start_s)
    assert float(row["speed_px_s"]) == pytest.approx(abs(velocity), rel=0.1)
    for end in "12":
        since_s = (float(row[f"mjd{end}"]) - MJD) * 86400 - mover.start_s
        place = complex(float(row[f"x{end}"]), float(row[f"y{end}"]))
        assert abs(complex(*mover.start) + velocity * since_s - place) < 1.5 + 0.04 * abs(velocity)


@pytest.mark.parametrize(("write", "hdu"), [(write_rms, "1"), (write_stvid, "0")])
def test_a_block_is_one_frame_whose_trails_have_times_and_kinds(tmp_path, write, hdu):
    searched(write(tmp_path / "in", *planes()), store := tmp_path / "store")
    [frame] = rows("frames", store)
    assert [float(frame["mjd_start"]), float(frame["mjd_end"])] == pytest.approx([MJD, MJD + 10.24 / 86400], abs=1e-7)
    meteor, satellite = sorted(rows("trails", store), key=lambda row: row["kind"])
    assert_follows(meteor, METEOR, "meteor")
    assert_follows(satellite, SATELLITE, "satellite")
    assert (meteor["hdu"], meteor["ra1"]) == (hdu, "")


def test_a_maximum_that_a_fireball_saturated_is_still_a_frame(tmp_path):
    mean, scatter, maximum, peak_frame = planes()
    flooded = np.where(np.arange(320) < 300, 255, 0 * maximum)
    assert len(list(read_frames(write_rms(tmp_path, mean, scatter, flooded, peak_frame)))) == 1


@pytest.mark.parametrize("codec", ["zstd", "pcodec", "compact"])
def test_the_store_keeps_every_plane_and_can_restore_or_drop_them(tmp_path, codec):
    mean, scatter, _, peak_frame = planes()
    quiet = np.random.default_rng(0).permutation(peak_frame.ravel()).reshape(peak_frame.shape)
    maximum = mean + np.random.default_rng(1).integers(9, 15, mean.shape)
    lfda(
        "ingest",
        write_rms(tmp_path / "in", mean, scatter, maximum, quiet),
        "-o",
        store := tmp_path / "s",
        "--codec",
        codec,
    )
    plain = xarray.open_zarr(store, group="shards/00000/240x320-video", consolidated=False, chunks=None)
    assert np.array_equal(plain["mean"][0], mean.round())
    DAMAGES["cut"](store / "shards/00000/240x320-video/peak_frame/c.0.0.0")
    assert RMS_NAME in lfda("verify", store, status=1).stderr
    lfda("verify", store, "--repair")
    lfda("detect", store, "--keep", "trails")
    assert not list(store.glob("shards/*/*/scatter/c.*"))
    assert np.array_equal(open_store(store).peak_frame[0], quiet)
    lfda("verify", store)


@pytest.mark.parametrize("name", ["20240301_203000Z.mp4", "20240301_203000Z.avi", "20240301_203000Z.mkv", "clip.mov"])
def test_a_video_gives_its_meteor_and_one_event_for_a_satellite_in_two_blocks(tmp_path, name):
    searched(Video(objects=(METEOR, SATELLITE), frame_count=300).write(tmp_path / name), store := tmp_path / "store")
    meteor, first, second = sorted(rows("trails", store), key=lambda row: (row["kind"], row["plane"]))
    assert (first["plane"], second["plane"], second["event_id"]) == ("0", "1", first["event_id"])
    assert [row["kind"] for row in (meteor, first, second)] == ["meteor", "satellite", "satellite"]
    if name == "clip.mov":
        assert (meteor["mjd1"], float(meteor["speed_px_s"])) == ("", pytest.approx(141, rel=0.1))
    else:
        assert_follows(meteor, METEOR, "meteor")
        assert_follows(first, SATELLITE, "satellite")


def test_a_cut_video_is_a_named_failure(tmp_path):
    for suffix in (".mp4", ".avi", ".mkv"):
        path = Video(shape=(64, 64), frame_count=20).write(tmp_path / f"a{suffix}")
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    summary = ingest_files(tmp_path, tmp_path / "store", jobs=1)
    assert (summary.frames, [failure.cause for failure in summary.failures]) == (0, ["truncated"] * 3)


@pytest.mark.parametrize("start", [b"", b"\0\0\0\x08free"])
@pytest.mark.parametrize(
    "playlist", ["#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n", "ffconcat version 1.0\nfile {}\n"]
)
def test_a_playlist_is_not_followed(tmp_path, playlist, start):
    other = Video(shape=(64, 64), frame_count=5).write(tmp_path / "other.mp4")
    (path := tmp_path / "list.mp4").write_bytes(start + playlist.format(other.name).encode())
    with pytest.raises(InputError, match=r"list\.mp4"):
        list(read_frames(path))


def test_real_meteors_have_the_times_that_rms_measured(real_data, tmp_path):
    searched(real_data / "meteors", store := tmp_path / "store")
    with (real_data / "meteors/labels.csv").open() as file:
        labels = [label for label in csv.DictReader(file) if label["required"] == "yes"]
    table = rows("trails", store)
    for label in labels:
        row = min(
            (row for row in table if row["source"] == label["source"]),
            key=lambda row: abs(float(row["x1"]) + float(row["x2"]) - float(label["x1"]) - float(label["x2"])),
        )
        assert row["kind"] == label["kind"]
        if label["frame1"]:
            times_s = sorted((float(row[end]) - float(row["mjd_start"])) * 86400 for end in ("mjd1", "mjd2"))
            assert times_s == pytest.approx([float(label[end]) / 25 for end in ("frame1", "frame2")], abs=0.15)
