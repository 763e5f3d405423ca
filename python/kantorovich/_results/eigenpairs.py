"""What `eigenpairs` returns."""

from dataclasses import dataclass

import numpy as np

from .._inputs.types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """The lowest eigenpairs of ``Ax = λMx``.

    Attributes
    ----------
    values : ndarray, shape (k,)
        In rising order, each as often as it occurs. One that is zero may come out negative by rounding.
    vectors : ndarray, shape (n, k)
        One in each column. They are orthonormal in M.
    error_bounds : ndarray, shape (k,)
        Some eigenvalue lies this near to each value. It is ``‖Ax − λMx‖`` in the norm of ``M⁻¹``,
        recomputed from A and M. That norm is estimated unless M is diagonal and definite, and
        rounding is allowed for but not enclosed, so this is no proof.
    converged : bool
        Whether each residual meets the tolerance, and nothing was found to be missing.
    confirmed : bool
        Whether the inertia of ``A − σM`` was asked for, and shows that no lower eigenvalue is missing.
    message : str
        What happened, and what was used.
    method : {"lanczos", "lobpcg"}
    preconditioner : str or None
    iterations : int
        Each works on a block of vectors.
    """

    values: Array
    vectors: Array
    error_bounds: Array
    converged: bool
    confirmed: bool
    message: str
    method: str
    preconditioner: str | None
    iterations: int

    def __repr__(self) -> str:
        values = np.array2string(self.values, precision=6, threshold=8, separator=", ")
        return f"Eigenpairs(values={values}, converged={self.converged}, method={self.method!r})"
