"""The function that descent minimises, and the geometry of its matrix."""

import numpy as np

from .. import _kantorovich as core
from .._inputs import vectors
from .._inputs.alerts import warn
from .._inputs.matrices import Borrowed
from .._inputs.operators import Function, Operator, Stored
from .._inputs.options import Triangle
from .._inputs.setup import Setup, helper
from .._inputs.types import Array, DType, MatrixLike, VectorLike
from .._results.errors import ConvergenceWarning, NotPositiveDefiniteError, require_finite


def all_eigenpairs(operator: Operator) -> tuple[Array, Array]:
    """All eigenvalues, and their vectors as columns. LAPACK gets a matrix that cannot overflow."""
    dense = operator.multiply(np.eye(operator.n, dtype=operator.dtype)).T
    parts = vectors.parts(np.ascontiguousarray(dense))
    exponent = np.frexp(abs(parts).max(initial=0.0))[1]
    scaled = np.ldexp(parts, -exponent)
    # Entries this far below the largest are under its rounding, and can keep LAPACK from converging.
    scaled[abs(scaled) < np.finfo(dense.dtype).tiny ** 0.5] = 0
    try:
        values, basis = np.linalg.eigh(scaled.view(dense.dtype).reshape(dense.shape))
    except np.linalg.LinAlgError:
        raise ValueError(
            "the entries of A span too many decades for its eigenvalues to be found"
        ) from None
    with np.errstate(over="ignore"):
        values = np.ldexp(values, exponent)
    require_finite(values, "an eigenvalue of A")
    return values, basis


