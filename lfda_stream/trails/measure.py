"""Measure a track on the unbinned pixels: sub-pixel line, cross-section, brightness along it, and flux."""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.scene.background import ratio
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import Strip, gaussian
from lfda_stream.trails.track import Track
from lfda_stream.trails.trail import Curve

LIGHT_CURVE_PX = 4.0
SKY_BLOCK = 8  # cells of the light curve that share one estimate of the sky
SHAPE_SNR = 15.0  # below this the half-maximum points are lost in the noise, and a Gaussian is fitted instead
WIDEST_PX = 100.0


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


class _Cut:
    """A strip about a line, less the sky beside it."""

    def __init__(self, scene: Scene, segment: Segment, fwhm_px: float) -> None:
        self.segment, self.aperture_px = segment, 1.1 * fwhm_px + 5
        reach_px = self.aperture_px + max(24, fwhm_px)
        self.strip = strip = scene.strip(segment, reach_px, LIGHT_CURVE_PX, 0.5 if fwhm_px < 16 else 1.0)
        self.all_light, self.all_weight = _without_sky(strip, self.aperture_px)
        # A cosmic ray or a far brighter trail that crosses this one would outweigh all of it in a mean.
        inside = np.abs(strip.across) <= self.aperture_px
        surely = ratio(np.abs(self.all_light) - 4 * np.sqrt(self.all_weight), self.all_weight)
        self.usual = _usual_rows(surely[:, inside])
        kept = (self.usual & _usual_rows(surely[:, ~inside]))[:, None]
        self.light, self.weight = self.all_light * kept, self.all_weight * kept
        column_weight = strip.weight.sum(0)
        self.offsets = np.where(column_weight > 0, ratio(strip.moment, column_weight), strip.across)
        self.column_light, self.column_weight = light, weight = self.light.sum(0), self.weight.sum(0)
        known = weight > 0
        self.profile = Curve(self.offsets[known], light[known] / weight[known], weight[known] ** -0.5)

    def smoothed(self, fwhm_px: float) -> Vector:
        """The profile at each offset, smoothed just enough to steady its half-maximum points."""
        reach = math.ceil(fwhm_px / 5 / self.strip.across_px)
        kernel = gaussian(np.arange(-reach, reach + 1) * self.strip.across_px, fwhm_px / 6)
        light, weight = (np.convolve(sums, kernel, "same") for sums in (self.column_light, self.column_weight))
        known = self.column_weight > 0
        return np.interp(self.offsets, self.profile.position, light[known] / weight[known])


def shape_snr(track: Track) -> float:
    """The S/N that counts for a profile's shape. Clutter lowers a wide trail's own, but hardly blurs its edges."""
    in_white_noise = track.peak * math.sqrt(0.75 * track.fwhm_px * track.segment.length)
    return max(track.snr, in_white_noise / 2) if track.layer.step >= 8 else track.snr


def measure(scene: Scene, track: Track) -> Measurement | None:
    """None if there are no pixels to measure. The first cut's width is a guess, so cut until it settles."""
    segment, fwhm_px = track.segment, track.fwhm_px
    snr = shape_snr(track)
    for attempt in range(5 if snr >= SHAPE_SNR else 2):
        cut = _Cut(scene, segment, fwhm_px)
        if np.count_nonzero(np.abs(cut.profile.position) < cut.aperture_px) < 5:
            return None
        centre, width, template = _shape(cut, fwhm_px, snr)
        at_start, at_end, wobble_px = _line_error(cut, template, centre, width)
        moved = segment.shifted(at_start, at_end)
        segment = moved.clipped(scene.shape, snap=2 * track.layer.step) or moved
        settled = max(abs(at_start), abs(at_end)) < 0.1 * width and 0.75 < width / fwhm_px < 1.3
        fwhm_px = min(width, WIDEST_PX)
        is_blob = segment.length < 4 * fwhm_px
        # A line a tenth of the width off blurs the profile by under 1%, which only a very high S/N can tell.
        if is_blob or (settled and (attempt or snr < 100)):
            break
    light_curve, seen_share = _light_curve(cut, template)
    flux = _bridged_mean(light_curve, cut.strip.along) * segment.length
    peak = float(cut.smoothed(fwhm_px)[np.abs(cut.offsets) < cut.aperture_px].max())
    profile = Curve(cut.profile.position - (at_start + at_end) / 2, cut.profile.value, cut.profile.error)
    return Measurement(segment, fwhm_px, profile, light_curve, peak, flux, wobble_px, seen_share)


def _blocks(cells: Image, size: int) -> Image:
    return np.add.reduceat(cells, np.arange(0, len(cells), size))


