"""A solve and a determinant that JAX can differentiate: ``pip install kantorovich[jax]``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from . import _kantorovich as core
from ._adjoint import Constant, Determinant, Kept, check_shapes, check_start, is_constant
from ._inputs import options
from ._inputs.options import Triangle

__all__ = ["logdet", "solve"]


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


def _whole(arrays: list[jax.Array], dtype: Any, triangle: str | None) -> list[jax.Array]:
    """The entries of the whole matrix, in this number type."""
    arrays = [arrays[0].astype(dtype), *arrays[1:]]
    if triangle is None:
        return arrays
    upper = options.choice("triangle", triangle, ("upper", "lower")) == "upper"
    if len(arrays) == 1:
        side, sign = (jnp.triu, 1) if upper else (jnp.tril, -1)
        return [side(arrays[0]) + side(arrays[0], sign).conj().mT]
    values, rows, columns = arrays
    strict = rows < columns if upper else rows > columns
    halves = jnp.where(strict | (rows == columns), values, 0), jnp.where(strict, values.conj(), 0)
    return [jnp.concatenate(pair) for pair in (halves, (rows, columns), (columns, rows))]


def _multiply(arrays: tuple[jax.Array, ...], x: jax.Array) -> jax.Array:
    """Ax for these entries. JAX needs it only for the derivative in A, which a constant lacks."""
    if len(arrays) < 2:
        return arrays[0] @ x if arrays else x
    terms = arrays[0][:, None] * x.at[arrays[2]].get(mode="fill", fill_value=0)
    return jnp.zeros_like(x).at[arrays[1]].add(terms, mode="drop")


def _floating(*values: Any) -> Any:
    return jnp.promote_types(jnp.result_type(*values, float), jnp.float32)


def _as_words(array: jax.Array) -> Any:
    """The same bytes as 32-bit words. A callback's thread may not share this one's ``enable_x64``."""
    parts = jnp.stack([array.real, array.imag], axis=-1) if jnp.iscomplexobj(array) else array
    parts = parts if parts.dtype.itemsize >= 4 else parts.astype(jnp.int32)
    return jax.lax.bitcast_convert_type(parts, jnp.uint32).reshape(-1)


def _from_words(words: jax.Array, like: Any) -> Any:
    pairs, real = like.dtype.kind == "c", np.finfo(like.dtype).dtype
    shape = (*like.shape, *[2] * (pairs + (real.itemsize == 8)))
    parts = jax.lax.bitcast_convert_type(words.reshape(shape), real)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if pairs else parts


def _on_host(function: Callable[..., Any], like: Any, *given: Any) -> Any:
    """Calls `function` with NumPy arrays. Outside a transformation its errors come through unchanged."""
    if not any(isinstance(array, jax.core.Tracer) for array in given):
        return jnp.asarray(function(*(v if v is None else np.asarray(v) for v in given)))
    kinds = [
        v if v is None else (v.dtype if v.dtype.itemsize >= 4 else "i4", v.shape) for v in given
    ]
    like = np.broadcast_to(np.zeros((), like.dtype), like.shape)

    def plain(*words: Any) -> Any:
        pairs = zip(words, kinds, strict=True)
        arrays = [kind and np.asarray(v).view(kind[0]).reshape(kind[1]) for v, kind in pairs]
        # JAX's threads flush tiny numbers to zero, under which nothing can be proved.
        found = core.in_default_arithmetic(lambda: function(*arrays))
        return np.ascontiguousarray(found, like.dtype).reshape(-1).view(np.uint32)

    @jax.custom_jvp
    def call(*arrays: Any) -> Any:
        shape = jax.ShapeDtypeStruct((like.nbytes // 4,), np.uint32)  # type: ignore[no-untyped-call, unused-ignore]
        words = (v if v is None else _as_words(v) for v in arrays)
        return _from_words(jax.pure_callback(plain, shape, *words, vmap_method="sequential"), like)

    @call.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise ValueError("logdet has no second derivative: its gradient has no JVP")

    return call(*given)


def solve(
    A: Any, b: Any, x0: Any = None, *, triangle: Triangle | None = None, **keywords: Any
) -> jax.Array:
    """``A⁻¹b`` as a JAX array, differentiable in A and b to any order, under ``jit`` and ``vmap``.

    A is dense, a dense stack, ``BCOO`` or ``BCSR``. The gradient of a sparse A is on its own
    pattern. Each later pass is one more solve with the same set-up. An array on another device is
    copied to the processor, and x is copied back. A solve that falls short issues a
    `ConvergenceWarning`. Under a transformation the solve runs in ``jax.pure_callback``, and JAX does
    not define what becomes of an error there. The versions tested raise one that quotes ours.

    A may also be a SciPy sparse matrix, or a `Solver`, whose set-up then serves every call. Such an A
    is a constant, and x has the precision of b. `x0` is a start, which has no gradient.

    The options are `method`, `preconditioner`, `nullspace`, `rtol`, `atol`, `stop`, `maxiter`,
    `threads`, `repack`, `factor_budget`, `project` and `triangle`, as for `kantorovich.solve`.
    """
    b, constant = jnp.asarray(b), Constant(A, triangle, keywords) if is_constant(A) else None
    shape: tuple[int, ...]
    if constant:
        arrays, shape, dtype = [], (constant.n,) * 2, _floating(b, 1j if constant.is_complex else 1)
    else:
        arrays = _entries(A)
        shape, dtype = tuple(A.shape if arrays[1:] else arrays[0].shape), _floating(arrays[0], b)
        arrays = _whole(arrays, dtype, triangle)
    flat, kept = check_shapes(shape, b.shape), constant or Kept(shape[-1], keywords)
    start = None if x0 is None else jax.lax.stop_gradient(jnp.asarray(x0))
    check_start(start, b.shape)

    def as_columns(v: jax.Array) -> jax.Array:
        v = (v[..., None] if flat else v).astype(dtype)
        return jnp.broadcast_to(v, (*jnp.broadcast_shapes(shape[:-2], v.shape[:-2]), *v.shape[-2:]))

    def forward(*given: Any) -> Any:
        if constant:
            constant.require_current()
        return kept(*given)

    def linear_solve(
        host: Callable[..., Any], side: jax.Array, start: jax.Array | None, *arrays: jax.Array
    ) -> Any:
        """The solve that `host` does, as a map that JAX can transpose."""

        def invert(_: object, side: jax.Array) -> Any:
            return _on_host(host, side, side, start, *arrays)

        def invert_transpose(_: object, side: jax.Array) -> Any:
            return _on_host(kept.derived, side, side.conj(), None, *arrays).conj()

        if not any(isinstance(array, jax.core.Tracer) for array in (side, *arrays)):
            return invert(None, side)
        product = partial(_multiply, arrays)
        return jax.lax.custom_linear_solve(product, side, invert, invert_transpose)

    @jax.custom_jvp
    def solved(side: jax.Array, start: jax.Array | None, *arrays: jax.Array) -> Any:
        return linear_solve(forward, side, start, *arrays)

    @solved.defjvp
    def change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        """``A dx = db − dA x``. Neither `atol` nor the start applies to that solve."""
        x, side, arrays = solved(*primals), tangents[0], primals[2:]
        if arrays:
            side = side - _multiply((tangents[2], *arrays[1:]), x)
        return x, linear_solve(kept.derived, side, None, *arrays)

    x = solved(as_columns(b), None if start is None else as_columns(start), *arrays)
    return jnp.asarray(x[..., 0] if flat else x)


def logdet(A: Any, *, triangle: Triangle | None = None, **keywords: Any) -> jax.Array:
    """``log det A`` as a JAX scalar, differentiable once in A, under ``jit`` and ``vmap``.

    A is dense, ``BCOO`` or ``BCSR``. The gradient is ``A⁻¹`` at its stored entries, and comes from the
    same Cholesky factor. A second derivative raises. The options are `triangle`, `threads` and
    `factor_budget`, as for `kantorovich.cho_factor`.
    """
    arrays = _entries(A)
    kept = Determinant(tuple(A.shape if arrays[1:] else arrays[0].shape), keywords)

    @jax.custom_jvp
    def value(*arrays: jax.Array) -> Any:
        return _on_host(kept.value, np.zeros((), arrays[0].real.dtype), *arrays)

    @value.defjvp
    def change(arrays: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[Any, Any]:
        found, inverse = value(*arrays), _on_host(kept.inverse, arrays[0], *arrays)
        return found, (inverse.conj() * tangents[0]).sum().real

    return jnp.asarray(value(*_whole(arrays, _floating(arrays[0]), triangle)))
