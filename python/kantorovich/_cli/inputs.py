"""The files that a command reads and writes."""

import math
import os
import re
from importlib import import_module
from typing import Any

import numpy as np

from .. import gallery, read
from .._files.writing import replacing
from .._inputs import vectors
from .._inputs.matrices import Borrowed
from .._inputs.types import Array, Explicit

GALLERY = "poisson1d, poisson2d, poisson3d (with :SIDE, as in poisson2d:300), two_by_two"
_SIDES = {1: 100, 2: 32, 3: 16}
_PICTURES = (".png", ".svg", ".pdf")


def matrix(name: str, triangle: str | None) -> Explicit:
    """A file, or else a problem of the gallery."""
    if not os.path.lexists(name):
        if grid := re.fullmatch(r"poisson(?:([123])d)?(?::(\d+))?", name):
            axes = int(grid[1] or 2)
            return gallery.poisson(*[int(grid[2] or _SIDES[axes])] * axes)
        if name == "two_by_two":
            return gallery.two_by_two()[0]
        raise ValueError(f"{name}: no such file, and not one of {GALLERY}")
    found = read(name)
    return Borrowed(
        found.reshape(1, 1) if found.shape == (1,) else found, name, triangle
    ).explicit()


def vector(name: str, n: int) -> Array:
    """A single row or column has one dimension."""
    found = read(name)
    found = found.T if found.shape == (1, n) else found
    array = vectors.read(found, name, n)
    return array[:, 0] if array.shape == (n, 1) else array


def right_hand_side(A: Explicit, name: str | None) -> Array:
    if name is not None:
        return vector(name, A.shape[0])
    b: Array = A @ np.ones(A.shape[0], vectors.working_type(A.dtype))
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
    if any(other is not None and _same(path, other) for other in others):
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


def draw(path: str | None, runs: Any) -> None:
    if path is not None:
        figure = import_module("kantorovich.plot").convergence(runs).figure
        with replacing(path) as file:
            figure.savefig(file, format=os.path.splitext(path)[1][1:].lower(), dpi=150)


def jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if hasattr(value, "_asdict"):
        return jsonable(value._asdict())
    return None if isinstance(value, float) and not math.isfinite(value) else value
