import csv
import math

import numpy as np
import pytest
from astropy.io import fits

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID
from lfda_stream.core.errors import InputError
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_pixels_again
from lfda_stream.simulate import Sky
from tests.readers.files import SHAPE, TAN, image_cards, noise, raw_header, read, write_hdus, write_image


def invalid_at(frame):
    return np.argwhere(frame.mask & INVALID).tolist()


def marked(value, *places, fill=0):
    plane = np.full(SHAPE, fill, np.int16)
    for place in places:
        plane[place] = value
    return plane


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_type_is_kept_exactly(tmp_path, dtype):
    data = noise().astype(dtype)
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    data[0, :2] = limits.min, limits.max
    [frame] = read(write_image(tmp_path / "a.fits", data))
    assert frame.image.dtype == np.dtype(dtype)
    assert frame.image.tobytes() == data.tobytes()


@pytest.mark.parametrize(("bitpix", "scale", "zero"), [(16, 0.1, 1e6), (16, 1, 32768), (32, 1, 0), (16, 2, 10)])
def test_scaling_and_blank(tmp_path, bitpix, scale, zero):
    stored = noise().astype(f">i{bitpix // 8}")
    stored[3, 4], stored[0, 0] = -5, 2 ** (bitpix - 1) - 1
    cards = (f"BSCALE  = {scale}", f"BZERO   = {zero}", "BLANK   = -5")
    (tmp_path / "a.fits").write_bytes(raw_header(*image_cards(80, 60, bitpix), *cards) + stored.tobytes())
    [frame] = read(tmp_path / "a.fits")
    np.testing.assert_array_equal(frame.image, np.where(stored == -5, np.nan, stored * float(scale) + zero))
    assert invalid_at(frame) == [[3, 4]]


def test_nan_and_infinity_are_kept_and_masked(tmp_path):
    data = noise()
    data[1, 2], data[3, 4] = np.nan, -np.inf
    [frame] = read(write_image(tmp_path / "a.fits", data))
    assert frame.image.tobytes() == data.tobytes()
    assert invalid_at(frame) == [[1, 2], [3, 4]]


@pytest.mark.parametrize("codec", ["RICE_1", "GZIP_1", "GZIP_2", "HCOMPRESS_1", "PLIO_1"])
def test_tile_compressed_counts(tmp_path, codec):
    data = noise().astype(np.int16 if codec == "PLIO_1" else np.uint16)
    [frame] = read(write_hdus(tmp_path / "a.fits.fz", fits.CompImageHDU(data, compression_type=codec)))
    assert np.array_equal(frame.image, data)


def test_tile_compressed_floats_with_nan(tmp_path):
    data = noise()
    data[5, 6] = np.nan
    path = write_hdus(tmp_path / "a.fits.fz", fits.CompImageHDU(data, quantize_method=1, dither_seed=7))
    [frame] = read(path)
    np.testing.assert_array_equal(frame.image, fits.getdata(path))
    assert invalid_at(frame) == [[5, 6]]


@pytest.mark.parametrize("shape", [(1, 1, 60, 80), (60, 1, 80), (60, 80, 1)])
def test_axes_of_length_one(tmp_path, shape):
    [frame] = read(write_image(tmp_path / "a.fits", noise().reshape(shape)))
    assert np.array_equal(frame.image, noise())


@pytest.mark.parametrize("axis", [0, 2])
def test_a_colour_cube_is_its_mean(tmp_path, axis):
    cube = np.stack([noise(seed=n).astype(np.uint8) for n in range(3)], axis=axis)
    [frame] = read(write_image(tmp_path / "a.fits", cube))
    np.testing.assert_allclose(frame.image, cube.mean(axis=axis), rtol=1e-7)


