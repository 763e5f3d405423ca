"""The command line, the progress bar and the pictures."""

import io
import json
import subprocess
import sys
import threading

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kantorovich as kv
from kantorovich._cli import main
from reference import noise, steps

A, B = kv.gallery.poisson(9, 9), noise(81)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kv.write("A.mtx", A)
    kv.write("b.csv", B)
    kv.write("skew.mtx", A.toarray() + np.eye(81, k=2) / 9)
    yield lambda line: (main(line.split()), *capsys.readouterr())
    plt.close("all")


def test_solve_writes_x_a_picture_and_one_json_object(run, tmp_path):
    status, out, err = run("solve A.mtx -o x.npy b.csv --stop error --check --plot run.png --json")
    report = json.loads(out)
    assert (status, err, report["status"], report["check"]["verdict"]) == (
        0,
        "",
        "converged",
        "holds",
    )
    assert report["certificate"]["error"]["upper"] < 1e-7
    assert_allclose(A @ np.load("x.npy"), B, atol=1e-7)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert run("certify A.mtx b.csv x.npy")[1].startswith("proved: comparison matrix")


def test_without_b_it_says_so_and_gives_the_distance_from_ones(run):
    out = run("solve poisson2d:9")[1]
    assert "b = A·1" in out and "distance from all ones" in out and "true" not in out
    status, out, _ = run("solve A.mtx --method sor --omega 1.5 --maxiter 2 --json")
    assert status == 1 and 0.1 < json.loads(out)["distance_from_ones"] < 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve absent.mtx", "no such file"),
        ("solve A.mtx absent.csv", "absent.csv"),
        ("solve skew.mtx", "not symmetric"),
        ("solve b.csv", "square"),
        ("solve poisson1d b.csv", "must have shape"),
        ("solve A.mtx b.csv -o ./b.csv", "overwrite"),
        ("solve skew.mtx -o nowhere/x.npy", "folder"),
        ("solve skew.mtx -o x.doc", "must end in"),
        ("compare A.mtx --plot x.doc", "must end in"),
        ("solve A.mtx --rtol -1", "rtol"),
    ],
)
def test_bad_input_is_one_line_and_status_two(run, line, cause):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
    assert (kv.read("b.csv") == B).all()


def test_inspect_compare_and_demo_show_the_rates(run):
    rate = f"{np.cos(np.pi / 10):.6f}"
    assert rate in run("inspect A.mtx")[1] and "yes, proved" in run("inspect A.mtx")[1]
    assert "gauss_seidel" in run("inspect skew.mtx")[1]
    status, out, _ = run("compare A.mtx b.csv --plot all.svg")
    assert status == 0 and out.count("holds") == 7 and rate in out
    assert run("compare skew.mtx")[1].count("refused") == 4
    assert run("demo")[1].count("holds") == 2


def test_the_module_runs_and_is_silent_in_a_pipe():
    done = subprocess.run(
        [sys.executable, "-m", "kantorovich", "solve", "poisson3d", "--json"],
        capture_output=True,
        text=True,
    )
    assert (
        done.returncode == 0
        and json.loads(done.stdout)["converged"]
        and "solving" not in done.stderr
    )


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_the_bar_follows_the_logarithm_of_the_residual(monkeypatch, place):
    module = "ipykernel.iostream" if place == "notebook" else "io"
    stream = type(
        "Stream", (io.StringIO,), {"isatty": lambda _: place == "terminal", "__module__": module}
    )()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(kv._results.progress, "_REDRAW_SECONDS", 0)
    kv.solve(
        np.eye(2), [1, 1], method=kv.FixedStep(0.99), rtol=1.1e-8, progress=True, keep_iterates=True
    )
    shown = stream.getvalue()
    assert (
        shown == ""
        if place == "pipe"
        else all(part in shown for part in (" 25%", " 50%", "left", "100%"))
    )


@pytest.mark.parametrize("asked", [True, False])
def test_a_long_proof_shows_a_bar_if_asked(monkeypatch, asked):
    stream = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(kv._results.progress, "_LONG_SECONDS", 0)
    grid, threads = kv.gallery.poisson(120, 120), threading.active_count()
    assert kv.solve(grid @ grid, noise(120**2), stop="error", progress=asked).converged
    assert ("proving 100%" in stream.getvalue()) == asked
    assert threading.active_count() == threads


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ic", "cholesky"])
def test_no_run_is_drawn_above_its_envelope(preconditioner):
    run = kv.solve(A, B, method="cg", preconditioner=preconditioner)
    drawn, *envelopes = kv.plot.convergence(run, ax=plt.figure().gca()).lines
    assert len(envelopes) == (preconditioner is None)
    assert all((drawn.get_ydata() <= line.get_ydata()).all() for line in envelopes)


def test_pictures_draw_the_data_on_the_axes_given():
    small, b = kv.gallery.two_by_two()
    axes = iter(plt.subplots(2, 2)[1].flat)
    descent = steps(A, B, "steepest_descent", 40)
    ax = kv.plot.convergence([descent, kv.solve(A, B, method="cg")], ax=(given := next(axes)))
    assert ax is given and ax.get_yscale() == "log" and len(ax.lines) == 4
    assert (ax.lines[0].get_ydata() <= ax.lines[1].get_ydata()).all()

    stairs = (
        kv.plot.path(small, b, steps(small, b, "gauss_seidel", 3), ax=next(axes))
        .lines[-2]
        .get_xydata()
    )
    assert (np.count_nonzero(np.diff(stairs, axis=0), axis=1) == 1).all()
    sphered = (
        kv.plot.path(small, b, steps(small, b, "cg", 2), sphere=True, ax=next(axes))
        .lines[-2]
        .get_xydata()
    )
    assert np.dot(*np.diff(sphered, axis=0)) == pytest.approx(0)

    curve = kv.plot.relaxation(A, ax=next(axes)).lines[0].get_xydata()
    assert curve[curve[:, 1].argmin(), 0] == pytest.approx(2 / (1 + np.sin(np.pi / 10)))
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_legend() for ax in given.figure.axes)
    plt.close("all")


LESSON = ["[2.6 -3.2; -3.2 7.4]", "[-0.6 4.2]", "--x0", "[-3 -2]"]


@pytest.mark.parametrize("system", [LESSON, ["poisson2d:12"]])
def test_no_rate_that_holds_is_above_its_guarantee(system, capsys):
    assert not main(["compare", *system])
    rows = [row.split() for row in capsys.readouterr().out.splitlines() if row.endswith("holds")]
    assert len(rows) == 7 and all(float(row[-3]) <= float(row[-2]) for row in rows)


def test_a_fixed_step_that_diverges_is_not_told_to_go_on(capsys):
    flags = ["--method", "fixed_step", "--step", "0.25", "--maxiter", "8", "--check"]
    assert main(["solve", *LESSON, *flags]) == 1
    out = capsys.readouterr().out
    assert "diverge" in out and "no guarantee" in out and "Raise maxiter" not in out


def test_the_demo_says_which_error_is_absolute(capsys):
    assert not main(["demo"])
    out = capsys.readouterr().out
    assert "absolute error" in out and float(out.split()[-1][:-1]) <= 1e-10
