"""Write the report: a web page that lists a store's trails, with pictures, on which the user can mark each one.

This module chooses what to show. `report_page` writes the files.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfda_stream.core.errors import Failure, InputError, printable
from lfda_stream.core.params import EventParams
from lfda_stream.core.wording import by_cause, count
from lfda_stream.core.workers import Progress, count_jobs, counted, no_progress, run_groups, ticker
from lfda_stream.events.classify import fitted_curves
from lfda_stream.events.detection import Detection
from lfda_stream.results.gather import Gathered, by_frame, by_shard
from lfda_stream.results.status import read_status
from lfda_stream.results.table_columns import Row, trail_row
from lfda_stream.review import report_page
from lfda_stream.review.frame_lookup import find_frame
from lfda_stream.store.inspection import lost_frame_failure
from lfda_stream.store.shard import StoredFrame, read_shard

MAX_REPORT_ROWS = 100_000  # about 40 MB for the browser to read


@dataclass(frozen=True)
class Report:
    """The outcome of writing a report."""

    path: Path  # of index.html
    notes: list[str]  # sentences on what the report leaves out
    failures: list[Failure]  # of the frames that could not be drawn


def write_report(
    gathered: Gathered,
    folder: Path,
    *,
    limit: int | None = None,
    skip: int = 0,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> Report:
    """Write a report on the `gathered` results into `folder`.

    It lists the trails by falling S/N, and then any rejected candidates. The first `skip` are left out. Of the rest,
    the first `limit` get pictures, or all if `limit` is None.
    """
    ranked = sorted(gathered.detections, key=lambda d: (bool(d.trail.rejected_by), -np.nan_to_num(d.trail.snr)))
    listed = ranked[skip : skip + MAX_REPORT_ROWS]
    drawn = listed[:limit]
    report_page.prepare_folder(folder)
    undrawn = _draw_pictures(gathered, drawn, folder, count_jobs(jobs), progress)
    notes = list(_notes(gathered, skip, len(listed), len(drawn)))
    reasons = [undrawn[d.frame_id].message if d.frame_id in undrawn else None for d in drawn]
    reasons += ["This trail is beyond the report's limit on pictures."] * (len(listed) - len(drawn))
    rows = [_row(found, reason) for found, reason in zip(listed, reasons, strict=True)]
    return Report(report_page.write_page(folder, _summary(gathered), rows, notes), notes, list(undrawn.values()))


def distance_in_words(row: Row) -> str | None:
    """Return a table row's distance as text, such as ``100 ± 4 km`` or ``over 300 km``, or None if it has none."""
    if row["distance_km"] is not None:
        digits = int(row["distance_err_km"] < 3)
        return f"{row['distance_km']:,.{digits}f} ± {row['distance_err_km']:,.{digits}f} km"
    return None if row["distance_min_km"] is None else f"over {row['distance_min_km']:,.0f} km"


def _row(found: Detection, no_pictures: str | None) -> Row:
    """Return a trail's row for the page. `no_pictures` is the reason why it has no pictures, or None if it has them."""
    row = trail_row(found)
    return row | {"distance": distance_in_words(row), "no_pictures": no_pictures and printable(no_pictures)}


def _notes(gathered: Gathered, skip: int, listed: int, drawn: int) -> Iterator[str]:
    """Yield sentences on what the report lacks, given how many trails were skipped, listed and drawn."""
    total = len(gathered.detections)
    if gathered.missing:
        yield f"The results are partial: {gathered.missing}."
    yield from gathered.caveats.lines()
    if skipped := min(skip, total):
        yield f"--skip left out the {count(skipped, 'trail')} of highest S/N."
    if (unlisted := total - skip - listed) > 0:
        yield f"The {count(unlisted, 'trail')} of lowest S/N did not fit in the list."
    if skip + drawn < total:
        yield (
            f"Pictures were drawn for the {count(drawn, 'trail')} of highest S/N, and left out for "
            f"{total - skip - drawn:,}. Raise --limit, or write the next part with --skip {skip + drawn}."
        )


