"""The exceptions and the warnings of the package."""

import numpy as np
from numpy.linalg import LinAlgError

from .._inputs.types import Array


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


class InconsistentSystemError(LinAlgError):
    """A is singular and b is outside its range, so no x solves the system."""


class ConvergenceWarning(UserWarning):
    """A run ended short of its tolerance, or contradicted what was stated about it."""


class AccuracyWarning(UserWarning):
    """The residual is small, but the error is estimated to be large, and iterations cannot mend it."""


def require_finite(derived: Array, name: str) -> None:
    """Raise if something that was computed from a finite A has left the range of its type."""
    if not np.isfinite(derived).all():
        raise ValueError(f"{name} overflows. Scale the rows and columns of A nearer to 1")
