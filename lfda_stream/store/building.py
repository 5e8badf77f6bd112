"""Reading the planned files of shards in the workers, and building the shards from what they give."""

import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lfda_stream.core.errors import InputError
from lfda_stream.core.failures import Failure
from lfda_stream.core.params.mask_params import MaskParams
from lfda_stream.core.text import unreadable
from lfda_stream.core.workers import counted, run_groups, run_tasks
from lfda_stream.readers.frames import ReadOptions, holds_images, read_frames
from lfda_stream.store.documents import Damaged
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.history import Tried
from lfda_stream.store.originals import fingerprint
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import stored_ids
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame, stage_frame


@dataclass(frozen=True)
class _FileTask:
    path: str
    options: ReadOptions
    mask: MaskParams
    codec: str
    inbox: Path


@dataclass
class _FileResult:
    fingerprint: list[int] = field(default_factory=list)
    frames: list[StagedFrame] = field(default_factory=list)
    failure: Failure | None = None  # what cut the frames short
    has_images: bool = True
    passed_over: list[str] = field(default_factory=list)  # why
    name: str = ""


def build_shards(
    store: Store, shards: Sequence[int], jobs: int, tick: Callable[[], None]
) -> Generator[tuple[ShardWriter, ShardSummary]]:
    """Each planned shard in turn, finished in a private folder. One that the caller does not publish is removed."""
    with contextlib.ExitStack() as stages:

        def prepare(shard: int) -> tuple[tuple[ShardWriter, ShardPlan], list[_FileTask]]:
            plan = store.plan(shard)
            writer = ShardWriter(store, shard, plan, stages.enter_context(store.staging(shard)))
            return (writer, plan), _tasks(plan, writer.inbox)

        with contextlib.closing(run_groups(_stage_file, map(prepare, shards), jobs)) as groups:
            for (writer, plan), results in groups:
                summary = _collect(writer, counted(results, tick), _held_by(store, plan.twins))
                writer.finish(summary)
                yield writer, summary


def try_files(plan: ShardPlan, jobs: int) -> list[Tried]:
    """What the files of a plan would give."""
    results = run_tasks(_try_file, _tasks(plan, Path()), jobs)
    return [Tried(set(), result) if isinstance(result, Failure) else result for result in results]


def _tasks(plan: ShardPlan, inbox: Path) -> list[_FileTask]:
    task = _FileTask("", ReadOptions(**plan.options), MaskParams(**plan.mask), plan.codec, inbox)
    return [dataclasses.replace(task, path=path) for path in plan.paths]


def _held_by(store: Store, shards: list[int]) -> set[str]:
    """A frame of a damaged shard does not count as held: better a second copy than none."""
    held = set()
    for shard in shards:
        with contextlib.suppress(Damaged):
            held |= stored_ids(store, [shard])
    return held


def _fingerprint(path: Path) -> list[int]:
    try:
        if path.stat() and not path.is_file():
            raise OSError("not a regular file")
        return fingerprint(path)
    except OSError as error:
        raise unreadable(path, error) from error


def _stage_file(task: _FileTask) -> _FileResult:
    result = _FileResult(_fingerprint(Path(task.path)), name=Path(task.path).name)
    try:
        for frame in read_frames(task.path, task.options, task.mask, result.passed_over.append):
            result.frames.append(stage_frame(frame, task.inbox, task.codec))
            del frame  # before the next one is read
        result.has_images = bool(result.frames) or holds_images(task.path)
    except InputError as error:
        result.failure = Failure.from_error(task.path, error)
    return result


def _try_file(task: _FileTask) -> Tried:
    _fingerprint(Path(task.path))
    frame_ids = set()
    try:
        for frame in read_frames(task.path, task.options, task.mask):
            frame_ids.add(frame_id(frame.info, frame.image))
            del frame
    except InputError as error:
        return Tried(frame_ids, Failure.from_error(task.path, error))
    return Tried(frame_ids, None)


def _collect(writer: ShardWriter, results: Iterator[_FileResult | Failure], known: set[str]) -> ShardSummary:
    summary = ShardSummary()
    for result in results:
        file = _FileResult(failure=result) if isinstance(result, Failure) else result
        summary.files.append(file.fingerprint)
        if file.failure:
            summary.failures.append(file.failure)
        elif not file.has_images:
            summary.without_image += 1
        elif not file.frames:
            summary.without_sky += 1
        for reason in dict.fromkeys(file.passed_over):
            summary.warnings.setdefault(reason, []).append(file.name)
        _add_frames(writer, file.frames, known, summary)
    return summary


def _add_frames(writer: ShardWriter, frames: list[StagedFrame], known: set[str], summary: ShardSummary) -> None:
    new = [frame for frame in frames if frame.frame_id not in known]
    if repeated := [frame.frame_id for frame in frames if frame.frame_id in known]:
        summary.repeats += len(repeated)
        summary.repeated[frames[0].info.path] = repeated
    for frame in new:
        known.add(frame.frame_id)
        writer.add(frame)
        summary.masks[frame.info.mask_kind] = summary.masks.get(frame.info.mask_kind, 0) + 1
    for warning in dict.fromkeys(line for frame in new for line in frame.info.warnings.splitlines()):
        summary.warnings.setdefault(warning, []).append(new[0].info.source)
