"""The ends of the spectrum: estimates, and on request proved enclosures."""

import math
from dataclasses import replace

import numpy as np

from . import _columns, _diagnosis, _lanczos, _threads
from ._engine import Engine
from ._errors import NotPositiveDefiniteError
from ._operator import Operator, Source, Stored
from ._options import FACTOR_BUDGET
from ._preconditioners import Stage
from ._problem import read_preconditioner
from ._proof import eigenvalues
from ._proof.inverse import NoProofError
from ._results import Bounds, Spectrum
from ._typing import Array, MatrixLike

#: Up to this order all eigenvalues are found, in a fraction of a second.
FULL_ORDER = 1500
_UNKNOWN = Bounds(-math.inf, math.inf)


def _all_eigenvalues(operator: Operator, stage: Stage) -> Array:
    """Of ``M⁻¹A``, in real form, since a preconditioner is only linear over the reals."""
    identity = np.eye(operator.size, dtype=_columns.parts(np.empty(0, operator.dtype)).dtype).view(
        operator.dtype
    )
    a = _columns.parts(operator.multiply(identity)).reshape(operator.size, -1).astype(float)
    if stage.inverse is None:
        return np.linalg.eigvalsh(a / 2 + a.T / 2)
    inverse = _columns.parts(stage.precondition(identity)).reshape(a.shape).astype(float)
    _diagnosis.require_finite(inverse, "the preconditioner")
    try:
        root = np.linalg.cholesky(inverse / 2 + inverse.T / 2)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError("the preconditioner is not positive definite") from None
    with np.errstate(all="ignore"):
        preconditioned = root.T @ (a / 2 + a.T / 2) @ root
    _diagnosis.require_finite(preconditioned, "the preconditioned matrix")
    return np.linalg.eigvalsh(preconditioned)


def estimate(engine: Engine, full_order: int = 300) -> Spectrum:
    system, stage, operator = engine.system, engine.stage, engine.system.inner
    if operator.n == 0:
        raise ValueError("an empty matrix has no eigenvalues")
    _diagnosis.probe_symmetry(operator)
    if operator.size <= full_order:
        low, high = map(float, _all_eigenvalues(operator, stage)[[0, -1]])
        message = "from all eigenvalues"
    else:
        low, high, settled = _lanczos.extremes(system, stage, 5000, (1e-6, 1e-6))
        message = "from Lanczos" if settled else "from Lanczos, which had not settled"
    if low < -100 * _columns.epsilon(operator.dtype) * operator.n**0.5 * abs(high) or high <= 0:
        raise NotPositiveDefiniteError(
            f"A is not positive definite: it has an eigenvalue of {low:.6g} or less"
        )
    if (
        stage.inverse is None
        and isinstance(operator, Stored)
        and (low < 1e-9 * high or "not" in message)
    ):
        low, message = (
            _by_inverse(operator, engine.budget, low),
            "from Lanczos on A and on its inverse",
        )
    return Spectrum(
        low, high, high / low if low > 0 else math.inf, False, _UNKNOWN, _UNKNOWN, message
    )


def _by_inverse(matrix: Stored, budget: float, fallback: float) -> float:
    """λ₁ of an ill-conditioned matrix, where it is the one eigenvalue that A⁻¹ shows best."""
    engine = Engine(matrix, ("auto", None), None, solves=20, budget=budget)
    if engine.system.nullspace is not None:
        return 0.0

    def invert(flat: Array) -> Array:
        return _columns.parts(engine.approximate(flat.view(matrix.dtype)[None], 1e-8))

    top = _lanczos.largest(Operator(invert, matrix.n, matrix.dtype, matrix.threads), 40, 1e-7)
    return 1 / top if top > 0 else fallback


def proved(engine: Engine, found: Spectrum) -> Spectrum:
    """`found` with enclosures, or with the reason that there are none."""
    matrix = engine.system.inner
    if not isinstance(matrix, Stored) or engine.stage.name not in (None, "jacobi"):
        return replace(
            found, message="a proof needs the entries of A, and no preconditioner but Jacobi"
        )
    weights = matrix.diagonal().real if engine.stage.name else np.ones(matrix.n)
    try:
        solver = Engine(matrix, ("auto", None), None, solves=20, budget=engine.budget)
        if solver.system.nullspace is not None:
            raise NoProofError("A is singular")
        with np.errstate(all="ignore"):
            low = eigenvalues.smallest(matrix, weights, solver)
            high = eigenvalues.largest(matrix, weights, engine.budget)
    except NoProofError as failure:
        return replace(found, message=f"no proof: {failure}")
    smallest, largest = (
        min(max(v, b.lower), b.upper) for v, b in ((found.smallest, low), (found.largest, high))
    )
    return Spectrum(
        smallest, largest, largest / smallest, True, low, high, "enclosed, with rounding"
    )


def engine_for(
    source: Source, n: int, dtype: np.dtype, preconditioner: MatrixLike, budget: float
) -> Engine:
    """A double-precision engine whose stage is settled."""
    operator = source.operator(_columns.doubled(dtype), n, _threads.resolve(None), repack=True)
    return Engine(
        operator, ("steepest_descent", None), read_preconditioner(preconditioner), budget=budget
    )


def spectrum(
    A: MatrixLike,
    *,
    preconditioner: MatrixLike = None,
    prove: bool = False,
    factor_budget: float = FACTOR_BUDGET,
) -> Spectrum:
    """The least and greatest eigenvalues of A, or of ``M⁻¹A``.

    Parameters
    ----------
    A, preconditioner, factor_budget
        As for `solve`.
    prove : bool
        Also enclose both, which proves that A is positive definite. It needs the entries of A, and
        no preconditioner but ``"jacobi"``.

    Examples
    --------
    >>> kv.spectrum(kv.gallery.two_by_two()[0], prove=True)
    Spectrum(smallest=1, largest=2, condition=2, proved=True)
    """
    source = Source(A)
    engine = engine_for(source, source.order(), source.type_with(), preconditioner, factor_budget)
    found = estimate(engine)
    return proved(engine, found) if prove else found
