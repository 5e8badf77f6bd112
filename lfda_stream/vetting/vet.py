"""From a measured track to a candidate, with its confidence and its verdict."""

from collections.abc import Sequence
from dataclasses import replace

from lfda_stream.core.params.search_params import FaintParams
from lfda_stream.trails.measure import Measurement
from lfda_stream.trails.to_trail import to_trail
from lfda_stream.trails.track import Track
from lfda_stream.trails.trail import Trail
from lfda_stream.vetting.context import Context
from lfda_stream.vetting.decision import Judge, decide
from lfda_stream.vetting.evidence import Seen
from lfda_stream.vetting.remnants import is_remnant

MIN_SLENDERNESS = 4.3  # length over FWHM: five times the seeing, less the error of measuring both


def vetted(
    context: Context,
    track: Track,
    measured: Measurement,
    found_by: str,
    params: FaintParams,
    earlier: Sequence[Trail] = (),
    judge: Judge = decide,
    bonus_snr: float = 0.0,
) -> Trail:
    """What an `earlier` candidate explains, or is too short to be asked about, has a confidence of 0."""
    trail = to_trail(context.scene, track, measured, found_by)
    if any(is_remnant(trail, other, context.scene.shape) for other in earlier):
        return replace(trail, rejected_by="remnant", confidence=0.0)
    if trail.length_px < max(params.min_length_px, MIN_SLENDERNESS * trail.fwhm_px):
        return replace(trail, rejected_by="too_short", confidence=0.0)
    confidence, look_alike = judge(Seen(context, track, measured, bonus_snr))
    return replace(trail, rejected_by="" if confidence >= params.min_confidence else look_alike, confidence=confidence)
