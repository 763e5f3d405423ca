"""The short way to the core, for a small system in doubles with no option but a tolerance.

There, reading the arguments would take longer than the solve. The core does exactly what it does
for any other call. Whatever is unusual, or goes wrong, is left to `System`, which words it.
"""

from functools import partial
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs.types import MatrixLike, VectorLike
from ._results import wording
from ._results.classes import History, Result, Status

#: Beyond this many entries the time is all the core's.
_ENTRIES = 30_000
_DOUBLE = np.dtype(float)
_ACCOUNT = wording.Account("cg", "residual", False, False)
_NAMES = {core.Kind.JACOBI: "jacobi", core.Kind.CHOLESKY: "cholesky", core.Kind.MULTIGRID: "amg"}


def solve(A: MatrixLike, b: VectorLike, rtol: float | None) -> Result | None:
    started, kind = perf_counter(), type(A)
    if kind is np.ndarray:
        values, starts, indices = A, None, None
    elif kind is sp.csr_array or kind is sp.csr_matrix:
        values, starts, indices = A.data, A.indptr, A.indices
    else:
        return None
    if not (type(values) is type(b) is np.ndarray and values.dtype is b.dtype is _DOUBLE):
        return None
    if values.size > _ENTRIES or A.shape != b.shape * 2 or b.ndim != 1:
        return None
    x = np.zeros((1, len(b)))
    try:
        solver, ready = core.Solver(core.Matrix(values, starts, indices, False)), perf_counter()
        report = solver.solve(b[None], x, rtol=rtol)
    except (ValueError, TypeError):
        return None
    (column,), name = report.columns, _NAMES.get(report.preconditioner)  # type: ignore[arg-type]
    if column.verdict != core.Verdict.CONVERGED or column.inaccurate or name is None:
        return None
    residual, steps, late = column.residual_norm, column.steps, report.setup_seconds
    relative = residual and residual / column.b_norm
    # A frozen dataclass sets its fields one call at a time.
    history, result = object.__new__(History), object.__new__(Result)
    vars(history).update(
        residual_norm=column.residual_norms, objective=column.objectives, step=steps,
        alpha=column.alphas,
    )  # fmt: skip
    vars(result).update(
        x=x[0], converged=True, status=Status.CONVERGED, iterations=len(steps), history=history,
        message=partial(wording.message, report, column, relative, None, _ACCOUNT, 0.0),
        residual_norm=residual, relative_residual=relative, method="cg", preconditioner=name,
        iterates=None, condition_estimate=column.condition_estimate, certificate=None,
        error_estimate=column.error_estimate, setup_seconds=ready - started + late,
        solve_seconds=perf_counter() - ready - late,
    )  # fmt: skip
    return result
