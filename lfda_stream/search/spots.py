"""The spots of a block of video, and the pairs of them that may be one moving object.

A *spot* is a connected patch of unusually bright pixels that all peaked in the same video frame. Noise makes thousands,
at random places and times. A moving object makes a row of them, in order of time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image, Vector
from lfda_stream.core.video_block import VideoBlock
from lfda_stream.image.background import enlarge, fill_gaps, ratio, robust_sigma, shrink

GATE_PX = 1.5  # how far from an object's path the centre of its spot may lie
_SPOT_SIGMA = 2.5  # above the usual maximum; a few percent of the pixels reach this by chance
_CELL_PX, _MEDIAN_CELLS = 16, 5  # the usual level is a running median of 80 px, which even a fireball hardly raises
_MAX_SCATTER = 2.0  # times the scatter nearby: more is taken to be the light of a slow object, and not noise
_MIN_SCATTER = 0.3  # of the median scatter: compression leaves patches that never change
_ROUNDING_SIGMA = 12**-0.5  # the scatter that rounding to whole numbers adds
_MAX_SPOTS = 30_000  # only the strongest are kept, which bounds the time
_SAMPLE_SIZES = (300, 3000, _MAX_SPOTS)  # among the few strongest, a spot's neighbours reach over wider gaps
_NEIGHBOURS = 20  # of each spot, with each of which it proposes a velocity
_MAX_GAP_FRAMES = 64  # an aircraft's flashes are up to 2 s apart
_CHANCE_NEIGHBOURS = 2.0  # neighbours are sought while area x time gap holds fewer spots than this by chance
_PAIRS_TRIED = 80  # for each of the sample sizes, not counting those on a track that is known already
_BRIGHT_SPOT, _BRIGHT_PIXEL = 15.0, 4.5  # sigma, in all and for each pixel
_MAX_BRIGHT_SPOTS = 20  # in one frame; more show a flash that lit the whole scene
_MAX_STREAK_FRAMES, _MAX_STREAKS = 25, 30  # a longer streak is a track, or the edge of a cloud
_HALF_LENGTH_RADII = 3**0.5  # the half-length of an even line, in units of its root-mean-square radius


@dataclass(frozen=True, eq=False)
class Spots:
    """The spots of one block, as columns, in order of frame and then of x."""

    position: Vector  # of the centre of its light, x + iy
    frame: Vector  # the number of its video frame
    radius: Vector  # the root-mean-square distance of its light from the centre, px
    strength: Vector  # the sum of its pixels' significance, sigma
    area: Vector  # the number of its pixels
    rank: Vector  # 0 for the strongest
    frame_times_s: Vector  # for each video frame
    area_px: int  # of the pixels that were searched

    def __len__(self) -> int:
        return len(self.frame)


def significance_of(excess: Image, scatter: Image, valid: Flags) -> Image:
    """Return by how many sigma each pixel's `excess`, its maximum less its mean, lies above what is usual near it."""
    nearby = _usual_level(scatter, valid)
    floor = _MIN_SCATTER * float(np.median(nearby)) or _ROUNDING_SIGMA
    nearby = np.maximum(nearby, floor)
    peaks = excess / np.clip(scatter, nearby, _MAX_SCATTER * nearby)
    peaks -= _usual_level(peaks, valid)
    sample = peaks[::3, ::3][valid[::3, ::3]]
    return valid * peaks / np.float32(robust_sigma(sample[sample != 0]) or 1)


def _usual_level(image: Image, valid: Flags) -> Image:
    weight = shrink(valid.astype(np.float32), _CELL_PX)
    cells = fill_gaps(ratio(shrink(image * valid, _CELL_PX), weight), weight > 0)
    return enlarge(cv2.medianBlur(cells, _MEDIAN_CELLS), _CELL_PX, image.shape)


def find_spots(significance: Image, block: VideoBlock, valid: Flags) -> Spots:
    """Return the spots of a block, from its pixels' significance."""
    from skimage.measure import label

    bright = significance > _SPOT_SIGMA
    y, x = np.nonzero(bright)
    labels = label(np.where(bright, block.peak_frame, -1), background=-1)[y, x] - 1
    light = significance[y, x].astype(float)
    strength = np.bincount(labels, light)
    position = (np.bincount(labels, light * x) + 1j * np.bincount(labels, light * y)) / strength
    radius = np.sqrt(np.bincount(labels, light * np.abs(x + 1j * y - position[labels]) ** 2) / strength)
    frame = np.zeros(len(strength), np.int64)
    frame[labels] = block.peak_frame[y, x]
    strongest = np.argsort(-strength, kind="stable")[:_MAX_SPOTS]
    rank = np.lexsort((position[strongest].real, frame[strongest]))
    kept = strongest[rank]
    columns = position[kept], frame[kept], radius[kept], strength[kept], np.bincount(labels)[kept]
    return Spots(*columns, rank, block.frame_times_s, int(valid.sum()))


