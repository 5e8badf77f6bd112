"""The commands that report on a store, mostly as tables: identify, status, trails, frames and crossed."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import SOME_FAILED, finish, say, show_progress
from lfda_stream.core.errors import InputError, displayed
from lfda_stream.core.urls import quoted

if TYPE_CHECKING:
    from lfda_stream.results.gather import Gathered
    from lfda_stream.results.table_columns import Column, Row

_table_option = click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="TABLE",
    help="Its extension picks the format.  [default: CSV on stdout]",
)


@click.command()
@options.store
@click.argument("more_orbits", nargs=-1, type=options.PATH, metavar="")
@click.option(
    "--orbits",
    type=options.PATH,
    multiple=True,
    required=True,
    metavar="FILE_OR_FOLDER...",
    help="TLE, or OMM as CSV, JSON, XML or KVN.",
)
@click.option(
    "--site", metavar="LAT,LON,HEIGHT_M", help="Degrees north and east.  [default: the header's or instrument's]"
)
@options.name
@click.option("-o", "--output", type=options.PATH, metavar="TABLE", help="Also write the table of trails.")
@click.option("--unseen", type=options.PATH, metavar="TABLE", help="The sunlit objects that crossed and left no row.")
@options.overwrite
def identify(
    store: Path,
    orbits: tuple[Path, ...],
    more_orbits: tuple[Path, ...],
    output: Path | None,
    unseen: Path | None,
    overwrite: bool,
    **choices: Any,
) -> None:
    """Name the satellites, from orbital elements that you have.

    The names stay in the store, for `trails` and `report`. Nothing is downloaded.
    """
    from lfda_stream.results.gather import gather
    from lfda_stream.results.identify import identify_store
    from lfda_stream.results.table_columns import UNSEEN_COLUMNS

    results = options.open_results(store, choices["name"])
    check_table(output, regions=True)
    check_table(unseen, regions=False)
    options.check_outputs(output, unseen, overwrite=overwrite)
    with show_progress() as progress:
        summary = identify_store(store, orbits + more_orbits, unseen=unseen is not None, progress=progress, **choices)
    if output:
        write_trail_table(gather(results), output)
    if unseen:
        _write_table(unseen, UNSEEN_COLUMNS, summary.unseen_rows)
    finish(summary, summary.failures)


@click.command()
@options.store
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every failure.")
def status(store: Path, as_json: bool) -> None:
    """Show what is planned, ingested, searched and failed."""
    from lfda_stream.results.status import read_status
    from lfda_stream.store.root import Store

    state = read_status(Store.open(store))
    click.echo(json.dumps(state.to_json(), indent=2) if as_json else displayed(state))


@click.command()
@options.store
@_table_option
@options.overwrite
@options.name
@click.option("--all", "rejected", is_flag=True, help="Add the rejected candidates, with what each was taken for.")
@click.option("--verdicts", type=options.PATH, metavar="FILE", help="Join the marks that the report exports.")
@click.option("--complete", is_flag=True, help="Write nothing, and exit with 1, unless every shard is finished.")
def trails(
    store: Path,
    output: Path | None,
    overwrite: bool,
    name: str | None,
    rejected: bool,
    verdicts: Path | None,
    complete: bool,
) -> None:
    """Write the table of trails: .csv, .ecsv, .fits or .reg."""
    from lfda_stream.results.gather import gather
    from lfda_stream.results.status import read_status
    from lfda_stream.results.verdicts import read_verdicts
    from lfda_stream.store.documents import DAMAGED

    results = options.open_results(store, name)
    check_table(output, regions=True)
    options.check_outputs(output, overwrite=overwrite)
    marks = read_verdicts(verdicts) if verdicts else None
    gathered = gather(results, rejected=rejected)
    if complete and gathered.missing:
        remedy = "Run the same `pbs --submit`, or `detect`, again"
        if any(failure.cause == DAMAGED for failure in read_status(results.store).failures):
            remedy = f"The store is damaged: run `lfda-stream verify {quoted(store)} --repair`"
        say(f"error: no table was written: {gathered.missing}. {remedy}.")
        sys.exit(SOME_FAILED)
    lost_names = list(gathered.caveats.lost_names_lines())
    if complete and lost_names:
        say(f"error: no table was written. {lost_names[0]}")
        sys.exit(SOME_FAILED)
    write_trail_table_and_warn(gathered, output, marks)
    for line in [*gathered.caveats.crowded_lines(), *lost_names]:
        say(f"warning: {line}")


@click.command()
@options.store
@_table_option
@options.overwrite
@options.name
def frames(store: Path, output: Path | None, overwrite: bool, name: str | None) -> None:
    """Write a row for each frame, with its outcome.

    The rows also give the time, noise, seeing and unmasked area: the denominator of any rate of trails.
    """
    from lfda_stream.results.table_columns import FRAME_COLUMNS
    from lfda_stream.results.tables import frame_rows, gather_if_any
    from lfda_stream.store.root import Store

    opened = Store.open(store)
    check_table(output, regions=False)
    options.check_outputs(output, overwrite=overwrite)
    gathered = gather_if_any(opened, name)
    _write_table(output, FRAME_COLUMNS, frame_rows(opened, gathered))
    if absent := opened.absent():
        say(f"warning: the table is partial: {absent}.")
    else:
        _warn_if_partial(gathered)


@click.command()
@options.store
@_table_option
@options.overwrite
@options.name
@click.option("--list", "listing", type=options.PATH, metavar="FILE", help="Write their places, for `ingest @FILE`.")
@click.option("--root", metavar="URL|FOLDER", help="The archive that --list points to.  [default: each trail's own]")
def crossed(
    store: Path, output: Path | None, overwrite: bool, name: str | None, listing: Path | None, root: str | None
) -> None:
    """List the SDSS frames that trails lead to and the store lacks.

    -o FILE.txt is short for --list FILE.txt.
    """
    from lfda_stream.results.following import frames_to_fetch, write_list
    from lfda_stream.results.gather import gather
    from lfda_stream.results.table_columns import FETCH_COLUMNS, values_of

    results = options.open_results(store, name)
    if output and not listing and output.suffix.lower() == ".txt":
        output, listing = None, output
    if root and not listing:
        raise InputError("--root tells where the frames of a list lie. Add --list FILE.")
    check_table(output, regions=False)
    options.check_outputs(output, listing, overwrite=overwrite)
    gathered = gather(results)
    lacking = frames_to_fetch(gathered)
    if output or not listing:
        events = {frame: "|".join(sorted({found.event_id for found in leads})) for frame, leads in lacking.items()}
        rows = (
            values_of(frame, "run camcol field band") | {"source": frame.file_name, "event_ids": events[frame]}
            for frame in lacking
        )
        _write_table(output, FETCH_COLUMNS, rows)
    if listing:
        write_list(listing, lacking, root or "")
        say(f"Wrote {listing}. Next: lfda-stream ingest @{quoted(listing)} -o {quoted(store)}")
    if not lacking:
        say("No trail leads to a frame that the store lacks. Only SDSS frames can be predicted.")
    _warn_if_partial(gathered)


def write_trail_table(gathered: "Gathered", output: Path | None, verdicts: dict[str, str] | None = None) -> None:
    """Write the table of trails to `output`, or as CSV to stdout.

    `verdicts` holds the marks exported from the report, by trail id. If it is given, it becomes one more column.
    """
    from lfda_stream.results.table_columns import TRAIL_COLUMNS, VERDICT_COLUMN
    from lfda_stream.results.tables import trail_rows

    columns = TRAIL_COLUMNS if verdicts is None else [*TRAIL_COLUMNS, VERDICT_COLUMN]
    _write_table(output, columns, trail_rows(gathered.detections, verdicts or {}))


def write_trail_table_and_warn(
    gathered: "Gathered", output: Path | None, verdicts: dict[str, str] | None = None
) -> None:
    """Write the table of trails, and warn of unmatched verdicts, damage, failed inputs and unsearched shards."""
    from lfda_stream.core.wording import count
    from lfda_stream.results.status import read_status
    from lfda_stream.store.documents import DAMAGED

    write_trail_table(gathered, output, verdicts)
    if unmatched := sorted(set(verdicts or ()) - {found.trail_id for found in gathered.detections}):
        say(f"warning: no row has the trail_id of {count(len(unmatched), 'verdict')}, such as {unmatched[0]}.")
    failures = read_status(gathered.results.store).failures + gathered.failures
    if damage := [failure for failure in failures if failure.cause == DAMAGED]:
        say(f"warning: {damage[0].message}")
    if failures := [failure for failure in failures if failure.cause != DAMAGED]:
        say(f"warning: the table lacks {count(len(failures), 'input')} that failed. `lfda-stream status` names them.")
    _warn_if_partial(gathered)


def check_table(output: Path | None, *, regions: bool) -> None:
    """Raise InputError, before any work is done, if a table is to go to `output` and cannot be written there.

    `regions` says whether this table may be a DS9 region file.
    """
    from lfda_stream.results.table_files import check_target

    if output:
        check_target(output, regions=regions)


def _write_table(output: Path | None, columns: "list[Column]", rows: "Iterable[Row]") -> None:
    """Write a table to `output`, in the format that its extension names, or as CSV to stdout."""
    from lfda_stream.results.table_files import write_csv, write_table

    if output:
        write_table(output, columns, rows)
        say(f"Wrote {output}")
    else:
        write_csv(sys.stdout, columns, rows)


def _warn_if_partial(gathered: "Gathered | None") -> None:
    """Warn if the table lacks shards that are not searched yet, or files that ``watch`` has not closed into one."""
    if gathered and gathered.missing:
        say(f"warning: the table is partial: {gathered.missing}. `lfda-stream detect` or `pbs` finishes the search.")


COMMANDS = [identify, status, trails, frames, crossed]
