"""The outline of the pixels that hold data, which shows how registration has turned a frame."""

import cv2
import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.scene.segment import Segment

_LEAST_SHARE = 0.25  # of the image's shorter side: the straight pieces of a fisheye's outline are shorter
_LEAST_FILLED = 0.2  # of the image; a frame four times as long as wide, turned by 45 degrees, fills 0.32
_STRAIGHT_BINS = 2.0
_SQUARE = 0.02  # radians


def turned_rows(valid: Flags) -> complex | None:
    """The direction of the detector's rows or columns, if two slanted sides of the data agree on one."""
    if valid[[0, 0, -1, -1], [0, -1, 0, -1]].sum() > 2 or valid.mean() < _LEAST_FILLED:
        return None
    solid = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    outline = max(cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0], key=len)
    long = [side for side in _sides(outline) if side.size > _LEAST_SHARE * min(valid.shape)]
    lines = [Segment.through(side[side.size // 10 : -side.size // 10]) for side in long]
    slanted = sorted((line for line in lines if line.axis_drift > _STRAIGHT_BINS), key=lambda line: -line.length)
    if len(slanted) < 2 or slanted[1].drift_from(slanted[0].direction) > _SQUARE * slanted[1].length:
        return None
    return slanted[0].direction


def _sides(outline: Vector) -> list[Vector]:
    """The points (x + iy) of each straight stretch of a closed contour."""
    points = outline[:, 0] @ [1, 1j]
    corners = np.flatnonzero(np.isin(points, cv2.approxPolyDP(outline, _STRAIGHT_BINS, True)[:, 0] @ [1, 1j]))
    return np.split(np.roll(points, -corners[0]), corners[1:] - corners[0])
