"""FITS masks of the trails, for keeping them out of stacks."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lfda_stream.core import atomic
from lfda_stream.core.arrays import Image8
from lfda_stream.core.errors import printable
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.workers import Progress, counted, no_progress, ticker
from lfda_stream.events.detection import Detection
from lfda_stream.image.geometry import near_line
from lfda_stream.instruments.header import Header
from lfda_stream.results.gather import Gathered, by_frame, by_shard
from lfda_stream.results.own_files import CHECKSUM_CARD, check_outputs, with_checksum
from lfda_stream.search.trail import Trail
from lfda_stream.store.frame_ids import id_stem

UNMEASURED_HALF_WIDTH_PX = 20.0  # one step of the paper's Hough transform
WING_SNR = 5.0  # a trail's profile is masked as far out as it is above this many sigma


def write_masks(
    gathered: Gathered,
    trails: Sequence[Detection],
    folder: Path,
    *,
    grow_px: float = 0,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> list[Path]:
    """Write a mask for each frame that has one of `trails`; return their paths."""
    names = _file_names(gathered.trails)
    check_outputs(sorted({folder / names[found.frame_id] for found in trails}), overwrite=overwrite)
    tick = ticker(progress, "Writing masks", len({found.frame_id for found in trails}))
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for in_shard in by_shard(trails).values():
        for frame_id, in_frame in counted(by_frame(gathered.with_curves(in_shard)).items(), tick):
            paths.append(folder / names[frame_id])
            _write_mask(paths[-1], in_frame, grow_px)
    return paths


def trail_mask(shape: tuple[int, int], trails: Sequence[Trail], grow_px: float = 0) -> Image8:
    """Return an image that is 1 within `half_width` plus `grow_px` of any trail, also past its ends, and else 0."""
    mask = np.zeros(shape, np.uint8)
    for trail in trails:
        reach, line = half_width(trail) + grow_px, trail.line
        direction = line.direction.real, line.direction.imag
        pixels, along, across = near_line(shape, (trail.x1, trail.y1), direction, 1.1 * reach + abs(line.bow))
        nearest = along.clip(0, line.length)
        slant = np.hypot(1, line.slope(nearest))
        mask[pixels] |= np.hypot(along - nearest, (across - line.bulge(nearest)) / slant) <= reach
    return mask


def half_width(trail: Trail) -> float:
    """Return how far to mask on each side of a trail, in pixels.

    That is one FWHM, which takes in 98% of a Gaussian's flux, or more if the measured profile is still bright there.
    """
    if not trail.fwhm_px > 0:
        return UNMEASURED_HALF_WIDTH_PX
    if trail.profile is None:
        return trail.fwhm_px
    distance, dark = np.abs(trail.profile.position), trail.profile.value < WING_SNR * trail.profile.error
    # The nearer side decides: the other may hold a second trail.
    return float(np.min(distance[dark & (distance >= trail.fwhm_px)], initial=max(distance.max(), trail.fwhm_px)))


def _file_names(trails: Sequence[Detection]) -> dict[str, str]:
    """Return the name of each frame's mask: after its file, or after its id if two would differ at most in case."""
    stems = {found.frame_id: _stem(found.info) for found in trails}
    uses = Counter(stem.lower() for stem in stems.values())
    return {frame_id: f"{stem if uses[stem.lower()] == 1 else frame_id}.mask.fits" for frame_id, stem in stems.items()}


def _stem(info: FrameInfo) -> str:
    places = [f"{name}{number}" for name, number in (("hdu", info.hdu), ("plane", info.plane)) if number]
    return ".".join([id_stem(info.source), *places])


def _write_mask(path: Path, in_frame: Sequence[Detection], grow_px: float) -> None:
    """Write the mask of one frame's trails, atomically."""
    import fitsio

    info = in_frame[0].info
    # It is built in memory: cfitsio would read a meaning into the marks in a file's name.
    with fitsio.FITS("mem://", "rw") as file:
        file.write(trail_mask(info.shape, [found.trail for found in in_frame], grow_px))
        for key, value, comment in _cards(info, in_frame[0].frame_id, len(in_frame)):
            file[0].write_key(key, value, comment)
        content = file.read_raw()
    atomic.write_bytes(path, with_checksum(content))


def _cards(info: FrameInfo, frame_id: str, trails: int) -> Iterator[tuple[str, object, str]]:
    """Yield the keyword, value and comment of each card of a mask's header: the frame's WCS, origin and time."""
    import fitsio

    yield CHECKSUM_CARD
    for card in Header(info.wcs).split():
        record = fitsio.FITSCard(card)
        yield record["name"], record["value"], ""
    yield "SOURCE", printable(info.source).encode("unicode_escape").decode(), ""  # a header holds ASCII alone
    yield "FRAMEID", frame_id, ""
    yield "SRCHDU", info.hdu, "HDU of the frame in SOURCE"
    yield "SRCPLANE", info.plane, "plane of a time cube"
    yield "NTRAILS", trails, "their pixels are 1, and all others 0"
    if info.top_down:
        yield "ROWORDER", "TOP-DOWN", "the first row is the top of the picture"
    if math.isfinite(info.mjd_start):
        yield "MJD-OBS", info.mjd_start, "start of the exposure, UTC"
