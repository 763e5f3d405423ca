"""Stiffness matrices and power networks from the Harwell–Boeing set."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg, spsolve

import kantorovich as kv
from kantorovich._cli import main
from reference import norm, quiet, residual, steps
from test_proofs import is_tight

#: The ends of the spectrum, from ARPACK.
SPECTRA = {
    "mesh3e1": (1.0, 8.927724),
    "nos4": (5.379528e-4, 8.491378e-1),
    "494_bus": (1.242238e-2, 3.000514e4),
    "1138_bus": (3.516860e-3, 3.014879e4),
    "nos7": (4.154133e-3, 9.864030e6),
    "nos1": (1.233542e2, 2.456656e9),
    "bcsstk03": (2.941020e4, 1.997345e11),
    "bcsstk14": (1.0, 1.192322e10),
    "bcsstk16": (1.0, 4.943166e9),
    "bcsstk18": (1.241387e-1, 4.295198e10),
}
EVERY = pytest.mark.parametrize("name", [*SPECTRA, "bcsstm24"])


@pytest.fixture
def system(matrices, name):
    A = kv.read(matrices / f"{name}.mtx.gz")
    return A, A @ np.ones(A.shape[0])


@EVERY
@pytest.mark.parametrize(
    "preconditioner", [None, "jacobi", "ssor", "ic", "amg", "fsai", "cholesky"]
)
def test_each_preconditioner_solves_it(system, preconditioner):
    A, b = system
    assert residual(A, b, kv.solve(A, b, preconditioner=preconditioner).x) <= 1e-8


@pytest.mark.parametrize("name", ["mesh3e1", "nos4", "1138_bus"])
def test_steepest_descent_meets_the_estimate(system):
    A, b = system
    assert kv.check(A, b, steps(A, b, "steepest_descent", 2000)).verdict == "holds"


@EVERY
def test_other_solvers_answers_are_certified_within_a_factor_of_two(system):
    A, b = system
    best = kv.solve(A, b, stop="error", rtol=1e-12)
    for x in (cg(A, b)[0], spsolve(A, b)):
        certificate, distance = kv.certify(A, b, x), norm(x - best.x)
        assert is_tight(certificate)
        assert certificate.error.lower - best.certificate.error.upper <= distance * (1 + 1e-12)
        assert distance <= (certificate.error.upper + best.certificate.error.upper) * (1 + 1e-12)


@EVERY
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ic", "amg"])
def test_the_error_estimate_is_never_far_too_low_unless_it_is_unsure(system, preconditioner):
    A, rough = system
    for b in (rough, np.ones(len(rough))):
        run = quiet(A, b, preconditioner=preconditioner)
        exact = quiet(A, b, stop="error", rtol=1e-15).x
        share = run.error_estimate / max(norm(run.x - exact) / norm(exact), 2.0**-53)
        assert share > 0.1 or "unsure" in run.message
        assert preconditioner or 0.1 < share < 10


@pytest.mark.parametrize("name", SPECTRA)
def test_the_spectrum_is_found_and_enclosed(system, name):
    found = kv.spectrum(system[0], prove=True)
    assert (found.smallest, found.largest) == pytest.approx(SPECTRA[name], rel=1e-4)
    for (low, high), value in zip(
        (found.smallest_bounds, found.largest_bounds), SPECTRA[name], strict=True
    ):
        assert low * (1 - 1e-6) <= value <= high * (1 + 1e-6) and high < 1.2 * low


def test_both_boeing_formats_hold_the_same_matrix(matrices):
    one, other = (kv.read(matrices / f"bcsstk01.{suffix}").toarray() for suffix in ("rsa", "rb"))
    assert one == pytest.approx(other) and one[0, 0] == pytest.approx(2.83226851852e6)
    assert np.count_nonzero(one) == 400 and kv.solve(one, np.ones(48), stop="error").converged


def test_a_small_residual_hides_a_large_error_on_a_real_matrix(matrices):
    A = kv.read(matrices / "bcsstk03.mtx.gz")
    b = A @ np.ones(112)
    x, info = cg(A, b)
    assert info == 0 and kv.certify(A, b, x).error.lower > 5
    assert kv.solve(A, b, stop="error", rtol=1e-12).certificate.error.upper < 1.1e-11


@pytest.mark.parametrize(
    "name", [name for name in SPECTRA if name not in ("nos7", "bcsstk18")] + ["bcsstk01"]
)
def test_sor_takes_at_most_twice_the_sweeps_of_the_best_omega(matrices, name):
    A = kv.read(matrices / (f"{name}.rsa" if name == "bcsstk01" else f"{name}.mtx.gz"))
    b = A @ np.ones(A.shape[0])
    half = (kv.solve(A, b, method="sor", maxiter=30_000).iterations - 1) // 2
    for omega in 2 / (1 + np.geomspace(1e-3, 2, 25)):
        assert not quiet(A, b, method=kv.SOR(omega), maxiter=half).converged


def test_the_command_line_does_not_call_the_distance_from_ones_an_error(matrices, capsys):
    assert main(["solve", str(matrices / "bcsstk18.mtx.gz"), "--stop", "error"]) == 0
    out = capsys.readouterr().out
    assert "distance from all ones" in out and "but for the rounding" in out and "true" not in out
