"""Take proposed lines one by one: lock on, measure, vet, and remove what has been explained."""

from collections.abc import Sequence

import numpy as np

from lfda_stream.core.params import NOISE_FREE_SNR, FaintParams
from lfda_stream.image.geometry import Segment
from lfda_stream.image.masking import PlainLayers, mask_line, subtract_wings
from lfda_stream.image.pyramid import Layer
from lfda_stream.image.strip import erase
from lfda_stream.search.classification.classifier import Judge, decide, vetted
from lfda_stream.search.classification.context import Context
from lfda_stream.search.cross_section import lit_band
from lfda_stream.search.faint_pass import seed_snr, seeds
from lfda_stream.search.measure import Measurement, measure
from lfda_stream.search.refine import WIDTHS_IN_BINS, Track, best_layer, grow, lock_on, track_of
from lfda_stream.search.shapes import Shape
from lfda_stream.search.trail import Trail

# Peaks, in sigma a pixel. A trail above the first upsets the local sky beside it; above the second it has wings too.
DISTURBING_PEAK, WINGED_PEAK = 2.0, 20.0
MAX_ROUNDS = 4
_GALAXY_EDGE = 0.15  # of its peak
SEED_COST = 0.25  # the share of a candidate's time that a seed takes if it leads nowhere
PLAIN_LOOK_ALIKE_COST, PLAIN_TRAIL_COST = 0.5, 0.05  # of the shapes' own allowance
MIN_FAINT_PX = 48.0  # a shorter line among masked sources is a blob; a shorter streak is plain to see, or lost


