"""Each preconditioner, the policy that chooses among them, and their reuse."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pyamg.gallery import linear_elasticity, load_example
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import kantorovich as kv
import others
import workloads
from reference import DTYPES, graph_laplacian, hermitian, noise, norm, quiet, residual

NAMES = ["jacobi", "ssor", "ic", "amg", "fsai", "cholesky"]
PROBLEMS = workloads.SPARSE | others.SPARSE


def grid(dtype, side=14):
    A = kv.gallery.poisson(side, side)
    if np.dtype(dtype).kind == "c":
        twist = sp.triu(A, 1) * np.exp(0.3j)
        A = twist + twist.conj().T + 4 * sp.eye_array(side * side)
    return sp.csr_array(A).astype(dtype)


def inverse_of(A, name):
    return kv.Solver(A, preconditioner=name).as_preconditioner() @ np.eye(A.shape[0])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, lambda A: A.toarray(order="F")])
def test_each_is_hermitian_definite_and_solves(name, dtype, layout):
    A, b = layout(grid(dtype)), noise(196, 1, dtype)
    M = inverse_of(A, name)
    assert_allclose(M, M.conj().T, atol=1e-5 * abs(M).max())
    assert np.linalg.eigvalsh(M)[0] > 0
    run = kv.solve(A, b, preconditioner=name, rtol=1e-5)
    assert residual(A, b, run.x) <= 1e-5 and run.preconditioner == name
    assert run.iterations <= {"jacobi": 45, "cholesky": 1}.get(name, 20)


def test_ssor_and_incomplete_cholesky_are_what_their_names_say():
    A = grid(float, 6).toarray()
    lower = np.tril(A)
    assert_allclose(
        np.linalg.inv(inverse_of(sp.csr_array(A), "ssor")), lower @ lower.T / 4, atol=1e-12
    )
    assert_allclose(np.linalg.inv(inverse_of(sp.csr_array(A), "ic"))[A != 0], A[A != 0])


def test_incomplete_cholesky_shifts_until_it_exists_and_says_so():
    kershaw = sp.csr_array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    run = kv.solve(kershaw, np.ones(4), preconditioner="ic")
    assert run.converged and "shift" in run.message


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, aslinearoperator, lambda M: M.dot])
def test_the_callers_own_preconditioner_is_applied(wrap):
    A = hermitian(np.geomspace(1, 1e4, 12))
    run = kv.solve(A, noise(12), preconditioner=wrap(np.linalg.inv(A)))
    assert (run.iterations, run.preconditioner) == (1, "custom")
    with pytest.raises(kv.NotPositiveDefiniteError, match="the preconditioner"):
        kv.solve(A, noise(12), preconditioner=wrap(-np.eye(12)))


CEILINGS = {
    "poisson2d": 20,
    "poisson3d": 20,
    "porous3d": 20,
    "anisotropic2d": 15,
    "knn_graph": 20,
    "fem_tets": 30,
}
CEILINGS |= {
    "elasticity": 90,
    "jumps": 35,
    "segmentation": 28,
    "rotated": 65,
    "hubs": 40,
    "heat_step": 12,
}


@pytest.mark.parametrize("name", CEILINGS)
def test_multigrid_stays_under_its_ceiling(name):
    A = PROBLEMS[name](0.05)
    assert (
        kv.solve(A, noise(A.shape[0]), preconditioner="amg", rtol=1e-8).iterations <= CEILINGS[name]
    )


@pytest.mark.parametrize("shapes", [[(64, 64), (512, 512)], [(16, 16, 16), (64, 64, 64)]])
def test_multigrids_count_is_nearly_flat(shapes):
    small, large = (
        kv.solve(
            kv.gallery.poisson(*s), noise(np.prod(s)), preconditioner="amg", rtol=1e-8
        ).iterations
        for s in shapes
    )
    assert large <= small + 5


def test_rigid_body_modes_speed_up_elasticity():
    A, modes = linear_elasticity((60, 60))
    b = noise(A.shape[0])
    found, told = (kv.solve(A, b, preconditioner=p).iterations for p in ("amg", kv.AMG(modes, 2)))
    assert told < found <= 45
    with pytest.raises(ValueError, match="block_size 7"):
        kv.solve(A, b, preconditioner=kv.AMG(block_size=7))


def test_multigrid_copes_with_scaling_contrast_and_singularity():
    A, scale = (
        kv.gallery.poisson(90, 90),
        sp.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, 8100)),
    )
    assert kv.solve(scale @ A @ scale, scale @ noise(8100), preconditioner="amg").iterations <= 25
    for held in (0, 1e-12):
        floating = graph_laplacian(90, 90) + held * sp.eye_array(8100)
        assert (
            kv.solve(floating, floating @ noise(8100), method="cg", preconditioner="amg").iterations
            <= 25
        )


def test_fsai_is_quick_on_a_kernel_matrix():
    A = workloads.gp_kernel(0.2)
    assert kv.solve(A, noise(len(A)), preconditioner="fsai").iterations <= 20


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem_solves_with_no_options(name):
    A = PROBLEMS[name](0.1)
    b = noise(A.shape[0])
    run = kv.solve(A, b)
    assert residual(A, b, run.x) <= 1e-8 and run.iterations < 450
    assert run.preconditioner in run.message and "because" in run.message


@pytest.mark.parametrize(
    "name", ["airfoil", "bar", "knot", "unit_cube", "local_disc_galerkin_diffusion", "unit_square"]
)
def test_pyamgs_examples_solve_with_no_options(name):
    A = load_example(name)["A"]
    b = A @ noise(A.shape[0])
    assert residual(A, b, kv.solve(A, b).x) <= 1e-8


def test_auto_is_cheap_when_it_can_be_and_strong_when_it_must():
    def chosen(A, **options):
        return kv.solve(A, noise(A.shape[0]), **options).preconditioner

    assert chosen(others.heat_step(0.05)) == "jacobi"
    assert chosen(kv.gallery.poisson(300, 300)) == "amg"
    assert chosen(hermitian(np.geomspace(1, 1e6, 200))) == "cholesky"
    assert chosen(others.plate(0.1), rtol=1e-6) == "cholesky"
    assert chosen(others.plate(0.1), rtol=1e-6, factor_budget=0) == "amg"


def curl_curl(side):
    """On the edges of a cube, with no mass term. Every gradient is a null vector."""
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    N, E = sp.eye_array(side), sp.eye_array(side - 1)

    def on(a, b, c):
        return sp.kron(a, sp.kron(b, c))

    curl = sp.block_array(
        [
            [None, -on(N, E, D), on(N, D, E)],
            [on(E, N, D), None, -on(D, N, E)],
            [-on(E, D, N), on(D, E, N), None],
        ]
    )
    return sp.csr_array(curl.T @ curl)


@pytest.mark.parametrize("turned", [False, True])
def test_a_consistent_curl_curl_system_gets_no_factor(turned):
    A = curl_curl(20)
    if turned:
        signs = sp.diags_array(np.sign(noise(A.shape[0], 3)))
        A = sp.csr_array(signs @ A @ signs)
    b = A @ noise(A.shape[0])
    run = kv.solve(A, b)
    assert run.preconditioner == "jacobi" and residual(A, b, run.x) < 1e-12


def test_a_large_smooth_kernel_gets_a_low_rank_and_a_rough_one_a_sparse_inverse():
    points = np.random.default_rng(0).random((5000, 2))
    distances = cdist(points, points)
    smooth = np.exp(-10 * distances**2) + 1e-3 * np.eye(5000)
    assert kv.solve(smooth, noise(5000)).preconditioner == "nystrom"
    assert kv.solve(np.exp(-5 * distances), noise(5000)).preconditioner == "fsai"


def test_a_loser_is_left_early():
    """The signs hide this Laplacian from the constant vector, so Jacobi may be tried first."""
    A = abs(kv.gallery.poisson(150, 150))
    run = kv.solve(A, noise(A.shape[0]))
    assert run.converged and run.iterations < kv.solve(A, noise(22500), method="cg").iterations / 5


@pytest.mark.parametrize("name", [None, *NAMES])
@pytest.mark.parametrize(
    "build",
    [
        lambda: workloads.poisson3d(0.05),
        lambda: workloads.knn_graph(0.13),
        lambda: workloads.gp_kernel(0.15),
    ],
)
def test_any_number_of_threads_gives_the_same_bits(build, name):
    A = build()
    if name == "cholesky" and sp.issparse(A):
        A = A[:16_000, :16_000]
    runs = [
        quiet(A, noise(A.shape[0]), method="cg", preconditioner=name, maxiter=8, threads=t).x
        for t in (1, 2, 11)
    ]
    assert (runs[0] == runs[1]).all() and (runs[0] == runs[2]).all()


@pytest.mark.parametrize(
    "method", ["auto", "cg", "steepest_descent", "sor", "conjugate_directions"]
)
@pytest.mark.parametrize("layout", [sp.csr_array, lambda A: A.toarray()])
def test_each_column_converges_on_its_own(method, layout):
    A, b = layout(kv.gallery.poisson(7, 7)), noise((49, 19)) * np.geomspace(1e-6, 1e6, 19)
    b[:, 3], b[:, 5] = 0, np.linalg.eigh(kv.gallery.poisson(7, 7).toarray())[1][:, 0]
    run = kv.solve(A, b, method=method, keep_iterates=True)
    assert (norm(b - A @ run.x, axis=0) <= 1e-8 * norm(b, axis=0)).all()
    assert run.columns[3].iterations == 0 and run.iterates.shape == (run.iterations + 1, 49, 19)
    assert run.relative_residual == max(column.relative_residual for column in run.columns)
    for c in (0, 5, 18):
        alone = kv.solve(A, b[:, c], method=method, preconditioner=run.preconditioner)
        assert method == "auto" or (run.columns[c].x == alone.x).all()


@pytest.mark.parametrize("name", ["auto", "amg", "fsai", "ic", "cholesky"])
def test_a_solver_serves_many_solves_and_new_values(name):
    A, b = workloads.porous3d(0.02), noise((19683, 17))
    solver = kv.Solver(A, preconditioner=name)
    assert (residual(A, b, solver.solve(b).x) <= 1e-8).all()
    for new in (
        2 * A + sp.diags_array(A.diagonal() / 50),
        workloads.poisson3d(0.02),
        A + sp.eye_array(19683, k=5) / 1e3 + sp.eye_array(19683, k=-5) / 1e3 + sp.eye_array(19683),
    ):
        solver.update(new)
        run = solver.solve(b[:, 0])
        assert residual(new, b[:, 0], run.x) <= 1e-8
        assert (
            run.iterations
            <= 2 * kv.solve(new, b[:, 0], preconditioner=run.preconditioner).iterations
        )


def test_update_keeps_the_interpolations_of_a_similar_matrix():
    A = kv.gallery.poisson(60, 60)
    solver = kv.Solver(A, preconditioner="amg")
    shifted = A + 5 * sp.eye_array(3600)
    solver.update(shifted)
    kept, fresh = (
        s.as_preconditioner() @ np.ones(3600)
        for s in (solver, kv.Solver(shifted, preconditioner="amg"))
    )
    assert 0 < norm(kept - fresh) < 0.3 * norm(fresh)
    with pytest.raises(ValueError, match="order 3600"):
        solver.update(np.eye(3))


def test_update_keeps_the_aggregates_of_a_similar_solid():
    A, b = sp.csr_array(linear_elasticity((40, 40))[0]), noise(3200)
    # With the lines of the mesh held together half as firmly, other aggregates would be chosen.
    new, rows = A.copy(), np.repeat(np.arange(3200), np.diff(A.indptr))
    new.data[abs(rows // 2 - A.indices // 2) > 1] /= 2
    solver = kv.Solver(A, preconditioner="amg")
    before = solver.solve(b)
    solver.update(4 * A)
    assert (4 * solver.solve(b).x == before.x).all()
    solver.update(new)
    kept, fresh = solver.solve(b), kv.solve(new, b, preconditioner="amg")
    assert kept.converged and kept.iterations <= 1.3 * fresh.iterations
    assert (kept.x != fresh.x).any()


@pytest.mark.parametrize("name", ["amg", "cholesky"])
def test_update_follows_a_matrix_into_and_out_of_singularity(name):
    def with_stored_zeros(A):
        values = A.toarray()
        out = sp.csr_array(np.ones_like(values))
        out.data[:] = values.ravel()
        return out

    definite, singular = kv.gallery.poisson(12, 12), graph_laplacian(12, 12)
    solver = kv.Solver(with_stored_zeros(definite), preconditioner=name)
    for A in (singular, definite):
        solver.update(with_stored_zeros(A))
        assert residual(A, A @ noise(144), solver.solve(A @ noise(144)).x) <= 1e-8