@pytest.mark.parametrize(
    ("count", "cards", "step", "exposure"),
    [
        (3, {"CTYPE3": "TIME", "CDELT3": 10.0, "CRPIX3": 1.0, "CUNIT3": "s", "EXPTIME": 8}, 10, 8),
        (3, {"KCT": 2.0, "EXPOSURE": 1.5}, 2, 1.5),
        (5, {"EXPTIME": 4}, 4, 4),
        (4, {"EXPTIME": 40, "DATE-END": "2020-05-31T00:00:40"}, 10, 10),
    ],
)
def test_a_time_cube_is_a_frame_for_each_plane(tmp_path, count, cards, step, exposure):
    cube = noise((count, *SHAPE))
    path = write_image(tmp_path / "a.fits.gz", cube, **{"DATE-OBS": "2020-05-31T00:00:00"} | cards)
    frames = read(path)
    assert np.array_equal([frame.image for frame in frames], cube)
    assert [frame.info.plane for frame in frames] == list(range(count))
    last = frames[-1].info
    assert (last.mjd_start - 59000) * 86400 == pytest.approx(step * (count - 1), abs=1e-3)
    assert (last.mjd_end - last.mjd_start) * 86400 == pytest.approx(exposure, abs=1e-3)
    assert np.array_equal(next(read_pixels_again(path, read(path)[2].info)).image, cube[2])


@pytest.mark.parametrize(
    "names",
    [
        ["SCI", "ERR", "DQ", "WHT"] * 2,
        ["SCI_1", "SCI_2", "DQ_2", "DQ_1", "WHT_2", "WHT_1", "VAR_1", "VAR_2"],
        ["CCD1", "CCD1.MASK", "CCD1.WEIGHT", "CCD2", "CCD2.MASK", "CCD2.WEIGHT"],
        ["IMAGE", "IMAGE", "MASK", "MASK", "INVVAR", "INVVAR", "SAMP", "TIME"],
    ],
)
def test_each_detector_of_a_mosaic_gets_its_own_flags_and_weights(tmp_path, names):
    hdus = []
    for at, name in enumerate(names):
        detector = int("".join(filter(str.isdigit, name)) or names[: at + 1].count(name))
        flags, weights = any(word in name for word in ("DQ", "MASK")), any(w in name for w in ("WHT", "WEI", "INV"))
        data = marked(4, (detector, 0)) if flags else marked(0, (detector, 9), fill=2) if weights else noise()
        hdus.append(fits.ImageHDU(data, name=name))
    frames = read(write_hdus(tmp_path / "a.fits", *hdus, FILTER="r"), flags="all")
    assert [invalid_at(frame) for frame in frames] == [[[1, 0], [1, 9]], [[2, 0], [2, 9]]]
    assert {frame.info.band for frame in frames} == {"r"}


def test_an_extension_keeps_its_own_time_and_place(tmp_path):
    primary = fits.PrimaryHDU(noise(), fits.Header(TAN | {"DATE-OBS": "2020-05-31T00:00:00", "EXPTIME": 864}))
    fits.HDUList([primary, fits.ImageHDU(noise(), fits.Header({"MJD-OBS": 59000.5}))]).writeto(tmp_path / "a.fits")
    first, second = (frame.info for frame in read(tmp_path / "a.fits"))
    assert (first.mjd_start, second.mjd_start, second.mjd_end) == pytest.approx((59000, 59000.5, 59000.51), abs=1e-8)
    assert first.wcs
    assert not second.wcs


def test_flags_for_detections_do_not_hide_a_trail(tmp_path):
    flags = fits.ImageHDU(marked(32, (1, 1)) + marked(1, (2, 2)), fits.Header({"MP_BAD": 0, "MP_FOUND": 5}), "MASK")
    [frame] = read(write_hdus(tmp_path / "a.fits", fits.ImageHDU(noise()), flags))
    assert invalid_at(frame) == [[2, 2]]


def test_a_mask_of_the_good_pixels_is_not_believed(tmp_path):
    good = fits.ImageHDU(marked(0, (1, 1), fill=1), name="BPM")
    [frame] = read(write_hdus(tmp_path / "a.fits", fits.ImageHDU(noise()), good))
    assert invalid_at(frame) == []
    assert "HDU BPM flags nearly every pixel" in frame.info.warnings


