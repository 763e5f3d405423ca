"""One rank's rows of a matrix: its own block, and the couplings of its border to other ranks' unknowns,
which are its *ghosts*.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from .. import _kantorovich as core
from .._inputs import sparse, triangles, vectors
from .._inputs.operators import Stored
from .._inputs.types import Array, DType, MatrixLike
from ._group import Group


def _offsets(group: Group, matrix: sp.csr_array) -> Array:
    """The first row of each rank, and the order."""
    shapes = group.gather(matrix.shape)
    offsets = np.cumsum([0] + [shape[0] for shape in shapes])
    for rank, shape in enumerate(shapes):
        if shape[1] != offsets[-1]:
            raise ValueError(
                f"A_rows has shape {shape} on rank {rank}, but the ranks hold {offsets[-1]} rows in all"
            )
    return offsets


def _transposed(group: Group, offsets: Array, matrix: sp.csr_array) -> sp.csr_array:
    """This rank's rows of the transpose."""
    entries, first = sp.coo_array(matrix), int(offsets[group.rank])
    order = np.argsort(entries.col, kind="stable")
    i, j, values = entries.col[order], entries.row[order] + np.int64(first), entries.data[order]
    cuts = np.searchsorted(i, offsets[1:-1])
    parcels = list(zip(*(np.split(part, cuts) for part in (i, j, values)), strict=True))
    i, j, values = map(np.concatenate, zip(*group.exchange(parcels), strict=True))
    return sp.csr_array((values, (i - np.int64(first), j)), shape=matrix.shape)


def read(group: Group, A_rows: MatrixLike, triangle: str | None, threads: int) -> "Rows":
    if not sp.issparse(A_rows):
        A_rows = vectors.numeric(A_rows, "A_rows")
    if len(A_rows.shape) != 2:
        raise ValueError(f"A_rows must be a matrix, not of shape {A_rows.shape}")
    matrix = sp.csr_array(sparse.private(A_rows, "A_rows") if sp.issparse(A_rows) else A_rows)
    offsets = _offsets(group, matrix)
    dtypes = [dtype for dtype, n in group.gather((matrix.dtype, matrix.shape[0])) if n]
    matrix = matrix.astype(vectors.working_type(*dtypes or [matrix.dtype]), copy=False)
    matrix.sum_duplicates()
    if triangle is not None:
        side, k = (sp.triu, 1) if triangle == "upper" else (sp.tril, -1)
        kept, strict = (side(matrix, offsets[group.rank] + d, "csr") for d in (0, k))
        if not group.any(strict.data.any()):
            triangles.suspect(triangle, (matrix - kept).data)
        matrix = sp.csr_array(kept + _transposed(group, offsets, strict).conj())
    for at in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        i = offsets[group.rank] + np.searchsorted(matrix.indptr, at, side="right") - 1
        kind = "NaN" if np.isnan(matrix.data[at]) else "infinite"
        raise ValueError(f"A[{i}, {matrix.indices[at]}] is {kind}")
    return Rows(group, matrix, threads)


def _renumbered(columns: Array) -> tuple[Array, Array]:
    """The distinct columns in order, and the place of each column among them."""
    if not len(columns) or (span := columns.max() - columns.min() + 1) > 8 * len(columns):
        return np.unique(columns, return_inverse=True)
    used, shifted = np.zeros(span, bool), columns - columns.min()
    used[shifted] = True
    return np.flatnonzero(used) + columns.min(), np.cumsum(used, dtype=columns.dtype)[shifted] - 1


class Couplings(NamedTuple):
    """As the core takes them: compressed rows for the border, with a column for each ghost."""

    border: Array
    starts: Array
    ghosts: Array
    values: Array
    partners: Array
    numbers: Array


