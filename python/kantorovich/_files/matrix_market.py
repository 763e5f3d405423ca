"""Matrix Market files.

The header is read here. A clean body goes to SciPy's fast reader. That reader stops at the first
character of a number that it does not know, so ``1.0D+03`` would silently be 1: any other body, and
any that it refuses, is read line by line.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Array, Explicit
from . import entries, text
from .text import FormatError

BANNER = re.compile(r"^[ \t]*%+[ \t]*matrixmarket\b", re.IGNORECASE | re.MULTILINE)
_WORDS = (
    ("object", ("matrix", "vector")),
    ("format", ("coordinate", "array")),
    ("field", ("real", "double", "integer", "unsigned-integer", "complex", "pattern")),
    ("symmetry", ("general", "symmetric", "hermitian", "skew-symmetric")),
)


class _Header(NamedTuple):
    vector: bool
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    #: The line of the sizes, and the text after it.
    line: int
    body: str

    @property
    def indices(self) -> int:
        return (1 if self.vector else 2) * self.coordinate

    @property
    def words(self) -> int:
        return self.indices + {"complex": 2, "pattern": 0}.get(self.field, 1)


def _lines(body: str, first: int) -> Iterator[tuple[int, list[str], int]]:
    """The number, the words and the end of each line that is not blank or a comment."""
    for line, match in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", body), first):
        if words := match[0].partition("%")[0].split():
            yield line, words, match.end()


def _header(content: str) -> _Header:
    banner = BANNER.search(content)
    start = banner.end() if banner else 0
    line, end = content.count("\n", 0, start) + 1, content.find("\n", start)
    words = content[start : end if end >= 0 else None].lower().split()
    words += ["general"] * (len(words) == 3)
    if len(words) < 4:
        raise FormatError(
            "the banner is truncated: it needs an object, a format, a field and a symmetry", line
        )
    for word, (name, allowed) in zip(words, _WORDS, strict=False):
        if word not in allowed:
            raise FormatError(f"the {name} {word!r} is not one of {', '.join(allowed)}", line)
    vector, coordinate, symmetry = words[0] == "vector", words[1] == "coordinate", words[3]
    if words[2] == "pattern" and not coordinate:
        raise FormatError("an array cannot have the field 'pattern'", line)

    line, found, end = next(_lines(content, 1), (line, [], 0))
    sizes = [size for size in map(text.whole, found) if size is not None and size >= 0]
    if not len(sizes) == len(found) == 2 - vector + coordinate:
        cause = f"not {' '.join(found)[:60]!r}" if found else "but the file is truncated"
        raise FormatError(
            f"expected {2 - vector + coordinate} whole numbers for the sizes, {cause}", line
        )
    rows, columns = sizes[0], 1 if vector else sizes[1]
    if symmetry != "general" and rows != columns:
        raise FormatError(f"a {symmetry} matrix cannot be {rows} by {columns}", line)
    triangle = rows * (rows - 1) // 2 + rows * (symmetry != "skew-symmetric")
    count = sizes[-1] if coordinate else rows * columns if symmetry == "general" else triangle
    if count > len(content) - end:
        raise FormatError(
            f"the header promises {count} entries, but only {len(content) - end} bytes follow", line
        )
    entries.require_room(16.0 * max(rows, columns), (rows, columns), line)
    return _Header(
        vector, coordinate, words[2], symmetry, (rows, columns), count, line, content[end:]
    )


def _is_clean(header: _Header, body: bytes) -> bool:
    """Whether every word is a plain number, and there are as many as promised."""
    marks = body.translate(_CLASSES)
    if b"?" in marks or (header.field.endswith("integer") and (b"." in marks or b"e" in marks)):
        return False
    codes = np.frombuffer(b" " + marks, np.uint8)
    blank = codes == ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    if len(starts) != header.entries * header.words:
        return False
    # Each entry has a line of its own, and nothing but digits before its values.
    firsts, values, lasts = (
        starts[k :: header.words] for k in (0, header.indices, header.words - 1)
    )
    ends = np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n"))
    ends = ends[np.searchsorted(ends, firsts)]
    if (lasts > ends).any() or (firsts[1:] < ends[:-1]).any():
        return False
    signs = np.flatnonzero(~blank[1:] & (codes[1:] != ord("0")))
    values = ends if header.field == "pattern" else values
    if (np.searchsorted(signs, firsts) != np.searchsorted(signs, values)).any():
        return False
    # Without its digits, a number is one of a few short shapes.
    shapes = marks.translate(None, b"0")
    return not any(bad in marks for bad in _BROKEN) and not any(
        bad in shapes for bad in (b"..", b"e.", b"e-.", b"ee", b"e-e", b".-")
    )


#: In the marks of `_CLASSES`, what no number has.
_BROKEN = b"0-", b"e ", b"- ", b"--", b" e", b"-e", b" . ", b"-. ", b" .e", b"-.e"
_CLASSES = bytes(
    next(
        (
            ord(mark)
            for mark, members in (
                ("0", "0123456789"),
                (" ", " \t\n"),
                ("-", "+-"),
                (".", "."),
                ("e", "eE"),
            )
            if chr(byte) in members
        ),
        ord("?"),
    )
    for byte in range(256)
)


def _fast(header: _Header) -> tuple[list[Array], Array] | None:
    from scipy.io import mmread

    body = b"\n" + header.body.encode() + b"\n"
    if (header.vector and header.coordinate) or header.entries < 100 or not _is_clean(header, body):
        return None
    field = (
        "integer" if header.field.endswith("integer") else header.field.replace("double", "real")
    )
    sizes = (
        f"{header.shape[0]} {header.shape[1]} {header.entries}"
        if header.coordinate
        else f"{header.entries} 1"
    )
    layout = "coordinate" if header.coordinate else "array"
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n"
    with suppress(ValueError, OverflowError):
        found = mmread(io.BytesIO(banner.encode() + body[1:]), **entries.as_array(mmread))
        return ([found.row, found.col], found.data) if header.coordinate else ([], found[:, 0])
    return None


def _integer(word: str) -> int | None:
    fits = re.fullmatch(r"[+-]?[0-9]{1,20}", word) and -(2**63) <= int(word) < 2**64
    return int(word) if fits else None


def _careful(header: _Header) -> tuple[list[Array], Array]:
    indices: list[int] = []
    values: list[float | int] = []
    parse, line, count = (
        _integer if header.field.endswith("integer") else text.number,
        header.line,
        0,
    )
    for count, (line, words, _) in enumerate(_lines(header.body, header.line + 1), 1):
        if count > header.entries:
            raise FormatError(
                f"there are more entries than the {header.entries} that the header promises", line
            )
        if len(words) != header.words:
            raise FormatError(f"expected {header.words} numbers, but found {len(words)}", line)
        for k, word in enumerate(words):
            value = text.whole(word) if k < header.indices else parse(word)
            if value is None:
                wanted = "index" if k < header.indices else f"{header.field} value"
                raise FormatError(f"{word[:40]!r} is not a valid {wanted}", line)
            indices.append(int(value) - 1) if k < header.indices else values.append(value)
    if count < header.entries:
        raise FormatError(
            f"the file is truncated: it has {count} of its {header.entries} entries", line
        )
    if parse is _integer and max(values, default=0) >= 2**63:
        if min(values) < 0 or header.symmetry == "skew-symmetric":
            raise FormatError("no integer type holds all its numbers. Mark it real", line)
        kind: type = np.uint64
    else:
        kind = np.int64 if parse is _integer else float
    data: Array = np.array(values, kind)
    data = (
        np.ones(count)
        if header.field == "pattern"
        else data.view(complex)
        if header.field == "complex"
        else data
    )
    return list(np.array(indices, dtype=np.int64).reshape(count, header.indices).T), data


def parse(content: str) -> Explicit:
    header = _header(content)
    indices, values = _fast(header) or _careful(header)
    if header.coordinate:

        def line_of(k: int) -> int:
            return next(islice(_lines(header.body, header.line + 1), k, None))[0]

        j = np.zeros_like(indices[0]) if header.vector else indices[1]
        matrix: sp.csr_array = entries.assemble(
            header.shape, (indices[0], j, values), header.symmetry, line_of
        )
        return matrix.toarray()[:, 0] if header.vector else matrix
    if header.vector or header.symmetry == "general":
        return values if header.vector else values.reshape(header.shape, order="F")
    j, i = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    dense = np.zeros(header.shape, values.dtype)
    dense[j, i] = entries.mirrored(values, header.symmetry)
    dense[i, j] = values
    return dense
