"""The detect command: the search of a store, or of FITS files through a store that lasts as long as the command."""

import glob
import os
import tempfile
from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import finish, say, show_progress
from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url
from lfda_stream.core.user_paths import quoted, user_path


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="STORE|INPUT...")
@click.option("-o", "--output", type=options.PATH, metavar="TABLE", help="A .csv, .ecsv, .fits or .reg of the trails.")
@options.method
@options.new_name
@click.option("--shard", type=click.IntRange(min=0), metavar="I", help="Only this shard, ingested first if need be.")
@options.keep
@click.option("--overwrite", is_flag=True, help="Discard the results of this name, and replace any TABLE.")
@options.reading
@options.parameters
@options.jobs
def detect(sources: tuple[str, ...], output: Path | None, **choices: Any) -> None:
    """Search a store, or FITS files, for trails.

    A store keeps the results. Run again, it searches only the frames that are new or failed.

    INPUTs are as for `ingest`, and take its options. They leave no store behind; without -o, the table is printed.
    """
    reading = {name: choices.pop(name) for name in options.READING}
    if "" in sources:
        raise InputError("A path is empty. Is a shell variable unset?")
    if len(sources) == 1 and not is_url(sources[0]) and _means_store(sources[0]):
        _refuse(options.READING, "tells how FITS files are read, and a store's are read already. Give it to `ingest`.")
        _search_store(user_path(sources[0]), output, choices)
    elif stores := [source for source in sources if not is_url(source) and _is_store(user_path(source))]:
        raise InputError(f"{stores[0]} is a store. Give one store alone, or else only FITS files and their folders.")
    else:
        _refuse(["name", "shard", "keep"], "needs a store. Make one with `lfda-stream ingest INPUT -o STORE`.")
        _search_files(sources, output, reading, choices)


def _is_store(path: Path) -> bool:
    """Also one that has lost its root's metadata."""
    marks = (path / "zarr.json", path / "plan" / "zarr.json", path / "shards" / "zarr.json")
    return any(map(os.path.exists, marks)) or path.suffix == ".zarr"


def _means_store(source: str) -> bool:
    from lfda_stream.readers.fits_stream import is_fits_name

    names_files = source.startswith("@") or glob.escape(source) != source or is_fits_name(source)
    return _is_store(user_path(source)) or not (names_files or os.path.lexists(user_path(source)))


def _refuse(names: list[str], why: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            raise InputError(f"--{name.replace('_', '-')} {why}")


def _search_store(store: Path, output: Path | None, choices: dict[str, Any]) -> None:
    from lfda_stream.cli.table_commands import write_trails
    from lfda_stream.detect import detect_store
    from lfda_stream.results.gather import gather
    from lfda_stream.results.table_files import check_target
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    opened = Store.open(store)
    if output:
        check_target(output, overwrite=choices["overwrite"], also="also searches anew")
    with show_progress() as progress:
        summary = detect_store(store, progress=progress, **choices)
    if output:
        write_trails(gather(Results.open(opened, summary.name)), output)
    elif choices["shard"] is None:
        summary.notes.append(f"For the table: lfda-stream trails {quoted(store)} --name {summary.name} -o trails.csv")
    finish(summary, summary.failures)


def _search_files(
    inputs: tuple[str, ...], output: Path | None, reading: dict[str, Any], choices: dict[str, Any]
) -> None:
    from lfda_stream.cli.table_commands import write_rows
    from lfda_stream.detect import detect_store
    from lfda_stream.ingest import ingest_files
    from lfda_stream.results.gather import gather
    from lfda_stream.results.table_files import check_target
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    if output:
        check_target(output, overwrite=choices["overwrite"])
    with tempfile.TemporaryDirectory(prefix="lfda-stream-") as store:
        with show_progress() as progress:
            shared = {"params": choices["params"], "jobs": choices["jobs"], "progress": progress}
            ingested = ingest_files(inputs, store, **shared, **reading)
            searched = detect_store(store, progress=progress, **choices)
        write_rows(gather(Results.open(Store.open(store), searched.name)), output)
    for line in ingested.remarks():
        say(line)
    finish(searched, ingested.failures + searched.failures)
