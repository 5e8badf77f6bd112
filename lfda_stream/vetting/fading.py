"""Look-alikes that fade away from a centre, told from a trail by fitting the light along the line."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.scene.background import ratio
from lfda_stream.scene.strip import significance
from lfda_stream.vetting.evidence import SPIKE_REACH_PX, Evidence, running_median

SPIKE_SLOPES = (1.5, 2.0, 3.0)  # a vane's diffraction falls as r^-2; seeing, the mask and drift scanning bend that
SPIKE_SCATTER = 0.25  # real spikes are lumpy
MAX_SPIKE_CONTRAST = 30  # over the halo around it, so a brighter line must show that halo


@dataclass(frozen=True, eq=False)
class Light:
    """Weighted brightness in cells along a line."""

    along: Vector
    light: Vector
    weight: Vector

    @classmethod
    def on(cls, seen: Evidence, low: float, high: float, cell_px: float) -> Self:
        """The light between two distances from the candidate's start, with no cell far above its neighbours."""
        along, light, weight = seen.track.light_along(seen.line.between(low, high), cell_px)
        around = np.pad(ratio(light, weight), 1, mode="edge")
        limit = 2 * np.maximum(np.maximum(around[:-2], around[2:]), seen.track.peak)
        shadowed = significance(light, weight) < -3  # by the local sky's overshoot beside something very bright
        light = np.minimum(light, limit * weight + 2 * np.sqrt(weight))
        return cls(low + along, light * ~shadowed, weight * ~shadowed)

    def fit(self, *shapes: Vector) -> tuple[float, Vector]:
        """The chi-squared that the best sum of the shapes takes away, none of them negative; and that sum."""
        design = np.array([shape for shape in shapes if shape @ self.light > 0], float)
        while len(design):
            design /= np.sqrt(design**2 @ self.weight)[:, None]
            projected = design @ self.light
            amounts = np.linalg.solve(design * self.weight @ design.T + 1e-9 * np.eye(len(design)), projected)
            if amounts.min() >= 0:
                return float(projected @ amounts), amounts @ design
            design = np.delete(design, amounts.argmin(), axis=0)
        return 0.0, np.zeros(self.along.size)

    def best_of(self, shapes: Vector) -> tuple[float, Vector]:
        """As `fit`, for the one row of `shapes` that fits best."""
        return self.fit(shapes[np.argmax(significance(shapes @ self.light, shapes**2 @ self.weight))])

    def with_scatter(self, scatter: Vector) -> Self:
        """The same light, with a further error in each cell."""
        kept = 1 / (1 + self.weight * scatter**2)
        return replace(self, light=self.light * kept, weight=self.weight * kept)


def spike(seen: Evidence) -> bool:
    """The line points at a far brighter star, whose spike explains its light with no need of a trail."""
    along, radius, height = seen.stars_on_line()
    stars = [star for star in np.argsort(-height * radius)[:3] if height[star] > 20 * seen.track.peak]
    stars = [star for star in stars if radius[star] > max(6, 0.01 * seen.length)]
    if not stars or seen.lit_throughout():
        return False
    low, high = seen.line.span_inside(seen.scene.shape)
    low = min(0, max(low, min(-seen.length, *along[stars])))
    high = max(seen.length, min(high, max(2 * seen.length, *along[stars])))
    curve = Light.on(seen, low, high, max(seen.length / 24, 2 * seen.track.layer.step))
    arms = [(side * (curve.along - along[star]), 0.7 * radius[star]) for star in stars for side in (-1, 1)]
    laws = [[(r > 0) * np.maximum(r / core, 1) ** -slope for r, core in arms] for slope in SPIKE_SLOPES]
    _, model, law = max(((*curve.fit(*law), law) for law in laws), key=lambda fitted: fitted[0])
    curve = curve.with_scatter(SPIKE_SCATTER * model)
    trail = (curve.along > 0) & (curve.along < seen.length)
    as_spike, as_trail, as_both = curve.fit(*law)[0], curve.fit(trail)[0], curve.fit(*law, trail)[0]
    if as_trail > as_spike + 4 + 8 * (2 - len(seen.ends_at_edge)):  # each end chosen to fit gains a little
        return False
    # A bright spike that is not quite the model leaves a significant remainder, but a small share of its light.
    return as_both - as_spike < max((0.8 * seen.significant) ** 2, 0.25 * as_trail)


def outside_star(seen: Evidence) -> bool:
    """The spike of a star beyond the edge fades inwards as an inverse square, or dies out with the star's halo."""
    return not seen.lit_throughout() and any(_comes_from_outside(seen, edge) for edge in seen.ends_at_edge)


