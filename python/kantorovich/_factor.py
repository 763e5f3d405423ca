"""`cho_factor`, `Factor` and `schur_complement`: the Cholesky factor as a tool of its own."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from . import _kantorovich as core
from ._inputs import compressed, foreign, options, vectors
from ._inputs.matrices import Borrowed
from ._inputs.operators import Stored
from ._inputs.options import FACTOR_BUDGET, Triangle
from ._inputs.types import Array, DType, Explicit, MatrixLike, VectorLike
from ._results.errors import narrowed

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_SYSTEMS = "A", "L", "Lt"
_DOUBLE = np.dtype(float)


class _State(NamedTuple):
    """All that a change replaces, which it does at once."""

    native: core.KeptFactor
    n: int
    dtype: DType
    sparse: bool

    def narrowed(self, parts: Array, name: str) -> Array:
        """The core's flat doubles in the type of A."""
        return narrowed(parts.view(vectors.doubled(self.dtype)), self.dtype, name)

    def solve(self, b: VectorLike, system: str) -> Array:
        if type(b) is not np.ndarray and sp.issparse(b := foreign.converted(b, "b")):
            return self.solve_sparse(b, system)
        array = vectors.read(b, "b", self.n)
        if array.dtype is self.dtype is _DOUBLE:
            rows = vectors.block(array, _DOUBLE, "b")
            x = self.native.solve(rows.reshape(-1), system)
            return x if array.ndim == 1 else x.reshape(rows.shape).T
        dtype = vectors.working_type(self.dtype, array.dtype)
        rows = vectors.block(array, vectors.doubled(dtype), "b")

        def solved(rows: Array) -> Array:
            flat = self.native.solve(vectors.parts(np.ascontiguousarray(rows)), system)
            return flat.view(rows.dtype).reshape(rows.shape)

        apart = dtype.kind != self.dtype.kind
        x = solved(rows.real) + 1j * solved(rows.imag) if apart else solved(rows)
        return vectors.shaped(narrowed(x, dtype, "the solution"), array.ndim)

    def solve_sparse(self, b: Explicit, system: str) -> Array:
        columns = compressed.columns(b, "b", self.n)
        x, *imaginary = (
            self.native.solve_sparse(part, system) for part in columns.parts(self.dtype)
        )
        x = x + 1j * imaginary[0] if imaginary else x.view(vectors.doubled(self.dtype))
        x = narrowed(x, vectors.working_type(self.dtype, b.dtype), "the solution")
        return vectors.shaped(x.reshape(len(columns.starts) - 1, self.n), b.ndim)


def stored(A: MatrixLike, triangle: str | None, threads: int | None, name: str = "A") -> Stored:
    matrix = Borrowed(A, name, triangle, threads)
    if matrix.function is not None:
        raise TypeError(f"a factor needs the entries of {name}, which a function or operator hides")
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


def _null_vectors(nullspace: Any, a: Stored) -> str | tuple[Array, float] | None:
    if nullspace is None:
        return None
    if isinstance(nullspace, str):
        return options.choice("nullspace", nullspace, ("constants",))
    array = vectors.read(nullspace, "nullspace", a.n)
    if array.dtype.kind == "c" and a.dtype.kind != "c":
        raise TypeError("nullspace must be real, since A is")
    rows = vectors.block(array, vectors.doubled(a.dtype), "nullspace")
    return rows.reshape(-1).view(float), vectors.epsilon(vectors.working_type(array.dtype))


