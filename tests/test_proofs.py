"""Certificates against exact rational arithmetic, and the same attacks on weakened proofs."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import kantorovich as kv
import workloads
from kantorovich._inputs.operators import Stored
from kantorovich._proof import cholesky, enclosure, rounding
from reference import (
    DTYPES,
    LAYOUTS,
    eliminate,
    graph_laplacian,
    hermitian,
    noise,
    norm,
    quiet,
    rational,
)


def is_true(certificate, A, b, x):
    """Whether each bound holds exactly."""
    matrix = rational(A)
    solution = eliminate(matrix, rational(b))
    if solution is None:
        return not certificate.proved
    e = rational(x) - solution
    squares = (e * e).reshape(len(b), -1).sum(axis=1)
    pairs = [
        (certificate.error, sum(squares)),
        (certificate.energy_error, e @ matrix @ e),
        (certificate.max_error, max(squares)),
    ]
    return all(
        (low == 0 or Fraction(low) ** 2 <= exact)
        and (high == np.inf or exact <= Fraction(high) ** 2)
        for (low, high), exact in pairs
    )


def is_tight(certificate):
    return certificate.proved and all(
        high <= 2 * low
        for low, high in (certificate.error, certificate.energy_error, certificate.max_error)
    )


def attack(seed, least, dtype=float, network=False, asymmetric=False, error=1e-9):
    """A small system whose least eigenvalue is `least`, and an x whose error hides along it."""
    n = 2 + seed % 4
    A = hermitian(np.r_[least, np.linspace(0.3, 1, n - 1)], seed, np.result_type(dtype, float))
    if network:
        A = A - np.diag(A.diagonal())
        A = np.diag(abs(A).sum(axis=1) + least) - (A if A.dtype.kind == "c" else abs(A))
    x, hidden = noise(n, seed, dtype), np.linalg.eigh(A)[1][:, 0]
    A = (A * (1 + asymmetric * np.finfo(dtype).eps * noise((n, n), seed + 1))).astype(dtype)
    return A, A @ x, (x + error * hidden).astype(dtype)


ERRORS = st.sampled_from([0, 1e-15, 1e-9, 1e-3, 10])


@settings(max_examples=settings().max_examples * 8)
@given(
    st.builds(
        attack,
        st.integers(0, 10**6),
        st.sampled_from([1e-3, 1e-12, 1e-14, 1e-15, 1e-16, 0, -1e-16, -1e-15]),
        st.sampled_from(DTYPES),
        st.booleans(),
        st.booleans(),
        ERRORS,
    ),
    st.sampled_from(LAYOUTS),
    st.sampled_from(
        [
            (0, 0),
            (0, 0),
            (1000, 0),
            (-1000, 0),
            (0, -1040),
            (0, 1000),
            (-1030, 500),
            (500, 510),
            (-530, -530),
        ]
    ),
)
def test_no_certificate_is_false(case, layout, exponents):
    A, b, x = case
    if np.finfo(A.dtype).bits == 64:
        s, t = (2.0**k for k in exponents)
        A, b, x = A * s, b * (s * t), x * t
    try:
        certificate = kv.certify(layout(A), b, x)
    except (kv.NotPositiveDefiniteError, kv.NotSymmetricError):
        return
    assert is_true(certificate, A, b, x)


@settings(max_examples=settings().max_examples * 3)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1e-1, 1e-4]),
    st.sampled_from(DTYPES),
    st.booleans(),
    st.booleans(),
    ERRORS,
    st.booleans(),
)
def test_a_reasonable_system_is_certified_within_a_factor_of_two(
    seed, least, dtype, network, asymmetric, error, rescale
):
    A, b, x = attack(seed, least, dtype, network, asymmetric, error)
    if rescale:
        s = (2.0 ** np.random.default_rng(seed).integers(-20, 20, len(b))).astype(dtype)
        A, b, x = s[:, None] * A * s, s * b, x / s
    certificate = kv.certify(A, b, x)
    assert is_tight(certificate) and is_true(certificate, A, b, x)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1e-2, 1e-9, 1e-14, 1e-16, -1e-16]),
    st.sampled_from([float, complex]),
    st.booleans(),
    st.booleans(),
)
def test_no_enclosure_of_the_spectrum_is_false(seed, least, dtype, network, asymmetric):
    A = attack(seed, least, dtype, network, asymmetric)[0]
    matrix = rational(A)

    def definite(sign, shift):
        shifted = sign * (
            (matrix + matrix.T) / 2 - Fraction(shift) * np.eye(len(matrix), dtype=int)
        )
        return eliminate(shifted, matrix[0]) is not None

    try:
        found = kv.spectrum(A, prove=True)
    except kv.NotPositiveDefiniteError:
        assert not definite(1, 0)
        return
    assert found.proved or least < 1e-10
    if found.proved:
        assert definite(1, found.smallest_bounds.lower) and not definite(
            1, found.smallest_bounds.upper
        )
        assert definite(-1, found.largest_bounds.upper) and not definite(
            -1, found.largest_bounds.lower
        )


def residuals_are_enclosed():
    for seed in range(60):
        A, b, x = attack(seed, 0.1, error=seed % 2)
        b, x = (v * 2.0 ** (-1030 * (seed % 3 == 0)) for v in (b, x))
        mid, radius = enclosure.of_matrix(Stored.made(A, A.dtype, 1))(b, [x])
        if (abs(rational(b) - rational(A) @ rational(x) - rational(mid)) > rational(radius)).any():
            return False
    return True


def sums_are_enclosed():
    for seed in range(20):
        u, v = noise((2, 50), seed)
        v -= u * (u @ v) / (u @ u)
        low, high = rounding.dot(u, v)
        if not Fraction(low) <= rational(u) @ rational(v) <= Fraction(high):
            return False
    return True


def roots_are_enclosed():
    return all(
        Fraction(low) ** 2 <= v <= Fraction(high) ** 2
        for v in range(2, 30)
        for low, high in [rounding.roots(v, v)]
    )


def moduli_are_bounded():
    parts = noise(40)
    return (
        rational(rounding.moduli_above(parts, True)) ** 2
        >= (rational(parts) ** 2).reshape(-1, 2).sum(axis=1)
    ).all()


def only_definite_matrices_pass():
    skewed = np.array([[1, 1 + 3e-9], [1 - 1e-9, 1]])
    for A in [skewed, skewed.T.copy(), *(attack(seed, -1e-17)[0] for seed in range(200))]:
        exact = rational(A)
        if (
            cholesky.is_definite(Stored.made(A, A.dtype, 1), 1e9)
            and eliminate(exact + exact.T, exact[0]) is None
        ):
            return False
    return True


WEAKENINGS = {
    "the radius of a residual": (
        residuals_are_enclosed,
        enclosure,
        "_finite",
        lambda mid, radius: (mid, 0 * radius),
    ),
    "the rounding of a sum": (sums_are_enclosed, rounding, "gamma", lambda count: 0.0),
    "rounding up": (roots_are_enclosed, rounding, "up", lambda value: value),
    "rounding down": (roots_are_enclosed, rounding, "down", lambda value: value),
    "rounding a vector up": (moduli_are_bounded, rounding, "inflated", lambda values: values),
    "the allowance for a factorisation": (
        only_definite_matrices_pass,
        cholesky,
        "allowance",
        lambda *_: 0.0,
    ),
    "its share for asymmetry": (only_definite_matrices_pass, cholesky, "asymmetry", lambda *_: 0.0),
}


@pytest.mark.parametrize("term", WEAKENINGS)
def test_an_attack_succeeds_only_when_a_rounding_term_is_taken_out(term, monkeypatch):
    withstands, *weakening = WEAKENINGS[term]
    assert withstands()
    monkeypatch.setattr(*weakening)
    assert not withstands()


def test_an_exact_answer_has_no_error():
    A, x = 0.1 * kv.gallery.poisson(30), np.ones(30)
    assert kv.certify(A, A @ x, x).error == (0, 0)


@pytest.mark.parametrize(
    "name", ["poisson2d", "porous3d", "anisotropic2d", "knn_graph", "fem_tets", "elasticity"]
)
def test_stopping_on_the_error_proves_the_digits(name):
    A = workloads.SPARSE[name](0.02)
    run = kv.solve(A, noise((A.shape[0], 2)), stop="error", rtol=1e-13)
    for column in run.columns:
        assert is_tight(column.certificate) and column.certificate.error.upper <= 1e-13 * norm(
            column.x
        )
        assert len(column.history.residual_norm) == column.iterations + 1
    assert run.certificate.proof == (
        "shifted Cholesky" if name in ("fem_tets", "elasticity") else "comparison matrix"
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_certificate_of_a_solve_is_that_of_its_x(dtype, sign):
    A, b, _ = attack(3, 1e-3, dtype)
    run = kv.solve(sign * A, sign * b, stop="error", rtol=4 * np.finfo(dtype).eps)
    assert run.x.dtype == dtype and is_true(run.certificate, A, b, run.x)
    assert quiet(A, b, stop="error", rtol=1e-30).status == "stagnated"


def test_a_stated_eigenvalue_is_named_and_tested():
    A, b = hermitian(np.geomspace(0.01, 1, 5)), noise(5)
    assert "smallest_eigenvalue" in kv.certify(aslinearoperator(A), b, b).proof
    run = kv.solve(aslinearoperator(A), b, stop="error", smallest_eigenvalue=0.009)
    assert "rests on the stated" in run.certificate.proof and is_true(run.certificate, A, b, run.x)
    with pytest.raises(ValueError, match="is false"):
        kv.certify(aslinearoperator(A), b, b, smallest_eigenvalue=0.5)
    kernel = workloads.gp_kernel(0.15)
    assert is_tight(
        kv.solve(kernel, noise(1200), stop="error", smallest_eigenvalue=0.0099).certificate
    )


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        (graph_laplacian(9, 9), {}, "singular"),
        (
            kv.gallery.poisson(9, 9) @ kv.gallery.poisson(9, 9),
            {"factor_budget": 100},
            "factor_budget",
        ),
    ],
)
def test_without_a_proof_nothing_is_claimed(A, options, cause):
    x = noise(81) - noise(81).mean()
    with pytest.warns(kv.ConvergenceWarning, match=cause):
        run = kv.solve(A, A @ x, stop="error", **options)
    assert not run.converged and not run.certificate.proved and run.certificate.error == (0, np.inf)
    assert norm(run.x - x) <= 2e-8 * norm(x)
    assert not kv.spectrum(A, prove=True, **options).proved


def test_a_solver_keeps_its_proof(monkeypatch):
    A, b = sp.csr_array(hermitian(np.geomspace(1, 1e3, 9))), noise(9)
    solver = kv.Solver(A)
    first = solver.certify(b, b)
    monkeypatch.delattr(cholesky, "prove")
    assert first.proof == "shifted Cholesky" and solver.certify(b, b) == first
