"""Fast solves of positive definite systems, and proofs of how wrong the answer can be.

>>> import kantorovich as kv
>>> A, b = kv.gallery.two_by_two()
>>> kv.solve(A, b).x
array([0.75, 0.25])
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import gallery, theory
from ._eigenpairs import eigenpairs
from ._factor import Factor, cho_factor, schur_complement
from ._files import read, write
from ._inputs import threads as _threads
from ._inputs.options import AMG, SOR, ConjugateDirections, FixedStep
from ._kantorovich import __version__
from ._ldl import ldl_factor
from ._results.classes import Bounds, Certificate, Check, History, Iterate, Result, Spectrum, Status
from ._results.eigenpairs import Eigenpairs
from ._results.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    InconsistentSystemError,
    NotPositiveDefiniteError,
    NotSymmetricError,
)
from ._results.stack import StackResult
from ._solve import certify, solve
from ._solver import Solver
from ._theory.check import check
from ._theory.minimize import minimize
from ._theory.quadratic import Quadratic
from ._theory.spectrum import spectrum

if _TYPE_CHECKING:
    from . import jax as jax
    from . import mpi as mpi
    from . import plot as plot
    from . import scipy as scipy
    from . import torch as torch

__all__ = [
    "AMG",
    "SOR",
    "AccuracyWarning",
    "Bounds",
    "Certificate",
    "Check",
    "ConjugateDirections",
    "ConvergenceWarning",
    "Eigenpairs",
    "Factor",
    "FixedStep",
    "History",
    "InconsistentSystemError",
    "Iterate",
    "NotPositiveDefiniteError",
    "NotSymmetricError",
    "Quadratic",
    "Result",
    "Solver",
    "Spectrum",
    "StackResult",
    "Status",
    "__version__",
    "certify",
    "check",
    "cho_factor",
    "eigenpairs",
    "gallery",
    "ldl_factor",
    "minimize",
    "read",
    "schur_complement",
    "solve",
    "spectrum",
    "theory",
    "write",
]

_threads.register()


def __getattr__(name: str) -> object:
    if name in ("jax", "mpi", "plot", "scipy", "torch"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
