"""Candidates that another candidate of the same image explains."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lfda_stream.image.geometry import Segment
from lfda_stream.search.classification.flanks import Light
from lfda_stream.search.classification.starlight import SPIKE_REACH_PX
from lfda_stream.search.trail import Trail

SPIKES = ("spike", "outside_star")
FADING = (*SPIKES, "galaxy", "bleed")  # the look-alikes whose light goes on beyond their ends
_GENTLEST_FADING = 1.0  # the power of the distance
_PLAINLY = 4.0  # in chi-squared


def is_remnant(trail: Trail, earlier: Trail, shape: tuple[int, ...]) -> bool:
    """Whether a candidate is only the wings of a trail found earlier, or the fainter outskirts of a look-alike."""
    line = trail.line
    ends = earlier.line.local(np.array([line.start, line.end]))
    off_line, reach = np.abs(ends.imag).max(), 0.75 * (earlier.fwhm_px + trail.fwhm_px)
    if not earlier.rejected_by:
        return bool(off_line < reach and ends.real.min() > -reach and ends.real.max() < earlier.length_px + reach)
    if earlier.rejected_by not in FADING or trail.snr > earlier.snr:
        return False
    gap = max(-ends.real.max(), ends.real.min() - earlier.length_px)
    if gap >= earlier.length_px or off_line >= reach + 0.02 * np.abs(ends.real).max():
        return False
    # As a shape, a trail that runs through a halo or a galaxy is measured with their light, and needs a second hearing.
    goes_on = line.length >= 3 * earlier.length_px or (earlier.found_by != trail.found_by and _crosses(line, shape))
    return not goes_on or _is_tail(trail, earlier)


def _is_tail(trail: Trail, earlier: Trail) -> bool:
    """Whether it may be the rest of the spike of a star beyond the edge, which can cross the whole image."""
    star = _outwards(earlier).point(-earlier.length_px / 2)
    return earlier.rejected_by == "outside_star" and _fades_from(trail, trail.line.local(star).real)


def _crosses(line: Segment, shape: tuple[int, ...]) -> bool:
    """Whether it runs from edge to edge, and not only across a corner."""
    low, high = line.span_inside(shape)
    return line.length > max(0.95 * (high - low), min(shape) / 2)


def reject_other_arms(candidates: list[Trail], shape: tuple[int, ...]) -> list[Trail]:
    """Reject what meets a spike at a right angle outside the image: across a corner, it hardly fades."""
    spikes = [_outwards(each) for each in candidates if each.rejected_by in SPIKES and "end_at_edge" in each.flags]

    def is_arm(trail: Trail) -> bool:
        suspect = not trail.rejected_by and "end_at_edge" in trail.flags and trail.length_px < SPIKE_REACH_PX
        return suspect and any(_fades_from(trail, star) for star in _stars_outside(trail.line, spikes, shape))

    return [
        replace(trail, rejected_by="outside_star", confidence=0.0) if is_arm(trail) else trail for trail in candidates
    ]


def _outwards(spike: Trail) -> Segment:
    """Its line, from the brighter end."""
    line, curve = spike.line, spike.light_curve
    brightens = curve is not None and curve.value.size and curve.value @ (curve.position - curve.position.mean()) > 0
    return line.reversed() if brightens else line


def _stars_outside(line: Segment, spikes: list[Segment], shape: tuple[int, ...]) -> Iterator[float]:
    """How far along a line the star of each spike would be that meets it so."""
    return (line.local((spike.start + spike.end) / 2).real for spike in spikes if _meet_outside(line, spike, shape))


def _fades_from(trail: Trail, star_along: float) -> bool:
    """False only if its light is plainly too even for a spike of a star there."""
    if (curve := trail.light_curve) is None or not curve.value.size:
        return True
    light = Light(curve.position, curve.value * curve.error**-2, curve.error**-2)
    as_spike = light.fit(np.maximum(np.abs(curve.position - star_along), 1) ** -_GENTLEST_FADING)[0]
    return light.fit(np.ones(curve.value.size))[0] - as_spike < _PLAINLY


def _meet_outside(line: Segment, spike: Segment, shape: tuple[int, ...]) -> bool:
    turn = abs((line.direction / spike.direction).real)
    star = line.point(line.local((spike.start + spike.end) / 2).real)
    inside = 0 < star.real < shape[1] - 1 and 0 < star.imag < shape[0] - 1
    behind = -spike.local(star).real
    near = 0 < behind < SPIKE_REACH_PX and min(abs(star - line.start), abs(star - line.end)) < SPIKE_REACH_PX
    return turn < 0.01 + 3 / min(line.length, spike.length) and near and not inside
