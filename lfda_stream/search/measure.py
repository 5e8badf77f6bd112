"""Measuring a candidate on the unbinned pixels: its sub-pixel line, profile, light curve and flux."""

import math
from dataclasses import dataclass

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import ImageShape, Segment
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import gaussian
from lfda_stream.search import trailed_star
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.cutout import Cutout, blocks, half_maximum_points
from lfda_stream.search.trail import Curve, Trail

PROFILE_SNR = 15.0  # below this the half-maximum points are lost in the noise, and a Gaussian is fitted instead
_MAX_FWHM_PX, _MAX_PUBLISHED_FWHM_PX = 160.0, 100.0  # bounds on a width, so that a cutout cannot grow without end
_CLUTTERED_STEP = 8  # px: on a level this coarse, the noise is mostly clutter
_MIN_COLUMNS = 5  # with data inside the aperture: fewer show no profile
_SETTLED_SHIFT, _SETTLED_WIDTH = 0.1, (0.75, 1.3)  # a line this many FWHM off blurs the profile by under 1%
_EXACTING_SNR = 100  # only above this can that 1% be told, so that a second cutout pays
_BLOB_FWHM = 4  # a shorter line is no trail, and is not worth another cutout
_LINE_BLOCKS, _BLOCK_SNR = 24, 5  # the parts whose centres give the line; the S/N at which one's own level is used
_STRAIGHTNESS_FWHM = 0.02  # no real trail is straighter, so no one block, such as a star's, may claim to know better
_BOW_SNR, _MIN_BOW_FWHM, _MIN_BOW_PX = 5.0, 0.15, 0.5  # a bow is kept if it exceeds all three
_MIN_BOWED_FWHM = 15  # the least length of a bowed trail: a shorter one's bow is an uneven blob's
_SEEN_WEIGHT = 0.3  # of the usual weight: a row with less is mostly masked
_OWN_PROFILE = 0.85  # of a bright row's chi-squared: if the profile explains this much, it is the trail's own outburst
_BRIDGE_ROWS = 16  # on both sides of a gap in the light curve, whose mean fills it
_EDGE_PX, _AXIS_PX = 3, 2  # an end this near is at the image's edge; a line that drifts less is along an axis
_FLUX_AGREEMENT = (0.4, 4)  # the unbinned flux over that of the filter that found it; outside this, one is wrong


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the unbinned pixels show of a candidate. Brightness is in sigma, the noise of one pixel."""

    segment: Segment
    fwhm_px: float
    profile: Curve  # brightness against the distance across the line
    light_curve: Curve  # flux for each pixel of length, against the distance from the start
    peak: float  # of the profile
    flux: float
    wobble_px: float  # how far the trail strays from the line, beyond what noise explains
    seen_fraction: float  # of its length; the rest is masked
    cutout: Cutout
    template: Vector  # the model of the profile, at the cutout's offsets


def profile_snr(candidate: Candidate) -> float:
    """Return the S/N of a candidate's profile. Clutter lowers a wide trail's own, but hardly blurs its edges."""
    in_white_noise = candidate.peak * math.sqrt(0.75 * candidate.filter_px * candidate.segment.length)  # of a Gaussian
    return max(candidate.snr, in_white_noise / 2) if candidate.step >= _CLUTTERED_STEP else candidate.snr


def measure(scene: Scene, candidate: Candidate, *, as_published: bool = False) -> Measurement | None:
    """Measure a candidate, or return None if it has no pixels to measure.

    The first cutout's line and width are guesses, so it is made again until they settle. For the paper's method a
    trail is `as_published`: straight, long and alone.
    """
    segment, fwhm_px, snr = candidate.segment, candidate.fwhm_px, profile_snr(candidate)
    is_short = not as_published and segment.length < trailed_star.LONGEST_PX and snr >= PROFILE_SNR / 2
    if is_short:
        segment = trailed_star.fit_ends(scene, candidate, segment, max(fwhm_px, 2))
    for attempt in range(5 if snr >= PROFILE_SNR else 2):
        cutout = Cutout(scene, candidate, segment, fwhm_px, alone=as_published or snr < PROFILE_SNR)
        if np.count_nonzero(np.abs(cutout.profile.position) < cutout.aperture_px) < _MIN_COLUMNS:
            return None
        centre, width, template = _fit_profile(cutout, fwhm_px, snr)
        shifts, wobble_px = _fit_line(cutout, template, centre, width, may_bend=not as_published)
        moved = segment.shifted(*shifts)
        segment = moved.clipped(scene.shape, snap=2 * candidate.step) or moved
        settled = max(map(abs, shifts)) < _SETTLED_SHIFT * width and _within(width / fwhm_px, _SETTLED_WIDTH)
        fwhm_px = min(width, _MAX_PUBLISHED_FWHM_PX if as_published else _MAX_FWHM_PX)
        if segment.length < _BLOB_FWHM * fwhm_px or (settled and (attempt or snr < _EXACTING_SNR)):
            break
    light_curve, seen_fraction = _light_curve(cutout, template)
    flux = _bridged_mean(light_curve, cutout.strip.along) * segment.length
    if is_short:
        flux /= trailed_star.fraction_between_ends(segment.length, fwhm_px)
    peak = float(cutout.smoothed(fwhm_px)[(np.abs(cutout.offsets) < cutout.aperture_px) & ~cutout.beside].max())
    profile = Curve(cutout.profile.position - (shifts[0] + shifts[1]) / 2, cutout.profile.value, cutout.profile.error)
    return Measurement(segment, fwhm_px, profile, light_curve, peak, flux, wobble_px, seen_fraction, cutout, template)


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] < value < limits[1]


def _fit_profile(cutout: Cutout, fwhm_px: float, snr: float) -> tuple[float, float, Vector]:
    """Return the profile's centre and FWHM, px, and a model of it at each offset. `fwhm_px` is the guess so far."""
    inside = (np.abs(cutout.offsets) <= cutout.aperture_px) & ~cutout.beside
    smooth = cutout.smoothed(fwhm_px)
    if snr < PROFILE_SNR or smooth[inside].max() <= 0:
        widths = fwhm_px * np.geomspace(0.3, 2, 40)  # in steps of 5%
        models = gaussian(cutout.offsets, widths[:, None])  # type: ignore[arg-type]
        best = int(np.argmax(models @ cutout.column_flux / np.sqrt(models**2 @ cutout.column_weight + 1e-12)))
        return 0.0, max(float(widths[best]), 1.0), models[best]
    low, high = half_maximum_points(cutout.offsets[inside], smooth[inside])
    return (low + high) / 2, max(high - low, 1.0), smooth * inside


