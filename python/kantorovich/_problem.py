"""One matrix with its options, from a call's arguments to its result."""

import time
from collections.abc import Callable

import numpy as np

from . import _auto, _columns, _finish, _memory, _options, _progress, _report, _threads, _watch
from ._engine import Engine, Preconditioner, default_maxiter, default_rtol
from ._operator import Source
from ._options import AMG, Method
from ._proof import Certifier, refine
from ._results import Certificate, Iterate, Result
from ._run import Ending, Goal, Run
from ._typing import DType, MatrixLike, VectorLike

Callback = Callable[[Iterate], object]
_ERROR_RULE = _options.STOPS.index("error")


def read_preconditioner(value: MatrixLike) -> Preconditioner:
    if value is None or isinstance(value, AMG):
        return value
    if isinstance(value, str):
        return _options.choice("preconditioner", value, _options.PRECONDITIONERS)
    return Source(value, "the preconditioner")


def read_goal(
    stop: str, rtol: float | None, atol: float, maxiter: int | None, defaults: tuple[float, int]
) -> Goal:
    return Goal(
        _options.STOPS.index(_options.choice("stop", stop, _options.STOPS)),
        defaults[0] if rtol is None else _options.non_negative("rtol", rtol),
        _options.non_negative("atol", atol),
        defaults[1] if maxiter is None else _options.count("maxiter", maxiter),
    )


