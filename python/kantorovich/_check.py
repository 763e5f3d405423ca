"""Judging iterates, step by step, against the guarantee of their method."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from . import _columns, _spectrum, _threads
from ._engine import Engine
from ._operator import Operator, Source, Stored
from ._options import FACTOR_BUDGET, FixedStep, Method, MethodOptions, split_method
from ._proof import enclosure
from ._results import Check, Result, Spectrum
from ._typing import Array, MatrixLike, VectorLike

Range = tuple[float, float]
_MONOTONE = ("gauss_seidel", "sor", "conjugate_directions")


class _Errors(NamedTuple):
    """The A-norm of each error, and how much of that rounding could account for."""

    values: Array
    noise: Array


@dataclass
class _Guarantee:
    """What a method promises, given the ends of the spectrum."""

    method: str
    step: float | None
    n: int

    def rate(self, low: float, high: float) -> float:
        if self.method in _MONOTONE:
            return 1.0
        if self.step is not None:
            return max(abs(1 - self.step * low), abs(1 - self.step * high))
        return 1.0 if low <= 0 or high == math.inf else (high - low) / (high + low)

    def envelope(self, ends: Range, count: int) -> Array:
        """The share of the first error that may be left after each of `count` steps, from 0."""
        k = np.arange(count + 1)
        with np.errstate(over="ignore"):
            shares: Array = self.rate(*ends) ** k
        if self.method == "cg":
            return np.minimum(shares, 2 * self.rate(max(ends[0], 0) ** 0.5, ends[1] ** 0.5) ** k)
        return (
            np.where(k >= self.n, 0.0, shares) if self.method == "conjugate_directions" else shares
        )

    def first_breach(self, errors: _Errors, ends: Range, slack: float) -> int | None:
        e, noise = errors
        with np.errstate(over="ignore", invalid="ignore"):
            allowed = np.minimum(
                self.rate(*ends) * (e + noise)[:-1],
                self.envelope(ends, len(e) - 1)[1:] * (e + noise)[0],
            )
        breaches = np.flatnonzero((e[1:] > allowed * (1 + slack) + noise[1:]) & (e > noise)[:-1])
        return int(breaches[0]) + 1 if breaches.size else None


def _measure(operator: Operator, b: Array, iterates: Array, epsilon: float) -> _Errors:
    """Errors from the iterates themselves, and a solution that is held as a sum of terms."""
    engine, stored = (
        Engine(operator, ("auto", None), None, solves=4, budget=FACTOR_BUDGET),
        isinstance(operator, Stored),
    )
    terms = [engine.approximate(b[None], 1e-12)[0]]
    for _ in range(2):
        if isinstance(operator, Stored):
            residual = enclosure.of_matrix(operator)(b, terms)[0].view(b.dtype)
        else:
            residual = b - operator.multiply(np.array(terms)).sum(axis=0)
        terms.append(engine.approximate(residual[None], 1e-8)[0])

    # A loop's own residual drifts from the true one by rounding, which moves the x that it aims at.
    reach = np.maximum(
        np.maximum.reduce([abs(x) for x in (iterates[0], iterates[-1])]), abs(terms[0])
    )
    signs = np.random.default_rng(0).standard_normal((4, operator.n))
    sizes = abs(operator.explicit()) if isinstance(operator, Stored) else None
    typical = (
        0.0 if stored else 2 * _columns.norms(operator.multiply(signs)).max() / operator.n**0.5
    )
    drift = signs * (abs(b) + (typical * reach if sizes is None else sizes @ reach))
    row_sums = typical if sizes is None else sizes @ np.ones(operator.n)

    def energies(rows: Array, products: Array) -> Array:
        size = np.maximum(_columns.norms(rows), 1e-300)
        forms = np.einsum("ij,ij->i", rows.conj() / size[:, None], products).real
        return np.asarray(np.sqrt(abs(forms)) * np.sqrt(size))

    floor = 4 * epsilon * energies(engine.approximate(drift, 1e-3), drift).max()
    values, uncancelled = np.empty(len(iterates)), np.empty(len(iterates))
    for start in range(0, len(iterates), chunk := max(2**22 // operator.n, 1)):
        e = iterates[start : start + chunk] - terms[0] - (terms[1] + terms[2])
        if engine.system.nullspace is not None:
            e -= engine.system.nullspace.component(e)
        values[start : start + chunk] = energies(e, operator.multiply(e))
        uncancelled[start : start + chunk] = energies(e, e * row_sums)
    # The A-norm is itself a sum that cancels.
    cancellation = (
        8 * 2.0**-52 * uncancelled * (uncancelled / np.maximum(values, 1e-8 * uncancelled + 1e-300))
    )
    return _Errors(
        values, floor * np.sqrt(1 + np.arange(len(values))) + cancellation + 8 * epsilon * values
    )


def _iterates(run: Result | VectorLike, n: int) -> Array:
    if isinstance(run, Result):
        if run.iterates is None:
            raise ValueError("this Result holds no iterates. Solve again with keep_iterates=True")
        run = run.iterates
    array = _columns.numeric(run, "the iterates")
    array = array[..., 0] if array.ndim == 3 and array.shape[2] == 1 else array
    if array.ndim != 2 or array.shape[1] != n or not len(array):
        raise ValueError(
            f"the iterates must have shape (steps, {n}), not {array.shape}. "
            "With several right-hand sides, check each of result.columns"
        )
    return array


def _judge(
    engine: Engine, guarantee: _Guarantee, errors: _Errors
) -> tuple[str, int | None, Spectrum]:
    spectrum = _spectrum.estimate(engine, _spectrum.FULL_ORDER)
    # Multigrid rounds to single precision, so it is a fixed matrix only to that accuracy.
    slack = 1e-4 if engine.stage.name == "amg" else 1e-12
    ends = (spectrum.smallest, spectrum.largest)
    if guarantee.first_breach(errors, ends, slack) is None:
        return "holds", None, spectrum
    outer = (0.0, math.inf)
    if engine.system.inner.size <= _spectrum.FULL_ORDER:
        blur = max(slack, 4 * engine.system.inner.n * 2.0**-52) * ends[1]
        outer = (ends[0] - blur, ends[1] + blur)
    elif (spectrum := _spectrum.proved(engine, spectrum)).proved:
        outer = (spectrum.smallest_bounds.lower, spectrum.largest_bounds.upper)
        if guarantee.first_breach(errors, (spectrum.smallest, spectrum.largest), slack) is None:
            return "holds", None, spectrum
    breach = guarantee.first_breach(errors, outer, slack)
    return "inconclusive" if breach is None else "violated", breach, spectrum


def _fixed_step(
    name: str, options: MethodOptions | None, engine: Engine, b: Array, iterates: Array
) -> float | None:
    if name == "jacobi":
        return 1.0
    if not isinstance(options, FixedStep) or options.step is not None or len(iterates) < 2:
        return options.step if isinstance(options, FixedStep) else None
    z = engine.stage.precondition(b - engine.system.inner.multiply(iterates[:1]))[0]
    z, move = (v / (_columns.norms(z[None])[0] or 1.0) for v in (z, iterates[1] - iterates[0]))
    return float(np.vdot(z, move).real)


def check(
    A: MatrixLike,
    b: VectorLike,
    run: Result | VectorLike,
    *,
    method: Method | None = None,
    preconditioner: MatrixLike = None,
) -> Check:
    """Judge each step of a run against the guarantee of its method.

    The errors are measured from the iterates and an accurate solution, never from the run's own
    figures. Steps at rounding level are not judged.

    Parameters
    ----------
    A, b
        As for `solve`, with one right-hand side.
    run : Result, or array_like of shape (steps, n)
        A result with ``keep_iterates=True``, or anybody's iterates with x₀ first.
    method, preconditioner : optional
        By default the result's own. Bare iterates are held to the Kantorovich estimate.

    Returns
    -------
    Check
        ``"holds"`` if the bound is met for eigenvalues from inside the spectrum, ``"violated"`` if
        it is broken for ones known to enclose it, and else ``"inconclusive"``.

    Examples
    --------
    >>> A, b = kv.gallery.two_by_two()
    >>> run = kv.solve(A, b, method="steepest_descent", keep_iterates=True)
    >>> kv.check(A, b, run).verdict
    'holds'
    """
    source = Source(A)
    rhs = _columns.read(b, "b", source.n)
    array, n = _iterates(run, len(rhs)), len(rhs)
    if rhs.size != n or n == 0:
        raise ValueError(
            "check takes one right-hand side that is not empty. Check each of result.columns"
        )
    dtype = _columns.doubled(source.type_with(rhs, array))
    row, iterates = (
        _columns.block(rhs, dtype, "b")[0],
        _columns.block(array.T, dtype, "the transposed iterates"),
    )
    legs = [(0, preconditioner)]
    if isinstance(run, Result):
        method = method or run.options or run.method
        legs = [
            (start, label if preconditioner is None else preconditioner)
            for start, label in run._legs
        ] or legs
    name, options = split_method(method or "steepest_descent")

    operator = source.operator(dtype, n, _threads.resolve(None), repack=True)
    if not operator.symmetric and name in ("jacobi", "gauss_seidel", "sor"):
        unknown = np.full(len(iterates), np.nan)
        message = (
            "A is not symmetric, so there is no A-norm, and nothing is guaranteed of a single step"
        )
        return Check("inconclusive", unknown, unknown, math.nan, math.nan, None, None, message)
    engines = {}
    for _, label in legs:
        if isinstance(label, str) and label == "custom":
            raise ValueError(
                "this run used its own preconditioner. Pass it again as preconditioner="
            )
        if id(label) not in engines:
            chosen = None if isinstance(label, str) and label == "refinement" else label
            engines[id(label)] = _spectrum.engine_for(
                source, n, dtype, "jacobi" if name == "jacobi" else chosen, FACTOR_BUDGET
            )
    errors = _measure(operator, row, iterates, _columns.epsilon(_columns.working_type(array.dtype)))

    verdicts, bound, violation, rate = set(), errors.values.copy(), None, 0.0
    for (start, label), end in zip(
        legs, [start for start, _ in legs[1:]] + [len(iterates) - 1], strict=True
    ):
        engine = engines[id(label)]
        guarantee = _Guarantee(
            "cg" if name == "auto" else name, _fixed_step(name, options, engine, row, iterates), n
        )
        if isinstance(label, str) and label == "refinement":
            guarantee = _Guarantee("sor", None, n)
        found, breach, spectrum = _judge(
            engine, guarantee, _Errors(*(v[start : end + 1] for v in errors))
        )
        verdicts.add(found)
        violation = violation or (breach and start + breach)
        ends = (spectrum.smallest, spectrum.largest)
        rate = max(rate, guarantee.rate(*ends))
        with np.errstate(all="ignore"):
            bound[start : end + 1] = bound[start] * guarantee.envelope(ends, end - start)

    verdict: Literal["holds", "violated", "inconclusive"]
    if violation:
        verdict, message = "violated", f"step {violation} broke the guarantee of {name}"
    elif "inconclusive" in verdicts:
        verdict, message = (
            "inconclusive",
            "a step broke the bound for the estimated eigenvalues, but not for a range known to hold them",
        )
    else:
        verdict, message = "holds", f"every step above rounding level met the guarantee of {name}"
    last = max(int(np.count_nonzero(errors.values > 1e3 * errors.noise)) - 1, 1)
    observed = math.nan
    if len(iterates) > 1 and errors.values[0] > 0:
        observed = float((errors.values[last] / errors.values[0]) ** (1 / last))
    return Check(verdict, errors.values, bound, rate, observed, violation, spectrum, message)
