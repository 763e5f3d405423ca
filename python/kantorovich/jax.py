"""A solve that JAX can differentiate. Install it with ``pip install kantorovich[jax]``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._adjoint import Kept, check_shapes
from ._inputs import options
from ._inputs.options import Triangle

__all__ = ["solve"]


def _entries(A: Any) -> list[jax.Array]:
    """A dense A, or the values, rows and columns of a sparse one."""
    if not hasattr(A, "nse"):
        return [jnp.asarray(A)]
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if A.ndim != 2 or getattr(A, "n_sparse", 0) != 2:
        raise ValueError(
            "a sparse A must be a BCOO or BCSR matrix, with no batch or dense dimensions"
        )
    return [A.data, A.indices[:, 0], A.indices[:, 1]]


def _mirrored(arrays: list[jax.Array], upper: bool) -> list[jax.Array]:
    if len(arrays) == 1:
        side, sign = (jnp.triu, 1) if upper else (jnp.tril, -1)
        return [side(arrays[0]) + side(arrays[0], sign).conj().mT]
    values, rows, columns = arrays
    strict = rows < columns if upper else rows > columns
    halves = jnp.where(strict | (rows == columns), values, 0), jnp.where(strict, values.conj(), 0)
    return [jnp.concatenate(pair) for pair in (halves, (rows, columns), (columns, rows))]


def solve(A: Any, b: Any, *, triangle: Triangle | None = None, **keywords: Any) -> jax.Array:
    """``A⁻¹b`` as a JAX array, differentiable in A and b to any order, under ``jit`` and ``vmap``.

    A is dense, a dense stack, ``BCOO`` or ``BCSR``. The gradient of a sparse A is on its own
    pattern. Each later pass is one more solve with the same set-up. An array on another device is
    copied to the processor, and x is copied back. A solve that falls short issues a
    `ConvergenceWarning`. Under a transformation, JAX wraps an error in one of its own.

    The options are `method`, `preconditioner`, `nullspace`, `rtol`, `atol`, `stop`, `maxiter`,
    `threads`, `repack`, `factor_budget` and `triangle`, as for `kantorovich.solve`.
    """
    arrays, b = _entries(A), jnp.asarray(b)
    shape = tuple(A.shape if len(arrays) > 1 else arrays[0].shape)
    flat, kept = check_shapes(shape, b.shape), Kept(shape[-1], keywords)
    dtype = jnp.promote_types(jnp.result_type(arrays[0], b, float), jnp.float32)
    arrays[0], b = arrays[0].astype(dtype), (b[..., None] if flat else b).astype(dtype)
    if triangle is not None:
        arrays = _mirrored(
            arrays, options.choice("triangle", triangle, ("upper", "lower")) == "upper"
        )
    b = jnp.broadcast_to(b, (*jnp.broadcast_shapes(shape[:-2], b.shape[:-2]), *b.shape[-2:]))

    def on_host(*given: Any) -> Any:
        return kept(*map(np.asarray, given))

    def multiply(x: jax.Array) -> jax.Array:
        if len(arrays) == 1:
            return arrays[0] @ x
        terms = arrays[0][:, None] * x.at[arrays[2]].get(mode="fill", fill_value=0)
        return jnp.zeros_like(x).at[arrays[1]].add(terms, mode="drop")

    def invert(_: object, side: jax.Array) -> Any:
        like = jax.ShapeDtypeStruct(side.shape, side.dtype)  # type: ignore[no-untyped-call, unused-ignore]
        return jax.pure_callback(on_host, like, side, *arrays, vmap_method="sequential")

    def invert_transpose(_: object, side: jax.Array) -> Any:
        return invert(_, side.conj()).conj()

    if any(isinstance(array, jax.core.Tracer) for array in (b, *arrays)):
        x = jax.lax.custom_linear_solve(multiply, b, invert, invert_transpose)
    else:
        x = jnp.asarray(on_host(b, *arrays))
    return jnp.asarray(x[..., 0] if flat else x)
