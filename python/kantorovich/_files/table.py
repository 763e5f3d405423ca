"""Tables of numbers, by the grammar in ``docs/files.md``.

Each convention that the text allows is tried on the whole table. If those that fit agree, that is the
table. Otherwise it is refused.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs.types import Explicit
from . import conventions, long_table, numbering, splitting, typed
from .choosing import Want
from .layout import Layout, Row
from .text import FormatError


class _Reading(NamedTuple):
    value: Explicit
    mark: str
    #: None for a matrix that was typed.
    layout: Layout | None = None
    is_headed: bool = False


def _readings(
    fits: Iterator[conventions.Fit], want: Want, errors: list[FormatError]
) -> Iterator[_Reading]:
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


def _settled(readings: list[_Reading], want: Want, errors: list[FormatError]) -> Explicit:
    """The stated mark decides, then the shape that is needed, and then a header that names each column."""
    readings = [
        r for r in readings if r.layout is None or conventions.drops_no_data(r.layout, errors)
    ]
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


def of_rows(rows: list[Row], want: Want) -> Explicit:
    """For the cells of a sheet."""
    errors: list[FormatError] = []
    return _settled(
        list(_readings(conventions.of_rows(rows, "\t", want, errors), want, errors)), want, errors
    )


def parse(content: str, want: Want) -> Explicit:
    """A single row or column comes back with one dimension."""
    if brackets := typed.BRACKETS.fullmatch(content):
        return typed.parse(brackets[1])
    content = splitting.without_comments(content)
    if (found := long_table.parse(content, want)) is not None:
        return found
    errors: list[FormatError] = []
    readings = list(_readings(conventions.of_text(content, want, errors), want, errors))
    if ";" in content and "\n" not in content.strip():
        with suppress(FormatError):
            readings.append(_Reading(typed.parse(content.strip()), "."))
    return _settled(readings, want, errors)
