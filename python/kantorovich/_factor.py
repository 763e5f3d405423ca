"""`cho_factor` and `Factor`: the Cholesky factor as a tool of its own."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs import options, vectors
from ._inputs.matrices import Borrowed
from ._inputs.operators import Stored
from ._inputs.options import FACTOR_BUDGET, Triangle
from ._inputs.types import Array, DType, Explicit, MatrixLike, VectorLike
from ._results.errors import require_finite

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: For each system, whether it is the lower triangle.
_SYSTEMS = {"A": None, "L": True, "Lt": False}
_DOUBLE = np.dtype(float)


class _State(NamedTuple):
    """All that `factorize` replaces, which it does at once."""

    native: core.KeptFactor
    n: int
    dtype: DType
    sparse: bool

    def narrowed(self, parts: Array, name: str) -> Array:
        """The core's flat doubles in the type of A."""
        return _narrowed(parts.view(vectors.doubled(self.dtype)), self.dtype, name)


def _narrowed(values: Array, dtype: DType, name: str) -> Array:
    if values.dtype != dtype:
        with np.errstate(over="ignore"):
            require_finite(values := values.astype(dtype), name)
    return values


def _stored(A: MatrixLike, triangle: str | None) -> Stored:
    matrix = Borrowed(A, "A", triangle)
    if matrix.function is not None:
        raise TypeError("a factor needs the entries of A, which a function or operator hides")
    return Stored(matrix, matrix.type_with())


def _compressed(kind: Any, values: Array, indices: Array, starts: Array) -> Explicit:
    narrow = starts[-1] < 2**31
    places = (indices.view(np.int32), starts.astype(np.int32)) if narrow else (indices, starts)
    return kind((values, *places), shape=(len(starts) - 1,) * 2)


def _ordering(ordering: Any) -> str | list[int]:
    if ordering is None:
        return "quick"
    if isinstance(ordering, str):
        return options.choice("ordering", ordering, ("best", "natural"))
    return options.indices("ordering", ordering)


def cho_factor(
    A: MatrixLike,
    beta: float = 0.0,
    *,
    ordering: Literal["best", "natural"] | VectorLike | None = None,
    triangle: Triangle | None = None,
    threads: int | None = None,
    factor_budget: float = FACTOR_BUDGET,
) -> "Factor":
    """The Cholesky factor of ``A + beta * I``, in the precision of A.

    Parameters
    ----------
    A : array_like or sparse matrix
        Symmetric or Hermitian. Of one that is only nearly so, the symmetric part is factorised. The
        factor does not borrow it.
    beta : float
        What is added to the diagonal. Nothing else ever is.
    ordering : "best", "natural" or array_like, optional
        The order of elimination. By default it is the one that gives one factorisation soonest.
        ``"best"`` searches about ten times as long, for a factor that is used many times.
        ``"natural"`` or a permutation is exactly what `Factor.perm` then is.
    triangle, threads
        As for `solve`. They hold for `Factor.factorize` too.
    factor_budget : float
        The bytes that the factor and its work space may take.

    Raises
    ------
    NotPositiveDefiniteError
        If a pivot is not positive, or the matrix is singular to within rounding. Its `index` names
        an unknown.
    MemoryError
        If the factor would exceed the budget or the free memory.

    Examples
    --------
    >>> factor = kv.cho_factor([[4.0, 2.0], [2.0, 2.0]])
    >>> factor.L
    array([[2., 0.],
           [1., 1.]])
    >>> factor.solve([4.0, 2.0]), factor.inv_diagonal()
    (array([1., 0.]), array([0.5, 1. ]))
    """
    threads = None if threads is None else options.count("threads", threads, 1)
    beta = options.real("beta", beta)
    budget = options.budget(factor_budget)
    order = _ordering(ordering)
    a = _stored(A, triangle)
    native = core.KeptFactor(a.native, beta, budget, order, threads)
    return Factor(_State(native, a.n, a.dtype, a.sparse), triangle)


