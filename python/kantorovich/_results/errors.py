"""The exceptions and the warning of the package."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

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
    """

    direction: Array | None = None


class InconsistentSystemError(LinAlgError):
    """A is singular and b is outside its range, so no x solves the system."""


class ConvergenceWarning(UserWarning):
    """A run ended short of its tolerance, or contradicted what was stated about it."""


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """No warnings in this thread, for a caller that reports what went wrong by itself."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` that points at the caller's own line."""
    if _QUIET.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("kantorovich."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def require_finite(derived: Array, name: str) -> None:
    """Raise if something that was computed from a finite A has left the range of its type."""
    if not np.isfinite(derived).all():
        raise ValueError(f"{name} overflows. Scale the rows and columns of A nearer to 1")
