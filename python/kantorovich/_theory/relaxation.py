"""The spectral radii of sweeps, and the ω that makes that of SOR least."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._inputs import vectors
from .._inputs.matrices import Borrowed
from .._inputs.operators import Operator, Stored
from .._inputs.options import SOR
from .._inputs.setup import Choices, Setup
from .._inputs.types import Array, MatrixLike
from .._results.errors import require_finite

#: Up to this order an iteration matrix is formed, and all its eigenvalues are found.
_DENSE_ORDER = 300
_BACKWARD = {"forward": [False], "backward": [True], "symmetric": [False, True]}


class Sweeper:
    """A matrix in the order of its sweeps."""

    def __init__(self, matrix: Stored, ordering: str = "natural") -> None:
        order = Setup(matrix, Choices("sor", SOR(1.0, ordering=ordering))).solver.order  # type: ignore[arg-type]
        if order is not None:
            matrix = matrix.like(sp.csr_array(matrix.explicit())[order][:, order])
        self.matrix = matrix

    @staticmethod
    def of(A: MatrixLike, triangle: str | None, ordering: str = "natural") -> "Sweeper":
        matrix = Borrowed(A, triangle=triangle)
        if matrix.order() == 0:
            raise ValueError("A is empty")
        operator = Operator.of(matrix, vectors.doubled(matrix.type_with()), matrix.order())
        if not isinstance(operator, Stored):
            raise TypeError("a sweep needs the entries of A, which a function or operator hides")
        return Sweeper(operator, ordering)

    def _iterator(self, method: SOR | None) -> Callable[[Array, int], Array]:
        """A function that applies the iteration matrix to x in place, and returns the residual norms.

        None stands for Jacobi's method.
        """
        choices = (
            Choices("sor", replace(method, ordering="natural")) if method else Choices("jacobi")
        )
        solver = Setup(self.matrix, choices).solver

        def iterate(x: Array, count: int) -> Array:
            report = solver.solve(
                np.zeros_like(x[None]), x[None], rtol=0.0, max_iterations=count, keep_last=True
            )
            return report.columns[0].residual_norms

        return iterate

    def _noise(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.matrix.n).astype(self.matrix.dtype)

    def observed_rate(self, method: SOR | None, count: int) -> float:
        """The rate over the second half of `count` sweeps from a random start."""
        norms = self._iterator(method)(self._noise(), count)
        norms = norms[
            : 1 + np.count_nonzero(norms > 100 * vectors.epsilon(self.matrix.dtype) * norms[0])
        ]
        half = (len(norms) - 1) // 2
        return (
            float((norms[-1] / norms[half]) ** (1 / (len(norms) - 1 - half)))
            if len(norms) > 1
            else 0.0
        )

    @cached_property
    def scaled_range(self) -> tuple[float, float] | None:
        """The ends of the spectrum of ``D⁻¹A``, if symmetry makes it real."""
        matrix = self.matrix
        if matrix.survey.highest_diagonal < 0:
            matrix = matrix.like(-matrix.explicit())
        if not matrix.symmetric or matrix.survey.lowest_diagonal <= 0:
            return None
        setup = Setup(matrix, Choices("cg", None, "jacobi"))
        return setup.extremes(4 * matrix.n + 100, 1e-9, 1e-9)[:2]

    @property
    def jacobi_range(self) -> tuple[float, float] | None:
        """The same for ``I − D⁻¹A``."""
        ends = self.scaled_range
        return ends and (1 - ends[1], 1 - ends[0])

    def radii(self, method: SOR | None) -> Callable[[float], float]:
        """The spectral radius as a function of ω, sharing what does not depend on ω.

        None stands for Jacobi's method.
        """
        if method is None:
            ends = self.jacobi_range
            return lambda _: max(map(abs, ends)) if ends else self._largest_modulus(None)
        if method.sweep == "symmetric" or not self.matrix.native.is_consistently_ordered():
            return lambda omega: self._largest_modulus(replace(method, omega=omega))
        ends = self.jacobi_range
        if ends is not None:
            return lambda omega: _young(ends[1], omega)
        return lambda omega: (
            _young(self._largest_modulus(None), 1.0)
            if omega == 1
            else self._largest_modulus(replace(method, omega=omega))
        )

    def rough_radius(self, omega: float) -> float:
        """That of SOR, without the seconds that Arnoldi's method takes where it is near 1."""
        cheap = self.matrix.n <= _DENSE_ORDER or self.matrix.native.is_consistently_ordered()
        if cheap or (ends := self.jacobi_range) is None or ends[1] >= 1:
            return self.radii(SOR())(omega)
        # A short run misses the smoothest error, whose rate is known to first order in the gap.
        gap = 1 - ends[1]
        smooth = 1 - gap / (1 / omega - (1 - gap) / 2)
        return max(smooth, self.observed_rate(SOR(omega), 800))

    def _largest_modulus(self, method: SOR | None) -> float:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        n, iterate = self.matrix.n, self._iterator(method)
        if n <= _DENSE_ORDER:
            with np.errstate(all="ignore"):
                iteration = self._iteration_matrix(method)
            require_finite(iteration, "the iteration matrix")
            moduli = abs(np.linalg.eigvals(iteration))
            require_finite(moduli, "the iteration matrix")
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

    def chosen_omega(self) -> float:
        """The ω that a solve would choose."""
        nothing = np.zeros((0, self.matrix.n), self.matrix.dtype)
        return (
            Setup(self.matrix, Choices("sor", SOR()))
            .solver.solve(nothing, nothing.copy())
            .parameter
            or 1.0
        )

    def best_omega(self, method: SOR) -> float:
        """The ω of least spectral radius."""
        from scipy.optimize import minimize_scalar

        ends = self.jacobi_range
        gap = 1 - ends[1] if ends and ends[1] < 1 else None
        if (
            gap is not None
            and method.sweep != "symmetric"
            and self.matrix.native.is_consistently_ordered()
        ):
            return 2 / (1 + math.sqrt(gap * (2 - gap)))
        if gap is None:
            rate = self.observed_rate(SOR(1.0), 60)
            gap = 1 - math.sqrt(rate) if rate < 1 else 1.0
        start = 2 / (1 + math.sqrt(min(2 * gap, 1.0)))
        count = int(min(max(20 / (2 - start), 100), 1000))

        # ω = 2 / (1 + eˢ) spreads the search evenly over both ends of (0, 2).
        def rate_at(s: float) -> float:
            trial = replace(method, omega=2 / (1 + math.exp(s)))
            small = self.matrix.n <= _DENSE_ORDER
            return self._largest_modulus(trial) if small else self.observed_rate(trial, count)

        grid = sorted({0.0, *np.linspace(math.log(2 / start - 1) - 1.5, 2.5, 14).tolist()})
        rates = [rate_at(s) for s in grid]
        best = int(np.argmin(np.nan_to_num(rates, nan=np.inf)))
        bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(rate_at, bounds=bracket, method="bounded", options={"xatol": 1e-4})
        return 2 / (1 + math.exp(float(found.x) if found.fun < rates[best] else grid[best]))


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
