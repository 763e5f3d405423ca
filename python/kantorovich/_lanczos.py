"""Estimates of the extreme eigenvalues of ``M⁻¹A``."""

from typing import NamedTuple

import numpy as np

from . import _columns
from . import _kantorovich as core
from ._operator import Operator
from ._preconditioners import Stage
from ._system import System
from ._typing import Parts


class Extremes(NamedTuple):
    """Values from inside the spectrum, and whether they had stopped moving."""

    smallest: float
    largest: float
    settled: bool


def of_parts(
    parts: Parts,
    operator: Operator,
    max_steps: int,
    tolerances: tuple[float, float],
    seed: int = 0,
) -> Extremes:
    from scipy.linalg import eigvalsh_tridiagonal

    like = (_columns.parts(np.empty(0, operator.dtype)), operator.size)
    rows, settled = core.lanczos(parts, like, max_steps, tolerances, seed, operator.threads)
    if not rows.size or not np.isfinite(rows).all():
        raise ValueError("A has no eigenvalues that fit its number type: it is empty, or overflows")
    rows[-1] = 0.0
    unit = abs(rows).max() or 1.0
    diagonal, beside = rows[::2] / unit, rows[1:-1:2] / unit
    if not beside.size:
        return Extremes(float(rows[0]), float(rows[0]), settled)
    low, high = (
        float(unit * eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(k, k))[0])
        for k in (0, len(beside))
    )
    return Extremes(low, high, settled)


def extremes(
    system: System, stage: Stage, max_steps: int, tolerances: tuple[float, float]
) -> Extremes:
    """Run until each end moves by less than its tolerance over the last fifth of the steps."""
    return of_parts(stage.parts(system), stage.operator, max_steps, tolerances)


def largest(operator: Operator, max_steps: int, tolerance: float) -> float:
    parts = (operator.native, None, None, None, True)
    return of_parts(parts, operator, max_steps, (np.inf, tolerance)).largest


def safe_step(estimate: Extremes) -> float:
    """A fixed step near ``2 / (λ₁ + λₙ)`` that does not diverge.

    Lanczos approaches λₙ from below and λ₁ from above. Only the first error is dangerous, and a
    margin of 2% is many times what is left of it once it has settled to 0.01%.
    """
    return 2 / (max(estimate.smallest, 0.0) + 1.02 * estimate.largest)


#: The steps and the tolerances for `safe_step`.
STEP_EFFORT = (300, (0.05, 1e-4))
