"""Draw trails of known brightness and shape into an image, and compare a detection with what was drawn.

`draw_trail` draws every kind of trail from three parts: a `Segment` for its path, a `Profile` for its cross-section,
and curves for how its brightness and width change along it. `add_trail` is the short way to a straight one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.image.geometry import Point, Segment, near_line
from lfda_stream.instruments.sdss import APERTURE_M, OBSTRUCTION_M
from lfda_stream.search.trail import Trail
from lfda_stream.simulate.sources import WING_FRACTION, WING_RADIUS_IN_FWHM

Curve = Callable[[Vector], Vector]  # a factor as a function of the distance along or across a trail, px

SAMPLE_PX = 0.02  # the spacing of a tabulated cross-section
WING_REACH_IN_FWHM = 40  # how far from a trail its wings are drawn


class MissesImage(ValueError):
    """The trail that was asked for lies wholly outside the image."""


@dataclass(frozen=True)
class TrueTrail:
    """The true values of a simulated trail, against which a detection is checked."""

    line: Segment  # the part of its path that lies inside the image
    peak: float  # the height of its cross-section, in image units
    fwhm_px: float  # the width of its cross-section
    flux: float  # the sum of what was added to the pixels, in image units

    # The ends and the length in pixels, under the names that a detected `Trail` has for them.
    x1 = property(lambda self: self.line.start.real)
    y1 = property(lambda self: self.line.start.imag)
    x2 = property(lambda self: self.line.end.real)
    y2 = property(lambda self: self.line.end.imag)
    length_px = property(lambda self: self.line.length)

    def offset_px(self, found: Trail) -> float:
        """Return the larger of the distances of the two ends of `found` from the true line."""
        return max(abs(across) for _, across in self._local_ends(found))

    def matches(self, found: Trail) -> bool:
        """Return whether `found` runs within a FWHM (at least 5 px) of this trail for half of its length or more."""
        (first, first_across), (last, last_across) = sorted(self._local_ends(found))
        overlap = np.clip([first, last], 0, self.length_px)
        offsets = np.interp(overlap, [first, last], [first_across, last_across])
        return bool(overlap[1] - overlap[0] >= self.length_px / 2 and np.abs(offsets).max() <= max(self.fwhm_px, 5))

    def _local_ends(self, found: Trail) -> list[Point]:
        """Return each end of `found` as its distances along and across this trail, px."""
        return [(end.real, end.imag) for end in map(self.line.local, (found.line.start, found.line.end))]


@dataclass(frozen=True)
class Profile:
    """The cross-section of a trail."""

    brightness: Curve  # against the distance from the trail's middle, with a maximum near 1
    fwhm_px: float
    blur_px: float  # the standard deviation of the Gaussian that blurs the trail's ends
    reach_px: float  # the distance from the middle beyond which nothing need be drawn


def add_trail(
    image: Image, start: Point, end: Point, *, peak: float, seeing_px: float = 3.5
) -> tuple[Image, TrueTrail]:
    """Return a float32 copy of `image` with a straight, steady trail in it, and that trail's true values.

    Parameters
    ----------
    image : 2-D array
        It is not changed.
    start, end : (x, y)
        The ends, px. They may lie outside the image, but the trail must cross it.
    peak : float
        The height of the cross-section, in image units.
    seeing_px : float
        The FWHM of the cross-section, which is Gaussian.
    """
    result = np.array(image, dtype=np.float32)
    return result, draw_trail(result, segment(start, end), telescope_profile(seeing_px), peak)


def draw_trail(
    image: Image,
    line: Segment,
    profile: Profile,
    peak: float,
    *,
    light: Curve = np.ones_like,
    broadening: Curve = np.ones_like,
    blink_period_px: float | None = None,
) -> TrueTrail:
    """Add a trail to `image` in place, and return its true values.

    Parameters
    ----------
    image : 2-D float array
        The image to draw into.
    line : Segment
        The trail's path, straight or bowed. Its ends may lie outside the image.
    profile : Profile
        The cross-section.
    peak : float
        The height of the cross-section where `light` is 1, in image units.
    light, broadening : function
        The factors on the height and on the width, against the distance from the start, px.
    blink_period_px : float, optional
        If given, the trail is lit only for the first half of each period.

    Raises
    ------
    MissesImage
        If no part of `line` lies inside the image.
    """
    enters, leaves = line.span_inside(image.shape)
    first, last = max(enters, 0), min(leaves, line.length)
    if first >= last:
        raise MissesImage("a trail from {} to {} misses an image of shape {}".format(*ends_of(line), image.shape))

    reach = abs(line.bow) + profile.reach_px * broadening(np.linspace(0, line.length, 50)).max()
    pixels, along, across = near_line(image.shape, ends_of(line)[0], (line.direction.real, line.direction.imag), reach)
    on_line = along.clip(0, line.length)  # the curves are defined only between the ends
    width_factor = broadening(on_line)
    blur = profile.blur_px * width_factor

    lit = ndtr(along / blur) - ndtr((along - line.length) / blur)  # 1 between the ends, and 0 well beyond them
    if blink_period_px is not None:
        from_flash = np.abs((along + blink_period_px / 4) % blink_period_px - blink_period_px / 2)
        lit *= ndtr((blink_period_px / 4 - from_flash) / blur)
    added = peak * light(on_line) * lit * profile.brightness((across - line.bulge(along)) / width_factor)
    image[pixels] += added
    return TrueTrail(line.between(first, last), peak, profile.fwhm_px, float(added.sum()))


def segment(start: Point, end: Point, bow_px: float = 0.0) -> Segment:
    """Return the `Segment` between two (x, y) points."""
    return Segment(complex(*start), complex(*end), bow_px)


def ends_of(line: Segment) -> tuple[Point, Point]:
    """Return the ends of a `Segment` as (x, y) points."""
    return (line.start.real, line.start.imag), (line.end.real, line.end.imag)


def telescope_profile(seeing_px: float, defocus_px: float = 0.0, *, wings: bool = False) -> Profile:
    """Return the cross-section of a point that moves across a large telescope's field (arXiv:1707.07223).

    A nearby object is out of focus, so its image is the pupil: a ring with the outer diameter `defocus_px` and the
    proportions of the SDSS telescope. That is summed along the trail, and blurred by a Gaussian of FWHM `seeing_px`.
    With `wings` it also gets the r^-3 wings of the simulated stars, which sum along a line to a Lorentzian.
    """
    half = math.ceil((defocus_px / 2 + seeing_px * (WING_REACH_IN_FWHM if wings else 2.5)) / SAMPLE_PX)
    offsets = np.arange(-half, half + 1) * SAMPLE_PX
    outer = max(defocus_px / 2, SAMPLE_PX / 2)
    inner = outer * OBSTRUCTION_M / APERTURE_M
    pupil = np.sqrt(np.maximum(outer**2 - offsets**2, 0)) - np.sqrt(np.maximum(inner**2 - offsets**2, 0))
    sigma = seeing_px / FWHM_PER_SIGMA
    values = gaussian_filter1d(pupil, sigma / SAMPLE_PX, mode="constant", truncate=6)
    if wings:
        lorentzian = 1 / (1 + (offsets / (WING_RADIUS_IN_FWHM * seeing_px)) ** 2)
        scattered = np.convolve(lorentzian - lorentzian[0], pupil[np.abs(offsets) <= outer], mode="same")
        values = (1 - WING_FRACTION) * values / values.sum() + WING_FRACTION * scattered / scattered.sum()
    values /= values.max()
    fwhm_px = 2 * float(offsets[values >= 0.5][-1]) + SAMPLE_PX
    return Profile(lambda across: np.interp(across, offsets, values, left=0, right=0), fwhm_px, sigma, offsets[-1])


def gaussian_profile(fwhm_px: float, glare: float = 0.0) -> Profile:
    """Return a Gaussian cross-section on a halo that is five times as wide, and `glare` times as high."""
    sigma = fwhm_px / FWHM_PER_SIGMA

    def brightness(across: Vector) -> Vector:
        return np.exp(-((across / sigma) ** 2) / 2) + glare * np.exp(-((across / (5 * sigma)) ** 2) / 2)

    return Profile(brightness, fwhm_px, sigma, reach_px=fwhm_px * (9 if glare else 2.2))


def flashes(period_px: float, lit_px: float, fwhm_px: float, between: float = 0.0) -> Curve:
    """Return the light curve of an object that flashes in the middle of each period.

    Each flash is `lit_px` long before a Gaussian of `fwhm_px` blurs it, so one of a pixel or two looks like a star.
    The curve is 1 at the middle of a flash, and falls to `between` in the gaps.
    """
    sigma = fwhm_px / FWHM_PER_SIGMA

    def light(along: Vector) -> Vector:
        from_flash = np.abs(along % period_px - period_px / 2)
        lit = ndtr((lit_px / 2 - from_flash) / sigma) - ndtr((-lit_px / 2 - from_flash) / sigma)
        return between + (1 - between) * lit / (2 * ndtr(lit_px / 2 / sigma) - 1)

    return light


def meteor_light(length_px: float, *, rise: float, brightest_at: float = 1.0, flares: tuple[float, ...] = ()) -> Curve:
    """Return the light curve of a meteor, which brightens by the factor `rise` to 1, and then fades to 0.1.

    `brightest_at` and `flares` are the places of that maximum and of short outbursts, as fractions of the length.
    With `brightest_at` 1, the meteor ends at its brightest.
    """

    def light(along: Vector) -> Vector:
        fraction = along / length_px
        rising = rise ** -((1 - np.minimum(fraction / brightest_at, 1)) ** (1 if brightest_at == 1 else 1.7))
        fading = 1 - 0.9 * (np.maximum(fraction - brightest_at, 0) / max(1 - brightest_at, 1e-9)) ** 2
        bursts = sum(np.exp(-(((fraction - at) / 0.03) ** 2)) for at in flares)
        return rising * fading * (1 + math.sqrt(rise) / 2 * bursts)

    return light
