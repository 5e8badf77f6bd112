"""Examining the proposed lines one by one: each is refined, measured, classified, and then masked."""

from collections.abc import Sequence

import numpy as np

from lfda_stream.core.params import FaintParams
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.geometry import Segment
from lfda_stream.image.masking import ShapePyramid, mask_line, subtract_wings
from lfda_stream.image.pyramid import Pyramid, PyramidLevel
from lfda_stream.image.strip import erase
from lfda_stream.search.candidate import Candidate
from lfda_stream.search.classification.classifier import Classifier, classified
from lfda_stream.search.context import Context
from lfda_stream.search.cutout import lit_band
from lfda_stream.search.faint_pass import seed_snr, seeds
from lfda_stream.search.measure import Measurement, measure
from lfda_stream.search.refine import SLACK_BINS, grow_on_best_level, refine, refine_shape, searched_levels, suited_step
from lfda_stream.search.trail import Trail

_SKY_BIAS_SIGMA = 2.0  # a trail with a higher peak raises the local sky beside it
_WINGED_SIGMA = 20.0  # a trail with a higher peak has wings above the noise
_TRAIL_EDGE_SIGMA, _GALAXY_EDGE = 0.5, 0.15  # where the mask of each ends; a galaxy's is a fraction of its peak
_MAX_ROUNDS = 4  # of the faint pass, each of which costs a Radon transform
_SURE_SEED = 4  # times the least S/N of a seed: a biased sky does not make so strong a seed on the finest level
_SEED_COST = 0.25  # the fraction of a candidate's time that a seed takes if it leads nowhere
_ARTEFACT_COST, _TRAIL_COST = 0.5, 0.05  # of a shape, in candidates; a train of satellites must not use up the budget
_MIN_FAINT_PX = 48.0  # a shorter line among masked sources is a blob; a shorter streak is a shape, or is lost
_MIN_GROWN_FRACTION = 0.6  # of the least length: measuring can still lengthen a line that is this short
_SAME_SHAPE_FRACTION, _SAME_SHAPE_PX = 0.7, 1.5  # so much of a shape must lie this near an earlier line's half maximum


