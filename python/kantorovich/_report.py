"""From the record of a run to a `Result`, with a message that says what to do next."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import _columns
from ._errors import warn
from ._options import SOR, STOPS, FixedStep, MethodOptions
from ._results import Bounds, Certificate, History, Result, Status
from ._run import Column, Ending, Goal, Run
from ._typing import Array

STATUS = {
    Ending.CONVERGED: Status.CONVERGED,
    Ending.MAX_ITERATIONS: Status.MAX_ITERATIONS,
    Ending.EXHAUSTED: Status.MAX_ITERATIONS,
    Ending.DIVERGED: Status.DIVERGED,
    Ending.STOPPED: Status.STOPPED,
}


class Account(NamedTuple):
    """What was used, in the same words for every column."""

    method: str
    options: MethodOptions | None
    preconditioner: str | None
    notes: tuple[str, ...]
    setup_seconds: float
    solve_seconds: float


def _why_diverged(account: Account) -> str:
    if account.method == "fixed_step":
        return "The step must be below 2 over the largest eigenvalue. Lower it, or leave it to be chosen"
    if account.method in ("jacobi", "gauss_seidel", "sor"):
        return (
            "The spectral radius of the iteration matrix is above 1 (see theory.spectral_radius). "
            "Use 'auto' if A is positive definite, or else SOR with a smaller omega"
        )
    return "The numbers overflowed. Check that A is positive definite and that x fits its type"


def _explain(column: Column, relative: float, account: Account, goal: Goal, single: bool) -> str:
    steps = f"{column.iterations} iteration{'s' * (column.iterations != 1)}"
    reached = f"a relative residual of {relative:.2g}"
    if column.certificate is not None and column.certificate.proved:
        reached = f"an error of at most {column.certificate.error.upper:.2g}"
    match column.ending:
        case Ending.CONVERGED:
            rule = f" by the {STOPS[goal.rule]} rule" if goal.rule in (2, 3) else ""
            return f"Converged{rule} in {steps}, to {reached}"
        case Ending.STOPPED:
            return f"Stopped by the callback after {steps}, at {reached}"
        case Ending.MAX_ITERATIONS:
            weak = account.preconditioner in (None, "jacobi")
            advice = "Raise maxiter" + ", or use method='auto' with no preconditioner named" * weak
            return f"Not converged: maxiter was reached after {steps}, at {reached}. {advice}"
        case Ending.EXHAUSTED:
            return (
                f"Not converged: the directions ran out after {steps}, at {reached}. Give n of them"
            )
        case Ending.DIVERGED:
            return f"Diverged after {steps}. The best x has {reached}. {_why_diverged(account)}"
        case Ending.UNPROVED:
            proof = column.certificate.proof if column.certificate else ""
            return f"Not proved: {proof}. The relative error is estimated at {column.error_estimate:.2g}"
        case Ending.INDEFINITE_MATRIX | Ending.INDEFINITE_PRECONDITIONER:
            return (
                f"Stagnated after {steps}, at {reached}: A is singular to working precision along a "
                "search direction. State its nullspace, and check that b is in its range"
            )
    advice = "Raise rtol" + ", or use double precision" * single
    return f"Stagnated after {steps}: rounding puts nothing better than {reached} within reach. {advice}"


def _used(account: Account) -> str:
    text = f"Used {account.method}"
    if isinstance(account.options, SOR) and account.method == "sor":
        text += f" with omega = {account.options.omega:.6g}"
    elif isinstance(account.options, FixedStep) and account.options.step:
        text += f" with step = {account.options.step:.6g}"
    if account.preconditioner:
        text += f", preconditioned by {account.preconditioner}"
    return "; ".join((text, *account.notes))


def _of_column(run: Run, c: int, account: Account, goal: Goal) -> Result:
    column, x = run.columns[c], run.x[c]
    residual, spectrum = column.residual, column.spectrum
    relative = residual / column.b_norm if column.b_norm else math.inf if residual else 0.0
    message = _explain(column, relative, account, goal, x.dtype.char in "fF")
    return Result(
        x,
        column.ending is Ending.CONVERGED,
        STATUS.get(column.ending, Status.STAGNATED),
        f"{message}. {_used(account)}.",
        column.iterations,
        residual,
        relative,
        account.method,
        account.preconditioner,
        History(*column.history),
        run.watch.stacked(c) if run.watch else None,
        spectrum[1] / spectrum[0] if spectrum and spectrum[0] else None,
        column.error_estimate,
        column.certificate,
        account.setup_seconds,
        account.solve_seconds,
        account.options,
        (),
        column.legs,
    )


def worst_certificate(certificates: list[Certificate]) -> Certificate:
    """Bounds on the largest error of any column."""

    def largest(bounds: list[Bounds]) -> Bounds:
        return Bounds(*(max((pair[end] for pair in bounds), default=0.0) for end in (0, 1)))

    weakest = min(certificates, key=lambda c: c.proved, default=None)
    return Certificate(
        weakest is None or weakest.proved,
        weakest.proof if weakest else "there are no columns",
        largest([c.error for c in certificates]),
        largest([c.energy_error for c in certificates]),
        largest([c.max_error for c in certificates]),
        tuple(certificates),
    )


def _gathered_iterates(columns: list[Result]) -> Array | None:
    """Shape (steps, n, k). A column that has finished stays where it is."""
    kept = [column.iterates for column in columns if column.iterates is not None]
    if not kept:
        return None
    steps = np.arange(max(map(len, kept)))
    return np.stack([iterates[np.minimum(steps, len(iterates) - 1)] for iterates in kept], axis=-1)


def _of_block(run: Run, columns: list[Result], account: Account, goal: Goal) -> Result:
    if not columns:
        nothing = Run(run.system, np.zeros((1, 0)), np.zeros((1, 0)))
        nothing.columns = [
            Column(
                Ending.CONVERGED, 0, 0.0, 0.0, 0.0, history=[np.zeros(1), np.zeros(1), np.zeros(0)]
            )
        ]
        return replace(_of_column(nothing, 0, account, goal), x=run.x.T)
    c = max(
        range(len(columns)), key=lambda c: (not columns[c].converged, columns[c].relative_residual)
    )
    longest = max(columns, key=lambda column: column.iterations)
    conditions = [column.condition_estimate for column in columns if column.condition_estimate]
    certificates = [column.certificate for column in columns if column.certificate]
    return replace(
        columns[c],
        x=_columns.shaped(run.x, 2),
        message=f"Worst of {len(columns)} columns, column {c}: " * (len(columns) > 1)
        + columns[c].message,
        iterations=longest.iterations,
        history=longest.history,
        residual_norm=max(column.residual_norm for column in columns),
        iterates=_gathered_iterates(columns),
        condition_estimate=max(conditions, default=None),
        error_estimate=max(column.error_estimate for column in columns),
        certificate=worst_certificate(certificates) if certificates else None,
        columns=tuple(columns),
    )


def result(run: Run, ndim: int, account: Account, goal: Goal) -> Result:
    """The result in the shape of b. A run that fell short, unless it was asked to, warns."""
    columns = [_of_column(run, c, account, goal) for c in range(len(run.columns))]
    whole = columns[0] if ndim == 1 else _of_block(run, columns, account, goal)
    if not whole.converged and whole.status is not Status.STOPPED:
        warn(whole.message)
    return whole
