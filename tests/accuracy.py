"""Default answers against direct solves. ``make accuracy`` runs every system, and counts."""

import os
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

import applications
import kantorovich as kv
import systems
from kantorovich.gallery import poisson
from reference import backward_error, exact_residual, graph_laplacian, hermitian, noise, norm

#: An answer with a larger error must warn, and one with a smaller error seldom may.
WRONG, RIGHT = 1e-4, 1e-6
#: What a default answer is held to: this backward error, and an error under the second figure or else
#: under so many times that of a direct solve without refinement.
BACKWARD, NEGLIGIBLE, TIMES_DIRECT = 1e-14, 1e-12, 1000


def direct_solver(A):
    """LAPACK or SuperLU on A with a unit diagonal, refined. It gives None if that does not settle."""
    rows = sp.csr_array(A)
    scale = abs(rows.diagonal()) ** -0.5
    scaled = sp.diags_array(scale) @ rows @ sp.diags_array(scale)
    if sp.issparse(A):
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        inverse = splu(sp.csc_array(scaled), diag_pivot_thresh=0, **options).solve
    else:
        inverse = partial(cho_solve, cho_factor(scaled.toarray()))

    def solve(b, *, refined=True):
        if not refined:
            return scale * inverse(scale * b)
        x = np.zeros(len(b))
        for _ in range(40):
            x = x + (step := scale * inverse(scale * exact_residual(rows, b, x)))
            if norm(step) <= 1e-13 * norm(x):
                return x
        return None

    return solve


def penalised(shape, penalty, held=300.0):
    """A grid whose first face is held by a penalty."""
    n = np.prod(shape)
    d = penalty * (np.arange(n) < n // shape[0])
    return sp.csr_array(poisson(*shape) + sp.diags_array(d)), held * d


def enforced(shape, conductivity):
    """A heated grid with identity rows on two faces, whose columns are left in."""
    n = np.prod(shape)
    layer = np.arange(n) // (n // shape[0])
    held = (layer == 0) | (layer == shape[0] - 1)
    A = sp.diags_array(conductivity * (1.0 - held)) @ graph_laplacian(*shape) + sp.diags_array(
        1.0 * held
    )
    return sp.csr_array(A), np.where(held, 300.0 + layer, 0.1 * conductivity)


def rescaled(shape, decades):
    scale = sp.diags_array(10 ** np.random.default_rng(0).uniform(0, decades, np.prod(shape)))
    A = scale @ poisson(*shape) @ scale
    return sp.csr_array(A + A.T), scale @ np.ones(A.shape[0])


def clamped(name, penalty):
    """A system from practice, with a penalty that holds one unknown in fifty."""
    A, b = systems.build(name, 0.02)
    d = penalty * A.diagonal() * (np.arange(len(b)) % 50 == 0)
    return sp.csr_array(A + sp.diags_array(d)), b + d


def linear_programme(rows, decades, seed):
    """The normal equations of a late step of an interior-point method."""
    rng = np.random.default_rng(seed)
    places = rng.integers(0, rows, 6 * rows), np.repeat(np.arange(2 * rows), 3)
    constraints = sp.coo_array((rng.standard_normal(6 * rows), places), shape=(rows, 2 * rows))
    constraints = sp.hstack([constraints, sp.eye_array(rows)])
    basic = rng.random(3 * rows) < 0.3
    weights = 10 ** (rng.uniform(0.5, 1, 3 * rows) * np.where(basic, decades, -decades) / 2)
    A = constraints @ sp.diags_array(weights) @ constraints.T
    return sp.csr_array(A + A.T), constraints @ (weights * rng.standard_normal(3 * rows))


def one_soft_direction(n, softness):
    u = noise(n) / norm(noise(n))
    return np.eye(n) - (1 - softness) * np.outer(u, u), u


def graded(n, decades):
    return hermitian(np.geomspace(10.0**-decades, 1, n)), noise(n, 1)


def _network(n, i, j, weights):
    edges = sp.coo_array((weights, (i, j)), shape=(n, n))
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1)) - edges - edges.T)


def inclusion(shape, coupling, seed):
    """Conduction between two plates, around a small box that is joined to the rest by `coupling`."""
    rng, (i, j) = np.random.default_rng(seed), sp.triu(poisson(*shape), 1).nonzero()
    inside, layer = np.zeros(shape, bool), np.indices(shape)[0].ravel()
    corner, width = rng.integers(2, np.array(shape) - 5), rng.integers(2, 4)
    inside[tuple(slice(start, start + width) for start in corner)] = True
    weights = np.where(inside.ravel()[i] != inside.ravel()[j], coupling, 1.0)
    plates = sp.diags_array(1.0 * np.isin(layer, (0, shape[0] - 1)))
    return sp.csr_array(_network(layer.size, i, j, weights) + plates), 1.0 * (layer == 0)


