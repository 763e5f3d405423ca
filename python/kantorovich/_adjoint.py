"""What the differentiable functions share: one set-up for the forward pass and for all later ones.

If ``x = A⁻¹b`` and g is the gradient in x, then ``λ = A⁻¹g`` is that in b, and ``−λxᴴ`` that in A.
The gradient of ``log det A`` is ``A⁻¹``, which is needed only at the stored entries. A singular A
stands for its pseudo-inverse, whose derivative that is along changes which keep the null space.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._factor import Factor, cho_factor
from ._inputs import options
from ._inputs.options import Goal
from ._inputs.setup import read_choices
from ._inputs.types import Array
from ._results.errors import NotSymmetricError
from ._solve import solve
from ._solver import Solver
from ._system import System

_OF_THE_SET_UP = ("method", "preconditioner", "nullspace", "threads", "repack", "factor_budget")
_OF_THE_GOAL = ("rtol", "atol", "stop", "maxiter", "project")


def check_shapes(matrix: tuple[int, ...], b: tuple[int, ...]) -> bool:
    """Whether b holds vectors and not columns, by the rule of `solve`."""
    if len(matrix) < 2 or matrix[-1] != matrix[-2]:
        raise ValueError(f"A must be a square matrix, not one of shape {matrix}")
    n = matrix[-1]
    as_vectors, as_columns = b[-1:] == (n,), len(b) > 1 and b[-2] == n
    if (len(matrix) == 2 and (len(b) > 2 or b[:1] != (n,))) or not (as_vectors or as_columns):
        raise ValueError(f"b must have shape ({n},) or ({n}, k), not {b}")
    return as_vectors and (len(b) < len(matrix) or not as_columns)


def check_start(x0: Any, b: tuple[int, ...]) -> None:
    if x0 is not None and tuple(x0.shape) != b:
        raise ValueError(f"x0 must have the shape of b, {b}, not {tuple(x0.shape)}")


def _refuse_others(keywords: dict[str, Any], known: set[str], what: str) -> None:
    if unknown := sorted(keywords.keys() - known):
        raise TypeError(f"{what} takes no {unknown[0]!r}, only {sorted(known)}")


def _assembled(n: int, values: Array, *indices: Array) -> Any:
    """`indices` are the rows and columns of a sparse A. Those beyond it are padding."""
    if not indices:
        return values
    inside = (indices[0] < n) & (indices[1] < n)
    return sp.csr_array((values[inside], (indices[0][inside], indices[1][inside])), shape=(n, n))


@contextmanager
def _naming_the_cure() -> Iterator[None]:
    try:
        yield
    except NotSymmetricError as error:
        if "triangle=" in str(error):
            raise
        raise NotSymmetricError(
            f"{str(error).split('. ')[0]}. A step along the gradient does not keep A symmetric. "
            "Pass (A + A.T) / 2, conjugated if it is complex, or triangle='lower'"
        ) from None


def _checked(system: System) -> System:
    with _naming_the_cure():
        symmetric = system.is_symmetric()
    if not symmetric:
        raise NotSymmetricError(
            "a differentiable solve needs a symmetric A, and this has identity rows whose columns "
            "were left in. Solve for the free unknowns f alone: A[f][:, f] and (b - A @ x_fixed)[f]"
        )
    return system


def is_constant(A: object) -> bool:
    """Whether A is of a kind that has no gradient."""
    return isinstance(A, Solver) or sp.issparse(A)


class Kept:
    """Solves with whatever values it is given, and sets up again only when they change."""

    def __init__(self, n: int, keywords: dict[str, Any]) -> None:
        _refuse_others(keywords, {*_OF_THE_SET_UP, *_OF_THE_GOAL}, "a differentiable solve")
        get = keywords.get
        self._goal = options.read_goal(
            get("stop", "residual"), get("rtol"), get("atol", 0.0), get("maxiter")
        )
        self.n, self._keywords = n, keywords
        self._last: tuple[list[Array], System] | None = None

    def _set_up(self, matrix: Any, triangle: str | None = None) -> System:
        chosen = {name: self._keywords[name] for name in _OF_THE_SET_UP if name in self._keywords}
        system = System(matrix, read_choices(**chosen, triangle=triangle))
        system.solves = 2
        return _checked(system)

    def system(self, *arrays: Array) -> System:
        """`arrays` are a dense A, or the values, rows and columns of a sparse one."""
        last = self._last
        if not (last and all(map(np.array_equal, arrays, last[0]))):
            own = [np.array(array) for array in arrays]
            self._last = last = own, self._set_up(_assembled(self.n, *own))
        return last[1]

    def __call__(self, b: Array, start: Array | None, *arrays: Array) -> Array:
        """b has the shape (…, n, k)."""
        start = start if start is not None and start.shape == b.shape else None
        return self._solve(b, start, arrays, self._goal, bool(self._keywords.get("project")))

    def derived(self, b: Array, _: None, *arrays: Array) -> Array:
        """For a gradient, to which `atol` does not apply. A column that is not finite gives NaN."""
        finite = np.isfinite(b).all(axis=-2, keepdims=True)
        goal = self._goal._replace(rtol=self._goal.rtol or None, atol=0.0)
        x = self._solve(np.where(finite, b, 0), None, arrays, goal, True)
        return np.where(finite, x, np.nan)

    def _solve(
        self, b: Array, start: Array | None, arrays: tuple[Array, ...], goal: Goal, project: bool
    ) -> Array:
        if arrays and arrays[0].ndim > 2:
            keywords: dict[str, Any] = self._keywords | goal._asdict() | {"project": project}
            return solve(arrays[0], b, start, **keywords).x
        found = self.system(*arrays).solve(b, start, goal, perf_counter(), project=project)
        return found.x.astype(b.dtype, copy=False)


class Constant(Kept):
    """Solves with a SciPy matrix, or with the A that a `Solver` has now, whatever updates follow."""

    def __init__(self, A: Any, triangle: str | None, keywords: dict[str, Any]) -> None:
        self._solver = A if isinstance(A, Solver) else None
        if self._solver:
            self._solver._require_unconstrained("a differentiable solve")
            given = keywords | ({"triangle": triangle} if triangle else {})
            _refuse_others(given, set(_OF_THE_GOAL), "a differentiable solve with a Solver")
        super().__init__(0, keywords)
        if self._solver:
            with self._solver._in_use() as system:
                self._system, system.is_lent = _checked(system), True
        else:
            self._system = system = self._set_up(A, triangle)
            system.fingerprint = system.matrix.fingerprint(system.choices.threads)
        self.n, self.is_complex = system.matrix.order(), system.matrix.type_with().kind == "c"

    def require_current(self) -> None:
        if self._solver and self._solver._system is not self._system:
            raise ValueError(
                "the Solver was updated after this function was compiled. Compile it anew"
            )

    def system(self, *arrays: Array) -> System:
        system = self._system
        if system.is_changed(system.fingerprint):
            system.refuse_change()
        return system


class Determinant:
    """``log det A`` and its gradient, from one factor for as long as the values stay."""

    def __init__(self, shape: tuple[int, ...], keywords: dict[str, Any]) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"A must be a square matrix, not one of shape {shape}")
        _refuse_others(keywords, {"threads", "factor_budget"}, "logdet")
        self._n, self._keywords = shape[0], keywords
        self._last: tuple[list[Array], Factor] | None = None

    def _factor(self, arrays: tuple[Array, ...]) -> Factor:
        last = self._last
        if not (last and all(map(np.array_equal, arrays, last[0]))):
            with _naming_the_cure():
                factor = cho_factor(_assembled(self._n, *arrays), **self._keywords)
            self._last = last = [np.array(array) for array in arrays], factor
        return last[1]

    def value(self, *arrays: Array) -> Array:
        return np.asarray(self._factor(arrays).logdet(), arrays[0].real.dtype)

    def inverse(self, *arrays: Array) -> Array:
        """``A⁻¹`` in the shape of the values."""
        selected, (values, *indices) = self._factor(arrays).inv_selected(), arrays
        if not indices:
            return np.asarray(selected.data.reshape(values.shape))
        found, inside = np.zeros_like(values), (indices[0] < self._n) & (indices[1] < self._n)
        if inside.any():
            found[inside] = np.ravel(selected[indices[0][inside], indices[1][inside]])
        return found
