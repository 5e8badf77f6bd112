"""Parameters of the passes."""

from dataclasses import dataclass

from lfda_stream.core.errors import InputError
from lfda_stream.core.params.param_spec import parameter

METHODS = ("full", "paper")
# The defaults that earlier releases had otherwise. Results that were made with them go on with today's.
FORMER_DEFAULTS: dict[str, dict[str, float]] = {
    "1.0.0": {"faint.min_snr": 7.5, "faint.min_length_px": 80.0, "faint.max_width_px": 60.0}
}


def check_method(method: str) -> None:
    """Refuse a method that does not exist."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of: {', '.join(METHODS)}.")


NOISE_FREE_SNR = 7.0  # noise alone hardly ever reaches this; the vetting deals with faint clutter that does


@dataclass(frozen=True, kw_only=True)
class LineParams:
    """What the paper's two passes share: from the processed image to an accepted line."""

    contours_mode: str = parameter("list", "Which contours are traced", choices=("list", "external", "ccomp", "tree"))
    contours_method: str = parameter(
        "none", "How contours are approximated", choices=("none", "simple", "tc89_l1", "tc89_kcos")
    )
    min_side_px: float = parameter(1.0, "A rectangle's shorter side must exceed this, px", low=0)
    min_elongation: float = parameter(5.0, "A rectangle's length over its width must exceed this", low=1)
    hough_step_px: float = parameter(20.0, "Step in distance of the Hough transform, px", low=1, high=200)
    lines_in_set: int = parameter(3, "The strongest Hough lines that make a set", low=1, high=100)
    max_theta_spread: float = parameter(0.15, "Largest spread of angles within a set, radians", low=0)
    max_theta_gap: float = parameter(0.15, "Largest difference between the two sets' mean angles, radians", low=0)
    max_r_gap_px: float = parameter(25.0, "Largest difference between the two sets' mean distances, px", low=0)


@dataclass(frozen=True, kw_only=True)
class BrightParams(LineParams):
    """The paper's pass for bright trails."""

    dilate_px: int = parameter(4, "Side of the square dilation kernel, px", low=1, high=100)


@dataclass(frozen=True, kw_only=True)
class DimParams(LineParams):
    """The paper's pass for dim trails."""

    min_flux: float = parameter(0.03, "Fainter pixels are set to zero, nanomaggies", low=0)
    add_flux: float = parameter(0.5, "Added to the other pixels, nanomaggies", low=0)
    erode_px: int = parameter(3, "Side of the square erosion kernel, px", low=1, high=100)
    dilate_px: int = parameter(9, "Side of the square dilation kernel, px", low=1, high=100)


@dataclass(frozen=True, kw_only=True)
class FaintParams:
    """The passes for faint lines and plain shapes, and the measurement and vetting of every candidate."""

    min_snr: float = parameter(NOISE_FREE_SNR, "Signal-to-noise ratio that a trail must reach", low=4)
    min_length_px: float = parameter(18.0, "Shorter candidates are rejected, px", low=10)
    max_width_px: float = parameter(120.0, "Widest trail searched for, px", low=4, high=120)
    max_candidates: int = parameter(
        40, "Bounds a tile's time: the faint candidates that are measured, and as many plain look-alikes", low=1
    )
    min_confidence: float = parameter(0.6, "Candidates of lower confidence are rejected", low=0, high=1)
