"""`Solver`, which keeps a set-up from call to call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

from . import _kantorovich as core
from ._eigenpairs import Eigenproblem
from ._inputs import compressed, vectors
from ._inputs.core_options import SetupOptions
from ._inputs.options import (
    AUTO,
    FACTOR_BUDGET,
    NO_ATOL,
    NO_RISK,
    RESIDUAL,
    Method,
    Stop,
    Triangle,
    generator,
    name_of,
    read_goal,
    translating,
)
from ._inputs.setup import read_choices
from ._inputs.types import Array, MatrixLike, VectorLike
from ._results.classes import Certificate, Result
from ._results.eigenpairs import Eigenpairs
from ._results.errors import NotPositiveDefiniteError, NotSymmetricError, point_to_saddle_points
from ._results.watch import Callback
from ._solve import Preconditioner
from ._system import System, constrained
from ._system.constrained import ConstrainedSystem

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def _set_up(A: MatrixLike, options: dict[str, Any], earlier: System | None = None) -> System:
    """A system that is to be kept. `options` are the keywords of `Solver`."""
    options = dict(options)
    recycle, C = bool(options.pop("recycle")), options.pop("constraints")
    choices = read_choices(**options)
    system = System(A, choices) if C is None else ConstrainedSystem(A, C, choices)
    matrix, system.solves, system.recycle = system.matrix, core.REUSES, recycle
    if earlier and earlier.matrix.n != matrix.n:
        raise ValueError(
            f"update needs a matrix of order {earlier.matrix.n}, not {matrix.n}. Make a new Solver"
        )
    system.fingerprint = matrix.fingerprint(system.choices.threads)
    if isinstance(system, ConstrainedSystem):
        if matrix.n is not None:
            system.prepare(earlier)
        if matrix.indptr is not None:
            system.sketch = matrix.sketch()
    elif matrix.n is not None:
        key, given = (matrix.type_with(), matrix.n), None
        if earlier and (old := earlier.setups.get(key)):
            given = SetupOptions(earlier=old.solver, in_place=not earlier.is_lent)
        try:
            setup = system.setup(*key, given=given)
        except NotPositiveDefiniteError as error:
            point_to_saddle_points(error)
            raise
        # The core uses only sorted arrays as they are, and SciPy has no cause to touch those.
        by_lines = getattr(A, "format", None) in ("csr", "csc") and matrix.triangle is None
        if matrix.indptr is not None and not (by_lines and setup.solver.survey):
            system.sketch = matrix.sketch()
    return system


class Solver:
    """Set up once and solve often. Here ``"auto"`` favours the cost of each solve.

    A is borrowed: after changing it, call `update`. Threads may share a solver. A pickle holds A and
    the options, and is for passing between processes.

    Parameters
    ----------
    A, method, preconditioner, nullspace, smallest_eigenvalue, threads, repack, factor_budget, triangle
        As for `solve`.
    risk, rng, diagonal, coordinates
        As for `solve`. One draw of probes serves all bounds until the next `update`.
    recycle : bool
        Let later calls use what earlier ones learned: their solutions, the preconditioner of an
        earlier A, and how many solves there have been. Each answer meets the same rule, but its
        last digits depend on the order of the calls. It needs the method ``"auto"`` or ``"cg"``.
    constraints : matrix, shape (m, n), optional
        The C of ``Cx = d``, as for `solve`. It is copied, and stays through `update`.
        Each solve takes its own `d`.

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
        method: Method = AUTO,
        preconditioner: Preconditioner = None,
        nullspace: VectorLike = None,
        smallest_eigenvalue: float | None = None,
        threads: int | None = None,
        repack: bool = True,
        factor_budget: float = FACTOR_BUDGET,
        triangle: Triangle | None = None,
        recycle: bool = False,
        risk: float = NO_RISK,
        rng: Any = None,
        diagonal: VectorLike = None,
        coordinates: VectorLike = None,
        constraints: MatrixLike = None,
    ) -> None:
        if isinstance(constraints, tuple):
            raise TypeError("a Solver takes constraints=C alone. Give d to each solve")
        options = {
            "method": method,
            "preconditioner": preconditioner,
            "nullspace": nullspace,
            "smallest_eigenvalue": smallest_eigenvalue,
            "threads": threads,
            "repack": repack,
            "factor_budget": factor_budget,
            "triangle": triangle,
            "recycle": recycle,
            "risk": risk,
            # A seed would give each later A the same probes.
            "rng": generator(rng),
            "diagonal": diagonal,
            "coordinates": coordinates,
            "constraints": None if constraints is None else compressed.own_rows(constraints, "C"),
        }
        self.__setstate__((A, options))

    def __getstate__(self) -> tuple[MatrixLike, dict[str, Any]]:
        return self._system.matrix.given, self._options

    def __setstate__(self, state: tuple[MatrixLike, dict[str, Any]]) -> None:
        self._options = state[1]
        #: The process of each call that is under way.
        self._users: list[int] = []
        self._system = _set_up(state[0], self._options)

    def _enter(self, *, unchanged: bool = True) -> tuple[System, list[int]]:
        """The system, and the list of users from which this call must pop itself when it ends."""
        process = os.getpid()
        # A fork in the middle of a call leaves the child with locks that nobody will release.
        if self._users[:1] not in ([], [process]):
            self._system, self._users = _set_up(self._system.matrix.given, self._options), []
        system, users = self._system, self._users
        if unchanged and system.is_changed(system.fingerprint):
            if not system.is_only_rearranged():
                system.refuse_change()
            self._system = system = _set_up(system.matrix.given, self._options)
        users.append(process)
        return system, users

    @contextmanager
    def _in_use(self, *, unchanged: bool = True) -> Iterator[System]:
        system, users = self._enter(unchanged=unchanged)
        try:
            yield system
        finally:
            users.pop()

    def _require_unconstrained(self, name: str) -> None:
        if isinstance(self._system, ConstrainedSystem):
            constrained.refuse(name)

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
        atol: float = NO_ATOL,
        stop: Stop = RESIDUAL,
        maxiter: int | None = None,
        callback: Callback | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
        project: bool = False,
        d: VectorLike = None,
    ) -> Result:
        """Solve for `b`. The parameters are those of `solve`. With constraints, `d` is zero by default."""
        started, goal = perf_counter(), read_goal(stop, rtol, atol, maxiter)
        hashed = self._system.verifier is None or not self._system.matrix.is_as_given()
        system, users = self._enter(unchanged=hashed)
        try:
            if isinstance(system, ConstrainedSystem):
                constrained.refuse_any(
                    callback=callback,
                    keep_iterates=keep_iterates,
                    progress=progress,
                    project=project,
                )
                return system.solve_constrained(b, d, x0, goal, started)
            if d is not None:
                raise ValueError("d needs a Solver that was made with constraints=C")
            return system.solve(
                b, x0, goal, started, callback, keep_iterates, progress, project, hashed
            )
        except NotPositiveDefiniteError as error:
            point_to_saddle_points(error)
            raise
        finally:
            users.pop()

    def certify(self, b: VectorLike, x: VectorLike, *, project: bool = False) -> Certificate:
        """As `certify`. The proof about A is kept, so later calls cost only a short solve."""
        self._require_unconstrained("certify")
        with self._in_use() as system:
            return system.certify(b, x, project)

    def logdet(self, *, pseudo: bool = False) -> float:
        """``log det A``, from a Cholesky factor in double precision.

        An exact factor that the solver holds is used. Otherwise one is computed once, and not
        kept. If that exceeds `factor_budget`, this raises ``MemoryError``. A matrix that is singular
        to within rounding raises `NotPositiveDefiniteError`.

        With `pseudo`, it is the sum of the logarithms of the eigenvalues that are not zero. The null
        space must be known: the constants of a Laplacian are found, and any other is the `nullspace`.
        """
        self._require_unconstrained("logdet")
        with self._in_use() as system:
            return system.log_determinant(bool(pseudo))

    def eigenpairs(
        self,
        k: int,
        M: MatrixLike = None,
        *,
        rtol: float | None = None,
        maxiter: int | None = None,
        confirm: bool = False,
        progress: bool = False,
    ) -> Eigenpairs:
        """As `eigenpairs`, with the factor or the preconditioner that the solver holds."""
        self._require_unconstrained("eigenpairs")
        with self._in_use() as system:
            problem = Eigenproblem(system.matrix, M, system.choices)
            setup = system.setup(vectors.doubled(problem.dtype), problem.n)
            return problem.lowest(
                k,
                read_goal(RESIDUAL, rtol, NO_ATOL, maxiter),
                setup,
                confirm=confirm,
                progress=progress,
            )

    def update(
        self,
        A: MatrixLike,
        *,
        smallest_eigenvalue: float | None = None,
        diagonal: VectorLike = None,
    ) -> None:
        """Take a new A of the same order. If its pattern is the same, much of the set-up is kept.

        A `smallest_eigenvalue` or `diagonal` that was stated of the old A ends with it. State those of
        the new A here.
        """
        system, users = self._enter(unchanged=False)
        # If the new A is refused, the old factor may have to be computed again.
        system.verifier = None
        try:
            options = self._options | {
                "smallest_eigenvalue": smallest_eigenvalue,
                "diagonal": diagonal,
            }
            self._system, self._options = _set_up(A, options, system), options
        finally:
            users.pop()

    def as_inverse(self, *, rtol: float | None = None) -> "LinearOperator":
        """``A⁻¹`` as a SciPy ``LinearOperator``. Each product is a whole solve, to `rtol`.

        It follows `update`. This is what ``eigsh`` needs as its ``OPinv``.
        """
        from scipy.sparse.linalg import LinearOperator

        self._require_unconstrained("as_inverse")
        read_goal(RESIDUAL, rtol, NO_ATOL, None)
        matrix, solve = self._system.matrix, partial(self._solved, rtol, False)
        adjoint, shape = partial(self._solved, rtol, True), (matrix.order(),) * 2
        return LinearOperator(shape, solve, adjoint, solve, matrix.type_with(), adjoint)

    def _solved(self, rtol: float | None, adjoint: bool, b: Array) -> Array:
        if adjoint and not self._system.is_symmetric():
            raise NotSymmetricError(
                "the adjoint needs a symmetric A. Eliminate its identity rows first"
            )
        return self.solve(b, rtol=rtol).x

    def as_preconditioner(self) -> "LinearOperator":
        """The preconditioner as a SciPy ``LinearOperator`` that applies ``M⁻¹``.

        This is not ``A⁻¹``, though on a small problem it may happen to be. Given to ``eigsh`` as
        ``OPinv``, it yields wrong eigenvalues with no warning. Use `as_inverse` there.
        """
        from scipy.sparse.linalg import LinearOperator

        self._require_unconstrained("as_preconditioner")
        inverse = _Inverse(self)
        return LinearOperator((inverse.n,) * 2, inverse, inverse, inverse, inverse.dtype, inverse)

    _as_preconditioner = as_preconditioner


