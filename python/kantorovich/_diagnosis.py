"""Naming what is wrong with a matrix. Only a call that is about to fail comes here."""

import numpy as np
import scipy.sparse as sp

from . import _columns
from ._errors import NotPositiveDefiniteError, NotSymmetricError
from ._operator import Operator, Stored
from ._typing import Array

_ALTERNATIVES = "The methods 'jacobi', 'gauss_seidel' and 'sor' accept such a matrix"


def require_symmetric(operator: Operator) -> None:
    if operator.symmetric or not isinstance(operator, Stored):
        return
    matrix, (_, i, j) = operator.explicit(), operator.survey.asymmetry
    kind = "Hermitian" if operator.dtype.kind == "c" else "symmetric"
    pair = f"A[{i}, {j}] = {matrix[i, j]:.8g} but A[{j}, {i}] = {matrix[j, i]:.8g}"
    message = (
        f"A is not {kind}: {pair if i != j else f'A[{i}, {i}] = {matrix[i, i]:.8g} is not real'}."
    )
    lower, upper = (sp.tril, sp.triu) if operator.sparse else (np.tril, np.triu)
    below, above = (lower(matrix, -1) != 0).sum(), (upper(matrix, 1) != 0).sum()
    if (below == 0) != (above == 0):
        message += (
            f" Only its {'lower' if below else 'upper'} triangle is stored. If that stands for the "
            "whole, pass A + A.conj().T with the diagonal counted once."
        )
    raise NotSymmetricError(f"{message} {_ALTERNATIVES}")


def require_positive_diagonal(operator: Operator) -> None:
    if not isinstance(operator, Stored) or operator.survey.lowest_diagonal[0] > 0:
        return
    value, i = operator.survey.lowest_diagonal
    message = f"A is not positive definite: its diagonal holds {value:.6g} in row {i}"
    if operator.survey.highest_diagonal < 0:
        message += ". If it is negative definite, use method='auto', or pass -A and -b"
    raise NotPositiveDefiniteError(message)


def probe_symmetry(operator: Operator) -> None:
    """Test a function with two products. Its entries cannot be read."""
    if isinstance(operator, Stored) or operator.n < 2:
        return
    u, v = vectors = (
        np.random.default_rng(0).standard_normal((2, operator.n)).astype(operator.dtype)
    )
    products = operator.multiply(vectors)
    size = _columns.norms(products).max()
    one, other = (
        (np.vdot(u, products[1] / size), np.vdot(products[0] / size, v)) if size else (0, 0)
    )
    if abs(one - other) > 1e-3:
        raise NotSymmetricError(
            f"A is not symmetric: for two random vectors, u'Av = {one * size:.6g} "
            f"but v'Au = {other * size:.6g}"
        )


def require_finite(derived: Array, name: str) -> None:
    """Raise if something that was computed from a finite A has left the range of its type."""
    if not np.isfinite(derived).all():
        raise ValueError(f"{name} overflows. Scale the rows and columns of A nearer to 1")


def require_flat(operator: Operator, direction: Array) -> None:
    """Raise if the curvature along `direction` is negative beyond rounding."""
    p = direction / _columns.norms(direction[None])[0] if direction.any() else direction
    p = p.astype(operator.dtype)
    curvature = float(np.vdot(p, operator.multiply(p[None])[0]).real)
    if isinstance(operator, Stored):
        scale = float(abs(p) @ (abs(operator.explicit()) @ abs(p)))
    else:
        noise = np.random.default_rng(0).standard_normal((1, operator.n)) / operator.n**0.5
        scale = _columns.norms(operator.multiply(noise))[0]
    if curvature < -16 * _columns.epsilon(operator.dtype) * scale:
        error = NotPositiveDefiniteError(
            f"A is not positive definite: p'Ap = {curvature:.3g} for a unit direction p, largest "
            f"in row {np.argmax(abs(p))}. The exception's `direction` holds p"
        )
        error.direction = p
        raise error