class Quadratic:
    """``f(x) = ½ Re xᴴAx − Re bᴴx``, and the inner product ``uᴴAv``.

    A is borrowed. If it is not symmetric, everything here is about its symmetric part, which is all
    that f depends on.

    Examples
    --------
    >>> f = kv.Quadratic(*kv.gallery.two_by_two())
    >>> f.value([0.75, 0.25]), f.gradient([0, 0])
    (-0.375, array([-1.,  0.]))
    """

    def __init__(self, A: MatrixLike, b: VectorLike, *, triangle: Triangle | None = None) -> None:
        self._source = Borrowed(A, triangle=triangle)
        array = vectors.read(b, "b", self._source.n)
        self._n, self._dtype = len(array), self._source.type_with(array)
        self._b = self._one(array, "b").copy()
        self._operators: dict[DType, Operator] = {}
        self._setups: dict[DType, Setup] = {}
        self._root: Array | None = None
        self._operator(self._dtype)

    def __repr__(self) -> str:
        return f"Quadratic(n={self._n}, dtype={self._dtype})"

    def _block(self, value: VectorLike, name: str) -> tuple[Array, int]:
        array = vectors.read(value, name, self._n)
        return vectors.block(
            array, vectors.working_type(self._dtype, array.dtype), name
        ), array.ndim

    def _one(self, value: VectorLike, name: str) -> Array:
        rows = self._block(value, name)[0]
        if len(rows) != 1:
            raise ValueError(f"{name} must be one vector of {self._n} numbers")
        return rows

    def _operator(self, dtype: DType) -> Operator:
        """The Hermitian part of A. Unless that is A, it is the mean of two products."""
        if dtype not in self._operators:
            operator = Operator.of(self._source, dtype, self._n)
            if isinstance(operator, Stored) and not operator.symmetric:
                given, transposed = operator, operator.like(operator.explicit().T)

                def mean(v: Array) -> Array:
                    return given.multiply(v) / 2 + transposed.multiply(v.conj()).conj() / 2

                operator = Function(mean, self._n, dtype)
            self._operators[dtype] = operator
        return self._operators[dtype]

    def _times(self, rows: Array) -> Array:
        return self._operator(rows.dtype).multiply(rows)

    def _energy(self, rows: Array) -> float:
        energy = float(np.vdot(rows, self._times(rows)).real)
        if energy < 0:
            raise NotPositiveDefiniteError(f"A is not positive definite: v'Av = {energy:.3g}")
        return energy

    def value(self, x: VectorLike) -> float:
        """``f(x)``."""
        rows = self._one(x, "x")
        return float(np.vdot(rows, self._times(rows) / 2 - self._b).real)

    def gradient(self, x: VectorLike) -> Array:
        """``½(A + Aᴴ)x − b``."""
        rows, ndim = self._block(x, "x")
        return vectors.shaped(self._times(rows) - self._b, ndim)

    def a_gradient(self, x: VectorLike) -> Array:
        """The gradient for the inner product of A: ``A⁻¹∇f(x) = x − x*``."""
        rows, ndim = self._block(x, "x")
        if rows.dtype not in self._setups:
            self._setups[rows.dtype] = helper(self._operator(rows.dtype))
        gradient, epsilon = self._times(rows) - self._b, vectors.epsilon(rows.dtype)
        error = self._setups[rows.dtype].approximate(gradient, 16 * epsilon)
        if (
            vectors.norms(self._times(error) - gradient) > epsilon**0.25 * vectors.norms(gradient)
        ).any():
            warn(
                "the A-gradient could not be found accurately: A is singular, or nearly",
                ConvergenceWarning,
            )
        return vectors.shaped(error, ndim)

    def line_step(self, x: VectorLike, direction: VectorLike = None) -> float | complex:
        """The α that minimises ``f(x + α·direction)``. By default the direction is ``−∇f(x)``."""
        r = -self.gradient(self._one(x, "x")[0])
        v = r[None] if direction is None else self._one(direction, "direction")
        length = float(vectors.norms(v)[0])
        if length == 0:
            return 0.0
        energy = self._energy(v / length)
        if energy == 0:
            raise NotPositiveDefiniteError(
                "A is not positive definite: f is flat along this direction"
            )
        step: float | complex = np.vdot(v / length, r / length).item() / energy
        return step

    def inner(self, u: VectorLike, v: VectorLike) -> float | complex:
        """``uᴴAv``."""
        product: float | complex = np.vdot(self._one(u, "u"), self._times(self._one(v, "v"))).item()
        return product

    def norm(self, v: VectorLike) -> float:
        """``√(vᴴAv)``."""
        rows = self._one(v, "v")
        length = float(vectors.norms(rows)[0])
        return length and length * float(np.sqrt(self._energy(rows / length)))

    def _require_dense(self, columns: int, copies: int, what: str) -> None:
        core.require_memory(
            float(copies) * columns * self._n * self._dtype.itemsize, f"{what} of order {self._n}"
        )

    def _conjugate(self, rows: Array) -> tuple[Array, Array]:
        """Directions of unit A-norm as a block, and the upper triangle R with ``V = PR``."""
        found = core.orthogonalize(self._operator(rows.dtype).native, rows)
        upper = np.zeros((len(rows), len(rows)), vectors.doubled(rows.dtype))
        for k, column in enumerate(found.coordinates):
            upper[: k + 1, k] = column.view(upper.dtype)
        return found.directions.reshape(rows.shape), upper

    def orthogonalize(self, V: VectorLike) -> tuple[Array, Array]:
        """Gram–Schmidt in the inner product of A.

        Returns P and B with ``V = PB``, ``PᴴAP`` diagonal and B unit upper triangular. A column
        that depends on those before it raises ``ValueError``.
        """
        rows = self._block(V, "V")[0]
        self._require_dense(len(rows), 6, "Gram–Schmidt")
        directions, upper = self._conjugate(rows)
        lengths = upper.diagonal().real
        return (directions.T * lengths).astype(rows.dtype), (upper / lengths[:, None]).astype(
            rows.dtype
        )

    def inverse(self) -> Array:
        """``A⁻¹ = PPᴴ``, for the coordinate axes made conjugate and of unit A-norm. It is dense."""
        self._require_dense(self._n, 7, "the dense inverse")
        directions = self._conjugate(np.eye(self._n, dtype=self._dtype))[0]
        result: Array = directions.T @ directions.conj()
        return result

    def sqrt(self) -> Array:
        """The positive definite S with ``S² = A``. It is dense."""
        if self._root is None:
            self._require_dense(self._n, 6, "the dense square root")
            values, basis = all_eigenpairs(self._operator(self._dtype))
            if self._n and values[0] <= 0:
                raise NotPositiveDefiniteError(
                    f"A is not positive definite to working precision: its eigenvalues run from "
                    f"{values[0]:.6g} to {values[-1]:.6g}"
                )
            self._root = (basis * np.sqrt(values)) @ basis.conj().T
        return self._root.copy()

    def sphere(self, x: VectorLike) -> Array:
        """``y = √A·x`` for a vector or for columns. In y, the level sets of f are spheres."""
        rows, ndim = self._block(x, "x")
        with np.errstate(all="ignore"):
            mapped = rows @ self.sqrt().T
        require_finite(mapped, "√A·x")
        return vectors.shaped(mapped, ndim)
