"""From the listed entries of a file to a matrix."""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs import sparse
from .._inputs.types import Array, Explicit
from .text import FormatError


def mirrored(values: Array, symmetry: str) -> Array:
    return (
        -values
        if symmetry == "skew-symmetric"
        else values.conj()
        if symmetry == "hermitian"
        else values
    )


def numbers(found: Any) -> Explicit:
    """An array that another library read, once it is known to be sound."""
    if sp.issparse(found):
        return sp.csr_array(sparse.private(found, "the matrix"))
    if found.dtype.kind not in "biufc":
        raise FormatError(f"it holds {found.dtype}, not numbers")
    return found


def array_of(listed: list[Any], line_of: Callable[[int], int]) -> Array:
    """The numbers of a text: in floating point, or as integers if `text.unrounded` kept one whole."""
    if int not in set(map(type, listed)):
        return np.array(listed)
    if all(type(v) is int or (type(v) is float and v.is_integer()) for v in listed):
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= min(listed) and max(listed) <= np.iinfo(kind).max:
                return np.array([int(v) for v in listed], kind)
    k = next(k for k, value in enumerate(listed) if type(value) is int)
    raise FormatError(
        f"floating point cannot hold the whole number {listed[k]}, and no integer type holds all "
        "the numbers. Give it a decimal point to have it rounded",
        line_of(k),
    )


def are_indices(values: Array) -> bool:
    return bool(((values >= 0) & (values < 2**53) & (values == np.floor(values))).all())


def optional(module: str, what: str, otherwise: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise FormatError(
            f"it is {what}, which needs {module}: pip install 'kantorovich[files]', or {otherwise}"
        ) from None


def require_room(size: float, shape: tuple[int, ...], line: int | None = None) -> None:
    if size > 2**26 and size > core.available_memory():
        described = " by ".join(map(str, shape))
        raise FormatError(
            f"a size of {described} needs {core.describe_bytes(size)} of memory", line
        )


def assemble(
    shape: tuple[int, int],
    entries: tuple[Array, Array, Array],
    symmetry: str,
    line_of: Callable[[int], int | None],
) -> sp.csr_array:
    """The matrix of zero-based `entries`. A symmetric file may list either side of each pair."""
    i, j, values = entries
    outside = (i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1])
    if outside.any():
        k = int(np.argmax(outside))
        raise FormatError(
            f"index ({i[k] + 1}, {j[k] + 1}) is out of range for {shape[0]} by {shape[1]}",
            line_of(k),
        )
    if symmetry != "general":
        below, above = i > j, i < j
        if below.any() and above.any():
            places = np.maximum(i, j).astype(np.int64) * shape[0] + np.minimum(i, j)
            twice = np.flatnonzero(above & np.isin(places, places[below]))
            if twice.size:
                k = int(twice[0])
                raise FormatError(
                    f"the file is marked {symmetry} but lists both ({i[k] + 1}, {j[k] + 1}) and "
                    f"({j[k] + 1}, {i[k] + 1}). Mark it general, or keep one triangle",
                    line_of(k),
                )
        off = below | above
        i, j, values = (
            np.r_[i, j[off]],
            np.r_[j, i[off]],
            np.r_[values, mirrored(values[off], symmetry)],
        )
    kind = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    return sp.csr_array(
        (values, (i.astype(kind, copy=False), j.astype(kind, copy=False))), shape=shape
    )


def as_array(reader: Callable[..., object]) -> dict[str, bool]:
    """The keyword that asks one of SciPy's readers for a sparse array. Newer versions warn without
    it, and older ones do not know it.
    """
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}
