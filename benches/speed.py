"""Single methods and small calls against the peers. Each section yields the rows of a table."""

import math
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import cg

import kantorovich as kv
import workloads
from peers import RTOL, petsc_solvers, race, solves, timed
from races import with_means
from systems import problem, problems

STEPS = 300


def plain(A, b, method="cg", count=STEPS, **options):
    return timed(partial(kv.solve, A, b, method=method, rtol=0, maxiter=count, **options))


def steps():
    """Plain conjugate gradient, 300 steps, checks and repacking included"""
    yield "workload", "ms a step", "× SciPy", "× PETSc"

    def row(name, A, b):
        with petsc_solvers(A, b, ["plain"]) as petsc:
            t = race(
                {"ours": plain(A, b), "SciPy": timed(partial(cg, A, b, rtol=0, maxiter=STEPS))}
                | petsc
            )
        return (
            name,
            1e3 * t["ours"] / STEPS,
            t["SciPy"] / t["ours"],
            t.get("PETSc plain", math.nan) / t["ours"],
        )

    yield from with_means((row(*p) for p in problems()), 2, 3)


def descent():
    """Steepest descent, 300 steps"""
    yield "workload", "ms a step", "× a NumPy loop"

    def loop(A, b):
        x, r = np.zeros_like(b), b.copy()
        for _ in range(STEPS):
            q = A @ r
            alpha = (r @ r) / (r @ q)
            x += alpha * r
            q *= alpha
            r -= q

    def row(name, A, b):
        t = race({"ours": plain(A, b, "steepest_descent"), "NumPy": timed(partial(loop, A, b))})
        return name, 1e3 * t["ours"] / STEPS, t["NumPy"] / t["ours"]

    yield from with_means((row(*p) for p in problems()), 2)


def dense():
    """`gp_kernel`, dense, of order 8,000"""
    A, b = problem("gp_kernel")
    solver = kv.Solver(A, method="cg")
    t = race(
        {
            "steps": lambda: solver.solve(b, rtol=0, maxiter=100).solve_seconds / 100,
            "symv": lambda: (
                timed(lambda: [scipy.linalg.blas.dsymv(1.0, A.T, b) for _ in range(30)])() / 30
            ),
            "cg": lambda: timed(partial(cg, A, b, rtol=0, maxiter=30))() / 30,
            "solve": timed(lambda: kv.solve(A, b).x, solves(A, b)),
            "LAPACK": timed(
                lambda: scipy.linalg.cho_solve(
                    scipy.linalg.cho_factor(A.T, lower=True, check_finite=False),
                    b,
                    check_finite=False,
                )
            ),
        }
    )
    yield "measure", "ours, s", "peer", "×"
    yield "a step", t["steps"], "BLAS `symv`", t["symv"] / t["steps"]
    yield "a step", t["steps"], "SciPy's `cg`", t["cg"] / t["steps"]
    yield "`solve(A, b)`", t["solve"], "LAPACK's Cholesky", t["LAPACK"] / t["solve"]


def sweeps():
    """Gauss–Seidel, 100 sweeps, with set-up and a stop test that PyAMG's sweeps lack"""
    from pyamg.relaxation.relaxation import gauss_seidel

    yield "workload", "PyAMG, ms a sweep", "× in natural order", "× in multicolour order"

    def row(name, A, b):
        methods = {
            order: plain(A, b, kv.SOR(1.0, ordering=order), 100)
            for order in ("natural", "multicolor")
        }
        t = race(methods | {"PyAMG": timed(lambda: gauss_seidel(A, 0 * b, b, iterations=100))})
        return name, 10 * t["PyAMG"], t["PyAMG"] / t["natural"], t["PyAMG"] / t["multicolor"]

    yield from with_means((row(*p) for p in problems()), 2, 3)


def small():
    """Small systems, where the overhead of a call decides"""
    yield "matrix", "ours, µs", "× SciPy's `cg`"
    shapes = (10, 10), (25, 40), (32, 32), (1000,)
    grids = {f"Poisson on {' × '.join(map(str, s))}": kv.gallery.poisson(*s) for s in shapes}
    for title, A in (
        {"dense, of order 6": kv.gallery.with_spectrum(np.geomspace(1, 10, 6))} | grids
    ).items():
        b = workloads.right_hand_side(A.shape[0])
        calls = {"ours": partial(kv.solve, A, b, rtol=RTOL), "SciPy": partial(cg, A, b, rtol=RTOL)}
        t = race(
            {
                name: timed(lambda call=call: [call() for _ in range(200)])
                for name, call in calls.items()
            }
        )
        yield title, 1e6 * t["ours"] / 200, t["SciPy"] / t["ours"]


def columns():
    """16 right-hand sides at once, against one at a time"""
    yield "workload", "× 16 calls of `solve`", "× 16 calls of one `Solver`"
    for name, A, b in problems(["gp_kernel", "anisotropic2d", "fem_tets"]):
        B = np.random.default_rng(0).standard_normal((16, len(b))).T
        solver = kv.Solver(A, preconditioner=kv.solve(A, b).preconditioner)
        calls = {
            "once": partial(kv.solve, A, B),
            "each": partial(kv.solve, A, b),
            "kept once": partial(solver.solve, B),
            "kept each": partial(solver.solve, b),
        }
        t = race({key: timed(call) for key, call in calls.items()})
        yield name, 16 * t["each"] / t["once"], 16 * t["kept each"] / t["kept once"]


def stacks():
    """100,000 dense systems in one call"""
    yield "order", "ours, ms", "× `numpy.linalg.solve`"
    for n in (3, 10, 30):
        roots = np.random.default_rng(0).standard_normal((100_000, n, n))
        A, b = roots @ roots.swapaxes(1, 2) + n * np.eye(n), roots[:, 0, :, None].copy()
        t = race({f: timed(partial(f, A, b)) for f in (kv.solve, np.linalg.solve)})
        yield n, 1e3 * t[kv.solve], t[np.linalg.solve] / t[kv.solve]


SECTIONS = (steps, descent, dense, sweeps, small, columns, stacks)
