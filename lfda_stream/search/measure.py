"""Measure a track on the unbinned pixels: sub-pixel line, cross-section, brightness along it, and flux."""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import gaussian
from lfda_stream.search import trailed_star
from lfda_stream.search.cross_section import half_maximum_points
from lfda_stream.search.cutout import Cut, blocks
from lfda_stream.search.refine import Track
from lfda_stream.search.trail import Curve

SHAPE_SNR = 15.0  # below this the half-maximum points are lost in the noise, and a Gaussian is fitted instead
WIDEST_PX, WIDEST_AS_PUBLISHED_PX = 160.0, 100.0
_BOW_SNR = 5.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """Brightness is in units of a pixel's noise."""

    segment: Segment
    fwhm_px: float
    profile: Curve
    light_curve: Curve
    peak: float
    flux: float
    wobble_px: float  # how far the trail strays from the line, beyond what noise explains
    seen_share: float  # of its length; the rest is masked
    cut: Cut
    template: Vector  # the model of the profile, at the cut's offsets


def shape_snr(track: Track) -> float:
    """The S/N that counts for a profile's shape. Clutter lowers a wide trail's own, but hardly blurs its edges."""
    in_white_noise = track.peak * math.sqrt(0.75 * track.fwhm_px * track.segment.length)
    return max(track.snr, in_white_noise / 2) if track.layer.step >= 8 else track.snr


def measure(scene: Scene, track: Track, *, as_published: bool = False) -> Measurement | None:
    """None if there are no pixels to measure. The first cut's width is a guess, so cut until it settles.

    For the paper's method a trail is `as_published`: straight, long and alone.
    """
    segment, fwhm_px = track.segment, track.shape.fwhm_px if track.shape else track.fwhm_px
    snr = shape_snr(track)
    is_short = not as_published and segment.length < trailed_star.LONGEST_PX and snr >= SHAPE_SNR / 2
    if is_short:
        segment = trailed_star.fit_ends(scene, track, segment, max(fwhm_px, 2))
    for attempt in range(5 if snr >= SHAPE_SNR else 2):
        cut = Cut(scene, track, segment, fwhm_px, alone=as_published or snr < SHAPE_SNR)
        if np.count_nonzero(np.abs(cut.profile.position) < cut.aperture_px) < 5:
            return None
        centre, width, template = _shape(cut, fwhm_px, snr)
        (at_start, at_end, bow), wobble_px = _line_error(cut, template, centre, width, may_bend=not as_published)
        moved = segment.shifted(at_start, at_end, bow)
        segment = moved.clipped(scene.shape, snap=2 * track.layer.step) or moved
        settled = max(abs(at_start), abs(at_end), abs(bow)) < 0.1 * width and 0.75 < width / fwhm_px < 1.3
        fwhm_px = min(width, WIDEST_AS_PUBLISHED_PX if as_published else WIDEST_PX)
        is_blob = segment.length < 4 * fwhm_px
        # A line a tenth of the width off blurs the profile by under 1%, which only a very high S/N can tell.
        if is_blob or (settled and (attempt or snr < 100)):
            break
    light_curve, seen_share = _light_curve(cut, template)
    flux = _bridged_mean(light_curve, cut.strip.along) * segment.length
    if is_short:
        flux /= trailed_star.share_between_ends(segment.length, fwhm_px)
    peak = float(cut.smoothed(fwhm_px)[(np.abs(cut.offsets) < cut.aperture_px) & ~cut.beside].max())
    profile = Curve(cut.profile.position - (at_start + at_end) / 2, cut.profile.value, cut.profile.error)
    return Measurement(segment, fwhm_px, profile, light_curve, peak, flux, wobble_px, seen_share, cut, template)


def _shape(cut: Cut, fwhm_px: float, snr: float) -> tuple[float, float, Vector]:
    """The profile's centre and FWHM, and a model of it at each offset."""
    inside = (np.abs(cut.offsets) <= cut.aperture_px) & ~cut.beside
    smooth = cut.smoothed(fwhm_px)
    if snr < SHAPE_SNR or smooth[inside].max() <= 0:
        widths = fwhm_px * np.geomspace(0.3, 2, 40)
        models = gaussian(cut.offsets, widths[:, None])  # type: ignore[arg-type]
        best = int(np.argmax(models @ cut.column_light / np.sqrt(models**2 @ cut.column_weight + 1e-12)))
        return 0.0, max(float(widths[best]), 1.0), models[best]
    low, high = half_maximum_points(cut.offsets[inside], smooth[inside])
    return (low + high) / 2, max(high - low, 1.0), smooth * inside


