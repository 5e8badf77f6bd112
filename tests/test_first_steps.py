"""What newcomers try first: an HDU in Python, and files on the command line with no store."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from lfda_stream import InputError, find_trails
from tests.commands import PROGRAM, lfda, rows, run, searched, small_sky, write_frames, write_image
from tests.readers.files import TAN

IMAGE, HEADER = small_sky(0, trail=True).image, fits.Header(TAN)
GALACTIC = fits.Header(TAN | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"})


@pytest.mark.parametrize("header", [HEADER, GALACTIC], ids=["equatorial", "galactic"])
@pytest.mark.parametrize(
    "search",
    [
        lambda header: find_trails(IMAGE, wcs=WCS(header)),
        lambda header: find_trails(IMAGE, wcs=header),
        lambda header: find_trails(fits.PrimaryHDU(IMAGE, header)),
        lambda header: find_trails(fits.CompImageHDU(IMAGE, header)),
        lambda header: find_trails(CCDData(IMAGE, unit="adu", wcs=WCS(header))),
        lambda header: find_trails(fits.ImageHDU(IMAGE, fits.Header(TAN | {"CRVAL1": 9})), wcs=WCS(header)),
    ],
)
def test_each_trail_has_its_place_on_the_sky(search, header):
    [trail] = search(header)
    ends = WCS(header).pixel_to_world([trail.x1, trail.x2], [trail.y1, trail.y2]).icrs
    assert [trail.ra1, trail.ra2, trail.dec1, trail.dec2] == pytest.approx([*ends.ra.deg, *ends.dec.deg], abs=1e-7)


def test_a_ccddata_s_mask_counts_and_no_wcs_is_needed():
    mask = np.zeros(IMAGE.shape, bool)
    mask[:, 300:] = True
    [trail] = find_trails(CCDData(np.where(mask, IMAGE[::-1], IMAGE), unit="adu", mask=mask))
    assert trail.y_at(x=0) == pytest.approx(30, abs=1)
    assert np.isnan(trail.ra1)


@pytest.mark.parametrize(
    ("image", "wcs", "message"),
    [
        (IMAGE, WCS(naxis=2), "does not place"),
        (IMAGE, "a.fits", "does not place"),
        (fits.PrimaryHDU(), None, "holds no pixels"),
        (fits.HDUList([fits.PrimaryHDU(IMAGE)]), None, "one of its HDUs"),
    ],
)
def test_mistakes_are_named(image, wcs, message):
    with pytest.raises(InputError, match=message):
        find_trails(image, wcs=wcs)


def test_a_broken_wcs_of_an_hdu_is_only_a_warning():
    with pytest.warns(UserWarning, match="CRVAL1 is missing"):
        [trail] = find_trails(fits.PrimaryHDU(IMAGE, fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})))
    assert np.isnan(trail.dec2)


def test_files_give_the_table_of_a_store_and_leave_nothing_behind(tmp_path):
    write_frames(tmp_path / "night", 4)
    image = write_image(tmp_path / "image.fits", IMAGE)
    (tmp_path / "night" / "broken.fits").write_text("not an image")
    (tmp_path / "tmp").mkdir()
    before = set(tmp_path.rglob("*"))
    done = run(
        ["env", f"TMPDIR={tmp_path}/tmp", *PROGRAM, "detect", "image.fits", "night/", "-o", "t.csv"], cwd=tmp_path
    )
    assert done.returncode == 1
    assert "broken.fits" in done.stderr
    assert set(tmp_path.rglob("*")) - before == {tmp_path / "t.csv"}
    lfda("ingest", image, tmp_path / "night", "-o", tmp_path / "store", status=1)
    lfda("detect", tmp_path / "store")
    assert (tmp_path / "t.csv").read_text() == lfda("trails", tmp_path / "store").stdout
    assert len(rows("detect", tmp_path / "*.fits", "--method", "paper")) == 1


def test_options_that_do_not_go_with_the_source_are_refused(tmp_path):
    image, store = write_image(tmp_path / "a.fits", IMAGE), tmp_path / "store"
    searched(image, store)
    assert "--keep needs a store" in lfda("detect", image, "--keep", "trails", status=2).output
    assert "Give it to `ingest`" in lfda("detect", store, "--hdu", 1, status=2).output
    assert "is a store" in lfda("detect", store, image, status=2).output
    assert "There is no store" in lfda("detect", tmp_path / "stor", status=2).output
