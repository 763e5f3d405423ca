"""Tables of numbers as spreadsheets and people write them. What is ambiguous is refused."""

import csv
import re

import numpy as np

from .._inputs.types import Array
from . import text
from .text import FormatError

Row = tuple[int, list[str]]
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WORDY_VALUE = re.compile(r"\s[+-]?\d*[.,]\d+$")
#: What a spreadsheet writes for a formula that failed. It is no comment, and no label.
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-", "?")


def _value(cell: str) -> float | complex | None:
    found = text.number(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)
    if found is None and "_" not in cell and re.search(r"\d[jJ]\)?$", cell):
        try:
            return complex(cell)
        except ValueError:
            return None
    return found


def _is_label(cell: str) -> bool:
    """Text, as opposed to a number, a gap, or a number with a slip in it."""
    return (
        _value(cell) is None
        and cell.lower() not in _MISSING
        and not _CELL_ERROR.match(cell)
        and not re.fullmatch(r"[-+(]?[\d.,].*\d\W?|\W+\d[\d.,]*", cell)
    )


def _separator(lines: list[tuple[int, str]]) -> str | None:
    sample = [re.sub(r'"[^"]*"', "0", line.strip(" ")) for _, line in lines[-20:]]
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in sample) > len(sample):
            spaced = all(
                _DECIMAL_COMMA.fullmatch(w) or text.whole(w) is not None for w in sample[-1].split()
            )
            return None if mark == "," and spaced and " " in sample[-1].strip() else mark
    return None


def _rows(content: str) -> list[Row]:
    lines = [
        (k, line)
        for k, line in enumerate(content.split("\n"), 1)
        if line.strip(" \t,;|") and (line.lstrip()[0] not in "#%" or _CELL_ERROR.match(line))
    ]
    separator = _separator(lines)
    if lines and re.fullmatch(r"sep=.", lines[0][1]):
        separator = lines.pop(0)[1][-1]
    rows = []
    for k, line in lines:
        try:
            cells = next(
                csv.reader(
                    [line if separator else " ".join(line.split())],
                    delimiter=separator or " ",
                    skipinitialspace=True,
                )
            )
        except (csv.Error, ValueError) as error:
            raise FormatError(str(error), k) from None
        cells = [cell.strip() for cell in cells]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        rows.append((k, cells))
    if separator == ",":
        _refuse_split_decimals(lines, rows)
    return rows


def _refuse_split_decimals(lines: list[tuple[int, str]], rows: list[Row]) -> None:
    """``1,5`` on every line is a column with decimal commas, or two columns of whole numbers."""
    data = [
        (k, line.strip())
        for (k, line), (_, cells) in zip(lines, rows, strict=True)
        if not any(map(_is_label, cells))
    ]
    named = any(
        len(cells) > 1 and all(not c or _is_label(c) for c in cells) for _, cells in rows[:3]
    )
    if (
        not named
        and len(data) > 2
        and all(_DECIMAL_COMMA.fullmatch(line) or text.whole(line) is not None for _, line in data)
    ):
        k, line = next(((k, line) for k, line in data if "," in line), data[0])
        raise FormatError(
            f"{line!r} is ambiguous: a number with a decimal comma, or two columns. "
            "Write decimal points, or separate the columns with semicolons",
            k,
        )


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """Whether a row is a title or a header, and not data like the table's `last` row."""
    if len(cells) != len(last):
        return any(map(_is_label, cells)) and not (
            len(last) == 1 and _WORDY_VALUE.search(" ".join(cells))
        )
    if len(cells) > 1 and _counts(cells[1:]) and not _is_label(last[0]):
        return not cells[0] or _is_label(cells[0])
    # In "about 1.5", the words do not make a value a heading.
    values = [cell for cell in cells if _value(cell) is not None or _WORDY_VALUE.search(cell)]
    return not values and any(map(_is_label, cells))


def _body(rows: list[Row]) -> list[Row]:
    """The rows without titles, a header, labels, or an empty margin."""
    header: list[str] = []
    while rows and all(len(cells) > 1 and not cells[0] for _, cells in rows[len(rows) // 2 :]):
        rows = [(k, cells[1:] if len(cells) > 1 and not cells[0] else cells) for k, cells in rows]
    # A title with a number in it may look like data, until a header follows it.
    titled = len(rows) > 2 and _is_label(rows[0][1][0]) and not _is_label(rows[-1][1][0])
    if titled and _is_heading(rows[1][1], rows[-1][1]):
        rows = rows[1:]
    while rows and _is_heading(rows[0][1], rows[-1][1]):
        header, rows = rows[0][1], rows[1:]
    if not rows:
        return rows
    indexed = len(header) == len(rows[0][1]) and header[0].lower() in (
        "",
        "index",
        "id",
        "row",
        "i",
    )
    if all(len(cells) > 1 and (indexed or _is_label(cells[0])) for _, cells in rows):
        rows = [(k, cells[1:]) for k, cells in rows]
    first = rows[0][1]
    numbered = len(first) > 1 and first[0] == "0" and _counts(first) and len(rows) == len(first) + 1
    return rows[1:] if numbered and not header else rows


def _counts(cells: list[str]) -> bool:
    """Whether these are the column numbers that a spreadsheet or pandas writes as a header."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def parse(content: str) -> Array:
    """A single row or column comes back with one dimension."""
    rows = _body(_rows(content))
    if not rows:
        raise FormatError("it holds no numbers")
    commas = [(k, cell) for k, cells in rows for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    if commas and (
        all(_THOUSANDS.fullmatch(cell) for _, cell in commas)
        or any("." in c for _, cells in rows for c in cells)
    ):
        raise FormatError(
            f"the comma in {commas[0][1]!r} is ambiguous: decimal, or thousands. Write plain numbers",
            commas[0][0],
        )
    table = []
    for k, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise FormatError(
                f"it has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}", k
            )
        table.append([_value(cell) for cell in cells])
        if None in table[-1]:
            column = table[-1].index(None)
            cause = (
                f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
            )
            raise FormatError(f"in column {column + 1}, {cause}", k)
    array = np.array(table)
    return array.reshape(-1) if 1 in array.shape else array
