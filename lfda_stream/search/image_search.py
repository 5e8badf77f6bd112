"""The search of one image, from its pixels to its trails."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Image, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import FaintParams, Params, check_method
from lfda_stream.image.background import BIN_PX
from lfda_stream.image.cleaning import cleaned
from lfda_stream.image.geometry import Point, Segment, tiles
from lfda_stream.image.masking import sources_of
from lfda_stream.image.scene import MIN_SIDE_PX, Scene
from lfda_stream.search.classification.classifier import Classifier, classified, classify
from lfda_stream.search.classification.remnants import reject_other_arms
from lfda_stream.search.context import Context
from lfda_stream.search.examine import Examiner
from lfda_stream.search.measure import ends_of, measure, to_trail
from lfda_stream.search.paper_passes import TILE_OVERLAP_PX, TILE_PX, PaperLine, paper_lines
from lfda_stream.search.pieces import join_pieces
from lfda_stream.search.refine import grow, grow_on_best_level, refine, searched_levels, suited_step
from lfda_stream.search.shape_pass import find_shapes, mask_shapes
from lfda_stream.search.trail import Findings, Trail

_ON_PAPER_LINE = 0.8  # the fraction of a trail that must lie on a line of the paper's, to be the same
_MAX_PAPER_SLACK_PX = 80  # refining costs the square of the slack, and a Hough line is seldom further off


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
    scene: Scene, params: Params, *, method: str = "full", nanomaggies: bool = False, classifier: Classifier = classify
) -> Findings:
    """Search a scene, which is used up: what is found is masked in it. Only training passes another `classifier`."""
    check_method(method)
    if skipped := reason_to_skip(scene):
        return Findings(skipped=skipped)
    if method == "paper":
        return _search_as_published(scene, params, nanomaggies)
    return replace(_search_in_full(cleaned(scene), params, nanomaggies, classifier), noise=scene.noise)


def _search_in_full(scene: Scene, params: Params, nanomaggies: bool, classifier: Classifier) -> Findings:
    """Examine the strong shapes, then the faint lines, then the weak shapes, and join the pieces of each trail."""
    if skipped := reason_to_skip(scene):
        return Findings(skipped=skipped)
    unmasked_px = BIN_PX**2 * int(np.count_nonzero(scene.usable))
    shapes = find_shapes(scene, params.faint)
    context = Context(scene, shapes.trailing, [shape.segment for shape in shapes.proposed])
    budget = params.faint.max_candidates * len(tiles(scene.shape, TILE_PX, TILE_OVERLAP_PX))
    examiner = Examiner(context, mask_shapes(scene, shapes), params.faint, budget, classifier)
    examiner.examine_shapes(shapes.strong)
    examiner.run_faint_pass()
    examiner.examine_shapes(shapes.weak)
    trails = join_pieces(reject_other_arms(examiner.found, scene.shape))
    if not all(trail.rejected_by for trail in trails):  # the paper's passes find no more, and only share the credit
        for line in paper_lines(scene, params, nanomaggies):
            _credit(trails, line)
    trailed_stars = shapes.trailing.is_present
    return Findings(tuple(trails), "", scene.noise, scene.seeing_px, unmasked_px, examiner.crowded, trailed_stars)


def _credit(trails: list[Trail], line: PaperLine) -> None:
    """Name a pass of the paper as the finder of the first accepted trail that lies on its line, if there is one."""
    for place, trail in enumerate(trails):
        if not trail.rejected_by and trail.line.fraction_within(line.segment, line.slack_px) > _ON_PAPER_LINE:
            trails[place] = replace(trail, found_by=line.found_by)
            return


def _search_as_published(scene: Scene, params: Params, nanomaggies: bool) -> Findings:
    """Measure each line that the paper's passes accept, whatever is on it, unless another tile gave the same trail."""
    trails: list[Trail] = []
    for found_by, line, slack_px in paper_lines(scene, params, nanomaggies):
        pyramid = searched_levels(scene.pyramid, params.faint.max_width_px)
        on_each_level = (refine(pyramid, step, line, min(slack_px, _MAX_PAPER_SLACK_PX)) for step in pyramid)
        candidate = grow_on_best_level(max(on_each_level, key=lambda each: each.snr), scene.shape)
        if any(_covers(trail, candidate.segment.middle) for trail in trails):
            continue
        if measured := measure(scene, candidate, as_published=True):
            trails.append(to_trail(scene, candidate, measured, found_by))
        else:
            trails.append(Trail(*ends_of(line, scene.shape), math.nan, math.nan, math.nan, found_by, ("not_measured",)))
    return Findings(tuple(trails), "", scene.noise, scene.seeing_px, int(np.count_nonzero(scene.mask == 0)))


def _covers(trail: Trail, point: complex) -> bool:
    place = trail.line.local(point)
    return 0 <= place.real <= trail.length_px and abs(place.imag) < trail.fwhm_px


def reason_to_skip(scene: Scene) -> str:
    """Return why an image cannot be searched, in the words of `Findings.skipped`, or "" if it can."""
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


def scene_of(array: ArrayLike, mask: ArrayLike | None) -> Scene:
    """Check a user's image and mask, and return their scene, with the mask that `ingest` would give it."""
    image = _as_array(array, "image")
    if mask is not None and not hasattr(mask, "attrs"):
        mask = _as_array(mask, "mask")
    if image.ndim != 2 or image.dtype.kind not in "biuf":
        raise InputError(
            f"The image has shape {image.shape} and type {image.dtype}. Pass one frame: a 2-D array of real numbers."
        )
    if mask is not None and np.shape(mask) != image.shape:
        raise InputError(f"The mask has shape {np.shape(mask)}. Pass one with the image's shape, {image.shape}.")
    if "flag_masks" in getattr(mask, "attrs", ()):  # a store's own mask, whose bits keep their meaning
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


def path_trials(slack_px: float, fwhm_px: float) -> float:
    """Return the number of independent trials that `measure_path` makes, whatever the path's length.

    By Rice's formula a smooth field crosses 4 to 5 sigma about twice for each FWHM that an end moves.
    The widths tried count as two.
    """
    return 2 * (1 + 2 * 2 * slack_px / fwhm_px) ** 2


def measure_path(
    context: Context,
    start: Point,
    end: Point,
    params: Params,
    *,
    slack_px: float,
    fwhm_px: float,
    min_snr: float,
    bow_px: float = 0.0,
) -> Trail | None:
    """Return the best line within `slack_px` of a predicted path's ends, classified; None if it is below `min_snr`.

    Few lines are tried along a known path, so a trail can be believed there at a lower S/N than in a blind search.
    """
    scene = context.scene
    path = Segment(complex(*start), complex(*end), bow_px).clipped(scene.shape) if start != end else None
    if path is None or min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return None
    candidate = refine(scene.pyramid, suited_step(scene.pyramid, fwhm_px), path, slack_px)
    if candidate.snr < min_snr:
        return None
    if candidate.snr > params.faint.min_snr:  # strong enough to show its own ends
        candidate = grow(candidate, scene.shape)
    if not (measured := measure(scene, candidate)):
        return None
    bonus_snr = max(FaintParams().min_snr - min_snr, 0)
    return classified(context, candidate, measured, "follow", params.faint, bonus_snr=bonus_snr)
