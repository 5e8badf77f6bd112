"""Building planned shards: workers read the files and compress their frames, and one writer assembles each shard."""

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
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.originals import fingerprint
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import readable_ids
from lfda_stream.store.shard_writer import ShardWriter, StagedFrame, stage_frame

R = TypeVar("R")
_TASKS_PER_WORKER = 8  # a shard with fewer files than this for each worker has its large files split
_LARGE_FILE_BYTES = 2**23


@dataclass(frozen=True)
class FileTask:
    """One file, or a part of one, for a worker to read."""

    order: Order  # the file and its catalogue, which may still be downloading
    mask: MaskParams  # how its masks are drawn
    codec: str  # how its pixels are compressed
    inbox: Path  # the folder for the compressed pixels
    part: Part = WHOLE  # which of its images

    @property
    def path(self) -> str:
        """The file's path or URL, as the plan has it."""
        return self.order.place


@dataclass
class StagedFile:
    """A file that has been read, with its frames compressed and ready for a `ShardWriter`."""

    path: str  # as the plan has it
    fingerprint: list[int] = field(default_factory=list)  # empty if the file could not be opened
    frames: list[StagedFrame] = field(default_factory=list)
    failure: Failure | None = None  # why the file was not read to its end
    has_images: bool = True  # False for a FITS file that has only tables
    skipped: list[str] = field(default_factory=list)  # the reason for each image that was skipped


def build_shards(
    store: Store, shards: Sequence[int], jobs: int, tick: Callable[[], None]
) -> Generator[tuple[ShardWriter, ShardSummary]]:
    """Build each planned shard in a private folder, and yield its writer and summary.

    The caller publishes the shard; otherwise it is removed. `tick` is called for each file that has been read.
    """
    with (
        contextlib.ExitStack() as stages,
        Downloads(partial(atomic.staging, store.path, "downloads"), jobs) as downloads,
    ):

        def prepare(shard: int) -> tuple[tuple[ShardWriter, list[FileTask]], list[FileTask]]:
            plan = store.plan(shard)
            writer = ShardWriter(store, shard, plan, stages.enter_context(store.staging(shard)))
            tasks = [
                part for task in file_tasks(plan, writer.inbox, downloads) for part in _split_task(task, plan, jobs)
            ]
            return (writer, tasks), tasks

        with contextlib.closing(run_groups(stage_file, map(prepare, shards), jobs)) as groups:
            for (writer, tasks), results in groups:
                files = _join_parts(tasks, with_downloads_released(downloads, tasks, results))
                yield writer, fill_shard(writer, counted(files, tick))


def _split_task(task: FileTask, plan: ShardPlan, jobs: int) -> list[FileTask]:
    """Return the tasks for one file: several, if it is a large local mosaic and workers would otherwise idle."""
    if jobs == 1 or len(plan.paths) >= _TASKS_PER_WORKER * jobs or task.order.folder or not _is_large(task.path):
        return [task]
    parts = max(1, min(sky_images(task.path), _TASKS_PER_WORKER * jobs))
    return [dataclasses.replace(task, part=Part(number, parts)) for number in range(parts)]


def _is_large(path: str) -> bool:
    return os.path.isfile(path) and Path(path).stat().st_size > _LARGE_FILE_BYTES  # noqa: PTH113 (it never raises)


def _join_parts(tasks: Sequence[FileTask], results: Iterable[StagedFile | Failure]) -> Iterator[StagedFile]:
    """Yield one result for each file, from those of its parts. The parts after a failed one are discarded."""
    for task, result in zip(tasks, results, strict=True):
        part = StagedFile(task.path, failure=result) if isinstance(result, Failure) else result
        if not task.part.number:
            file = part
        elif not file.failure:
            file.frames, file.skipped = file.frames + part.frames, file.skipped + part.skipped
            file.failure = part.failure
        if task.part.number + 1 == task.part.parts:
            yield file


