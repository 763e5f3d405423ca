"""Rectangular matrices, sparse or not, as the compressed vectors that a factor takes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from . import foreign, sparse, vectors
from .types import Array, DType, Explicit, MatrixLike


class Compressed(NamedTuple):
    """SciPy's ``indptr``, ``indices`` and ``data``. They have been checked."""

    starts: Array
    indices: Array
    values: Array

    def flat(self, dtype: DType) -> "Compressed":
        """With the values as interleaved doubles, for a factor of this type."""
        values = np.ascontiguousarray(self.values, dtype=vectors.doubled(dtype))
        return self._replace(values=values.view(float))

    def parts(self, dtype: DType) -> list["Compressed"]:
        """Itself, flat. For a real factor, complex vectors give their real and imaginary parts."""
        if self.values.dtype.kind != "c" or dtype.kind == "c":
            return [self.flat(dtype)]
        parts = self.values.real, self.values.imag
        return [self._replace(values=part).flat(dtype) for part in parts]


def of(matrix: Explicit) -> Compressed:
    return Compressed(matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uint32), matrix.data)


def _matrix(value: MatrixLike, name: str, n: int, axis: int) -> Explicit:
    """A checked sparse matrix with `n` entries along `axis`. One vector may come as a flat array."""
    value = foreign.converted(value, name)
    value = value if sp.issparse(value) else vectors.numeric(value, name)
    if value.ndim not in (1, 2) or value.shape[min(axis, value.ndim - 1)] != n:
        shape = f"(m, {n})" if axis else f"({n}, k)"
        raise ValueError(f"{name} must have shape ({n},) or {shape}, not {value.shape}")
    dtype = vectors.working_type(value.dtype)
    if sp.issparse(value):
        matrix = sparse.private(value, name)
    else:
        matrix = sp.csr_array(np.atleast_2d(value).astype(dtype, copy=False))
    return matrix.T if value.ndim == 1 and axis == 0 else matrix


def columns(value: MatrixLike, name: str, n: int) -> Compressed:
    return of(_matrix(value, name, n, axis=0).tocsc())


def rows(value: MatrixLike, name: str, n: int) -> Compressed:
    return of(_matrix(value, name, n, axis=1).tocsr())


def own_rows(value: MatrixLike, name: str) -> Explicit:
    """A checked copy in compressed rows, of any width."""
    value = foreign.converted(value, name)
    shape = value.shape if sp.issparse(value) else vectors.numeric(value, name).shape
    return _matrix(value, name, shape[-1] if shape else 1, axis=1).tocsr()


def places(value: MatrixLike, name: str, n: int) -> Compressed:
    """The stored places of a square matrix by rows, each once. Those of an array are its non-zeros."""
    if (shape := np.shape(value := foreign.converted(value, name))) != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, not {shape}")
    matrix = _matrix(value, name, n, axis=1).tocsr()
    matrix.sum_duplicates()
    return of(matrix)._replace(values=np.empty(0))
