"""Everything that can yield a claim, attacked with exact rational arithmetic."""

import platform
import re
import sys
import warnings
from contextlib import suppress
from fractions import Fraction
from functools import wraps
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import kantorovich as kv
from kantorovich._cli import main
from kantorovich._inputs.options import METHODS
from kantorovich.gallery import poisson
from reference import (
    DTYPES,
    LAYOUTS,
    eliminate,
    graph_laplacian,
    hermitian,
    noise,
    norm,
    python,
    quiet,
    rational,
    steps,
)
from test_endings import weighted_laplacian
from test_proofs import is_true

SEEDS, MORE = st.integers(0, 10**6), settings(max_examples=settings().max_examples * 4)
REFUSALS = (kv.NotPositiveDefiniteError, kv.NotSymmetricError, kv.InconsistentSystemError)

REFUSED = object()


def refuses_at_most(share):
    """For a property whose body returns `REFUSED` if its input was. Too many of those would prove nothing."""

    def decorate(test):
        body, outcomes = test.hypothesis.inner_test, []
        test.hypothesis.inner_test = wraps(body)(lambda *a, **k: outcomes.append(body(*a, **k)))

        def counted():
            test()
            assert outcomes.count(REFUSED) <= share * len(outcomes)

        return counted

    return decorate


@st.composite
def systems(draw, dtypes=(float, complex), decades=16, scalings=(0, 0, 3, 12, 30)):
    """A small matrix with a condition number up to 10**decades before it is scaled, and b."""
    seed, dtype = draw(SEEDS), draw(st.sampled_from(dtypes))
    n, rng = 2 + seed % 4, np.random.default_rng(seed)
    A = hermitian(
        np.geomspace(10 ** -draw(st.floats(0, decades)), 1, n), seed, np.result_type(dtype, float)
    )
    spread = draw(st.sampled_from(scalings)) / (4 if np.finfo(dtype).bits == 32 else 1)
    scale = 10 ** rng.uniform(-spread, spread, n)
    A = scale[:, None] * A * scale
    b = noise(n, seed + 1, dtype) * scale ** draw(st.sampled_from([0, 1]))
    return ((A + A.conj().T) / 2).astype(dtype), b.astype(dtype)


def squared(v):
    return (v * v).sum()


def lower_bound_on_the_spectrum(A):
    """A float that is at most the real part of any eigenvalue, if a positive one is found."""
    exact, guess = rational(A), np.linalg.eigvalsh(A.astype(complex))[0] * 0.999
    shifted = (exact + exact.T) / 2 - Fraction(guess) * np.eye(len(exact), dtype=int)
    return guess if guess > 0 and eliminate(shifted, exact[0]) is not None else None


@refuses_at_most(0.3)
@MORE
@given(
    systems(DTYPES),
    st.sampled_from(LAYOUTS),
    st.sampled_from(list(METHODS)),
    st.sampled_from([None, 1e-13]),
)
def test_the_verdict_and_the_residual_are_those_of_exact_arithmetic(system, layout, method, rtol):
    A, b = system
    try:
        run = quiet(layout(A), b, method=method, rtol=rtol, maxiter=200)
    except REFUSALS:
        return REFUSED
    exact = (
        float(squared(rational(b) - rational(A) @ rational(run.x)) / squared(rational(b))) ** 0.5
    )
    assert run.relative_residual == pytest.approx(exact, rel=1e-4, abs=1e-25)
    default = 1e-5 if A.real.dtype == np.float32 else 1e-8
    if run.converged and "floor of rounding" in run.message:
        solution = eliminate(rational(A), rational(b))
        error = float(squared(rational(run.x) - solution) / squared(solution)) ** 0.5
        floor = 2.001 * np.finfo(A.dtype).eps * norm(abs(A).astype(float) @ abs(run.x))
        assert (method, rtol) == ("auto", None) and error <= 200 * default
        assert exact * norm(b.astype(complex)) <= floor * 2 ** (0.5 * (A.dtype.kind == "c"))
    else:
        assert not run.converged or exact <= 1.0001 * (rtol or default)


def test_a_residual_that_rounds_to_zero_is_not_taken_for_zero():
    A, b = 0.1 * np.array([[1, 1], [1, 1 + 2e-13]]), np.array([1.0, 0])
    for run in (quiet(A, b, rtol=1e-8), quiet(A, b, np.linalg.solve(A, b), maxiter=0)):
        exact = float(squared(rational(b) - rational(A) @ rational(run.x))) ** 0.5
        assert run.residual_norm == pytest.approx(exact, rel=1e-6, abs=0)
        assert run.converged == (exact <= 1e-8)