class Problem:
    """A matrix and the choices about it, with an engine for each number type that it has met."""

    def __init__(
        self,
        A: MatrixLike,
        method: Method,
        preconditioner: MatrixLike,
        nullspace: VectorLike,
        smallest_eigenvalue: float | None,
        threads: int | None,
        repack: bool,
        factor_budget: float,
    ) -> None:
        self.source, self.method = Source(A), _options.split_method(method)
        self.preconditioner = read_preconditioner(preconditioner)
        self.nullspace, self.threads, self.repack = nullspace, threads, bool(repack)
        self.stated = smallest_eigenvalue
        if smallest_eigenvalue is not None:
            self.stated = _options.positive("smallest_eigenvalue", smallest_eigenvalue)
        self.budget = _options.real("factor_budget", factor_budget)
        if not self.budget >= 0:
            raise ValueError(f"factor_budget must be a number of bytes, not {factor_budget!r}")
        self.solves = 1
        self.engines: dict[tuple[DType, int], Engine] = {}
        self.certifiers: dict[tuple[DType, int], Certifier] = {}

    def engine(
        self, dtype: DType, n: int, columns: int = 1, earlier: Engine | None = None
    ) -> Engine:
        threads = _threads.resolve(self.threads)
        engine = self.engines.get((dtype, n))
        if engine is None:
            engine = self.engines[dtype, n] = Engine(
                self.source.operator(dtype, n, threads, self.repack),
                self.method,
                self.preconditioner,
                nullspace=self.nullspace,
                solves=max(self.solves, min(columns, _auto.REUSES - 1)),
                budget=self.budget,
                earlier=earlier,
            )
        else:
            system = engine.system
            for operator in (system.given, system.inner, system.grounded, engine.stage.operator):
                operator.threads = threads
        return engine

    def certifier(self, dtype: DType, n: int) -> Certifier:
        """Proofs work in double precision, and solve with conjugate gradient whatever the method."""
        key = (_columns.doubled(dtype), n)
        if key not in self.certifiers:
            preconditioner = self.preconditioner if self.source.function else None

            def make() -> Engine:
                if self.method[0] == "auto":
                    return self.engine(*key)
                operator = self.source.operator(*key, _threads.resolve(self.threads), self.repack)
                return Engine(
                    operator,
                    ("auto", None),
                    preconditioner,
                    nullspace=self.nullspace,
                    budget=self.budget,
                )

            accuracy = _columns.epsilon(self.source.type_with() if self.source.dtype else dtype)
            self.certifiers[key] = Certifier(make(), self.stated, accuracy)
        return self.certifiers[key]

    def certify(self, b: VectorLike, x: VectorLike) -> Certificate:
        rhs = _columns.read(b, "b", self.source.n)
        answer = _columns.matching(x, "x", rhs)
        dtype = self.source.type_with(rhs, answer)
        wide = _columns.doubled(dtype)
        pairs = zip(_columns.block(rhs, wide, "b"), _columns.block(answer, wide, "x"), strict=True)
        certifier = self.certifier(dtype, len(rhs))
        certificates = [certifier.certify(certifier.signed(b), x)[0] for b, x in pairs]
        return certificates[0] if rhs.ndim == 1 else _report.worst_certificate(certificates)

    def solve(
        self,
        b: VectorLike,
        x0: VectorLike,
        limits: tuple[str, float | None, float, int | None],
        watching: tuple[Callback | None, bool, bool],
        started: float,
    ) -> Result:
        rhs = _columns.read(b, "b", self.source.n)
        start = None if x0 is None else _columns.matching(x0, "x0", rhs)
        # A start is only a guess, so its precision does not count. Being complex does.
        complex_start = start is not None and start.dtype.kind == "c"
        dtype = self.source.type_with(rhs, np.empty(0, np.complex64) if complex_start else None)
        _memory.require(6 * rhs.size * dtype.itemsize, "the vectors of this solve")
        rows = _columns.block(rhs, dtype, "b")
        x = (
            np.zeros(rows.shape, dtype)
            if start is None
            else _columns.block(start, dtype, "x0", copy=True)
        )

        engine = self.engine(dtype, len(rhs), len(rows))
        system = engine.system
        goal = read_goal(*limits, (default_rtol(system.inner), default_maxiter(len(rhs))))
        if start is not None and goal.rule in (0, _ERROR_RULE) and not goal.atol:
            # Only zero solves b = 0 to a relative tolerance, unless the steps themselves are wanted.
            shown = not engine.automatic and (limits[3] is not None or watching[0] or watching[1])
            x[~rows.any(axis=1) & (not shown)] = 0
        run = Run(system, rows if system.signs is None else rows * system.signs, x)
        if watching != (None, False, False):
            run.watch = _watcher(run, rhs.ndim, goal, limits[3], *watching)

        ready = time.perf_counter()
        try:
            stage = _finish.complete(
                engine, run, goal._replace(rule=0) if goal.rule == _ERROR_RULE else goal
            )
            if goal.rule == _ERROR_RULE:
                refine(self.certifier(dtype, len(rhs)), run, goal)
        finally:
            if run.watch and run.watch.bar:
                run.watch.bar.close(
                    all(column.ending is Ending.CONVERGED for column in run.columns)
                )
        notes = [stage.detail] if stage.detail else []
        notes += [f"chosen because {engine.reason}"] if engine.reason else []
        account = _report.Account(
            engine.method,
            engine.options,
            None if engine.method == "jacobi" else stage.name,
            (*notes, *system.notes),
            ready - started + run.setup_seconds,
            time.perf_counter() - ready - run.setup_seconds,
        )
        return _report.result(run, rhs.ndim, account, goal)


def _watcher(
    run: Run,
    ndim: int,
    goal: Goal,
    maxiter: int | None,
    callback: Callback | None,
    keep_iterates: bool,
    progress: bool,
) -> _watch.Watch | None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    progress = progress and _progress.is_watched()
    if callback is None and not keep_iterates and not progress:
        return None
    # With a tolerance and short vectors, a generous maxiter is only a ceiling.
    if (
        keep_iterates
        and maxiter is not None
        and (run.x.nbytes > 2**19 or not goal.rtol + goal.atol)
    ):
        _watch.require_room(goal.maxiter, run.x)
    sizes, tolerances = _columns.norms(run.b), (goal.rtol, goal.atol)
    return _watch.Watch(run.x, ndim, sizes, tolerances, callback, keep_iterates, progress)
