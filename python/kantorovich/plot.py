"""Pictures of descent. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from . import theory
from ._inputs import vectors
from ._inputs.options import SOR, Triangle
from ._inputs.types import Array, MatrixLike, VectorLike
from ._results.classes import Check, Result
from ._theory.check import read_iterates
from ._theory.quadratic import Quadratic
from ._theory.relaxation import Sweeper

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        "pictures need matplotlib: install kantorovich with its 'plot' extra"
    ) from error

__all__ = ["convergence", "path", "relaxation"]

#: Okabe and Ito's colours, which stay apart under colour blindness. Markers repeat the distinction.
_STYLES = tuple(
    zip(
        ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
        "os^Dv*P",
        strict=True,
    )
)


#: So many of the first iterates have their level ellipse drawn.
_ELLIPSES = 10


def _axes(ax: Axes | None) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]


def _finish(ax: Axes, x: str, y: str, keys: Sequence[Line2D] = ()) -> Axes:
    """The legend goes above the axes, where it can hide nothing."""
    ax.set(xlabel=x, ylabel=y)
    ax.legend(
        handles=[*ax.get_legend_handles_labels()[0], *keys],
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=2,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )
    return ax


def _named(runs: Any) -> list[tuple[str, Any]]:
    if isinstance(runs, Mapping):
        return [(str(name), run) for name, run in runs.items()]
    several = isinstance(runs, list | tuple) and all(
        isinstance(run, Result | Check) for run in runs
    )
    return [
        (
            " + ".join(filter(None, (run.method, run.preconditioner)))
            if isinstance(run, Result)
            else f"run {k}",
            run,
        )
        for k, run in enumerate(runs if several else [runs], 1)
    ]


def _envelope(run: Result, kappa: float | None) -> Array | None:
    """``‖r_k‖/‖r₀‖ ≤ √κ · (bound on ‖e_k‖_A / ‖e₀‖_A)``.

    With a preconditioner this holds in the norm of M⁻¹, and says nothing of the norm that is drawn.
    """
    condition = kappa or run.condition_estimate
    if (
        condition is None
        or run.preconditioner is not None
        or run.method not in ("cg", "steepest_descent")
        or not np.isfinite(condition)
    ):
        return None
    steps = np.arange(run.iterations + 1)
    factor = (2 if run.method == "cg" else 1) * condition**0.5
    return np.asarray(
        factor * theory.rate(condition, "cg" if run.method == "cg" else "steepest_descent") ** steps
    )


def _reference(run: Result) -> float:
    return float(run.history.residual_norm[0]) or 1.0


def convergence(
    runs: Result | Check | Sequence[Result | Check] | Mapping[str, Result | Check],
    *,
    kappa: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One run or several on a logarithmic scale, each with its theoretical envelope.

    The residual of a preconditioned run has none. Draw its `Check` to see the guarantee.

    Parameters
    ----------
    runs : Result or Check, or a list or a labelled dict of them
        A `Result` shows its residuals. A `Check` shows its errors in the A-norm, with their bound.
    kappa : float, Spectrum or matrix, optional
        The condition number of A, for the envelope of a `Result`. By default that of conjugate
        gradient's own estimate, from any run given with the same preconditioner.
    """
    named = _named(runs)
    if not named or not all(isinstance(run, Result | Check) for _, run in named):
        raise TypeError("convergence draws a Result or a Check, or a list or dict of them")
    plain = [
        r.condition_estimate
        for _, r in named
        if isinstance(r, Result) and not r.preconditioner and r.condition_estimate
    ]
    known = theory._condition(kappa) if kappa is not None else None
    ax, lowest, kinds, envelopes = _axes(ax), 1.0, set(), set()
    for (name, run), (colour, marker) in zip(named, cycle(_STYLES), strict=False):
        envelope: tuple[Array, str] | None
        if isinstance(run, Check):
            first = run.errors[0] or 1.0
            values, envelope = run.errors / first, (run.bound / first, "guarantee")
            kinds.add(r"error  $\|e_k\|_A \,/\, \|e_0\|_A$")
        else:
            values = run.history.residual_norm / _reference(run)
            curve = _envelope(run, known or max(plain, default=None))
            envelope = (
                None if curve is None else (curve, "envelope" if known else "envelope, estimated κ")
            )
            kinds.add(r"residual  $\|r_k\| \,/\, \|r_0\|$")
        ax.plot(
            np.where(values > 0, values, np.nan),
            color=colour,
            marker=marker,
            markersize=4,
            markevery=max(len(values) // 12, 1),
            label=name,
        )
        if envelope:
            ax.plot(
                envelope[0],
                color=colour,
                linestyle="--",
                linewidth=1,
                label="_envelope",
            )
            envelopes.add(envelope[1])
        lowest = min(lowest, values[values > 0].min(initial=1.0))
    ax.set_yscale("log")
    ax.set_ylim(bottom=lowest / 3)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.25)
    keys = [
        Line2D([], [], color="0.3", linestyle="--", linewidth=1, label=e) for e in sorted(envelopes)
    ]
    return _finish(ax, "iteration k", ", or ".join(sorted(kinds)), keys)


