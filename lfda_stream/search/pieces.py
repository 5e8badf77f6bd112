"""Candidates of one image that are pieces of the same thing."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.image.geometry import Segment
from lfda_stream.search.trail import Curve, Trail

_MOST_DARK = 15  # a gap between two pieces, in lengths of the shorter
MAX_BEND = math.radians(8)  # between neighbouring pieces of a trail that a wide-angle lens has bowed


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
    short, long = sorted((one.line, other.line), key=lambda line: line.length)
    width = max(one.fwhm_px, other.fwhm_px)
    inner, outer = sorted(
        long.local(np.array([short.start, short.end])), key=lambda end: abs(end.real - long.length / 2)
    )
    gap = abs(inner.real - long.length / 2) - long.length / 2
    touching = abs(gap) < max(0.3 * short.length, 3 * width)
    if width > (4 if touching else 2) * min(one.fwhm_px, other.fwhm_px):  # a fireball swells
        return False
    if max(abs(inner.imag), abs(outer.imag)) < (width if gap > -short.length / 2 else width / 2) and gap < long.length:
        return True
    if gap > 0 and gap < _MOST_DARK * short.length and _on_one_line(one, other):
        return True
    # Two trails that cross at a shallow angle overlap; pieces meet end to end.
    bend = abs((short.direction / long.direction).imag)
    return bool(
        touching
        and abs(outer.real - inner.real) > -2 * gap
        and abs(inner.imag) < 1.5 * width + bend * abs(gap)
        and bend < MAX_BEND
    )


def _on_one_line(one: Trail, other: Trail) -> bool:
    """Far apart, two streaks are one object's only if they line up to within the errors of their ends."""
    ends = np.array([one.line.start, one.line.end, other.line.start, other.line.end])
    errors = np.repeat([0.08 * trail.fwhm_px + 4 * trail.fwhm_px / trail.snr for trail in (one, other)], 2)
    return bool((np.abs(Segment.through(ends).local(ends).imag) < errors).all())


def _joined(pieces: list[Trail]) -> Trail:
    """The line or arc between the outermost ends, with the shape of the strongest piece and the light of all."""
    main = max(pieces, key=lambda piece: piece.snr)
    if len(pieces) == 1:
        return main
    lines = [piece.line for piece in pieces]
    ends = sorted((end for line in lines for end in (line.start, line.end)), key=lambda end: main.line.local(end).real)
    left, right = sorted((ends[0], ends[-1]), key=lambda end: end.real)
    chord = Segment(left, right)
    points = np.concatenate([line.sampled(9) for line in lines])
    if np.abs(chord.local(points).imag).max() > max(main.fwhm_px / 2, 1.5):
        arc = Segment.through(points, bowed=True)
        chord = replace(chord, bow=math.copysign(1, (arc.direction / chord.direction).real) * arc.bow)
    curves = [(line, piece.light_curve) for line, piece in zip(lines, pieces, strict=True) if piece.light_curve]
    samples = [(chord.local(line.point(c.position)).real, c.value, c.error) for line, c in curves]
    position, value, error = np.concatenate(samples, axis=1)
    order = np.argsort(position)
    return replace(
        main,
        x1=chord.start.real,
        y1=chord.start.imag,
        x2=chord.end.real,
        y2=chord.end.imag,
        bow_px=chord.bow,
        confidence=max(piece.confidence for piece in pieces),
        snr=math.hypot(*(piece.snr for piece in pieces)),
        flux=sum(piece.flux for piece in pieces),
        flags=tuple(dict.fromkeys([*(flag for piece in pieces for flag in piece.flags), "joined"])),
        light_curve=Curve(position[order], value[order], error[order]),
    )
