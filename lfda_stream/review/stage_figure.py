"""The figure of every stage of one frame's search, which the show command writes.

It has five rows: the frame with its candidates, the shape pass, the faint pass, and the paper's bright and dim passes.
In this module `stages` is a Dataset as `lfda_stream.stages` returns it, `flat` is the image with its sky subtracted,
and `ranked` holds the trails by falling S/N and then the rejected candidates.
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from lfda_stream.core.arrays import CATALOG_OBJECT, IMAGE_SOURCE, INVALID, Image, Mask
from lfda_stream.core.params import FaintParams, Params
from lfda_stream.image.geometry import Segment
from lfda_stream.review import pictures
from lfda_stream.search.trail import Trail

ACCEPTED, REJECTED, INK = "#38d6ff", "#ffab4d", "#1b2230"  # distinct to colour-blind eyes too
ACCEPTED_TEXT, REJECTED_TEXT = "#0a6f96", "#a35200"
MASK_COLOURS = {
    "catalogue object": (CATALOG_OBJECT, (0.25, 0.55, 1.0)),
    "source in the image": (IMAGE_SOURCE, (0.2, 0.8, 0.45)),
    "invalid": (INVALID, (0.95, 0.25, 0.3)),
}
PAPER_STEP_TITLES = {
    "converted": "8 bits",
    "equalized": "equalised",
    "eroded": "eroded",
    "dilated": "dilated",
    "edges": "Canny edges",
    "rectangle_image": "rectangles, line sets",
}
PAPER_VERDICTS = {
    "": "a line is accepted",
    "no_rectangles": "no line, since no outline is long and thin enough (no_rectangles)",
    "theta_spread": "no line, since the strongest Hough lines of one image are not parallel (theta_spread)",
    "theta_gap": "no line, since the two images' Hough lines differ in angle (theta_gap)",
    "r_gap": "no line, since the two images' Hough lines lie too far apart (r_gap)",
}
SHAPE_KINDS = {"ridge": ("ridges", "#7dff8a"), "chain": ("flashes", "#ff5fa2"), "star": ("trailed stars", "#ffe14d")}
MAX_CANDIDATES_SHOWN = 12
_OF_THE_FRAME = "frame"  # the label of the panels whose axes are the frame's pixels
SMALL_SIDE = 512  # px of the pictures in the smaller panels


def stage_figure(stages: xr.Dataset, candidates: Sequence[Trail], params: Params, title: str) -> Figure:
    """Return the figure of a frame's `stages`, with its accepted and rejected `candidates` marked and listed."""
    ranked = sorted(candidates, key=lambda trail: (bool(trail.rejected_by), -np.nan_to_num(trail.snr)))
    figure = Figure(figsize=(18, 19.5), dpi=130, layout="constrained")
    figure.suptitle(title, fontsize=16, weight="bold", parse_math=False)
    rows = figure.add_gridspec(5, height_ratios=[6.7, 4.2, 3.9, 2.3, 2.3])
    overview, shape, faint, bright, dim = (figure.add_subfigure(rows[row]) for row in range(5))
    flat = pictures.subtract_sky(stages.image.values, stages.mask.values)
    _draw_overview(overview, flat, ranked)
    _draw_shape_pass(shape, stages, flat, ranked, params)
    _draw_faint_pass(faint, stages, flat, ranked, params)
    _draw_paper_pass(bright, stages, "bright")
    _draw_paper_pass(dim, stages, "dim")
    return figure


def skipped_figure(image: Image, mask: Mask, title: str) -> Figure:
    """Return a figure of the pixels and the mask of a frame that the search skips, and that so has no stages."""
    figure = Figure(figsize=(12, 5.5), dpi=130, layout="constrained")
    figure.suptitle(title, fontsize=14, weight="bold", parse_math=False)
    pixels, masked = figure.subplots(1, 2)
    flat = pictures.subtract_sky(image, mask)
    finite = image[np.isfinite(image)]
    values = f"values from {finite.min():.6g} to {finite.max():.6g}" if finite.size else "no finite value"
    size = f"{image.shape[1]} x {image.shape[0]} px"
    draw_picture(pixels, pictures.frame_picture(flat), image.shape, f"The frame: {size}, {values}")
    _draw_mask(masked, flat, mask)
    return figure


