"""More for every rank to run: the default accuracy, and what a solver keeps across updates."""

import sys
import warnings

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import kantorovich as kv
from mpi_cases import mine, whole
from reference import backward_error, graph_laplacian, noise, norm


def accuracies():
    """Heat from a point has entries that span thirty decades. The other matrix is nearly symmetric."""
    heat = sp.csr_array(sp.eye_array(1600) + kv.gallery.poisson(40, 40))
    drift = sp.diags_array([5e-7, -5e-7], offsets=[1, -1], shape=(1600, 1600))
    drifting = sp.csr_array(kv.gallery.poisson(40, 40) + drift)
    for A, b in ((heat, np.eye(1, 1600)[0]), (drifting, np.ones(1600))):
        for own in (mine(1600), mine(1600, uneven=True)):
            run = kv.mpi.solve(A[own], b[own])
            assert run.converged and backward_error(A, b, whole(run.x)) <= 2e-14
            assert_allclose(whole(run.x), spsolve(A, b), rtol=1e-9)


def updates():
    halves, own = sp.block_diag([graph_laplacian(20, 20)] * 2, format="csr"), mine(800)
    incidence = sp.csr_array(([1.0, -1.0], ([0, 0], [0, 400])), (1, 800))
    b = np.eye(1, 800)[0] - np.eye(1, 800, 399)[0]
    solver = kv.mpi.Solver(sp.csr_array(halves + incidence.T @ incidence)[own], recycle=True)
    solver.solve(b[own])
    solver.update(halves[own])
    expected = np.linalg.pinv(halves.toarray(), 1e-12) @ b
    assert norm(whole(solver.solve(b[own]).x) - expected) <= 1e-9 * norm(expected)

    grid, b, own = kv.gallery.poisson(30, 30), noise(900), mine(900)
    solver = kv.mpi.Solver(grid[own], recycle=True, preconditioner="amg")
    for count in (10, 20, 0, 500):
        fixed = np.arange(900) < count
        A = sp.csr_array(sp.diags_array(1.0 - fixed) @ grid + sp.diags_array(1.0 * fixed))
        solver.update(A[own])
        assert_allclose(whole(solver.solve(b[own]).x), spsolve(A, b), atol=1e-10)


if __name__ == "__main__":
    warnings.simplefilter("error", kv.ConvergenceWarning)
    globals()[sys.argv[1]]()
    print("passed")
