"""Real ranks under `mpiexec`, with a time limit that turns a deadlock into a failure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from reference import has_mpi, python

ROOT = Path(__file__).parents[1]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(not (MPIEXEC and has_mpi()), reason="MPI is not installed")


def launch(ranks, *arguments):
    paths = os.pathsep.join([str(ROOT / "benches"), os.environ.get("PYTHONPATH", "")])
    env = os.environ | {"PYTHONPATH": paths, "MPIEXEC_TIMEOUT": "400"}
    # There are more ranks than cores, so one that waits must not spin.
    env |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "50"}
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=420)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "case",
    [
        *("answers", "counts", "repairs", "differential", "oddities", "options", "risks"),
        *("proofs", "failures", "hazards", "traffic"),
    ],
)
def test_every_rank_agrees_with_a_single_process(case, ranks):
    assert launch(ranks, ROOT / "tests" / "mpi_cases.py", case).count("passed") == ranks


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("case", ["accuracies", "updates"])
def test_ranks_are_as_accurate_and_forget_as_much(case, ranks):
    assert launch(ranks, ROOT / "tests" / "mpi_state_cases.py", case).count("passed") == ranks


def test_the_example_finds_the_known_peak():
    assert "is 0.056" in launch(2, ROOT / "examples" / "distributed_poisson.py")


def test_mpi_may_be_started_after_the_import():
    code = """
    import mpi4py, pytest
    mpi4py.rc.initialize = False
    import kantorovich.mpi
    with pytest.raises(RuntimeError, match="not running"):
        kv.mpi.solve(np.eye(2), np.ones(2))
    mpi4py.MPI.Init()
    print(kv.mpi.solve(np.eye(2), np.ones(2)).converged)
    mpi4py.MPI.Finalize()
    """
    assert python(code) == "True"


def test_a_stated_limit_on_threads_is_not_divided_again(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    code = "import kantorovich as kv; world = kv.mpi.MPI.COMM_WORLD; "
    code += "assert kv.mpi.Group(world).shared_threads() == kv._kantorovich.cores()"
    assert launch(2, "-c", code + "; print('passed')").count("passed") == 2
