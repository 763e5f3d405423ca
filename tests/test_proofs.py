"""Certificates against exact rational arithmetic, and the same attacks on weakened proofs."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator

import kantorovich as kv
import workloads
from kantorovich._inputs.operators import Stored
from kantorovich._proof import cholesky, enclosure, laplacian, rounding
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


def least_norm(A, b):
    """The Laplacian that a certificate speaks of, and its solution of least norm for b."""
    matrix, label = rational(A), connected_components(A != 0)[1]
    projector = 0 * matrix
    for own in (np.flatnonzero(label == k) for k in set(label)):
        if (abs(A.sum(axis=1)) <= 1e-4 * A.diagonal())[own].all():
            matrix[own, own] -= matrix[own].sum(axis=1)
            projector[np.ix_(own, own)] = Fraction(1, len(own))
    return matrix, eliminate(matrix + projector, rational(b) - projector @ rational(b))


def is_true(certificate, A, b, x):
    """Whether each bound holds exactly."""
    if certificate.proved and "least norm" in certificate.proof:
        matrix, solution = least_norm(A, b)
    else:
        matrix, solution = rational(A), eliminate(rational(A), rational(b))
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


def network(seed, dtype=float, error=0.0):
    """A Laplacian of several components whose rows sum to zero only to rounding, with b and x."""
    rng, blocks = np.random.default_rng(seed), []
    for k, n in enumerate(rng.integers(2, 6, 1 + seed % 3)):
        weights = np.triu(10 ** rng.uniform(-3, 0, (n, n)), 1).astype(dtype)
        weights += weights.T
        blocks.append(np.diag(weights.sum(axis=1) + (k == 2)) - weights)
    order = rng.permutation(sum(map(len, blocks)))
    A = sp.block_diag(blocks).toarray()[np.ix_(order, order)].astype(dtype)
    b = A @ noise(len(A), seed, dtype)
    x = least_norm(A, b)[1].astype(float) + error * (1 + noise(len(A), seed + 1))
    return A, b, x.astype(dtype)


@settings(max_examples=settings().max_examples * 4)
@given(
    st.builds(network, st.integers(0, 10**6), st.sampled_from(DTYPES[:2]), ERRORS),
    st.sampled_from(LAYOUTS),
)
def test_no_certificate_about_a_laplacian_is_false(case, layout):
    A, b, x = case
    assert is_true(kv.certify(layout(A), b, x), A, b, x)


def test_each_component_of_a_laplacian_is_proved_and_the_claim_is_stated():
    A = sp.block_diag(
        [graph_laplacian(30, 30) / 3, kv.gallery.poisson(9), graph_laplacian(7)], "csr"
    )
    run = kv.solve(A, A @ noise(916), stop="error", rtol=1e-12)
    assert is_tight(run.certificate) and "least norm" in run.certificate.proof
    assert abs(run.x[:900].mean()) + abs(run.x[-7:].mean()) < 1e-13
    shifted = graph_laplacian(5) + 2.0**-51 * sp.eye_array(5)
    certificate = kv.certify(shifted, np.arange(5) - 2, np.ones(5))
    assert not (certificate.proved and "least norm" in certificate.proof)


def test_the_comparison_argument_does_not_depend_on_scaling():
    A, d = kv.gallery.poisson(60, 60), sp.diags_array(10 ** (2 * noise(3600)))
    run = kv.solve(d @ A @ d, d @ noise(3600, 1), stop="error", factor_budget=0)
    assert is_tight(run.certificate) and run.certificate.proof == "comparison matrix"


def test_the_reach_of_a_factorisation_is_set_by_the_condition_number():
    beam = kv.gallery.poisson(3000) @ kv.gallery.poisson(3000)
    assert is_tight(kv.solve(beam, np.ones(3000), stop="error").certificate)


def test_a_proof_needs_less_memory_than_its_factor():
    A = kv.gallery.poisson(90, 90) @ kv.gallery.poisson(90, 90)
    budget = 4 * cholesky.analyse(Stored.made(A, A.dtype, 1), np.inf).entries - 8
    run = kv.solve(A, noise(8100), stop="error", factor_budget=budget)
    assert is_tight(run.certificate) and run.preconditioner != "cholesky"


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("shape", [(40,), (9, 9), (60, 60), (9, 9, 9), None])
def test_the_growth_is_that_of_the_whole_factor(shape, keep):
    """It depends on the ordering, so it is bracketed by what holds for any."""
    A = kv.gallery.poisson(*shape) if shape else hermitian(np.geomspace(1, 2, 300)) + np.eye(300)
    matrix = Stored.made(A, A.dtype, 1)
    scale = matrix.native.equilibration(1)
    factor = cholesky.analyse(matrix, np.inf).factor(matrix.native, 0.0, keep, 1)
    assert factor.growth >= (scale * (abs(A) @ scale)).max() * (1 - 1e-12)
    if not shape:
        L = abs(np.linalg.cholesky(scale[:, None] * A * scale))
        assert factor.growth == pytest.approx((L @ L.sum(axis=0)).max(), rel=1e-12)


def laplacians_are_enclosed():
    return all(is_true(kv.certify(*case), *case) for case in map(network, range(40)))


def residuals_are_enclosed():
    for seed in range(60):
        A, b, x = attack(seed, 0.1, error=seed % 2)
        b, x = (v * 2.0 ** (-1030 * (seed % 3 == 0)) for v in (b, x))
        mid, radius = enclosure.of_matrix(Stored.made(A, A.dtype, 1))(b, [x])
        if (abs(rational(b) - rational(A) @ rational(x) - rational(mid)) > rational(radius)).any():
            return False
    return True


@pytest.mark.parametrize("n", [16, 50, 200])
@pytest.mark.parametrize("scale", [1, 2.0**-1000])
def test_long_rows_are_enclosed_without_exact_sums(n, scale):
    A, x = hermitian(np.geomspace(1, 9, n)), noise(n) * scale
    terms = [x, np.linalg.solve(A, (rational(A @ x) - rational(A) @ rational(x)).astype(float))]
    mid, radius = enclosure.of_matrix(Stored.made(A, A.dtype, 1))(A @ x, terms, False)
    gap = abs(rational(A @ x) - rational(A) @ sum(map(rational, terms)) - rational(mid))
    assert (gap <= rational(radius)).all() and gap.any() and radius.max() < 1e-26 * scale + 1e-320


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


def scaled_norms_are_bounded():
    scale, v = np.full(100, 2.0**-600), np.full(100, 0.4 * 2.0**-474)
    exact = ((rational(scale) * rational(v)) ** 2).sum()
    return Fraction(rounding.scaled_norm_above(scale, v)) ** 2 >= exact


def only_definite_matrices_pass():
    skewed = np.array([[1, 1 + 3e-9], [1 - 1e-9, 1]])
    # Every pair differs too little for the symmetric part to be formed, but the differences add up.
    faint = np.eye(25) - 1 / 25 + 4e-15 * np.tri(25, k=-1) - 5e-15 * np.tri(25, k=-1).T
    for A in [
        skewed,
        skewed.T.copy(),
        faint,
        faint.T.copy(),
        *(attack(seed, -1e-17)[0] for seed in range(200)),
    ]:
        exact = rational(A)
        if (
            cholesky.is_definite(Stored.made(A, A.dtype, 1), 1e9)
            and eliminate(exact + exact.T, exact[0]) is None
        ):
            return False
    return True


def only_unsunk_shifts_pass():
    """Long sums of equal terms round the same way each time, far beyond one unit."""
    n = 400
    for seed in range(60):
        A = np.eye(n + 1)
        A[n, :n] = A[:n, n] = c = (0.0030 + 1e-5 * seed) ** 0.5
        exact = n * Fraction(c) ** 2
        A[n, n] = np.nextafter(float(exact), 0)
        if cholesky.is_definite(Stored.made(sp.csr_array(A), A.dtype, 1), 1e9):
            return False
    return True


def means_are_enclosed():
    A = graph_laplacian(7)
    found, v = laplacian.Laplacian(Stored.made(A, A.dtype, 1), 1, 2.0**-52), noise(7)
    mid, radius = found.means(v)
    return abs(rational(v).sum() / 7 - Fraction(mid[0])) <= radius[0]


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
    "underflow in a scaled norm": (scaled_norms_are_bounded, rounding, "TINIEST", 0.0),
    "the allowance for a factorisation": (
        only_definite_matrices_pass,
        cholesky,
        "allowance",
        lambda *_: 1e-300,
    ),
    "its share for the growth": (
        only_unsunk_shifts_pass,
        cholesky,
        "backward_error",
        lambda *_: 0.0,
    ),
    "the rounding of a mean": (means_are_enclosed, laplacian, "UNIT_ROUNDOFF", 0.0),
    "the rounding in a Laplacian's diagonal": (
        laplacians_are_enclosed,
        laplacian.Laplacian,
        "enclose",
        lambda self, b, terms, *_: self._of_matrix(b - self.means(b)[0], terms),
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
        (
            graph_laplacian(9, 9)
            + 1e-20j * sp.diags_array([1, -1], offsets=[1, -1], shape=(81, 81), dtype=float),
            {},
            "singular",
        ),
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
