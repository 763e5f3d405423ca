"""The formulas of the theory of descent.

Where a function takes `kappa`, it also takes a `Spectrum`, or a matrix whose condition number is
then estimated. `rate` and `kantorovich_bound` take a one-dimensional array of values too.
"""

import math
from typing import Any, Literal

import numpy as np

from . import _kantorovich as core
from ._eigenpairs import lowest_pair
from ._inputs import options, vectors
from ._inputs.matrices import Borrowed
from ._inputs.operators import Operator
from ._inputs.options import SOR, FixedStep, Method, Triangle
from ._inputs.setup import helper
from ._inputs.types import Array, MatrixLike, VectorLike
from ._results.classes import Spectrum
from ._results.errors import NotPositiveDefiniteError, require_finite
from ._theory.quadratic import all_eigenpairs
from ._theory.relaxation import Sweeper
from ._theory.spectrum import FULL_ORDER, spectrum

__all__ = [
    "iterations_needed",
    "kantorovich_bound",
    "kantorovich_ratio",
    "optimal_omega",
    "rate",
    "spectral_radius",
    "worst_start",
]
Descent = Literal["steepest_descent", "fixed_step", "cg"]


def _condition(kappa: Any) -> float:
    if (
        not isinstance(kappa, Spectrum)
        and len(getattr(kappa, "shape", None) or np.shape(kappa)) == 2
    ):
        kappa = spectrum(kappa)
    value = kappa.condition if isinstance(kappa, Spectrum) else options.real("kappa", kappa)
    if not value >= 1:
        raise ValueError(f"a condition number is at least 1, not {value}")
    return value


def _is_several(kappa: Any) -> bool:
    return (
        not isinstance(kappa, Spectrum)
        and len(getattr(kappa, "shape", None) or np.shape(kappa)) == 1
    )


def _effective(kappa: Any, method: str) -> float:
    options.choice("method", method, ("steepest_descent", "fixed_step", "cg"))
    return math.sqrt(_condition(kappa)) if method == "cg" else _condition(kappa)


def _operator(matrix: Borrowed, vector: Array) -> Operator:
    if len(vector) == 0:
        raise ValueError("A is empty")
    return Operator.of(matrix, vectors.doubled(matrix.type_with(vector)), len(vector))


def rate(kappa: Any, method: Descent = "steepest_descent") -> Any:
    """``q = (κ − 1)/(κ + 1)``, by which each step shrinks ``‖e‖_A``. For ``"cg"``, that of √κ.

    >>> kv.theory.rate(4), kv.theory.rate(9, "cg")
    (0.6, 0.5)
    >>> kv.theory.rate([1, 4, 9])
    array([0. , 0.6, 0.8])
    """
    if _is_several(kappa):
        return np.array([rate(one, method) for one in kappa])
    value = _effective(kappa, method)
    return 1.0 if value == math.inf else (value - 1) / (value + 1)


def iterations_needed(kappa: Any, rtol: float = 1e-8, method: Descent = "steepest_descent") -> int:
    """The steps that are sure to shrink ``‖e‖_A`` by the factor `rtol`, in exact arithmetic.

    >>> kv.theory.iterations_needed(100, 1e-6), kv.theory.iterations_needed(100, 1e-6, "cg")
    (691, 73)
    """
    from fractions import Fraction

    value, rtol = _effective(kappa, method), options.positive("rtol", rtol)
    if value == math.inf:
        raise ValueError("no number of steps is enough for a singular matrix")
    if rtol >= 1 or value == 1:
        return int(rtol < 1)
    fall = math.log(rtol) - math.log(2 if method == "cg" else 1)
    # The count can be beyond the range of a float.
    return math.ceil(Fraction(fall) / Fraction(math.log1p(-2 / (value + 1))))


def kantorovich_bound(kappa: Any, largest: float | None = None) -> Any:
    """``4λ₁λₙ / (λ₁ + λₙ)² = 1 − q²``, the least `kantorovich_ratio`. Give κ, or λ₁ and λₙ.

    >>> kv.theory.kantorovich_bound(4), kv.theory.kantorovich_bound(2, 8)
    (0.64, 0.64)
    """
    if _is_several(kappa):
        return np.array([kantorovich_bound(one, largest) for one in kappa])
    value = _condition(kappa if largest is None else largest / options.positive("λ₁", kappa))
    return 4 / (value + 2 + 1 / value)


