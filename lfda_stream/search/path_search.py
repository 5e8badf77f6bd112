"""Measure along a predicted path, where few lines are tried and so a fainter trail can be believed."""

from lfda_stream.core.params import Params
from lfda_stream.core.params.search_params import FaintParams
from lfda_stream.scene.scene import MIN_SIDE_PX
from lfda_stream.scene.segment import Segment
from lfda_stream.trails.measure import measure
from lfda_stream.trails.track import WIDTHS_IN_BINS, grow, lock_on
from lfda_stream.trails.trail import Trail
from lfda_stream.vetting.context import Context
from lfda_stream.vetting.vet import vetted


def path_trials(slack_px: float, fwhm_px: float) -> float:
    """The number of independent trials that `measure_path` makes, whatever the path's length.

    By Rice's formula a smooth field crosses 4 to 5 sigma about twice for each FWHM that an end moves.
    The widths tried count as two.
    """
    return 2 * (1 + 2 * 2 * slack_px / fwhm_px) ** 2


def measure_path(
    context: Context,
    start: tuple[float, float],
    end: tuple[float, float],
    params: Params,
    *,
    slack_px: float,
    fwhm_px: float,
    min_snr: float,
    bow_px: float = 0.0,
) -> Trail | None:
    """The best line within `slack_px` of a path's ends, measured and vetted; None if it is below `min_snr`."""
    scene = context.scene
    path = Segment(complex(*start), complex(*end), bow_px).clipped(scene.shape) if start != end else None
    if path is None or min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return None
    layer = next((layer for layer in scene.layers if fwhm_px <= WIDTHS_IN_BINS[-1] * layer.step), scene.layers[-1])
    track = lock_on(layer, path, slack_px)
    if track.snr < min_snr:
        return None
    if track.snr > params.faint.min_snr:  # strong enough to tell its own ends
        track = grow(track, scene.shape)
    measured = measure(scene, track)
    if measured is None:
        return None
    return vetted(context, track, measured, "follow", params.faint, bonus_snr=max(FaintParams().min_snr - min_snr, 0))