def oriented(figure: Figure, top_down: bool) -> Figure:
    """Return a figure whose pictures of the frame have row 0 at the top, if that is where it belongs."""
    for axes in figure.axes:
        if top_down and axes.get_label() == _OF_THE_FRAME:
            axes.invert_yaxis()
    return figure


def draw_picture(axes: Axes, picture: Image, shape: tuple[int, ...], title: str, **style: object) -> None:
    """Draw a picture of any size over the pixel coordinates of a frame of this shape. `style` goes to `imshow`."""
    extent = (-0.5, shape[1] - 0.5, -0.5, shape[0] - 0.5)
    axes.imshow(picture, origin="lower", extent=extent, **{"cmap": "gray", "vmin": 0, "vmax": 255} | style)  # type: ignore[arg-type]
    axes.set_autoscale_on(False)
    axes.set_label(_OF_THE_FRAME)
    axes.set_title(title, fontsize=11, parse_math=False)


def draw_guide_lines(axes: Axes, trail: Trail, shape: tuple[int, ...]) -> None:
    """Mark a candidate by a line on each side: blue for a trail, and dashed orange if it was rejected."""
    colour, dashes = (REJECTED, (0, (4, 4))) if trail.rejected_by else (ACCEPTED, "-")
    for guide in pictures.guide_lines(trail, shape):
        axes.plot(guide[::2], guide[1::2], color=colour, linestyle=dashes, linewidth=0.9)


def _draw_overview(part: SubFigure, flat: Image, ranked: Sequence[Trail]) -> None:
    """Draw the frame twice: with the candidates marked and numbered, and unmarked but smoothed to show lines."""
    marked, lines = part.subplots(1, 2)
    shape = flat.shape
    draw_picture(marked, pictures.frame_picture(flat), shape, "The frame: trails in blue, rejected lines in orange")
    draw_picture(lines, pictures.line_picture(flat), shape, "Smoothed along lines of every direction, unmarked")
    for number, trail in enumerate(ranked, 1):
        if number <= MAX_CANDIDATES_SHOWN or not trail.rejected_by:
            draw_guide_lines(marked, trail, shape)
            _draw_number(marked, number, trail, shape)


def _draw_number(axes: Axes, number: int, trail: Trail, shape: tuple[int, ...]) -> None:
    """Write a candidate's number beside its middle, on the side that faces the frame's centre."""
    middles = [(np.mean(guide[::2]), np.mean(guide[1::2])) for guide in pictures.guide_lines(trail, shape)]
    near, far = sorted(middles, key=lambda point: math.dist(point, (shape[1] / 2, shape[0] / 2)))
    x, y = np.add(near, 0.4 * np.subtract(near, far))
    box = {"boxstyle": "round,pad=0.2", "color": REJECTED if trail.rejected_by else ACCEPTED}
    axes.text(x, y, str(number), ha="center", va="center", fontsize=9, color=INK, bbox=box, clip_on=True)


