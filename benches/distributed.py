"""One timed solve of `poisson3d` across ranks. Prints its seconds, steps, and a rank's peak MB."""

import runpy
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import kantorovich as kv
import workloads
from peers import peak

warnings.simplefilter("ignore", kv.ConvergenceWarning)
world, results = MPI.COMM_WORLD, []
rows = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "distributed_poisson.py"))[
    "own_rows"
](100, world)
b = workloads.right_hand_side(100**3)[100**3 * world.rank // world.size :][: rows.shape[0]].copy()
options = {"method": "cg", "rtol": 0, "maxiter": 300} if "plain" in sys.argv else {}
solve = kv.mpi.solve
world.barrier()
started = time.perf_counter()
size = peak(lambda: results.append(solve(rows, b, **options)))
seconds, size = (
    world.allreduce(time.perf_counter() - started, MPI.MAX),
    world.allreduce(size, MPI.MAX),
)
assert options or results[0].converged
if world.rank == 0:
    print(seconds, results[0].iterations, size / 1e6)
