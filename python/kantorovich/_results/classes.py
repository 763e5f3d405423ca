"""What the library returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal, NamedTuple

import numpy as np

from .._inputs.options import AMG, MethodOptions
from .._inputs.types import Array
from .table import Table, tabulate


class Status(StrEnum):
    """How a run ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STAGNATED = "stagnated"
    DIVERGED = "diverged"
    STOPPED = "stopped"


def outward(value: float, digits: int, *, up: bool) -> str:
    """`value` to so many digits, rounded up or down, so that a printed bound is still true."""
    import decimal

    if not math.isfinite(value) or not value:
        return f"{value:g}"
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    rounded = context.create_decimal_from_float(value).normalize(context)
    if -4 <= rounded.adjusted() < digits:
        return f"{rounded:f}"
    return f"{rounded.scaleb(-rounded.adjusted(), context):f}e{rounded.adjusted():+03}"


class Bounds(NamedTuple):
    """An enclosure: ``lower <= value <= upper``."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"Bounds(lower={outward(self.lower, 3, up=False)}, upper={outward(self.upper, 3, up=True)})"


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The course of a run.

    Attributes
    ----------
    residual_norm : ndarray
        ``‖r_k‖`` from x₀ on. The loop updates r, and recomputes it where it stops.
    objective : ndarray
        ``f(x_k) = ½xᴴAx − Re bᴴx`` from x₀ on.
    step : ndarray
        ``‖x_k − x_{k−1}‖`` for each step, so one entry fewer.
    alpha : ndarray
        The multiplier in ``x_{k+1} = x_k + α_k p_k`` for each step. Conjugate directions have an
        A-norm of 1. It is NaN for a sweep or a refinement, which has no one direction.
    """

    residual_norm: Array
    objective: Array
    step: Array
    alpha: Array = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        return f"History({len(self.step)} steps)"


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback is given after each step.

    Attributes
    ----------
    iteration : int
        The number of the step, from 1.
    x : ndarray
        The iterate. It is read-only, and safe to keep.
    residual_norm : float
        Its updated residual norm: the largest, if there are several columns.
    """

    iteration: int
    x: Array = field(repr=False)
    residual_norm: float


@dataclass(frozen=True, repr=False)
class Certificate:
    """Bounds on the absolute error ``x − x*``, with rounding accounted for.

    Attributes
    ----------
    proved : bool
        Whether the bounds are proved. If not, they carry a `risk`, or else are 0 and infinity.
    proof : str
        The argument and anything that it assumes, or why there is none.
    error, energy_error, max_error : Bounds
        In the 2-norm, the A-norm and the maximum norm. For several columns, of the largest error.
    columns : tuple of Certificate
        One for each column, if b has two dimensions.
    nearby : bool
        Whether the bounds are about another system than the one given: a singular Laplacian that
        differs from A by rounding, or one whose b has lost a part outside the range. `proof` says how.
    risk : float
        The chance that the bounds are false, if they rest on random probes. Otherwise 0.
    """

    proved: bool
    proof: str
    error: Bounds
    energy_error: Bounds
    max_error: Bounds
    columns: "tuple[Certificate, ...]" = ()
    nearby: bool = False
    risk: float = 0.0

    def __repr__(self) -> str:
        notes = f", risk={self.risk:g}" * bool(self.risk) + ", nearby=True" * self.nearby
        return f"Certificate(proved={self.proved}{notes}, error={self.error}, proof={self.proof!r})"


class _Deferred:
    """A field that may be given a function, which makes its value when it is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: object, _: type) -> Any:
        if result is None:
            raise AttributeError(f"only a Result has a {self.name}")
        held = vars(result)
        if callable(value := held[self.name]):
            held[self.name] = value = value()
        return value

    def __set__(self, result: object, value: object) -> None:
        vars(result)[self.name] = value


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of `solve` or `minimize`.

    With several right-hand sides each scalar is the worst over the columns.

    Attributes
    ----------
    x : ndarray
        The answer, in the shape of b.
    converged : bool
        Whether the stop rule was met, by the residual that was recomputed from x.
    status : Status
    message : str
        What happened, what was used and why, and what to try if it failed.
    iterations : int
    residual_norm, relative_residual : float
        ``‖b − Ax‖`` recomputed from x, and that over ``‖b‖``, or over ``‖r₀‖`` if b is zero.
    method : str
    preconditioner : str or None
        The last one used. The caller's own is ``"custom"``.
    history : History
    iterates : ndarray or None
        x₀ and every later iterate, with ``keep_iterates=True``.
    condition_estimate : float or None
        Of ``M⁻¹A``, from the scalars of conjugate gradient. It errs on the low side.
    error_estimate : float
        An estimate of ``‖x − x*‖ / ‖x‖``. It is not a bound.
    certificate : Certificate or None
        Bounds on the error, with ``stop="error"``.
    setup_seconds, solve_seconds : float
    options : FixedStep, SOR, ConjugateDirections or None
        The method's options, with any step or ω that was chosen filled in.
    columns : tuple of Result
        One for each column, if b has two dimensions.
    dropped : float
        With ``project=True``, the norm of the part of b that was outside the range of A.
    backward_error : float
        ``max |b − Ax| / (|A||x| + |b|)`` over the rows: x solves exactly a system whose entries
        differ from those of A and b by this relative amount. For a function it is normwise,
        ``‖b − Ax‖ / (‖A‖‖x‖ + ‖b‖)``, with an estimate of ``‖A‖`` that errs on the low side.
        For a real A and a complex b it may be that of the worse part, which is no smaller.
        It is NaN after `minimize`.
    multipliers : ndarray or None
        With constraints ``Cx = d``, the λ of ``Ax + Cᴴλ = b``. The residuals and the backward error are
        then those of both equations together.
    """

    x: Array
    converged: bool
    status: Status
    message: str
    iterations: int
    residual_norm: float
    relative_residual: float
    method: str
    preconditioner: str | None
    history: History
    iterates: Array | None
    condition_estimate: float | None
    error_estimate: float
    certificate: Certificate | None
    setup_seconds: float
    solve_seconds: float
    options: MethodOptions | None = None
    columns: "tuple[Result, ...]" = ()
    #: Each step at which the method started afresh, and its preconditioner from there.
    _legs: tuple[tuple[int, str | AMG | None], ...] = ()
    dropped: float = 0.0
    #: The residual of each iterate, if they are few and small enough to be shown.
    _residuals: Array | None = None
    backward_error: float = field(default=math.nan, kw_only=True)
    multipliers: Array | None = field(default=None, kw_only=True)
    #: Whether it converged, and yet calls for an `AccuracyWarning`.
    _inaccurate: bool = field(default=False, kw_only=True)

    def table(self) -> Table:
        """The run as a table of k, xₖ, rₖ, αₖ and f(xₖ), to print or to show in a notebook.

        The vectors are shown for a run with ``keep_iterates=True`` and at most six unknowns.
        Otherwise their norms are.
        """
        history = self.history
        columns = history.residual_norm, history.step, history.alpha, history.objective
        return tabulate(self.iterates, self._residuals, *columns)

    def _repr_html_(self) -> str:
        from html import escape

        x = np.array2string(self.x, precision=6, threshold=12)
        return f"<p>{escape(self.message)}</p><pre>x = {escape(x)}</pre>{self.table().html(8)}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"message": self.message, "history": self.history}

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status.value!r}, iterations={self.iterations}, "
            f"relative_residual={self.relative_residual:.2g}, "
            f"method={self.options or self.method!r}, preconditioner={self.preconditioner!r})"
        )


Result.message = _Deferred("message")  # type: ignore[assignment]
Result.history = _Deferred("history")  # type: ignore[assignment]


@dataclass(frozen=True, repr=False)
class Spectrum:
    """The ends of the spectrum of A, or of ``M⁻¹A``.

    Attributes
    ----------
    smallest, largest, condition : float
        Estimates. They lie inside the spectrum, so the condition number errs on the low side.
    proved : bool
        Whether the bounds are proved, and with them that A is positive definite.
    smallest_bounds, largest_bounds : Bounds
        Enclosures of λ₁ and λₙ. Without a proof they are infinitely wide.
    message : str
        How the figures were found, or why there is no proof.
    """

    smallest: float
    largest: float
    condition: float
    proved: bool
    smallest_bounds: Bounds
    largest_bounds: Bounds
    message: str = ""

    def __repr__(self) -> str:
        return (
            f"Spectrum(smallest={self.smallest:.6g}, largest={self.largest:.6g}, "
            f"condition={self.condition:.4g}, proved={self.proved})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """A run judged against the guarantee of its method.

    Attributes
    ----------
    verdict : {"holds", "violated", "inconclusive"}
    errors, bound : ndarray
        ``‖x_k − x*‖_A`` for each iterate, and what the guarantee allows, starting from x₀.
    rate : float
        The factor by which each step must shrink the error.
    observed_rate : float
        The geometric mean of the factors seen before the error reached rounding level.
    first_violation : int or None
        The first k for which the step from ``x_{k−1}`` to ``x_k`` broke the guarantee.
    spectrum : Spectrum or None
        The eigenvalues used. None if A is not symmetric.
    message : str
    """

    verdict: Literal["holds", "violated", "inconclusive"]
    errors: Array
    bound: Array
    rate: float
    observed_rate: float
    first_violation: int | None
    spectrum: Spectrum | None
    message: str = ""

    def __repr__(self) -> str:
        step = "" if self.first_violation is None else f", first_violation={self.first_violation}"
        return (
            f"Check(verdict={self.verdict!r}, rate={self.rate:.9g}, "
            f"observed_rate={self.observed_rate:.9g}{step})"
        )
