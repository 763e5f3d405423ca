"""Tables that list a sparse matrix, an entry to a row.

A row is ``i j value``, ``i j real imaginary``, or as Abaqus writes it, ``node freedom node freedom
value``. Indices count from 0 if any is 0, and otherwise from 1. Repeated entries are summed.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Array
from . import entries
from .choosing import Want
from .text import FormatError


def _of_nodes(table: Array, lines: Sequence[int]) -> sp.csr_array:
    unknowns, places = np.unique(table[:, :4].reshape(-1, 2), axis=0, return_inverse=True)
    i, j = places.reshape(-1, 2).T
    # Abaqus lists one triangle of a symmetric matrix, and all of any other.
    pairs = i * len(unknowns) + j, j * len(unknowns) + i
    both = np.isin(pairs[0][i != j], pairs[1]).any()
    shape, symmetry = (len(unknowns),) * 2, "general" if both else "symmetric"
    return entries.assemble(shape, (i, j, table[:, 4]), symmetry, lines.__getitem__)


def _is_diagonal_listed(rows: Array, columns: Array) -> bool:
    """A definite matrix has every diagonal entry, which a table of values hardly mimics."""
    return _distinct(rows[(rows == columns).all(axis=1)]) == _distinct(np.r_[rows, columns])


def _distinct(keys: Array) -> int:
    """The number of different rows, of one or two indices."""
    ordered = np.sort(keys[:, 0] + 1j * keys[:, 1] if keys.shape[1] > 1 else keys[:, 0])
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(keys))


def _starts_with_sizes(table: Array) -> bool:
    """Whether the first row is ``n n count``, and not the last diagonal entry."""
    (n, columns, count), keys = table[0], table[1:, :2].real
    fits = n == columns and count == len(keys) > 0 and keys.max() + (keys.min() == 0) == n
    return bool(fits and (keys == keys.max()).all(axis=1).any())


def parse(
    table: Array, lines: Sequence[int], want: Want, *, whole: bool, sizes: list[int] | None = None
) -> sp.csr_array | None:
    """None if the table is no such list. `whole` says that the first two columns are spelled as
    whole numbers. `sizes` is a first row that cannot be an entry.
    """
    count, width = table.shape
    keys = table[:, : 4 if width == 5 else 2].real
    if (
        want.role not in (None, "A", "M")
        or (count == 1 and width == want.order)
        or width not in (3, 4, 5)
        or not entries.are_indices(abs(keys) if width == 5 else keys)
    ):
        return None
    if width == 3 and sizes is None and _starts_with_sizes(table):
        return parse(table[1:], lines[1:], want, whole=whole, sizes=[int(keys[0, 0]), count - 1])
    rows, columns = np.split(keys, 2, axis=1)
    listed = whole and _is_diagonal_listed(rows, columns)
    if count == width and sizes is None:
        # It may be the matrix itself.
        dense = np.allclose(table, table.conj().T, rtol=1e-6, atol=0) or not keys.all()
        if dense or width == 4 or not listed or _distinct(keys) < count:
            return None
    elif not (listed or want.role):
        return None
    if width == 5:
        return _of_nodes(table, lines)
    i, j = (keys - (keys.min() > 0)).astype(np.int64).T
    n = int(max(i.max(), j.max())) + 1
    if sizes and (sizes[0] != n or (len(sizes) > 1 and sizes[-1] not in (n, count))):
        raise FormatError(f"the sizes above it do not fit {count} entries of order {n}", lines[0])
    if not listed and n > count:
        return None
    entries.require_room(16.0 * n, (n, n), lines[0])
    values = table[:, 2] + 1j * table[:, 3] if width == 4 else table[:, 2]
    return entries.assemble((n, n), (i, j, values), "general", lines.__getitem__)
