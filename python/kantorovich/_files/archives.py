"""Compressed files, zip and tar archives, and the formats that are zip archives."""

import io
import posixpath
import tarfile
import zipfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import IO

import numpy as np
import scipy.sparse as sp

from .. import _kantorovich as core
from .._inputs.types import Explicit
from . import table
from .cells import Kind, kind
from .choosing import Unread, Variables, Want
from .entries import numbers, optional
from .layout import Row
from .text import FormatError, plain

Member = Callable[[str, bytes], Explicit]
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
#: Members that describe a matrix, or that an archiver added.
_NOTES = ("readme", "license", "licence", "notes", "thumbs", ".")


def size_limit() -> float:
    """The bytes that a file may expand to. Parsing needs the rest of the free memory."""
    return core.available_memory() / 4


def _require_within(size: float, limit: float) -> None:
    if size > limit:
        raise FormatError(
            f"it expands to more than {core.describe_bytes(limit)}, a quarter of the free memory"
        )


def _whole(stream: IO[bytes] | None) -> bytes:
    out, limit = io.BytesIO(), size_limit()
    while stream and (piece := stream.read(1 << 22)):
        _require_within(out.tell() + len(piece), limit)
        out.write(piece)
    return out.getvalue()


def decompressed(data: bytes) -> bytes:
    for mark, module in _COMPRESSIONS.items():
        if data.startswith(mark):
            with import_module(module).open(io.BytesIO(data)) as stream:
                data = _whole(stream)
    return data


def recognises(data: bytes) -> bool:
    return data.startswith(_ZIP) or data[257:262] == b"ustar"


def _numpy(data: bytes) -> Variables:
    archive = np.load(io.BytesIO(data), allow_pickle=False)
    names = set(archive.files)

    def array(name: str) -> Explicit:
        try:
            return numbers(archive[name])
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
        raise FormatError(
            f"{name} is a pickled object, as numpy.savez makes of a sparse matrix, and a pickle "
            "could run any code. Save it with scipy.sparse.save_npz"
        )

    def from_parts() -> Explicit:
        values, shape = array("data"), tuple(array("shape")) if "shape" in names else None
        if "indptr" in names:
            return numbers(sp.csr_array((values, array("indices"), array("indptr")), shape))
        return numbers(sp.coo_array((values, (array("row"), array("col"))), shape))

    if {"format", "shape"} <= names:
        return {"A": lambda: numbers(sp.load_npz(io.BytesIO(data)))}
    for parts in ({"data", "indices", "indptr"}, {"data", "row", "col"}):
        if parts <= names:
            return {"A": from_parts} | {k: partial(array, k) for k in names - parts - {"shape"}}
    return {name: partial(array, name) for name in archive.files}


def _word(value: object, want: Want) -> str:
    """A number is spelled so that it cannot be taken for one with thousands."""
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", want.decimal or ".")
    return "" if value is None else plain(str(value)).strip()


def _sheets(data: bytes, want: Want, workbook: bytes) -> Variables:
    load = optional("openpyxl", "an Excel file", "save it as CSV").load_workbook
    values, formulas = (load(io.BytesIO(data), read_only=True, data_only=k) for k in (True, False))
    # A program that computes no formulas stores nothing for them, or else zeros and this wish.
    unset = (None, 0) if b'fullCalcOnLoad="1"' in workbook else (None,)
    found = Variables()

    for sheet, typed in zip(values.worksheets, formulas.worksheets, strict=True):
        rows, missing = [], []
        sheet.reset_dimensions()
        typed.reset_dimensions()
        for k, (cells, sources) in enumerate(zip(sheet.rows, typed.rows, strict=True), 1):
            for cell, source in zip(cells, sources, strict=True):
                if source.data_type == "f" and cell.data_type == "n" and cell.value in unset:
                    missing.append(source.coordinate)
            if any(words := [_word(cell.value, want) for cell in cells]):
                rows.append((k, words))
        if missing:
            cause = (
                f"the formula in {missing[0]} has no stored value. Open the file and save it again"
            )
            found[sheet.title] = partial(_refuse, f"in the sheet {sheet.title}, {cause}")
        elif not any(kind(word) is Kind.NUMBER for _, words in rows for word in words):
            found[sheet.title] = Unread(sheet.title, "a sheet with no numbers")
        else:
            # A short row ends in empty cells, as in the CSV that would be saved of it.
            width = max(len(cells) for _, cells in rows)
            padded = [Row(k, cells + [""] * (width - len(cells))) for k, cells in rows]
            found[sheet.title] = partial(table.of_rows, padded, want)
    return found


def _refuse(cause: str) -> Explicit:
    raise FormatError(cause)


def _named(members: dict[str, Callable[[], bytes]], parse: Member | None) -> Variables:
    """Each member goes by its stem, or by its path if another has the same stem."""
    if parse is None:
        raise FormatError("it is an archive within an archive. Unpack the outer one")
    paths = [path for path in members if not posixpath.basename(path).lower().startswith(_NOTES)]
    stems = [posixpath.basename(path).partition(".")[0] for path in paths]

    def parsed(path: str) -> Explicit:
        try:
            return parse(path, members[path]())
        except FormatError as error:
            raise FormatError(f"{path}: {error}") from None

    pairs = zip(stems, paths, strict=True)
    return {stem if stems.count(stem) == 1 else path: partial(parsed, path) for stem, path in pairs}


def variables(data: bytes, parse: Member | None, want: Want) -> Variables:
    """`parse` reads a member. It is None within an archive."""
    if not data.startswith(_ZIP):
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        files = [member for member in tar.getmembers() if member.isfile()]
        return _named({m.name: partial(_whole, tar.extractfile(m)) for m in files}, parse)
    archive = zipfile.ZipFile(io.BytesIO(data))
    # A member never expands beyond the size that it states.
    _require_within(sum(member.file_size for member in archive.infolist()), size_limit())
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    if "xl/workbook.xml" in names:
        return _sheets(data, want, archive.read("xl/workbook.xml"))
    if "content.xml" in names:
        raise FormatError("it is an OpenDocument file. Save it as .xlsx or CSV")
    if any(name.endswith(".pkl") for name in names):
        raise FormatError("it holds a pickle, as torch.save writes. Save it with kantorovich.write")
    if all(name.endswith(".npy") for name in names):
        return _numpy(data)
    return _named({name: partial(archive.read, name) for name in names}, parse)