def path(
    A: MatrixLike,
    b: VectorLike,
    runs: Any,
    *,
    sphere: bool = False,
    ax: Axes | None = None,
    triangle: Triangle | None = None,
) -> Axes:
    """Iterates of a real 2×2 system over the level ellipses of f through those of the first run.

    Parameters
    ----------
    runs : Result with iterates, or iterates, or a list of results, or a labelled dict
        A sweep of Gauss–Seidel or SOR is drawn one coordinate at a time, as it is taken.
    sphere : bool
        Draw in ``y = √A·x``, where the ellipses are circles and conjugate means perpendicular.
    """
    f = Quadratic(A, b, triangle=triangle)
    root = f.sqrt() if f._n == 2 else None
    if root is None or root.dtype.kind == "c":
        raise ValueError("path draws real systems with two unknowns")
    view, centre = root if sphere else np.eye(2), -f.a_gradient(np.zeros(2))
    named = [(name, run, read_iterates(run, 2)) for name, run in _named(runs)]
    radii = vectors.norms((named[0][2][:_ELLIPSES] - centre) @ root) if named else np.ones(1)
    # A run that arrives at once would leave the picture bare.
    if np.count_nonzero(radii > radii[0] / 100) < 3:
        radii = np.r_[radii, (radii[0] or 1.0) * np.linspace(1, 0, 5, endpoint=False)[1:]]
    ax, turn = _axes(ax), np.linspace(0, 2 * np.pi, 200)
    ellipse = np.linalg.solve(root, [np.cos(turn), np.sin(turn)])
    for level in radii:
        ax.plot(*view @ (centre[:, None] + level * ellipse), color="0.8", linewidth=0.8)
    for (name, run, points), (colour, marker) in zip(named, cycle(_STYLES), strict=False):
        options = getattr(run, "options", None)
        stairs = isinstance(options, SOR) and options.sweep != "symmetric"
        if isinstance(options, SOR) and stairs:
            first = int(options.sweep == "backward")
            points = points.repeat(2, axis=0)[:-1]
            points[1::2, first] = points[2::2, first]
        ax.plot(
            *view @ points.T,
            color=colour,
            marker=marker,
            markersize=4,
            markevery=1 + stairs,
            linewidth=1.3,
            label=name,
        )
    ax.plot(*view @ centre, "kx", markersize=8, label="solution")
    ax.set_aspect("equal", adjustable="datalim")
    x, y = (rf"$(\sqrt{{A}}\,x)_{k}$" if sphere else f"$x_{k}$" for k in (1, 2))
    return _finish(ax, x, y)


def relaxation(A: MatrixLike, *, ax: Axes | None = None, triangle: Triangle | None = None) -> Axes:
    """The spectral radius of SOR against ω, with Gauss–Seidel and the best ω marked."""
    sweeper = Sweeper.of(A, triangle)
    radius, best = sweeper.radii(SOR()), sweeper.best_omega(SOR())
    omegas = np.sort(np.r_[np.linspace(0.02, 1.995, 160 if sweeper.matrix.n <= 100 else 30), best])
    ax = _axes(ax)
    ax.plot(omegas, [radius(omega) for omega in omegas], color=_STYLES[0][0], label="SOR")
    for (colour, marker), omega, name in zip(
        _STYLES[1:3], (1.0, best), ("Gauss–Seidel", f"best ω = {best:.4g}"), strict=True
    ):
        ax.plot(omega, value := radius(omega), marker, color=colour, label=f"{name}: {value:.4g}")
    ax.set_xlim(0, 2)
    ax.grid(alpha=0.25)
    return _finish(ax, "relaxation factor ω", "spectral radius")
