"""Enclosures of the extreme eigenvalues of ``D⁻¹A``, for a positive diagonal D.

A Rayleigh quotient lies inside the spectrum. From outside, λ₁ > μ if ``A − μD`` is positive
definite, and λₙ < μ if ``μD − A`` is. Where A is Hermitian only up to rounding, all this is about
its Hermitian part.
"""

from contextlib import suppress

import numpy as np

from .._inputs import vectors
from .._inputs.operators import Stored
from .._inputs.types import Array
from .._results.classes import Bounds
from . import cholesky, comparison, enclosure, rounding
from .claims import NoProofError
from .rounding import down, up

#: How far outside a Rayleigh quotient the other bound is tried, nearest first.
_MARGINS = (1e-3, 0.05, 0.5, 0.99)
_CHEAP_BUDGET = 2e8


def _rayleigh(matrix: Stored, weights: Array, v: Array) -> Bounds:
    v = v / abs(v).max()
    flat, (mid, radius) = vectors.parts(v), enclosure.of_matrix(matrix)(np.zeros_like(v), [v])
    (low, high), slack = rounding.dot(flat, -mid), rounding.dot(abs(flat), radius)[1]
    weighted = flat * np.repeat(weights, matrix.size // matrix.n)
    light, heavy = rounding.dot(flat, weighted)
    # Each entry of `weighted` was rounded once, and may have underflowed.
    blur = up(up(4 * rounding.UNIT_ROUNDOFF * heavy) + matrix.size * rounding.TINIEST)
    if not light > 2 * blur:
        raise NoProofError("a Rayleigh quotient underflows")
    return Bounds(
        down(max(down(low - slack), 0.0) / up(heavy + blur)),
        up(up(high + slack) / down(light - blur)),
    )


def is_definite(matrix: Stored, diagonal: Array, budget: float) -> bool:
    """Whether `matrix` is definite with a diagonal of at least this, which was rounded once."""
    diagonal = np.nextafter(diagonal, -np.inf)
    if not (np.isfinite(diagonal).all() and (diagonal > 0).all()):
        return False
    shifted = matrix.with_diagonal(diagonal)
    if not shifted.symmetric:
        return False
    with suppress(NoProofError):
        v, _ = comparison.positive_pair(shifted, None, budget)
        # For the Hermitian part, the columns must pass as well as the rows.
        transposed = comparison.matrix_of(shifted.like(shifted.explicit().T))
        if (comparison.product_below(transposed, v) > 0).all():
            return True
    return cholesky.is_definite(shifted, budget)


def smallest(matrix: Stored, weights: Array, lowest: Array, budget: float) -> Bounds:
    """`lowest` is nearly an eigenvector for it."""
    upper = _rayleigh(matrix, weights, lowest).upper
    diagonal, failure = matrix.diagonal().real, None
    for margin in _MARGINS if upper > 0 else ():
        shift = upper * (1 - margin)
        try:
            if is_definite(matrix, diagonal - np.nextafter(shift * weights, np.inf), budget):
                return Bounds(shift, upper)
        except NoProofError as error:
            if matrix.survey.positive_couplings or not matrix.sparse:
                raise
            failure = error
    raise failure or NoProofError("A is singular to working precision, or not positive definite")


def _top_vector(matrix: Stored, weights: Array) -> Array:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    scale, n = weights**-0.5, matrix.n
    unit = (matrix.diagonal().real / weights).max()

    def multiply(rows: Array) -> Array:
        return np.asarray(matrix.multiply(rows * scale) * scale / unit)

    if n <= 200:
        return np.asarray(np.linalg.eigh(multiply(np.eye(n)).T)[1][:, -1] * scale)
    start = np.random.default_rng(0).standard_normal(n).astype(matrix.dtype)
    operator = LinearOperator((n, n), lambda v: multiply(v.reshape(1, n))[0], dtype=matrix.dtype)
    with suppress(ArpackError):
        start = eigsh(operator, 1, which="LM", v0=start, tol=1e-3, maxiter=100)[1][:, 0]
    return np.asarray(start * scale)


def largest(matrix: Stored, weights: Array, budget: float) -> Bounds:
    diagonal = matrix.diagonal().real
    lower = _rayleigh(matrix, weights, _top_vector(matrix, weights).astype(matrix.dtype)).lower
    lower = max(lower, down(float((diagonal / weights).max())))

    # Gershgorin's bound, on the mean of rows and columns.
    sizes = abs(matrix.explicit())
    # The sums are NumPy's own, since the threads of BLAS may flush tiny numbers.
    both = np.ravel(sizes.sum(axis=0)) + np.ravel(sizes.sum(axis=1))
    sums = (both + 8 * matrix.n * rounding.TINIEST) / weights
    upper = up(up(float(sums.max()) * up(1 + rounding.gamma(matrix.n + 8))) / 2)
    negated = matrix.like(-matrix.explicit())
    for shift in (lower * (1 + margin) for margin in _MARGINS):
        if shift * 1.01 >= upper:
            break
        try:
            if is_definite(
                negated,
                np.nextafter(shift * weights, -np.inf) - diagonal,
                min(budget, _CHEAP_BUDGET),
            ):
                return Bounds(lower, shift)
        except NoProofError:
            break
    return Bounds(lower, upper)
