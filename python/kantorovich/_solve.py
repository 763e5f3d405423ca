"""The calls that need no object: `solve` and `certify`."""

import time

from ._options import FACTOR_BUDGET, Method
from ._problem import Callback, Problem
from ._results import Certificate, Result
from ._typing import MatrixLike, VectorLike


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
    problem = Problem(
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
    return Problem(A, "auto", None, None, smallest_eigenvalue, None, True, factor_budget).certify(
        b, x
    )
