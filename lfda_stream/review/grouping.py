"""Trails by where their data lie, so that each shard and each frame is read once."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from lfda_stream.events.detection import Detection

K = TypeVar("K")


def by_shard(trails: Iterable[Detection]) -> dict[int, list[Detection]]:
    """The trails of each shard."""
    return _grouped(trails, lambda found: found.shard)


def by_frame(trails: Iterable[Detection]) -> dict[str, list[Detection]]:
    """The trails of each frame."""
    return _grouped(trails, lambda found: found.frame_id)


def _grouped(trails: Iterable[Detection], key: Callable[[Detection], K]) -> dict[K, list[Detection]]:
    groups: dict[K, list[Detection]] = {}
    for found in trails:
        groups.setdefault(key(found), []).append(found)
    return groups
