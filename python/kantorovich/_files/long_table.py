"""A long table whose first lines leave no doubt about its layout, so that NumPy can read the values."""

import numpy as np

from .._inputs.types import Array, Explicit
from . import cells, conventions, numbering
from .choosing import Want
from .conventions import Fit
from .text import FormatError

#: The lines that show the layout, with the last.
_HEAD = 200


def _fits_of_ends(head: list[str], last: str, want: Want) -> list[Fit]:
    """Those that the table would be read by. There are none unless they agree."""
    errors: list[FormatError] = []
    fits = list(conventions.of_text("\n".join([*head, last]), want, errors))
    fits = [fit for fit in fits if conventions.drops_no_data(fit.layout, errors)]
    fits = [fit for fit in fits if fit.mark == want.decimal] or fits
    fits = [fit for fit in fits if fit.is_headed] or fits
    agree = all(np.array_equal(fit.array, fits[0].array, equal_nan=True) for fit in fits)
    return fits if agree else []


def _values(body: str, fit: Fit) -> Array | None:
    """None unless each line is a row like the first, of plain numbers with decimal points."""
    lines, values, width = body.split("\n"), fit.layout.values, len(fit.layout.rows[0].cells)
    delimiter = None if fit.delimiter == " " else fit.delimiter
    # NumPy checks the length of each row only if it reads every column.
    columns = None if len(values) == (width if delimiter else fit.layout.width) else values
    if columns:
        count = body.count(delimiter) + len(lines) if delimiter else len(body.split())
        if count != width * len(lines):
            return None
    try:
        array = np.loadtxt(
            lines, delimiter=delimiter, usecols=columns, comments=None, quotechar='"', ndmin=2
        )
    except ValueError:
        return None
    return (
        array if array.shape == (len(lines), len(values)) and cells.are_exact(array, body) else None
    )


def parse(content: str, want: Want) -> Explicit | None:
    """None if the table is short, or needs the whole grammar."""
    *head, rest = content.rstrip("\n").split("\n", _HEAD)
    if len(head) < _HEAD or not (fits := _fits_of_ends(head, rest.rpartition("\n")[2], want)):
        return None
    fit = fits[0]
    first = fit.layout.rows[0].line
    body = "\n".join([*head[first - 1 :], rest])
    if any(other.mark == "," for other in fits):
        if "." in body or fit.delimiter == "," or (len(fits) > 1 and "," in body):
            return None
        body = body.replace(",", ".")
    if first > _HEAD or (array := _values(body, fit)) is None:
        return None
    return numbering.interpret(fit.layout, array, range(first, first + len(array)), want, fit.sizes)