class _Inverse:
    """``M⁻¹`` as a solver has it now. A pickle holds the solver."""

    def __init__(self, solver: Solver) -> None:
        with solver._in_use() as system:
            self.n, self.dtype = system.matrix.order(), system.matrix.type_with()
            self._solver, self._users, system.is_lent = solver, solver._users, True
            self._setup, self._matrix = system.setup(self.dtype, self.n), system.matrix

    def __reduce__(self) -> tuple[type["_Inverse"], tuple[Solver]]:
        return _Inverse, (self._solver,)

    def __call__(self, value: Array) -> Array:
        array, solver = vectors.read(value, "the vector", self.n), self._solver
        rows = vectors.block(array, self._matrix.type_with(array), "the vector")
        with solver._in_use(unchanged=False) as system:
            # After a fork the solver has been set up anew.
            if self._users is not solver._users:
                self._setup, self._users = system.setup(self.dtype, self.n), solver._users
            signs, inverse = self._setup.solver.signs, self._setup.precondition
            rows = rows if signs is None else rows * signs
            if self.dtype.kind == "c":
                # Built from the real form, M⁻¹ is linear over the reals. This mean is over ℂ too.
                out = (inverse(rows) - 1j * inverse(1j * rows)) / 2
            elif rows.dtype.kind == "c":
                out = inverse(rows.real) + 1j * inverse(rows.imag)
            else:
                out = inverse(rows)
        return vectors.shaped(out, array.ndim)
