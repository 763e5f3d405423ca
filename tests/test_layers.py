"""The shape of the code: the crate's imports point one way, and a solve is one short trip."""

import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import kantorovich as kv
from kantorovich._inputs import options

RUST = Path(__file__).parents[1] / "rust"
STAGES = [("setup", "pattern"), ("setup", "state"), ("iterate", "group")]
LAYERS = [
    "number",
    "runtime",
    "dense",
    "sparse",
    "graph",
    "operator",
    "factor",
    "method",
    "preconditioner",
    "eigen",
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


def module_of(file):
    parts = file.relative_to(RUST).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def spelled_out(tree):
    """Each path of a `use`, with its braces multiplied out."""
    if not (inner := re.search(r"([\w:]*)\{([^{}]*)\}", tree)):
        return [path.split(" as ")[0].strip() for path in tree.split(",") if path.strip()]
    paths = ",".join(inner[1] + path for path in spelled_out(inner[2]))
    return spelled_out(tree[: inner.start()] + paths + tree[inner.end() :])


def imports(sources):
    """For each module, those that define what it uses. To pass a name on is not to use it."""
    used, passed = {module: [] for module in sources}, {module: {} for module in sources}
    for module, code in sources.items():
        code = re.sub(r"//.*", "", code.split("#[cfg(test)]")[0])
        uses = re.findall(r"(pub(?:\([\w: ]+\))? )?\buse ([^;]*);", code)
        rest = re.sub(r"\buse [^;]*;|pub\(in [\w:]+\)", "", code)
        uses += [("", path) for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", rest)]
        for public, tree in uses:
            for path in spelled_out(tree):
                first, *more = names = [name for name in path.split("::") if name != "self"]
                up = names.count("super")
                whole = tuple(more) if first == "crate" else (*module[: -up or None], *names[up:])
                if public:
                    passed[module][whole[-1]] = whole
                if not public or re.search(rf"\b{whole[-1]}\b", re.sub(r"mod \w+;", "", rest)):
                    used[module].append(whole)

    def home(path):
        at = max(k for k in range(len(path) + 1) if path[:k] in sources)
        further = passed[path[:at]].get(path[at]) if at < len(path) else None
        return home(further + path[at + 1 :]) if further and further != path else path[:at]

    return {module: {home(path) for path in paths} - {module} for module, paths in used.items()}


def test_a_circle_is_found_through_a_name_that_is_passed_on():
    sources = {(): "pub use a::{A, Z};", ("a",): "use crate::b::B;", ("b",): "use super::{A};"}
    with pytest.raises(CycleError):
        TopologicalSorter(imports(sources)).prepare()


def test_no_files_of_the_crate_import_each_other_in_a_circle():
    files = [file for file in RUST.rglob("*.rs") if "tests" not in file.relative_to(RUST).parts]
    graph = imports({module_of(file): file.read_text(encoding="utf-8") for file in files})
    order = list(TopologicalSorter(graph).static_order())
    stages = [order.index(("solver", *stage)) for stage in STAGES]
    assert stages == sorted(stages)


@pytest.mark.parametrize("A", [np.eye(6) + 1, kv.gallery.poisson(10, 10)])
def test_an_ordinary_solve_makes_few_calls_of_our_python(A):
    calls, b, package = [], np.arange(A.shape[0], dtype=float), str(Path(kv.__file__).parent)

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            calls.append(frame.f_code.co_name)

    sys.setprofile(count)
    try:
        result = kv.solve(A, b)
    finally:
        sys.setprofile(None)
    assert "read_goal" in calls and len(calls) <= 35 and "message" not in calls
    assert result.message.startswith("Converged")


def test_an_editor_is_told_every_string_that_an_option_takes():
    for literal, table in [
        (options.MethodName, options.METHODS),
        (options.PreconditionerName, options.PRECONDITIONERS),
        (options.Stop, options.STOPS),
    ]:
        assert get_args(literal) == tuple(table)
