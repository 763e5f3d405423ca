"""From the core's facts to a message that says what happened and what to do next."""

import math
from typing import NamedTuple

from .. import _kantorovich as core
from .._inputs.options import name_of
from .._inputs.types import Array
from .classes import Certificate, outward

Verdict, Reason = core.Verdict, core.Reason
#: A residual that rises by this factor in a step does so by more than rounding.
_GROWTH = 1 + 1e-6
_TITLES = {
    "jacobi": "Jacobi",
    "amg": "multigrid",
    "ic": "incomplete Cholesky",
    "fsai": "FSAI",
    "nystrom": "the Nyström approximation",
    "cholesky": "the single-precision factor",
}


class Account(NamedTuple):
    """What a message needs beyond the core's report."""

    method: str
    stop: str
    single: bool
    #: Whether the caller gave x₀.
    warm: bool = False
    ranks: int | None = None
    #: With ``project=True``, the norm of what was dropped from each column of b.
    dropped: Array | None = None
    #: The rows of C, if there are constraints.
    constraints: int | None = None

    def name_of(self, kind: core.Kind | None) -> str | None:
        return "schwarz" if self.ranks and kind == core.Kind.MULTIGRID else name_of(kind)


def _why_diverged(method: str) -> str:
    if method == "fixed_step":
        return "The step must be below 2 over the largest eigenvalue. Lower it, or leave it to be chosen"
    if method in ("jacobi", "gauss_seidel", "sor"):
        return (
            "The spectral radius of the iteration matrix is above 1 (see theory.spectral_radius). "
            "Use 'auto' if A is positive definite, or else a solver for general matrices"
        )
    return "The numbers overflowed. Check that A is positive definite and that x fits its type"


def _looks_singular(column: core.Column) -> str:
    free = column.free_unknown
    moving = "" if free is None else f"unknown {free} moves freely, so "
    return f"{moving}a support or boundary condition may be missing"


def _why_inaccurate(column: core.Column, single: bool) -> str:
    if column.free_unknown is not None:
        return (
            f"But A looks singular, and x is then one solution of many: {_looks_singular(column)}. "
            "If it is meant to be, state its nullspace"
        )
    estimate = column.error_estimate
    size = "may be large" if column.unsure else f"is estimated at {estimate:.2g}"
    return (
        f"But the relative error {size}, and no further step lowers it. A is singular or too "
        f"ill-conditioned for this precision{'. Use double precision' * single}"
    )


def _why_stagnated(column: core.Column, reached: str, single: bool) -> str:
    double, verdict = ", or use double precision" * single, column.verdict
    if verdict == Verdict.LOOKS_SINGULAR:
        return (
            f"The best x has {reached}. A looks singular, with b outside its range: "
            f"{_looks_singular(column)}. If it is meant to be, state its nullspace, and remove that "
            f"part of b{double}"
        )
    if verdict == Verdict.ILL_CONDITIONED:
        text = f"The best x has {reached}. A is too ill-conditioned for this precision"
        if column.free_unknown is not None:
            return f"{text}. To within rounding, {_looks_singular(column)}{double}"
        return f"{text}. Add a multiple of the identity to it{double}"
    if verdict == Verdict.IMPRECISE:
        return (
            f"The best x has {reached}, but A or b is not known well enough to meet the tolerance: "
            "it was computed in a lower precision, or rounded on conversion. Raise rtol"
        )
    return (
        f"x is as good as the precision allows, and rounding puts nothing better than {reached} "
        f"within reach. Raise rtol{double}"
    )


