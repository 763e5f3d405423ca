"""The front door: `solve`, `Solver` and `certify`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _kantorovich as core
from . import _plain, _shaped, _stacks
from ._inputs import vectors
from ._inputs.matrices import Borrowed
from ._inputs.options import (
    AMG,
    FACTOR_BUDGET,
    Method,
    PreconditionerName,
    Stop,
    Triangle,
    name_of,
    read_goal,
    translating,
)
from ._inputs.types import Array, MatrixLike, VectorLike
from ._results.classes import Certificate, Result
from ._results.errors import warn
from ._results.watch import Callback
from ._system import System

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Preconditioner: TypeAlias = PreconditionerName | AMG | MatrixLike
#: A `Solver` warns once it has returned x₀ unchanged for this many different b in a row.
_IDLE_SOLVES = 3
#: Defaults that are told by identity, which no value of the caller's can make raise.
_AUTO: Method = "auto"
_RESIDUAL: Stop = "residual"
_NO_ATOL = 0.0


@translating
def solve(
    A: MatrixLike,
    b: VectorLike,
    x0: VectorLike = None,
    *,
    method: Method = _AUTO,
    preconditioner: Preconditioner = None,
    rtol: float | None = None,
    atol: float = _NO_ATOL,
    stop: Stop = _RESIDUAL,
    maxiter: int | None = None,
    nullspace: VectorLike = None,
    smallest_eigenvalue: float | None = None,
    callback: Callback | None = None,
    keep_iterates: bool = False,
    threads: int | None = None,
    repack: bool = True,
    progress: bool = False,
    factor_budget: float = FACTOR_BUDGET,
    triangle: Triangle | None = None,
    project: bool = False,
    columns: bool = True,
) -> Result:
    """Solve ``Ax = b`` for a symmetric or Hermitian positive definite A.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or function
        It is borrowed where possible, and never written to. An array of shape (…, n, n) is a
        stack of systems, for which b has shape (…, n) or (…, n, k) and a `StackResult` is returned.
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
        ``"auto"``, ``"jacobi"``, ``"ssor"``, ``"ic"``, ``"amg"``, ``"fsai"``, ``"nystrom"``,
        ``"cholesky"``, or anything that applies ``M⁻¹``.
    rtol, atol : float
        The rule's quantity must be at most ``max(atol, rtol * reference)``. `rtol` defaults to
        1e-8 in double precision and 1e-5 in single.
    stop : {"residual", "initial_residual", "step", "objective", "error"}
        The recomputed ``‖b − Ax‖`` against ``‖b‖`` or ``‖r₀‖``; ``‖x_k − x_{k−1}‖`` against
        ``‖x_k‖``; ``|f_k − f_{k−1}|`` against ``|f_k|``; or ``‖x − x*‖`` against ``‖x‖``, proved.
        If b is zero and there is no `atol`, the first rule is the second.
    maxiter : int, optional
        By default ``max(10n, 10000)``.
    nullspace : array_like, shape (n,) or (n, k), optional
        Null vectors of a singular A, to which the answer is then orthogonal.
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
        Show a bar on a terminal or in a notebook, for the steps and for a long proof.
    factor_budget : float
        The bytes that a Cholesky factor may take, where the library would choose one.
    triangle : {"upper", "lower"}, optional
        A is the symmetric or Hermitian matrix of this triangle. The other is not read.
    project : bool
        For a singular A, drop the part of b outside the range. The result has its size.
    columns : bool
        If false, b of any shape is one vector, and a function A acts on arrays of that shape.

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
    if (
        (x0 is None and preconditioner is None and maxiter is None and nullspace is None)
        and (smallest_eigenvalue is None and callback is None)
        and (threads is None and triangle is None)
        and keep_iterates is progress is project is False
        and repack is columns is True
        and method is _AUTO
        and stop is _RESIDUAL
        and atol is _NO_ATOL
        and factor_budget is FACTOR_BUDGET
        and (rtol is None or (type(rtol) is float and 0 < rtol < 1))
        and (result := _plain.solve(A, b, rtol)) is not None
    ):
        return result
    if not columns or _stacks.is_stack(A):
        keywords = {name: value for name, value in locals().items() if name != "result"}
        return _stacks.solve(solve, **keywords) if columns else _shaped.solve(solve, **keywords)
    started, goal = perf_counter(), read_goal(stop, rtol, atol, maxiter)
    system = System(
        A,
        method,
        preconditioner,
        nullspace,
        smallest_eigenvalue,
        threads,
        repack,
        factor_budget,
        triangle,
    )
    return system.solve(b, x0, goal, callback, keep_iterates, progress, started, project)


