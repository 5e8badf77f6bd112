"""Positions on the Earth and on the sky, and the conversion between pixels and the sky.

A position on the sky is an ICRS right ascension and declination in degrees, or a unit vector whose x, y and z lie along
an array's last axis. Pixels count from 0. An argument `wcs` is the text of `FrameInfo.wcs`: the FITS cards of a world
coordinate system, or "" for a frame that has none.
"""

import math
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

_TANGENT_KEYS = {"CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CD1_1", "CD1_2", "CD2_1", "CD2_2"}


class Site(NamedTuple):
    """An observer's place on the Earth."""

    latitude: float  # geodetic, degrees north
    longitude: float  # degrees east
    height_m: float = 0.0
    error_km: float = 0.05  # uncertainty of the place; larger if the degrees are rounded or the height is unknown


def to_vectors(ra: ArrayLike, dec: ArrayLike) -> Floats:
    """Return the unit vectors that point at `ra` and `dec`, given in degrees."""
    lon, lat = np.radians(np.asarray(ra, float)), np.radians(np.asarray(dec, float))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_degrees(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the RA and Dec, in degrees, at which vectors of any length point."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def dot(a: Floats, b: Floats) -> Floats:
    """Return the scalar products of vectors that lie along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def angle_between(a: Floats, b: Floats) -> Floats:
    """Return the angles between vectors, in radians. Unlike an arccosine, it is accurate for small angles too."""
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), dot(a, b))


def pixel_to_sky(wcs: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Return the RA and Dec of pixels, in degrees, or NaN if `wcs` is empty."""
    return to_degrees(pixel_to_vectors(wcs, x, y))


def sky_to_pixel(wcs: str, ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    """Return the pixel x and y of an RA and Dec in degrees, or NaN where the projection does not reach."""
    return vectors_to_pixel(wcs, to_vectors(ra, dec))


def pixel_to_vectors(wcs: str, x: ArrayLike, y: ArrayLike) -> Floats:
    """Return the unit vectors on the sky of pixels, or NaN if `wcs` is empty."""
    pixels = np.stack(np.broadcast_arrays(x, y), axis=-1).astype(float)
    vectors = _projection(wcs).pixels_to_vectors(pixels.reshape(-1, 2)) if wcs and pixels.size else np.nan
    return np.full((pixels.size // 2, 3), vectors).reshape(*pixels.shape[:-1], 3)


def vectors_to_pixel(wcs: str, vectors: Floats) -> tuple[Floats, Floats]:
    """Return the pixel x and y of unit vectors on the sky, or NaN where the projection does not reach."""
    pixels = _projection(wcs).vectors_to_pixels(vectors.reshape(-1, 3)) if wcs and vectors.size else np.nan
    x, y = np.full((vectors.size // 3, 2), pixels).T
    return x.reshape(vectors.shape[:-1]), y.reshape(vectors.shape[:-1])


def footprint(wcs: str, shape: tuple[int, int]) -> dict[str, float]:
    """Return where a frame of this (height, width) lies on the sky, as values for `FrameInfo`.

    They are the `ra` and `dec` of its centre and the `radius_deg` of a circle that holds it, in degrees, and the
    `pixel_scale` at its centre, in arcsec. Raises ValueError if the WCS does not put the centre on the sky.
    """
    height, width = shape
    x, y = width / 2 - 0.5, height / 2 - 0.5
    edge_x, edge_y = np.meshgrid([-0.5, x, width - 0.5], [-0.5, y, height - 0.5])
    points = pixel_to_vectors(wcs, [x, x + 1, x, *edge_x.flat], [y, y, y + 1, *edge_y.flat])
    centre, right, above = points[:3]
    pixel_area = np.linalg.norm(np.cross(right - centre, above - centre))
    if not pixel_area > 0:
        raise ValueError("it does not place the image's centre on the sky")
    ra, dec = to_degrees(centre)
    return {
        "ra": float(ra),
        "dec": float(dec),
        "radius_deg": math.degrees(np.nan_to_num(angle_between(points, centre).max(), nan=math.pi)),
        "pixel_scale": math.degrees(math.sqrt(pixel_area)) * 3600,
    }


class _TangentProjection:
    """The plain tangent-plane (TAN) projection in ICRS, which SDSS uses.

    Computing it here saves each worker the import of astropy, which takes about a second.
    """

    def __init__(self, cards: dict[str, str]) -> None:
        ra, dec = float(cards["CRVAL1"]), float(cards["CRVAL2"])
        self.origin = np.array([float(cards["CRPIX1"]), float(cards["CRPIX2"])]) - 1
        self.centre = to_vectors(ra, dec)
        self.axes = to_vectors([ra + 90, ra], [0, dec + 90])  # east and north
        self.matrix = np.radians([[float(cards.get(f"CD{i}_{j}", 0)) for j in (1, 2)] for i in (1, 2)])

    def pixels_to_vectors(self, pixels: Floats) -> Floats:
        """Return the (n, 3) unit vectors of (n, 2) pixel positions."""
        with np.errstate(all="ignore"):
            vectors = self.centre + (pixels - self.origin) @ self.matrix.T @ self.axes
            return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    def vectors_to_pixels(self, vectors: Floats) -> Floats:
        """Return the (n, 2) pixel positions of (n, 3) unit vectors, or NaN for the far half of the sky."""
        depth = vectors @ self.centre
        plane = vectors @ self.axes.T / np.where(depth > 0, depth, np.nan)[:, None]
        return plane @ np.linalg.inv(self.matrix).T + self.origin


class _AstropyProjection:
    """Any projection, distortion or coordinate system that `_TangentProjection` does not cover, through astropy."""

    def __init__(self, text: str) -> None:
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        with warnings.catch_warnings(action="ignore"):
            self.wcs = WCS(Header.fromstring(text), naxis=2)
        self.wcs.wcs.set()
        self.order = [self.wcs.wcs.lng, self.wcs.wcs.lat]
        if sorted(self.order) != [0, 1]:
            raise ValueError("its axes are not a longitude and a latitude")
        self.system = _astropy_frame(self.wcs.wcs)

    def pixels_to_vectors(self, pixels: Floats) -> Floats:
        """Return the (n, 3) ICRS unit vectors of (n, 2) pixel positions."""
        with np.errstate(all="ignore"):
            lon, lat = self.wcs.all_pix2world(pixels, 0)[:, self.order].T
            return _transform(to_vectors(lon, lat), self.system, "icrs")

    def vectors_to_pixels(self, vectors: Floats) -> Floats:
        """Return the (n, 2) pixel positions of (n, 3) ICRS unit vectors, or NaN where the WCS cannot be inverted."""
        world = np.stack(to_degrees(_transform(vectors, "icrs", self.system)), axis=-1)[:, self.order]
        with warnings.catch_warnings(action="ignore"):
            pixels = self.wcs.all_world2pix(world, 0, quiet=True)
            # Outside the image, inverting a distortion can end anywhere, also inside it.
            pixels[~(angle_between(self.pixels_to_vectors(pixels), vectors) < 1e-6)] = np.nan
        return pixels


@lru_cache(maxsize=256)
def _projection(wcs: str) -> _TangentProjection | _AstropyProjection:
    """Return the projection that a WCS's cards describe: the fast one if they are plain TAN, or else astropy's."""
    cards = {wcs[at : at + 8].strip(): wcs[at + 10 : at + 80].strip(" '") for at in range(0, len(wcs), 80)}
    names = [cards.get("CTYPE1"), cards.get("CTYPE2"), cards.pop("RADESYS", "ICRS")]
    plain = names == ["RA---TAN", "DEC--TAN", "ICRS"] and cards.keys() == _TANGENT_KEYS
    return _TangentProjection(cards) if plain and abs(float(cards["CRVAL2"])) < 90 else _AstropyProjection(wcs)


def _astropy_frame(wcs: Any) -> Any:
    """Return the astropy coordinate frame of a `Wcsprm`, or "icrs". Raises ValueError for one that is unknown."""
    if wcs.lngtyp == "RA" and wcs.radesys == "ICRS":
        return "icrs"
    from astropy import coordinates

    if wcs.lngtyp == "GLON":
        return coordinates.Galactic()
    equinox = 2000.0 if math.isnan(wcs.equinox) else wcs.equinox
    if wcs.lngtyp == "ELON":
        return coordinates.BarycentricMeanEcliptic(equinox=f"J{equinox}")
    if wcs.lngtyp == "RA" and wcs.radesys == "FK5":
        return coordinates.FK5(equinox=f"J{equinox}")
    if wcs.lngtyp == "RA" and wcs.radesys in ("FK4", "FK4-NO-E"):
        return (coordinates.FK4 if wcs.radesys == "FK4" else coordinates.FK4NoETerms)(equinox=f"B{equinox}")
    raise ValueError(f"its coordinates ({wcs.lngtyp} {wcs.radesys}) cannot be turned into ICRS")


def _transform(vectors: Floats, source: Any, target: Any) -> Floats:
    """Return unit vectors transformed from the astropy coordinate frame `source` to the frame `target`."""
    if source is target:
        return vectors
    from astropy.coordinates import SkyCoord

    with warnings.catch_warnings(action="ignore"):
        moved = SkyCoord(*to_degrees(vectors), unit="deg", frame=source).transform_to(target, merge_attributes=False)
    return to_vectors(moved.spherical.lon.deg, moved.spherical.lat.deg)
