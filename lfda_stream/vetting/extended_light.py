"""Evidence for long things that stand still: galaxies, nebulae, and the edges of the sky."""

import math

import numpy as np

from lfda_stream.core.arrays import Flags
from lfda_stream.scene.background import ratio
from lfda_stream.scene.removal import WINGS_PX
from lfda_stream.vetting.evidence import Evidence, Seen
from lfda_stream.vetting.light import softly

_MODEL_ERROR = 0.05  # of the peak: no real light curve follows so simple a law more closely


def galaxy(seen: Seen) -> Evidence | None:
    """An edge-on disc is thicker than the stars, and fades alike to both sides of its centre, without an end."""
    if seen.length > 150 * seen.width:
        return None
    margin = 0.3 * seen.length
    light = seen.light_on(-margin, seen.length + margin, max(seen.length / 32, seen.track.layer.step))
    light = seen.doubting_halos(light).with_scatter(_MODEL_ERROR * seen.peak)
    offsets = (light.along - np.linspace(0.1, 0.9, 17)[:, None] * seen.length) / seen.length
    scales = np.geomspace(0.08, 0.6, 7)[:, None, None]
    disc, model = light.best_of(np.exp(-np.hypot(offsets / scales, 0.3)).reshape(-1, light.along.size))
    dome = light.best_of(np.maximum(1 - (offsets / (scales + 0.15)) ** 2, 0).reshape(-1, light.along.size))[0]
    inside = np.clip(np.minimum(light.along, seen.length - light.along) / seen.width + 0.5, 0, 1)
    return seen("resolved wide stubby short dim uneven tapered symmetric soft_ends wings inner_ends unconfirmed") | {
        "disc_over_trail": softly(disc - light.fit(inside)[0]),
        "disc_over_meteor": softly(disc - dome),  # a meteor's light rises and falls in a dome
        "needs_no_trail": -softly(light.fit(model, inside)[0] - disc),
        "bulge": _bulge(seen),
    }


def _bulge(seen: Seen) -> float:
    """How much thicker its middle is than its outer parts."""
    cut = seen.measured.cut
    middle = np.abs(cut.strip.along / cut.segment.length - 0.5) < 0.17
    bands = (
        np.abs(cut.offsets) < 0.4 * seen.width + 0.25,
        np.abs(np.abs(cut.offsets) - 0.9 * seen.width) < 0.4 * seen.width,
    )

    def thickness(rows: Flags) -> float:
        light, weight = cut.light[rows].sum(0), cut.weight[rows].sum(0)
        core, sides = ratio(*(np.array([sums[band].sum() for band in bands]) for sums in (light, weight)))
        return float(sides / max(core, 0.1 * seen.peak))

    return thickness(middle) - thickness(~middle)


def filament(seen: Seen) -> Evidence:
    """A wisp of nebula or cloud is blurred, uneven and crooked, and has others like it around it."""
    itself = seen("resolved wide soft_sides stubby short uneven wandering rough inner_ends faint dim")
    return itself | seen("mottled structure among_ridges")


def step(seen: Seen) -> Evidence:
    """A trail is brighter than the sky on both sides; the edge of a halo, a ghost or an amplifier is not."""
    return seen("lopsided along_axis not_inner_ends faint dim resolved soft_sides structure") | {
        "weak_side": seen.flanks.weak_side
    }


def rim(seen: Seen) -> Evidence:
    """Where the sky ends, at a lens's rim, a roof or a tree, there are bright lines between unlike sides."""
    flanks = seen.flanks
    border = {"sky_step": flanks.sky_step, "troughs": flanks.troughs, "at_border": flanks.at_border}
    return (
        seen("at_skyline mottled lopsided stubby short faint soft_sides rough one_soft_end among_ridges")
        | border
        | {"concentric": _concentric(seen)}
    )


def _concentric(seen: Seen) -> float:
    """How nearly it follows a circle about the middle of the image, against a straight line."""
    height, width = seen.scene.shape
    radii = np.abs(seen.line.sampled(9) - complex(width, height) / 2)
    straight = seen.length**2 / (8 * max(radii.mean(), 1))
    return math.log((straight + 2) / (np.ptp(radii) + 2))


def wing(seen: Seen) -> Evidence | None:
    """What is left beside a far brighter trail, once that has been taken out."""
    points = seen.line.sampled(5)
    beside = [(float(np.abs(line.local(points).imag).max()), peak) for line, peak in seen.context.trails]
    distance, peak = max(beside, key=lambda pair: pair[1] / (pair[0] + 1) ** 2, default=(math.inf, 0))
    if distance > WINGS_PX or peak < seen.peak:
        return None
    lit = {"outshone": math.log(peak / seen.peak), "close": -math.log(distance + 1), "at_border": seen.flanks.at_border}
    shape = seen("lopsided structure unconfirmed faint dim unlike_stars soft_sides")
    return shape | lit | {"weak_side": seen.flanks.weak_side}