@refuses_at_most(0.3)
@MORE
@given(
    systems(),
    st.sampled_from(LAYOUTS),
    st.sampled_from([0, 1e-16, 1e-7]),
    st.booleans(),
    st.booleans(),
    SEEDS,
)
def test_no_certificate_is_false_with_identity_rows_asymmetry_or_a_statement(
    system, layout, skew, held, state, seed
):
    A, b = system
    A = A * (1 + skew * noise(A.shape, seed) * (1 - np.eye(len(A))))
    stated = lower_bound_on_the_spectrum(A[1:, 1:] if held else A) if state else None
    if held:
        A[0], A[0, 0] = 0, 0.7
        stated = stated and min(stated, 0.7)
    try:
        options = {"smallest_eigenvalue": stated, "factor_budget": 0 if state else 1e9}
        certificates = [
            (kv.certify(layout(A), b, x, **options), x) for x in (0 * b, np.linalg.solve(A, b))
        ]
    except (*REFUSALS, np.linalg.LinAlgError):
        return REFUSED
    for certificate, x in certificates:
        if (
            certificate.proved
            and held
            and (abs(A[1:, 0]) > 1e-5 * abs(A[0, 0] * A.diagonal()[1:]) ** 0.5).any()
        ):
            assert certificate.energy_error == (0, np.inf) and "no A-norm" in certificate.proof
        assert is_true(certificate, A, b, x)


@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
@pytest.mark.parametrize("budget", [0, 1e9])
def test_an_eigenvalue_does_not_bound_the_inverse_of_a_matrix_with_identity_rows(layout, budget):
    A = poisson(101).toarray() * 1e4
    A[[0, -1]] = np.eye(101)[[0, -1]]
    arguments = A @ np.ones(101), np.zeros(101)
    low, high = kv.certify(layout(A), *arguments, smallest_eigenvalue=1, factor_budget=budget).error
    assert low <= 101**0.5 <= high <= 2 * low
    hidden = kv.certify(lambda v: A @ v, *arguments, smallest_eigenvalue=1)
    assert not hidden.proved and "not symmetric" in hidden.proof


@MORE
@given(
    systems(decades=7, scalings=[0]),
    st.sampled_from([np.float16, np.float32, float]),
    st.booleans(),
    st.booleans(),
)
def test_a_function_is_trusted_only_to_the_precision_that_it_returns(system, precision, wrap, ones):
    A, b = system
    if A.dtype.kind == "c":
        precision = np.result_type(precision, np.complex64)
    b = np.ones_like(b) if ones else b

    def product(v):
        with np.errstate(over="ignore"):
            return (A @ v).astype(precision)

    function = LinearOperator(A.shape, product, dtype=A.dtype) if wrap else product
    try:
        run = quiet(
            function,
            b,
            stop="error",
            rtol=1e-10,
            smallest_eigenvalue=lower_bound_on_the_spectrum(A),
        )
        plain = quiet(function, b)
    except ValueError as error:
        assert precision == np.float16 and "infinity" in str(error)
        return
    assert is_true(run.certificate, A, b, run.x)
    assert not plain.converged or norm(b - A @ plain.x) <= 1.1e-8 * norm(b)


@given(
    st.integers(2**53, 2**62),
    st.sampled_from([list, np.array, pd.Series, lambda v: np.array(v, object)]),
)
def test_integers_that_do_not_convert_exactly_get_no_proof(large, wrap):
    exact, rounded = float(large) == large, [float(large), 1]
    for certificate in (
        kv.certify(np.eye(2), wrap([large, 1]), rounded),
        kv.certify(np.eye(2), rounded, wrap([large, 1])),
        kv.certify(np.eye(2), [large, 1.0], rounded),
        kv.certify(sp.csr_array(np.diag([large, 1])), rounded, [1, 1]),
        quiet(np.eye(2), wrap([large, 1]), stop="error").certificate,
    ):
        assert certificate.error == ((0, 0) if exact else (0, np.inf))
        assert exact or "2**53" in certificate.proof
    assert quiet(np.eye(2), wrap([large, 1]), rtol=0).converged == exact
    assert kv.spectrum(np.diag([large, large]), prove=True).proved == exact
    assert not kv.certify([[1]], [Fraction(1, 3)], [1 / 3]).proved


