"""What one cell of a table is: a number, text, a date, or a value that has gone bad."""

import re
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum, auto

import numpy as np

from .._inputs.types import Array
from . import text

#: For each decimal mark, a number whose thousands are marked. Group 1 is that mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,\xa0'’])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. \xa0'’])\d{3}(?:\1\d{3})*(?:,\d+)?"),
}
_DECIMAL_COMMA = re.compile(r"[+-]?\d{1,15},\d+(?:[eEdD][+-]?\d+)?")
_DATE = re.compile(
    r"\d{4}-\d\d(?!\d)|\d\d?([./-])\d\d?\1\d{2,4}(?!\S)|\d{4}([./])\d\d?\2\d|\d\d?:\d\d"
)
_BAD = re.compile(
    r"""\#.* | n\.?/?a\.? | null | none | missing | \W{1,2}  # A spreadsheet's error, or a gap.
    | \W*\d.*                                                # A slip, a unit or a currency.
    | .*\s[+-]?\d*[.,]\d+ | .*\n[-+.\d].*                    # A value among words.
    | [-+(]?(pi|π|(sqrt|exp|log|sin|cos)\(\d)[-+*/^().\d]*   # A formula.""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


class Kind(Enum):
    NUMBER = auto()
    TEXT = auto()
    DATE = auto()
    BAD = auto()
    EMPTY = auto()


def value(cell: str, mark: str) -> float | complex | None:
    """The number, if the cell is one with this decimal `mark`."""
    if grouped := _GROUPED[mark].fullmatch(cell):
        return text.unrounded(cell.replace(grouped[1], "").replace(",", "."))
    if mark == "," and _DECIMAL_COMMA.fullmatch(cell):
        return text.number(cell.replace(",", "."))
    if mark == "," and "." in cell:
        return None
    found = text.unrounded(cell)
    if found is None and "_" not in cell and re.search(r"[\d.fn](?:[jJiI]|im)\)?$", cell):
        with suppress(ValueError):
            return complex(re.sub(r"(?:[iI]|im)(?=\)?$)", "j", re.sub(r" *([+-]) *", r"\1", cell)))
    return found


def kind(cell: str) -> Kind:
    """It does not depend on the decimal mark."""
    if not cell:
        return Kind.EMPTY
    is_word = cell[0].isalpha() and cell[0] not in "nNiI"
    if not is_word and (value(cell, ".") is not None or value(cell, ",") is not None):
        return Kind.NUMBER
    if _DATE.match(cell):
        return Kind.DATE
    return Kind.BAD if cell != "=" and _BAD.fullmatch(cell) else Kind.TEXT


def are_exact(values: Array, spelled: str) -> bool:
    """False if one may have been `spelled` as a whole number that a double cannot hold."""
    return not (
        (abs(values) >= 2.0**53).any() and re.search(r"(?<![\d.])\d{16,}(?![\d.])", spelled)
    )


def plain_values(cells: Sequence[str], mark: str) -> Array | None:
    """All the values at once, if they are plain real numbers that a double holds."""
    joined = "\n".join(cells)
    if "_" in joined or (
        mark == "," and ("." in joined or re.search(r",(?!\d)|(?<!\d),|\d{16},", joined))
    ):
        return None
    with suppress(ValueError):
        values = np.array(joined.replace(",", ".").split("\n") if mark == "," else cells, float)
        return values if len(values) == len(cells) and are_exact(values, joined) else None
    return None
