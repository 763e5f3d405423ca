"""What surrounds the steps when a system is singular or badly scaled, or a run falls short."""

import math

import numpy as np

from . import _columns
from ._engine import Engine
from ._errors import InconsistentSystemError
from ._nullspace import Nullspace
from ._operator import Stored
from ._preconditioners import Stage
from ._run import Ending, Goal, Run

#: With a diagonal that spans more than this, a few rows can hide all others from the residual norm.
_WIDE_DIAGONAL = 1e7
_MAX_BALANCINGS = 3
#: A residual that is still growing after this many stationary steps is no transient.
_LONG_RUN = 5000
#: A stagnant residual within this factor of the tolerance is worth this many more tries.
_NEAR_MISS, _RETRIES = 2.0, 400
#: A large matrix gets fewer: the tries beyond the first few read about this many entries.
_RETRY_ENTRIES = 2_000_000


def complete(engine: Engine, run: Run, goal: Goal) -> Stage:
    """Drive the run, with whatever its system needs before and after."""
    system = engine.system
    if system.fixed is not None:
        rows, diagonal = system.fixed
        run.x[:, rows] = run.b[:, rows] / diagonal
    if system.nullspace is not None:
        return _singular(engine, run, goal, system.nullspace)
    if engine.step[0] in ("fixed_step", "sor"):
        return _stationary(engine, run, goal)
    stage, matrix = engine.drive(run, goal), system.given
    for c, column in enumerate(run.columns):
        if column.ending is Ending.STAGNATED and goal.rule == 0 and isinstance(matrix, Stored):
            _persist(run, goal, matrix, c)
        elif column.ending is Ending.INDEFINITE_MATRIX and column.residual > column.b_norm:
            # The steps ran off along a null vector that was not known.
            run.jump(c, np.zeros_like(run.x[c]))
    if engine.automatic and goal.rule == 0 and isinstance(matrix, Stored):
        survey = matrix.survey
        if survey.highest_diagonal > _WIDE_DIAGONAL * survey.lowest_diagonal[0]:
            for c in range(len(run.columns)):
                _balance(engine, run, goal, matrix, c)
    return stage


def _singular(engine: Engine, run: Run, goal: Goal, nullspace: Nullspace) -> Stage:
    """Solve for the part of b that is in the range, and take the solution of least norm."""
    b, outside = run.b, nullspace.component(run.b)
    sizes, missing = _columns.norms(b), _columns.norms(outside)
    tolerances = np.maximum(goal.atol, goal.rtol * sizes)
    for k in np.flatnonzero(
        missing > np.maximum(tolerances, 100 * _columns.epsilon(b.dtype) * sizes)
    ):
        raise InconsistentSystemError(
            f"A is singular and {f'column {k} of ' * (len(b) > 1)}b is not in its range: a part of "
            f"norm {missing[k]:.3g}, or {missing[k] / sizes[k]:.3g} of |b|, lies in the null space. "
            "Remove that part (for a Laplacian, the mean of b on each component), or hold an unknown"
        )
    # What is outside the range stays in the residual, and leaves the rest less room.
    used = (missing[tolerances > 0] / tolerances[tolerances > 0]).max(initial=0.0)
    room = 0.95 * math.sqrt(max(1 - used**2, 0.01))
    run.b = np.ascontiguousarray(b - outside, dtype=b.dtype)
    stage = engine.drive(run, goal._replace(rtol=room * goal.rtol, atol=room * goal.atol))
    run.b = b
    run.x -= nullspace.component(run.x)
    for c, column in enumerate(run.columns):
        run.measure(c)
        reference = column.b_norm if goal.rule == 0 else column.history[0][0]
        if goal.rule < 2 and column.residual <= max(goal.atol, goal.rtol * reference):
            column.ending = Ending.CONVERGED
        elif goal.rule < 2 and column.ending is Ending.CONVERGED:
            column.ending = Ending.STAGNATED
    return stage


def _stationary(engine: Engine, run: Run, goal: Goal) -> Stage:
    """After a divergence, go back to the iterate that had the least residual."""
    start = run.x.copy() if run.x.any() else None
    stage = engine.drive(run, goal)
    for c, column in enumerate(run.columns):
        residuals, k = column.history[0], column.iterations
        creeping = k >= _LONG_RUN and residuals[0] < residuals[k // 2] < residuals[k]
        if column.ending is Ending.DIVERGED or (
            column.ending is Ending.MAX_ITERATIONS and creeping
        ):
            run.x[c] = 0 if start is None else start[c]
            replay = Run(run.system, run.b[c : c + 1], run.x[c : c + 1])
            replay.advance(stage, engine.step, Goal(0, 0.0, 0.0, int(np.nanargmin(residuals))), [0])
            column.ending, column.residual = Ending.DIVERGED, replay.columns[0].residual
    return stage


def _persist(run: Run, goal: Goal, matrix: Stored, c: int) -> None:
    """At the limit of accuracy the residual depends on which way each entry of x is rounded.

    So move a few entries at a time down the slope of ``‖r‖²``, and keep what helps.
    """
    column, b = run.columns[c], run.b[c : c + 1]
    tolerance = max(goal.atol, goal.rtol * column.b_norm)
    if column.residual >= _NEAR_MISS * tolerance or column.iterations >= goal.maxiter:
        return
    best, lowest, diagonal = run.x[c : c + 1], column.residual, matrix.diagonal().real
    chance = np.random.default_rng(0)
    for _ in range(min(_RETRIES, 20 + _RETRY_ENTRIES // matrix.entries)):
        slope = matrix.multiply((b - matrix.multiply(best)) / diagonal) / diagonal
        trial = Run(run.system, b, best + slope * (chance.random(matrix.n) < 0.25))
        trial.measure(0)
        if trial.columns[0].residual < lowest:
            best, lowest = trial.x, trial.columns[0].residual
        if lowest <= tolerance:
            column.ending = Ending.CONVERGED
            break
    if lowest < column.residual:
        run.jump(c, best[0])


def _balance(engine: Engine, run: Run, goal: Goal, matrix: Stored, c: int) -> None:
    """Refine until the rule also holds with each row divided by its diagonal entry.

    With penalty boundary conditions one step meets the plain rule, and leaves the interior unsolved.
    """
    column, b, diagonal = run.columns[c], run.b[c : c + 1], matrix.diagonal().real
    tolerance = max(goal.atol, goal.rtol * column.b_norm)
    if column.ending is not Ending.CONVERGED or not column.b_norm:
        return
    wanted = tolerance / column.b_norm * _columns.norms(b / diagonal)[0]
    for _ in range(min(_MAX_BALANCINGS, goal.maxiter - column.iterations)):
        x = run.x[c : c + 1]
        r = b - matrix.multiply(x)
        r[abs(r) <= 8 * _columns.epsilon(b.dtype) * (abs(b) + diagonal * abs(x))] = 0
        size = _columns.norms(r / diagonal)[0]
        if size <= wanted or (run.watch and run.watch.stopped):
            return
        better = x + engine.approximate(r, wanted / size / 10, maxiter=goal.maxiter)
        trial = Run(run.system, b, better)
        trial.measure(0)
        if trial.columns[0].residual > tolerance:
            return
        run.jump(c, better[0])
