"""Any SciPy sparse container as compressed rows or columns.

SciPy's conversions trust their indices, and crash on bad ones, so these are checked first.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _memory
from ._typing import Array, Explicit


def _require_indices(indices: Any, limit: int, name: str, what: str) -> None:
    if not isinstance(indices, np.ndarray) or indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise ValueError(f"the {what} of {name} must be a one-dimensional array of integers")
    if indices.size and not 0 <= int(indices.min()) <= int(indices.max()) < limit:
        worst = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(f"{name} has {worst} among its {what}, which is out of range")


def _require_compressed(matrix: Explicit, lines: int, width: int, name: str) -> None:
    starts = matrix.indptr
    _require_indices(starts, len(matrix.data) + 1, name, "indptr")
    if len(starts) != lines + 1 or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise ValueError(f"the indptr of {name} must rise from 0 through {lines + 1} entries")
    if np.shape(matrix.indices) != (len(matrix.data),):
        raise ValueError(f"{name} has different numbers of indices and values")
    _require_indices(matrix.indices[: starts[-1]], width, name, "indices")


def compressed(matrix: Explicit, name: str, *, checked: bool = False) -> Explicit:
    """CSR and CSC as they are, since the core checks them, and any other format as CSR."""
    kind, shape = matrix.format, matrix.shape
    if kind in ("csr", "csc"):
        if checked:
            lines, width = (1, *shape)[-2:]
            _require_compressed(
                matrix, *((lines, width) if kind == "csr" else (width, lines)), name
            )
        return matrix
    _memory.require(8 * shape[0], f"{name} as compressed rows")
    if kind == "coo":
        coordinates = getattr(matrix, "coords", None) or (matrix.row, matrix.col)
        for indices, limit in zip(coordinates, shape, strict=True):
            _require_indices(indices, limit, name, "coordinates")
            if indices.shape != matrix.data.shape:
                raise ValueError(f"{name} has different numbers of coordinates and values")
    elif kind == "bsr":
        if matrix.data.ndim != 3 or 0 in matrix.blocksize or any(np.mod(shape, matrix.blocksize)):
            raise ValueError(f"the blocks of {name} do not tile it")
        height, width = matrix.blocksize
        _require_compressed(matrix, shape[0] // height, shape[1] // width, name)
    elif kind == "dia":
        matrix = sp.dia_array((matrix.data, matrix.offsets), shape=shape)
    elif kind == "lil":
        lengths = [len(row) for row in matrix.rows]
        if len(lengths) != shape[0] or lengths != [len(row) for row in matrix.data]:
            raise ValueError(f"the rows of {name} do not match its values")
    return compressed(matrix.tocsr(), name, checked=checked)


def index_arrays(matrix: Explicit, name: str) -> tuple[Array, Array]:
    """`indptr` and `indices` in one type that the core can borrow."""
    starts, indices = np.asarray(matrix.indptr), np.asarray(matrix.indices)
    if starts.shape != (matrix.shape[0] + 1,):
        raise ValueError(
            f"the indptr of {name} must have {matrix.shape[0] + 1} entries, not {starts.size}"
        )
    if indices.ndim != 1 or starts.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        raise ValueError(f"the indptr and indices of {name} must be flat arrays of integers")
    kind = np.int32 if starts.dtype == indices.dtype == np.int32 else np.int64
    return contiguous(starts, kind), contiguous(indices, kind)


def contiguous(array: Array, dtype: Any) -> Array:
    """`array` itself if the core can borrow it, and else a copy that it can."""
    flags = array.flags
    if array.dtype == dtype and flags.aligned and (flags.c_contiguous or flags.f_contiguous):
        return array
    _memory.require(array.size * np.dtype(dtype).itemsize, "a contiguous copy of the matrix")
    return np.array(array, dtype=dtype, order="F" if flags.f_contiguous else "C")
