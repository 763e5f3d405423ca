"""Bounds from random probes against exact rational arithmetic, and help for functions."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.stats import binom

import kantorovich as kv
import systems
from kantorovich._cli import main
from kantorovich._inputs.operators import Stored
from kantorovich._proof import enclosure, probes, rounding
from kantorovich._proof.arguments import Arguments
from kantorovich._proof.claims import NoProofError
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
from test_proofs import attack, is_true

RISK = 1e-12


@pytest.fixture
def only_probes(monkeypatch):
    """A small matrix would otherwise get a proof."""

    def refuse(_):
        raise NoProofError("no proof")

    monkeypatch.setattr(Arguments, "_prove", refuse)
    monkeypatch.setattr(Arguments, "_is_proof_cheap", lambda _: False)


def is_close(certificate):
    return all(high <= 2 * low for low, high in (certificate.error, certificate.max_error))


def with_identity_row(A):
    A = A.copy()
    A[0, 1:] = 0
    return A


FORMS = [*LAYOUTS, sp.coo_array, aslinearoperator, lambda A: lambda v: A @ v]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", range(len(FORMS)))
def test_a_bound_at_a_small_risk_is_true(form, dtype, only_probes):
    bounded, stored = 0, form <= len(LAYOUTS)
    for seed in range(100):
        least = [1e-2, 1e-5, 1e-9, 1e-13, 1e-16][seed % 5]
        error = [0, 1e-15, 1e-9, 1e-3, 10, 1e-6, 1][seed % 7]
        A, b, x = attack(seed, least, dtype, asymmetric=stored and seed % 3 == 0, error=error)
        if eliminate(rational(A), rational(b)) is None:
            continue
        found = kv.certify(FORMS[form](A), b, x, risk=RISK, rng=seed)
        assert not found.proved and is_true(found, A, b, x), seed
        assert found.risk == (RISK if found.error.upper < math.inf else 0)
        bounded += found.risk > 0
    assert bounded >= 20


@pytest.mark.parametrize(
    "change",
    [
        lambda A: A * 2.0**600,
        lambda A: A * 2.0**-600,
        lambda A: A * np.outer(*[10.0 ** (20 * np.arange(len(A)))] * 2),
        lambda A: -A,
        with_identity_row,
    ],
)
def test_a_bounded_solve_is_true_in_any_scale_and_after_repairs(change, only_probes):
    for seed in range(60):
        A = change(hermitian(np.geomspace(1e-6, 1, 3 + seed % 3), seed))
        b = A @ noise(len(A), seed)
        run = quiet(sp.csr_array(A), b, stop="error", risk=RISK, rng=seed)
        sign = np.sign(A[0, 0])
        assert run.certificate.risk == RISK and is_true(run.certificate, sign * A, sign * b, run.x)


def mistakes(risk, draws):
    """How often the probes overrate the least singular value of the matrix that is worst for them.

    Its singular vector is a diagonal of a face of the cube, along which Ball's bound is attained.
    """
    u = np.array([1, 1, 0]) / math.sqrt(2)
    A = np.eye(3) - (1 - 1e-6) * np.outer(u, u)
    least, enclose = np.linalg.eigvalsh(A)[0], enclosure.of_matrix(Stored.made(A, A.dtype))
    rng, ones, wrong = np.random.default_rng(0), np.ones(3), 0
    for _ in range(draws):
        drawn = probes.Probes(ones, A.dtype, risk, rng, False)
        bound = drawn.bound(enclose, lambda z, _: np.linalg.solve(A, z.T).T, rounding.LOCAL)
        wrong += bound.reach(ones).two < norm(ones) / least
    return wrong


def test_an_adversary_wins_no_more_often_than_the_risk_and_does_if_theta_is_inflated(monkeypatch):
    draws, honest = 2000, probes.threshold
    low, high = binom.interval(1 - 1e-4, draws, 0.05)
    assert low <= mistakes(0.05, draws) <= high
    monkeypatch.setattr(probes, "threshold", lambda *given: 2 * honest(*given))
    assert mistakes(0.05, draws) > high


def test_whole_certificates_are_false_no_more_often_than_a_large_risk(only_probes):
    A, b, x = attack(2, 1e-13, error=1.0)
    false = sum(not is_true(kv.certify(A, b, x, risk=0.05, rng=k), A, b, x) for k in range(400))
    assert false <= binom.ppf(1 - 1e-4, 400, 0.05)


@pytest.mark.parametrize("risk", [0.3, 1e-3, 1e-12, 1e-40, 1e-300])
@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_the_threshold_spends_the_risk_and_no_more(risk, count):
    volume = math.pi ** (count / 2) / math.gamma(count / 2 + 1)
    spent = Fraction(volume) * Fraction(math.sqrt(2) * probes.threshold(risk, count)) ** count
    assert 0.99 * risk <= spent <= risk


def test_a_singular_matrix_gets_no_bound(only_probes):
    root = np.random.default_rng(0).integers(-3, 4, (6, 5)).astype(float)
    for A in (root @ root.T, graph_laplacian(5, 5), aslinearoperator(graph_laplacian(5, 5))):
        x = noise(A.shape[0])
        for seed in range(20):
            found = kv.certify(A, A @ x, x, risk=1e-6, rng=seed)
            assert found.error.upper == math.inf and not found.risk and not found.proved


def test_a_solid_is_bounded_without_a_factor_and_never_called_proved():
    A, b = systems.build("elasticity", 0.02)
    with pytest.warns(kv.ConvergenceWarning, match="risk=1e-12"):
        kv.solve(A, b, stop="error", factor_budget=0)
    run = kv.solve(A, b, stop="error", factor_budget=0, risk=RISK)
    found, proof = run.certificate, kv.certify(A, b, run.x)
    assert run.converged and not found.proved and found.risk == RISK and is_close(found)
    assert found.error.lower <= proof.error.upper and proof.error.lower <= found.error.upper
    assert "risk" in run.message and "1e-12" in run.message and "prove" not in run.message.lower()
    assert run.iterations == len(run.history.residual_norm) - 1
    assert run.relative_residual == pytest.approx(norm(b - A @ run.x) / norm(b), rel=0.1)


def test_a_cheap_proof_is_preferred_to_a_risk():
    found = kv.solve(kv.gallery.poisson(30, 30), noise(900), stop="error", risk=RISK).certificate
    assert found.proved and found.risk == 0


def test_one_draw_serves_every_column_until_an_update():
    A, B, calls = kv.gallery.poisson(12, 12), noise((144, 3)), []
    operator = LinearOperator(A.shape, lambda v: calls.append(1) or A @ v, dtype=float)
    rng = np.random.default_rng(0)
    solver = kv.Solver(operator, risk=RISK, rng=rng)
    found, state = solver.solve(B, stop="error").certificate, rng.bit_generator.state
    assert found.risk == RISK and [c.risk for c in found.columns] == [RISK] * 3
    assert solver.certify(B[:, 0], noise(144)).risk == RISK and rng.bit_generator.state == state
    solver.update(aslinearoperator(2 * A))
    assert solver.certify(B[:, 0], noise(144)).risk == RISK and rng.bit_generator.state != state


def test_probes_are_seeded_only_if_the_caller_asks():
    A, b = aslinearoperator(kv.gallery.poisson(8, 8)), noise(64)
    first, again, other, another = (
        kv.certify(A, b, b, risk=RISK, rng=rng).error for rng in (5, 5, None, None)
    )
    assert first == again and other != another


def test_a_function_without_a_bound_is_told_of_risk():
    assert "risk=1e-12" in kv.certify(lambda v: 2 * v, np.ones(3), np.ones(3)).proof


@pytest.mark.parametrize("risk", [-1e-9, 1, 2.5, math.nan, math.inf, "small"])
def test_a_risk_must_be_a_chance(risk):
    with pytest.raises((ValueError, TypeError), match="risk"):
        kv.certify(np.eye(2), np.ones(2), np.ones(2), risk=risk)


def test_the_command_line_takes_a_risk(tmp_path, capsys, only_probes):
    x = str(tmp_path / "x.npy")
    assert main(["solve", "poisson2d:9", "--stop", "error", "--risk", "1e-9", "-o", x]) == 0
    assert "risk" in (said := capsys.readouterr().out) and "proved" not in said.lower()
    assert main(["certify", "[2 1; 1 3]", "[1 0]", "[0.6 -0.2]", "--risk", "1e-9", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["risk"] == 1e-9 and not found["proved"]


class Counted(LinearOperator):
    """It counts its calls, and the vectors in them."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.calls, self.vectors = A, 0, 0

    def _matmat(self, X):
        self.calls, self.vectors = self.calls + 1, self.vectors + X.shape[1]
        return self.A @ X