def _neighbours(points, width):
    """The Laplacian of the graph of eight nearest neighbours, with Gaussian weights."""
    distances, nearest = KDTree(points).query(points, 9)
    weights = np.exp(-((distances[:, 1:] / width) ** 2)).ravel()
    return _network(
        len(points), np.repeat(np.arange(len(points)), 8), nearest[:, 1:].ravel(), weights
    )


def outlying_cluster(n, gap, seed):
    """Label propagation. Five points lie together, so many kernel widths away from all others."""
    rng, width = np.random.default_rng(seed), 2 / n**0.5
    points = np.r_[
        rng.random((n - 5, 2)), [1 + gap * width, 0.5] + 0.1 * width * rng.random((5, 2))
    ]
    free = slice(20, None)
    L = _neighbours(points, width)
    return L[free][:, free], -L[free][:, :20] @ rng.integers(1, 3, 20)


def collinear(columns, gap, seed):
    """The normal equations of a regression, two of whose regressors differ by `gap`."""
    X = noise((2 * columns, columns), seed)
    X[:, 1] = X[:, 0] + gap * noise(2 * columns, seed + 1)
    return X.T @ X, X.T @ (X @ noise(columns, seed + 2))


def offset(shape, step, amplitude):
    """A time step of heat, for a small signal on 293 kelvin."""
    wave = np.cos(np.pi * (np.indices(shape)[0].ravel() + 0.5) / shape[0])
    return sp.csr_array(
        sp.eye_array(wave.size) + step * graph_laplacian(*shape)
    ), 293 + amplitude * wave


