"""The library side by side with its peers: ``make bench``, or ``python benches/run.py SECTION...``.

A time is the best of BENCH_REPEATS, by default 3, with the sides in turn.
Tables are printed as Markdown.
"""

import math
import os
import sys

for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)


def cell(value):
    """Three digits. A dash stands for a peer that has no time."""
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


if __name__ == "__main__":
    import warnings

    import kantorovich as kv
    import resources
    import speed

    # PyAMG's compiled code prints thousands of warnings, which would land among the rows.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore", kv.ConvergenceWarning)
    sections = {f.__name__: f for f in (*speed.SECTIONS, *resources.SECTIONS)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown sections {sorted(unknown)}: choose from {list(sections)}")
    for name in sys.argv[1:] or sections:
        print(f"\n### {sections[name].__doc__}\n")
        for k, row in enumerate(sections[name]()):
            print("|", " | ".join(map(cell, row)), "|", flush=True)
            if k == 0:
                print("|---" * len(row) + "|")
