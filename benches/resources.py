"""Bandwidth, memory, scaling and estimates. Each section yields the rows of a table."""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.linalg.blas import daxpy

import kantorovich as kv
from peers import CORES, peak, petsc_solvers, race, timed
from systems import DENSE, PRACTICE, problem, problems
from systems import build as assemble

HERE = Path(__file__).parent


def _python(*arguments, launcher=(), **env):
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=HERE, env=os.environ | env, capture_output=True, text=True, check=True
    ).stdout


def _triad():
    """Bytes a second of ``y ← y + ax`` on all cores, by BLAS or by NumPy, whichever is faster."""
    x, y = np.ones((2, CORES, 40_000_000 // CORES))
    with ThreadPoolExecutor(CORES) as pool:
        sides = {
            "BLAS": timed(lambda: daxpy(x.ravel(), y.ravel())),
            "NumPy": timed(lambda: list(pool.map(np.add, x, y, y))),
        }
        return 3 * x.nbytes / min(race(sides).values())


def _step(solver, b):
    return solver.solve(b, rtol=0, maxiter=100).solve_seconds / 100


def shares():
    """Where the time of `solve(A, b)` goes"""
    yield "workload", "checks, %", "renumbering and repacking, %", "set-up, %", "iteration, %"
    for name, A, b in problems():
        t = race(
            {
                "checks": timed(partial(kv.solve, A, b, method="cg", maxiter=0, repack=False)),
                "packed": timed(partial(kv.solve, A, b, method="cg", maxiter=1)),
                "step": partial(_step, kv.Solver(A, method="cg"), b),
                "whole": timed(partial(kv.solve, A, b)),
                "iteration": lambda A=A, b=b: kv.solve(A, b).solve_seconds,
            }
        )
        repacking = t["packed"] - t["checks"] - t["step"]
        parts = np.array([t["checks"], repacking, 0, t["iteration"]]) / t["whole"] * 100
        parts[2] = max(100 - parts.sum(), 0)
        yield name, *(round(part) for part in parts)


def bandwidth():
    """How near a plain step is to the bandwidth of memory"""
    triad = _triad()
    yield "workload", "MB a step", f"% of a triad's {triad / 1e9:.1f} GB/s"

    def row(name, A, b):
        solver = kv.Solver(A, method="cg")
        seconds = race({0: partial(_step, solver, b)})[0]
        (setup,) = solver._system.setups.values()
        # Three passes read 6 vectors and write 4, one of which is fetched before it is written.
        moved = setup.solver.packed_bytes + 11 * b.nbytes
        return name, round(moved / 1e6), round(100 * moved / seconds / triad)

    yield from (row(*p) for p in problems())
    for name in ("poisson3d", "porous3d"):
        yield row(f"{name}, ten times the size", *problem(f"{name}:tenfold"))


def memory():
    """Peak memory beyond the inputs"""
    yield "workload", "plain, `repack=False`, in vectors", "multigrid, in the bytes of A"
    for name, A, b in problems():
        plain = peak(partial(kv.solve, A, b, method="cg", maxiter=20, repack=False))
        multigrid = peak(partial(kv.solve, A, b, preconditioner="amg"))
        yield (
            name,
            plain / b.nbytes,
            multigrid / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes),
        )


def scaling():
    """Ten times the unknowns"""
    yield "workload", "× the time", "× the memory", "iterations"
    for name, A, b in problems(["poisson2d", "poisson3d", "porous3d"]):
        systems, steps = {1: (A, b), 10: problem(f"{name}:tenfold")}, {}
        sizes = {k: peak(partial(kv.solve, *s)) for k, s in systems.items()}

        def solve(k, systems=systems, steps=steps):
            steps[k] = kv.solve(*systems[k]).iterations

        t = race({k: timed(partial(solve, k)) for k in systems}, pause=0)
        yield name, t[10] / t[1], sizes[10] / sizes[1], f"{steps[1]} → {steps[10]}"


def paths():
    """Seconds of `solve(A, b)` on other paths"""
    yield "workload", "widest", "AVX2", "portable", "one thread", "beside a busy process"
    code = (
        "import sys, systems, peers, kantorovich as kv; A, b = systems.problem(sys.argv[1]);"
        "print(peers.race({0: peers.timed(lambda: kv.solve(A, b))})[0])"
    )
    for name, A, b in problems(["poisson2d", "gp_kernel"]):
        narrow = [
            float(_python("-c", code, name, KANTOROVICH_SIMD=isa)) for isa in ("avx2", "portable")
        ]
        t = race({k: timed(partial(kv.solve, A, b, threads=k)) for k in (CORES, 1)})
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
            try:
                busy = race({0: timed(partial(kv.solve, A, b))})[0]
            finally:
                rival.kill()
        yield name, t[CORES], *narrow, t[1], busy


def start_up():
    """Import time"""
    code = (
        "import time, numpy, scipy.sparse; t = time.perf_counter();"
        "import kantorovich; print(time.perf_counter() - t)"
    )
    yield ("ms beyond NumPy and `scipy.sparse`",)
    yield (1e3 * race({0: lambda: float(_python("-c", code))})[0],)


def build():
    """A clean `pip install .`, in a new environment"""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        install = partial(
            subprocess.run,
            [Path(folder, "bin", "pip"), "install", "-q", HERE.parent],
            env=os.environ | {"CARGO_TARGET_DIR": str(Path(folder, "target"))},
            capture_output=True,
            check=True,
        )
        yield ("minutes",)
        yield (timed(install)() / 60,)


def _estimated(A):
    """For each run its preconditioner, its estimate over its error, and whether it is unsure."""
    ones, noise = np.ones(A.shape[0]), np.random.default_rng(0).standard_normal(A.shape[0])
    for b in (ones, noise, A @ ones, A @ noise):
        exact = kv.solve(A, b, stop="error", rtol=1e-15).x
        for name, rtol in product((None, "cholesky", "amg", "ic", "jacobi"), (1e-5, 1e-8)):
            if (run := kv.solve(A, b, preconditioner=name, rtol=rtol, maxiter=5000)).converged:
                error = max(np.linalg.norm(run.x - exact) / np.linalg.norm(exact), 2.0**-53)
                yield name or "no options", run.error_estimate / error, "unsure" in run.message


def estimates():
    """`error_estimate` against the true relative error"""
    yield (
        *("matrices", "preconditioner", "runs", "within 10×, %", "too low, %"),
        *("unsure, %", "too low and not unsure"),
    )
    folder = os.environ.get("KANTOROVICH_MATRICES")
    groups = {
        "Harwell–Boeing": map(kv.read, sorted(Path(folder).glob("*.mtx.gz")) if folder else ()),
        "assembled": (assemble(name, 0.02)[0] for name in PRACTICE if name not in DENSE),
    }
    for group, matrices in groups.items():
        runs = [run for A in matrices for run in _estimated(A)]
        for name in dict.fromkeys(run[0] for run in runs):
            ratio, unsure = np.array([run[1:] for run in runs if run[0] == name]).T
            low = ratio < 0.1
            parts = (round(100 * v.mean()) for v in (~low & (ratio <= 10), low, unsure))
            yield group, name, len(ratio), *parts, int((low & (unsure == 0)).sum())


def _across(count, *arguments):
    """The seconds, steps and a rank's peak MB of a solve under MPI."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = mpiexec, "-n", str(count)
    words = _python("distributed.py", *arguments, launcher=launcher, OPENBLAS_NUM_THREADS="1")
    return [float(word) for word in words.split()]


def ranks():
    """MPI: `poisson3d`, and the steps on quarter-size systems in random order"""
    scattered = "knn_graph", "road_network", "plane_strain"
    yield "ranks", "steps", "peak MB of a rank", *scattered
    for count in (1, 2, 4, 8, 16, 32):
        steps = [
            round(_across(count, f"{name}:quarter:renumbered")[1]) if count <= 16 else ""
            for name in scattered
        ]
        yield count, *map(round, _across(count, "poisson3d")[1:]), *steps


def two_ranks():
    """MPI with a rank on each core"""
    yield "workload", "plain step, × PETSc", "to solution, × GAMG", "to solution, × tuned hypre"
    for name, A, b in problems(["poisson2d", "poisson3d", "porous3d", "knn_graph"]):
        with petsc_solvers(A, b, ["plain", "GAMG", "hypre"]) as petsc:
            ours = {
                how: lambda h=how, n=name: _across(CORES, n, h)[0] for how in ("plain", "whole")
            }
            t = race(ours | petsc)
        pairs = ("plain", "plain"), ("GAMG", "whole"), ("hypre", "whole")
        yield name, *(t.get(f"PETSc {peer}", np.nan) / t[how] for peer, how in pairs)


SECTIONS = (shares, bandwidth, memory, scaling, paths, start_up, build, estimates)
SECTIONS += (ranks, two_ranks)
