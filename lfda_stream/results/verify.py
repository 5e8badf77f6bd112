"""Checking a store for damage, and repairing it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.urls import quoted
from lfda_stream.core.wording import count
from lfda_stream.core.workers import Progress, count_jobs, counted, no_progress, run_tasks, ticker
from lfda_stream.results.following import pending_leads
from lfda_stream.results.gather import Searches
from lfda_stream.results.status import Caveats, detect_command, open_files_line
from lfda_stream.store.documents import DAMAGED, Damaged
from lfda_stream.store.inspection import Damage, Inspection, inspect_common, inspect_shard, lost_frame_failure
from lfda_stream.store.open_shard import close_abandoned, open_shard_failures
from lfda_stream.store.originals import PIXELS_GONE
from lfda_stream.store.repair import ensure_backup, repair_common, repair_shard
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store, StrPath


@dataclass
class VerifySummary:
    """What a check found. ``print`` it for the summary that the command shows.

    Attributes
    ----------
    frames : int
        The frames that were checked.
    repaired : list of str
        A line for each file that was damaged and is now sound, with its frames.
    failures : list of Failure
        The damage that remains, with a failure for each frame that cannot be read.
    """

    frames: int = 0
    repaired: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        state = f"{count(len(self.failures), 'fault')} found" if self.failures else "the store is sound"
        return "\n".join([*self.repaired, f"Checked {count(self.frames, 'frame')}: {state}.", *self.notes])


def verify_store(
    store: StrPath, *, repair: bool = False, jobs: int | None = None, progress: Progress = no_progress
) -> VerifySummary:
    """Check every file of a store, and on request repair what can be repaired.

    Parameters
    ----------
    store : path
        A store that `ingest_files` made.
    repair : bool
        Restore labels and masks from each shard's backup, and pixels from their FITS files. What cannot be had again
        is left as it is, and the other frames stay usable. Run nothing else on the store meanwhile.
    jobs, progress : optional
        As for `detect_store`.

    Returns
    -------
    VerifySummary
        The damage that remains is listed in its ``failures``.

    Examples
    --------
    >>> import lfda_stream
    >>> print(lfda_stream.verify_store("sky.zarr"))
    Checked 2 frames: the store is sound.
    """
    jobs, summary = count_jobs(jobs), VerifySummary()
    try:
        opened = Store.open(store)
    except Damaged as error:
        if not repair:
            summary.failures.append(error.as_failure())
            return summary
        Store(error.store).write_root()
        summary.repaired.append(f"Repaired {error.path}.")
        opened = Store.open(store)
    _verify_common(opened, repair, summary)
    summary.failures += close_abandoned(opened, without_locks=True) if repair else open_shard_failures(opened)
    _verify_shards(opened, repair, summary, jobs, progress)
    if summary.failures and not repair:
        summary.notes.append(f"`lfda-stream verify {quoted(opened.path)} --repair` restores what can be had again.")
    else:
        summary.notes += _next_steps(opened)
    return summary


@dataclass(frozen=True)
class _ShardTask:
    """One shard for a worker to inspect."""

    store: Store
    shard: int

    @property
    def path(self) -> str:
        """What a failure of this task is reported for."""
        return self.store.shard_label(self.shard)


def _inspect(task: _ShardTask) -> Inspection:
    return inspect_shard(task.store, task.shard)


def _verify_common(store: Store, repair: bool, summary: VerifySummary) -> None:
    """Check, and on request repair, the files that belong to no single shard."""
    before = after = inspect_common(store)
    if repair:
        summary.notes += repair_common(store.upgrade(), before)
        store.update_root()
        after = inspect_common(store)
    _summarize(before, after, repair, summary)


def _verify_shards(store: Store, repair: bool, summary: VerifySummary, jobs: int, progress: Progress) -> None:
    """Check all shards in the workers, and on request repair them one by one."""
    tasks = [_ShardTask(store, shard) for shard in store.shards()]
    inspections = list(counted(run_tasks(_inspect, tasks, jobs), ticker(progress, "Checking, by shard", len(tasks))))
    for shard, before in enumerate(inspections):
        if isinstance(before, Failure):
            summary.failures.append(before)
            continue
        needs_repair = repair and bool(before.damage or before.lost_frames)
        for remark in repair_shard(store, shard, before, jobs) if needs_repair else ():
            if isinstance(remark, Failure):
                summary.failures.append(remark)
            else:
                summary.notes.append(remark)
        if repair:
            ensure_backup(store, shard)
        _summarize(before, inspect_shard(store, shard) if needs_repair else before, repair, summary)


def _summarize(before: Inspection, after: Inspection, after_repair: bool, summary: VerifySummary) -> None:
    """Add to the summary what was repaired between two inspections, and what is still damaged."""
    summary.frames += after.frames
    for path, damage in before.damage.items():
        if path not in after.damage:
            frames = "".join(f"\n  {frame.info.source} ({frame.frame_id})" for frame in damage.frames)
            summary.repaired.append(
                f"{'Set aside' if not path.exists() else 'Repaired'} {path}, which {damage.fault}.{frames}"
            )
    summary.repaired += [
        f"Restored {frame_id}." for frame_id in before.lost_frames if frame_id not in after.lost_frames
    ]
    summary.failures += itertools.starmap(lost_frame_failure, after.lost_frames.items())
    for path, damage in after.damage.items():
        summary.failures += _failures(path, damage, after_repair)
    for frame_id, reason in after.lost_originals.items():
        remedy = "Put the old file back, or ingest it from its new place."
        message = f"The pixels of {frame_id} were dropped by --keep trails, and {reason}. {remedy}"
        summary.failures.append(Failure(frame_id, PIXELS_GONE, message))


def _failures(path: Path, damage: Damage, after_repair: bool) -> Iterator[Failure]:
    """Yield a failure for each frame that a damaged file affects, or one for the file if it affects none by itself."""
    remedy = " Restore it from a backup, or put the FITS files back and repair again." if after_repair else ""
    if not damage.frames:
        yield Failure(str(path), DAMAGED, f"{path} {damage.fault}.{remedy}")
    for frame in damage.frames:
        if after_repair:
            remedy = f" Put {frame.info.path} back as it was, or ingest it from its new place, and repair again."
        message = f"{frame.info.source} ({frame.frame_id}) is damaged: {path} {damage.fault}.{remedy}"
        yield Failure(frame.info.path, DAMAGED, message)


def _next_steps(store: Store) -> Iterator[str]:
    """Yield a sentence with the command for each ingest or search that is unfinished."""
    if absent := store.absent():
        yield f"{absent}."
    if files := store.open_files():
        yield f"It has {open_files_line(files)}."
    for name in result_names(store):
        try:
            results = Results.open(store, name)
            searches = Searches.read(results)
            yield from Caveats.of(results, []).lost_names_lines()
            unfinished = searches.unsearched or any(step.failures for step in searches.steps.values())
            if unfinished or pending_leads(results):
                yield f"The results '{name}' are not finished. Run `{detect_command(results)}`."
        except InputError:
            continue  # it is among the failures
