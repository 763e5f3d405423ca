"""A matrix or a function in a settled number type."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from . import sparse, vectors
from .matrices import Borrowed
from .types import Array, DType, Explicit

Product = Callable[[Array], Any]


class Blockwise:
    """The caller's product, as a function of the flat real blocks that the core passes.

    Attributes
    ----------
    coarseness, tiniest : float
        The epsilon and the least number of the coarsest type that it has returned, if that is
        coarser than `dtype`.
    """

    coarseness = tiniest = 0.0

    def __init__(
        self, products: tuple[Product, Product | None], name: str, n: int, dtype: DType
    ) -> None:
        (self.matvec, self.matmat), self.name, self.n, self.dtype = products, name, n, dtype

    def __call__(self, flat: Array) -> Array:
        name, n = self.name, self.n
        rows = flat.view(self.dtype).reshape(-1, max(n, 1))
        out = np.empty_like(rows)
        if self.matmat and len(rows) > 1:
            product = vectors.numeric(self.matmat(rows.T), f"what {name} returns")
            if product.shape != rows.T.shape:
                raise ValueError(f"{name} returned shape {product.shape} for {rows.T.shape}")
            self._store(product.T, out)
            return vectors.parts(out)
        for row, target in zip(rows, out, strict=True):
            product = vectors.numeric(self.matvec(row), f"what {name} returns")
            if product.size != n or product.squeeze().ndim > 1:
                raise ValueError(f"{name} returned shape {product.shape} for a vector of {n}")
            self._store(product.reshape(-1), target)
        return vectors.parts(out)

    def _store(self, product: Array, target: Array) -> None:
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{self.name} returned complex numbers. Give it, or b, a complex dtype")
        if product.dtype != self.dtype and product.dtype.kind in "fc":
            limits = np.finfo(product.dtype)
            if limits.eps > max(self.coarseness, vectors.epsilon(self.dtype)):
                self.coarseness, self.tiniest = float(limits.eps), float(limits.smallest_subnormal)
        with np.errstate(over="ignore"):
            target[:] = product


class Operator:
    """Something that the core can multiply by. `of` makes the right kind."""

    native: core.Matrix | core.Function
    #: The entries that the core reads, if it has any.
    values: Array | None = None

    def __init__(self, n: int, dtype: DType, threads: int | None) -> None:
        self.n, self.dtype, self.threads = n, dtype, threads

    @property
    def size(self) -> int:
        """The real numbers in a vector."""
        return 2 * self.n if self.dtype.kind == "c" else self.n

    @staticmethod
    def of(borrowed: Borrowed, dtype: DType, n: int, threads: int | None = None) -> "Operator":
        if borrowed.n != n:
            borrowed.require_order(n)
        if borrowed.function is not None:
            return Function(borrowed.function, n, dtype, threads, borrowed.name, borrowed.matmat)
        return Stored(borrowed, dtype, threads)

    @property
    def symmetric(self) -> bool:
        """Whether it is Hermitian up to rounding. A function is taken to be."""
        return True

    def multiply(self, rows: Array) -> Array:
        """The product with each vector of a block."""
        raise NotImplementedError


class Function(Operator):
    """A matrix of which only products can be had."""

    def __init__(
        self,
        function: Product,
        n: int,
        dtype: DType,
        threads: int | None = None,
        name: str = "A",
        matmat: Product | None = None,
    ) -> None:
        super().__init__(n, dtype, threads)
        self.product = Blockwise((function, matmat), name, n, dtype)
        self.native = core.Function(self.product, np.empty(0, dtype), n)

    def multiply(self, rows: Array) -> Array:
        flat = self.product(vectors.parts(np.array(rows, dtype=self.dtype, order="C")))
        if np.isfinite(rows).all() and not np.isfinite(flat).all():
            raise ValueError(f"{self.product.name} returned NaN or infinity")
        return flat.view(self.dtype).reshape(rows.shape)


class Stored(Operator):
    """A matrix whose entries can be read. The core checks them when they are first surveyed."""

    native: core.Matrix
    values: Array
    _survey: core.Survey | None = None
    _explicit: Explicit = None
    _diagonal: Array | None = None

    def __init__(self, borrowed: Borrowed, dtype: DType, threads: int | None = None) -> None:
        self.n, self.dtype, self.threads = borrowed.n or 0, dtype, threads
        self.borrowed, self.sparse = borrowed, borrowed.indptr is not None
        self.values = sparse.contiguous(borrowed.values, self.dtype)
        self.native = core.Matrix(
            self.values, borrowed.indptr, borrowed.indices, borrowed.by_columns
        )

    @staticmethod
    def made(matrix: Explicit, dtype: DType, threads: int | None = None) -> "Stored":
        """One of the library's own matrices."""
        return Stored(
            Borrowed(matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()), dtype, threads
        )

    @property
    def entries(self) -> int:
        return self.values.size

    @property
    def survey(self) -> core.Survey:
        """Asking for it also puts the entries in order, in a copy if need be."""
        while self._survey is None:
            if (survey := self.native.survey(self.threads)).canonical:
                self._survey = survey
            else:
                clean = self.explicit()
                clean.sum_duplicates()
                Stored.__init__(self, Borrowed(clean), self.dtype, self.threads)
        return self._survey

    @property
    def symmetric(self) -> bool:
        return self.survey.symmetric

    def general(self) -> core.Matrix:
        """What multiplies by every entry as given, assuming no symmetry."""
        exact, held = self.survey.asymmetry == 0, self.borrowed
        return (
            self.native
            if exact
            else core.Matrix(self.values, held.indptr, held.indices, held.by_columns, True)
        )

    def multiply(self, rows: Array) -> Array:
        block = np.ascontiguousarray(rows, dtype=self.dtype)
        return self.general().multiply(block, self.threads).reshape(rows.shape)

    def explicit(self) -> Explicit:
        """The entries as a NumPy or SciPy array. Do not change it."""
        if self._explicit is None:
            matrix: Explicit = self.borrowed.explicit() if self.sparse else self.values
            if self.sparse:
                matrix.data = matrix.data.astype(self.dtype, copy=False)
            self._explicit = matrix
        return self._explicit

    def corner(self, order: int) -> Array:
        """The leading block as a dense array, or its transpose. The rest is not copied."""
        indptr, indices = self.borrowed.indptr, self.borrowed.indices
        if indptr is None or indices is None:
            return self.values[:order, :order]
        starts = np.array(indptr[: order + 1])
        arrays = self.values[: starts[-1]], indices[: starts[-1]], starts
        lines = sparse.checked(*arrays, (len(starts) - 1, self.n), False, self.borrowed.name)
        return np.asarray(lines[:, :order].toarray())

    def like(self, matrix: Explicit) -> "Stored":
        """Another matrix with the same number type."""
        return Stored.made(matrix, self.dtype, self.threads)

    @cached_property
    def _symmetric_part(self) -> "Stored | None":
        arrays = self.native.symmetric_part(self.threads) if self.survey.asymmetry else None
        shape = self.n, self.n
        if arrays is None:
            return None
        return self.like(sp.csr_array(arrays, shape) if self.sparse else arrays[0].reshape(shape))

    def to_factorise(self) -> "Stored":
        """The matrix itself if either triangle will do, or else its symmetric part, rounded."""
        return self._symmetric_part or self

    def by_rows(self) -> "Stored":
        if not self.sparse and self.values.flags.f_contiguous and not self.survey.asymmetry:
            return self.like(self.values.T) if self.dtype.kind == "f" else self
        return self.like(self.explicit()) if self.borrowed.by_columns else self

    def diagonal(self) -> Array:
        """Do not change it."""
        if self._diagonal is None:
            self._diagonal = self.general().diagonal(self.threads)
        return self._diagonal

    def equilibration(self) -> Array:
        """Powers of two S, one for each unknown, for which SAS has its diagonal in [1, 4)."""
        return self.native.equilibration(self.threads)[:: 2 if self.dtype.kind == "c" else 1]

    def with_diagonal(self, diagonal: Array) -> "Stored":
        """A copy in which the diagonal is exactly this."""
        if self.sparse:
            old = self.diagonal()
            rest = self.explicit() - sp.diags_array(old)
            return self.like(rest + sp.diags_array(diagonal.astype(self.dtype)))
        matrix = self.values.copy()
        np.fill_diagonal(matrix, diagonal)
        return self.like(matrix)
