"""Gather the pieces that one object drew into an event."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, Comparison, Sighting, compare

# Each trail is compared with this many of its nearest neighbours, so that the time grows as n log n in any crowd.
_NEIGHBOURS = 24
_NEIGHBOURS_FOR_FIXED = 8
_TURN = 0.1  # radians between two great circles that count as much as the largest gap in angle or time
_PAIRS_AT_ONCE = 100_000


class Links(NamedTuple):
    """For each sighting: the index of the first sighting of its event, and whether it is something fixed on the sky."""

    event: Vector
    fixed: Flags


def link(sightings: Sequence[Sighting], params: EventParams) -> Links:
    """Join trails that lie on one path and whose exposures fit one steady motion along it.

    A trail without a WCS is an event of its own, and so is a fixed one. Trails without a time are joined only
    within one exposure of one file.
    """
    arcs = Arcs.of(sightings)
    placed = arcs.length > 0
    fixed = _find_fixed(arcs, np.flatnonzero(placed & np.isfinite(arcs.opens[:, 0])), params)
    arcs = _with_made_up_times(arcs, sightings, params)
    pairs = _likely_pairs(arcs, np.flatnonzero(placed & ~fixed), params)
    verdict = _compare_pairs(arcs, pairs, params)
    links = pairs[verdict.linked][np.argsort(verdict.gap[verdict.linked], kind="stable")]
    return Links(_join(len(arcs), links, barred=pairs[verdict.near & verdict.astray]), fixed)


def _find_fixed(arcs: Arcs, among: Vector, params: EventParams) -> Flags:
    ends = arcs.ends[among]
    pairs = among[_nearest(ends.reshape(-1, 6), ends[:, ::-1].reshape(-1, 6), _NEIGHBOURS_FOR_FIXED)]
    fixed = np.zeros(len(arcs), bool)
    fixed[pairs[_compare_pairs(arcs, pairs, params).fixed]] = True
    return fixed


def _with_made_up_times(arcs: Arcs, sightings: Sequence[Sighting], params: EventParams) -> Arcs:
    """Give each undated exposure a moment that is far from all others."""
    opens, closes = arcs.opens.copy(), arcs.closes.copy()
    exposures: dict[tuple[str, int], int] = {}
    for index in np.flatnonzero(np.isnan(opens[:, 0])).tolist():
        info = sightings[index].info
        number = exposures.setdefault((info.path, info.plane), len(exposures) + 1)
        opens[index] = closes[index] = -10 * params.max_gap_s * number
    return replace(arcs, opens=opens, closes=closes)


def _likely_pairs(arcs: Arcs, among: Vector, params: EventParams) -> Vector:
    """Neighbours in time, place and direction."""
    arcs = arcs[among]
    if not len(arcs):
        return np.empty((0, 2), int)
    time = (arcs.opens + arcs.closes).mean(axis=1, keepdims=True) / 2 / params.max_gap_s
    place = arcs.middle / math.radians(params.max_gap_deg)
    pole = arcs.pole / _TURN
    # Middles lie farther apart than the gaps between ends, by up to the longest arc and the longest exposure.
    reach_in_time = 1 + (arcs.closes.max(axis=1) - arcs.opens.min(axis=1)).max() / params.max_gap_s
    reach = math.hypot(reach_in_time, 1 + math.degrees(arcs.length.max()) / params.max_gap_deg, 2)
    return among[_nearest(np.hstack([time, place, pole]), np.hstack([time, place, -pole]), _NEIGHBOURS, reach)]


def _nearest(points: Floats, reversed_points: Floats, count: int, reach: float = np.inf) -> Vector:
    """Each point paired with its nearest others, once. A trail has no direction, so it also stands reversed."""
    total = len(points)
    if total <= count // 2:  # all are neighbours, and importing scipy would take longer than comparing them
        return np.column_stack(np.triu_indices(total, 1))
    from scipy.spatial import KDTree

    # The search may be approximate, which keeps it quick in this many dimensions.
    distances, found = KDTree(np.vstack([points, reversed_points])).query(
        points, count + 1, eps=0.5, distance_upper_bound=reach
    )
    rows, columns = np.nonzero(np.isfinite(distances))
    low, high = np.sort([rows, found[rows, columns] % total], axis=0)
    return np.stack(np.divmod(np.unique((low * total + high)[low < high]), total), axis=1)


def _compare_pairs(arcs: Arcs, pairs: Vector, params: EventParams) -> Comparison:
    batches = np.array_split(pairs, 1 + len(pairs) // _PAIRS_AT_ONCE)
    verdicts = [compare(arcs[batch[:, 0]], arcs[batch[:, 1]], params) for batch in batches]
    return Comparison(*map(np.concatenate, zip(*verdicts, strict=True)))


def _join(count: int, links: Vector, barred: Vector) -> Vector:
    """Merge along the links in their order, but never so that a barred pair ends in one event.

    Far apart, the pieces of two parallel trails can pass for one path; side by side they cannot.
    """
    parent = list(range(count))
    shunned: dict[int, set[int]] = {index: set() for index in np.unique(links).tolist()}
    for one, other in barred[np.isin(barred, links).all(axis=1)].tolist():
        shunned[one].add(other)
        shunned[other].add(one)

    def first_of(index: int) -> int:
        while parent[index] != index:
            parent[index] = parent[parent[index]]
            index = parent[index]
        return index

    for pair in links.tolist():
        keeper, joiner = sorted(map(first_of, pair))
        if keeper != joiner and joiner not in shunned[keeper]:
            parent[joiner] = keeper
            for index in shunned.pop(joiner):
                shunned[index].remove(joiner)
                shunned[index].add(keeper)
                shunned[keeper].add(index)
    return np.array([first_of(index) for index in range(count)], int)
