"""The commands ``inspect``, ``compare`` and ``demo``."""

import math
from argparse import Namespace
from collections.abc import Iterable

import numpy as np

import kantorovich as kv

from .._inputs import options, vectors
from .._inputs.operators import Stored
from .._inputs.types import Array, Explicit
from .._results.classes import outward
from .._theory.relaxation import Sweeper
from .._theory.spectrum import is_proved_definite
from . import inputs
from .advice import with_flags

#: The effort of `compare`, for each method: entries multiplied, and numbers kept as iterates.
_WORK, _KEPT = 2e9, 3e7
#: The bytes that `inspect` may give to a factor.
_BUDGET = 5e8
_COMPARED: tuple[options.MethodName, ...] = (
    "steepest_descent",
    "fixed_step",
    "jacobi",
    "gauss_seidel",
    "sor",
    "cg",
    "auto",
)
_Row = tuple[str, str, str]


def _table(rows: Iterable[Iterable[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [
        max((len(row[k]) for row in cells if k < len(row) - 1), default=0)
        for k in range(max(map(len, cells)))
    ]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip()
        )


def _rate(rate: float) -> str:
    return (
        "-" if math.isnan(rate) else f"1 - {1 - rate:.2e}" if 0.9999 < rate < 1 else f"{rate:.6f}"
    )


def _stored(A: Explicit) -> Stored:
    if A.shape[0] == 0:
        raise ValueError("the matrix is empty")
    return Stored.made(A, vectors.doubled(vectors.working_type(A.dtype)))


def _descent_row(name: str, method: kv.theory.Descent, kappa: float, rtol: float) -> _Row:
    steps = kv.theory.iterations_needed(kappa, rtol, method)
    return name, _rate(kv.theory.rate(kappa, method)), f"at most {steps:,}"


def _diagonal_rows(matrix: Stored, rtol: float) -> list[_Row]:
    """The methods that divide by the diagonal."""
    try:
        sweeper = Sweeper(matrix)
    except ValueError as error:
        return [("jacobi, gauss_seidel, sor", "-", str(error))]
    omega, rows = sweeper.chosen_omega(), []
    low, high = sweeper.scaled_range or (0.0, 0.0)
    if low > matrix.n * vectors.epsilon(matrix.dtype) and matrix.survey.lowest_diagonal > 0:
        rows.append(_descent_row("cg + jacobi", "cg", high / low, rtol))
    radius = sweeper.rough_radius
    for name, rate in (
        ("jacobi", sweeper.radii(None)(1)),
        ("gauss_seidel", radius(1)),
        (f"sor, omega = {omega:.4f}", radius(omega)),
    ):
        steps = (
            "diverges"
            if rate >= 1
            else f"about {math.ceil(math.log(rtol) / math.log(rate)) if rate else 1:,}"
        )
        rows.append((name, _rate(rate), steps))
    return rows


def inspect(args: Namespace) -> int:
    A = inputs.Problem(args).A
    rtol = min(options.positive("rtol", args.rtol), 0.5)
    matrix, rows = _stored(A), []
    kind = "sparse" if matrix.sparse else "dense"
    facts = [
        ("size", f"{matrix.n:,} by {matrix.n:,}, {kind}, {matrix.entries:,} entries, {A.dtype}")
    ]
    try:
        if matrix.symmetric:
            facts.append(("symmetric", "yes, up to rounding" if matrix.survey.asymmetry else "yes"))
        rounded = vectors.is_rounded(A)
        definite = matrix.symmetric and is_proved_definite(matrix, _BUDGET, rounded)
        # The enclosures take longer, but say why there is no proof.
        ends = kv.spectrum(A, prove=not definite, factor_budget=_BUDGET)
    except kv.NotSymmetricError as error:
        facts.append(("symmetric", f"no. {with_flags(str(error), args)}"))
    except kv.NotPositiveDefiniteError as error:
        facts.append(("positive definite", f"no. {error}"))
    else:
        facts += [
            (
                "positive definite",
                "yes, proved" if definite or ends.proved else with_flags(ends.message, args),
            ),
            ("eigenvalues", f"from {ends.smallest:.6g} to {ends.largest:.6g} (estimates)"),
            ("condition number", f"{ends.condition:.4g}"),
            ("Kantorovich rate", _rate(kv.theory.rate(ends))),
        ]
        methods: tuple[kv.theory.Descent, ...] = ("steepest_descent", "fixed_step", "cg")
        if ends.condition < math.inf:
            rows = [_descent_row(method, method, ends.condition, rtol) for method in methods]
    _table(facts)
    print()
    _table(
        [
            ("method", "rate", f"predicted steps to shrink the error by {rtol:g}"),
            *rows,
            *_diagonal_rows(matrix, rtol),
        ]
    )
    return 0


def _rate_after_two(found: kv.Check) -> float:
    """The least rate for which ``2·rate^k`` bounds the share of the error that k steps have left."""
    shares = found.errors[1:] / (found.errors[0] or math.inf)
    steps = np.arange(1, len(shares) + 1)
    # A share below this is rounding.
    clear = (shares > 1e-12) | (steps == 1)
    return float(((shares / 2) ** (1 / steps))[clear].max(initial=0.0))


def _side_by_side(
    A: Explicit,
    b: Array,
    x0: Array | None,
    methods: Iterable[options.MethodName],
    rtol: float,
    maxiter: int,
    plot: str | None,
) -> bool:
    rows = [("method", "steps", "status", "residual", "observed rate", "guaranteed rate", "check")]
    runs: dict[str, kv.Result | kv.Check] = {}
    paths: dict[str, kv.Result] = {}
    solved, refusal = False, None
    for method in methods:
        try:
            run = kv.solve(
                A,
                b,
                x0,
                method=method,
                rtol=rtol,
                maxiter=maxiter,
                keep_iterates=True,
                progress=True,
            )
        except ValueError as error:
            rows.append((method, "-", "refused", "-", "-", "-", str(error).split(". ")[0]))
            refusal = refusal or error
            continue
        name, solved = (
            f"auto: cg + {run.preconditioner}" if method == "auto" else method,
            solved or run.converged,
        )
        judged: tuple[str, str, str]
        try:
            found = kv.check(A, b, run)
            observed, rate = found.observed_rate, found.rate
            if run.method == "cg" and found.spectrum and rate < 1:
                observed, rate = _rate_after_two(found), kv.theory.rate(found.spectrum, "cg")
            judged = (_rate(observed), "none" if rate > 1 else _rate(rate), found.verdict)
        except ValueError:
            found, judged = None, ("-", "-", "not judged")
        rows.append(
            (name, str(run.iterations), run.status, f"{run.relative_residual:.1e}", *judged)
        )
        if run.status != "diverged":
            runs[name], paths[name] = found if found and found.spectrum else run, run
    if refusal and all(row[2] == "refused" for row in rows[1:]):
        raise refusal
    _table(rows)
    print(
        "\nRates are of the error in the A-norm, for each step. "
        "A guaranteed rate of 1 says only that it never grows.\n"
        "Both of CG's are over the whole run: after k steps, at most 2 rate^k of the error is left."
    )
    if plot and runs:
        inputs.draw(plot, runs, (A, b, paths) if inputs.is_plane(A, b) else None)
        print(f"wrote {plot}")
    return solved


def compare(args: Namespace) -> int:
    inputs.require_drawable(args.plot, [args.A, args.b, args.x0])
    problem = inputs.Problem(args)
    source = args.b or problem.stored_b
    A, b, matrix = problem.A, problem.right_hand_side(source), _stored(problem.A)
    x0 = None if args.x0 is None else problem.vector(args.x0, "x0")
    options.non_negative("rtol", args.rtol)
    if b.ndim > 1:
        raise ValueError("compare takes one right-hand side")
    affordable = int(max(min(2000, _WORK / max(matrix.entries, 1), _KEPT / matrix.n), 20))
    maxiter = affordable if args.maxiter is None else options.count("maxiter", args.maxiter)
    print(
        f"Up to {maxiter} steps each, to a relative residual of {args.rtol:g}"
        + f", with b = {source or 'A·1'}" * (args.b is None)
        + ".\n"
    )
    return 0 if _side_by_side(A, b, x0, _COMPARED, args.rtol, maxiter, args.plot) else 1


def demo(args: Namespace) -> int:
    inputs.require_drawable(args.plot, [])
    A = kv.gallery.poisson(12, 12)
    b, ends = np.random.default_rng(0).standard_normal(144), kv.spectrum(A)
    print(
        f"A Poisson problem on a 12 by 12 grid. Its condition number is {ends.condition:.4g}, so by the"
    )
    print(
        f"Kantorovich estimate each step of steepest descent leaves at most "
        f"{kv.theory.rate(ends):.6f} of the error.\n"
    )
    solved = _side_by_side(A, b, None, ("steepest_descent", "cg"), 1e-8, 2000, args.plot)
    result = kv.solve(kv.gallery.poisson(300, 300), np.ones(90_000), stop="error", rtol=1e-10)
    print(
        f"\nOn a 300 by 300 grid, with ten digits of x asked for and proved, "
        f"in {result.setup_seconds + result.solve_seconds:.2f} s:"
    )
    print(result.message)
    if result.certificate:
        size, bound = np.linalg.norm(result.x), result.certificate.error.upper
        print(
            f"|x| is {size:.3g}, so the relative error is at most {outward(bound / size, 2, up=True)}."
        )
    return 0 if solved and result.converged else 1
