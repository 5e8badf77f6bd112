"""A line that may be a trail, from its proposal until it is measured."""

from dataclasses import dataclass, field

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.geometry import Segment
from lfda_stream.image.pyramid import FILTER_BINS, Pyramid, PyramidLevel
from lfda_stream.image.strip import FILTER_REACH

_DRIFT_ERROR = 5  # times FWHM over S/N: about twice the standard error of a line's drift


@dataclass(frozen=True, eq=False)
class Candidate:
    """A line that may be a trail. Brightness is in sigma, the noise of one pixel.

    A *shape* is a candidate that is plain to see: a ridge, a short streak or a row of flashes. The others come from
    the faint pass. Refining a candidate gives it a pyramid level, on which its ends and its S/N are then found.
    """

    segment: Segment
    fwhm_px: float
    peak: float  # the brightness of its middle line, over most of its length
    snr: float  # of the whole line; before a shape is refined, of one of its points or flashes
    pyramid: Pyramid = field(default_factory=dict)  # the scene's, or for a shape the one that keeps the shapes' flux
    step: int = 0  # that of the pyramid level that suits its width
    outline_peak: float = 0.0  # a shape's `peak` before it was refined
    crest: float = 0.0  # the brightness of a shape's brightest parts; 0 if it is no shape
    flash_log_odds: float = 0.0  # for a row of flashes, the log of the odds against a chance row of stars

    @property
    def level(self) -> PyramidLevel:
        """The pyramid level that it was refined on."""
        return self.pyramid[self.step]

    @property
    def filter_px(self) -> float:
        """The FWHM of the matched filter across it: its own, unless the level's bins are too coarse for that."""
        return max(self.fwhm_px, FILTER_BINS[0] * self.step)

    @property
    def fine_weight(self) -> Image:
        """The weight of each bin of 2 x 2 pixels when it is measured, which is 0 on other sources."""
        return self.pyramid[BIN_PX].weight

    @property
    def drift_error_px(self) -> float:
        """How far noise and the pixel grid can move one of its ends sideways against the other."""
        return 0.5 + _DRIFT_ERROR * self.filter_px / self.snr

    def flux_along(self, segment: Segment, cell_px: float) -> tuple[Vector, Vector, Vector]:
        """Return the distance, weighted flux and weight of cells along a piece of its line, under its filter."""
        strip = self.level.strip(segment, FILTER_REACH * self.filter_px, cell_px)
        return strip.along, *strip.on_line(self.filter_px)
