"""Solves across processes with MPI. Every rank of the communicator makes every call."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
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
from .._inputs.matrices import fingerprint
from .._inputs.options import Method, Stop, read_goal
from .._inputs.setup import Choices, Setup
from .._inputs.types import Array, DType, MatrixLike, VectorLike
from .._results import report
from .._results.classes import Iterate, Result
from .._results.watch import Watch
from .._results.wording import Account
from . import _rows
from ._agreement import (
    deferring_interrupts,
    private,
    raise_everywhere,
    require_same,
    together,
)
from ._rows import Rows
from ._schwarz import Schwarz

__all__ = ["Solver", "solve"]

_SOLVE_OPTIONS = ("rtol", "atol", "stop", "maxiter", "callback", "keep_iterates", "progress")
_LOCAL_ONLY = ("nullspace", "smallest_eigenvalue", "factor_budget")


def _refuse(keywords: dict[str, object]) -> None:
    options.refuse_foreign(keywords)
    for name, value in keywords.items():
        if name not in _LOCAL_ONLY:
            raise TypeError(f"unexpected argument {name!r}")
        if value is not None:
            raise ValueError(f"{name} is not available across ranks")


class _SharedWatch(Watch):
    """Lets any rank's callback end the run on all. That takes one more reduction a step."""

    rows: Rows

    def __call__(
        self, columns: list[int], moved: list[int], residuals: list[float], flat: Array | None
    ) -> bool:
        try:
            super().__call__(columns, moved, residuals, flat)
        except BaseException as error:
            self.rows.defer(error)
        if self.every_step:
            self.stopped = self.rows.comm.allreduce(
                self.stopped or self.rows.failure is not None, MPI.LOR
            )
        return not self.stopped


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
        The first three all name the two-level Schwarz method with each rank's multigrid.
    threads : int, optional
        By default the ranks of a host share its cores.
    repack : bool
    """

    def __init__(
        self,
        A_rows: MatrixLike,
        *,
        comm: MPI.Intracomm | None = None,
        method: Method = "auto",
        preconditioner: Literal["auto", "schwarz", "amg", "jacobi"] | None = None,
        threads: int | None = None,
        repack: bool = True,
        **refused: object,
    ) -> None:
        self._comm, self._lock = private(comm, self), threading.Lock()
        share = _rows.shared_threads(self._comm)
        with together(self._comm):
            _refuse(refused)
            name, chosen = options.split_method(method)
            options.choice(
                "across ranks, method", name, ("auto", "cg", "steepest_descent", "fixed_step")
            )
            if preconditioner is not None:
                options.choice(
                    "across ranks, preconditioner",
                    preconditioner,
                    ("auto", "schwarz", "amg", "jacobi"),
                )
            self._given, self._matrix = A_rows, _rows.read(A_rows)
            threads = share if threads is None else options.count("threads", threads, 1)
            self._fingerprint = fingerprint(A_rows, [], threads)
        require_same(self._comm, method=(name, chosen), preconditioner=preconditioner)
        schwarz = preconditioner in ("auto", "amg") or (name, preconditioner) == ("auto", None)
        self._name = "schwarz" if schwarz else preconditioner
        local = self._name and self._name.replace("schwarz", "amg")
        self._choices = Choices(name, chosen, local, threads=threads, repack=bool(repack))
        self._threads, self._prepared = threads, dict[DType, tuple[Rows, Setup]]()
        self._dtype = vectors.working_type(*self._comm.allgather(self._matrix.dtype))
        self._prepare(self._dtype)

    def _prepare(self, dtype: DType) -> tuple[Rows, Setup]:
        """The set-up of one process, on this rank's block and told of the others."""
        if dtype not in self._prepared:
            rows = Rows(self._comm, self._matrix, dtype, self._threads)
            schwarz = Schwarz(rows) if self._name == "schwarz" and self._comm.size > 1 else None
            with together(self._comm):
                inverse = schwarz and core.Function(schwarz, np.empty(0, dtype), rows.block.n)
                setup = Setup(rows.block, self._choices, peers=rows, inverse=inverse)
            if schwarz:
                schwarz.multiply = setup.solver.multiply
            self._prepared[dtype] = rows, setup
        return self._prepared[dtype]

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
        **refused: object,
    ) -> Result:
        """Solve for this rank's rows of b. The result holds its rows of x, and global figures."""
        started, comm, n = time.perf_counter(), self._comm, self._matrix.shape[0]
        with self._lock:
            with together(comm):
                _refuse(refused)
                goal = read_goal(stop, rtol, atol, maxiter)
                if stop == "error":
                    raise ValueError("stop='error' is not available across ranks")
                if fingerprint(self._given, [], self._threads) != self._fingerprint:
                    raise ValueError(
                        "A_rows was changed in place after the Solver was set up. Make a new one"
                    )
                rhs = vectors.read(b_rows, "b_rows", n)
                start = np.zeros(rhs.shape, bool) if x0 is None else vectors.matching(x0, "x0", rhs)
                kind = np.dtype("F" if start.dtype.kind == "c" else "f")
                own = vectors.working_type(self._dtype, rhs.dtype if n else self._dtype, kind)
            require_same(comm, columns=rhs.shape[1:], **goal._asdict())
            dtype = vectors.working_type(*comm.allgather(own))
            rows, setup = self._prepare(dtype)
            with together(comm):
                b, x = (
                    vectors.block(rhs, dtype, "b_rows"),
                    vectors.block(start, dtype, "x0", copy=True),
                )
            if n == 0:
                b, x = np.zeros((2, len(b), 1), dtype)
            sizes, watch = vectors.norms(np.array(comm.allgather(vectors.norms(b))).T), None
            every_step = bool(comm.allreduce(callback is not None or bool(keep_iterates), MPI.LOR))
            with together(comm):
                if every_step or (progress and comm.rank == 0):
                    relay = callback and (
                        lambda iterate: callback(replace(iterate, x=iterate.x[:n]))
                    )
                    watch = _SharedWatch(
                        x, rhs.ndim, sizes, goal, relay, keep_iterates, progress and comm.rank == 0
                    )
                    watch.rows, watch.every_step = rows, every_step

            ready, found, rows.failure = time.perf_counter(), None, None
            # A rank that has failed goes on with NaN, which must not raise anything more.
            with deferring_interrupts(rows.defer), np.errstate(all="ignore"):
                try:
                    found = setup.solver.solve(
                        b,
                        x,
                        rule=options.STOPS[goal.stop],
                        rtol=goal.rtol,
                        atol=goal.atol,
                        max_iterations=goal.maxiter,
                        observer=watch,
                        every_step=every_step,
                    )
                except Exception as error:
                    raise_everywhere(comm, rows.failure)
                    raise error from None
                finally:
                    if watch:
                        watch.close(found)
                raise_everywhere(comm, rows.failure)
        if watch and watch.iterates:
            watch.iterates = [[x[:n] for x in kept] for kept in watch.iterates]
        method = "cg" if self._choices.method == "auto" else self._choices.method
        account = Account(method, stop, dtype.char in "fF", x0 is not None, self._name, comm.size)
        seconds = ready - started, time.perf_counter() - ready
        return report.result(found, x[:, :n], rhs.ndim, self._choices, account, seconds, watch)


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
    solver = Solver(A_rows, comm=comm, **keywords)
    seconds = time.perf_counter() - started
    try:
        result = solver.solve(b_rows, x0, **later)
    finally:
        solver._comm.Free()
    return replace(result, setup_seconds=result.setup_seconds + seconds)
