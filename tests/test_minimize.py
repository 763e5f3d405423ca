"""Descent on strongly convex functions."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kantorovich as kv
from reference import descent, hermitian, noise, norm, problems

M, L = 1.0, 11.0


def bowl(seed=0, offset=0.0):
    """Convexity 1, Lipschitz constant 11, and its minimum `offset` at a known point."""
    A, centre = hermitian(np.linspace(1, 10, 6), seed), noise(6, seed)

    def fun(x):
        e = x - centre
        return offset + e @ A @ e / 2 + (np.logaddexp(e, -e) - np.log(2)).sum()

    return fun, lambda x: A @ (x - centre) + np.tanh(x - centre), centre


@given(st.integers(0, 99), st.sampled_from(["cg", "steepest_descent", "fixed_step"]))
def test_the_gradient_bounds_the_distance_and_the_gap(seed, method):
    fun, jac, centre = bowl(seed)
    run = kv.minimize(fun, np.zeros(6), jac, method=method, convexity=M, lipschitz=L, rtol=1e-4)
    assert run.converged and run.residual_norm == pytest.approx(norm(jac(run.x)))
    assert run.certificate.error.lower <= norm(run.x - centre) <= run.certificate.error.upper
    assert fun(run.x) <= run.residual_norm**2 / (2 * M) + 1e-15


@pytest.mark.parametrize(
    ("step", "factor"),
    [(None, (L - M) / (L + M)), (M / L**2, (1 - M**2 / L**2) ** 0.5), (1.9 / L, 0.9)],
)
def test_a_fixed_step_contracts_by_its_factor(step, factor):
    fun, jac, centre = bowl()
    run = kv.minimize(
        fun,
        np.zeros(6),
        jac,
        method=kv.FixedStep(step),
        convexity=M,
        lipschitz=L,
        keep_iterates=True,
    )
    errors = norm(run.iterates - centre, axis=1)
    assert run.converged and (errors[1:] <= factor * errors[:-1] + 1e-15).all()


def test_exact_searches_make_gradients_orthogonal_and_shrink_the_gap():
    fun, jac, _ = bowl()
    run = kv.minimize(
        fun, np.zeros(6), jac, method="steepest_descent", rtol=1e-5, keep_iterates=True
    )
    units = np.array([jac(x) / norm(jac(x)) for x in run.iterates])
    assert abs((units[1:] * units[:-1]).sum(axis=1)).max() < 1e-6
    gaps = run.history.objective
    assert (gaps[1:] <= ((L - M) / (L + M)) ** 2 * gaps[:-1] + 1e-14).all()


@given(problems([float], decades=1.5), st.booleans())
def test_on_a_quadratic_it_takes_the_linear_methods_steps(problem, conjugate):
    A, _, b = problem
    method = "cg" if conjugate else "steepest_descent"
    run = kv.minimize(
        lambda x: x @ A @ x / 2 - b @ x,
        0 * b,
        lambda x: A @ x - b,
        method=method,
        keep_iterates=True,
    )
    assert_allclose(run.iterates[:3], descent(A, b, 2, conjugate=conjugate), atol=1e-6)


@pytest.mark.parametrize("method", ["cg", "steepest_descent"])
def test_it_stays_accurate_where_values_drown_in_rounding(method):
    fun, jac, centre = bowl(offset=1e12)
    assert norm(kv.minimize(fun, np.zeros(6), jac, method=method, rtol=1e-13).x - centre) < 1e-11


@pytest.mark.parametrize("scale", [1e-100, 1e-6, 1e6, 1e100])
def test_the_scale_of_f_and_of_x_does_not_matter(scale):
    fun, jac, centre = bowl()
    assert_allclose(
        kv.minimize(lambda x: scale * fun(x), np.zeros(6), lambda x: scale * jac(x)).x,
        centre,
        atol=1e-6,
    )
    size = scale**0.1
    assert_allclose(
        kv.minimize(lambda x: fun(x / size), np.zeros(6), lambda x: jac(x / size) / size).x / size,
        centre,
        atol=1e-6,
    )


@pytest.mark.parametrize("stated", [{"convexity": 9.0}, {"convexity": 1.0, "lipschitz": 2.0}])
def test_contradicted_constants_warn_and_withdraw_the_bound(stated):
    fun, jac, _ = bowl()
    with pytest.warns(kv.ConvergenceWarning, match="contradicted"):
        assert not kv.minimize(fun, np.zeros(6), jac, **stated).certificate.proved


def test_failures_are_named():
    fun, jac, _ = bowl()
    with pytest.warns(kv.ConvergenceWarning, match="Diverged"):
        assert kv.minimize(fun, np.zeros(6), jac, method=kv.FixedStep(1.0)).status == "diverged"
    with pytest.raises(ValueError, match="NaN"):
        kv.minimize(fun, np.zeros(6), lambda x: x * np.nan)
    with pytest.raises(ValueError, match="lipschitz"):
        kv.minimize(fun, np.zeros(6), jac, method="fixed_step")


def test_it_is_a_method_of_scipys_minimize():
    fun, jac, centre = bowl()
    seen = []
    found = scipy.optimize.minimize(
        lambda x, k: (k * fun(x), k * jac(x)),
        np.zeros(6),
        (2,),
        kv.minimize,
        True,
        tol=1e-11,
        callback=seen.append,
        options={"convexity": 2},
    )
    assert found.success and found.nit == len(seen) and found.fun < 1e-14
    assert norm(found.x - centre) <= found.certificate.error.upper < 1e-9


def test_scipys_usual_options_work():
    from scipy import optimize

    def run(**options):
        return optimize.minimize(
            lambda x: np.cosh(x).sum(), [1.0, -2], jac=np.sinh, method=kv.minimize, options=options
        )

    found = run(gtol=1e-3, norm=np.inf, eps=1e-8, c1=1e-4, disp=False, maxiter=50, return_all=True)
    assert found.success and abs(found.jac).max() <= 1e-3 < np.linalg.norm(
        np.sinh(found.allvecs[-2])
    )
    with pytest.warns(optimize.OptimizeWarning, match="maxcor"):
        assert run(maxcor=5).success
