"""Signals, forks, threads, pickles, memory, and hubs that must not fill anything in."""

import gc
import pickle
import re
import sys
import sysconfig
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import kantorovich as kv
from reference import analysed, noise, python, residual

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, forks, or sets limits")
PEAK = """
def peak(work):
    read = lambda key: 1024 * int(open("/proc/self/status").read().split(key)[1].split()[0])
    import ctypes; ctypes.CDLL(None).malloc_trim(0)
    open("/proc/self/clear_refs", "w").write("5")
    before = read("VmRSS:")
    work()
    return read("VmHWM:") - before
import warnings; warnings.simplefilter("ignore")
"""


@linux
@pytest.mark.parametrize("options", ["preconditioner='cholesky'", "recycle=True"])
def test_an_update_takes_no_memory_for_a_second_factor(options):
    code = f"""
A, b = kv.gallery.poisson(400, 400), np.random.default_rng(0).normal(size=(160_000, 64))
solver, weights = kv.Solver(A, {options}), 1 + b[:, 0] ** 2
new = A.multiply(weights).multiply(weights[:, None]).tocsr()
solver.solve(b)
size = peak(lambda: solver.update(new))
run = solver.solve(b[:, 0])
print(run.preconditioner, "earlier A" in run.message, size / (8 * kv.cho_factor(A).L.nnz))
"""
    *used, share = python(PEAK + code).split()
    assert used == ["cholesky", "False"] and float(share) < 0.5


@linux
@pytest.mark.parametrize(
    "options", ["method='steepest_descent', rtol=0", "preconditioner='cholesky'"]
)
def test_ctrl_c_ends_a_solve_or_a_set_up_and_the_gil_is_free_meanwhile(options):
    code = f"""
    import os, signal, threading
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    A = kv.gallery.poisson(70, 70, 70)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        kv.solve(A, np.ones(A.shape[0]), {options})
    except KeyboardInterrupt:
        print(kv.solve(A, np.ones(A.shape[0])).converged)
    """
    assert python(code) == "True"


@linux
def test_a_forked_child_solves():
    code = """
    import multiprocessing
    A = kv.gallery.poisson(200, 200)
    def work(name):
        return kv.solve(A, np.ones(40000), threads=3, preconditioner=name).converged
    work("amg"), work("cholesky")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(all(pool.map(work, ["amg", "cholesky"] * 2)))
    """
    assert python(code) == "True"


def test_python_threads_may_share_a_solver_or_not():
    A = kv.gallery.poisson(150, 150)
    solver, bs = kv.Solver(A, preconditioner="amg"), noise((12, 22_500))
    with ThreadPoolExecutor(4) as pool:
        shared = list(pool.map(lambda b: solver.solve(b).x, bs))
        own = list(pool.map(lambda b: kv.solve(A, b, preconditioner="amg").x, bs))
    assert (np.array(shared) == np.array(own)).all()
    assert (residual(A, bs.T, np.array(shared).T) <= 1e-8).all()


def test_solvers_results_and_exceptions_round_trip_through_pickle():
    A, b = kv.gallery.poisson(20, 20), noise((400, 2))
    solver = kv.Solver(A, preconditioner=kv.AMG(block_size=1))
    result = solver.solve(b, stop="error")
    assert (pickle.loads(pickle.dumps(solver)).solve(b, stop="error").x == result.x).all()
    copy = pickle.loads(pickle.dumps(result))
    assert (repr(copy), copy.certificate) == (repr(result), result.certificate)
    with pytest.raises(kv.NotPositiveDefiniteError) as caught:
        kv.solve([[1, 2], [2, 1]], [1, -1])
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == str(caught.value) and (error.direction == caught.value.direction).all()


def test_a_solver_pickles_with_the_preconditioner_of_another():
    A, b = kv.gallery.poisson(30, 30), noise(900)
    solver = kv.Solver(2 * A, preconditioner=kv.Solver(A, preconditioner="amg").as_preconditioner())
    assert (pickle.loads(pickle.dumps(solver)).solve(b).x == solver.solve(b).x).all()


