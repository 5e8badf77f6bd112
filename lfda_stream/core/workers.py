"""Spreading tasks over the cores, such that one bad task, or a dead worker, does not stop the others."""

import atexit
import contextlib
import gc
import itertools
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Final, Protocol, TypeVar

from lfda_stream.core.errors import Failure, InputError


class Task(Protocol):
    """Anything that a worker is given. `path` is the input file to name if it fails."""

    @property
    def path(self) -> str: ...


T = TypeVar("T", bound=Task)
R = TypeVar("R")
K = TypeVar("K")
Progress = Callable[[str, int, int], None]  # what is being done, how much is done, and of how much

_THREAD_VARIABLES: Final = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
_SCHEDULER_CORES: Final = ("NCPUS", "PBS_NUM_PPN", "SLURM_CPUS_PER_TASK")
_BATCH: Final = 200  # tasks of small shards are run together, up to this many, so that no core waits for a shard's end


@dataclass(frozen=True)
class _Errand:
    """A task without a file."""

    action: Callable[[], object]
    path: str = ""

    def run(self) -> None:
        self.action()


def no_progress(activity: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def count_jobs(jobs: int | None) -> int:
    """The number of workers: by default, the cores that this process may use."""
    if jobs is not None:
        if jobs < 1:
            raise InputError(f"The number of jobs must be at least 1, not {jobs}. Leave it out to use all cores.")
        return jobs
    import joblib

    # PBS does not always confine a job to the cores that it granted.
    granted = [int(cores) for name in _SCHEDULER_CORES if (cores := os.environ.get(name, "")).isdecimal()]
    return max(1, min([joblib.cpu_count(), *granted]))


def hold_threads_to_one() -> None:
    """Keep the libraries' own threads from multiplying with the workers. It works only before they are imported."""
    if "numba" not in sys.modules:  # which refuses to run if the setting changes under it
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def run_tasks(function: Callable[[T], R], tasks: Sequence[T], jobs: int) -> Generator[R | Failure]:
    """The result of each task in order, or its failure. An `OSError`, such as a full disk, ends the run instead."""
    if min(jobs, len(tasks)) <= 1:
        yield from (_attempt(function, task) for task in tasks)
        return
    done, suspect = 0, False
    while done < len(tasks):
        # A pool does not tell which task killed it, so the first one left is then tried alone.
        try:
            with _in_pool(function, tasks[done : done + 1 if suspect else None], min(jobs, len(tasks))) as results:
                for result in results:
                    done += 1
                    yield result
            suspect = False
        except BrokenProcessPool:
            if suspect:
                done += 1
                yield Failure.from_dead_worker(tasks[done - 1].path)
            suspect = not suspect


def run_groups(
    function: Callable[[T], R], groups: Iterable[tuple[K, Sequence[T]]], jobs: int
) -> Generator[tuple[K, Iterator[R | Failure]]]:
    """`run_tasks` over groups of tasks. Each group's results must be used up before the next group is asked for."""
    for batch in _batches(groups):
        results = run_tasks(function, [task for _, tasks in batch for task in tasks], jobs)
        try:
            for key, tasks in batch:
                yield key, itertools.islice(results, len(tasks))
            next(results, None)  # lets the pool end its run in order, so that it can be used again
        finally:
            results.close()


@contextlib.contextmanager
def starting_workers(prepare: Callable[[], object], jobs: int) -> Iterator[None]:
    """Start the workers of a later `run_tasks`, and have them `prepare`, while the block waits for something else."""
    with _in_pool(_Errand.run, [_Errand(prepare)] * jobs, jobs) as results:
        yield
        with contextlib.suppress(BrokenProcessPool, OSError):  # a real task will meet the fault again, and name it
            list(results)


def counted(items: Iterable[R], tick: Callable[[], None]) -> Iterator[R]:
    """`items`, with a call of `tick` for each."""
    for item in items:
        tick()
        yield item


def ticker(progress: Progress, activity: str, total: int) -> Callable[[], None]:
    """A function that tells `progress` of one more step each time that it is called."""
    steps = itertools.count(1)
    if total:
        progress(activity, 0, total)
    return lambda: progress(activity, next(steps), total)


def _batches(groups: Iterable[tuple[K, Sequence[T]]]) -> Iterator[list[tuple[K, Sequence[T]]]]:
    batch, size = [], 0
    for key, tasks in groups:
        batch.append((key, tasks))
        size += max(1, len(tasks))
        if size >= _BATCH:
            yield batch
            batch, size = [], 0
    yield batch


def _attempt(function: Callable[[T], R], task: T) -> R | Failure:
    try:
        return function(task)
    except OSError:
        raise
    except Exception as error:
        return Failure.from_error(task.path, error)


def _attempt_in_worker(function: Callable[[T], R], task: T) -> R | Failure:
    modules = len(sys.modules)
    result = _attempt(function, task)
    if len(sys.modules) > modules or not gc.isenabled():
        # loky collects garbage every second. Walking all that numba and scipy define would take a twentieth of it.
        gc.collect()
        gc.freeze()
        gc.enable()
    return result


@contextlib.contextmanager
def _in_pool(function: Callable[[T], R], tasks: Sequence[T], jobs: int) -> Iterator[Iterator[R | Failure]]:
    import joblib

    with joblib.parallel_config("loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)):
        pool = joblib.Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
    with pool:
        results = None
        try:
            with _interrupts_held():
                results = pool(joblib.delayed(_attempt_in_worker)(function, task) for task in tasks)
            yield results
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that an interruption cancels
                if results:
                    results.close()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Delay Ctrl-C. Workers that start meanwhile inherit that, and so never print a traceback of their own for it."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the hold
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its workers
    hold_threads_to_one()
    gc.disable()  # until the first task has made its imports, which leave little garbage
    atexit.register(os._exit, 0)  # the parent waits for its workers, and they have nothing to tidy
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this worker once its parent is gone: `kill -9` gives the parent no chance to."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
