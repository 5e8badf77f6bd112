"""Watching a folder during a night, to ingest and search each file as it arrives.

`arrivals` notices whole files, `intake` takes a safe copy of each, `night` reads and searches the copies, `live_table`
keeps the table of trails current, and `reporter` tells the user.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import parse_formats
from lfda_stream.core.params import Params
from lfda_stream.core.urls import user_path
from lfda_stream.core.workers import Progress, count_jobs, no_progress
from lfda_stream.detect import check_keep, detect_store
from lfda_stream.ingest import plan_template, read_options
from lfda_stream.instruments.sdss import Choice, Selection
from lfda_stream.readers.downloads import prepare_to_read
from lfda_stream.results.own_files import check_outputs
from lfda_stream.results.table_files import check_target
from lfda_stream.search.compiling import compile_once, warm_up
from lfda_stream.store.open_shard import OpenShard, close_abandoned
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store, StrPath
from lfda_stream.watch.arrivals import Arrivals, Wanted
from lfda_stream.watch.intake import POLL_S, Intake
from lfda_stream.watch.live_table import LiveTable
from lfda_stream.watch.night import Night, Settings
from lfda_stream.watch.reporter import Reporter, WatchSummary


def watch_folder(
    folder: StrPath,
    store: StrPath,
    *,
    table: StrPath | None = None,
    on_trail: Callable[[dict[str, Any]], object] = str,
    on_message: Callable[[str], object] = str,
    stop: threading.Event | None = None,
    method: str = "full",
    params: Params | None = None,
    name: str | None = None,
    keep: str = "all",
    overwrite: bool = False,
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
    codec: str = "zstd",
    shard_size: int = 50,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> WatchSummary:
    """Ingest and search each image file of a folder once it is whole, until Ctrl-C or `stop`.

    Parameters
    ----------
    folder : path
        Its subfolders are watched too. The files that are there already come first.
    store : path
        A store, or a new or empty folder for one.
    table : path, optional
        A ``.csv``, ``.ecsv``, ``.fits`` or ``.reg`` that is kept current, with all the trails of the store's results.
    on_trail : callable, optional
        Called with each new trail's row, as a dict of the table's columns.
    on_message : callable, optional
        Called with each warning and error, as a line of text.
    stop : threading.Event, optional
        Ends the watch when it is set.
    overwrite : bool
        Let the table replace a file that lfda-stream did not write.
    shard_size : int
        The files that make a shard. Other commands see a frame once its shard is full, or the watch has ended.
    method, params, name, keep, jobs, progress : optional
        As for `detect_store`.
    catalog, catalog_columns, hdu, ignore, flags, utc_offset, formats, run, camcol, band, field, codec : optional
        As for `ingest_files`.

    Returns
    -------
    WatchSummary
        The counts of new frames and trails, the failures, and the files that were still waiting.

    Examples
    --------
    >>> import lfda_stream
    >>> import threading
    >>> stop = threading.Event()
    >>> summary = lfda_stream.watch_folder("frames", "night.zarr", stop=stop, on_trail=lambda row: stop.set())
    >>> summary.trails  # this watch ends at its first trail
    1
    """
    watched, target = _checked_places(folder, store, table)
    inputs = [user_path(path) for path in (folder, store, catalog, ignore) if path]
    check_outputs([target] if target else [], inputs, overwrite=overwrite)
    options = read_options(catalog, catalog_columns, hdu, ignore, flags, utc_offset)
    template = plan_template(params, codec, shard_size, options)
    selection = Selection.parse(run=run, camcol=camcol, band=band, field=field)
    wanted = Wanted(watched, {str(target), options.ignore}, selection, parse_formats(formats or ""), on_message)
    check_keep(keep)
    results = Results(Store.create(store), name or method, method, params or Params()).claimed()
    settings = Settings(results=results, template=template, shard_size=shard_size, keep=keep, jobs=count_jobs(jobs))
    reporter = Reporter(on_trail, on_message)
    with OpenShard.of(results, watched) as shard:
        for failure in shard.set_damage_aside():
            on_message(f"warning: {failure.message}")
        history = shard.read_history(template.options.hdu)
        known = history.stored_versions() | {copy.path: copy.version for copy in shard.inbox.copies}
        intake = Intake(Arrivals(watched, wanted, known, reporter.failure), shard.inbox, template)
        with intake.running() as copying:
            _catch_up(settings, reporter, progress)
            live = LiveTable(results, target, reporter)
            night = Night(settings, shard, history, intake, live, reporter.file)
            with contextlib.suppress(KeyboardInterrupt):
                live.refresh()
                on_message(f"Watching {watched}. Ctrl-C ends it.")
                _keep_up(night, intake, copying, live, stop or threading.Event())
        reporter.summary.waiting = night.end()
        live.finish()
    return reporter.summary


def _checked_places(folder: StrPath, store: StrPath, table: StrPath | None) -> tuple[Path, Path | None]:
    """Return the absolute paths of the folder and the table, or raise an `InputError` if either cannot be used."""
    watched, target = user_path(folder), user_path(table).absolute() if table else None
    if not watched.is_dir():
        raise InputError(f"{folder} is no folder. Make it, or give the one that the camera writes to.")
    if watched.resolve().is_relative_to(user_path(store).resolve()):
        raise InputError(f"{folder} is the store, or lies in it. Give -o a folder of its own.")
    if target:
        check_target(target)
    return watched.resolve() if ".." in watched.parts else watched.absolute(), target


def _catch_up(settings: Settings, reporter: Reporter, progress: Progress) -> None:
    """Search what the store holds already, and load the kernels, so that the first frame does not wait for that."""
    import scipy.optimize  # noqa: F401 (the first trail is classified with it)

    results, store = settings.results, settings.results.store
    store.sweep()
    compile_once(progress)
    warm_up()
    prepare_to_read()
    for failure in close_abandoned(store):  # those of other folders, since this one's is locked
        reporter.failure(failure)
    if any(map(store.is_ingested, store.shards())):
        for failure in detect_store(store.path, jobs=settings.jobs, progress=progress, **results.choices).failures:
            reporter.failure(failure)


def _keep_up(night: Night, intake: Intake, copying: Future[None], live: LiveTable, stop: threading.Event) -> None:
    """Take files as they are copied and keep the table current, until `stop` is set."""
    while not stop.is_set():
        if copies := intake.due():
            night.take(copies, stop)
        else:
            time.sleep(POLL_S / 5)  # `stop.wait` holds a lock that a signal's handler would need
        if copying.done():
            copying.result()  # raises the error that ended it, such as a full disk
        night.close_if_idle()
        live.refresh()
