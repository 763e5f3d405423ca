"""What every rank runs for `test_mpi.py`. A failed assertion aborts them all."""

import gc
import itertools
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose

import accuracy
import kantorovich as kv
import systems
from reference import DTYPES, graph_laplacian, hermitian, noise, norm, residual, steps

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
            for preconditioner in (None, "amg"):
                solver = kv.mpi.Solver(H[rows], preconditioner=preconditioner)
                x = whole(solver.solve(B[rows], rtol=1e-5).x)
                assert x.dtype == dtype and not x[:, 1].any()
                assert (residual(H, B[:, ::2], x[:, ::2]) <= 1e-5).all()
    assert kv.mpi.solve(np.zeros((0, 0)), np.zeros(0)).x.shape == (0,)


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
            run = kv.mpi.solve(A[own], b[own], preconditioner="amg")
            assert residual(A, b, whole(run.x)) <= 1.01e-8
            assert run.iterations <= 2 * kv.solve(A, b, preconditioner="amg").iterations, name

    # The two parts of a complex unknown move together.
    twist = sp.triu(kv.gallery.poisson(50, 50), 1) * np.exp(0.2j)
    A, b = systems.renumbered(
        sp.csr_array(twist + twist.conj().T + 4 * sp.eye_array(2500)), noise(2500)
    )
    run = kv.mpi.solve(A[mine(2500)], b[mine(2500)], preconditioner="amg")
    assert residual(A, b, whole(run.x)) <= 1.01e-8
    assert run.iterations <= 2 * kv.solve(A, b, preconditioner="amg").iterations

    # Only one rank has a residual at first, and the matrix is far outside single precision.
    grid, source, own = kv.gallery.poisson(90, 90), np.eye(1, 8100, 45)[0], mine(8100)
    usual = kv.mpi.solve(grid[own], source[own], preconditioner="amg").iterations
    for unit in (2.0**-400, 2.0**400):
        run = kv.mpi.solve(unit * grid[own], source[own], preconditioner="amg")
        assert abs(run.iterations - usual) <= 1


def repairs():
    grid, order = kv.gallery.poisson(30, 30), np.random.default_rng(0).permutation(929)
    floating = sp.block_diag(
        [graph_laplacian(30, 30) / 3, kv.gallery.poisson(9), graph_laplacian(20)], "csr"
    )
    edge = np.arange(900) % 30 == 0
    enforced = sp.csr_array(sp.diags_array(1.0 - edge) @ grid + sp.diags_array(3.0 * edge))
    for A, said in [
        (floating, "dimension 2"),
        (floating[order][:, order], "dimension 2"),
        (enforced, "30 identity"),
    ]:
        b = A @ noise(A.shape[0])
        expected = kv.solve(A, b, rtol=1e-13).x
        for own in (mine(len(b)), mine(len(b), uneven=True)):
            for preconditioner in (None, "amg", "jacobi"):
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


