"""Comparisons, `where`, `delta`, `breaks` and "bounded" in problem files."""

import json

import numpy as np
import pytest
from launch import run
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.problem_files.problem import read_problem

X = np.array([-0.75, -0.5, 0, 0.25, 0.5, 1])


def read(*lines):
    return read_problem("p.toml", "\n".join(["box = [[-1, 1]]", *lines]).encode())


def solved(*lines):
    problem = read(*lines)
    return getattr(ks, problem.kind)(*problem.arguments, **problem.keywords)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x < 0", X < 0),
        ("x ≥ 0", X >= 0),
        ("-0.5 <= x < 0.5", (X >= -0.5) & (X < 0.5)),
        ("(x > 0) + (x > 0.3) - (x<-0.6)", [-1, 0, 0, 1, 2, 2]),
        ("x < -0.6 or x > 0 AND 2*x < 1", [1, 0, 0, 1, 0, 0]),
        ("x > 0 and sqrt(x) > 0.6", X > 0.36),
        ("where(x > 0, 1/x, 3)", [3, 3, 3, 4, 2, 1]),
        ("where(1 < 2, x, 0)", X),
        ("sqrt(x) < 0.6", [np.nan, np.nan, 1, 1, 0, 0]),
        ("where(sqrt(x) < 0.6, 2, 3)", [np.nan, np.nan, 2, 2, 3, 3]),
    ],
)
def test_conditions_are_one_or_zero(text, values):
    assert_allclose(read(f'equation = "u_xx = {text}"').arguments[1](X), values)


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    "flux", ["where(x < 0, 1, 100)*grad(u)", "where(x < 0, grad(u), 100*grad(u))"]
)
@pytest.mark.parametrize(
    "breaks", ['breaks = " Auto"', "breaks = { x = [0] }", '[breaks]\nX = "1 - 1"']
)
def test_two_materials(flux, breaks):
    u = solved(f'equation = "-div({flux}) = 1"', breaks)
    assert u(0) == pytest.approx(1 / 101, abs=1e-14)


@pytest.mark.processes(2)
def test_delta_functions_are_scaled_and_added():
    u = solved('equation = "-u_xx - δ(x + 0.5)/(x + 2.5) = 2 + x*delta(2*x - 1)"')
    green = lambda s: (1 - X * s - abs(X - s)) / 2
    assert_allclose(u(X), 1 - X * X + green(-0.5) / 2 + green(0.5) / 4, atol=1e-14)


def test_a_pole():
    equation = 'equation = "-div((1 - x^2)*grad(u)) = lambda*u"'
    values, _ = solved(equation, "[boundary]", 'x = "bounded"', "[eigen]", "k = 3")
    assert_allclose(values, [0, 2, 6], atol=1e-12)


def test_a_file_may_still_define_the_new_words():
    definitions = "where = 1", "delta = 2", "and = 3", "or = 4", "breaks = 5"
    equation = 'equation = "u_xx = where + delta*and - or/breaks"'
    assert read(equation, "[define]", *definitions).arguments[1] == pytest.approx(6.2)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (['equation = "u_xx = (u_t < 0)"'], "comparison with u_t is nonlinear"),
        (['equation = "u_xx = (x == 0)"'], "single ="),
        (['equation = "u_xx = (x > 0) & (x < 1)"'], "the word and"),
        (['equation = "u_xx = 1 if x > 0 else 0"'], "write where"),
        (['equation = "u_xx = where(x < 0, 1)"'], "3 arguments"),
        (['equation = "u_xx = lap(x < 0)"'], "cannot be differentiated"),
        (['equation = "u_xx = lap(delta(x))"'], "cannot be differentiated"),
        (['equation = "u_xx + delta(x)*u = 1"'], "no coefficient"),
        (['equation = "u_xx = exp(delta(x))"'], "only be added"),
        (['equation = "u_xx = delta(x^2 - 1)"'], "a coordinate less a number"),
        (['equation = "u_xx = delta(x)"', "[define]", "delta = 2"], r"delta\*\("),
        (['equation = "u_xx = 1"', 'tol = "delta(x)"'], "must be a number"),
        (['equation = "u_xx = 1"', "breaks = [0]"], "3:1: breaks: this must be"),
        (['equation = "u_xx = 1"', "[breaks]", "x = [3]"], "4:1: .*outside the box"),
        (['equation = "u_xx = 1"', "[breaks]", "y = [0]"], "unknown key"),
        (['equation = "u_xx = 1"', "[define]", 'breaks = "auto"'], "above the first table"),
    ],
)
def test_faults_are_named(lines, cause):
    with pytest.raises(ks.ProblemError, match=cause):
        read(*lines)


def test_the_command_prints_the_pieces_and_what_is_left_out(tmp_path):
    path = tmp_path / "p.toml"
    path.write_text(
        'equation = "-lap(u) = delta(x)*delta(y)"\nbox = [[-1, 1], [-1, 1]]\ntol = 1e-6'
    )
    command = "-m", "kronspec", "solve", path
    text = run(*command, "-o", tmp_path / "u.h5", "-o", tmp_path / "u.vtr", processes=2).stdout
    assert "pieces" in text and "(x = 0, y = 0), where the solution is infinite" in text
    summary, saved = json.loads(run(*command, "--json").stdout), ks.load(tmp_path / "u.h5")
    assert summary["report"]["left_out"] == saved.report.left_out != ""
    assert 0 in summary["breaks"][0] and 0 in saved.breaks[1]