def dry_run_files(plan: ShardPlan, jobs: int) -> list[tuple[set[str], Failure | None]]:
    """Read a plan's files without storing them, and return the frame ids and the failure of each."""
    with Downloads(tempfile.TemporaryDirectory, jobs) as downloads:
        tasks = file_tasks(plan, Path(), downloads)
        results = list(with_downloads_released(downloads, tasks, run_tasks(_dry_run_file, tasks, jobs)))
    return [(set(), result) if isinstance(result, Failure) else result for result in results]


def file_tasks(plan: ShardPlan, inbox: Path, downloads: Downloads) -> list[FileTask]:
    """Return a task for each file of a plan, and queue the downloads of those that are remote."""
    return [FileTask(downloads.order(path, plan.options), plan.mask, plan.codec, inbox) for path in plan.paths]


def with_downloads_released(downloads: Downloads, tasks: Sequence[FileTask], results: Iterable[R]) -> Iterator[R]:
    """Yield the result of each task, after deleting the files that were downloaded for it."""
    for task, result in zip(tasks, results, strict=True):
        downloads.done(task.order)
        yield result


def _fingerprint(copy: Copy) -> list[int]:
    """Return the fingerprint of a local or downloaded file, or raise an `InputError` if it cannot be read."""
    try:
        if copy.file and copy.file.stat() and not copy.file.is_file():
            raise OSError("not a regular file")
        return fingerprint(copy.file, copy.version) if copy.file else []
    except OSError as error:
        raise unreadable(copy.place, error) from error


def stage_file(task: FileTask, on_frame: Callable[[Frame, str], None] | None = None) -> StagedFile:
    """Read a file, compress its frames, and leave their pixels in the task's inbox.

    `on_frame` is called with each frame and its id while the pixels are in memory, so that `watch` can search them at
    once.
    """
    copy = task.order.arrived()
    result = StagedFile(task.path, [] if task.part.number else _fingerprint(copy))
    try:
        calibrated = task.codec == "compact"
        for frame in copy.frames(task.mask, result.skipped.append, part=task.part, calibrated=calibrated):
            result.frames.append(stage_frame(frame, task.inbox, task.codec))
            if on_frame:
                on_frame(frame, result.frames[-1].frame_id)
            del frame  # before the next one is read
        result.has_images = bool(result.frames) or copy.file is None or holds_images(copy.file)
    except InputError as error:
        result.failure = Failure.from_error(task.path, error)
    return result


def _dry_run_file(task: FileTask) -> tuple[set[str], Failure | None]:
    """Return the ids of a file's frames, and the failure that cut them short, if any."""
    copy, frame_ids = task.order.arrived(), set()
    _fingerprint(copy)
    try:
        for frame in copy.frames(task.mask):
            frame_ids.add(frame_id(frame.info, frame.image))
            del frame
    except InputError as error:
        return frame_ids, Failure.from_error(task.path, error)
    return frame_ids, None


def fill_shard(writer: ShardWriter, files: Iterable[StagedFile]) -> ShardSummary:
    """Give a writer what each file of its plan gave, and finish its shard."""
    summary, known = ShardSummary(), readable_ids(writer.store, writer.plan.same_name_shards)
    for file in files:
        summary.files.append(file.fingerprint)
        if file.failure:
            summary.failures.append(file.failure)
        elif not file.has_images:
            summary.without_image += 1
        elif not file.frames:
            summary.without_sky += 1
        for reason in dict.fromkeys(file.skipped):
            summary.warnings.setdefault(reason, []).append(file_name(file.path))
        _add_frames(writer, file.frames, known, summary)
    writer.finish(summary)
    return summary


def _add_frames(writer: ShardWriter, frames: list[StagedFrame], known: set[str], summary: ShardSummary) -> None:
    """Give the writer those of one file's frames that are not `known`, and count them all in the summary."""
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
