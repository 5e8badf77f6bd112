"""The commands that fill and check a store (ingest, detect, watch and verify), and params."""

import contextlib
import glob
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import SOME_FAILED, ending_signals, finish, progress_lines, say, show_progress
from lfda_stream.cli.table_commands import check_table, write_trail_table, write_trail_table_and_warn
from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError, displayed
from lfda_stream.core.params import Params
from lfda_stream.core.urls import is_url, quoted, user_path


@click.command()
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@options.target_store
@options.reading_options
@options.sdss_selection
@options.codec
@options.shard_size(500)
@click.option("--plan", is_flag=True, help="Only assign the files to shards, and estimate the cost.")
@click.option("--shard", type=click.IntRange(min=0), metavar="I", help="Without INPUT: ingest this planned shard.")
@options.parameters
@options.jobs
def ingest(inputs: tuple[str, ...], store: Path, shard: int | None, jobs: int | None, **choices: Any) -> None:
    """Store FITS images, pictures and videos, with their masks.

    An INPUT is a file, a folder, a quoted glob, an http(s):// or s3:// URL of those, or @list.txt. Run again, it
    adds only what is new, and tries again what failed. Without an INPUT, it ingests the planned shards.
    """
    from lfda_stream.ingest import ingest_files, ingest_planned

    if inputs and shard is not None:
        raise InputError("--shard ingests a shard that is planned already. Give the INPUTs with --plan first.")
    if not inputs:
        _refuse_planning_options(store)
    with show_progress() as progress:
        if inputs:
            summary = ingest_files(inputs, store, jobs=jobs, progress=progress, **choices)
        else:
            summary = ingest_planned(store, shard, jobs, progress)
    where = quoted(store)
    next_step = f"\nNext: `lfda-stream pbs {where} -o jobs` on a cluster, or `lfda-stream ingest -o {where}` here."
    finish(f"{summary}{next_step}" if choices["plan"] else summary, summary.failures)


def _refuse_planning_options(store: Path) -> None:
    """Raise InputError if ``ingest`` without an INPUT has no store, or was given an option that needs an INPUT."""
    context = click.get_current_context()
    if not store.exists():
        raise InputError(f"There is no store at {store} yet. Give an INPUT: a file, a folder, a glob or @list.txt.")
    for option in context.command.params:
        given = context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE
        if given and option.name not in ("inputs", "store", "shard", "jobs"):
            raise InputError(f"{option.opts[0]} needs an INPUT. Planned shards keep the options of their plan.")


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="STORE|INPUT...")
@click.option("-o", "--output", type=options.PATH, metavar="TABLE", help="A .csv, .ecsv, .fits or .reg of the trails.")
@options.method
@options.new_name
@click.option("--shard", type=click.IntRange(min=0), metavar="I", help="Only this shard, ingested first if need be.")
@options.keep
@click.option("--overwrite", is_flag=True, help="Discard the results of this name, and replace any TABLE.")
@options.reading_options
@options.parameters
@options.jobs
def detect(sources: tuple[str, ...], output: Path | None, **choices: Any) -> None:
    """Search a store, or image files, for trails.

    A store keeps the results. Run again, it searches only the frames that are new or failed.

    INPUTs are as for `ingest`, and take its options. They leave no store behind; without -o, the table is printed.
    """
    reading_choices = {name: choices.pop(name) for name in options.READING_OPTION_NAMES}
    if "" in sources:
        raise InputError("A path is empty. Is a shell variable unset?")
    if len(sources) == 1 and not is_url(sources[0]) and _means_store(sources[0]):
        why = "tells how files are read, and a store's are read already. Give it to `ingest`."
        _refuse_options(options.READING_OPTION_NAMES, why)
        _search_store(user_path(sources[0]), output, choices)
    elif stores := [source for source in sources if not is_url(source) and _is_store(user_path(source))]:
        raise InputError(f"{stores[0]} is a store. Give one store alone, or else only image files and their folders.")
    else:
        _refuse_options(["name", "shard", "keep"], "needs a store. Make one with `lfda-stream ingest INPUT -o STORE`.")
        _search_files(sources, output, reading_choices, choices)


def _is_store(path: Path) -> bool:
    """Return whether `path` looks like a store, even one that has lost its root's metadata."""
    from lfda_stream.store.root import looks_like_store

    return looks_like_store(path) or path.suffix == ".zarr"


def _means_store(source: str) -> bool:
    """Return whether the only argument of ``detect`` is meant as a store, and not as FITS files.

    A path that does not exist counts as a store, unless it looks like a list, a glob or the name of a FITS file.
    """
    from lfda_stream.core.formats import format_of_name

    names_files = source.startswith("@") or glob.escape(source) != source or format_of_name(source)
    return _is_store(user_path(source)) or not (names_files or os.path.lexists(user_path(source)))


def _refuse_options(names: list[str], why: str) -> None:
    """Raise InputError, giving the reason `why`, if the user typed any of the options with these `names`."""
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            raise InputError(f"--{name.replace('_', '-')} {why}")


