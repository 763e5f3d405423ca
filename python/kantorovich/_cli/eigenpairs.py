"""The command ``eigenpairs``."""

from argparse import Namespace

import kantorovich as kv

from .._files.writing import require_format
from . import inputs
from .reports import fields, show

_FIELDS = "converged", "confirmed", "message", "method", "preconditioner", "iterations"


def eigenpairs(args: Namespace) -> int:
    if args.output is not None:
        require_format(args.output)
    inputs.require_writable(args.output, [args.A, args.M])
    problem = inputs.Problem(args)
    M = None if args.M is None else problem.mass(args.M, args.triangle)
    found = kv.eigenpairs(
        problem.A,
        args.k,
        M,
        rtol=args.rtol,
        maxiter=args.maxiter,
        confirm=args.confirm,
        threads=args.threads,
        progress=True,
    )
    if args.output is not None:
        kv.write(args.output, found.vectors)
    report = fields(found, *_FIELDS)
    report |= {"values": found.values.tolist(), "error_bounds": found.error_bounds.tolist()}
    lines = [f"{'':>5}  {'eigenvalue':>19}  error bound"]
    for number, (value, bound) in enumerate(zip(found.values, found.error_bounds, strict=True), 1):
        lines.append(f"{number:>5}  {value:>19.12g}  {bound:.1e}")
    lines.append(found.message)
    if args.output is not None:
        lines.append(f"wrote {args.output}")
    show(args, report, lines)
    return 0 if found.converged and found.confirmed == args.confirm else 1
