import gzip

import numpy as np
import pytest
from astropy.io import fits

from lfda_stream import InputError, open_store
from lfda_stream.core.arrays import INVALID
from lfda_stream.core.frame import FrameInfo
from lfda_stream.readers.ignored_pixels import check_ignored, ignored_pixels
from lfda_stream.simulate import Sky
from tests.commands import lfda, rows, searched, write_image

INFO = FrameInfo(source="a.fits", path="a.fits", height=60, width=100)
Y, X = np.indices(INFO.shape) + 1  # as DS9 counts
CIRCLE = np.hypot(X - 30, Y - 20) < 10.5
BOX = (abs(X - 70) < 10.5) & (abs(Y - 40) < 2.5)


def covered(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.reg").write_text(text, encoding)
    return ignored_pixels(str(tmp_path / "a.reg"), INFO)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            '# Region file format: DS9\nglobal font="times 10"\nphysical\ncircle(30,20,10.5)\n',
            CIRCLE,
        ),
        ("IMAGE; Circle 30 20 10.5 # text={a; tree}\r\n", CIRCLE),
        ("circle(30i, 20i, 10.5i);box(70,40,21,5)", CIRCLE | BOX),
        ("box(70,40,5,21,90)", BOX),
        ("polygon(59.5,37.5,80.5,37.5,80.5,42.5,59.5,42.5)", BOX),
        ("ellipse(30,20,10.5,10.5,17)", CIRCLE),
        ("annulus(30,20,10.5,1e6)", ~CIRCLE),
        ("-circle(30,20,10.5)", ~CIRCLE),
        ("circle(30,20,500)\n-box(70,40,21,5,0)", ~BOX),
        ("circle(-500,20,10)", np.zeros(INFO.shape, bool)),
    ],
)
def test_regions(tmp_path, text, expected):
    assert (covered(tmp_path, text) == expected).all()


def test_regions_saved_on_windows(tmp_path):
    assert (covered(tmp_path, "image\r\ncircle(30,20,10.5)\r\n", "utf-16") == CIRCLE).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('fk5\ncircle(10.5,41.2,30")', "line 1: these regions lie on the sky"),
        ("image\ncircle(30,20,10)\nline(1,1,5,5)", "line 3: 'line.*no region with an area"),
        ("circle(30,20,10,5)", "line 1"),
        ("circle(30,20,-3)", "line 1"),
        ("circle(30,20,3')", "line 1"),
        ("# nothing\n", "holds no region"),
        ("circle(1,1,1)\n" * 150_000, "2 MB"),
    ],
    ids=range(7),
)
def test_no_region_is_passed_over(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        covered(tmp_path, text)


def test_a_packed_mask_and_one_for_each_hdu(tmp_path):
    plain = write_image(tmp_path / "a.fits", np.where(CIRCLE, np.nan, BOX * 255.0))
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert (ignored_pixels(str(tmp_path / "a.fits.gz"), INFO)[0] == CIRCLE | BOX).all()
    fits.HDUList([fits.PrimaryHDU(BOX.astype("u1")), fits.ImageHDU(CIRCLE.astype("u1"))]).writeto(tmp_path / "b.fits")
    assert (ignored_pixels(str(tmp_path / "b.fits"), INFO)[0] == BOX).all()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.reg cannot be read"):
        check_ignored(str(tmp_path / "none.reg"))


def test_an_ignored_line_gives_no_row_and_its_pixels_are_kept(tmp_path):
    sky = Sky((300, 400), seed=1).with_stars().with_trail((20, 30), (380, 60), peak=20)
    sky = sky.with_trail((0, 280), (399, 150), peak=5)
    write_image(tmp_path / "night" / "a.fits", sky.image)
    (tmp_path / "roof.reg").write_text("image\nbox(200,40,500,80,0)\n")
    searched(tmp_path / "night", tmp_path / "store", "--ignore", tmp_path / "roof.reg")
    [row] = rows("trails", tmp_path / "store")
    assert float(row["y1"]) == pytest.approx(280, abs=1)
    frame = open_store(tmp_path / "store").isel(frame=0)
    assert (frame.image.values == sky.image).all()
    assert (frame.mask.values[:79] & INVALID).all()


def test_a_frame_of_another_size_fails_alone_and_a_mask_of_the_sky_is_doubted(tmp_path):
    write_image(tmp_path / "night" / "a.fits", Sky((60, 100)).image)
    write_image(tmp_path / "night" / "b.fits", Sky((64, 100)).image)
    mask = write_image(tmp_path / "mask.fits", (~CIRCLE).astype("u1"))
    said = lfda("ingest", tmp_path / "night", "-o", tmp_path / "store", "--ignore", mask, status=None).output
    assert "is 100 x 60 px, and the frame 100 x 64" in said
    assert "--ignore leaves out 94% of the pixels" in said
    assert "Stored 1 new frame" in said
    assert "--flags or --ignore" in lfda("ingest", tmp_path / "night" / "a.fits", "-o", tmp_path / "store").output
