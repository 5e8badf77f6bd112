import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from lfda_stream.core import coordinates
from tests.readers.files import TAN, read, write_image

UNSCALED = {key: value for key, value in TAN.items() if not key.startswith("CD")}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_1_1": -2e-4}
PV = {"PV1_1": 1.01, "PV1_4": 0.5, "PV2_1": 0.99, "PV2_6": -0.5}
HEADERS = {
    "tan": TAN,
    "across RA 0": TAN | {"CRVAL1": 0.001, "CRVAL2": 89.9},
    "pole": TAN | {"CRVAL2": 90.0},
    "fk5": TAN | {"EQUINOX": 2000.0},
    "fk4": TAN | {"EQUINOX": 1950.0},
    "sip": TAN | SIP,
    "tpv": TAN | PV | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"},
    "scamp": TAN | PV,
    "rotated": UNSCALED | {"CDELT1": -2e-4, "CDELT2": 2e-4, "CROTA2": 30.0},
    "pc": UNSCALED | {"CDELT1": -2e-4, "CDELT2": 2e-4, "PC1_2": 0.1, "PC2_1": -0.1},
    "swapped": TAN | {"CTYPE1": "DEC--SIN", "CTYPE2": "RA---SIN", "CRVAL1": 10.0},
    "galactic": TAN | {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"},
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", HEADERS)
def test_positions_agree_with_astropy(tmp_path, name):
    info = read(write_image(tmp_path / "a.fits", **HEADERS[name]))[0].info
    x, y = np.array([0, 79, 20.5]), np.array([0, 59, 41.25])
    truth = WCS(fits.Header(HEADERS[name])).pixel_to_world(x, y).icrs
    true_vectors = coordinates.to_vectors(truth.ra.deg, truth.dec.deg)
    assert (
        np.degrees(
            coordinates.angle_between(coordinates.to_vectors(*coordinates.pixel_to_sky(info.wcs, x, y)), true_vectors)
        ).max()
        < 1e-8
    )
    np.testing.assert_allclose(coordinates.sky_to_pixel(info.wcs, truth.ra.deg, truth.dec.deg), (x, y), atol=1e-3)
    assert (
        np.degrees(coordinates.angle_between(true_vectors, coordinates.to_vectors(info.ra, info.dec))).max()
        < info.radius_deg
        < 0.012
    )
    assert info.pixel_scale == pytest.approx(0.73, rel=0.03)


@pytest.mark.parametrize("name", ["tan", "sip"])
def test_the_far_side_of_the_sky_is_nowhere(tmp_path, name):
    info = read(write_image(tmp_path / "a.fits", **HEADERS[name]))[0].info
    assert np.isnan(coordinates.sky_to_pixel(info.wcs, 330, 0.5)).all()


def test_no_wcs_gives_no_position():
    assert np.isnan(coordinates.pixel_to_sky("", [1, 2], [3, 4])).all()


@pytest.mark.parametrize(
    "cards",
    [
        UNSCALED,
        TAN | {"CRVAL1": "?"},
        TAN | {"CD1_1": 0, "CD1_2": 0},
        TAN | {"CTYPE2": "DEC--XYZ"},
        TAN | {"CRVAL2": 95},
    ],
)
def test_a_broken_wcs_is_dropped_with_a_warning(tmp_path, cards):
    info = read(write_image(tmp_path / "a.fits", **cards))[0].info
    assert info.wcs == ""
    assert "WCS" in info.warnings
