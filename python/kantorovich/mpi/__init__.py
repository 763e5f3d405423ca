"""Solves across processes with MPI. Every rank of the communicator makes every call."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "kantorovich.mpi needs mpi4py and an MPI library: install the 'mpi' extra"
    ) from error

from .. import _columns, _lanczos, _options, _preconditioners, _progress, _report
from .._engine import default_maxiter, default_rtol
from .._errors import NotPositiveDefiniteError
from .._options import FixedStep, Method
from .._preconditioners import Stage
from .._problem import read_goal
from .._results import Iterate, Result
from .._run import Ending, Run
from .._system import System
from .._typing import Array, DType, MatrixLike, Observer, Step, VectorLike
from .._watch import Watch
from . import _rows
from ._agreement import raise_everywhere, require_same, together
from ._rows import Rows
from ._schwarz import Schwarz

__all__ = ["Solver", "solve"]

_SOLVE_OPTIONS = ("rtol", "atol", "stop", "maxiter", "callback", "keep_iterates", "progress")
_LOCAL_ONLY = ("nullspace", "smallest_eigenvalue", "factor_budget")


def _refuse(options: dict[str, object]) -> None:
    for name, value in options.items():
        if name not in _LOCAL_ONLY:
            raise TypeError(f"unexpected argument {name!r}")
        if value is not None:
            raise ValueError(f"{name} is not available across ranks")


class _System(System):
    """A rank's block, scaled as all the others are."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows.block)
        self.rows = rows

    def magnitude(self) -> float:
        return float(self.rows.magnitude)