def _ending(
    report: core.Report,
    column: core.Column,
    relative: float,
    certificate: Certificate | None,
    account: Account,
) -> str:
    count, verdict = column.iterations, column.verdict
    iterations = f"{count} iteration{'s' * (count != 1)}"
    reached = f"a relative residual of {relative:.2g}"
    if certificate is not None and certificate.error.upper < math.inf:
        reached = f"an absolute error of at most {outward(certificate.error.upper, 2, up=True)}"
        if certificate.risk:
            reached += f" (at a risk of {certificate.risk:g} that this bound is false)"
    if verdict == Verdict.CONVERGED:
        rule = f" by the {account.stop} rule" * (account.stop in ("step", "objective"))
        text = f"Converged{rule} in {iterations}, to {reached}"
        if column.at_floor:
            text += f". That is the floor of rounding: the backward error is {column.backward_error:.2g}"
        elif column.stopped_short:
            text += (
                f". The backward error got down to {column.backward_error:.2g}, "
                "which is short of a direct solver's"
            )
        if column.inaccurate:
            return f"{text}. {_why_inaccurate(column, account.single)}"
        if account.warm and not count and column.residual_norm and column.b_norm:
            text += (
                ". x0 already met the rule, and came back unchanged. "
                "If it should have moved, leave out the tolerance or use stop='initial_residual'"
            )
        return text
    if column.inaccurate:
        reached += f" but an estimated relative error of {column.error_estimate:.2g}"
    if verdict == Verdict.STOPPED:
        return f"Stopped by the callback after {iterations}, at {reached}"
    if column.unsymmetric_preconditioner and account.method == "cg":
        return (
            f"Not converged after {iterations}, at {reached}: the preconditioner is not symmetric, and "
            "conjugate gradient needs one that is. An incomplete LU factor or a single sweep is not. "
            "Use preconditioner='ic' or 'ssor', or leave the choice to the library"
        )
    if verdict == Verdict.MAX_ITERATIONS and account.method in ("fixed_step", "jacobi"):
        f, r = column.objectives[-2:], column.residual_norms[-2:]
        if f[-1] > f[0] and r[-1] > r[0] * _GROWTH:
            return (
                f"Not converged: maxiter was reached after {iterations}, at {reached}. The last step went "
                f"uphill, so the method seems to diverge. {_why_diverged(account.method)}"
            )
    if verdict == Verdict.MAX_ITERATIONS:
        weak = report.reason == Reason.NAMED and report.preconditioner in (None, core.Kind.JACOBI)
        advice = ", or use method='auto' with no preconditioner named if A is positive definite"
        remedy = f"Raise maxiter{advice * weak}"
        return f"Not converged: maxiter was reached after {iterations}, at {reached}. {remedy}"
    if verdict == Verdict.EXHAUSTED:
        return f"Not converged: the directions ran out after {iterations}, at {reached}. Give n of them"
    if verdict == Verdict.DIVERGED:
        return f"Diverged after {iterations}. The best x has {reached}. {_why_diverged(account.method)}"
    if certificate is not None and certificate.error.upper == math.inf:
        estimate = f"The relative error is estimated at {column.error_estimate:.2g}"
        return f"Not proved: {certificate.proof}. {estimate}"
    return f"Stagnated after {iterations}. {_why_stagnated(column, reached, account.single)}"


def _why_chosen(report: core.Report) -> str | None:
    name = name_of(report.previous) or "plain descent"
    previous = _TITLES.get(name, name)
    if name == "cholesky" and report.preconditioner != report.previous:
        previous = "the Cholesky factor"
    return {
        Reason.HIDDEN: "the entries of A are hidden",
        Reason.CHEAPEST: "its predicted cost was the least",
        Reason.PROOF: "the proof needs this factor too",
        Reason.RECYCLED: "that of an earlier A still costs less than a new one",
        Reason.SLOW: f"{previous} was too slow",
        Reason.STALLED: f"{previous} stalled",
        Reason.FALLBACK: "every preconditioner fell short of plain iterations",
    }.get(report.reason)


def _null_space(space: core.NullSpace) -> str:
    accuracy = "" if space.exact else ", to within rounding"
    if space.complete:
        return (
            f"A has a null space of dimension {space.dimension}{accuracy}, "
            "and x is the solution of least norm"
        )
    vectors = "1 null vector" if space.dimension == 1 else f"{space.dimension} null vectors"
    return f"x is orthogonal to {vectors} of A{accuracy}, and A may have more"


def _used(report: core.Report, account: Account) -> str:
    text = f"Used {account.method}"
    if account.method in ("sor", "fixed_step") and report.parameter:
        text += f" with {'omega' if account.method == 'sor' else 'step'} = {report.parameter:.6g}"
    name = account.name_of(report.preconditioner)
    if account.constraints is not None:
        rows = f"{account.constraints} constraint{'s' * (account.constraints != 1)}"
        text = f"{text} on the null space of {rows}"
        if name == "cholesky":
            text, name = f"Used the LDL factor of A with {rows}", None
    if name:
        text += f", preconditioned by {name}"
    why = _why_chosen(report)
    notes = (
        report.levels and f"{report.levels} levels, {report.complexity:.2f} times the entries of A",
        report.rank and f"rank {report.rank}",
        report.single and "factorised in single precision",
        report.shift > 0 and f"diagonal shift {report.shift:.3g}",
        why and f"chosen because {why}",
        report.fixed_rows and f"{report.fixed_rows} identity rows were eliminated",
        report.negated and "A is negative definite, so -Ax = -b was solved",
        report.null_space and _null_space(report.null_space),
        account.ranks and f"on {account.ranks} ranks",
    )
    return "; ".join([text, *(note for note in notes if isinstance(note, str))])


def message(
    report: core.Report,
    column: core.Column,
    relative: float,
    certificate: Certificate | None,
    account: Account,
    dropped: float,
) -> str:
    text = f"{_ending(report, column, relative, certificate, account)}. {_used(report, account)}."
    if column.unsure:
        text += " The error estimate is unsure: the error may be far larger."
    if dropped:
        share = dropped / math.hypot(dropped, column.b_norm)
        text += f" A part of b of norm {dropped:.3g}, {share:.2g} of it, was outside the range and dropped."
    return text
