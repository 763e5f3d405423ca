"""The set-up of one process, on this rank's block and told of the others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.setup import Choices, Setup
from .._inputs.types import Array
from . import _partition, _singular
from ._agreement import deferring_interrupts, raise_everywhere, together
from ._moving import Move
from ._multigrid import multigrid
from ._rows import Rows


class Prepared:
    """`stated` is a block of null vectors, and `epsilon` the precision in which A was given."""

    null_space: _singular.NullSpace | None = None
    _move: Move | None = None
    _inverse: Callable[[Array], Array] | None = None

    def __init__(self, rows: Rows, choices: Choices, stated: Array | None, epsilon: float) -> None:
        self.rows, comm = rows, rows.comm
        repair, levels = choices.method == "auto", choices.preconditioner == "amg"
        inner = rows.derive(rows.assembled()) if rows.identity_rows else rows
        if (repair or levels) and _partition.is_scattered(inner):
            self._move = Move(inner, *_partition.partition(inner, comm.size))
        placed, labels = self._move.rows if self._move else inner, np.full(rows.n, _singular.HELD)
        if repair:
            # A row that is coupled to an identity row does not sum to zero without that column.
            labels = _singular.components(placed, epsilon)
            labels = self._move.back(labels) if self._move else labels
        if stated is not None or comm.allreduce(int((labels != _singular.HELD).sum())):
            space = _singular.NullSpace(rows, labels, stated, epsilon)
            self.null_space = space if space.dimension else None

        if levels and (comm.size > 1 or self.null_space or rows.identity_rows):
            self._inverse = multigrid(placed)
        elif choices.preconditioner == "jacobi" and (self.null_space or rows.identity_rows):
            self._move, diagonal = (
                None,
                np.repeat(rows.block.diagonal().real, rows.size // rows.block.n),
            )
            self._inverse = lambda r: (r.reshape(-1, rows.size) / diagonal).reshape(-1)
        with together(comm):
            inverse = self._inverse and core.Function(self, np.empty(0, rows.dtype), rows.block.n)
            self.setup = Setup(rows.block, choices, peers=rows, inverse=inverse)
        rows.multiply = self.setup.solver.multiply  # type: ignore[method-assign, assignment]

    def start(self, b: Array, x: Array) -> Array:
        """x₀ where the repairs need it."""
        rows = self.rows
        if rows.identity_rows and rows.n:
            x[:, rows.fixed] = b[:, rows.fixed] / rows.diagonal[rows.fixed]
        return self.null_space.project(x) if self.null_space else x

    def run(self, b: Array, x: Array, **goal: Any) -> core.Report:
        """Improves x in place. An error on any rank is raised on all."""
        rows = self.rows
        # A rank that has failed goes on with NaN, which must not raise anything more.
        with deferring_interrupts(rows.defer), np.errstate(all="ignore"):
            try:
                found = self.setup.solver.solve(b, x, **goal)
            except Exception as error:
                raise_everywhere(rows.comm, rows.failure)
                raise error from None
            raise_everywhere(rows.comm, rows.failure)
        return found

    def notes(self) -> tuple[str, ...]:
        fixed, space = self.rows.identity_rows, self.null_space
        notes = (
            self._move and "the rows were regrouped for it",
            fixed and f"{fixed} identity rows were eliminated",
            space
            and f"x is orthogonal to {space.dimension} null vector{'s' * (space.dimension > 1)} of A",
        )
        return tuple(note for note in notes if isinstance(note, str))

    def _confined(self, block: Array) -> Array:
        """Steps leave the identity rows and the null space alone."""
        if self.rows.identity_rows and self.rows.n:
            block = np.where(self.rows.fixed, 0, block)
        return self.null_space.project(block) if self.null_space else block

    def __call__(self, r: Array) -> Array:
        """M⁻¹, for flat blocks."""
        assert self._inverse
        block = self._confined(r.view(self.rows.dtype).reshape(-1, self.rows.block.n))
        if self._move:
            block = self._move.around(self._inverse, block)
        else:
            block = self._inverse(vectors.parts(block)).view(block.dtype).reshape(block.shape)
        z = vectors.parts(self._confined(block))
        # NaN comes from a rank that has failed. The next sum tells all, and that rank has the cause.
        return z if np.isfinite(z).all() else np.zeros_like(z)
