"""Write and submit the cluster jobs that search a store, for PBS, TORQUE or Slurm.

An array job runs one script many times, and each run is an element. A shard is a batch of a store's input files. The
jobs run in this order, each when the one before has ended:

1. ``search``: each element ingests and searches one unfinished shard.
2. ``leads``: one job records, for each shard, the trails whose paths may lead into its frames.
3. ``follow``: the elements look along those paths for trails that were too faint to be found alone.
4. ``table``: one job checks that every shard is finished, and writes the table of trails.

Scripts may wait in a queue while the package is upgraded, so the command lines that they hold must keep working.
"""

import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Final

from lfda_stream.core import atomic, kernel_cache
from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url, quoted
from lfda_stream.core.wording import consecutive_ranges

# The command line needs the dialects for its help, so whatever is slow to import is imported where it is used.
if TYPE_CHECKING:
    from lfda_stream.store.result_sets import Results


SUBMIT_SCRIPT = "submit.sh"
_OUR_SCRIPTS = ("search.sh", "search-[0-9]*.sh", "leads.sh", "follow.sh", "table.sh", SUBMIT_SCRIPT)
_SIGNATURE = "lfda-stream:"  # in a comment of each script that we write, so that we never replace anyone else's
_MEGABYTES: Final = {"m": 1, "g": 1024, "t": 1024**2}


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What each job asks the scheduler for."""

    cores: int = 4
    memory_mb: int = 4096
    walltime: str = "02:00:00"  # HH:MM:SS
    queue: str = ""  # or Slurm's partition; "" for the site's default
    account: str = ""  # to be charged; "" for the user's default
    throttle: int = 0  # the most elements that may run at once; 0 for any number
    directives: tuple[str, ...] = ()  # the user's own further directives

    def __post_init__(self) -> None:
        for option, value in {"--queue": self.queue, "--account": self.account}.items():
            if not re.fullmatch(r"[\w@.,:/+=-]*", value, re.ASCII):
                remedy = "Use letters, digits and @.,:/+=-_ alone."
                raise InputError(f"A directive cannot hold {option} {value!r}. {remedy}")
        if any(not directive.isprintable() for directive in self.directives):
            raise InputError("A --directive is one line. Give the option once for each.")


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How one scheduler spells its directives, environment variables and options.

    A directive is a comment at the top of a script, such as ``#PBS -q long``, which the scheduler reads.
    """

    program: str  # the command that submits a script and prints the job's id
    prefix: str  # begins each directive
    always: tuple[str, ...]  # templates of the directives that every job has, filled from its name and `Resources`
    array: str  # template of the directive that makes an array, with elements 0 to `last`
    queue: str  # template of the directive that names the queue
    account: str  # template of the directive that names the account
    index_variable: str  # the environment variable that tells an element its index
    cores_variable: str  # the environment variable that tells a job how many cores it was granted
    dependency_option: str  # the option of `program` that makes a job wait for others
    after_any: str = "afterany"  # the kind of dependency that waits for their end, whether or not they succeed
    max_array: int  # the most elements in one array
    smallest_array: int  # fewer elements make a plain job

    def directives(self, name: str, elements: int, asked: Resources) -> Iterator[str]:
        """Return the directive lines for a job with this name, number of elements and resources."""
        lines = [line.format(name=name, **vars(asked)) for line in self.always]
        if elements >= self.smallest_array:
            lines.append(self.array.format(last=elements - 1) + (f"%{asked.throttle}" if asked.throttle else ""))
        if asked.queue:
            lines.append(self.queue.format(asked.queue))
        if asked.account:
            lines.append(self.account.format(asked.account))
        lines += [directive.strip().removeprefix(self.prefix).strip() for directive in asked.directives]
        return (f"{self.prefix} {line}" for line in lines)


# PBS runs a script with the user's login shell unless told otherwise, and its arrays must be rerunnable.
_PBS = ("-N {name}", "-S /bin/bash", "-r y", "-j oe", "-l walltime={walltime}")
DIALECTS: Final = {
    "pbs": Dialect(
        program="qsub",
        prefix="#PBS",
        always=(*_PBS, "-l select=1:ncpus={cores}:mem={memory_mb}mb"),
        array="-J 0-{last}",
        queue="-q {}",
        account="-A {}",
        index_variable="PBS_ARRAY_INDEX",
        cores_variable="NCPUS",
        dependency_option="-W depend=",
        max_array=10_000,
        smallest_array=2,  # it refuses an array of one
    ),
    "torque": Dialect(
        program="qsub",
        prefix="#PBS",
        always=(*_PBS, "-l nodes=1:ppn={cores}", "-l mem={memory_mb}mb"),
        array="-t 0-{last}",
        queue="-q {}",
        account="-A {}",
        index_variable="PBS_ARRAYID",
        cores_variable="PBS_NUM_PPN",
        dependency_option="-W depend=",
        after_any="afteranyarray",
        max_array=99_999,
        smallest_array=1,  # its arrays can wait only for arrays
    ),
    "slurm": Dialect(
        program="sbatch --parsable",
        prefix="#SBATCH",
        always=(
            "--job-name={name}",
            "--time={walltime}",
            "--ntasks=1",
            "--cpus-per-task={cores}",
            "--mem={memory_mb}M",
        ),
        array="--array=0-{last}",
        queue="--partition={}",
        account="--account={}",
        index_variable="SLURM_ARRAY_TASK_ID",
        cores_variable="SLURM_CPUS_PER_TASK",
        dependency_option="--dependency=",
        max_array=1000,
        smallest_array=2,
    ),
}


