"""What a store has made of some files before, and so which of them are to be ingested now."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lfda_stream.core.errors import Failure
from lfda_stream.core.urls import is_url
from lfda_stream.store.originals import is_unchanged
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import read_shard, stored_ids


class Tried(NamedTuple):
    """What a file gives when it is read without being stored."""

    frame_ids: set[str]
    failure: Failure | None


TryFiles = Callable[[Sequence[str]], Sequence[Tried | None]]  # None for a file that was not tried


@dataclass
class History:
    """Where some files stand in a store."""

    wanted: set[str]  # those to plan
    met: set[str] = field(default_factory=set)  # those that some shard has had before
    shards: list[int] = field(default_factory=list)  # those that hold any of the files and are still to ingest
    stored: int = 0  # files that are ingested already
    stored_otherwise: int = 0  # files that were planned with another catalogue
    failures: list[Failure] = field(default_factory=list)  # of files that it would be no use to plan


class _Doubt(NamedTuple):
    """A file that failed, or has changed, and the shards that may hold its frames."""

    shards: list[int]
    failed: bool


def review(store: Store, shards: range, paths: set[str], template: ShardPlan, try_files: TryFiles) -> History:
    """Look up each file's last attempt. A file in doubt is tried first, so that it adds no shard for nothing."""
    history, doubts = History(set(paths)), dict[str, _Doubt]()
    unseen = set(paths)
    for shard in reversed(shards):
        plan = store.plan(shard)
        given = [path for path in plan.paths if path in unseen]
        history.met.update(given)
        if not given or plan.options.hdu != template.options.hdu:
            continue
        unseen.difference_update(given)
        history.wanted.difference_update(given)
        if plan.options != template.options:
            history.stored_otherwise += len(given)
        if summary := store.summary(shard):
            doubts |= _review_shard(store, shard, plan, summary, given, history)
        else:
            history.shards.insert(0, shard)
    _settle(store, doubts, try_files, history)
    return history


def _review_shard(
    store: Store, shard: int, plan: ShardPlan, summary: ShardSummary, given: list[str], history: History
) -> dict[str, _Doubt]:
    fingerprints = dict(zip(plan.paths, summary.files, strict=False))
    failed = {failure.path for failure in summary.failures}
    lacking = _lacking(store, shard, plan, summary)
    doubts = {}
    for path in given:
        if path in failed or _has_changed(path, fingerprints.get(path, [])):
            doubts[path] = _Doubt([*plan.twins, shard], path in failed)
        elif path in lacking:
            history.wanted.add(path)
        else:
            history.stored += 1
    return doubts


def _lacking(store: Store, shard: int, plan: ShardPlan, summary: ShardSummary) -> set[str]:
    """The files that were passed over as copies, if the frames that they repeated are no longer in the store."""
    if not summary.repeats:
        return set()
    if not summary.repeated:  # format 1 does not say which they were
        return set(plan.paths)
    held = stored_ids(store, [*plan.twins, shard])
    return {path for path, frame_ids in summary.repeated.items() if not held.issuperset(frame_ids)}


def _has_changed(path: str, stored: list[int]) -> bool:
    if is_url(path):
        return False  # asking would take a request for each file of the archive
    try:
        status = Path(path).stat()
    except OSError:
        return False  # a file may be deleted once it is stored
    return [status.st_size, status.st_mtime_ns] != stored[:2] and not is_unchanged(path, stored)


def _settle(store: Store, doubts: dict[str, _Doubt], try_files: TryFiles, history: History) -> None:
    @functools.lru_cache(maxsize=8)
    def frames_in(shard: int) -> dict[str, str]:
        return {frame.frame_id: frame.info.path for frame in read_shard(store, shard, headers=False)}

    for (path, doubt), tried in zip(doubts.items(), try_files(list(doubts)), strict=True):
        if tried is None:
            if doubt.failed:
                history.wanted.add(path)
            else:
                history.failures.append(_changed(path))
            continue
        held = {frame_id: source for shard in doubt.shards for frame_id, source in frames_in(shard).items()}
        own = {frame_id for frame_id, source in held.items() if source == path}
        if not doubt.failed and not own <= tried.frame_ids:
            history.failures.append(_changed(path))
        elif tried.failure and tried.frame_ids <= held.keys():
            history.failures.append(tried.failure)
        else:
            history.wanted.add(path)  # it is mended, or was caught half-written and has only gained


def _changed(path: str) -> Failure:
    remedy = "The store keeps the old frame. Ingest the new one under another name, or into a new store."
    return Failure(path, "changed file", f"{path} has changed since it was stored. {remedy}")