def outcome(solve, *given, **options):
    """The kind of error, or else the verdict with the kinds of warning. Then comes the result."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run = solve(*given, **options)
        except (np.linalg.LinAlgError, ValueError) as error:
            return type(error), None
    return (run.status, {warning.category for warning in caught}), run


def cuts(n, seed):
    """Even rows, or random ones among which a rank is often empty."""
    if seed % 3 == 0:
        return mine(n)
    ends = np.sort(np.random.default_rng(seed).integers(0, n, WORLD.size - 1))
    ends = np.r_[0, ends, n]
    if seed % 3 == 1 and WORLD.size > 1:
        k = 1 + seed % (WORLD.size - 1)
        ends[k] = ends[k - 1] if seed % 2 else ends[k + 1]
    return slice(*ends[WORLD.rank : WORLD.rank + 2])


def differential():
    """Each generated system, with a right-hand side and a cut that change from one to the next."""
    for k, (name, build) in enumerate(accuracy.generated().items()):
        known = None
        if WORLD.rank == 0:
            A, b = build()
            sides = list(accuracy.sides(A, b).values())
            b = sides[(k + WORLD.size) % len(sides)]
            exact, (verdict, run) = accuracy.direct_solver(A)(b), outcome(kv.solve, A, b)
            known = A, b, exact, verdict, norm(run.x - exact)
        A, b, exact, expected, error = WORLD.bcast(known)
        own = cuts(len(b), k + WORLD.size)
        verdict, run = outcome(kv.mpi.solve, A[own], b[own])
        assert verdict == expected, (name, run.message)
        assert norm(whole(run.x) - exact) <= max(10 * error, accuracy.RIGHT * norm(exact)), name


def oddities():
    """Small systems that need a repair, or are refused, with each preconditioner."""
    import skfem
    from skfem.models.elasticity import linear_elasticity
    from skfem.models.poisson import laplace

    grid, laplacian = kv.gallery.poisson(12, 12), graph_laplacian(12, 12)
    basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
    mesh = skfem.MeshHex.init_tensor(*map(np.arange, (4.0, 4.0, 3.0)))
    solid = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()))
    clamped = solid.get_dofs(lambda x: x[0] == 0)
    weights = sp.triu(laplacian, 1).multiply(1 + noise((144, 144)) ** 2).astype(np.float32)
    weighted = weights + weights.T
    held, order = accuracy.enforced((12, 12), 1.0)[0], np.random.default_rng(0).permutation(432)
    matrices = {
        "stored zeros": sp.csr_array(([1.0, 0, 0, 1], [0, 1, 0, 1], [0, 2, 4])),
        "duplicates": sp.csr_array(([3.0, 1, -2, -1, 2, 1], [0, 1, 1, 0, 1, 1], [0, 3, 6])),
        "enforce": skfem.enforce(laplace.assemble(basis), D=basis.get_dofs()),
        "kron": sp.kron(grid, np.eye(2), "csr"),
        "blocks": sp.block_diag([17 * np.eye(16) - 1, [[1]]]),
        "solid": skfem.enforce(linear_elasticity().assemble(solid), D=clamped),
        "single": weighted - sp.diags_array(weighted @ np.ones(144, np.float32)),
        "isolated node": sp.block_diag([laplacian, [[0]], laplacian]),
        "scattered parts": sp.csr_array(sp.block_diag([laplacian, grid, laplacian]))[order][
            :, order
        ],
        "negative": -grid,
        "negative identity rows": sp.diags_array(np.where(held.diagonal() == 1, -1.0, 1.0)) @ held,
        "penalty": accuracy.penalised((30, 30), 1e30)[0],
        "faint": accuracy.enforced((30, 30), 1e-9)[0],
        "indefinite": grid - sp.eye_array(144),
        "one triangle": sp.triu(grid),
        "dense": hermitian(np.geomspace(1e-3, 1, 30), 0, complex),
    }
    for k, (name, A) in enumerate(matrices.items()):
        A = A if getattr(A, "format", None) == "csr" else sp.csr_array(A)
        x = noise(A.shape[0])
        x = x - x.mean()
        sides = [A.astype(np.result_type(A.dtype, float)) @ x, np.ones(len(x))]
        # What multigrid makes of an indefinite matrix depends on its coarsening.
        names = (None, "jacobi") if name == "indefinite" else (None, "jacobi", "amg")
        for b, preconditioner in itertools.product(sides, names):
            expected, alone = outcome(kv.solve, A, b, preconditioner=preconditioner)
            for own in (mine(len(b)), cuts(len(b), 3 * k + 1)):
                verdict, run = outcome(kv.mpi.solve, A[own], b[own], preconditioner=preconditioner)
                assert verdict == expected, (name, preconditioner, verdict, expected)
                assert not run or norm(whole(run.x) - alone.x) <= 2e-6 * norm(alone.x), name


def options():
    A, B, own = kv.gallery.poisson(40, 40), noise((1600, 3)), mine(1600, uneven=True)
    for triangle, half in [("upper", sp.triu(A)), ("lower", sp.tril(A) + 7 * sp.triu(A, 1))]:
        run = kv.mpi.solve(sp.csr_array(half)[own], B[own], triangle=triangle)
        assert (residual(A, B, whole(run.x)) <= 1e-8).all()
    with pytest.warns(UserWarning, match="probably meant"):
        kv.mpi.solve(sp.csr_array(sp.triu(A))[mine(1600)], B[mine(1600)], triangle="lower")

    floating, b = graph_laplacian(40, 40), B[:, 0] + 1
    run, alone = (
        kv.mpi.solve(floating[own], b[own], project=True),
        kv.solve(floating, b, project=True),
    )
    assert run.dropped == pytest.approx(alone.dropped)
    assert norm(whole(run.x) - alone.x) <= 1e-6 * norm(alone.x)

    # A fits the budget of the first rank, which only then finds that the factor does not.
    cube, part = kv.gallery.poisson(20, 20, 20), mine(8000, uneven=True)
    for budget in (3e6, 1e9):
        run = kv.mpi.solve(cube[part], np.ones(8000)[part], factor_budget=budget)
        assert run.converged and (run.preconditioner == "cholesky") == (budget == 1e9)

    counts = {}
    for recycle in (False, True):
        solver = kv.mpi.Solver(A[own], preconditioner="amg", recycle=recycle)
        runs = [solver.solve((B @ [1, t, t * t])[own]) for t in np.linspace(0, 1, 8)]
        counts[recycle] = sum(run.iterations for run in runs)
        assert residual(A, B.sum(axis=1), whole(runs[-1].x)) <= 1e-8
    assert counts[True] < 0.7 * counts[False]

    A, b, own = kv.gallery.poisson(200, 200), noise(40_000), mine(40_000, uneven=True)
    solver, messages = kv.mpi.Solver(A[own], recycle=True), ""
    for shift in (0, 1e-6, 2e-6, 10):
        solver.update((new := sp.csr_array(A + shift * sp.eye_array(40_000)))[own])
        messages += (run := solver.solve(b[own])).message
        assert residual(new, b, whole(run.x)) <= 1e-8
    assert "earlier A" in messages
    with pytest.raises(ValueError, match="NaN"):
        solver.update(A[own] * (np.nan if LAST else 1))
    assert residual(new, b, whole(solver.solve(b[own]).x)) <= 1e-8


def risks():
    from test_proofs import is_true

    for seed, dtype in itertools.product(range(6), (float, complex)):
        A, b = hermitian(np.geomspace(1e-9, 1, 6), seed, dtype), noise(6, seed, dtype)
        own = cuts(6, seed)
        run = kv.mpi.solve(A[own], b[own], stop="error", risk=1e-12, rng=seed)
        assert run.converged and run.certificate.risk == 1e-12 and not run.certificate.proved
        assert is_true(run.certificate, A, b, whole(run.x))
    A, b = systems.build("elasticity", 0.02)
    own = mine(len(b), uneven=True)
    run = kv.mpi.solve(A[own], b[own], stop="error", risk=1e-12)
    (low, high), proof = run.certificate.error, kv.certify(A, b, whole(run.x))
    assert (
        run.converged and high <= 2 * low and low <= proof.error.upper and proof.error.lower <= high
    )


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
        (KeyError, "mine", {"callback": fail, "preconditioner": "amg"}),
        (ValueError, "'sor'", {"method": "sor" if LAST else "cg"}),
        (ValueError, "smallest_eigenvalue", {"smallest_eigenvalue": 1.0}),
        (ValueError, "coordinates is not available", {"coordinates": [[0.0, 0.0]]}),
        (ValueError, "not a null vector", {"nullspace": b[own]}),
        (kv.InconsistentSystemError, "not in its range", {"A_rows": graph_laplacian(12, 12)[own]}),
        *[(ValueError, "same on every rank", {"rtol": 1e-3 if LAST else 1e-4})] * (WORLD.size > 1),
    ]:
        with pytest.raises(error, match=cause):
            kv.mpi.solve(**{"A_rows": A[own], "b_rows": b[own]} | change)
    run = kv.mpi.solve(A[own], b[own], preconditioner="amg", callback=stop if LAST else None)
    assert run.status == "stopped"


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

    # Nor do proofs, or communicators that the caller frees.
    for _ in range(1100 if WORLD.size == 1 else 3):
        solver = kv.mpi.Solver(abs(A[own]), comm=(comm := WORLD.Dup()), method="cg")
        assert solver.certify(b[own], b[own]).proved
        comm.Free()

    def late(k):
        time.sleep(0.3 * ((k + WORLD.rank) % 2))
        return kv.mpi.solve(A[own], b[own], comm=comms[k]).converged

    comms = [WORLD.Dup(), WORLD.Dup()]
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(late, range(2)))
        # Set-ups that run abreast reach each call in either order.
        for _ in range(30 if WORLD.size == 2 else 1):
            assert all(pool.map(lambda c: kv.mpi.solve(A[own], b[own], comm=c).converged, comms))

    def failing(*arguments):
        arrived = shuffle(*arguments)
        if next(coming_back):
            raise KeyError("in a cycle")
        return arrived

    shuffle, coming_back = kv.mpi.Group.shuffle, itertools.cycle([False, True])
    solver = kv.mpi.Solver(A[own], preconditioner="amg")
    # The cycle of a single rank sends nothing.
    if WORLD.size > 1:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyError, match="in a cycle"):
            patch.setattr(kv.mpi.Group, "shuffle", failing if LAST else shuffle)
            solver.solve(b[own])
    assert solver.solve(b[own]).converged

    # A parcel that is too long for one message is cut, whatever its length.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpi4py.util.pkl5._bigmpi.blocksize", 256)
        assert kv.mpi.solve(A[own], b[own]).converged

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
    counts = []
    for maxiter in (10, 40):
        Counting.reductions = 0
        with pytest.warns(kv.ConvergenceWarning):
            solver.solve(b[own], maxiter=maxiter)
        counts.append(Counting.reductions)
    assert counts[1] - counts[0] == 2 * 30
    rows = solver._system.rows
    assert len(rows.ghosts) <= 80 and all(abs(r - WORLD.rank) == 1 for r in rows.outgoing)
    assert rows.block.threads <= max(kv._kantorovich.default_threads() // WORLD.size, 1)


if __name__ == "__main__":
    warnings.simplefilter("error", kv.ConvergenceWarning)
    globals()[sys.argv[1]]()
    print("passed")
