"""The bright and dim passes of Bektešević & Vinković (2017), built from the operations in `lfda_stream.ops`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lfda_stream import ops
from lfda_stream.core.arrays import Image, Image8, Mask, Vector
from lfda_stream.core.lazy import lazy
from lfda_stream.core.params import BrightParams, DimParams, LineParams, Params
from lfda_stream.image.geometry import Segment, Tile, corner, map_tiles, tiles
from lfda_stream.image.scene import Scene

TILE_PX, TILE_OVERLAP_PX = 2200, 128  # an SDSS frame is one tile; the overlap is that of its neighbouring fields
SDSS_R_NOISE = 0.027  # nanomaggies: the band that the paper's thresholds suit
_BIN_SHIFTS = (0, -0.4, 0.4)  # of a Hough step: a bin's centre can lie outside the corner that the bin cuts off


class PaperLine(NamedTuple):
    """A line that a pass accepted, from edge to edge of its tile."""

    found_by: str
    segment: Segment
    slack_px: float  # how far off its ends may be


@dataclass(eq=False)
class PaperPass:
    """One pass over one tile. Each stage is computed when first asked for.

    So `detect`, which asks only for `accepted`, stops at the first failed check, and `stages` gets
    every array from the same code.
    """

    name: str
    enhanced: dict[str, Image8]  # the steps up to the paper's "processed image", in order
    params: LineParams

    @property
    def processed(self) -> Image8:
        """The paper's "processed image", which is the last of `enhanced`."""
        return self.enhanced["dilated"]

    @lazy
    def _packed_edges(self) -> tuple[Image8, Vector, Vector]:
        """The edges in the rows and columns that hold anything, which are few once the stars are masked."""
        rows, columns = ops.occupied(self.processed)
        return ops.edges(ops.take(self.processed, rows, columns)), rows, columns

    @property
    def edges(self) -> Image8:
        """Canny's edges of the processed image."""
        packed, rows, columns = self._packed_edges
        edges = np.zeros_like(self.processed)
        edges[np.ix_(rows, columns)] = packed
        return edges

    @lazy
    def rectangles(self) -> Vector:
        """The corners of the elongated rectangles around the edges' contours."""
        packed, rows, columns = self._packed_edges
        traced = ops.contours(packed, self.params.contours_mode, self.params.contours_method)
        outlines = ops.slender(traced, self.params.min_elongation)
        if packed.shape != self.processed.shape:
            outlines = [
                outline + np.array([columns[x] - x, rows[y] - y], np.int32)
                for outline in outlines
                for x, y in outline[0].tolist()
            ]
        return ops.elongated_rectangles(outlines, self.params.min_side_px, self.params.min_elongation)

    @lazy
    def rectangle_image(self) -> Image8:
        """An image of those rectangles, filled in."""
        return ops.draw_rectangles(self.rectangles, self.processed.shape)

    @lazy
    def rectangle_votes(self) -> Image:
        """The Hough transform of the rectangles."""
        return ops.hough_votes(self.rectangle_image, self.params.hough_step_px)

    @lazy
    def processed_votes(self) -> Image:
        """The Hough transform of the processed image."""
        return ops.hough_votes(self.processed, self.params.hough_step_px)

    @lazy
    def rectangle_lines(self) -> Vector:
        """The strongest lines of the rectangles, as rows of (r, theta)."""
        return ops.strongest_lines(self.rectangle_votes, self.params.hough_step_px, self.params.lines_in_set)

    @lazy
    def processed_lines(self) -> Vector:
        """The strongest lines of the processed image, as rows of (r, theta)."""
        return ops.strongest_lines(self.processed_votes, self.params.hough_step_px, self.params.lines_in_set)

    @property
    def accepted(self) -> bool:
        """Whether `rejected_by` is empty, often decided without the dense image's whole Hough transform."""
        may_pass = len(self.rectangles) and _agree(self.rectangle_lines, self.params) and not self._fails_early()
        return bool(may_pass) and not self.rejected_by

    def _fails_early(self) -> bool:
        """Return whether it fails by the votes at the angles that the checks could accept, and at a few others."""
        params, degrees = self.params, np.arange(ops.HOUGH_ANGLES)
        theta = ops.unwrap_lines(self.rectangle_lines, self.rectangle_lines[0, 1])[:, 1].mean()
        turn = (np.radians(degrees) - theta + np.pi / 2) % np.pi - np.pi / 2
        acceptable = np.abs(turn) <= params.max_theta_gap + params.max_theta_spread + 1e-6
        # A peak is known only with both its neighbours. Noise favours the diagonals.
        tried = acceptable | np.roll(acceptable, 1) | np.roll(acceptable, -1) | (degrees % 9 == 0)
        votes = np.zeros_like(self.rectangle_votes)
        votes[tried] = ops.hough_votes(self.processed, params.hough_step_px, tried)
        if votes.max() > votes[acceptable].max(initial=0):
            return True
        lines = ops.strongest_lines(votes, params.hough_step_px, votes.size)
        lines = lines[acceptable[np.rint(np.degrees(lines[:, 1])).astype(int)]]
        return bool(self._failed_check(lines[: params.lines_in_set]))

    @lazy
    def rejected_by(self) -> str:
        """The name of the first of the paper's checks that fails, if any."""
        if not len(self.rectangles):
            return "no_rectangles"
        if not _agree(self.rectangle_lines, self.params):
            return "theta_spread"
        return self._failed_check(self.processed_lines)

    def _failed_check(self, lines: Vector) -> str:
        return compare_sets(lines, self.rectangle_lines, self.params) if _agree(lines, self.params) else "theta_spread"