@linux
@pytest.mark.parametrize(
    ("env", "before", "argument", "helpers"),
    [
        ({}, "", "3", 2),
        ({}, "", "1", 0),
        ({"OMP_NUM_THREADS": "1"}, "", "None", 0),
        ({"RAYON_NUM_THREADS": "1"}, "", "None", 0),
        ({}, "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", "None", 0),
        ({}, "import threadpoolctl; threadpoolctl.threadpool_limits(1)", "None", 0),
        ({}, "import threadpoolctl; threadpoolctl.threadpool_limits(4)", "None", 3),
    ],
)
def test_limits_on_threads_are_respected(env, before, argument, helpers):
    code = f"""
    import glob, os
    {before}
    kv.solve(kv.gallery.poisson(300, 300), np.ones(90000), threads={argument})
    print(sum(open(name).read().startswith("kantorovich") for name in glob.glob("/proc/self/task/*/comm")))
    """
    assert int(python(code, env)) == helpers


def test_threadpoolctl_lists_and_restores_our_threads():
    def count():
        return next(
            p["num_threads"]
            for p in threadpoolctl.threadpool_info()
            if p["user_api"] == "kantorovich"
        )

    before = count()
    with threadpoolctl.threadpool_limits(7, user_api="kantorovich"):
        assert count() == 7
    assert count() == before


def test_every_instruction_set_gives_the_same_bits():
    code = """
    x = kv.solve(kv.gallery.poisson(70, 70), np.arange(4900.0), preconditioner="amg").x
    print(kv._kantorovich.simd(), hash(tuple(x)))
    """
    runs = [python(code, {"KANTOROVICH_SIMD": name}).split() for name in ("", "avx2", "portable")]
    used, bits = map(set, zip(*runs, strict=True))
    assert "portable" in used and kv._kantorovich.simd() in used
    if len(used) == 1:
        pytest.skip("this processor has only one instruction set")
    assert len(bits) == 1


@linux
@pytest.mark.parametrize(
    "matrix",
    ["A", "sp.csc_array(A)", "sp.csr_array((A.data, A.indices.astype(int), A.indptr.astype(int)))"],
)
def test_a_plain_solve_borrows_its_matrix_and_needs_six_vectors(matrix):
    code = f"""
A = kv.gallery.poisson(1000, 1000)
A, b = {matrix}, np.ones(10**6)
print(peak(lambda: kv.solve(A, b, method="cg", maxiter=20, repack=False)) / b.nbytes)
"""
    assert float(python(PEAK + code)) <= 6.2


@linux
@pytest.mark.parametrize("order", "CF")
def test_a_dense_matrix_is_never_copied(order):
    code = f"""
A = np.ones((3000, 3000), order="{order}"); np.fill_diagonal(A, 9)
def work(A=A):
    kv.solve(A, A[0], method="cg")
    kv.solve(A, A[0], method="gauss_seidel", maxiter=2)
    kv.Quadratic(A, A[0]).value(A[0])
work(A[:300, :300].copy("{order}"))  # The library's own code takes megabytes as it is paged in.
print(peak(work) / A.nbytes)
"""
    assert float(python(PEAK + code)) < 0.05


@linux
def test_under_a_cap_on_memory_work_is_refused_and_never_aborts():
    code = """
    import resource
    A, b = kv.gallery.poisson(100, 100, 100), np.ones(10**6)
    kv.solve(A, b, rtol=0.5)
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    for room, options in [
        *((r, {"preconditioner": p}) for r in (20, 60, 120) for p in ("amg", "ic", "fsai", "cholesky")),
        (600, {"method": "steepest_descent", "keep_iterates": True}),
    ]:
        resource.setrlimit(resource.RLIMIT_AS, (used + room * 2**20, resource.RLIM_INFINITY))
        try:
            kv.solve(A, b, **options)
        except MemoryError as error:
            print("B" in str(error))
    """
    assert python(code).split() == ["True"] * 13


