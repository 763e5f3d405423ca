"""The shape of the code: the crate's imports point one way, and a solve is one short trip."""

import re
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import kantorovich as kv
from kantorovich._inputs import options

RUST = Path(__file__).parents[1] / "rust"
LAYERS = [
    "kernel",
    "graph",
    "operator",
    "factor",
    "method",
    "preconditioner",
    "proof",
    "solver",
    "python",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_of_the_crate_imports_only_those_beneath_it(layer):
    assert {folder.name for folder in RUST.iterdir() if folder.is_dir()} == {*LAYERS, "tests"}
    above = "|".join(LAYERS[LAYERS.index(layer) + 1 :]) or "tests"
    for file in (RUST / layer).rglob("*.rs"):
        code = re.sub(r"//.*", "", file.read_text(encoding="utf-8"))
        paths = re.findall(r"crate::(\{[^;]*|\w+)", code)
        assert not [path for path in paths if re.search(rf"(^|[{{,]\s*)({above})\b", path)], file
        assert layer == "python" or "pyo3" not in code, file


@pytest.mark.parametrize("A", [np.eye(6) + 1, kv.gallery.poisson(10, 10)])
@pytest.mark.parametrize("options", [{}, {"maxiter": 100}], ids=["the short way", "the whole way"])
def test_an_ordinary_solve_makes_few_calls_of_our_python(A, options):
    calls, b, package = [], np.arange(A.shape[0], dtype=float), str(Path(kv.__file__).parent)

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            calls.append(frame.f_code.co_name)

    sys.setprofile(count)
    try:
        result = kv.solve(A, b, **options)
    finally:
        sys.setprofile(None)
    assert ("read_goal" in calls) == bool(options)
    assert len(calls) <= (45 if options else 5) and "message" not in calls
    assert result.message.startswith("Converged")


def test_an_editor_is_told_every_string_that_an_option_takes():
    for literal, table in [
        (options.MethodName, options.METHODS),
        (options.PreconditionerName, options.PRECONDITIONERS),
        (options.Stop, options.STOPS),
    ]:
        assert get_args(literal) == tuple(table)