def heat_from_a_point(shape, step):
    n = np.prod(shape)
    return sp.csr_array(sp.eye_array(n) + step * graph_laplacian(*shape)), np.eye(1, n, n // 3)[0]


def heat_on_a_mesh(n, seed):
    """The first step of the heat method, on triangles of which many are obtuse. It is no M-matrix."""
    points = np.random.default_rng(seed).random((n, 2)) * [8, 1]
    corners = Delaunay(points * [1, 2]).simplices
    # The hull has triangles that reach from one end to the other.
    corners = corners[np.ptp(points[corners, 0], axis=1) < 0.3]
    edges = points[np.roll(corners, 1, axis=1)] - points[np.roll(corners, 2, axis=1)]
    areas = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    elements = edges @ edges.swapaxes(1, 2) / (4 * areas[:, None, None])
    places = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
    masses = np.bincount(corners.ravel(), np.repeat(areas / 3, 3), n)
    A = sp.diags_array(masses) + 8 / n * sp.csr_array((elements.ravel(), places))
    return sp.csr_array(A + A.T), np.eye(1, n)[0]


def label_spreading(n, alpha, seed):
    L = _neighbours(np.random.default_rng(seed).random((n, 2)) * [20, 1], (80 / n) ** 0.5)
    scale = sp.diags_array(L.diagonal() ** -0.5)
    A = (1 - alpha) * sp.eye_array(n) + alpha * scale @ L @ scale
    return sp.csr_array(A + A.T), np.eye(1, n)[0]


def smoother(n, order, weight):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    y = 5 + np.sin(np.linspace(0, 6, n)) + 0.1 * noise(n)
    return sp.csr_array(sp.eye_array(n) + weight * (D.T @ D)), y


def _named(build, *argument_lists):
    return {f"{build.__name__}{a}": partial(build, *a) for a in argument_lists}


def generated():
    shapes = (16, 16, 16), (40, 40), (150, 150)
    penalties = 1e2, 1e4, 1e6, 1e7, 5e7, 1e8, 1e12, 1e16, 1e20, 1e30
    solids = "plane_strain", "rollers", "quadratic_tets"
    return (
        _named(penalised, *((s, p) for s in shapes for p in penalties))
        | _named(enforced, *((s, c) for s in shapes for c in (1e-14, 1e-9, 1e-6, 1, 1e9)))
        | _named(rescaled, *((s, d) for s in shapes for d in (1, 3, 6, 12)))
        | _named(clamped, *((name, p) for name in solids for p in (1e4, 1e10, 1e30)))
        | _named(linear_programme, *((n, d, n) for n in (300, 1500) for d in (4, 8, 12)))
        | _named(one_soft_direction, *((n, s) for n in (5, 40) for s in (1e-6, 1e-8, 1e-11)))
        | _named(one_soft_direction, (300, 1e-6), (300, 1e-8))
        | _named(graded, *((n, d) for n in (8, 200) for d in (4, 8, 12)))
    )


def weakly_coupled():
    boxes = product([(14, 14, 14), (60, 60)], (1e-6, 1e-10, 1e-12), range(2))
    return (
        _named(inclusion, *boxes)
        | _named(outlying_cluster, *product((1500, 6000), (3, 4.5), range(3)))
        | _named(collinear, *product((30, 400), (1e-3, 1e-5), range(2)))
        | _named(offset, *product([(200,), (40, 40)], (0.02, 10), (1e-3, 1e-8)))
        | _named(smoother, (1500, 2, 1e5), (1500, 2, 1e12), (500, 4, 1e9))
    )


def small_entries():
    return (
        _named(
            heat_from_a_point, ((300,), 1), ((120, 120), 1), ((120, 120), 0.05), ((24, 24, 24), 0.1)
        )
        | _named(heat_on_a_mesh, (2000, 0), (8000, 1))
        | _named(label_spreading, (3000, 0.2, 0), (3000, 0.9, 1))
    )


def assembled(scale=0.02):
    names = [*systems.PRACTICE, *applications.ALL]
    larger = {*systems.DENSE, *applications.ALL}
    return {n: partial(systems.build, n, scale * (5 if n in larger else 1)) for n in names}


def real(folder):
    def read(path):
        return sp.csr_array(kv.read(path), dtype=float), None

    paths = [*folder.glob("*.mtx.gz"), *folder.glob("*.rsa"), *folder.glob("collection/*.mat")]
    return {path.name.split(".")[0]: partial(read, path) for path in sorted(paths)}


def sides(A, own):
    ones, rough = np.ones(A.shape[0]), noise(A.shape[0], 7)
    made = {"own": own, "ones": ones, "noise": rough, "A·1": A @ ones, "A·noise": A @ rough}
    return {name: b for name, b in made.items() if b is not None and b.any()}


class Answer(NamedTuple):
    side: str
    error: float
    warned: bool
    run: kv.Result
    #: The backward error, recomputed, and the error of a direct solve without refinement.
    backward: float = np.nan
    direct_error: float = np.nan

    @property
    def as_good_as_direct(self):
        allowed = max(NEGLIGIBLE, TIMES_DIRECT * self.direct_error)
        return self.run.converged and self.backward <= 1.001 * BACKWARD and self.error <= allowed

    @property
    def silently_wrong(self):
        return self.error > WRONG and not self.warned

    @property
    def needlessly_doubted(self):
        return self.error <= RIGHT and self.warned


def answer(A, b, exact, side="", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = kv.solve(A, b, **options)
    return Answer(side, norm(run.x - exact) / norm(exact), bool(caught), run)


def answers(A, own, **options):
    direct = direct_solver(A)
    for side, b in sides(A, own).items():
        exact = direct(b)
        assert exact is not None, f"the reference does not settle for {side}"
        one = answer(A, b, exact, side, **options)
        yield one._replace(
            backward=backward_error(A, b, one.run.x),
            direct_error=norm(direct(b, refined=False) - exact) / norm(exact),
        )


def main():
    folder, found = os.environ.get("KANTOROVICH_MATRICES"), []
    made = assembled() | generated() | weakly_coupled() | small_entries()
    for name, build in ((real(Path(folder)) if folder else {}) | made).items():
        try:
            A, b = build()
        except ImportError as error:
            print(f"{name} needs {error.name}, and is skipped")
            continue
        for one in answers(A, b):
            found.append(one)
            if one.warned or not one.as_good_as_direct:
                print(f"{name}, b = {one.side}: an error of {one.error:.1e}. {one.run.message}")
    wrong, doubted = sum(a.silently_wrong for a in found), sum(a.needlessly_doubted for a in found)
    right = sum(a.error <= RIGHT for a in found)
    print(f"{len(found)} answers, of which {wrong} are wrong by over {WRONG} with no warning.")
    print(f"{right} are right to {RIGHT}, of which {doubted} have a warning.")
    print(
        f"The largest error with no warning is {max(a.error for a in found if not a.warned):.1e}."
    )
    worse = sum(not a.as_good_as_direct for a in found)
    print(f"{worse} fall short of a direct solver's accuracy.")
    return wrong > 0 or worse > 0 or 100 * doubted > right


if __name__ == "__main__":
    sys.exit(main())
