"""Methods and preconditioners that have options, and the checks on plain arguments."""

import math
import numbers
import operator
import sys
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from ._typing import VectorLike

METHODS = (
    "auto",
    "cg",
    "steepest_descent",
    "fixed_step",
    "jacobi",
    "gauss_seidel",
    "sor",
    "conjugate_directions",
)
PRECONDITIONERS = ("auto", "jacobi", "ssor", "ic", "amg", "fsai", "cholesky")
#: In the order of the core's stop rules, then the one that the proofs add.
STOPS = ("residual", "initial_residual", "step", "objective", "error")
#: The default for the bytes that a Cholesky factor may take when the library chooses one itself.
FACTOR_BUDGET = 2 * 2**30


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
    if not 0 <= (number := real(name, value)) < math.inf:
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
Method: TypeAlias = str | MethodOptions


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
