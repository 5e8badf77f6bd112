"""Reading a profile across a line: where its peak falls to half, and where its neighbours begin."""

import numpy as np

from lfda_stream.core.arrays import Flags, Vector

_PARTING_DIP = 1 / 3  # a defocused trail dips to 0.6 of its two peaks; a dip to a third parts two trails


def half_maximum_points(offsets: Vector, profile: Vector, top: int | None = None) -> tuple[float, float]:
    """The outermost ones of the peak at `top`, by default the highest."""
    top = int(np.argmax(profile)) if top is None else top
    half = profile[top] / 2

    def outermost(offsets: Vector, profile: Vector) -> float:
        dips = np.flatnonzero(profile < 2 * _PARTING_DIP * half)
        last = np.flatnonzero(profile[: dips[0] if dips.size else None] >= half)[-1]
        if last == profile.size - 1:
            return float(offsets[last])
        return float(np.interp(half, profile[[last + 1, last]], offsets[[last + 1, last]]))

    return outermost(offsets[top::-1], profile[top::-1]), outermost(offsets[top:], profile[top:])


def neighbours(offsets: Vector, profile: Vector, error: Vector, fwhm_px: float) -> Flags:
    """The offsets that other lines light up, beyond the dip that parts them from the one near offset 0."""
    near = np.flatnonzero(np.abs(offsets) <= max(fwhm_px / 2, 1.5))
    top = int(near[np.argmax(profile[near])])
    lit = np.zeros(offsets.size, bool)
    for outward in (slice(top, None), slice(top, None, -1)):
        values, errors = profile[outward], error[outward]
        valley = np.minimum.accumulate(values)
        height = values[0] - min(valley[-1], 0)
        parted = values[0] - valley > (1 - 1.5 * _PARTING_DIP) * height
        risen = parted & (values - valley > np.maximum(5 * errors, 0.05 * height))
        if risen.any():
            lit[outward] = _with_slopes(risen, values - valley > np.maximum(errors, 0.01 * height))
    return lit


def _with_slopes(peaks: Flags, raised: Flags) -> Flags:
    """Each unbroken run of `raised` that holds one of `peaks`."""
    runs = np.cumsum(~raised)
    return raised & np.isin(runs, runs[peaks])


def lit_band(offsets: Vector, profile: Vector, fwhm_px: float, dark: float) -> tuple[float, float]:
    """The offsets on each side at which a trail's light has fallen to `dark`, or stops falling."""

    def edge(side: int) -> float:
        outward = np.flatnonzero(side * offsets >= 0.7 * fwhm_px)[::side]
        if not outward.size:
            return side * 0.7 * fwhm_px
        ended = (profile[outward] < dark) | (np.append(profile[outward[1:]], np.inf) >= profile[outward])
        return float(offsets[outward[np.argmax(ended)]])

    return edge(-1), edge(1)