def _agree(lines: Vector, params: LineParams) -> bool:
    return len(lines) > 0 and np.ptp(ops.unwrap_lines(lines, lines[0, 1])[:, 1]) <= params.max_theta_spread


def compare_sets(lines: Vector, others: Vector, params: LineParams) -> str:
    """Return the name of the check that two sets of (r, theta) fail if their mean lines differ, and else nothing."""
    theta = lines[0, 1]
    r_gap, theta_gap = np.abs(ops.unwrap_lines(lines, theta).mean(0) - ops.unwrap_lines(others, theta).mean(0))
    if theta_gap > params.max_theta_gap:
        return "theta_gap"
    return "r_gap" if r_gap > params.max_r_gap_px else ""


def bright_pass(tile: Image, mask: Mask, params: BrightParams) -> PaperPass:
    """Return the bright pass, which keeps what survives rounding to 8 bits, and thickens it."""
    converted = ops.to_uint8(tile, mask)
    equalized = ops.equalize(converted)
    dilated = ops.dilate(equalized, params.dilate_px)
    return PaperPass("bright", {"converted": converted, "equalized": equalized, "dilated": dilated}, params)


def dim_pass(tile: Image, mask: Mask, params: DimParams) -> PaperPass:
    """Return the dim pass, which lifts faint pixels into 8 bits, and erodes the noise that came up with them."""
    converted = ops.to_uint8(tile, mask, params.min_flux, params.add_flux)
    equalized = ops.equalize(converted)
    # The kernels differ on purpose: erosion leaves a dim trail as scattered blobs, which must be rejoined.
    eroded = ops.erode(equalized, params.erode_px)
    dilated = ops.dilate(eroded, params.dilate_px)
    steps = {"converted": converted, "equalized": equalized, "eroded": eroded, "dilated": dilated}
    return PaperPass("dim", steps, params)


def paper_passes(tile: Image, mask: Mask, bright: BrightParams, dim: DimParams) -> Iterator[PaperPass]:
    """Yield both passes in the paper's order. The dim one is not begun until it is asked for."""
    yield bright_pass(tile, mask, bright)
    yield dim_pass(tile, mask, dim)


def tile_passes(scene: Scene, params: Params, nanomaggies: bool, tile: Tile) -> Iterator[PaperPass]:
    """Yield both passes over a tile of a scene. Other units are scaled so that their noise is that of SDSS's r band."""
    pixels = scene.image[tile] if nanomaggies else scene.in_sigma(tile) * np.float32(SDSS_R_NOISE)
    return paper_passes(np.ascontiguousarray(pixels), np.ascontiguousarray(scene.mask[tile]), params.bright, params.dim)


def paper_lines(scene: Scene, params: Params, nanomaggies: bool) -> list[PaperLine]:
    """Return the lines that the passes accept in a scene: at most one for each tile."""
    if not nanomaggies:
        _ = scene.flat  # once, before each thread would make it
    parts = tiles(scene.shape, TILE_PX, TILE_OVERLAP_PX)
    return [line for line in map_tiles(partial(_tile_line, scene, params, nanomaggies), parts, scene.threads) if line]


def _tile_line(scene: Scene, params: Params, nanomaggies: bool, tile: Tile) -> PaperLine | None:
    """Return the line of the first pass that accepts one in this tile."""
    for each in tile_passes(scene, params, nanomaggies, tile):
        if each.accepted:
            (r, theta), step_px = each.processed_lines[0], each.params.hough_step_px
            lines = (Segment.from_normal(r + shift * step_px, theta) for shift in _BIN_SHIFTS)
            if chord := next(filter(None, (line.chord(each.processed.shape) for line in lines)), None):
                return PaperLine(each.name, chord.moved(corner(tile)), step_px + math.radians(1) * chord.length)
    return None
