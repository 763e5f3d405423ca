"""From the core's report to a `Result`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _kantorovich as core
from .._inputs.alerts import warn
from .._inputs.options import AMG, SOR, FixedStep, name_of
from .._inputs.setup import Choices
from .._inputs.types import Array
from . import wording
from .classes import Bounds, Certificate, History, Result, Status
from .errors import AccuracyWarning, ConvergenceWarning
from .watch import Watch

_CONVERGED = Status.CONVERGED
#: Any other verdict is a kind of stagnation.
STATUS = {
    core.Verdict.CONVERGED: Status.CONVERGED,
    core.Verdict.MAX_ITERATIONS: Status.MAX_ITERATIONS,
    core.Verdict.EXHAUSTED: Status.MAX_ITERATIONS,
    core.Verdict.DIVERGED: Status.DIVERGED,
    core.Verdict.STOPPED: Status.STOPPED,
}


def result(
    report: core.Report,
    x: Array,
    ndim: int,
    choices: Choices,
    account: wording.Account,
    seconds: tuple[float, float],
    watch: Watch | None = None,
    certificates: Sequence[Certificate] = (),
) -> Result:
    """The result for the block `x`. A run that fell short, unless it was asked to, warns."""
    options, columns, late = choices.options, [], report.setup_seconds
    if isinstance(options, FixedStep):
        options = FixedStep(report.parameter)
    elif isinstance(options, SOR):
        options = replace(options, omega=report.parameter)
    name = account.name_of(report.preconditioner)
    setup, solve = seconds[0] + late, seconds[1] - late
    for c, column in enumerate(report.columns[: len(x)]):
        residual, status = column.residual_norm, STATUS.get(column.verdict, Status.STAGNATED)
        relative = residual / size if (size := column.b_norm) else math.inf if residual else 0.0
        certificate, converged = certificates[c] if certificates else None, status is _CONVERGED
        dropped = 0.0 if account.dropped is None else float(account.dropped[c])
        # A frozen dataclass would set its fields one call at a time.
        one = object.__new__(Result)
        one.__dict__.update(
            x=x[c], converged=converged, status=status, iterations=column.iterations,
            history=partial(_history, column),
            message=partial(wording.message, report, column, relative, certificate, account, dropped),
            residual_norm=residual, relative_residual=relative, method=account.method, iterates=None,
            preconditioner=name, condition_estimate=column.condition_estimate, certificate=certificate,
            error_estimate=column.error_estimate, setup_seconds=setup, solve_seconds=solve,
            backward_error=column.backward_error,
        )  # fmt: skip
        if options or dropped or column.inaccurate:
            inaccurate = converged and column.inaccurate
            one.__dict__.update(options=options, dropped=dropped, _inaccurate=inaccurate)
        if watch and (iterates := watch.stacked(c)) is not None:
            one.__dict__.update(iterates=iterates, _legs=_legs(column, choices))
        columns.append(one)
    if ndim == 1:
        whole = columns[0]
    elif columns:
        whole = _worst(columns, x.T)
    else:
        whole = Result(
            x.T, True, Status.CONVERGED, "Converged: b has no columns.", 0, 0.0, 0.0, account.method,
            name, History(np.zeros(1), np.zeros(1), np.zeros(0)), None, None, 0.0, None, setup, solve,
            options, backward_error=0.0,
        )  # fmt: skip
    if not whole.converged and whole.status is not Status.STOPPED:
        warn(whole.message, ConvergenceWarning)
    elif whole._inaccurate:
        warn(whole.message, AccuracyWarning)
    return whole


def _history(column: core.Column) -> History:
    return History(column.residual_norms, column.objectives, column.steps, column.alphas)


def _legs(column: core.Column, choices: Choices) -> tuple[tuple[int, str | AMG | None], ...]:
    told = choices.preconditioner if isinstance(choices.preconditioner, AMG) else None
    return tuple(
        (leg.start, "refinement" if leg.refinement else told or name_of(leg.preconditioner))
        for leg in column.legs
    )


def worst_certificate(certificates: list[Certificate]) -> Certificate:
    """Bounds on the largest error of any column."""

    def largest(bounds: list[Bounds]) -> Bounds:
        return Bounds(*(max((pair[end] for pair in bounds), default=0.0) for end in (0, 1)))

    weakest = min(certificates, key=lambda c: (c.error.upper < math.inf, c.proved), default=None)
    return Certificate(
        weakest is None or weakest.proved,
        weakest.proof if weakest else "there are no columns",
        largest([c.error for c in certificates]),
        largest([c.energy_error for c in certificates]),
        largest([c.max_error for c in certificates]),
        tuple(certificates),
        any(c.nearby for c in certificates),
        # The columns share one draw.
        max((c.risk for c in certificates), default=0.0),
    )


def _gathered_iterates(columns: list[Result]) -> Array | None:
    """Shape (steps, n, k). A column that has finished stays where it is."""
    kept = [column.iterates for column in columns if column.iterates is not None]
    if not kept:
        return None
    steps = np.arange(max(map(len, kept)))
    return np.stack([iterates[np.minimum(steps, len(iterates) - 1)] for iterates in kept], axis=-1)


def _worst(columns: list[Result], x: Array) -> Result:
    faults = [(not c.converged, c._inaccurate, c.relative_residual) for c in columns]
    c = faults.index(max(faults))
    longest = max(columns, key=lambda column: column.iterations)
    conditions = [column.condition_estimate for column in columns if column.condition_estimate]
    certificates = [column.certificate for column in columns if column.certificate]
    prefix = f"Worst of {len(columns)} columns, column {c}: " * (len(columns) > 1)
    message: Any = lambda: prefix + columns[c].message  # noqa: E731
    return replace(
        columns[c],
        x=x,
        message=message,
        iterations=longest.iterations,
        history=longest.history,
        residual_norm=max(column.residual_norm for column in columns),
        iterates=_gathered_iterates(columns),
        condition_estimate=max(conditions, default=None),
        error_estimate=max(column.error_estimate for column in columns),
        backward_error=max(column.backward_error for column in columns),
        certificate=worst_certificate(certificates) if certificates else None,
        columns=tuple(columns),
        dropped=max(column.dropped for column in columns),
    )
