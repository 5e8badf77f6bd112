"""The one place where evidence becomes a confidence.

Each look-alike has a score: the log of its odds against a trail, as a sum of one rising curve for each of its numbers,
plus the score of the `doubts` that count for all of them.
The confidence is 1 / (1 + the sum of those odds). `fitting/fit_decision.py` fits the curves in `classifier.toml`.
"""

import bisect
import functools
import math
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import resources
from typing import Any, Final, NamedTuple

from lfda_stream.core.params import FaintParams
from lfda_stream.image.geometry import Segment
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.classification import chance_lines, detector_faults, extended_light, starlight
from lfda_stream.search.classification.features import Evidence, Seen
from lfda_stream.search.classification.remnants import is_remnant
from lfda_stream.search.context import Context
from lfda_stream.search.measure import Measurement, to_trail
from lfda_stream.search.trail import Trail

Artefact = Callable[[Seen], Evidence | None]  # None where it cannot be this one

# Each with the name under which it rejects. The quick and the telling ones come first.
ARTEFACTS: Final[dict[Artefact, str]] = {
    detector_faults.bleed: "bleed",
    detector_faults.turned_bleed: "bleed",
    detector_faults.bad_column: "too_sharp",
    detector_faults.cosmic_ray: "too_sharp",
    starlight.trailed_stars: "trailed_stars",
    starlight.spike: "spike",
    starlight.outside_star: "outside_star",
    chance_lines.hidden: "hidden",
    extended_light.wing: "remnant",
    extended_light.galaxy: "galaxy",
    extended_light.step: "step",
    detector_faults.banding: "banding",
    extended_light.stripes: "fringe",
    extended_light.fringe: "fringe",
    extended_light.seam: "step",
    extended_light.rim: "rim",
    extended_light.filament: "filament",
    chance_lines.touching_stars: "patchy",
    chance_lines.blended_pair: "patchy",
    chance_lines.patchy: "patchy",
    chance_lines.clutter: "clutter",
}
_CERTAIN = 7.0  # a score that leaves a confidence under 0.001, which the others need not be asked to lower


class Verdict(NamedTuple):
    """The chance that a moving object drew a candidate, and what else it most looks like."""

    confidence: float
    artefact: str


Classifier = Callable[[Seen], Verdict]


def doubts(seen: Seen) -> Evidence:
    """How it falls short of a bright, slender, even line. Without these, only clear evidence rejects a candidate."""
    sides = {"weak_side": seen.flanks.weak_side, "twins": seen.flanks.twins}
    size = seen("faint dim short stubby masked unconfirmed")
    return size | seen("uneven no_rhythm one_soft_end bent wandering wings soft_sides") | sides


def classify(seen: Seen) -> Verdict:
    """Weigh the evidence for each look-alike."""
    odds: dict[str, float] = {}
    shared = score(_curves()["doubts"], doubts(seen))
    for artefact, name in ARTEFACTS.items():
        if (evidence := artefact(seen)) is not None:
            its_score = shared + score(_curves()[artefact.__name__], evidence)
            odds[name] = odds.get(name, 0) + math.exp(its_score)
            if its_score > _CERTAIN:
                break
    return Verdict(1 / (1 + sum(odds.values())), max(odds, key=odds.__getitem__))


def score(curves: dict[str, Any], evidence: Evidence) -> float:
    """The log of the odds for one look-alike. A curve is straight between its knots, and level beyond them."""
    return curves["base"] + sum(_height(value, **curves[name]) for name, value in evidence.items())


def _height(value: float, at: list[float], adds: list[float]) -> float:
    after = bisect.bisect(at, value) if math.isfinite(value) else 0
    if after in (0, len(at)):
        return adds[-1 if after else 0]
    share = (value - at[after - 1]) / (at[after] - at[after - 1])
    return adds[after - 1] + float(share) * (adds[after] - adds[after - 1])


@functools.cache
def _curves() -> dict[str, Any]:
    return tomllib.loads(resources.files(__package__).joinpath("classifier.toml").read_text())


# From a measured track to a candidate, with its confidence and its verdict.

MIN_SLENDERNESS = 4.3  # length over FWHM: five times the seeing, less the error of measuring both


def classified(
    context: Context,
    track: Candidate,
    measured: Measurement,
    found_by: str,
    params: FaintParams,
    earlier: Sequence[Trail] = (),
    trails: Sequence[tuple[Segment, float]] = (),
    classifier: Classifier = classify,
    bonus_snr: float = 0.0,
) -> Trail:
    """What an `earlier` candidate explains, or is too short to be asked about, has a confidence of 0."""
    trail = to_trail(context.scene, track, measured, found_by)
    if any(is_remnant(trail, other, context.scene.shape) for other in earlier):
        return replace(trail, rejected_by="remnant", confidence=0.0)
    if trail.length_px < max(params.min_length_px, MIN_SLENDERNESS * trail.fwhm_px):
        return replace(trail, rejected_by="too_short", confidence=0.0)
    confidence, artefact = classifier(Seen(context, track, measured, trails, bonus_snr))
    return replace(trail, rejected_by="" if confidence >= params.min_confidence else artefact, confidence=confidence)
