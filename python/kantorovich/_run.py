"""One call's columns on their way to the answer: calls into the core, and their record."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from . import _columns
from . import _kantorovich as core
from ._options import AMG
from ._preconditioners import Stage
from ._results import Certificate
from ._system import System
from ._typing import Array, Limits, Observer, Outcome, Step
from ._watch import Watch


class Ending(IntEnum):
    """Why a column stopped: the core's reasons in its order, then those of the proofs."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STAGNATED = 2
    DIVERGED = 3
    STOPPED = 4
    TOO_SLOW = 5
    EXHAUSTED = 6
    INDEFINITE_MATRIX = 7
    INDEFINITE_PRECONDITIONER = 8
    UNPROVED = 9


_ENDINGS = tuple(Ending)


class Goal(NamedTuple):
    """When to stop. `rule` indexes the stop rules."""

    rule: int
    rtol: float
    atol: float
    maxiter: int


@dataclass(slots=True)
class Column:
    """The record of one right-hand side, over however many stretches it took."""

    ending: Ending = Ending.TOO_SLOW
    iterations: int = 0
    residual: float = math.nan
    b_norm: float = math.nan
    error_estimate: float = math.nan
    spectrum: tuple[float, float] | None = None
    direction: Array | None = None
    certificate: Certificate | None = None
    history: list[Array] = field(default_factory=list)
    legs: tuple[tuple[int, str | AMG | None], ...] = ()

    def extend(self, history: list[Array]) -> None:
        self.iterations += len(history[2])
        if self.history:
            old = self.history
            history = [np.concatenate([old[k], history[k][k < 2 :]]) for k in range(3)]
        self.history = history


class Run:
    """The blocks b and x, and what has been done to each column so far."""

    def __init__(
        self, system: System, b: Array, x: Array, watch: Watch | None = None, peers: object = None
    ) -> None:
        self.system, self.b, self.x, self.watch, self.peers = system, b, x, watch, peers
        self.columns = [Column() for _ in range(len(b))]
        #: Spent on preconditioners that were built on the way.
        self.setup_seconds = 0.0

    def _call(
        self,
        stage: Stage,
        step: Step,
        limits: Limits,
        chosen: list[int],
        observer: Observer | None,
    ) -> list[Outcome]:
        start, count = chosen[0], len(chosen)
        rows: slice | list[int] = (
            slice(start, start + count) if chosen[-1] - start == count - 1 else chosen
        )
        x = self.x[rows]
        vectors = (_columns.parts(self.b[rows]), _columns.parts(x), count)
        parts = stage.parts(self.system, self.peers)
        outcomes = core.solve(parts, step, limits, vectors, observer, stage.operator.threads)
        if rows is chosen:
            self.x[rows] = x
        return outcomes

    def advance(
        self, stage: Stage, step: Step, goal: Goal, chosen: list[int], patience: float = math.inf
    ) -> None:
        """Iterate on the chosen columns, as many at a time as share a pass over the matrix."""
        system, columns = self.system, self.columns
        inverts = stage.label not in (None, "custom") or step[0] in ("sor", "conjugate_directions")
        gain = 1 / system.magnitude() if inverts else 1.0
        for first in range(0, len(chosen), core.MAX_COLUMNS):
            batch = chosen[first : first + core.MAX_COLUMNS]
            taken = max([columns[c].iterations for c in batch])
            rule, rtol, atol, maxiter = goal
            if rule == 1 and taken:
                # The reference is the first residual of the run, not that of this stretch.
                rule, rtol = 0, 0.0
                atol = min(max(atol, goal.rtol * columns[c].history[0][0]) for c in batch)
            limits = (
                rule,
                rtol,
                atol,
                max(maxiter - taken, 0),
                patience,
                gain,
                system.given.symmetric,
            )
            observer = self.watch.observer(batch, self.x) if self.watch else None
            for c, outcome in zip(
                batch, self._call(stage, step, limits, batch, observer), strict=True
            ):
                column = columns[c]
                (
                    ending,
                    column.residual,
                    column.b_norm,
                    estimate,
                    spectrum,
                    history,
                    column.direction,
                ) = outcome
                column.ending = _ENDINGS[ending]
                if len(history[2]) or not column.legs:
                    column.legs += ((column.iterations, stage.label),)
                    column.error_estimate, column.spectrum = estimate, spectrum
                column.extend(history)
            if (self.watch and self.watch.stopped) or columns[batch[0]].ending is Ending.TOO_SLOW:
                self._pass_over(
                    chosen[first + core.MAX_COLUMNS :], stage, step, goal, columns[batch[0]].ending
                )
                return

    def _pass_over(
        self, rest: list[int], stage: Stage, step: Step, goal: Goal, ending: Ending
    ) -> None:
        """Give the columns that were not reached the ending of those before them."""
        watch, self.watch = self.watch, None
        self.advance(stage, step, goal._replace(maxiter=0), rest)
        self.watch = watch
        for c in rest:
            if self.columns[c].ending is not Ending.CONVERGED:
                self.columns[c].ending = ending if ending is Ending.TOO_SLOW else Ending.STOPPED

    def measure(self, c: int) -> list[Array]:
        """Recompute a column's residual after x or b was changed from outside the loop."""
        limits = (0, 0.0, 0.0, 0, math.inf, 1.0, True)
        outcome = self._call(Stage(None, self.system.given), ("cg", None), limits, [c], None)[0]
        self.columns[c].residual, self.columns[c].b_norm = outcome[1], outcome[2]
        return outcome[5]

    def jump(self, c: int, x: Array) -> None:
        """Move a column to `x` and record that as one step, for a refinement."""
        column = self.columns[c]
        length = _columns.norms((x - self.x[c])[None])
        self.x[c] = x
        residual, objective, _ = self.measure(c)
        column.legs += ((column.iterations, "refinement"),)
        column.extend([residual.repeat(2), objective.repeat(2), length])
        if self.watch:
            self.watch.observer([c], self.x)[0](
                [0], [column.residual], _columns.parts(self.x[c]).copy()
            )
