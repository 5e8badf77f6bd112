"""Run tasks in worker processes, so that neither a bad task nor a dead worker stops the others."""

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
    """A piece of work for a worker process: any picklable object that has a `path`."""

    @property
    def path(self) -> str:
        """The input file to name if the task fails."""


T = TypeVar("T", bound=Task)
R = TypeVar("R")
K = TypeVar("K")
Progress = Callable[[str, int, int], None]  # called with the activity, the steps done, and the steps in all

_THREAD_VARIABLES: Final = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
_SCHEDULER_CORES: Final = ("NCPUS", "PBS_NUM_PPN", "SLURM_CPUS_PER_TASK")
_BATCH_TASKS: Final = 200  # small groups are run together up to this size, so that no core idles at a group's end


@dataclass(frozen=True)
class _Preparation:
    """The task that `starting_workers` gives each worker."""

    action: Callable[[], object]
    path: str = ""  # it has no input file

    def run(self) -> None:
        """Call the action, and drop its result so that it need not be pickled."""
        self.action()


def no_progress(activity: str, done: int, total: int) -> None:
    """Show nothing. This is the default `Progress` callback."""


def count_jobs(jobs: int | None) -> int:
    """Return the number of workers to use: `jobs`, or if that is None the cores that this process may use."""
    if jobs is not None:
        if jobs < 1:
            raise InputError(f"The number of jobs must be at least 1, not {jobs}. Leave it out to use all cores.")
        return jobs
    import joblib

    # PBS does not always confine a job to the cores that it granted.
    granted = [int(cores) for name in _SCHEDULER_CORES if (cores := os.environ.get(name, "")).isdecimal()]
    return max(1, min([joblib.cpu_count(), *granted]))


def hold_threads_to_one() -> None:
    """Limit the numerical libraries to one thread each, since the workers already fill the cores.

    It has an effect only before those libraries are imported.
    """
    if "numba" not in sys.modules:  # which refuses to run if the setting changes under it
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def run_tasks(function: Callable[[T], R], tasks: Sequence[T], jobs: int) -> Generator[R | Failure]:
    """Yield ``function(task)`` for each task in order, or a `Failure` if it raised an error or killed its worker.

    Up to `jobs` worker processes share the tasks. With one job or one task, they run in this process. An `OSError`,
    such as a full disk, is raised and ends the run.
    """
    if min(jobs, len(tasks)) <= 1:
        yield from (_attempt(function, task) for task in tasks)
        return
    done, isolating = 0, False
    while done < len(tasks):
        # A pool does not tell which task killed it, so the first one left is then tried alone.
        remaining = tasks[done : done + 1] if isolating else tasks[done:]
        try:
            with _in_pool(function, remaining, min(jobs, len(tasks))) as results:
                for result in results:
                    done += 1
                    yield result
            isolating = False
        except BrokenProcessPool:
            if isolating:
                done += 1
                yield Failure.from_dead_worker(tasks[done - 1].path)
            isolating = not isolating


def run_groups(
    function: Callable[[T], R], groups: Iterable[tuple[K, Sequence[T]]], jobs: int
) -> Generator[tuple[K, Iterator[R | Failure]]]:
    """Run groups of tasks, such as the frames of each shard, and yield each group's key with its results.

    `groups` gives pairs of a key and its tasks. The results are an iterator as from `run_tasks`, which must be used up
    before the next group is asked for.
    """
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
    """Start the workers of a later `run_tasks` early, and have them call `prepare` while the block runs."""
    with _in_pool(_Preparation.run, [_Preparation(prepare)] * jobs, jobs) as results:
        yield
        with contextlib.suppress(BrokenProcessPool, OSError):  # a real task will meet the fault again, and name it
            list(results)


def counted(items: Iterable[R], tick: Callable[[], None]) -> Iterator[R]:
    """Yield each of `items`, calling `tick` as it arrives."""
    for item in items:
        tick()
        yield item


def ticker(progress: Progress, activity: str, total: int) -> Callable[[], None]:
    """Report the start of an activity of `total` steps to `progress`, and return a function that reports one step."""
    steps = itertools.count(1)
    if total:
        progress(activity, 0, total)
    return lambda: progress(activity, next(steps), total)


def _batches(groups: Iterable[tuple[K, Sequence[T]]]) -> Iterator[list[tuple[K, Sequence[T]]]]:
    """Yield the groups in lists of about `_BATCH_TASKS` tasks, without splitting a group."""
    batch, size = [], 0
    for key, tasks in groups:
        batch.append((key, tasks))
        size += max(1, len(tasks))
        if size >= _BATCH_TASKS:
            yield batch
            batch, size = [], 0
    yield batch


def _attempt(function: Callable[[T], R], task: T) -> R | Failure:
    """Return ``function(task)``, or the `Failure` for any error that it raises other than an `OSError`."""
    try:
        return function(task)
    except OSError:
        raise
    except Exception as error:
        return Failure.from_error(task.path, error)


def _attempt_in_worker(function: Callable[[T], R], task: T) -> R | Failure:
    """Return the result of `_attempt`, and then exempt whatever the task imported from garbage collection."""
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
    """Submit the tasks to joblib's worker processes, and yield an iterator over their results, in order.

    Tasks that are unfinished when the block ends are cancelled.
    """
    from multiprocessing import resource_tracker

    import joblib

    with joblib.parallel_config("loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)):
        pool = joblib.Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
    with contextlib.ExitStack() as cleanup:
        with _delaying(signal.SIGHUP):
            cleanup.enter_context(pool)
            resource_tracker.ensure_running()  # starting it later would lift the delay of Ctrl-C
            with _delaying(signal.SIGINT):
                results = pool(joblib.delayed(_attempt_in_worker)(function, task) for task in tasks)
                cleanup.callback(_cancel, results)
        yield results


def _cancel(results: Generator[object]) -> None:
    with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that an interruption cancels
        results.close()


@contextlib.contextmanager
def _delaying(number: signal.Signals) -> Iterator[None]:
    """Delay a signal until the block ends. Processes started meanwhile never get it, and so print no traceback."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [number])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int) -> None:
    """Set up a new worker process, whose parent has the process id `parent`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its workers
    hold_threads_to_one()
    gc.disable()  # until the first task has made its imports, which leave little garbage
    atexit.register(os._exit, 0)  # the parent waits for its workers, and they have nothing to tidy
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    """End this worker once its parent is gone, since a parent killed by ``kill -9`` cannot end it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
