"""The commands that read a store: status, trails, frames and crossed."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import SOME_FAILED, displayed, say

if TYPE_CHECKING:
    from lfda_stream.results.gather import Gathered
    from lfda_stream.results.table_columns import Column, Row

_table = click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="TABLE",
    help="Its extension picks the format.  [default: CSV on stdout]",
)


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
@_table
@options.name
@click.option("--all", "rejected", is_flag=True, help="Add the rejected candidates, with the test that each failed.")
@click.option("--verdicts", type=options.PATH, metavar="FILE", help="Join the marks that the report exports.")
@click.option("--complete", is_flag=True, help="Write nothing, and exit with 1, unless every shard is finished.")
def trails(
    store: Path, output: Path | None, name: str | None, rejected: bool, verdicts: Path | None, complete: bool
) -> None:
    """Write the table of trails: .csv, .ecsv, .fits or .reg."""
    from lfda_stream.results.gather import gather
    from lfda_stream.review.verdicts import read_verdicts
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    results = Results.open(Store.open(store), name)
    _check(output, regions=True)
    marks = read_verdicts(verdicts) if verdicts else None
    gathered = gather(results, rejected=rejected)
    if complete and gathered.missing:
        say(f"error: no table was written: {gathered.missing}. Run the same `pbs --submit`, or `detect`, again.")
        sys.exit(SOME_FAILED)
    write_trails(gathered, output, marks)


@click.command()
@options.store
@_table
@options.name
def frames(store: Path, output: Path | None, name: str | None) -> None:
    """Write a row for each frame, with its outcome.

    The rows also give the time, noise, seeing and unmasked area: the denominator of any rate of trails.
    """
    from lfda_stream.results.store_tables import frame_rows, gather_if_any
    from lfda_stream.results.table_columns import FRAME_COLUMNS
    from lfda_stream.store.root import Store

    opened = Store.open(store)
    _check(output, regions=False)
    gathered = gather_if_any(opened, name)
    _write(output, FRAME_COLUMNS, frame_rows(opened, gathered))
    _warn_if_partial(gathered)


@click.command()
@options.store
@_table
@options.name
def crossed(store: Path, output: Path | None, name: str | None) -> None:
    """List the SDSS frames that trails lead to and the store lacks."""
    from lfda_stream.results.following import frames_to_fetch
    from lfda_stream.results.gather import gather
    from lfda_stream.results.table_columns import FETCH_COLUMNS
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    results = Results.open(Store.open(store), name)
    _check(output, regions=False)
    gathered = gather(results)
    lacking = frames_to_fetch(gathered).items()
    rows = (frame._asdict() | {"source": frame.file_name, "event_ids": "|".join(events)} for frame, events in lacking)
    _write(output, FETCH_COLUMNS, rows)
    if not lacking:
        say("No trail leads to a frame that the store lacks. Only SDSS frames can be predicted.")
    _warn_if_partial(gathered)


def write_trails(gathered: "Gathered", output: Path | None, verdicts: dict[str, str] | None = None) -> None:
    """Write the table, and say what it lacks."""
    from lfda_stream.core.wording import count
    from lfda_stream.results.status import read_status
    from lfda_stream.results.table_columns import TRAIL_COLUMNS, VERDICT_COLUMN, trail_row

    rows = map(trail_row, gathered.detections)
    if verdicts is None:
        _write(output, TRAIL_COLUMNS, rows)
    else:
        _write(
            output, [*TRAIL_COLUMNS, VERDICT_COLUMN], (row | {"verdict": verdicts.get(row["trail_id"])} for row in rows)
        )
        if strangers := sorted(verdicts.keys() - {found.trail_id for found in gathered.detections}):
            say(f"warning: no row has the trail_id of {count(len(strangers), 'verdict')}, such as {strangers[0]}.")
    if failures := read_status(gathered.results.store).failures + gathered.failures:
        say(f"warning: the table lacks {count(len(failures), 'input')} that failed. `lfda-stream status` names them.")
    _warn_if_partial(gathered)


def _check(output: Path | None, *, regions: bool) -> None:
    from lfda_stream.results.table_files import check_target

    if output:
        check_target(output, regions=regions)


def _write(output: Path | None, columns: "list[Column]", rows: "Iterable[Row]") -> None:
    from lfda_stream.results.table_files import write_csv, write_table

    if output:
        write_table(output, columns, rows)
        say(f"Wrote {output}")
    else:
        write_csv(sys.stdout, columns, rows)


def _warn_if_partial(gathered: "Gathered | None") -> None:
    if gathered and gathered.missing:
        say(f"warning: the table is partial: {gathered.missing}. `lfda-stream detect` or `pbs` finishes the search.")


COMMANDS = [status, trails, frames, crossed]
