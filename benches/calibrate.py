"""Fits the table of costs by which "auto" chooses: ``make calibrate``.

It times each candidate on every system at several sizes, and on the matrices in KANTOROVICH_MATRICES.
A *family* is one system at all its sizes, or the files whose names differ only in their digits.
The *regret* is the time of "auto" over that of the best candidate. It is reported for each family,
with a table that was fitted without that family. With BENCH_CACHE set, measurements are kept there.
"""

import math
import os
import pickle
import re
import time
from collections import defaultdict
from itertools import chain, permutations
from pathlib import Path
from statistics import geometric_mean

for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

import numpy as np  # noqa: E402
import scipy.sparse as sp  # noqa: E402

import models  # noqa: E402
import others  # noqa: E402
import systems  # noqa: E402
from kantorovich import _kantorovich as core  # noqa: E402
from kantorovich._inputs.core_options import SetupOptions  # noqa: E402
from kantorovich._inputs.operators import Stored  # noqa: E402
from models import Observation  # noqa: E402

SETS = {
    "workloads": [*systems.WORKLOADS, "gp_kernel"],
    "practice": systems.PRACTICE,
    "others": [*others.SPARSE, *others.DENSE],
}
SIZES = ":thousandth", ":hundredth", ":twentieth", ":quarter", ""
#: The accuracy for which iterations are counted. It is `FALL` in `rust/solver/select/candidate.rs`.
RTOL = 1e-10
#: A factor is made only up to so many operations.
AFFORDABLE = 3e11
#: A candidate is stopped after this many times the best time so far, and its steps are extrapolated.
PATIENCE = 3.0
#: Steps matter to a choice from this share of their set-up, up to so many times the best time.
NEGLIGIBLE, DECISIVE = 0.2, 20.0
#: On fewer unknowns than this every preconditioner is nearly exact, so its steps tell nothing.
STEPPED = 700
#: A call is repeated until it has taken so many seconds, and the least time counts.
ENOUGH = 0.05
#: The steps that show what is spent only in a first solve.
FEW = 4
#: The steps after which the pace of a run is first judged.
FIRST_REVIEW = 6
COLUMNS = 16
#: For each kind: the models of its set-up, its step and its steps.
KINDS = {
    "JACOBI": ("JACOBI_SETUP", "SPARSE_STEP", "JACOBI_STEPS"),
    "MULTIGRID": ("SCALAR_SETUP", "SCALAR_CYCLE", "MULTIGRID_STEPS"),
    "INCOMPLETE": ("INCOMPLETE_SETUP", "INCOMPLETE_STEP", "INCOMPLETE_STEPS"),
}
DENSE_KINDS = {
    "NYSTROM": ("NYSTROM_SETUP", "NYSTROM_STEP", "NYSTROM_STEPS"),
    "FSAI": ("FSAI_SETUP", "FSAI_STEP", "FSAI_STEPS"),
    "JACOBI": (None, "DENSE_STEP", "DENSE_JACOBI_STEPS"),
}


def seconds(work):
    """The least time of `work`, and what it returns."""
    times = []
    while sum(times) < ENOUGH and len(times) < 20:
        started, result = time.perf_counter(), work()
        times.append(time.perf_counter() - started)
    return min(times), result


class System:
    def __init__(self, A, b):
        self.native, self.b = Stored.made(A, A.dtype).native, np.ascontiguousarray(b[None])
        self.sparse, self.order = sp.issparse(A), len(b)

    def solver(self, **options):
        return core.Solver(self.native, SetupOptions(rtol=RTOL, **options))

    def solve(self, solver, steps=None, b=None):
        b = self.b if b is None else b
        return solver.solve(b, np.zeros_like(b), rtol=RTOL, max_iterations=steps)

    def whole(self, steps=None, **options):
        return seconds(lambda: self.solve(self.solver(**options), steps))

    def update_seconds(self, solver):
        """Those of new values for the factor that `solver` has."""
        latest = [solver]

        def update():
            latest[0] = self.solver(preconditioner=core.Kind.CHOLESKY, earlier=latest[0])

        return seconds(update)[0]

    def terms(self, ordered=False, **options):
        """What the core counts for each model."""
        study = core.Study({})
        solver = self.solver(preconditioner=core.Kind.JACOBI, study=study, **options)
        solver.survey_offers(math.inf if ordered else 0.0)
        return study.terms()


