"""Sweeps, their spectral radii, and the choice of ω."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from . import _columns, _diagnosis, _lanczos, _preconditioners
from . import _kantorovich as core
from ._operator import Stored
from ._options import SOR
from ._preconditioners import Stage
from ._system import System
from ._typing import Array

#: Up to this order an iteration matrix is formed, and all its eigenvalues are found.
_DENSE_ORDER = 300
_BACKWARD = {"forward": [False], "backward": [True], "symmetric": [False, True]}


class Sweeper:
    """A matrix in the order of its sweeps."""

    def __init__(self, matrix: Stored, ordering: str = "natural") -> None:
        if not matrix.survey.lowest_diagonal[0] > 0:
            for row in np.flatnonzero(matrix.diagonal() == 0):
                raise ValueError(
                    f"A has a zero on the diagonal, in row {row}, and a sweep divides by it"
                )
        # Compressed columns read as rows are the transpose.
        self._given = matrix if matrix.exactly_symmetric else matrix.by_rows()
        #: The unknowns by colour, and where each colour starts.
        self._colors: tuple[Array, list[int]] | None = None
        if ordering == "multicolor" and matrix.n:
            pattern = self._given
            if not (matrix.sparse and matrix.survey.symmetric_pattern):
                sizes = abs(sp.csr_array(matrix.explicit()))
                pattern = matrix.like(sizes + sizes.T)
            order, cuts = pattern.native.ordering("colors", matrix.threads)
            if matrix.sparse or (order != np.arange(matrix.n)).any():
                self._colors = order, cuts

    @cached_property
    def matrix(self) -> Stored:
        """A renumbered copy, where the order is not the natural one. The sweeps need none."""
        return self._given.renumbered(self._colors[0]) if self._colors else self._given

    def sweeps(self, method: SOR) -> core.Sweeps:
        matrix, backward = self._given, _BACKWARD[method.sweep]
        return core.Sweeps(
            matrix.native, method.omega or 1.0, backward, self._colors, matrix.threads
        )

    def _iterator(self, method: SOR | None) -> Callable[[Array, int], Array]:
        """A function that applies the iteration matrix to x in place, and returns the residual norms.

        None stands for Jacobi's method.
        """
        matrix = self.matrix
        inverse = None if method else core.Inverse.jacobi(matrix.native, matrix.threads)
        step = ("sor", self.sweeps(method)) if method else ("fixed_step", 1.0)
        parts = (matrix.exact_native(), None, inverse, None, False)

        def iterate(x: Array, count: int) -> Array:
            flat, limits = _columns.parts(x), (0, 0.0, 0.0, count, math.inf, 1.0, True)
            vectors = (np.zeros_like(flat), flat, 1)
            return core.solve(parts, step, limits, vectors, None, matrix.threads)[0][5][0]

        return iterate

    def _noise(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.matrix.n).astype(self.matrix.dtype)

    def observed_rate(self, method: SOR | None, count: int) -> float:
        """The rate over the second half of `count` sweeps from a random start."""
        norms = self._iterator(method)(self._noise(), count)
        norms = norms[
            : 1 + np.count_nonzero(norms > 100 * _columns.epsilon(self.matrix.dtype) * norms[0])
        ]
        half = (len(norms) - 1) // 2
        return (
            float((norms[-1] / norms[half]) ** (1 / (len(norms) - 1 - half)))
            if len(norms) > 1
            else 0.0
        )

    def jacobi_range(self, tolerance: float) -> tuple[float, float] | None:
        """The ends of the spectrum of ``I − D⁻¹A``, if symmetry makes it real."""
        matrix = self.matrix
        if matrix.survey.highest_diagonal < 0:
            matrix = matrix.like(-matrix.explicit())
        if not matrix.symmetric or matrix.survey.lowest_diagonal[0] <= 0:
            return None
        system = System(matrix)
        stage = _preconditioners.build(system, "jacobi")
        low, high, _ = _lanczos.extremes(system, stage, 4 * matrix.n + 100, (tolerance, tolerance))
        return 1 - high, 1 - low

    def is_consistently_ordered(self) -> bool:
        """Whether unknowns have levels that rise by one along every tie to a later unknown."""
        from scipy.sparse.csgraph import breadth_first_order, connected_components

        n = self.matrix.n
        if not self.matrix.sparse and np.count_nonzero(self.matrix.values) > n * n / 2 + n:
            return False
        i, j = sp.coo_array(self.matrix.explicit()).nonzero()
        graph = sp.csr_array((np.ones(len(i)), (i, j)), shape=(n + 1, n + 1))
        roots = np.unique(connected_components(graph, directed=False)[1][:n], return_index=True)[1]
        graph = graph + sp.csr_array(
            (np.ones(len(roots)), (np.full(len(roots), n), roots)), graph.shape
        )
        parent = breadth_first_order(graph, n, directed=False)[1]
        parent[n] = n
        level = np.sign(np.arange(n + 1) - parent)
        while (parent != n).any():
            level, parent = level + level[parent], parent[parent]
        return bool((level[j] - level[i] == np.sign(j - i)).all())

    def radii(self, method: SOR | None) -> Callable[[float], float]:
        """The spectral radius as a function of ω, sharing what does not depend on ω.

        None stands for Jacobi's method.
        """
        if method is None:
            ends = self.jacobi_range(1e-9)
            return lambda _: max(map(abs, ends)) if ends else self._largest_modulus(None)
        if method.sweep == "symmetric" or not self.is_consistently_ordered():
            return lambda omega: self._largest_modulus(replace(method, omega=omega))
        ends = self.jacobi_range(1e-9)
        if ends is not None:
            return lambda omega: _young(ends[1], omega)
        return lambda omega: (
            _young(self._largest_modulus(None), 1.0)
            if omega == 1
            else self._largest_modulus(replace(method, omega=omega))
        )

    def _largest_modulus(self, method: SOR | None) -> float:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        n, iterate = self.matrix.n, self._iterator(method)
        if n <= _DENSE_ORDER:
            with np.errstate(all="ignore"):
                iteration = self._iteration_matrix(method)
            _diagnosis.require_finite(iteration, "the iteration matrix")
            moduli = abs(np.linalg.eigvals(iteration))
            _diagnosis.require_finite(moduli, "the iteration matrix")
            return float(moduli.max())

        def sweep(v: Array) -> Array:
            x = np.array(v, dtype=self.matrix.dtype).reshape(-1)
            iterate(x, 1)
            return x

        operator = LinearOperator((n, n), sweep, dtype=self.matrix.dtype)
        try:
            values = eigs(
                operator,
                4,
                v0=self._noise(),
                ncv=48,
                tol=1e-9,
                maxiter=60,
                return_eigenvectors=False,
            )
            return float(abs(values).max())
        except ArpackError:
            # Near the best ω the eigenvalues crowd onto a circle, where none stands out.
            return self.observed_rate(method, 4000)

    def _iteration_matrix(self, method: SOR | None) -> Array:
        from scipy.linalg import solve_triangular

        matrix = self.matrix.explicit()
        a = matrix.toarray() if self.matrix.sparse else matrix
        a = a / np.diag(a)[:, None]
        result: Array = np.eye(len(a), dtype=a.dtype)
        if method is None:
            result -= a
            return result
        a *= method.omega
        for backward in _BACKWARD[method.sweep]:
            result = result - solve_triangular(
                a, a @ result, lower=not backward, unit_diagonal=True, check_finite=False
            )
        return result

    def omega(self, method: SOR, *, thorough: bool) -> float:
        """The ω of least spectral radius, or if not `thorough` a good one at a share of a solve's cost."""
        ends = self.jacobi_range(1e-9 if thorough else 1e-3) if self.matrix.n else (0.0, 0.0)
        gap = 1 - ends[1] if ends and ends[1] < 1 else None
        if gap is not None and method.sweep != "symmetric" and self.is_consistently_ordered():
            return 2 / (1 + math.sqrt(gap * (2 - gap)))
        if gap is None:
            rate = self.observed_rate(SOR(1.0), 60)
            gap = 1 - math.sqrt(rate) if rate < 1 else 1.0
        start = 2 / (1 + math.sqrt(min(2 * gap, 1.0)))
        count = int(min(max((20 if thorough else 4) / (2 - start), 100 if thorough else 16), 1000))

        # ω = 2 / (1 + eˢ) spreads the search evenly over both ends of (0, 2).
        def rate_at(s: float) -> float:
            trial = replace(method, omega=2 / (1 + math.exp(s)))
            if thorough and self.matrix.n <= _DENSE_ORDER:
                return self._largest_modulus(trial)
            return self.observed_rate(trial, count)

        centre = math.log(2 / start - 1)
        grid = sorted({centre - 0.5, centre, centre / 2, 0.0, 0.7})
        if thorough or self.matrix.n <= _DENSE_ORDER:
            grid = sorted({0.0, *np.linspace(centre - 1.5, 2.5, 14).tolist()})
        rates = [rate_at(s) for s in grid]
        best = int(np.argmin(np.nan_to_num(rates, nan=np.inf)))
        s = grid[best]
        if thorough:
            from scipy.optimize import minimize_scalar

            bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
            found = minimize_scalar(
                rate_at, bounds=bracket, method="bounded", options={"xatol": 1e-4}
            )
            s = float(found.x) if found.fun < rates[best] else s
        return 2 / (1 + math.exp(s))

    def stage(self) -> Stage:
        return Stage(None, self._given, self._colors[0] if self._colors else None)


def _young(jacobi_radius: float, omega: float) -> float:
    """The radius of SOR on a consistently ordered matrix. Unless ω is 1, Jacobi's eigenvalues
    must be real.
    """
    # A product overflows to infinity, where a power would raise.
    half = omega * jacobi_radius / 2
    discriminant = half * half - (omega - 1)
    if discriminant <= 0:
        return omega - 1
    root = half + math.sqrt(discriminant)
    return root * root
