"""Rows as Markdown, and the tables that `make bench` writes into the docs."""

import math
import platform
import re
import subprocess
from pathlib import Path
from statistics import geometric_mean

from peers import CORES

ROOT = Path(__file__).parents[1]
#: The sections that the docs show, and the titles under which the README sums up the races.
PUBLISHED = "real", "loops", "synthetic", "factor", "bounds", "scaling", "memory"
RACES = {
    "real": "One solve of a real matrix",
    "loops": "A loop of solves",
    "synthetic": "One solve of a synthetic system",
}


def cell(value):
    """Two digits. A dash stands for a side that has no time."""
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


def _headline(results):
    yield "Task", "Cases", "× the best peer, mean", "Where a peer wins"
    for name, title in RACES.items():
        body = [row for row in results[name][1:] if row[0] != "mean"]
        mean = results[name][1 + len(body)]
        lost = sorted((row[-1], row[0]) for row in body if row[-1] < 0.995)
        yield title, len(body), mean[-1], ", ".join(f"{cell(n)} {cell(v)}" for v, n in lost)


def describe_machine():
    """It is asked before the run, and says whether the source differs from the commit."""

    def git(*words):
        return subprocess.run(
            ["git", *words], cwd=ROOT, capture_output=True, text=True
        ).stdout.strip()

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    changed = ", with changes" * bool(git("status", "--porcelain", "rust", "python"))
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
    texts = {name: "\n".join(lines(rows)) for name, rows in tables.items()}
    texts |= {"machine": machine, "headline": "\n".join(lines(_headline(results)))}
    for page in (ROOT / "README.md", ROOT / "docs" / "performance.md"):
        marked = r"(<!-- bench (\w+) -->\n).*?(<!-- end -->)"
        old = page.read_text("utf-8")
        new = re.sub(marked, lambda m: f"{m[1]}\n{texts[m[2]]}\n\n{m[3]}", old, flags=re.S)
        page.write_text(new, "utf-8")
