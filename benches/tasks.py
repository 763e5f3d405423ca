"""Tasks beyond a solve: constraints, eigenpairs, and a factor that is asked or changed.

`scale` multiplies the number of unknowns.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import cKDTree
from skfem.helpers import dot
from skfem.models.general import divergence
from skfem.models.poisson import laplace, mass, vector_laplace

from practice import _grid_edges, _incidence, _laplacian, _mesh, _noise, _solid, _surface, _system

Constrained = tuple[sp.csr_array, np.ndarray, sp.csr_array, np.ndarray]
Eigenproblem = tuple[sp.csr_array, sp.csr_array | None, int]


def _symmetric(A: sp.sparray, free: np.ndarray | None = None) -> sp.csr_array:
    return _system(A, np.zeros(A.shape[0]), free)[0]


# Minimise ½xᵀAx − bᵀx subject to Cx = d. Each builder returns A, b, C and d.


def tied_blocks(scale: float = 1) -> Constrained:
    """Two elastic blocks joined face to face. Only the first is clamped, so A alone is singular."""
    mesh = _mesh((1, 1, 1), 16 * scale ** (1 / 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    stiffness, weight = _solid(basis)
    left, right = (basis.nodal_dofs[:, mesh.p[0] == end].T.ravel() for end in (0, 1))
    free = np.setdiff1d(np.arange(2 * basis.N), left)
    A, b = _system(sp.block_diag([stiffness, 70 * stiffness]), np.tile(weight, 2), free)
    return A, b, _incidence(2 * basis.N, right, basis.N + left)[:, free], np.zeros(len(left))


def periodic_cell(scale: float = 1) -> Constrained:
    """Homogenisation: opposite sides are tied, and one dense row fixes the mean. One tie is redundant."""
    side = round(300 * scale**0.5)
    cell, (i, j) = np.arange(side**2).reshape(side, side), _grid_edges((side, side))
    A = _symmetric(_laplacian(side**2, i, j, np.exp(_noise(len(i)))))
    ties = _incidence(side**2, np.r_[cell[-1], cell[:, -1]], np.r_[cell[0], cell[:, 0]])
    C = sp.csr_array(sp.vstack([ties, np.ones((1, side**2))]))
    return A, np.zeros(side**2), C, np.r_[np.ones(side), np.zeros(side + 1)]


def channel_flow(scale: float = 1) -> Constrained:
    """Stokes flow by Taylor–Hood elements. The multipliers are the pressure."""
    velocity = skfem.Basis(
        _mesh((3, 1), 50 * scale**0.5), skfem.ElementVector(skfem.ElementTriP2()), intorder=3
    )
    pressure = velocity.with_element(skfem.ElementTriP1())
    walls = velocity.mesh.facets_satisfying(lambda x: x[0] < 3, boundaries_only=True)
    free = velocity.complement_dofs(velocity.get_dofs(walls))
    force = skfem.LinearForm(lambda v, w: np.sin(4 * w.x[1]) * v[0]).assemble(velocity)
    A, b = _system(vector_laplace.assemble(velocity), force, free)
    return (
        A,
        b,
        sp.csr_array(divergence.assemble(velocity, pressure))[:, free],
        np.zeros(pressure.N),
    )


def regional_totals(scale: float = 1) -> Constrained:
    """A smooth field on a large 3-D grid, whose sums over twelve slabs are given. No factor is affordable."""
    side = round(70 * scale ** (1 / 3))
    n, (i, j) = side**3, _grid_edges((side,) * 3)
    C = sp.csr_array((np.ones(n), (np.arange(n) * 12 // n, np.arange(n))))
    return (
        _symmetric(_laplacian(n, i, j, np.ones(len(i))) + 1e-3 * sp.eye_array(n)),
        _noise(n),
        C,
        np.arange(12.0),
    )


CONSTRAINED = {f.__name__: f for f in (tied_blocks, periodic_cell, channel_flow, regional_totals)}


# The k lowest eigenpairs of Ax = λMx. Each builder returns A, M (None for the identity) and k.


def _vibrating(
    lengths: tuple[float, ...], cells: float, clamped: bool
) -> tuple[sp.csr_array, sp.csr_array]:
    basis = skfem.Basis(
        _mesh(lengths, cells), skfem.ElementVector(skfem.ElementTetP1()), intorder=2
    )
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0)) if clamped else None
    inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
    return _symmetric(_solid(basis)[0], free), _symmetric(inertia, free)


def cantilever_modes(scale: float = 1) -> Eigenproblem:
    return *_vibrating((4, 1, 1), 14 * scale ** (1 / 3), clamped=True), 20


def free_body_modes(scale: float = 1) -> Eigenproblem:
    """The first six eigenvalues are zero."""
    return *_vibrating((2, 1, 0.2), 28 * scale ** (1 / 3), clamped=False), 16


def drum(scale: float = 1) -> Eigenproblem:
    """Many eigenvalues come in close pairs."""
    basis = skfem.Basis(_mesh((1, 1), 280 * scale**0.5), skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    return _symmetric(laplace.assemble(basis), free), _symmetric(mass.assemble(basis), free), 50


def shape_spectrum(scale: float = 1) -> Eigenproblem:
    """The Laplace–Beltrami basis of a closed surface, as shape matching uses it."""
    stiffness, areas = _surface(round(30_000 * scale))[:2]
    return _symmetric(stiffness), _symmetric(sp.diags_array(areas)), 100


def spectral_embedding(scale: float = 1) -> Eigenproblem:
    """A graph of neighbours in five dimensions, whose factor is very large."""
    n = round(60_000 * scale)
    points = np.random.default_rng(3).random((n, 5)) * [1.6, 1.3, 1, 1, 1]
    near = cKDTree(points).query(points, 9)[1][:, 1:]
    return (
        _symmetric(_laplacian(n, np.repeat(np.arange(n), 8), near.ravel(), np.ones(8 * n))),
        None,
        8,
    )


def cube(scale: float = 1) -> Eigenproblem:
    """Eigenvalues that are exactly triple and sextuple, and known in closed form."""
    side = round(50 * scale ** (1 / 3))
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return _symmetric(sp.kronsum(sp.kronsum(line, line), line)), None, 17


EIGENPROBLEMS = {
    f.__name__: f
    for f in (cantilever_modes, free_body_modes, drum, shape_spectrum, spectral_embedding, cube)
}


# Questions to a factor, and changes to it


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
