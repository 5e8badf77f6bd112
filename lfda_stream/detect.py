"""The search of a store: workers search its frames, and the results are saved shard by shard."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import Params
from lfda_stream.core.urls import quoted
from lfda_stream.core.version import SEARCH_REVISION
from lfda_stream.core.wording import count, outcome_lines
from lfda_stream.core.workers import Progress, count_jobs, counted, no_progress, run_groups, ticker
from lfda_stream.events.detection import to_detections
from lfda_stream.instruments.known import camera_of
from lfda_stream.results.following import follow, pending_leads
from lfda_stream.results.gather import gather
from lfda_stream.results.status import Caveats, open_files_line
from lfda_stream.search.compiling import compile_once
from lfda_stream.store.chunks import MAX_CHUNK_SIDE
from lfda_stream.store.documents import Damaged
from lfda_stream.store.dropped_pixels import drop_pixels
from lfda_stream.store.open_shard import close_abandoned
from lfda_stream.store.result_sets import Found, Outcome, Results, is_intact, result_names
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

KEEP = ("all", "trails")
_REDRAWN = "The mask parameters differ from those of the ingest, so the catalogue masks were drawn anew."


@dataclass
class DetectSummary:
    """What a search did. ``print`` it for the summary that the command shows.

    Attributes
    ----------
    name : str
        The name under which the store keeps the results.
    searched : int
        The frames that were searched now, and not by an earlier run.
    outcomes : dict
        How many frames have each outcome: ``trails``, ``none``, ``skipped`` or ``failed``.
    trails : int
        The number of trails in them.
    failures : list of Failure
        What could not be searched, each with its ``path``, ``cause`` and ``message``.
    """

    name: str
    searched: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    trails: int = 0
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        earlier = self.outcomes.total() - self.searched
        before = f"; {earlier:,} had been searched before" if earlier > 0 else ""
        found = [f"Results '{self.name}': {count(self.trails, 'trail')}.", *outcome_lines(self.outcomes)]
        return "\n".join([f"Searched {count(self.searched, 'frame')}{before}.", " ".join(found), *self.notes])


def detect_store(
    store: StrPath,
    *,
    method: str = "full",
    params: Params | None = None,
    name: str | None = None,
    shard: int | None = None,
    keep: str = "all",
    overwrite: bool = False,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> DetectSummary:
    """Search the frames of a store that are not yet searched, and keep the results in it for `trail_table`.

    Parameters
    ----------
    store : path
        A store that `ingest_files` made.
    method : {"full", "paper"}
        ``paper`` is the bright and the dim pass alone, without the faint pass, the classifier or following.
    params : Params, optional
        By default, ``Params()``.
    name : str, optional
        The name of this set of results; by default, the method's. A name holds the results of one set of parameters.
    shard : int, optional
        Search this shard alone, after ingesting it if it is only planned. No trail is followed.
    keep : {"all", "trails"}
        ``trails`` takes the shards one by one: it ingests one if needed, searches it, and drops the pixels of the
        frames that have no trail, if their FITS files are still there and unchanged.
    overwrite : bool
        Discard the results that have this name, and search anew.
    jobs : int, optional
        Worker processes; by default, one for each core.
    progress : callable, optional
        Called with what is being done, how much is done, and of how much.

    Returns
    -------
    DetectSummary
        A frame that fails is listed in its ``failures``; only what stops the whole search raises an `InputError`.

    Examples
    --------
    >>> import lfda_stream
    >>> _ = lfda_stream.ingest_files("frames", "new.zarr")
    >>> summary = lfda_stream.detect_store("new.zarr")
    >>> summary.searched, summary.trails
    (2, 1)
    """
    opened, jobs = Store.open(store), count_jobs(jobs)
    check_keep(keep)
    damage = close_abandoned(opened) if shard is None else []
    shards = _choose_shards(opened, shard, keep, overwrite)
    results = Results(opened, name or method, method, params or Params()).claimed(overwrite=overwrite)
    opened.sweep()
    summary = DetectSummary(results.name, failures=damage)
    if shard is None and keep == "all":
        _search(results, shards, summary, jobs, progress)
    else:
        _search_shard_by_shard(results, shards, keep, summary, jobs, progress)
    if shard is None:
        summary.failures += follow(results, pending_leads(results), jobs, progress)
        gathered = gather(results, linked=False)
        summary.outcomes, summary.trails = gathered.counts, len(gathered.trails)
        summary.notes += [f"warning: {line}" for line in gathered.caveats.lines()]
        lost = [opened.lost_error(number) for number in gathered.unsearched if opened.is_lost(number)]
        summary.failures += [error.as_failure() for error in lost]
        if waiting := len(opened.shards()) - len(shards) - len(lost):
            remedy = f"run `lfda-stream ingest -o {quoted(store)}`, then this command again"
            summary.notes.append(
                f"warning: the results are partial, with {count(waiting, 'shard')} to ingest: {remedy}."
            )
    elif step := results.step(shard, "search"):
        summary.outcomes, summary.trails = Counter(step.counts), step.trails
        summary.notes += [f"warning: {line}" for line in Caveats.of(results, [step]).lines()]
    return summary


def check_keep(keep: str) -> None:
    """Raise an `InputError` if `keep` is not one of `KEEP`."""
    if keep not in KEEP:
        raise InputError(f"keep must be {' or '.join(KEEP)}, not {keep!r}.")


def _choose_shards(store: Store, shard: int | None, keep: str, overwrite: bool) -> list[int]:
    """Return the shards to search, or raise an `InputError` if there is none or the options conflict."""
    if shard is not None:
        if overwrite:
            raise InputError("--overwrite discards the results of all shards, so it cannot go with --shard.")
        store.check_shard(shard)
        return [shard]
    shards = [shard for shard in store.shards() if keep == "trails" or store.is_ingested(shard)]
    if not shards:
        if any(map(store.is_lost, store.shards())):
            raise store.lost_error()
        remedy = f"Run `lfda-stream ingest -o {quoted(store.path)}`, or `lfda-stream pbs` on a cluster."
        if files := store.open_files():
            remedy = f"It has {open_files_line(files)}."
        raise InputError(f"{store.path} has no ingested shard yet. {remedy}")
    return shards


def _search_shard_by_shard(
    results: Results, shards: list[int], keep: str, summary: DetectSummary, jobs: int, progress: Progress
) -> None:
    """Ingest and search one shard at a time, so that with ``keep="trails"`` only one is whole on the disk."""
    from lfda_stream.ingest import IngestSummary, ingest_shards

    ingested, kept = IngestSummary(), Counter[str]()
    for shard in shards:
        if not results.store.is_ingested(shard):
            ingest_shards(results.store, [shard], ingested, jobs, progress)
        _search(results, [shard], summary, jobs, progress)
        if keep == "trails" and results.step(shard, "search"):
            try:
                kept += _drop_empty_frames(results, shard)
            except Damaged as error:
                summary.failures.append(error.as_failure())
    for reason, number in kept.items():
        why = f"the store has the only copy: the FITS file {reason}"
        summary.notes.append(f"warning: kept the pixels of {count(number, 'frame')} without a trail, as {why}.")
    summary.failures += ingested.failures
    if ingested.shards:
        summary.notes.append(str(ingested))


def _drop_empty_frames(results: Results, shard: int) -> Counter[str]:
    """Drop the pixels of a shard's searched frames in which no result set has a trail.

    Return how many of them had to be kept, for each reason; see `drop_pixels`.
    """
    store, empty, wanted = results.store, set(), set()
    for name in result_names(store):
        other = Results.open(store, name)
        for path in (other.step_path(shard, "search"), other.step_path(shard, "follow")):
            if path.exists() and not is_intact(path):  # it may have trails in any frame
                raise Damaged(store.path, path, "is unreadable")
        for step in filter(None, (other.step(shard, "search"), other.step(shard, "follow"))):
            wanted |= {found.frame_id for found in step.detections()}
            if name == results.name:
                empty |= {done.frame_id for done in step.outcomes() if done.outcome != "failed"}
    empty -= wanted
    return drop_pixels(store, shard, [frame for frame in read_shard(store, shard) if frame.frame_id in empty])


@dataclass(frozen=True)
class _FrameTask:
    """One stored frame for a worker to search."""

    frame: StoredFrame
    method: str
    params: Params
    threads: int

    @property
    def path(self) -> str:
        """The file that a failure of this task is reported for."""
        return self.frame.info.path


@dataclass(frozen=True)
class _ShardWork:
    """The frames of one shard that are still to search, and the results of its others."""

    shard: int
    stamp: str
    found: Found  # by an earlier run, in the frames that did not fail
    revision: int  # of the search that found that
    tasks: list[_FrameTask]


def _search_stored(task: _FrameTask) -> Found:
    stored, params = task.frame, task.params
    return search_frame(stored.load(params.mask), stored.frame_id, stored.shard, task.method, params, task.threads)


def search_frame(frame: Frame, frame_id: str, shard: int, method: str, params: Params, threads: int) -> Found:
    """Search one frame, and return its outcome with its candidates, both accepted and rejected."""
    from lfda_stream.search.frame_search import findings_of

    findings = findings_of(frame, params, method, threads)
    outcome = Outcome(
        frame_id=frame_id,
        outcome="skipped" if findings.skipped else "trails" if findings.trails else "none",
        reason=findings.skipped,
        noise=findings.noise,
        seeing_px=findings.seeing_px,
        unmasked_px=findings.unmasked_px,
        crowded=findings.crowded,
        trailed_stars=findings.trailed_stars,
        camera="" if findings.skipped else camera_of(frame.info),
    )
    candidates, seeing_px = findings.candidates, findings.seeing_px
    block_s = frame.block.duration_s if frame.block else math.nan
    return Found([outcome], to_detections(candidates, frame_id, shard, frame.info, seeing_px, params.events, block_s))


def _search(results: Results, shards: Sequence[int], summary: DetectSummary, jobs: int, progress: Progress) -> None:
    """Search the unfinished frames of some shards, and save each shard's results as soon as it is done."""
    todo = dict(_unfinished(results, shards, summary.failures))
    if any(todo.values()):
        compile_once(progress)
    tick = ticker(progress, "Searching", sum(todo.values()))
    works = _shard_work(results, todo, summary.failures, jobs)
    for work, searched in run_groups(_search_stored, ((work, work.tasks) for work in works), jobs):
        for task, result in zip(work.tasks, counted(searched, tick), strict=True):
            if isinstance(result, Failure):
                result = failed_search(task.frame.frame_id, task.frame.info, result)
            work.found.extend(result)
        results.write_step(work.shard, "search", work.stamp, work.found, work.revision)
        summary.searched += len(work.tasks)
        redrawn = (task.frame.needs_new_mask(results.params.mask) for task in work.tasks)
        if _REDRAWN not in summary.notes and any(redrawn):
            summary.notes.append(_REDRAWN)
        summary.failures += work.found.failures


