"""JPEG, PNG and TIFF files become ordinary frames."""

import io
import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from lfda_stream import InputError, ingest_files, open_store, stages
from lfda_stream.core.arrays import INVALID
from lfda_stream.instruments.sites import site_of
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_frames
from lfda_stream.simulate import add_trail
from tests.commands import lfda, rows, searched, write_image
from tests.readers.fuzz_media import fuzz

RGB = np.random.default_rng(0).integers(256, size=(40, 60, 3), dtype=np.uint8)
GREY, DEEP = RGB[..., 0], RGB.astype(np.uint16) * 250 + 3
MJD = 60370 + 20.5 / 24  # 2024-03-01 20:30


def sky_with_trail(seed=0):
    """In 8-bit levels, with a trail from (20, 30) to (280, 150)."""
    noise = np.random.default_rng(seed).normal(60, 5, (200, 300))
    return add_trail(noise, (20, 30), (280, 150), peak=60, seeing_px=3.5)[0].astype("f4")


def exif_of(**tags):
    exif = Image.Exif()
    for name, value in tags.items():
        if name.startswith("GPS"):
            exif.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS[name]] = value
        else:
            (exif if ExifTags.Base[name] < 30000 else exif.get_ifd(ExifTags.IFD.Exif))[ExifTags.Base[name]] = value
    return exif


def saved(path, pixels=GREY, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options | ({"exif": options["exif"].tobytes()} if "exif" in options else {}))
    return path


def test_one_trail_gives_the_same_row_from_every_format(tmp_path):
    folder, pixels = tmp_path / "in", sky_with_trail()
    write_image(folder / "a.fits", pixels)
    saved(folder / "b.jpg", pixels.round().astype("u1"), quality=95)
    saved(folder / "c.jpg", np.rot90(pixels).round().astype("u1"), quality=95, exif=exif_of(Orientation=6))
    saved(folder / "d.png", (pixels * 256).astype("u2"))
    tifffile.imwrite(folder / "e.tif", pixels / 255)
    searched(folder, tmp_path / "store", "--formats", "all")
    table = rows("trails", tmp_path / "store")
    assert [row["source"][0] for row in table] == list("abcde")
    numbers = np.array([[float(row[name]) for name in ("x1", "y1", "x2", "y2", "fwhm_px", "snr")] for row in table])
    assert numbers[0, :4] == pytest.approx([20, 30, 280, 150], abs=2)
    assert np.abs(numbers - numbers[0])[:, :4].max() < 1
    assert np.abs(numbers / numbers[0] - 1)[:, 4:].max() < 0.1


PALETTE = Image.fromarray(RGB).quantize(50)
FORMS = {
    "16-bit colour.png": (lambda path: cv2.imwrite(str(path), DEEP), DEEP),
    "palette.png": (PALETTE.save, np.asarray(PALETTE.convert("RGB"))),
    "palette.tif": (PALETTE.save, np.asarray(PALETTE.convert("RGB")).astype(int) * 256),
    "lzw.tif": (lambda path: tifffile.imwrite(path, DEEP, compression="lzw", predictor=True), DEEP),
    "planar.tiff": (
        lambda path: tifffile.imwrite(path, RGB.transpose(2, 0, 1) / 7, photometric="rgb", planarconfig="separate"),
        RGB / 7,
    ),
    "tiled, big-endian.TIF": (
        lambda path: tifffile.imwrite(path, DEEP[..., 0], tile=(16, 16), byteorder=">"),
        DEEP[..., :1],
    ),
    "inverted.tif": (lambda path: tifffile.imwrite(path, 255 - GREY, photometric="miniswhite"), RGB[..., :1]),
    "colour.bmp": (Image.fromarray(RGB).save, RGB),
    "a png.jpg": (lambda path: Image.fromarray(RGB).save(path, "PNG"), RGB),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_pixels_are_the_mean_of_the_colours(tmp_path, name):
    write, colours = FORMS[name]
    write(tmp_path / name)
    [frame] = read_frames(tmp_path / name)
    assert frame.image == pytest.approx(colours.mean(axis=2), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"subsampling": 0}])
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_every_kind_of_jpeg(tmp_path, mode, options):
    Image.fromarray(cv2.blur(RGB, (9, 9))).convert(mode).save(path := tmp_path / "a.jpg", **options)
    [frame] = read_frames(path)
    with Image.open(path) as picture:
        assert np.abs(frame.image - np.asarray(picture.convert("RGB")).mean(axis=2)).mean() < 1.1


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("colours", [1, 3])
def test_transparent_pixels_are_invalid(tmp_path, name, colours):
    alpha = np.where(np.arange(60) < 10, 0, 255) + np.zeros((40, 1))
    [frame] = read_frames(saved(tmp_path / name, np.dstack([RGB[..., :colours], alpha]).astype("u1")))
    assert np.array_equal(frame.mask & INVALID != 0, alpha == 0)
    assert frame.image == pytest.approx(RGB[..., :colours].mean(axis=2))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_the_picture_is_as_a_viewer_shows_it(tmp_path, orientation, suffix):
    exif = exif_of(Orientation=orientation)
    [frame] = read_frames(saved(tmp_path / f"a{suffix}", exif=exif))
    with Image.open(saved(tmp_path / "viewer.png", exif=exif)) as picture:
        assert np.array_equal(frame.image, ImageOps.exif_transpose(picture))


