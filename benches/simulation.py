"""A simulation of more cores than this machine has, from a record of the tasks of a real solve.

One thread runs the tasks that 64 would be given, and notes how long each takes and what it waits
for. The replay gives each ready task to an idle core, in the order of the record. It knows nothing
of shared caches, of distant memory, or of clocks that slow down under load.
"""

import heapq
from functools import partial
from typing import NamedTuple

import kantorovich as kv
from kantorovich._kantorovich import finish_trace, start_trace
from peers import CORES, REPEATS, peak, race, timed
from systems import WORKLOADS, problems

SIMULATED = 4, 16, 64
#: The memory's bandwidth, as a multiple of what one core draws alone.
BANDWIDTH = 6
#: The seconds that are added to each task, for handing it to a core.
HANDOVER = 1e-6


class Task(NamedTuple):
    seconds: float
    memory_bound: bool
    waits_for: list[int]


def record(solve):
    """The tasks of the fastest of a few runs of `solve`."""
    records = []
    for _ in range(REPEATS):
        start_trace()
        try:
            solve(threads=max(SIMULATED))
        finally:
            records.append([Task(*task) for task in finish_trace()])
    return min(records, key=lambda tasks: sum(task.seconds for task in tasks))


def replay(tasks, cores):
    """The seconds that `tasks` take on so many cores."""
    waiting = [len(task.waits_for) for task in tasks]
    followers = [[] for _ in tasks]
    for number, task in enumerate(tasks):
        for earlier in task.waits_for:
            followers[earlier].append(number)
    ready = [number for number, count in enumerate(waiting) if count == 0]
    # Memory-bound tasks share the bandwidth, so they have a clock of their own, which may be slow.
    clocks = {False: 0.0, True: 0.0}
    running = {False: [], True: []}
    while ready or any(running.values()):
        while ready and sum(map(len, running.values())) < cores:
            number = heapq.heappop(ready)
            seconds, bound, _ = tasks[number]
            heapq.heappush(running[bound], (clocks[bound] + seconds + HANDOVER, number))
        pace = {False: 1.0, True: BANDWIDTH / max(BANDWIDTH, len(running[True]))}
        wait, bound = min(
            ((ends[0][0] - clocks[bound]) / pace[bound], bound)
            for bound, ends in running.items()
            if ends
        )
        for clock in clocks:
            clocks[clock] += wait * pace[clock]
        _, ended = heapq.heappop(running[bound])
        for follower in followers[ended]:
            waiting[follower] -= 1
            if waiting[follower] == 0:
                heapq.heappush(ready, follower)
    return clocks[False]


def cores(titles=tuple(f"{name}:quarter" for name in WORKLOADS)):
    """Speed over that of one core: measured on this machine, and simulated"""
    yield (
        *("workload", "preconditioner", "seconds on one core"),
        *(f"{CORES} real cores", *(f"{count} simulated" for count in (CORES, *SIMULATED))),
        "peak memory, 64 threads over 1",
    )
    for name, A, b in problems(titles):
        given = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + b.nbytes
        for preconditioner in sorted({kv.solve(A, b).preconditioner, "cholesky"}):
            solve = partial(kv.solve, A, b, preconditioner=preconditioner)
            try:
                real = race({count: timed(partial(solve, threads=count)) for count in (1, CORES)})
            except MemoryError:
                continue
            tasks = record(solve)
            simulated = [real[1] / replay(tasks, count) for count in (CORES, *SIMULATED)]
            one, many = (given + peak(partial(solve, threads=count)) for count in (1, 64))
            yield name, preconditioner, real[1], real[1] / real[CORES], *simulated, many / one


SECTIONS = (cores,)
