"""Take proposed lines one by one: lock on, measure, vet, and remove what has been explained."""

import math

import numpy as np

from lfda_stream.arrays import Image
from lfda_stream.params.search import FaintParams
from lfda_stream.scene.layers import Layer
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.strip import erase, significance
from lfda_stream.search.faint import Seeds, seed_snr
from lfda_stream.trails.measure import SHAPE_SNR, Measurement, measure
from lfda_stream.trails.track import Track, best_layer, grow, lock_on
from lfda_stream.trails.trail import Curve, Trail
from lfda_stream.trails.vet import is_band, vet

# A trail this bright, in sigma a pixel, upsets the sky beside it, so the layers are made again without it.
DISTURBING_PEAK = 2.0
MAX_ROUNDS = 4


class Examiner:
    """The candidates of one scene so far. `allowance` bounds the number of lines tried, and so the time."""

    def __init__(self, scene: Scene, params: FaintParams, allowance: float) -> None:
        self.scene, self.params, self.allowance = scene, params, allowance
        self.candidates: list[Trail] = []
        self._explained: list[tuple[Segment, float]] = []
        self._disturbed = False

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in self.scene.layers if 1.4 * layer.step <= self.params.max_width_px]

    def follow_up(self, track: Track) -> Track:
        """The best layer and the ends for a line that has been locked on to."""
        track = grow(best_layer(self.layers, track), self.scene.shape)
        other = best_layer(self.layers, track)
        return track if other.layer is track.layer else grow(other, self.scene.shape)

    def examine(self, track: Track, found_by: str, scores: list[Image] | None = None) -> bool:
        """Add the candidate on a line, if it is significant, and take its light out of the scene."""
        marginal_band = track.snr < self.params.min_snr and is_band(track, track.segment.axis_drift)
        if track.snr < seed_snr(self.params) or marginal_band:
            return False
        track = self.follow_up(track)
        # What has shrunk to a blob is no line at all, and not worth the time of a measurement.
        is_line = track.snr >= self.params.min_snr and track.segment.length >= 0.5 * self.params.min_length_px
        measured = measure(self.scene, track) if is_line else None
        if measured is None:
            for layer, score in zip(self.layers, scores or (), strict=False):
                if layer is track.layer:
                    erase(score, layer.step, track.segment, -track.fwhm_px, track.fwhm_px)
            return False
        is_remnant = any(_is_remnant(track, measured, earlier) for earlier in self.candidates)
        self.allowance -= 0.75
        rejected_by = "remnant" if is_remnant else vet(self.scene, track, measured, self.params)
        self.candidates.append(describe(self.scene, track, measured, found_by, rejected_by))
        self._remove(track, measured, not rejected_by, scores)
        return True

    def run_faint_pass(self, threads: int) -> None:
        for _ in range(MAX_ROUNDS):
            if self._disturbed:
                self._rebuild()
            seeds, previous = Seeds(self.layers, self.params, threads), None
            for layer, seed in seeds:
                if self.allowance <= 0:
                    return
                if self._disturbed and layer is not self.layers[0]:
                    break  # a coarse layer sees mostly the bright trail's wings until it is made again
                self.allowance -= 0.25  # a seed that leads nowhere takes about that share of a candidate's time
                # A seed that led to a stronger line nearby gets one more turn.
                if not self.examine(lock_on(layer, seed, 1.5 * layer.step), "faint", seeds.scores) or seed == previous:
                    erase(seeds.scores[self.layers.index(layer)], layer.step, seed, -2 * layer.step, 2 * layer.step)
                previous = seed
            if not self._disturbed:
                return

    def _remove(self, track: Track, measured: Measurement, accepted: bool, scores: list[Image] | None) -> None:
        # Only an accepted trail's measured shape is trusted; the track is where the S/N was.
        line, width = (measured.segment, measured.fwhm_px) if accepted else (track.segment, track.fwhm_px)
        for index, layer in enumerate(self.layers):
            if not accepted and layer.step < track.layer.step:
                continue  # a thin trail may cross a ghost
            margin = layer.step + min(width, 8)
            longer = line.between(-margin, line.length + margin)
            low, high = _lit_band(layer, line, width)
            for image in (layer.weight, *(scores or [])[index : index + 1]):
                erase(image, layer.step, longer, low, high)
            if index == 0:
                erase(self.scene.usable.view(np.uint8), layer.step, longer, low, high)
        if not accepted:
            self._explained.append((line, width))
        self._disturbed |= accepted and measured.peak > DISTURBING_PEAK

    def _rebuild(self) -> None:
        self.scene.rebuild_layers()
        self._disturbed = False
        for line, width in self._explained:
            for layer in self.layers:
                if 3 * layer.step >= width:
                    erase(layer.weight, layer.step, line, *_lit_band(layer, line, width))


