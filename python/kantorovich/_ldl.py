"""`ldl_factor`: the factor of a saddle-point or quasi-definite matrix."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._factor import Factor, stored
from ._inputs import options, vectors
from ._inputs.alerts import warn
from ._inputs.options import FACTOR_BUDGET, Triangle
from ._inputs.types import Array, DType, Explicit, MatrixLike, VectorLike
from ._results.errors import AccuracyWarning, NotSymmetricError, narrowed


def ldl_factor(
    K: MatrixLike,
    *,
    triangle: Triangle | None = None,
    threads: int | None = None,
    factor_budget: float = FACTOR_BUDGET,
) -> Factor:
    """The ``LDLᴴ`` factor of a symmetric or Hermitian K that need not be definite.

    It is made for saddle-point matrices ``[[A, Cᴴ], [C, 0]]``, and for quasi-definite ones, which have
    a negative definite block in place of the zero. The unknowns may come in any order. Any other K is
    solved as accurately, or is refused.

    Parameters
    ----------
    K, triangle, threads, factor_budget
        As for `cho_factor`. The factor keeps a copy of K, and is in double precision.

    Returns
    -------
    Factor
        It has `solve`, `factorize`, `inertia` and `copy`, and serves as an operator. Its `solve`
        refines x against K to the default backward error, and issues an `AccuracyWarning` where K is
        too near a singular matrix for that.

    Examples
    --------
    >>> factor = kv.ldl_factor([[2.0, 1.0], [1.0, 0.0]])
    >>> factor.solve([4.0, 1.0]), factor.inertia
    (array([1., 2.]), (1, 1, 0))
    """
    threads = options.threads(threads)
    budget, k = options.budget(factor_budget), stored(K, triangle, threads, "K")
    return _Indefinite(core.KeptLdl(k.native, budget, threads), k.dtype, triangle)


def _factorised(
    whole: Explicit, budget: float, threads: int | None, triangle: str | None
) -> Factor:
    k = stored(whole, None, threads, "K")
    return _Indefinite(core.KeptLdl(k.native, budget, threads), k.dtype, triangle)


class _Indefinite(Factor):
    """What `ldl_factor` returns."""

    def __init__(self, native: core.KeptLdl, dtype: DType, triangle: str | None) -> None:
        self._held, self._triangle = (native, dtype), triangle

    @property
    def _state(self) -> NoReturn:  # type: ignore[override]
        """All else that a `Factor` does goes through this."""
        raise TypeError(
            "this needs cho_factor. An LDL factor has only solve, factorize and inertia"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds K, which is factorised again."""
        native, dtype = self._held
        arrays, budget = native.source()
        K = sp.csr_array(arrays, shape=(len(arrays[2]) - 1,) * 2)
        K = K[::2, ::2] + 1j * K[1::2, ::2] if dtype.kind == "c" else K
        return _factorised, (K.astype(dtype), budget, native.threads, self._triangle)

    @property
    def shape(self) -> tuple[int, int]:
        return (self._held[0].order,) * 2

    @property
    def dtype(self) -> DType:
        return self._held[1]

    @property
    def inertia(self) -> tuple[int, int, int]:
        return self._held[0].inertia()

    def copy(self) -> Factor:
        return _Indefinite(*self._held, self._triangle)

    __copy__ = copy

    def factorize(self, A: MatrixLike, beta: float = 0.0) -> None:
        if options.real("beta", beta):
            raise ValueError("an LDL factor takes no beta. Add it to K")
        k = stored(A, self._triangle, self._held[0].threads, "K")
        self._held = self._held[0].renewed(k.native), k.dtype

    def solve(self, b: VectorLike, system: str = "A") -> Array:
        if system != "A":
            raise ValueError("an LDL factor solves only with the whole of K")
        native, own = self._held
        array = vectors.read(b, "b", native.order)
        dtype = vectors.working_type(own, array.dtype)
        rows = vectors.block(array, vectors.doubled(dtype), "b")
        apart = dtype.kind != own.kind
        given = np.concatenate((rows.real, rows.imag)) if apart else rows
        flat, missed = native.solve(given.reshape(-1).view(float))
        x = flat.view(given.dtype).reshape(given.shape)
        if missed is not None:
            warn(
                f"refinement stalls at a backward error of {missed:.2g}, since K is singular or nearly so",
                AccuracyWarning,
            )
        x = x[: len(rows)] + 1j * x[len(rows) :] if apart else x
        return vectors.shaped(narrowed(x, dtype, "the solution"), array.ndim)

    def rmatvec(self, b: VectorLike) -> Array:
        if not self._held[0].symmetric:
            raise NotSymmetricError("the adjoint needs a symmetric K. Pass (K + K.T) / 2")
        return self.solve(b)

    rmatmat = rmatvec
