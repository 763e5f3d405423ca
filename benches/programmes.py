"""The factorisations and solves of an interior-point method, against QDLDL.

KANTOROVICH_PROGRAMMES names a folder of ``.mat`` files, as the qpsolvers project distributes those of Maros
and Mészáros. Each states: minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u.
"""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import kantorovich as kv
from direct import optional_module
from peers import race
from races import with_means

FOLDER = os.environ.get("KANTOROVICH_PROGRAMMES")
#: A side is stopped once it has spent these seconds on one programme.
LIMIT = 30


def interior_point(factorise, path):
    """Mehrotra's method. It returns the least value, or None if 80 steps do not reach it.

    `factorise(K)` gets quasi-definite matrices on one pattern, and returns a function that solves with K.
    """
    data = scipy.io.loadmat(path)
    P, rows = (sp.csr_array(data[key], dtype=float) for key in "PA")
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    equal = upper - lower < 1e-10
    above, below = ~equal & (upper < 9e19), ~equal & (lower > -9e19)
    E, G, h = (
        rows[equal],
        sp.vstack([rows[above], -rows[below]], format="csr"),
        np.r_[upper[above], -lower[below]],
    )
    n, p, m, target = len(q), E.shape[0], len(h), upper[equal]
    C = sp.vstack([E, G])
    frame = sp.block_array(
        [[P + 1e-8 * sp.eye_array(n), C.T], [C, -1e-8 * sp.eye_array(p + m)]], format="csc"
    )

    def system(weights):
        return sp.csc_array(frame - sp.diags_array(np.r_[np.zeros(n + p), weights]))

    def largest(*vectors):
        return max(abs(v).max(initial=0) for v in vectors)

    x, y, z = np.split(factorise(system(np.ones(m)))(np.r_[-q, target, h]), [n, n + p])
    s, z = (v + 1 + max(0, -1.5 * v.min(initial=0)) for v in (-z, z))
    for _ in range(80):
        dual, primal, slack = P @ x + q + E.T @ y + G.T @ z, E @ x - target, G @ x + s - h
        value, gap = x @ (P @ x) / 2 + q @ x, s @ z
        errors = (
            largest(dual) / (1 + largest(q, P @ x)),
            largest(primal, slack) / (1 + largest(target, h)),
        )
        if max(*errors, gap / (1 + abs(value))) < 1e-6:
            return value
        solve, aim = factorise(system(s / z)), s * z
        for corrector in (False, True):
            dx, dy, dz = np.split(solve(np.r_[-dual, -primal, aim / z - slack]), [n, n + p])
            ds = -(aim + s * dz) / z
            step = 0.99 / max(0.99, (-np.r_[ds / s, dz / z]).max(initial=0))
            if m and not corrector:
                aim = aim + ds * dz - ((s + step * ds) @ (z + step * dz) / gap) ** 3 * gap / m
        x, y, z, s = x + step * dx, y + step * dy, z + step * dz, s + step * ds
    return None


class Ours:
    factor = None

    def converted(self, K):
        return K

    def take(self, K):
        if self.factor is None:
            self.factor = kv.ldl_factor(K)
        else:
            self.factor.factorize(K)

    def solve(self, b):
        return self.factor.solve(b)


class Qdldl:
    """With two steps of refinement."""

    factor = None

    def converted(self, K):
        self.K = K
        return sp.csc_matrix(sp.triu(K))

    def take(self, upper):
        if self.factor is None:
            self.factor = optional_module("qdldl", "QDLDL").Solver(upper, upper=True)
        else:
            self.factor.update(upper, upper=True)

    def solve(self, b):
        x = self.factor.solve(b)
        for _ in range(2):
            x += self.factor.solve(b - self.K @ x)
        return x


def _side(make, path):
    """The seconds inside the solver, if the programme is solved."""
    solver, seconds = make(), 0.0

    def clocked(call, argument):
        nonlocal seconds
        started = time.perf_counter()
        answer = call(argument)
        seconds += time.perf_counter() - started
        if seconds > LIMIT:
            raise TimeoutError
        return answer

    def factorise(K):
        clocked(solver.take, solver.converted(K))
        return partial(clocked, solver.solve)

    try:
        with warnings.catch_warnings(action="ignore"):
            return None if interior_point(factorise, path) is None else seconds
    except TimeoutError:
        return None


def _row(path):
    sides = {"ours": partial(_side, Ours, path), "QDLDL": partial(_side, Qdldl, path)}
    # As a group of its own, a side that fails runs once.
    t = race(sides, groups=[[name] for name in sides])
    return path.stem, 1e3 * t["ours"], 1e3 * t["QDLDL"], t["QDLDL"] / t["ours"]


def programmes():
    """`ldl_factor` inside an interior-point method"""
    yield "programme", "ours, ms", "QDLDL, ms", "× it"
    if FOLDER and optional_module("qdldl", "QDLDL"):
        yield from with_means(map(_row, sorted(Path(FOLDER).glob("*.mat"))), 3)


SECTIONS = (programmes,)