class _SharedWatch(Watch):
    """Lets any rank's callback end the run on all. That takes one more reduction a step."""

    comm: MPI.Intracomm
    every_step: bool

    def observer(self, batch: list[int], x: Array) -> Observer:
        local = super().observer(batch, x)[0]

        def observe(moved: list[int], residuals: list[float], flat: Array | None) -> bool:
            failure = None
            try:
                local(moved, residuals, flat)
            except BaseException as error:
                failure = error
            worst = self.comm.allreduce(2 if failure else int(self.stopped), MPI.MAX)
            if worst == 2:
                raise_everywhere(self.comm, failure)
            self.stopped = worst == 1
            return not self.stopped

        return (observe, True) if self.every_step else (local, False)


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
        preconditioner: str | None = None,
        threads: int | None = None,
        repack: bool = True,
        **refused: object,
    ) -> None:
        # A communicator of its own keeps its messages apart from the caller's.
        self._comm = _private(MPI.COMM_WORLD if comm is None else comm)
        share = _rows.shared_threads(self._comm)
        with together(self._comm):
            _refuse(refused)
            name, self._options = _options.split_method(method)
            _options.choice(
                "across ranks, method", name, ("auto", "cg", "steepest_descent", "fixed_step")
            )
            if preconditioner is not None:
                _options.choice(
                    "across ranks, preconditioner",
                    preconditioner,
                    ("auto", "schwarz", "amg", "jacobi"),
                )
            self._matrix, self._repack = _rows.read(A_rows), bool(repack)
            self._threads = share if threads is None else _options.count("threads", threads, 1)
        require_same(self._comm, method=(name, self._options), preconditioner=preconditioner)
        self._method = "cg" if name == "auto" else name
        self._name = (
            "schwarz"
            if preconditioner in ("auto", "amg") or (name, preconditioner) == ("auto", None)
            else preconditioner
        )
        self._prepared: dict[DType, tuple[_System, Stage, Step]] = {}
        self._dtype = _columns.working_type(*self._comm.allgather(self._matrix.dtype))
        self._prepare(self._dtype)

    def _prepare(self, dtype: DType) -> tuple[_System, Stage, Step]:
        if dtype not in self._prepared:
            rows = Rows(self._comm, self._matrix, dtype, self._threads, self._repack)
            system, block = _System(rows), rows.block
            stage = Stage(self._name, block)
            if self._name == "schwarz" and self._comm.size > 1:
                stage.inverse = Schwarz(rows)
            elif self._name is not None:
                with together(self._comm):
                    block.repack = False  # Renumbering would move the halo.
                    stage.inverse = _preconditioners.build(
                        system, self._name.replace("schwarz", "amg")
                    ).inverse
            step = self._options.step if isinstance(self._options, FixedStep) else None
            if self._method == "fixed_step" and step is None:
                step = _lanczos.safe_step(
                    _lanczos.of_parts(
                        stage.parts(system, rows), block, *_lanczos.STEP_EFFORT, 2 * rows.first
                    )
                )
            self._prepared[dtype] = system, stage, (self._method, step)
        return self._prepared[dtype]

    def solve(
        self,
        b_rows: VectorLike,
        x0: VectorLike = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        stop: str = "residual",
        maxiter: int | None = None,
        callback: Callable[[Iterate], object] | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        **refused: object,
    ) -> Result:
        """Solve for this rank's rows of b. The result holds its rows of x, and global figures."""
        started, comm, n = time.perf_counter(), self._comm, self._matrix.shape[0]
        with together(comm):
            _refuse(refused)
            if stop == "error":
                raise ValueError("stop='error' is not available across ranks")
            rhs = _columns.read(b_rows, "b_rows", n)
            start = np.zeros(rhs.shape, bool) if x0 is None else _columns.matching(x0, "x0", rhs)
            own = _columns.working_type(
                self._dtype,
                rhs.dtype if n else self._dtype,
                np.dtype("F" if start.dtype.kind == "c" else "f"),
            )
        require_same(
            comm,
            columns=rhs.shape[1:],
            rtol=repr(rtol),
            atol=repr(atol),
            stop=repr(stop),
            maxiter=repr(maxiter),
        )
        dtype = _columns.working_type(*comm.allgather(own))
        system, stage, step = self._prepare(dtype)
        with together(comm):
            goal = read_goal(
                stop,
                rtol,
                atol,
                maxiter,
                (default_rtol(system.inner), default_maxiter(system.rows.total)),
            )
            b, x = (
                _columns.block(rhs, dtype, "b_rows"),
                _columns.block(start, dtype, "x0", copy=True),
            )
        if n == 0:
            b, x = np.zeros((2, len(b), 1), dtype)
        sizes = _columns.norms(np.array(comm.allgather(_columns.norms(b))).T)
        if goal.rule == 0 and not goal.atol:
            x[sizes == 0] = 0
        run = Run(system, b, x, peers=system.rows)
        every_step = bool(comm.allreduce(callback is not None or bool(keep_iterates), MPI.LOR))
        shown = progress and comm.rank == 0 and _progress.is_watched()
        if every_step or shown:
            tolerances = goal.rtol, goal.atol
            relay = callback and (lambda iterate: callback(replace(iterate, x=iterate.x[:n])))
            run.watch = watch = _SharedWatch(
                x, rhs.ndim, sizes, tolerances, relay, keep_iterates, shown
            )
            watch.comm, watch.every_step = comm, every_step

        ready = time.perf_counter()
        run.advance(stage, step, goal, list(range(len(b))))
        if run.watch and run.watch.bar:
            run.watch.bar.close(all(column.ending is Ending.CONVERGED for column in run.columns))
        if any(
            column.ending in (Ending.INDEFINITE_MATRIX, Ending.INDEFINITE_PRECONDITIONER)
            for column in run.columns
        ):
            raise NotPositiveDefiniteError(
                "A is not positive definite: p'Ap <= 0 along a search direction"
            )
        run.x = run.x[:, :n]
        if run.watch and run.watch.iterates:
            run.watch.iterates = [[x[:n] for x in kept] for kept in run.watch.iterates]
        options = FixedStep(step[1]) if self._method == "fixed_step" else None
        account = _report.Account(
            self._method,
            options,
            self._name,
            (f"on {comm.size} ranks",),
            ready - started,
            time.perf_counter() - ready,
        )
        return _report.result(run, rhs.ndim, account, goal)


def _private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """One duplicate for each communicator, which lives as long as it does."""
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    duplicate = comm.Get_attr(_KEY)
    if not isinstance(duplicate, MPI.Intracomm):
        duplicate = comm.Dup()
        comm.Set_attr(_KEY, duplicate)
    return duplicate


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, duplicate: duplicate.Free())


def solve(
    A_rows: MatrixLike,
    b_rows: VectorLike,
    x0: VectorLike = None,
    *,
    comm: MPI.Intracomm | None = None,
    **options: Any,
) -> Result:
    """Solve ``Ax = b`` from each rank's own consecutive rows, and return its rows of x.

    The options are those of `Solver` and of `Solver.solve`. Bad input on any rank raises on all.
    """
    started = time.perf_counter()
    later = {name: options.pop(name) for name in _SOLVE_OPTIONS if name in options}
    solver = Solver(A_rows, comm=comm, **options)
    seconds = time.perf_counter() - started
    result = solver.solve(b_rows, x0, **later)
    return replace(result, setup_seconds=result.setup_seconds + seconds)
