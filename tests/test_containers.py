"""Containers that people really bring, and ones that nobody should."""

import contextlib
import copy
import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, spsolve
from scipy.sparse.linalg import norm as sparse_norm

import kantorovich as kv
from kantorovich.scipy import cg
from reference import DTYPES, LAYOUTS, hermitian, noise, quiet

A, B = kv.gallery.poisson(4, 3), np.arange(12.0)
X = np.linalg.solve(A.toarray(), B)


def length(v):
    """The 2-norm. It forms no squares, which could leave the range where longdouble is double."""
    return np.hypot.reduce(abs(v), axis=None, initial=0)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format_gives_the_same_answer(kind, form):
    assert_allclose(kv.solve(getattr(sp, f"{form}_{kind}")(A), B).x, X)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("preconditioner", ["auto", "ic", "amg", "fsai", "cholesky"])
def test_unsorted_duplicate_and_zero_entries_are_left_as_they_were(index, preconditioner):
    columns = np.tile(np.r_[11:-1:-1], (12, 2))
    messy = sp.csr_array(
        (
            np.take_along_axis(A.toarray(), columns, 1).ravel() / 2,
            columns.ravel(),
            np.arange(13) * 24,
        )
    )
    messy.indices, messy.indptr = messy.indices.astype(index), messy.indptr.astype(index)
    before = copy.deepcopy(messy)
    assert_allclose(kv.solve(messy, B, preconditioner=preconditioner, rtol=1e-12).x, X)
    assert all(
        (getattr(messy, n) == getattr(before, n)).all() for n in ("data", "indices", "indptr")
    )


class Wrapped:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


FORMS = [
    np.ndarray.tolist,
    Wrapped,
    unaligned,
    lambda a: a.astype(int),
    lambda a: a.astype(object),
    lambda a: a.astype(">f8"),
    lambda a: np.frombuffer(a.tobytes()).reshape(a.shape),
    lambda a: a.repeat(2, axis=0)[::2],
    lambda a: a[::-1].copy()[::-1],
    lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a),
    lambda a: a.view(np.matrix) if a.ndim == 2 else a,
]


@pytest.mark.parametrize("form", FORMS)
def test_anything_array_like_gives_the_same_answer(form):
    assert_allclose(kv.solve(form(A.toarray()), form(B), form(B), rtol=1e-12).x, X)


def test_booleans_and_memory_maps_are_read(tmp_path):
    assert (kv.solve(np.eye(2, dtype=bool), [True, False]).x == [1, 0]).all()
    np.save(tmp_path / "A.npy", A.toarray())
    assert_allclose(kv.solve(np.load(tmp_path / "A.npy", mmap_mode="r"), B).x, X)


@pytest.mark.parametrize(
    "method", ["auto", "cg", "fixed_step", "jacobi", "sor", "conjugate_directions"]
)
@pytest.mark.parametrize("n", [0, 1, 3])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (4,)])
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_x_has_the_shape_of_b(method, n, columns, layout):
    b = noise((n, *columns))
    for stop in ("residual", "error"):
        x = kv.solve(layout(2 * np.eye(n)), layout(b) if columns else b, method=method, stop=stop).x
        assert x.shape == b.shape
        assert_allclose(x, b / 2, rtol=1e-7)


@pytest.mark.parametrize("one", [*DTYPES, np.int64])
@pytest.mark.parametrize("other", DTYPES)
def test_types_promote_as_in_numpy(one, other):
    for x in (
        kv.solve(A.astype(one), B.astype(other)).x,
        kv.Solver(A.astype(one)).solve(B.astype(other)).x,
    ):
        assert x.dtype == np.result_type(one, other)
        assert_allclose(x, X, rtol=1e-3)


def test_a_function_may_reuse_its_buffer_spoil_its_argument_or_solve():
    buffer = np.empty(12)

    def rude(v):
        buffer[:] = kv.solve(np.eye(12), A @ v).x
        v[:] = np.nan
        return buffer

    assert_allclose(kv.solve(rude, B).x, X)
    assert_allclose(kv.Solver(rude).solve(B).x, X)
    assert_allclose(
        kv.solve(LinearOperator((12, 12), rude, dtype=float), np.c_[B, B]).x, np.c_[X, X]
    )


