"""Octave's text format: for each variable, some ``# key: value`` lines and then its numbers."""

import re
from functools import partial

import numpy as np

from .._inputs.types import Explicit
from . import entries, text
from .choosing import Variables
from .text import FormatError

_START = re.compile(r"^[#%] name: *(\S+) *\n+[#%] type: *(.*)$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(global |float |sparse |complex |bool |diagonal |u?int\d+ )*(matrix|scalar)"
)


def recognises(content: str) -> bool:
    return _START.search(content[:2000]) is not None


def _value(word: str, line: int) -> float | complex:
    parts = [text.unrounded(part) for part in word.removeprefix("(").removesuffix(")").split(",")]
    numbers = [part for part in parts if part is not None]
    if len(numbers) != len(parts) or len(parts) != 1 + word.startswith("("):
        raise FormatError(f"{word[:40]!r} is not a number", line)
    return complex(*numbers) if len(numbers) == 2 else numbers[0]


def _parse(kind: str, block: str, first: int) -> Explicit:
    keys, listed = dict[str, int](), list[float | complex]()
    for line, content in enumerate(block.split("\n"), first):
        if field := re.fullmatch(r"[#%] *(\w+): *(\d{1,18}) *", content):
            keys[field[1]] = int(field[2])
        elif not content.startswith(("#", "%")):
            listed += [_value(word, line) for word in content.split()]
    values = entries.array_of(listed, lambda _: first)
    shape, by_columns = (keys.get("rows", 1), keys.get("columns", 1)), "ndims" in keys
    if by_columns:
        sizes, values = values[:2].real, values[2:]
        if keys["ndims"] != 2 or len(sizes) != 2 or not ((sizes >= 0) & (sizes < 1e9)).all():
            raise FormatError("only a vector or a matrix can be read", first)
        shape = (int(sizes[0]), int(sizes[1]))
    sparse, diagonal = "sparse" in kind, "diagonal" in kind
    count = 3 * keys.get("nnz", 0) if sparse else min(shape) if diagonal else shape[0] * shape[1]
    if len(values) != count:
        raise FormatError(f"the header promises {count} numbers, but {len(values)} follow", first)
    entries.require_room(16.0 * max(shape), shape, first)
    if not (sparse or diagonal):
        return values.reshape(shape, order="F" if by_columns else "C")
    if diagonal:
        places = np.tile(np.arange(1.0, count + 1), (2, 1))
    else:
        places, values = np.array([values[::3], values[1::3]]).real, values[2::3]
    if not entries.are_indices(places):
        raise FormatError("an index is not a whole number", first)
    i, j = places.astype(np.int64) - 1
    return entries.assemble(shape, (i, j, values), "general", lambda _: first)


def variables(content: str) -> Variables:
    starts, found = list(_START.finditer(content)), Variables()
    for start, end in zip(starts, [*(s.start() for s in starts[1:]), None], strict=True):
        if _NUMERIC.fullmatch(start[2].strip()):
            line = content.count("\n", 0, start.end()) + 1
            found[start[1]] = partial(_parse, start[2], content[start.end() : end], line)
    return found