@MORE
@given(
    systems([float], decades=6, scalings=[0]), st.sampled_from([float, np.float32]), st.booleans()
)
def test_the_distance_to_a_minimiser_allows_for_the_rounding_of_the_gradient(
    system, precision, near
):
    A, b = system
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kv.ConvergenceWarning)
        run = kv.minimize(
            lambda x: x @ A @ x / 2 - b @ x,
            np.linalg.solve(A, b) * near,
            lambda x: (A @ x - b).astype(precision),
            convexity=lower_bound_on_the_spectrum(A),
            lipschitz=1.001,
            rtol=1e-15,
            maxiter=2000,
        )
    error = squared(rational(run.x) - eliminate(rational(A), rational(b)))
    low, high = run.certificate.error
    assert not run.certificate.proved or Fraction(low) ** 2 <= error <= Fraction(high) ** 2


def test_a_gradient_that_rounds_to_zero_does_not_prove_a_distance_of_zero():
    run = kv.minimize(lambda x: 1.5 * x @ x - x.sum(), [0.0], lambda x: 3 * x - 1, convexity=3)
    assert abs(Fraction(run.x[0]) - Fraction(1, 3)) <= run.certificate.error.upper < 1e-14


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="sets MXCSR through glibc"
)
def test_flushing_to_zero_is_noticed_on_this_thread_and_undone_on_the_helpers():
    code = """
    import ctypes
    libm, state = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
    def flush(on):
        libm.fegetenv(state)
        state[7] = state[7] | 0x8040 if on else state[7] & ~0x8040
        libm.fesetenv(state)
    n = 2_000_000
    A, x = sp.diags_array(np.r_[np.ones(n - 1), 3e-300]).tocsr(), np.r_[np.ones(n - 1), 1 / 3]
    b = A @ x
    flush(True)
    found = kv.certify(A, b, x)
    print(found.proved, "flushes" in found.proof, kv.spectrum(np.eye(2), prove=True).proved)
    flush(False)
    print(all(kv.certify(A, b, x).error.upper > 0 for _ in range(3)))
    """
    assert python(code).split() == ["False", "True", "False", "True"]


@MORE
@given(st.floats(0, allow_infinity=False), st.floats(0))
def test_printed_bounds_are_rounded_outward(one, other):
    bounds = kv.Bounds(*sorted((one, other)))
    low, high = re.fullmatch(r"Bounds\(lower=(.*), upper=(.*)\)", repr(bounds)).groups()
    assert Fraction(bounds.lower) * Fraction(99, 100) <= Fraction(low) <= Fraction(bounds.lower)
    assert high == "inf" or Fraction(bounds.upper) <= Fraction(high) <= Fraction(
        bounds.upper
    ) * Fraction(101, 100)


@pytest.mark.parametrize("side", range(5, 15))
def test_messages_and_the_command_line_print_true_bounds(side, capsys):
    A = poisson(side, side)
    certificate = kv.solve(A, A @ np.ones(side**2), stop="error").certificate
    main(["solve", f"poisson2d:{side}", "--stop", "error"])
    out = capsys.readouterr().out
    assert float(re.search(r"at most (\S+)\.", out)[1]) >= certificate.error.upper
    low, high = map(float, re.search(r"2-norm: between (\S+) and (\S+)", out).groups())
    assert low <= certificate.error.lower and certificate.error.upper <= high


@refuses_at_most(0.3)
@MORE
@given(systems(), st.sampled_from([0, 1e-6]), SEEDS)
def test_a_proved_spectrum_says_of_which_matrix_it_is(system, skew, seed):
    A = system[0] * (1 + skew * noise(system[0].shape, seed) * (1 - np.eye(len(system[0]))) / 4)
    try:
        found = kv.spectrum(A, prove=True)
    except REFUSALS:
        return REFUSED
    if found.proved:
        assert ("symmetric part" in found.message) == (A != A.conj().T).any()
        exact = (rational(A) + rational(A).T) / 2
        for sign, (low, high) in ((1, found.smallest_bounds), (-1, found.largest_bounds)):
            shifted = [
                sign * (exact - Fraction(v) * np.eye(len(exact), dtype=int)) for v in (low, high)
            ]
            assert [eliminate(m, exact[0]) is not None for m in shifted] == [sign > 0, sign < 0]


@refuses_at_most(0.3)
@MORE
@given(systems(), st.sampled_from(["gauss_seidel", "steepest_descent", "cg"]), st.booleans())
def test_a_verdict_agrees_with_the_exact_errors(system, method, spoil):
    A, b = system
    exact, solution = rational(A), eliminate(rational(A), rational(b))
    try:
        xs = steps(A, b, method, 4).iterates
        if spoil:
            xs[-1] = xs[0] - 3 * xs[-1]
        verdict = kv.check(A, b, xs, method="gauss_seidel").verdict
    except REFUSALS:
        return REFUSED
    if solution is not None:
        errors = [(rational(x) - solution) @ exact @ (rational(x) - solution) for x in xs]
        rises = [after > before for before, after in pairwise(errors)]
        assert verdict != "violated" or any(rises)
        assert verdict != "holds" or errors[-1] <= 4 * errors[0]


