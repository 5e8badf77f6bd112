"""The measurement of a track on its block's maximum less the mean: its ends, width, flux and light curve."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.background import ratio
from lfda_stream.image.geometry import Segment
from lfda_stream.image.strip import extract_strip, gaussian
from lfda_stream.search.measure import ends_of
from lfda_stream.search.spots import GATE_PX, Spots
from lfda_stream.search.tracks import Track
from lfda_stream.search.trail import Curve, Trail

_REACHES_PX = (12, 24, 48, 96)  # half-widths of the strip, tried in turn. Its outer half is taken for sky
_REACH_FWHM = 3  # the least half-width, at which the sky is clear of the trail
_MAX_END_SNR = 30.0  # the ends are at half of the peak, or of this S/N if less, so that a flare cuts off nothing
_PEAK_QUANTILE = 0.75  # of the light at a track's spots, taken as its peak: the brightest may be a star or a glint
_END_MARGIN_PX = 3.0  # a trail may go on by this and by one frame's motion beyond its outermost spots
_EDGE_PX = 3.0  # an end this near to the image's edge is flagged


@dataclass(frozen=True, eq=False)
class _Light:
    """The light near a line, less the sky, in cells of about one pixel that are indexed [along, across]."""

    flux: Image  # the sum of a cell's pixels
    count: Image  # their number
    along: Vector  # px from the line's start
    across: Vector  # px to its left
    noise: float  # of one pixel

    @classmethod
    def near(cls, excess: Image, weight: Image, line: Segment, reach_px: float) -> Self | None:
        """Return the light within `reach_px` of a line, or None if no sky is seen beside it.

        Each row of cells has a sky of its own, which follows a fireball's glare.
        """
        from scipy.ndimage import uniform_filter1d

        strip = extract_strip(excess, weight, 1, line, reach_px=reach_px, along_px=1, across_px=1)
        outer = np.abs(strip.across) > reach_px / 2
        sums = (uniform_filter1d(cells[:, outer].sum(1), 2 * int(reach_px) + 1) for cells in (strip.flux, strip.weight))
        flux = strip.flux - ratio(*sums)[:, None] * strip.weight
        sky = (strip.weight > 0) & outer
        if not sky.any():
            return None
        noise = math.sqrt(np.mean(flux[sky] ** 2 / strip.weight[sky])) or float(np.finfo(np.float32).eps)
        return cls(flux, strip.weight, strip.along, strip.across, noise)

    @property
    def profile(self) -> Curve:
        """The mean brightness of a pixel against the distance across the line."""
        count = self.count.sum(0)
        seen = count > 0
        return Curve(self.across[seen], self.flux.sum(0)[seen] / count[seen], self.noise / np.sqrt(count[seen]))

    def light_curve(self, centre_px: float, fwhm_px: float) -> Curve:
        """Return the flux for each pixel of length, from a Gaussian filter across the line."""
        shape = gaussian(self.across - centre_px, fwhm_px)
        flux, weight = self.flux @ shape, self.count @ shape**2
        seen = weight > 0.3 * np.sum(shape**2)  # a row that holds less of the trail's core says too little
        area = shape.sum()
        return Curve(self.along[seen], area * flux[seen] / weight[seen], area * self.noise / np.sqrt(weight[seen]))


def measure_track(excess: Image, weight: Image, spots: Spots, track: Track) -> Trail | None:
    """Return a track as a trail, with its ends in order of x, or None if there is no light along it.

    `excess` is the block's maximum less its mean, and `weight` is 1 at its valid pixels and otherwise 0.
    """
    if not (width := _width(excess, weight, track.line)):
        return None
    reach_px, centre_px, fwhm_px = width
    line = _between_ends(excess, weight, spots, track, track.line.shifted(centre_px, centre_px), reach_px, fwhm_px)
    if line is None:
        return None
    line = _centred(excess, weight, line, reach_px, fwhm_px)
    line = line if line.start.real <= line.end.real else line.reversed()
    light = _Light.near(excess, weight, line, reach_px)
    if light is None or not (curve := light.light_curve(0, fwhm_px)).value.size:
        return None
    profile = light.profile
    flux = float(profile.value[np.abs(profile.position) <= reach_px / 2].sum() * line.length)
    snr = float(curve.value.sum() / np.linalg.norm(curve.error))
    low, high = line.span_inside(excess.shape)
    flags = {"end_at_edge": min(-low, high - line.length) < _EDGE_PX, "bowed": line.bow != 0}
    x1, y1, x2, y2 = ends_of(line, excess.shape)
    t1_s, t2_s = _times_at_ends(track, line)
    return Trail(
        x1,
        y1,
        x2,
        y2,
        fwhm_px=fwhm_px,
        snr=snr,
        flux=flux,
        found_by="motion",
        flags=tuple(name for name, is_raised in flags.items() if is_raised),
        profile=profile,
        light_curve=curve,
        bow_px=float(line.bow) + 0.0,
        t1_s=t1_s,
        t2_s=t2_s,
    )


def _width(excess: Image, weight: Image, line: Segment) -> tuple[float, float, float] | None:
    """Return the half-width of a strip that holds a trail and some sky, the trail's offset in it, and its FWHM."""
    for reach_px in _REACHES_PX:
        light = _Light.near(excess, weight, line, reach_px)
        if light and (edges := _half_maximum(light.profile, max(GATE_PX, reach_px / 8))):
            fwhm_px = max(edges[1] - edges[0], 1.0)
            if _REACH_FWHM * fwhm_px <= reach_px:
                return reach_px, sum(edges) / 2, fwhm_px
    return None


