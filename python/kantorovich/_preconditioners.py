"""Building a preconditioner, together with the numbering that it works in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _columns, _memory
from . import _kantorovich as core
from ._errors import NotPositiveDefiniteError
from ._operator import Operator, Source, Stored
from ._options import AMG
from ._system import System
from ._typing import Array, Compressed, Parts

#: Shifts of the scaled diagonal that let a matrix which is singular to rounding be factorised.
_CHOLESKY_SHIFTS = (0.0, 1e-14, 1e-11)


@dataclass(slots=True)
class Stage:
    """What the steps of one stretch of a run multiply by, and precondition with.

    Attributes
    ----------
    label
        The preconditioner as `solve` takes it, or ``"custom"``.
    order
        For each unknown of `operator` and `inverse`, its number in the caller's system.
    """

    label: str | AMG | None
    operator: Operator
    order: Array | None = None
    inverse: Any = None
    detail: str = ""

    @property
    def name(self) -> str | None:
        return "amg" if isinstance(self.label, AMG) else self.label

    def parts(self, system: System, peers: object = None) -> Parts:
        """The system as the core takes it."""
        copy = None
        if self.operator is not system.given or self.order is not None:
            order = (
                np.arange(self.operator.n, dtype=np.uint32) if self.order is None else self.order
            )
            copy = (self.operator.native, order)
        return system.given.native, copy, self.inverse, peers, system.definite

    def precondition(self, rows: Array) -> Array:
        """``M⁻¹`` times each vector of a block, in the caller's numbering."""
        if self.inverse is None:
            return rows.astype(self.operator.dtype)
        inverse = Operator(
            self.inverse, self.operator.n, self.operator.dtype, self.operator.threads
        )
        if self.order is None:
            return inverse.multiply(rows)
        out = np.empty(rows.shape, inverse.dtype)
        out[:, self.order] = inverse.multiply(rows[:, self.order])
        return out


def build(system: System, choice: str | AMG | Source | None, *, keep: bool = False) -> Stage:
    """The stage for a named preconditioner, the caller's own, or none."""
    inner = system.inner
    if isinstance(choice, Source):
        inverse = choice.operator(inner.dtype, inner.n, inner.threads, repack=False)
        return Stage("custom", inner, inverse=inverse.exact_native())
    if choice is None:
        order, operator, _ = system.localized() or (None, inner, None)
        return Stage(None, operator, order)
    name = "amg" if isinstance(choice, AMG) else choice
    matrix, threads = system.stored(f"the {name!r} preconditioner"), inner.threads
    if name == "cholesky":
        return _cholesky(system, matrix)
    if name in ("ssor", "ic"):
        return _sweeping(system, matrix, name)
    order, operator, matrix = system.localized() or (None, inner, matrix)
    if name == "jacobi":
        return Stage(name, operator, order, core.Inverse.jacobi(matrix.native, threads))
    if name == "fsai":
        return Stage(name, operator, order, core.Inverse.fsai(matrix.native, threads))
    options = choice if isinstance(choice, AMG) else AMG()
    return _described(Stage(choice, operator, order, multigrid(matrix, options, order, keep)))


def refresh(system: System, stage: Stage) -> Stage:
    """Multigrid for new values, on the interpolations of `stage`."""
    order, operator, matrix = system.localized() or (None, system.inner, system.stored("multigrid"))
    inverse = stage.inverse.updated(matrix.native, matrix.threads)
    return _described(Stage(stage.label, operator, order, inverse))


def _described(stage: Stage) -> Stage:
    levels, _ = stage.inverse.hierarchy()
    complexity = sum(entries for _, entries in levels) / max(levels[0][1], 1)
    return replace(stage, detail=f"{len(levels)} levels, {complexity:.2f} times the entries of A")


def multigrid(matrix: Stored, options: AMG, order: Array | None, keep: bool) -> core.Inverse:
    if matrix.sparse is False:
        _memory.require(
            48.0 * int(np.count_nonzero(matrix.values)), "multigrid on this dense matrix"
        )
    parts = matrix.size // matrix.n if matrix.n else 1
    block = (
        parts * options.block_size
        if options.block_size
        else matrix.native.block_size(matrix.threads)
    )
    if matrix.size % block:
        raise ValueError(
            f"block_size {options.block_size} does not divide the order of A, {matrix.n}"
        )
    if parts == 2:
        # Real and imaginary parts that nothing couples are two scalar problems.
        coupled = block > 2 or bool(matrix.values.imag.any())
        block = (block if block % 2 == 0 else 2) if coupled else 1
    modes = None
    if options.near_nullspace is not None:
        array = _columns.read(options.near_nullspace, "near_nullspace", matrix.n)
        if array.dtype.kind == "c" and parts == 1:
            raise TypeError("near_nullspace is complex, but A and b are real")
        rows = _columns.block(array, _columns.doubled(matrix.dtype), "near_nullspace")
        rows = rows if order is None else rows[:, order]
        modes = _columns.parts(
            np.ascontiguousarray(np.vstack([rows, 1j * rows]) if parts == 2 else rows)
        )
    return core.Inverse.amg(matrix.native, block, modes, keep, matrix.threads)


def _sweeping(system: System, matrix: Stored, name: str) -> Stage:
    """SSOR or incomplete Cholesky, numbered so that large blocks of rows are swept at once."""
    order, operator, cuts = None, system.inner, []
    if matrix.sparse:
        order, operator, matrix = system.localized() or (None, operator, matrix)
        within, cuts = matrix.native.ordering("domains", matrix.threads)
        if len(cuts) > 3:
            order, operator, matrix = system.renumbered(within if order is None else order[within])
        cuts = [cut * (matrix.size // max(matrix.n, 1)) for cut in cuts]
    else:
        _memory.require(
            48.0 * int(np.count_nonzero(matrix.values)), f"{name!r} on this dense matrix"
        )
    if name == "ssor":
        return Stage(
            name, operator, order, core.Inverse.ssor(matrix.native, 1.0, cuts, matrix.threads)
        )
    inverse, shift = core.Inverse.incomplete_cholesky(matrix.native, cuts, matrix.threads)
    return Stage(name, operator, order, inverse, f"diagonal shift {shift:.3g}" if shift else "")


def _cholesky(system: System, matrix: Stored) -> Stage:
    analysis = system.analysis()
    _memory.require(8 * analysis.entries, "the Cholesky factor", "Try preconditioner='auto'")
    shifts = _CHOLESKY_SHIFTS + ((1e-6,) if matrix.dtype.char in "fF" else ())
    for shift in shifts:
        inverse = core.Inverse.cholesky(matrix.native, analysis, -shift, matrix.threads)
        if inverse is not None:
            detail = f"diagonal shift {shift:g}" if shift else ""
            return Stage("cholesky", system.inner, inverse=inverse, detail=detail)
    raise NotPositiveDefiniteError(
        "A is not positive definite: its Cholesky factorisation meets a negative pivot"
    )


def as_scipy(parts: Compressed) -> sp.csr_array:
    """A matrix that the core has made."""
    width, starts, indices, values = parts
    return sp.csr_array((values, indices, starts), shape=(len(starts) - 1, width))
