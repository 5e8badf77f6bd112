"""One image through the passes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Flags, Image, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import Params
from lfda_stream.scene import background
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.segment import Segment
from lfda_stream.scene.tiles import Tile, corner, map_tiles, tiles
from lfda_stream.search.examine import Examiner
from lfda_stream.search.findings import Findings
from lfda_stream.search.paper_passes import PaperPass, paper_passes
from lfda_stream.trails.measure import measure
from lfda_stream.trails.pieces import join_pieces, reject_other_arms
from lfda_stream.trails.to_trail import describe, ends_of, line_of
from lfda_stream.trails.track import Track, lock_on
from lfda_stream.trails.trail import Trail

METHODS = ("full", "paper")
TILE_PX, TILE_OVERLAP_PX = 2200, 128
MIN_SIDE_PX = 32
SDSS_R_NOISE = 0.027  # nanomaggies: the band that the paper's thresholds suit


def search_image(
    image: Image,
    mask: Mask | None,
    params: Params,
    *,
    method: str = "full",
    nanomaggies: bool = False,
    threads: int = 1,
) -> Findings:
    """Search an image of any size and real type. `mask` holds the bits of `lfda_stream.core.arrays`."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of: {', '.join(METHODS)}.")
    scene = Scene(image, mask, threads)
    if skipped := reason_to_skip(scene):
        return Findings(skipped=skipped)
    parts = tiles(scene.shape, TILE_PX, TILE_OVERLAP_PX)
    examiner = Examiner(scene, params.faint, params.faint.max_candidates * len(parts))
    if not nanomaggies:
        _ = scene.flat  # once, before each thread would make it
    lines = [line for line in map_tiles(partial(_paper_line, scene, params, nanomaggies), parts, threads) if line]
    if method == "paper":
        trails = _measure_paper_lines(examiner, lines)
        unmasked_px = scene.mask.size - np.count_nonzero(scene.mask)
    else:
        unmasked_px = 4 * np.count_nonzero(scene.usable)
        for name, line, slack_px in lines:
            examiner.examine(_lock_on_any_layer(examiner, line, slack_px), name)
        examiner.run_faint_pass()
        trails = join_pieces(reject_other_arms(examiner.candidates, scene.shape))
    return Findings(tuple(trails), "", scene.noise, scene.seeing_px, int(unmasked_px), examiner.allowance <= 0)


def reason_to_skip(scene: Scene) -> str:
    if min(scene.shape) < MIN_SIDE_PX:
        return "tiny"
    if scene.noise > 0 and not (scene.mask.all() and (scene.mask != IMAGE_SOURCE).all()):
        return ""
    finite = np.isfinite(scene.image)
    if not finite.any():
        return "no valid pixels"
    if scene.mask[finite].all():
        return "wholly masked"
    return "constant" if scene.image[finite & (scene.mask == 0)].any() else "blank"


def tile_passes(scene: Scene, params: Params, nanomaggies: bool, tile: Tile) -> Iterator[PaperPass]:
    """The paper's passes over a tile. Other units are scaled so that their noise is that of SDSS's r band."""
    pixels, mask = (np.ascontiguousarray(array[tile]) for array in (scene.image, scene.mask))
    if not nanomaggies:
        pixels = scene.in_sigma(tile) * np.float32(SDSS_R_NOISE)
    return paper_passes(pixels, mask, params.bright, params.dim)


def _paper_line(scene: Scene, params: Params, nanomaggies: bool, tile: Tile) -> tuple[str, Segment, float] | None:
    """The pass that accepts a line in this tile, the line, and how far off its ends may be."""
    for step in tile_passes(scene, params, nanomaggies, tile):
        if step.accepted:
            r, theta = step.processed_lines[0]
            # A bin's centre can lie outside the corner that the bin cuts off.
            lines = (Segment.from_normal(r + shift * step.params.hough_step_px, theta) for shift in (0, -0.4, 0.4))
            if chord := next(filter(None, (line.chord(step.processed.shape) for line in lines)), None):
                return step.name, chord.moved(corner(tile)), step.params.hough_step_px + math.radians(1) * chord.length
    return None


def _lock_on_any_layer(examiner: Examiner, line: Segment, slack_px: float) -> Track:
    return max((lock_on(layer, line, min(slack_px, 80)) for layer in examiner.layers), key=lambda track: track.snr)


