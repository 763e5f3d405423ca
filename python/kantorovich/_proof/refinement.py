"""``stop="error"``: refine until the error is proved to be within the tolerance."""

import math
import sys

import numpy as np

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.options import Goal
from .._inputs.setup import Setup
from .._inputs.types import Array
from .._results.classes import Certificate
from .._results.watch import Watch
from . import rounding
from .certifier import Certifier

Verdict = core.Verdict
#: Each refinement gains at least three digits, so these reach any precision.
_MAX_REFINEMENTS = 8
_CUT_SHORT = (Verdict.MAX_ITERATIONS, Verdict.STOPPED, Verdict.DIVERGED, Verdict.EXHAUSTED)


def refine(
    certifier: Certifier,
    setup: Setup,
    columns: list[core.Column],
    blocks: tuple[Array, Array, Array],
    goal: Goal,
    rounded: bool,
    watch: Watch | None,
) -> list[Certificate]:
    """Improve each row of x in place, and give its column the verdict of the rule on the error.

    The `blocks` are b as it was given, b as it was solved for, and x.
    """

    def of_column(c: int, column: core.Column, given: Array, b: Array, x: Array) -> Certificate:
        wide, previous, sums = vectors.doubled(x.dtype), math.inf, certifier.sums
        cut_short = column.verdict if column.verdict in _CUT_SHORT else None
        for turn in range(_MAX_REFINEMENTS + 1):
            pair = given.astype(wide, copy=False), x.astype(wide, copy=False)
            length = sums.norm(vectors.parts(pair[1]))[0]
            tolerance = max(goal.atol, rounding.down(goal.rtol_for(x.dtype) * length))
            certificate, d = certifier.certify(*pair, rounded)
            if not certificate.proved:
                d = certifier.estimate(*pair)
            size = sums.norm(vectors.parts(d))[1]
            if math.isfinite(size) and length:
                column.error_estimate, column.doubt = size / length, None
            if certificate.proved and certificate.error.upper <= tolerance:
                column.verdict = Verdict.CONVERGED
                break
            if watch and watch.stopped:
                cut_short = Verdict.STOPPED
            elif len(column.steps) >= (sys.maxsize if goal.maxiter is None else goal.maxiter):
                cut_short = Verdict.MAX_ITERATIONS
            column.verdict = cut_short or certifier.limit()
            settled = not certificate.proved and size <= tolerance
            with np.errstate(all="ignore"):
                better = (pair[1] + d).astype(x.dtype)
            moves = not sums.any(not np.isfinite(better).all()) and sums.any((better != x).any())
            gains = size < previous / 2 and moves
            if cut_short or settled or turn == _MAX_REFINEMENTS or not gains:
                break
            _jump(setup, column, b, x, better, size)
            if watch:
                watch([c], [0], [column.residual_norm], vectors.parts(x).copy())
            previous = size
        return certificate

    return [of_column(c, *rest) for c, rest in enumerate(zip(columns, *blocks, strict=True))]


def _jump(
    setup: Setup, column: core.Column, b: Array, x: Array, better: Array, size: float
) -> None:
    """Move `x` to `better`, and record that as one step of this `size`."""
    (there,) = setup.solver.solve(b[None], better[None], rtol=1.0, max_iterations=0).columns
    column.legs = [*column.legs, core.Leg(len(column.steps), None, True)]
    column.alphas = np.r_[column.alphas, np.nan]
    column.steps = np.r_[column.steps, size]
    column.residual_norms = np.r_[column.residual_norms, there.residual_norm]
    column.objectives = np.r_[column.objectives, there.objectives]
    column.residual_norm, x[:] = there.residual_norm, better
