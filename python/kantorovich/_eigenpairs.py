"""`eigenpairs`: the lowest eigenvalues of ``Ax = λMx``, and their vectors."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs import foreign, options, vectors
from ._inputs.alerts import quietly, warn
from ._inputs.core_options import SetupOptions
from ._inputs.matrices import Borrowed
from ._inputs.operators import Operator
from ._inputs.options import (
    AMG,
    FACTOR_BUDGET,
    NO_ATOL,
    RESIDUAL,
    Goal,
    PreconditionerName,
    Triangle,
)
from ._inputs.setup import Choices, Setup, read_choices, translate
from ._inputs.types import MatrixLike, VectorLike
from ._ldl import ldl_factor
from ._results.eigenpairs import Eigenpairs
from ._results.errors import ConvergenceWarning, narrowed
from ._results.progress import shares

#: The count is confirmed below the largest eigenvalue, by this share of it and by so many times its
#: error bound. Any nearer, the factor of ``A − σM`` would be too inexact for its signs to be trusted.
_CLEARANCE = 1e-6
_BOUNDS = 1e3


def eigenpairs(
    A: MatrixLike,
    k: int,
    M: MatrixLike = None,
    *,
    rtol: float | None = None,
    maxiter: int | None = None,
    confirm: bool = False,
    progress: bool = False,
    preconditioner: PreconditionerName | AMG | MatrixLike = None,
    threads: int | None = None,
    factor_budget: float = FACTOR_BUDGET,
    triangle: Triangle | None = None,
    diagonal: VectorLike = None,
    coordinates: VectorLike = None,
) -> Eigenpairs:
    """The `k` lowest eigenpairs of ``Ax = λMx``, for symmetric or Hermitian positive semidefinite A and M.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or function
        It may be singular, as for a free body. The order of a bare function is taken from M or
        from `diagonal`.
    k : int
    M : array_like, sparse matrix, LinearOperator or function, optional
        By default the identity. A vector stands for a diagonal matrix, and may hold zeros.
    rtol : float, optional
        Each residual may be this share of the largest eigenvalue that is returned, or else as small as
        rounding allows. By default it is 1e-8. The error of an eigenvalue goes with its square.
    maxiter : int, optional
        By default 10,000.
    confirm : bool
        Count the eigenvalues below the last by the inertia of ``A − σM``, to confirm that none was
        missed. That takes one more factorisation.
    progress : bool
        Show a bar on a terminal or in a notebook.
    preconditioner, threads, factor_budget, triangle, diagonal, coordinates
        As for `solve`. They are about A, but `triangle` is about M too.

    Returns
    -------
    Eigenpairs
        A run that falls short returns its best pairs, and issues a `ConvergenceWarning`.

    Raises
    ------
    NotSymmetricError, NotPositiveDefiniteError, ValueError, TypeError
        If A or M is not symmetric or is indefinite, or there are not `k` finite eigenvalues.

    Examples
    --------
    >>> kv.eigenpairs(kv.gallery.poisson(30, 30), 3).values.round(6)
    array([0.020523, 0.051201, 0.051201])
    """
    goal = options.read_goal(RESIDUAL, rtol, NO_ATOL, maxiter)
    choices = read_choices(
        preconditioner=preconditioner,
        threads=threads,
        factor_budget=factor_budget,
        triangle=triangle,
        diagonal=diagonal,
        coordinates=coordinates,
    )
    problem = Eigenproblem(Borrowed(A, "A", choices.triangle, choices.threads), M, choices)
    return problem.lowest(k, goal, confirm=confirm, progress=progress)


def lowest_pair(
    A: Borrowed, operator: Operator, budget: float = FACTOR_BUDGET, M: MatrixLike = None
) -> Eigenpairs:
    """For the library's own use: it does not warn. `operator` gives the order and the number type."""
    problem = Eigenproblem(A, M, Choices(budget=budget), operator.n)
    problem.dtype = operator.dtype
    with quietly():
        return problem.lowest(1, Goal())


def _mass(M: MatrixLike, choices: Choices) -> Borrowed:
    M = foreign.converted(M, "M")
    if callable(M) or hasattr(M, "matvec"):
        return Borrowed(M, "M")
    if not sp.issparse(M) and (M := vectors.numeric(M, "M")).ndim == 1:
        M = sp.diags_array(M.astype(vectors.working_type(M.dtype)), format="csr")
    return Borrowed(M, "M", choices.triangle, choices.threads)