def _without_sky(strip: Strip, aperture_px: float) -> tuple[Image, Image]:
    """Light and weight, less a sky that runs straight between the medians of the two flanks."""
    light, weight = _blocks(strip.light, SKY_BLOCK), _blocks(strip.weight, SKY_BLOCK)
    value = np.divide(light, weight, out=np.full_like(light, np.nan), where=weight > 0)
    left, right = (_row_medians(value[:, side * strip.across > aperture_px]) for side in (-1, 1))
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    known = np.isfinite(left)
    if not known.any():
        return np.zeros_like(strip.light), np.zeros_like(strip.weight)
    places = _blocks(strip.along * strip.weight.sum(1), SKY_BLOCK)[known] / weight.sum(1)[known]
    left, right = (np.interp(strip.along, places, flank[known])[:, None] for flank in (left, right))
    flank_px = (aperture_px + strip.across[-1]) / 2
    sky = (left + right + (right - left) * strip.across / flank_px) / 2
    kept = np.repeat(known, SKY_BLOCK)[: len(sky), None]
    return (strip.light - sky * strip.weight) * kept, strip.weight * kept


def _usual_rows(cells: Image) -> Flags:
    """The rows of cells that hold nothing far brighter than the brighter rows do."""
    brightest = cells.max(1)
    return brightest <= 2.5 * max(np.sort(brightest)[int(0.85 * len(brightest))], 0) + 1


def _row_medians(values: Image) -> Vector:
    """As `np.nanmedian`, which is ten times slower on arrays this small."""
    ordered, count = np.sort(values, axis=1), np.isfinite(values).sum(1)
    rows = np.arange(len(values))
    return np.where(
        count >= 4, (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2 - (count == 0)]) / 2, np.nan
    )


def _shape(cut: _Cut, fwhm_px: float, snr: float) -> tuple[float, float, Vector]:
    """The profile's centre and FWHM, and a model of it at each offset."""
    inside = np.abs(cut.offsets) <= cut.aperture_px
    smooth = cut.smoothed(fwhm_px)
    if snr < SHAPE_SNR or smooth[inside].max() <= 0:
        widths = fwhm_px * np.geomspace(0.3, 2, 40)
        models = gaussian(cut.offsets, widths[:, None])  # type: ignore[arg-type]
        best = int(np.argmax(models @ cut.column_light / np.sqrt(models**2 @ cut.column_weight + 1e-12)))
        return 0.0, max(float(widths[best]), 1.0), models[best]
    low, high = half_maximum_points(cut.offsets[inside], smooth[inside])
    return (low + high) / 2, max(high - low, 1.0), smooth * inside


def half_maximum_points(offsets: Vector, profile: Vector) -> tuple[float, float]:
    """The outermost ones of the highest peak. A defocused trail dips to 0.6; a dip to a third parts two trails."""
    top = int(np.argmax(profile))
    half = profile[top] / 2

    def outermost(offsets: Vector, profile: Vector) -> float:
        dips = np.flatnonzero(profile < 2 / 3 * half)
        last = np.flatnonzero(profile[: dips[0] if dips.size else None] >= half)[-1]
        if last == profile.size - 1:
            return float(offsets[last])
        return float(np.interp(half, profile[[last + 1, last]], offsets[[last + 1, last]]))

    return outermost(offsets[top::-1], profile[top::-1]), outermost(offsets[top:], profile[top:])


def _line_error(cut: _Cut, template: Vector, centre: float, fwhm_px: float) -> tuple[float, float, float]:
    """How far the trail lies from the cut's line at each end, and its wobble about the better line."""
    size = max(2, len(cut.light) // 24)
    light, weight = _blocks(cut.light, size), _blocks(cut.weight, size)
    along = _blocks(cut.strip.along, size) / _blocks(np.ones(len(cut.light)), size) / cut.segment.length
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
        return centre, centre, 0.0
    # No real trail is straight to a fiftieth of its width, so no block, such as a star's, may claim more.
    variance = 1 / np.maximum(information, 1e-12) + (0.02 * fwhm_px) ** 2
    design, trust = np.column_stack([1 - along, along]), 1 / variance
    for _ in range(3):
        ends = np.linalg.solve(design.T * trust @ design + 1e-9 * np.eye(2), design.T @ (trust * shift))
        misses = (shift - design @ ends) ** 2
        trust = 1 / (variance + misses / 4)
    wobble = math.sqrt(max(np.average(np.minimum(misses, fwhm_px**2) - 2 * variance, weights=1 / variance), 0))
    at_start, at_end = centre + np.clip(ends, -fwhm_px, fwhm_px)
    return float(at_start), float(at_end), wobble


def _light_curve(cut: _Cut, template: Vector) -> tuple[Curve, float]:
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
