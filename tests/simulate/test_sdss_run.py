import bz2

import fitsio
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from lfda_stream.simulate import Place, Run, Sky, write_frame, write_photoobj


def sky_positions(folder, run, place, xs, ys):
    """Return the sky positions of pixels and the frame's TAI, by astropy and not by the simulator's own geometry."""
    header = fits.getheader(write_frame(folder, np.zeros((2, 2)), place, scan=run, compress=False))
    header.rename_keyword("RADECSYS", "RADESYS")
    return WCS(header, fix=False).pixel_to_world(xs, ys), header["TAI"]


def test_a_frame_keeps_its_pixels_and_has_the_archives_name_and_hdus(tmp_path):
    sky = Sky((50, 70))
    path = write_frame(tmp_path, sky, Place("z", 6, 17), scan=Run(run=1035))
    assert path.name == "frame-z-001035-6-0017.fits.bz2"
    (tmp_path / "plain.fits").write_bytes(bz2.decompress(path.read_bytes()))
    with fitsio.FITS(tmp_path / "plain.fits") as hdus:
        assert np.array_equal(hdus[0].read(), sky.image)
        assert hdus[0].read_header()["FRAME"] == 23
        assert hdus[3].read()["FIELD"] == [17]


def test_a_catalogue_lists_sources_in_all_bands_and_a_trails_pieces_in_one(tmp_path):
    sky = Sky((200, 301)).with_stars(5).with_trail((0, 50), (300, 50), peak=5)
    table = fitsio.read(write_photoobj(tmp_path, sky.sources, Place("g"), chains=sky.trails))
    stars, pieces = table[:5], table[5:]
    assert stars["COLC"][:, 0] == pytest.approx([source.x + 0.5 for source in sky.sources])
    assert (stars["PSFMAG"] > 0).all()
    assert pieces["COLC"][:, 1] == pytest.approx(np.arange(0.5, 300, 15))
    assert ((pieces["PSFMAG"][:, 1] >= 19) & (pieces["PSFMAG"][:, 1] <= 22)).all()
    assert (pieces["PSFMAG"][:, [0, 2, 3, 4]] == -9999).all()


def test_the_camera_has_the_real_layout_and_timing(tmp_path):
    run = Run()
    top, r_time = sky_positions(tmp_path, run, Place("r", 3, 20), 500, 1361)
    next_field, _ = sky_positions(tmp_path, run, Place("r", 3, 21), 500, 0)
    next_column, _ = sky_positions(tmp_path, run, Place("r", 4, 20), 500, 1361)
    in_i, i_time = sky_positions(tmp_path, run, Place("i", 3, 20), 500, 1361)
    assert top.separation(next_field).arcsec < 0.1
    assert top.separation(in_i).arcsec < 1e-6
    assert top.separation(next_column).arcmin == pytest.approx(25.1, abs=0.01)
    assert i_time - r_time == pytest.approx(71.648, abs=0.001)
    assert run.tai(Place("g", 1, 12)) == r_time


@pytest.mark.parametrize("speed_deg_s", [0.004, 0.5, 10])
def test_an_object_lights_only_pixels_that_are_exposed_as_it_passes(tmp_path, speed_deg_s):
    first = Place("i", 3, 20)
    run = Run().with_object(first, at=(1000, 700), angle_deg=10, peak=3, speed_deg_s=speed_deg_s)
    origin, _ = sky_positions(tmp_path, run, first, 1000, 700)
    passing = run.tai(first) + 700 * 0.026322 - 53.907 / 2
    assert first in run.crossed()
    assert len(run.crossed()) > 1
    for place in run.crossed()[:3]:
        [trail] = run.sky(place).trails
        xs, ys = np.array([trail.x1, trail.x2]), np.array([trail.y1, trail.y2])
        ends, tai = sky_positions(tmp_path, run, place, xs, ys)
        ahead = np.sign(np.cos(origin.position_angle(ends).rad))  # it heads nearly north
        until_read = tai + 0.026322 * ys - (passing + ahead * origin.separation(ends).deg / speed_deg_s)
        at_edge = np.isclose(xs % 2047, 0) | np.isclose(xs, 2047) | np.isclose(ys, 0) | np.isclose(ys, 1488)
        assert ((until_read > -0.05) & (until_read < 53.96)).all()
        assert (at_edge | np.isclose(np.abs(until_read - 26.954), 26.954, atol=0.05)).all()


def test_neighbouring_fields_share_their_overlaps_sources_but_not_its_noise():
    run = Run()
    top, bottom = run.sky(Place("r", 1, 11)).image[1381:1469], run.sky(Place("r", 1, 12)).image[20:108]
    assert top.max() > 1
    assert (top - bottom).std() == pytest.approx(0.027 * np.sqrt(2), rel=0.05)


def test_written_frames_are_rounded_without_changing_their_noise(tmp_path):
    [path] = Run().write(tmp_path, [Place()], compress=False)
    assert (tmp_path / "photoObj-000001-1-0011.fits").exists()
    error = fitsio.read(path) - Run().sky(Place()).image
    assert 0 < np.median(np.abs(error)) < 0.1 * 0.027