class Eigenproblem:
    """A and M, with their order and their common number type."""

    def __init__(self, A: Borrowed, M: MatrixLike, choices: Choices, n: int | None = None) -> None:
        self.A, self.choices = A, choices
        self.M = None if M is None else _mass(M, choices)
        if choices.diagonal is not None:
            n = len(vectors.read(choices.diagonal, "diagonal"))
        known = [order for order in (A.n, self.M.n if self.M else None, n) if order is not None]
        self.n = known[0] if known else A.order()
        of_m = None if self.M is None or self.M.dtype is None else np.empty(0, self.M.dtype)
        self.dtype = A.type_with(of_m)

    def lowest(
        self,
        k: int,
        goal: Goal,
        setup: Setup | None = None,
        *,
        confirm: bool = False,
        progress: bool = False,
    ) -> Eigenpairs:
        """With a `setup` of A in double precision, or else with one that is made for this."""
        k, wide, threads = options.count("k", k), vectors.doubled(self.dtype), self.choices.threads
        if confirm and (self.A.function or (self.M and self.M.function)):
            raise TypeError(
                "confirm needs the entries of A and M, which a function or operator hides"
            )
        source: core.Solver | tuple[core.Matrix | core.Function, SetupOptions]
        if setup is None:
            operator, given = Operator.of(self.A, wide, self.n, threads), SetupOptions()
            translate(operator, self.choices, given)
            if self.A.values is not None:
                given.epsilon = vectors.epsilon(self.A.type_with())
            source = operator.native, given
        else:
            source = setup.solver
        mass = None if self.M is None else Operator.of(self.M, wide, self.n, threads).native
        with shares("eigenpairs", progress) as show:
            found = core.eigenpairs(source, mass, k, goal.rtol, goal.maxiter, show)

        result = self._result(found)
        if confirm and result.converged:
            result = self._counted(result)
        if not result.converged or (confirm and not result.confirmed):
            warn(result.message, ConvergenceWarning)
        return result

    def _result(self, found: core.Eigenpairs) -> Eigenpairs:
        k, name = len(found.values), options.name_of(found.preconditioner)
        values = narrowed(found.values, np.finfo(self.dtype).dtype, "an eigenvalue")
        rows = found.vectors.view(vectors.doubled(self.dtype)).reshape(k, self.n)
        bounds = found.error_bounds + abs(values - found.values)
        steps = f"{found.iterations} iteration{'s' * (found.iterations != 1)}"
        reached = f"error bounds of at most {bounds.max(initial=0):.2g}"
        message = f"Converged in {steps}, to {reached}."
        if not found.converged:
            message = (
                f"Not converged after {steps}, at {reached}. Raise rtol, maxiter or factor_budget."
            )
        used = "Lanczos with the Cholesky factor" if found.inverted else "LOBPCG"
        used += f", preconditioned by {name}" * bool(name and not found.inverted)
        return Eigenpairs(
            values=values,
            vectors=narrowed(rows, self.dtype, "an eigenvector").T,
            error_bounds=bounds,
            converged=found.converged,
            confirmed=False,
            message=f"{message} Used {used}.",
            method="lanczos" if found.inverted else "lobpcg",
            preconditioner=name,
            iterations=found.iterations,
        )

    def _counted(self, result: Eigenpairs) -> Eigenpairs:
        """Compares the eigenvalues that were found below a σ with the negative ones of ``A − σM``."""
        values = result.values.astype(float)
        clearance = _CLEARANCE * values.max(initial=0) + _BOUNDS * result.error_bounds.max(
            initial=0
        )
        gaps = np.flatnonzero(np.diff(values) > 2 * clearance)
        below = int(gaps[-1]) + 1 if len(gaps) else 0
        if not len(values) or (sigma := values[below] - clearance) <= 0:
            return replace(result, confirmed=True)
        wide = vectors.doubled(self.dtype)
        M = sp.eye_array(self.n) if self.M is None else self.M.explicit()
        shifted = self.A.explicit().astype(wide) - sigma * M.astype(wide)
        try:
            factor = ldl_factor(
                shifted, threads=self.choices.threads, factor_budget=self.choices.budget
            )
            count = factor.inertia[1]
        except (ValueError, MemoryError) as error:
            return replace(
                result, message=f"{result.message} The count could not be confirmed: {error}."
            )
        if count == below:
            message = (
                f"{result.message} The inertia confirms that none is missing below {sigma:.7g}."
            )
            return replace(result, confirmed=True, message=message)
        cause = f"the inertia shows {count} eigenvalues below {sigma:.7g}, but {below} were found"
        return replace(result, converged=False, message=f"Not converged: {cause}.")
