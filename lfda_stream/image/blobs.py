"""The connected bright patches of an image with their moments, and what they show of trailed stars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Flags, Image, Vector
from lfda_stream.image import background
from lfda_stream.image.geometry import Segment
from lfda_stream.image.sources import NOISE_CELL, SKY_OFFSET_PX, SMOOTHED_NOISE, smooth
from lfda_stream.image.strip import to_pixels

_EDGE_SNR, _PEAK_SNR = 4.0, 7.0  # in the smoothed image: a blob's outline, and a peak that noise alone never reaches
_MIN_NOISE = 0.4  # sigma: the floor of a bin's measured noise, which is 0.5 if it is white
_SHAPE_STARS = 80  # the brightest stars, which show the shape of all
_MIN_TRAILED, _TRAILED_FRACTION = 5, 0.6  # stars that must agree; fewer could be galaxies or real trails
_MIN_TRAILING = 1.3  # stretch over width: less is the ellipticity of ordinary stars and galaxies
_PARALLEL = math.sin(math.radians(12))  # leaves room for the error of a short smear's direction
_MAX_TWIN_PX, _TWIN_SLACK_PX = 150, 1.5  # how far a star's twin is sought, and how well the offsets must agree
_MAX_PAIRS = 1500  # of stars near each other; comparing them takes the square of this in time and memory
_NEIGHBOURS, _LOCAL_SMEARS = 6, 5  # nearest stars to compare a smear with, and to average: more span too much field
_ON_CHAIN_PX, _SIDE_BY_SIDE_PX = 3, 5  # across a line: nearer blobs are its flashes, and farther ones not its dashes
_MAX_MERGED = 2.2  # the length of trailed stars that have run together, over that of one


@dataclass(frozen=True, eq=False)
class Blobs:
    """A table of blobs, the highest first, with an array for each column. Lengths are in pixels.

    Indexing it with a slice, a mask or indices gives a table of those rows.
    """

    position: Vector  # x + iy
    peak: Vector  # in units of a pixel's noise, after smoothing
    flux: Vector  # the sum over its pixels, in sigma
    stretch: Vector  # x + iy: the motion that would draw a round source out into this blob
    width: Vector  # FWHM across the stretch, smoothing included
    sharpness: Vector  # the fraction of the brightest pixel's flux that its neighbours lack: 1 for a hot pixel

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))


def find_blobs(flat: Image, valid: Flags, pixels: Image) -> Blobs:
    """Return the blobs of `flat`, an image binned by two without its broad sky. `pixels` is the unbinned image."""
    detail = smooth(flat)
    detail -= background.local_sky(detail, valid.astype(np.float32))
    cells = np.nan_to_num(background.noise_cells(detail, valid, NOISE_CELL))
    noise = background.enlarge(np.maximum(cells, np.float32(_MIN_NOISE * SMOOTHED_NOISE)), NOISE_CELL, flat.shape)
    count, labels = cv2.connectedComponents(((detail > _EDGE_SNR * noise) & valid).view(np.uint8))
    sums, tops = _moments(detail, labels, count)
    x, y = tops[:, 1:].T.astype(int)
    chosen = np.flatnonzero(tops[:, 0] > _PEAK_SNR * noise[y, x])
    chosen = chosen[np.argsort(-tops[chosen, 0], kind="stable")]
    flux = sums[chosen, 0].real
    centre = sums[chosen, 1] / flux
    ellipticity = sums[chosen, 2] / flux - centre**2
    minor = (sums[chosen, 3].real / flux - np.abs(centre) ** 2 - np.abs(ellipticity)) / 2
    stretch = 2 * np.sqrt(12 * ellipticity)  # an even line of length L has a variance of L² / 12; a bin is 2 px
    width = 2 * FWHM_PER_SIGMA * np.sqrt(np.maximum(minor, 0) + 1 / 12)
    sharpness = _sharpness(pixels, x[chosen], y[chosen])
    return Blobs(to_pixels(centre, background.BIN_PX), tops[chosen, 0], 4 * flux, stretch, width, sharpness)


@njit(cache=True, nogil=True)
def _moments(image: Image, labels: Image, count: int) -> tuple[Vector, Vector]:
    """Return for each label the flux-weighted sums of 1, z, z² and |z|², and the height, x and y of its peak."""
    sums, tops = np.zeros((count, 4), np.complex128), np.zeros((count, 3))
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            label = labels[y, x]
            if label:
                flux, z = image[y, x], complex(x, y)
                sums[label, 0] += flux
                sums[label, 1] += flux * z
                sums[label, 2] += flux * z * z
                sums[label, 3] += flux * (x * x + y * y)
                if flux > tops[label, 0]:
                    tops[label, 0], tops[label, 1], tops[label, 2] = flux, x, y
    return sums, tops


@njit(cache=True, nogil=True, error_model="numpy")
def _sharpness(pixels: Image, columns: Vector, rows: Vector) -> Vector:
    """Return `Blobs.sharpness` for the peaks in these bins; 0 for one too near the image's edge."""
    sharpness, far = np.zeros(columns.size), SKY_OFFSET_PX
    for index in range(columns.size):
        left, top = 2 * columns[index] - 1, 2 * rows[index] - 1
        if far < left < pixels.shape[1] - 2 * far and far < top < pixels.shape[0] - 2 * far:
            place = pixels[top : top + 4, left : left + 4].argmax()
            x, y = left + place % 4, top + place // 4
            up, down = pixels[y - far], pixels[y + far]
            base = min(up[x - far], down[x - far], up[x + far], down[x + far])
            beside = min(pixels[y, x - 1] + pixels[y, x + 1], pixels[y - 1, x] + pixels[y + 1, x]) / 2
            fraction = (pixels[y, x] - beside) / (pixels[y, x] - base)
            sharpness[index] = min(fraction, 1.0) if fraction > 0 else 0.0
    return sharpness


