"""`kantorovich.scipy.cg` in SciPy's place, under SciPy's own tests and real clients."""

import inspect
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from numpy.testing import assert_allclose
from skfem.models.poisson import laplace, unit_load
from skimage import data
from skimage.segmentation import random_walker

import kantorovich as kv
from kantorovich.scipy import cg
from reference import noise


def test_scipys_own_tests_pass_on_ours(tmp_path):
    (tmp_path / "substitute.py").write_text(
        "import scipy.sparse.linalg as a, scipy.sparse.linalg._isolve as b\n"
        "import scipy.sparse.linalg._isolve.iterative as c\n"
        "from kantorovich.scipy import cg\n"
        # From SciPy 1.18 on, its tests look up each solver in a table of the array libraries that it takes.
        "import scipy._lib._array_api as arrays\n"
        "table = getattr(arrays, 'xp_capabilities_table', {})\n"
        "table[cg] = table.get(a.cg)\n"
        "a.cg = b.cg = c.cg = cg\n"
    )
    tests = Path(sla.__file__).parent / "_isolve" / "tests" / "test_iterative.py"
    arguments = [str(tests), "-q", "-p", "no:cacheprovider", "-k", "cg and not bicg and not cgs"]
    code = f"import substitute, pytest, sys; sys.exit(pytest.main({arguments}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-3000:]


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(f).parameters for f in (cg, sla.cg))
    assert [(p.name, p.kind, p.default) for p in ours.values()] == [
        (p.name, p.kind, p.default) for p in theirs.values() if p.name != "tol"
    ]


def test_it_takes_scipys_steps_and_leaves_x0_alone():
    A, b, x0 = kv.gallery.poisson(8, 8), noise((64, 1)), np.ones(64)
    ours, theirs = [], []
    x, info = cg(A, b, x0, callback=ours.append)
    sla.cg(A, b, x0, callback=lambda x: theirs.append(x.copy()))
    assert_allclose(ours, theirs, atol=1e-10)
    assert (x.shape, info) == ((64,), 0) and (x0 == 1).all()
    assert cg(A, b, maxiter=3)[1] == 3


def test_success_is_judged_on_the_recomputed_residual():
    A, b = kv.gallery.poisson(2000).astype(np.float32), noise(2000, dtype=np.float32)
    assert sla.cg(A, b, rtol=1e-7)[1] == 0 < cg(A, b, rtol=1e-7)[1]


@pytest.mark.parametrize("A", [np.diag([1.0, -2, 3]), -np.eye(3), np.eye(3) + np.eye(3, k=1) / 100])
def test_it_refuses_neither_indefinite_nor_unsymmetric(A):
    x, info = cg(A, np.ones(3))
    assert info == 0
    assert_allclose(A @ x, 1, atol=1e-4)


def test_scikit_images_random_walker_runs_on_it(monkeypatch):
    picture = data.coins()[::3, ::3] / 255
    labels, calls = (picture < 0.2) + 2 * (picture > 0.7), []
    expected = random_walker(picture, labels, beta=10, mode="bf")
    monkeypatch.setitem(
        inspect.unwrap(random_walker).__globals__,
        "cg",
        lambda *a, **k: calls.append(1) or cg(*a, **k),
    )
    assert (
        random_walker(picture, labels, beta=10, mode="cg_j", tol=1e-8) == expected
    ).all() and calls


def test_scikit_fem_runs_on_it():
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    system = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    assert_allclose(
        skfem.solve(*system, solver=skfem.solver_iter_krylov(cg, rtol=1e-11)),
        skfem.solve(*system),
        atol=1e-10,
    )


def test_our_multigrid_preconditions_lobpcg():
    A = kv.gallery.poisson(80, 80)
    M = kv.Solver(A, preconditioner="amg").as_preconditioner()
    values = sla.lobpcg(A, noise((6400, 3)), M=M, largest=False, tol=1e-7, maxiter=40)[0]
    assert values.min() == pytest.approx(4 - 4 * np.cos(np.pi / 81))


@pytest.mark.parametrize("layout", [lambda A: A.toarray(), lambda A: A, sla.aslinearoperator])
@pytest.mark.parametrize("of_a", [np.float32, np.int16, np.longdouble, np.complex64])
@pytest.mark.parametrize("of_b", [np.float32, np.int16, np.longdouble, np.float16, bool])
def test_number_types_are_coerced_as_in_scipy(layout, of_a, of_b):
    A, b = layout(kv.gallery.poisson(9).astype(of_a)), np.ones(9, of_b)
    (x, info), (expected, _) = cg(A, b), sla.cg(A, b)
    assert info == 0 and x.dtype == expected.dtype
    assert_allclose(x, expected, rtol=1e-4)


def test_scalars_may_be_arrays_and_a_callable_may_be_falsy():
    class Recorder(list):
        __call__ = list.append

    A, b, ours, theirs = kv.gallery.poisson(9), np.ones(9), Recorder(), Recorder()
    options = {"rtol": np.array(1e-9), "atol": np.array(0.0), "maxiter": np.array(50)}
    assert cg(A, b, callback=ours, **options)[1] == sla.cg(A, b, callback=theirs, **options)[1] == 0
    assert len(ours) == len(theirs) and cg(A, b, rtol=np.longdouble(1e-9))[1] == 0


@pytest.mark.parametrize("kind", [sp.csc_matrix, sp.csr_array])
def test_spsolve_makes_only_a_few_columns_of_a_sparse_b_dense(kind):
    n = 3000
    A = kind(sp.diags_array(np.arange(1.0, n + 1)))
    tracemalloc.start()
    try:
        X, peak = (
            kv.scipy.spsolve(A, sp.eye_array(n, format="csc")),
            tracemalloc.get_traced_memory()[1],
        )
    finally:
        tracemalloc.stop()
    assert type(X) is kind and X.nnz == n and peak < n * n * 2
    np.testing.assert_allclose(X.diagonal(), 1 / A.diagonal())
