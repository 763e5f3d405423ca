"""The fields, names and statuses that the manual promises."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import kantorovich as kv
from kantorovich._cli import main

A, B = kv.gallery.poisson(5, 5), np.arange(25.0)
FIELDS = {
    "x": np.ndarray,
    "converged": bool,
    "status": kv.Status,
    "message": str,
    "iterations": int,
    "residual_norm": float,
    "relative_residual": float,
    "method": str,
    "preconditioner": str,
    "history": kv.History,
    "iterates": np.ndarray,
    "condition_estimate": float,
    "error_estimate": float,
    "certificate": kv.Certificate,
    "setup_seconds": float,
    "solve_seconds": float,
    "options": type(None),
    "columns": tuple,
}


def test_a_result_is_a_frozen_dataclass_with_these_fields():
    run = kv.solve(A, B, stop="error", keep_iterates=True, preconditioner="jacobi")
    assert [field.name for field in dataclasses.fields(run)][: len(FIELDS)] == list(FIELDS)
    for copy in (run, dataclasses.replace(run), pickle.loads(pickle.dumps(run))):
        assert {name: type(getattr(copy, name)) for name in FIELDS} == FIELDS
        assert dataclasses.asdict(copy)["message"].startswith("Converged in ")
    assert dataclasses.replace(run, message="mine").message == "mine"
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.message = ""
    assert list(kv.Status) == ["converged", "max_iterations", "stagnated", "diverged", "stopped"]


@pytest.mark.parametrize(
    ("method", "name", "options"),
    [
        ("auto", "cg", type(None)),
        ("steepest_descent", "steepest_descent", type(None)),
        ("fixed_step", "fixed_step", kv.FixedStep),
        ("jacobi", "jacobi", type(None)),
        ("gauss_seidel", "gauss_seidel", kv.SOR),
        (kv.SOR(1.2), "sor", kv.SOR),
        ("conjugate_directions", "conjugate_directions", kv.ConjugateDirections),
    ],
)
def test_a_result_names_its_method(method, name, options):
    run = kv.solve(A, B, method=method)
    assert (run.method, type(run.options)) == (name, options)
    assert (run.preconditioner is None) == (method != "auto")


@pytest.mark.parametrize(
    ("error", "base", "arguments"),
    [
        (kv.NotSymmetricError, np.linalg.LinAlgError, ([[2, 1], [0.5, 2]], [1, 1])),
        (kv.NotPositiveDefiniteError, np.linalg.LinAlgError, ([[1, 2], [2, 1]], [1, 0])),
        (kv.InconsistentSystemError, np.linalg.LinAlgError, ([[1, -1], [-1, 1]], [1, 0])),
        (ValueError, Exception, ([[1, 0]], [1])),
        (TypeError, Exception, ("text", [1])),
    ],
)
def test_each_fault_keeps_its_exception(error, base, arguments):
    with pytest.raises(base) as caught:
        kv.solve(*arguments)
    assert type(caught.value) is error
    assert issubclass(kv.ConvergenceWarning, UserWarning)


def test_the_command_line_keeps_its_statuses_and_json_keys(capsys, tmp_path):
    assert main(["solve", "poisson2d:5", "--stop", "error", "--check", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    scalars = set(FIELDS) - {"x", "history", "iterates", "options", "columns"}
    norms = {"error", "energy_error", "max_error"}
    assert set(report) >= scalars | {"distance_from_ones", "check"}
    assert set(report["certificate"]) >= norms | {"proved", "proof"}
    assert set(report["certificate"]["error"]) == {"lower", "upper"}
    assert set(report["check"]) >= {"verdict", "rate", "observed_rate", "first_violation"}
    kv.write(b := str(tmp_path / "b.npy"), B)
    assert main(["certify", "poisson2d:5", b, b, "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)) >= norms | {"proved", "proof"}
    assert main(["solve", "poisson2d:5", "--method", "cg", "--maxiter", "1"]) == 1
    assert main(["solve", "absent.mtx"]) == 2
