"""SciPy's ``cg``, by changing one import: ``from kantorovich.scipy import cg``."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _columns, _options, _preconditioners, _threads
from ._operator import Source
from ._preconditioners import Stage
from ._results import Iterate
from ._run import Ending, Goal, Run
from ._system import System
from ._typing import Array, MatrixLike, VectorLike
from ._watch import Watch

__all__ = ["cg"]


def _column(value: VectorLike, name: str, n: int) -> Array:
    array = _columns.read(value, name, n)
    if array.size != n:
        raise ValueError(f"shapes of A {(n, n)} and {name} {array.shape} are incompatible")
    return array.reshape(n)


def _require_atol(atol: object) -> None:
    if not isinstance(atol, numbers.Real) or not float(atol) >= 0:
        raise ValueError(
            f"'cg' called with invalid `atol`={atol}; it must be a real, non-negative number"
        )


def cg(
    A: MatrixLike,
    b: VectorLike,
    x0: VectorLike = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callable[[Array], Any] | None = None,
) -> tuple[Array, int]:
    """Conjugate gradient with the signature and the contract of ``scipy.sparse.linalg.cg``.

    Like SciPy's it adds no preconditioner, issues no warning, and does not refuse a matrix that is
    indefinite or not symmetric. The one intended difference: `info` is 0 exactly when the
    *recomputed* residual meets ``‖b − Ax‖ ≤ max(atol, rtol‖b‖)``.

    Returns
    -------
    x : ndarray, shape (n,)
    info : int
        0 on success. Otherwise the number of iterations taken, and at least 1.

    Examples
    --------
    >>> from kantorovich.scipy import cg
    >>> cg(*kv.gallery.two_by_two())
    (array([0.75, 0.25]), 0)
    """
    _require_atol(atol)
    source = Source(A)
    n = len(_columns.read(b, "b")) if source.n is None else source.n
    rhs, from_b = _column(b, "b", n), isinstance(x0, str)
    if from_b:
        _options.choice("x0", x0, ("Mb",))
    start = None if x0 is None or from_b else _column(x0, "x0", n)
    dtype = source.type_with(rhs)
    inverse = getattr(A, "psolve", None) if M is None else M
    preconditioner = None if inverse is None else Source(inverse, "M")
    kinds = [
        start.dtype.kind if start is not None else "",
        getattr(preconditioner and preconditioner.dtype, "kind", ""),
    ]
    dtype = _columns.working_type(dtype, np.dtype(np.complex64)) if "c" in kinds else dtype

    system = System(source.operator(dtype, n, _threads.resolve(None), repack=True), definite=False)
    stage: Stage = _preconditioners.build(system, preconditioner)
    rows = _columns.block(rhs, dtype, "b")
    x = np.zeros_like(rows) if start is None else _columns.block(start, dtype, "x0", copy=True)
    if not rows.any():
        return np.zeros(n, dtype), 0
    run = Run(system, rows, np.ascontiguousarray(stage.precondition(rows)) if from_b else x)
    stopped: list[StopIteration] = []
    if callback is not None:

        def relay(iterate: Iterate) -> None:
            try:
                callback(iterate.x.copy())
            except StopIteration as error:
                stopped.append(error)
                raise

        run.watch = Watch(run.x, 1, np.ones(1), (1.0, 0.0), relay, False, False)
    limit = 10 * n if maxiter is None else _options.count("maxiter", maxiter)
    rtol = math.inf if rtol == math.inf else _options.non_negative("rtol", rtol)
    run.advance(stage, ("cg", None), Goal(0, rtol, float(atol), limit), [0])
    if stopped:
        raise stopped[0]
    column = run.columns[0]
    return run.x[0], 0 if column.ending is Ending.CONVERGED else max(column.iterations, 1)
