"""The proof by shifted Cholesky.

Let ``Â = SAS`` for powers of two S, with a diagonal in [1, 4), and B the rounded ``Â − τI`` for
``τ > 0``. If a floating-point Cholesky factorisation of B completes, then ``RᵀR = B + Δ`` with
``‖Δ‖₂ ≤ γ/(1 − γ) · trace(B)`` (Demmel; Rump). As ``RᵀR`` has no negative eigenvalue, none of Â's
is below τ less the `allowance`.

That bound holds for substitution and ordinary inner products, summed in any order. faer inverts no
block. It multiplies by the reciprocal of each pivot, and in its smallest triangular solves applies
that to each term, so with m entries in the longest row γ is γ_{m+3} at worst. γ_{m+8} is used.
"""

import math

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs.operators import Function, Stored
from .._inputs.setup import largest_eigenvalue
from .._inputs.types import Array
from . import rounding
from .claims import NoProofError
from .inverse import InverseBound, from_eigenvalue
from .rounding import down, up

_ATTEMPTS = 4


def backward_error(longest_row: int, trace: float) -> float:
    return up(rounding.gamma(longest_row + 8) * trace)


def asymmetry(matrix: Stored, scale: Array) -> float:
    """At least the 2-norm by which the triangle that is factorised differs from Â's Hermitian part.

    That difference is symmetric, with entries of at most ``|â_ij − conj(â_ji)| / 2``, so its norm
    is at most its largest row sum. Dropping the half pays for √2 in the real form, and for rounding.
    """
    if not matrix.survey.asymmetry:
        return 0.0
    a, weights = matrix.explicit(), sp.diags_array(scale)
    return float((weights @ abs(a - a.conj().T) @ weights).sum(axis=1).max())


def allowance(matrix: Stored, scale: Array, longest_row: int) -> float:
    parts = matrix.size // matrix.n
    diagonal = matrix.diagonal().real * scale * scale
    trace = parts * rounding.dot(diagonal, np.ones(matrix.n))[1]
    shift_rounding = 4 * rounding.UNIT_ROUNDOFF
    # An underflow while scaling costs an entry at most η·2⁵³⁷, and one in the factor far less.
    underflow = matrix.size * (longest_row + 1) * 2.0**-500
    return up(
        up(backward_error(longest_row, trace) + asymmetry(matrix, scale))
        + up(shift_rounding + underflow)
    )


def _require_room(entries: float, budget: float) -> None:
    if 8 * entries > min(budget, math.inf if entries < 1e7 else core.available_memory()):
        raise NoProofError(
            f"a Cholesky factor needs at least {core.describe_bytes(8 * entries)}, and factor_budget "
            f"or the free memory allows {core.describe_bytes(min(budget, core.available_memory()))}"
        )


def analyse(matrix: Stored, budget: float) -> core.Analysis:
    if not matrix.symmetric:
        raise NoProofError("A is not symmetric")
    _require_room(matrix.entries / 2, budget)
    analysis = core.Analysis(matrix.native, matrix.threads)
    _require_room(analysis.entries, budget)
    return analysis


def _factor(matrix: Stored, analysis: core.Analysis, shift: float) -> core.Factor | None:
    return analysis.factor(matrix.native, shift, matrix.threads)


def _scale(matrix: Stored) -> Array:
    parts: Array = matrix.native.equilibration(matrix.threads)
    return parts[:: matrix.size // matrix.n]


def is_definite(matrix: Stored, budget: float) -> bool:
    """True only if the Hermitian part of the matrix is positive definite."""
    analysis = analyse(matrix, budget)
    return (
        _factor(matrix, analysis, up(allowance(matrix, _scale(matrix), analysis.longest_row)))
        is not None
    )


def _estimate(matrix: Stored, analysis: core.Analysis, scale: Array) -> float:
    """λ₁(Â), by Lanczos on the inverse. It only suggests the shift."""
    factor = _factor(matrix, analysis, 0.0)
    if factor is None:
        raise NoProofError("A is singular to working precision, or not positive definite")
    weights = np.repeat(scale, matrix.size // matrix.n)

    def invert(flat: Array) -> Array:
        return np.asarray(factor.solve(flat / weights, matrix.threads) / weights)

    try:
        return 1 / largest_eigenvalue(
            Function(invert, matrix.size, np.dtype(float), matrix.threads), 30, 0.01
        )
    except ValueError:
        raise NoProofError("A is singular to working precision") from None


def prove(matrix: Stored, budget: float, most_work: float = math.inf) -> InverseBound:
    analysis, scale = analyse(matrix, budget), _scale(matrix)
    if analysis.work > most_work:
        raise NoProofError("a Cholesky factor would take too long")
    estimate, lost = (
        _estimate(matrix, analysis, scale),
        allowance(matrix, scale, analysis.longest_row),
    )
    for attempt in range(_ATTEMPTS):
        shift = lost + (estimate - lost) / 2 / 8**attempt
        if down(shift - lost) > 0 and _factor(matrix, analysis, shift) is not None:
            return from_eigenvalue("shifted Cholesky", down(shift - lost), scale)
    raise NoProofError(
        f"A is too nearly singular: its scaled least eigenvalue is about {estimate:.2g}, "
        f"and rounding or asymmetry could account for {lost:.2g}"
    )
