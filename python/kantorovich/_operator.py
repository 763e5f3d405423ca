"""The gate for anything matrix-like, and the operator that comes out of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _columns, _sparse
from . import _kantorovich as core
from ._typing import Array, DType, Explicit, MatrixLike

#: Asymmetry up to this, relative to √(a_ii a_jj), is rounding. It admits a matrix that was once
#: computed in single precision.
ASYMMETRY = 4e-6
#: The repacked layout indexes with 32 bits.
_MAX_REPACKED = 2**31 - 1
#: Below this many entries a product is too quick for any layout to matter.
_MIN_REPACKED = 1000
#: Repacking costs about this many products on the caller's arrays.
_REPACK_COST = 8
#: With asymmetry of no more units of rounding than this, a repacked copy may hold one triangle.
_MIRRORED = 4


class Source:
    """A matrix as the caller gave it: its container is known, its number type not yet settled."""

    __slots__ = ("dtype", "function", "matrix", "n", "name")

    def __init__(self, A: MatrixLike, name: str = "A") -> None:
        self.name = name
        self.matrix: Explicit = None
        self.function: Callable[[Array], Any] | None = None
        self.n: int | None = None
        self.dtype: DType | None = None
        if sp.issparse(A):
            self.n = self._order(A.shape)
            self.matrix = _sparse.compressed(A, name)
            self.dtype = _columns.numeric(self.matrix.data, name).dtype
        elif hasattr(A, "matvec") or (callable(A) and not hasattr(A, "__array__")):
            self.function = getattr(A, "matvec", A)
            if hasattr(A, "shape"):
                self.n = self._order(tuple(A.shape))
            if getattr(A, "dtype", None) is not None:
                self.dtype = np.dtype(A.dtype)
        else:
            self.matrix = _columns.numeric(A, name)
            self.n, self.dtype = self._order(self.matrix.shape), self.matrix.dtype

    def _order(self, shape: tuple[int, ...]) -> int:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self.name} must be a square matrix, not one of shape {shape}")
        return int(shape[0])

    def type_with(self, *arrays: Array | None) -> DType:
        """The number type in which to work on these arrays."""
        types = [array.dtype for array in arrays if array is not None]
        if self.dtype is not None:
            types.append(self.dtype)
        return _columns.working_type(*types) if types else np.dtype(float)

    def order(self) -> int:
        if self.n is None:
            raise TypeError(
                f"the size of {self.name} cannot be told from a bare function. "
                "Wrap it in a scipy.sparse.linalg.LinearOperator"
            )
        return self.n

    def operator(self, dtype: DType, n: int, threads: int, repack: bool = False) -> "Operator":
        if self.n is not None and self.n != n:
            raise ValueError(f"{self.name} must have shape {(n, n)}, not {(self.n, self.n)}")
        if self.function is not None:
            return Operator(_blockwise(self.function, self.name, n, dtype), n, dtype, threads)
        try:
            return Stored(self.matrix, dtype, threads, repack)
        except ValueError as error:
            if self.name == "A":
                raise
            raise ValueError(f"in {self.name}: {error}") from None


def _blockwise(
    function: Callable[[Array], Any], name: str, n: int, dtype: DType
) -> Callable[[Array], Array]:
    """The caller's product, as a function of the flat real blocks that the core passes."""

    def multiply(flat: Array) -> Array:
        rows = flat.view(dtype).reshape(-1, max(n, 1))
        out = np.empty_like(rows)
        for row, target in zip(rows, out, strict=True):
            product = _columns.numeric(function(row), f"what {name} returns")
            if product.size != n or product.squeeze().ndim > 1:
                raise ValueError(f"{name} returned shape {product.shape} for a vector of {n}")
            if product.dtype.kind == "c" and dtype.kind != "c":
                raise TypeError(f"{name} returned complex numbers. Give it, or b, a complex dtype")
            with np.errstate(over="ignore"):
                target[:] = product.reshape(-1)
        return _columns.parts(out)

    return multiply


class Operator:
    """Something that the core can multiply by, in a settled number type."""

    #: Whether it is Hermitian up to rounding. A function is taken to be.
    symmetric = True

    def __init__(self, native: Any, n: int, dtype: DType, threads: int) -> None:
        self.native, self.n, self.dtype, self.threads = native, n, dtype, threads
        #: The real numbers in a vector.
        self.size = 2 * n if dtype.kind == "c" else n

    def multiply(self, rows: Array) -> Array:
        """The product with each vector of a block."""
        flat = _columns.parts(np.ascontiguousarray(rows, dtype=self.dtype))
        product = core.apply(self.exact_native(), flat, self.size, self.threads)
        return product.view(self.dtype).reshape(rows.shape)

    def exact_native(self) -> Any:
        """What multiplies by every entry as given, assuming no symmetry."""
        return self.native


