"""The null space across ranks: constants on floating components, and what the caller states."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from .._inputs import vectors
from .._inputs.types import Array
from .._results.errors import InconsistentSystemError
from ._rows import Rows

#: A row sums to zero if the sum is within this many roundings of its diagonal, for each entry.
_ROUNDINGS = 2
#: A stated vector is refused if A leaves more than this many roundings of it.
_STATED_SLACK = 1e4
#: b may lie this many roundings outside the range, however small the tolerance.
_ROUNDING_OF_B = 100
HELD = -1


def _follows(rows: Rows) -> Array:
    """Marks rows that are seen to have an earlier neighbour. The first of a component has none."""
    block, couplings = rows.inner, rows.coupling
    firsts = block.indptr[:-1]
    found: Array = (block.indices[firsts] < np.arange(len(firsts))) & (block.data[firsts] != 0)
    found[rows.border] |= rows.ghosts[couplings.indices[couplings.indptr[:-1]]] < rows.first
    return found


def components(rows: Rows, epsilon: float) -> Array:
    """For each unknown the least row of its component, or `HELD` unless all its rows sum to zero."""
    from scipy.sparse.csgraph import connected_components

    block, ones = rows.inner, np.ones(rows.block.n, rows.dtype)
    sums = -rows.remainder(vectors.parts(0 * ones), vectors.parts(ones)).view(rows.dtype)
    entries = np.diff(block.indptr)
    entries[rows.border] += np.diff(rows.coupling.indptr)
    held = abs(sums) > _ROUNDINGS * epsilon * entries * rows.block.diagonal().real
    # Sums that are positive everywhere are a shift, however small.
    shifted = rows.comm.allreduce(bool((held | (sums.real > 0)).all()), MPI.LAND)
    if shifted or rows.comm.allreduce(bool((held | _follows(rows)).all()), MPI.LAND):
        return np.full(rows.n, HELD)
    pattern = block if block.dtype == float and block.data.all() else sp.csr_array(block != 0)
    count, piece = connected_components(pattern, connection="strong")
    label = np.full(count, rows.total)
    np.minimum.at(label, piece, np.where(held, HELD, rows.first + np.arange(len(piece))))
    couplings, moved = sp.coo_array(rows.coupling), True
    while rows.comm.allreduce(moved, MPI.LOR):
        before = label.copy()
        np.minimum.at(
            label, piece[rows.border[couplings.row]], rows.of_ghosts(label[piece])[couplings.col]
        )
        moved = bool((label != before).any())
    found: Array = label[piece[: rows.n]]
    return found


class NullSpace:
    """An orthonormal basis. `labels` are as from `components`, and `stated` is a block of vectors."""

    def __init__(self, rows: Rows, labels: Array, stated: Array | None, epsilon: float) -> None:
        self.rows, comm = rows, rows.comm
        (members,) = np.nonzero(labels != HELD)
        names, index = np.unique(labels[members], return_inverse=True)
        #: Sums each of this rank's floating components.
        self._sum = sp.csr_array(
            (np.ones(len(index)), (index, members)), (len(names), rows.block.n)
        )
        # A component that lies on several ranks has a row on the border of each.
        shared = np.unique(np.concatenate(comm.allgather(np.unique(labels[rows.border]))))
        shared = shared[shared != HELD]
        self._shared = np.isin(names, shared), np.isin(shared, names)
        self._sizes = self._totals(np.ones((1, rows.block.n)))
        self.constants = len(shared) + comm.allreduce(int((~self._shared[0]).sum()))
        self._basis = np.zeros((0, rows.block.n), vectors.doubled(rows.dtype))
        for v in () if stated is None else stated:
            self._state(v[None], epsilon)
        self.dimension = self.constants + len(self._basis)

    def _totals(self, block: Array) -> Array:
        totals, (own, among) = self._sum @ block.T, self._shared
        whole = np.zeros((len(among), len(block)), totals.dtype)
        whole[among] = totals[own]
        self.rows.comm.Allreduce(MPI.IN_PLACE, whole)
        totals[own] = whole[among]
        return totals  # type: ignore[no-any-return]

    def _state(self, v: Array, epsilon: float) -> None:
        rows, (length,) = self.rows, self.rows.norms(v)
        rest = self.project(self.project(v / (length or 1.0)))
        if (left := rows.norms(rest)[0]) > epsilon**0.5:
            flat = vectors.parts((rest / left).astype(rows.dtype))
            (size,) = rows.norms(rows.remainder(0 * flat, flat)[None])
            largest = rows.comm.allreduce(rows.diagonal.max(initial=0.0), MPI.MAX)
            if not size * left <= _STATED_SLACK * epsilon * largest:
                raise ValueError(
                    f"a column of nullspace is not a null vector of A: |Av| is {size:.3g} |v|"
                )
            self._basis = np.r_[self._basis, rest / left]

    def project(self, block: Array) -> Array:
        """The block without its part in the null space."""
        out = (
            block - (self._sum.T @ (self._totals(block) / self._sizes)).T
            if self.constants
            else block
        )
        if len(self._basis):
            out = out - self.rows.comm.allreduce(out @ self._basis.conj().T) @ self._basis
        return np.ascontiguousarray(out, dtype=block.dtype)

    def require_consistent(self, b: Array, rtol: float, atol: float) -> None:
        sizes, outside = self.rows.norms(b), self.rows.norms(b - self.project(b))
        allowed = np.maximum(max(rtol, _ROUNDING_OF_B * vectors.epsilon(b.dtype)) * sizes, atol)
        for c in np.flatnonzero(outside > allowed)[:1]:
            raise InconsistentSystemError(
                f"A is singular, and {outside[c] / sizes[c]:.2g} of b lies outside its range. "
                "Remove that part of b, or add a boundary condition"
            )