class Factor:
    """What `cho_factor` returns. Below, A stands for the matrix with its `beta` added.

    Threads may share it. A pickle holds the numbers of the factor, and is for passing between
    processes.
    """

    def __init__(self, _state: _State, _triangle: str | None) -> None:
        self._state, self._triangle = _state, _triangle

    def __getstate__(self) -> tuple[Any, ...]:
        state = self._state
        return state.native.saved(), state[1:], self._triangle

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state, self._triangle = _State(core.KeptFactor.load(*state[0]), *state[1]), state[2]

    def __repr__(self) -> str:
        return f"Factor(n={self._state.n}, dtype={self._state.dtype})"

    @property
    def perm(self) -> Array:
        """The order of elimination, for which ``A[perm][:, perm] = L @ L.conj().T``."""
        return self._state.native.permutation()

    @property
    def L(self) -> Explicit:
        """A new copy of the lower triangle: a ``csc_array``, or an array for a dense A."""
        state = self._state
        values, indices, starts = state.native.lower()
        lower = _compressed(sp.csc_array, state.narrowed(values, "L"), indices, starts)
        return lower if state.sparse else lower.toarray()

    def copy(self) -> "Factor":
        """Another factor, which `factorize` changes by itself. It shares the analysis."""
        return Factor(self._state, self._triangle)

    __copy__ = copy

    def factorize(self, A: MatrixLike, beta: float = 0.0) -> None:
        """Take a new A of the same order. If its pattern is the same, only the numbers are computed.

        If this raises, the old factor stays.
        """
        beta, a = options.real("beta", beta), _stored(A, self._triangle)
        self._state = _State(self._state.native.renewed(a.native, beta), a.n, a.dtype, a.sparse)

    def solve(self, b: VectorLike, system: Literal["A", "L", "Lt"] = "A") -> Array:
        """``A⁻¹b`` as an array, with no verdict. b has the shape (n,) or (n, k), and may be sparse.

        The systems ``"L"`` and ``"Lt"`` give ``L⁻¹b`` and ``L⁻ᴴb``, and do not permute.
        """
        state = self._state
        lower = None if system == "A" else _SYSTEMS[options.choice("system", system, _SYSTEMS)]
        array = vectors.read(b, "b", state.n)
        if array.dtype is state.dtype is _DOUBLE:
            rows = vectors.block(array, _DOUBLE, "b")
            x = state.native.solve(rows.reshape(-1), lower)
            return x if array.ndim == 1 else x.reshape(rows.shape).T
        dtype = vectors.working_type(state.dtype, array.dtype)
        rows = vectors.block(array, vectors.doubled(dtype), "b")

        def solved(rows: Array) -> Array:
            flat = state.native.solve(vectors.parts(np.ascontiguousarray(rows)), lower)
            return flat.view(rows.dtype).reshape(rows.shape)

        apart = dtype.kind != state.dtype.kind
        x = solved(rows.real) + 1j * solved(rows.imag) if apart else solved(rows)
        return vectors.shaped(_narrowed(x, dtype, "the solution"), array.ndim)

    def logdet(self) -> float:
        """``log det A``."""
        return self._state.native.logdet()

    def sample(self, size: int | tuple[int, ...] | None = None, rng: Any = None) -> Array:
        """Draws from ``N(0, A⁻¹)``, of shape ``(size, n)``, or one of shape ``(n,)``.

        `rng` is a NumPy generator or a seed. For a complex A the draws are circular, and
        ``E[xxᴴ] = A⁻¹``.
        """
        state = self._state
        sizes = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = (*(options.count("size", k) for k in sizes), state.n)
        parts = 2 if state.dtype.kind == "c" else 1
        core.require_memory(16.0 * parts * math.prod(shape), "the samples")
        noise = np.random.default_rng(rng).standard_normal(parts * math.prod(shape))
        noise /= math.sqrt(parts)
        return state.narrowed(state.native.sample(noise), "a sample").reshape(shape)

    def inv_diagonal(self) -> Array:
        """The diagonal of ``A⁻¹``, which is real: the variances of `sample`."""
        state = self._state
        return _narrowed(state.native.inv_diagonal(), np.finfo(state.dtype).dtype, "the inverse")

    def inv_selected(self) -> Explicit:
        """The entries of ``A⁻¹`` at the stored entries of A, as a ``csr_array``.

        For a dense A that is all of them.
        """
        state = self._state
        values, indices, starts = state.native.inv_selected()
        return _compressed(sp.csr_array, state.narrowed(values, "the inverse"), indices, starts)

    def _as_preconditioner(self) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator

        solve, (_, n, dtype, _) = self.copy().solve, self._state
        return LinearOperator((n, n), solve, solve, solve, dtype, solve)
