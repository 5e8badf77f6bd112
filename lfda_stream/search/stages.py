"""Every intermediate array of the search, for looking at."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from lfda_stream.core.arrays import Image
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import FaintParams, Params
from lfda_stream.core.video_block import LAYERS
from lfda_stream.image.cleaning import cleaned
from lfda_stream.image.geometry import corner, tiles
from lfda_stream.image.pyramid import PyramidLevel
from lfda_stream.image.ridges import crest_pieces
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import to_pixels
from lfda_stream.search import radon
from lfda_stream.search.faint_pass import TILE_OVERLAP, filtered_rows
from lfda_stream.search.frame_search import findings_of
from lfda_stream.search.image_search import reason_to_skip, search_image
from lfda_stream.search.paper_passes import PaperPass, tile_passes
from lfda_stream.search.shape_pass import find_shapes
from lfda_stream.search.shapes import ridge_scales
from lfda_stream.search.trail import Findings

if TYPE_CHECKING:
    import xarray as xr

CANDIDATE_FIELDS = ("x1", "y1", "x2", "y2", "fwhm_px", "snr", "flux", "found_by", "rejected_by", "bow_px", "confidence")
RADON_ANGLES = 360


def frame_stages(frame: Frame, params: Params) -> xr.Dataset:
    """Return the stages of a frame's search. For a block of video, ``image`` is its maximum less its mean."""
    scene, found = Scene(frame.signal, frame.mask), findings_of(frame, params)
    stages = stage_dataset(scene, params, nanomaggies=frame.info.nanomaggies, found=found)
    planes = {"maximum": frame.image} | {name: getattr(frame.block, name) for name in LAYERS} if frame.block else {}
    stages = stages.assign({name: (("y", "x"), plane) for name, plane in planes.items()})
    return stages.assign_attrs(top_down=int(frame.info.top_down))


def stage_dataset(
    scene: Scene, params: Params, *, nanomaggies: bool = False, found: Findings | None = None
) -> xr.Dataset:
    """Return the stages of all four passes, made by the code that `detect` runs.

    With ``PASS`` for ``bright`` or ``dim``, and ``N`` for a binning of 2, 4, 8 or 16:

    - ``image``, ``mask`` (y, x)
    - ``PASS_converted``, ``PASS_equalized``, ``dim_eroded``, ``PASS_dilated``, ``PASS_edges``,
      ``PASS_rectangle_image`` (y, x)
    - ``PASS_rectangles`` (PASS_rectangle, corner, xy)
    - ``PASS_hough``, ``PASS_rectangle_hough`` (theta, PASS_r): votes of the dilated and the rectangle image
    - ``PASS_lines``, ``PASS_rectangle_lines`` (PASS_line, r_theta): the two line sets; NaN where there are fewer
    - ``shape_crests`` (y_2, x_2): the S/N of the crest lines of the image's ridges, the highest of any scale
    - ``shape_x1`` ... ``shape_kind`` (outline): the slender shapes that those outline (``ridge``), the flashes at even
      steps (``chain``), and the stars that the mount has trailed (``star``)
    - ``faint_N`` (y_N, x_N): the input of the Radon transform, in sigma; NaN where masked
    - ``faint_radon`` (radon_theta, radon_r): the highest S/N of any width among whole-frame lines near each
    - ``candidate_x1`` ... ``candidate_confidence`` (candidate): what the full method measured

    The attributes ``PASS_rejected_by`` name the check that failed: ``no_rectangles``, ``theta_spread``,
    ``theta_gap`` or ``r_gap``; they are empty for an accepted line. Others are ``noise``, ``seeing_px`` and
    ``trailed_stars``. Lines are x cos(theta) + y sin(theta) = r, in radians and px.
    An image larger than a tile is shown as one. `found` is the result of the search, if that has been done.
    """
    import xarray as xr

    if reason := reason_to_skip(scene):
        raise InputError(f"This frame is not searched ({reason}), so it has no stages. Choose another.", reason)
    height, width = scene.shape
    found = found or search_image(scene.original, scene.mask, params, nanomaggies=nanomaggies)  # on its own scene
    frame = _dataset(
        {"image": (("y", "x"), scene.original), "mask": (("y", "x"), scene.mask)}
        | {
            f"candidate_{name}": ("candidate", [getattr(c, name) for c in found.candidates])
            for name in CANDIDATE_FIELDS
        },
        coords={"y": np.arange(height), "x": np.arange(width)},
        attrs={"noise": found.noise, "seeing_px": found.seeing_px, "trailed_stars": int(found.trailed_stars)},
    )
    shapes = _shape_stages(cleaned(Scene(scene.original, scene.mask)), params.faint)
    scene = cleaned(scene)
    passes = tile_passes(scene, params, nanomaggies, (slice(0, height), slice(0, width)))
    levels = list(scene.pyramid.values())
    parts = [frame, *map(_paper_stages, passes), shapes, *map(_level_stage, levels), _radon_space(levels)]
    return xr.merge(parts, compat="no_conflicts", join="exact", combine_attrs="no_conflicts")


