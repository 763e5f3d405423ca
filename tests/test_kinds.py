"""Ceilings on the steps for a small system of each kind, in several numberings."""

import numpy as np
import pytest
import scipy.sparse as sp
from pyamg.gallery import linear_elasticity

import kantorovich as kv
import others
import systems
from reference import noise, residual

#: A preconditioner that suits it, its iterations in the assembler's numbering or a random one, and those
#: with a random scaling.
CEILINGS = {
    "quadratic_triangles": ("amg", 30, 45),
    "quadratic_tets": ("jacobi", 120, 120),
    "plane_strain": ("cholesky", 6, 25),
    "rollers": ("amg", 30, 35),
    "by_component": ("cholesky", 6, 25),
    "quadratic_solid": ("cholesky", 6, 100),
    "rubber": ("cholesky", 100, 100),
    "topology": ("cholesky", 6, 20),
    "plate_bending": ("cholesky", 90, 90),
    "eddy_currents": ("cholesky", 110, 110),
    "surface_smoothing": ("jacobi", 180, 180),
    "surface_fairing": ("cholesky", 6, 90),
    "matting": ("cholesky", 6, 50),
    "pore_space": ("cholesky", 25, 55),
    "social_network": ("amg", 22, 22),
    "road_network": ("cholesky", 32, 40),
    "fixed_effects": ("cholesky", 60, 60),
    "spatial_field": ("cholesky", 10, 25),
    "interior_point": ("amg", 25, 120),
    "truss": ("cholesky", 62, 100),
    "smoothing_spline": ("cholesky", 2, 2),
    "smooth_kernel": ("cholesky", 16, 16),
    "ridge": ("cholesky", 16, 16),
}
#: Multigrid, which is the dearer rival on all of these, costs about 400 of Jacobi's iterations. A false
#: start is left after a seventh of that.
FALSE_START = 60


def steps_to_the_tolerance(run):
    residuals = run.history.residual_norm
    return np.flatnonzero(residuals <= 1e-8 * residuals[0])[0]


@pytest.mark.parametrize("name", systems.PRACTICE)
def test_no_numbering_or_scaling_costs_many_steps(name):
    A, b = systems.build(name, 0.2 if name in systems.DENSE else 0.04)
    suited, usual, scaled = CEILINGS[name]
    for change, ceiling in [(None, usual), (systems.renumbered, usual), (systems.scaled, scaled)]:
        matrix, side = change(A, b) if change else (A, b)
        named = kv.solve(matrix, side, preconditioner=suited, rtol=1e-10)
        assert steps_to_the_tolerance(named) <= ceiling
        run = kv.solve(matrix, side, rtol=1e-10)
        assert residual(matrix, side, run.x) <= 1.01e-8
        assert steps_to_the_tolerance(run) <= ceiling + FALSE_START
        # The rule on the error may add half as many again.
        assert run.iterations <= 1.5 * steps_to_the_tolerance(run) + 10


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


def variants(A, b):
    yield A, b
    yield systems.renumbered(A, b)


@pytest.mark.parametrize(
    ("name", "ceiling"),
    [
        ("plane_strain", 50),
        ("rollers", 32),
        ("by_component", 100),
        ("quadratic_solid", 75),
        ("truss", 65),
        ("topology", 300),
    ],
)
def test_multigrid_finds_the_directions_of_a_solid_in_random_order(name, ceiling):
    A, b = systems.build(name, 0.04)
    orders = [np.arange(len(b)), *(np.random.default_rng(k).permutation(len(b)) for k in (1, 2, 3))]
    given, *shuffled = (
        kv.solve(A[o][:, o], b[o], method="cg", preconditioner="amg").iterations for o in orders
    )
    # The last bits of A depend on the processor, and can move the steps of one order by a fifth.
    assert given <= ceiling and np.median(shuffled) <= ceiling


def test_a_few_unknowns_out_of_step_do_not_hide_the_nodes():
    A, b = systems.build("plane_strain", 0.04)
    order = np.arange(len(b))
    order[4000:4400] = np.roll(order[4000:4400], 1)
    runs = [kv.solve(A[o][:, o], b[o], preconditioner="amg") for o in (np.sort(order), order)]
    assert runs[1].iterations <= 1.3 * runs[0].iterations