def star(n, hub):
    others = np.delete(np.arange(n), hub)
    edges = sp.coo_array((np.ones(n - 1), (others, np.full(n - 1, hub))), shape=(n, n))
    return sp.diags_array(np.where(np.arange(n) == hub, n - 1.0, 1)) - edges - edges.T


def arrow(hub):
    return star(200_000, hub) + kv.gallery.poisson(200_000) + sp.eye_array(200_000)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stop": "error"},
        {"method": kv.SOR(1.0, ordering="multicolor"), "rtol": 0.9},
        *({"preconditioner": p} for p in ("amg", "ic", "fsai", "cholesky")),
    ],
)
@pytest.mark.parametrize("hub", [0, 199_999])
def test_an_arrow_matrix_takes_few_steps(options, hub):
    run = kv.solve(arrow(hub), noise(200_000), **options)
    assert run.converged and run.iterations <= 30


@pytest.mark.parametrize("hub", [0, 199_999])
def test_a_hub_fills_neither_the_factor_nor_the_coarse_levels(hub):
    A = arrow(hub)
    analysis = analysed(A)
    assert analysis.entries <= 4 * A.nnz and analysis.work <= 100 * A.nnz
    message = kv.solve(A, noise(200_000), preconditioner="amg").message
    assert float(re.search(r"([\d.]+) times the entries", message)[1]) <= 2


@pytest.mark.parametrize("preconditioner", [None, "amg"])
def test_a_star_and_a_million_components_take_few_steps(preconditioner):
    for A in (star(300_000, 7), sp.kron(sp.eye_array(1_000_000), [[1.0, -1], [-1, 1]], "csr")):
        b = A @ noise(A.shape[0])
        run = kv.solve(A, b, preconditioner=preconditioner, rtol=1e-8)
        assert kv.solve(A, b, preconditioner=preconditioner).iterations <= 2 * run.iterations + 10
        assert residual(A, b, run.x) <= 1e-8 and run.iterations <= 30


@linux
@pytest.mark.parametrize("room", [5, 20, 50, 100])
@pytest.mark.parametrize("order", [300, 1200])
def test_a_dense_factor_under_a_cap_on_memory_is_made_or_refused(order, room):
    code = f"""
    import resource
    A = np.ones(({order}, {order})) + np.eye({order})
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + {room} * 2**20, resource.RLIM_INFINITY))
    try:
        print(kv.solve(A, A[0], preconditioner="cholesky", threads=3).converged)
    except MemoryError:
        print({room} < 50)
    """
    assert python(code) == "True"


@linux
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        ("np.exp(-abs(np.subtract.outer(*[np.linspace(0, 1, 500)] * 2)))", ""),
        ("np.exp(-abs(np.subtract.outer(*[np.linspace(0, 1, 500)] * 2)))", "stop='error'"),
        ("kv.gallery.poisson(20, 20, 20)", "preconditioner='cholesky'"),
        ("kv.gallery.poisson(50, 50) @ kv.gallery.poisson(50, 50)", "stop='error'"),
    ],
)
def test_no_cap_on_memory_ends_the_process(matrix, options):
    code = f"""
    import os, resource, signal
    A, endings = {matrix}, set()
    b = np.ones(A.shape[0])
    for room in (*range(0, 5000, 100), *range(5000, 60_000, 2300), 500_000):
        if not (child := os.fork()):
            signal.alarm(60)
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + 1000 * room, resource.RLIM_INFINITY))
            try:
                os._exit(10 if kv.solve(A, b, {options}).converged else 12)
            except MemoryError:
                os._exit(11)
        endings.add(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    print(*sorted(endings))
    """
    assert python(code, timeout=600) == "10 11"


