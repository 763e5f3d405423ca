"""Names for the types that the package passes around."""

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
