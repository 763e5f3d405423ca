"""The lowest eigenpairs, against ARPACK and SciPy's LOBPCG."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, lobpcg

import direct
import kantorovich as kv
import tasks
from peers import race, timed
from races import _analysis, with_means

#: ARPACK's tolerance, which is our default, and how nearly a peer's eigenvalues must agree with ours.
RTOL = 1e-8
AGREEMENT = 1e-9
#: No peer factorises beyond these bytes, where iterating is several times quicker.
BUDGET = 6e8


def _with_our_factor(shifted):
    return kv.cho_factor(shifted, factor_budget=BUDGET).solve


def _with_peer(make, shifted):
    solver = make()
    solver.take(solver.converted(shifted))
    return solver.solve


def _peers(A, M, k):
    n = A.shape[0]
    mass = sp.eye_array(n, format="csr") if M is None else M
    sigma = -1e-8 * A.diagonal().mean() / mass.diagonal().mean()
    rng = np.random.default_rng(0)

    def inverted(factorise):
        inverse = LinearOperator(A.shape, factorise(sp.csr_array(A - sigma * mass)), dtype=float)
        return eigsh(A, k, M, sigma=sigma, OPinv=inverse, tol=RTOL, v0=rng.random(n))[0]

    def unshifted():
        # Its tolerance is relative to each eigenvalue, so it is given none that is zero.
        lifted = sp.csr_array(A + A.diagonal().mean() * mass)
        try:
            found = eigsh(lifted, k, which="SA", tol=RTOL, ncv=4 * k, maxiter=100, v0=rng.random(n))
        except ArpackNoConvergence:
            return np.zeros(k)
        return found[0] - A.diagonal().mean()

    def with_pyamg():
        import pyamg

        cycle = pyamg.smoothed_aggregation_solver(sp.csr_array(A - sigma * mass)).aspreconditioner()
        with warnings.catch_warnings(action="ignore"):
            return lobpcg(
                A, rng.standard_normal((n, k + 3)), M=cycle, largest=False, tol=1e-6, maxiter=40
            )[0]

    peers = {}
    try:
        _with_our_factor(A - sigma * mass)
        peers["ARPACK on our factor"] = lambda: inverted(_with_our_factor)
        for title, make in direct.installed(_analysis(sp.csr_array(A - sigma * mass)).work).items():
            peers[f"ARPACK on {title}"] = partial(inverted, partial(_with_peer, make))
    except MemoryError:
        pass
    if M is None:
        peers |= {"ARPACK with no shift": unshifted, "LOBPCG with PyAMG": with_pyamg}
    return peers


def _row(name, A, M, k):
    ours = kv.eigenpairs(A, k, M).values

    def agrees(values):
        return abs(np.sort(values)[: len(ours)] - ours).max() <= AGREEMENT * ours[-1]

    peers = {title: timed(peer, agrees) for title, peer in _peers(A, M, k).items()}
    own = timed(lambda: kv.eigenpairs(A, k, M), lambda found: found.converged)
    times = race({"ours": own, **peers}, [peers])
    best = min(peers, key=times.get)
    return name, A.shape[0], k, 1e3 * times["ours"], best, times[best] / times["ours"]


def eigenpairs():
    """The lowest eigenpairs"""
    yield "task", "unknowns", "pairs", "ours, ms", "best peer", "× it"
    yield from with_means((_row(name, *build()) for name, build in tasks.EIGENPROBLEMS.items()), 5)


SECTIONS = (eigenpairs,)
