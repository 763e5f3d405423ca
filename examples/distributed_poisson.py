"""A 3-D Poisson problem that no rank ever holds whole.

Run it with ``mpiexec -n 2 python examples/distributed_poisson.py [side]``.
"""

import sys

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import kantorovich as kv


def own_rows(side: int, comm: MPI.Intracomm) -> sp.csr_array:
    """This rank's rows of the seven-point stencil, with global column numbers."""
    n = side**3
    cells = np.arange(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
    strides = np.array([side * side, side, 1])
    place = cells[:, None] // strides % side
    columns = cells[:, None] + np.r_[-strides, 0, strides[::-1]]
    inside = np.c_[place > 0, np.ones(len(cells), bool), place[:, ::-1] < side - 1]
    values = np.broadcast_to([-1.0, -1, -1, 6, -1, -1, -1], inside.shape)
    starts = np.r_[0, np.cumsum(inside.sum(axis=1))]
    return sp.csr_array((values[inside], columns[inside], starts), shape=(len(cells), n))


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    side = int(sys.argv[1]) if len(sys.argv) > 1 else 48
    A_rows = own_rows(side, world)
    result = kv.mpi.solve(A_rows, np.full(A_rows.shape[0], (side + 1.0) ** -2))
    peak = world.allreduce(result.x.max(initial=0), MPI.MAX)
    if world.rank == 0:
        print(result.message)
        print(f"The peak of u, where -Δu = 1 on the unit cube, is {peak:.4f}.")
