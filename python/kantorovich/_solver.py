"""The entry points: `solve`, `Solver` and `certify`."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _auto, _columns, _finish, _memory, _options, _progress, _report, _threads, _watch
from ._engine import Engine, Preconditioner, default_maxiter, default_rtol
from ._operator import Source, Stored
from ._options import AMG, FACTOR_BUDGET, Method
from ._proof import Certifier, refine
from ._results import Certificate, Iterate, Result
from ._run import Ending, Goal, Run
from ._typing import Array, DType, MatrixLike, VectorLike

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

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


class _Problem:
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
    if keep_iterates and maxiter is not None:
        _watch.require_room(goal.maxiter, run.x)
    sizes = _columns.norms(run.b)
    floor = max(goal.rtol, _columns.epsilon(run.b.dtype))
    tolerances = np.maximum(floor * sizes, max(goal.atol, 1e-300))
    bar = _progress.Bar(float((sizes / tolerances).max(initial=1.0))) if progress else None
    return _watch.Watch(run.x, ndim, tolerances, callback, keep_iterates, bar)


def solve(
    A: MatrixLike,
    b: VectorLike,
    x0: VectorLike = None,
    *,
    method: Method = "auto",
    preconditioner: MatrixLike = None,
    rtol: float | None = None,
    atol: float = 0.0,
    stop: str = "residual",
    maxiter: int | None = None,
    nullspace: VectorLike = None,
    smallest_eigenvalue: float | None = None,
    callback: Callback | None = None,
    keep_iterates: bool = False,
    threads: int | None = None,
    repack: bool = True,
    progress: bool = False,
    factor_budget: float = FACTOR_BUDGET,
) -> Result:
    """Solve ``Ax = b`` for a symmetric or Hermitian positive definite A.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or function
        It is borrowed where possible, and never written to.
    b : array_like, shape (n,) or (n, k)
        Each column meets its own tolerance.
    x0 : array_like, optional
        The start. By default zero.
    method : str, FixedStep, SOR or ConjugateDirections
        ``"auto"`` is conjugate gradient with ``preconditioner="auto"``, and also takes singular
        Laplacians, negative definite matrices and identity boundary rows. ``"cg"``,
        ``"steepest_descent"``, ``"fixed_step"``, ``"jacobi"``, ``"gauss_seidel"``, ``"sor"`` and
        ``"conjugate_directions"`` take the textbook's iterates.
    preconditioner : str, AMG, matrix, LinearOperator or function, optional
        ``"auto"``, ``"jacobi"``, ``"ssor"``, ``"ic"``, ``"amg"``, ``"fsai"``, ``"cholesky"``, or
        anything that applies ``M⁻¹``.
    rtol, atol : float
        The rule's quantity must be at most ``max(atol, rtol * reference)``. `rtol` defaults to
        1e-8 in double precision and 1e-5 in single.
    stop : {"residual", "initial_residual", "step", "objective", "error"}
        The recomputed ``‖b − Ax‖`` against ``‖b‖`` or ``‖r₀‖``; ``‖x_k − x_{k−1}‖`` against
        ``‖x_k‖``; ``|f_k − f_{k−1}|`` against ``|f_k|``; or ``‖x − x*‖`` against ``‖x‖``, proved.
    maxiter : int, optional
        By default ``max(10n, 10000)``.
    nullspace : array_like, shape (n,) or (n, k), optional
        Null vectors of a singular A. The answer is then the solution of least norm.
    smallest_eigenvalue : float, optional
        A lower bound on λ₁ that you vouch for, on which a proof may rest.
    callback : function, optional
        Gets an `Iterate` after each step. Raising ``StopIteration`` ends the run.
    keep_iterates : bool
        Keep every iterate in the result, as `check` and the plots need.
    threads : int, optional
        By default the cores available. The answer does not depend on it.
    repack : bool
        Allow a faster private copy of a sparse A.
    progress : bool
        Show a bar on a terminal or in a notebook.
    factor_budget : float
        The bytes that a Cholesky factor may take, where the library would choose one.

    Returns
    -------
    Result
        A run that falls short returns its best x, and issues a `ConvergenceWarning`.

    Raises
    ------
    NotSymmetricError, NotPositiveDefiniteError, InconsistentSystemError, ValueError, TypeError
        If the input cannot be solved. The message names the cause.

    Examples
    --------
    >>> A = kv.gallery.poisson(100, 100)
    >>> result = kv.solve(A, np.ones(10_000), stop="error", rtol=1e-10)
    >>> result.converged, result.certificate.proved
    (True, True)
    """
    started = time.perf_counter()
    problem = _Problem(
        A, method, preconditioner, nullspace, smallest_eigenvalue, threads, repack, factor_budget
    )
    return problem.solve(
        b, x0, (stop, rtol, atol, maxiter), (callback, keep_iterates, progress), started
    )


def certify(
    A: MatrixLike,
    b: VectorLike,
    x: VectorLike,
    *,
    smallest_eigenvalue: float | None = None,
    factor_budget: float = FACTOR_BUDGET,
) -> Certificate:
    """Prove how far `x`, from any solver, is from the solution of ``Ax = b``.

    Parameters
    ----------
    A, b, x
        As for `solve`. The bounds are for these numbers exactly as they are given.
    smallest_eigenvalue : float, optional
        A lower bound on λ₁ that you vouch for. A function or operator has no other proof.
    factor_budget : float
        The bytes that a Cholesky factor may take.

    Returns
    -------
    Certificate
        Its upper bounds are at most twice its lower ones. Where no proof is within reach,
        `proved` is false, and `proof` says why.

    Examples
    --------
    >>> A, b = kv.gallery.two_by_two()
    >>> kv.certify(A, b, [0.75, 0.26]).error
    Bounds(lower=0.01, upper=0.01)
    """
    return _Problem(A, "auto", None, None, smallest_eigenvalue, None, True, factor_budget).certify(
        b, x
    )


class Solver:
    """Set up once and solve often. Here ``"auto"`` favours the cost of each solve.

    The parameters are those of `solve`. A is borrowed: after changing it, call `update`. Threads
    may share a solver. A pickle holds A and the options, and is for passing between processes.

    Examples
    --------
    >>> A = kv.gallery.poisson(50, 50)
    >>> solver = kv.Solver(A, preconditioner="amg")
    >>> solver.solve(np.ones(2500)).converged
    True
    >>> solver.update(2 * A)
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        method: Method = "auto",
        preconditioner: MatrixLike = None,
        nullspace: VectorLike = None,
        smallest_eigenvalue: float | None = None,
        threads: int | None = None,
        repack: bool = True,
        factor_budget: float = FACTOR_BUDGET,
    ) -> None:
        self._options = (
            method,
            preconditioner,
            nullspace,
            smallest_eigenvalue,
            threads,
            repack,
            factor_budget,
        )
        self._state = self._set_up(A, None)

    def _set_up(self, A: MatrixLike, earlier: "_State | None") -> "_State":
        problem = _Problem(A, *self._options)
        problem.solves, source = _auto.REUSES, problem.source
        if source.n is None:
            return _State(A, problem)
        key = (source.type_with(), source.n)
        state = _State(A, problem)
        reusable = (
            earlier.problem.engines.get(key) if earlier and earlier.has_pattern_of(state) else None
        )
        problem.engine(*key, earlier=reusable)
        return state

    def __repr__(self) -> str:
        problem = self._state.problem
        engine = next(iter(problem.engines.values()), None)
        used = f", preconditioner={engine.stage.name!r}" if engine else ""
        return f"Solver(n={problem.source.n}, method={problem.method[0]!r}{used})"

    def __getstate__(self) -> tuple[MatrixLike, tuple[Any, ...]]:
        return self._state.matrix, self._options

    def __setstate__(self, state: tuple[MatrixLike, Any]) -> None:
        self._options = state[1]
        self._state = self._set_up(state[0], None)

    def solve(
        self,
        b: VectorLike,
        x0: VectorLike = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        stop: str = "residual",
        maxiter: int | None = None,
        callback: Callback | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> Result:
        """Solve for `b`. The parameters are those of `solve`."""
        started, limits = time.perf_counter(), (stop, rtol, atol, maxiter)
        return self._state.unchanged().solve(
            b, x0, limits, (callback, keep_iterates, progress), started
        )

    def certify(self, b: VectorLike, x: VectorLike) -> Certificate:
        """As `certify`. The proof about A is kept, so later calls cost only a short solve."""
        return self._state.unchanged().certify(b, x)

    def update(self, A: MatrixLike) -> None:
        """Take a new A of the same order. If its pattern is the same, much of the set-up is kept."""
        old, new = self._state.problem.source.n, Source(A).n
        if old != new:
            raise ValueError(f"update needs a matrix of order {old}, not {new}. Make a new Solver")
        self._state = self._set_up(A, self._state)

    def as_preconditioner(self) -> "LinearOperator":
        """The preconditioner as a SciPy ``LinearOperator`` that applies ``M⁻¹``."""
        from scipy.sparse.linalg import LinearOperator

        problem = self._state.unchanged()
        n, dtype = problem.source.order(), problem.source.type_with()
        engine = problem.engine(dtype, n)
        stage, signs = engine.stage, engine.system.signs

        def apply(value: Array) -> Array:
            array = _columns.read(value, "the vector", n)
            rows = _columns.block(array, problem.source.type_with(array), "the vector")
            rows = rows if signs is None else rows * signs
            if dtype.kind == "c":
                # Built from the real form, M⁻¹ is linear over the reals. This mean is over ℂ too.
                out = (stage.precondition(rows) - 1j * stage.precondition(1j * rows)) / 2
            elif rows.dtype.kind == "c":
                out = stage.precondition(rows.real) + 1j * stage.precondition(rows.imag)
            else:
                out = stage.precondition(rows)
            return _columns.shaped(out, array.ndim)

        return LinearOperator((n, n), apply, apply, apply, dtype, apply)


class _State:
    """A solver's problem, and the means to tell that the caller's arrays are as they were."""

    def __init__(self, matrix: MatrixLike, problem: _Problem) -> None:
        self.matrix, self.problem = matrix, problem
        self.fingerprint = self._fingerprint()

    def _fingerprint(self) -> list[int] | None:
        source = self.problem.source
        if source.matrix is None:
            return None
        return Stored.fingerprint(
            source.matrix, source.type_with(), _threads.resolve(self.problem.threads)
        )

    def has_pattern_of(self, other: "_State") -> bool:
        if self.fingerprint is None or other.fingerprint is None:
            return False
        return self.fingerprint[1:] == other.fingerprint[1:]

    def unchanged(self) -> _Problem:
        if self._fingerprint() != self.fingerprint:
            source = self.problem.source
            source.operator(source.type_with(), source.order(), 1)
            raise ValueError("A was changed in place after the Solver was set up. Call update(A)")
        return self.problem
