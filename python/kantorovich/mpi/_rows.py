"""One rank's rows of the matrix: its own block, and the halo that ties it to its neighbours."""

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
    """This rank's share of the cores that it may run on, among the ranks of its host."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    rivals = sum(bool(mine & other) for other in host.allgather(mine))
    host.Free()
    return max(core.default_threads() // rivals, 1)


class Rows:
    """The core calls `start`, `finish`, `sum` and `defer`, and reads the rank's place and halo.

    A rank without rows is given one unknown that nothing is tied to, so that it needs no case of
    its own in any loop.
    """

    #: This rank's first error in the present solve. It goes on with NaN until every rank knows.
    failure: BaseException | None = None

    def __init__(
        self, comm: MPI.Intracomm, matrix: sp.csr_array, dtype: DType, threads: int
    ) -> None:
        self.comm, self.dtype, self.n = comm, dtype, matrix.shape[0]
        shapes = comm.allgather(matrix.shape)
        self.offsets = np.cumsum([0] + [shape[0] for shape in shapes])
        self.first, self.total = int(self.offsets[comm.rank]), int(self.offsets[-1])
        for rank, shape in enumerate(shapes):
            if shape[1] != self.total:
                raise ValueError(
                    f"A_rows has shape {shape} on rank {rank}, but the ranks hold {self.total} rows in all"
                )
        with together(comm):
            block, outer = self._split(matrix)
            diagonal = block.diagonal().real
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
            self.block = Stored.made(
                block if self.n else sp.csr_array([[ends[0][0]]]), dtype, threads
            )
            self.size, survey = self.block.size, self.block.survey
            if not survey.symmetric:
                i, j = survey.asymmetric_row, survey.asymmetric_column
                raise self._asymmetry(self.first + i, self.first + j, block[i, j], block[j, i])
        self._plan(outer)
        self._require_mirrored(outer, diagonal)

    def _split(self, matrix: sp.csr_array) -> tuple[sp.csr_array, sp.coo_array]:
        for k in np.flatnonzero(~np.isfinite(matrix.data[: matrix.nnz]))[:1]:
            i = self.first + np.searchsorted(matrix.indptr, k, side="right") - 1
            raise ValueError(
                f"A[{i}, {matrix.indices[k]}] is {'NaN' if np.isnan(matrix.data[k]) else 'infinite'}"
            )
        columns = matrix.indices[: matrix.nnz]
        at = np.flatnonzero((columns < self.first) | (columns >= self.first + self.n))
        i = np.searchsorted(matrix.indptr, at, side="right") - 1
        outer = sp.coo_array(
            (matrix.data[at].astype(self.dtype), (i, columns[at])), shape=matrix.shape
        )
        outer.sum_duplicates()
        outer.eliminate_zeros()
        return matrix[:, self.first : self.first + self.n], outer

    @staticmethod
    def _asymmetry(i: int, j: int, one: complex, other: complex) -> NotSymmetricError:
        return NotSymmetricError(
            f"A is not symmetric: A[{i}, {j}] = {one:.8g} but A[{j}, {i}] = {other:.8g}"
        )

    def _plan(self, outer: sp.coo_array) -> None:
        """Tell each neighbour which of its unknowns are needed here."""
        self.ghosts, columns = np.unique(outer.col, return_inverse=True)
        self.border, rows = np.unique(outer.row, return_inverse=True)
        shape = (len(self.border), len(self.ghosts))
        self.coupling = sp.csr_array(
            (outer.data.astype(vectors.doubled(self.dtype)), (rows, columns)), shape=shape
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

    def _require_mirrored(self, outer: sp.coo_array, diagonal: Array) -> None:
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
        with together(self.comm):
            if len(i):
                own = np.asarray(outer.tocsr()[i - self.first, j]).reshape(-1)
                gaps = abs(own - values) / np.sqrt(diagonal[i - self.first]) / np.sqrt(far)
                if gaps[k := np.argmax(gaps)] > core.ASYMMETRY:
                    raise self._asymmetry(i[k], j[k], own[k], np.conj(values[k]))

    def defer(self, error: BaseException) -> None:
        self.failure = self.failure or error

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

    def remainder(self, multiply: Callable[[Array], Array], r: Array, z: Array) -> Array:
        """``r − Az`` for flat blocks, given the product with this rank's own block."""
        self.start(z.reshape(-1, self.size)[:, self.sent].reshape(-1))
        product = self.guarded(lambda: vectors.parts(multiply(z.view(self.dtype))), len(z))
        product.reshape(-1, self.size)[:, self.rows] += self.finish().reshape(
            len(z) // self.size, -1
        )
        return np.subtract(r, product, out=product).astype(r.dtype, copy=False)