def _measure_paper_lines(examiner: Examiner, lines: list[tuple[str, Segment, float]]) -> list[Trail]:
    """Every accepted line gives a row, whatever is on it, unless another tile gave the same trail."""
    trails: list[Trail] = []
    for name, line, slack_px in lines:
        track = examiner.follow_up(_lock_on_any_layer(examiner, line, slack_px))
        middle = (track.segment.start + track.segment.end) / 2
        if any(_holds(trail, middle) for trail in trails):
            continue
        if measured := measure(examiner.scene, track):
            trails.append(describe(examiner.scene, track, measured, name))
        else:
            trails.append(
                Trail(*ends_of(line, examiner.scene.shape), math.nan, math.nan, math.nan, name, ("not_measured",))
            )
    return trails


def _holds(trail: Trail, point: complex) -> bool:
    place = line_of(trail).local(point)
    return 0 <= place.real <= trail.length_px and abs(place.imag) < trail.fwhm_px


def source_mask(image: Image, invalid: Flags | None = None) -> Flags:
    """The stars and galaxies of an image. What lies on a ridge, as every part of a trail does, is left out."""
    scene = Scene(image, None if invalid is None else invalid * np.uint8(INVALID))
    if min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return np.zeros(scene.shape, bool)
    # The paper's passes take no local sky away, so a bright star's halo must be masked further out.
    radius = scene.sources.radius
    bins = replace(scene.sources, radius=np.where(radius > 16, 1.5 * radius, radius)).footprint(scene.flat.shape)
    return background.double(bins.view(np.uint8), scene.shape).view(bool)


def find_trails(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    params: Params | None = None,
    *,
    method: Literal["full", "paper"] = "full",
    nanomaggies: bool = False,
    rejected: bool = False,
) -> list[Trail]:
    """Find the trails in one image.

    Parameters
    ----------
    array : 2-D array of any real type
        The image, as ``array[y, x]``. Its sky need not be subtracted. NaN and masked values are left out.
    mask : 2-D array, optional
        Pixels to leave out, wherever it is not zero. Stars need no mask: they are found in the image.
        A store's ``mask`` variable, given as it is, keeps the meaning of its bits.
    params : Params, optional
    method : "full" or "paper"
        ``paper`` is the decision of Bektešević & Vinković (2017) alone: at most one line a tile, not vetted.
    nanomaggies : bool
        The image is sky-subtracted and in nanomaggies, the unit of the paper's thresholds.
        Otherwise they are scaled by the measured noise.
    rejected : bool
        Also return the candidates that failed a test, each with its ``rejected_by``.

    Returns
    -------
    list of Trail
        Strongest first. Empty also for an image that is blank or under 32 px across.
    """
    image, bits = image_and_bits(array, mask)
    found = search_image(image, bits, params or Params(), method=method, nanomaggies=nanomaggies)
    return sorted(found.candidates if rejected else found.trails, key=lambda trail: -trail.snr)


def image_and_bits(array: ArrayLike, mask: ArrayLike | None) -> tuple[Image, Mask]:
    """A user's arrays as an image and the mask that `ingest` would give it."""
    image = np.asarray(np.ma.getdata(array))
    if image.ndim != 2 or image.dtype.kind not in "biuf":
        raise InputError(
            f"The image has shape {image.shape} and type {image.dtype}. Pass one frame: a 2-D array of real numbers."
        )
    if mask is not None and np.shape(mask) != image.shape:
        raise InputError(f"The mask has shape {np.shape(mask)}. Pass one with the image's shape, {image.shape}.")
    if "flag_masks" in getattr(mask, "attrs", ()):
        return image, np.asarray(mask, np.uint8)
    invalid = np.ma.getmaskarray(np.asanyarray(array)) | (False if mask is None else np.asarray(mask) != 0)
    return image, invalid * np.uint8(INVALID) | source_mask(image, invalid) * np.uint8(IMAGE_SOURCE)


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, by searching a small image with a star and a trail."""
    y, x = np.mgrid[:200, :200]
    star, trail = 50 * np.exp(-((x - 50) ** 2 + (y - 150) ** 2) / 5), 50 * np.exp(-((x - y) ** 2) / 9)
    find_trails(np.random.default_rng(0).normal(size=x.shape) + star + trail)
