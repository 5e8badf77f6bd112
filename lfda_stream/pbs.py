"""Array jobs over the unfinished shards of a store: each scheduler's dialect, the scripts, and their submission."""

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
from lfda_stream.core.wording import runs

# The command line needs the dialects for its help, so whatever is slow to import is imported where it is used.
if TYPE_CHECKING:
    from lfda_stream.store.result_sets import Results


# How each scheduler is asked for the same things.

_MEGABYTES: Final = {"m": 1, "g": 1024, "t": 1024**2}


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What each job asks for."""

    cores: int = 4
    memory_mb: int = 4096
    walltime: str = "02:00:00"
    queue: str = ""
    account: str = ""
    throttle: int = 0  # the most elements that may run at once; 0 for any number
    directives: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for option, value in {"--queue": self.queue, "--account": self.account}.items():
            if not re.fullmatch(r"[\w@.,:/+=-]*", value, re.ASCII):
                raise InputError(
                    f"A directive cannot hold {option} {value!r}. Use letters, digits and @.,:/+=-_ alone."
                )
        if any(not directive.isprintable() for directive in self.directives):
            raise InputError("A --directive is one line. Give the option once for each.")


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """A scheduler's words. Each of `always`, `array`, `queue` and `account` is a template for directives."""

    program: str
    prefix: str
    always: tuple[str, ...]
    array: str
    queue: str
    account: str
    index_variable: str
    cores_variable: str
    wait: str
    after_any: str = "afterany"
    max_array: int
    smallest_array: int  # fewer elements make a plain job

    def directives(self, name: str, elements: int, asked: Resources) -> Iterator[str]:
        """The directives of a job."""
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
        wait="-W depend=",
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
        wait="-W depend=",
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
        wait="--dependency=",
        max_array=1000,
        smallest_array=2,
    ),
}


