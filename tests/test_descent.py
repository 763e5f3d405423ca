"""The theorems about steepest descent, the fixed step and conjugate gradient."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kantorovich as kv
from kantorovich import theory
from reference import (
    DTYPES,
    descent,
    energy,
    hermitian,
    noise,
    norm,
    problems,
    quiet,
    residual,
    steps,
)

SD = "steepest_descent"


def test_the_worked_example():
    A, b = kv.gallery.two_by_two()
    xs = steps(A, b, SD, 3).iterates
    assert_allclose(xs, [[0, 0], [2 / 3, 0], [2 / 3, 2 / 9], [20 / 27, 2 / 9]], atol=1e-15)
    errors = energy(A, xs - [0.75, 0.25])
    assert_allclose(errors[1:] / errors[:-1], 1 / 3)
    assert theory.rate(A) == pytest.approx(1 / 3)


@given(
    problems(DTYPES, decades=1.5), st.sampled_from([SD, "cg", kv.FixedStep(0.02)]), st.booleans()
)
def test_iterates_are_the_textbooks(problem, method, jacobi):
    A, given_A, b = problem
    run = steps(given_A, b, method, 2, preconditioner="jacobi" if jacobi else None)
    inverse = np.diag(1 / A.diagonal()) if jacobi else None
    expected = descent(
        A, b, 2, step=getattr(method, "step", None), conjugate=method == "cg", inverse=inverse
    )
    assert run.x.dtype == b.dtype
    assert_allclose(run.iterates, expected, atol=2000 * np.finfo(b.dtype).eps * norm(expected))


@given(problems())
def test_steepest_descent_obeys_each_row_of_its_table(problem):
    A, given_A, b = problem
    run, ends = steps(given_A, b, SD, 4), np.linalg.eigvalsh(A)[[0, -1]]
    xs, kappa = run.iterates, ends[1] / ends[0]
    rs, es, q = b - xs @ A.T, xs - np.linalg.solve(A, b), theory.rate(kappa)
    f, errors = energy(A, xs) ** 2 / 2 - (xs @ b.conj()).real, energy(A, es)
    assert_allclose(run.history.objective, f, atol=1e-11 * abs(f).max())
    assert_allclose(f + energy(A, xs[0] - es[0]) ** 2 / 2, errors**2 / 2, atol=1e-11 * abs(f).max())
    assert_allclose(run.history.step, norm(np.diff(xs, axis=0), axis=1), atol=1e-12)
    assert_allclose(run.history.residual_norm, norm(rs, axis=1), atol=1e-11)
    for k in np.flatnonzero(errors[1:] > 1e-4 * errors[0]):
        r, ratio = rs[k], theory.kantorovich_ratio(given_A, rs[k])
        assert abs(np.vdot(r, rs[k + 1])) <= 1e-7 * norm(r) ** 2
        assert f[k] - f[k + 1] == pytest.approx(norm(r) ** 4 / energy(A, r) ** 2 / 2, rel=1e-5)
        assert f[k] - f[k + 1] >= ends[0] * norm(xs[k + 1] - xs[k]) ** 2 / 2 * (1 - 1e-5)
        assert errors[k + 1] ** 2 == pytest.approx((1 - ratio) * errors[k] ** 2, rel=1e-6)
        assert 1 + 1e-12 >= ratio >= theory.kantorovich_bound(*ends) * (1 - 1e-9)
        assert errors[k + 1] <= q * errors[k] * (1 + 1e-9)
        assert norm(es[k + 1]) <= kappa**0.5 * q ** (k + 1) * norm(es[0])
    assert theory.kantorovich_bound(kappa) == pytest.approx(1 - q * q)


@given(problems(decades=2))
def test_the_worst_start_contracts_by_exactly_q(problem):
    A, given_A, b = problem
    xs = steps(given_A, b, SD, 4, theory.worst_start(given_A, b)).iterates
    errors = energy(A, xs - np.linalg.solve(A, b))
    assert_allclose(errors[1:] / errors[:-1], theory.rate(np.linalg.cond(A)), rtol=1e-7)


@given(problems())
def test_an_eigenvector_residual_takes_one_step(problem):
    A, given_A, _ = problem
    assert kv.solve(given_A, np.linalg.eigh(A)[1][:, 1], method=SD).iterations == 1


def test_the_two_norm_bound_needs_its_root_of_kappa():
    xs = steps(np.diag([1.0, 4]), np.zeros(2), SD, 1, [2.0, 1]).iterates
    assert norm(xs[1]) / norm(xs[0]) == pytest.approx(0.636, abs=5e-4)
    assert theory.rate(4) == 0.6


@given(problems(decades=1.5), st.floats(0.05, 0.98))
def test_a_fixed_step_contracts_by_its_factor_in_both_norms(problem, share):
    A, given_A, b = problem
    ends = np.linalg.eigvalsh(A)[[0, -1]]
    step = share * 2 / ends[1]
    es = steps(given_A, b, kv.FixedStep(step), 5).iterates - np.linalg.solve(A, b)
    for sizes in (energy(A, es), norm(es, axis=1)):
        assert (sizes[1:] <= abs(1 - step * ends).max() * sizes[:-1] + 1e-12).all()
    assert theory.spectral_radius(A, kv.FixedStep(2 / ends.sum())) == pytest.approx(
        theory.rate(ends[1] / ends[0])
    )


@given(problems(decades=1.5))
def test_the_chosen_step_is_safe_and_nearly_best(problem):
    A, given_A, b = problem
    ends, run = np.linalg.eigvalsh(A)[[0, -1]], kv.solve(given_A, b, method="fixed_step")
    assert 0.95 * 2 / ends.sum() < run.options.step < 2 / ends[1]


def test_a_step_beyond_the_limit_diverges_early_and_returns_the_best_x():
    A, b = np.diag([1.0, 2, 10]), np.array([1, 1, 1e-4])
    with pytest.warns(kv.ConvergenceWarning, match="below 2 over"):
        run = kv.solve(A, b, method=kv.FixedStep(0.25))
    assert run.status == "diverged" and run.iterations < 100
    assert norm(b - A @ run.x) == pytest.approx(run.history.residual_norm.min())


@given(problems(decades=1.5))
def test_conjugate_gradient_obeys_its_row(problem):
    A, given_A, b = problem
    xs, exact = steps(given_A, b, "cg", min(len(b) - 1, 4)).iterates, np.linalg.solve(A, b)
    rs, ps, errors, kappa = (
        b - xs @ A.T,
        np.diff(xs, axis=0),
        energy(A, xs - exact),
        np.linalg.cond(A),
    )
    for gram in (rs.conj() @ rs.T, ps.conj() @ A @ ps.T):
        assert_allclose(gram - np.diag(gram.diagonal()), 0, atol=1e-9 * abs(gram).max())
    assert (errors <= 2 * theory.rate(kappa, "cg") ** np.arange(len(xs)) * errors[0]).all()
    assert (errors[1:] <= theory.rate(kappa) * errors[:-1] + 1e-12).all()
    krylov = np.linalg.qr(np.array([np.linalg.matrix_power(A, k) @ b for k in range(len(ps))]).T)[0]
    best = krylov @ np.linalg.solve(krylov.conj().T @ A @ krylov, krylov.conj().T @ b)
    assert_allclose(xs[-1], best, atol=1e-7 * norm(exact))


def test_conjugate_gradient_takes_a_step_for_each_distinct_eigenvalue():
    run = kv.solve(hermitian(np.repeat([1.0, 3, 4, 9], 10)), noise(40), method="cg")
    assert run.iterations == 4
    assert run.condition_estimate == pytest.approx(9, rel=1e-3)


def test_a_long_plateau_is_not_stagnation():
    run = kv.solve(kv.gallery.poisson(3000), np.ones(3000), method="cg")
    assert run.converged and run.history.residual_norm[1400] > run.history.residual_norm[0]


@given(
    problems(DTYPES, largest=60, decades=1),
    st.sampled_from(["auto", "cg", SD, "fixed_step", "sor"]),
)
def test_converged_means_the_recomputed_residual_met_the_rule(problem, method):
    A, given_A, b = problem
    run = kv.solve(given_A, b, method=method)
    assert run.relative_residual == pytest.approx(residual(A, b, run.x), rel=1e-3, abs=1e-14)
    assert run.converged and run.relative_residual <= (
        1e-5 if np.finfo(b.dtype).bits == 32 else 1e-8
    )


@pytest.mark.parametrize("stop", ["residual", "initial_residual", "step", "objective"])
@pytest.mark.parametrize("method", ["cg", SD, "gauss_seidel"])
def test_each_rule_stops_at_the_first_step_that_meets_it(stop, method):
    A, b = kv.gallery.poisson(7, 7).toarray(), noise(49)
    xs = kv.solve(
        A, b, 50 * noise(49, 1), method=method, stop=stop, rtol=1e-5, keep_iterates=True
    ).iterates
    r, f = norm(b - xs @ A, axis=1), energy(A, xs) ** 2 / 2 - xs @ b
    measured = {
        "residual": r[1:] / norm(b),
        "initial_residual": r[1:] / r[0],
        "step": norm(np.diff(xs, axis=0), axis=1) / norm(xs[1:], axis=1),
        "objective": abs(np.diff(f) / f[1:]),
    }[stop]
    assert measured[-1] <= 1e-5 < measured[:-1].min()


def test_a_callback_sees_each_step_and_may_end_the_run():
    seen = []

    def watch(iterate):
        seen.append(iterate)
        if iterate.iteration == 3:
            raise StopIteration

    A, b = kv.gallery.poisson(9, 9), noise(81)
    run = kv.solve(A, b, method="cg", callback=watch)
    assert (run.status, run.iterations, [s.iteration for s in seen]) == ("stopped", 3, [1, 2, 3])
    assert (seen[-1].x == run.x).all() and not seen[0].x.flags.writeable
    assert seen[0].residual_norm == pytest.approx(norm(b - A @ seen[0].x))


def test_a_step_takes_one_product():
    A, calls = kv.gallery.poisson(9, 9), []
    run = kv.solve(lambda v: calls.append(1) or A @ v, noise(81), method=SD)
    assert len(calls) == run.iterations + 1 and run.error_estimate > 0


@pytest.mark.parametrize("method", [SD, "cg"])
def test_iterations_needed_is_the_first_count_that_the_bound_allows(method):
    count, q = theory.iterations_needed(50, 1e-6, method), theory.rate(50, method)
    assert q**count <= 1e-6 / (1 + (method == "cg")) < q ** (count - 1)


def test_running_out_of_steps_warns_at_the_callers_line():
    with pytest.warns(kv.ConvergenceWarning, match="Raise maxiter") as caught:
        kv.solve(kv.gallery.poisson(50), np.ones(50), method="cg", maxiter=2)
    assert caught[0].filename == __file__
    assert quiet(np.eye(2), [1, 1], maxiter=0).status == "max_iterations"


def test_a_step_barely_beyond_the_limit_is_still_called_divergent():
    run = quiet(np.diag([1.0, 2]), np.ones(2), method=kv.FixedStep(1.0001))
    assert run.status == "diverged" and run.residual_norm == pytest.approx(1.0002)


def test_a_generous_maxiter_does_not_forbid_keeping_a_short_run():
    assert kv.solve(
        kv.gallery.poisson(30, 30), noise(900), maxiter=10**9, keep_iterates=True
    ).converged
