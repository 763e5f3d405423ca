"""``log det A``, where A is definite beyond the doubt that rounding leaves."""

from ._inputs.matrices import Borrowed
from ._inputs.operators import Stored
from ._inputs.setup import Choices, Setup
from ._proof import cholesky
from ._proof.claims import NoProofError
from ._results.errors import NotPositiveDefiniteError, NotSymmetricError

#: What rounding can add to the least eigenvalue of a singular matrix whose diagonal is from 1 to 4.
_ROUNDING = 16 * 2.0**-52


def _refusal(cause: str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"logdet needs a positive definite A, and {cause}")


def log_determinant(setup: Setup, borrowed: Borrowed) -> float:
    dtype, choices = setup.operator.dtype, setup.choices
    matrix, parts = Stored(borrowed, dtype, choices.threads), 2 if dtype.kind == "c" else 1
    if setup.solver.null_space is None and choices.method != "auto" and matrix.symmetric:
        # Only the default method looks for null vectors, in the precision in which A was given.
        examined = Setup(matrix, Choices("auto", None, "jacobi", repack=False)).solver
    else:
        examined = setup.solver
    if examined.null_space is not None or examined.signs is not None:
        raise _refusal(
            "this is " + ("singular" if examined.null_space else "not positive definite")
        )
    if not matrix.symmetric:
        raise NotSymmetricError("logdet needs a symmetric A")
    if (kept := setup.solver.log_determinant) is not None or not matrix.n:
        return (kept or 0.0) / parts
    try:
        analysis = cholesky.analyse(matrix, choices.budget)
    except NoProofError as failure:
        raise MemoryError(f"logdet is out of reach: {failure}") from None
    factor = analysis.factor(matrix.native, 0.0, False, matrix.threads)
    if factor is None:
        raise _refusal("its factorisation meets a pivot that is not positive")
    # A tiny pivot may be true. If it is only rounding, it does not survive a shift of that size.
    if factor.tiny_pivot and not analysis.factor(matrix.native, _ROUNDING, False, matrix.threads):
        raise _refusal("this is singular to within rounding")
    return factor.log_determinant / parts
