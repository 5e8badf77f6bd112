"""How each scheduler is asked for the same things."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from lfda_stream.core.errors import InputError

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
