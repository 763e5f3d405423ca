"""A solve that PyTorch can differentiate. Install it with ``pip install kantorovich[torch]``."""

from typing import Any

import torch
from torch import Tensor

from ._adjoint import Kept, check_shapes
from ._inputs import options
from ._inputs.options import Triangle

__all__ = ["solve"]


def _plain(tensor: Tensor) -> Any:
    return tensor.detach().cpu().resolve_conj().resolve_neg().numpy()


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """`values` is a dense A, or else its entries at `places`. b has the shape (…, n, k)."""

    @staticmethod
    def forward(values: Tensor, places: Tensor | None, b: Tensor, kept: Kept) -> Tensor:
        indices = () if places is None else _plain(places)
        x = kept(_plain(b), _plain(values), *indices)
        return torch.from_numpy(x.copy()).to(b.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.kept = inputs[3]
        ctx.save_for_backward(*inputs[:2], output)
        ctx.save_for_forward(*inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, places, x = ctx.saved_tensors
        adjoint, outer = _Solve.apply(values, places, gradient, ctx.kept), None
        if ctx.needs_input_grad[0] and places is None:
            outer = -adjoint @ x.mH
        elif ctx.needs_input_grad[0]:
            outer = -(adjoint[places[0]] * x[places[1]].conj()).sum(-1)
        return outer, None, adjoint, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None, db: Tensor, __: None) -> Tensor:
        values, places, x = ctx.saved_tensors
        if places is None:
            product = change @ x
        else:
            product = torch.zeros_like(x).index_add(0, places[0], change[:, None] * x[places[1]])
        return _Solve.apply(values, places, db - product, ctx.kept)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        values, places, b, kept = inputs
        if axes[0] is None and axes[1] is None:
            wide = b.movedim(axes[2], -1)
            return _Solve.apply(values, places, wide.flatten(-2), kept).reshape(
                wide.shape
            ), b.ndim - 1
        each = (
            [v if axis is None else v.select(axis, k) for v, axis in zip(inputs, axes, strict=True)]
            for k in range(info.batch_size)
        )
        return torch.stack([_Solve.apply(*own) for own in each]), 0


def _entries(A: Tensor) -> tuple[Tensor, Tensor | None]:
    if A.layout == torch.strided:
        return A, None
    if A.ndim != 2 or A.dense_dim():
        raise ValueError("a sparse A must be a plain matrix, with no batch or dense dimensions")
    if A.layout == torch.sparse_csr:
        rows = torch.repeat_interleave(A.crow_indices().diff().long())
        return A.values(), torch.stack([rows, A.col_indices().long()])
    entries = (A if A.layout == torch.sparse_coo else A.to_sparse_coo()).coalesce()
    return entries.values(), entries.indices()


def _mirrored(values: Tensor, places: Tensor | None, upper: bool) -> tuple[Tensor, Tensor | None]:
    if places is None:
        half, strict = (
            (values.triu(), values.triu(1)) if upper else (values.tril(), values.tril(-1))
        )
        return half + strict.mH, None
    offset = (places[1] - places[0]) * (1 if upper else -1)
    half, strict = offset >= 0, offset > 0
    both = torch.cat([places[:, half], places[:, strict].flip(0)], dim=1)
    return torch.cat([values[half], values[strict].conj()]), both


@torch.compiler.disable  # type: ignore[untyped-decorator]
def solve(A: Tensor, b: Tensor, *, triangle: Triangle | None = None, **keywords: Any) -> Tensor:
    """``A⁻¹b`` as a tensor, differentiable in A and b to any order.

    A is dense, a dense stack, or sparse. A sparse A gets a sparse gradient on its own pattern. Each
    later pass is one more solve with the same set-up. A tensor on another device is copied to the
    processor, and x is copied back. A solve that falls short issues a `ConvergenceWarning`.

    The options are `method`, `preconditioner`, `nullspace`, `rtol`, `atol`, `stop`, `maxiter`,
    `threads`, `repack`, `factor_budget` and `triangle`, as for `kantorovich.solve`.
    """
    A, b = torch.as_tensor(A), torch.as_tensor(b)
    flat, dtype = (
        check_shapes(tuple(A.shape), tuple(b.shape)),
        torch.promote_types(A.dtype, b.dtype),
    )
    if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        dtype = torch.float32 if dtype.is_floating_point else torch.float64
    values, places = _entries(A)
    values, b = values.to(dtype), (b[..., None] if flat else b).to(dtype)
    if triangle is not None:
        upper = options.choice("triangle", triangle, ("upper", "lower")) == "upper"
        values, places = _mirrored(values, places, upper)
    if A.ndim > 2:
        batch = torch.broadcast_shapes(A.shape[:-2], b.shape[:-2])
        values, b = (v.expand(*batch, *v.shape[-2:]) for v in (values, b))
    x = _Solve.apply(values, places, b, Kept(A.shape[-1], keywords))
    return x[..., 0] if flat else x