def bright_streaks(spots: Spots) -> list[Vector]:
    """Return the chains of bright spots that touch each other from one frame to the next, the strongest first.

    A meteor of a few frames has too few spots to be told from chance by their alignment, but it is unbroken.
    """
    is_bright = (spots.strength > _BRIGHT_SPOT) & (spots.strength > _BRIGHT_PIXEL * spots.area)
    chains: list[list[int]] = []
    growing: list[list[int]] = []
    for frame in np.unique(spots.frame[is_bright]):
        lit = np.flatnonzero(is_bright & (spots.frame == frame))
        free: list[int] = lit[np.argsort(spots.rank[lit])].tolist() if len(lit) <= _MAX_BRIGHT_SPOTS else []
        growing = [chain for chain in growing if spots.frame[chain[-1]] == frame - 1]
        for spot in free:
            if chain := next((chain for chain in growing if _touches(spots, chain[-1], spot)), None):
                chain.append(spot)
            else:
                chains.append([spot])
                growing.append(chains[-1])
    streaks = [np.array(chain) for chain in chains if 2 <= len(chain) <= _MAX_STREAK_FRAMES]
    return sorted(streaks, key=lambda chain: -spots.strength[chain].sum())[:_MAX_STREAKS]


def _touches(spots: Spots, one: int, later: int) -> bool:
    reach_px = _HALF_LENGTH_RADII * (spots.radius[one] + spots.radius[later]) + GATE_PX
    return spots.frame[later] > spots.frame[one] and abs(spots.position[later] - spots.position[one]) < reach_px


def likely_pairs(spots: Spots, taken: Flags) -> Iterator[Vector]:
    """Yield the indices of pairs of spots that other spots line up with, the likeliest first.

    Spots that are marked in `taken` are skipped. The caller may mark more between one pair and the next.
    """
    for size in _SAMPLE_SIZES:
        sample = np.flatnonzero((spots.rank < size) & ~taken)
        frame = spots.frame[sample]
        starts = np.searchsorted(frame, np.arange(len(spots.frame_times_s) + 1))
        partner, score = _best_partners(spots.position[sample], frame, starts, spots.frame_times_s, spots.area_px)
        best = np.argsort(-score, kind="stable")[: np.count_nonzero(score)]
        pairs = (pair for pair in sample[np.column_stack([best, partner[best]])] if not taken[pair].any())
        yield from (pair for _, pair in zip(range(_PAIRS_TRIED), pairs, strict=False))


@njit(cache=True, nogil=True)
def _best_partners(position: Vector, frame: Vector, starts: Vector, times: Vector, area: int) -> tuple[Vector, Vector]:
    """Return for each spot the neighbour whose velocity most other neighbours share, and a score that is 0 if none do.

    `starts` holds the index of each frame's first spot.
    """
    partners, scores = np.zeros(frame.size, np.int64), np.zeros(frame.size)
    x = position.real.copy()
    max_volume = _CHANCE_NEIGHBOURS * area * times.size / max(frame.size, 1)
    for spot in range(frame.size):
        near, volume = _neighbours(spot, position, x, frame, starts, max_volume)
        offsets, gaps, frames = position[near] - position[spot], times[frame[near]] - times[frame[spot]], frame[near]
        for one in range(near.size):
            frame_gap = abs(frames[one] - frame[spot])
            gate = GATE_PX + 0.25 * abs(offsets[one]) / frame_gap
            support, last = 0, -1
            for other in range(near.size):
                if frames[other] != frames[one] and frames[other] != last:
                    miss = offsets[other] - offsets[one] * (gaps[other] / gaps[one])
                    if _squared(miss) < gate**2 and _squared(offsets[other] - offsets[one]) > GATE_PX**2:
                        support, last = support + 1, frames[other]
            score = support * math.log1p(volume / (math.pi * gate**2 * frame_gap))
            if score > scores[spot]:
                partners[spot], scores[spot] = near[one], score
    return partners, scores


@njit(cache=True, nogil=True)
def _neighbours(
    spot: int, position: Vector, x: Vector, frame: Vector, starts: Vector, max_volume: float
) -> tuple[Vector, float]:
    """Return the spots of other frames with the smallest area x time gap from one, and the largest such volume.

    The area is that of the circle that reaches the neighbour, and the gap is in frames. Spots at the same place are
    left out, since they are a twinkling star.
    """
    near, volumes = np.full(_NEIGHBOURS, -1), np.full(_NEIGHBOURS, max_volume)
    worst = 0
    for step in range(2, 2 * _MAX_GAP_FRAMES + 2):
        gap = step // 2
        other_frame = frame[spot] + (gap if step % 2 else -gap)
        if not 0 <= other_frame < starts.size - 1:
            continue
        reach = math.sqrt(volumes[worst] / (math.pi * gap))
        other, end = starts[other_frame], starts[other_frame + 1]
        other += np.searchsorted(x[other:end], x[spot] - reach)
        while other < end and x[other] < x[spot] + reach:
            squared = _squared(position[other] - position[spot])
            if squared > GATE_PX**2 and math.pi * squared * gap < volumes[worst]:
                near[worst], volumes[worst] = other, math.pi * squared * gap
                worst = int(volumes.argmax())
            other += 1
    return np.sort(near[near >= 0]), volumes[worst]


@njit(cache=True, inline="always")
def _squared(offset: complex) -> float:
    return offset.real**2 + offset.imag**2
