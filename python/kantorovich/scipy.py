"""SciPy's calls, by changing one import: ``from kantorovich.scipy import cg, factorized, spsolve``."""

import math
import numbers
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs import options, sparse, vectors
from ._inputs.core_options import SetupOptions
from ._inputs.matrices import Borrowed
from ._inputs.operators import Operator
from ._inputs.setup import Choices, Setup, as_inverse
from ._inputs.types import Array, MatrixLike, VectorLike
from ._solve import solve
from ._solver import Solver

__all__ = ["cg", "factorized", "spsolve"]

#: So many columns of a sparse b are made dense at a time.
_COLUMNS = 64


def _coerced(value: Any) -> Any:
    """As in SciPy, entries of any type that LAPACK lacks become doubles."""
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.char in "fdFD" or dtype.kind not in "biufc":
        return value
    wide = np.dtype(complex if dtype.kind == "c" else float)
    if sp.issparse(value):
        return sparse.private(value, "A").astype(wide).reshape(value.shape)
    if hasattr(value, "matvec"):
        return SimpleNamespace(shape=value.shape, dtype=wide, matvec=value.matvec)
    return np.asarray(value, wide) if isinstance(value, np.ndarray) else value


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _column(value: VectorLike, name: str, n: int) -> Array:
    array: Array = _coerced(vectors.read(value, name, n))
    if array.size != n:
        raise ValueError(f"shapes of A {(n, n)} and {name} {array.shape} are incompatible")
    return array.reshape(n)


def _require_atol(atol: object) -> None:
    if not isinstance(atol, numbers.Real) or not float(atol) >= 0:
        raise ValueError(
            f"'cg' called with invalid `atol`={atol}; it must be a real, non-negative number"
        )


@options.translating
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
    rtol, atol, maxiter = map(_scalar, (rtol, atol, maxiter))
    _require_atol(atol)
    if len(getattr(A, "shape", ())) > 2:
        raise ValueError(
            f"expected 2-D A, not one of shape {A.shape}. kv.solve takes a stack of arrays"
        )
    source = Borrowed(_coerced(A))
    n = len(vectors.read(b, "b")) if source.n is None else source.n
    rhs, from_b = _column(b, "b", n), isinstance(x0, str)
    if from_b:
        options.choice("x0", x0, ("Mb",))
    start = None if x0 is None or from_b else _column(x0, "x0", n)
    dtype = source.type_with(rhs)
    inverse = getattr(A, "psolve", None) if M is None else M
    preconditioner = None if inverse is None else Borrowed(_coerced(as_inverse(inverse)), "M")
    kinds = [
        start.dtype.kind if start is not None else "",
        getattr(preconditioner and preconditioner.dtype, "kind", ""),
    ]
    dtype = vectors.working_type(dtype, np.dtype(np.complex64)) if "c" in kinds else dtype

    setup = Setup(
        Operator.of(source, dtype, n),
        Choices("cg", None, preconditioner),
        SetupOptions(strict=False),
    )
    rows = vectors.block(rhs, dtype, "b")
    x = np.zeros_like(rows) if start is None else vectors.block(start, dtype, "x0", copy=True)
    if not rows.any():
        return np.zeros(n, dtype), 0
    x = setup.precondition(rows) if from_b else x

    def observe(_columns: object, _moved: object, _residuals: object, flat: Array) -> bool:
        if callback:
            callback(flat.view(dtype))
        return True

    (column,) = setup.solver.solve(
        rows,
        x,
        rtol=math.inf if rtol == math.inf else options.non_negative("rtol", rtol),
        atol=float(atol),
        max_iterations=10 * n if maxiter is None else options.count("maxiter", maxiter),
        observer=observe if callback else None,
        every_step=True,
    ).columns
    return x[0], 0 if column.verdict == core.Verdict.CONVERGED else max(column.iterations, 1)


def spsolve(
    A: MatrixLike, b: VectorLike, permc_spec: str | None = None, use_umfpack: bool = True
) -> Any:
    """``scipy.sparse.linalg.spsolve`` for a positive definite A.

    It solves with a Cholesky factor, so it is as accurate as SciPy's. `kantorovich.solve` may be much
    faster on a large matrix. The last two arguments choose among SciPy's libraries, and are ignored.

    Returns
    -------
    x : ndarray or sparse matrix
        Of shape (n,) for one column. For several it is sparse if b is, and has the class of A.

    Examples
    --------
    >>> kv.scipy.spsolve(*kv.gallery.two_by_two())
    array([0.75, 0.25])
    """
    if not sp.issparse(b) or b.ndim == 1 or b.shape[1] <= 1:
        x = solve(A, vectors.read(b, "b"), preconditioner="cholesky").x
        return x[:, 0] if x.shape[1:] == (1,) else x
    solver, columns = Solver(A, preconditioner="cholesky"), sparse.private(b, "b").tocsc()
    groups = (columns[:, j : j + _COLUMNS] for j in range(0, b.shape[1], _COLUMNS))
    whole = sp.hstack([sp.csr_array(solver.solve(group).x.T).T for group in groups], format="csc")
    return (type(A) if getattr(A, "format", None) in ("csr", "csc") else sp.csc_array)(whole)


def factorized(A: MatrixLike) -> Callable[[VectorLike], Array]:
    """``scipy.sparse.linalg.factorized`` for a positive definite A: a function that solves for b.

    It keeps a copy of A, and checks each answer against that.
    """
    matrix = Borrowed(A)
    if matrix.values is None:
        raise TypeError("factorized needs the entries of A, which a function or operator hides")
    own = matrix.values.copy() if matrix.indptr is None else matrix.explicit()
    solver = Solver(own, preconditioner="cholesky")
    return lambda b: solver.solve(b).x