def _draw_shape_pass(part: SubFigure, stages: xr.Dataset, flat: Image, ranked: Sequence[Trail], params: Params) -> None:
    """Draw the crests of the image's ridges, the shapes that were proposed, and the list of all candidates."""
    crests, outlines, listing = part.subplots(1, 3)
    bold = cv2.dilate(np.log1p(stages.shape_crests.values), np.ones((1 + max(flat.shape) // 900,) * 2))
    draw_picture(crests, bold, flat.shape, "Shape pass: crests of ridges, at five scales", cmap="magma", vmax=3)
    draw_picture(outlines, pictures.frame_picture(flat, SMALL_SIDE) // 2, flat.shape, "The shapes proposed")
    shapes = np.column_stack([stages[f"shape_{name}"].values for name in ("x1", "y1", "x2", "y2", "bow_px")])
    for kind, (label, colour) in SHAPE_KINDS.items():
        of_kind = shapes[stages.shape_kind.values == kind]
        lines = [Segment(complex(x1, y1), complex(x2, y2), bow).sampled(17) for x1, y1, x2, y2, bow in of_kind]
        if lines:
            drawn = outlines.plot(np.real(lines).T, np.imag(lines).T, color=colour, linewidth=1)
            drawn[0].set_label(f"{label}: {len(lines)}")
    if stages.sizes["outline"]:
        outlines.legend(loc="lower left", fontsize=8)
    _list_candidates(listing, ranked, params.faint)
    for axes in (crests, outlines):
        axes.set(xticks=[], yticks=[])


def _draw_faint_pass(part: SubFigure, stages: xr.Dataset, flat: Image, ranked: Sequence[Trail], params: Params) -> None:
    """Draw the mask, the binned image that the faint pass searches, and its Radon transform."""
    mask, binned, radon = part.subplots(1, 3)
    _draw_mask(mask, flat, stages.mask.values)
    scores = stages.faint_4 if "faint_4" in stages else stages.faint_2
    binned.set_facecolor("#28405e")
    draw_picture(binned, scores.values, flat.shape, "Faint pass: binned, sources left out", vmin=-2, vmax=3)
    _draw_radon(radon, stages, ranked, params.faint.min_snr)
    for axes in (mask, binned):
        axes.set(xticks=[], yticks=[])


def _draw_mask(axes: Axes, flat: Image, mask: Mask) -> None:
    """Draw the frame with each kind of masked pixel tinted, and a legend of the fraction that each covers."""
    picture = np.repeat(pictures.frame_picture(flat, SMALL_SIDE)[..., None] / 255, 3, axis=2)
    keys = []
    for name, (bit, colour) in MASK_COLOURS.items():
        fraction = pictures.downsample((mask & bit != 0).astype(np.float32), SMALL_SIDE)[..., None]
        picture += 0.7 * fraction * (colour - picture)
        if fraction.any():
            keys.append(Patch(color=colour, label=f"{name}, {fraction.mean():.1%}"))
    draw_picture(axes, picture.clip(0, 1), mask.shape, "Mask" if keys else "Mask: empty")
    if keys:
        axes.legend(handles=keys, loc="lower left", fontsize=8)


def _draw_radon(axes: Axes, stages: xr.Dataset, ranked: Sequence[Trail], min_snr: float) -> None:
    """Draw the S/N of lines across the whole frame by angle and distance, with a ring at each listed candidate."""
    space = stages.faint_radon
    shown = _draw_line_space(axes, space, vmin=1, vmax=max(1.3 * min_snr, min(float(space.max()), 2 * min_snr)))
    axes.set(xlabel="theta, degrees", ylabel="r, px")
    axes.set_title("Radon space: S/N of whole lines", fontsize=11)
    axes.figure.colorbar(shown, ax=axes, pad=0.01).ax.axhline(min_snr, color=ACCEPTED)
    for trail in ranked[:MAX_CANDIDATES_SHOWN]:
        theta = (math.atan2(trail.y2 - trail.y1, trail.x2 - trail.x1) + math.pi / 2) % math.pi
        r = trail.x1 * math.cos(theta) + trail.y1 * math.sin(theta)
        _draw_ring(axes, r, theta, REJECTED if trail.rejected_by else ACCEPTED)


def _list_candidates(axes: Axes, ranked: Sequence[Trail], params: FaintParams) -> None:
    """Write a table of the first candidates, with their measurements and why any was rejected."""
    rows = [(f"{'':2} {'S/N':>6} {'FWHM':>5} {'length':>6}  {'pass':6} {'conf.':>5}  verdict", INK)]
    for number, trail in enumerate(ranked[:MAX_CANDIDATES_SHOWN], 1):
        numbers = f"{number:2} {trail.snr:6.1f} {trail.fwhm_px:5.1f} {trail.length_px:6.0f}  {trail.found_by:6}"
        colour = REJECTED_TEXT if trail.rejected_by else ACCEPTED_TEXT
        rows.append((f"{numbers} {trail.confidence:5.2f}  {trail.rejected_by or 'trail'}", colour))
    if len(ranked) > MAX_CANDIDATES_SHOWN:
        rows.append((f"and {len(ranked) - MAX_CANDIDATES_SHOWN} more: see `trails --all`", INK))
    if not ranked:
        rows = [("None: no line came near the threshold.", INK)]
    axes.set_axis_off()
    title = f"Candidates (a trail needs S/N {params.min_snr:g}, confidence {params.min_confidence:g})"
    axes.set_title(title, fontsize=11, loc="left")
    for line, (text, colour) in enumerate(rows):
        y = 0.98 - line / (MAX_CANDIDATES_SHOWN + 2)
        axes.text(0, y, text, va="top", family="monospace", fontsize=10, color=colour)


def _draw_paper_pass(part: SubFigure, stages: xr.Dataset, name: str) -> None:
    """Draw each step of the paper's pass `name`, "bright" or "dim", and its two Hough transforms with their lines."""
    check = stages.attrs[f"{name}_rejected_by"]
    colour = REJECTED_TEXT if check else ACCEPTED_TEXT
    part.suptitle(f"The paper's {name} pass: {PAPER_VERDICTS[check]}", x=0.005, ha="left", color=colour, weight="bold")
    panels = part.subplot_mosaic([[*PAPER_STEP_TITLES, "hough", "rectangle_hough"]])
    for step, title in PAPER_STEP_TITLES.items():
        panels[step].set(xticks=[], yticks=[])
        if f"{name}_{step}" in stages:
            pixels = stages[f"{name}_{step}"].values
            draw_picture(panels[step], _thumbnail(pixels), pixels.shape, title)
            _write_in_centre(panels[step], "" if pixels.any() else "nothing is left")
        else:
            panels[step].set_axis_off()
            _write_in_centre(panels[step], "no erosion\nin this pass")
    for prefix, of, colour in (("", "dilated", "#ff5fa2"), ("rectangle_", "rectangles", "#7dff8a")):
        hough, votes = panels[f"{prefix}hough"], stages[f"{name}_{prefix}hough"]
        _draw_line_space(hough, votes, vmin=0, vmax=max(float(votes.max()), 1))
        hough.set(xticks=[], yticks=[], box_aspect=0.73)
        hough.set_title(f"Hough of {of}", fontsize=11)
        for r, theta in stages[f"{name}_{prefix}lines"].dropna(f"{name}_line").values:
            _draw_ring(hough, r, theta, colour)
            nearest_to_origin = r * np.array([math.cos(theta), math.sin(theta)])
            direction = [-math.sin(theta), math.cos(theta)]
            x, y = (nearest_to_origin + np.outer([-1, 1], direction) * math.hypot(*stages.image.shape)).T
            panels["rectangle_image"].plot(x, y, color=colour, linewidth=0.6, linestyle=(0, (5, 5)))


def _write_in_centre(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="grey")


def _thumbnail(stage: Image) -> Image:
    """Return a small copy of an 8-bit image, on a fourth-root scale that keeps single lit pixels visible."""
    small = np.sqrt(np.sqrt(pictures.downsample(stage.astype(np.float32), SMALL_SIDE).clip(0)))
    return 255 * small / max(small.max(), 1)


def _draw_line_space(axes: Axes, space: xr.DataArray, *, vmin: float, vmax: float) -> AxesImage:
    """Draw an array that has a value for each line (theta, r), with theta in degrees on the horizontal axis."""
    theta, r = (space[dim].values for dim in space.dims)
    extent = (math.degrees(theta[0]), math.degrees(theta[-1]), r[0], r[-1])
    axes.set_facecolor("black")
    return axes.imshow(space.values.T, origin="lower", extent=extent, aspect="auto", cmap="magma", vmin=vmin, vmax=vmax)


def _draw_ring(axes: Axes, r: float, theta: float, colour: str) -> None:
    axes.plot(math.degrees(theta), r, "o", markersize=13, fillstyle="none", color=colour, scalex=False, scaley=False)
