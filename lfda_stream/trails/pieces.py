"""Candidates of one image that are pieces of the same thing."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.scene.segment import Segment
from lfda_stream.trails.to_trail import line_of
from lfda_stream.trails.trail import Curve, Trail

MAX_BEND = math.radians(5)  # between neighbouring pieces of a trail that a wide-angle lens has bowed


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
