"""Assigning input files to shards, and forecasting what those will cost. No frame is decompressed here."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Final

from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.formats import plain_name
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.urls import file_name, is_url
from lfda_stream.instruments.sdss import parse_name
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.remote import fetch
from lfda_stream.store.history import FileHistory, FileRecord, file_records
from lfda_stream.store.originals import shared_name
from lfda_stream.store.repeats import KnownFrames
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import read_shard, stored_ids

# Reads files without storing them. It gives each one's frames and failure, or None for a file that it did not read.
DryRun = Callable[[Sequence[str]], Sequence[tuple[list[FrameInfo], Failure | None] | None]]


@dataclass
class Backlog:
    """What is left to do about the files that were given to one ingest, and why the others need nothing."""

    to_plan: set[str]  # the files that need a place in a new shard
    planned_before: set[str] = field(default_factory=set)  # those that some shard has had already
    shards: list[int] = field(default_factory=list)  # the shards that have any of the files and are not ingested
    stored: int = 0  # files that are stored already
    with_other_options: int = 0  # files that were planned with another catalogue or other bad pixels
    failures: list[Failure] = field(default_factory=list)  # of files that still fail, or have changed


def plan_files(store: Store, paths: set[str], template: ShardPlan, shard_size: int, dry_run: DryRun) -> Backlog:
    """Plan new shards for the files that the store lacks, and return what is then left to do.

    The new plans are copies of `template` with at most `shard_size` files. A file that failed before, or has changed,
    first goes through `dry_run`, so that no shard is added for a file that gives nothing new.
    """
    while True:
        earlier = store.shards()
        backlog = _find_backlog(store, earlier, paths, template, dry_run)
        new = sorted(backlog.to_plan, key=reading_order)
        plans = _shard_plans(store, earlier, new, backlog.planned_before, template, shard_size)
        for shard, plan in enumerate(plans, start=len(earlier)):
            if not store.add_plan(shard, plan):
                break  # another command is planning too: look at what it has left over
            backlog.shards.append(shard)
        else:
            if new:
                store.update_root()
            return backlog


def _find_backlog(store: Store, shards: range, paths: set[str], template: ShardPlan, dry_run: DryRun) -> Backlog:
    """Sort files by the record of their latest attempt. Only the records of failed and changed files are held."""
    backlog, unseen = Backlog(set(paths)), set(paths)
    to_recheck: dict[str, tuple[FileRecord, list[int]]] = {}
    for shard in reversed(shards):
        plan = store.plan(shard)
        given = [path for path in plan.paths if path in unseen]
        backlog.planned_before.update(given)
        if not given or _is_read_anew(plan.options, template.options):
            continue
        unseen.difference_update(given)
        backlog.to_plan.difference_update(given)
        if replace(plan.options, utc_offset="") != replace(template.options, utc_offset=""):
            backlog.with_other_options += len(given)
        if (summary := store.summary(shard)) is None:
            backlog.shards.insert(0, shard)
            continue
        records, lost_copies = file_records(plan, summary), _copies_of_lost_frames(store, shard, plan, summary)
        for path in given:
            if records[path].failure or records[path].has_changed(path):
                to_recheck[path] = records[path], _holding_shards(shard, plan, summary)
            elif path in lost_copies:
                backlog.to_plan.add(path)
            else:
                backlog.stored += 1
    _recheck(store, to_recheck, dry_run, backlog)
    return backlog


def _is_read_anew(before: ReadOptions, now: ReadOptions) -> bool:
    """Return whether these options can give other frames of a file than the earlier ones did, or other times."""
    return before.hdu != now.hdu or now.utc_offset not in ("", before.utc_offset)


def _holding_shards(shard: int, plan: ShardPlan, summary: ShardSummary) -> list[int]:
    """Return the shards that may hold the frames of a shard's files."""
    return sorted({*plan.same_name_shards, *summary.repeated_shards, shard})


def _copies_of_lost_frames(store: Store, shard: int, plan: ShardPlan, summary: ShardSummary) -> set[str]:
    """Return the files that a shard skipped as copies of stored frames, if those frames have been lost since."""
    if not summary.repeats:
        return set()
    if not summary.repeated:  # format 1 does not say which they were
        return set(plan.paths)
    held = stored_ids(store, _holding_shards(shard, plan, summary))
    return {path for path, frame_ids in summary.repeated.items() if not held.issuperset(frame_ids)}


def _recheck(store: Store, files: dict[str, tuple[FileRecord, list[int]]], dry_run: DryRun, backlog: Backlog) -> None:
    """Read failed and changed files again, and add each either to the files to plan or to the failures.

    `files` has each one's record, and the shards that may hold its frames. A file is planned if it can be read now, or
    still has all its stored frames, as one does that was caught half-written or whose header was edited.
    """
    known = KnownFrames(store, 0)

    @functools.lru_cache(maxsize=8)
    def files_of_frames(shard: int) -> dict[str, str]:
        return {frame.frame_id: frame.info.path for frame in read_shard(store, shard, headers=False)}

    for (path, (record, shards)), result in zip(files.items(), dry_run(list(files)), strict=True):
        if result is None:
            failure = None if record.failure else _changed_file(path)
        else:
            infos, failure = result
            known.include(shards)
            matches = [{match.frame_id for match in known.matches(info)} for info in infos]
            held = {frame_id: file for shard in shards for frame_id, file in files_of_frames(shard).items()}
            stored_from_it = {frame_id for frame_id, file in held.items() if file == path}
            if not record.failure and not stored_from_it <= set().union(*matches):
                failure = _changed_file(path)
            elif not all(matches):
                failure = None  # even if it fails, it gives new frames first
        if failure:
            backlog.failures.append(failure)
        else:
            backlog.to_plan.add(path)