def test_an_ordering_is_given_up_once_the_factor_cannot_fit():
    i, j = np.random.default_rng(0).integers(0, 20_000, (2, 60_000))
    edges = sp.coo_array((np.ones(60_000), (i, j)), shape=(20_000, 20_000))
    A = sp.csr_array(50 * sp.eye_array(20_000) + edges + edges.T)
    # A finished ordering would name the size that is needed.
    with pytest.raises(MemoryError, match="needs more than the 10 MB"):
        kv.Solver(A, factor_budget=1e7).logdet()


@linux
def test_a_child_that_is_forked_while_a_solver_is_in_use_can_use_it():
    code = """
    import os, signal, threading, warnings
    warnings.simplefilter("ignore")
    A, b, done = kv.gallery.poisson(12, 12), np.ones(144), threading.Event()
    solver = kv.Solver(A, preconditioner="amg")
    def work():
        while not done.is_set():
            solver.solve(b)
    threading.Thread(target=work).start()
    failed = 0
    for _ in range(300):
        if not (child := os.fork()):
            signal.alarm(20)
            os._exit(not solver.solve(b, stop="error").converged)
        failed += os.waitpid(child, 0)[1] != 0
    done.set()
    print(failed)
    """
    assert python(code) == "0"


def test_indices_that_change_around_a_proof_give_an_exception():
    code = """
    import threading, warnings
    warnings.simplefilter("ignore")
    A = sp.csc_array(kv.gallery.poisson(30, 30) @ kv.gallery.poisson(30, 30)).sorted_indices()
    b, good, done = np.ones(900), A.indices.copy(), threading.Event()
    solver, old = kv.Solver(A), A.indices
    A.indices = old.copy()
    old[:] = 2**30
    def spoil():
        while not done.is_set():
            A.indices[5::7] = 2**30
            A.indices[:] = good
    threading.Thread(target=spoil).start()
    refused = 0
    for call in [solver.certify] + [lambda b, x: kv.certify(A, b, x)] * 200:
        try:
            call(b, b)
        except (ValueError, RuntimeError):
            refused += 1
    done.set()
    print(refused > 0)
    """
    assert python(code) == "True"


def test_a_solver_of_a_function_that_holds_it_is_collected():
    class Model:
        def __init__(self):
            self.solver = kv.Solver(self.product)
            self.solver.solve(np.ones(3))

        def product(self, v):
            return 2 * v

    alive = weakref.ref(Model())
    gc.collect()
    assert alive() is None


@linux
@pytest.mark.parametrize(
    ("matrix", "preconditioner"),
    [
        ("kv.gallery.poisson(80, 80, 80)", None),
        ("kv.gallery.poisson(80, 80, 80)", "ic"),
        ("sp.kron(kv.gallery.poisson(50, 50, 50), np.eye(3) + 0.2, format='csr')", "amg"),
    ],
)
def test_many_threads_give_the_same_bits_in_hardly_more_memory(matrix, preconditioner):
    def run(threads):
        code = f"""
        import resource, zlib, scipy.sparse as sp
        A = {matrix}
        x = kv.solve(A, np.ones(A.shape[0]), preconditioner={preconditioner!r}, threads={threads}).x
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, zlib.crc32(x))
        """
        return map(int, python(code).split())

    (peak, bits), (crowded_peak, crowded_bits) = run(1), run(64)
    assert crowded_bits == bits and crowded_peak < 1.3 * peak


@linux
def test_a_solve_inside_a_callback_has_helpers_of_its_own():
    code = """
    import glob
    A, b = kv.gallery.poisson(300, 300), np.ones(90_000)
    def inner(_):
        kv.solve(A, b, threads=3)
        raise StopIteration
    kv.solve(A, b, threads=3, callback=inner)
    print(sum(open(name).read().startswith("kantorovich") for name in glob.glob("/proc/self/task/*/comm")))
    """
    assert python(code) == "4"


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_the_import_leaves_the_gil_off():
    assert python("import sys; print(sys._is_gil_enabled())") == "False"
