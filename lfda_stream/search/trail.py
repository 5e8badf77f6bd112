"""What the search gives back: each trail, and the findings of one image."""

import math
from dataclasses import dataclass, field

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.image.geometry import Segment


@dataclass(frozen=True, eq=False)
class Curve:
    """Independent measurements against a position in pixels. Bins without data are left out."""

    position: Vector
    value: Vector
    error: Vector


@dataclass(frozen=True)
class Trail:
    """A trail in one image: straight, or gently bowed.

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
        ``bright``, ``dim``, ``shape``, ``faint``, ``follow`` or, in video, ``motion``.
    flags : tuple of str
        Named doubts and remarks, such as ``end_at_edge``.
    rejected_by : str
        The artefact that this candidate was taken for; empty for a trail.
    profile : Curve
        Mean brightness of a pixel, in image units, against the distance across the line.
    light_curve : Curve
        Flux for each pixel of length, against the distance from ``(x1, y1)``.
    bow_px : float
        How far its middle lies from the straight line between its ends: positive towards +y for a trail along +x.
        It follows a parabola, which `points` gives.
    confidence : float
        The chance, from 0 to 1, that a moving object drew it. NaN for the paper's method, which has no classifier.
    ra1, dec1, ra2, dec2 : float
        Its ends in ICRS degrees, where `find_trails` had a WCS; else NaN.
    t1_s, t2_s : float
        When the object was at each end, in seconds from the frame's start. Either may be the earlier. They are NaN
        unless the frame sums up a block of video.

    Examples
    --------
    >>> from lfda_stream import Trail
    >>> trail = Trail(x1=0, y1=10, x2=400, y2=310, fwhm_px=3.5, snr=40, flux=9000, found_by="shape")
    >>> trail.length_px
    500.0
    >>> trail.y_at(200)
    160.0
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
    bow_px: float = 0.0
    confidence: float = field(default=math.nan, compare=False)
    ra1: float = field(default=math.nan, compare=False)
    dec1: float = field(default=math.nan, compare=False)
    ra2: float = field(default=math.nan, compare=False)
    dec2: float = field(default=math.nan, compare=False)
    t1_s: float = field(default=math.nan, compare=False)
    t2_s: float = field(default=math.nan, compare=False)

    @property
    def length_px(self) -> float:
        """The distance between the ends."""
        return math.hypot(self.x2 - self.x1, self.y2 - self.y1)

    @property
    def speed_px_s(self) -> float:
        """The mean speed from end to end. It is NaN if the times are unknown, or too close to tell apart."""
        return self.length_px / abs(self.t2_s - self.t1_s) if self.t1_s != self.t2_s else math.nan

    @property
    def line(self) -> Segment:
        """Its course, with points as x + iy."""
        return Segment(complex(self.x1, self.y1), complex(self.x2, self.y2), self.bow_px)

    def points(self, count: int = 50) -> tuple[Vector, Vector]:
        """Return the x and the y of points along it, from end to end."""
        points = self.line.sampled(count)
        return points.real, points.imag

    def x_at(self, y: float) -> float:
        """Return the column where it crosses row `y`; NaN if it runs along a row, or is an arc that ends before."""
        if self.bow_px:
            return _crossing(*self.points(500)[::-1], y)
        return self.x1 + (y - self.y1) * (self.x2 - self.x1) / (self.y2 - self.y1) if self.y2 != self.y1 else math.nan

    def y_at(self, x: float) -> float:
        """Return the row where it crosses column `x`; NaN if it runs along a column, or is an arc that ends before."""
        if self.bow_px:
            return _crossing(*self.points(500), x)
        return self.y1 + (x - self.x1) * (self.y2 - self.y1) / (self.x2 - self.x1) if self.x2 != self.x1 else math.nan

    def __repr__(self) -> str:
        ends = f"({self.x1:.1f}, {self.y1:.1f}) to ({self.x2:.1f}, {self.y2:.1f})"
        numbers = f"{self.length_px:.0f} px long, FWHM {self.fwhm_px:.1f} px, S/N {self.snr:.1f}"
        if self.bow_px:
            numbers += f", bowed by {self.bow_px:.1f} px"
        if not math.isnan(self.confidence):
            numbers += f", confidence {self.confidence:.2f}"
        verdict = [f"rejected by {self.rejected_by}"] if self.rejected_by else []
        return f"<Trail {', '.join([ends, numbers, f'found by {self.found_by}', *self.flags, *verdict])}>"


def _crossing(known: Vector, wanted: Vector, at: float) -> float:
    """Return `wanted` where `known` first has the value `at`, or NaN if it never has."""
    passes = np.flatnonzero((known[:-1] - at) * (known[1:] - at) <= 0)
    if not passes.size:
        return math.nan
    pair = passes[0] + np.argsort(known[passes[0] :][:2])
    return float(np.interp(at, known[pair], wanted[pair]))


@dataclass(frozen=True)
class Findings:
    """The candidates of one image, accepted and rejected, and what was learnt of the image on the way."""

    candidates: tuple[Trail, ...] = ()
    skipped: str = ""  # why the image was not searched: "blank", "constant", "no valid pixels", "wholly masked", "tiny"
    noise: float = math.nan  # of one pixel, in image units
    seeing_px: float = math.nan  # FWHM of the stars; NaN where there are too few
    unmasked_px: int = 0  # pixels that the search could use
    crowded: bool = False  # the limit on candidates was reached, so a faint trail may have been missed
    trailed_stars: bool = False  # the mount trailed or doubled them, so a short trail in their direction is lost

    @property
    def trails(self) -> list[Trail]:
        """The accepted candidates."""
        return [trail for trail in self.candidates if not trail.rejected_by]
