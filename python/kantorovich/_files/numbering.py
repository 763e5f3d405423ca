"""What the values of a table stand for: a list of entries, or an array whose rows may be numbered."""

import re
from collections.abc import Sequence

import numpy as np

from .._inputs.types import Array, Explicit
from . import text, triplets
from .choosing import Want
from .layout import KEY, Layout
from .text import FormatError

#: An index as MATLAB's ``save -ascii`` spells it. `write` spells no number so.
_ASCII_INDEX = re.compile(r"\d\.\d{7,}e\+0+\d")


def _is_whole(
    layout: Layout, columns: Sequence[int], otherwise: re.Pattern[str] | None = None
) -> bool:
    """Whether these columns are spelled as whole numbers. `write` spells none so that a double holds."""
    cells = (row.at(j) for row in layout.rows for j in columns)
    return all(
        text.whole(cell) is not None or (otherwise and otherwise.fullmatch(cell)) for cell in cells
    )


def _is_count(numbers: Array, *starts: float) -> bool:
    """Whether they are consecutive from one of these starts, in any order."""
    return numbers.min() in starts and np.array_equal(
        np.sort(numbers), numbers.min() + np.arange(len(numbers))
    )


def _headed_key(layout: Layout) -> int | None:
    """The column of values whose heading says that it tells the rows apart."""
    names = [layout.header.at(j) for j in layout.values]
    if not layout.names_each_column:
        return None
    if layout.values[0] == 0 and names[0].lower() in ("", "i") and len(names) > 1:
        return 0
    return next((k for k in (0, len(names) - 1) if KEY.fullmatch(names[k])), None)


def _has_spare_column(layout: Layout, array: Array, want: Want) -> bool:
    """Whether the table has a likely shape without one of its columns."""
    count, width = array.shape
    if min(count, width) < 2 or (want.role == "C" and width == want.order):
        return False
    # R and pandas may leave out the corner of a header.
    is_headed = layout.header.width() in (layout.width, max(layout.width - 1, 2))
    if not (is_headed or want.vector):
        return count > 2 and width in (2, count + 1)
    if count != width:
        return True
    is_matrix = want.role in ("A", "M") or np.allclose(array, array.conj().T)
    return not (is_matrix or _is_whole(layout, layout.values))


def _key_column(layout: Layout, array: Array, want: Want) -> int | None:
    """The column of the `array` that tells its rows apart: by its heading, or because it counts them."""
    width = array.shape[1]
    if width > 2 and layout.header.at(layout.values[1]).lower() in ("j", "col", "column", "dof"):
        # In a list of entries, the row is followed by the column.
        return None
    if (key := _headed_key(layout)) is not None or not _has_spare_column(layout, array, want):
        return key
    is_second = width == 2 and layout.names_each_column and not _is_whole(layout, layout.values[:1])
    key = int(is_second)
    counts = _is_count(array[:, key].real, 0, 1) and _is_whole(layout, [layout.values[key]])
    return key if counts else None


def _in_order(layout: Layout, array: Array, key: int) -> Array:
    """Without the column `key`, and in its order. Columns that are headed by the same numbers follow."""
    numbers, name = array[:, key].real, layout.header.at(layout.values[key])
    rest = np.delete(array, key, axis=1)
    if not rest.size:
        raise FormatError(
            f"the column {name!r} numbers the rows, and there is no other", layout.rows[0].line
        )
    if not ((numbers[1:] > numbers[:-1]).all() or _is_count(numbers, numbers.min())):
        raise FormatError(
            f"the row numbers in column {layout.values[key] + 1} repeat, or have gaps and are out of order",
            layout.rows[0].line,
        )
    heads = [text.number(layout.header.at(j)) for k, j in enumerate(layout.values) if k != key]
    if len(heads) == len(numbers) and set(heads) == set(numbers.tolist()):
        rest = rest[:, np.argsort(np.array(heads))]
    return rest[np.argsort(numbers)]


def _without_column_numbers(layout: Layout, array: Array, want: Want) -> Array:
    """pandas heads columns that have no names with 0, 1, 2, … Only one row too many shows that."""
    first, (count, width) = layout.rows[0], array.shape
    is_surplus = count == want.order + 1 if want.vector else count == width + 1 > 2
    counts = [first.at(j) for j in layout.values] == [str(j) for j in range(width)]
    return array[1:] if is_surplus and counts and not layout.names_each_column else array


def interpret(
    layout: Layout, array: Array, lines: Sequence[int], want: Want, sizes: list[int]
) -> Explicit:
    """`layout` may hold only the first rows of the `array`. Any `sizes` stand above a list of entries."""
    if want.vector and layout.header.cells and array.shape == (want.order - 1, 1):
        word = layout.header.at(layout.values[0])[:40]
        raise FormatError(
            f"{word!r} is not a number, and without it one is missing", layout.header.line
        )
    key = None if sizes else _key_column(layout, array, want)
    if key is not None:
        array = _in_order(layout, array, key)
        layout = layout._replace(values=layout.values[:key] + layout.values[key + 1 :])
    whole = _is_whole(layout, layout.values[:2], _ASCII_INDEX)
    entries = triplets.parse(array, lines, want, whole=whole, sizes=sizes or None)
    if entries is not None:
        return entries
    if sizes:
        raise FormatError("it has fewer values than the lines below it", lines[0] - 1)
    if key is None:
        array = _without_column_numbers(layout, array, want)
    return array.reshape(-1) if 1 in array.shape else array