def _summary(gathered: Gathered) -> report_page.Summary:
    """Return the counts, parameters and failures for the top of the page."""
    results, status = gathered.results, read_status(gathered.results.store)
    failures = status.failures + gathered.failures
    counts = {
        "trails": len(gathered.trails),
        "events": len({found.event_id for found in gathered.trails}),
        "frames": status.frames,
        "with trails": gathered.counts["trails"],
        "without": gathered.counts["none"],
        "skipped": gathered.counts["skipped"],
        "failed": len(failures),
    }
    return report_page.Summary(
        store=printable(str(results.store.path.resolve())),
        name=results.name,
        params=f"# method: {results.method}\n\n{results.params.to_toml()}",
        counts=counts,
        failures={cause: [printable(f.message) for f in group] for cause, group in by_cause(failures).items()},
    )


@dataclass(frozen=True)
class _DrawingTask:
    """A worker's task: to write the pictures of one frame and its trails into the report's folder."""

    frame: StoredFrame
    trails: list[tuple[int, Detection]]  # each with the number of its row in the report
    params: EventParams
    folder: Path

    @property
    def path(self) -> str:
        """The input file to name if the drawing fails."""
        return self.frame.info.path


def _draw_pictures(
    gathered: Gathered, trails: Sequence[Detection], folder: Path, jobs: int, progress: Progress
) -> dict[str, Failure]:
    """Write the pictures of `trails`, and return the failures by frame id."""
    failures: dict[str, Failure] = {}
    tick = ticker(progress, "Drawing", len({found.frame_id for found in trails}))
    groups = ((tasks, tasks) for tasks in _tasks_by_shard(gathered, trails, folder, failures))
    for tasks, outcomes in run_groups(_draw_frame, groups, jobs):
        for task, failure in zip(tasks, counted(outcomes, tick), strict=True):
            if failure:
                failures[task.frame.frame_id] = failure
    return failures


def _tasks_by_shard(
    gathered: Gathered, trails: Sequence[Detection], folder: Path, failures: dict[str, Failure]
) -> Iterator[list[_DrawingTask]]:
    """Yield the drawing tasks of one shard at a time, so that few trails' curves are in memory at once.

    The frames of a shard that cannot be read are added to `failures`.
    """
    numbers = {found.trail_id: number for number, found in enumerate(trails)}
    results = gathered.results
    for shard, in_shard in by_shard(trails).items():
        try:
            frames = {frame.frame_id: frame for frame in read_shard(results.store, shard)}
            in_frames = by_frame(gathered.with_curves(in_shard))
        except InputError as error:
            failures |= {found.frame_id: Failure.from_error(found.info.path, error) for found in in_shard}
            continue
        for frame_id in in_frames.keys() - frames.keys():  # the shard was rebuilt without it
            try:
                frames[frame_id] = find_frame(results.store, frame_id)
            except InputError:
                info = in_frames.pop(frame_id)[0].info
                failures[frame_id] = lost_frame_failure(frame_id, info.path)
        yield [
            _DrawingTask(frames[frame_id], [(numbers[d.trail_id], d) for d in in_frame], results.params.events, folder)
            for frame_id, in_frame in in_frames.items()
        ]


def _draw_frame(task: _DrawingTask) -> None:
    trails = [(number, found.trail, _profile_models(found, task.params)) for number, found in task.trails]
    report_page.write_pictures(
        task.folder, task.frame.read_pixels(), task.frame.read_mask(), trails, task.frame.info.top_down
    )


def _profile_models(found: Detection, params: EventParams) -> report_page.Models:
    """Return the fits to a trail's cross-section, with seeing alone and with defocus, if it could be fitted."""
    fit = fitted_curves(found.trail, found.info, found.seeing_px, params)
    return {"seeing": (fit.position, fit.seeing_alone), "defocus": (fit.position, fit.defocused)} if fit else {}
