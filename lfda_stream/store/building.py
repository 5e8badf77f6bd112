"""Building planned shards: workers read the files and compress their frames, and one writer assembles each shard."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.text import unreadable
from lfda_stream.core.urls import file_name
from lfda_stream.core.workers import counted, run_groups, run_tasks
from lfda_stream.readers.downloads import Copy, Downloads, Order
from lfda_stream.readers.fits_frames import WHOLE, Part, holds_images, sky_images
from lfda_stream.store.amendments import Amendment, amendment
from lfda_stream.store.originals import fingerprint
from lfda_stream.store.repeats import NO_SHARD, KnownFrames
from lfda_stream.store.result_sets import searched_frames
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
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
    repeated: list[tuple[str, int]] = field(default_factory=list)  # the id and shard of each frame that it repeats
    amendments: dict[str, Amendment] = field(default_factory=dict)  # to those frames, by id

    def without_repeats(self, known: KnownFrames) -> "StagedFile":
        """Return this file without the frames that are `known`, and add its other frames to those."""
        matches = [known.find(frame.info) for frame in self.frames]
        new = [frame for frame, match in zip(self.frames, matches, strict=True) if not match]
        for frame in new:  # only now, since the images of one file never repeat each other
            known.add(frame.frame_id, frame.info)
        repeats = [(match, frame.info) for frame, match in zip(self.frames, matches, strict=True) if match]
        repeated = self.repeated + [(match.frame_id, match.shard) for match, _ in repeats]
        changes = {match.frame_id: values for match, info in repeats if (values := amendment(match.info, info))}
        return dataclasses.replace(self, frames=new, repeated=repeated, amendments=self.amendments | changes)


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


def dry_run_files(plan: ShardPlan, jobs: int) -> list[tuple[list[FrameInfo], Failure | None]]:
    """Read a plan's files without storing them, and return the frames' metadata and the failure of each."""
    with Downloads(atomic.temporary_folder, jobs) as downloads:
        tasks = file_tasks(plan, Path(), downloads)
        results = list(with_downloads_released(downloads, tasks, run_tasks(_dry_run_file, tasks, jobs)))
    return [([], result) if isinstance(result, Failure) else result for result in results]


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
        if (file := copy.content or copy.file) and file.stat() and not file.is_file():
            raise OSError("not a regular file")
        return fingerprint(file, copy.version) if file else []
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
        result.has_images = bool(result.frames) or copy.file is None or holds_images(copy.content or copy.file)
    except InputError as error:
        result.failure = Failure.from_error(task.path, error)
    return result


def _dry_run_file(task: FileTask) -> tuple[list[FrameInfo], Failure | None]:
    """Return the metadata of a file's frames, and the failure that cut them short, if any."""
    copy, infos = task.order.arrived(), []
    _fingerprint(copy)
    try:
        for frame in copy.frames(task.mask):
            infos.append(frame.info)
            del frame
    except InputError as error:
        return infos, Failure.from_error(task.path, error)
    return infos, None


def fill_shard(writer: ShardWriter, files: Iterable[StagedFile]) -> ShardSummary:
    """Give a writer what each file of its plan gave, and finish its shard.

    A shard that has results, and is built again after a loss, takes only the frames that those results are about. If
    some are not to be had, it keeps its old stamp, so that their results stay valid.
    """
    store, summary = writer.store, ShardSummary()
    known = KnownFrames(store, writer.shard, writer.plan.same_name_shards, side_by_side=True)
    old_stamp, old_ids = searched_frames(store, writer.shard)
    for file in files:
        new = (_only_frames(old_ids, file, known) if old_ids else file).without_repeats(known)
        _count_file(new, summary)
        for frame in new.frames:
            writer.add(frame)
    summary.stamp = old_stamp if old_ids.difference(writer.ids) else ""
    writer.finish(summary)
    return summary


def _only_frames(frame_ids: set[str], file: StagedFile, known: KnownFrames) -> StagedFile:
    """Return a file without its frames that are neither among these nor known. If it had any, it counts as failed."""
    frames = [frame for frame in file.frames if frame.frame_id in frame_ids or known.find(frame.info)]
    if len(frames) == len(file.frames):
        return file
    message = f"{file.path} has changed since it was first stored. Ingest it again to add its new frames."
    return dataclasses.replace(file, frames=frames, failure=Failure(file.path, "changed file", message))


def _count_file(file: StagedFile, summary: ShardSummary) -> None:
    """Add a file, from which the repeated frames have been taken, to its shard's summary."""
    summary.files.append(file.fingerprint)
    summary.failures = [failure for failure in summary.failures if failure.path != file.path]  # its last use counts
    if file.failure:
        summary.failures.append(file.failure)
    elif not file.has_images:
        summary.without_image += 1
    elif not (file.frames or file.repeated):
        summary.without_sky += 1
    for identity, values in file.amendments.items():
        summary.amendments[identity] = summary.amendments.get(identity, {}) | values
    for identity, shard in file.repeated:
        summary.repeats += 1
        summary.repeated.setdefault(file.path, []).append(identity)
        if shard not in (NO_SHARD, *summary.repeated_shards):
            summary.repeated_shards.append(shard)
    for frame in file.frames:
        summary.digests += filter(None, [frame.info.pixel_digest])  # the open shard of format 2 has none
        summary.masks[frame.info.mask_kind] = summary.masks.get(frame.info.mask_kind, 0) + 1
    warnings = [*file.skipped, *(line for frame in file.frames for line in frame.info.warnings.splitlines())]
    for warning in dict.fromkeys(warnings):
        summary.warnings.setdefault(warning, []).append(file_name(file.path))
