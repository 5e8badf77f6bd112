"""Array jobs over the unfinished shards of a store: their scripts, and their submission."""

import dataclasses
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from lfda_stream.cluster.schedulers import Dialect, Resources
from lfda_stream.core import atomic, kernel_cache
from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url
from lfda_stream.core.user_paths import quoted
from lfda_stream.core.wording import runs
from lfda_stream.instruments.sdss_photoobj import archive_root
from lfda_stream.results.following import pending_leads
from lfda_stream.results.gather import Searches
from lfda_stream.store.result_sets import Results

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

    results: Results
    folder: Path
    table: Path
    dialect: Dialect
    resources: Resources
    keep: str = "all"
    setup: Sequence[str] = ()
    overwrite: bool = False  # the table may replace any file

    def jobs(self) -> list[Job]:
        """Search the unfinished shards; hand out the trails to follow; follow them; write the table."""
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
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("lfda_stream.cluster"), trim_blocks=True, keep_trailing_newline=True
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