def certify(
    A: MatrixLike,
    b: VectorLike,
    x: VectorLike,
    *,
    smallest_eigenvalue: float | None = None,
    factor_budget: float = FACTOR_BUDGET,
    triangle: Triangle | None = None,
) -> Certificate:
    """Prove how far `x`, from any solver, is from the solution of ``Ax = b``.

    Parameters
    ----------
    A, b, x, triangle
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
    Bounds(lower=0.01, upper=0.0101)
    """
    system = System(
        A, smallest_eigenvalue=smallest_eigenvalue, factor_budget=factor_budget, triangle=triangle
    )
    return system.certify(b, x)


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

    @translating
    def __init__(
        self,
        A: MatrixLike,
        *,
        method: Method = "auto",
        preconditioner: Preconditioner = None,
        nullspace: VectorLike = None,
        smallest_eigenvalue: float | None = None,
        threads: int | None = None,
        repack: bool = True,
        factor_budget: float = FACTOR_BUDGET,
        triangle: Triangle | None = None,
    ) -> None:
        options = (
            method,
            preconditioner,
            nullspace,
            smallest_eigenvalue,
            threads,
            repack,
            factor_budget,
            triangle,
        )
        self.__setstate__((A, options))

    def __getstate__(self) -> tuple[MatrixLike, tuple[Any, ...]]:
        return self._system.matrix.given, self._options

    def __setstate__(self, state: tuple[MatrixLike, tuple[Any, ...]]) -> None:
        self._options = state[1]
        #: The process of each call that is under way.
        self._users: list[int] = []
        #: Hashes of the latest b for which x₀ came back unchanged. None once that has been said.
        self._idle: set[int] | None = set()
        self._system = self._set_up(state[0], None)

    def _set_up(self, A: MatrixLike, earlier: System | None) -> System:
        system = System(A, *self._options)
        matrix, system.solves = system.matrix, core.REUSES
        system.fingerprint = matrix.fingerprint(system.choices.threads)
        if matrix.n is not None:
            key, arrays = (matrix.type_with(), matrix.n), 0 if matrix.indptr is None else 2
            alike = (
                earlier is not None
                and (earlier.matrix.indptr is None) == (matrix.indptr is None)
                and (earlier.fingerprint or [])[:arrays] == system.fingerprint[:arrays]
            )
            system.setup(*key, earlier=earlier.setups.get(key) if earlier and alike else None)
        return system

    @contextmanager
    def _in_use(self, *, unchanged: bool = True) -> Iterator[System]:
        process = os.getpid()
        # A fork in the middle of a call leaves the child with locks that nobody will release.
        if any(user != process for user in tuple(self._users)):
            self._system, self._users = self._set_up(self._system.matrix.given, None), []
        system, users = self._system, self._users
        users.append(process)
        try:
            if unchanged:
                system.require_unchanged(system.fingerprint)
            yield system
        finally:
            users.remove(process)

    def __repr__(self) -> str:
        with self._in_use(unchanged=False) as system:
            setup = next(iter(system.setups.values()), None)
            used = f", preconditioner={name_of(setup.solver.preconditioner)!r}" if setup else ""
            return f"Solver(n={system.matrix.n}, method={system.choices.method!r}{used})"

    @translating
    def solve(
        self,
        b: VectorLike,
        x0: VectorLike = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        stop: Stop = "residual",
        maxiter: int | None = None,
        callback: Callback | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        project: bool = False,
    ) -> Result:
        """Solve for `b`. The parameters are those of `solve`."""
        started, goal = perf_counter(), read_goal(stop, rtol, atol, maxiter)
        with self._in_use() as system:
            result = system.solve(b, x0, goal, callback, keep_iterates, progress, started, project)
        if (idle := self._idle) is not None:
            unmoved = result.converged and not result.iterations and result.residual_norm > 0
            if unmoved and x0 is not None and stop == "residual":
                idle.add(hash(vectors.read(b, "b").tobytes()))
            else:
                idle.clear()
            if len(idle) >= _IDLE_SOLVES:
                self._idle = None
                warn(
                    f"x0 came back unchanged for {_IDLE_SOLVES} different b in a row, since it already "
                    "met the tolerance relative to b. If x should move, use stop='initial_residual'"
                )
        return result

    def certify(self, b: VectorLike, x: VectorLike) -> Certificate:
        """As `certify`. The proof about A is kept, so later calls cost only a short solve."""
        with self._in_use() as system:
            return system.certify(b, x)

    def logdet(self) -> float:
        """``log det A``, from a Cholesky factor in double precision.

        An exact factor that the solver holds is used. Otherwise one is computed once, and not
        kept. If that exceeds `factor_budget`, this raises ``MemoryError``.
        """
        with self._in_use() as system:
            return system.log_determinant()

    def update(self, A: MatrixLike) -> None:
        """Take a new A of the same order. If its pattern is the same, much of the set-up is kept."""
        with self._in_use(unchanged=False) as system:
            old, new = system.matrix.n, Borrowed(A).n
            if old != new:
                raise ValueError(
                    f"update needs a matrix of order {old}, not {new}. Make a new Solver"
                )
            self._system = self._set_up(A, system)

    def as_preconditioner(self) -> "LinearOperator":
        """The preconditioner as a SciPy ``LinearOperator`` that applies ``M⁻¹``."""
        from scipy.sparse.linalg import LinearOperator

        with self._in_use() as system:
            n, dtype = system.matrix.order(), system.matrix.type_with()
            setup, users = system.setup(dtype, n), self._users

        def apply(value: Array) -> Array:
            nonlocal setup, users
            array = vectors.read(value, "the vector", n)
            rows = vectors.block(array, system.matrix.type_with(array), "the vector")
            with self._in_use(unchanged=False) as current:
                if users is not self._users:
                    setup, users = current.setup(dtype, n), self._users
                signs = setup.solver.signs
                out = _complex_linear(
                    setup.precondition, rows if signs is None else rows * signs, dtype.kind
                )
            return vectors.shaped(out, array.ndim)

        return LinearOperator((n, n), apply, apply, apply, dtype, apply)


def _complex_linear(inverse: Callable[[Array], Array], rows: Array, kind: str) -> Array:
    if kind == "c":
        # Built from the real form, M⁻¹ is linear over the reals. This mean is over ℂ too.
        return (inverse(rows) - 1j * inverse(1j * rows)) / 2
    return inverse(rows.real) + 1j * inverse(rows.imag) if rows.dtype.kind == "c" else inverse(rows)
