"""Questions to a factor, and changes to it. `scale` multiplies the number of unknowns."""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import cKDTree

from practice import _grid_edges, _incidence, _laplacian, _mesh, _solid, _system


def _symmetric(A: sp.sparray, free: np.ndarray | None = None) -> sp.csr_array:
    return _system(A, np.zeros(A.shape[0]), free)[0]


def _field(side: int) -> sp.csr_array:
    i, j = _grid_edges((side, side))
    operator = _laplacian(side**2, i, j, np.ones(len(i))) + 0.01 * sp.eye_array(side**2)
    return _symmetric(operator @ operator)


def kriging(scale: float = 1) -> tuple[sp.csr_array, sp.csr_array]:
    """A precision matrix A, and rows B that interpolate to 20,000 sites. Wanted: the diagonal of B A⁻¹ Bᵀ."""
    side, rng = round(250 * scale**0.5), np.random.default_rng(4)
    row, column = rng.integers(0, side - 1, (2, 20_000))
    corners = (row * side + column)[:, None] + [0, 1, side, side + 1]
    weights = rng.dirichlet(np.ones(4), len(row))
    return _field(side), sp.csr_array(
        (weights.ravel(), corners.ravel(), 4 * np.arange(len(row) + 1)), shape=(len(row), side**2)
    )


def condensation(scale: float = 1) -> tuple[sp.csr_array, np.ndarray]:
    """A stiffness matrix, and the unknowns of its end face. Wanted: the Schur complement on those."""
    mesh = _mesh((3, 1, 1), 15 * scale ** (1 / 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    return _symmetric(_solid(basis)[0], free), np.flatnonzero(basis.doflocs[0, free] == 3)


def handles(scale: float = 1) -> tuple[sp.csr_array, list[sp.csc_array]]:
    """A, and columns c. Each ccᵀ pins one vertex, as an editor adds handles and takes them off again."""
    A = _field(round(250 * scale**0.5))
    n = A.shape[0]
    return A, [
        sp.csc_array(([30.0], ([k], [0])), shape=(n, 1))
        for k in np.random.default_rng(5).choice(n, 40, replace=False)
    ]


def loop_closures(scale: float = 1) -> tuple[sp.csr_array, list[sp.csc_array]]:
    """A, and blocks C of three columns. Each CCᵀ joins two distant poses, so the pattern grows."""
    poses, rng = round(20_000 * scale), np.random.default_rng(6)
    places = rng.standard_normal((poses, 2)).cumsum(axis=0)
    near = cKDTree(places).query(places, 2)[1][:, 1]
    graph = _laplacian(
        poses,
        np.r_[np.arange(poses - 1), np.arange(poses)],
        np.r_[np.arange(1, poses), near],
        np.ones(2 * poses - 1),
    )
    information = np.array([[4.0, 1, 1], [1, 4, 1], [1, 1, 9]])
    A = _symmetric(sp.kron(graph + sp.diags_array(np.eye(1, poses)[0]), information))
    pairs = rng.choice(poses, (40, 2), replace=False)
    return A, [
        sp.csc_array(
            sp.kron(_incidence(poses, pair[:1], pair[1:]).T, np.linalg.cholesky(information))
        )
        for pair in pairs
    ]
