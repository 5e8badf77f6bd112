"""Take proposed lines one by one: lock on, measure, vet, and remove what has been explained."""

from dataclasses import replace

from lfda_stream.core.params.search_params import NOISE_FREE_SNR, FaintParams
from lfda_stream.scene.layers import Layer
from lfda_stream.scene.removal import mask_line, subtract_wings
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import erase
from lfda_stream.search.faint_pass import seed_snr, seeds
from lfda_stream.trails.measure import Measurement, measure
from lfda_stream.trails.to_trail import to_trail
from lfda_stream.trails.track import WIDTHS_IN_BINS, Track, best_layer, grow, lock_on
from lfda_stream.trails.trail import Trail
from lfda_stream.vetting.remnants import is_remnant
from lfda_stream.vetting.vet import is_band, vet

# Peaks, in sigma a pixel. A trail above the first upsets the local sky beside it; above the second it has wings too.
DISTURBING_PEAK, WINGED_PEAK = 2.0, 20.0
MAX_ROUNDS = 4
SEED_COST = 0.25  # the share of a candidate's time that a seed takes if it leads nowhere


class Examiner:
    """The candidates of one scene so far. `allowance` bounds their number, and so the time."""

    def __init__(self, scene: Scene, params: FaintParams, allowance: float) -> None:
        self.scene, self.params, self.allowance = scene, params, allowance
        self.candidates: list[Trail] = []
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
        marginal_band = track.snr < self.params.min_snr and is_band(track, track.segment.axis_drift)
        if track.snr < seed_snr(self.params) or marginal_band:
            return False
        track = self.follow_up(track)
        # What has shrunk to a blob is no line at all, and not worth the time of a measurement.
        is_line = track.snr >= self.params.min_snr and track.segment.length >= 0.6 * self.params.min_length_px
        measured = measure(self.scene, track) if is_line else None
        if measured is None:
            _dim(track.layer, track.segment, track.fwhm_px)
            return False
        trail = to_trail(self.scene, track, measured, found_by)
        explained = any(is_remnant(trail, earlier) for earlier in self.candidates)
        verdict = "remnant" if explained else vet(self.scene, track, measured, self.params)
        self.candidates.append(replace(trail, rejected_by=verdict))
        self.allowance -= 1 - SEED_COST
        self._remove(track, measured, verdict)
        return True

    def run_faint_pass(self) -> None:
        """Search, and search again whenever something bright has been taken out."""
        for rounds_left in reversed(range(MAX_ROUNDS)):
            if self._disturbing:
                self._rebuild()
            previous = None
            for layer, seed, snr in seeds(self.layers, self.params, self.scene.threads):
                if self.allowance <= 0:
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

    def _remove(self, track: Track, measured: Measurement, verdict: str) -> None:
        if verdict:
            # Its measured shape may mean nothing. Finer layers keep their light: a thin trail may cross a ghost.
            mask_line(self.scene, track.segment, track.fwhm_px, track.layer.step)
            if track.layer is not self.layers[0]:
                self._wide_look_alikes.append(track)
            if verdict == "bleed" and measured.peak > WINGED_PEAK:
                self._disturbing.append(track.segment)
            return
        mask_line(self.scene, measured.segment, measured.fwhm_px, 0)
        if measured.peak > DISTURBING_PEAK:
            self._disturbing.append(measured.segment)
        if measured.peak > WINGED_PEAK:
            subtract_wings(self.scene, measured.segment)

    def _rebuild(self) -> None:
        self.scene.rebuild_layers(self._disturbing)
        self._disturbing = []
        for track in self._wide_look_alikes:  # the scene remembers only what was masked in its finest layer
            mask_line(self.scene, track.segment, track.fwhm_px, track.layer.step)


def _dim(layer: Layer, line: Segment, reach_px: float) -> None:
    """Stop a line from giving further seeds, but leave its pixels for others to be measured on."""
    erase(layer.score, layer.step, line, -reach_px, reach_px)
