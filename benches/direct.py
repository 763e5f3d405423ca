"""Peers that factorise. None is a dependency: one that is missing is skipped by name."""

import glob
import os
import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from peers import Side, solves, timed

#: LAPACK's band solver is tried up to this many diagonals above the main one.
BANDS = 100


@cache
def _module(name: str, title: str) -> Any:
    for found in glob.glob(f"{sys.prefix}/lib/libmkl_rt*")[:1]:
        os.environ.setdefault("PYPARDISO_MKL_RT", found)
    try:
        return import_module(name)
    except (ImportError, OSError):
        print(f"{title} is not installed, and is skipped")
        return None


def pardiso(A: sp.csr_array) -> tuple[Any, sp.csr_matrix] | None:
    """The solver and the upper triangle, both made beforehand."""
    module = _module("pypardiso", "PARDISO (pypardiso)")
    return module and (module.PyPardisoSolver(mtype=2), sp.csr_matrix(sp.triu(A)))


def cholmod() -> Any:
    module = _module("sksparse.cholmod", "CHOLMOD (scikit-sparse)")
    return module and module.cholesky


def factorisations(A: sp.csr_array, b: np.ndarray) -> dict[str, Side]:
    sides = {}
    if made := pardiso(A):
        solver, upper = made

        def side() -> float | None:
            seconds = timed(lambda: solver.solve(upper, b), solves(A, b))()
            solver.free_memory(everything=True)
            return seconds

        sides["PARDISO"] = side
    if cholesky := cholmod():
        columns = sp.csc_matrix(A)
        sides["CHOLMOD"] = timed(lambda: cholesky(columns)(b), solves(A, b))
    return sides


def specialists(A: Any, b: np.ndarray) -> dict[str, Side]:
    """Those that suit one kind of matrix: dense, banded, or like a Laplacian."""
    if not sp.issparse(A):
        factor, solve = scipy.linalg.cho_factor, scipy.linalg.cho_solve
        return {
            "LAPACK": timed(
                lambda: solve(factor(A.T, lower=True, check_finite=False), b, check_finite=False),
                solves(A, b),
            )
        }
    sides, n = {}, len(b)
    if (width := int((np.arange(n) - A.indices[A.indptr[:-1]]).max())) <= BANDS:
        bands = np.array([np.r_[A.diagonal(-k), np.zeros(k)] for k in range(width + 1)], order="F")
        sides["LAPACK, banded"] = timed(
            lambda: scipy.linalg.solveh_banded(bands, b, lower=True, check_finite=False),
            solves(A, b),
        )
    module = _module("apxchol", "Approximate Cholesky (apxchol)")
    if module and (A.data > 0).sum() == n:
        columns = sp.csc_matrix(A)
        sides["apxchol"] = timed(
            lambda: module.factorize(columns).solve(b, rtol=1e-8).x, solves(A, b)
        )
    return sides
