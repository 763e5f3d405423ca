"""Methods and preconditioners that have options, and the checks on plain arguments."""

import math
import numbers
import operator
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar

import numpy as np

from .. import _kantorovich as core
from .types import DType, VectorLike

MethodName: TypeAlias = Literal[
    "auto",
    "cg",
    "steepest_descent",
    "fixed_step",
    "jacobi",
    "gauss_seidel",
    "sor",
    "conjugate_directions",
]
PreconditionerName: TypeAlias = Literal[
    "auto", "jacobi", "ssor", "ic", "amg", "fsai", "nystrom", "cholesky"
]
Stop: TypeAlias = Literal["residual", "initial_residual", "step", "objective", "error"]
Triangle: TypeAlias = Literal["upper", "lower"]

METHODS = {
    "auto": core.Method.AUTO,
    "cg": core.Method.CONJUGATE_GRADIENT,
    "steepest_descent": core.Method.STEEPEST_DESCENT,
    "fixed_step": core.Method.FIXED_STEP,
    "jacobi": core.Method.JACOBI,
    "gauss_seidel": core.Method.SOR,
    "sor": core.Method.SOR,
    "conjugate_directions": core.Method.CONJUGATE_DIRECTIONS,
}
PRECONDITIONERS = {
    "auto": None,
    "jacobi": core.Kind.JACOBI,
    "ssor": core.Kind.SSOR,
    "ic": core.Kind.INCOMPLETE,
    "amg": core.Kind.MULTIGRID,
    "fsai": core.Kind.FSAI,
    "nystrom": core.Kind.NYSTROM,
    "cholesky": core.Kind.CHOLESKY,
}
_NAMES = {kind: name for name, kind in PRECONDITIONERS.items() if kind} | {
    core.Kind.CUSTOM: "custom"
}
#: The rule on the error starts as the one on the residual, and the proofs go on from there.
STOPS = {
    "residual": core.Rule.RESIDUAL,
    "initial_residual": core.Rule.INITIAL_RESIDUAL,
    "step": core.Rule.STEP,
    "objective": core.Rule.OBJECTIVE,
    "error": core.Rule.RESIDUAL,
}
#: What other libraries call our arguments.
_FOREIGN = {"tol": "rtol", "M": "preconditioner", "max_iter": "maxiter", "maxit": "maxiter"}
#: The default for the bytes that a Cholesky factor may take when the library chooses one itself.
FACTOR_BUDGET: float = 2 * 2**30
AUTO: MethodName = "auto"
RESIDUAL: Stop = "residual"
NO_ATOL = NO_RISK = 0.0


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def real(name: str, value: Any) -> float:
    if type(value) is not float and not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(value)


def non_negative(name: str, value: object) -> float:
    if not 0 <= (number := value if type(value) is float else real(name, value)) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return number


def positive(name: str, value: object) -> float:
    if not 0 < (number := real(name, value)) < math.inf:
        raise ValueError(f"{name} must be finite and positive, not {value!r}")
    return number


def count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return min(number, sys.maxsize)


def budget(value: object) -> float:
    if not (number := real("factor_budget", value)) >= 0:
        raise ValueError(f"factor_budget must be a number of bytes, not {value!r}")
    return number


def risk(value: object) -> float:
    if not 0 <= (number := real("risk", value)) < 1:
        raise ValueError(f"risk must be a probability, from 0 to below 1, not {value!r}")
    return number


def generator(rng: Any) -> np.random.Generator | None:
    try:
        return None if rng is None else np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(f"rng must be a NumPy generator or a seed, not {rng!r}") from None


def name_of(kind: core.Kind | None) -> str | None:
    return kind and _NAMES[kind]


def refuse_foreign(keywords: Collection[str]) -> None:
    for name in _FOREIGN.keys() & keywords:
        raise TypeError(
            f"unexpected keyword argument {name!r}: here it is called {_FOREIGN[name]!r}"
        )


_P = ParamSpec("_P")
_T = TypeVar("_T")


