"""Evidence for lines that the detector drew, and no light from the sky."""

import math

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.image.strip import gaussian, sample, significance
from lfda_stream.search.classification.features import BLUNTEST_DEFECT_PX, Evidence, Seen
from lfda_stream.search.classification.flanks import softly

_MAX_AXIS_ANGLE = 0.05  # radians; beyond it there is nothing to weigh
_MOST_ERRORS = 4.0  # of its direction, by which a band of the readout may miss the axis


def cosmic_ray(seen: Seen) -> Evidence:
    """Light that came through the optics is no sharper than a star, and a particle leaves its charge unevenly."""
    starlike = _explained(seen, gaussian(_offsets(seen), _sharpest_star(seen)))
    own = _explained(seen, gaussian(_offsets(seen), seen.width))
    return seen("not_resolved not_wide not_soft_sides rough lumpy short inner_ends faint along_axis") | {
        "sharper_than_stars": softly(own - starlike)
    }


def bad_column(seen: Seen) -> Evidence | None:
    """A faulty column or row fills whole pixels, and has no shoulders unless turning the frame has given it some."""
    if not _near_axis(seen):
        return None
    offsets = _offsets(seen)
    boxy = max(_explained(seen, np.abs(offsets) < pixels / 2) for pixels in {1, 2, 3, 4, round(seen.width)})
    starlike = _explained(seen, gaussian(offsets, _sharpest_star(seen)))
    general = seen("along_axis along_turned_axis not_resolved not_soft_sides rough not_inner_ends dim")
    return general | {"boxy": softly(boxy - starlike)}


def banding(seen: Seen) -> Evidence | None:
    """The electronics make faint bands along rows and columns, often many, of any width and from edge to edge."""
    if not _near_axis(seen) or seen.along_axis < -math.log(_MOST_ERRORS):
        return None
    general = seen("along_axis faint dim short stubby not_inner_ends structure lopsided one_soft_end unlike_stars")
    return general | {"at_border": seen.flanks.at_border}


def bleed(seen: Seen) -> Evidence | None:
    """Charge from a saturated star spills, or smears in the readout, exactly along a column or row."""
    if not _near_axis(seen):
        return None
    _, radius, height = seen.stars_on_line
    star = height[radius > 1.5 * seen.width].max(initial=0) / max(seen.context.brightest, 1)
    return (
        seen("along_axis not_soft_sides not_dim symmetric rough uneven short faint")
        | {"saturated_star": math.log(star + 0.003)}
        | _swelling(seen)
        | _saturated(seen)
    )


def turned_bleed(seen: Seen) -> Evidence | None:
    """In a registered frame a bleed has any direction, but it is straight and saturated, with a star in its middle."""
    if seen.peak < 0.05 * seen.context.brightest or abs(seen.line.bow) > seen.width:
        return None
    heart = np.mean(np.flatnonzero(seen.halo >= (seen.halo.max() + np.median(seen.halo)) / 2) + 0.5) / seen.halo.size
    off_centre = abs(float(heart) - 0.5)
    if off_centre > 0.25 and not seen.ends_at_edge:
        return None  # a glare near one end is a fireball's
    centred = {"star_in_middle": -off_centre}
    return (
        seen("symmetric not_soft_sides not_dim not_bent not_wings rough") | centred | _swelling(seen) | _saturated(seen)
    )


def _near_axis(seen: Seen) -> bool:
    return seen.axis_drift < _MAX_AXIS_ANGLE * seen.length + seen.width


def _swelling(seen: Seen) -> Evidence:
    rise = seen.halo.max() - 3 * max(np.quantile(seen.halo, 0.25), 0)
    heart = 2.0 * np.argmax(seen.halo)
    ring = sample(seen.scene.flat, 2, seen.line.point(heart, (2.5 * seen.width + 10) * np.array([-1, 1]))).min()
    return {
        "swelling": math.log(max(rise - 2, 0) / seen.peak + 0.003),
        "round_halo": math.log(max(ring - 2, 0) / seen.peak + 0.001),
    }


def _saturated(seen: Seen) -> Evidence:
    """How near most of its length comes to the frame's brightest level, and to its own."""
    levels = sample(seen.scene.binned, 2, seen.line.sampled(20))
    level = float(np.quantile(levels, 0.3))
    return {
        "saturated": math.log(max(level / max(seen.context.brightest, 1), 0.003)),
        "flat_topped": level / max(levels.max(), 1),
    }


def _sharpest_star(seen: Seen) -> float:
    return max(0.8 * min(seen.context.seeing_px, BLUNTEST_DEFECT_PX), seen.width)


def _offsets(seen: Seen) -> Vector:
    """The profile's positions, about each of several centres."""
    return seen.measured.profile.position - np.arange(-2, 2.1, 0.25)[:, None]


def _explained(seen: Seen, models: Vector) -> float:
    """The chi-squared that the best of some models takes out of the profile."""
    profile = seen.measured.profile
    scaled = models / profile.error
    return float(significance(scaled @ (profile.value / profile.error), (scaled**2).sum(1)).max() ** 2)