class Stored(Operator):
    """A matrix whose entries can be read. They are finite, and its structure is sound."""

    def __init__(
        self,
        matrix: Explicit,
        dtype: DType,
        threads: int,
        repack: bool = False,
        survey: core.Survey | None = None,
    ) -> None:
        super().__init__(None, matrix.shape[0], dtype, threads)
        self.sparse, self.repack = not isinstance(matrix, np.ndarray), repack
        self._borrow(matrix)
        self.survey = survey or self._bind(False, None).survey(threads)
        if survey is None and not self.survey.canonical:
            clean = self.explicit().copy()
            clean.sum_duplicates()
            self._borrow(clean)
            self.survey = self._bind(False, None).survey(threads)
        self.exactly_symmetric = self.survey.asymmetry[0] == 0
        self.symmetric = self.survey.asymmetry[0] <= ASYMMETRY
        delay = None
        if (
            repack
            and self.sparse
            and _MIN_REPACKED <= self.entries <= _MAX_REPACKED
            and (self.symmetric or not self.by_columns)
        ):
            delay = _REPACK_COST if self.is_dominant() else 0
        self.native = self._bind(not self.symmetric, delay)

    @staticmethod
    def fingerprint(matrix: Explicit, dtype: DType, threads: int) -> list[int]:
        """Hashes of the values, then of the two index arrays."""
        sparse = not isinstance(matrix, np.ndarray)
        values = _sparse.contiguous(np.asarray(matrix.data) if sparse else matrix, dtype)
        indices = _sparse.index_arrays(matrix, "A") if sparse else None
        return core.Matrix(values, indices, dtype.char, False, False, None).fingerprint(threads)

    def _borrow(self, matrix: Explicit) -> None:
        self.by_columns = self.sparse and matrix.format == "csc"
        self.indices = _sparse.index_arrays(matrix, "A") if self.sparse else None
        self.values = _sparse.contiguous(
            np.asarray(matrix.data) if self.sparse else matrix, self.dtype
        )
        if self.sparse and self.values.ndim != 1:
            raise ValueError("the data of a sparse A must be a flat array")
        self.entries = self.values.size

    def _bind(self, general: bool, delay: int | None) -> core.Matrix:
        repack = None
        if delay is not None:
            repack = delay, self.survey.asymmetry[0] <= _MIRRORED * _columns.epsilon(self.dtype)
        return core.Matrix(
            self.values, self.indices, self.dtype.char, self.by_columns, general, repack
        )

    def is_dominant(self) -> bool:
        """Whether the diagonal dominates enough to bring any method home in a few steps."""
        return self.sparse and self.survey.dominance < 0.25

    def exact_native(self) -> core.Matrix:
        return self._bind(not self.exactly_symmetric, None)

    def explicit(self) -> Explicit:
        """The entries as a NumPy or SciPy array. It shares the caller's memory: do not change it."""
        if self.indices is None:
            return self.values
        starts, indices = self.indices
        arrays = (self.values[: starts[-1]], indices[: starts[-1]], starts)
        return (sp.csc_array if self.by_columns else sp.csr_array)(arrays, shape=(self.n, self.n))

    def like(self, matrix: Explicit) -> "Stored":
        """Another matrix with the same number type and settings."""
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.tocsr()
        return Stored(matrix, self.dtype, self.threads, self.repack)

    def by_rows(self) -> "Stored":
        return self.like(self.explicit()) if self.by_columns else self

    def diagonal(self) -> Array:
        return self.exact_native().diagonal(self.threads)

    def with_diagonal(self, diagonal: Array) -> "Stored":
        """A copy in which the diagonal is exactly this."""
        if self.sparse:
            rest = self.explicit() - sp.diags_array(self.diagonal())
            return self.like(rest + sp.diags_array(diagonal.astype(self.dtype)))
        matrix = self.values.copy()
        np.fill_diagonal(matrix, diagonal)
        return self.like(matrix)

    def renumbered(self, order: Array) -> "Stored":
        """A copy whose unknown k is this one's ``order[k]``. Its survey is this one's."""
        _, starts, indices, values = self.native.permuted(order, self.threads)
        matrix = sp.csr_array((values, indices, starts), shape=(self.n, self.n))
        return Stored(matrix, self.dtype, self.threads, self.repack, self.survey)
