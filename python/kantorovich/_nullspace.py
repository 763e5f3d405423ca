"""The null space of a singular matrix: constants on its components, and what the caller states."""

import numpy as np
import scipy.sparse as sp

from . import _columns
from ._operator import Operator, Stored
from ._typing import Array, VectorLike

#: A stated vector is refused if A leaves more than this of it, in units of the rounding in Av.
_STATED_SLACK = 1e4


class Nullspace:
    """An orthonormal basis, kept sparse for the constants so that components may be many."""

    def __init__(self, constants: sp.csr_array, others: Array) -> None:
        self.constants, self.others = constants, others
        self.dimension: int = constants.shape[0] + len(others)

    def component(self, rows: Array) -> Array:
        """The part of each vector of a block that lies in the null space."""
        wide = rows.astype(_columns.doubled(rows.dtype), copy=False)
        part: Array = (self.constants.T @ (self.constants @ wide.T)).T
        return part + (wide @ self.others.conj().T) @ self.others if len(self.others) else part

    def pins(self) -> Array:
        """As many unknowns as dimensions. Holding them makes the matrix definite."""
        first: Array = self.constants.indices[self.constants.indptr[:-1]]
        if not len(self.others):
            return first
        from scipy.linalg import qr

        free = self.others - self.others[:, first] @ (self.constants != 0)
        return np.concatenate([first, qr(free, mode="r", pivoting=True)[1][: len(free)]])


def _constants(operator: Stored) -> sp.csr_array:
    """A unit vector for each component whose rows all sum to zero, but for rounding."""
    from scipy.sparse.csgraph import connected_components

    matrix = sp.csr_array(operator.explicit(), dtype=_columns.doubled(operator.dtype))
    sizes = abs(matrix)
    sizes.eliminate_zeros()
    ones = np.ones(operator.n)
    rounding = _columns.epsilon(operator.dtype) * (1 + np.sqrt(np.diff(sizes.indptr)) / 2)
    held = abs(matrix @ ones) > rounding * (sizes @ ones)
    count, labels = connected_components(sizes, directed=False)
    floating = np.bincount(labels, held, count) == 0
    members = np.flatnonzero(floating[labels])
    weights = np.bincount(labels)[labels[members]] ** -0.5
    rows = (np.cumsum(floating) - 1)[labels[members]]
    return sp.csr_array((weights, (rows, members)), shape=(floating.sum(), operator.n))


def _stated(operator: Operator, vectors: VectorLike) -> Array:
    array = _columns.read(vectors, "nullspace", operator.n)
    if array.dtype.kind == "c" and operator.dtype.kind != "c":
        raise TypeError("nullspace is complex, but A and b are real")
    rows = _columns.block(array, _columns.doubled(operator.dtype), "nullspace")
    # Real parts are scaled first: a length can overflow, and so can a complex division.
    parts = _columns.parts(rows).reshape(len(rows), operator.size)
    peaks = abs(parts).max(axis=1, initial=0.0)
    if not peaks.all():
        raise ValueError(f"column {np.argmin(peaks)} of nullspace is zero")
    rows = np.ascontiguousarray(parts / peaks[:, None]).view(rows.dtype)
    rows /= _columns.norms(rows)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, operator.n))
    typical = _columns.norms(operator.multiply(signs))[0] / max(operator.n, 1) ** 0.5
    if isinstance(operator, Stored):
        typical = max(typical, operator.survey.highest_diagonal)
    left = _columns.norms(operator.multiply(rows))
    accuracy = max(
        _columns.epsilon(operator.dtype), _columns.epsilon(_columns.working_type(array.dtype))
    )
    if (left > max(_STATED_SLACK * accuracy, 1e-8) * typical).any():
        raise ValueError(
            f"column {np.argmax(left)} of nullspace is not a null vector: "
            f"|Av| / |v| = {left.max():.3g}, against {typical:.3g} for a typical vector"
        )
    return rows


def find(operator: Operator, stated: VectorLike, search: bool) -> Nullspace | None:
    """The stated null space, with that of the constants if `search`."""
    search = search and isinstance(operator, Stored) and operator.survey.floating_rows > 0
    if stated is None and not search:
        return None
    constants = sp.csr_array((0, operator.n))
    if search and isinstance(operator, Stored):
        constants = _constants(operator)
    space = Nullspace(constants, np.zeros((0, operator.n)))
    if stated is not None and len(rows := _stated(operator, stated)):
        _, weights, basis = np.linalg.svd(rows - space.component(rows), full_matrices=False)
        space = Nullspace(constants, basis[weights > _columns.epsilon(operator.dtype) ** 0.5])
    return space if space.dimension else None
