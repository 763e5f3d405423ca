"""The code in the README, the docs, the docstrings and the examples runs, and the API is pinned."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kantorovich as kv
from kantorovich._cli import main
from reference import has_mpi

ROOT = Path(__file__).parents[1]
MODULES = [
    m.name
    for m in pkgutil.walk_packages(kv.__path__, "kantorovich.")
    if not m.ispkg and not re.search(r"\._k|\.mpi|\.torch|__main__", m.name)
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_docstring_examples_hold():
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"kv": kv, "np": np})
        for name in ["kantorovich", *MODULES]
    ]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)


def run_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs
        elif language == "sh" and __name__ != "__main__":
            for line in re.findall(r"^kantorovich (.*)", code, re.M):
                assert main(shlex.split(line, comments=True)) == 0
    return text


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs_and_its_links_lead_somewhere(page):
    if "import MPI" in page.read_text("utf-8") and not has_mpi():
        pytest.skip("MPI is not installed")
    with np.printoptions():
        text = run_page(page)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
        assert not target.startswith("lesson-") or Path(target).exists()


def test_the_page_of_options_lists_those_of_solve_and_the_fields_of_its_result():
    halves = (ROOT / "docs" / "options.md").read_text("utf-8").split("## The fields")
    options, fields = (set(re.findall(r"^\| `(\w+)`", half, re.M)) for half in halves)
    assert options == set(inspect.signature(kv.solve).parameters) - {"A", "b", "x0"}
    assert fields == {name for name in kv.Result.__dataclass_fields__ if name[0] != "_"}


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("zigzag", "worst start: 0.800000"),
        ("finite_elements", "peak 0.0737"),
        ("segmentation", "24 coins"),
        ("gaussian_process", "proved"),
        ("time_stepping", "exact 0.3727"),
        ("logistic_regression", "within"),
        ("spatial_model", "kappa 0.18"),
        ("vibration_modes", "3 rigid motions"),
        ("fit_conductivity", "largest relative error 0.0"),
    ],
)
def test_an_example_runs(name, said, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert said in capsys.readouterr().out


def public_api():
    def signature(function):
        full = inspect.signature(function)
        bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name[0] != "_"]
        return re.sub(r"<.*?>", "...", str(inspect.Signature(bare)))

    for module in (kv, kv.theory, kv.gallery, kv.plot, kv.scipy):
        for name in module.__all__:
            value = getattr(module, name)
            plain = not callable(value) or (
                inspect.isclass(value) and issubclass(value, BaseException | str)
            )
            yield f"{module.__name__}.{name}{'' if plain else signature(value)}"
            for member, function in vars(value).items() if inspect.isclass(value) else ():
                if inspect.isfunction(function) and member[0] != "_":
                    yield f"{module.__name__}.{name}.{member}{signature(function)}"


def test_the_public_signatures_are_the_released_ones_and_are_documented():
    assert list(public_api()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (kv, kv.theory, kv.gallery, kv.plot, kv.scipy):
        assert f"::: {module.__name__}\n" in reference
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_importing_loads_no_more_of_scipy_or_the_extras_than_sparse_arrays_do():
    def loaded(name):
        code = f"import sys, {name}; print(*sys.modules)"
        modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        return {
            m for m in modules if m.startswith(("scipy", "matplotlib", "mpi4py", "jax", "h5py"))
        }

    assert loaded("kantorovich") == loaded("scipy.sparse")


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
