"""The exceptions and the warnings of the package."""

import numpy as np
from numpy.linalg import LinAlgError

from .._inputs.types import Array, DType


class NotSymmetricError(LinAlgError):
    """The method needs a symmetric or Hermitian matrix, and A is not one."""


class NotPositiveDefiniteError(LinAlgError):
    """A, or the preconditioner, is not positive definite.

    Attributes
    ----------
    direction : ndarray or None
        A vector p with ``pᴴAp < 0``, if the run met one.
    index : int or None
        An unknown at which it was found, in the caller's numbering. For a singular A it is one that
        moves freely. A pivot shows only that the unknowns up to it, in the order of elimination, fail.
    """

    direction: Array | None = None
    index: int | None = None


def point_to_saddle_points(error: NotPositiveDefiniteError) -> None:
    """Adds to the message about an A that is not definite what does take such a matrix."""
    if str(error).startswith("A is not positive definite") and "constraints" not in str(error):
        advice = (
            "For a minimum with Cx = d, give constraints. For a saddle-point matrix, use ldl_factor"
        )
        error.args = (f"{error}. {advice}",)


class InconsistentSystemError(LinAlgError):
    """No x solves the system: A is singular and b is outside its range, or constraints contradict."""


class ConvergenceWarning(UserWarning):
    """A run ended short of its tolerance, or contradicted what was stated about it."""


class AccuracyWarning(UserWarning):
    """The residual is small, but the error is estimated to be large, and iterations cannot mend it."""


def require_finite(derived: Array, name: str) -> None:
    """Raise if something that was computed from a finite A has left the range of its type."""
    if not np.isfinite(derived).all():
        raise ValueError(f"{name} overflows. Scale the rows and columns of A nearer to 1")


def narrowed(values: Array, dtype: DType, name: str) -> Array:
    if values.dtype != dtype:
        with np.errstate(over="ignore"):
            require_finite(values := values.astype(dtype), name)
    return values