@pytest.mark.parametrize("role", ["A", "preconditioner", "callback"])
def test_a_functions_exception_arrives_as_it_was(role):
    error = KeyError("mine")

    def fail(_):
        raise error

    with pytest.raises(KeyError) as caught:
        kv.solve(**{"A": A, "b": B, role: fail})
    assert caught.value is error


@pytest.mark.parametrize(
    ("array", "at", "value", "cause"),
    [
        ("indices", 7, 10**6, "out of range"),
        ("indices", 7, -1, "out of range"),
        ("indptr", 5, 2, "indptr"),
        ("indptr", -1, 10**6, "indptr"),
        ("data", 0, 9.0, "update"),
    ],
)
def test_damaged_arrays_raise_before_during_and_after_set_up(array, at, value, cause):
    matrix = kv.gallery.poisson(40, 40)
    solver = kv.Solver(matrix)

    def damage(_):
        getattr(matrix, array)[at] = value

    with pytest.raises(ValueError) if array != "data" else contextlib.nullcontext():
        quiet(matrix, noise(1600), method="cg", callback=damage)
    with pytest.raises(ValueError, match=cause):
        solver.solve(np.ones(1600))
    if array != "data":
        with pytest.raises(ValueError, match=cause):
            kv.solve(matrix, np.ones(1600))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": "text"}, "must hold numbers"),
        ({"A": [[1, 2], [3]]}, "rectangular"),
        ({"A": lambda v: v[:3]}, "returned shape"),
        ({"A": lambda v: v, "preconditioner": "amg"}, "needs the entries"),
        ({"b": B[:5]}, r"b must have shape \(12,\)"),
        ({"b": np.ma.masked_equal(B, 3)}, "masked"),
        ({"x0": np.ones((12, 2))}, "x0 must have the shape"),
        ({"method": "newton"}, "steepest_descent"),
        ({"method": "sor", "preconditioner": "ic"}, "takes no preconditioner"),
        ({"preconditioner": np.eye(3)}, "the preconditioner must have shape"),
        ({"rtol": -1}, "rtol"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"threads": 0}, "threads"),
        ({"stop": "soon"}, "stop"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        kv.solve(**{"A": A, "b": B} | change)


@st.composite
def hostile(draw):
    n = draw(st.integers(0, 5))
    types = st.sampled_from([*DTYPES, np.float16, np.int8, np.uint64, bool, ">f8", "U1"])
    wild = arrays.arrays(types, arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3))
    matrix = draw(arrays.arrays(draw(st.sampled_from(DTYPES)), (n, n)))
    with np.errstate(all="ignore"):
        if draw(st.integers(0, 4)):
            matrix = np.nan_to_num(matrix / 2 + matrix.conj().T / 2)
            np.fill_diagonal(matrix, draw(st.sampled_from([1, 1.5])) * abs(matrix).sum(axis=1))
    if form := draw(st.sampled_from([None, None, "csr", "csc", "coo", "bsr"])):
        matrix = sp.csr_array(matrix).asformat(form)
        if draw(st.integers(0, 2)) == 0:
            name = draw(
                st.sampled_from(
                    ["row", "col", "data"] if form == "coo" else ["indices", "indptr", "data"]
                )
            )
            array = getattr(matrix, name)
            if array.size and draw(st.booleans()):
                array.flat[draw(st.integers(0, array.size - 1))] = draw(st.integers(-3, 9))
            else:
                setattr(matrix, name, array[1:])
    vectors = st.one_of(
        arrays.arrays(float, n), arrays.arrays(float, n, elements=st.floats(-9, 9)), wild
    )
    return draw(wild) if draw(st.integers(0, 9)) == 0 else matrix, draw(vectors), draw(vectors)


