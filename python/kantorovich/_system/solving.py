"""One trip: borrow the arrays, call the core, and wrap what comes back."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .. import _kantorovich as core
from .._inputs import options, vectors
from .._inputs.matrices import Borrowed
from .._inputs.options import AMG, Goal
from .._inputs.setup import Setup
from .._inputs.types import Array, VectorLike
from .._proof import refine
from .._results import report, table
from .._results.classes import Result
from .._results.errors import InconsistentSystemError
from .._results.progress import asked_for
from .._results.watch import Callback, Watch
from .._results.wording import Account
from .proofs import MatrixWithProofs, as_given, epsilon_of

_UNGUARDED = nullcontext(0)


class Stopping(NamedTuple):
    """The arguments of the core's `solve` after b and x."""

    rule: core.Rule
    rtol: float | None
    atol: float
    max_iterations: int | None
    #: The machine epsilon of b if it was converted, and whether A or b was rounded on the way.
    epsilon: float
    rounded: bool


class System(MatrixWithProofs):
    """A matrix that can be solved with."""

    #: The set-up whose last answer was verified against the caller's own arrays. An answer like that
    #: is right whether or not A has changed, so the next solve with it is tried without a hash of A.
    verifier: Setup | None = None

    def _norms(self, block: Array) -> Array:
        return vectors.norms(block)

    def solve(
        self,
        b: VectorLike,
        x0: VectorLike,
        goal: Goal,
        started: float,
        callback: Callback | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        project: bool = False,
        hashed: bool = True,
    ) -> Result:
        """Unless A has just been `hashed`, that is done wherever the answer does not verify itself."""
        matrix, choices = self.matrix, self.choices
        rhs = vectors.read(b, "b", matrix.n)
        rows, x = _blocks(matrix, rhs, x0)
        rounded = self.rounded or (
            (rhs is not b or rhs.dtype.kind not in "fc") and vectors.is_rounded(b)
        )
        epsilon = 0.0 if rhs.dtype is rows.dtype or rhs.dtype == rows.dtype else epsilon_of(rhs)
        rule = Stopping(
            options.STOPS[goal.stop], goal.rtol, goal.atol, goal.maxiter, epsilon, rounded
        )
        account = _account(choices.method, goal.stop, rows.dtype.char, x0 is not None, self.ranks)
        if callback is not None or keep_iterates or progress or project or goal.stop == "error":
            if not hashed:
                self.require_unchanged()
            extras = callback, keep_iterates, progress, project
            return self._attended(rhs, rows, x, goal, rule, account, started, *extras)
        run = self._run_on_parts if rows.dtype.kind == "c" and self._is_real() else self._run
        found, ready = run(rows, x, rule, hashed)
        return report.result(
            found, x, rhs.ndim, choices, account, (ready - started, perf_counter() - ready)
        )

    def _is_real(self) -> bool:
        """Whether A and all that goes with it are real, and the method is the library's to choose."""
        choices, matrix, preconditioner = self.choices, self.matrix, self.choices.preconditioner
        if choices.method != "auto" or isinstance(preconditioner, Borrowed) or self.ranks:
            return False
        modes = preconditioner.near_nullspace if isinstance(preconditioner, AMG) else None
        stated = (
            vectors.read(v, name)
            for name, v in (("nullspace", choices.nullspace), ("near_nullspace", modes))
            if v is not None
        )
        return matrix.values is not None and matrix.type_with(None, *stated).kind == "f"

    def _run(
        self, rows: Array, x: Array, rule: Stopping, hashed: bool
    ) -> tuple[core.Report, float]:
        """The core's report, and the time at which the set-up was ready."""
        setup = self.setups.get((rows.dtype, rows.shape[1]))
        if not hashed and (setup is None or setup is not self.verifier):
            self.require_unchanged()
            hashed = True
        setup = setup or self.setup(rows.dtype, rows.shape[1], len(rows), rule.rtol)
        ready, verified = perf_counter(), False
        try:
            found = setup.solver.solve(rows, x, *rule)
            verified = found.verified and setup.operator.values is self.matrix.values
        finally:
            self.verifier = setup if verified else None
            if not (verified or hashed):
                self.require_unchanged()
        return found, ready

    def _run_on_parts(
        self, rows: Array, x: Array, rule: Stopping, hashed: bool
    ) -> tuple[core.Report, float]:
        """The same with the real set-up, for which real and imaginary parts are two columns.

        If each part meets the rule, so does the whole. A part that fails may be mere rounding beside the
        other, so only the whole can be judged to have failed.
        """
        parts, x_parts = (
            np.stack((v.real, v.imag), 1).reshape(2 * len(v), v.shape[1]) for v in (rows, x)
        )
        # Where a part of b is zero, the rule is about its first residual.
        x_parts[~parts.any(axis=1)] = 0
        with suppress(InconsistentSystemError):
            found, ready = self._run(parts, x_parts, rule._replace(atol=rule.atol / 2**0.5), hashed)
            if all(c.verdict == core.Verdict.CONVERGED and not c.inaccurate for c in found.columns):
                x.real, x.imag = x_parts[::2], x_parts[1::2]
                found.join_parts()
                return found, ready
        return self._run(rows, x, rule, hashed)

    def _attended(
        self,
        rhs: Array,
        given: Array,
        x: Array,
        goal: Goal,
        rule: Stopping,
        account: Account,
        started: float,
        callback: Callback | None,
        keep_iterates: bool,
        progress: bool,
        project: bool,
    ) -> Result:
        """The rest of a solve that is also watched, projected or proved."""
        choices, proving = self.choices, goal.stop == "error"
        rows, dtype, watch, certificates = given, given.dtype, None, []
        exposed = proving or (callback is not None and self.fingerprint is not None)
        with self._guarded(claiming=proving) if exposed else _UNGUARDED as before:
            if proving:
                callback = callback if callback is None else self._checking(callback, before)
                with asked_for(progress):
                    self._prove_first(dtype, len(rhs))
            setup = self.setup(dtype, len(rhs), len(rows), goal.rtol)
            if project:
                rows, dropped = _in_range(setup, rows, self._norms)
                account = account._replace(dropped=dropped)
            if callback is not None or keep_iterates or progress:
                aim = goal
                if choices.method == "auto" and goal.rtol is None and not proving:
                    aim = goal._replace(rtol=core.backward_tolerance(vectors.epsilon(dtype)))
                sizes = self._norms(rows)
                watch = Watch(x, rhs.ndim, sizes, aim, callback, keep_iterates, progress)
            observer = watch if watch and (watch.every_step or watch.bar) else None
            watching: Any = {"observer": observer, "every_step": bool(watch and watch.every_step)}
            ready, found = perf_counter(), None
            try:
                by_error = proving and choices.method == "auto"
                run: Callable[..., core.Report] = partial(
                    setup.solver.solve, by_error=by_error, **watching
                )
                # A watcher would be shown the probes, and recycling would learn them.
                if by_error and choices.risk and not (watch or self.recycle):
                    arguments = self._certifier(dtype, len(rhs)).arguments
                    run = arguments.with_probes(run) if arguments.setup is setup else run
                found = run(rows, x, *rule)
                if proving:
                    certifier, how = (
                        self._certifier(dtype, len(rhs)),
                        as_given(rhs, rule.rounded, project),
                    )
                    with asked_for(progress):
                        certificates = refine(
                            certifier,
                            setup,
                            found.columns[: len(x)],
                            (given, rows, x),
                            goal,
                            how,
                            watch,
                        )
            finally:
                if watch:
                    watch.close(found)
        seconds = ready - started, perf_counter() - ready
        result = report.result(found, x, rhs.ndim, choices, account, seconds, watch, certificates)
        small = rhs.ndim == 1 and 0 < len(rhs) <= table.SHOWN and not self.ranks
        if result.iterates is not None and small:
            with np.errstate(all="ignore"), suppress(ValueError):
                residuals = rows - setup.operator.multiply(result.iterates)
                result = replace(result, _residuals=residuals)
        return result


