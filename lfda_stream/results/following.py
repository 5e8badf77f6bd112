"""Following each trail into the other frames that its object may have crossed, one shard at a time."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lfda_stream.core import atomic, logins
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.params import Params
from lfda_stream.core.urls import file_name, is_url, user_path
from lfda_stream.core.workers import Progress, run_groups, ticker
from lfda_stream.events import prediction
from lfda_stream.events.detection import Detection, to_detections
from lfda_stream.events.prediction import sdss_frames_crossed
from lfda_stream.instruments.sdss import RERUN, SdssName, parse_name, place_like
from lfda_stream.results.gather import Gathered, Leads, Searches, assign_leads
from lfda_stream.results.own_files import LIST_HEADING
from lfda_stream.search.compiling import compile_once
from lfda_stream.search.trail import Trail
from lfda_stream.store.result_sets import Found, Results, is_intact
from lfda_stream.store.shard import StoredFrame, read_shard, stored_ids


def pending_leads(results: Results) -> list[Leads]:
    """Return the leads (the trails to follow) of each shard that has not been followed with them yet."""
    searches = Searches.read(results)
    assigned = assign_leads(results, searches, searches.detections())
    return [leads for leads in assigned if not _is_followed(results, leads.shard, leads.inputs_digest)]


def hand_out_leads(results: Results) -> int:
    """Save each shard's leads, so that a cluster job need not read the whole store. Return the number of shards."""
    pending = pending_leads(results)
    for leads in pending:
        results.write_step(leads.shard, "leads", leads.inputs_digest, Found(detections=leads.trails))
    return len(pending)


def handed_leads(results: Results, shards: Iterable[int]) -> list[Leads]:
    """Return the leads that `hand_out_leads` saved for these shards, and that are still to follow."""
    steps = ((shard, results.step(shard, "leads")) for shard in shards)
    return [
        Leads(shard, step.detections(), step.inputs_digest)
        for shard, step in steps
        if step and not _is_followed(results, shard, step.inputs_digest)
    ]


def follow(results: Results, pending: list[Leads], jobs: int, progress: Progress) -> list[Failure]:
    """Measure along the predicted paths of the leads, save what is found, and return the failures.

    Only the frames that lie on a path are read.
    """
    failures: list[Failure] = []

    def with_tasks() -> Iterator[tuple[Leads, list[_PathTask]]]:
        for leads in pending:
            try:
                yield leads, _tasks(results, leads)
            except InputError as error:
                failures.append(results.store.shard_failure(leads.shard, error))

    if pending:
        compile_once(progress)
    tick = ticker(progress, "Following, by shard", len(pending))
    for leads, measured in run_groups(_measure_paths, with_tasks(), jobs):
        found = Found(detections=_pieces_in_lost_frames(results, leads.shard))
        for result in measured:
            found.extend(Found(failures=[result]) if isinstance(result, Failure) else Found(detections=result))
        results.write_step(leads.shard, "follow", leads.inputs_digest, found)
        failures += found.failures
        tick()
    return failures


def frames_to_fetch(gathered: Gathered) -> dict[SdssName, list[Detection]]:
    """Return the SDSS frames that a trail's path crosses and the store lacks, each with the trails that lead to it."""
    store, leading = gathered.results.store, defaultdict(list)
    for found in gathered.trails:
        if found.trail.found_by != "follow" and not found.fixed:
            for name in sdss_frames_crossed(found, gathered.results.params.events):
                leading[name].append(found)
    for shard in store.shards():
        summary = store.summary(shard)
        failed = {failure.path for failure in summary.failures} if summary else set()
        for path in set(store.plan(shard).paths) - failed:
            leading.pop(parse_name(file_name(path)), None)  # type: ignore[arg-type]
    return {name: leading[name] for name in sorted(leading)}


def _pieces_in_lost_frames(results: Results, shard: int) -> list[Detection]:
    """Return what an earlier following found in frames that a shard has lost since, and so cannot measure again."""
    if (step := results.step(shard, "follow")) is None or not step.trails or not is_intact(step.path):
        return []
    present = stored_ids(results.store, [shard])
    return [found for found in step.detections(curves=True) if found.frame_id not in present]


def _is_followed(results: Results, shard: int, inputs_digest: str) -> bool:
    step = results.step(shard, "follow", inputs_digest)
    return step is not None and not step.failures


@dataclass(frozen=True)
class _PathTask:
    """One stored frame, the predicted paths for a worker to measure in it, and its known trails."""

    frame: StoredFrame
    paths: list[prediction.Path]
    known: list[Trail]
    seeing_px: float
    params: Params

    @property
    def path(self) -> str:
        """The file that a failure of this task is reported for."""
        return self.frame.info.path


def _tasks(results: Results, leads: Leads) -> list[_PathTask]:
    """Return a task for each searched frame of a shard that the path of some lead crosses."""
    if (search := results.step(leads.shard, "search")) is None:
        return []
    known = defaultdict(list)
    for found in search.detections():
        known[found.frame_id].append(found.trail)
    seeing = {done.frame_id: done.seeing_px for done in search.outcomes() if done.outcome in ("trails", "none")}
    predictor = prediction.PathPredictor(leads.trails, results.params.events)
    return [
        _PathTask(frame, crossing, known[frame.frame_id], seeing[frame.frame_id], results.params)
        for frame in read_shard(results.store, leads.shard)
        if frame.frame_id in seeing and (crossing := predictor.paths_through(frame.info, known[frame.frame_id]))
    ]


def _measure_paths(task: _PathTask) -> list[Detection]:
    """Return the candidates along a frame's predicted paths, except those that repeat a known trail."""
    from lfda_stream.image.cleaning import cleaned
    from lfda_stream.image.scene import Scene
    from lfda_stream.search.context import Context
    from lfda_stream.search.image_search import measure_path, path_trials

    frame, events = task.frame.load(task.params.mask), task.params.events
    context = Context(cleaned(Scene(frame.signal, frame.mask)))
    candidates: list[Trail] = []
    for path in task.paths:
        min_snr = prediction.follow_threshold(path_trials(path.slack_px, path.fwhm_px), events)
        limits = {"slack_px": path.slack_px, "fwhm_px": path.fwhm_px, "min_snr": min_snr, "bow_px": path.line.bow}
        start, end = ((point.real, point.imag) for point in (path.line.start, path.line.end))
        trail = measure_path(context, start, end, task.params, **limits)
        known = task.known + [other for other in candidates if not other.rejected_by]
        if trail and prediction.is_new_piece(trail, path, frame.info, known, events):
            candidates.append(trail)
    return to_detections(candidates, task.frame.frame_id, task.frame.shard, frame.info, task.seeing_px, events)


def write_list(path: Path, lacking: Mapping[SdssName, Sequence[Detection]], root: str) -> None:
    """Write the path or URL of each lacking frame: in the SDSS tree at `root`, or else in that of its first lead."""
    tree = root and (logins.public(root) if is_url(root) else str(user_path(root).absolute())).removesuffix("/")
    places = (
        f"{tree}/frames/{RERUN}/{name.run}/{name.camcol}/{name.file_name}"
        if root
        else place_like(name, leads[0].info.path)
        for name, leads in lacking.items()
    )
    lines = "".join(f"{place}\n" for place in places)
    path.parent.mkdir(parents=True, exist_ok=True)
    atomic.write_bytes(path.resolve(), LIST_HEADING + os.fsencode(lines))
