"""The formulas of the theory of descent.

Where a function takes `kappa`, it also takes a `Spectrum`, or a matrix whose condition number is
then estimated.
"""

import math
from typing import Any

import numpy as np

from . import _columns, _memory, _options, _threads
from ._diagnosis import require_symmetric
from ._engine import Engine
from ._errors import NotPositiveDefiniteError
from ._operator import Operator, Source, Stored
from ._options import FACTOR_BUDGET, SOR, FixedStep, Method
from ._relaxation import Sweeper
from ._results import Spectrum
from ._spectrum import FULL_ORDER, spectrum
from ._typing import Array, MatrixLike, VectorLike

__all__ = [
    "iterations_needed",
    "kantorovich_bound",
    "kantorovich_ratio",
    "optimal_omega",
    "rate",
    "spectral_radius",
    "worst_start",
]


def _condition(kappa: Any) -> float:
    if (
        not isinstance(kappa, Spectrum)
        and len(getattr(kappa, "shape", None) or np.shape(kappa)) == 2
    ):
        kappa = spectrum(kappa)
    value = kappa.condition if isinstance(kappa, Spectrum) else _options.real("kappa", kappa)
    if not value >= 1:
        raise ValueError(f"a condition number is at least 1, not {value}")
    return value


def _effective(kappa: Any, method: str) -> float:
    _options.choice("method", method, ("steepest_descent", "fixed_step", "cg"))
    return math.sqrt(_condition(kappa)) if method == "cg" else _condition(kappa)


def _operator(A: MatrixLike, *vectors: Array) -> Operator:
    source = Source(A)
    n = len(vectors[0]) if vectors else source.order()
    if n == 0:
        raise ValueError("A is empty")
    return source.operator(
        _columns.doubled(source.type_with(*vectors)), n, _threads.resolve(None), repack=True
    )


def _sweeper(A: MatrixLike, ordering: str = "natural") -> Sweeper:
    operator = _operator(A)
    if not isinstance(operator, Stored):
        raise TypeError("a sweep needs the entries of A, which a function or operator hides")
    return Sweeper(operator, ordering)


def rate(kappa: Any, method: str = "steepest_descent") -> float:
    """``q = (κ − 1)/(κ + 1)``, by which each step shrinks ``‖e‖_A``. For ``"cg"``, that of √κ.

    >>> kv.theory.rate(4), kv.theory.rate(9, "cg")
    (0.6, 0.5)
    """
    value = _effective(kappa, method)
    return 1.0 if value == math.inf else (value - 1) / (value + 1)


def iterations_needed(kappa: Any, rtol: float = 1e-8, method: str = "steepest_descent") -> int:
    """The steps that are sure to shrink ``‖e‖_A`` by the factor `rtol`, in exact arithmetic.

    >>> kv.theory.iterations_needed(100, 1e-6), kv.theory.iterations_needed(100, 1e-6, "cg")
    (691, 73)
    """
    from fractions import Fraction

    value, rtol = _effective(kappa, method), _options.positive("rtol", rtol)
    if value == math.inf:
        raise ValueError("no number of steps is enough for a singular matrix")
    if rtol >= 1 or value == 1:
        return int(rtol < 1)
    fall = math.log(rtol) - math.log(2 if method == "cg" else 1)
    # The count can be beyond the range of a float.
    return math.ceil(Fraction(fall) / Fraction(math.log1p(-2 / (value + 1))))


def kantorovich_bound(kappa: Any, largest: float | None = None) -> float:
    """``4λ₁λₙ / (λ₁ + λₙ)² = 1 − q²``, the least `kantorovich_ratio`. Give κ, or λ₁ and λₙ.

    >>> kv.theory.kantorovich_bound(4), kv.theory.kantorovich_bound(2, 8)
    (0.64, 0.64)
    """
    value = _condition(kappa if largest is None else largest / _options.positive("λ₁", kappa))
    return 4 / (value + 2 + 1 / value)


