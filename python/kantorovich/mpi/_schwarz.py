"""Two-level Schwarz: each rank's own multigrid, around a correction that all ranks share.

The coarse space is a level of the ranks' own hierarchies, so it is rich enough to carry smooth
errors across their borders. Its matrix is small, and every rank solves it, by multigrid again.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.operators import Stored
from .._inputs.setup import Choices, Setup
from .._inputs.types import Array
from ._agreement import together
from ._rows import Rows

#: The shared level may have this share of an average rank's unknowns, or else this many.
_COARSE_SHARE, _COARSE_UNKNOWNS = 0.5, 4000


def _real_form(matrix: sp.csr_array) -> sp.csr_array:
    if matrix.dtype.kind != "c":
        return matrix
    return sp.csr_array(sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]]))


def _multigrid(matrix: Stored, solves: int) -> core.Solver:
    """Not repacked, since that could renumber it."""
    return Setup(
        matrix, Choices("cg", None, "amg", repack=False), solves=solves, strict=False
    ).solver


class Schwarz:
    """A function of flat blocks that applies M⁻¹. It is symmetric and positive definite."""

    #: The product with the rank's own block.
    multiply: Callable[[Array], Array]

    def __init__(self, rows: Rows) -> None:
        self.rows, self.comm, block = rows, rows.comm, rows.block
        with together(self.comm):
            # Half the moduli of the missing entries, on the diagonal, make the local solves converge.
            diagonal = block.diagonal()
            diagonal[rows.border] += abs(rows.coupling) @ np.ones(len(rows.ghosts)) / 2
            self.local = _multigrid(block.with_diagonal(diagonal), core.REUSES)
        depth = self._depth()
        with together(self.comm):
            p = self._interpolation(depth)
        self.counts = np.array(self.comm.allgather(p.shape[1]))
        self.first, self.size = int(self.counts[: self.comm.rank].sum()), int(self.counts.sum())
        self.p, self.r = p, p.T.tocsr()
        pieces = self.comm.allgather(self._coarse_rows(p))
        with together(self.comm):
            whole = sp.vstack(pieces, format="csr")
            self.coarse = _multigrid(
                Stored.made((whole + whole.T) / 2, np.dtype(float), block.threads), 1
            )

    def _depth(self) -> int:
        """The finest level that is small enough to share."""
        sizes = self.comm.allgather(self.local.levels)
        allowed = max(_COARSE_SHARE * self.rows.total / self.comm.size, _COARSE_UNKNOWNS)
        deepest = max(map(len, sizes))
        fits = (
            d
            for d in range(1, deepest)
            if sum(own[min(d, len(own) - 1)] for own in sizes) <= allowed
        )
        return next(fits, deepest)

    def _interpolation(self, depth: int) -> sp.csr_array:
        block = self.rows.block
        found = self.local.interpolation(depth)
        if found is None:
            return sp.csr_array(np.ones((block.size, 1)))
        p = sp.csr_array((found.data, found.indices, found.indptr), shape=(block.size, found.width))
        if block.survey.positive_couplings and block.native.block_size(block.threads) > 1:
            return p
        # The local functions fade towards a neighbour as towards a wall. Those of a matrix with the
        # missing entries lumped onto its diagonal would not, and sum to 1 wherever A's rows cancel.
        sums, ones = p @ np.ones(p.shape[1]), np.ones(block.n)
        balance = (block.explicit() @ ones).real
        balance[self.rows.border] += (self.rows.coupling @ np.ones(len(self.rows.ghosts))).real
        wanted = np.repeat(
            np.clip(1 - balance / block.diagonal().real, 0, 1), block.size // block.n
        )
        near = np.zeros(block.size)
        near[self.rows.rows] = 1
        near = abs(p) @ (abs(p).T @ near) > 0
        scale = np.where(
            near & (sums > 0), np.maximum(wanted, sums) / np.where(sums > 0, sums, 1), 1.0
        )
        return sp.csr_array(sp.diags_array(scale) @ p)

    def _coarse_rows(self, p: sp.csr_array) -> sp.csr_array:
        """This rank's rows of ``PᵀAP``."""
        rows, parts = self.rows, self.rows.block.size // self.rows.block.n
        numbered = sp.csr_array(
            (p.data, p.indices + self.first, p.indptr), shape=(p.shape[0], self.size)
        )
        theirs = [
            sp.csr_array(found)
            for found in rows.fetch(
                numbered.reshape((rows.block.n, parts * self.size)).tocsr()
                if parts > 1
                else numbered
            )
        ]
        product = self.r @ _real_form(rows.block.explicit()) @ numbered
        if not theirs:
            return product
        ghosts = sp.vstack(theirs).reshape((parts * len(rows.ghosts), self.size)).tocsr()
        return product + p[rows.rows.astype(np.intp)].T @ (_real_form(rows.coupling) @ ghosts)

    def _locally(self, r: Array) -> Array:
        return self.rows.guarded(
            lambda: vectors.parts(self.local.precondition(r.view(self.rows.dtype))), len(r)
        )

    def _globally(self, r: Array) -> Array:
        guarded, block = self.rows.guarded, r.reshape(-1, self.rows.size)
        count, width = self.counts[self.comm.rank], len(block)
        own = guarded(lambda: np.ascontiguousarray(self.r @ block.T, dtype=float), count * width)
        whole = np.empty((self.size, width))
        self.comm.Allgatherv(own, (whole, self.counts * width))

        def correction() -> Array:
            mine = self.coarse.precondition(np.ascontiguousarray(whole.T))[
                :, self.first : self.first + count
            ]
            return vectors.parts(np.ascontiguousarray((self.p @ mine.T).T, dtype=r.dtype))

        return guarded(correction, len(r))

    def __call__(self, r: Array) -> Array:
        z = self._locally(r).astype(r.dtype, copy=False)
        z += self._globally(self.rows.remainder(self.multiply, r, z))
        z += self._locally(self.rows.remainder(self.multiply, r, z))
        # NaN comes from a rank that has failed. The next sum tells all, and that rank has the cause.
        return z if np.isfinite(z).all() else np.zeros_like(z)
