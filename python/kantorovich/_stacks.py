"""Stacks of systems. The core takes the small ones together, and leaves any that is not plain."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from . import _kantorovich as core
from ._inputs import options, triangles, vectors
from ._inputs.alerts import quietly, warn
from ._inputs.setup import Choices
from ._inputs.types import Array, DType, MatrixLike, VectorLike
from ._results.classes import History, Status
from ._results.errors import AccuracyWarning, ConvergenceWarning
from ._results.stack import StackResult
from ._results.watch import Callback
from ._system import System

#: Up to this order, systems are solved side by side. Beyond it the Python around each hardly counts.
_SMALL = 128
#: The arguments of `System.solve` after b and x₀.
Request = tuple[options.Goal, float, Callback | None, bool, bool, bool]


def is_stack(A: MatrixLike) -> bool:
    if isinstance(A, (list, tuple)):
        return len(A) > 0 and (getattr(A[0], "ndim", 0) > 1 or _is_nested(A[0]))
    return getattr(A, "ndim", 0) > 2


def _is_nested(first: object) -> bool:
    return (
        isinstance(first, list | tuple)
        and len(first) > 0
        and np.iterable(first[0])
        and not isinstance(first[0], str)
    )


def _columns(A: Array, b: Array) -> tuple[Array, bool]:
    """b in the shape (…, n, k), and whether it held vectors.

    It holds vectors if it has fewer dimensions than A and ends in n, or if it can be nothing else.
    """
    n = A.shape[-1]
    as_vectors, as_columns = b.shape[-1:] == (n,), b.ndim > 1 and b.shape[-2] == n
    if not (as_vectors or as_columns):
        raise ValueError(f"b must have shape (…, {n}) or (…, {n}, k), not {b.shape}")
    flat = as_vectors and (b.ndim < A.ndim or not as_columns)
    return (b[..., None] if flat else b), flat


def _side_by_side(
    A: Array,
    b: Array,
    batch: tuple[int, ...],
    dtype: DType,
    goal: options.Goal,
    threads: int | None,
) -> tuple[Array, Array]:
    """x in the shape (…, k, n), and the facts of each column as the core gives them."""
    A, b = A.astype(dtype, copy=False), b.swapaxes(-1, -2).astype(dtype, copy=False)
    if dtype.kind == "c":
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        b = np.concatenate([b.real, b.imag], axis=-1)
    pairs = np.empty((*batch, b.shape[-2], 2), np.int64)
    pairs[..., 0] = np.arange(math.prod(A.shape[:-2])).reshape(*A.shape[:-2], 1)
    pairs[..., 1] = np.arange(math.prod(b.shape[:-1])).reshape(b.shape[:-1])
    x, facts = np.empty((*pairs.shape[:-1], b.shape[-1]), b.dtype), np.empty((pairs.size // 2, 4))
    A, b = (np.require(v, requirements=["C", "A"]) for v in (A, b))
    core.solve_stack(A, b, pairs.reshape(-1, 2), x, facts, goal.rtol, goal.atol, threads)
    if dtype.kind == "c":
        real, imaginary = np.split(x, 2, axis=-1)
        with np.errstate(invalid="ignore"):
            x = real + 1j * imaginary
    return x, facts.reshape(*pairs.shape[:-1], 4)


def solve(
    A: MatrixLike,
    b: VectorLike,
    x0: VectorLike,
    choices: Choices,
    request: Request,
) -> StackResult:
    goal, started, *watching = request
    matrices, given = vectors.unrounded(A, "A"), vectors.unrounded(b, "b")
    kinds = (vectors.numeric(array, "A").dtype for array in (matrices, given))
    n, dtype = matrices.shape[-1], vectors.working_type(*kinds)
    if matrices.shape[-2] != n:
        raise ValueError(f"A must be a stack of square matrices, not of shape {matrices.shape}")
    sides, flat = _columns(matrices, given)
    try:
        batch, k = np.broadcast_shapes(matrices.shape[:-2], sides.shape[:-2]), sides.shape[-1]
    except ValueError:
        raise ValueError(
            f"the stacks of A, {matrices.shape[:-2]}, and of b, {sides.shape[:-2]}, do not broadcast"
        ) from None
    starts = None
    if x0 is not None:
        starts = vectors.numeric(x0, "x0")
        try:
            starts = np.broadcast_to(starts[..., None] if flat else starts, (*batch, n, k))
        except ValueError:
            raise ValueError(f"x0 must have the shape of x, not {starts.shape}") from None
    core.require_memory(
        math.prod(batch) * k * (n * dtype.itemsize + 48), "the answers of this stack"
    )
    if choices.triangle is not None:
        matrices = triangles.of_dense(matrices, choices.triangle)
        choices = choices._replace(triangle=None)
    exact = not (vectors.is_rounded(matrices) or vectors.is_rounded(given))
    if _is_open(choices, request) and exact and 0 < n <= _SMALL and k and math.prod(batch):
        numbers = vectors.numeric(matrices, "A"), vectors.numeric(sides, "b")
        rows, facts = _side_by_side(*numbers, batch, dtype, goal, choices.threads)
    else:
        rows, facts = np.zeros((*batch, k, n), dtype), np.full((*batch, k, 4), np.nan)
    x, (norms, sizes, iterations, backward) = rows.swapaxes(-1, -2), np.moveaxis(facts, -1, 0)
    relative = (norms / np.where(sizes > 0, sizes, 1.0)).max(axis=-1, initial=0.0)
    solved, results, failures = ~np.isnan(relative), {}, {}
    norms, relative = np.nan_to_num(norms, nan=np.inf), np.nan_to_num(relative, nan=np.inf)
    every = np.broadcast_to(matrices, (*batch, n, n)), np.broadcast_to(sides, (*batch, n, k))
    for index in map(tuple, np.argwhere(~solved).tolist()):
        own: Any = (*index, ..., 0) if flat else index
        try:
            with quietly():
                start = None if starts is None else starts[own]
                rest: Any = goal, perf_counter(), *watching
                one = System(every[0][index], choices).solve(every[1][own], start, *rest)
        except (ValueError, np.linalg.LinAlgError) as error:
            x[index], failures[index], iterations[index] = np.nan, str(error), 0
            backward[index] = np.inf
            continue
        x[own], solved[index], relative[index] = one.x, one.converged, one.relative_residual
        results[index], norms[index], iterations[index] = one, one.residual_norm, one.iterations
        backward[index] = one.backward_error
        if not one.converged:
            failures[index] = one.message

    message, status = f"Converged: all {solved.size} systems met the rule.", Status.CONVERGED
    if failures:
        index, why = next(iter(failures.items()))
        status = results[index].status if index in results else Status.STAGNATED
        message = (
            f"{len(failures)} of {solved.size} systems were not solved. System {list(index)}: {why}"
        )
        warn(message, ConvergenceWarning)
    elif doubted := [index for index, one in results.items() if one._inaccurate]:
        why = results[doubted[0]].message
        message += f" But {len(doubted)} may be inaccurate. System {list(doubted[0])}: {why}"
        warn(message, AccuracyWarning)
    last, nothing = next(reversed(results.values()), None), np.zeros(0)
    return StackResult(
        x[..., 0] if flat else x, not failures, status, message, int(iterations.max(initial=0)),
        float(norms.max(initial=0.0)), float(relative.max(initial=0.0)),
        last.method if last else "cg", last.preconditioner if last else "cholesky",
        History(nothing, nothing, nothing), None, None, math.inf, None, 0.0, perf_counter() - started,
        solved=solved, relative_residuals=relative, failures=failures, results=results,
        backward_error=float(backward.max(initial=0.0)),
    )  # fmt: skip


def _is_open(choices: Choices, request: Request) -> bool:
    """Whether no option asks for iterations or for a proof."""
    goal, _, callback, keep_iterates, _, _ = request
    told = (
        choices.preconditioner,
        choices.nullspace,
        choices.diagonal,
        choices.coordinates,
        choices.smallest_eigenvalue,
        goal.maxiter,
        callback,
    )
    usual = (choices.method, goal.stop, bool(keep_iterates)) == ("auto", "residual", False)
    return usual and all(option is None for option in told)
