"""Candidates of one image that are pieces of the same thing."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.scene.segment import Segment
from lfda_stream.trails.to_trail import line_of
from lfda_stream.trails.trail import Curve, Trail
from lfda_stream.vetting.evidence import SPIKE_REACH_PX

SPIKES = ("spike", "outside_star")
FADING = (*SPIKES, "galaxy", "bleed")  # the look-alikes whose light goes on beyond their ends
MAX_BEND = math.radians(5)  # between neighbouring pieces of a trail that a wide-angle lens has bowed


def is_remnant(trail: Trail, earlier: Trail) -> bool:
    """Whether a candidate is only the wings of a trail found earlier, or the fainter outskirts of a look-alike."""
    line = line_of(trail)
    ends = line_of(earlier).local(np.array([line.start, line.end]))
    off_line, reach = np.abs(ends.imag).max(), 0.75 * (earlier.fwhm_px + trail.fwhm_px)
    if not earlier.rejected_by:
        return bool(off_line < reach and ends.real.min() > -reach and ends.real.max() < earlier.length_px + reach)
    if earlier.rejected_by not in FADING or trail.snr > earlier.snr:
        return False
    gap = max(-ends.real.max(), ends.real.min() - earlier.length_px)
    nearby = gap < earlier.length_px and line.length < 3 * earlier.length_px
    return bool(nearby and off_line < reach + 0.02 * np.abs(ends.real).max())


def reject_other_arms(candidates: list[Trail], shape: tuple[int, ...]) -> list[Trail]:
    """Reject what meets a spike at a right angle outside the image: across a corner, it is too short to fade."""
    spikes = [_outwards(each) for each in candidates if each.rejected_by in SPIKES and "end_at_edge" in each.flags]

    def is_arm(trail: Trail) -> bool:
        suspect = not trail.rejected_by and "end_at_edge" in trail.flags and trail.length_px < SPIKE_REACH_PX
        return suspect and any(_meet_outside(line_of(trail), spike, shape) for spike in spikes)

    return [replace(trail, rejected_by="outside_star") if is_arm(trail) else trail for trail in candidates]


def _outwards(spike: Trail) -> Segment:
    """Its line, from the brighter end."""
    line, curve = line_of(spike), spike.light_curve
    brightens = curve is not None and curve.value.size and curve.value @ (curve.position - curve.position.mean()) > 0
    return Segment(line.end, line.start) if brightens else line


def _meet_outside(line: Segment, spike: Segment, shape: tuple[int, ...]) -> bool:
    turn = abs((line.direction / spike.direction).real)
    star = line.point(line.local((spike.start + spike.end) / 2).real)
    inside = 0 < star.real < shape[1] - 1 and 0 < star.imag < shape[0] - 1
    behind = -spike.local(star).real
    near = 0 < behind < SPIKE_REACH_PX and min(abs(star - line.start), abs(star - line.end)) < SPIKE_REACH_PX
    return turn < 0.01 + 3 / min(line.length, spike.length) and near and not inside


def join_pieces(candidates: list[Trail]) -> list[Trail]:
    """Make one row of the accepted pieces of a bowed trail, or of one that goes dark for long."""
    whole: list[Trail] = []
    groups: list[list[Trail]] = []
    for trail in candidates:
        if trail.rejected_by:
            whole.append(trail)
            continue
        touched = [group for group in groups if any(_continues(trail, piece) for piece in group)]
        groups = [group for group in groups if group not in touched]
        groups.append([piece for group in touched for piece in group] + [trail])
    return [_joined(group) for group in groups] + whole


def _continues(one: Trail, other: Trail) -> bool:
    short, long = sorted((line_of(one), line_of(other)), key=lambda line: line.length)
    width = max(one.fwhm_px, other.fwhm_px)
    if width > 2 * min(one.fwhm_px, other.fwhm_px):
        return False
    ends = long.local(np.array([short.start, short.end]))
    inner, outer = sorted(ends, key=lambda end: abs(end.real - long.length / 2))
    if max(abs(inner.imag), abs(outer.imag)) < width:
        return True
    # Two trails that cross at a shallow angle overlap; pieces meet end to end.
    gap = abs(inner.real - long.length / 2) - long.length / 2
    bend = abs((short.direction / long.direction).imag)
    return bool(abs(gap) < 0.3 * short.length and abs(inner.imag) < 1.5 * width + bend * abs(gap) and bend < MAX_BEND)


def _joined(pieces: list[Trail]) -> Trail:
    """The chord between the outermost ends, with the shape of the strongest piece and the light of all."""
    main = max(pieces, key=lambda piece: piece.snr)
    if len(pieces) == 1:
        return main
    lines = [line_of(piece) for piece in pieces]
    ends = sorted(
        (end for line in lines for end in (line.start, line.end)), key=lambda end: line_of(main).local(end).real
    )
    chord = Segment(*sorted((ends[0], ends[-1]), key=lambda end: end.real))
    curves = [(line, piece.light_curve) for line, piece in zip(lines, pieces, strict=True) if piece.light_curve]
    samples = [(chord.local(line.start + c.position * line.direction).real, c.value, c.error) for line, c in curves]
    position, value, error = np.concatenate(samples, axis=1)
    order = np.argsort(position)
    return replace(
        main,
        x1=chord.start.real,
        y1=chord.start.imag,
        x2=chord.end.real,
        y2=chord.end.imag,
        snr=math.hypot(*(piece.snr for piece in pieces)),
        flux=sum(piece.flux for piece in pieces),
        flags=tuple(dict.fromkeys([*(flag for piece in pieces for flag in piece.flags), "joined"])),
        light_curve=Curve(position[order], value[order], error[order]),
    )