def test_a_diagonal_gives_a_function_the_steps_of_jacobi():
    scale = sp.diags_array(10 ** np.linspace(-3, 3, 400))
    A, b = sp.csr_array(scale @ kv.gallery.poisson(20, 20) @ scale), noise(400)
    expected = kv.solve(A, b, method="cg", preconditioner="jacobi", rtol=1e-6)
    for options in ({"method": "cg", "preconditioner": "jacobi"}, {}):
        run = kv.solve(lambda v: A @ v, b, diagonal=A.diagonal(), rtol=1e-6, **options)
        assert run.preconditioner == "jacobi" and run.converged
        assert expected.iterations - 2 <= run.iterations <= 1.2 * expected.iterations


@pytest.mark.parametrize(
    ("A", "diagonal", "cause"),
    [
        (lambda v: v, [1, 2], "shape"),
        (lambda v: v, [1, 0, 1], "positive"),
        (lambda v: v, [1, np.nan, 1], "NaN"),
        (lambda v: v, [1, 1j, 1], "real"),
        (np.eye(3), [1, 1, 1], "function"),
    ],
)
def test_a_wrong_diagonal_is_refused(A, diagonal, cause):
    with pytest.raises((ValueError, kv.NotPositiveDefiniteError), match=cause):
        kv.solve(A, np.ones(3), diagonal=diagonal)


