"""The files that a command reads and writes."""

import os
import re
from argparse import Namespace
from importlib import import_module
from typing import Any, Literal

import numpy as np

from .. import _kantorovich as core
from .. import gallery
from .._files import typed
from .._files.choosing import Want
from .._files.reading import Found, find
from .._files.text import FormatError
from .._files.writing import replacing
from .._inputs import compressed, vectors
from .._inputs.matrices import Borrowed
from .._inputs.types import Array, Explicit

GALLERY = "poisson1d, poisson2d, poisson3d (with :SIDE, as in poisson2d:300), two_by_two"
_SIDES = {1: 100, 2: 32, 3: 16}
_TYPED = re.compile(r"\[.*|[-+]?\.?\d[-+.,;/\s\deEij]*", re.DOTALL)
_PICTURES = (".png", ".svg", ".pdf")


def _split(argument: str) -> tuple[str, str | None]:
    """The file and the variable of ``FILE:NAME``. A file's own name may hold a colon."""
    path, _, name = argument.rpartition(":")
    named = not os.path.lexists(argument) and os.path.lexists(path)
    return (path, name) if named else (argument, None)


class Problem:
    """A from a file, from typed numbers or from the gallery, and the vectors that go with it."""

    def __init__(self, args: Namespace) -> None:
        argument, triangle, self._decimal = args.A, args.triangle, args.decimal
        path, self._variable, side = _split(argument)[0], None, None
        grid = re.fullmatch(r"poisson(?:([123])d)?(?::(\d+))?", argument)
        if os.path.lexists(path) or _TYPED.fullmatch(argument):
            self._variable, found, side = self._read(argument, Want(role="A"))
            found = found.reshape(1, 1) if found.shape == (1,) else found
            self.A = Borrowed(found, argument, triangle).explicit()
        elif grid:
            axes = int(grid[1] or 2)
            self.A = gallery.poisson(*[int(grid[2] or _SIDES[axes])] * axes)
        elif argument == "two_by_two":
            self.A = gallery.two_by_two()[0]
        else:
            raise ValueError(f"{argument}: no such file, and not one of {GALLERY}")
        self._path, self.n = path, self.A.shape[0]
        #: The right-hand side that A's file holds, as an argument.
        self.stored_b = side and f"{path}:{side}"

    def _read(self, argument: str, want: Want) -> Found:
        """Numbers that were typed, or else a variable of a file."""
        path, name = _split(argument)
        if os.path.lexists(path) or not _TYPED.fullmatch(argument):
            return find(path, want._replace(name=name, decimal=self._decimal))
        try:
            brackets = typed.BRACKETS.fullmatch(argument)
            return Found(argument, typed.parse(brackets[1] if brackets else argument))
        except FormatError as error:
            raise ValueError(f"{argument}: {str(error).removeprefix('line 1: ')}") from None

    def vector(self, argument: str, role: Literal["b", "x", "x0"]) -> Array:
        """A single row or column has one dimension."""
        (path, chosen), n = _split(argument), self.n
        name, found, _ = self._read(argument, Want(role=role, order=n))
        if (
            name == self._variable
            and not chosen
            and os.path.exists(path)
            and _same(path, self._path)
        ):
            raise ValueError(f"{path}: it holds A, but no {role}")
        array = vectors.read(found.T if found.shape == (1, n) else found, argument, n)
        return array[:, 0] if array.shape == (n, 1) else array

    def constraints(self, of_c: str, of_d: str) -> tuple[Explicit, Array]:
        """C and d. One row of C may have been saved as a column."""
        C = self._read(of_c, Want(role="C", order=self.n)).value
        C = compressed.own_rows(C.T if C.shape == (self.n, 1) else C, of_c)
        m = C.shape[0]
        found = self._read(of_d, Want(role="d", order=m)).value
        return C, vectors.read(found.T if found.shape == (1, m) else found, of_d, m)

    def mass(self, argument: str, triangle: str | None) -> Explicit:
        """M, or its diagonal."""
        found = self._read(argument, Want(role="M", order=self.n)).value
        if found.shape in ((self.n,), (self.n, 1), (1, self.n)):
            return vectors.read(found.reshape((self.n, 1)), argument)[:, 0]
        return Borrowed(found, argument, triangle).explicit()

    def right_hand_side(self, argument: str | None) -> Array:
        if argument is not None:
            return self.vector(argument, "b")
        ones = np.ones(self.n, vectors.working_type(self.A.dtype))
        b: Array = self.A @ ones
        # If all ones is a null vector, the rounding of this product would be outside the range of A.
        if (
            abs(b) <= core.backward_tolerance(vectors.epsilon(b.dtype)) * (abs(self.A) @ ones.real)
        ).all():
            return np.zeros_like(b)
        # A NaN here came from A, which the solve will say.
        return np.nan_to_num(b)


def _same(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def require_writable(path: str | None, others: list[str | None]) -> None:
    """Refuse a bad output path before any work is done."""
    if path is None:
        return
    folder = os.path.dirname(os.path.realpath(path))
    if any(other is not None and _same(path, _split(other)[0]) for other in others):
        raise ValueError(f"{path}: this would overwrite an input, or another output")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path}: this is not a regular file")
    if not os.path.isdir(folder):
        raise ValueError(f"{path}: its folder does not exist")
    from tempfile import TemporaryFile

    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"{path}: its folder cannot be written to: {error.strerror}") from None


def require_drawable(path: str | None, others: list[str | None]) -> None:
    if path is not None:
        if os.path.splitext(path)[1].lower() not in _PICTURES:
            raise ValueError(
                f"{path}: the name of a picture must end in one of {', '.join(_PICTURES)}"
            )
        require_writable(path, others)
        os.environ.setdefault("MPLBACKEND", "Agg")
        import_module("kantorovich.plot")


def is_plane(A: Explicit, b: Array) -> bool:
    """Whether the iterates can be drawn over the level ellipses."""
    if b.shape != (2,) or "c" in (A.dtype.kind, b.dtype.kind):
        return False
    dense = A @ np.eye(2)
    return bool((dense == dense.T).all() and dense[0, 0] > 0 and np.linalg.det(dense) > 0)


def draw(path: str, runs: Any, plane: tuple[Explicit, Array, Any] | None = None) -> None:
    """The convergence of the runs, and beside it their paths in the `plane` of A and b."""
    plot = import_module("kantorovich.plot")
    if plane is None:
        figure = plot.convergence(runs).figure
    else:
        subplots = import_module("matplotlib.pyplot").subplots
        figure, axes = subplots(1, 2, figsize=(12, 5.5), layout="constrained")
        plot.path(*plane, ax=axes[0])
        plot.convergence(runs, ax=axes[1])
    with replacing(path) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower(), dpi=150)
