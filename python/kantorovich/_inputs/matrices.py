"""The gate for anything matrix-like."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from . import foreign, options, sparse, triangles, vectors
from .types import Array, DType, Explicit, MatrixLike

#: What another order of the terms does to the sum of a row, in units of rounding, at the most.
_ROUNDINGS = 256
_DOUBLE = np.dtype(float)
_COMPRESSED = {sp.csr_array, sp.csr_matrix, sp.csc_array, sp.csc_matrix}
_NATIVE = {np.ndarray, *_COMPRESSED}
_EXPOSED = {
    "csr": ("data", "indptr", "indices"),
    "csc": ("data", "indptr", "indices"),
    "bsr": ("data", "indptr", "indices"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}


class Borrowed:
    """A matrix as the caller gave it: its arrays are taken, its number type is not yet settled.

    Attributes
    ----------
    values : ndarray or None
        The dense matrix, or the values of a sparse one. None for a function.
    indptr, indices : ndarray or None
        As in SciPy. They are unchecked, so only the core may read them.
    """

    values: Array | None = None
    indptr: Array | None = None
    indices: Array | None = None
    by_columns = False
    function: Callable[[Array], Any] | None = None
    #: The product with the columns of an array, if the function has one of its own.
    matmat: Callable[[Array], Any] | None = None
    n: int | None = None
    dtype: DType | None = None

    def __init__(
        self,
        A: MatrixLike,
        name: str = "A",
        triangle: str | None = None,
        threads: int | None = None,
    ) -> None:
        self.given, self.name, self.triangle = A, name, triangle
        if type(A) not in _NATIVE:
            A = foreign.converted(A, name)
        if triangle is not None:
            triangle = options.choice("triangle", triangle, ("upper", "lower"))
            A = self._mirrored(A, triangle, threads)
        if type(A) is not np.ndarray and (type(A) in _NATIVE or sp.issparse(A)):
            self.n = self._order(A.shape)
            # The core checks compressed arrays as they are.
            A = A if A.format in ("csr", "csc") else sparse.private(A, name)
            self.values, self.by_columns = vectors.numeric(A.data, name), A.format == "csc"
            self.indptr, self.indices = sparse.index_arrays(A.indptr, A.indices, self.n, name)
            if self.values.ndim != 1:
                raise ValueError(f"the data of a sparse {name} must be a flat array")
            self.dtype = self.values.dtype
        elif type(A) is not np.ndarray and _is_function(A):
            self.function, self.matmat = getattr(A, "matvec", A), _matmat(A)
            if hasattr(A, "shape"):
                self.n = self._order(tuple(A.shape))
            if getattr(A, "dtype", None) is not None:
                self.dtype = np.dtype(A.dtype)
        else:
            self.values = vectors.numeric(A, name)
            self.n, self.dtype = self._order(self.values.shape), self.values.dtype

    def _order(self, shape: tuple[int, ...]) -> int:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self.name} must be a square matrix, not one of shape {shape}")
        return int(shape[0])

    def _mirrored(self, A: MatrixLike, triangle: str, threads: int | None) -> Explicit:
        if _is_function(A):
            raise TypeError(f"triangle needs the entries of {self.name}, which a function hides")
        if sp.issparse(A):
            self._order(A.shape)
            A = A if A.format in ("csr", "csc") else sparse.private(A, self.name)
            return triangles.of_sparse(A, triangle, self.name, threads)
        array = vectors.numeric(A, self.name)
        self._order(array.shape)
        return triangles.of_dense(array, triangle)

    def type_with(self, first: Array | None = None, *others: Array | None) -> DType:
        """The number type in which to work on these arrays."""
        if self.dtype is _DOUBLE and not others and (first is None or first.dtype is _DOUBLE):
            return _DOUBLE
        types = [array.dtype for array in (first, *others) if array is not None]
        if self.dtype is not None:
            types.append(self.dtype)
        return vectors.working_type(*types) if types else np.dtype(float)

    def order(self) -> int:
        if self.n is None:
            raise TypeError(
                f"the size of {self.name} cannot be told from a bare function. "
                "Wrap it in a scipy.sparse.linalg.LinearOperator"
            )
        return self.n

    def require_order(self, n: int) -> None:
        if self.n is not None and self.n != n:
            raise ValueError(f"{self.name} must have shape {(n, n)}, not {(self.n, self.n)}")

    def explicit(self) -> Explicit:
        """The entries. A sparse matrix is a checked copy, which SciPy can be trusted with."""
        if self.values is None or self.indptr is None or self.indices is None:
            return self.values
        arrays = self.values, self.indices, self.indptr
        return sparse.checked(*arrays, (self.order(),) * 2, self.by_columns, self.name)

    def is_rounded(self) -> bool:
        """Whether some entry changes on its way to floating point."""
        if self.values is None:
            return False
        whole = self.values is self.given or self.indptr is not None
        if whole and self.values.dtype.kind in "fc":
            return False
        return vectors.is_rounded(self.given if self.indptr is None else self.values)

    def sketch(self, *, moduli: bool = False) -> Array:
        """The product of A, or of ``|A|``, with one fixed vector."""
        dtype = self.type_with()
        values = sparse.contiguous(abs(np.asarray(self.values)) if moduli else self.values, dtype)
        probe = np.random.default_rng(0).uniform(0.5, 1, (1, self.order())).astype(dtype)
        general = core.Matrix(values, self.indptr, self.indices, self.by_columns, True)
        return general.multiply(probe, None)

    def has_sketch(self, sketch: Array) -> bool:
        """Whether the two are equal, but for the rounding of sums that are taken in another order."""
        if sketch.shape != (self.n,) or sketch.dtype != self.type_with():
            return False
        slack = _ROUNDINGS * vectors.epsilon(sketch.dtype) * self.sketch(moduli=True).real
        with np.errstate(all="ignore"):
            return bool((abs(self.sketch() - sketch) <= slack).all())

    def is_as_given(self) -> bool:
        """Whether its arrays are the very ones that the caller's container holds now."""
        given = self.given
        if type(given) in _COMPRESSED:
            same_pattern = given.indices is self.indices and given.indptr is self.indptr
            return same_pattern and given.data is self.values and given.shape == (self.n, self.n)
        return given is self.values

    def fingerprint(self, threads: int | None) -> int:
        """A hash of the arrays that are used, and of those that the caller holds."""
        if self.values is None:
            return 0
        used = [self.values] if self.indptr is None else [self.values, self.indptr, self.indices]
        # No one else holds a matrix that was mirrored.
        return fingerprint(self.given, [] if self.triangle else used, threads)