class Examiner:
    """The state of one scene's search: what has been found, and how much time is left.

    Shapes are measured on `shape_pyramid`, and faint lines on the scene's own. `budget` bounds the number of
    candidates of each of the two kinds, and so the time.

    Attributes
    ----------
    found : list of Trail
        The candidates so far, accepted and rejected.
    crowded : bool
        Whether the budget ran out before every line was examined.
    """

    def __init__(
        self, context: Context, shape_pyramid: ShapePyramid, params: FaintParams, budget: float, classifier: Classifier
    ) -> None:
        self.context, self.scene, self.shape_pyramid = context, context.scene, shape_pyramid
        self.params, self.classifier = params, classifier
        self.found: list[Trail] = []
        self.crowded = False
        self._faint_budget = self._shape_budget = budget
        self._accepted: list[tuple[Segment, float]] = []  # each trail's line and peak
        self._wide_artefacts: list[Candidate] = []
        self._biasing: list[Segment] = []  # bright lines that were not yet masked when the pyramid was made

    @property
    def pyramid(self) -> Pyramid:
        """The levels of the scene's pyramid that are searched."""
        return searched_levels(self.scene.pyramid, self.params.max_width_px)

    def examine_shapes(self, shapes: Sequence[Candidate]) -> None:
        """Measure and classify each shape that no earlier candidate explains."""
        for shape in shapes:
            if any(_explains(earlier, shape) for earlier in self.found):
                continue
            if self._shape_budget <= 0:
                self.crowded = True
                return
            step = suited_step(self.pyramid, shape.fwhm_px)
            candidate = refine_shape(shape, self.shape_pyramid, step, self.scene.shape)
            if candidate and candidate.snr >= self.params.min_snr and self._add(candidate, "shape"):
                self._shape_budget -= _ARTEFACT_COST if self.found[-1].rejected_by else _TRAIL_COST

    def run_faint_pass(self) -> None:
        """Examine the seeds of the faint pass, and run it again whenever something bright has been masked."""
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            if self._biasing:
                self._rebuild_pyramid()
            previous = None
            for level, seed, snr in seeds(list(self.pyramid.values()), self.params, self.scene.threads):
                if self._faint_budget <= 0:
                    self.crowded = True
                    return
                in_doubt = level.step > BIN_PX or snr < _SURE_SEED * seed_snr(self.params)
                if self._biasing and in_doubt and rounds_left:
                    break
                self._faint_budget -= _SEED_COST
                # A seed that led to a stronger line nearby gets one more turn.
                if not self._examine_seed(level, seed) or seed == previous:
                    _stop_seeds(level, seed, 2 * level.step)
                previous = seed
            if not self._biasing:
                return

    def _examine_seed(self, level: PyramidLevel, seed: Segment) -> bool:
        """Refine a rough line, and add it if it is significant. Return whether it was added."""
        candidate = refine(self.pyramid, level.step, seed, SLACK_BINS * level.step)
        if candidate.snr < seed_snr(self.params):
            return False
        if candidate.snr < self.params.min_snr and candidate.segment.axis_drift < candidate.drift_error_px:
            return False  # one of the readout's many faint bands
        candidate = grow_on_best_level(candidate, self.scene.shape)
        is_long = candidate.segment.length >= max(_MIN_FAINT_PX, _MIN_GROWN_FRACTION * self.params.min_length_px)
        if not (is_long and candidate.snr >= self.params.min_snr and self._add(candidate, "faint")):
            _stop_seeds(candidate.level, candidate.segment, candidate.filter_px)
            return False
        self._faint_budget -= 1 - _SEED_COST
        return True

    def _add(self, candidate: Candidate, found_by: str) -> bool:
        """Measure, classify and mask a candidate. Return False if it is a trailed star, or has nothing to measure."""
        if self.context.trailing.explains(candidate.segment, candidate.filter_px):
            return False
        if not (measured := measure(self.scene, candidate)):
            return False
        trail = classified(
            self.context, candidate, measured, found_by, self.params, self.found, self._accepted, self.classifier
        )
        self.found.append(trail)
        if trail.rejected_by:
            self._mask_artefact(candidate, measured, trail.rejected_by)
        else:
            self._mask_trail(measured)
        return True

    def _mask_artefact(self, candidate: Candidate, measured: Measurement, kind: str) -> None:
        """Mask an artefact on its own level and the coarser ones. A thin trail that crosses it stays visible."""
        mask_line(self.scene, candidate.segment, candidate.filter_px, candidate.step)
        if candidate.step > BIN_PX:
            self._wide_artefacts.append(candidate)
            if kind == "galaxy":  # or it would draw the measurement of a thin shape that crosses it to itself
                self._mask_among_shapes(measured, _GALAXY_EDGE * measured.peak)
        if kind == "bleed" and measured.peak > _WINGED_SIGMA:
            self._biasing.append(candidate.segment)

    def _mask_trail(self, measured: Measurement) -> None:
        """Mask a trail on every level, and subtract its wings if it is very bright."""
        self._accepted.append((measured.segment, measured.peak))
        mask_line(self.scene, measured.segment, measured.fwhm_px, BIN_PX)
        self._mask_among_shapes(measured, _TRAIL_EDGE_SIGMA)
        if measured.peak > _SKY_BIAS_SIGMA:
            self._biasing.append(measured.segment)
        if measured.peak > _WINGED_SIGMA:
            subtract_wings(self.scene, measured.segment)

    def _mask_among_shapes(self, measured: Measurement, edge_sigma: float) -> None:
        cutout = measured.cutout
        profile = np.where(cutout.beside, np.inf, cutout.smoothed(measured.fwhm_px))
        self.shape_pyramid.erase(measured.segment, *lit_band(cutout.offsets, profile, measured.fwhm_px, edge_sigma))

    def _rebuild_pyramid(self) -> None:
        self.scene.rebuild_pyramid(self._biasing)
        self._biasing = []
        for artefact in self._wide_artefacts:  # the scene remembers only what was masked on its finest level
            mask_line(self.scene, artefact.segment, artefact.filter_px, artefact.step)


def _stop_seeds(level: PyramidLevel, line: Segment, reach_px: float) -> None:
    """Stop a line from giving further seeds, but leave its pixels for others to be measured on."""
    erase(level.score, level.step, line, -reach_px, reach_px)


def _explains(earlier: Trail, shape: Candidate) -> bool:
    """Return whether a shape lies on an earlier candidate.

    An artefact counts only if it was a shape too, and not far wider: among masks, a streak can pass for scraps.
    """
    if earlier.rejected_by and (earlier.found_by != "shape" or earlier.fwhm_px > 2 * shape.fwhm_px):
        return False
    line, other = shape.segment, earlier.line
    if abs(other.local(line.middle).imag) > earlier.fwhm_px + shape.fwhm_px:
        return False
    return line.fraction_within(other, max(earlier.fwhm_px, shape.fwhm_px) / 2 + _SAME_SHAPE_PX) >= _SAME_SHAPE_FRACTION
