"""The commands for a cluster: pbs, and the hidden follow command that its scripts call."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import finish, say, show_progress
from lfda_stream.core.params import Params
from lfda_stream.core.urls import quoted
from lfda_stream.pbs import DIALECTS, Resources, parse_memory, parse_walltime

_COUNT = click.IntRange(min=1)


@click.command()
@options.store
@click.option("-o", "--output", type=options.PATH, required=True, metavar="DIR", help="For the scripts and logs.")
@click.option("--scheduler", type=click.Choice(list(DIALECTS), case_sensitive=False), default="pbs", show_default=True)
@click.option("--submit", is_flag=True, help="Submit the jobs, and not only write them.")
@click.option("--table", type=options.PATH, metavar="TABLE", help="The last job's table.  [default: DIR/trails.csv]")
@click.option("--queue", "--partition", "queue", default="", metavar="NAME", help="The queue, or Slurm's partition.")
@click.option("--account", default="", metavar="NAME", help="The account to charge.")
@click.option("--walltime", default=Resources.walltime, metavar="HH:MM:SS", show_default=True, help="For each job.")
@click.option("--memory", "--mem", "memory", metavar="SIZE", help="For each job.  [default: 1gb a core, 4gb or more]")
@click.option(
    "-j", "--cores", type=_COUNT, default=Resources.cores, metavar="N", show_default=True, help="For each element."
)
@click.option("--throttle", type=_COUNT, metavar="N", help="The most elements that run at once (OpenPBS 22.05+).")
@click.option("--max-array", type=_COUNT, metavar="N", help="The most elements in one array at your site.")
@click.option("--setup", multiple=True, metavar="LINE", help="A shell line to run first, such as 'module load gcc'.")
@click.option("--directive", "directives", multiple=True, metavar="TEXT", help="One more directive, such as '-m ae'.")
@options.method
@options.new_name
@options.keep
@options.overwrite
@options.parameters
def pbs(store: Path, output: Path, params: Params, submit: bool, **choices: Any) -> None:
    """Write array jobs that search a store on PBS, TORQUE or Slurm.

    Each element of an array ingests and searches one shard, and a last job writes the table. Run again, it takes only
    the shards that are unfinished.
    """
    from lfda_stream.core.wording import count, shard_list
    from lfda_stream.pbs import JobChain
    from lfda_stream.results.table_files import check_target
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    results = Results(Store.open(store), choices["name"] or choices["method"], choices["method"], params).checked()
    dialect = DIALECTS[choices["scheduler"]]
    chain = JobChain(
        results=results,
        folder=output.absolute(),
        table=(choices["table"] or output / "trails.csv").absolute(),
        dialect=dataclasses.replace(dialect, max_array=choices["max_array"] or dialect.max_array),
        resources=_requested_resources(choices),
        keep=choices["keep"],
        setup=choices["setup"],
        overwrite=choices["overwrite"],
    )
    check_target(chain.table)
    options.check_outputs(chain.table, overwrite=chain.overwrite)
    jobs = chain.jobs()
    script = chain.write(jobs)
    shards = [shard for job in jobs for shard in job.shards]
    todo = f"To search: {count(len(shards), 'shard')} ({shard_list(shards)})" if shards else "Every shard is searched"
    say(f"{todo}. Wrote {', '.join(f'{job.name}.sh' for job in jobs)} in {output}.")
    say(chain.submit() if submit else f"Submit with `bash {quoted(script)}`, or add --submit.")
    say(f"The last job writes {chain.table}. `lfda-stream status {quoted(store)}` shows the progress.")


def _requested_resources(choices: dict[str, Any]) -> Resources:
    """Return the resources that the options ask for. Memory defaults to 1 GB a core, and at least 4 GB."""
    default_mb = max(Resources.memory_mb, 1024 * choices["cores"])
    return Resources(
        memory_mb=parse_memory(choices["memory"]) if choices["memory"] else default_mb,
        walltime=parse_walltime(choices["walltime"]),
        throttle=choices["throttle"] or 0,
        **{key: choices[key] for key in ("cores", "queue", "account", "directives")},
    )


@click.command("follow", hidden=True)
@options.store
@options.name
@click.option("--hand-out", is_flag=True, help="Write down, for each shard, the trails to follow.")
@click.option("--part", type=click.IntRange(min=0), default=0, help="Follow the shards PART, PART + PARTS, ...")
@click.option("--parts", type=_COUNT, default=1)
@options.jobs
def follow_step(store: Path, name: str | None, hand_out: bool, part: int, parts: int, jobs: int | None) -> None:
    """Follow trails into other frames, as `detect` does after its search.

    The scripts of `pbs` do it in two steps: one job with --hand-out, and then an array with --part and --parts.
    """
    from lfda_stream.core.wording import count
    from lfda_stream.core.workers import count_jobs
    from lfda_stream.results.following import follow, hand_out_leads, handed_leads
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    results = Results.open(Store.open(store).upgrade(), name)
    if hand_out:
        say(f"Handed out the trails to follow to {count(hand_out_leads(results), 'shard')}.")
        return
    pending = handed_leads(results, results.store.shards()[part::parts])
    with show_progress() as progress:
        failures = follow(results, pending, count_jobs(jobs), progress)
    finish(f"Followed trails through {count(len(pending), 'shard')}.", failures)


COMMANDS = [pbs, follow_step]
