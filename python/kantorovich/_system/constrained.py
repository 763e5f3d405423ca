"""A matrix with constraints ``Cx = d``. The core solves for x and the multipliers as one vector."""

from dataclasses import replace
from time import perf_counter
from typing import NoReturn

import numpy as np

from .. import _kantorovich as core
from .._inputs import compressed, vectors
from .._inputs.core_options import SetupOptions
from .._inputs.operators import Operator
from .._inputs.options import Goal
from .._inputs.setup import Choices, translate
from .._inputs.types import Array, DType, Explicit, MatrixLike, VectorLike
from .._results import report
from .._results.classes import Result
from .._results.errors import narrowed
from .._results.wording import Account
from .proofs import epsilon_of
from .solving import System


def refuse(name: str) -> NoReturn:
    raise ValueError(f"{name} does not combine with constraints")


def refuse_any(**given: object) -> None:
    """Refuses the first of these options that is set."""
    for name, value in given.items():
        if value:
            refuse(name)


def split_pair(constraints: object) -> tuple[MatrixLike, VectorLike]:
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise TypeError(
            "constraints must be a pair (C, d), for Cx = d. If d is zero, it may be None"
        )
    return constraints[0], constraints[1]


class ConstrainedSystem(System):
    """`C` is a checked matrix of its own, in compressed rows."""

    solvers: dict[DType, core.ConstrainedSolver]

    def __init__(self, A: MatrixLike, C: Explicit, choices: Choices) -> None:
        refuse_any(smallest_eigenvalue=choices.smallest_eigenvalue, risk=choices.risk)
        super().__init__(A, choices)
        if self.matrix.n not in (None, C.shape[1]):
            raise ValueError(f"C must have shape (m, {self.matrix.n}), not {C.shape}")
        self.C = C

    def _forget(self) -> None:
        super()._forget()
        self.solvers = {}

    def solver(self, dtype: DType, given: SetupOptions) -> core.ConstrainedSolver:
        """The core's set-up for the double precision of `dtype`, made with these options if it is new."""
        dtype = vectors.doubled(dtype)
        if dtype not in self.solvers:
            operator = Operator.of(self.matrix, dtype, self.C.shape[1], self.choices.threads)
            given.solves, given.recycle = self.solves, self.recycle
            if self.matrix.values is not None:
                given.epsilon = vectors.epsilon(self.matrix.type_with())
            translate(operator, self.choices, given)
            rows = compressed.of(self.C).flat(dtype)
            self.solvers[dtype] = core.ConstrainedSolver(operator.native, rows, given)
        return self.solvers[dtype]

    def prepare(self, earlier: System | None) -> None:
        """Sets up for the type of A and C, with what an `earlier` system has found of the pattern."""
        dtype = vectors.doubled(self.matrix.type_with(self.C.data))
        old = earlier.solvers.get(dtype) if isinstance(earlier, ConstrainedSystem) else None
        self.solver(dtype, SetupOptions(earlier=old))

    def solve_constrained(
        self, b: VectorLike, d: VectorLike, x0: VectorLike, goal: Goal, started: float
    ) -> Result:
        if goal.stop != "residual":
            refuse(f"stop={goal.stop!r}")
        m, n = self.C.shape
        rhs = vectors.read(b, "b", n)
        targets = _targets(d, m, rhs)
        start = None if x0 is None else vectors.matching(x0, "x0", rhs)
        complex_start = (
            np.empty(0, np.complex64) if start is not None and start.dtype.kind == "c" else None
        )
        dtype = self.matrix.type_with(rhs, self.C.data, targets, complex_start)
        wide = vectors.doubled(dtype)
        rows = np.hstack((vectors.block(rhs, wide, "b"), vectors.block(targets, wide, "d")))
        x = np.zeros_like(rows)
        if start is not None:
            x[:, :n] = vectors.block(start, wide, "x0")

        solver = self.solver(dtype, SetupOptions(columns=len(rows), rtol=goal.rtol))
        ready = perf_counter()
        epsilon = max(epsilon_of(targets), epsilon_of(self.C.data))
        found = solver.solve(rows, x, goal.rtol, goal.atol, goal.maxiter, epsilon)
        seconds = ready - started, perf_counter() - ready

        unknowns = np.ascontiguousarray(narrowed(x[:, :n], dtype, "the solution"))
        multipliers = narrowed(x[:, n:].copy(), dtype, "a multiplier")
        account = Account("cg", goal.stop, single=False, constraints=m)
        result = report.result(found, unknowns, rhs.ndim, self.choices, account, seconds)
        columns = tuple(
            replace(column, multipliers=multipliers[c]) for c, column in enumerate(result.columns)
        )
        return replace(result, multipliers=vectors.shaped(multipliers, rhs.ndim), columns=columns)


def _targets(d: VectorLike, m: int, rhs: Array) -> Array:
    """d with a column for each of b's. A single column serves them all, and so does a number."""
    shape = (m, *rhs.shape[1:])
    if d is None:
        return np.zeros(shape, vectors.working_type(rhs.dtype))
    if np.ndim(d) == 0:
        d = np.full(m, vectors.numeric(d, "d"))
    array = vectors.read(d, "d", m)
    if array.shape not in (shape, (m,), (m, 1)):
        raise ValueError(
            f"d must have shape {shape}, with a column for each of b's, not {array.shape}"
        )
    if array.shape == shape:
        return array
    return array[:, 0] if rhs.ndim == 1 else np.broadcast_to(array.reshape(m, 1), shape)