def _is_remnant(track: Track, measured: Measurement, earlier: Trail) -> bool:
    """Whether a line is only the wings of a trail found earlier, or the fainter outskirts of a look-alike."""
    ends = trail_line(earlier).local(np.array([measured.segment.start, measured.segment.end]))
    off_line, reach = np.abs(ends.imag).max(), 0.75 * (earlier.fwhm_px + measured.fwhm_px)
    beyond = max(-ends.real.max(), ends.real.min() - earlier.length_px)
    if not earlier.rejected_by:
        return bool(off_line < reach and 0 < ends.real.mean() < earlier.length_px)
    if earlier.rejected_by == "outside_star" and track.snr < earlier.snr and _is_other_arm(measured.segment, earlier):
        return True
    fading = earlier.rejected_by in ("spike", "outside_star", "galaxy", "bleed") and track.snr < earlier.snr
    nearby = beyond < earlier.length_px and measured.segment.length < 3 * earlier.length_px
    return bool(fading and nearby and off_line < reach + 0.02 * np.abs(ends.real).max())


def _is_other_arm(line: Segment, spike: Trail) -> bool:
    """A star's spikes meet at right angles, and this one's meet beyond the end of each."""
    ends = trail_line(spike).local(np.array([line.start, line.end]))
    square = abs(ends[0].real - ends[1].real) < 0.02 * line.length
    return bool(square and ends[0].imag * ends[1].imag > 0 and not 0 < ends[0].real < spike.length_px)


def trail_line(trail: Trail) -> Segment:
    return Segment(complex(trail.x1, trail.y1), complex(trail.x2, trail.y2))


def _lit_band(layer: Layer, line: Segment, fwhm_px: float) -> tuple[float, float]:
    """The distances on each side at which a line's light ends, or at which a neighbour's begins."""
    core = 0.7 * fwhm_px + layer.step / 2
    strip = layer.strip(line, core + 6 * layer.step, line.length)
    light, weight = (cells[0] for cells in strip.matched(layer.step))
    level, lit = light / np.maximum(weight, 1e-12), significance(light, weight) > 3
    first = math.ceil(core / strip.across_px)

    def reach(side: int) -> float:
        outward = strip.centre + side * np.arange(first, strip.centre + 1)
        falling = lit[outward[:-1]] & (np.diff(level[outward]) < 0)
        return (first + (falling.size if falling.all() else int(np.argmin(falling)))) * strip.across_px

    return -reach(-1), reach(1)


def describe(scene: Scene, track: Track, measured: Measurement, found_by: str, rejected_by: str = "") -> Trail:
    """The public record, in image units, with its ends in order of x."""
    line, profile, curve = measured.segment, measured.profile, measured.light_curve
    if line.start.real > line.end.real:
        profile = Curve(-profile.position[::-1], profile.value[::-1], profile.error[::-1])
        curve = Curve(line.length - curve.position[::-1], curve.value[::-1], curve.error[::-1])
        line = Segment(line.end, line.start)
    profile, curve = (Curve(c.position, c.value * scene.noise, c.error * scene.noise) for c in (profile, curve))
    low, high = line.span_inside(scene.shape)
    flags = {
        "end_at_edge": min(-low, high - line.length) < 3,
        "width_uncertain": track.snr < SHAPE_SNR,
        "mostly_masked": measured.seen_share < 0.5,
        "not_straight": measured.wobble_px > 0.15 * measured.fwhm_px,
        "along_axis": line.axis_drift < 2,
    }
    ends, (height, width) = (line.start.real, line.start.imag, line.end.real, line.end.imag), scene.shape
    return Trail(
        *map(float, np.clip(ends, 0, [width - 1, height - 1] * 2) + 0.0),
        fwhm_px=measured.fwhm_px,
        snr=track.snr,
        flux=measured.flux * scene.noise,
        found_by=found_by,
        flags=tuple(name for name, raised in flags.items() if raised),
        rejected_by=rejected_by,
        profile=profile,
        light_curve=curve,
    )
