"""Names for the types that the package passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
#: An array, a SciPy sparse matrix, a ``LinearOperator`` or a function.
MatrixLike: TypeAlias = Any
#: One column or several, dense or sparse.
VectorLike: TypeAlias = Any
#: A SciPy sparse array, or a NumPy array.
Explicit: TypeAlias = Any

# What crosses into the core.

#: A `Matrix`, an `Inverse`, or a function of a flat block.
Operand: TypeAlias = Any
#: The matrix; a renumbered copy and its order; the preconditioner; other processes; definiteness.
Parts: TypeAlias = tuple[Operand, tuple[Operand, Array] | None, Operand, object, bool]
#: A method's name, and its step, its `Sweeps`, or its directions and whether they are complex.
Step: TypeAlias = tuple[str, Any]
#: The rule, rtol, atol, the most steps, the patience, the gain, and whether A is symmetric.
Limits: TypeAlias = tuple[int, float, float, int, float, float, bool]
#: A function of the columns that moved, all residual norms and x; and whether it wants every x.
Observer: TypeAlias = tuple[Callable[[list[int], list[float], Array | None], bool], bool]
#: The ending, ‖r‖, ‖b‖, the error estimate, the spectrum, the history, and a bad direction.
Outcome: TypeAlias = tuple[
    int, float, float, float, tuple[float, float] | None, list[Array], Array | None
]
#: The width, indptr, indices and data.
Compressed: TypeAlias = tuple[int, Array, Array, Array]
