"""Telling a file's format from its content, and the binary formats."""

import io
import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import sparse
from .._inputs.types import Explicit
from .entries import as_array
from .text import FormatError, decode

Path = str | os.PathLike[str]
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}


def suffix(path: Path) -> str:
    """The extension that names the format, beneath any that names a compression."""
    stem, last = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if last in (".gz", ".bz2", ".xz") else last


def _numbers(found: Any) -> Explicit:
    if sp.issparse(found):
        return sp.csr_array(sparse.private(found, "the matrix"))
    if found.dtype.kind not in "biufc":
        raise FormatError(f"it holds {found.dtype}, not numbers")
    return found


def _only(found: dict[str, Any]) -> Explicit:
    if len(found) != 1 and "A" not in found:
        raise FormatError(f"it must hold one array, or one named A, but holds {sorted(found)}")
    return _numbers(found.get("A", next(iter(found.values()))))


def _npz(data: bytes) -> Explicit:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if "format" in archive.files and "shape" in archive.files:
            return _numbers(sp.load_npz(io.BytesIO(data)))
        return _only(dict(archive))


def _mat(data: bytes) -> Explicit:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise FormatError("MATLAB 7.3 files are not supported. Save it with -v7")
    found = {
        name: value
        for name, value in loadmat(io.BytesIO(data), **as_array(loadmat)).items()
        if not name.startswith("__")
    }
    # The SuiteSparse collection wraps each matrix in a struct.
    if "A" in (getattr(getattr(found.get("Problem"), "dtype", None), "names", None) or ()):
        return _numbers(found["Problem"]["A"].flat[0])
    return _only(found)


def _parse(data: bytes, extension: str) -> Explicit:
    from importlib import import_module

    from . import harwell_boeing, matrix_market, table

    for mark, module in _COMPRESSIONS.items():
        if data.startswith(mark):
            data = import_module(module).decompress(data)
    if not data.strip():
        raise FormatError("the file is empty")
    if data.startswith(b"\x93NUMPY") or extension == ".npy":
        return _numbers(np.lib.format.read_array(io.BytesIO(data), allow_pickle=False))
    if data.startswith(b"PK\x03\x04"):
        return _npz(data)
    if data.startswith(b"MATLAB") or extension == ".mat":
        return _mat(data)
    content = decode(data)
    if matrix_market.BANNER.match(content):
        return matrix_market.parse(content)
    if extension in (".mtx", ".mm"):
        raise FormatError("the %%MatrixMarket banner is missing", 1)
    if extension in (".rb", ".hb", ".rsa", ".rua") or harwell_boeing.recognises(content):
        return harwell_boeing.parse(content)
    return table.parse(content)


def read(path: Path) -> Explicit:
    """Read a matrix or a vector. Nothing is ever unpickled.

    Matrix Market, Harwell–Boeing, Rutherford–Boeing, ``.npy``, ``.npz``, ``.mat``, and CSV or text
    are told apart by their content, and may be compressed with gzip, bzip2 or xz.

    Returns
    -------
    csr_array or ndarray
        Sparse if the file is.

    Raises
    ------
    ValueError
        With the file, the line and the cause, if it is damaged or ambiguous.
    """
    with open(os.fspath(path), "rb") as file:
        data = file.read()
    try:
        return _parse(data, suffix(path))
    except FormatError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        # Decompressors and binary readers have many exceptions of their own for a damaged file.
        raise ValueError(f"{path}: the file is damaged or cannot be read: {error}") from error
