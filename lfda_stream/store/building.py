"""Reading the planned files of shards in the workers, and building the shards from what they give."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import MaskParams
from lfda_stream.core.text import unreadable
from lfda_stream.core.urls import file_name
from lfda_stream.core.workers import counted, run_groups, run_tasks
from lfda_stream.readers.downloads import Copy, Downloads, Order
from lfda_stream.readers.frames import WHOLE, Part, holds_images, sky_images
from lfda_stream.store.documents import Damaged
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.history import Tried
from lfda_stream.store.originals import fingerprint
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import stored_ids
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame, stage_frame

R = TypeVar("R")
_TASKS_A_WORKER, _SHARED_FROM_BYTES = 8, 2**23


@dataclass(frozen=True)
class FileTask:
    """One file for a worker to read."""

    order: Order
    mask: MaskParams
    codec: str
    inbox: Path
    part: Part = WHOLE

    @property
    def path(self) -> str:
        """The file, as a plan names it."""
        return self.order.place


@dataclass
class StagedFile:
    """What a file gave."""

    path: str
    fingerprint: list[int] = field(default_factory=list)
    frames: list[StagedFrame] = field(default_factory=list)
    failure: Failure | None = None  # what cut the frames short
    has_images: bool = True
    passed_over: list[str] = field(default_factory=list)  # why


def build_shards(
    store: Store, shards: Sequence[int], jobs: int, tick: Callable[[], None]
) -> Generator[tuple[ShardWriter, ShardSummary]]:
    """Each planned shard in turn, finished in a private folder. One that the caller does not publish is removed."""
    with contextlib.ExitStack() as stages, Downloads(partial(atomic.staging, store.path, "downloads"), jobs) as fetched:

        def prepare(shard: int) -> tuple[tuple[ShardWriter, list[FileTask]], list[FileTask]]:
            plan = store.plan(shard)
            writer = ShardWriter(store, shard, plan, stages.enter_context(store.staging(shard)))
            tasks = [part for task in file_tasks(plan, writer.inbox, fetched) for part in _parts(task, plan, jobs)]
            return (writer, tasks), tasks

        with contextlib.closing(run_groups(stage_file, map(prepare, shards), jobs)) as groups:
            for (writer, tasks), results in groups:
                yield writer, fill(writer, counted(_joined(tasks, releasing(fetched, tasks, results)), tick))


def _parts(task: FileTask, plan: ShardPlan, jobs: int) -> list[FileTask]:
    """Where a shard has too few files to keep the workers busy, a large mosaic on the disk is shared among them."""
    if jobs == 1 or len(plan.paths) >= _TASKS_A_WORKER * jobs or task.order.folder or not _is_large(task.path):
        return [task]
    parts = max(1, min(sky_images(task.path), _TASKS_A_WORKER * jobs))
    return [dataclasses.replace(task, part=Part(number, parts)) for number in range(parts)]


def _is_large(path: str) -> bool:
    return os.path.isfile(path) and Path(path).stat().st_size > _SHARED_FROM_BYTES  # noqa: PTH113 (it never raises)


def _joined(tasks: Sequence[FileTask], results: Iterable[StagedFile | Failure]) -> Iterator[StagedFile]:
    """One result for each file. A failure ends a file, as it does when one worker reads it."""
    for task, result in zip(tasks, results, strict=True):
        part = StagedFile(task.path, failure=result) if isinstance(result, Failure) else result
        if not task.part.number:
            file = part
        elif not file.failure:
            file.frames, file.passed_over = file.frames + part.frames, file.passed_over + part.passed_over
            file.failure = part.failure
        if task.part.number + 1 == task.part.parts:
            yield file


def try_files(plan: ShardPlan, jobs: int) -> list[Tried]:
    """What the files of a plan would give."""
    with Downloads(tempfile.TemporaryDirectory, jobs) as fetched:
        tasks = file_tasks(plan, Path(), fetched)
        results = list(releasing(fetched, tasks, run_tasks(_try_file, tasks, jobs)))
    return [Tried(set(), result) if isinstance(result, Failure) else result for result in results]


def file_tasks(plan: ShardPlan, inbox: Path, fetched: Downloads) -> list[FileTask]:
    """A task for each file of a plan, with its downloads on order."""
    return [FileTask(fetched.order(path, plan.options), plan.mask, plan.codec, inbox) for path in plan.paths]


def releasing(fetched: Downloads, tasks: Sequence[FileTask], results: Iterable[R]) -> Iterator[R]:
    """The results, with each task's downloads removed as its result comes."""
    for task, result in zip(tasks, results, strict=True):
        fetched.done(task.order)
        yield result


def held_by(store: Store, shards: Iterable[int]) -> set[str]:
    """The ids of some shards' frames. One of a damaged shard does not count as held: better a second copy than none."""
    held = set()
    for shard in shards:
        with contextlib.suppress(Damaged):
            held |= stored_ids(store, [shard])
    return held


def _fingerprint(copy: Copy) -> list[int]:
    try:
        if copy.file and copy.file.stat() and not copy.file.is_file():
            raise OSError("not a regular file")
        return fingerprint(copy.file, copy.version) if copy.file else []
    except OSError as error:
        raise unreadable(copy.place, error) from error


def stage_file(task: FileTask, also: Callable[[Frame, str], None] | None = None) -> StagedFile:
    """Read a file, and leave its frames' pixels in the inbox. `also` is given each frame and its id."""
    copy = task.order.arrived()
    result = StagedFile(task.path, [] if task.part.number else _fingerprint(copy))
    try:
        for frame in copy.frames(
            task.mask, result.passed_over.append, part=task.part, calibrated=task.codec == "compact"
        ):
            result.frames.append(stage_frame(frame, task.inbox, task.codec))
            if also:
                also(frame, result.frames[-1].frame_id)
            del frame  # before the next one is read
        result.has_images = bool(result.frames) or copy.file is None or holds_images(copy.file)
    except InputError as error:
        result.failure = Failure.from_error(task.path, error)
    return result


def _try_file(task: FileTask) -> Tried:
    copy, frame_ids = task.order.arrived(), set()
    _fingerprint(copy)
    try:
        for frame in copy.frames(task.mask):
            frame_ids.add(frame_id(frame.info, frame.image))
            del frame
    except InputError as error:
        return Tried(frame_ids, Failure.from_error(task.path, error))
    return Tried(frame_ids, None)


def fill(writer: ShardWriter, files: Iterable[StagedFile]) -> ShardSummary:
    """Give a writer what each file of its plan gave, and finish its shard."""
    summary, known = ShardSummary(), held_by(writer.store, writer.plan.twins)
    for file in files:
        summary.files.append(file.fingerprint)
        if file.failure:
            summary.failures.append(file.failure)
        elif not file.has_images:
            summary.without_image += 1
        elif not file.frames:
            summary.without_sky += 1
        for reason in dict.fromkeys(file.passed_over):
            summary.warnings.setdefault(reason, []).append(file_name(file.path))
        _add_frames(writer, file.frames, known, summary)
    writer.finish(summary)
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
