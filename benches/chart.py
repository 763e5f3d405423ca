"""Draws the README's chart from the tables `solve` and `practice` in docs/performance.md."""

from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"
COLOURS = {"solve": "#56B4E9", "practice": "#0072B2"}
TITLES = {"solve": "model problems", "practice": "systems from practice"}


def rows(section):
    """The system, its best peer and the ratio, largest ratio first."""
    text = (DOCS / "performance.md").read_text(encoding="utf-8")
    lines = text.split(f"\n`{section}`. ")[1].split("\n\n")[1].splitlines()[2:-1]
    cells = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]
    return sorted(((c[0], c[-2], float(c[-1])) for c in cells), key=lambda row: -row[2])


figure, ax = plt.subplots(figsize=(7.5, 7.5), layout="constrained")
for section, colour in COLOURS.items():
    names, peers, ratios = zip(*rows(section), strict=True)
    bars = ax.barh(names, ratios, color=colour, label=TITLES[section])
    labels = [f"{ratio:.2f}× {peer}" for peer, ratio in zip(peers, ratios, strict=True)]
    for label, ratio in zip(ax.bar_label(bars, labels, padding=3, size=8), ratios, strict=True):
        label.set_color("#D55E00" if ratio < 1 else "0.1")
ax.axvline(1, color="0.2", linewidth=0.8)
ax.invert_yaxis()
ax.margins(x=0.25, y=0.01)
ax.set_xlabel("the best peer's time over that of kv.solve(A, b); below 1 the peer wins")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig(DOCS / "speed.png", dpi=110)