def _fit_line(
    cutout: Cutout, template: Vector, centre: float, fwhm_px: float, *, may_bend: bool
) -> tuple[list[float], float]:
    """Return the trail's offset from the cutout's line at each end and in its bow, and its wobble about that, px."""
    along, shift, information = _block_shifts(cutout, template, centre)
    shift = np.clip(shift, -2 * fwhm_px, 2 * fwhm_px)
    if np.count_nonzero(information) < 3:
        return [centre, centre, 0.0], 0.0
    variance = 1 / np.maximum(information, 1e-12) + (_STRAIGHTNESS_FWHM * fwhm_px) ** 2
    design = np.column_stack([1 - along, along, 4 * along * (1 - along)])
    (at_start, at_end), _, misses = _robust_fit(design[:, :2], shift, variance)
    bow = 0.0
    if may_bend and np.count_nonzero(information) > 6:
        amounts, errors, bent_misses = _robust_fit(design, shift, variance)
        is_bent = abs(amounts[2]) > max(_BOW_SNR * errors[2], _MIN_BOW_FWHM * fwhm_px, _MIN_BOW_PX)
        if (is_bent and cutout.segment.length > _MIN_BOWED_FWHM * fwhm_px) or cutout.segment.bow:
            (at_start, at_end, bow), misses = amounts, bent_misses
    wobble = math.sqrt(max(np.average(np.minimum(misses, fwhm_px**2) - 2 * variance, weights=1 / variance), 0))
    return (np.clip([at_start, at_end, bow], -fwhm_px, fwhm_px) + np.array([centre, centre, 0])).tolist(), wobble


