"""Grouping the trails that one object drew, in several frames or detectors, into an event.

Comparing all pairs would take too long for a survey. A k-d tree picks each trail's nearest neighbours instead, so
the time grows as n log n in any crowd, and `arcs.compare` then tests those pairs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, Comparison, compare
from lfda_stream.events.detection import Detection
from lfda_stream.events.motion_links import motion_links

_NEIGHBOURS = 24  # in time, place and direction, with which each trail is compared for a link
_NEIGHBOURS_FOR_FIXED = 8  # in place alone; fewer, because one repeat is enough to show that a line is fixed
_POLE_SCALE = 0.1  # radians between two great circles that count as much as the largest gap in angle or time
_TREE_TOLERANCE = 0.5  # a neighbour may be this fraction farther than the true one, which is quick in many dimensions
_PAIRS_AT_ONCE = 100_000  # bounds the memory of a comparison


class Links(NamedTuple):
    """The outcome of linking, with an entry for each detection."""

    event: Vector  # the index of the first detection of its event
    fixed: Flags  # it is something fixed on the sky, such as a galaxy or a star's spike


def link(detections: Sequence[Detection], params: EventParams) -> Links:
    """Group the trails that lie on one path, and whose exposures fit one steady motion along it.

    Pairs are joined in the order of their gaps, the smallest first. A trail without a WCS is an event of its own,
    unless video shows its motion, and so is a fixed one. Trails without a time are joined only within one exposure of
    one file.
    """
    arcs = Arcs.of(detections)
    on_sky = arcs.length > 0
    fixed = _find_fixed(arcs, np.flatnonzero(on_sky & np.isfinite(arcs.opens[:, 0])), params)
    arcs = _with_placeholder_times(arcs, detections, params)
    pairs = _likely_pairs(arcs, np.flatnonzero(on_sky & ~fixed), params)
    tests = _compare_pairs(arcs, pairs, params)
    links = pairs[tests.linked][np.argsort(tests.gap[tests.linked], kind="stable")]
    links = np.vstack([np.array(list(motion_links(detections)), int).reshape(-1, 2), links])
    return Links(_merge_into_events(len(arcs), links, forbidden=pairs[tests.near & tests.off_path]), fixed)


def _find_fixed(arcs: Arcs, among: Vector, params: EventParams) -> Flags:
    """Return whether each arc is seen again at the same place at another time. Only the indices `among` are tried."""
    ends = arcs.ends[among]
    pairs = among[_neighbour_pairs(ends.reshape(-1, 6), ends[:, ::-1].reshape(-1, 6), _NEIGHBOURS_FOR_FIXED)]
    fixed = np.zeros(len(arcs), bool)
    fixed[pairs[_compare_pairs(arcs, pairs, params).fixed]] = True
    return fixed


def _with_placeholder_times(arcs: Arcs, detections: Sequence[Detection], params: EventParams) -> Arcs:
    """Return the arcs with a moment for each undated exposure, ten times the longest gap from any other."""
    opens, closes = arcs.opens.copy(), arcs.closes.copy()
    exposures: dict[tuple[str, int], int] = {}
    for index in np.flatnonzero(np.isnan(opens[:, 0])).tolist():
        info = detections[index].info
        number = exposures.setdefault((info.path, info.plane), len(exposures) + 1)
        opens[index] = closes[index] = -10 * params.max_gap_s * number
    return replace(arcs, opens=opens, closes=closes)


def _likely_pairs(arcs: Arcs, among: Vector, params: EventParams) -> Vector:
    """Return the pairs of the indices `among` that are neighbours in time, place and direction, with shape (n, 2).

    Each arc becomes a point in seven dimensions: its mid-time, its middle and its pole, each in units of the largest
    gap. Middles lie farther apart than the gaps between ends, by up to the longest exposure and the longest arc, so
    the search radius adds those. Poles may differ by two units.
    """
    arcs = arcs[among]
    if not len(arcs):
        return np.empty((0, 2), int)
    time = (arcs.opens + arcs.closes).mean(axis=1, keepdims=True) / 2 / params.max_gap_s
    place = arcs.middle / math.radians(params.max_gap_deg)
    pole = arcs.pole / _POLE_SCALE
    radius_in_time = 1 + (arcs.closes.max(axis=1) - arcs.opens.min(axis=1)).max() / params.max_gap_s
    radius = math.hypot(radius_in_time, 1 + math.degrees(arcs.length.max()) / params.max_gap_deg, 2)
    return among[_neighbour_pairs(np.hstack([time, place, pole]), np.hstack([time, place, -pole]), _NEIGHBOURS, radius)]


def _neighbour_pairs(points: Floats, reversed_points: Floats, count: int, radius: float = np.inf) -> Vector:
    """Return the indices that pair each point with its `count` nearest others within `radius`, each pair once.

    A trail has no direction, so it is also in the tree with its ends exchanged, as a row of `reversed_points`.
    """
    total = len(points)
    if total <= count // 2:  # all are neighbours, and importing scipy would take longer than comparing them
        return np.column_stack(np.triu_indices(total, 1))
    from scipy.spatial import KDTree

    tree = KDTree(np.vstack([points, reversed_points]))
    distances, found = tree.query(points, count + 1, eps=_TREE_TOLERANCE, distance_upper_bound=radius)
    rows, columns = np.nonzero(np.isfinite(distances))
    low, high = np.sort([rows, found[rows, columns] % total], axis=0)
    return np.stack(np.divmod(np.unique((low * total + high)[low < high]), total), axis=1)


def _compare_pairs(arcs: Arcs, pairs: Vector, params: EventParams) -> Comparison:
    """Compare the two arcs of each pair of indices, a batch at a time."""
    batches = np.array_split(pairs, 1 + len(pairs) // _PAIRS_AT_ONCE)
    comparisons = [compare(arcs[batch[:, 0]], arcs[batch[:, 1]], params) for batch in batches]
    return Comparison(*map(np.concatenate, zip(*comparisons, strict=True)))


def _merge_into_events(count: int, links: Vector, forbidden: Vector) -> Vector:
    """Merge the linked pairs in their order, and return the lowest index in the event of each of `count` trails.

    This is a union-find that skips any merger that would put a `forbidden` pair into one event. It keeps two
    parallel trails apart: their distant pieces can pass for one path, but the pieces that lie side by side cannot.
    """
    parent = list(range(count))
    conflicts: dict[int, set[int]] = {index: set() for index in np.unique(links).tolist()}
    for one, other in forbidden[np.isin(forbidden, links).all(axis=1)].tolist():
        conflicts[one].add(other)
        conflicts[other].add(one)

    def root_of(index: int) -> int:
        while parent[index] != index:
            parent[index] = parent[parent[index]]
            index = parent[index]
        return index

    for pair in links.tolist():
        root, absorbed = sorted(map(root_of, pair))
        if root != absorbed and absorbed not in conflicts[root]:
            parent[absorbed] = root
            for index in conflicts.pop(absorbed):
                conflicts[index].remove(absorbed)
                conflicts[index].add(root)
                conflicts[root].add(index)
    return np.array([root_of(index) for index in range(count)], int)