def parse_memory(text: str) -> int:
    """Return the megabytes in a size such as ``4gb``, ``4G`` or ``500 MB``. A gigabyte is 1024 of them."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([mgt])(?:i?b)?", text.strip().lower())
    if not match or not (megabytes := round(float(match[1]) * _MEGABYTES[match[2]])):
        raise InputError(f"--memory takes a size with its unit, such as 4gb or 500mb, not '{text}'.")
    return megabytes


def parse_walltime(text: str) -> str:
    """Return a duration such as ``2:00:00``, ``1-12:00:00``, ``90m`` or ``2h`` as HH:MM:SS.

    That is the only form that all schedulers read alike.
    """
    words = text.strip().lower()
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", words)
    match = clock or re.fullmatch(r"(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m(?:in)?)?(?:(\d+)s)?", words)
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups()) if match else (0, 0, 0, 0)
    if not (total := ((days * 24 + hours) * 60 + minutes) * 60 + seconds):
        raise InputError(f"--walltime takes HH:MM:SS, or a time such as 2h or 90m, not '{text}'.")
    return f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}"


@dataclass(frozen=True, kw_only=True)
class Job:
    """One job script, which runs one lfda-stream command."""

    name: str  # of the script, without ".sh"
    purpose: str  # for the comment at its top
    arguments: str  # of lfda-stream, quoted for the shell
    elements: int = 1  # the size of its array; 0 for a job that is never an array
    shards: Sequence[int] = ()  # for a search, the shard of each element
    after: Sequence["Job"] = ()  # the jobs that must end before it starts
    searches: bool = False  # whether it reads pixels, and so needs the compiled kernels and several cores

    @property
    def variable(self) -> str:
        """The name of the shell variable that holds this job's id in the submit script."""
        return self.name.replace("-", "_")


