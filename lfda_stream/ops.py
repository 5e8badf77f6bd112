"""The array operations of Bektešević & Vinković (2017, MNRAS 471, 2626), each pure and vectorised over a tile."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from numba import njit

from lfda_stream.core.arrays import Flags, Image, Image8, Mask, Vector

CONTOUR_MODES = {"list": cv2.RETR_LIST, "external": cv2.RETR_EXTERNAL, "ccomp": cv2.RETR_CCOMP, "tree": cv2.RETR_TREE}
CONTOUR_METHODS = {
    "none": cv2.CHAIN_APPROX_NONE,
    "simple": cv2.CHAIN_APPROX_SIMPLE,
    "tc89_l1": cv2.CHAIN_APPROX_TC89_L1,
    "tc89_kcos": cv2.CHAIN_APPROX_TC89_KCOS,
}
HOUGH_ANGLES = 180


def to_uint8(tile: Image, mask: Mask, min_flux: float = 0.0, add_flux: float = 0.0) -> Image8:
    """Convert a tile to 8 bits, with its masked and faint pixels set to zero.

    Parameters
    ----------
    tile : 2-D array of float32
        The sky-subtracted image, nanomaggies.
    mask : 2-D array of uint8
        Pixels that are not zero here are set to zero.
    min_flux : float
        So are those below this, nanomaggies.
    add_flux : float
        Added to the others before they are rounded, nanomaggies.

    Returns
    -------
    2-D array of uint8
        The rounded values, at most 255.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> tile, mask = np.float32([[0.01, 0.04, 2.2, 900]]), np.uint8([[0, 0, 1, 0]])
    >>> ops.to_uint8(tile, mask, min_flux=0.03, add_flux=0.5).tolist()
    [[0, 1, 0, 255]]
    """
    return _to_uint8(tile, mask, np.float32(min_flux), np.float32(add_flux))


@njit(cache=True, nogil=True)
def _to_uint8(tile: Image, mask: Mask, min_flux: np.float32, add_flux: np.float32) -> Image8:
    """Do the work of `to_uint8` in one sweep; the same steps in numpy make four whole-frame temporaries."""
    result = np.empty(tile.shape, np.uint8)
    for y in range(tile.shape[0]):
        values, bits, row = tile[y], mask[y], result[y]
        for x in range(values.size):
            kept = (values[x] >= min_flux) & (values[x] > 0) & (bits[x] == 0)
            lifted = values[x] + add_flux if kept else np.float32(0)
            row[x] = np.int32(np.rint(lifted if lifted < 255 else np.float32(255)))
    return result


def equalize(image: Image8) -> Image8:
    """Equalize an image's histogram, exactly as `cv2.equalizeHist` does.

    That takes five times as long on these images, whose zeros all wait to be counted in one bin.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.

    Returns
    -------
    2-D array of uint8
        The image with the values that occur spread from 0 to 255.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.equalize(np.uint8([[0, 1, 1, 2]])).tolist()
    [[0, 170, 170, 255]]
    """
    counts = _histogram(image.reshape(-1))
    lowest = int(np.flatnonzero(counts)[0])
    if counts[lowest] == image.size:
        return image
    counts[lowest] = 0
    table = np.rint(np.cumsum(counts).astype(np.float32) * (np.float32(255) / np.float32(counts.sum())))
    return cv2.LUT(image, table.astype(np.uint8))


@njit(cache=True, nogil=True)
def _histogram(values: Vector) -> Vector:
    """Return the counts of 8-bit values, reading eight at a time so that runs of zeros cost little."""
    counts = np.zeros((8, 256), np.int64)
    whole = values.size // 8 * 8
    for word in values[:whole].view(np.uint64):
        if word:
            for byte in range(8):
                counts[byte, (word >> np.uint64(8 * byte)) & np.uint64(255)] += 1
    for value in values[whole:]:
        counts[0, value] += 1
    total = counts.sum(0)
    total[0] += values.size - total.sum()
    return total


def erode(image: Image8, side_px: int) -> Image8:
    """Erode an image, which removes whatever is smaller than a square.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.
    side_px : int
        The side of the square, px.

    Returns
    -------
    2-D array of uint8
        The minimum of the square around each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.erode(np.uint8([[0, 9, 9, 9, 0]]), 3).tolist()
    [[0, 0, 9, 0, 0]]
    """
    return cv2.erode(image, np.ones((side_px, side_px), np.uint8))


def dilate(image: Image8, side_px: int) -> Image8:
    """Dilate an image, which thickens lines and closes their gaps.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.
    side_px : int
        The side of the square, px.

    Returns
    -------
    2-D array of uint8
        The maximum of the square around each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.dilate(np.uint8([[0, 0, 9, 0, 0]]), 3).tolist()
    [[0, 9, 9, 9, 0]]
    """
    return cv2.dilate(image, np.ones((side_px, side_px), np.uint8))


def occupied(image: Image8) -> tuple[Vector, Vector]:
    """Find the rows and columns within 2 px of a lit pixel. Without the others, edges keep their shapes.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.

    Returns
    -------
    rows, columns : arrays of int
        Their indices. An empty image keeps its first row and column.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> image = np.zeros((20, 20), np.uint8)
    >>> image[10, 0] = 255
    >>> [indices.tolist() for indices in ops.occupied(image)]
    [[8, 9, 10, 11, 12], [0, 1, 2]]
    """
    near = (np.convolve(image.max(axis) > 0, np.ones(5))[2:-2] for axis in (1, 0))
    rows, columns = (np.flatnonzero(lit) if lit.any() else np.arange(1) for lit in near)
    return rows, columns


@njit(cache=True, nogil=True)
def take(image: Image8, rows: Vector, columns: Vector) -> Image8:
    """Select rows and columns of an image, as ``image[np.ix_(rows, columns)]`` does, but several times faster.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.
    rows, columns : arrays of int
        The indices to keep, in rising order.

    Returns
    -------
    2-D array of uint8
        The smaller image.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.take(np.uint8([[1, 2, 3], [4, 5, 6]]), np.array([1]), np.array([0, 2])).tolist()
    [[4, 6]]
    """
    if rows.size * columns.size == image.size:
        return image
    result = np.empty((rows.size, columns.size), np.uint8)
    for y in range(rows.size):
        source, target = image[rows[y]], result[y]
        for x in range(columns.size):
            target[x] = source[np.uint64(columns[x])]
    return result


def edges(image: Image8) -> Image8:
    """Find an image's edges with Canny's detector, at the thresholds 0 and 255.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.

    Returns
    -------
    2-D array of uint8
        255 on the edges, and 0 elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.edges(np.uint8([[0, 0, 0, 255, 255, 255]] * 3))[1].tolist()
    [0, 0, 255, 0, 0, 0]
    """
    return cv2.Canny(image, 0, 255)


def contours(edge_image: Image8, mode: str, method: str) -> Sequence[Vector]:
    """Trace the contours of an image of edges.

    Parameters
    ----------
    edge_image : 2-D array of uint8
        The result of `edges`.
    mode : str
        Which contours are traced: a key of `CONTOUR_MODES`.
    method : str
        How they are approximated: a key of `CONTOUR_METHODS`.

    Returns
    -------
    sequence of arrays
        The (x, y) of each contour's points, with the shape (point, 1, 2).

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> [box] = ops.contours(np.pad(np.ones((2, 9), np.uint8), 1), "list", "simple")
    >>> box[:, 0].tolist()
    [[1, 1], [1, 2], [9, 2], [9, 1]]
    """
    return cv2.findContours(edge_image, CONTOUR_MODES[mode], CONTOUR_METHODS[method])[0]


def slender(outlines: Sequence[Vector], min_elongation: float) -> list[Vector]:
    """Drop the contours that are too plump for an elongated rectangle, which spares fitting nine in ten.

    Parameters
    ----------
    outlines : sequence of arrays
        The result of `contours`.
    min_elongation : float
        The least length over width of a rectangle.

    Returns
    -------
    list of arrays
        The contours that may be that elongated.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> square, bar = (np.int32([[0, 0], [0, 4], [length, 4], [length, 0]]) for length in (4, 40))
    >>> len(ops.slender([square, bar], 5))
    1
    """
    if not outlines:
        return []
    ends = np.cumsum(np.fromiter(map(len, outlines), np.int64))
    limits = _elongation_limits(np.concatenate(outlines).reshape(-1, 2), ends)
    return [outlines[index] for index in np.flatnonzero(limits >= min_elongation).tolist()]


@njit(cache=True, nogil=True)
def _elongation_limits(points: Vector, ends: Vector) -> Vector:
    """Return the most that each contour's rectangle can be elongated; `ends` are where each contour's points end.

    No rectangle is longer than its points' diagonal, or smaller than the area between four of them.
    """
    limits = np.empty(ends.size)
    for index in range(ends.size):
        outline = points[ends[index - 1] if index else 0 : ends[index]]
        x, y = outline[:, 0], outline[:, 1]
        a = b = c = d = 0  # the points furthest towards the four corners
        for k in range(x.size):
            a, c = k if x[k] + y[k] < x[a] + y[a] else a, k if x[k] + y[k] > x[c] + y[c] else c
            b, d = k if x[k] - y[k] < x[b] - y[b] else b, k if x[k] - y[k] > x[d] - y[d] else d
        area = abs((x[c] - x[a]) * (y[d] - y[b]) - (y[c] - y[a]) * (x[d] - x[b])) / 2
        limits[index] = ((x.max() - x.min()) ** 2 + (y.max() - y.min()) ** 2) / max(area, 1e-9)
    return limits


def elongated_rectangles(outlines: Sequence[Vector], min_side_px: float, min_elongation: float) -> Vector:
    """Fit a minimum-area rectangle to each contour, and keep those that could be part of a line.

    Parameters
    ----------
    outlines : sequence of arrays
        The result of `contours`.
    min_side_px : float
        The shorter side must exceed this, px.
    min_elongation : float
        The length over the width must exceed this.

    Returns
    -------
    array of shape (rectangle, 4, 2)
        The (x, y) of the corners.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> square, bar = (np.int32([[0, 0], [0, 4], [length, 4], [length, 0]]) for length in (4, 40))
    >>> ops.elongated_rectangles([square, bar], 1, 5).shape
    (1, 4, 2)
    """
    corners = []
    for rectangle in map(cv2.minAreaRect, outlines):
        short, long = sorted(rectangle[1])
        if short > min_side_px and long / short > min_elongation:
            corners.append(cv2.boxPoints(rectangle))
    return np.array(corners, np.float32).reshape(-1, 4, 2)


def draw_rectangles(rectangles: Vector, shape: tuple[int, ...]) -> Image8:
    """Draw filled rectangles on an empty image.

    Parameters
    ----------
    rectangles : array of shape (rectangle, 4, 2)
        The result of `elongated_rectangles`.
    shape : tuple of int
        The numbers of rows and columns of the image.

    Returns
    -------
    2-D array of uint8
        255 inside the rectangles, and 0 elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.draw_rectangles(np.float32([[[1, 0], [2, 0], [2, 1], [1, 1]]]), (2, 4)).tolist()
    [[0, 255, 255, 0], [0, 255, 255, 0]]
    """
    image = np.zeros(shape, np.uint8)
    for corners in rectangles.astype(np.int32):
        cv2.fillPoly(image, [corners], (255,))  # one call for all would leave their overlaps empty
    return image


def hough_votes(image: Image8, step_px: float, angles: Flags | slice = slice(None)) -> Image:
    """Compute the Hough transform: the number of lit pixels on each line x cos(theta) + y sin(theta) = r.

    The counts are those of `cv2.HoughLines`, which votes pixel by pixel and hides its accumulator. Dilated
    images are made of long runs of lit pixels, and voting run by run is several times faster.

    Parameters
    ----------
    image : 2-D array of uint8
        The image.
    step_px : float
        The step in r, px.
    angles : array of bool or slice, optional
        Which of the 180 whole degrees of theta to compute.

    Returns
    -------
    2-D array of int
        The counts, indexed [theta, r]. The middle column is r = 0.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> image = np.zeros((50, 50), np.uint8)
    >>> image[20] = 255
    >>> int(ops.hough_votes(image, 1)[90].max())
    50
    """
    # OpenCV adds its angles up in single precision; doing the same puts every pixel in the same bin.
    steps = np.full(HOUGH_ANGLES, math.pi / HOUGH_ANGLES, np.float32)
    steps[0] = 0
    theta = np.cumsum(steps)[angles].astype(np.float64)
    cos, sin = ((f(theta) * (np.float32(1) / np.float32(step_px))).astype(np.float32) for f in (np.cos, np.sin))
    return _vote(_runs(image), cos, sin, math.ceil(math.hypot(*image.shape) / step_px) + 1)


@njit(cache=True, nogil=True)
def _runs(image: Image8) -> Vector:
    """Return a row of (y, first x, last x) for each horizontal run of lit pixels."""
    runs = []
    for y in range(image.shape[0]):
        row = image[y]
        any_lit = np.uint8(0)
        for x in range(row.size):
            any_lit |= row[x]
        x = 0 if any_lit else row.size
        while x < row.size:
            if row[x]:
                first = x
                while x < row.size and row[x]:
                    x += 1
                runs.append((y, first, x - 1))
            x += 1
    table = np.empty((len(runs), 3), np.int64)
    for index, run in enumerate(runs):
        table[index] = run
    return table


@njit(cache=True, nogil=True)
def _vote(runs: Vector, cos: Vector, sin: Vector, middle: int) -> Image:
    """Return the Hough transform of `_runs`. `cos` and `sin` are divided by the step, and `middle` is r = 0."""
    votes = np.zeros((cos.size, 2 * middle + 1), np.int32)
    for angle in range(cos.size):
        slope, counts = cos[angle], votes[angle]
        direction = 1 if slope > 0 else -1
        px_per_bin = 1.0 / slope
        for run in range(len(runs)):
            x, last = int(runs[run, 1]), int(runs[run, 2])
            base = np.float32(runs[run, 0]) * sin[angle]
            r, last_r = _bin(x, slope, base), _bin(last, slope, base)
            while r != last_r:
                # Guess where the run leaves this bin, then let the exact rounding settle it.
                leave = max(x, int((r + 0.5 * direction - base) * px_per_bin))
                while leave > x and _bin(leave - 1, slope, base) != r:
                    leave -= 1
                while _bin(leave, slope, base) == r:
                    leave += 1
                counts[middle + r] += leave - x
                x, r = leave, r + direction
            counts[middle + r] += last - x + 1
    return votes


@njit(cache=True, inline="always")
def _bin(x: int, slope: np.float32, base: np.float32) -> int:
    return int(np.rint(np.float32(x) * slope + base))


def strongest_lines(votes: Image, step_px: float, count: int) -> Vector:
    """Find the highest local maxima of a Hough transform. Ties are broken as OpenCV breaks them.

    Parameters
    ----------
    votes : 2-D array
        The result of `hough_votes`, for all angles.
    step_px : float
        Its step in r, px.
    count : int
        The most lines to return.

    Returns
    -------
    array of shape (line, 2)
        The r (px) and theta (radians) of each line, strongest first.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> image = np.zeros((200, 200), np.uint8)
    >>> image[20] = 255
    >>> ops.strongest_lines(ops.hough_votes(image, 1), 1, 1).round(2).tolist()
    [[20.0, 1.57]]
    """
    around = np.pad(votes, 1)
    peak = (votes > 1) & (votes > around[1:-1, :-2]) & (votes >= around[1:-1, 2:])
    peak &= (votes > around[:-2, 1:-1]) & (votes >= around[2:, 1:-1])
    angle, r = np.nonzero(peak)
    best = np.argsort(-votes[angle, r], kind="stable")[:count]
    return np.column_stack([(r[best] - votes.shape[1] // 2) * step_px, angle[best] * math.pi / HOUGH_ANGLES])


def unwrap_lines(lines: Vector, theta: float) -> Vector:
    """Write lines in the form whose angle is nearest to a given one: (r, t) and (-r, t + pi) are one line.

    Parameters
    ----------
    lines : array of shape (line, 2)
        The r (px) and theta (radians) of each line.
    theta : float
        The angle, radians.

    Returns
    -------
    array of shape (line, 2)
        The same lines, which can now be averaged.

    Examples
    --------
    >>> import numpy as np
    >>> from lfda_stream import ops
    >>> ops.unwrap_lines(np.array([[-40, 3.13]]), 0).round(2).tolist()
    [[40.0, -0.01]]
    """
    turns = np.rint((lines[:, 1] - theta) / math.pi)
    return np.column_stack([np.where(turns % 2, -lines[:, 0], lines[:, 0]), lines[:, 1] - turns * math.pi])