def _half_maximum(profile: Curve, core_px: float) -> tuple[float, float] | None:
    """Return where a profile falls to half of its peak within `core_px` of the line, or None if it does not."""
    position, value = profile.position, profile.value
    core = np.where(np.abs(position) <= core_px, value, 0)
    top = int(core.argmax())
    half = core[top] / 2
    below = np.flatnonzero(value < half)
    if half <= 0 or not below.size or not below[0] < top < below[-1]:
        return None
    left, right = below[below < top][-1], below[below > top][0]
    low, high = (float(np.interp(half, value[pair], position[pair])) for pair in ([left, left + 1], [right, right - 1]))
    return low, high


def _between_ends(
    excess: Image, weight: Image, spots: Spots, track: Track, line: Segment, reach_px: float, fwhm_px: float
) -> Segment | None:
    """Return the part of a track's line between the outermost points at half of its peak brightness."""
    first, last = spots.frame[track.spots[[0, -1]]]
    step_px = line.length / (last - first)
    frames_left = np.array([first, len(spots.frame_times_s) - 1 - last]) + 0.5  # the block ends the trail too
    before_px, after_px = np.minimum(_END_MARGIN_PX + step_px, frames_left * step_px)
    longer = line.between(-before_px, line.length + after_px).clipped(excess.shape)
    light = longer and _Light.near(excess, weight, longer, reach_px)
    if not longer or not light or not (curve := light.light_curve(0, fwhm_px)).value.size:
        return None
    at_spots = np.interp(longer.local(spots.position[track.spots]).real, curve.position, curve.value)
    peak = min(np.quantile(at_spots, _PEAK_QUANTILE), _MAX_END_SNR * np.median(curve.error))
    lit = curve.position[curve.value >= peak / 2]
    return longer.between(max(lit[0] - 0.5, 0), min(lit[-1] + 0.5, longer.length)) if peak > 0 else None


def _centred(excess: Image, weight: Image, line: Segment, reach_px: float, fwhm_px: float) -> Segment:
    """Return a line with its ends moved onto the middle of the light, which has more pixels than the spots have."""
    if not (light := _Light.near(excess, weight, line, reach_px)):
        return line
    window = gaussian(light.across, 2 * fwhm_px)  # twice as wide as the trail, so that it hardly holds the centre back
    brightness = ratio(light.flux, light.count)
    flux, moment = brightness @ window, brightness @ (window * light.across)
    trust = np.sqrt(flux.clip(0, max(np.quantile(flux, _PEAK_QUANTILE), 0)))
    design = np.column_stack([line.length - light.along, light.along]) / line.length
    shifts = np.linalg.lstsq(design * trust[:, None], ratio(moment, flux).clip(-fwhm_px, fwhm_px) * trust)[0]
    return line.shifted(*shifts.clip(-fwhm_px / 2, fwhm_px / 2)).clipped(excess.shape) or line


def _times_at_ends(track: Track, line: Segment) -> list[float]:
    """Return when the object was at the start and at the end of a line along its track."""
    duration = track.last_s - track.first_s
    times = np.linspace(track.first_s - duration, track.last_s + duration, 300)
    along = line.local(track.position(times)).real
    order = np.argsort(along)
    return np.interp([0, line.length], along[order], times[order]).tolist()
