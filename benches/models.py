"""The models by which the plan prices its candidates, how they are fitted, and the table that holds them.

The core counts the terms of each model. Their names here are in the same order.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

TABLE = Path(__file__).parents[1] / "rust" / "solver" / "select" / "costs.rs"
#: A count is fitted with this penalty on each squared rate, for features of unit variance.
RIDGE = 1.0
#: The logarithm of an error beyond which its weight falls.
OUTLYING = 0.5
#: Rounds of reweighting.
ROUNDS = 40

_SIZES = (
    "entries",
    "those off a grid",
    "those on one thread",
    "those beyond the cache",
    "unknowns",
    "once",
)
_DENSE = "entries", "those beyond the cache, over the columns"
_FACTOR = "operations", "entries of the factor", "entries", "unknowns", "once"
_SUBSTITUTION = "entries of the factor", "the same over the columns", "entries", "unknowns", "once"
_STRUCTURE = (
    *("once", "reach", "mixed signs", "deviation", "order", "contrast", "flatness", "softness"),
    *("nodes", "wide in the plane", "signless", "hierarchical", "the same times the softness"),
)
#: The place of the feature that tells whether multigrid works on nodes.
NODES = _STRUCTURE.index("nodes")
_GRAPH = "once", "order", "cycles", "depth", "twins", "mixed signs"
_PACE = "once", "steps that the pace foretells", "steps taken", "steps still expected"
_FILL = "once", "entries in a column of the factor"
_SAMPLE = "once", "steps on the sample", "coherence"

#: Nanoseconds: a sum of rates times counts.
TIMES = {
    "SPARSE_STEP": _SIZES,
    "DENSE_STEP": (*_DENSE, "unknowns", "once"),
    "FSAI_STEP": (*_DENSE, "unknowns", "once"),
    "NYSTROM_STEP": (*_DENSE, "entries of the factor", "once"),
    "JACOBI_SETUP": _SIZES,
    "INCOMPLETE_SETUP": _SIZES,
    "INCOMPLETE_STEP": _SIZES,
    "SCALAR_SETUP": _SIZES,
    "SCALAR_CYCLE": _SIZES,
    "NODAL_SETUP": _SIZES,
    "NODAL_CYCLE": _SIZES,
    "FSAI_SETUP": _SIZES,
    "NYSTROM_SETUP": ("entries of the factor", "the same times the rank", "once"),
    "ORDERING": ("effort", "entries", "unknowns", "once"),
    "BAND_FACTOR": _FACTOR,
    "BAND_SOLVE": _SUBSTITUTION,
    "SPARSE_FACTOR": _FACTOR,
    "SPARSE_FACTOR_AGAIN": _FACTOR,
    "SPARSE_SOLVE": _SUBSTITUTION,
    "DENSE_FACTOR": _FACTOR,
    "DENSE_SOLVE": _SUBSTITUTION,
}
#: Counts, and shares of a time in double precision: the exponential of a sum of rates times features.
COUNTS = {
    "JACOBI_DIFFUSION_STEPS": _STRUCTURE,
    "JACOBI_STEPS": _STRUCTURE,
    "DENSE_JACOBI_STEPS": ("once", "variance"),
    "INCOMPLETE_DIFFUSION_STEPS": _STRUCTURE,
    "INCOMPLETE_STEPS": _STRUCTURE,
    "MULTIGRID_DIFFUSION_STEPS": _STRUCTURE,
    "MULTIGRID_STEPS": _STRUCTURE,
    "USUAL_MULTIGRID_STEPS": ("once",),
    "USUAL_NYSTROM_STEPS": ("once",),
    "JACOBI_REMAINING_STEPS": _PACE,
    "REMAINING_STEPS": _PACE,
    "FSAI_STEPS": _SAMPLE,
    "NYSTROM_STEPS": (*_SAMPLE[:2], "trace that it leaves", "rank"),
    "SINGLE_FACTOR": _FILL,
    "SINGLE_SOLVE": _FILL,
    "SINGLE_STEPS": ("once",),
    "ORDERING_EFFORT": _GRAPH,
    "USUAL_VISITS": ("once",),
    "UNSEEN_FACTOR": ("once", "order", "entries in a row"),
    "FACTOR_ENTRIES": _GRAPH,
    "FACTOR_WORK": _GRAPH,
    "SURPRISE": ("another candidate's steps over its offer, times the spread of this guess",),
}


class Observation(NamedTuple):
    model: str
    terms: list[float]
    #: Seconds, or a count.
    value: float
    low: float = 0.0
    high: float = np.inf
    #: For a count of steps: the norms of their residuals, and the order.
    run: tuple = ()


class Fit(NamedTuple):
    rates: list[float]
    #: The standard deviation of the logarithm of measured over fitted.
    spread: float
    observations: int


def _fit_time(terms: np.ndarray, measured: np.ndarray) -> Fit:
    unit, sizes = terms.max(axis=0) + 1e-300, measured
    for _ in range(ROUNDS):
        rates = nnls(terms / unit / sizes[:, None], measured / sizes)[0] / unit
        errors = abs(np.log(measured / (terms @ rates)))
        # Some times are differences of noisy ones, and one that is far too small would halve the rates.
        sizes = np.sqrt(measured * (terms @ rates)) * np.maximum(errors / OUTLYING, 1)
    return Fit(list(rates), float(np.sqrt(np.mean(errors**2))), len(measured))


def _fit_count(terms: np.ndarray, measured: np.ndarray, low: np.ndarray, high: np.ndarray) -> Fit:
    """A count below `low` or above `high` is known only to lie there, since no choice turns on it."""
    with np.errstate(divide="ignore"):
        seen, low, high = np.log([measured, low, high])
    penalty, weights = np.diag(np.sqrt(RIDGE) * terms.std(axis=0)), np.ones(len(seen))
    wanted = np.clip(seen, low, high)
    for _ in range(ROUNDS):
        sides = (
            np.vstack([terms * weights[:, None], penalty]),
            np.r_[wanted * weights, 0 * terms[0]],
        )
        fitted = terms @ (rates := np.linalg.lstsq(*sides, rcond=None)[0])
        beyond = np.where(seen > high, np.clip(fitted, high, seen), np.clip(fitted, seen, low))
        wanted = np.where((seen > high) | (seen < low), beyond, seen)
        errors = abs(wanted - fitted)
        weights = np.sqrt(OUTLYING / np.maximum(errors, OUTLYING))
    spread = np.median(errors[errors > 0]) / 0.6745 if errors.any() else 0.0
    return Fit(list(rates), float(spread), len(seen))


def fit(name: str, observations: list[Observation]) -> Fit:
    terms, measured, low, high = map(np.array, zip(*(o[1:5] for o in observations), strict=True))
    return (
        _fit_time(terms, 1e9 * measured)
        if name in TIMES
        else _fit_count(terms, measured, low, high)
    )


def write(fits: dict[str, Fit]) -> None:
    def number(value: float) -> str:
        return repr(float(f"{value:.3g}") + 0.0)

    lines = [
        "//! The fitted costs. `make calibrate` writes this file, and `model.rs` says how it is read.",
        '#![cfg_attr(not(feature = "cholesky"), allow(dead_code))]',
        '#![allow(clippy::approx_constant, reason = "that would be chance")]',
        "",
        "use super::model::{Count, Model, Time};",
    ]
    for name, terms in (TIMES | COUNTS).items():
        kind, (rates, spread, seen) = "Time" if name in TIMES else "Count", fits[name]
        lines += [
            "",
            f"/// From {seen} observations.",
            "#[rustfmt::skip]",
            f"pub(crate) const {name}: {kind}<{len(terms)}> = {kind}(Model {{",
            f'    name: "{name}",',
            f"    spread: {number(spread)},",
            "    rates: [",
            *(
                f"        {number(rate)}, // {term}"
                for rate, term in zip(rates, terms, strict=True)
            ),
            "    ],",
            "});",
        ]
    TABLE.write_text("\n".join(lines) + "\n")
