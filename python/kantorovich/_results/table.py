"""A run as the table of steps that a textbook shows."""

from dataclasses import dataclass

import numpy as np

from .._inputs.types import Array

#: Vectors of up to this many entries are written out.
SHOWN = 6
#: A longer table shows only so many rows from each end, unless it is printed.
_ENDS = 15


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text. ``print`` shows all of them, and a prompt or a notebook the first and last."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def _ends(self, count: int) -> tuple[tuple[str, ...], ...]:
        if len(self.rows) <= 2 * count + 1:
            return self.rows
        return (*self.rows[:count], ("...",) * len(self.header), *self.rows[-count:])

    def _text(self, count: int) -> str:
        lines = (self.header, *self._ends(count))
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)

    def __str__(self) -> str:
        return self._text(len(self.rows))

    def __repr__(self) -> str:
        return self._text(_ENDS)

    def html(self, count: int = _ENDS) -> str:
        """The table with at most `count` rows from each end."""
        head = "".join(f"<th>{name}</th>" for name in self.header)
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in self._ends(count))
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

    def _repr_html_(self) -> str:
        return self.html()


def _numbers(values: Array) -> list[str]:
    return ["" if np.isnan(value) else f"{value + 0:.6g}" for value in values]


def _vectors(rows: Array) -> list[str]:
    return [f"({', '.join(f'{value + 0:.6g}' for value in row)})" for row in rows]


def tabulate(
    iterates: Array | None,
    residuals: Array | None,
    residual_norms: Array,
    steps: Array,
    alphas: Array,
    objectives: Array,
) -> Table:
    count = len(residual_norms)
    columns = {"k": [str(k) for k in range(count)]}
    if iterates is None or len(iterates) != count:
        columns["|x_k - x_k-1|"] = ["", *_numbers(steps)]
    elif iterates.ndim == 2 and iterates.shape[1] <= SHOWN:
        columns["x_k"] = _vectors(iterates)
    else:
        columns["|x_k|"] = _numbers(np.linalg.norm(iterates.reshape(count, -1), axis=1))
    if residuals is not None and len(residuals) == count:
        columns["r_k"] = _vectors(residuals)
    else:
        columns["|r_k|"] = _numbers(residual_norms)
    columns["alpha_k"] = (_numbers(alphas) + [""] * count)[:count]
    columns["f(x_k)"] = _numbers(objectives)
    return Table(tuple(columns), tuple(zip(*columns.values(), strict=True)))