def test_a_hierarchical_basis_takes_the_steps_of_a_linear_one():
    A = others.hierarchical(0.16)
    for matrix, b in variants(A, noise(A.shape[0])):
        assert kv.solve(matrix, b, factor_budget=0, rtol=1e-8).preconditioner == "amg"
        assert kv.solve(matrix, b, preconditioner="amg", rtol=1e-8).iterations <= 28


@pytest.mark.parametrize("name", ["rubber", "eddy_currents", "plate_bending"])
def test_multigrid_is_soon_left_where_it_is_slow(name):
    run = kv.solve(*systems.build(name, 0.3))
    assert run.converged and run.preconditioner == "cholesky" and run.iterations < 100


@pytest.mark.parametrize(
    ("name", "gain"), [("rollers", 4.5), ("plane_strain", 4.5), ("eddy_currents", 2.5)]
)
def test_incomplete_cholesky_of_a_large_matrix_gains_much_on_jacobi(name, gain):
    for A, b in variants(*systems.build(name, 0.15)):
        run = kv.solve(A, b, preconditioner="ic")
        assert run.converged
        assert gain * run.iterations <= kv.solve(A, b, preconditioner="jacobi").iterations


@pytest.mark.parametrize("preconditioner", ["ic", "amg"])
def test_preconditioners_in_blocks_depend_on_neither_threads_nor_units(preconditioner):
    A, b = systems.build("rollers", 0.1)
    one = kv.solve(A, b, preconditioner=preconditioner, threads=1)
    assert (kv.solve(A, b, preconditioner=preconditioner, threads=5).x == one.x).all()
    for unit in (2.0**-400, 2.0**400):
        run = kv.solve(unit * A, b, preconditioner=preconditioner)
        assert run.converged and abs(run.iterations - one.iterations) <= 1
    M = kv.Solver(A, preconditioner=preconditioner).as_preconditioner()
    u, v = noise(2 * len(b)).reshape(2, -1)
    assert abs(u @ (M @ v) - v @ (M @ u)) <= 1e-5 * (u @ (M @ u))


@pytest.mark.parametrize("preconditioner", ["ic", "amg", None])
def test_an_indefinite_solid_is_named_as_such(preconditioner):
    A, b = systems.build("rollers", 0.1)
    with pytest.raises(kv.NotPositiveDefiniteError):
        kv.solve(A - 0.3 * sp.diags_array(A.diagonal()), b, preconditioner=preconditioner)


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


def is_sound(run, exact):
    error = np.linalg.norm(run.x - exact) / np.linalg.norm(exact)
    return run.error_estimate > error / 10 or "unsure" in run.message


@pytest.mark.parametrize("name", ["matting", "fixed_effects"])
def test_a_b_that_hides_the_lowest_eigenvectors_makes_the_estimate_unsure(name):
    A = systems.build(name, 0.02)[0]
    b = A @ (
        np.random.default_rng(0).standard_normal(A.shape[0])
        if name != "matting"
        else np.ones(A.shape[0])
    )
    run = kv.solve(A, b, method="cg", preconditioner="jacobi")
    exact = kv.solve(A, b, stop="error").x
    error = np.linalg.norm(run.x - exact) / np.linalg.norm(exact)
    assert error > 1e-3 and "unsure" in run.message


def test_a_kept_factor_measures_the_error_anew_for_another_kind_of_b():
    A = systems.build("topology", 0.02)[0]
    solver, ones = kv.Solver(A, preconditioner="cholesky"), np.ones(A.shape[0])
    for b in (ones, A @ ones, np.random.default_rng(0).standard_normal(len(ones))):
        run = solver.solve(b)
        assert is_sound(run, kv.solve(A, b, stop="error", rtol=1e-15).x)
        assert "unsure" not in run.message


def test_a_proved_solve_steps_on_until_the_error_is_small_and_needs_no_refinement():
    A, b = systems.build("pore_space", 0.1)
    plain, proved = kv.solve(A, b, method="cg", preconditioner="auto"), kv.solve(A, b, stop="error")
    assert kv.certify(A, b, plain.x).error.lower > 1e-8 * np.linalg.norm(plain.x)
    assert proved.converged and not np.isnan(proved.history.alpha).any()
