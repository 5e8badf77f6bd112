"""Ingest: finding the input files, assigning them to shards, and writing those to a store."""

import contextlib
import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from lfda_stream.core import kernel_cache, logins, wording
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.formats import CONVERSIONS, format_of_name, parse_formats
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import Params
from lfda_stream.core.urls import file_name, is_url, user_path
from lfda_stream.core.wording import count
from lfda_stream.core.workers import Progress, count_jobs, no_progress, starting_workers, ticker
from lfda_stream.instruments.sdss import Choice, Selection, find_photoobj, parse_name
from lfda_stream.readers.downloads import catalog_url, prepare_to_read
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.inputs import Inputs
from lfda_stream.search.compiling import compile_once
from lfda_stream.store.building import build_shards, dry_run_files
from lfda_stream.store.chunks import CODECS
from lfda_stream.store.documents import Damaged
from lfda_stream.store.planning import Estimate, estimate, plan_files
from lfda_stream.store.root import ShardPlan, ShardSummary, Store, StrPath

_MAX_DRY_RUN_FILES = 100  # more are too much work for a cluster's login node, or to be downloaded twice


@dataclass
class IngestSummary:
    """What an ingest did. ``print`` it for the summary that the command shows.

    Attributes
    ----------
    frames : int
        The frames that were added.
    masks : dict
        How many of them got each kind of mask.
    failures : list of Failure
        The inputs that could not be stored, each with its ``path``, ``cause`` and ``message``.
    """

    frames: int = 0
    masks: Counter[str] = field(default_factory=Counter)
    failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    shards: int = 0
    left_out: Counter[str] = field(default_factory=Counter)  # how many files, for each reason
    planned: Estimate | None = None
    amended: int = 0  # stored frames that were given a new time, WCS or zero point

    def add(self, shard: ShardSummary) -> None:
        """Count a shard that is now finished."""
        self.shards += 1
        self.frames += shard.frames
        self.masks.update(shard.masks)
        self.failures += shard.failures
        self.left_out["without an image"] += shard.without_image
        self.left_out["with only weights, masks or noise maps (--hdu takes any image)"] += shard.without_sky
        self.left_out["repeating a stored frame, which can now be read from there too"] += shard.repeats
        self.amended += len(shard.amendments)
        for warning, sources in shard.warnings.items():
            self.warnings.setdefault(warning, []).extend(sources)

    def remarks(self) -> list[str]:
        """Return the lines that give the warnings and say what was skipped."""
        return [*wording.warning_lines(self.warnings), *self._skipped_lines()]

    def _skipped_lines(self) -> list[str]:
        reasons = [f"{number:,} {reason}" for reason, number in self.left_out.items() if number]
        return [f"Skipped: {', '.join(reasons)}."] if reasons else []

    def __str__(self) -> str:
        lines = list(wording.warning_lines(self.warnings))
        if plan := self.planned:
            lines.append(f"Planned {count(plan.shards, 'shard')} with {count(plan.files, 'file')} to ingest.")
            hours = f"{plan.core_hours:,.0f}" if plan.core_hours >= 10 else f"{plan.core_hours:.2g}"
            lines.append(
                f"Estimate: {wording.size(plan.store_bytes)} of store, and {hours} core-hours with the search."
            )
            others = (f"{wording.size(size)} with --codec {codec}" for codec, size in plan.other_codecs.items())
            lines += [f"It would take {', and '.join(others)}."] if plan.files else []
        else:
            lines.append(f"Stored {count(self.frames, 'new frame')} in {count(self.shards, 'shard')}.")
        if self.amended:
            lines.append(f"Updated the time, WCS or zero point of {count(self.amended, 'stored frame')}.")
        lines += wording.mask_lines(self.masks)
        lines += self._skipped_lines()
        if self.failures:
            lines.append(f"{count(len(self.failures), 'input')} failed.")
        return "\n".join(lines)