def _search_store(store: Path, output: Path | None, choices: dict[str, Any]) -> None:
    """Run ``detect`` on a store, and write the table to `output` if that is given."""
    from lfda_stream.detect import detect_store
    from lfda_stream.results.gather import gather
    from lfda_stream.results.own_files import OFFER_OVERWRITE
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    opened = Store.open(store)
    check_table(output, regions=True)
    options.check_outputs(
        output, store=store, remedy=f"{OFFER_OVERWRITE}, which also searches anew", overwrite=choices["overwrite"]
    )
    with show_progress() as progress:
        summary = detect_store(store, progress=progress, **choices)
    if output:
        write_trail_table_and_warn(gather(Results.open(opened, summary.name)), output)
    elif choices["shard"] is None:
        summary.notes.append(f"For the table: lfda-stream trails {quoted(store)} --name {summary.name} -o trails.csv")
    finish(summary, summary.failures)


def _search_files(
    inputs: tuple[str, ...], output: Path | None, reading_choices: dict[str, Any], choices: dict[str, Any]
) -> None:
    """Run ``detect`` on FITS files, through a temporary store, and write the table to `output` or to stdout."""
    from lfda_stream.detect import detect_store
    from lfda_stream.ingest import ingest_files
    from lfda_stream.results.gather import gather

    check_table(output, regions=True)
    options.check_outputs(output, overwrite=choices["overwrite"])
    with atomic.temporary_folder() as store:
        with show_progress() as progress:
            shared = {"params": choices["params"], "jobs": choices["jobs"], "progress": progress}
            ingested = ingest_files(inputs, store, **shared, **reading_choices)
            # Only now is it known which files the inputs name.
            options.check_outputs(output, store=store, overwrite=choices["overwrite"])
            searched = detect_store(store, progress=progress, **choices)
        write_trail_table(gather(options.open_results(store, searched.name)), output)
    for line in ingested.remarks():
        say(line)
    finish(searched, ingested.failures + searched.failures)


@click.command()
@click.argument("folder", type=options.PATH)
@options.target_store
@click.option("--table", type=options.PATH, metavar="TABLE", help="A .csv, .ecsv, .fits or .reg to keep current.")
@options.overwrite
@options.method
@options.new_name
@options.keep
@options.reading_options
@options.sdss_selection
@options.codec
@options.shard_size(50)
@options.parameters
@options.jobs
def watch(folder: Path, store: Path, **choices: Any) -> None:
    """Ingest and search a folder's files as they arrive.

    It prints a line for each trail. Ctrl-C ends it; run again, it goes on where it was.
    """
    from lfda_stream.watch import watch_folder

    with _stop_on_signal() as stop:
        choices |= {"on_trail": _print_trail, "on_message": say, "progress": progress_lines(), "stop": stop}
        summary = watch_folder(folder, store, **choices)
    say(summary)
    if summary.failures:
        sys.exit(SOME_FAILED)


@contextlib.contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C, SIGTERM or SIGHUP sets, so that the current file can be finished.

    A second such signal interrupts at once.
    """
    stop = threading.Event()

    def ask_to_stop(number: int, frame: object) -> None:
        signal.signal(number, signal.default_int_handler)
        stop.set()

    before = {number: signal.signal(number, ask_to_stop) for number in (signal.SIGINT, *ending_signals())}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _print_trail(row: dict[str, Any]) -> None:
    """Print one line for a row of the table of trails: its file, ends, S/N, width, confidence and id."""
    place = "".join(f", {name} {row[name]}" for name in ("hdu", "plane") if row[name])
    ends = f"({row['x1']:.0f}, {row['y1']:.0f}) to ({row['x2']:.0f}, {row['y2']:.0f})"
    numbers = {"S/N": row["snr"], "FWHM": row["fwhm_px"], "confidence": row["confidence"]}
    measured = {name: value for name, value in numbers.items() if value is not None}
    known = "".join(f", {name} {value:.{2 if value <= 1 else 1}f}" for name, value in measured.items())
    click.echo(displayed(f"{row['source']}{place}: {ends}{known}  {row['trail_id']}").replace("\n", "\\n"))


@click.command()
@options.store
@click.option("--repair", is_flag=True, help="Restore what can be restored, from metadata backups and FITS files.")
@options.jobs
def verify(store: Path, repair: bool, jobs: int | None) -> None:
    """Check every file of a store, and name each damaged frame."""
    from lfda_stream.results.verify import verify_store

    with show_progress() as progress:
        summary = verify_store(store, repair=repair, jobs=jobs, progress=progress)
    finish(summary, summary.failures)


@click.command("params")
@options.parameters
def print_params(params: Params) -> None:
    """Print every parameter as commented TOML, for --config."""
    click.echo(params.to_toml(), nl=False)


COMMANDS = [ingest, detect, watch, verify, print_params]
