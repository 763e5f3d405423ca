"""The library side by side with its peers: ``make bench``, or ``python benches/run.py SECTION...``.

With no arguments it runs the sections that the docs show, and writes their tables into the docs.
Names of systems, such as ``rollers`` or ``rollers:renumbered``, race only those: see `systems`.
So do the paths of matrix files or of folders of them,
and the names of programs in `loops`, such as ``welding``.
A time is the best of BENCH_REPEATS, by default 3, with the sides in turn.
"""

import os
import sys

for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

if __name__ == "__main__":
    import time
    import warnings

    import constrained
    import eigenproblems
    import kantorovich as kv
    import programmes
    import questions
    import races
    import repeats
    import resources
    import simulation
    import speed
    import systems
    import tables

    # PyAMG's compiled code prints thousands of warnings, which would land among the rows.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore", kv.ConvergenceWarning)
    modules = (
        *(races, repeats, speed, resources, simulation),
        *(questions, constrained, programmes, eigenproblems),
    )
    sections = {f.__name__: f for module in modules for f in module.SECTIONS}
    given = [
        [w] if w in sections or not os.path.isdir(w) else systems.in_folder(w) for w in sys.argv[1:]
    ]
    words = [word for group in given for word in group]
    looped = [word for word in words if word in repeats.PROGRAMS]
    titles = looped or [word for word in words if systems.is_known(word)]
    takers = [f.__name__ for f in (repeats.SECTIONS[:2] if looped else races.SECTIONS)]
    chosen = [word for word in words if word not in titles] or takers[: bool(titles)]
    allowed = takers if titles else sections
    if unknown := set(chosen) - set(allowed):
        sys.exit(f"unknown sections {sorted(unknown)}: choose from {list(allowed)}")
    results, machine, first = {}, tables.describe_machine(), time.monotonic()
    for name in chosen or tables.PUBLISHED:
        print(f"\n### {sections[name].__doc__}\n")
        rows, started = results.setdefault(name, []), time.monotonic()
        for line in tables.lines(
            rows.append(r) or r for r in sections[name](*[titles][: len(titles)])
        ):
            print(line, flush=True)
        print(f"\nIt took {(time.monotonic() - started) / 60:.1f} minutes.", flush=True)
    if not chosen:
        minutes = (time.monotonic() - first) / 60
        tables.publish(results, f"{machine} The whole run took {minutes:.0f} minutes.")
