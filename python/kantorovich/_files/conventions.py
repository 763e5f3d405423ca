"""The conventions, each a delimiter and a decimal mark, under which every value of a table is a number."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .._inputs.types import Array
from . import cells, entries, layout, splitting, text
from .choosing import Want
from .layout import Layout, Row
from .splitting import NO_DELIMITER
from .text import FormatError


class Fit(NamedTuple):
    """A convention under which each value is a number."""

    delimiter: str
    mark: str
    layout: Layout
    array: Array
    #: Those above a list of entries.
    sizes: list[int]
    is_headed: bool = False


def _array(found: Layout, mark: str) -> Array:
    words, width = [row.at(j) for row in found.rows for j in found.values], len(found.values)
    if (plain := cells.plain_values(words, mark)) is not None:
        return plain.reshape(-1, width)
    values = [cells.value(word, mark) for word in words]
    if None in values:
        k = values.index(None)
        error = found.refusal(found.rows[k // width], found.values[k % width])
        error.share = values.count(None) / len(values)
        raise error
    return entries.array_of(values, lambda k: found.rows[k // width].line).reshape(-1, width)


def of_rows(
    rows: list[Row], delimiter: str, want: Want, errors: list[FormatError]
) -> Iterator[Fit]:
    """For each decimal mark. Why a convention does not fit is added to the `errors`."""
    try:
        found = layout.of(rows)
    except FormatError as error:
        errors.append(error)
        return
    if delimiter in (" ", NO_DELIMITER) and re.search(r",\S", " ".join(found.header.cells)):
        errors.append(
            FormatError("commas separate its names, but not the values", found.header.line)
        )
        return
    first, *others = found.rows
    sizes = [size for cell in first.cells if (size := text.whole(cell)) is not None]
    sizes = sizes if others and len(found.values) == 3 > len(sizes) == first.width() else []
    found = found._replace(rows=others) if sizes else found
    # A point marks thousands only where something speaks for decimal commas.
    is_stated = want.decimal == "," and (delimiter != "," or found.width == 1)
    has_comma = any("," in row.at(j) for row in found.rows for j in found.values)
    for mark in ".," if is_stated or has_comma or delimiter == ";" else ".":
        try:
            yield Fit(delimiter, mark, found, _array(found, mark), sizes)
        except FormatError as error:
            errors.append(error)


def _is_headed(found: Layout, content: str) -> bool:
    """Whether the header shows how many columns there are. ``Load, kN`` above ``1,5`` does not."""
    if not found.names_each_column:
        return False
    lines = content.split("\n", found.rows[0].line)
    return ", " not in lines[found.header.line - 1] or ", " in lines[found.rows[0].line - 1]


def of_text(content: str, want: Want, errors: list[FormatError]) -> Iterator[Fit]:
    for delimiter in splitting.delimiters(content):
        try:
            for fit in of_rows(splitting.split(content, delimiter), delimiter, want, errors):
                yield fit._replace(is_headed=_is_headed(fit.layout, content))
        except FormatError as error:
            errors.append(error)


def _ends_in_a_number(label: str) -> bool:
    """As it does if a comma that stood within a number was taken for the delimiter."""
    return " " in label and cells.kind(label.split()[-1]) is cells.Kind.NUMBER


def drops_no_data(found: Layout, errors: list[FormatError]) -> bool:
    """False if its titles or labels hold values by another convention, which fits most of the table."""
    near_misses = [error for error in errors if error.share <= 0.5]
    if found.header.cells or not near_misses:
        return True
    top = found.rows[0].line
    labels = (row.at(j) for row in found.rows for j in found.labels)
    drops_a_row = any((error.line or top) < top for error in near_misses)
    return not (drops_a_row or any(map(_ends_in_a_number, labels)))
