import gc
import os
import signal
from dataclasses import dataclass
from functools import partial

import pytest

from lfda_stream import InputError
from lfda_stream.core.workers import count_jobs, run_groups, run_tasks, starting_workers
from tests.waiting import wait_for


@dataclass
class Task:
    path: str


def behave(task):
    if task.path == "fatal":
        os.kill(os.getpid(), signal.SIGKILL)
    if task.path == "bad":
        raise InputError("It is bad.", "badness")
    return 1 / len(task.path)


def test_tasks_that_fail_or_kill_their_worker_do_not_stop_the_others():
    results = run_tasks(behave, [Task(path) for path in ("a", "fatal", "ab", "bad", "", "abcd")], jobs=2)
    expected = [1, "worker died", 0.5, "badness", "internal error", 0.25]
    assert [getattr(result, "cause", result) for result in results] == expected


def threads_and_process(task):
    import cv2
    import numba

    return cv2.getNumThreads(), numba.get_num_threads(), os.getpid()


def test_groups_of_one_task_go_to_workers_that_have_one_thread():
    groups = [(number, [Task("a")] * (number % 2)) for number in range(6)]
    results = {key: list(values) for key, values in run_groups(threads_and_process, groups, jobs=2)}
    assert [len(values) for values in results.values()] == [0, 1] * 3
    assert all(values[0][:2] == (1, 1) and values[0][2] != os.getpid() for values in results.values() if values)


def collector_state(task):
    return os.getpid(), gc.isenabled() and gc.get_freeze_count() > 0


def test_workers_collect_garbage_after_their_first_task_but_not_among_their_imports():
    states = list(run_tasks(collector_state, [Task("a")] * 6, jobs=2))
    last_of_each = {pid: state for pid, state in states if [other for other, _ in states].count(pid) > 1}
    assert set(last_of_each.values()) == {True}


def test_workers_that_start_early_prepare_during_the_block_and_then_take_the_tasks(tmp_path):
    def prepare():
        (tmp_path / str(os.getpid())).touch()
        wait_for_both()

    def wait_for_both():
        wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        return {int(path.name) for path in tmp_path.iterdir()}

    with starting_workers(prepare, jobs=2):
        prepared = wait_for_both()
    assert len(prepared) == 2
    assert set(run_tasks(lambda task: os.getpid(), [Task("a")] * 4, jobs=2)) <= prepared


@pytest.mark.parametrize("path", ["fatal", "bad"])
def test_a_failed_preparation_costs_no_task(path):
    with starting_workers(partial(behave, Task(path)), jobs=2):
        pass
    assert list(run_tasks(behave, [Task("a"), Task("ab")], jobs=2)) == [1, 0.5]


def test_the_default_is_the_cores_that_the_scheduler_granted(monkeypatch):
    monkeypatch.setenv("PBS_NUM_PPN", "1")
    assert (count_jobs(None), count_jobs(3)) == (1, 3)
    with pytest.raises(InputError, match="at least 1"):
        count_jobs(0)