CALLS = [
    *(
        lambda A, b, x, m=m: kv.solve(A, b, x, method=m, maxiter=50)
        for m in kv._inputs.options.METHODS
    ),
    *(
        lambda A, b, x, p=p: kv.solve(A, b, preconditioner=p)
        for p in kv._inputs.options.PRECONDITIONERS
    ),
    lambda A, b, x: kv.solve(A, b, stop="error"),
    lambda A, b, x: kv.solve(A, b, nullspace=x),
    lambda A, b, x: kv.solve(A, b, preconditioner=kv.AMG(x)),
    lambda A, b, x: kv.solve(A, b, method=kv.SOR(ordering="multicolor"), maxiter=50),
    lambda A, b, x: kv.Solver(A).solve(b),
    lambda A, b, x: kv.Solver(A).as_preconditioner() @ b,
    lambda A, b, x: kv.check(A, b, [x, x]),
    lambda A, b, x: kv.spectrum(A, prove=True),
    lambda A, b, x: kv.Quadratic(A, b).orthogonalize(x),
    lambda A, b, x: kv.Quadratic(A, b).a_gradient(x),
    lambda A, b, x: kv.Quadratic(A, b).sphere(x),
    lambda A, b, x: kv.minimize(lambda v: v @ v, x, lambda v: b, maxiter=5),
    lambda A, b, x: kv.theory.kantorovich_ratio(A, b),
    lambda A, b, x: kv.theory.worst_start(A, b),
    lambda A, b, x: kv.theory.spectral_radius(A, "gauss_seidel"),
    lambda A, b, x: kv.theory.optimal_omega(A),
    lambda A, b, x: kv.spectrum(A, preconditioner="jacobi"),
    lambda A, b, x: kv.theory.rate(x),
    lambda A, b, x: kv.gallery.with_spectrum(x),
    kv.certify,
    cg,
]


@settings(max_examples=settings().max_examples * 6)
@given(hostile())
def test_anything_ends_in_a_right_answer_or_a_clean_exception(case):
    matrix, b, x0 = case
    for call in CALLS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = call(*case)
            except (ValueError, TypeError) as error:
                assert "internal check" not in str(error)
                continue
        if (
            isinstance(found, kv.Result)
            and found.converged
            and not found.certificate
            and found.setup_seconds
        ):
            dense = (matrix.toarray() if sp.issparse(matrix) else matrix).astype(np.clongdouble)
            x, rhs = found.x.astype(np.clongdouble), b.astype(np.clongdouble)
            tiny = np.finfo(found.x.dtype).smallest_subnormal * 8
            # Where b is zero, the rule is relative to the first residual.
            reference = length(rhs) or (x.any() and length(dense @ x0.astype(np.clongdouble)))
            assert (
                length(rhs - dense @ x)
                <= 1.01e-5 * reference + 1e-15 * length(abs(dense) @ abs(x)) + tiny
            )


def test_the_sparse_arrays_of_other_libraries_are_converted_without_densifying():
    jax, sparse = pytest.importorskip("jax.experimental.sparse"), pytest.importorskip("sparse")
    large = sp.coo_array(kv.gallery.poisson(100_000) + sp.eye_array(100_000), dtype=np.float32)
    b = noise(100_000)
    for convert in (
        jax.BCOO.from_scipy_sparse,
        jax.BCSR.from_scipy_sparse,
        sparse.COO,
        sparse.GCXS,
    ):
        assert (kv.solve(convert(large), b).x == kv.solve(large, b).x).all()
    assert_allclose(
        kv.solve(jax.BCOO.fromdense(A.toarray(), nse=99), jax.BCOO.fromdense(B)).x, X, 1e-4
    )
    with pytest.raises(ValueError, match="fill value"):
        kv.solve(sparse.COO(large) + 1, b)


@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array]
)
@pytest.mark.parametrize("triangle", ["upper", "lower"])
def test_one_stored_triangle_is_named_and_then_stands_for_the_whole(layout, triangle):
    whole = hermitian(np.geomspace(1, 9, 12), dtype=complex)
    kept = np.tri(12, dtype=bool) if triangle == "lower" else np.tri(12, dtype=bool).T
    with pytest.raises(kv.NotSymmetricError, match=f"triangle='{triangle}'$"):
        kv.solve(layout(whole * kept), B)
    half, told = layout(np.where(kept, whole, np.nan)), {"triangle": triangle}
    run = kv.solve(half, B, keep_iterates=True, **told)
    assert_allclose(run.x, np.linalg.solve(whole, B), atol=1e-6)
    assert kv.certify(half, B, run.x, **told).error == pytest.approx(
        kv.certify(whole, B, run.x).error, rel=1e-2
    )
    assert kv.Solver(half, **told).solve(B).converged
    assert kv.check(half, B, run, **told).verdict == "holds"
    assert kv.spectrum(half, **told).condition == pytest.approx(9)
    assert kv.Quadratic(half, B, **told).norm(B) == pytest.approx(kv.Quadratic(whole, B).norm(B))


