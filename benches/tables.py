"""Rows as Markdown, and the tables that `make bench` writes into the docs."""

import math
import platform
import re
import subprocess
from pathlib import Path
from statistics import geometric_mean

from peers import CORES

ROOT = Path(__file__).parents[1]
#: The sections that race against the best peer, and the titles under which the README sums them up.
RACES = {
    "real": "One solve of a real matrix",
    "synthetic": "One solve of a synthetic system",
    "loops": "A loop of solves",
    "constraints": "A minimum under constraints",
    "programmes": "The solves of an interior-point method",
    "eigenpairs": "The lowest eigenpairs",
}
#: All the sections that the docs show.
PUBLISHED = *RACES, "factor", "changes", "questions", "bounds", "scaling", "memory", "cores"
#: A ratio below this prints as less than 1.0.
LOSS = 0.995


def measured(values):
    """Those of a column's `values` that are figures."""
    return [value for value in values if isinstance(value, float) and 0 < value < math.inf]


def cell(value):
    """Two digits. A dash stands for a side that has no time."""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value).removesuffix(":quarter")
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def lines(rows):
    for k, row in enumerate(rows):
        yield f"| {' | '.join(map(cell, row))} |"
        if k == 0:
            yield "|---" * len(row) + "|"


def _by_set(rows):
    """For each measure and set: the mean, the extremes, and the systems on which it has no value."""
    (_, *measures), body = rows[0], rows[1:-1]
    yield "measure", "set", "systems", "mean", "least", "greatest", "none for"
    for k, measure in enumerate(measures, 1):
        for title, synthetic in (("real", False), ("synthetic", True)):
            own = [row for row in body if row[0].endswith(":quarter") == synthetic]
            if found := sorted((row[k], row[0]) for row in own if 0 < row[k] < math.inf):
                ends = (f"{cell(value)}, {cell(name)}" for value, name in (found[0], found[-1]))
                missing = ", ".join(cell(row[0]) for row in own if not 0 < row[k] < math.inf)
                mean = geometric_mean(value for value, _ in found)
                yield measure, title, len(own), mean, *ends, missing


def _cases(rows):
    return [row for row in rows[1:] if row[0] != "mean"]


def _lost(rows):
    """The cases that a peer won, and those in which we have no time."""
    return [row for row in _cases(rows) if not row[-1] >= LOSS]


def _against_each(rows):
    """From the columns of a race that stand for single peers."""
    heading = rows[0]
    yield "Peer", "Systems that it solved", "Our speed", "Our losses"
    for k in range(heading.index("with, iterations") + 1, heading.index("best peer")):
        if ratios := measured(row[k] for row in _cases(rows)):
            mean = f"{cell(geometric_mean(ratios))}×"
            yield heading[k], len(ratios), mean, sum(ratio < LOSS for ratio in ratios)


def _against_the_best(results):
    yield "Task", "Cases", "Our speed", "Our losses"
    for name, title in RACES.items():
        cases = _cases(results[name])
        if ratios := measured(row[-1] for row in cases):
            yield title, len(cases), f"{cell(geometric_mean(ratios))}×", len(_lost(results[name]))


def _losses(results):
    yield "Task", "Cases that we lose, with our speed over the best peer's"
    for name, title in RACES.items():
        lost = sorted(_lost(results[name]), key=lambda row: measured(row[-1:]))
        if lost:
            yield title, ", ".join(f"{cell(row[0])} {cell(row[-1])}" for row in lost)


def describe_machine():
    """It is asked before the run, and says whether the source differs from the commit."""

    def git(*words):
        return subprocess.run(
            ["git", *words], cwd=ROOT, capture_output=True, text=True
        ).stdout.strip()

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    changed = ", with changes" * bool(git("status", "--porcelain", "benches", "rust", "python"))
    return (
        f"Measured at commit {git('rev-parse', '--short', 'HEAD')}{changed}, on {CORES} cores of "
        f"{model[1] if model else platform.machine()}, with {platform.system()} and Python "
        f"{platform.python_version()}."
    )


def publish(results, machine):
    """Replaces what stands between ``<!-- bench NAME -->`` and ``<!-- end -->``."""
    tables = {
        name: _by_set(rows) if name in ("factor", "bounds") else rows
        for name, rows in results.items()
    }
    tables |= {
        "each": _against_each(results["real"]),
        "best": _against_the_best(results),
        "losses": _losses(results),
    }
    texts = {name: "\n".join(lines(rows)) for name, rows in tables.items()} | {"machine": machine}
    for page in (ROOT / "README.md", ROOT / "docs" / "performance.md"):
        marked = r"(<!-- bench (\w+) -->\n).*?(<!-- end -->)"
        old = page.read_text("utf-8")
        new = re.sub(marked, lambda m: f"{m[1]}\n{texts[m[2]]}\n\n{m[3]}", old, flags=re.S)
        page.write_text(new, "utf-8")