def parse_memory(text: str) -> int:
    """Megabytes, from ``4gb``, ``4G`` or ``500 MB``."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([mgt])(?:i?b)?", text.strip().lower())
    if not match or not (megabytes := round(float(match[1]) * _MEGABYTES[match[2]])):
        raise InputError(f"--memory takes a size with its unit, such as 4gb or 500mb, not '{text}'.")
    return megabytes


def parse_walltime(text: str) -> str:
    """HH:MM:SS, the one form that all schedulers read alike, from that, ``1-12:00:00``, ``90m`` or ``2h``."""
    words = text.strip().lower()
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", words)
    match = clock or re.fullmatch(r"(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m(?:in)?)?(?:(\d+)s)?", words)
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups()) if match else (0, 0, 0, 0)
    if not (total := ((days * 24 + hours) * 60 + minutes) * 60 + seconds):
        raise InputError(f"--walltime takes HH:MM:SS, or a time such as 2h or 90m, not '{text}'.")
    return f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}"


# Array jobs over the unfinished shards of a store: their scripts, and their submission.

SUBMIT_SCRIPT = "submit.sh"
_OUR_SCRIPTS = ("search.sh", "search-[0-9]*.sh", "leads.sh", "follow.sh", "table.sh", SUBMIT_SCRIPT)
_MARK = "lfda-stream:"  # in the comment of each script that we write


@dataclass(frozen=True, kw_only=True)
class Job:
    """One script. `arguments` are those of lfda-stream, as the shell is to see them."""

    name: str
    purpose: str
    arguments: str
    elements: int = 1  # 0 for a job that is never an array
    shards: Sequence[int] = ()
    after: Sequence["Job"] = ()
    searches: bool = False  # it runs the kernels on several cores

    @property
    def variable(self) -> str:
        """The shell variable that holds its id."""
        return self.name.replace("-", "_")


@dataclass(frozen=True, kw_only=True)
class Campaign:
    """The jobs that take one set of results from where it stands to its table."""

    results: "Results"
    folder: Path
    table: Path
    dialect: Dialect
    resources: Resources
    keep: str = "all"
    setup: Sequence[str] = ()
    overwrite: bool = False  # the table may replace any file

    def jobs(self) -> list[Job]:
        """Search the unfinished shards; hand out the trails to follow; follow them; write the table."""
        from lfda_stream.results.following import pending_leads
        from lfda_stream.results.gather import Searches

        searches = Searches.read(self.results)
        shards = sorted([*searches.unsearched, *(shard for shard, step in searches.steps.items() if step.failures)])
        arrays = list(self._search_jobs(shards))
        following = []
        if self.results.method != "paper":
            # Which shards will have new leads is not known yet, so about one element for each shares them out.
            parts = min(len({*shards, *(leads.shard for leads in pending_leads(self.results))}), self.dialect.max_array)
            following = self._follow_jobs(parts, arrays) if parts else []
        target = f"-o {quoted(self.table)} --overwrite" if self.overwrite else f"-o {quoted(self.table)}"
        table = Job(
            name="table",
            purpose="checks every shard, and writes the table or names what is missing",
            arguments=f"trails {self._where} --complete {target}",
            elements=0,
            after=following[-1:] or arrays,
        )
        return [*arrays, *following, table]

    def write(self, jobs: list[Job]) -> Path:
        """Write each job's script and the one that submits them all, and give the path of that."""
        import jinja2

        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("lfda_stream"), trim_blocks=True, keep_trailing_newline=True
        )
        templates.filters["quote"] = lambda value: shlex.quote(str(value))
        scripts = {f"{job.name}.sh": templates.get_template("job.sh").render(self._script(job)) for job in jobs}
        scripts[SUBMIT_SCRIPT] = templates.get_template("submit.sh").render(
            logs=self.folder / "logs",
            program=self.dialect.program,
            jobs=[{"variable": job.variable, "wait": self._wait(job), "script": f"{job.name}.sh"} for job in jobs],
        )
        self._clear_folder()
        for name, text in scripts.items():
            atomic.write_bytes(self.folder / name, os.fsencode(text))
            (self.folder / name).chmod(0o755)
        return self.folder / SUBMIT_SCRIPT

    def submit(self) -> str:
        """Run the script that `write` gave, and give what it says."""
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
    def _where(self) -> str:
        return f"{quoted(self.results.store.path)} --name {self.results.name}"

    @property
    def _workers(self) -> str:
        return f'-j "${{{self.dialect.cores_variable}:-{self.resources.cores}}}"'

    def _index(self, elements: int) -> str:
        return f"${{{self.dialect.index_variable}:?}}" if elements > 1 else "0"

    def _search_jobs(self, shards: list[int]) -> Iterator[Job]:
        size, previous = self.dialect.max_array, None
        settings = "".join(f" \\\n    --set {key}={value}" for key, value in self.results.params.changes().items())
        for number, start in enumerate(range(0, len(shards), size), start=1):
            part = shards[start : start + size]
            choices = f"--method {self.results.method} --keep {self.keep} {self._workers}{settings}"
            previous = Job(
                name="search" if len(shards) <= size else f"search-{number}",
                purpose="each element ingests one shard, if needed, and searches it",
                arguments=f'detect {self._where} \\\n    --shard "${{shards[{self._index(len(part))}]}}" {choices}',
                elements=len(part),
                shards=part,
                after=[previous] if previous and self.resources.throttle else [],  # a throttle holds for one array
                searches=True,
            )
            yield previous

    def _follow_jobs(self, parts: int, arrays: list[Job]) -> list[Job]:
        leads = Job(
            name="leads",
            purpose="hands each shard the trails that may lead into its frames",
            arguments=f"follow {self._where} --hand-out",
            after=arrays,
        )
        follow = Job(
            name="follow",
            purpose="each element follows the trails through its share of the shards",
            arguments=f'follow {self._where} \\\n    --part "{self._index(parts)}" --parts {parts} {self._workers}',
            elements=parts,
            after=[leads],
            searches=True,
        )
        return [leads, follow]

    def _script(self, job: Job) -> dict[str, object]:
        from lfda_stream.instruments.sdss import archive_root

        resources = self.resources if job.searches else dataclasses.replace(self.resources, cores=1)
        environment = {kernel_cache.SHARED_VARIABLE: str(self.folder / "kernels")} if job.searches else {}
        if job.shards and (tree := archive_root()):  # PBS does not pass the environment on
            environment["BOSS_PHOTOOBJ"] = tree if is_url(tree) else str(Path(tree).absolute())
        return {
            "directives": self.dialect.directives(f"lfda-{job.name}", job.elements, resources),
            "purpose": f"{_MARK} {job.purpose}.",
            "setup": self.setup,
            "environment": environment,
            "shards": " ".join(f"{{{run[0]}..{run[-1]}}}" if len(run) > 1 else str(run[0]) for run in runs(job.shards)),
            "command": f"{shlex.quote(sys.executable)} -P -m lfda_stream {job.arguments}",
        }

    def _wait(self, job: Job) -> str:
        """The option that holds a job until those before it have ended, however they end."""
        ids = "".join(f":${before.variable}" for before in job.after)
        return f'{self.dialect.wait}"{self.dialect.after_any}{ids}" ' if ids else ""

    def _clear_folder(self) -> None:
        """Remove the scripts of an earlier run, which the scheduler has copied. Anyone else's are left alone."""
        old = [path for pattern in _OUR_SCRIPTS for path in self.folder.glob(pattern)]
        if foreign := [path for path in old if path.stat().st_size and _MARK.encode() not in path.read_bytes()]:
            raise InputError(f"{foreign[0]} is not a script of lfda-stream, and would be lost. Give -o another folder.")
        for path in old:
            path.unlink()
        for part in ("logs", "kernels"):
            (self.folder / part).mkdir(parents=True, exist_ok=True)
