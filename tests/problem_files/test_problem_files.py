import random
import re

import numpy as np
import pytest
from launch import ROOT
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.problem_files.problem import read_problem

POINTS = np.random.default_rng(0).uniform(0.1, 1, (3, 20))


def read(text):
    return read_problem("p.toml", text if isinstance(text, bytes) else text.encode())


def source_of(expression):
    source = read(f'equation = "u_xx = {expression}"').arguments[1]
    return source(*POINTS) if callable(source) else source


def random_expression(draw, depth):
    """Without parentheses wherever it can, so that precedence is put to the test."""
    if depth == 0:
        return draw.choice(["x", "y", "z", "pi", "2.", "0.5", ".25", "1e-1", "3.0"])
    a, b = random_expression(draw, depth - 1), random_expression(draw, draw.randrange(depth))
    function = draw.choice(["sin", "cos", "tanh", "arctan"])
    forms = [f"{a} + {b}", f"{a}-{b}", f"{a}*{b}", f"-{a}", f"({a})", f"{function}({a})"]
    return draw.choice([*forms, f"{a} / exp(sin({b}))", f"x^-y**cos({a})", f"-z**2*{b}"])


@pytest.mark.parametrize("seed", range(5))
def test_expressions_evaluate_and_differentiate_as_in_numpy(seed):
    draw = random.Random(seed)
    for _ in range(60):
        text = random_expression(draw, 4)
        python = compile(text.replace("^", "**"), "", "eval")
        at = lambda x, code=python: eval(code, {**vars(np), "x": x, "y": POINTS[1], "z": POINTS[2]})
        assert_allclose(source_of(text), at(POINTS[0]), rtol=1e-12, atol=1e-13)
        slope = np.imag(at(POINTS[0] + 1e-30j)) * 1e30
        assert_allclose(source_of(f"div([{text}, 0, 0])"), slope, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "log",
        "log10",
        "log2",
        "sqrt",
        "tan",
        "sinh",
        "cosh",
        "asin",
        "acos",
        "asinh",
        "atanh",
        "erf",
        "erfc",
    ],
)
def test_the_derivative_of_each_function_matches_a_difference_quotient(name):
    difference = (source_of(f"{name}(x/2 + 1e-6)") - source_of(f"{name}(x/2 - 1e-6)")) / 4e-6
    assert_allclose(source_of(f"dot([1, 0, 0], grad({name}(x/2)))"), difference, rtol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_mangled_text_gets_one_line_and_no_traceback(seed):
    draw, refusals = random.Random(seed), 0
    files = [path.read_bytes() for path in sorted((ROOT / "examples").glob("*.toml"))]
    pieces = [
        *(bytes([c]) for c in b"()[]{}\"'=,*^/-+_u.9xt#\n \\\0\xff"),
        b"u_n",
        b"lambda",
        b"grad",
    ]
    for _ in range(400):
        text = draw.choice(files)
        for _ in range(draw.randint(1, 3)):
            start = draw.randrange(len(text))
            moved = text[draw.randrange(len(text)) :][: draw.randrange(12)]
            text = (
                text[:start]
                + draw.choice([*pieces, moved, b""])
                + text[start + draw.randrange(4) :]
            )
        try:
            read(text)
        except ks.ProblemError as error:
            refusals += 1
            assert str(error).startswith("p.toml")
    assert refusals > 100


@pytest.mark.parametrize(
    ("text", "place", "advice"),
    [
        ('equation = "lap(u) = u_t*u_t"', "1:22", "nonlinear"),
        ('equation = "lap(u) = sin(u_t)"', "1:22", "nonlinear"),
        ('equation = "lap(u) = lambda^2*u"', "1:22", "nonlinear"),
        ('equation = "lap(u) = u/lambda"', "1:22", "nonlinear"),
        ('\nequation = "lap(u) = sinn(x)"', "2:22", "did you mean 'sin"),
        ('equation = "lap(u) = 2x"', "1:23", "write * for a product"),
        ('equation = "lap(u) = 0,5"', "1:23", "decimals with a point"),
        ('equation = "lap(u = 1"', "1:19", "single ="),
        ('equation = "lap(u) = k"', "1:22", "[define]"),
        ('equation = "lap(u)"', "1:19", "two sides"),
        ('equation = "lap(u) = __import__(x)"', "1:22", "unknown function"),
        ('equation = "lap(u) = 9^9^9^9"', "1:24", "limit"),
        ('equation = "lap(u) = ' + "(" * 99 + '"', "1:62", "limit"),
        ('equation = "lap(u) = ' + "x+" * 9999 + '"', "1:13", "limit"),
        ('equation = "lap(lap(lap(lap(u)))) = 1"', "1:13", "limit"),
        ('equation = "u_t = lap(u)"', "1:1", "[time]"),
        ('equation = "lap(u) = 1"\ndegre = 8', "2:1", "did you mean 'degree'"),
        ('equation = "lap(u) = 1"\ndegree = 8.5', "2:1", "whole number"),
        ('equation = "lap(u) = 1"\nDegree = 8\ndegree = 9', "3:1", "keep one"),
        ('equation = "lap(u) = 1"\nbox = [[0, π]]', "2:12", "in quotes"),
        ('equation = "lap(u) = 1"\npoints = [[0, 0, 2]]', "2:1", "outside the box"),
        ('equation = "lap(u) = 1"\n[define]\ndegree = 8', "3:1", "above the first table"),
        ('equation = "lap(u) = a"\n[define]\na = "b"\nb = "1 + a"', "4:10", "by way of itself"),
        ('equation = "lap(u) = 1"\n[boundary]\nx+ = "u = 0"', "3:2", "face in quotes"),
        ('equation = "lap(u) = 1"\n[boundary]\n"*" = "x*u + u_nn = 0"', "3:1", "must be numbers"),
        ('equation = "lap(u) = π"'.encode("cp1253"), "1:22", "not UTF-8"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_errors_give_the_place_and_the_fix(text, place, advice):
    with pytest.raises(ks.ProblemError, match=rf"^p\.toml:{place}: .*{re.escape(advice)}"):
        read(text)


def test_doubling_definitions_do_not_blow_up():
    lines = [f'a{k + 1} = "(a{k} + a{k}) / 2"' for k in range(150)]
    problem = read("\n".join(['equation = "u_xx = a150"', "[define]", 'a0 = "x"', *lines]))
    assert problem.arguments[1](0.3, 0, 0) == 0.3


CLEAN = """equation = "-lap(u) + a*u_x = pi^2*w + a*pi*cos(pi*x)*exp(-y) - w"
box = [[-1, 1], [0, "pi"]]
[define]
a = "2 + y"
w = "sin(pi*x)*exp(-y)"
[boundary]
"x" = "periodic"
"y-" = "u_y = -w"
"y+" = ["2*u + u_n = w"]
"""
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "old code page in a comment": ("# Größe\n" + CLEAN).encode("cp1252"),
    "spaces": CLEAN.replace('"', ' " ').replace("\n", " \t\n\u00a0").encode(),
    "upper-case keys": re.sub(r"(?m)^\S+", lambda key: key[0].upper(), CLEAN).encode(),
    "pasted": CLEAN.replace("-", "−").replace("pi^2", "π²").replace("pi", "π").encode(),
    "curly quotes": re.sub(r'"([^"]*)"', r"“\1”", CLEAN).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_encodings_and_pasted_characters_do_not_change_the_problem(form):
    problem = read(FORMS[form])
    u = ks.solve(*problem.arguments, **problem.keywords)
    # The solution is the file's w.
    assert u(0.3, 2) == pytest.approx(np.sin(0.3 * np.pi) * np.exp(-2), abs=1e-12)


def test_terms_may_stand_on_either_side_and_u_t_may_have_a_coefficient():
    problem = read(
        'equation = "0 = u_xx + 2*t - (1 + x)*u_t + 2*t*x"\nbox = [[0, 1]]\n'
        '[boundary]\nx = "u_n = 0"\n[time]\nu0 = 1\ndt = 0.5\ntimes = 2'
    )
    (u,) = ks.evolve(*problem.arguments, **problem.keywords, options={"ts_type": "cn"})
    # u = 1 + t², for which Crank–Nicolson is exact.
    assert u(0.4) == pytest.approx(5, abs=1e-12)


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("```", "```"), ("```toml", "```\n"), ("  ~~~ toml", "  ~~~"), ("````TOML", ""), ("", "```")],
)
def test_a_markdown_fence_is_ignored_and_lines_keep_their_numbers(opening, closing):
    pasted = f'# Title\n{opening}\n  equation = "lap(u) = 1"\n  degree = 8\n{closing}'
    assert read(pasted.replace("\n", "\r\n")).keywords["degree"] == (8, 8, 8)
    with pytest.raises(ks.ProblemError, match=r"^p\.toml:4:3: degree"):
        read(pasted.replace("8", "8.5"))


@pytest.mark.parametrize(
    ("text", "place"),
    [("Try this:\n ```toml\n{}\n```", "2:2"), ("~~~\n{}\n~~~\nIt should work.", "3:1")],
)
def test_a_fence_among_other_text_is_named(text, place):
    with pytest.raises(ks.ProblemError, match=rf"^p\.toml:{place}: .*Markdown fence"):
        read(text.format('equation = "lap(u) = 1"'))
