"""Solves across processes with MPI. Every rank of the communicator makes every call."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "kantorovich.mpi needs mpi4py and an MPI library: install the 'mpi' extra"
    ) from error

from .. import _kantorovich as core
from .._inputs import options, vectors
from .._inputs.core_options import SetupOptions
from .._inputs.matrices import fingerprint
from .._inputs.options import FACTOR_BUDGET, Method, Stop, Triangle, read_goal
from .._inputs.setup import read_choices
from .._inputs.types import Array, MatrixLike, VectorLike
from .._results.classes import Certificate, Iterate, Result
from . import _rows
from ._group import Group
from ._system import SharedSystem

__all__ = ["Solver", "solve"]

_SOLVE_OPTIONS = (
    "rtol",
    "atol",
    "stop",
    "maxiter",
    "callback",
    "keep_iterates",
    "progress",
    "project",
)
_METHODS = "auto", "cg", "steepest_descent", "fixed_step"
_PRECONDITIONERS = "auto", "schwarz", "amg", "jacobi"
#: Options of one process that do no harm while they have these values.
_DEFAULTS = {
    "smallest_eigenvalue": None,
    "factor_budget": None,
    "triangle": None,
    "project": False,
    "columns": True,
    "coordinates": None,
    "constraints": None,
    "d": None,
}


def _refuse(keywords: dict[str, object]) -> None:
    options.refuse_foreign(keywords)
    for name, value in keywords.items():
        if name not in _DEFAULTS:
            raise TypeError(f"unexpected argument {name!r}")
        if value is not None and value is not _DEFAULTS[name]:
            raise ValueError(f"{name} is not available in this call across ranks")


def _without_idle(result: Result) -> Result:
    iterates = None if result.iterates is None else result.iterates[:, :0]
    columns = tuple(map(_without_idle, result.columns))
    return replace(result, x=result.x[:0], iterates=iterates, columns=columns)


class Solver:
    """Set up once across ranks, and solve often.

    Parameters
    ----------
    A_rows : sparse matrix, shape (rows on this rank, n)
        This rank's consecutive rows, with global column numbers. Ranks may be uneven or empty.
    comm : mpi4py communicator, optional
        By default ``COMM_WORLD``.
    method : {"auto", "cg", "steepest_descent", "fixed_step"} or FixedStep
    preconditioner : {"auto", "schwarz", "amg", "jacobi"}, optional
        ``"schwarz"`` and ``"amg"`` both name multigrid across the ranks.
    nullspace : array_like, optional
        This rank's rows of null vectors of A.
    threads : int, optional
        By default the ranks of a host share its cores.
    repack, triangle, recycle, risk, rng
        As for `kantorovich.Solver`.
    factor_budget : float
        The bytes that one rank may take for a factor of all of A.
    """

    _solves = core.REUSES

    def __init__(
        self,
        A_rows: MatrixLike,
        *,
        comm: MPI.Intracomm | None = None,
        method: Method = "auto",
        preconditioner: Literal["auto", "schwarz", "amg", "jacobi"] | None = None,
        nullspace: VectorLike = None,
        threads: int | None = None,
        repack: bool = True,
        triangle: Triangle | None = None,
        recycle: bool = False,
        risk: float = 0.0,
        rng: Any = None,
        factor_budget: float | None = FACTOR_BUDGET,
        **refused: object,
    ) -> None:
        self._group, self._lock = (group := Group(comm)), threading.RLock()
        share = group.shared_threads()
        with group.together():
            _refuse(refused)
            options.choice("across ranks, method", options.split_method(method)[0], _METHODS)
            if preconditioner is not None:
                options.choice("across ranks, preconditioner", preconditioner, _PRECONDITIONERS)
            self._choices = own = read_choices(
                method,
                preconditioner and preconditioner.replace("schwarz", "amg"),
                threads=share if threads is None else threads,
                repack=repack,
                factor_budget=FACTOR_BUDGET if factor_budget is None else factor_budget,
                triangle=triangle,
                risk=risk,
                rng=rng,
            )
            self._recycle, self._nullspace = bool(recycle), nullspace
            group.require_same(
                method=own[:2],
                preconditioner=own.preconditioner,
                nullspace=nullspace is not None,
                triangle=triangle,
                recycle=self._recycle,
                risk=own.risk,
                factor_budget=own.budget,
            )
            self._take(A_rows, None)

    def _take(self, A_rows: MatrixLike, earlier: SharedSystem | None) -> None:
        group, choices = self._group, self._choices
        with group.together():
            rows = _rows.read(group, A_rows, choices.triangle, choices.threads or 1)
            if earlier and rows.n != earlier.rows.n:
                raise ValueError(
                    f"update needs {earlier.rows.n} rows on rank {group.rank}, not {rows.n}. "
                    "Make a new Solver"
                )
            stated = self._nullspace
            stated = None if stated is None else self._shared(stated, "nullspace", rows.n)
            system = SharedSystem(rows, choices._replace(triangle=None, nullspace=stated))
            system.solves, system.recycle = self._solves, self._recycle
            old = earlier and earlier.setups.get((rows.dtype, rows.block.n))
            system.setup(
                rows.dtype, rows.block.n, given=SetupOptions(earlier=old.solver if old else None)
            )
            given = A_rows, fingerprint(A_rows, [], choices.threads), vectors.is_rounded(A_rows)
        self._system, self._given = system, given

    def _shared(self, value: VectorLike, name: str, n: int) -> Array:
        """This rank's rows, in the type of all ranks' rows. A rank that has none gets its idle one."""
        array = vectors.read(value, name, n)
        self._group.require_same(**{f"the columns of {name}": array.shape[1:]})
        dtypes = [dtype for dtype, rows in self._group.gather((array.dtype, n)) if rows]
        dtype = np.result_type(*dtypes or [array.dtype])
        return array.astype(dtype, copy=False) if n else np.zeros((1, *array.shape[1:]), dtype)

    def _read(self, b_rows: VectorLike, x: VectorLike, name: str) -> tuple[Array, Array | None]:
        """b and x as the system takes them."""
        system, (A_rows, before, rounded) = self._system, self._given
        if fingerprint(A_rows, [], system.choices.threads) != before:
            raise ValueError("A_rows was changed in place while it was in use. Call update(A_rows)")
        n, exact = system.rows.n, (b_rows, x) if name == "x" else (b_rows,)
        rhs = vectors.read(b_rows, "b_rows", n)
        start = np.zeros(rhs.shape, bool) if x is None else vectors.matching(x, name, rhs)
        system.rounded = self._group.any(rounded or any(map(vectors.is_rounded, exact)))
        b = self._shared(rhs, "b_rows", n)
        return b, self._shared(start, name, n) if self._group.any(x is not None) else None

    def update(self, A_rows: MatrixLike) -> None:
        """Take new values for this rank's rows. If any rank refuses them, all keep the old ones."""
        with self._lock:
            self._take(A_rows, self._system)

    def certify(self, b_rows: VectorLike, x_rows: VectorLike) -> Certificate:
        """Bound the error of x, by the comparison argument or at a `risk`. The bounds are global."""
        with self._lock, self._group.together():
            return self._system.certify(*self._read(b_rows, x_rows, "x"))

    def _relay(self, callback: Callable[[Iterate], object] | None, iterate: Iterate) -> None:
        """Lets any rank's callback end the run on all. That takes one more sum in each step."""
        stopped = False
        try:
            if callback is not None:
                callback(replace(iterate, x=iterate.x[: self._system.rows.n]))
        except StopIteration:
            stopped = True
        if self._group.any(stopped):
            raise StopIteration

    def solve(
        self,
        b_rows: VectorLike,
        x0: VectorLike = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        stop: Stop = "residual",
        maxiter: int | None = None,
        callback: Callable[[Iterate], object] | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        project: bool = False,
        **refused: object,
    ) -> Result:
        """Solve for this rank's rows of b. The result holds its rows of x, and global figures."""
        started, group = time.perf_counter(), self._group
        with self._lock, group.together():
            _refuse(refused)
            if callback is not None and not callable(callback):
                raise TypeError(f"callback must be a function, not {callback!r}")
            goal, system = read_goal(stop, rtol, atol, maxiter), self._system
            group.require_same(**goal._asdict(), project=bool(project))
            b, start = self._read(b_rows, x0, "x0")
            watched = group.any(callback is not None or keep_iterates)
            relay, shown = partial(self._relay, callback) if watched else None, group.rank == 0
            result = system.solve(
                b, start, goal, started, relay, keep_iterates, progress and shown, project
            )
        return result if system.rows.n else _without_idle(result)


class _Once(Solver):
    _solves = 1


def solve(
    A_rows: MatrixLike,
    b_rows: VectorLike,
    x0: VectorLike = None,
    *,
    comm: MPI.Intracomm | None = None,
    **keywords: Any,
) -> Result:
    """Solve ``Ax = b`` from each rank's own consecutive rows, and return its rows of x.

    The options are those of `Solver` and of `Solver.solve`. Bad input on any rank raises on all.
    """
    started = time.perf_counter()
    later = {name: keywords.pop(name) for name in _SOLVE_OPTIONS if name in keywords}
    solver = _Once(A_rows, comm=comm, **keywords)
    seconds = time.perf_counter() - started
    result = solver.solve(b_rows, x0, **later)
    return replace(result, setup_seconds=result.setup_seconds + seconds)
