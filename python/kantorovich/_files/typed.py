"""A matrix as it is typed in MATLAB or Python: ``[2 1; 1 3]``, ``[[2, 1], [1, 3]]`` or ``2,1;1,3``."""

import re

from .._inputs.types import Array
from . import cells, entries, text
from .text import FormatError

#: It may be assigned to a name.
BRACKETS = re.compile(r"\s*(?:\w+\s*=\s*)?\[(.*)\]\s*;?\s*", re.DOTALL)


def _value(word: str, line: int) -> float | complex:
    over, under = (text.number(part) for part in word.partition("/")[::2])
    found = over / under if over is not None and under else cells.value(word, ".")
    if found is None:
        raise FormatError(f"{word[:40]!r} is not a number", line)
    return found


def parse(body: str) -> Array:
    """What stands between the outer brackets. A single row or column comes back with one dimension."""
    rows = [
        (line, [_value(word, line) for word in re.split(r"\s*,\s*|\s+", part.strip(" \t,[]"))])
        for line, content in enumerate(re.sub(r"\]\s*,?\s*\[", ";", body).split("\n"), 1)
        for part in content.split(";")
        if part.strip(" \t,[]")
    ]
    if not rows:
        raise FormatError("it holds no numbers")
    width = len(rows[0][1])
    for line, row in rows:
        if len(row) != width:
            raise FormatError(f"a row has {len(row)} values, but the first has {width}", line)
    array = entries.array_of(
        [value for _, row in rows for value in row], lambda k: rows[k // width][0]
    )
    return array if 1 in (len(rows), width) else array.reshape(-1, width)