def translating(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Makes the error for another library's keyword name ours."""

    @wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _T:
        if keywords:
            refuse_foreign(keywords.keys() - function.__kwdefaults__.keys())  # type: ignore[union-attr]
        return function(*args, **keywords)

    return checked


class Goal(NamedTuple):
    """When to stop. What is None takes the core's default."""

    stop: str = "residual"
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None

    def rtol_for(self, dtype: DType) -> float:
        return core.default_rtol(float(np.finfo(dtype).eps)) if self.rtol is None else self.rtol


_USUAL = Goal()


def read_goal(stop: str, rtol: float | None, atol: float, maxiter: int | None) -> Goal:
    # Defaults are told by identity, which no value of the caller's can make raise.
    if stop is RESIDUAL and atol is NO_ATOL and rtol is maxiter is None:
        return _USUAL
    return Goal(
        choice("stop", stop, STOPS),
        None if rtol is None else non_negative("rtol", rtol),
        non_negative("atol", atol),
        None if maxiter is None else count("maxiter", maxiter),
    )


@dataclass(frozen=True)
class FixedStep:
    """Gradient descent with the same step every time: ``x ← x + step · M⁻¹r``.

    Parameters
    ----------
    step : float, optional
        By default a little under the best, ``2 / (λ₁ + λₙ)``, which is close to divergence.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            positive("step", self.step)


@dataclass(frozen=True)
class SOR:
    """Successive over-relaxation. With ``omega=1`` it is Gauss–Seidel.

    Parameters
    ----------
    omega : float, optional
        Strictly between 0 and 2. By default a good one is found.
    sweep : {"forward", "backward", "symmetric"}
    ordering : {"natural", "multicolor"}
        Natural order gives the textbook's iterates. In multicolour order a sparse sweep is parallel.
    """

    omega: float | None = None
    sweep: Literal["forward", "backward", "symmetric"] = "forward"
    ordering: Literal["natural", "multicolor"] = "natural"

    def __post_init__(self) -> None:
        if self.omega is not None and not 0 < real("omega", self.omega) < 2:
            raise ValueError(f"omega must lie strictly between 0 and 2, not {self.omega}")
        choice("sweep", self.sweep, ("forward", "backward", "symmetric"))
        choice("ordering", self.ordering, ("natural", "multicolor"))


@dataclass(frozen=True, eq=False)
class ConjugateDirections:
    """Exact steps along directions that are first made conjugate.

    Parameters
    ----------
    directions : array_like, shape (n, m), optional
        Independent columns. By default the coordinate axes.
    """

    directions: VectorLike = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class AMG:
    """Algebraic multigrid. Either option selects smoothed aggregation.

    Parameters
    ----------
    near_nullspace : array_like, shape (n, k), optional
        Vectors that A nearly annihilates, such as the rigid-body modes of elasticity.
    block_size : int, optional
        Unknowns at each node, stored together. By default it is found from the pattern.
    """

    near_nullspace: VectorLike = field(default=None, repr=False)
    block_size: int | None = None

    def __post_init__(self) -> None:
        if self.block_size is not None:
            count("block_size", self.block_size, 1)


MethodOptions: TypeAlias = FixedStep | SOR | ConjugateDirections
Method: TypeAlias = MethodName | MethodOptions


def split_method(method: object) -> tuple[str, MethodOptions | None]:
    """A method's name and its options."""
    if isinstance(method, str):
        name = choice("method", method, METHODS)
        return name, _DEFAULTS.get(name)
    if isinstance(method, FixedStep):
        return "fixed_step", method
    if isinstance(method, SOR):
        return "sor", method
    if isinstance(method, ConjugateDirections):
        return "conjugate_directions", method
    raise TypeError(f"method must be a name, FixedStep, SOR or ConjugateDirections, not {method!r}")


_DEFAULTS: dict[str, MethodOptions] = {
    "fixed_step": FixedStep(),
    "gauss_seidel": SOR(omega=1.0),
    "sor": SOR(),
    "conjugate_directions": ConjugateDirections(),
}


def threads(given: Any) -> int | None:
    """None stands for the cores that are available."""
    return None if given is None else count("threads", given, 1)


def indices(name: str, given: Any) -> list[int]:
    """A list of unknowns by their numbers."""
    array = np.asarray(given)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a one-dimensional array of integers, "
            f"not one of {array.dtype} with the shape {array.shape}"
        )
    if array.size and array.min() < 0:
        raise ValueError(f"{name} must not be negative, but holds {array.min()}")
    return list(array.tolist())