def test_rows_that_differ_by_many_decades_are_solved_and_judged():
    scale, b = np.array([1, 3e8, 1e17]), np.ones(3)
    A = scale[:, None] * poisson(3).toarray() * scale
    assert kv.check(A, b, steps(A, b, "gauss_seidel", 20)).verdict == "holds"
    solution = eliminate(rational(A), rational(b)).astype(float)
    run = kv.solve(A, b, stop="error")
    assert is_true(run.certificate, A, b, run.x)
    for x in (run.x, quiet(A, b).x):
        assert_allclose(x, solution, rtol=1e-7)


@pytest.mark.parametrize("shape", [np.ones(3000), np.sin(np.arange(1, 3001) * np.pi / 3001)])
def test_iterates_that_walk_away_do_not_hold_even_if_rounding_could_hide_them(shape):
    iterates = np.outer(1 - 0.01 * np.arange(1, 8), shape).astype(np.float32)
    assert kv.check(poisson(3000), poisson(3000) @ shape, iterates).verdict != "holds"


def test_a_run_that_diverged_does_not_hold():
    A, b = poisson(9), noise(9)
    run = quiet(A, b, method=kv.FixedStep(0.6), keep_iterates=True)
    assert run.status == "diverged" and kv.check(A, b, run).verdict == "inconclusive"
    assert kv.check(A, b, run.iterates[:5], method=kv.FixedStep(0.6)).verdict == "inconclusive"
    assert kv.check(A, b, run.iterates).verdict == "violated"
    assert kv.check(A, b, [0 * b, np.inf * b]).verdict == "inconclusive"
    solution = np.linalg.solve(A.toarray(), b)
    assert kv.check(A, b, [solution, solution + 1e30]).verdict == "violated"


def test_every_way_in_knows_whether_a_number_was_rounded(tmp_path, capsys):
    near, large = 1 + Fraction(1, 10**12), 2**53 + 1
    for A, b in (([[near, 1], [1, near]], [1, -1]), (np.eye(2), [large, 1.0])):
        for triangle in (None, "lower"):
            stacked = quiet([A], b, stop="error", triangle=triangle).results[0,]
            assert "2**53" in stacked.certificate.proof and not stacked.converged
        assert not quiet(A, [b], stop="error", columns=False).certificate.proved

    def file(name, text):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    octave = f"# name: b\n# type: int64 matrix\n# ndims: 2\n 2 1\n {large}\n 1\n"
    for content, first in [(f"{large}\n1", large), (f"{2**63 + 1}\n1", 2**63 + 1), (octave, large)]:
        b, x = file("b.csv", content), file("x.csv", f"{first - 1}\n1")
        assert kv.read(b).ravel().tolist() == [first, 1] and kv.read(x).dtype == float
        assert main(["certify", "[1 0; 0 1]", b, x]) == main(["certify", "[1 0; 0 1]", x, b]) == 1
        assert main(["certify", "[1 0; 0 1]", x, x]) == 0
    for A in (f"[{large} 0; 0 1]", file("A.csv", f"1,1,{large}\n2,2,1")):
        assert main(["solve", A, "--stop", "error", "--triangle", "lower"]) == 1
        assert main(["solve", A]) == main(["inspect", A]) == 0
        assert "yes, proved" not in capsys.readouterr().out
    for content in (f"0.5\n{large}", f"1\n{2**70 + 1}"):
        with pytest.raises(ValueError, match="line 2: floating point cannot hold"):
            kv.read(file("b.csv", content))
    assert kv.read(file("b.csv", f"0.5\n{10**30}")).tolist() == [0.5, 1e30]


def test_a_statement_ends_with_the_matrix_that_it_was_made_of():
    soft, b = np.r_[np.ones(9), 1e-9], np.r_[np.ones(9), 1e-6]
    solver = kv.Solver(lambda v: v, smallest_eigenvalue=1)
    assert solver.certify(b, b).proved
    solver.update(lambda v: soft * v)
    assert not solver.certify(b, b).proved
    solver.update(lambda v: soft * v, smallest_eigenvalue=1e-9)
    with pytest.raises(ValueError, match="smallest_eigenvalue"):
        solver.update(lambda v: v, smallest_eigenvalue=-1)
    low, high = solver.certify(b, b).error
    assert low <= 1000 - 1e-6 <= high < np.inf


