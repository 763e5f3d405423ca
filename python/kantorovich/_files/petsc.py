"""PETSc's binary files: matrices and vectors one after another, in big-endian order.

A file does not say whether its values are real or complex, or of which precision. Each kind is
tried, and the one under which the objects end where the file does is taken.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Array, Explicit
from .choosing import Variables
from .entries import numbers, require_room
from .text import FormatError

_MATRIX, _VECTOR, _DENSE = 1211216, 1211214, -1


def _index_type(data: bytes) -> str | None:
    for width in (4, 8):
        if int.from_bytes(data[:width]) in (_MATRIX, _VECTOR):
            return f">i{width}"
    return None


def recognises(data: bytes) -> bool:
    return _index_type(data) is not None


def _objects(data: bytes, index: str, value: str) -> list[Explicit]:
    """Raises ``ValueError`` if the data does not fit these types."""
    at, found = 0, list[Explicit]()

    def take(kind: str, count: int) -> Array:
        nonlocal at
        if not 0 <= count <= len(data):
            raise ValueError(count)
        array = np.frombuffer(data, kind, count, at)
        at += array.nbytes
        return array.astype(array.dtype.newbyteorder("="))

    while at < len(data):
        mark, rows = take(index, 2).tolist()
        if mark == _VECTOR:
            found.append(take(value, rows))
            continue
        columns, count = take(index, 2).tolist()
        if mark != _MATRIX:
            raise ValueError(mark)
        if count == _DENSE:
            found.append(take(value, rows * columns).reshape(rows, columns))
        else:
            starts, indices = np.r_[0, np.cumsum(take(index, rows))], take(index, count)
            require_room(16.0 * columns, (rows, columns))
            found.append(sp.csr_array((take(value, count), indices, starts), (rows, columns)))
    return found


def variables(data: bytes) -> Variables:
    """The first matrix is named A, the first vector b, and any other object by its place."""
    for value in (">f8", ">c16", ">f4"):
        try:
            objects = _objects(data, _index_type(data) or "", value)
        except ValueError:
            continue
        found, usual = Variables(), {1: ["b"], 2: ["A"]}
        for k, item in enumerate(objects, 1):
            name = usual[item.ndim].pop() if usual[item.ndim] else f"object{k}"
            found[name] = partial(numbers, item)
        return found
    raise FormatError("it is a PETSc file, but truncated or damaged")
