"""Ceilings on the steps for a small system of each kind, in several numberings."""

import numpy as np
import pytest
import scipy.sparse as sp
from pyamg.gallery import linear_elasticity

import kantorovich as kv
import systems
from reference import noise, residual

#: With no options: the steps in the assembler's numbering or a random one, and with a random scaling.
CEILINGS = {
    "quadratic_triangles": (30, 45),
    "quadratic_tets": (120, 120),
    "plane_strain": (6, 25),
    "rollers": (6, 35),
    "by_component": (6, 25),
    "quadratic_solid": (6, 100),
    "rubber": (100, 100),
    "topology": (6, 20),
    "plate_bending": (90, 90),
    "eddy_currents": (110, 110),
    "surface_smoothing": (180, 180),
    "surface_fairing": (6, 90),
    "matting": (6, 50),
    "pore_space": (25, 55),
    "social_network": (22, 22),
    "road_network": (32, 40),
    "fixed_effects": (60, 60),
    "spatial_field": (10, 25),
    "interior_point": (25, 120),
    "truss": (6, 100),
    "smoothing_spline": (2, 2),
    "smooth_kernel": (16, 16),
    "ridge": (16, 16),
}


@pytest.mark.parametrize("name", systems.PRACTICE)
def test_no_numbering_or_scaling_costs_many_steps(name):
    A, b = systems.build(name, 0.2 if name in systems.DENSE else 0.04)
    usual, scaled = CEILINGS[name]
    for change, ceiling in [(None, usual), (systems.renumbered, usual), (systems.scaled, scaled)]:
        matrix, side = change(A, b) if change else (A, b)
        run = kv.solve(matrix, side)
        assert run.iterations <= ceiling and residual(matrix, side, run.x) <= 1.01e-8


def numberings(n):
    rng = np.random.default_rng(0)
    yield "interleaved", np.arange(n)
    yield "by component", np.arange(n).reshape(-1, 2).T.ravel()
    yield "nodes shuffled", np.arange(n).reshape(-1, 2)[rng.permutation(n // 2)].ravel()
    yield "all shuffled", rng.permutation(n)
    yield "single unknowns removed", np.delete(np.arange(n), np.arange(1, 400, 2))


@pytest.mark.parametrize(
    ("_", "order"), [*numberings(2 * 70 * 70)], ids=lambda value: str(value)[:24]
)
def test_multigrid_finds_the_nodes_in_any_numbering(_, order):
    A = sp.csr_array(linear_elasticity((70, 70))[0])
    told = kv.solve(A, noise(9800), preconditioner=kv.AMG(block_size=2)).iterations
    found = kv.solve(A[order][:, order], noise(len(order)), preconditioner="amg")
    assert found.iterations <= 1.6 * told


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_nystrom_is_definite_and_quick_on_a_smooth_kernel(dtype):
    A, b = systems.build("smooth_kernel", 0.1)
    A, b = (A + 1e-2 * np.eye(len(b))).astype(dtype), b.astype(dtype)
    solver = kv.Solver(A, preconditioner="nystrom")
    M = solver.as_preconditioner() @ np.eye(len(b))
    assert np.linalg.eigvalsh(M + M.conj().T)[0] > 0
    runs = [solver.solve(b, rtol=1e-3), kv.solve(A, b, method="cg", rtol=1e-3)]
    assert 3 * runs[0].iterations <= runs[1].iterations


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "amg", "cholesky"])
def test_the_error_estimate_is_near_the_error_or_says_that_it_is_unsure(preconditioner):
    shares = []
    for name in ("quadratic_triangles", "plane_strain", "pore_space", "truss", "eddy_currents"):
        A, b = systems.build(name, 0.02)
        exact = kv.solve(A, b, stop="error", rtol=1e-15).x
        run = kv.solve(A, b, preconditioner=preconditioner)
        shares.append(run.error_estimate * np.linalg.norm(exact) / np.linalg.norm(run.x - exact))
        assert shares[-1] > 0.1 or "unsure" in run.message
    assert 0.3 < np.median(shares) < 5
