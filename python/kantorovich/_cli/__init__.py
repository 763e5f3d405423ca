"""The command line: its arguments and its exit status."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from .. import AccuracyWarning, ConvergenceWarning, __version__
from .._inputs.options import METHODS, PRECONDITIONERS, STOPS
from .._results.progress import asked_for
from . import eigenpairs, solving, studying
from .advice import with_flags
from .inputs import GALLERY

BAD_INPUT, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"kantorovich: error: {message}\nSee '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kantorovich",
        description="Solve positive definite systems, and prove how wrong an answer can be.",
        epilog="Exit status: 0 solved, 1 not converged or not bounded, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        if name != "demo":
            sub.add_argument(
                "A", help=f"FILE, FILE:NAME, numbers such as '[2 1; 1 3]', or one of {GALLERY}"
            )
            sub.add_argument(
                "--triangle",
                choices=("upper", "lower"),
                help="A is the symmetric matrix of this triangle",
            )
            sub.add_argument(
                "--decimal",
                choices=(".", ","),
                metavar="MARK",
                help="the decimal mark, '.' or ',', for a table that is ambiguous without it",
            )
        return sub

    solve = command("solve", solving.solve, "solve Ax = b")
    solve.add_argument(
        "b",
        nargs="?",
        help="the right-hand side (default: the b in the file of A, or A times ones)",
    )
    solve.add_argument(
        "-o", "--output", metavar="FILE", help="write x (.npy, .mtx, .csv, ...), or print it for -"
    )
    solve.add_argument(
        "--constraints", nargs=2, metavar=("C", "d"), help="minimise the energy subject to Cx = d"
    )
    solve.add_argument("--method", choices=METHODS, default="auto")
    solve.add_argument("--preconditioner", choices=PRECONDITIONERS)
    solve.add_argument("--omega", type=float, help="for --method sor (default: found)")
    solve.add_argument("--step", type=float, help="for --method fixed_step (default: found)")
    solve.add_argument(
        "--rtol",
        type=float,
        help="relative tolerance (default: as accurate as a direct solver; 1e-8 for a named method)",
    )
    solve.add_argument("--atol", type=float, default=0.0, help="absolute tolerance")
    solve.add_argument(
        "--stop", choices=STOPS, default="residual", help="'error' proves the digits"
    )
    solve.add_argument("--check", action="store_true", help="judge each step against its guarantee")
    solve.add_argument("--table", action="store_true", help="print the table of steps")

    inspect = command(
        "inspect", studying.inspect, "describe a matrix, and predict each method's steps"
    )
    compare = command("compare", studying.compare, "run the methods side by side")
    compare.add_argument(
        "b",
        nargs="?",
        help="the right-hand side (default: the b in the file of A, or A times ones)",
    )
    compare.add_argument("--maxiter", type=int, help="steps for each (default: up to 2000)")
    certify = command("certify", solving.certify, "prove how far x is from the solution")
    certify.add_argument("b")
    certify.add_argument("x")
    modes = command(
        "eigenpairs", eigenpairs.eigenpairs, "find the lowest eigenvalues of Ax = lambda Mx"
    )
    modes.add_argument("M", nargs="?", help="a matrix, or its diagonal (default: the identity)")
    modes.add_argument("-k", type=int, default=1, help="how many (default: 1)")
    modes.add_argument(
        "-o", "--output", metavar="FILE", help="write the eigenvectors, one in each column"
    )
    modes.add_argument(
        "--rtol", type=float, help="relative tolerance of the residuals (default: 1e-8)"
    )
    modes.add_argument(
        "--confirm", action="store_true", help="confirm by the inertia that none was missed"
    )
    demo = command("demo", studying.demo, "steepest descent and CG beside the Kantorovich estimate")

    for sub in (solve, compare):
        sub.add_argument("--x0", help="the start, as a file or as numbers (default: zero)")
    for sub in (inspect, compare):
        sub.add_argument("--rtol", type=float, default=1e-8, help="the tolerance (default: 1e-8)")
    for sub in (solve, certify):
        sub.add_argument(
            "--project",
            action="store_true",
            help="for a singular A, drop the part of b outside its range",
        )
        sub.add_argument(
            "--smallest-eigenvalue",
            type=float,
            metavar="L",
            help="a lower bound that you vouch for",
        )
        sub.add_argument(
            "--risk",
            type=float,
            default=0.0,
            metavar="P",
            help="the chance of a false bound that you accept, such as 1e-12",
        )
    for sub in (solve, modes):
        sub.add_argument("--maxiter", type=int)
        sub.add_argument("--threads", type=int)
    for sub in (solve, certify, modes):
        sub.add_argument(
            "--json", action="store_true", help="print one JSON object and nothing else"
        )
    for sub in (solve, compare, demo):
        sub.add_argument(
            "--plot",
            metavar="FILE",
            help="draw the convergence, and for order 2 the path (.png, .svg, .pdf)",
        )
    return parser


def _show_warning(args: argparse.Namespace, message: object, *_: object, **__: object) -> None:
    print(f"kantorovich: warning: {with_flags(str(message), args)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    # argparse would take a typed vector such as -2,-2 for a flag.
    words = sys.argv[1:] if argv is None else argv
    words = [f"[{word}]" if re.match(r"-\.?\d.*[,; ]", word) else word for word in words]
    # It also takes an optional positional only before the first flag.
    args, extra = parser.parse_known_args(words)
    for name in ("b", "M"):
        if len(extra) == 1 and getattr(args, name, "") is None and not extra[0].startswith("-"):
            setattr(args, name, extra.pop())
    if extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), asked_for():
            # The message of the result says the same.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", AccuracyWarning)
            warnings.showwarning = partial(_show_warning, args)
            status: int = args.run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("kantorovich: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, TypeError, MemoryError, ImportError) as error:
        cause = str(error) or "out of memory"
    print(f"kantorovich: error: {with_flags(cause, args)}", file=sys.stderr)
    return BAD_INPUT