class StarTrailing:
    """How the mount has trailed or doubled the stars of one image, if it has.

    A star's *smear* is the vector (x + iy, px) from one of its ends to the other, or to its twin. `flashes` are the
    lines of blinking trails, whose blobs would pass for round stars.
    """

    def __init__(self, stars: Blobs, shape: tuple[int, ...], flashes: Sequence[Segment] = ()) -> None:
        is_star = np.abs(stars.stretch) < 0.5 * min(shape)  # no star is drawn out over half the image
        for chain in flashes:
            is_star &= np.abs(chain.local(stars.position).imag) > _ON_CHAIN_PX
        self._positions, self._smears = _common_smears(stars[is_star][:_SHAPE_STARS])
        self.is_present = self._smears.size > 0

    def smear_at(self, point: complex) -> complex:
        """Return the smear of the stars near a point. On a fixed camera it turns across the field."""
        near = self._smears[np.argsort(np.abs(self._positions - point))[:_LOCAL_SMEARS]]
        direction = np.sqrt((near**2 / np.abs(near) ** 2).sum())  # squaring makes opposite directions equal
        return complex(np.median(np.abs(near)) * direction / max(abs(direction), 1e-9))

    def explains(self, line: Segment, fwhm_px: float) -> bool:
        """Return whether a line has the direction of the trailed stars near it, and about their length."""
        if not self.is_present:
            return False
        smear = self.smear_at(line.middle)
        parallel = abs((smear / line.direction).imag) < _PARALLEL * abs(smear)
        return parallel and line.length < _MAX_MERGED * (abs(smear) + fwhm_px)


def _common_smears(stars: Blobs) -> tuple[Vector, Vector]:
    """Return the positions and smears of the stars that are smeared alike; both are empty if most stars are points."""
    trailing = np.where(np.abs(stars.stretch) > _MIN_TRAILING * stars.width, stars.stretch, 0)
    for smear in (trailing, _doubling(stars)):
        shared = _shared_with_neighbours(stars.position, smear)
        if shared.sum() >= _MIN_TRAILED:
            # Cosmic rays and clumps of hot pixels stay sharp and round, whatever the mount does.
            like = shared | (stars.sharpness < (1 + np.median(stars.sharpness[shared])) / 2)
            if shared.sum() >= _TRAILED_FRACTION * like.sum():
                return stars.position[shared], smear[shared]
    return np.empty(0, complex), np.empty(0, complex)


def _doubling(stars: Blobs) -> Vector:
    """Return the commonest offset between two stars for each star that has a twin at that offset, and else 0."""
    offsets = stars.position[:, None] - stars.position
    near = offsets[(np.abs(offsets) < _MAX_TWIN_PX) & (offsets != 0)]
    if not 0 < near.size < _MAX_PAIRS:
        return np.zeros(len(stars), complex)
    commonest = near[np.argmax((np.abs(near[:, None] - near) < _TWIN_SLACK_PX).sum(1))]
    ahead, behind = ((np.abs(offsets - sign * commonest) < _TWIN_SLACK_PX).any(1) for sign in (1, -1))
    return np.where(ahead != behind, commonest, 0)  # a flash has a twin on both sides


def _shared_with_neighbours(places: Vector, smears: Vector) -> Vector:
    """Return whether each smear is parallel to at least two of its neighbours', and within a factor 2 in length."""
    shared = np.zeros(places.size, bool)
    smeared = np.flatnonzero(smears)
    if smeared.size >= _MIN_TRAILED:
        nearest = np.argsort(np.abs(places[smeared, None] - places[smeared]))[:, 1 : _NEIGHBOURS + 1]
        turns = smears[smeared, None] / smears[smeared][nearest]
        alike = (np.abs(turns.imag) < _PARALLEL * np.abs(turns)) & (np.abs(np.log(np.abs(turns))) < math.log(2))
        sideways = ((places[smeared][nearest] - places[smeared, None]) / smears[smeared, None]).imag
        alike &= np.abs(sideways * smears[smeared, None]) > _SIDE_BY_SIDE_PX
        shared[smeared] = alike.sum(1) >= 2
    return shared
