"""Trails as cameras see them: bowed, dashed, flashing, flaring and swelling."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Vector
from lfda_stream.scene.segment import Segment
from lfda_stream.simulate.geometry import Point, near_line
from lfda_stream.simulate.streaks import MissesImage, TrueTrail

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
