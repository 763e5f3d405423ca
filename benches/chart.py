"""Draws the README's chart from the table of `solve` in docs/performance.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"

text = (DOCS / "performance.md").read_text(encoding="utf-8")
table = text.split("| workload | ours, s |")[1].split("\n\n")[0].splitlines()[2:-1]
rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in table]
places = np.arange(len(rows))

figure, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
for column, shift, colour, label in (
    (4, -0.2, "#0072B2", "the best of all peers, PETSc and tuned hypre included"),
    (5, 0.2, "#E69F00", "the best of SciPy and PyAMG"),
):
    bars = ax.barh(
        places + shift, [float(row[column]) for row in rows], 0.4, color=colour, label=label
    )
    ax.bar_label(bars, fmt="%.1f×", padding=2, fontsize="small")
ax.axvline(1, color="0.2", linewidth=0.8)
ax.set_yticks(places, [row[0] for row in rows])
ax.invert_yaxis()
ax.margins(x=0.08)
ax.set_xlabel("the peer's time over that of kv.solve(A, b)")
figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
figure.savefig(DOCS / "speed.png", dpi=110)
