"""Files laid out as each instrument's are. A new instrument adds a case here."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from lfda_stream.core.arrays import INVALID
from lfda_stream.core.coordinates import pixel_to_sky
from lfda_stream.core.errors import InputError
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_pixels_again
from lfda_stream.simulate import Sky
from tests.commands import lfda, rows, searched
from tests.readers.files import SHAPE, TAN, noise, read, write_hdus, write_image

ZTF = "ztf_20190102334455_000565_zg_c13_o_q3"
WARP = "rings.v3.skycell.0900.017.wrp.r.56000_25000"
RUBIN = {"MSKN0000": "BAD", "MSKM0000": 2, "MSKN0001": "STREAK", "MSKM0001": 1, "MSKN0002": "SAT", "MSKM0002": 4}


def flag_plane(*values):
    """Row n has the nth value in its first pixel."""
    plane = np.zeros(SHAPE, np.int32)
    plane[: len(values), 0] = values
    return plane


def believed(frame, values):
    return [value for value, mask in zip(values, frame.mask[:, 0], strict=False) if mask & INVALID]


def with_flags(path, values, name="DQ", **cards):
    return write_hdus(path, fits.ImageHDU(noise(), name="SCI"), fits.ImageHDU(flag_plane(*values), name=name), **cards)


@pytest.mark.parametrize(
    ("name", "cards", "bad", "on_trails"),
    [
        ("MASK", RUBIN, [2, 3], [1, 4]),
        ("MASK", {"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5, "HIERARCH MP_NO_DATA": 8}, [1, 256], [2, 32]),
        ("MSK", {"INSTRUME": "DECam"}, [1, 8, 512], [2, 16, 1024]),
        ("DQMASK", {"INSTRUME": "DECam"}, [1], [3, 5, 7, 8]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "ACS"}, [4, 16, 128], [256, 2048, 4096, 8192, 16384]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "WFPC2"}, [2, 512], [8, 4096]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "NICMOS"}, [16, 32, 128], [2, 64, 512, 1024]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "STIS"}, [4, 8, 16], [256, 8192]),
        ("DQ", {"TELESCOP": "JWST"}, [1, 513, 1025 + 4], [4, 3, 17]),
        ("BPM", {}, [1], [2, 8]),
    ],
)
def test_only_flags_that_no_trail_causes_are_believed(tmp_path, name, cards, bad, on_trails):
    [frame] = read(with_flags(tmp_path / "a.fits", bad + on_trails, name, **cards))
    assert believed(frame, bad + on_trails) == bad
    assert frame.info.warnings == ""


@pytest.mark.parametrize(("flags", "bad"), [("", []), ("none", []), ("all", [1, 6, 1024]), ("4, 0x400", [6, 1024])])
def test_unknown_flags_are_left_to_the_user(tmp_path, flags, bad):
    [frame] = read(with_flags(tmp_path / "a.fits", [1, 6, 1024], "MSK"), flags=flags)
    assert believed(frame, [1, 6, 1024]) == bad
    assert ("HDU MSK are of no known meaning" in frame.info.warnings) == (flags == "")


@pytest.mark.parametrize("flags", ["some", "-4", "1.5", "9" * 30])
def test_flags_that_are_no_bits_are_refused(flags):
    with pytest.raises(InputError, match="--flags cannot take"):
        ReadOptions(flags=flags).check()


def test_a_streak_that_lost_its_weight_is_still_found(tmp_path):
    sky = Sky((200, 300)).with_trail((0, 50), (299, 150), peak=30)
    streak = sky.image - Sky((200, 300)).image > sky.noise / 100
    planes = {"SCI": sky.image, "MSK": streak * np.int16(1024), "WGT": ~streak * np.float32(1)}
    path = write_hdus(tmp_path / "a.fits", *(fits.ImageHDU(data, name=name) for name, data in planes.items()))
    assert len(rows("detect", path)) == 1
    assert rows("detect", path, "--flags", "all") == []


@pytest.mark.parametrize(
    ("image", "side", "bad", "on_trails"),
    [
        (f"{ZTF}_sciimg.fits", f"{ZTF}_mskimg.fits", [4, 512], [1, 2, 256, 2048]),
        (f"{WARP}.fits", f"{WARP}.mask.fits.gz", [1, 8], [32, 2048, 8192]),
        ("c4d_150110_053718_ooi_z_v1.fits", "c4d_150110_053718_ood_z_v1.fits", [1], [8]),
        ("m31.fit", "m31_bpm.fits", [1], [2]),
    ],
)
def test_a_file_of_flags_beside_its_image_is_used_and_not_searched(tmp_path, image, side, bad, on_trails):
    write_image(tmp_path / side, flag_plane(*bad, *on_trails))
    [frame] = read(write_image(tmp_path / image))
    assert believed(frame, bad + on_trails) == bad
    said = lfda("ingest", tmp_path, "-o", tmp_path / "store").output
    assert "Stored 1 new frame" in said
    assert f"{side}: not searched as sky" in said


@pytest.mark.parametrize(("image", "side"), [("a.fits", "a.wt.fits"), ("a_drz_sci.fits", "a_drz_wht.fits")])
def test_a_file_of_weights_beside_its_image(tmp_path, image, side):
    write_image(tmp_path / side, np.where(flag_plane(0, 1), 0, noise()))
    [frame] = read(write_image(tmp_path / image))
    assert believed(frame, "ab") == ["b"]
    assert read(tmp_path / side) == []


def test_only_the_image_of_a_pan_starrs_stack_is_sky(tmp_path):
    stack = "rings.v3.skycell.1056.037.stk.g.unconv"
    for ending in ("", ".wt", ".exp", ".expwt", ".num"):
        write_image(tmp_path / f"{stack}{ending}.fits")
    assert [frame.info.source for path in tmp_path.iterdir() for frame in read(path)] == [f"{stack}.fits"]


def test_an_exposure_may_be_called_exp(tmp_path):
    write_image(tmp_path / "long_exp.fits")
    write_image(tmp_path / "long_exp_wht.fits")
    write_hdus(tmp_path / "pair.fits", *(fits.ImageHDU(noise(), name=name) for name in ("EXP1", "EXP2")))
    assert [len(read(path)) for path in sorted(tmp_path.iterdir())] == [1, 0, 2]


def test_spherex_s_model_of_the_zodiacal_light_is_not_sky(tmp_path):
    hdus = [fits.ImageHDU(noise(), name=name) for name in ("IMAGE", "VARIANCE", "ZODI", "PSF")]
    assert [frame.info.hdu for frame in read(write_hdus(tmp_path / "a.fits", *hdus))] == [1]


def test_a_side_file_that_does_not_fit_is_a_warning_and_a_lone_name_is_no_side_file(tmp_path):
    write_image(tmp_path / "a.weight.fits", noise((30, 30)))
    assert "weights was not used: it has another size" in read(write_image(tmp_path / "a.fits"))[0].info.warnings
    assert len(read(write_image(tmp_path / "bahtinov_mask.fits"))) == 1


def test_the_masks_of_our_own_trails_do_not_hide_them(tmp_path):
    write_image(tmp_path / "a.fits", Sky((200, 300)).with_trail((0, 50), (299, 150), peak=30).image)
    searched(tmp_path / "a.fits", tmp_path / "store")
    lfda("masks", tmp_path / "store", "-o", tmp_path)
    assert len(rows("detect", tmp_path, "--flags", "all")) == 1


def stars():
    sky = Sky((300, 400), seed=3, noise=1)
    return sky.with_stars(40).with_trail((0, 50), (399, 250), peak=30).image - sky.image


def labels():
    from skimage.measure import label

    return label(stars() > 1).astype(np.int32)


NOT_SKY = {
    "a mask": lambda: (stars() > 1).astype(np.float32),
    "a mask of the good pixels": lambda: (stars() < 1).astype(np.uint8),
    "labels": labels,
    "scattered bits": lambda: np.random.default_rng(0).choice([0, 16, 64, 80, 4096], (300, 400), p=[0.9, *[0.025] * 4]),
}
SKY = {
    "a sky clipped to black": lambda: (stars() + noise((300, 400)) - 108).clip(0, 255).astype(np.uint8),
    "photons": lambda: np.random.default_rng(0).poisson(0.1 + stars().clip(0) / 10).astype(np.int16),
    "a drawing": lambda: stars().clip(0, 255).astype(np.uint8),
    "mostly padding": lambda: np.pad(noise().astype(np.int16), 80),
    "blank": lambda: np.zeros(SHAPE, np.int16),
}


@pytest.mark.parametrize("name", NOT_SKY | SKY)
def test_sky_is_known_by_its_content(tmp_path, name):
    path = write_hdus(tmp_path / "a.fits", fits.ImageHDU(noise()), fits.ImageHDU((NOT_SKY | SKY)[name](), name="X7"))
    assert len(read(path)) == 1 + (name in SKY)
    assert len(read(path, hdu="X7")) == 1


def test_a_plane_that_was_passed_over_is_named_and_takes_the_user_s_bits(tmp_path):
    path = write_hdus(tmp_path / "a.fits", fits.ImageHDU(noise()), fits.ImageHDU(flag_plane(1, 4), name="PIXSTATE"))
    assert "HDU PIXSTATE holds flags or labels" in lfda("ingest", path, "-o", tmp_path / "store").output
    [frame] = read(path, flags=4)
    assert believed(frame, [1, 4]) == [4]


NOON = Time("2019-05-11T12:00:00").mjd
OBSERVED = {"DATE-OBS": "2019-05-11T12:00:00"}


@pytest.mark.parametrize(
    ("name", "cards", "seconds"),
    [
        ("calexp", OBSERVED | {"TIMESYS": "TAI", "DATE-AVG": "2019-05-11T12:00:52.4", "EXPTIME": 30}, 30),
        (
            "ffic",
            OBSERVED
            | {"TELESCOP": "TESS", "TIMESYS": "TDB", "DATE-END": "2019-05-11T12:03:20", "EXPOSURE": (0.00183, "[d]")},
            200,
        ),
        (WARP, {"MJD-OBS": NOON + 37 / 86400, "EXPTIME": 40}, 40),
        ("seestar", OBSERVED | {"EXPTIME": 20, "STACKCNT": 12, "TOTALEXP": 240}, 240),
    ],
)
def test_clocks(tmp_path, name, cards, seconds):
    [frame] = read(write_image(tmp_path / f"{name}.fits", **cards))
    window = (np.array([frame.info.mjd_start, frame.info.mjd_end]) - NOON) * 86400
    assert window == pytest.approx([0, seconds], abs=0.01)
    assert "disagrees" not in frame.info.warnings


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"FILTER1": "CLEAR1L", "FILTER2": "F435W"}, "F435W"),
        ({"FILTER1": "F606W", "FILTER2": "CLEAR2L"}, "F606W"),
        ({"INSTRUME": "WFPC2", "FILTER1": 0, "FILTER2": 38, "FILTNAM1": "", "FILTNAM2": "F814W"}, "F814W"),
        ({"TELESCOP": "JWST", "FILTER": "F444W", "PUPIL": "F470N"}, "F470N"),
        ({"TELESCOP": "JWST", "FILTER": "F200W", "PUPIL": "CLEAR"}, "F200W"),
        ({"HIERARCH FPA.TELESCOPE": "PS1", "HIERARCH FPA.FILTER": "i.00000"}, "i"),
        ({"FILTER": "z DECam SDSS c0004 9260.0 1520.0"}, "z"),
        ({"FILTER": "Clear", "FILTER2": "NOTPRESENT"}, "Clear"),
    ],
)
def test_bands(tmp_path, cards, band):
    assert read(write_image(tmp_path / "a.fits", **cards))[0].info.band == band


def test_a_stack_scaled_by_asinh_has_its_fluxes_and_version_1_s_frames_are_still_known(tmp_path):
    stored = (2.5 / np.log(10) * np.arcsinh((noise() - 7) / (2 * 30))).astype(np.float32)
    path = write_image(tmp_path / "a.fits", stored, BSOFTEN=30, BOFFSET=7)
    np.testing.assert_allclose(read(path)[0].image, noise(), rtol=1e-5)
    _, as_version_1 = read_pixels_again(path, read(path)[0].info)
    assert np.array_equal(as_version_1.image, stored)


def test_zblank(tmp_path):
    data = np.where(flag_plane(0, 1), -99, noise()).astype(np.int16)
    path = write_hdus(tmp_path / "a.fits.fz", fits.CompImageHDU(data))
    with fits.open(path, mode="update", disable_image_compression=True) as hdus:
        hdus[1].header.update(ZBLANK=-99, BSCALE=2.0)
    np.testing.assert_array_equal(read(path)[0].image, np.where(data == -99, np.nan, 2.0 * data))


def test_pv_cards_beside_sip_are_dropped(tmp_path):
    sip = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
    [frame] = read(write_image(tmp_path / "a.fits", **sip, PV1_0=0.0, PV1_1=1.0, PV1_7=1e-3, PV2_1=1.0, PV2_7=1e-3))
    expected = WCS(fits.Header(sip)).all_pix2world(70, 50, 0)
    np.testing.assert_allclose(pixel_to_sky(frame.info.wcs, 70, 50), expected, atol=1e-8, rtol=0)
