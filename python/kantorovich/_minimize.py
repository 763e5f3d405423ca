"""Descent on strongly convex functions."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _columns, _options, _threads
from . import _kantorovich as core
from ._engine import default_maxiter
from ._errors import warn
from ._options import FixedStep
from ._proof import rounding
from ._report import STATUS
from ._results import Bounds, Certificate, History, Iterate, Result, Status
from ._run import Ending
from ._typing import Array, VectorLike

#: A step contradicts a stated constant only by more than this, which is well above its rounding.
_SLACK = 1e-4
_ADVICE = {
    Status.CONVERGED: "Converged",
    Status.STOPPED: "Stopped by the callback",
    Status.MAX_ITERATIONS: "Not converged: raise maxiter, or use method='cg'. It was reached",
    Status.STAGNATED: "Stagnated: raise rtol, or check that jac is the gradient of fun. No progress",
    Status.DIVERGED: "Diverged: lower the step, or check that fun is strongly convex. It blew up",
}


def _step(options: object, convexity: float | None, lipschitz: float | None) -> float | None:
    if not isinstance(options, FixedStep):
        return None
    if options.step is not None:
        return options.step
    if lipschitz is None:
        raise ValueError(
            "a fixed step needs lipschitz (and best convexity too), or FixedStep(step=)"
        )
    return 2 / (lipschitz + (convexity or lipschitz))


def _contradictions(
    seen: tuple[float, float], convexity: float | None, lipschitz: float | None
) -> list[str]:
    found = []
    if convexity is not None and seen[0] < convexity * (1 - _SLACK):
        found.append(
            f"convexity={convexity:.6g} is contradicted by a step with curvature {seen[0]:.6g}"
        )
    if lipschitz is not None and seen[1] > lipschitz * (1 + _SLACK):
        found.append(
            f"lipschitz={lipschitz:.6g} is contradicted by a step with slope {seen[1]:.6g}"
        )
    return found


def _certificate(
    gradient: Array, convexity: float, lipschitz: float | None, doubts: list[str]
) -> Certificate:
    """``‖∇f‖/L ≤ ‖x − x*‖ ≤ ‖∇f‖/m``."""
    unknown = Bounds(0.0, math.inf)
    if doubts:
        return Certificate(False, "; ".join(doubts), unknown, unknown, unknown)
    low, high = rounding.norm(gradient)
    error = Bounds(
        max(rounding.down(low / (lipschitz or math.inf)), 0.0), rounding.up(high / convexity)
    )
    proof = f"rests on the stated convexity={convexity:.6g}, and on jac being exact at x"
    return Certificate(True, proof, error, unknown, Bounds(0.0, error.upper))


def minimize(
    fun: Callable[..., Any],
    x0: VectorLike,
    jac: Callable[..., Any] | bool | None = None,
    *,
    method: str | FixedStep = "cg",
    convexity: float | None = None,
    lipschitz: float | None = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[..., object] | None = None,
    keep_iterates: bool = False,
    args: tuple[Any, ...] = (),
    **from_scipy: Any,
) -> Result:
    """Minimise a strongly convex function, until ``‖∇f‖ ≤ max(atol, rtol ‖∇f(x₀)‖)``.

    It also serves as ``method=`` of ``scipy.optimize.minimize``, and then returns SciPy's result.

    Parameters
    ----------
    fun, jac : function
        The value and the gradient at x, followed by `args`. With ``jac=True``, `fun` returns both.
    x0 : array_like, shape (n,)
    method : {"cg", "steepest_descent", "fixed_step"} or FixedStep
        The default fixed step is ``2 / (m + L)``, or ``1 / L`` without `convexity`.
    convexity, lipschitz : float, optional
        m and L. With m the result's `certificate` bounds the distance to the minimiser. Steps that
        contradict either cause a warning, and withdraw that bound.
    rtol, atol, maxiter, callback, keep_iterates
        As for `solve`. The result's residual is the gradient.

    Examples
    --------
    >>> result = kv.minimize(lambda x: np.cosh(x - 1).sum(), [0, 3], lambda x: np.sinh(x - 1), convexity=1)
    >>> result.x.round(6), result.certificate.error.upper < 1e-7
    (array([1., 1.]), True)
    """
    started, scipy_calls = time.perf_counter(), "constraints" in from_scipy
    if from_scipy.pop("bounds", None) is not None or from_scipy.pop("constraints", None):
        raise ValueError("minimize takes no bounds or constraints")
    for name in from_scipy.keys() - {"hess", "hessp", "tol", "disp"}:
        raise TypeError(f"minimize got an unexpected argument {name!r}")
    if not callable(fun) or not (callable(jac) or jac is True):
        raise TypeError(
            "fun and jac must be functions. jac=True says that fun returns the gradient too"
        )
    name, options = _options.split_method("cg" if method == "auto" else method)
    _options.choice("method", name, ("cg", "steepest_descent", "fixed_step"))
    convexity = None if convexity is None else _options.positive("convexity", convexity)
    lipschitz = None if lipschitz is None else _options.positive("lipschitz", lipschitz)
    if convexity and lipschitz and convexity > lipschitz:
        raise ValueError(f"convexity, {convexity}, cannot exceed lipschitz, {lipschitz}")
    start = _columns.read(np.atleast_1d(x0), "x0")
    if start.ndim != 1 or start.dtype.kind == "c":
        raise ValueError("x0 must be a real vector")
    x, step = (
        _columns.block(start, np.dtype(float), "x0", copy=True)[0],
        _step(options, convexity, lipschitz),
    )
    limits = (
        _options.non_negative("rtol", rtol if from_scipy.get("tol") is None else from_scipy["tol"]),
        _options.non_negative("atol", atol),
        default_maxiter(len(x)) if maxiter is None else _options.count("maxiter", maxiter),
    )
    iterates, calls = [x.copy()], {"fun": 0, "jac": 0, "steps": 0}

    def value(point: Array) -> float:
        calls["fun"] += 1
        found = fun(point, *args)
        array = _columns.numeric(found[0] if jac is True else found, "what fun returns")
        if array.size != 1 or array.dtype.kind == "c":
            raise ValueError(
                f"fun must return one real number, not {array.dtype} of shape {array.shape}"
            )
        return float(array.item())

    def gradient(point: Array) -> Array:
        calls["jac"] += 1
        array = _columns.numeric(
            jac(point, *args) if callable(jac) else fun(point, *args)[1], "what jac returns"
        )
        if array.size != len(x) or array.dtype.kind == "c":
            raise ValueError(
                f"jac must return {len(x)} real numbers, not {array.dtype} of shape {array.shape}"
            )
        return np.array(array, dtype=float).reshape(-1)

    def observe(point: Array, size: float) -> bool:
        calls["steps"] += 1
        point.flags.writeable = False
        if keep_iterates:
            iterates.append(point)
        try:
            if callback and scipy_calls:
                _call_as_scipy_does(callback, point, value)
            elif callback:
                callback(Iterate(calls["steps"], point, size))
        except StopIteration:
            return False
        return True

    functions = (value, gradient, observe if callback or keep_iterates else None)
    # A line search may overshoot to where the function overflows. It then steps back.
    with np.errstate(over="ignore", invalid="ignore"):
        ending, best, lists, seen = core.minimize(
            functions, x, step, name == "cg", limits, _threads.resolve(None)
        )
    history, status = History(*map(np.array, lists)), STATUS.get(Ending(ending), Status.STAGNATED)
    size, first = lists[0][best], lists[0][0]
    doubts, final = _contradictions(seen, convexity, lipschitz), gradient(x.copy())
    message = f"{_ADVICE[status]} after {len(history.step)} iterations, with a gradient of norm {size:.2g}."
    for warning in doubts + [message] * (status not in (Status.CONVERGED, Status.STOPPED)):
        warn(warning)
    curvature = (
        convexity if convexity and not doubts else seen[0] if 0 < seen[0] < math.inf else math.nan
    )
    result = Result(
        x=x,
        converged=status is Status.CONVERGED,
        status=status,
        message=message,
        iterations=len(history.step),
        residual_norm=size,
        relative_residual=size and size / first,
        method=name,
        preconditioner=None,
        history=history,
        iterates=np.stack(iterates) if keep_iterates else None,
        condition_estimate=seen[1] / seen[0] if 0 < seen[0] < math.inf else None,
        error_estimate=size
        and min(1.0, size / curvature / (float(_columns.norms(x[None])[0]) or 1.0)),
        certificate=_certificate(final, convexity, lipschitz, doubts) if convexity else None,
        setup_seconds=0.0,
        solve_seconds=time.perf_counter() - started,
        options=FixedStep(step) if step else None,
    )
    return _for_scipy(result, lists[1][best], final, calls) if scipy_calls else result


def _call_as_scipy_does(
    callback: Callable[..., object], x: Array, value: Callable[[Array], float]
) -> None:
    from scipy.optimize import OptimizeResult

    try:
        named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        named = False
    if named:
        callback(intermediate_result=OptimizeResult(x=x.copy(), fun=value(x.copy())))
    else:
        callback(x.copy())


def _for_scipy(result: Result, value: float, gradient: Array, calls: dict[str, int]) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=result.x,
        fun=value,
        jac=gradient,
        success=result.converged,
        status=list(Status).index(result.status),
        message=result.message,
        nit=result.iterations,
        nfev=calls["fun"],
        njev=calls["jac"],
        certificate=result.certificate,
    )