def _line_error(
    cut: Cut, template: Vector, centre: float, fwhm_px: float, *, may_bend: bool
) -> tuple[list[float], float]:
    """How far the trail lies from the cut's line at each end, how much more it bows, and its wobble about that."""
    size = max(2, len(cut.light) // 24)
    light, weight = blocks(cut.light, size), blocks(cut.weight, size)
    along = blocks(cut.strip.along, size) / blocks(np.ones(len(cut.light)), size) / cut.segment.length
    mirrored = np.interp(2 * centre - cut.offsets, cut.offsets, template)
    model = (template + mirrored) / 2
    slope = -np.gradient(model, cut.offsets)
    level = ratio(light @ model, weight @ model**2)
    mean_level = max(float(cut.column_light @ model) / max(float(cut.column_weight @ model**2), 1e-12), 1e-12)
    # In a faint trail a block's own brightness is mostly noise; the mean then stands in for it.
    level = np.where(mean_level**2 * (weight @ model**2) > 25, np.maximum(level, 0), mean_level)
    information = level**2 * (weight @ slope**2)
    shift = ratio(level * ((light - level[:, None] * weight * model) @ slope), information)
    shift = np.clip(shift, -2 * fwhm_px, 2 * fwhm_px)
    if np.count_nonzero(information) < 3:
        return [centre, centre, 0.0], 0.0
    # No real trail is straight to a fiftieth of its width, so no block, such as a star's, may claim more.
    variance = 1 / np.maximum(information, 1e-12) + (0.02 * fwhm_px) ** 2
    design = np.column_stack([1 - along, along, 4 * along * (1 - along)])
    (at_start, at_end), _, misses = _robust_fit(design[:, :2], shift, variance)
    bow = 0.0
    if may_bend and np.count_nonzero(information) > 6:
        amounts, errors, bent_misses = _robust_fit(design, shift, variance)
        is_bent = abs(amounts[2]) > max(_BOW_SNR * errors[2], 0.15 * fwhm_px, 0.5) and cut.segment.length > 15 * fwhm_px
        if is_bent or cut.segment.bow:
            (at_start, at_end, bow), misses = amounts, bent_misses
    wobble = math.sqrt(max(np.average(np.minimum(misses, fwhm_px**2) - 2 * variance, weights=1 / variance), 0))
    return (np.clip([at_start, at_end, bow], -fwhm_px, fwhm_px) + np.array([centre, centre, 0])).tolist(), wobble


def _robust_fit(design: Image, shift: Vector, variance: Vector) -> tuple[Vector, Vector, Vector]:
    """The amount of each column of `design`, its error, and the squared misses."""
    trust = 1 / variance
    for _ in range(3):
        normal = design.T * trust @ design + 1e-9 * np.eye(design.shape[1])
        amounts = np.linalg.solve(normal, design.T @ (trust * shift))
        misses = (shift - design @ amounts) ** 2
        trust = 1 / (variance + misses / 4)
    return amounts, np.sqrt(np.abs(np.diag(np.linalg.inv(normal)))), misses


def _light_curve(cut: Cut, template: Vector) -> tuple[Curve, float]:
    """Flux for each pixel of length, where most of the trail's width is seen, and the share of such places."""
    light, weight = cut.all_light @ template, cut.all_weight @ template**2
    seen = weight > 0.3 * np.median(weight[weight > 0]) if weight.any() else weight > 0
    # An outburst is the trail's own if it has the trail's cross-section.
    seen &= cut.usual | (ratio(light**2, weight) > 0.85 * ratio(cut.all_light**2, cut.all_weight).sum(1))
    area = float(np.trapezoid(template, cut.offsets))
    curve = Curve(cut.strip.along[seen], area * light[seen] / weight[seen], abs(area) / np.sqrt(weight[seen]))
    return curve, float(seen.mean())


def _bridged_mean(curve: Curve, along: Vector) -> float:
    """The mean over the whole length, each gap filled from the light on its two sides."""
    if not curve.value.size:
        return math.nan
    window = np.ones(min(16, curve.value.size))
    steady = np.convolve(curve.value, window, "same") / np.convolve(np.ones(curve.value.size), window, "same")
    gaps = along[~np.isin(along, curve.position)]
    return float(curve.value.sum() + np.interp(gaps, curve.position, steady).sum()) / along.size