def kantorovich_ratio(A: MatrixLike, v: VectorLike) -> float:
    """``K(v) = ‖v‖⁴ / (vᴴAv · vᴴA⁻¹v)``: the share of ``‖e‖²_A`` that a step from residual v removes.

    >>> round(kv.theory.kantorovich_ratio(np.diag([1.0, 4.0]), [1, 1]), 12)
    0.64
    """
    array = _columns.read(v, "v", Source(A).n)
    operator = _operator(A, array)
    rows = _columns.block(array, operator.dtype, "v")
    if len(rows) != 1 or not rows.any():
        raise ValueError("v must be one vector that is not zero")
    rows = rows / _columns.norms(rows)
    inverse = Engine(operator, ("cg", None), "auto", budget=FACTOR_BUDGET).approximate(rows, 1e-14)
    return float(1 / (np.vdot(rows, operator.multiply(rows)).real * np.vdot(rows, inverse).real))


def worst_start(A: MatrixLike, b: VectorLike = None) -> Array:
    """An x₀ from which every step of steepest descent shrinks ``‖e‖_A`` by exactly q.

    Its residual is the sum of unit eigenvectors for λ₁ and λₙ. By default b is zero.

    >>> abs(kv.theory.worst_start(np.diag([1.0, 4.0])))
    array([1.  , 0.25])
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    source = Source(A)
    rhs = np.zeros(source.order()) if b is None else _columns.read(b, "b", source.n)
    operator = _operator(A, rhs)
    require_symmetric(operator)
    engine, n = Engine(operator, ("cg", None), "auto", solves=20, budget=FACTOR_BUDGET), operator.n
    if n <= FULL_ORDER:
        _memory.require(24 * n * operator.size, "the eigenvectors")
        ends = np.linalg.eigh(operator.multiply(np.eye(n)).T)[1].T[[0, -1]]
    else:
        start = np.random.default_rng(0).standard_normal(n)
        maps = (
            lambda v: engine.approximate(v.reshape(1, n), 1e-12),
            lambda v: operator.multiply(v.reshape(1, n)),
        )
        ends = np.array(
            [
                eigsh(LinearOperator((n, n), f, dtype=operator.dtype), 1, v0=start, tol=1e-10)[1][
                    :, 0
                ]
                for f in maps
            ]
        )
    values = np.einsum("ij,ij->i", ends.conj(), operator.multiply(ends)).real
    if values[0] <= 0:
        raise NotPositiveDefiniteError(
            f"A is not positive definite: it has the eigenvalue {values[0]:.6g}"
        )
    solution = engine.approximate(_columns.block(rhs, operator.dtype, "b"), 1e-15)
    return _columns.shaped(solution - (1 / values) @ ends, rhs.ndim)


def spectral_radius(A: MatrixLike, method: Method) -> float:
    """An estimate of the spectral radius of a stationary method's iteration matrix.

    The method converges from every start if and only if it is below 1. It is a long-run rate, and
    no bound on a single step. `method` is ``"jacobi"``, ``"gauss_seidel"``, ``"sor"``,
    ``"fixed_step"``, a `SOR` or a `FixedStep`. A missing ω or step is taken at its best.

    >>> round(kv.theory.spectral_radius(kv.gallery.poisson(2), "gauss_seidel"), 12)
    0.25
    """
    name, options = _options.split_method(method)
    if isinstance(options, FixedStep):
        ends = spectrum(A)
        step = options.step or 2 / (ends.smallest + ends.largest)
        return max(abs(1 - step * ends.smallest), abs(1 - step * ends.largest))
    if isinstance(options, SOR):
        sweeper = _sweeper(A, options.ordering)
        return sweeper.radii(options)(options.omega or sweeper.omega(options, thorough=True))
    if name != "jacobi":
        raise ValueError(f"the method {name!r} is not stationary, so it has no iteration matrix")
    return _sweeper(A).radii(None)(1.0)


def optimal_omega(A: MatrixLike) -> float:
    """The ω that gives SOR its least spectral radius.

    It is Young's ``2 / (1 + √(1 − ρ_J²))`` for a consistently ordered matrix, and else searched for.

    >>> round(kv.theory.optimal_omega(kv.gallery.poisson(5)), 9)
    1.333333333
    """
    return _sweeper(A).omega(SOR(), thorough=True)