def _steps(column):
    """Those that a run took, or else those that its pace suggests, up to a hundred times as many."""
    norms, taken = np.minimum.accumulate(column.residual_norms), column.iterations
    if column.verdict != core.Verdict.MAX_ITERATIONS:
        return max(taken, 1)
    pace = math.log(norms[taken // 2] / norms[-1]) / (taken - taken // 2)
    left = max(math.log(norms[-1] / (RTOL * norms[0])), 0)
    return taken + left / max(pace, left / (100 * taken), 1e-300)


def _only_single():
    """Rates under which "auto" takes a factor in single precision."""
    dear = {name: [1e9] * len(terms) + [0] for name, terms in models.TIMES.items()}
    del dear["ORDERING"]
    return core.Study(dear | {"SINGLE_FACTOR": [-50, 0, 0], "SINGLE_SOLVE": [-50, 0, 0]})


def _factors(system, base):
    """The observations of the ordering and the factors, and the time of a whole solve."""
    affordable = core.Analysis.affordable(system.native, 2e9, None)
    if isinstance(affordable, str):
        return [], math.inf
    found = []
    if ordered := affordable.effort > 0:
        sizes = {"ENTRIES": affordable.entries, "WORK": affordable.work}
        found = [(f"FACTOR_{name}", None, size) for name, size in sizes.items()]
        found.append(("ORDERING_EFFORT", None, affordable.effort))
    if affordable.work > AFFORDABLE:
        return found, math.inf
    ordering = seconds(lambda: core.Analysis(system.native, None))[0] if ordered else 0.0
    one, wide = (system.terms(ordered=True, columns=k) for k in (1, COLUMNS))
    shape = "SPARSE" if ordered else "BAND" if system.sparse else "DENSE"
    if ordered and "ORDERING" in one:
        found.append(("ORDERING", [affordable.effort, *one["ORDERING"][1:]], ordering))

    def timed(**options):
        """The whole time, its report, the times of the factor and of a later solve, and a solver."""
        (whole, report), solver = system.whole(**options), system.solver(**options)
        solve = seconds(lambda: system.solve(solver))[0]
        return whole, report, max(whole - base - ordering - solve, solve / 4), solve, solver

    whole, _, factor, solve, solver = timed(preconditioner=core.Kind.CHOLESKY)
    block = np.repeat(system.b, COLUMNS, axis=0)
    together = seconds(lambda: system.solve(solver, b=block))[0] / COLUMNS
    found += [
        (f"{shape}_FACTOR", one[f"{shape}_FACTOR"], factor),
        (f"{shape}_SOLVE", one[f"{shape}_SOLVE"], solve),
        (f"{shape}_SOLVE", wide[f"{shape}_SOLVE"], together),
    ]
    if shape == "SPARSE":
        again = max(system.update_seconds(solver) - base, solve / 4)
        found.append(("SPARSE_FACTOR_AGAIN", one["SPARSE_FACTOR"], again))
    if shape != "BAND":
        _, report, *single, _ = timed(automatic=True, study=_only_single())
        steps = report.columns[0].iterations
        found += report.single * [
            ("SINGLE_FACTOR", one["SINGLE_FACTOR"], single[0] / factor),
            ("SINGLE_SOLVE", one["SINGLE_SOLVE"], single[1] / steps / solve),
            ("SINGLE_STEPS", [1.0], steps),
        ]
    return found, whole


def measure(system):
    """Observations, each a model with its terms and a time or a count. Then come the residuals of each
    run by the model of its steps, and the candidate with the best whole time.

    Terms that are `None` are those which the core counts before any ordering. So are those that are
    `COLUMNS`, for so many columns.
    """
    base = seconds(lambda: system.solver(preconditioner=core.Kind.JACOBI))[0]
    found, best = _factors(system, base)
    structure = system.terms().get("INCOMPLETE_STEPS")
    nodal = structure and structure[models.NODES]
    kinds = KINDS if system.sparse else DENSE_KINDS
    winner, residuals = "CHOLESKY", {}
    for kind in sorted(kinds, key=lambda kind: kind != "MULTIGRID"):
        names, options = kinds[kind], {"preconditioner": getattr(core.Kind, kind)}
        if kind == "MULTIGRID" and nodal:
            names = "NODAL_SETUP", "NODAL_CYCLE", names[2]
        first, solver = system.whole(FEW, **options)[0], system.solver(**options)
        system.solve(solver, FEW)
        again, report = seconds(lambda s=solver: system.solve(s, FEW))
        most = int(PATIENCE * min(best, 20.0) / again * FEW) + 50
        solve, report = seconds(lambda s=solver, most=most: system.solve(s, most))
        column, setup = report.columns[0], max(first - again - base, again / FEW / 4)
        values = setup, solve / max(column.iterations, 1), _steps(column)
        found += [(name, None, value) for name, value in zip(names, values, strict=True) if name]
        residuals[names[2]] = column.residual_norms.tolist()
        if column.verdict == core.Verdict.CONVERGED and base + setup + solve < best:
            best, winner = base + setup + solve, kind
        if not system.sparse:
            block = np.repeat(system.b, COLUMNS, axis=0)
            together = seconds(lambda s=solver, b=block: system.solve(s, FEW, b))[0]
            found.append((names[1], COLUMNS, together / COLUMNS / FEW))
    return found, residuals, winner


def every_system():
    """Its set, its family, its title, and itself."""
    sized = {
        name: [f + size for f in families for size in SIZES] for name, families in SETS.items()
    }
    fixed = {"applications": systems.APPLICATIONS, "real": systems.in_folder(systems.REAL)}
    for name, titles in (sized | fixed).items():
        for title, A, b in systems.problems(titles, least=2):
            family = re.sub(r"\d", "", title) if name == "real" else title.split(":")[0]
            yield name, family, title, System(A, b)


def observe(title, system):
    folder = os.environ.get("BENCH_CACHE")
    path = folder and Path(folder, title.replace(":", "-") + ".measured")
    if path and path.exists():
        found, residuals, winner = pickle.loads(path.read_bytes())
    else:
        found, residuals, winner = measure(system)
        if path:
            path.write_bytes(pickle.dumps((found, residuals, winner)))
    counted = {None: system.terms(), COLUMNS: system.terms(columns=COLUMNS)}
    seen = [
        Observation(name, terms if isinstance(terms, list) else counted[terms].get(name), value)
        for name, terms, value in found
    ]
    seen = [o._replace(run=(residuals.get(o.model), system.order)) for o in _bounded(seen)]
    # The steps of a sparse candidate have two models, of which the core has used one.
    for own in [o for o in seen if not o.terms]:
        name = own.model.replace("_STEPS", "_DIFFUSION_STEPS")
        seen.append(own._replace(model=name, terms=counted[None].get(name)))
    large = system.order >= STEPPED
    return [o for o in seen if o.terms and (large or o.high == math.inf)], winner


def _bounded(observed):
    """Gives each count of steps the range within which a choice could turn on it."""
    first = {o.model: o.value for o in reversed(observed)}
    first |= {
        f"SCALAR_{part}": first[f"NODAL_{part}"]
        for part in ("SETUP", "CYCLE")
        if "NODAL_SETUP" in first
    }
    costs = {
        steps: (first.get(setup, 0.0), first[step])
        for setup, step, steps in (*KINDS.values(), *DENSE_KINDS.values())
        if steps in first
    }
    totals = [setup + step * first[steps] for steps, (setup, step) in costs.items()]
    for shape in ("BAND", "SPARSE", "DENSE"):
        if f"{shape}_FACTOR" in first:
            totals.append(
                sum(first.get(k, 0) for k in ("ORDERING", f"{shape}_FACTOR", f"{shape}_SOLVE"))
            )
    ranges = {
        steps: {"low": NEGLIGIBLE * setup / step, "high": max(DECISIVE * min(totals), setup) / step}
        for steps, (setup, step) in costs.items()
    }
    return [o._replace(**ranges.get(o.model, {})) for o in observed]


def fit(observed):
    """The table, from the observations of each system."""
    rows = defaultdict(list)
    for own in observed:
        for observation in own:
            rows[observation.model].append(observation)
    fits = {name: models.fit(name, own) for name, own in rows.items()}
    rows.clear()
    for own in observed:
        guessed = [
            (o, math.exp(np.dot(o.terms, fits[o.model].rates))) for o in own if o.high < math.inf
        ]
        derived = _surprises(guessed, fits), _forecasts(guessed), _usual(guessed), _unseen(own)
        for observation in chain(*derived):
            rows[observation.model].append(observation)
    return fits | {name: models.fit(name, own) for name, own in rows.items()}


def _surprises(guessed, fits):
    """How much of one candidate's excess over its guess another shares."""
    for (one, guess), (other, unit) in permutations(guessed, 2):
        if (excess := min(one.value, one.high) / guess) > 1:
            ratios = (value / unit for value in (other.value, other.low, other.high))
            yield Observation("SURPRISE", [fits[other.model].spread * math.log(excess)], *ratios)


def _usual(guessed):
    """For where no entries can be read: multigrid's steps, and Nyström's where none takes fewer."""
    for own, _ in guessed:
        kind, fewest = own.model.split("_")[0], min(o.value for o, _ in guessed)
        if kind == "MULTIGRID" or (kind == "NYSTROM" and own.value == fewest):
            yield own._replace(model=f"USUAL_{kind}_STEPS", terms=[1.0])


def _unseen(observed):
    """What is guessed of an ordering: its visits of each entry, and its nanoseconds with the factor's."""
    first = {o.model: o for o in reversed(observed)}
    if ordering := first.get("ORDERING"):
        effort, entries, order, _ = ordering.terms
        whole = 1e9 * (ordering.value + first["SPARSE_FACTOR"].value)
        yield Observation("USUAL_VISITS", [1.0], effort / entries)
        yield Observation("UNSEEN_FACTOR", np.log([math.e, order, entries / order]), whole)


def _forecasts(guessed):
    """The steps that remained, beside what the pace foretold, each time that a run had doubled."""
    for own, guess in guessed:
        (residuals, order), taken = own.run, FIRST_REVIEW
        name = "JACOBI_" * ("JACOBI" in own.model) + "REMAINING_STEPS"
        while taken < min(len(residuals) - 1, own.high):
            terms = core.Study.forecast(residuals[: taken + 1], 1e-10 * residuals[0], guess, order)
            yield Observation(name, terms, own.value - taken, own.low, own.high)
            taken *= 2


def regret(system, winner, fits):
    study = core.Study({name: [*fit.rates, fit.spread] for name, fit in fits.items()})
    sides = {"automatic": True, "study": study}, {"preconditioner": getattr(core.Kind, winner)}
    (ours, report), (best, _) = (system.whole(**options) for options in sides)
    return ours / best, report


def main():
    observed, winners = defaultdict(list), {}
    for _, family, title, system in every_system():
        own, winners[title] = observe(title, system)
        observed[family].append(own)
    models.write(fit([own for family in observed.values() for own in family]))

    regrets, tables = defaultdict(dict), {}
    for name, family, title, system in every_system():
        if family not in tables:
            tables[family] = fit([o for f, own in observed.items() if f != family for o in own])
        if system.order >= systems.LEAST_ORDER:
            regrets[name, family][title] = regret(system, winners[title], tables[family])[0]
    print("| set | family left out | mean regret | worst | on |\n|---|---|---|---|---|")
    for name in dict.fromkeys(name for name, _ in regrets):
        own = {family: found for (its, family), found in regrets.items() if its == name}
        whole = {title: value for found in own.values() for title, value in found.items()}
        for family, found in (own | {"each in turn": whole}).items():
            worst, mean = max(found, key=found.get), geometric_mean(found.values())
            print(f"| {name} | {family} | {mean:.2f} | {found[worst]:.2f} | {worst} |")


if __name__ == "__main__":
    main()
