"""`cho_factor` and what is built on it, against dense LAPACK."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import linalg

import kantorovich as kv
from reference import graph_laplacian, hermitian, noise, python
from test_factor import patterned

FORMS = {
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
    "dense": lambda A: A.toarray(),
    "fortran": lambda A: A.toarray(order="F"),
}


def dense(A):
    return A.toarray() if sp.issparse(A) else A


def near(found, wanted, dtype=float):
    slack = 3000 * np.finfo(dtype).eps * abs(wanted).max(initial=0)
    assert_allclose(dense(found), wanted, rtol=0, atol=slack)


@st.composite
def factored(draw, largest=250):
    """A factor, the whole matrix that it is of, and the pattern of that without its beta."""
    A = draw(patterned(largest))
    units = sp.diags_array(np.random.default_rng(0).uniform(0.3, 3, A.shape[0]))
    A = units @ A @ units
    A = sp.csr_array((A + A.conj().T) / 2).astype(
        A.dtype.char.replace(*draw(PRECISIONS)[A.dtype.kind])
    )
    beta, triangle = (
        draw(st.sampled_from([0, 0, 2.5])),
        draw(st.sampled_from([None, "upper", "lower"])),
    )
    part = {None: A, "upper": sp.triu(A), "lower": sp.tril(A)}[triangle]
    factor = kv.cho_factor(draw(st.sampled_from([*FORMS.values()]))(part), beta, triangle=triangle)
    if draw(st.booleans()):
        factor = pickle.loads(pickle.dumps(factor))
    return factor, A.toarray() + beta * np.eye(A.shape[0]), A


PRECISIONS = st.sampled_from([{"f": "dd", "c": "DD"}, {"f": "df", "c": "DF"}])


@given(factored())
def test_the_factor_is_lapacks_in_its_own_order(found):
    factor, whole, A = found
    L, perm = factor.L, factor.perm
    assert L.dtype == A.dtype and (isinstance(L, np.ndarray) or L.format == "csc")
    near(L, np.linalg.cholesky(whole[perm][:, perm]), A.dtype)
    assert not dense(L).diagonal().imag.any()
    assert factor.logdet() == pytest.approx(
        np.linalg.slogdet(whole)[1], abs=3e4 * float(np.finfo(A.dtype).eps)
    )


@given(factored(), st.sampled_from([(), (1,), (3,), (17,)]), st.sampled_from([float, complex]))
def test_each_system_is_solved(found, columns, dtype):
    factor, whole, A = found
    b, L = noise((len(whole), *columns), 1, dtype), dense(factor.L)
    for system, matrix in {"A": whole, "L": L, "Lt": L.conj().T}.items():
        x = factor.solve(b, system)
        assert x.dtype == np.result_type(A.dtype, dtype)
        near(x, np.linalg.solve(matrix, b), A.dtype)


@given(factored())
def test_entries_of_the_inverse(found):
    factor, whole, A = found
    inverse, selected = np.linalg.inv(whole), factor.inv_selected()
    near(factor.inv_diagonal(), inverse.diagonal().real, A.dtype)
    near(
        selected,
        inverse if isinstance(factor.L, np.ndarray) else inverse * (A != 0).toarray(),
        A.dtype,
    )
    assert selected.dtype == A.dtype and not (selected != selected.conj().T).nnz


@pytest.mark.parametrize(
    "A",
    [kv.gallery.poisson(14, 14, 14), hermitian(np.geomspace(1, 50, 700), dtype=complex)],
    ids=["solid", "dense"],
)
def test_large_fronts_give_the_same_bits_on_any_number_of_threads(A):
    one, three = (kv.cho_factor(A, threads=threads) for threads in (1, 3))
    inverse = np.linalg.inv(dense(A))
    near(one.inv_selected(), inverse * (dense(A) != 0))
    near(one.inv_diagonal(), inverse.diagonal().real)
    assert_array_equal(one.inv_selected().data, three.inv_selected().data)
    assert_array_equal(one.sample(3, 0), three.sample(3, 0))
    near(one.solve(one.solve(np.ones(A.shape[0]), "L"), "Lt"), inverse.sum(axis=1)[one.perm])


@given(factored(40))
def test_samples_have_the_inverse_as_their_covariance(found):
    factor, whole, A = found
    n, count = len(whole), 4000
    draws = factor.sample(count, np.random.default_rng(0))
    assert draws.shape == (count, n) and draws.dtype == A.dtype
    white = draws @ np.linalg.cholesky(whole).conj()
    assert abs(white.T @ white.conj() / count - np.eye(n)).max() < 7 / count**0.5
    assert A.dtype.kind == "f" or abs(white.T @ white / count).max() < 7 / count**0.5


def test_the_shapes_and_seeds_of_samples():
    factor = kv.cho_factor(kv.gallery.poisson(5))
    assert [factor.sample(k).shape for k in (None, 0, 2, (3, 2))] == [
        (5,),
        (0, 5),
        (2, 5),
        (3, 2, 5),
    ]
    assert_array_equal(factor.sample(2, 7), factor.sample(2, np.random.default_rng(7)))
    assert (factor.sample() != factor.sample()).all()


def test_sparse_columns_and_an_empty_matrix():
    A = kv.gallery.poisson(7, 7)
    near(
        kv.cho_factor(A).solve(sp.eye_array(49, 3, format="csc")), np.linalg.inv(A.toarray())[:, :3]
    )
    for empty in (np.zeros((0, 0)), sp.csr_array((0, 0))):
        factor = kv.cho_factor(empty)
        assert factor.logdet() == 0 and factor.L.shape == factor.inv_selected().shape == (0, 0)
        assert (
            factor.solve([]).shape == factor.inv_diagonal().shape == factor.sample().shape == (0,)
        )


def test_beta_fills_a_diagonal_that_is_not_stored():
    A = sp.csr_array(sp.diags_array([np.ones(99), np.ones(99)], offsets=[-1, 1]))
    factor, inverse = kv.cho_factor(A, 3), np.linalg.inv(A.toarray() + 3 * np.eye(100))
    near(factor.inv_diagonal(), inverse.diagonal())
    near(factor.inv_selected(), inverse * A.toarray())


@given(patterned(200), st.sampled_from(["same", "fewer", "more", "dense"]))
def test_factorize_takes_new_values_and_leaves_a_copy_alone(A, change):
    n, factor = A.shape[0], kv.cho_factor(A)
    twin, link = factor.copy(), sp.coo_array(([1.0, -1.0], ([0, n - 1], [0, 0])), shape=(n, 1))
    fewer = A.multiply(abs(A) > 0.2)
    new = {"same": 3 * A, "fewer": fewer, "more": A + link @ link.T, "dense": A.toarray()}[change]
    factor.factorize(new, 0.5)
    whole = dense(new) + 0.5 * np.eye(n)
    near(factor.L, np.linalg.cholesky(whole[factor.perm][:, factor.perm]))
    near(
        factor.inv_selected(), np.linalg.inv(whole) * (1 if change == "dense" else dense(new) != 0)
    )
    near(twin.solve(np.ones(n)), np.linalg.solve(A.toarray(), np.ones(n)))
    assert change != "same" or (factor.perm == twin.perm).all()


def test_a_refused_matrix_leaves_the_old_factor_and_the_factor_does_not_borrow():
    A = kv.gallery.poisson(40, 40)
    factor, b = kv.cho_factor(A), np.ones(1600)
    x = factor.solve(b)
    for bad in (A - sp.eye_array(1600), A * np.nan, sp.triu(A), A[:9, :9]):
        with pytest.raises((ValueError, np.linalg.LinAlgError)):
            factor.factorize(bad)
    selected, A.data[:], A.indices[:] = factor.inv_selected(), 0, 0
    assert_array_equal(factor.solve(b), x)
    assert not (factor.inv_selected() != selected).nnz


def test_a_pickle_gives_the_same_bits_in_another_process(tmp_path):
    A = kv.gallery.poisson(60, 60)
    factor = kv.cho_factor(sp.triu(A), triangle="upper")
    (path := tmp_path / "factor").write_bytes(pickle.dumps(factor))
    code = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).solve([1] * 3600).sum())"
    assert float(python(code)) == factor.solve(np.ones(3600)).sum()
    loaded = copy.deepcopy(factor)
    loaded.factorize(sp.triu(2 * A))
    assert loaded.logdet() == pytest.approx(factor.logdet() + 3600 * np.log(2))


def test_threads_share_a_factor():
    factor, B = kv.cho_factor(kv.gallery.poisson(80, 80)), noise((12, 6400))
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(factor.solve, B)), [factor.solve(b) for b in B])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A: kv.cho_factor(A[:3]), ValueError, "square"),
        (lambda A: kv.cho_factor(A * np.nan), ValueError, r"A\[0, 0\] is NaN"),
        (lambda A: kv.cho_factor(A, np.inf), ValueError, "beta"),
        (lambda A: kv.cho_factor(A, 1j), TypeError, "beta"),
        (lambda A: kv.cho_factor(sp.tril(A)), kv.NotSymmetricError, "triangle='lower'"),
        (lambda A: kv.cho_factor(linalg.aslinearoperator(A)), TypeError, "entries"),
        (lambda A: kv.cho_factor(A, factor_budget=1e4), MemoryError, "factor_budget"),
        (lambda A: kv.cho_factor(A.toarray(), factor_budget=1e6), MemoryError, "factor_budget"),
        (lambda A: kv.cho_factor(A, -1), kv.NotPositiveDefiniteError, r"A \+ beta I"),
        (lambda A: kv.cho_factor(A).solve(np.ones(3)), ValueError, r"shape \(1600,\)"),
        (lambda A: kv.cho_factor(A).solve(np.full(1600, np.nan)), ValueError, r"b\[0\] is NaN"),
        (lambda A: kv.cho_factor(A).solve(np.ones(1600), "U"), ValueError, "system"),
        (lambda A: kv.cho_factor(A * 1e-300).solve(np.full(1600, 1e300)), ValueError, "overflows"),
        (lambda A: kv.cho_factor(A * 1e-310).inv_diagonal(), ValueError, "overflows"),
        (lambda A: kv.cho_factor(A).sample(-1), ValueError, "size"),
        (lambda A: kv.cho_factor(A).sample(10**12), MemoryError, "samples"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(kv.gallery.poisson(40, 40))


BAD_BLOCKS = {
    "diagonal": [[-1.0]],
    "indefinite": [[1.0, 2], [2, 1]],
    "floating": (graph_laplacian(7, 6) * 0.1).toarray(),
}


@pytest.mark.parametrize("block", BAD_BLOCKS)
@given(patterned(100), st.sampled_from([*FORMS.values()]))
def test_the_index_names_an_unknown_of_the_part_that_is_not_definite(block, A, form):
    whole = sp.block_diag([A, BAD_BLOCKS[block]], format="csr")
    order = np.random.default_rng(0).permutation(whole.shape[0])
    whole = form(whole[order][:, order])
    for call in (kv.cho_factor, lambda A: kv.Solver(A).logdet()):
        with pytest.raises(kv.NotPositiveDefiniteError) as caught:
            call(whole)
        assert order[pickle.loads(pickle.dumps(caught.value)).index] >= A.shape[0]


def test_a_solve_names_an_index_too_unless_it_blames_the_preconditioner():
    with pytest.raises(kv.NotPositiveDefiniteError) as caught:
        kv.solve(
            sp.block_diag([np.eye(3), BAD_BLOCKS["indefinite"]]), [0, 0, 0, 1, -1], method="cg"
        )
    assert caught.value.index in (3, 4)
    with pytest.raises(kv.NotPositiveDefiniteError) as caught:
        kv.solve(np.eye(3), np.ones(3), preconditioner=-np.eye(3))
    assert caught.value.index is None


def pseudo_logdet(A, dimension):
    return np.log(np.linalg.eigvalsh(dense(A))[dimension:]).sum()


@pytest.mark.parametrize("options", [{}, {"preconditioner": "cholesky"}, {"method": "cg"}])
@pytest.mark.parametrize("form", FORMS.values())
def test_the_pseudo_determinant_leaves_out_the_constants(form, options):
    parts = [graph_laplacian(9, 8), 3 * graph_laplacian(5), kv.gallery.poisson(4), [[0.0]]]
    A = sp.block_diag(parts if "method" not in options else parts[:-1], format="csr")
    solver, dimension = kv.Solver(form(A), **options), 2 + ("method" not in options)
    assert solver.logdet(pseudo=True) == pytest.approx(pseudo_logdet(A, dimension))
    with pytest.raises(kv.NotPositiveDefiniteError, match="pseudo=True"):
        solver.logdet()


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_pseudo_determinant_needs_the_whole_null_space(dtype):
    second, t = (
        sp.diags_array([1, -2, 1], offsets=[0, 1, 2], shape=(28, 30), dtype=dtype),
        np.arange(30),
    )
    turn = sp.diags_array(np.exp(1j * t) if dtype is complex else np.ones(30))
    A, null = turn @ second.T @ second @ turn.conj(), turn @ np.c_[1 + t, t]
    assert kv.Solver(A, nullspace=null).logdet(pseudo=True) == pytest.approx(pseudo_logdet(A, 2))
    with pytest.raises(kv.NotPositiveDefiniteError):
        kv.Solver(A, nullspace=null[:, 0] - null[:, 1]).logdet(pseudo=True)
    definite = kv.Solver(A + sp.eye_array(30))
    assert definite.logdet(pseudo=True) == definite.logdet()


def test_the_inverse_operator_gives_eigsh_the_right_eigenvalue_where_the_preconditioner_does_not():
    A, lowest = kv.gallery.poisson(20, 20, 20), 12 * np.sin(np.pi / 42) ** 2
    solver, start = kv.Solver(A, preconditioner="amg"), np.ones(8000)
    right, wrong = (
        linalg.eigsh(A, 1, sigma=0, OPinv=inverse, v0=start, tol=1e-8)[0][0]
        for inverse in (solver.as_inverse(), solver.as_preconditioner())
    )
    assert right == pytest.approx(lowest, rel=1e-7) and wrong != pytest.approx(lowest, rel=1e-3)


def test_the_inverse_operator_takes_columns_and_follows_an_update():
    A, B = hermitian(np.arange(1.0, 7), dtype=complex), noise((6, 2))
    inverse = (solver := kv.Solver(A)).as_inverse(rtol=1e-13)
    solver.update(2 * A)
    for operator in (inverse, inverse.H, pickle.loads(pickle.dumps(inverse))):
        near(operator @ B, np.linalg.solve(2 * A, B))
    with pytest.raises(kv.NotSymmetricError, match="adjoint"):
        kv.Solver([[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]]).as_inverse().rmatvec(np.ones(3))


@pytest.mark.parametrize("make", [kv.cho_factor, lambda A: kv.Solver(A, preconditioner="cholesky")])
def test_an_old_factor_preconditions_a_change_of_rank_two_in_three_steps(make):
    A, b = kv.gallery.poisson(50, 50), noise(2500)
    old, new = make(A), A + sp.diags_array(5.0 * np.isin(np.arange(2500), [7, 1300]))
    run = kv.solve(new, b, method="cg", preconditioner=old)
    assert run.converged and run.iterations == 3
    assert kv.scipy.cg(new, b, M=old, maxiter=3)[1] == 0


@pytest.mark.parametrize(
    "b",
    [
        noise(900),
        noise((900, 1)),
        noise((900, 2)),
        sp.eye_array(900, 2, format="csc"),
        sp.eye(900, 1, format="csc"),
    ],
)
def test_spsolve_returns_what_scipys_does(b):
    A = kv.gallery.poisson(30, 30).tocsc()
    ours, theirs = kv.scipy.spsolve(A, b), linalg.spsolve(A, b)
    assert type(ours) is type(theirs) and ours.shape == theirs.shape
    near(ours, dense(theirs))


def test_factorized_keeps_a_copy():
    A, b = kv.gallery.poisson(30, 30), noise(900)
    solve, wanted = kv.scipy.factorized(A), scipy.linalg.solve(A.toarray(), b)
    A.data[:] = 0
    near(solve(b), wanted)


@pytest.mark.parametrize("reach", [3, 30, 1000])
def test_the_inverse_is_right_where_many_branches_hang_from_a_chain_of_small_fronts(reach):
    n, rng = 30_000, np.random.default_rng(reach)
    later = np.r_[np.arange(1, n), rng.integers(1, n, n // 4)]
    earlier = np.maximum(later - rng.integers(1, reach + 1, len(later)), 0)
    # Long links keep it from being a band.
    earlier[-20:] = rng.integers(0, later[-20:])
    edges = sp.coo_array((np.ones(len(later)), (later, earlier)), shape=(n, n))
    edges = edges + edges.T
    A = sp.csr_array(sp.diags_array(edges.sum(axis=1) + 0.01) - edges)
    factor, some = kv.cho_factor(A), rng.choice(n, 200, replace=False)
    columns = factor.solve(sp.eye_array(n, format="csc")[:, some].toarray())
    assert np.allclose(factor.inv_diagonal()[some], columns[some, range(200)], rtol=1e-10, atol=0)
    selected = sp.coo_array(sp.csc_array(factor.inv_selected())[:, some])
    assert np.allclose(selected.data, columns[selected.row, selected.col], rtol=1e-10, atol=0)
