"""The ends of the spectrum: estimates, and on request proved enclosures."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._eigenpairs import lowest_pair
from .._inputs import options, vectors
from .._inputs.matrices import Borrowed
from .._inputs.operators import Function, Operator, Stored
from .._inputs.options import FACTOR_BUDGET, Triangle, name_of
from .._inputs.setup import Choices, Setup, read_preconditioner
from .._inputs.types import Array, MatrixLike
from .._proof import claims, eigenvalues
from .._proof.claims import NoProofError
from .._results.classes import Bounds, Spectrum
from .._results.errors import NotPositiveDefiniteError, require_finite

#: Up to this order all eigenvalues are found, in a fraction of a second.
FULL_ORDER = 1500
_UNKNOWN = Bounds(-math.inf, math.inf)
#: The most steps of Lanczos. It needs about √κ of them to find the least eigenvalue.
_STEPS = 5000


def given_epsilon(operator: Operator) -> float:
    """Of the precision in which the matrix was given, or in which the function has answered."""
    if isinstance(operator, Function):
        return max(vectors.epsilon(operator.dtype), operator.product.coarseness)
    return vectors.epsilon(
        operator.borrowed.type_with() if isinstance(operator, Stored) else operator.dtype
    )


def _all_eigenvalues(setup: Setup) -> Array:
    """Of ``M⁻¹A``, in real form, since a preconditioner is only linear over the reals."""
    operator = setup.operator
    identity = np.eye(operator.size, dtype=vectors.parts(np.empty(0, operator.dtype)).dtype).view(
        operator.dtype
    )
    a = vectors.parts(operator.multiply(identity)).reshape(operator.size, -1).astype(float)
    if setup.solver.preconditioner is None:
        return np.linalg.eigvalsh(a / 2 + a.T / 2)
    inverse = vectors.parts(setup.precondition(identity)).reshape(a.shape).astype(float)
    require_finite(inverse, "the preconditioner")
    try:
        root = np.linalg.cholesky(inverse / 2 + inverse.T / 2)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError("the preconditioner is not positive definite") from None
    with np.errstate(all="ignore"):
        preconditioned = root.T @ (a / 2 + a.T / 2) @ root
    require_finite(preconditioned, "the preconditioned matrix")
    return np.linalg.eigvalsh(preconditioned)


def estimate(setup: Setup, full_order: int = 300) -> Spectrum:
    operator = setup.operator
    if operator.n == 0:
        raise ValueError("an empty matrix has no eigenvalues")
    setup.solver.require_symmetric()
    # Where Lanczos is slow to find A's own least eigenvalue, a preconditioner or a factor is not.
    stored = (
        operator if setup.solver.preconditioner is None and isinstance(operator, Stored) else None
    )
    # The diagonal lies inside the spectrum, so its span is at most κ.
    hopeless = (
        stored and stored.survey.highest_diagonal > _STEPS**2 * stored.survey.lowest_diagonal > 0
    )
    if operator.size <= full_order:
        low, high = map(float, _all_eigenvalues(setup)[[0, -1]])
        message, settled = "from all eigenvalues", True
    else:
        low, high, settled = setup.extremes(_STEPS, math.inf if hopeless else 1e-6, 1e-6)
        settled &= not hopeless
        message = "from Lanczos" if settled else "from Lanczos, which had not settled"
    if low < -100 * given_epsilon(operator) * operator.n**0.5 * abs(high) or high <= 0:
        raise NotPositiveDefiniteError(
            f"A is not positive definite: it has an eigenvalue of {low:.6g} or less"
        )
    if stored and (low < 1e-9 * high or not settled):
        pair = lowest_pair(stored.borrowed, stored, setup.choices.budget)
        low = float(pair.values[0])
        if low <= pair.error_bounds[0] and (low <= 0 or setup.inverse.solver.null_space):
            low = 0.0
        message = "from Lanczos, and from eigenpairs" + ", which fell short" * (not pair.converged)
    return Spectrum(
        low, high, high / low if low > 0 else math.inf, False, _UNKNOWN, _UNKNOWN, message
    )


def proved(setup: Setup, found: Spectrum, rounded: bool = False) -> Spectrum:
    """`found` with enclosures, or with the reason that there are none."""
    matrix, name, budget = (
        setup.operator,
        name_of(setup.solver.preconditioner),
        setup.choices.budget,
    )
    if not isinstance(matrix, Stored) or name not in (None, "jacobi"):
        return replace(
            found, message="a proof needs the entries of A, and no preconditioner but Jacobi"
        )
    try:
        claims.require_footing(rounded)
        before = matrix.borrowed.fingerprint(None) if matrix.symmetric else None
        weights = matrix.diagonal().real if name else np.ones(matrix.n)
        if space := setup.inverse.solver.null_space:
            raise NoProofError("A is singular" + " to within rounding" * (not space.exact))
        lowest = lowest_pair(matrix.borrowed, matrix, budget, weights).vectors[:, 0]
        with np.errstate(all="ignore"):
            low, high = claims.enclosures(
                eigenvalues.smallest(matrix, weights, lowest, budget),
                eigenvalues.largest(matrix, weights, budget),
            )
        if matrix.borrowed.fingerprint(None) != before:
            raise ValueError("A was changed in place while it was in use")
    except NoProofError as failure:
        return replace(found, message=f"no proof: {failure}")
    smallest, largest = (
        min(max(v, b.lower), b.upper) for v, b in ((found.smallest, low), (found.largest, high))
    )
    message = "enclosed, with rounding"
    if matrix.survey.asymmetry:
        message += (
            ". A is not exactly symmetric, so these are the eigenvalues of its symmetric part"
        )
    return Spectrum(smallest, largest, largest / smallest, True, low, high, message)


def is_proved_definite(matrix: Stored, budget: float, rounded: bool) -> bool:
    """The part of `proved` that needs no eigenvector."""
    with suppress(NoProofError), np.errstate(all="ignore"):
        claims.require_footing(rounded)
        definite = eigenvalues.is_definite(matrix, matrix.diagonal().real, budget)
        claims.require_footing()
        return definite
    return False


def settled(operator: Operator, preconditioner: MatrixLike, budget: float = FACTOR_BUDGET) -> Setup:
    """A set-up whose preconditioner will not change."""
    return Setup(
        operator,
        Choices("steepest_descent", None, read_preconditioner(preconditioner), budget=budget),
    )


def spectrum(
    A: MatrixLike,
    *,
    preconditioner: MatrixLike = None,
    prove: bool = False,
    factor_budget: float = FACTOR_BUDGET,
    triangle: Triangle | None = None,
) -> Spectrum:
    """The least and greatest eigenvalues of A, or of ``M⁻¹A``.

    Parameters
    ----------
    A, preconditioner, factor_budget, triangle
        As for `solve`.
    prove : bool
        Also enclose both, which proves that A is positive definite. It needs the entries of A, and
        no preconditioner but ``"jacobi"``.

    Examples
    --------
    >>> kv.spectrum(kv.gallery.two_by_two()[0], prove=True)
    Spectrum(smallest=1, largest=2, condition=2, proved=True)
    """
    matrix = Borrowed(A, triangle=triangle)
    operator = Operator.of(matrix, vectors.doubled(matrix.type_with()), matrix.order())
    setup = settled(operator, preconditioner, options.budget(factor_budget))
    found = estimate(setup)
    return proved(setup, found, matrix.is_rounded()) if prove else found