def _comes_from_outside(seen: Evidence, edge: float) -> bool:
    peak, faint = seen.measured.peak, seen.track.snr < 3 * seen.significant
    sky = np.median(seen.sky_beside()[:: -1 if edge else 1].reshape(4, 3), axis=1)  # in quarters, from this edge
    halo, distance = sky[:2].max() - sky[-1], np.abs(seen.along - edge)
    if faint and not seen.crosses_frame:
        return halo > 0.5 * peak or seen.fades_with(distance, 1.5) or not _ends_abruptly(seen, edge)
    too_short_to_fade = seen.length * seen.measured.seen_share < 200
    if too_short_to_fade and peak < MAX_SPIKE_CONTRAST and sky.mean() > (0.1 if faint else 1) * peak:
        return True  # in a corner that something lights up
    star, even, ramp, star_and_trail = _fading_fits(seen, distance)
    if faint and star > even + (6 if seen.length < SPIKE_REACH_PX else 12):
        return True
    if not seen.fades_with(distance, 1.3) or peak > MAX_SPIKE_CONTRAST * max(halo, 0.3):
        return False
    in_halo, lasts = halo > 0.1 * peak, seen.level(seen.part(distance, 0.55, 0.85)).value > 0.5 * seen.track.peak
    needs_trail = lasts and star_and_trail - star > max(25, 0.03 * star)
    return (in_halo and not seen.crosses_frame) or (not needs_trail and (in_halo or star + 4 > ramp))


def _fading_fits(seen: Evidence, distance: Vector) -> tuple[float, float, float, float]:
    """The chi-squared taken away by a star's spike, an even trail, one that dims steadily, and spike and trail."""
    curve, laws, even = Light(distance, seen.light, seen.weight), _spike_laws(distance), np.ones(distance.size)
    both = max(curve.fit(law, even)[0] for law in laws[::3])
    return curve.best_of(laws)[0], curve.fit(even)[0], curve.fit(even, seen.length - distance)[0], both


def _spike_laws(distance: Vector) -> Vector:
    """The light of spikes against the distance from the edge, for stars at a range of distances beyond it."""
    return (1 + distance / np.geomspace(10, SPIKE_REACH_PX, 24)[:, None]) ** -2


def _ends_abruptly(seen: Evidence, edge: float) -> bool:
    """Whether a trail from the edge that stops explains the light far better than a spike that goes on fading."""
    low = 0 if edge == 0 else -2 * seen.length
    curve = Light.on(seen, low, low + 3 * seen.length, max(seen.length / 12, 2 * seen.track.layer.step))
    distance = np.abs(curve.along - edge)
    star = curve.best_of(_spike_laws(distance))[0]
    return curve.fit(distance < seen.length)[0] > star + 20  # the end was chosen to fit, which alone gains about 10


def galaxy(seen: Evidence) -> bool:
    """An edge-on galaxy, or a wisp of cloud, is not very slender and fades towards its ends."""
    if seen.length > 60 * seen.width or seen.lit_throughout():
        return False
    thickness = math.sqrt(max(seen.width**2 - seen.seeing_px**2, (0.6 * seen.seeing_px) ** 2))
    return _is_resolved_and_uneven(seen, thickness) or _is_disc(seen, thickness)


def _is_resolved_and_uneven(seen: Evidence, thickness: float) -> bool:
    """An object near enough to be resolved moves too fast to light up and fade again within 50 widths."""
    if seen.width < 1.7 * seen.seeing_px or seen.crosses_frame or seen.length > 50 * thickness:
        return False
    fifths = sorted((seen.level(seen.part(seen.along, k / 5, (k + 1) / 5)) for k in range(5)), key=lambda f: f.value)
    tapered = not seen.ends_at_edge and seen.fades_with(np.abs(seen.along - seen.length / 2), 1.4)
    return fifths[-1].exceeds(fifths[0], 3) or (tapered and seen.width > 2.2 * seen.seeing_px)


def _is_disc(seen: Evidence, thickness: float) -> bool:
    """Whether the light falls exponentially from a centre, over at most ten times its thickness."""
    measured = seen.measured.light_curve
    along = np.linspace(0, seen.length, 49)
    cell = np.clip(np.rint(measured.position / along[1]).astype(int), 0, along.size - 1)
    value = np.minimum(measured.value, 1.2 * np.abs(running_median(measured.value)) + 3 * measured.error)
    curve = Light(along, *(np.bincount(cell, part / measured.error**2, along.size) for part in (value, 1)))
    centres = np.linspace(-0.25, 1.25, 61)[:, None] * seen.length
    scales = np.geomspace(0.2, 1, 6)[:, None, None] * min(10 * thickness, seen.length / 2)
    disc, model = curve.best_of(np.exp(-np.abs(along - centres) / scales).reshape(-1, along.size))
    even = np.ones(along.size)
    dome = curve.best_of(np.maximum(1 - ((along - centres) / (3 * scales)) ** 2, 0).reshape(-1, along.size))[0]
    # A meteor's light rises and falls in a dome; a trail across a galaxy goes on beyond it.
    alone = curve.fit(model, even)[0] - disc < max(16, 0.03 * disc)
    return alone and disc > curve.fit(even)[0] + 4 and disc > dome - max(4, 0.005 * disc)