def kantorovich_ratio(A: MatrixLike, v: VectorLike, *, triangle: Triangle | None = None) -> Any:
    """``K(v) = ‖v‖⁴ / (vᴴAv · vᴴA⁻¹v)``: the share of ``‖e‖²_A`` that a step from residual v removes.

    Several columns give an array, with one value for each.

    >>> round(kv.theory.kantorovich_ratio(np.diag([1.0, 4.0]), [1, 1]), 12)
    0.64
    """
    matrix = Borrowed(A, triangle=triangle)
    array = vectors.read(v, "v", matrix.n)
    operator = _operator(matrix, array)
    rows = vectors.block(array, operator.dtype, "v")
    if not rows.any(axis=1).all():
        raise ValueError("v, or each of its columns, must be a vector that is not zero")
    rows = rows / vectors.norms(rows)[:, None]
    images = operator.multiply(rows), helper(operator).approximate(rows, 1e-14)
    ratios = 1 / np.prod([(rows.conj() * image).sum(axis=1).real for image in images], axis=0)
    return float(ratios[0]) if len(rows) == 1 else ratios


def worst_start(A: MatrixLike, b: VectorLike = None, *, triangle: Triangle | None = None) -> Array:
    """An x₀ from which every step of steepest descent shrinks ``‖e‖_A`` by exactly q.

    Its residual is the sum of unit eigenvectors for λ₁ and λₙ. By default b is zero.

    >>> abs(kv.theory.worst_start(np.diag([1.0, 4.0])))
    array([1.  , 0.25])
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    source = Borrowed(A, triangle=triangle)
    rhs = np.zeros(source.order()) if b is None else vectors.read(b, "b", source.n)
    operator = _operator(source, rhs)
    setup, n = helper(operator), operator.n
    if n <= FULL_ORDER:
        core.require_memory(24 * n * operator.size, "the eigenvectors")
        ends = all_eigenpairs(operator)[1].T[[0, -1]]
    else:
        start = np.random.default_rng(0).standard_normal(n)
        product = LinearOperator(
            (n, n), lambda v: operator.multiply(v.reshape(1, n)), dtype=operator.dtype
        )
        highest = eigsh(product, 1, v0=start, tol=1e-10)[1]
        ends = np.hstack((lowest_pair(source, operator).vectors, highest)).T
    values = np.einsum("ij,ij->i", ends.conj(), operator.multiply(ends)).real
    if values[0] <= 0:
        raise NotPositiveDefiniteError(
            f"A is not positive definite: it has the eigenvalue {values[0]:.6g}"
        )
    solution = setup.approximate(vectors.block(rhs, operator.dtype, "b"), 1e-15)
    with np.errstate(all="ignore"):
        start = solution - (1 / values) @ ends
    require_finite(start, "the worst start")
    return vectors.shaped(start, rhs.ndim)


def spectral_radius(A: MatrixLike, method: Method, *, triangle: Triangle | None = None) -> float:
    """An estimate of the spectral radius of a stationary method's iteration matrix.

    The method converges from every start if and only if it is below 1. It is a long-run rate, and
    no bound on a single step. `method` is ``"jacobi"``, ``"gauss_seidel"``, ``"sor"``,
    ``"fixed_step"``, a `SOR` or a `FixedStep`. A missing ω or step is taken at its best.

    >>> round(kv.theory.spectral_radius(kv.gallery.poisson(2), "gauss_seidel"), 12)
    0.25
    """
    name, chosen = options.split_method(method)
    if isinstance(chosen, FixedStep):
        ends = spectrum(A, triangle=triangle)
        step = chosen.step or 2 / (ends.smallest + ends.largest)
        return max(abs(1 - step * ends.smallest), abs(1 - step * ends.largest))
    if isinstance(chosen, SOR):
        sweeper = Sweeper.of(A, triangle, chosen.ordering)
        return sweeper.radii(chosen)(chosen.omega or sweeper.best_omega(chosen))
    if name != "jacobi":
        raise ValueError(f"the method {name!r} is not stationary, so it has no iteration matrix")
    return Sweeper.of(A, triangle).radii(None)(1.0)


def optimal_omega(A: MatrixLike, *, triangle: Triangle | None = None) -> float:
    """The ω that gives SOR its least spectral radius.

    It is Young's ``2 / (1 + √(1 − ρ_J²))`` for a consistently ordered matrix, and else searched for.

    >>> round(kv.theory.optimal_omega(kv.gallery.poisson(5)), 9)
    1.333333333
    """
    return Sweeper.of(A, triangle).best_omega(SOR())