@pytest.mark.parametrize("layout", [sp.csc_array, sp.csr_array, lambda A: A.toarray()])
@pytest.mark.parametrize("ending", [None, KeyError, StopIteration])
@pytest.mark.parametrize("stop", ["error", "residual"])
def test_what_was_built_from_a_changed_matrix_is_dropped(layout, ending, stop):
    A, b = layout(poisson(6, 6)), np.ones(36)
    values, solver = A.data if sp.issparse(A) else A, kv.Solver(A)
    saved = values.copy()

    def spoil(_):
        values[...] = 2 * saved
        if ending:
            raise ending

    with suppress(ValueError, KeyError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not solver.solve(b, stop=stop, callback=spoil).certificate
    values[...] = saved
    half = kv.solve(A, b).x / 2
    assert is_true(certificate := solver.certify(b, half), poisson(6, 6).toarray(), b, half)
    assert certificate.proved and solver.logdet() == pytest.approx(kv.Solver(A).logdet())


def test_a_callback_cannot_change_the_matrix_for_a_part_of_a_proof():
    A = sp.csc_array(poisson(40, 40))

    def flip(iterate):
        A.data *= 2 if iterate.iteration == 1 else 0.5 if iterate.iteration == 2 else 1

    with pytest.raises(ValueError, match="changed in place"):
        kv.solve(A, np.ones(1600), stop="error", preconditioner="jacobi", callback=flip)


def test_no_value_hides_an_asymmetry_or_a_change():
    # These zero one factor of the product that mixes a hash.
    for bits in (0xD1B54A32D192ED03, 0x9E3779B97F4A7C15):
        s = abs(np.uint64(bits).view(float))
        with pytest.raises(kv.NotSymmetricError):
            kv.spectrum(sp.csr_array(s * np.array([[2, -1j], [1 + 1j, 2]])), prove=True)
    with pytest.raises(kv.NotSymmetricError):
        kv.spectrum(sp.csr_array(4.135910586914464e85 * np.array([[2, -1j], [1 + 1j, 2]])))


def test_a_proof_about_another_system_is_marked_and_needs_a_b_in_the_range():
    nearly, exactly = np.array([[2**52 + 1, -(2**52)], [-(2**52), 2**52]]), [[1, -1], [-1, 1]]
    for A in (nearly, exactly):
        refused = kv.certify(A, [1, 0], [0, 0])
        assert not refused.proved and not refused.nearby and "project=True" in refused.proof
        for certificate in (
            kv.certify(A, [1, 0], [0, 0], project=True),
            kv.Solver(A).certify([[1, 1], [-1, 0]], [0, 0], project=True),
            kv.solve(A, [1, 0], stop="error", project=True).certificate,
        ):
            assert certificate.proved and certificate.nearby and "nearby=True" in repr(certificate)
        consistent = kv.certify(A, [1, -1], [0, 0])
        assert consistent.proved and consistent.nearby == (A is nearly)
    assert not kv.certify(np.eye(2), [1, 0], [0, 0]).nearby


@pytest.mark.parametrize("options", [{}, {"method": "cg"}, {"preconditioner": "cholesky"}], ids=str)
def test_a_pivot_at_the_level_of_rounding_gives_no_determinant(options):
    rank_deficient = [(X := noise((n, n - 1), n)) @ X.T for n in (3, 10, 100)]
    neumann = [weighted_laplacian(side, kind) for side in (4, 40) for kind in (float, np.float32)]
    for A in ([[2, 2], [2, 2]], [[1, 3], [3, 9]], graph_laplacian(9, 9), *neumann, *rank_deficient):
        with pytest.raises(kv.NotPositiveDefiniteError):
            kv.Solver(A, **options).logdet()
    nearly = [[1, 1], [1, 1 + 2.0**-40]]
    assert kv.Solver(nearly, **options).logdet() == pytest.approx(-40 * np.log(2))


@pytest.mark.parametrize("layout", [np.array, sp.csr_array, lambda A: [A, A]])
def test_the_wrong_triangle_is_suspected(layout):
    upper, b = np.triu(poisson(4).toarray()), np.ones(4)
    for A, wrong, right in ((upper, "lower", "upper"), (upper.T, "upper", "lower")):
        with pytest.warns(UserWarning, match=f"triangle='{right}' was probably meant") as caught:
            kv.solve(layout(A), b, triangle=wrong)
        assert len(caught) == 1 and caught[0].filename == __file__
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            kv.solve(layout(A), b, triangle=right)
            kv.solve(layout(np.eye(4)), b, triangle=wrong)
