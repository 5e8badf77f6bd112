"""A trail of known brightness and shape, drawn into any image."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import ImageShape, Point, Segment, near_line, span_inside, step
from lfda_stream.instruments.sdss import APERTURE_M, OBSTRUCTION_M
from lfda_stream.search.trail import Trail
from lfda_stream.simulate.stars_and_galaxies import WING_RADIUS_IN_FWHM, WING_SHARE

SAMPLE_PX = 0.02  # spacing of the tabulated cross-section
WING_REACH_IN_FWHM = 40


class MissesImage(ValueError):
    """A trail that would not touch the image."""


@dataclass(frozen=True)
class TrueTrail:
    """What was drawn: the ends inside the frame, and the peak and the summed flux in image units."""

    x1: float
    y1: float
    x2: float
    y2: float
    peak: float
    fwhm_px: float
    flux: float
    bow_px: float = 0.0

    @property
    def line(self) -> Segment:
        """Its course, with points as x + iy."""
        return Segment(complex(self.x1, self.y1), complex(self.x2, self.y2), self.bow_px)

    @property
    def length_px(self) -> float:
        """The distance between the ends."""
        return math.hypot(self.x2 - self.x1, self.y2 - self.y1)

    def offset_px(self, found: Trail) -> float:
        """How far from the true line the farther end of `found` lies."""
        return max(abs(across) for _, across in self._ends_of(found))

    def matches(self, found: Trail) -> bool:
        """Whether `found` runs within a FWHM (at least 5 px) of this trail for half of its length or more."""
        (first, first_across), (last, last_across) = sorted(self._ends_of(found))
        shared = np.clip([first, last], 0, self.length_px)
        offsets = np.interp(shared, [first, last], [first_across, last_across])
        return bool(shared[1] - shared[0] >= self.length_px / 2 and np.abs(offsets).max() <= max(self.fwhm_px, 5))

    def _ends_of(self, found: Trail) -> list[Point]:
        """The ends of `found`, as distances along and across this trail."""
        return [(end.real, end.imag) for end in map(self.line.local, (found.line.start, found.line.end))]


def add_trail(
    image: Image,
    start: Point,
    end: Point,
    *,
    peak: float,
    seeing_px: float = 3.5,
    defocus_px: float = 0.0,
    blink_period_px: float | None = None,
    wings: bool = False,
) -> tuple[Image, TrueTrail]:
    """Return a float32 copy of `image` with a trail in it, and that trail's truth.

    Parameters
    ----------
    start, end : (x, y)
        They may lie outside the image, but the trail must cross it.
    peak : float
        The highest value of the cross-section, in image units.
    seeing_px : float
        FWHM of the Gaussian that blurs the trail.
    defocus_px : float
        Outer diameter of the defocused pupil, a ring with the proportions of the SDSS telescope's.
    blink_period_px : float, optional
        The trail is lit for the first half of each period.
    wings : bool
        Give the trail the faint wings that simulated stars have.
    """
    length = math.dist(start, end)
    direction = ((end[0] - start[0]) / length, (end[1] - start[1]) / length)
    first, last = _part_inside(image.shape, start, direction, length)
    offsets, profile = cross_section(seeing_px, defocus_px, wings=wings)
    pixels, along, across = near_line(image.shape, start, direction, offsets[-1])
    lit = _lit_share(along, length, seeing_px / FWHM_PER_SIGMA, blink_period_px)
    light = peak * lit * np.interp(across, offsets, profile, left=0, right=0)
    result = np.array(image, dtype=np.float32)
    result[pixels] += light
    fwhm = 2 * float(offsets[profile >= 0.5][-1]) + SAMPLE_PX
    ends = *step(start, direction, first), *step(start, direction, last)
    return result, TrueTrail(*ends, peak=peak, fwhm_px=fwhm, flux=float(light.sum()))


def cross_section(seeing_px: float, defocus_px: float = 0.0, *, wings: bool = False) -> tuple[Vector, Vector]:
    """Distances from a trail's middle, and its brightness there with a maximum of 1 (arXiv:1707.07223)."""
    half = math.ceil((defocus_px / 2 + seeing_px * (WING_REACH_IN_FWHM if wings else 2.5)) / SAMPLE_PX)
    offsets = np.arange(-half, half + 1) * SAMPLE_PX
    outer = max(defocus_px / 2, SAMPLE_PX / 2)
    inner = outer * OBSTRUCTION_M / APERTURE_M
    pupil = np.sqrt(np.maximum(outer**2 - offsets**2, 0)) - np.sqrt(np.maximum(inner**2 - offsets**2, 0))
    profile = gaussian_filter1d(pupil, seeing_px / FWHM_PER_SIGMA / SAMPLE_PX, mode="constant", truncate=6)
    if wings:
        # Wings that fall as r^-3 sum along a line to a Lorentzian.
        lorentzian = 1 / (1 + (offsets / (WING_RADIUS_IN_FWHM * seeing_px)) ** 2)
        spread = np.convolve(lorentzian - lorentzian[0], pupil[np.abs(offsets) <= outer], mode="same")
        profile = (1 - WING_SHARE) * profile / profile.sum() + WING_SHARE * spread / spread.sum()
    return offsets, profile / profile.max()


