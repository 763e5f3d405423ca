"""What every rank runs for `test_mpi.py`. A failed assertion aborts them all."""

import gc
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose

import kantorovich as kv
import systems
from reference import DTYPES, graph_laplacian, noise, norm, residual, steps

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def mine(n, uneven=False):
    """With `uneven`, rank 1 of three or more is empty, and rank 0 of two has a single row."""
    cuts = [n * r // WORLD.size for r in range(WORLD.size + 1)]
    if uneven and WORLD.size > 1:
        cuts[1] = cuts[2] if WORLD.size > 2 else 1
    return slice(cuts[WORLD.rank], cuts[WORLD.rank + 1])


def whole(x):
    return np.concatenate(WORLD.allgather(x))


def answers():
    A, b = kv.gallery.poisson(12, 12), noise(144)
    for own in (mine(144), mine(144, uneven=True)):
        for method in ("cg", "steepest_descent", kv.FixedStep(0.2)):
            for preconditioner in (None, "jacobi"):
                expected = steps(A, b, method, 9, preconditioner=preconditioner)
                with pytest.warns(kv.ConvergenceWarning):
                    run = kv.mpi.solve(
                        A[own],
                        b[own],
                        method=method,
                        preconditioner=preconditioner,
                        maxiter=9,
                        keep_iterates=True,
                    )
                assert_allclose(run.iterates, expected.iterates[:, own], atol=1e-12)
                assert run.error_estimate == pytest.approx(expected.error_estimate)
                assert run.condition_estimate == pytest.approx(expected.condition_estimate)
        for method in ("auto", "steepest_descent", "fixed_step"):
            run = kv.mpi.solve(A[own], b[own], method=method, preconditioner="auto")
            assert run.relative_residual == pytest.approx(residual(A, b, whole(run.x)), rel=1e-4)
        for dtype in DTYPES:
            twist = sp.triu(kv.gallery.poisson(30, 30), 1) * (
                np.exp(0.2j) if np.dtype(dtype).kind == "c" else 1
            )
            H, B = (
                sp.csr_array(twist + twist.conj().T + 4 * sp.eye_array(900), dtype=dtype),
                noise((900, 3), 1, dtype),
            )
            B[:, 1], rows = 0, mine(900, own != mine(144))
            x = whole(kv.mpi.Solver(H[rows]).solve(B[rows], rtol=1e-5).x)
            assert (
                x.dtype == dtype
                and not x[:, 1].any()
                and (residual(H, B[:, ::2], x[:, ::2]) <= 1e-5).all()
            )


def counts():
    for name in (
        "poisson2d",
        "porous3d",
        "elasticity",
        "knn_graph",
        "road_network",
        "plane_strain",
    ):
        for changes in ((), ("renumbered",)):
            A, b = systems.build(name, 0.04, changes)
            own = mine(len(b))
            run = kv.mpi.solve(A[own], b[own])
            assert residual(A, b, whole(run.x)) <= 1.01e-8
            assert run.iterations <= 2 * kv.solve(A, b, preconditioner="amg").iterations, name

    # Only one rank has a residual at first, and the matrix is far outside single precision.
    grid, source, own = kv.gallery.poisson(90, 90), np.eye(1, 8100, 45)[0], mine(8100)
    usual = kv.mpi.solve(grid[own], source[own]).iterations
    for unit in (2.0**-400, 2.0**400):
        assert abs(kv.mpi.solve(unit * grid[own], source[own]).iterations - usual) <= 1


def repairs():
    grid, order = kv.gallery.poisson(30, 30), np.random.default_rng(0).permutation(929)
    floating = sp.block_diag(
        [graph_laplacian(30, 30) / 3, kv.gallery.poisson(9), graph_laplacian(20)], "csr"
    )
    edge = np.arange(900) % 30 == 0
    enforced = sp.csr_array(sp.diags_array(1.0 - edge) @ grid + sp.diags_array(3.0 * edge))
    for A, said in [
        (floating, "2 null"),
        (floating[order][:, order], "2 null"),
        (enforced, "30 identity"),
    ]:
        b = A @ noise(A.shape[0])
        expected = kv.solve(A, b, rtol=1e-13).x
        for own in (mine(len(b)), mine(len(b), uneven=True)):
            for preconditioner in (None, "jacobi"):
                run = kv.mpi.solve(
                    A[own], b[own], 1 + b[own], preconditioner=preconditioner, rtol=1e-11
                )
                assert said in run.message and norm(whole(run.x) - expected) <= 1e-7 * norm(
                    expected
                )

    v, own = 1 + noise(900) ** 2, mine(900)
    A = sp.csr_array(sp.diags_array(1 / v) @ graph_laplacian(30, 30) @ sp.diags_array(1 / v))
    x = noise(900) - v * (v @ noise(900)) / (v @ v)
    for method in ("auto", "cg"):
        run = kv.mpi.solve(A[own], (A @ x)[own], method=method, nullspace=v[own], rtol=1e-12)
        assert norm(whole(run.x) - x) <= 1e-7 * norm(x)


def proofs():
    from test_proofs import is_tight, is_true

    grid, b = kv.gallery.poisson(4, 4) / 3, noise(16)
    enforced = sp.csr_array(sp.vstack([sp.eye_array(3, 16), grid[3:]]))
    for A in (grid, abs(grid), enforced):
        for own in (mine(16), mine(16, uneven=True)):
            solver, rough = kv.mpi.Solver(A[own]), kv.solve(A, b).x + 1e-7 * noise(16, 1)
            found = solver.certify(b[own], rough[own])
            assert found.proved and found.error.upper <= 2 * found.error.lower
            assert is_true(found, A.toarray(), b, rough)
            run = solver.solve(b[own], stop="error", rtol=1e-15)
            assert run.converged and is_true(run.certificate, A.toarray(), b, whole(run.x))

    A, b, own = kv.gallery.poisson(60, 60), noise((3600, 2)), mine(3600)
    for options in ({}, {"method": "cg", "keep_iterates": True}):
        run = kv.mpi.solve(A[own], b[own], stop="error", rtol=1e-13, **options)
        assert is_tight(run.certificate) and run.certificate.error.upper < 1e-13 * norm(
            whole(run.x)
        )
    for B in (A @ A + sp.eye_array(3600), graph_laplacian(60, 60)):
        with pytest.warns(kv.ConvergenceWarning, match="Not proved.*across ranks"):
            kv.mpi.solve(sp.csr_array(B)[own], (B @ b[:, 0])[own], stop="error")


def failures():
    A, b, own = kv.gallery.poisson(12, 12), noise(144), mine(144)

    def spoiled(i, j, value):
        changed = A.tolil()
        changed[i, j] = value
        return changed.tocsr()[own]

    def fail(iterate):
        if LAST and iterate.iteration == 2:
            raise KeyError("mine")

    def stop(_):
        raise StopIteration

    for error, cause, change in [
        (ValueError, r"A\[143, 2\] is NaN", {"A_rows": spoiled(143, 2, np.nan)}),
        (kv.NotSymmetricError, "143", {"A_rows": spoiled(143, 2, 1.0)}),
        (kv.NotPositiveDefiniteError, "row 143", {"A_rows": spoiled(143, 143, -1.0)}),
        (
            kv.NotPositiveDefiniteError,
            "direction",
            {"A_rows": (A - sp.eye_array(144)).tocsr()[own], "method": "cg"},
        ),
        (ValueError, "shape", {"A_rows": A[own][:, : 144 - LAST]}),
        (ValueError, "shape", {"b_rows": b[own][LAST:]}),
        (ValueError, "NaN", {"b_rows": b[own] * (np.nan if LAST else 1)}),
        (KeyError, "mine", {"callback": fail}),
        (ValueError, "'sor'", {"method": "sor" if LAST else "cg"}),
        (ValueError, "smallest_eigenvalue", {"smallest_eigenvalue": 1.0}),
        (ValueError, "not a null vector", {"nullspace": b[own]}),
        (kv.InconsistentSystemError, "outside", {"A_rows": graph_laplacian(12, 12)[own]}),
        *[(ValueError, "same on every rank", {"rtol": 1e-3 if LAST else 1e-4})] * (WORLD.size > 1),
    ]:
        with pytest.raises(error, match=cause):
            kv.mpi.solve(**{"A_rows": A[own], "b_rows": b[own]} | change)
    assert kv.mpi.solve(A[own], b[own], callback=stop if LAST else None).status == "stopped"


def hazards():
    A, b, own = kv.gallery.poisson(12, 12), noise(144), mine(144)
    rows, comm = A[own], WORLD.Dup()
    solver = kv.mpi.Solver(rows, comm=comm)
    comm.Free()
    assert solver.solve(b[own]).converged
    with pytest.raises(ValueError, match="freed"):
        kv.mpi.Solver(rows, comm=comm)
    rows.data *= 1 + LAST
    with pytest.raises(ValueError, match="changed in place"):
        solver.solve(b[own])

    solvers = [kv.mpi.Solver(k * A[own]) for k in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        xs = list(pool.map(lambda s: [s.solve(b[own]).x for _ in range(5)][-1], solvers))
    assert residual(A, b, whole(xs[0])) <= 1e-8 and residual(2 * A, b, whole(xs[1])) <= 1e-8

    # Solvers that each rank collects at a time of its own neither deadlock nor use up communicators.
    for k in range(2100 if WORLD.size == 1 else 6):
        cycle = [kv.mpi.Solver(A[own], method="cg")]
        cycle.append(cycle)
        if k % 3 == WORLD.rank:
            gc.collect(0)

    class Failing:
        def __matmul__(self, _):
            raise KeyError("in a product")

    for preconditioner in (None, "schwarz"):
        solver = kv.mpi.Solver(A[own], method="cg", preconditioner=preconditioner)
        if LAST:
            next(iter(solver._prepared.values())).rows.coupling = Failing()
        with pytest.raises(KeyError, match="in a product"):
            solver.solve(b[own])

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        kv.mpi.solve(A[own], b[own], callback=lambda _: LAST and signal.raise_signal(signal.SIGINT))
    assert kv.mpi.solve(A[own], 0 * b[own], b[own], method="cg").iterations > 0


def traffic():
    class Counting(MPI.Intracomm):
        reductions = 0

        def Dup(self):
            return Counting(super().Dup())

        def Allreduce(self, *args):
            Counting.reductions += 1
            return super().Allreduce(*args)

    A, b, own = kv.gallery.poisson(40, 40), noise(1600), mine(1600)
    solver = kv.mpi.Solver(A[own], comm=Counting(WORLD.Dup()), method="cg")
    Counting.reductions = 0
    run = solver.solve(b[own])
    assert 2 * run.iterations <= Counting.reductions <= 2 * run.iterations + 8
    rows = next(iter(solver._prepared.values())).rows
    assert len(rows.ghosts) <= 80 and all(abs(r - WORLD.rank) == 1 for r in rows.outgoing)
    assert rows.block.threads <= max(kv._kantorovich.default_threads() // WORLD.size, 1)


if __name__ == "__main__":
    warnings.simplefilter("error", kv.ConvergenceWarning)
    globals()[sys.argv[1]]()
    print("passed")
