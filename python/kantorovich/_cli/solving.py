"""The commands ``solve`` and ``certify``."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout

import numpy as np

import kantorovich as kv

from .._files.text import escaped
from .._files.writing import require_format, text_lines
from .._inputs.options import Method
from .._results.classes import outward
from .._results.table import SHOWN
from . import inputs
from .reports import fields, show

_SCALARS = (
    "converged",
    "status",
    "message",
    "iterations",
    "residual_norm",
    "relative_residual",
    "backward_error",
    "method",
    "preconditioner",
    "condition_estimate",
    "error_estimate",
    "setup_seconds",
    "solve_seconds",
)
#: An x of up to this many entries is printed.
_PRINTED = 12
_NORMS = {"error": "2-norm", "energy_error": "A-norm", "max_error": "maximum norm"}
_CERTIFIED = ("proved", "risk", "proof", "nearby", *_NORMS)


def _method(args: Namespace) -> Method:
    for flag, name, options in (("omega", "sor", kv.SOR), ("step", "fixed_step", kv.FixedStep)):
        if getattr(args, flag) is not None:
            if args.method != name:
                raise ValueError(f"--{flag} goes with --method {name}")
            return options(getattr(args, flag))
    method: Method = args.method
    return method


def _certificate_lines(certificate: kv.Certificate) -> list[str]:
    if certificate.error.upper == np.inf:
        return [f"not proved: {certificate.proof}"]
    lines = [f"{'proved' if certificate.proved else 'bounded'}: {certificate.proof}"]
    for name, norm in _NORMS.items():
        low, high = getattr(certificate, name)
        if high < np.inf:
            lines.append(
                f"  error in the {norm}: between {outward(low, 4, up=False)} and {outward(high, 4, up=True)}"
            )
    return lines


def solve(args: Namespace) -> int:
    method = _method(args)
    piped = args.output == "-"
    output = None if piped else args.output
    if args.json and (piped or args.table):
        raise ValueError("--json prints nothing else, so it goes with neither --table nor -o -")
    if args.risk and args.stop != "error":
        raise ValueError("--risk goes with --stop error")
    if output is not None:
        require_format(output)
    if args.constraints and (args.check or args.table):
        raise ValueError(
            f"{'--check' if args.check else '--table'} does not combine with --constraints"
        )
    sources = [args.A, args.b, args.x0, *(args.constraints or ())]
    inputs.require_writable(output, sources)
    inputs.require_drawable(args.plot, [*sources, output])
    problem = inputs.Problem(args)
    A, b = problem.A, problem.right_hand_side(source := args.b or problem.stored_b)
    if args.constraints and source is None:
        raise ValueError("--constraints needs a b")
    constraints = args.constraints and problem.constraints(*args.constraints)
    x0 = None if args.x0 is None else problem.vector(args.x0, "x0")
    if (args.check or args.table) and b.ndim > 1:
        raise ValueError(f"{'--check' if args.check else '--table'} takes one right-hand side")
    plane = args.plot is not None and not constraints and inputs.is_plane(A, b)
    keep = args.check or plane or (args.table and len(b) <= SHOWN)
    options = fields(
        args, "preconditioner", "rtol", "atol", "stop", "maxiter", "threads", "smallest_eigenvalue"
    )
    options |= {"risk": args.risk, "constraints": constraints, "progress": not constraints}
    # What the product A·1 has outside the range of a singular A is only its rounding.
    options["project"] = args.project or source is None
    result = kv.solve(A, b, x0, method=method, keep_iterates=keep, **options)
    if output is not None:
        kv.write(output, result.x)
    if piped:
        sys.stdout.writelines(text_lines(result.x, " "))

    report = fields(result, *_SCALARS)
    lines = [
        *([str(result.table()), ""] if args.table else []),
        result.message,
        *([f"x = {np.array2string(result.x, precision=10)}"] if b.size <= _PRINTED else []),
        f"time: {result.setup_seconds:.3g} s to set up, {result.solve_seconds:.3g} s to solve",
        f"backward error: {result.backward_error:.2g}",
        f"estimated relative error: {result.error_estimate:.2g}",
    ]
    if result.multipliers is not None:
        report["multipliers"] = result.multipliers.tolist()
        if result.multipliers.size <= _PRINTED:
            lines.append(f"multipliers = {np.array2string(result.multipliers, precision=10)}")
    notes = sys.stderr if args.json or piped else sys.stdout
    if source and not args.b:
        print(f"No b was given, so it was read from {escaped(source)}.", file=notes)
    if source is None:
        distance = float(np.linalg.norm(result.x - 1) / max(len(b), 1) ** 0.5)
        report["distance_from_ones"] = distance
        lines.append(f"relative distance from all ones: {distance:.2g}")
        truth = "All ones solves that, but for the rounding of the product. If A is singular, so do other x."
        print(f"No b was given, so b = A·1. {truth}", file=notes)
    if result.certificate is not None:
        report["certificate"] = fields(result.certificate, *_CERTIFIED)
        lines += _certificate_lines(result.certificate)
    verdict = kv.check(A, b, result) if args.check else None
    if verdict is not None:
        report["check"] = fields(verdict, "verdict", "rate", "observed_rate", "first_violation")
        promise = "no guarantee" if verdict.rate > 1 else f"guaranteed {verdict.rate:.9g}"
        lines.append(
            f"check: {verdict.verdict} (observed rate {verdict.observed_rate:.6g}, {promise})"
        )
        lines += [f"  {verdict.message}"] * (verdict.verdict != "holds")
    if args.plot is not None:
        runs = {result.method: verdict} if verdict and verdict.spectrum else result
        inputs.draw(args.plot, runs, (A, b, result) if plane else None)
    with redirect_stdout(sys.stderr if piped else sys.stdout):
        show(args, report, lines + [f"wrote {path}" for path in (output, args.plot) if path])
    return 0 if result.converged else 1


def certify(args: Namespace) -> int:
    problem = inputs.Problem(args)
    A, b, x = problem.A, problem.vector(args.b, "b"), problem.vector(args.x, "x")
    certificate = kv.certify(
        A, b, x, smallest_eigenvalue=args.smallest_eigenvalue, risk=args.risk, project=args.project
    )
    lines = [*_certificate_lines(certificate), f"for scale, |x| = {np.linalg.norm(x):.3e}"]
    show(args, fields(certificate, *_CERTIFIED), lines)
    return 0 if certificate.error.upper < np.inf else 1
