"""Tables of numbers, by the grammar in ``docs/files.md``.

A *convention* is a delimiter and a decimal mark. Each that the text allows is tried on the whole
table. If those that fit agree, that is the table. Otherwise it is refused.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Array, Explicit
from . import cells, entries, layout, numbering, splitting, text, typed
from .choosing import Want
from .layout import Layout, Row
from .splitting import NO_DELIMITER
from .text import FormatError

#: NumPy reads the values of a long table, if so many lines at its top leave no doubt about the rest.
_HEAD = 200


class _Fit(NamedTuple):
    """A convention under which each value is a number."""

    delimiter: str
    mark: str
    layout: Layout
    array: Array
    #: Those above a list of entries.
    sizes: list[int]
    is_headed: bool = False


class _Reading(NamedTuple):
    value: Explicit
    mark: str
    #: None for a matrix that was typed.
    layout: Layout | None = None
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


def _fits(rows: list[Row], delimiter: str, want: Want, errors: list[FormatError]) -> Iterator[_Fit]:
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
            yield _Fit(delimiter, mark, found, _array(found, mark), sizes)
        except FormatError as error:
            errors.append(error)


def _is_headed(found: Layout, content: str) -> bool:
    """Whether the header shows how many columns there are. ``Load, kN`` above ``1,5`` does not."""
    if not found.names_each_column:
        return False
    lines = content.split("\n", found.rows[0].line)
    return ", " not in lines[found.header.line - 1] or ", " in lines[found.rows[0].line - 1]


def _fits_of_text(content: str, want: Want, errors: list[FormatError]) -> Iterator[_Fit]:
    for delimiter in splitting.delimiters(content):
        try:
            for fit in _fits(splitting.split(content, delimiter), delimiter, want, errors):
                yield fit._replace(is_headed=_is_headed(fit.layout, content))
        except FormatError as error:
            errors.append(error)


def _readings(fits: Iterator[_Fit], want: Want, errors: list[FormatError]) -> Iterator[_Reading]:
    for fit in fits:
        lines = [row.line for row in fit.layout.rows]
        try:
            value = numbering.interpret(fit.layout, fit.array, lines, want, fit.sizes)
            yield _Reading(value, fit.mark, fit.layout, fit.is_headed)
        except FormatError as error:
            error.share = 0
            errors.append(error)


def _is_same(one: Explicit, other: Explicit) -> bool:
    if sp.issparse(one) or sp.issparse(other):
        return type(one) is type(other) and one.shape == other.shape and not (one != other).nnz
    return np.array_equal(one, other, equal_nan=True)


def _doubt(readings: Sequence[_Reading]) -> FormatError:
    found = min(
        (reading.layout for reading in readings if reading.layout), key=lambda found: found.width
    )
    places = [(row, j) for row in found.rows for j in found.values]
    row, j = next(
        (place for place in places if re.search("[.,]", place[0].at(place[1]))), places[0]
    )
    marks = [reading.mark for reading in readings]
    remedies = [f"decimal={mark!r}" for mark in ".," if marks.count(mark) == 1]
    advice = f"State {' or '.join(remedies)}" if remedies else "No decimal mark settles it"
    if any(reading.layout is None for reading in readings):
        advice += ". If it is a matrix, put it in brackets"
    elif len(remedies) < len(marks):
        advice += ". A header with a name for each column would show how many there are"
    cause = f"{row.at(j)[:40]!r} is ambiguous: it may hold decimals, thousands or several numbers"
    return FormatError(f"in column {j + 1}, {cause}. {advice}", row.line)


def _drops_no_row(found: Layout, errors: list[FormatError]) -> bool:
    """False if one of its titles is a row with a bad value, by a convention that fits most of the table."""
    top = 0 if found.header.cells else found.rows[0].line
    return not any(error.share <= 0.5 and (error.line or top) < top for error in errors)


def _settled(readings: list[_Reading], want: Want, errors: list[FormatError]) -> Explicit:
    """The stated mark decides, then the shape that is needed, and then a header that names each column."""
    readings = [r for r in readings if r.layout is None or _drops_no_row(r.layout, errors)]
    if not readings:
        raise min(errors, key=lambda error: error.share)
    shaped = [r for r in readings if want.is_met_by(r.value.shape)]
    # One mark is stated for all the files of a command. It does not make a column of a matrix.
    stated = [
        r for r in (readings if want.vector else shaped or readings) if r.mark == want.decimal
    ]
    readings = stated or shaped or readings
    readings = [r for r in readings if r.is_headed] or readings
    if not all(_is_same(readings[0].value, other.value) for other in readings[1:]):
        raise _doubt(readings)
    return readings[0].value


def _read_by_numpy(content: str, want: Want) -> Explicit | None:
    """None unless the table is long, and has a row of plain numbers on each line below its header."""
    *head, rest = content.split("\n", _HEAD)
    if len(rest) < len(content) / 2:
        return None
    errors: list[FormatError] = []
    fits = [
        fit
        for fit in _fits_of_text("\n".join(head), want, errors)
        if _drops_no_row(fit.layout, errors)
    ]
    fits = [fit for fit in fits if fit.mark == want.decimal] or fits
    fits = [fit for fit in fits if fit.is_headed] or fits
    if not fits or not all(_is_same(fit.array, fits[0].array) for fit in fits):
        return None
    delimiter, found, sizes = fits[0].delimiter, fits[0].layout, fits[0].sizes
    first = found.rows[0]
    body = content.split("\n", first.line - 1)[-1].rstrip("\n")
    if any(fit.mark == "," for fit in fits):
        if "." in body or delimiter == "," or (len(fits) > 1 and "," in body):
            return None
        body = body.replace(",", ".")
    lines, array = body.split("\n"), np.empty((0, 0))
    # NumPy checks the length of each row only if it reads every column.
    columns = (
        None
        if len(found.values) == (first.width() if delimiter == " " else len(first.cells))
        else found.values
    )
    if columns and len(first.cells) * len(lines) != (
        len(body.split()) if delimiter == " " else body.count(delimiter) + len(lines)
    ):
        return None
    with suppress(ValueError):
        array = np.loadtxt(
            lines,
            delimiter=delimiter.strip(" ") or None,
            usecols=columns,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    if array.shape != (len(lines), len(found.values)) or not cells.are_exact(array, body):
        return None
    return numbering.interpret(
        found, array, range(first.line, first.line + len(lines)), want, sizes
    )


def of_rows(rows: list[Row], want: Want) -> Explicit:
    """For the cells of a sheet."""
    errors: list[FormatError] = []
    return _settled(list(_readings(_fits(rows, "\t", want, errors), want, errors)), want, errors)


def parse(content: str, want: Want) -> Explicit:
    """A single row or column comes back with one dimension."""
    if brackets := typed.BRACKETS.fullmatch(content):
        return typed.parse(brackets[1])
    content = splitting.without_comments(content)
    if (found := _read_by_numpy(content, want)) is not None:
        return found
    errors: list[FormatError] = []
    readings = list(_readings(_fits_of_text(content, want, errors), want, errors))
    if ";" in content and "\n" not in content.strip():
        with suppress(FormatError):
            readings.append(_Reading(typed.parse(content.strip()), "."))
    return _settled(readings, want, errors)
