"""What is known of one trail from the pixels of its frame."""

import math
from dataclasses import dataclass, field

from lfda_stream.core.arrays import Vector


@dataclass(frozen=True, eq=False)
class Curve:
    """Independent measurements against a position in pixels. Bins without data are left out."""

    position: Vector
    value: Vector
    error: Vector


@dataclass(frozen=True)
class Trail:
    """A straight trail in one image.

    Attributes
    ----------
    x1, y1, x2, y2 : float
        Its ends inside the image: 0-based, ``image[y, x]``, with a pixel's centre at an integer.
    fwhm_px : float
        The distance between the outermost half-maximum points of its cross-section.
    snr : float
        The signal-to-noise ratio of the whole trail.
    flux : float
        Its sum in image units, bridged across other sources.
    found_by : str
        ``bright``, ``dim``, ``faint`` or ``follow``.
    flags : tuple of str
        Named doubts and remarks, such as ``end_at_edge``.
    rejected_by : str
        The name of the test that this candidate failed; empty for a trail.
    profile : Curve
        Mean brightness of a pixel, in image units, against the distance across the line.
    light_curve : Curve
        Flux for each pixel of length, against the distance from ``(x1, y1)``.
    """

    x1: float
    y1: float
    x2: float
    y2: float
    fwhm_px: float
    snr: float
    flux: float
    found_by: str
    flags: tuple[str, ...] = ()
    rejected_by: str = ""
    profile: Curve | None = field(default=None, compare=False)
    light_curve: Curve | None = field(default=None, compare=False)

    @property
    def length_px(self) -> float:
        """The distance between the ends."""
        return math.hypot(self.x2 - self.x1, self.y2 - self.y1)

    def x_at(self, y: float) -> float:
        """The column at which the line crosses row `y`; NaN for a line along a row."""
        return self.x1 + (y - self.y1) * (self.x2 - self.x1) / (self.y2 - self.y1) if self.y2 != self.y1 else math.nan

    def y_at(self, x: float) -> float:
        """The row at which the line crosses column `x`; NaN for a line along a column."""
        return self.y1 + (x - self.x1) * (self.y2 - self.y1) / (self.x2 - self.x1) if self.x2 != self.x1 else math.nan

    def __repr__(self) -> str:
        ends = f"({self.x1:.1f}, {self.y1:.1f}) to ({self.x2:.1f}, {self.y2:.1f})"
        numbers = f"{self.length_px:.0f} px long, FWHM {self.fwhm_px:.1f} px, S/N {self.snr:.1f}"
        verdict = [f"rejected by {self.rejected_by}"] if self.rejected_by else []
        return f"<Trail {', '.join([ends, numbers, f'found by {self.found_by}', *self.flags, *verdict])}>"
