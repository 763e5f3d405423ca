"""Which of a file's variables is meant."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .._inputs.types import Explicit
from .text import FormatError

#: Each variable by name. It is parsed only when it is called, so a damaged one spoils no other.
Variables = dict[str, Callable[[], Explicit]]
_USUAL = {
    "A": ("a",),
    "b": ("b", "rhs"),
    "x": ("x", "solution"),
    "x0": ("x0", "guess"),
    "M": ("m", "mass"),
    "C": ("c",),
    "d": ("d",),
}


@dataclass(frozen=True)
class Unread:
    """A variable that is known by its name, and refused only if it is the one that is wanted."""

    name: str
    cause: str

    def __call__(self) -> Explicit:
        raise FormatError(f"{self.name} is {self.cause}")


class Want(NamedTuple):
    """What the caller knows, which may settle a doubt."""

    name: str | None = None
    role: Literal["A", "b", "x", "x0", "M", "C", "d"] | None = None
    #: The rows that a vector or M must have, or the columns of C.
    order: int = 0
    decimal: str | None = None

    @property
    def vector(self) -> bool:
        return self.role not in (None, "A", "M", "C")

    def is_met_by(self, shape: tuple[int, ...]) -> bool:
        if self.vector or self.role == "C":
            return shape[0 if self.vector else -1] == self.order
        return self.role is not None and shape in (
            (self.order or 1,),
            (self.order or shape[0],) * 2,
        )


def _last(name: str) -> str:
    """``Problem.b`` and ``bcsstk01_b`` both end in ``b``."""
    return name.replace("_", ".").rpartition(".")[2].lower()


def _fits(variable: Callable[[], Explicit], want: Want) -> bool:
    with suppress(FormatError):
        shape, n = variable().shape, want.order
        if want.role == "C":
            return bool(shape[-1:] == (n,) and shape != (n, n))
        if not want.vector:
            return len(shape) == 2 and shape[0] == shape[1] > 1
        return shape in ((n,), (1, n)) or (len(shape) == 2 and shape[0] == n != shape[1])
    return False


def _by_role(variables: Variables, want: Want) -> list[str]:
    role = want.role or "A"
    if role in variables:
        return [role]
    named = [name for name in variables if _last(name) in _USUAL[role]]
    # SuiteSparse names the matrix of an archive as the stem of all its other members.
    stems = [
        name for name in variables if all(f"{other}_".startswith(f"{name}_") for other in variables)
    ]
    if named or (stems and role == "A"):
        return named or stems
    taken = {usual for other in ("A", "b", "x", "x0") for usual in _USUAL[other]} | {"coord"}
    free = [name for name in variables if _last(name) not in taken] if want.role else []
    return [name for name in free if _fits(variables[name], want)]


def stored_side(variables: Variables, matrix: str) -> str | None:
    """The right-hand side that stands beside the variable `matrix`, if one is named so."""
    stems = matrix[: matrix.rfind(".") + 1], f"{matrix}_"
    names = [stem + name for stem in stems for name in (*_USUAL["b"], "RHS")]
    return next((name for name in names if name in variables and name != matrix), None)


def choose(variables: Variables, want: Want) -> str:
    readable = [name for name, parse in variables.items() if not isinstance(parse, Unread)]
    listed = ", ".join(sorted(readable))
    if not readable:
        causes = "".join(
            f". {v.name} is {v.cause}" for v in variables.values() if isinstance(v, Unread)
        )
        raise FormatError(f"it holds no matrix or vector{causes[:300]}")
    if want.name is None:
        sole = len(readable) == 1 and (want.role or "A") not in variables
        found = readable if sole else _by_role(variables, want)
        doubt = f"it holds {listed}, and which is {want.role or 'meant'} is unclear"
    else:
        endings = [name for name in variables if name.endswith((f".{want.name}", f"_{want.name}"))]
        found = [want.name] if want.name in variables else endings
        doubt = f"it has no one variable named {want.name!r}, but holds {listed}"
    if len(found) != 1:
        raise FormatError(f"{doubt}. Pick one with FILE:NAME, or with read(path, name=NAME)")
    return found[0]