class Examiner:
    """The candidates of one scene so far. `allowance` bounds their number, and so the time."""

    def __init__(self, context: Context, params: FaintParams, allowance: float, judge: Judge = decide) -> None:
        self.context, self.scene, self.params, self.judge = context, context.scene, params, judge
        self.allowance = self._shape_allowance = allowance
        self.crowded = False  # something was left unexamined
        self.candidates: list[Trail] = []
        self.plain: PlainLayers | None = None
        self._wide_look_alikes: list[Track] = []
        self._disturbing: list[Segment] = []  # bright lines that the layers were made with

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in self.scene.layers if WIDTHS_IN_BINS[0] * layer.step <= self.params.max_width_px]

    def follow_up(self, track: Track) -> Track:
        """The best layer and the ends for a line that has been locked on to."""
        if track.snr >= NOISE_FREE_SNR:  # a weaker one of another width is a seed in that layer
            track = best_layer(self.layers, track)
        track = grow(track, self.scene.shape)
        if track.snr < 0.9 * NOISE_FREE_SNR:
            return track
        other = best_layer(self.layers, track)
        return track if other.layer is track.layer else grow(other, self.scene.shape)

    def examine(self, track: Track, found_by: str) -> bool:
        """Add the candidate on a line, if it is significant, and take its light out of the scene."""
        if track.snr < seed_snr(self.params) or (track.snr < self.params.min_snr and _follows_axis(track)):
            return False
        track = self.follow_up(track)
        is_line = track.snr >= self.params.min_snr and track.segment.length >= max(
            MIN_FAINT_PX, 0.6 * self.params.min_length_px
        )
        if not (is_line and self._add(track, found_by)):
            _dim(track.layer, track.segment, track.fwhm_px)
            return False
        self.allowance -= 1 - SEED_COST
        return True

    def examine_shapes(self, shapes: Sequence[Shape]) -> None:
        """Add a candidate for each shape that no earlier one explains."""
        assert self.plain is not None
        for shape in shapes:
            if any(_explains(earlier, shape) for earlier in self.candidates):
                continue
            if self._shape_allowance <= 0:
                self.crowded = True
                return
            track = track_of(shape, self.layers, self.plain)
            if track and track.snr >= self.params.min_snr and self._add(track, "shape"):
                self._shape_allowance -= PLAIN_LOOK_ALIKE_COST if self.candidates[-1].rejected_by else PLAIN_TRAIL_COST

    def run_faint_pass(self) -> None:
        """Search, and search again whenever something bright has been taken out."""
        for rounds_left in reversed(range(MAX_ROUNDS)):
            if self._disturbing:
                self._rebuild()
            previous = None
            for layer, seed, snr in seeds(self.layers, self.params, self.scene.threads):
                if self.allowance <= 0:
                    self.crowded = True
                    return
                in_doubt = layer is not self.layers[0] or snr < 4 * seed_snr(self.params)
                if self._disturbing and in_doubt and rounds_left:
                    break
                self.allowance -= SEED_COST
                # A seed that led to a stronger line nearby gets one more turn.
                if not self.examine(lock_on(layer, seed, 1.5 * layer.step), "faint") or seed == previous:
                    _dim(layer, seed, 2 * layer.step)
                previous = seed
            if not self._disturbing:
                return

    def _add(self, track: Track, found_by: str) -> bool:
        if self.context.is_trailed_star(track.segment, track.fwhm_px) or not (measured := measure(self.scene, track)):
            return False
        self.candidates.append(
            vetted(self.context, track, measured, found_by, self.params, self.candidates, self.judge)
        )
        self._remove(track, measured, self.candidates[-1].rejected_by)
        return True

    def _remove(self, track: Track, measured: Measurement, verdict: str) -> None:
        if verdict:
            # Its measured shape may mean nothing. Finer layers keep their light: a thin trail may cross a ghost.
            mask_line(self.scene, track.segment, track.fwhm_px, track.layer.step)
            if track.layer.step > self.layers[0].step:
                self._wide_look_alikes.append(track)
                if verdict == "galaxy":  # or it would draw the measurement of a thin shape that crosses it to itself
                    self._erase_from_shapes(measured, dark=_GALAXY_EDGE * measured.peak)
            if verdict == "bleed" and measured.peak > WINGED_PEAK:
                self._disturbing.append(track.segment)
            return
        self.context.trails.append((measured.segment, measured.peak))
        mask_line(self.scene, measured.segment, measured.fwhm_px, 0)
        self._erase_from_shapes(measured, dark=0.5)
        if measured.peak > DISTURBING_PEAK:
            self._disturbing.append(measured.segment)
        if measured.peak > WINGED_PEAK:
            subtract_wings(self.scene, measured.segment)

    def _erase_from_shapes(self, measured: Measurement, dark: float) -> None:
        if self.plain:
            profile = np.where(measured.cut.beside, np.inf, measured.cut.smoothed(measured.fwhm_px))
            self.plain.erase(measured.segment, *lit_band(measured.cut.offsets, profile, measured.fwhm_px, dark=dark))

    def _rebuild(self) -> None:
        self.scene.rebuild_layers(self._disturbing)
        self._disturbing = []
        for track in self._wide_look_alikes:  # the scene remembers only what was masked in its finest layer
            mask_line(self.scene, track.segment, track.fwhm_px, track.layer.step)


def _dim(layer: Layer, line: Segment, reach_px: float) -> None:
    """Stop a line from giving further seeds, but leave its pixels for others to be measured on."""
    erase(layer.score, layer.step, line, -reach_px, reach_px)


def _explains(earlier: Trail, shape: Shape) -> bool:
    """A look-alike explains only what the same pass made of it: among masks, a streak can pass for scraps."""
    if earlier.rejected_by and (earlier.found_by != "shape" or earlier.fwhm_px > 2 * shape.fwhm_px):
        return False
    line, other = shape.segment, earlier.line
    if abs(other.local(line.point(line.length / 2)).imag) > earlier.fwhm_px + shape.fwhm_px:
        return False
    return line.fraction_within(other, max(earlier.fwhm_px, shape.fwhm_px) / 2 + 1.5) >= 0.7


def _follows_axis(track: Track) -> bool:
    """Whether it is as near to a row or a column as the electronics' many faint bands are."""
    return track.segment.axis_drift < 0.5 + 5 * track.fwhm_px / track.snr
