"""The commands that fill a store: ingest, detect, watch and verify, and the parameters that they take."""

from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import finish, show_progress
from lfda_stream.cli.detect_command import detect
from lfda_stream.cli.watch_command import watch
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import Params
from lfda_stream.core.user_paths import quoted

_WITHOUT_INPUTS = ("inputs", "store", "shard", "jobs")


@click.command()
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@options.target_store
@options.reading
@options.selecting
@options.codec
@options.shard_size(500)
@click.option("--plan", is_flag=True, help="Only assign the files to shards, and estimate the cost.")
@click.option("--shard", type=click.IntRange(min=0), metavar="I", help="Without INPUT: ingest this planned shard.")
@options.parameters
@options.jobs
def ingest(inputs: tuple[str, ...], store: Path, shard: int | None, jobs: int | None, **choices: Any) -> None:
    """Store FITS images and their masks.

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
    context = click.get_current_context()
    if not store.exists():
        raise InputError(f"There is no store at {store} yet. Give an INPUT: a file, a folder, a glob or @list.txt.")
    for option in context.command.params:
        given = context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE
        if given and option.name not in _WITHOUT_INPUTS:
            raise InputError(f"{option.opts[0]} needs an INPUT. Planned shards keep the options of their plan.")


@click.command()
@options.store
@click.option("--repair", is_flag=True, help="Mend what can be had again, from spares and from the FITS files.")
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
