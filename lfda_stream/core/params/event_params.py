"""Parameters of linking, following and classifying trails."""

from dataclasses import dataclass

from lfda_stream.core.params.param_spec import parameter


@dataclass(frozen=True, kw_only=True)
class EventParams:
    """From trails to the objects that drew them."""

    max_gap_s: float = parameter(300.0, "Longest wait between two exposures of one object, s", low=0.001)
    max_gap_deg: float = parameter(3.0, "Longest unseen stretch between two pieces, degrees", low=0.001, high=30)
    max_curvature: float = parameter(0.2, "How fast a path may turn off a great circle, radians a radian", low=0)
    wcs_error_px: float = parameter(2.0, "How far the WCS of two frames may disagree, px", low=0.1)
    clock_error_s: float = parameter(1.0, "How far a header's time may be wrong, s", low=0)
    max_slack_px: float = parameter(60.0, "A path is followed while it is known this well, px", low=0, high=500)
    false_follow_rate: float = parameter(
        1e-4, "Chance that noise passes for a trail along one predicted path", low=1e-12, high=0.1
    )
    aperture_m: float = parameter(0.0, "Diameter of the telescope's pupil, m; 0 for unknown (SDSS is built in)", low=0)
    obstruction_m: float = parameter(0.0, "Diameter of the pupil's central obstruction, m", low=0)
    seeing_error: float = parameter(0.07, "Share by which a trail's seeing may differ from the stars'", low=0.001)
    max_meteor_km: float = parameter(200.0, "Nearer objects are meteors, and farther ones satellites, km", low=50)
    min_classify_snr: float = parameter(15.0, "A trail of lower signal-to-noise ratio is of unknown kind", low=0)
