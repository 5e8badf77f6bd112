"""Every intermediate array of the search, for looking at."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from lfda_stream.core.errors import InputError
from lfda_stream.core.params import Params
from lfda_stream.scene.layers import Layer
from lfda_stream.scene.scene import Scene
from lfda_stream.scene.strip import to_pixels
from lfda_stream.scene.tiles import corner, tiles
from lfda_stream.search import radon
from lfda_stream.search.faint_pass import TILE_OVERLAP, filtered_rows
from lfda_stream.search.image_search import reason_to_skip, search_image, tile_passes
from lfda_stream.search.paper_passes import PaperPass

if TYPE_CHECKING:
    import xarray as xr

CANDIDATE_FIELDS = ("x1", "y1", "x2", "y2", "fwhm_px", "snr", "flux", "found_by", "rejected_by")
RADON_ANGLES = 360


def stage_dataset(scene: Scene, params: Params, *, nanomaggies: bool = False) -> xr.Dataset:
    """The stages of all three passes, made by the code that `detect` runs.

    With ``PASS`` for ``bright`` or ``dim``, and ``N`` for a binning of 2, 4, 8 or 16:

    - ``image``, ``mask`` (y, x)
    - ``PASS_converted``, ``PASS_equalized``, ``dim_eroded``, ``PASS_dilated``, ``PASS_edges``,
      ``PASS_rectangle_image`` (y, x)
    - ``PASS_rectangles`` (PASS_rectangle, corner, xy)
    - ``PASS_hough``, ``PASS_rectangle_hough`` (theta, PASS_r): votes of the dilated and the rectangle image
    - ``PASS_lines``, ``PASS_rectangle_lines`` (PASS_line, r_theta): the two line sets; NaN where there are fewer
    - ``faint_N`` (y_N, x_N): the input of the Radon transform, in sigma; NaN where masked
    - ``faint_radon`` (radon_theta, radon_r): the highest S/N of any width among whole-frame lines near each
    - ``candidate_x1`` ... ``candidate_rejected_by`` (candidate): what the full method measured

    The attributes ``PASS_rejected_by`` name the check that failed: ``no_rectangles``, ``theta_spread``,
    ``theta_gap`` or ``r_gap``; they are empty for an accepted line. Others are ``noise`` and ``seeing_px``.
    Lines are x cos(theta) + y sin(theta) = r, in radians and px. An image larger than a tile is shown as one.
    """
    import xarray as xr

    if reason := reason_to_skip(scene):
        raise InputError(f"This frame is not searched ({reason}), so it has no stages. Choose another.", reason)
    height, width = scene.shape
    found = search_image(scene.original, scene.mask, params, nanomaggies=nanomaggies)  # on a scene that it may change
    frame = _dataset(
        {"image": (("y", "x"), scene.original), "mask": (("y", "x"), scene.mask)}
        | {
            f"candidate_{name}": ("candidate", [getattr(c, name) for c in found.candidates])
            for name in CANDIDATE_FIELDS
        },
        coords={"y": np.arange(height), "x": np.arange(width)},
        attrs={"noise": found.noise, "seeing_px": found.seeing_px},
    )
    passes = tile_passes(scene, params, nanomaggies, (slice(0, height), slice(0, width)))
    parts = [frame, *map(_paper_stages, passes), *map(_layer_stage, scene.layers), _radon_space(scene.layers)]
    return xr.merge(parts, compat="no_conflicts", join="exact", combine_attrs="no_conflicts")


def _dataset(variables: dict[str, Any], coords: dict[str, Any], attrs: dict[str, Any] | None = None) -> xr.Dataset:
    import xarray as xr

    return xr.Dataset(variables, coords, attrs)


def _paper_stages(step: PaperPass) -> xr.Dataset:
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


def _layer_stage(layer: Layer) -> xr.Dataset:
    dims = (f"y_{layer.step}", f"x_{layer.step}")
    centres = {
        dim: to_pixels(np.arange(size), layer.step).real for dim, size in zip(dims, layer.value.shape, strict=True)
    }
    return _dataset({f"faint_{layer.step}": (dims, np.where(layer.weight > 0, layer.score, np.nan))}, centres)


def _radon_space(layers: list[Layer]) -> xr.Dataset:
    """The search keeps only its transforms' peaks; this redraws all of their whole-frame lines on one grid."""
    reach = math.hypot(*layers[0].value.shape) * layers[0].step
    r_step = max(4.0, reach / 600)
    half = math.ceil(reach / r_step)
    space = np.full((RADON_ANGLES, 2 * half + 1), np.nan, np.float32)
    for layer in layers:
        for tile in tiles(layer.value.shape, radon.MAX_ROWS, TILE_OVERLAP):
            for transposed, rows in enumerate(filtered_rows(layer.score[tile])):
                snr, start, end = radon.whole_lines(rows)
                if transposed:
                    start, end = 1j * start.conj(), 1j * end.conj()
                theta = np.angle(1j * (end - start)) % np.pi
                r = (to_pixels(start + corner(tile), layer.step) * np.exp(-1j * theta)).real
                angle = np.minimum((theta / np.pi * RADON_ANGLES).astype(int), RADON_ANGLES - 1)
                np.fmax.at(space, (angle, np.rint(r / r_step).astype(int) + half), snr)
    axes = {
        "radon_theta": (np.arange(RADON_ANGLES) + 0.5) * np.pi / RADON_ANGLES,
        "radon_r": np.arange(-half, half + 1) * r_step,
    }
    return _dataset({"faint_radon": (tuple(axes), space)}, axes)