def cho_factor(
    A: MatrixLike,
    beta: float = 0.0,
    *,
    ordering: Literal["best", "natural"] | VectorLike | None = None,
    nullspace: Literal["constants"] | VectorLike | None = None,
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
    nullspace : "constants" or array_like, shape (n,) or (n, k), optional
        Vectors that span the null space of a semidefinite A, or ``"constants"`` for one on each
        component of a Laplacian. Solves, samples and variances are then those of the pseudo-inverse,
        and `Factor.logdet` is over the other eigenvalues. `beta` must be 0.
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
    threads = options.threads(threads)
    beta = options.real("beta", beta)
    budget = options.budget(factor_budget)
    order = _ordering(ordering)
    a = stored(A, triangle, threads)
    native = core.KeptFactor(a.native, beta, budget, order, _null_vectors(nullspace, a), threads)
    return Factor(_State(native, a.n, a.dtype, a.sparse), triangle)


def schur_complement(
    A: MatrixLike,
    keep: VectorLike,
    *,
    triangle: Triangle | None = None,
    threads: int | None = None,
    factor_budget: float = FACTOR_BUDGET,
) -> Array:
    """The dense matrix that is left on the unknowns `keep` when all others are eliminated.

    With K for those and E for the others it is ``A_KK − A_KE A_EE⁻¹ A_EK``: the condensed stiffness of
    a structure, or the precision matrix of a marginal. Only ``A_EE`` need be positive definite.

    Parameters
    ----------
    A, triangle, threads, factor_budget
        As for `cho_factor`.
    keep : array_like of int
        Distinct unknowns. The rows and columns of the result are in their order.

    Examples
    --------
    >>> kv.schur_complement([[4.0, 2.0], [2.0, 3.0]], keep=[1])
    array([[2.]])
    """
    threads = options.threads(threads)
    kept, budget = options.indices("keep", keep), options.budget(factor_budget)
    found = core.schur_complement(stored(A, triangle, threads).native, kept, budget, threads)
    return found.reshape(len(kept), len(kept))


class Factor:
    """What `cho_factor` and `ldl_factor` return.

    Below, A stands for the matrix with its `beta` added, and with all updates and downdates.

    SciPy takes it as the operator ``A⁻¹``. Threads may share it. A pickle holds the numbers of the
    factor, and is for passing between processes.
    """

    def __init__(self, _state: _State, _triangle: str | None) -> None:
        self._state, self._triangle = _state, _triangle

    def __getstate__(self) -> tuple[Any, ...]:
        state = self._state
        return state.native.saved(), state[1:], self._triangle

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state, self._triangle = _State(core.KeptFactor.load(*state[0]), *state[1]), state[2]

    def __repr__(self) -> str:
        return f"Factor(n={self.shape[0]}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        """That of A."""
        return self._state.n, self._state.n

    @property
    def dtype(self) -> DType:
        """That of A, in floating point."""
        return self._state.dtype

    @property
    def inertia(self) -> tuple[int, int, int]:
        """How many eigenvalues are positive, negative and zero.

        After `ldl_factor` this costs some solves, and raises ``ValueError`` if rounding leaves it in doubt.
        """
        state = self._state
        return state.n - state.native.nullity, 0, state.native.nullity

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
        """Another factor. A later change to either leaves the other as it is. No numbers are copied."""
        return Factor(self._state, self._triangle)

    __copy__ = copy

    def factorize(self, A: MatrixLike, beta: float = 0.0) -> None:
        """Take a new A of the same order. If its pattern is the same, only the numbers are computed.

        If this raises, the old factor stays.
        """
        beta, a = options.real("beta", beta), stored(A, self._triangle, self._state.native.threads)
        self._state = _State(self._state.native.renewed(a.native, beta), a.n, a.dtype, a.sparse)

    def update(self, C: MatrixLike) -> None:
        """Become the factor of ``A + C @ C.conj().T``. C is sparse or dense, of shape (n,) or (n, k).

        The pattern may grow, and `perm` may change. If this raises, the old factor stays.
        """
        self._change(C, added=True)

    def downdate(self, C: MatrixLike) -> None:
        """As `update`, for ``A - C @ C.conj().T``, which must be positive definite."""
        self._change(C, added=False)

    def _change(self, C: MatrixLike, *, added: bool) -> None:
        columns = compressed.columns(C, "C", self._state.n)
        while True:
            state = self._state
            if columns.values.dtype.kind == "c" and state.dtype.kind != "c":
                raise TypeError("C must be real, since A is. Factorise A as a complex matrix")
            changed = state._replace(native=state.native.changed(columns.flat(state.dtype), added))
            # If another thread has changed it meanwhile, this change is made to that one's result.
            if self._state is state:
                self._state = changed
                return

    def solve(self, b: VectorLike, system: Literal["A", "L", "Lt"] = "A") -> Array:
        """``A⁻¹b`` as an array, with no verdict. b has the shape (n,) or (n, k), and may be sparse.

        The systems ``"L"`` and ``"Lt"`` give ``L⁻¹b`` and ``L⁻ᴴb``, and do not permute.
        """
        if system != "A":
            options.choice("system", system, _SYSTEMS)
        return self._state.solve(b, system)

    def matvec(self, b: VectorLike) -> Array:
        """`solve`, by the name that SciPy asks of an operator."""
        return self.solve(b)

    def rmatvec(self, b: VectorLike) -> Array:
        """The same with the adjoint of A, which differs only if A is not quite symmetric."""
        return self._state.solve(b, "adjoint")

    matmat, rmatmat = matvec, rmatvec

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

    def inv_diagonal(self, B: MatrixLike = None) -> Array:
        """The diagonal of ``B @ A⁻¹ @ B.conj().T``: the variances of ``B @ x``, for the x of `sample`.

        B is sparse or dense, of shape (m, n). Without it, this is the diagonal of ``A⁻¹``.
        """
        state = self._state
        if B is None:
            variances = state.native.inv_diagonal()
        else:
            parts = compressed.rows(B, "B", state.n).parts(state.dtype)
            variances = np.sum([state.native.inv_diagonal_of(part) for part in parts], axis=0)
        return narrowed(variances, np.finfo(state.dtype).dtype, "the inverse")

    def inv_selected(self, pattern: MatrixLike = None) -> Explicit:
        """The entries of ``A⁻¹`` at the stored places of a sparse `pattern`, as a ``csr_array``.

        Name every entry that you will read: all others read as zero, though the inverse is not zero
        there. Without a `pattern` the places are those that A stores, or all if A is dense.

        Examples
        --------
        >>> factor = kv.cho_factor(kv.gallery.poisson(3))
        >>> factor.inv_selected([[0, 0, 1], [0, 1, 0], [0, 0, 0]]).toarray()
        array([[0.  , 0.  , 0.25],
               [0.  , 1.  , 0.  ],
               [0.  , 0.  , 0.  ]])
        """
        state = self._state
        if pattern is None:
            values, indices, starts = state.native.inv_selected()
        else:
            places = compressed.places(pattern, "pattern", state.n)
            starts, indices, values = *places[:2], state.native.inv_selected_at(places)
        return _compressed(sp.csr_array, state.narrowed(values, "the inverse"), indices, starts)

    def _as_preconditioner(self) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator

        solve = self.copy().solve
        return LinearOperator(self.shape, solve, solve, solve, self.dtype, solve)
