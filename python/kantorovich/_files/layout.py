"""The parts of a table: titles, a header, columns of labels, and a rectangle of values."""

import re
from collections import Counter
from typing import NamedTuple

from . import text
from .cells import Kind, kind
from .text import FormatError

#: Headings of a column that tells the rows apart.
KEY = re.compile(
    r"(node|dof|vertex|point|unknown|eqn?|equation|no|nr|index|id|row|name|label)\W?(id|no|number)?\W?",
    re.I,
)
_TOTAL = re.compile(r"((grand |sub)?total[es]?|sum(me|a)?|somme|gesamt)\W?", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def width(self) -> int:
        """Without the empty cells at its end."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)


class Layout(NamedTuple):
    rows: list[Row]
    #: The columns that hold values, and those that hold text.
    values: list[int]
    labels: list[int]
    header: Row = Row(0, [])

    @property
    def width(self) -> int:
        return max(self.values + self.labels) + 1

    @property
    def names_each_column(self) -> bool:
        return self.header.width() == self.width

    def refusal(self, row: Row, column: int) -> FormatError:
        name, cell = self.header.at(column), row.at(column)
        under = f" under {name[:40]!r}," if name and not cell else ""
        cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
        return FormatError(f"in column {column + 1},{under} {cause}", row.line)


def _columns(rows: list[Row], width: int) -> Layout:
    """A column with any number in it holds values. An empty one holds nothing."""
    found = Layout(rows, [], [])
    for j in range(width):
        if any(kind(row.at(j)) is Kind.NUMBER for row in reversed(rows)):
            found.values.append(j)
        elif any(kind(row.at(j)) in (Kind.TEXT, Kind.DATE) for row in rows):
            found.labels.append(j)
        elif any(row.at(j) for row in rows):
            found.values.append(j)
    if not found.values:
        raise FormatError("it holds no numbers")
    return found


def _numbered_header(row: Row, below: Layout) -> Row | None:
    """The `row`, if it is a corner and then the numbers of the columns: 0, 1, 2, …, or those of the rows."""
    has_corner = row.width() == below.width
    corner, *names = [""] * (not has_corner) + row.cells[: row.width()]
    keys = [other.at(0) for other in below.rows]
    if len(names) != below.width - 1 or not names or not keys:
        return None
    first = 0 if len(names) == 1 or names[0] == "0" else 1
    counts = has_corner and names == [str(first + j) for j in range(len(names))]
    if 0 in below.labels:
        fits = not corner and (counts or (len(names) > 1 and sorted(names) == sorted(keys)))
    else:
        numbers = sorted({n for key in keys if (n := text.whole(key)) is not None and n >= 0})
        # A symmetric matrix repeats its first row too. Beside whole numbers, labels must be consecutive.
        is_whole = all(text.whole(cell) is not None for cell in below.rows[-1].cells if cell)
        is_run = len(numbers) > 1 and not (is_whole and numbers[-1] - numbers[0] >= len(numbers))
        repeats = is_run and sorted(names) == sorted(keys)
        fits = (
            kind(corner) in (Kind.EMPTY, Kind.TEXT)
            and len(numbers) == len(keys)
            and (counts or repeats)
        )
    return Row(row.line, [corner, *names]) if fits else None


def _is_header(row: Row, shape: Layout) -> bool:
    kinds = [kind(row.at(j)) for j in shape.values]
    return Kind.TEXT in kinds and Kind.NUMBER not in kinds


def _is_label_and_bad_value(row: Row, above: Row, shape: Layout) -> bool:
    """Whether a `row` that could head one column is rather its first row, under the header `above`."""
    if len(shape.values) > 1 or not shape.labels or above.line + 1 < row.line:
        return False
    label, word = row.at(shape.labels[0]), row.at(shape.values[0])
    is_heading = (
        kind(label) not in (Kind.TEXT, Kind.DATE) or KEY.fullmatch(label) or word[0] in "(["
    )
    is_title = above.width() != shape.width or (
        " " in "".join(above.cells) and not KEY.fullmatch(above.at(0))
    )
    return not (is_heading or is_title) and _is_header(above, shape)


def _could_be_row(row: Row, below: Row, shape: Layout) -> bool:
    """Even one with a bad value."""
    kinds = [kind(cell) for j, cell in enumerate(row.cells) if j not in shape.labels]
    numbers, words = kinds.count(Kind.NUMBER), kinds.count(Kind.TEXT)
    if words:
        return words == 1 and numbers >= max(len(shape.values) - 1, 1)
    stands_apart = len(row.cells) < shape.width or below.line > row.line + 1
    return numbers > 0 or not (stands_apart and kind(row.at(0)) in (Kind.TEXT, Kind.DATE))


def _header_and_start(rows: list[Row], shape: Layout) -> tuple[Row, int]:
    """All that stands above a header is a title. Without one, only what could not be a row is."""
    is_whole = (all(kind(row.at(j)) is Kind.NUMBER for j in shape.values) for row in rows)
    start = next((k for k, whole in enumerate(is_whole) if whole), len(rows) - 1)
    for k in range(max(start - 1, 0), start + 1):
        if header := _numbered_header(rows[k], shape._replace(rows=rows[k + 1 :])):
            return header, k + 1
    for k in reversed(range(start)):
        if _is_header(rows[k], shape) and not (
            k and _is_label_and_bad_value(rows[k], rows[k - 1], shape)
        ):
            return rows[k], k + 1
    doubtful = (k for k in range(start) if _could_be_row(rows[k], rows[k + 1], shape))
    return Row(0, []), next(doubtful, start)


def of(rows: list[Row]) -> Layout:
    """The last rows show what a row is. The values are not yet known to be numbers."""
    last = rows[(len(rows) - 1) // 2 :][-50:]
    widths = Counter(row.width() for row in last if Kind.NUMBER in map(kind, row.cells))
    shape = _columns(last, max(widths, key=lambda width: (widths[width], width), default=0))
    header, start = _header_and_start(rows, shape)
    rows = rows[start:]

    if shape.labels and _TOTAL.fullmatch(label := rows[-1].at(shape.labels[0])):
        raise FormatError(
            f"the row {label!r} may be the sum of the others. Remove or rename it", rows[-1].line
        )
    for row in rows:
        if len(row.cells) > shape.width and row.width() > max(shape.width, header.width()):
            raise FormatError(
                f"it has {row.width()} values, but other lines have {shape.width}", row.line
            )
    found = _columns(rows, max(shape.width, header.width()))._replace(header=header)
    first = min(found.values + found.labels)
    for j in range(first, max(found.width, header.width())):
        if j in found.labels:
            # In a single row, a first word may be a bad value.
            is_first = j == first and bool(header.cells or len(rows) > 1)
            is_sound = is_first or (found.names_each_column and bool(header.at(j)))
        else:
            # The words of a title may reach beyond the table.
            is_heading = header.at(j) and (j < len(rows[0].cells) or KEY.fullmatch(header.at(0)))
            is_sound = j in found.values or not (j < found.width or is_heading)
        if not is_sound:
            raise found.refusal(next((row for row in rows if row.at(j)), rows[0]), j)
    return found
