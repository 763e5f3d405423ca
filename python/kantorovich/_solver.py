"""A set-up that serves many solves."""

import time
from typing import TYPE_CHECKING, Any

from . import _auto, _columns, _threads
from ._operator import Source, Stored
from ._options import FACTOR_BUDGET, Method
from ._problem import Callback, Problem
from ._results import Certificate, Result
from ._typing import Array, MatrixLike, VectorLike

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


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
        problem = Problem(A, *self._options)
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

    def __init__(self, matrix: MatrixLike, problem: Problem) -> None:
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

    def unchanged(self) -> Problem:
        if self._fingerprint() != self.fingerprint:
            source = self.problem.source
            source.operator(source.type_with(), source.order(), 1)
            raise ValueError("A was changed in place after the Solver was set up. Call update(A)")
        return self.problem
