"""Tables of numbers as spreadsheets and people write them. What is ambiguous is refused."""

import re
from itertools import chain

from .._inputs.types import Array, Explicit
from . import entries, margins, text, triplets
from .cells import DECIMAL_COMMA, Row, split, value
from .choosing import Want
from .text import FormatError

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
#: An index as MATLAB's ``save -ascii`` spells it. `write` spells no number so.
_ASCII_INDEX = re.compile(r"\d\.\d{7,}e\+0+\d")


def _array(rows: list[Row]) -> Array:
    commas = [(k, cell) for k, cells in rows for cell in cells if DECIMAL_COMMA.fullmatch(cell)]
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
        table.append([value(cell) for cell in cells])
        if None in table[-1]:
            column = table[-1].index(None)
            cause = (
                f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
            )
            raise FormatError(f"in column {column + 1}, {cause}", k)
    listed, width = list(chain.from_iterable(table)), len(table[0])
    return entries.array_of(listed, lambda k: rows[k // width][0]).reshape(-1, width)


def _sizes(rows: list[Row]) -> list[int] | None:
    """A first row of one or two whole numbers, above rows of three."""
    sizes = [size for cell in rows[0][1] if (size := text.whole(cell)) is not None]
    return sizes if len(sizes) == len(rows[0][1]) < len(rows[-1][1]) == 3 else None


def _entries(
    rows: list[Row], array: Array, want: Want, sizes: list[int] | None = None
) -> Explicit | None:
    keys = (cell for _, cells in rows for cell in cells[:2])
    whole = all(text.whole(cell) is not None or _ASCII_INDEX.fullmatch(cell) for cell in keys)
    return triplets.parse(array, [k for k, _ in rows], want, whole=whole, sizes=sizes)


def of_rows(rows: list[Row], want: Want, listed: bool = False) -> Explicit:
    """A single row or column comes back with one dimension. A `listed` table must list entries."""
    rows = margins.body(rows, want)
    if not rows:
        raise FormatError("it holds no numbers")
    sizes = _sizes(rows)
    if sizes and (found := _entries(rows[1:], _array(rows[1:]), want, sizes)) is not None:
        return found
    array = _array(rows)
    if (found := _entries(rows, array, want)) is not None:
        return found
    if listed:
        raise FormatError("the %%MatrixMarket banner is missing", 1)
    return array.reshape(-1) if 1 in array.shape else array


def parse(content: str, want: Want, listed: bool = False) -> Explicit:
    try:
        return of_rows(split(content, want), want, listed)
    except FormatError as error:
        if not listed or "banner" in str(error):
            raise
        raise FormatError(f"{error}, and the %%MatrixMarket banner is missing") from None
