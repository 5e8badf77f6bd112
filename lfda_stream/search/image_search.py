"""One image through the passes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Image, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import FaintParams, Params, check_method
from lfda_stream.image.cleaning import cleaned
from lfda_stream.image.geometry import Segment, Tile, corner, map_tiles, tiles
from lfda_stream.image.masking import sources_of
from lfda_stream.image.scene import MIN_SIDE_PX, Scene
from lfda_stream.search.classification.classifier import Judge, decide, vetted
from lfda_stream.search.classification.context import Context
from lfda_stream.search.classification.remnants import reject_other_arms
from lfda_stream.search.examine import Examiner
from lfda_stream.search.measure import measure
from lfda_stream.search.paper_passes import PaperPass, paper_passes
from lfda_stream.search.pieces import join_pieces
from lfda_stream.search.refine import WIDTHS_IN_BINS, Track, grow, lock_on
from lfda_stream.search.shape_pass import ShapePass
from lfda_stream.search.to_trail import ends_of, to_trail
from lfda_stream.search.trail import Findings, Trail

TILE_PX, TILE_OVERLAP_PX = 2200, 128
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
    return search_scene(Scene(image, mask, threads), params, method=method, nanomaggies=nanomaggies)


def search_scene(
    scene: Scene, params: Params, *, method: str = "full", nanomaggies: bool = False, judge: Judge = decide
) -> Findings:
    """As `search_image`. What is found is taken out of the scene. Only the fit of the decision has another `judge`."""
    check_method(method)
    if skipped := reason_to_skip(scene):
        return Findings(skipped=skipped)
    if method == "paper":
        trails = _measure_paper_lines(
            Examiner(Context(scene), params.faint, 0), _paper_lines(scene, params, nanomaggies)
        )
        return Findings(
            tuple(trails), "", scene.noise, scene.seeing_px, int(scene.mask.size - np.count_nonzero(scene.mask))
        )
    return replace(_search_in_full(cleaned(scene), params, nanomaggies, judge), noise=scene.noise)


def _search_in_full(scene: Scene, params: Params, nanomaggies: bool, judge: Judge) -> Findings:
    if skipped := reason_to_skip(scene):
        return Findings(skipped=skipped)
    unmasked_px = 4 * int(np.count_nonzero(scene.usable))
    context = Context(scene)
    allowance = params.faint.max_candidates * len(tiles(scene.shape, TILE_PX, TILE_OVERLAP_PX))
    examiner, shapes = Examiner(context, params.faint, allowance, judge), ShapePass(context, params.faint)
    examiner.plain = shapes.layers
    examiner.examine_shapes(shapes.strong)
    examiner.run_faint_pass()
    examiner.examine_shapes(shapes.weak)
    trails = join_pieces(reject_other_arms(examiner.candidates, scene.shape))
    if not all(trail.rejected_by for trail in trails):  # the paper's passes find no more, and only share the credit
        for name, line, slack_px in _paper_lines(scene, params, nanomaggies):
            _credit(trails, name, line, slack_px)
    return Findings(
        tuple(trails), "", scene.noise, scene.seeing_px, unmasked_px, examiner.crowded, context.trailed_stars
    )


def _credit(candidates: list[Trail], name: str, line: Segment, slack_px: float) -> None:
    """Name a pass of the paper as the finder of the strongest trail that lies on its line, if there is one."""
    for place, trail in enumerate(candidates):
        if not trail.rejected_by and trail.line.fraction_within(line, slack_px) > 0.8:
            candidates[place] = replace(trail, found_by=name)
            return


def _paper_lines(scene: Scene, params: Params, nanomaggies: bool) -> list[tuple[str, Segment, float]]:
    if not nanomaggies:
        _ = scene.flat  # once, before each thread would make it
    parts = tiles(scene.shape, TILE_PX, TILE_OVERLAP_PX)
    return [line for line in map_tiles(partial(_paper_line, scene, params, nanomaggies), parts, scene.threads) if line]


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
    pixels = scene.image[tile] if nanomaggies else scene.in_sigma(tile) * np.float32(SDSS_R_NOISE)
    mask = np.ascontiguousarray(scene.mask[tile])
    return paper_passes(np.ascontiguousarray(pixels), mask, params.bright, params.dim)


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
        if measured := measure(examiner.scene, track, as_published=True):
            trails.append(to_trail(examiner.scene, track, measured, name))
        else:
            trails.append(
                Trail(*ends_of(line, examiner.scene.shape), math.nan, math.nan, math.nan, name, ("not_measured",))
            )
    return trails


def _holds(trail: Trail, point: complex) -> bool:
    place = trail.line.local(point)
    return 0 <= place.real <= trail.length_px and abs(place.imag) < trail.fwhm_px


# The scene of an array that a user passes in.


def scene_of(array: ArrayLike, mask: ArrayLike | None) -> Scene:
    """A user's arrays as a scene, with the mask that `ingest` would give it."""
    image = _as_array(array, "image")
    if mask is not None and not hasattr(mask, "attrs"):
        mask = _as_array(mask, "mask")
    if image.ndim != 2 or image.dtype.kind not in "biuf":
        raise InputError(
            f"The image has shape {image.shape} and type {image.dtype}. Pass one frame: a 2-D array of real numbers."
        )
    if mask is not None and np.shape(mask) != image.shape:
        raise InputError(f"The mask has shape {np.shape(mask)}. Pass one with the image's shape, {image.shape}.")
    if "flag_masks" in getattr(mask, "attrs", ()):
        return Scene(image, np.asarray(mask, np.uint8))
    invalid = np.ma.getmaskarray(np.asanyarray(array))
    if mask is not None:
        invalid = invalid | (np.asarray(mask) != 0)
    scene = Scene(image, invalid * np.uint8(INVALID))
    scene.mask |= sources_of(scene) * np.uint8(IMAGE_SOURCE)
    return scene


def _as_array(values: ArrayLike, what: str) -> Image:
    try:
        return np.asarray(np.ma.getdata(values))
    except ValueError as error:
        raise InputError(f"The {what} is no array: its rows differ in length. Pass a 2-D array of numbers.") from error


# Measure along a predicted path, where few lines are tried and so a fainter trail can be believed.


def path_trials(slack_px: float, fwhm_px: float) -> float:
    """The number of independent trials that `measure_path` makes, whatever the path's length.

    By Rice's formula a smooth field crosses 4 to 5 sigma about twice for each FWHM that an end moves.
    The widths tried count as two.
    """
    return 2 * (1 + 2 * 2 * slack_px / fwhm_px) ** 2


def measure_path(
    context: Context,
    start: tuple[float, float],
    end: tuple[float, float],
    params: Params,
    *,
    slack_px: float,
    fwhm_px: float,
    min_snr: float,
    bow_px: float = 0.0,
) -> Trail | None:
    """The best line within `slack_px` of a path's ends, measured and vetted; None if it is below `min_snr`."""
    scene = context.scene
    path = Segment(complex(*start), complex(*end), bow_px).clipped(scene.shape) if start != end else None
    if path is None or min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return None
    layer = next((layer for layer in scene.layers if fwhm_px <= WIDTHS_IN_BINS[-1] * layer.step), scene.layers[-1])
    track = lock_on(layer, path, slack_px)
    if track.snr < min_snr:
        return None
    if track.snr > params.faint.min_snr:  # strong enough to tell its own ends
        track = grow(track, scene.shape)
    measured = measure(scene, track)
    if measured is None:
        return None
    return vetted(context, track, measured, "follow", params.faint, bonus_snr=max(FaintParams().min_snr - min_snr, 0))