@cache
def _account(method: str, stop: str, number: str, warm: bool, ranks: int | None) -> Account:
    return Account("cg" if method == "auto" else method, stop, number in "fF", warm, ranks)


def _in_range(setup: Setup, rows: Array, norms: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A block without its part in the null space, and the norm of that part of each vector."""
    if setup.solver.null_space is None:
        return rows, np.zeros(len(rows))
    inside = rows.copy()
    # The first pass leaves rounding the size of what it removed.
    for _ in range(2):
        setup.solver.project(inside)
    inside[norms(inside) <= 4 * vectors.epsilon(rows.dtype) * norms(rows)] = 0
    return inside, norms(rows - inside)


def _blocks(matrix: Borrowed, rhs: Array, x0: VectorLike) -> tuple[Array, Array]:
    """b, and a new x that holds the start."""
    if x0 is None:
        rows = vectors.block(rhs, matrix.type_with(rhs), "b")
        return rows, core.zero_block(rows, rows.shape)
    start = vectors.matching(x0, "x0", rhs)
    # A start is only a guess, so its precision does not count. Being complex does.
    dtype = matrix.type_with(rhs, np.empty(0, np.complex64) if start.dtype.kind == "c" else None)
    return vectors.block(rhs, dtype, "b"), vectors.block(start, dtype, "x0", copy=True)
