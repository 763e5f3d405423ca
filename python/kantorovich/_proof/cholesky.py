"""The proof by shifted Cholesky.

Let ``Â = SAS`` for powers of two S, with a diagonal in [1, 4), and B the rounded ``Â − τI`` for
``τ > 0``. If a floating-point Cholesky factorisation of B completes, then ``LLᵀ = B + Δ`` with
``|Δ| ≤ γ|L||Lᵀ|`` in each entry (Higham, theorem 10.3). So ``‖Δ‖₂`` is at most γ times the largest
row sum of ``|L||Lᵀ|``, the *growth*, and also at most ``γ/(1 − γ) · trace(B)`` (Demmel; Rump). As
``LLᵀ`` has no negative eigenvalue, none of Â's is below τ less the `allowance`. The growth is
summed as the columns are finished, so the argument never needs the whole of L at once.

The bound on Δ holds for substitution and ordinary inner products, summed in any order, fused or not.
The core inverts no block. It multiplies by the rounded reciprocal of each pivot's root, so with m
entries in the longest row of L, γ is γ_{m+2} at worst. A narrow band is factorised without roots,
which has the same bound. γ_{m+8} is used.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs.operators import Stored
from .._inputs.setup import Setup
from .._inputs.types import Array
from .._results.progress import following
from . import rounding
from .claims import NoProofError
from .inverse import InverseBound, from_eigenvalue
from .rounding import down, up

#: The growth that the first shift allows for, over the root of the longest row. It was from 2 to 9
#: on meshes. A guess that is too low or too high costs another factorisation, and never soundness.
_GROWTH = 16.0
#: A later shift is this many times the allowance.
_TIGHT = 1.25
#: Fewer bytes than this are not worth asking the system about.
_NEGLIGIBLE = 8e7


class Shifted(NamedTuple):
    """A proof, and the factor behind it. With so small a shift that is a fine preconditioner."""

    bound: InverseBound
    factor: core.Factor | None


def backward_error(matrix: Stored, scale: Array, longest_row: int, growth: float) -> float:
    diagonal = matrix.diagonal().real * scale * scale
    trace = matrix.size // matrix.n * rounding.dot(diagonal, np.ones(matrix.n))[1]
    # The growth is a rounded sum of rounded sums, of terms that are not negative.
    norm = up(growth * up(1 + rounding.gamma(3 * matrix.size + 8)))
    return up(rounding.gamma(longest_row + 8) * min(trace, norm))


def asymmetry(matrix: Stored, scale: Array) -> float:
    """At least the 2-norm by which the triangle that is factorised differs from Â's Hermitian part.

    That difference is symmetric, so its norm is at most its largest row sum. Where A itself is
    factorised, its entries are at most ``|â_ij − conj(â_ji)| / 2``. Where the symmetric part H is, they
    are one rounding of ``|ĥ_ij|``, or two halvings that underflow. Doubling either pays for √2 in the
    real form, and for the rounding here.
    """
    if not matrix.survey.asymmetry:
        return 0.0
    factorised, weights = matrix.to_factorise(), sp.diags_array(scale)
    a = factorised.explicit()
    if factorised is matrix:
        return float((weights @ abs(a - a.conj().T) @ weights).sum(axis=1).max())
    rounded = rounding.UNIT_ROUNDOFF * (weights @ abs(a) @ weights).sum(axis=1).max()
    return float(2 * (rounded + 2 * rounding.TINIEST * scale.max() * scale.sum()))


def allowance(matrix: Stored, longest_row: int, backward: float, skew: float) -> float:
    shift_rounding = 4 * rounding.UNIT_ROUNDOFF
    # An underflow while scaling costs an entry at most η·2⁵³⁷, and one in the factor far less.
    underflow = matrix.size * (longest_row + 1) * 2.0**-500
    return up(up(backward + skew) + up(shift_rounding + underflow))


def analyse(matrix: Stored, budget: float, setup: Setup | None = None) -> core.Analysis:
    """The shape of the factor, if there is room to compute it without keeping it.

    A `setup` of this very matrix shares its own.
    """
    if not matrix.symmetric:
        raise NoProofError("A is not symmetric")
    found = (
        setup.solver.affordable_analysis()
        if setup and setup.operator is matrix
        else core.Analysis.affordable(matrix.to_factorise().native, budget, matrix.threads)
    )
    if isinstance(found, str):
        raise NoProofError(found)
    return found


def _search(matrix: Stored, analysis: core.Analysis, keep: bool) -> Shifted | str:
    """The proof, or why no shift gives one."""
    scale = matrix.equilibration()
    longest, skew = analysis.longest_row, asymmetry(matrix, scale)

    def lost(growth: float) -> float:
        return allowance(matrix, longest, backward_error(matrix, scale, longest, growth), skew)

    # The growth of a dense kernel matrix is near its order, and then the trace bounds it better.
    guess = _GROWTH * longest**0.5 if matrix.sparse else math.inf
    shift, failed, least = up(2 * lost(guess)), math.inf, 0.0
    for _ in range(4):
        with following("proving", analysis.share_finished):
            factor = analysis.factor(matrix.to_factorise().native, shift, keep, matrix.threads)
        if factor is None and not shift:
            return "A is singular to working precision, or not positive definite"
        if factor is None and least:
            break
        if factor is None:
            failed, shift = shift, 0.0
            continue
        least = lost(factor.growth)
        if shift >= _TIGHT**0.5 * least and down(shift - least) > 0:
            bound = from_eigenvalue("shifted Cholesky", down(shift - least), scale)
            return Shifted(bound, factor if keep else None)
        shift, factor = up(_TIGHT * least), None
        if shift >= failed:
            break
    return (
        f"A is too nearly singular: its scaled least eigenvalue is under about {shift:.2g}, "
        f"and rounding or asymmetry could account for {least:.2g}"
    )


def is_definite(matrix: Stored, budget: float) -> bool:
    """True only if the Hermitian part of the matrix is positive definite."""
    return not isinstance(_search(matrix, analyse(matrix, budget), False), str)


def prove(matrix: Stored, analysis: core.Analysis, budget: float = 0.0) -> Shifted:
    """The factor comes too if it fits the `budget`."""
    size = 8 * analysis.peak
    keep = size <= budget and (size < _NEGLIGIBLE or size <= core.available_memory())
    if isinstance(found := _search(matrix, analysis, keep), str):
        raise NoProofError(found)
    return found