def _held(given: MatrixLike) -> list[Array]:
    """The arrays that a container holds now, or else its contents as arrays."""
    if type(given) in _COMPRESSED:
        return [np.asarray(given.data), np.asarray(given.indptr), np.asarray(given.indices)]
    given = given if type(given) is np.ndarray else foreign.converted(given, "A")
    if type(given) is np.ndarray or not sp.issparse(given):
        return [vectors.numeric(given, "A")]
    given = given if given.format in _EXPOSED else sparse.private(given, "A")
    return [np.asarray(getattr(given, name)) for name in _EXPOSED[given.format]]


def fingerprint(given: MatrixLike, used: list[Any], threads: int | None) -> int:
    """A hash of the arrays `used`, and of those of the caller's container. Most are the same."""
    return core.fingerprint(used + _held(given), threads)


def _is_function(A: MatrixLike) -> bool:
    return hasattr(A, "matvec") or (callable(A) and not hasattr(A, "__array__"))


def _matmat(A: MatrixLike) -> Callable[[Array], Any] | None:
    """SciPy's default is none. It hands `matvec` arrays of shape (n, 1), for which that may be unfit."""
    names = (getattr(getattr(A, name, None), "__qualname__", "") for name in ("matmat", "_matmat"))
    default = tuple(names) == ("LinearOperator.matmat", "LinearOperator._matmat")
    if default or getattr(A, "_CustomLinearOperator__matmat_impl", A) is None:
        return None
    parts = [part for part in getattr(A, "args", ()) if hasattr(part, "matvec")]
    return getattr(A, "matmat", None) if all(map(_matmat, parts)) else None
