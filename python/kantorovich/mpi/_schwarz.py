"""Multilevel Schwarz: each rank's own multigrid, around a correction that crosses the ranks.

The coarse space is the second level of the ranks' own hierarchies, so it is rich enough to carry
smooth errors across their borders. Its matrix is gathered onto fewer ranks, which removes the borders
between those, and is then treated in the same way, until one rank has all that is left.
"""

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.operators import Stored
from .._inputs.setup import Choices, Setup
from .._inputs.types import Array
from ._agreement import together
from ._moving import Move
from ._rows import Rows

#: A rank gathers coarse rows up to this share of an average rank's entries, or else this many.
_GATHERED_SHARE, _GATHERED_ENTRIES = 0.5, 100_000
#: A coarse function with less energy than this, for its mass, is a null vector.
_NOISE = 1e-13


def _real_form(matrix: sp.csr_array) -> sp.csr_array:
    if matrix.dtype.kind != "c":
        return matrix
    return sp.csr_array(sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]]))


def _multigrid(matrix: Stored, solves: int) -> core.Solver:
    """Not repacked, since that could renumber it. For many `solves` it keeps its interpolations."""
    choices = Choices("cg", None, "amg", repack=False)
    return Setup(matrix, choices, solves=solves, strict=False).solver


class Schwarz:
    """A function of flat blocks that applies M⁻¹. It is symmetric and positive definite."""

    coarse: "Schwarz | None" = None

    def __init__(self, rows: Rows) -> None:
        self.rows, self.comm, block = rows, rows.comm, rows.block
        holders = np.flatnonzero(np.diff(rows.offsets))
        with together(self.comm):
            if len(rows.border):
                # Half the moduli of the missing entries, on the diagonal, make local solves converge.
                diagonal = block.diagonal()
                diagonal[rows.border] += abs(rows.coupling) @ np.ones(len(rows.ghosts)) / 2
                block = block.with_diagonal(diagonal)
            self.local = _multigrid(block, core.REUSES if len(holders) > 1 else 1)
            if len(holders) <= 1:
                return
            p = self._interpolation() if rows.n else sp.csr_array((rows.size, 0))
        self.p, self.r = p, p.T.tocsr()
        spread = rows.derive(self._coarse_rows(p), np.dtype(float))
        fine, coarse = (
            self.comm.allreduce(r.block.entries + r.coupling.nnz) for r in (rows, spread)
        )
        room = max(_GATHERED_SHARE * fine / len(holders), _GATHERED_ENTRIES)
        group = max(int(room / coarse * len(holders)), 2)
        place = min(np.searchsorted(holders, self.comm.rank), len(holders) - 1)
        self.move = Move(spread, np.full(spread.n, holders[place - place % group]))
        self.coarse = Schwarz(self.move.rows)

    def _interpolation(self) -> sp.csr_array:
        """The local multigrid's, except that each unknown on the border is coarse itself.

        The local functions fade towards a neighbour as towards a wall, so they would miss the constants,
        and any error that is smooth across a strong tie.
        """
        rows, found = self.rows, self.local.interpolation(1)
        if found is None:
            return sp.eye_array(rows.size, format="csr")
        p = sp.csr_array((found.data, found.indices, found.indptr), shape=(rows.size, found.width))
        inside, count = np.ones(rows.size, bool), len(rows.rows)
        inside[rows.rows] = False
        p.data *= inside.repeat(np.diff(p.indptr))
        p.eliminate_zeros()
        used = np.flatnonzero(np.bincount(p.indices, minlength=found.width))
        own = sp.csr_array((np.ones(count), (rows.rows, np.arange(count))), (rows.size, count))
        return sp.csr_array(sp.hstack([p[:, used], own], format="csr"))

    def _coarse_rows(self, p: sp.csr_array) -> sp.csr_array:
        """This rank's rows of ``PᵀAP``."""
        rows, parts = self.rows, self.rows.block.size // self.rows.block.n
        counts = self.comm.allgather(p.shape[1])
        first, size = sum(counts[: self.comm.rank]), sum(counts)
        numbered = sp.csr_array((p.data, p.indices + first, p.indptr), shape=(p.shape[0], size))
        table = numbered.reshape((rows.block.n, parts * size)).tocsr() if parts > 1 else numbered
        theirs = [sp.csr_array(found) for found in rows.fetch(table)]
        with together(self.comm):
            product = self.r @ _real_form(rows.block.explicit()) @ numbered
            if theirs:
                ghosts = sp.vstack(theirs).reshape((parts * len(rows.ghosts), size)).tocsr()
                product += p[rows.rows.astype(np.intp)].T @ (_real_form(rows.coupling) @ ghosts)
            mass = self.r.power(2) @ np.repeat(rows.block.diagonal().real, parts)
            lacking = np.where(product.diagonal(first) > _NOISE * mass, 0.0, mass + (mass == 0))
            if lacking.any():
                product += sp.diags_array(lacking, offsets=first, shape=product.shape)
        return sp.csr_array(product)

    def _locally(self, r: Array) -> Array:
        return self.rows.guarded(
            lambda: vectors.parts(self.local.precondition(r.view(self.rows.dtype))), len(r)
        ).astype(r.dtype, copy=False)

    def _globally(self, coarse: "Schwarz", r: Array) -> Array:
        guarded, block = self.rows.guarded, r.reshape(-1, self.rows.size)
        own = guarded(lambda: self.r @ block.T, self.r.shape[0] * len(block))
        mine = self.move.around(coarse, own.reshape(-1, len(block)).T.astype(float))
        return guarded(lambda: (self.p @ mine.T).T.astype(r.dtype, order="C").reshape(-1), len(r))

    def __call__(self, r: Array) -> Array:
        z = self._locally(r)
        if self.coarse:
            z += self._globally(self.coarse, self.rows.remainder(r, z))
            z += self._locally(self.rows.remainder(r, z))
        return z