@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_a_triangle_is_told_from_an_identity_row_by_one_coupling_of_the_rest(layout):
    A = 20 * np.eye(12)
    A[:-1, -1] = 1
    with pytest.raises(kv.NotSymmetricError, match=r"triangle='upper'$"):
        kv.solve(layout(A), B)
    A[9, 10] = A[10, 9] = 1
    assert_allclose(kv.solve(layout(A), B).x, np.linalg.solve(A, B), atol=1e-9)


def test_other_libraries_keywords_are_pointed_to_ours():
    for call in (kv.solve, cg, lambda A, b, **k: kv.Solver(A).solve(b, **k)):
        with pytest.raises(TypeError, match="called 'rtol'"):
            call(A, B, tol=1e-6)
    with pytest.raises(TypeError, match="called 'preconditioner'"):
        kv.solve(A, B, M=A)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_solver_watches_the_arrays_that_it_uses_and_those_that_the_caller_holds(form, dtype):
    for replaced in (False, True):
        matrix = A.astype(dtype).asformat(form, copy=True)
        solver, old = kv.Solver(matrix), matrix.data
        matrix.data = old.copy() if replaced else old
        assert solver.solve(B, stop="error").converged
        old *= 2
        if replaced and form not in ("csr", "csc"):
            assert_allclose(solver.solve(B).x, X)
            continue
        for call in (solver.solve, lambda b, s=solver: s.certify(b, X)):
            with pytest.raises(ValueError, match="changed in place"):
                call(B)


def test_no_certificate_outlives_a_change_made_during_the_solve():
    matrix = A.copy()

    def change(_):
        matrix.data[0] += 1e-3

    with pytest.raises(ValueError, match="changed in place"):
        quiet(matrix, B, stop="error", callback=change)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_short_way_gives_what_the_long_way_does(layout):
    A, b = layout(kv.gallery.poisson(6, 5).toarray()), noise(30)
    short, long = kv.solve(A, b), kv.solve(A, b, atol=0)
    for field in dataclasses.fields(short):
        if not field.name.endswith(("seconds", "history")):
            assert np.array_equal(getattr(short, field.name), getattr(long, field.name))
    assert str(short.table()) == str(long.table())
    shifted = np.frombuffer(b"\0" + b.tobytes(), offset=1)
    for side in (shifted, np.c_[b, b][:, 0]):
        assert (kv.solve(A, side).x == short.x).all()
    with pytest.raises(ValueError, match=r"b\[0\] is NaN"):
        kv.solve(A, b * np.nan)


@pytest.mark.parametrize(
    "touch", [lambda A: A.sum(), abs, sparse_norm, lambda A: spsolve(A, A[[0]].T)]
)
@pytest.mark.parametrize("triangle", [None, "lower"])
@pytest.mark.parametrize("kind", ["unsorted", "repeated", "coordinates"])
def test_a_solver_lets_scipy_tidy_its_matrix_but_not_change_it(touch, triangle, kind):
    P, b = kv.gallery.poisson(9, 9) / 7, np.ones(81)
    A = P @ P
    if kind != "unsorted":
        parts = np.outer(A.data, [0.1, 0.7, 0.2]).ravel()
        A = sp.csr_array((parts, A.indices.repeat(3), 3 * A.indptr))
    A = A.tocoo() if kind == "coordinates" else A
    solver = kv.Solver(A, triangle=triangle)
    before = solver.solve(b).x
    A.sum_duplicates() if kind == "coordinates" else touch(A)
    if not A.has_canonical_format:
        pytest.skip("this version of SciPy leaves the matrix as it is")
    assert np.allclose(solver.solve(b, stop="error").x, before, rtol=1e-7)
    solver.update(A := P @ P)
    A.sort_indices()
    A.data[0] *= 1 + 1e-9
    with pytest.raises(ValueError, match="changed in place"):
        solver.solve(b)
