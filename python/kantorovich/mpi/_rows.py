"""One rank's rows of the matrix: its own block, and the halo that couples it to its neighbours."""

import os
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from .. import _kantorovich as core
from .._inputs import sparse, vectors
from .._inputs.operators import Stored
from .._inputs.types import Array, DType, Explicit, MatrixLike
from .._results.errors import NotPositiveDefiniteError, NotSymmetricError
from ._agreement import together


def read(A_rows: MatrixLike) -> sp.csr_array:
    if not sp.issparse(A_rows):
        A_rows = vectors.numeric(A_rows, "A_rows")
    if len(A_rows.shape) != 2:
        raise ValueError(f"A_rows must be a matrix, not of shape {A_rows.shape}")
    rows = sp.csr_array(sparse.private(A_rows, "A_rows") if sp.issparse(A_rows) else A_rows)
    vectors.working_type(rows.dtype)
    return rows


def shared_threads(comm: MPI.Intracomm) -> int:
    """A limit that was stated, or else this rank's share of its host's cores."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    rivals = sum(bool(mine & other) for other in host.allgather(mine))
    host.Free()
    stated = os.environ.get("RAYON_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
    limited = stated or core.default_threads() != core.cores()
    return core.default_threads() if limited else max(core.cores() // rivals, 1)


def _renumbered(columns: Array) -> tuple[Array, Array]:
    """The distinct columns in order, and the place of each column among them."""
    if not len(columns) or (span := columns.max() - columns.min() + 1) > 8 * len(columns):
        return np.unique(columns, return_inverse=True)
    used, shifted = np.zeros(span, bool), columns - columns.min()
    used[shifted] = True
    return np.flatnonzero(used) + columns.min(), np.cumsum(used, dtype=columns.dtype)[shifted] - 1


def _imbalance(couplings: sp.coo_array, first: int) -> int:
    """A sum of hashes, in which two entries that mirror each other exactly cancel modulo 2⁶⁴."""
    i, j = couplings.row.astype(np.uint64) + np.uint64(first), couplings.col.astype(np.uint64)
    upper = (
        np.where(i < j, couplings.data, couplings.data.conj()).astype(
            vectors.doubled(couplings.dtype)
        )
        + 0
    )
    words = upper.view(np.uint64).reshape(len(i), upper.itemsize // 8).T
    hashes = np.zeros(len(i), np.uint64)
    for word in (np.minimum(i, j), np.maximum(i, j), *words, np.uint64(0)):
        hashes += word
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return int(np.where(i < j, hashes, -hashes).sum())


class Rows:
    """The core calls `start`, `finish`, `sum` and `defer`, and reads the rank's place and halo.

    A rank without rows is given one unknown that nothing is coupled to, so that it needs no case of
    its own in any loop. To `repair` is to allow identity rows whose columns were left in. Those
    columns join the halo, so the block stays symmetric. A matrix that is `derived` from another
    rank's rows is not checked, and shares their failure.
    """

    #: This rank's first error in the present solve. It goes on with NaN until every rank knows.
    failures: list[BaseException]

    def __init__(
        self,
        comm: MPI.Intracomm,
        matrix: sp.csr_array,
        dtype: DType,
        threads: int,
        *,
        repair: bool = False,
        derived: "Rows | None" = None,
    ) -> None:
        self.comm, self.dtype, self.n = comm, dtype, matrix.shape[0]
        self.failures = derived.failures if derived else []
        shapes = comm.allgather(matrix.shape)
        self.offsets = np.cumsum([0] + [shape[0] for shape in shapes])
        self.first, self.total = int(self.offsets[comm.rank]), int(self.offsets[-1])
        for rank, shape in enumerate(shapes):
            if shape[1] != self.total:
                raise ValueError(
                    f"A_rows has shape {shape} on rank {rank}, but the ranks hold {self.total} rows in all"
                )
        with together(comm):
            block, outer = self._split(matrix, repair)
            self.diagonal = diagonal = block.diagonal().real
            if self.n and diagonal.min() <= 0:
                raise NotPositiveDefiniteError(
                    f"A is not positive definite: its diagonal holds {diagonal.min():.6g} "
                    f"in row {self.first + np.argmin(diagonal)}"
                )
        ends = [
            e for e in comm.allgather((diagonal.min(), diagonal.max()) if self.n else None) if e
        ] or [(1.0, 1.0)]
        self.magnitude = (
            float(min(e[0] for e in ends)) ** 0.5 * float(max(e[1] for e in ends)) ** 0.5
        )
        with together(comm):
            #: The block for SciPy, and the same arrays for the core.
            self.inner = (block if self.n else sp.csr_array([[ends[0][0]]])).astype(
                dtype, copy=False
            )
            self.inner.sum_duplicates()
            self.block = Stored.made(self.inner, dtype, threads)
            self.size, survey = self.block.size, self.block.survey
            if not (derived or survey.symmetric):
                i, j = survey.asymmetric_row, survey.asymmetric_column
                raise self._asymmetry(self.first + i, self.first + j, block[i, j], block[j, i])
        self._plan(outer)
        #: The identity rows of all ranks, if their columns make A unsymmetric.
        self.identity_rows = 0
        if not derived:
            couplings = sp.coo_array(outer)
            if comm.allreduce(_imbalance(couplings, self.first)) % 2**64:
                self._require_mirrored(couplings, diagonal)

    def derive(self, matrix: sp.csr_array, dtype: DType | None = None) -> "Rows":
        return Rows(self.comm, matrix, dtype or self.dtype, self.block.threads or 1, derived=self)

    def _split(self, matrix: sp.csr_array, repair: bool) -> tuple[sp.csr_array, sp.csr_array]:
        for k in np.flatnonzero(~np.isfinite(matrix.data[: matrix.nnz]))[:1]:
            i = self.first + np.searchsorted(matrix.indptr, k, side="right") - 1
            raise ValueError(
                f"A[{i}, {matrix.indices[k]}] is {'NaN' if np.isnan(matrix.data[k]) else 'infinite'}"
            )
        columns = matrix.indices[: matrix.nnz]
        apart = (columns < self.first) | (columns >= self.first + self.n)
        #: The rows that hold only their diagonal.
        self.fixed = np.zeros(self.n, bool)
        if repair:
            nonzero = matrix if matrix.data.all() else matrix != 0
            self.fixed = np.diff(nonzero.indptr) == 1
        if self.fixed.any():
            row = np.repeat(np.arange(self.n) + self.first, np.diff(matrix.indptr))
            apart |= self.fixed[np.clip(columns - self.first, 0, self.n - 1)] & (columns != row)
        at = np.flatnonzero(apart)
        before = np.searchsorted(at, matrix.indptr).astype(matrix.indptr.dtype)
        outer = sp.csr_array(
            (matrix.data[at].astype(self.dtype), columns[at], before), matrix.shape
        )
        outer.sum_duplicates()
        outer.eliminate_zeros()
        own = ~apart
        inner = matrix.data[: matrix.nnz][own], columns[own] - self.first, matrix.indptr - before
        return sp.csr_array(inner, shape=(self.n, self.n)), outer

    @staticmethod
    def _asymmetry(i: int, j: int, one: complex, other: complex) -> NotSymmetricError:
        return NotSymmetricError(
            f"A is not symmetric: A[{i}, {j}] = {one:.8g} but A[{j}, {i}] = {other:.8g}"
        )

    def _plan(self, outer: sp.csr_array) -> None:
        """Tell each neighbour which of its unknowns are needed here."""
        self.ghosts, columns = _renumbered(outer.indices)
        self.border = np.flatnonzero(np.diff(outer.indptr))
        starts = np.r_[outer.indptr[self.border], outer.indptr[-1:]]
        self.coupling = sp.csr_array(
            (outer.data.astype(vectors.doubled(self.dtype)), columns, starts),
            shape=(len(self.border), len(self.ghosts)),
        )
        cuts = np.searchsorted(self.ghosts, self.offsets)
        self.incoming = {
            r: slice(cuts[r], cuts[r + 1]) for r in range(self.comm.size) if cuts[r] < cuts[r + 1]
        }
        asked = self.comm.alltoall(
            [self.ghosts[cuts[r] : cuts[r + 1]] for r in range(self.comm.size)]
        )
        self.outgoing = {r: wanted - self.first for r, wanted in enumerate(asked) if len(wanted)}
        parts = self.block.size // self.block.n
        # The leading 0 is not sent. It lets `start` tell the number of columns.
        self.rows, self.sent = (
            (indices[:, None] * parts + np.arange(parts)).astype(np.uintp).reshape(-1)
            for indices in (self.border, np.concatenate([[0], *self.outgoing.values()]))
        )

    def fetch(self, table: Explicit) -> list[Explicit]:
        """The rows of the neighbours' tables for this rank's ghosts, in their order."""
        found = self.comm.alltoall(
            [table[self.outgoing[r]] if r in self.outgoing else None for r in range(self.comm.size)]
        )
        return [found[r] for r in self.incoming]

    def norms(self, block: Array) -> Array:
        """The norm of each whole vector, of which `block` has this rank's rows."""
        return vectors.norms(np.array(self.comm.allgather(vectors.norms(block))).T)

    def of_ghosts(self, values: Array) -> Array:
        """The neighbours' values at this rank's ghosts."""
        return np.concatenate([values[:0], *self.fetch(values)])

    def assembled(self, numbers: Array | None = None) -> sp.csr_array:
        """The rows again, without the columns of identity rows, and perhaps with new `numbers`."""
        numbers = self.first + np.arange(self.n) if numbers is None else numbers
        free = ~self.of_ghosts(self.fixed)
        rows = self.extended(self.coupling if free.all() else self.coupling[:, free])
        rows = rows if self.n else rows[:0]
        columns = np.r_[
            numbers, np.zeros(self.block.n - self.n, int), self.of_ghosts(numbers)[free]
        ]
        columns = columns.astype(np.int32 if self.total < 2**31 else np.int64)
        return sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (self.n, self.total))

    def extended(self, couplings: sp.csr_array) -> sp.csr_array:
        """The block, with these `couplings` of the border as further columns."""
        starts = np.zeros(self.block.n + 1, couplings.indptr.dtype)
        starts[self.border + 1] = np.diff(couplings.indptr)
        arrays = (
            couplings.data.astype(self.dtype),
            couplings.indices,
            starts.cumsum(dtype=starts.dtype),
        )
        outer = sp.csr_array(arrays, (self.block.n, couplings.shape[1]))
        return sp.csr_array(sp.hstack([self.inner, outer], format="csr"))

    def _require_mirrored(self, outer: sp.coo_array, diagonal: Array) -> None:
        """Only rounding and identity rows may keep a coupling from having an equal partner."""
        owners = np.searchsorted(self.offsets, outer.col, side="right") - 1
        triples = (
            outer.col,
            outer.row.astype(np.int64) + self.first,
            outer.data.conj(),
            diagonal[outer.row],
        )
        received = self.comm.alltoall(
            [[part[owners == r] for part in triples] for r in range(self.comm.size)]
        )
        i, j, values, far = (np.concatenate(parts) for parts in zip(*received, strict=True))
        free = ~self.fixed[i - self.first]
        if self.comm.allreduce(not free.all(), MPI.LOR):
            self.identity_rows = self.comm.allreduce(int(self.fixed.sum()))
        i, j, values, far = i[free], j[free], values[free], far[free]
        with together(self.comm):
            if len(i):
                own = np.asarray(outer.tocsr()[i - self.first, j]).reshape(-1)
                gaps = abs(own - values) / np.sqrt(diagonal[i - self.first]) / np.sqrt(far)
                if gaps[k := np.argmax(gaps)] > core.ASYMMETRY:
                    raise self._asymmetry(i[k], j[k], own[k], np.conj(values[k]))

    @property
    def failure(self) -> BaseException | None:
        return self.failures[0] if self.failures else None

    def defer(self, error: BaseException) -> None:
        self.failures[:] = [self.failure or error]

    def guarded(self, work: Callable[[], Array], size: int) -> Array:
        """What local `work` returns, or else `size` NaNs, so that the rank stays in step."""
        try:
            if self.failure is None:
                return work()
        except BaseException as error:
            self.defer(error)
        return np.full(size, np.nan)

    def start(self, flat: Array) -> None:
        block, at = flat.view(self.dtype).reshape(len(flat) // len(self.sent), -1), 1
        self._received = np.empty((len(self.ghosts), len(block)), self.dtype)
        self._requests = [
            self.comm.Irecv(self._received[span], r) for r, span in self.incoming.items()
        ]
        self._sending = np.ascontiguousarray(block.T)
        for r, wanted in self.outgoing.items():
            self._requests.append(self.comm.Isend(self._sending[at : at + len(wanted)], r))
            at += len(wanted)

    def finish(self) -> Array:
        MPI.Request.Waitall(self._requests)
        size = len(self.rows) * self._received.shape[1]
        return self.guarded(
            lambda: vectors.parts(np.ascontiguousarray((self.coupling @ self._received).T)), size
        )

    def sum(self, partial: Array) -> Array:
        if self.failure is not None:
            partial[:] = np.nan
        self.comm.Allreduce(MPI.IN_PLACE, partial)
        return partial

    def multiply(self, flat: Array) -> Array:
        """The product of this rank's own block with a flat block. A faster one may replace it."""
        return self.block.multiply(flat.reshape(-1, self.block.n))

    def remainder(self, r: Array, z: Array) -> Array:
        """``r − Az`` for flat blocks."""
        self.start(z.reshape(-1, self.size)[:, self.sent].reshape(-1))
        product = self.guarded(lambda: vectors.parts(self.multiply(z.view(self.dtype))), len(z))
        product.reshape(-1, self.size)[:, self.rows] += self.finish().reshape(
            len(z) // self.size, -1
        )
        return np.subtract(r, product, out=product).astype(r.dtype, copy=False)
