"""Joining the trails of one image that are pieces of the same one."""

import math
from dataclasses import replace

import numpy as np

from lfda_stream.image.geometry import Segment
from lfda_stream.search.trail import Curve, Trail

_MAX_GAP = 15  # between two pieces on one line, in lengths of the shorter
_TOUCH_FRACTION, _TOUCH_FWHM = 0.3, 3  # pieces touch if their gap is under so much of the shorter, or so many FWHM
_MAX_WIDENING, _MAX_SWELLING = 2, 4  # the ratio of two pieces' widths; that of touching ones, as a fireball swells
_END_ERROR_FWHM, _END_NOISE = 0.08, 4  # an end may be off its line by this much, plus so many FWHM over the S/N
_MIN_BOW_PX = 1.5  # joined pieces that stray less from a straight line, or under half a FWHM, are not bowed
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
    """Return whether two trails lie on one line, or meet end to end at a slight bend."""
    short, long = sorted((one.line, other.line), key=lambda line: line.length)
    width = max(one.fwhm_px, other.fwhm_px)
    inner, outer = sorted(
        long.local(np.array([short.start, short.end])), key=lambda end: abs(end.real - long.length / 2)
    )
    gap = abs(inner.real - long.length / 2) - long.length / 2
    touching = abs(gap) < max(_TOUCH_FRACTION * short.length, _TOUCH_FWHM * width)
    if width > (_MAX_SWELLING if touching else _MAX_WIDENING) * min(one.fwhm_px, other.fwhm_px):
        return False
    if max(abs(inner.imag), abs(outer.imag)) < (width if gap > -short.length / 2 else width / 2) and gap < long.length:
        return True
    if gap > 0 and gap < _MAX_GAP * short.length and _on_one_line(one, other):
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
    """Return whether two trails, which may be far apart, line up to within the errors of their ends."""
    ends = np.array([one.line.start, one.line.end, other.line.start, other.line.end])
    errors = np.repeat([trail.fwhm_px * (_END_ERROR_FWHM + _END_NOISE / trail.snr) for trail in (one, other)], 2)
    return bool((np.abs(Segment.through(ends).local(ends).imag) < errors).all())


def _joined(pieces: list[Trail]) -> Trail:
    """Return one trail between the outermost ends, with the profile of the strongest piece and the flux of all."""
    main = max(pieces, key=lambda piece: piece.snr)
    if len(pieces) == 1:
        return main
    lines = [piece.line for piece in pieces]
    ends = sorted((end for line in lines for end in (line.start, line.end)), key=lambda end: main.line.local(end).real)
    left, right = sorted((ends[0], ends[-1]), key=lambda end: end.real)
    chord = Segment(left, right)
    points = np.concatenate([line.sampled(9) for line in lines])
    if np.abs(chord.local(points).imag).max() > max(main.fwhm_px / 2, _MIN_BOW_PX):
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