def _dataset(variables: dict[str, Any], coords: dict[str, Any], attrs: dict[str, Any] | None = None) -> xr.Dataset:
    import xarray as xr

    return xr.Dataset(variables, coords, attrs)


def _paper_stages(step: PaperPass) -> xr.Dataset:
    """Return the images, rectangles, Hough transforms and lines of one of the paper's passes."""
    name, count = step.name, step.params.lines_in_set
    images = step.enhanced | {"edges": step.edges, "rectangle_image": step.rectangle_image}
    variables = {stage: (("y", "x"), pixels) for stage, pixels in images.items()}
    for prefix, votes, lines in (
        ("", step.processed_votes, step.processed_lines),
        ("rectangle_", step.rectangle_votes, step.rectangle_lines),
    ):
        padded = np.pad(lines, ((0, count - len(lines)), (0, 0)), constant_values=np.nan)
        variables[f"{prefix}hough"] = (("theta", f"{name}_r"), votes)
        variables[f"{prefix}lines"] = ((f"{name}_line", "r_theta"), padded)
    angles, distances = step.processed_votes.shape
    return _dataset(
        {f"{name}_{stage}": variable for stage, variable in variables.items()}
        | {f"{name}_rectangles": ((f"{name}_rectangle", "corner", "xy"), step.rectangles)},
        coords={
            "theta": np.arange(angles) * np.pi / angles,
            f"{name}_r": (np.arange(distances) - distances // 2) * step.params.hough_step_px,
            "r_theta": ["r", "theta"],
            "xy": ["x", "y"],
        },
        attrs={f"{name}_rejected_by": step.rejected_by},
    )


def _shape_stages(scene: Scene, params: FaintParams) -> xr.Dataset:
    """Return the shapes of the shape pass as a table, and the crests that outline them."""
    found = find_shapes(scene, params)
    shapes = [*found.strong, *found.weak, *found.trailed_stars]
    lines = [shape.segment for shape in shapes]
    columns = {
        "x1": [line.start.real for line in lines],
        "y1": [line.start.imag for line in lines],
        "x2": [line.end.real for line in lines],
        "y2": [line.end.imag for line in lines],
        "bow_px": [line.bow for line in lines],
        "fwhm_px": [shape.fwhm_px for shape in shapes],
        "peak": [shape.peak for shape in shapes],
        "kind": [
            "star" if one in found.trailed_stars else "chain" if one.flash_log_odds else "ridge" for one in shapes
        ],
    }
    variables = {f"shape_{name}": ("outline", values) for name, values in columns.items()}
    return _dataset(variables | {"shape_crests": (("y_2", "x_2"), _crests(scene, params.max_width_px))}, {})


def _crests(scene: Scene, max_width_px: float) -> Image:
    """Return an image, binned by two, of the highest S/N of a crest at any scale."""
    crests = np.zeros(scene.flat.shape, np.float32)
    for step, image, valid in ridge_scales(scene, max_width_px):
        for points, snr in crest_pieces(image, valid, 1 / step):
            bins = to_pixels(points, step) / 2
            np.maximum.at(crests, (bins.imag.astype(int), bins.real.astype(int)), snr)
    return crests


def _level_stage(level: PyramidLevel) -> xr.Dataset:
    """Return the image that the faint pass transforms at one level."""
    dims = (f"y_{level.step}", f"x_{level.step}")
    centres = {
        dim: to_pixels(np.arange(size), level.step).real for dim, size in zip(dims, level.value.shape, strict=True)
    }
    return _dataset({f"faint_{level.step}": (dims, np.where(level.weight > 0, level.score, np.nan))}, centres)


def _radon_space(levels: list[PyramidLevel]) -> xr.Dataset:
    """Return the S/N of the whole-frame lines of every level on one grid. The search itself keeps only their peaks."""
    reach = math.hypot(*levels[0].value.shape) * levels[0].step
    r_step = max(4.0, reach / 600)
    half = math.ceil(reach / r_step)
    space = np.full((RADON_ANGLES, 2 * half + 1), np.nan, np.float32)
    for level in levels:
        for tile in tiles(level.value.shape, radon.MAX_ROWS, TILE_OVERLAP):
            for transposed, rows in enumerate(filtered_rows(level.score[tile])):
                snr, start, end = radon.whole_lines(rows)
                if transposed:
                    start, end = 1j * start.conj(), 1j * end.conj()
                theta = np.angle(1j * (end - start)) % np.pi
                r = (to_pixels(start + corner(tile), level.step) * np.exp(-1j * theta)).real
                angle = np.minimum((theta / np.pi * RADON_ANGLES).astype(int), RADON_ANGLES - 1)
                np.fmax.at(space, (angle, np.rint(r / r_step).astype(int) + half), snr)
    axes = {
        "radon_theta": (np.arange(RADON_ANGLES) + 0.5) * np.pi / RADON_ANGLES,
        "radon_r": np.arange(-half, half + 1) * r_step,
    }
    return _dataset({"faint_radon": (tuple(axes), space)}, axes)
