"""``stop="error"``: refine until the error is proved to be within the tolerance."""

import math

import numpy as np

from .. import _columns
from .._run import Ending, Goal, Run
from . import rounding
from .certifier import Certifier

#: Each refinement gains at least three digits, so these reach any precision.
_MAX_REFINEMENTS = 8
_CUT_SHORT = (Ending.MAX_ITERATIONS, Ending.STOPPED, Ending.DIVERGED, Ending.EXHAUSTED)


def refine(certifier: Certifier, run: Run, goal: Goal) -> None:
    for c in range(len(run.columns)):
        _refine_column(certifier, run, goal, c)


def _refine_column(certifier: Certifier, run: Run, goal: Goal, c: int) -> None:
    column, wide = run.columns[c], _columns.doubled(run.x.dtype)
    b = run.b[c].astype(wide, copy=False)
    if run.system.signs is None:
        b = certifier.signed(b)
    cut_short, previous = column.ending if column.ending in _CUT_SHORT else None, math.inf
    for turn in range(_MAX_REFINEMENTS + 1):
        x = run.x[c].astype(wide, copy=False)
        length = rounding.norm(_columns.parts(x))[0]
        tolerance = max(goal.atol, rounding.down(goal.rtol * length))
        certificate, d = certifier.certify(b, x)
        if not certificate.proved:
            d = certifier.estimate(b, x)
        size = float(_columns.norms(d[None])[0])
        column.certificate = certificate
        if math.isfinite(size) and length:
            column.error_estimate = size / length
        if certificate.error.upper <= tolerance:
            column.ending = Ending.CONVERGED
            return
        if run.watch and run.watch.stopped:
            cut_short = Ending.STOPPED
        elif column.iterations >= goal.maxiter:
            cut_short = Ending.MAX_ITERATIONS
        column.ending = cut_short or (Ending.STAGNATED if certificate.proved else Ending.UNPROVED)
        settled = not certificate.proved and size <= tolerance
        with np.errstate(all="ignore"):
            better = (x + d).astype(run.x.dtype)
        if (
            cut_short
            or settled
            or turn == _MAX_REFINEMENTS
            or not size < previous / 2
            or (better == x).all()
        ):
            return
        run.jump(c, better)
        previous = size
