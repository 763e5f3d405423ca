"""Callbacks, kept iterates and the progress bar: everything that looks at a run as it goes."""

import math
from collections.abc import Callable

import numpy as np

from . import _columns, _memory
from ._progress import Bar
from ._results import Iterate
from ._typing import Array, Observer

_ADVICE = "Lower maxiter, or look at each x in a callback"


class Watch:
    """The observer of one call. `sizes` are the norms of b, and `tolerances` rtol and atol."""

    def __init__(
        self,
        x: Array,
        ndim: int,
        sizes: Array,
        tolerances: tuple[float, float],
        callback: Callable[[Iterate], object] | None,
        keep: bool,
        progress: bool,
    ) -> None:
        rtol, atol = max(tolerances[0], _columns.epsilon(x.dtype)), max(tolerances[1], 1e-300)
        self.ndim, self.callback, self.targets = ndim, callback, np.maximum(rtol * sizes, atol)
        self.bar = Bar(float((sizes / self.targets).max(initial=1.0))) if progress else None
        self.iterates = [[row.copy()] for row in x] if keep else None
        self.steps = [0] * len(x)
        self.stopped = False
        self._kept, self._review = x.nbytes, (0, math.inf)

    def observer(self, batch: list[int], x: Array) -> Observer:
        """What the core calls while it works on these columns of x."""
        every_step = self.callback is not None or self.iterates is not None
        targets = self.targets[batch].tolist()

        def observe(moved: list[int], residuals: list[float], flat: Array | None) -> bool:
            distance = max(r / t for r, t in zip(residuals, targets, strict=True))
            if self.bar:
                self.bar.show(distance)
            if flat is None or not every_step:
                return True
            rows = flat.view(x.dtype).reshape(len(batch), x.shape[1])
            for k in moved:
                self.steps[batch[k]] += 1
                if self.iterates is not None:
                    self.iterates[batch[k]].append(rows[k] if len(batch) == 1 else rows[k].copy())
                    self._require_room(rows[k].nbytes, distance)
            if self.callback is None:
                return True
            if len(batch) < len(x):
                rows, active = x.copy(), rows
                rows[batch] = active
            rows.flags.writeable = False
            step = max(self.steps[batch[k]] for k in moved)
            try:
                self.callback(Iterate(step, _columns.shaped(rows, self.ndim), max(residuals)))
            except StopIteration:
                self.stopped = True
            return not self.stopped

        return observe, every_step

    def _require_room(self, added: int, distance: float) -> None:
        """Each time the iterates have grown by a quarter, see whether the run's pace lets them fit."""
        self._kept += added
        kept_then, distance_then = self._review
        if self._kept < max(1.25 * kept_then, _memory.NEGLIGIBLE):
            return
        self._review = (self._kept, distance)
        more = self._kept / 4
        if 1 < distance < distance_then < 1e30:
            pace = math.log(distance_then / distance) / (self._kept - kept_then)
            # A pace from the first steps, or from a plateau, says little.
            more = max(more, min(math.log(distance) / pace, 16 * self._kept))
        # They are gathered into one array at the end, which needs as much again.
        _memory.require(self._kept + 2 * more, "keeping the iterates of this run", _ADVICE)

    def stacked(self, c: int) -> Array | None:
        return None if self.iterates is None else np.stack(self.iterates[c])


def require_room(maxiter: int, x: Array) -> None:
    _memory.require(2 * (maxiter + 1) * x.nbytes, f"keeping {maxiter + 1} iterates", _ADVICE)
