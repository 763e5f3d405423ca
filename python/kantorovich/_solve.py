"""The front door: `solve` and `certify`."""

from time import perf_counter
from typing import Any, TypeAlias

from . import _shaped, _stacks
from ._inputs import compressed
from ._inputs.options import (
    AMG,
    AUTO,
    FACTOR_BUDGET,
    NO_ATOL,
    NO_RISK,
    RESIDUAL,
    Method,
    PreconditionerName,
    Stop,
    Triangle,
    read_goal,
    translating,
)
from ._inputs.setup import read_choices
from ._inputs.types import MatrixLike, VectorLike
from ._results.classes import Certificate, Result
from ._results.errors import NotPositiveDefiniteError, point_to_saddle_points
from ._results.watch import Callback
from ._system import System, constrained

Preconditioner: TypeAlias = PreconditionerName | AMG | MatrixLike


@translating
def solve(
    A: MatrixLike,
    b: VectorLike,
    x0: VectorLike = None,
    *,
    method: Method = AUTO,
    preconditioner: Preconditioner = None,
    rtol: float | None = None,
    atol: float = NO_ATOL,
    stop: Stop = RESIDUAL,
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
    risk: float = NO_RISK,
    rng: Any = None,
    diagonal: VectorLike = None,
    coordinates: VectorLike = None,
    constraints: tuple[MatrixLike, VectorLike] | None = None,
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
    preconditioner : str, AMG, Factor, Solver, matrix, LinearOperator or function, optional
        ``"auto"``, ``"jacobi"``, ``"ssor"``, ``"ic"``, ``"amg"``, ``"fsai"``, ``"nystrom"``,
        ``"cholesky"``, or anything that applies ``M⁻¹``. A `Solver` lends its own preconditioner.
    rtol, atol : float
        With neither, ``"auto"`` is as accurate as a direct solver: it goes on until the
        componentwise backward error is at most 1e-14, or four machine epsilons in single precision.
        With `rtol` it stops sooner, once the quantity of the `stop` rule is at most
        ``max(atol, rtol * reference)`` and the estimated relative error at most ``100 * rtol``. Other
        methods test that quantity alone. For them and for ``stop="error"``, `rtol` defaults to 1e-8
        in double precision and 1e-5 in single.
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
        A is the symmetric or Hermitian matrix of this triangle. The other is not used.
    project : bool
        For a singular A, drop the part of b outside the range. The result has its size.
    columns : bool
        If false, b of any shape is one vector, and a function A acts on arrays of that shape.
    risk : float
        The chance of a false bound that you accept, with ``stop="error"``. Above 0, random probes
        take the place of a proof that is dearer or impossible. The certificate then says so.
    rng : Generator or seed, optional
        For those probes. They must not depend on A, so by default they are new each time.
    diagonal : array_like, shape (n,), optional
        The diagonal of an A that is a function, which gives it Jacobi's preconditioner.
    coordinates : array_like, shape (n, d) or (n / d, d), optional
        The position of each unknown of a solid in d dimensions, or of each node. Multigrid makes the
        rotations from it, which saves most on slender bodies.
    constraints : (C, d), optional
        Minimise ``½xᴴAx − Re bᴴx`` subject to ``Cx = d``. A need then only be definite on the null space
        of C, whose rows may be dense or redundant. The result has the `multipliers`.

    Returns
    -------
    Result
        A run that falls short returns its best x, and issues a `ConvergenceWarning`. One that meets
        its rule with an error that seems large, and cannot be lowered, issues an `AccuracyWarning`.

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
    if not columns:
        if constraints is not None:
            constrained.refuse("columns=False")
        return _shaped.solve(solve, **locals())
    started, goal = perf_counter(), read_goal(stop, rtol, atol, maxiter)
    choices = read_choices(
        method, preconditioner, nullspace, smallest_eigenvalue, threads, repack, factor_budget,
        triangle, risk, rng, diagonal, coordinates,
    )  # fmt: skip
    request = goal, started, callback, keep_iterates, progress, project
    if constraints is not None:
        if _stacks.is_stack(A):
            constrained.refuse("a stack of matrices")
        constrained.refuse_any(
            callback=callback, keep_iterates=keep_iterates, progress=progress, project=project
        )
        C, d = constrained.split_pair(constraints)
        system = constrained.ConstrainedSystem(A, compressed.own_rows(C, "C"), choices)
        return system.solve_constrained(b, d, x0, goal, started)
    if _stacks.is_stack(A):
        return _stacks.solve(A, b, x0, choices, request)
    try:
        return System(A, choices).solve(b, x0, *request)
    except NotPositiveDefiniteError as error:
        point_to_saddle_points(error)
        raise


def certify(
    A: MatrixLike,
    b: VectorLike,
    x: VectorLike,
    *,
    smallest_eigenvalue: float | None = None,
    factor_budget: float = FACTOR_BUDGET,
    triangle: Triangle | None = None,
    project: bool = False,
    risk: float = NO_RISK,
    rng: Any = None,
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
    project : bool
        For a singular Laplacian, prove the error for b without its part outside the range.
    risk, rng
        As for `solve`. With a risk, a function needs no `smallest_eigenvalue`, and a matrix no factor.

    Returns
    -------
    Certificate
        Its upper bounds are at most twice its lower ones. Where no bound is within reach,
        they are infinite, and `proof` says why. `proved` is true only of bounds that carry no risk.

    Examples
    --------
    >>> A, b = kv.gallery.two_by_two()
    >>> kv.certify(A, b, [0.75, 0.26234]).error
    Bounds(lower=0.0123, upper=0.0124)
    """
    choices = read_choices(
        smallest_eigenvalue=smallest_eigenvalue,
        factor_budget=factor_budget,
        triangle=triangle,
        risk=risk,
        rng=rng,
    )
    return System(A, choices).certify(b, x, project)