class Rows:
    """What the core is lent. `matrix` has global column numbers, and may be changed.

    A rank without rows is given one unknown that nothing is coupled to, so that it needs no case of
    its own in any loop.
    """

    def __init__(self, group: Group, matrix: sp.csr_array, threads: int) -> None:
        self.group, self.dtype, self.n, self.threads = group, matrix.dtype, matrix.shape[0], threads
        self.offsets = _offsets(group, matrix)
        self.first, self.total = int(self.offsets[group.rank]), int(self.offsets[-1])
        block, outer = self._split(matrix)
        # A diagonal entry lies within the spectrum, which the idle unknown then leaves as it is.
        idle = max(group.gather(abs(block.diagonal()).max(initial=0.0))) or 1.0
        #: The block for SciPy, and the same arrays for the core.
        self.inner = block if self.n else sp.csr_array([[idle]], dtype=self.dtype)
        self.block = Stored.made(self.inner, self.dtype, threads)
        self._plan(self._pair(outer))

    def _split(self, matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
        matrix.sum_duplicates()
        columns = matrix.indices
        own = (columns >= self.first) & (columns < self.first + self.n)
        at = np.flatnonzero(~own)
        before = np.searchsorted(at, matrix.indptr).astype(matrix.indptr.dtype)
        inner = matrix.data[own], columns[own] - self.first, matrix.indptr - before
        outer = sp.csr_array((matrix.data[at], columns[at], before), matrix.shape)
        outer.eliminate_zeros()
        return sp.csr_array(inner, shape=(self.n, self.n)), outer

    def _pair(self, outer: sp.csr_array) -> sp.csr_array:
        """Finds the partners, and stores a zero where only they have an entry."""
        back = _transposed(self.group, self.offsets, outer)
        if not all(map(np.array_equal, (outer.indptr, outer.indices), (back.indptr, back.indices))):
            both = sp.csr_array((outer != 0) + (back != 0))
            places = both.nonzero()
            outer, back = (
                sp.csr_array((np.ravel(one[places]), both.indices, both.indptr), both.shape)
                for one in (outer, back)
            )
        self._partners = outer.data if np.array_equal(outer.data, back.data) else back.data
        return outer

    def _plan(self, outer: sp.csr_array) -> None:
        """Tell each neighbour which of its unknowns are needed here."""
        self.ghosts, columns = _renumbered(outer.indices)
        self.border = np.flatnonzero(np.diff(outer.indptr))
        starts = np.r_[outer.indptr[self.border], outer.indptr[-1:]]
        shape = len(self.border), len(self.ghosts)
        self.coupling = sp.csr_array((outer.data, columns, starts), shape=shape)
        self.sent = np.empty(0, np.uintp)
        going, coming = core.halo(self, self.offsets.tolist(), self.ghosts.astype(np.uintp))
        self.sent = np.concatenate(going).astype(np.uintp)
        #: For each neighbour, its part of the ghosts, and of those that are sent.
        self.incoming, self.outgoing = (
            {r: slice(ends[r], ends[r + 1]) for r in np.flatnonzero(np.diff(ends)).tolist()}
            for ends in (np.cumsum([0, *coming]), np.cumsum([0, *map(len, going)]))
        )

    def couplings(self, dtype: DType) -> Couplings:
        own = self.coupling
        if own.nnz > np.iinfo(np.int32).max:
            raise ValueError(
                "a rank's rows may have fewer than 2**31 entries in other ranks' columns"
            )
        return Couplings(
            border=self.border.astype(np.uintp),
            starts=own.indptr.astype(np.uint32),
            ghosts=own.indices.astype(np.uint32),
            values=np.asarray(own.data, dtype),
            partners=np.asarray(self._partners, dtype),
            numbers=self.ghosts.astype(np.uintp),
        )

    def start(self, table: Array) -> None:
        """Starts to send a table that has a row for each of `sent`."""
        comm, self._sending = self.group.comm, table
        self._received = got = np.empty((len(self.ghosts), *table.shape[1:]), table.dtype)
        self._requests = [comm.Irecv(got[span], r) for r, span in self.incoming.items()]
        self._requests += [comm.Isend(table[span], r) for r, span in self.outgoing.items()]

    def finish(self) -> Array:
        """The same table for the ghosts."""
        MPI.Request.Waitall(self._requests)
        return self._received

    def of_ghosts(self, values: Array) -> Array:
        """The neighbours' values at this rank's ghosts."""
        table = np.ascontiguousarray(values[self.sent])
        self.group.sum()
        self.start(table)
        return self.finish()

    def extended(self) -> sp.csr_array:
        """The block with the ghosts as further columns."""
        own, starts = self.coupling, np.zeros(self.block.n + 1, self.coupling.indptr.dtype)
        starts[self.border + 1] = np.diff(own.indptr)
        arrays = own.data, own.indices, starts.cumsum(dtype=starts.dtype)
        outer = sp.csr_array(arrays, (self.block.n, len(self.ghosts)))
        return sp.csr_array(sp.hstack([self.inner, outer], format="csr"))

    def with_entries(self, extended: sp.csr_array) -> "Rows":
        """Those of another matrix, whose rows are `extended` as these are."""
        rows, columns = extended[: self.n], np.r_[self.first + np.arange(self.block.n), self.ghosts]
        arrays = rows.data, columns[rows.indices], rows.indptr
        return Rows(self.group, sp.csr_array(arrays, (self.n, self.total)), self.threads)
