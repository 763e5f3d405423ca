"""Multigrid with the rotations of a solid, made from the positions of its unknowns."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import kantorovich as kv
from reference import backward_error, noise


@cache
def beam(dimension):
    """The stiffness of a free beam, and the position and the axis of each unknown."""
    cells = (60, 4, 4) if dimension == 3 else (200, 8)
    axes = [np.linspace(0, count / 4, count + 1) for count in cells]
    mesh = (skfem.MeshHex if dimension == 3 else skfem.MeshQuad).init_tensor(*axes)
    basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()), intorder=3)
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    return sp.csr_array(stiffness), basis.doflocs.T, np.arange(basis.N) % dimension


def numbered(dimension, numbering):
    """A held beam, the position of each unknown, and its rigid-body motions."""
    stiffness, points, axis = beam(dimension)
    held = points[:, 0] == 0
    if numbering == "rollers":
        held |= (points[:, 0] == points[:, 0].max()) & (axis == 0)
    free = np.flatnonzero(~held)
    if numbering == "by component":
        free = free[np.argsort(axis[free], kind="stable")]
    elif numbering == "axes reversed":
        free = free.reshape(-1, dimension)[:, ::-1].ravel()
    elif numbering in ("random", "rollers"):
        free = np.random.default_rng(0).permutation(free)
    points, along = points[free], np.eye(dimension)[axis[free]]
    planes = [(u, v) for u in range(dimension) for v in range(u)]
    rotations = [along[:, u] * points[:, v] - along[:, v] * points[:, u] for u, v in planes]
    return sp.csr_array(stiffness[free][:, free]), points, np.column_stack([along, *rotations])


def of_nodes(points):
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


@pytest.mark.parametrize(
    "numbering", ["interleaved", "by component", "axes reversed", "random", "rollers"]
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_coordinates_do_as_well_as_the_rigid_body_motions(dimension, numbering):
    A, points, motions = numbered(dimension, numbering)
    b = noise(A.shape[0])
    stated = kv.solve(A, b, preconditioner=kv.AMG(near_nullspace=motions)).iterations
    assert stated < 0.7 * kv.solve(A, b, preconditioner="amg").iterations
    forms = [points, 1e200 * (points + 1000)]
    if numbering not in ("random", "rollers"):
        forms.append(of_nodes(points))
    for coordinates in forms:
        run = kv.solve(A, b, preconditioner="amg", coordinates=coordinates)
        assert run.iterations <= 1.1 * stated + 1 and backward_error(A, b, run.x) <= 2e-14


@pytest.mark.parametrize("dimension", [2, 3])
def test_nodes_in_a_random_numbering_are_matched_or_else_left_out(dimension):
    A, points, _ = numbered(dimension, "random")
    counts = [
        kv.solve(A, noise(A.shape[0]), preconditioner="amg", coordinates=given).iterations
        for given in (None, points, of_nodes(points))
    ]
    assert counts[2] in counts[:2]


def test_a_solver_keeps_its_coordinates():
    A, points, _ = numbered(3, "interleaved")
    b, solver = noise(A.shape[0]), kv.Solver(A, preconditioner="amg", coordinates=points)
    first = solver.solve(b).iterations
    solver.update(2 * A)
    for kept in (solver, pickle.loads(pickle.dumps(solver))):
        assert kept.solve(b).iterations == first


def test_coordinates_that_give_no_rotations_do_no_harm():
    grid, b = kv.gallery.poisson(30, 30), noise(900)
    plain = kv.solve(grid, b, preconditioner="amg")
    assert (kv.solve(grid, b, preconditioner="amg", coordinates=noise((900, 2))).x == plain.x).all()
    A, points, _ = numbered(3, "interleaved")
    b = noise(A.shape[0])
    for coordinates in (0 * points, noise(points.shape)):
        run = kv.solve(A, b, preconditioner="amg", coordinates=coordinates)
        assert backward_error(A, b, run.x) <= 2e-14


@pytest.mark.parametrize(
    ("coordinates", "cause"),
    [
        (np.zeros(12), "one point in each row"),
        (np.zeros((5, 3)), "has 5 rows, but A has 12 unknowns"),
        (np.zeros((3, 12)), "1, 2 or 3 columns, not 12"),
        (np.zeros((12, 0)), "1, 2 or 3 columns, not 0"),
        (np.full((4, 3), np.nan), "finite"),
        (np.zeros((4, 3), complex), "real"),
    ],
)
def test_coordinates_that_do_not_fit_are_refused(coordinates, cause):
    for A in (np.eye(12), kv.gallery.poisson(12)):
        with pytest.raises((ValueError, TypeError), match=cause):
            kv.solve(A, np.ones(12), coordinates=coordinates)