def _part_inside(shape: ImageShape, start: Point, direction: Point, length: float) -> tuple[float, float]:
    enters, leaves = span_inside(shape, start, direction)
    first, last = max(enters, 0), min(leaves, length)
    if first >= last:
        raise MissesImage(f"a trail from {start} to {step(start, direction, length)} misses an image of shape {shape}")
    return first, last


def _lit_share(along: Vector, length: float, sigma: float, period: float | None) -> Vector:
    """The light curve, between 0 and 1, with each switching on and off blurred by the seeing."""
    lit = ndtr(along / sigma) - ndtr((along - length) / sigma)
    if period is None:
        return lit
    from_flash = np.abs((along + period / 4) % period - period / 2)
    return lit * ndtr((period / 4 - from_flash) / sigma)


# Trails as cameras see them: bowed, dashed, flashing, flaring and swelling.

Course = Callable[[Vector], Vector]  # some quantity against the distance along a trail, px


def add_shaped_trail(
    image: Image,
    start: Point,
    end: Point,
    *,
    peak: float,
    fwhm_px: float,
    bow_px: float = 0.0,
    light: Course = np.ones_like,
    swelling: Course = np.ones_like,
    glare: float = 0.0,
) -> tuple[Image, TrueTrail]:
    """As `add_trail`, with a Gaussian cross-section whose height and width follow `light` and `swelling`.

    `glare` is the share of the peak that is scattered into wings five times as wide.
    """
    line = Segment(complex(*start), complex(*end), bow_px)
    widest = fwhm_px * float(swelling(np.linspace(0, line.length, 50)).max())
    reach = abs(bow_px) + widest * (9 if glare else 2.2)
    pixels, along, across = near_line(image.shape, start, (line.direction.real, line.direction.imag), reach)
    near = (along > -3 * widest) & (along < line.length + 3 * widest)
    pixels, along = (pixels[0][near], pixels[1][near]), along[near]
    across = across[near] - line.bulge(along)
    on_line = along.clip(0, line.length)
    sigma = fwhm_px / FWHM_PER_SIGMA * swelling(on_line)
    profile = np.exp(-((across / sigma) ** 2) / 2) + glare * np.exp(-((across / (5 * sigma)) ** 2) / 2)
    added = peak * light(on_line) * profile * (ndtr(along / sigma) - ndtr((along - line.length) / sigma))
    result = np.array(image, dtype=np.float32)
    result[pixels] += added
    inside = line.clipped(image.shape)
    if inside is None:
        raise MissesImage(f"a trail from {start} to {end} misses an image of shape {image.shape}")
    ends = inside.start.real, inside.start.imag, inside.end.real, inside.end.imag
    return result, TrueTrail(*ends, peak=peak, fwhm_px=fwhm_px, flux=float(added.sum()), bow_px=inside.bow)


def flashes(period_px: float, lit_px: float, fwhm_px: float, between: float = 0.0) -> Course:
    """Dashes of `lit_px`, or starlike glints if that is a pixel or two, with the share `between` left in the gaps."""
    sigma = fwhm_px / FWHM_PER_SIGMA

    def light(along: Vector) -> Vector:
        from_flash = np.abs(along % period_px - period_px / 2)
        lit = ndtr((lit_px / 2 - from_flash) / sigma) - ndtr((-lit_px / 2 - from_flash) / sigma)
        return between + (1 - between) * lit / (2 * ndtr(lit_px / 2 / sigma) - 1)

    return light


def meteor_light(length_px: float, *, rise: float, brightest_at: float = 1.0, flares: tuple[float, ...] = ()) -> Course:
    """A light that grows by the factor `rise` to 1 at a share of its length, and fades; `flares` are shares too."""

    def light(along: Vector) -> Vector:
        share = along / length_px
        before = rise ** -((1 - np.minimum(share / brightest_at, 1)) ** (1 if brightest_at == 1 else 1.7))
        after = 1 - 0.9 * (np.maximum(share - brightest_at, 0) / max(1 - brightest_at, 1e-9)) ** 2
        bursts = sum(np.exp(-(((share - at) / 0.03) ** 2)) for at in flares)
        return before * after * (1 + math.sqrt(rise) / 2 * bursts)

    return light