@dataclass(frozen=True, kw_only=True)
class JobChain:
    """The jobs that finish the search of a store, from wherever it stands, and write its table."""

    results: "Results"  # the store, and the name, method and parameters of the search
    folder: Path  # for the scripts, the logs and the compiled kernels
    table: Path  # the table of trails that the last job writes
    dialect: Dialect
    resources: Resources
    keep: str = "all"  # which frames keep their pixels after the search: "all", or those with "trails"
    setup: Sequence[str] = ()  # shell lines that each job runs first
    overwrite: bool = False  # whether the table may replace a file that lfda-stream did not write

    def jobs(self) -> list[Job]:
        """Return the jobs that are still needed, in the order in which they run.

        A shard is searched if it has no results yet, or if some of its frames failed. The paper's method follows no
        trails, and so has no jobs for that.
        """
        from lfda_stream.results.following import pending_leads
        from lfda_stream.results.gather import Searches

        searches = Searches.read(self.results)
        shards = sorted([*searches.unsearched, *(shard for shard, step in searches.steps.items() if step.failures)])
        arrays = list(self._search_jobs(shards))
        following = []
        if self.results.method != "paper":
            # Which shards will have new leads is not known yet, so ask for one element for each that may.
            parts = min(len({*shards, *(leads.shard for leads in pending_leads(self.results))}), self.dialect.max_array)
            following = self._follow_jobs(parts, arrays) if parts else []
        target = f"-o {quoted(self.table)} --overwrite" if self.overwrite else f"-o {quoted(self.table)}"
        table = Job(
            name="table",
            purpose="checks every shard, and writes the table or names what is missing",
            arguments=f"trails {self._results_arguments} --complete {target}",
            elements=0,
            after=following[-1:] or arrays,
        )
        return [*arrays, *following, table]

    def write(self, jobs: list[Job]) -> Path:
        """Write each job's script and a script that submits them all, and return the path of the latter."""
        import jinja2

        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("lfda_stream"), trim_blocks=True, keep_trailing_newline=True
        )
        templates.filters["quote"] = lambda value: shlex.quote(str(value))
        scripts = {
            f"{job.name}.sh": templates.get_template("job.sh").render(self._template_values(job)) for job in jobs
        }
        scripts[SUBMIT_SCRIPT] = templates.get_template("submit.sh").render(
            logs=self.folder / "logs",
            program=self.dialect.program,
            jobs=[{"variable": job.variable, "wait": self._dependency(job), "name": job.name} for job in jobs],
        )
        self._clear_folder()
        for name, text in scripts.items():
            atomic.write_bytes(self.folder / name, os.fsencode(text))
            (self.folder / name).chmod(0o755)
        return self.folder / SUBMIT_SCRIPT

    def submit(self) -> str:
        """Run the submit script that `write` wrote, and return its messages, which give the jobs' ids."""
        script, program = self.folder / SUBMIT_SCRIPT, self.dialect.program.split()[0]
        if not shutil.which(program):
            remedy = f"Run `bash {quoted(script)}` on the cluster's login node, or choose another --scheduler."
            raise InputError(f"The scripts are written, but there is no `{program}` here to submit them. {remedy}")
        self.results.claimed()
        done = subprocess.run(
            ["bash", script], stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            remedy = "Check --scheduler, --queue, --account, --walltime, --memory, --cores and --max-array"
            raise InputError(
                f"{program} refused a job:\n{done.stderr.strip()}\n{remedy} against your site's limits. "
                "Run this command again once any jobs that were submitted have ended."
            )
        return done.stderr.strip()

    @property
    def _results_arguments(self) -> str:
        """The command-line arguments that name the store and the set of results."""
        return f"{quoted(self.results.store.path)} --name {self.results.name}"

    @property
    def _workers_option(self) -> str:
        """The option ``-j``, set to the cores that the scheduler granted, or else to those that were asked for."""
        return f'-j "${{{self.dialect.cores_variable}:-{self.resources.cores}}}"'

    def _array_index(self, elements: int) -> str:
        """Return the shell's expression for an element's index, in a job with this many elements."""
        return f"${{{self.dialect.index_variable}:?}}" if elements > 1 else "0"

    def _search_jobs(self, shards: list[int]) -> Iterator[Job]:
        """Yield the array jobs that search `shards`: one, or several if they exceed the largest array allowed."""
        size, previous = self.dialect.max_array, None
        settings = "".join(f" \\\n    --set {key}={value}" for key, value in self.results.params.changes().items())
        choices = f"--method {self.results.method} --keep {self.keep} {self._workers_option}{settings}"
        for number, start in enumerate(range(0, len(shards), size), start=1):
            part = shards[start : start + size]
            shard = f"${{shards[{self._array_index(len(part))}]}}"
            previous = Job(
                name="search" if len(shards) <= size else f"search-{number}",
                purpose="each element ingests one shard, if needed, and searches it",
                arguments=f'detect {self._results_arguments} \\\n    --shard "{shard}" {choices}',
                elements=len(part),
                shards=part,
                after=[previous] if previous and self.resources.throttle else [],  # a throttle holds for one array
                searches=True,
            )
            yield previous

    def _follow_jobs(self, parts: int, arrays: list[Job]) -> list[Job]:
        """Return the ``leads`` job, which waits for the search `arrays`, and a ``follow`` array of `parts` elements."""
        leads = Job(
            name="leads",
            purpose="hands each shard the trails that may lead into its frames",
            arguments=f"follow {self._results_arguments} --hand-out",
            after=arrays,
        )
        part = f'--part "{self._array_index(parts)}" --parts {parts}'
        follow = Job(
            name="follow",
            purpose="each element follows the trails through its part of the shards",
            arguments=f"follow {self._results_arguments} \\\n    {part} {self._workers_option}",
            elements=parts,
            after=[leads],
            searches=True,
        )
        return [leads, follow]

    def _template_values(self, job: Job) -> dict[str, object]:
        """Return the values with which templates/job.sh becomes this job's script."""
        from lfda_stream.instruments.sdss import archive_root

        resources = self.resources if job.searches else dataclasses.replace(self.resources, cores=1)
        environment = {kernel_cache.SHARED_VARIABLE: str(self.folder / "kernels")} if job.searches else {}
        if job.shards and (tree := archive_root()):  # PBS does not pass the environment on
            environment["BOSS_PHOTOOBJ"] = tree if is_url(tree) else str(Path(tree).absolute())
        spans = consecutive_ranges(job.shards)
        return {
            "directives": self.dialect.directives(f"lfda-{job.name}", job.elements, resources),
            "purpose": f"{_SIGNATURE} {job.purpose}.",
            "setup": self.setup,
            "environment": environment,
            "shards": " ".join(f"{{{span[0]}..{span[-1]}}}" if len(span) > 1 else str(span[0]) for span in spans),
            "command": f"{shlex.quote(sys.executable)} -P -m lfda_stream {job.arguments}",
        }

    def _dependency(self, job: Job) -> str:
        """Return the submit option that holds a job until those before it have ended, however they end."""
        ids = "".join(f":${before.variable}" for before in job.after)
        return f'{self.dialect.dependency_option}"{self.dialect.after_any}{ids}" ' if ids else ""

    def _clear_folder(self) -> None:
        """Delete the scripts of an earlier run, and create the folders for logs and kernels.

        Queued jobs are not harmed, because the scheduler has copied their scripts. Raises InputError, and deletes
        nothing, if one of the scripts was not written by lfda-stream.
        """
        old = [path for pattern in _OUR_SCRIPTS for path in self.folder.glob(pattern)]
        if foreign := [path for path in old if path.stat().st_size and _SIGNATURE.encode() not in path.read_bytes()]:
            raise InputError(f"{foreign[0]} is not a script of lfda-stream, and would be lost. Give -o another folder.")
        for path in old:
            path.unlink()
        for part in ("logs", "kernels"):
            (self.folder / part).mkdir(parents=True, exist_ok=True)