def test_each_page_of_a_tiff_is_a_frame_but_for_previews(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as tiff:
        tiff.write(RGB[..., 0])
        tiff.write(GREY[::4, ::4], subfiletype=1)
        tiff.write(RGB[..., 1])
    assert [(frame.info.plane, frame.image[0, 0]) for frame in read_frames(path)] == list(enumerate(RGB[0, 0, :2]))


TAKEN = {"DateTimeOriginal": "2024:03:01 22:30:00", "ExposureTime": 20.0}


@pytest.mark.parametrize(
    ("name", "tags", "offset", "seconds"),
    [
        ("a.jpg", TAKEN | {"OffsetTimeOriginal": "+02:00", "SubsecTimeOriginal": "25"}, "-5", 0.25),
        ("a.png", TAKEN, "+2", 0),
        ("a.jpg", TAKEN | {"GPSDateStamp": "2024:03:01", "GPSTimeStamp": (20.0, 29.0, 51.0)}, "", 0),
        ("20240301_203000Z.jpg", {"DateTime": "2025:01:01 00:00:00"}, "", 0),
        ("20240301_153000.jpg", {"DateTimeOriginal": "0000:00:00 00:00:00"}, "-5", 0),
    ],
)
def test_the_time_comes_from_exif_or_the_name(tmp_path, name, tags, offset, seconds):
    [frame] = read_frames(saved(tmp_path / name, exif=exif_of(**tags)), ReadOptions(utc_offset=offset))
    assert (frame.info.mjd_start - MJD) * 86400 == pytest.approx(seconds, abs=1e-3)
    assert (frame.info.mjd_end - frame.info.mjd_start) * 86400 == pytest.approx(tags.get("ExposureTime", 0), abs=1e-3)
    assert not frame.info.warnings


def test_the_site_comes_from_exif(tmp_path):
    tags = {"GPSLatitude": (30.0, 15.0, 0.0), "GPSLatitudeRef": "S", "GPSLongitude": (70.0, 45.0, 36.0)}
    exif = exif_of(**tags, GPSLongitudeRef="W", GPSAltitude=2200.0, Make="Étoile's\n", Model="x" * 99)
    [frame] = read_frames(saved(tmp_path / "a.jpg", exif=exif))
    assert site_of(frame.info)[:3] == pytest.approx((-30.25, -70.76, 2200))


def test_a_time_without_a_zone_is_told_once_and_counts_when_the_offset_is_given(tmp_path):
    folder, store = tmp_path / "in", tmp_path / "store"
    for seed in range(2):
        saved(folder / f"image-2024030122300{seed}.png", sky_with_trail(seed).astype("u1"))
    assert lfda("ingest", folder, "-o", store).stderr.count("--utc-offset") == 1
    lfda("detect", store)
    assert [row["mjd_start"] for row in rows("trails", store)] == ["", ""]
    for offset, hours_late in (("+1", 1), ("2", 0)):
        assert "Updated the time" in lfda("ingest", folder, "-o", store, "--utc-offset", offset).stderr
        lfda("detect", store)
        for table in ("trails", "frames"):
            times = [float(row["mjd_start"]) - hours_late / 24 for row in rows(table, store)]
            assert times == pytest.approx([MJD, MJD + 1 / 86400], abs=1e-7)
    (store / ".amendments/00002").unlink()
    lfda("verify", store, status=1)
    lfda("verify", store, "--repair")
    assert str(open_store(store).time.values[0]).startswith("2024-03-01T20:30:00")


def test_previews_are_skipped_and_counted_unless_they_are_named_or_chosen(tmp_path):
    folder = tmp_path / "in"
    write_image(folder / "a.fits", GREY)
    preview = saved(folder / "previews/a.jpg")
    saved(tmp_path / "other/b.png", RGB)
    (folder / "a.xisf").touch()

    def sources(*inputs, **options):
        store = tmp_path / f"store{len(list(tmp_path.iterdir()))}"
        return ingest_files(inputs, store, jobs=1, **options), sorted(open_store(store).source.values)

    summary, names = sources(folder, tmp_path / "other")
    assert names == ["a.fits", "b.png"]
    assert "1 in JPEG format (--formats jpeg takes them)" in str(summary)
    assert "1 in XISF format (which must be converted" in str(summary)
    assert sources(folder, preview)[1] == sources(folder, formats="FITS, jpg")[1] == ["a.fits", "a.jpg"]
    assert sources(folder, formats="pictures")[1] == sources(f"{folder}/*/*.jpg")[1] == ["a.jpg"]
    with pytest.raises(InputError, match="does not know 'gif'"):
        sources(folder, formats="gif")


@pytest.mark.parametrize("drawn", ["white", "black", "opaque"])
@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_a_picture_can_be_the_mask_even_among_the_frames(tmp_path, drawn, suffix):
    roof = np.zeros(GREY.shape, bool)
    roof[32:] = True
    pixels = np.uint8(255) * (~roof if drawn == "black" else roof)
    pixels = np.dstack([0 * pixels, pixels]) if (drawn, suffix) == ("opaque", ".png") else pixels
    mask = saved(tmp_path / f"in/mask{suffix}", pixels)
    said = lfda("ingest", saved(tmp_path / "in/a.png").parent, "-o", tmp_path / "store", "--ignore", mask).stderr
    assert np.array_equal(open_store(tmp_path / "store").mask.values & INVALID != 0, [roof])
    assert ("its black part was ignored" in said) == (drawn == "black")


def test_a_picture_whose_pixels_were_dropped_is_read_again(tmp_path):
    saved(tmp_path / "in/a.jpg", np.random.default_rng(0).integers(99, size=(99, 99, 3), dtype="u1"))
    lfda("ingest", tmp_path / "in", "-o", store := tmp_path / "store")
    before = open_store(store).image.values
    lfda("detect", store, "--keep", "trails")
    assert not list(store.glob("shards/*/*/image/c.*"))
    assert np.array_equal(open_store(store).image, before)
    assert stages(store).attrs["top_down"]
    lfda("verify", store)


@pytest.mark.parametrize("damage", ["cut", "cut, with an end", "zeroed"])
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_a_damaged_picture_is_one_failure_and_no_frame(tmp_path, name, damage, capfd):
    path = saved(tmp_path / "in" / name, sky_with_trail().astype("u1"), compression="tiff_adobe_deflate")
    data, half = path.read_bytes(), path.stat().st_size // 2
    rest = {"cut": b"", "cut, with an end": data[-12:], "zeroed": bytes(half // 2) + data[half + half // 2 :]}[damage]
    path.write_bytes(data[:half] + rest)
    saved(tmp_path / "in/good.png")
    summary = ingest_files(path.parent, tmp_path / "store", jobs=1)
    assert [(failure.path, failure.cause) for failure in summary.failures] == [(str(path), "damaged picture")]
    assert summary.frames == 1
    assert capfd.readouterr().err == ""


def test_the_size_is_checked_before_decoding(tmp_path):
    Image.fromarray(GREY).save(file := io.BytesIO(), "PNG")
    data = file.getvalue()
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + data[24:29]
    (path := tmp_path / "a.png").write_bytes(data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:])
    with pytest.raises(InputError, match="claims 50,000 x 50,000 px"):
        list(read_frames(path))


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [
        ("a.xisf", b"XISF0100", "Save it as FITS"),
        ("a.NEF", b"MM\0*", "16-bit TIFF"),
        ("a.cr3", b"\0\0\0\x18ftypcrx ", "16-bit TIFF"),
        ("a.heic", b"\0\0\0\x18ftypheic", "Convert it to PNG"),
    ],
)
def test_other_formats_are_told_what_to_become(tmp_path, name, start, advice):
    (path := tmp_path / name).write_bytes(start + bytes(99))
    assert advice in lfda("ingest", path, "-o", tmp_path / "store", status=1).stderr


def test_mutated_pictures_and_videos_give_frames_or_a_named_error():
    outcomes = fuzz(100)
    assert outcomes["read"] > 5
    assert outcomes["damaged picture"] > 20