@pytest.mark.parametrize(("section", "columns"), [("[9:80,1:60]", 8), ("[9:2048,1:4096]", 0), ("UNKNOWN", 0)])
def test_overscan_is_masked_where_the_header_fits(tmp_path, section, columns):
    [frame] = read(write_image(tmp_path / "a.fits", DATASEC=section))
    assert {x for _, x in invalid_at(frame)} == set(range(columns))


def test_choosing_hdus(tmp_path):
    path = write_hdus(tmp_path / "a.fits", *(fits.ImageHDU(noise(), name=name) for name in ("N1", "N2", "N3", "ERR")))
    assert [frame.info.hdu for frame in read(path, hdu="1-2, err")] == [1, 2, 4]
    with pytest.raises(InputError, match="1 N1, 2 N2"):
        read(path, hdu="7")


@pytest.mark.parametrize("options", [{"hdu": "5-2"}, {"columns": "colour=B"}, {"catalog": "/no/such.csv"}])
def test_bad_options_are_found_before_any_file(options):
    with pytest.raises(InputError):
        ReadOptions(**options).check()


def test_files_without_sky_give_no_frame(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("A", "E", array=[1.0])])
    assert read(write_hdus(tmp_path / "table.fits", table)) == []
    assert read(write_image(tmp_path / "spectrum.fits", np.ones(99))) == []
    assert read(write_image(tmp_path / "a.weight.fits")) == []


def test_without_a_catalogue_stars_are_masked_and_a_trail_is_not(tmp_path):
    sky = Sky((400, 500), seed=1).with_stars(20)
    brightest = max(sky.sources, key=lambda source: source.flux)
    [frame] = read(write_image(tmp_path / "a.fits", sky.with_trail((0, 200), (499, 200), peak=30).image))
    assert frame.info.mask_kind == "image"
    assert frame.mask[round(brightest.y), round(brightest.x)] == IMAGE_SOURCE
    assert np.mean(frame.mask[200] > 0) < 0.2


def test_sources_of_a_large_image_are_found_band_by_band(tmp_path, monkeypatch):
    path = write_image(tmp_path / "a.fits", Sky((1300, 400), seed=1).with_stars(100).image)
    whole = read(path)[0].mask
    monkeypatch.setattr("lfda_stream.readers.frame_masks._STRIP_PIXELS", 1)
    assert np.count_nonzero(read(path)[0].mask != whole) < 0.1 * np.count_nonzero(whole)


def test_calibration(tmp_path):
    bare = read(write_image(tmp_path / "a.fits"))[0].info
    assert (bare.band, bare.wcs, bare.nanomaggies, bare.warnings) == ("", "", False, "")
    assert np.isnan([bare.mjd_start, bare.zero_point, bare.ra, bare.mag_per_arcsec(10, 10)]).all()
    scale = {"CDELT1": 2 / 3600, "CDELT2": 2 / 3600, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    info = read(write_image(tmp_path / "a.fits", MAGZP=25, CRVAL1=1, CRVAL2=1, CRPIX1=1, CRPIX2=1, **scale))[0].info
    assert info.mag_per_arcsec(flux=2000, length_px=10) == pytest.approx(20)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_real_files_of_other_telescopes(real_data):
    folder = real_data / "other"
    with (folder / "labels.csv").open() as labels:
        frames = {name: read(folder / name) for name in {row["source"] for row in csv.DictReader(labels)}}
    for name, found in frames.items():
        assert len(found) == (70 if "c4d_200306" in name else 1)
        data = fits.getdata(folder / name, found[-1].info.hdu).squeeze()
        np.testing.assert_allclose(found[-1].image, data.mean(axis=0) if data.ndim == 3 else data, rtol=1e-7)
    assert [frame.info.hdu for frame in frames["ukmon_FF_UK001L_20230319_032144_932_0612352.fits"]] == [1]
    assert frames["astride_long.fits"][0].info.mjd_start == pytest.approx(52481.81709, abs=1e-5)
    assert math.isnan(frames["nebulosa_M51.8.Color.fits"][0].info.mjd_start)