@pytest.mark.parametrize("preconditioner", [None, "nystrom"])
def test_a_smooth_kernel_takes_a_third_of_the_plain_products(preconditioner):
    points = np.random.default_rng(0).random((1000, 2))
    A = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 0.08) + 1e-4 * np.eye(1000)
    plain, helped, b = Counted(A), Counted(A), noise(1000)
    kv.solve(plain, b, method="cg")
    run = kv.solve(helped, b, preconditioner=preconditioner)
    assert run.preconditioner == "nystrom" and norm(b - A @ run.x) <= 1e-8 * norm(b)
    assert helped.calls < helped.vectors <= plain.vectors / 3


def test_an_operator_whose_eigenvalues_fall_slowly_is_left_alone():
    A, b = kv.gallery.poisson(60, 60), noise(3600)
    assert kv.solve(aslinearoperator(A), b).preconditioner is None


def test_columns_reach_an_operator_together():
    operator = Counted(kv.gallery.poisson(10, 10))
    run = kv.solve(operator, noise((100, 5)), method="cg")
    assert operator.calls <= run.iterations + 8 and operator.vectors >= 4 * run.iterations


@pytest.mark.parametrize("rng", [0, np.random.SeedSequence(0), "generator"])
def test_the_probes_are_not_the_data_that_the_same_seed_drew(rng):
    data = np.random.default_rng(0)
    X, exact = data.uniform(-1, 1, (60, 200)), data.standard_normal(200)
    rng = np.random.default_rng(0) if rng == "generator" else rng

    def product(v):
        return X.T @ (X @ v) + 1e-9 * v

    run = quiet(product, product(exact), stop="error", rtol=1e-6, risk=1e-12, rng=rng)
    # Rounding b moves the solution by less than the margin.
    assert norm(run.x - exact) <= run.certificate.error.upper + 1e-2
