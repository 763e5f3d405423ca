"""The other solvers, and the one way in which everything is timed."""

import ctypes
import glob
import json
import math
import multiprocessing
import os
import signal
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

RTOL = 1e-8
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
REPEATS = int(os.environ.get("BENCH_REPEATS", "3"))
#: Lets the other side's spinning threads fall asleep.
PAUSE = 0.25
#: A side that is this many times slower than the fastest peer is not worth timing again.
HOPELESS = 1.4
#: Unless it took less than these seconds, where one timing says too little.
BRIEF = 0.1

Side = Callable[[], float | None]


def timed(work: Callable[[], Any], accept: Callable[[Any], bool] = lambda _: True) -> Side:
    """A side that times `work`, and has no time if its answer is not accepted."""

    def side() -> float | None:
        started = time.perf_counter()
        answer = work()
        seconds = time.perf_counter() - started
        return seconds if accept(answer) else None

    return side


def race(
    sides: dict[Any, Side], groups: Iterable[Collection[str]] = (), pause: float = PAUSE
) -> dict[Any, float]:
    """The best time of each side, taken in turn. A side that fails has an infinite time.

    Only the fastest of each of `groups` matters, so their hopeless members run once, unless they are brief.
    Sides that are all ours need no `pause`.
    """
    best, dropped = dict.fromkeys(sides, math.inf), set()
    for _ in range(REPEATS):
        for name, side in sides.items():
            if name not in dropped:
                time.sleep(pause)
                best[name] = min(best[name], side() or math.inf)
        for group in groups:
            hopeless = max(BRIEF, HOPELESS * min(map(best.get, group)))
            dropped |= {name for name in group if best[name] >= hopeless}
    return best


def peak_here(work, kept=False):
    """As `peak`, in this process."""

    def read(key):
        return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, files, _result = read("VmRSS:"), read("RssFile:"), work()
    ctypes.CDLL(None).malloc_trim(0)
    return read("VmRSS:" if kept else "VmHWM:") - before - (read("RssFile:") - files)


def peak(work, kept=False):
    """The bytes of data that `work` adds to the resident set at its peak, or that its result has `kept`.

    It runs in a new process, which has no idle pages to reuse. Linux only.
    """
    new = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, new, warnings.simplefilter, ("ignore",)) as process:
        return process.submit(peak_here, work, kept).result()


def residual(A: Any, b: np.ndarray, x: np.ndarray) -> float:
    """The relative one. Sums of squares keep the threads of NumPy's BLAS asleep."""
    left, whole = (np.sqrt((v * v).sum(axis=0)) for v in (b - A @ x, b))
    return np.max(left / np.where(whole > 0, whole, 1))


def solves(A: Any, b: np.ndarray, floor: float = 0.0) -> Callable[[np.ndarray], bool]:
    """Where rounding keeps a direct solver at a `floor` above RTOL, ten times that will do."""
    return lambda x: residual(A, b, x) <= (10 * floor if floor > RTOL else 1.001 * RTOL)


def spent(calls, solver, limit=math.inf):
    """The seconds that `solver` takes for these systems, and its largest relative residual.

    It is given up once it has taken more than `limit`.
    """
    last, seconds, worst = None, 0.0, 0.0
    for A, b in calls:
        new = None if A is last else solver.converted(A)
        started, last = time.perf_counter(), A
        if new is not None:
            solver.take(new)
        x = solver.solve(b)
        seconds += time.perf_counter() - started
        if seconds > limit:
            return math.inf, math.inf
        worst = max(worst, residual(A, b, x))
    return seconds, worst


def python_solvers(A: sp.csr_array, b: np.ndarray, limit: float) -> dict[str, Side]:
    """SciPy and PyAMG, which are stopped after `limit` seconds."""

    def give_up(*_: Any) -> None:
        raise TimeoutError

    def run(build: Callable[[], Any]) -> Side:
        def work() -> np.ndarray:
            signal.signal(signal.SIGALRM, give_up)
            try:
                try:
                    signal.setitimer(signal.ITIMER_REAL, limit)
                    return cg(A, b, rtol=RTOL, M=build())[0]
                finally:
                    signal.setitimer(signal.ITIMER_REAL, 0)
            except (TimeoutError, ValueError):  # PyAMG's classical set-up can end in NaN.
                return 0 * b

        return timed(work, solves(A, b))

    sides = {}
    try:
        import pyamg

        builders = {
            "classical": pyamg.ruge_stuben_solver,
            "aggregation": pyamg.smoothed_aggregation_solver,
        }
        sides = {
            f"PyAMG {k}": run(lambda f=f: f(A).aspreconditioner()) for k, f in builders.items()
        }
    except ImportError:
        print("PyAMG is not installed, and is skipped")
    sides["SciPy Jacobi"] = run(lambda: sp.diags_array(1 / A.diagonal()).tocsr())
    return sides


@contextmanager
def saved(A: sp.csr_array, b: np.ndarray) -> Iterator[str]:
    """A folder that holds a system, for a peer in another process."""
    arrays = {"indptr": A.indptr, "indices": A.indices, "data": A.data, "b": b}
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.save(Path(folder, name), array)
        yield folder


@cache
def _petsc_path() -> str | None:
    found = glob.glob("/usr/lib/petscdir/*/*-real/lib/python3/dist-packages")
    if not (found and os.path.exists("/usr/bin/mpiexec")):
        print("PETSc and hypre are not installed, and are skipped")
        return None
    return found[0]


@contextmanager
def petsc_solvers(
    A: sp.csr_array, b: np.ndarray, names: list[str], limit: float = 0
) -> Iterator[dict[str, Side]]:
    """PETSc with one rank a core. Only its set-up and solve are timed. A `limit` of 0 is none."""

    def side(folder: str, name: str) -> float | None:
        script = str(Path(__file__).with_name("petsc_peer.py"))
        launch = ["/usr/bin/mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(CORES)]
        settings = {"PATH": "/usr/bin:/bin", "PYTHONPATH": _petsc_path(), "OMP_NUM_THREADS": "1"}
        command = [*launch, "/usr/bin/python3", script, folder, str(limit), name]
        lines = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True
        ).stdout
        return json.loads(lines)[0] if lines.startswith("[") else None

    if not names:
        yield {}
        return
    with saved(A, b) as folder:
        installed = names if _petsc_path() else []
        yield {f"PETSc {name}": lambda name=name: side(folder, name) for name in installed}