def ingest_files(
    inputs: StrPath | Iterable[StrPath],
    store: StrPath,
    *,
    catalog: StrPath | None = None,
    catalog_columns: str | None = None,
    hdu: int | str | None = None,
    ignore: StrPath | None = None,
    flags: int | str | None = None,
    utc_offset: float | str | None = None,
    formats: str | None = None,
    run: Choice = None,
    camcol: Choice = None,
    band: Choice = None,
    field: Choice = None,
    params: Params | None = None,
    codec: str = "zstd",
    shard_size: int = 500,
    plan: bool = False,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> IngestSummary:
    """Add FITS files, pictures and videos to a store. What it has is left alone, and what failed is tried again.

    Parameters
    ----------
    inputs : path or list of paths
        Files, folders, globs, ``http(s)://`` or ``s3://`` URLs of those, or ``"@list.txt"``.
    store : path
        A store, or a new or empty folder for one.
    catalog : path, URL or "none", optional
        A catalogue of objects to mask, or a folder of them. By default each SDSS frame's photoObj is looked for.
    catalog_columns : str, optional
        The catalogue's names for its columns, as in ``"ra=RAJ2000,dec=DEJ2000,mag=Gmag"``.
    hdu : int or str, optional
        The HDUs to take, as in ``"1,3-5,SCI"``. By default every image of the sky.
    ignore : path, optional
        Pixels that are never sky: a mask (FITS, PNG or BMP) that is not 0 in them, or DS9 regions in image coordinates.
    flags : "none", "all" or bits, optional
        The flags that mark a pixel as bad, such as ``517`` or ``"1,4,512"``. By default, those that are known to.
    utc_offset : float or str, optional
        The hours by which the clock of a picture or video is ahead of UTC, as in ``-5`` or ``"+05:30"``, for files
        that give no time zone. Without it, such frames have no time in the tables.
    formats : str, optional
        The formats to take from a folder, as in ``"fits,jpeg,png,tiff,video"``. By default it is FITS if the folder
        has any, and otherwise pictures and videos.
    run, camcol, band, field : optional
        Take only these SDSS frames: a value, a list, or text such as ``"94,1000-1100"``.
    params : Params, optional
        Its ``mask`` section draws the stored masks.
    codec : {"zstd", "pcodec", "compact"}
        All are lossless. ``compact`` gives the smallest store, which zarr reads only where this package is installed.
    shard_size : int
        The most files in one shard.
    plan : bool
        Only assign the files to shards, for a cluster to ingest.
    jobs : int, optional
        Worker processes; by default, one for each core.
    progress : callable, optional
        Called with what is being done, how much is done, and of how much.

    Returns
    -------
    IngestSummary
        A file that fails is listed in its ``failures``; only what stops the whole ingest raises an `InputError`.

    Examples
    --------
    >>> import lfda_stream
    >>> lfda_stream.ingest_files("frames", "new.zarr").frames
    2
    >>> lfda_stream.ingest_files("frames", "new.zarr").frames  # they are stored already
    0
    """
    options = read_options(catalog, catalog_columns, hdu, ignore, flags, utc_offset)
    template = plan_template(params, codec, shard_size, options)
    jobs = count_jobs(jobs)
    selection = Selection.parse(run=run, camcol=camcol, band=band, field=field)
    words = [os.fspath(word) for word in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    found = _find_inputs(words, selection, parse_formats(formats or ""), 1 if plan else jobs, progress)
    found.paths.discard(options.ignore)  # a camera's mask often lies among its frames
    if not found.paths:
        raise _nothing_to_ingest(found)
    opened = Store.create(store)
    planned = plan_files(opened, found.paths, template, shard_size, partial(_dry_run, template, plan, jobs, progress))
    summary = IngestSummary(failures=found.failures + planned.failures)
    summary.left_out.update(
        {"already stored": planned.stored, "of other kinds": found.skipped, "not selected": found.unselected}
    )
    summary.left_out.update(_skipped_formats(found))
    summary.left_out["in Zarr format"] = found.stores
    summary.left_out["folders not selected"] = found.pruned
    if plan and logins.any_typed() and any(map(is_url, [template.options.catalog, *found.paths])):
        summary.warnings[f"the ingest of the planned shards may need its secrets. {logins.REMEDY}"] = ["a URL"]
    if planned.with_other_options:
        warning = (
            "planned before with another catalogue, --flags or --ignore, which stands. To change it, use a new store"
        )
        summary.warnings[warning] = [count(planned.with_other_options, "file")]
    if plan:
        summary.planned = estimate(opened, planned.shards)
    else:
        ingest_shards(opened, planned.shards, summary, jobs, progress)
    return summary


def ingest_planned(store: StrPath, shard: int | None, jobs: int | None, progress: Progress) -> IngestSummary:
    """Ingest one planned shard, or all that are still to do."""
    opened, summary = Store.open(store).upgrade(), IngestSummary()
    if shard is not None:
        opened.check_shard(shard)
        if opened.is_ingested(shard):
            summary.left_out["already stored"] = len(opened.plan(shard).paths)
    ingest_shards(opened, opened.shards() if shard is None else [shard], summary, count_jobs(jobs), progress)
    return summary


def ingest_shards(store: Store, shards: Sequence[int], summary: IngestSummary, jobs: int, progress: Progress) -> None:
    """Ingest those of some planned shards that are not finished, and count them in `summary`."""
    store.sweep()
    todo = left = [shard for shard in shards if not store.is_ingested(shard) and _has_plan(store, shard, summary)]
    if todo and kernel_cache.is_cold() and any(_lacks_catalog(store.plan(shard)) for shard in todo):
        compile_once(progress)
    while left:
        try:
            tick = ticker(progress, "Ingesting", sum(len(store.plan(shard).paths) for shard in left))
            with contextlib.closing(build_shards(store, left, jobs, tick)) as built:
                for writer, _ in built:
                    writer.publish()
        except OSError:
            # A writer on another machine that finishes one of our shards first sweeps our copy of it away.
            if not any(map(store.is_ingested, left)):
                raise
        left = [shard for shard in left if not store.is_ingested(shard)]
    store.sweep()
    for finished in filter(None, map(store.summary, todo)):
        summary.add(finished)


def _find_inputs(
    inputs: Sequence[str], selection: Selection, chosen: set[str], jobs: int, progress: Progress
) -> Inputs:
    """Return the files that the inputs name. The workers start during a walk through a server, which takes as long."""
    walks = any(is_url(word) and not format_of_name(file_name(word)) for word in inputs)
    with starting_workers(prepare_to_read, jobs) if walks and jobs > 1 else contextlib.nullcontext():
        return Inputs(inputs, selection, progress, chosen)


def _skipped_formats(found: Inputs) -> dict[str, int]:
    """Return the number of files that were skipped for their format, by a phrase that says what to do about it."""
    remedies = dict.fromkeys(CONVERSIONS, "which must be converted to FITS or TIFF")
    return {
        f"in {kind.upper()} format ({remedies.get(kind, f'--formats {kind} takes them')})": number
        for kind, number in found.other_formats.items()
    }


def _has_plan(store: Store, shard: int, summary: IngestSummary) -> bool:
    """Return whether a shard's plan can be read. If not, add the damage to the summary's failures."""
    try:
        store.plan(shard)
    except Damaged as error:
        summary.failures.append(error.as_failure())
        return False
    return True


def _dry_run(
    template: ShardPlan, only_planning: bool, jobs: int, progress: Progress, paths: Sequence[str]
) -> Sequence[tuple[list[FrameInfo], Failure | None] | None]:
    """Read files without storing them, as a `planning.DryRun`. None is read if that would cost too much."""
    if not paths or (len(paths) > _MAX_DRY_RUN_FILES and (only_planning or any(map(is_url, paths)))):
        return [None] * len(paths)
    plan = dataclasses.replace(template, paths=list(paths))
    if kernel_cache.is_cold() and _lacks_catalog(plan):
        compile_once(progress)
    return dry_run_files(plan, jobs)


def _lacks_catalog(plan: ShardPlan) -> bool:
    """Return whether some frame will be masked by finding its sources, the only step of an ingest that is compiled."""
    if plan.options.catalog:
        return plan.options.catalog == "none"
    names = ((path, parse_name(file_name(path))) for path in plan.paths)
    return not all(name and (is_url(path) or find_photoobj(Path(path), name, None)) for path, name in names)


def plan_template(params: Params | None, codec: str, shard_size: int, options: ReadOptions) -> ShardPlan:
    """Return a plan that lacks only its files, or raise an `InputError` for a bad codec or shard size."""
    if codec not in CODECS or shard_size < 1:
        raise InputError(f"codec must be one of {CODECS} and shard_size at least 1, not {codec!r} and {shard_size}.")
    return ShardPlan(paths=[], options=options, mask=(params or Params()).mask, codec=codec)


def read_options(
    catalog: StrPath | None,
    columns: str | None,
    hdu: int | str | None,
    ignore: StrPath | None,
    flags: int | str | None,
    utc_offset: float | str | None,
) -> ReadOptions:
    """Return the checked options for reading files, with absolute paths so that they hold from any folder."""
    where = os.fspath(catalog or "")
    if is_url(where):
        where = catalog_url(where)
    else:
        where = where.lower() if where.lower() in ("", "none") else str(user_path(where).absolute())
    options = ReadOptions(
        catalog=where,
        columns=columns or "",
        hdu="" if hdu is None else str(hdu),
        ignore=str(user_path(ignore).absolute()) if ignore else "",
        flags="" if flags is None else str(flags),
        utc_offset="" if utc_offset is None else str(utc_offset),
    )
    options.check()
    return options


def _nothing_to_ingest(found: Inputs) -> InputError:
    """Return the error for inputs that name no image, with the reasons that are known."""
    reasons = [failure.message for failure in found.failures[:5]]
    if found.unselected:
        reasons.append(f"--run, --camcol, --band and --field left out all {found.unselected:,}.")
    elif found.pruned:
        reasons.append(f"--run and --camcol left out {count(found.pruned, 'folder')}.")
    reasons += [f"Skipped: {number:,} {what}." for what, number in _skipped_formats(found).items()]
    advice = "Give files that end in .fits, .jpg, .png, .tif, .mp4, .avi, .mkv or .mov."
    return InputError(" ".join(["No FITS images, pictures or videos to ingest.", *(reasons or [advice])]))
