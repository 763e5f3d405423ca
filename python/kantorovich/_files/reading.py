"""Telling a file's format from its content."""

import io
import os
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from .._inputs import options
from .._inputs.types import Explicit
from .choosing import Unread, Variables, Want, choose, stored_side
from .entries import numbers
from .text import FormatError, decode, escaped

Path = str | os.PathLike[str]
#: The name of the variable in a format that has only one.
UNNAMED = ""
#: Formats that are known by their first bytes and are not read, and what to do about each.
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel file. Save it as .xlsx or CSV",
    b"Octave-1-": "Octave's binary format. Save it with -text or -v7",
    b"PAR1": "a Parquet file. Save it as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),
        "a pickle, which could run any code. Save it with kantorovich.write",
    ),
}


def suffix(path: Path) -> str:
    """The extension that names the format, beneath any that names a compression."""
    stem, last = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if last in (".gz", ".bz2", ".xz") else last


def _text(content: str, extension: str, want: Want) -> Variables:
    from . import harwell_boeing, matrix_market, octave, table

    if matrix_market.BANNER.search(content, 0, 100_000):
        return {UNNAMED: lambda: matrix_market.parse(content)}
    if octave.recognises(content):
        return octave.variables(content)
    if extension in (".rb", ".hb", ".rsa", ".rua") or harwell_boeing.recognises(content):
        return harwell_boeing.variables(content)
    return {
        UNNAMED: lambda: (
            _listed(content, want) if extension in (".mtx", ".mm") else table.parse(content, want)
        )
    }


def _listed(content: str, want: Want) -> Explicit:
    """Abaqus gives its lists of entries the extension of Matrix Market."""
    from . import table

    missing = "the %%MatrixMarket banner is missing"
    try:
        found = table.parse(content, want)
    except FormatError as error:
        raise FormatError(f"{error}, and {missing}") from None
    if isinstance(found, np.ndarray):
        raise FormatError(missing, 1)
    return found


def _variables(data: bytes, extension: str, want: Want, nested: bool = False) -> Variables:
    from . import archives, hdf5, matlab, petsc

    def member(name: str, content: bytes) -> Explicit:
        found = _variables(content, suffix(name), want._replace(name=None), nested=True)
        return found[choose(found, want._replace(name=None))]()

    data = archives.decompressed(data)
    if not data.strip():
        raise FormatError("the file is empty")
    if data.startswith(b"\x93NUMPY") or extension == ".npy":
        return {UNNAMED: lambda: numbers(np.lib.format.read_array(io.BytesIO(data)))}
    if archives.recognises(data):
        return archives.variables(data, None if nested else member, want)
    if hdf5.recognises(data):
        return hdf5.variables(data)
    if matlab.recognises(data, extension):
        return matlab.variables(data)
    if petsc.recognises(data):
        return petsc.variables(data)
    for mark, cause in _FOREIGN.items():
        if data.startswith(mark):
            raise FormatError(f"it is {cause}")
    return _text(decode(data), extension, want)


class Found(NamedTuple):
    name: str
    value: Explicit
    #: The name of a right-hand side that was saved with it.
    side: str | None = None


def find(path: Path, want: Want) -> Found:
    """The variable that is wanted."""
    with open(os.fspath(path), "rb") as file:
        data = file.read()
    try:
        found: Variables = {
            name: parse if isinstance(parse, Unread) else cache(parse)
            for name, parse in _variables(data, suffix(path), want).items()
        }
        if want.name is not None and UNNAMED in found:
            raise FormatError(f"its format has no names, so there is no {want.name!r}")
        name = choose(found, want)
        return Found(name, found[name](), stored_side(found, name))
    except FormatError as error:
        raise ValueError(escaped(f"{path}: {error}")) from None
    except Exception as error:
        # Decompressors and binary readers have many exceptions of their own for a damaged file.
        raise ValueError(
            escaped(f"{path}: the file is damaged or cannot be read: {error}")
        ) from error


def read(
    path: Path, name: str | None = None, *, decimal: Literal[".", ","] | None = None
) -> Explicit:
    """Read a matrix or a vector. Nothing is ever unpickled, and nothing is unpacked to disk.

    The format is told from the content: Matrix Market, Harwell–Boeing, Rutherford–Boeing, NumPy,
    MATLAB, Octave's text, PETSc's binary, Excel, a list of entries, or a table of text. A file may
    be compressed with gzip, bzip2 or xz, or be in a zip or tar archive.

    Parameters
    ----------
    path : str or path
    name : str, optional
        One variable, sheet or member of a file that holds several. By default it is the only one,
        or the one named ``A``.
    decimal : {".", ","}, optional
        The decimal mark, for a table that is ambiguous without it, such as one of ``1,500``.

    Returns
    -------
    csr_array or ndarray
        Sparse if the file is.

    Raises
    ------
    ValueError
        With the file, the line and the cause, if it is damaged or ambiguous.
    """
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {type(name).__name__}")
    mark = None if decimal is None else options.choice("decimal", decimal, (".", ","))
    return find(path, Want(name, decimal=mark)).value