def _block_shifts(cutout: Cutout, template: Vector, centre: float) -> tuple[Vector, Vector, Vector]:
    """Return each block of rows' place along the line (0 to 1), its shift across it, and that shift's weight."""
    size = max(2, len(cutout.flux) // _LINE_BLOCKS)
    flux, weight = blocks(cutout.flux, size), blocks(cutout.weight, size)
    along = blocks(cutout.strip.along, size) / blocks(np.ones(len(cutout.flux)), size) / cutout.segment.length
    model = (template + np.interp(2 * centre - cutout.offsets, cutout.offsets, template)) / 2  # made symmetric
    slope = -np.gradient(model, cutout.offsets)
    level = ratio(flux @ model, weight @ model**2)
    mean_level = max(float(cutout.column_flux @ model) / max(float(cutout.column_weight @ model**2), 1e-12), 1e-12)
    # In a faint trail a block's own brightness is mostly noise; the mean then stands in for it.
    level = np.where(mean_level**2 * (weight @ model**2) > _BLOCK_SNR**2, np.maximum(level, 0), mean_level)
    information = level**2 * (weight @ slope**2)
    return along, ratio(level * ((flux - level[:, None] * weight * model) @ slope), information), information


def _robust_fit(design: Image, shift: Vector, variance: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the amount of each column of `design` that fits `shift`, its error, and the squared residuals.

    Points beyond 2 sigma are weighted down, as in a fit with Cauchy's loss.
    """
    trust = 1 / variance
    for _ in range(3):
        normal = design.T * trust @ design + 1e-9 * np.eye(design.shape[1])
        amounts = np.linalg.solve(normal, design.T @ (trust * shift))
        misses = (shift - design @ amounts) ** 2
        trust = 1 / (variance + misses / 4)
    return amounts, np.sqrt(np.abs(np.diag(np.linalg.inv(normal)))), misses


def _light_curve(cutout: Cutout, template: Vector) -> tuple[Curve, float]:
    """Return the light curve, in the rows where most of the trail's width is seen, and the fraction of such rows."""
    flux, weight = cutout.all_flux @ template, cutout.all_weight @ template**2
    seen = weight > _SEEN_WEIGHT * np.median(weight[weight > 0]) if weight.any() else weight > 0
    seen &= cutout.usual | (ratio(flux**2, weight) > _OWN_PROFILE * ratio(cutout.all_flux**2, cutout.all_weight).sum(1))
    area = float(np.trapezoid(template, cutout.offsets))
    curve = Curve(cutout.strip.along[seen], area * flux[seen] / weight[seen], abs(area) / np.sqrt(weight[seen]))
    return curve, float(seen.mean())


def _bridged_mean(curve: Curve, along: Vector) -> float:
    """Return a light curve's mean over all the distances `along`, each gap filled from the flux on its two sides."""
    if not curve.value.size:
        return math.nan
    window = np.ones(min(_BRIDGE_ROWS, curve.value.size))
    steady = np.convolve(curve.value, window, "same") / np.convolve(np.ones(curve.value.size), window, "same")
    gaps = along[~np.isin(along, curve.position)]
    return float(curve.value.sum() + np.interp(gaps, curve.position, steady).sum()) / along.size


def to_trail(scene: Scene, candidate: Candidate, measured: Measurement, found_by: str) -> Trail:
    """Return a measured candidate as a trail in image units, with its flags and its ends in order of x."""
    line, profile, curve = measured.segment, measured.profile, measured.light_curve
    if line.start.real > line.end.real:
        profile = Curve(-profile.position[::-1], profile.value[::-1], profile.error[::-1])
        curve = Curve(line.length - curve.position[::-1], curve.value[::-1], curve.error[::-1])
        line = line.reversed()
    profile, curve = (Curve(c.position, c.value * scene.noise, c.error * scene.noise) for c in (profile, curve))
    low, high = line.span_inside(scene.shape)
    filter_flux = candidate.peak * candidate.filter_px * line.length
    flags = {
        "end_at_edge": min(-low, high - line.length) < _EDGE_PX,
        "width_uncertain": profile_snr(candidate) < PROFILE_SNR,
        "bowed": line.bow != 0,
        "flux_uncertain": not _within(measured.flux / filter_flux, _FLUX_AGREEMENT),
        "mostly_masked": measured.seen_fraction < 0.5,
        # A parabola strays from its mean line by 0.3 of its bow, in the root mean square.
        "not_straight": math.hypot(measured.wobble_px, 0.3 * line.bow) > _MIN_BOW_FWHM * measured.fwhm_px,
        "along_axis": line.axis_drift < _AXIS_PX,
    }
    raised = tuple(name for name, is_raised in flags.items() if is_raised)
    numbers = (measured.fwhm_px, float(candidate.snr), measured.flux * scene.noise)
    return Trail(*ends_of(line, scene.shape), *numbers, found_by, raised, "", profile, curve, float(line.bow) + 0.0)


def ends_of(line: Segment, shape: ImageShape) -> tuple[float, float, float, float]:
    """Return a line's x1, y1, x2 and y2, with no rounding error that leads outside the image."""
    ends = np.array([line.start, line.end]).view(float)
    x1, y1, x2, y2 = (np.clip(ends, 0, [shape[1] - 1, shape[0] - 1] * 2) + 0.0).tolist()  # adding turns -0.0 into 0.0
    return x1, y1, x2, y2
