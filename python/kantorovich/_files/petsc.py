"""PETSc's binary files: matrices and vectors one after another, in big-endian order.

A file does not say whether its values are real or complex, or of which precision. Each kind is
tried, and the one under which the objects end where the file does is taken. Complex numbers in
single precision have the size of doubles, and real ones in quadruple precision that of complex
doubles. Both are refused where the values give them away.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._inputs.sparse import checked
from .._inputs.types import Array, Explicit
from .choosing import Variables
from .entries import numbers, require_room
from .text import FormatError

_MATRIX, _VECTOR, _INDEX_SET, _DENSE = 1211216, 1211214, 1211218, -1
#: The marks of all of PETSc's kinds of object.
_MARKS = range(1211211, 1211230)
#: The values of matrices, and those of vectors. MATLAB writes each object as real or as complex.
_TYPES = (">f8", ">f8"), (">c16", ">c16"), (">f4", ">f4"), (">c16", ">f8"), (">f8", ">c16")
_EXPORT = "Write it as Matrix Market, with the viewer format ascii_matrixmarket"


def _index_type(data: bytes) -> str | None:
    for width in (4, 8):
        if int.from_bytes(data[:width]) in _MARKS:
            return f">i{width}"
    return None


def recognises(data: bytes) -> bool:
    return _index_type(data) is not None


def _objects(data: bytes, index: str, value: str, of_vectors: str) -> list[Explicit]:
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
        if mark in (_VECTOR, _INDEX_SET):
            item = take(of_vectors if mark == _VECTOR else index, rows)
            found += [item] * (mark == _VECTOR)
            continue
        if mark != _MATRIX and mark in _MARKS:
            raise NotImplementedError(mark)
        columns, count = take(index, 2).tolist()
        if mark != _MATRIX:
            raise ValueError(mark)
        if count == _DENSE:
            found.append(take(value, rows * columns).reshape(rows, columns))
        else:
            starts, indices = np.r_[0, np.cumsum(take(index, rows))], take(index, count)
            require_room(16.0 * columns, (rows, columns))
            if starts[-1] != count:
                raise ValueError(count)
            found.append(checked(take(value, count), indices, starts, (rows, columns), False, "A"))
    return found


def _looks_single(doubles: Explicit, pairs: Explicit) -> bool:
    """Whether the same bytes make more sense as complex `pairs`. Small whole numbers make sense as both."""
    wide, z = (v.data if sp.issparse(v) else v.ravel() for v in (doubles, pairs))
    square = pairs.ndim == 2 and pairs.shape[0] == pairs.shape[1] > 0
    if not np.isfinite(z).all():
        return False
    if len(imaginary := np.unique(z.imag[z.imag != 0])):
        # The low half of a double has any exponent at all.
        alike = abs(np.log2(abs(imaginary) / abs(z).max())) < 10
        hermitian = square and not abs(pairs - pairs.conj().T).max()
        return bool(hermitian or (alike.all() and len(imaginary) > 2))
    # Few doubles use all of their high half and none of their low one.
    full = (z.real.copy().view(np.uint32) % 4 > 0) & (wide != np.round(wide))
    balanced = [
        square and ((v @ np.ones(v.shape[1]) == 0) & (v.diagonal() != 0)).any()
        for v in (doubles, pairs)
    ]
    return bool(full.any() or balanced == [False, True] or abs(wide).max(initial=0) > 1e38)


def _looks_quadruple(pairs: Explicit) -> bool:
    """Whether complex `pairs` are rather the two halves of numbers in quadruple precision.

    The high half of one between 1e-14 and 1e14 reads as a double between 1/4 and 16. The low half
    has any exponent at all, or is zero. Then the high half ends in zeros too.
    """
    z = pairs.data if sp.issparse(pairs) else pairs.ravel()
    high, low = abs(z.real[z.real != 0]), abs(z.imag[z.imag != 0])
    if not ((high >= 1 / 4) & (high < 16)).all():
        return False
    if len(low):
        return not ((low > 1e-40) & (low < 1e40)).all()
    return bool((high * 2**32 % 1 == 0).all() and (high * 2 % 1).any())


def variables(data: bytes) -> Variables:
    """The first matrix is named A, the first vector b, and any other object by its place."""
    for value, of_vectors in _TYPES:
        try:
            objects = _objects(data, _index_type(data) or "", value, of_vectors)
        except NotImplementedError as mark:
            raise FormatError(
                f"it holds a PETSc object of the class {mark}, which is no matrix or vector. {_EXPORT}"
            ) from None
        except ValueError:
            continue
        with np.errstate(all="ignore"):
            if value == of_vectors == ">c16" and any(map(_looks_quadruple, objects)):
                raise FormatError(
                    f"it is a PETSc file whose numbers look to be in quadruple precision. {_EXPORT}"
                )
            is_double = value == of_vectors == ">f8"
            pairs = _objects(data, _index_type(data) or "", ">c8", ">c8") if is_double else []
            if any(map(_looks_single, objects, pairs)):
                raise FormatError(
                    "it is a PETSc file whose numbers look complex and in single precision, which "
                    f"it does not say. {_EXPORT}"
                )
        found, usual = Variables(), {1: ["b"], 2: ["A"]}
        for k, item in enumerate(objects, 1):
            name = usual[item.ndim].pop() if usual[item.ndim] else f"object{k}"
            found[name] = partial(numbers, item)
        return found
    raise FormatError("it is a PETSc file, but truncated or damaged")
