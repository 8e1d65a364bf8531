"""Problem files with complex numbers, u_tt, and coefficients or conditions that vary."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.cli.summary import as_text, summarize
from kronspec.problem_files.problem import read_problem

X = np.linspace(0.1, 0.9, 7)
LINE = 'box = [[0, "pi"]]\n'


def read(text):
    return read_problem("p.toml", text.encode())


def source_of(expression, definitions=""):
    source = read(f'equation = "u_xx = {expression}"\n{LINE}[define]\n{definitions}').arguments[1]
    return source(X) if callable(source) else source


def solved(text):
    problem = read(text)
    return getattr(ks, problem.kind)(*problem.arguments, **problem.keywords)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("i", 1j),
        ("I*2.5J + 1e-1j", -2.5 + 0.1j),
        ("2j²", -4),
        ("sqrt(2*i)", 1 + 1j),
        ("exp(i*x)", np.cos(X) + 1j * np.sin(X)),
        ("lap(exp(2j*x))", -4 * np.exp(2j * X)),
        ("real(exp(i*x)) + 2*imag(exp(i*x))", np.cos(X) + 2 * np.sin(X)),
        ("div([conj(exp(i*x)) + imag(exp(i*x))])", -1j * np.exp(-1j * X) + np.cos(X)),
        ("where(abs(x + i) < 1.2, i, x)", np.where(X**2 < 0.44, 1j, X)),
        ("max(real(x + i), 0.4)", np.maximum(X, 0.4)),
    ],
)
def test_complex_expressions_have_their_values(expression, value):
    assert_allclose(source_of(expression), value, rtol=1e-14)


@pytest.mark.parametrize(
    ("expression", "definitions", "value"),
    [
        ("i", "i = 3", 3),
        ("i + I", "I = 3", 6),
        ("2*j + i", "j = 3", 6 + 1j),
        ("i*1j", "i = 3", 3j),
        ("real*imag + conj", "real = 2\nimag = 3\nconj = 4", 10),
    ],
)
def test_a_file_keeps_its_own_meaning_of_a_name(expression, definitions, value):
    assert source_of(expression, definitions) == value


HEAT = 'equation = "u_t = lap(u)"\n[time]\nu0 = 1\n'
POISSON = 'equation = "lap(u) = 1"\n'


@pytest.mark.parametrize(
    ("text", "place", "advice"),
    [
        ('equation = "lap(u) = 2j"\n[define]\nj = 3', "1:22", "2*j for a product"),
        ('equation = "lap(u) = 2j"\n[define]\nJ = 3', "1:22", "2*J for a product"),
        ('equation = "lap(u) = 2jx"', "1:23", "write * for a product"),
        ('equation = "lap(u) = j"', "1:22", "did you mean 'i'"),
        ('equation = "lap(u) = i(x + 1)"', "1:22", "i*(...)"),
        ('equation = "lap(u) = sqrt(-1)"', "1:22", "not a real number"),
        ('equation = "lap(u) = sqrt(i*i)"', "1:22", "not a real number"),
        ('equation = "lap(u) = i/0"', "1:22", "infinite"),
        ('equation = "lap(u) = (x < i)"', "1:27", "a comparison with a complex"),
        ('equation = "lap(u) = where(i*x, 1, 0)"', "1:28", "complex"),
        ('equation = "lap(u) = min(1, exp(i*x))"', "1:29", "min of a complex"),
        ('equation = "lap(u) = atan2(i, 1)"', "1:28", "atan2 of a complex"),
        ('equation = "lap(u) = delta(x - i)"', "1:28", "delta of a complex"),
        ('equation = "lap(u) = conj(u_t)"', "1:22", "nonlinear"),
        (POISSON + 'box = [[0, "1 + i"]]', "2:13", "real number"),
        (POISSON + 'tol = "1e-8j"', "2:8", "real number"),
        (POISSON + 'degree = "8j"', "2:11", "real number"),
        (POISSON + 'points = [0, 0, "i"]', "2:18", "real number"),
        (POISSON + '[breaks]\nx = ["0.5j"]', "3:7", "real number"),
        (HEAT + 'times = ["1j"]', "4:11", "real number"),
        (HEAT + 'times = 1\ndt = "i"', "5:7", "real number"),
        (HEAT + "times = 1\nvelocity = 0", "5:1", "only an equation with u_tt"),
        (HEAT.replace("u_t", "u_tt + u_t") + "times = 1", "1:1", "not both"),
        (HEAT.replace("u_t", "t*u_t") + "times = 1", "1:1", "at t = 0: its value is infinite"),
        (HEAT.replace("u_t", "u_ttt") + "times = 1", "1:13", "the only time derivatives"),
        (HEAT.replace("u_t", "lap(u_tt)") + "times = 1", "1:13", "u_tt cannot be differentiated"),
        (HEAT + 'times = 1\n[boundary]\nx = "u_tt + u = 0"', "6:1", "no u_t, u_tt"),
        ('equation = "u_tt = lap(u)"', "1:1", "[time]"),
        (POISSON + '[boundary]\nx = "u_nn + y*u = 0"', "3:1", "with u_nn must be numbers"),
        (POISSON + '[boundary]\nx = "div([x*u, 0, 0]) = 0"', "3:1", "write it out"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_errors_give_the_place_and_the_cause(text, place, advice):
    with pytest.raises(ks.ProblemError, match=rf"^p\.toml:{place}: .*{re.escape(advice)}"):
        read(text)


@pytest.mark.parametrize(
    ("equation", "start", "factor"),
    [
        ("u_tt = 4*u_xx", "", np.cos(2)),
        ("u_tt/4 = u_xx", 'velocity = "2j*sin(x)"', np.exp(2j)),
        ("(1 + t)^2*u_tt = u_xx + 3*u", 'velocity = "2*sin(x)"', 4),  # u = (1 + t)² sin x
        ("(1 + t)*u_t = u_xx + sin(x)*(2 + 2*t)", "", 2),  # u = (1 + t) sin x
        ("u_t = u_xx - where(t > 0.75, sqrt(t - 0.75), 0)*u", "dt = 0.5", 1 / 1.5 / 1.75),
        ("i*u_t = -u_xx + 2*t*u", "", np.exp(-2j)),
        ("u_t = 2*t*u_xx - u", "dt = 1", 1 / 4),
    ],
)
def test_a_sine_gets_the_factor_that_its_ordinary_equation_gives(equation, start, factor):
    # A step of implicit Euler, which a dt brings, divides by 1 + dt times the rate at its end.
    (u,) = solved(
        f'equation = "{equation}"\n{LINE}tol = 1e-6\n[time]\nu0 = "sin(x)"\ntimes = 1\n{start}'
    )
    assert_allclose(u(X), factor * np.sin(X), atol=1e-5)
    assert u.report.covers == ("space only" if "dt" in start else "space and time")


def test_robin_weights_may_vary_over_a_face():
    u = solved(
        'equation = "lap(u) = 0"\nbox = [[0, 1], [0, 1]]\n'
        '[define]\nw = "exp(x)*cos(y)"\na = "2 + sin(3*y)"\n[boundary]\n'
        '"x+" = "a*u + u_n = (a + 1)*w"\n'
        '"x-" = "i*u + y*u - a*u_x = (i + y - a)*w"\n'
        'y = "(1 + x)*u = (1 + x)*w"'
    )
    assert_allclose(u(X, X[::-1]), np.exp(X) * np.cos(X[::-1]), atol=1e-11)


def test_robin_weights_may_vary_in_time():
    (u,) = solved(
        'equation = "u_t = u_xx"\nbox = [[0, 1]]\ntol = 1e-5\n[define]\nw = "exp(x + t)"\n'
        '[boundary]\n"x-" = "(2 + t)*u + u_n = (1 + t)*w"\n"x+" = "u = w"\n'
        '[time]\nu0 = "w"\ntimes = 0.1'
    )
    assert_allclose(u(X), np.exp(X + 0.1), rtol=1e-5)


def test_a_point_source_may_be_complex():
    u = solved('equation = "-u_xx = 2j*delta(x)"\nbox = [[-1, 1]]')
    assert_allclose(u(X), 1j * (1 - X), atol=1e-12)


def test_a_complex_target_picks_its_eigenvalue():
    values, _ = solved(
        'equation = "-u_xx + u_x = lambda*u"\nbox = [[0, "2*pi"]]\n'
        '[boundary]\nx = "periodic"\n[eigen]\ntarget = "4.2 - 2*i"'
    )
    # exp(imx) has the eigenvalue m² + im.
    assert_allclose(values, [4 - 2j], atol=1e-10)


def test_the_summary_has_both_parts_and_the_error_of_both():
    problem = read(
        'equation = "u_xx = 0"\nbox = [[0, 1]]\npoints = [0.5]\nexact = "1 - 4j*x + 0.25j"\n'
        '[boundary]\nx = "u = 1 - 4j*x"'
    )
    summary = summarize(problem, None, [ks.solve(*problem.arguments, **problem.keywords)], 0)
    assert_allclose(summary["values"], [[1, -2]])
    assert summary["error"] == pytest.approx(0.25)
    assert as_text(summary).endswith("u(0.5) = 1 -2i")
