"""Callbacks, kept iterates and the progress bar: everything that looks at a run as it goes."""

import math
from collections.abc import Callable

import numpy as np

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.options import Goal
from .._inputs.types import Array
from .classes import Iterate
from .progress import Bar, is_watched

Callback = Callable[[Iterate], object]
_ADVICE = "Lower maxiter, or look at each x in a callback"
#: Iterates that take fewer bytes than this are not worth a look at the free memory.
_NEGLIGIBLE = 2**26


class Watch:
    """What the core calls after each step. `x` is the start, and `sizes` are the norms of b."""

    def __init__(
        self,
        x: Array,
        ndim: int,
        sizes: Array,
        goal: Goal,
        callback: Callback | None,
        keep: bool,
        progress: bool,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        rtol = goal.rtol_for(x.dtype)
        # With a tolerance and short vectors, a generous maxiter is only a ceiling.
        if keep and goal.maxiter is not None and (x.nbytes > 2**19 or not rtol + goal.atol):
            count = goal.maxiter + 1
            core.require_memory(2.0 * count * x.nbytes, f"keeping {count} iterates", _ADVICE)
        rtol, atol = max(rtol, vectors.epsilon(x.dtype)), max(goal.atol, 1e-300)
        self.ndim, self.callback, self.targets = ndim, callback, np.maximum(rtol * sizes, atol)
        self.dtype, self.n = x.dtype, x.shape[1]
        shown = progress and is_watched()
        self.bar = Bar(float((sizes / self.targets).max(initial=1.0))) if shown else None
        self.iterates = [[row.copy()] for row in x] if keep else None
        self.every_step = callback is not None or bool(keep)
        self.steps = [0] * len(x)
        self.stopped = False
        self._latest = x.copy() if callback is not None and len(x) > 1 else None
        self._kept, self._review = x.nbytes, (0, math.inf)

    def __call__(
        self, columns: list[int], moved: list[int], residuals: list[float], flat: Array | None
    ) -> bool:
        """`flat` holds x for `columns`. `moved` and `residuals` go by places in that list."""
        distance = max(r / float(self.targets[c]) for r, c in zip(residuals, columns, strict=True))
        if self.bar:
            self.bar.show(distance)
        if flat is None or not self.every_step:
            return True
        rows = flat.view(self.dtype).reshape(len(columns), self.n)
        for k in moved:
            self.steps[columns[k]] += 1
            if self.iterates is not None:
                self.iterates[columns[k]].append(rows[k] if len(rows) == 1 else rows[k].copy())
                self._require_room(rows[k].nbytes, distance)
        if self.callback is None:
            return True
        if self._latest is not None:
            self._latest[columns] = rows
            rows = self._latest.copy()
        rows.flags.writeable = False
        step = max(self.steps[columns[k]] for k in moved)
        try:
            self.callback(Iterate(step, vectors.shaped(rows, self.ndim), max(residuals)))
        except StopIteration:
            self.stopped = True
        return not self.stopped

    def _require_room(self, added: int, distance: float) -> None:
        """Each time the iterates have grown by a quarter, see whether the run's pace lets them fit."""
        self._kept += added
        kept_then, distance_then = self._review
        if self._kept < max(1.25 * kept_then, _NEGLIGIBLE):
            return
        self._review = (self._kept, distance)
        more = self._kept / 4
        if 1 < distance < distance_then < 1e30:
            pace = math.log(distance_then / distance) / (self._kept - kept_then)
            # A pace from the first steps, or from a plateau, says little.
            more = max(more, min(math.log(distance) / pace, 16 * self._kept))
        # They are gathered into one array at the end, which needs as much again.
        core.require_memory(self._kept + 2 * more, "keeping the iterates of this run", _ADVICE)

    def stacked(self, c: int) -> Array | None:
        return None if self.iterates is None else np.stack(self.iterates[c])

    def close(self, report: core.Report | None) -> None:
        if self.bar:
            done = report and all(c.verdict == core.Verdict.CONVERGED for c in report.columns)
            self.bar.close(bool(done))