def _unfinished(results: Results, shards: Iterable[int], failures: list[Failure]) -> Iterator[tuple[int, int]]:
    """Yield each shard that is not searched, or has failed frames to try again, with its number of frames to do."""
    for shard in shards:
        try:
            ingested = results.store.summary(shard)
        except InputError as error:
            failures.append(results.store.shard_failure(shard, error))
            continue
        if ingested and (step := results.search_of(shard, ingested)) is None:
            yield shard, ingested.frames
        elif ingested and step and step.failures:
            yield shard, len(step.failures)


def _shard_work(results: Results, shards: Iterable[int], failures: list[Failure], jobs: int) -> Iterator[_ShardWork]:
    """Yield the work that is left in each shard. One that cannot be read is added to `failures`."""
    for shard in shards:
        try:
            ingested, frames = results.store.summary(shard), read_shard(results.store, shard)
            stamp, found = ingested.stamp if ingested else "", Found()
            if step := results.step(shard, "search", stamp):
                outcomes = [done for done in step.outcomes() if done.outcome != "failed"]
                found = Found(outcomes, step.detections(rejected=True, curves=True))
        except InputError as error:
            failures.append(results.store.shard_failure(shard, error))
            continue
        done_ids = {done.frame_id for done in found.outcomes}
        frames = [frame for frame in frames if frame.frame_id not in done_ids]
        # Where there are fewer large images than cores, the cores left over share the tiles of each.
        threads = max(1, jobs // max(1, sum(max(frame.info.shape) > MAX_CHUNK_SIDE for frame in frames)))
        tasks = [_FrameTask(frame, results.method, results.params, threads) for frame in frames]
        yield _ShardWork(shard, stamp, found, step.revision if step else SEARCH_REVISION, tasks)


def failed_search(frame_id: str, info: FrameInfo, failure: Failure) -> Found:
    """Return the record of a frame that could not be searched."""
    named = Failure(failure.path, failure.cause, f"{info.source} was not searched. {failure.message}")
    return Found([Outcome(frame_id=frame_id, outcome="failed", reason=failure.cause)], failures=[named])