def _changed_file(path: str) -> Failure:
    remedy = "The store keeps the old frame. Ingest the new one under another name, or into a new store."
    return Failure(path, "changed file", f"{path} has changed since it was stored. {remedy}")


def next_plan(store: Store, paths: list[str], retries: set[str], template: ShardPlan) -> tuple[int, ShardPlan]:
    """Return the next free shard number, and a plan for it with exactly these files. Nothing is written."""
    earlier = store.shards()
    return len(earlier), next(_shard_plans(store, earlier, paths, retries, template, len(paths)))


def _field_key(path: str) -> str:
    """Return a key that the five bands of an SDSS field share, and that sorts fields along a camera column.

    For any other file it is the name.
    """
    name = parse_name(file_name(path))
    return f"{name.run:06d}{name.camcol}{name.field:04d}" if name else shared_name(path)


def reading_order(path: str) -> str:
    """Return the key by which files are sorted into shards: by SDSS field, then by name, then by path."""
    return f"{_field_key(path)}\0{shared_name(path)}\0{path}"  # a string takes a third of a tuple's memory


def _split_into_shards(paths: Iterable[str], size: int) -> Iterator[list[str]]:
    """Yield lists of at most `size` sorted paths. A field's files are split only if they exceed that."""
    shard: list[str] = []
    for _, members in itertools.groupby(paths, _field_key):
        together = list(members)
        if len(shard) + len(together) > size >= len(together):
            yield shard
            shard = []
        shard += together
        while len(shard) > size:
            yield shard[:size]
            del shard[:size]
    if shard:
        yield shard


def _shard_plans(
    store: Store, earlier: range, paths: list[str], retries: set[str], template: ShardPlan, size: int
) -> Iterator[ShardPlan]:
    """Yield the plans of the shards that follow `earlier`, for sorted `paths`.

    Only their content tells whether two files of one name are copies, so each plan notes where else its names occur.
    """
    history = FileHistory()
    if earlier and paths:
        names = set(map(shared_name, paths))
        for shard in earlier:
            history.add_names(shard, names.intersection(map(shared_name, store.plan(shard).paths)))
    for shard, files in enumerate(_split_into_shards(paths, size), start=len(earlier)):
        retried = sorted(retries.intersection(files))
        yield replace(template, paths=files, same_name_shards=history.same_name_shards(files), retries=retried)
        history.add_names(shard, [shared_name(files[-1])])  # the only name that the next shard can have too


# The forecast scales these costs of one SDSS frame, which docs/cluster.md gives.
_FILE_BYTES: Final = 12.4e6
_STORED_BYTES: Final = {"zstd": 5.3e6, "pcodec": 4.1e6, "compact": 1.9e6}
_CORE_SECONDS: Final = 0.44
_COMPRESSION_RATIO: Final = 4  # a guess for other compressed files, whose full size only decompression would tell
_SAMPLES_IN_SHARD: Final = 3


@dataclass(frozen=True)
class Estimate:
    """A rough forecast of the size of some planned shards, and of the time to ingest and search them.

    Attributes
    ----------
    shards, files : int
        The planned shards, and the files in them.
    store_bytes : float
        The room that they will take in the store.
    core_hours : float
        The CPU time of their ingest and search.
    other_codecs : dict
        The bytes that they would take with each other codec.
    """

    shards: int
    files: int
    store_bytes: float
    core_hours: float
    other_codecs: dict[str, float] = field(default_factory=dict)


def estimate(store: Store, shards: list[int]) -> Estimate:
    """Return a forecast for some planned shards: the cost of an SDSS frame, scaled by the sizes of a few files."""
    files, frames, store_bytes = 0, 0.0, 0.0
    by_codec, chosen = dict.fromkeys(_STORED_BYTES, 0.0), set()
    for plan in map(store.plan, shards):
        sample = plan.paths[:: max(1, len(plan.paths) // _SAMPLES_IN_SHARD)]
        in_shard = len(plan.paths) * fmean(map(_size_in_sdss_frames, sample))
        # The compact codec gains only on SDSS frames, which it rebuilds from the camera's counts.
        sizes = _STORED_BYTES | ({} if parse_name(file_name(sample[0])) else {"compact": _STORED_BYTES["pcodec"]})
        files += len(plan.paths)
        frames += in_shard
        store_bytes += in_shard * sizes[plan.codec]
        by_codec = {codec: total + in_shard * sizes[codec] for codec, total in by_codec.items()}
        chosen.add(plan.codec)
    others = {codec: total for codec, total in by_codec.items() if {codec} != chosen}
    return Estimate(len(shards), files, store_bytes, frames * _CORE_SECONDS / 3600, others)


def _size_in_sdss_frames(place: str) -> float:
    """Return a file's uncompressed size in units of an SDSS frame: 1 if unknown, 0 if it is unreachable."""
    name = file_name(place)
    if parse_name(name):
        return 1.0
    try:
        size = fetch.version(place).size if is_url(place) else Path(place).stat().st_size
    except (OSError, InputError):
        return 0.0  # its shard will name it as a failure
    return size * (1 if plain_name(name) == name else _COMPRESSION_RATIO) / _FILE_BYTES if size >= 0 else 1.0
