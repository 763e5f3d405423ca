"""Minima under constraints, against solvers of the saddle-point system."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, minres

import direct
import kantorovich as kv
import tasks
from peers import race, residual, timed
from races import with_means

#: A peer's residual may be this share of [b; d]. Ours is that of the default rule.
RTOL = 1e-8
#: Factorisations are raced up to this order. The larger task has a factor of gigabytes.
FACTORISED = 200_000


def _minres(A, C, K, both):
    """With multigrid for A. The Schur complement is that of multigrid if C has few rows, or else diagonal."""
    import pyamg

    n, m = A.shape[0], C.shape[0]
    shifted = sp.csr_array(A + 1e-8 * sp.diags_array(A.diagonal()))
    cycle = pyamg.smoothed_aggregation_solver(shifted).aspreconditioner()
    if m < 50:
        schur = np.linalg.inv(C @ np.column_stack([cycle @ row for row in C.toarray()]))
    else:
        schur = sp.diags_array(1 / (C.power(2) @ (1 / A.diagonal())))
    M = LinearOperator(K.shape, lambda r: np.r_[cycle @ r[:n], schur @ r[n:]], dtype=float)
    x = np.zeros(n + m)
    # Its own test is on another norm of the residual.
    for _ in range(3):
        if (left := residual(K, both, x)) > RTOL:
            x += minres(K, both - K @ x, M=M, rtol=1e-4 * RTOL / left, maxiter=300)[0]
    return x


def _race(A, b, C, d):
    K, both = sp.block_array([[A, C.T], [C, None]], format="csr"), np.r_[b, d]
    K.indices, K.indptr = K.indices.astype(np.int32), K.indptr.astype(np.int32)

    def accept(x):
        return residual(K, both, x) <= RTOL

    # The direct peers need a stored diagonal, and one that is not zero where rows of C are redundant.
    nudged = sp.csr_array(K - sp.diags_array(np.r_[0 * b, 0 * d + 1e-12 / A.diagonal().max()]))
    upper = sp.csr_array(sp.triu(nudged))

    def pardiso():
        (solver := direct.Pardiso(definite=False)).take(upper)
        return solver.solve(both)

    sides = {
        "ours": timed(
            lambda: kv.solve(A, b, constraints=(C, d)), lambda r: accept(np.r_[r.x, r.multipliers])
        ),
        "MINRES with PyAMG": timed(lambda: _minres(A, C, K, both), accept),
    }
    small = len(both) <= FACTORISED
    if small and "PARDISO" in direct.installed():
        sides["PARDISO"] = timed(pardiso, accept)
    mumps = [peer for peer in direct.FOREIGN if small and peer[0] == "MUMPS"]
    with direct.foreign_factorisations(nudged, both, accept, mumps) as foreign:
        sides |= foreign
        return race(sides, [sides.keys() - {"ours"}])


def _row(name, A, b, C, d):
    times = _race(A, b, C, d)
    ours, best = times.pop("ours"), min(times, key=times.get)
    return name, len(b), len(d), 1e3 * ours, best, times[best] / ours


def constraints():
    """A minimum under constraints"""
    yield "task", "unknowns", "constraints", "ours, ms", "best peer", "× it"
    yield from with_means((_row(name, *build()) for name, build in tasks.CONSTRAINED.items()), 5)


SECTIONS = (constraints,)
