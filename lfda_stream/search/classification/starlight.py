"""Evidence for lines that a star drew: through the telescope's vanes, or as the mount moved."""

import cmath
import math

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.image.geometry import Segment
from lfda_stream.image.strip import extract_strip, sample
from lfda_stream.search.classification.features import Evidence, Seen
from lfda_stream.search.classification.flanks import Level, softly

SPIKE_REACH_PX = 1000  # how far from its star a spike is sought
_SLOPES = (1.0, 1.5, 2.0, 3.0)  # a vane's diffraction falls as r^-2; seeing, the mask and drift scanning bend that
_SCATTER = 0.25  # real spikes are lumpy
_SWALLOWED = 0.15  # of a spike's length, at most
_OTHER_ARMS_DEG = (60, 90, 120, 240, 270, 300)


def spike(seen: Seen) -> Evidence | None:
    """The line points at a far brighter star, whose spike explains its light with no need of a trail."""
    along, radius, height = (values[:3] for values in seen.stars_on_line)
    if not along.size or height[0] < 4 * seen.track.peak:
        return None
    as_spike, as_trail, as_both = _spike_fits(seen, along, radius)
    distance = np.abs(seen.light.along - along[0])
    return seen("inner_ends uneven masked faint") | {
        "star_outshines": math.log(height[0] / max(seen.track.peak, 1e-3)),
        "star_reaches": math.log(radius[0] / max(distance.max(), 1)),
        "fades_from_star": seen.light.fading(distance),
        "spike_over_trail": softly(as_spike - as_trail),
        "needs_no_trail": -softly(as_both - as_spike),
        "little_left_over": -(as_both - as_spike) / max(as_trail, 1),
        "other_arms": _other_arms(seen, along[0], radius[0]),
    }


def _spike_fits(seen: Seen, along: Vector, radius: Vector) -> tuple[float, float, float]:
    """The chi-squared taken away by the stars' spikes, by an even trail, and by both."""
    low, high = seen.line.span_inside(seen.scene.shape)
    low = min(0, max(low, min(-seen.length, *along)))
    high = max(seen.length, min(high, max(2 * seen.length, *along)))
    curve = seen.light_on(low, high, max(seen.length / 24, 2 * seen.track.step))
    arms = [
        (side * (curve.along - star), 0.7 * core) for star, core in zip(along, radius, strict=True) for side in (-1, 1)
    ]
    laws = [[(r > 0) * np.maximum(r / core, 1) ** -slope for r, core in arms] for slope in _SLOPES]
    _, model, law = max(((*curve.fit(*law), law) for law in laws), key=lambda fitted: fitted[0])
    curve = curve.with_scatter(_SCATTER * model)
    trail = (curve.along > 0) & (curve.along < seen.length)
    return curve.fit(*law)[0], curve.fit(trail)[0], curve.fit(*law, trail)[0]


def _other_arms(seen: Seen, star_along: float, radius: float) -> float:
    """The brightest arm that three or four vanes would add, over the line itself at the same distance from the star."""
    star = seen.line.point(star_along)
    far = max(-star_along, seen.length - star_along, key=abs)
    outward = math.copysign(1, far) * seen.line.direction
    last = min(abs(far), 6 * radius + 100)
    first = min(max(abs(far) - seen.length, 0.4 * last), last - 10)

    def arm(degrees: float) -> Level:
        direction = outward * cmath.rect(1, math.radians(degrees))
        return _ridge_level(seen, Segment(star + first * direction, star + last * direction))

    others = [level for level in map(arm, _OTHER_ARMS_DEG) if level.error < 1]
    return max(others, key=lambda level: level.value).over(arm(0)) if others else 0.0


def _ridge_level(seen: Seen, line: Segment) -> Level:
    width = max(seen.width, 4)
    cells = {"reach_px": 2 * width, "along_px": line.length, "across_px": width}
    strip = extract_strip(seen.scene.flat, seen.context.source_free, 2, line, **cells)
    light, weight = strip.flux[0, ::2], strip.weight[0, ::2]
    if weight.min() < 3:
        return Level(0.0, 1e3)
    left, middle, right = light / weight
    return Level(middle - (left + right) / 2, 0.6 * weight[1] ** -0.5)


def outside_star(seen: Seen) -> Evidence | None:
    """The spike of a star beyond the edge fades inwards as an inverse square, or dies out with the star's halo."""
    # The star's halo can swallow the brightest part, so that the line stops short of the edge.
    ends = [end for end, gap in seen.edge_gaps.items() if gap < seen.edge_margin + _SWALLOWED * seen.length]
    if not ends:
        return None
    light = seen.doubting_halos(seen.light)
    edge = max(ends, key=lambda edge: light.fading(np.abs(light.along - edge)))
    distance = np.abs(light.along - edge)
    laws, even = _spike_laws(distance), np.ones(distance.size)
    as_spike, as_even = light.best_of(laws)[0], light.fit(even)[0]
    as_both = max(light.fit(law, even)[0] for law in laws[::4])
    return seen("faint dim short inner_ends not_tapered uneven not_resolved") | {
        "reaches_edge": -math.log(max(seen.edge_gaps[edge] / seen.edge_margin, 1)),
        "fades_inwards": light.fading(distance),
        "spike_over_even": softly(as_spike - as_even),
        "little_left_over": -(as_both - as_spike) / max(as_spike, 1),
        "halo_at_edge": _halo_at(seen, edge),
        "no_abrupt_end": _fades_on(seen, edge),
    }


def _spike_laws(distance: Vector) -> Vector:
    """The light of spikes against the distance from the edge, for stars at a range of distances beyond it."""
    return (1 + distance / np.geomspace(10, SPIKE_REACH_PX, 24)[:, None]) ** -2


def _halo_at(seen: Seen, edge: float) -> float:
    """The sky beside its part near the edge, above that further in, over its peak."""
    inward = np.linspace(0, max(seen.length, 300), 64)
    along = inward if edge == 0 else edge - inward
    across = np.outer([-1, 1], seen.width + np.arange(4, 21, 2)).ravel()
    line = Segment(seen.line.start, seen.line.end)
    sky = np.median(sample(seen.scene.filled, 2, line.point(along[:, None], across)).reshape(4, -1), axis=1)
    return math.log(max(sky[:2].max() - sky[-1], 0) / seen.peak + 0.02)


def _fades_on(seen: Seen, edge: float) -> float:
    """A spike that goes on fading beyond its inner end, against a trail that stops there."""
    if len(seen.ends_at_edge) == 2:
        return 0.0
    reach = 0.4 * seen.length if seen.line.bow else 2 * seen.length
    low, high = (0, seen.length + reach) if edge == 0 else (-reach, seen.length)
    curve = seen.light_on(low, high, max(seen.length / 12, 2 * seen.track.step))
    distance = np.abs(curve.along - edge)
    return softly(curve.best_of(_spike_laws(distance))[0] - curve.fit(distance < seen.length)[0])


def trailed_stars(seen: Seen) -> Evidence | None:
    """Where the mount has trailed the stars, several of them can run together into one longer line."""
    if not seen.context.trailing.is_present:
        return None
    smear = seen.context.trailing.smear_at(seen.line.point(seen.length / 2))
    turn = abs((smear / seen.line.direction).imag) / max(abs(smear), 1)
    if turn > math.sin(math.pi / 4):  # it runs across them more than along them
        return None
    return seen("uneven inner_ends faint") | {
        "parallel_to_stars": -math.log(turn + 0.03),
        "as_long_as_stars": math.log((abs(smear) + seen.width) / seen.length),
    }
