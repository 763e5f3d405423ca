"""The record of a solve's tasks, and its replay on simulated cores."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kantorovich as kv
from simulation import BANDWIDTH, Task, record, replay


def fan(width, memory_bound):
    middle = [Task(1.0, memory_bound, [0])] * width
    return [Task(2.0, False, []), *middle, Task(3.0, False, list(range(1, width + 1)))]


@pytest.mark.parametrize(("cores", "seconds"), [(1, 53), (5, 15), (16, 8), (64, 6)])
def test_a_replay_keeps_to_the_dependencies_and_the_cores(cores, seconds):
    assert replay(fan(48, False), cores) == pytest.approx(seconds, rel=1e-4)


def test_memory_bound_tasks_share_the_bandwidth():
    assert replay(fan(48, True), 64) == pytest.approx(5 + 48 / BANDWIDTH, rel=1e-4)


def test_a_recorded_solve_has_the_same_bits_and_tasks_that_wait_for_earlier_ones():
    solve = partial(
        kv.solve, kv.gallery.poisson(200, 200), np.ones(40000), preconditioner="cholesky"
    )
    answers = []
    tasks = record(lambda threads: answers.append(solve(threads=threads).x))
    assert_array_equal(answers[0], solve(threads=2).x)
    assert all(earlier < k for k, task in enumerate(tasks) for earlier in task.waits_for)
    steps = [task._replace(seconds=1.0) for task in tasks]
    assert replay(steps, 16) < replay(steps, 1) / 2
