"""Problem files with named unknowns, nonlinear terms, and several equations."""

import re
import time

import numpy as np
import pytest
from launch import ROOT
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.cli.summary import summarize
from kronspec.equations.operators import Operator
from kronspec.problem_files.problem import read_problem

X = np.linspace(0.1, 0.9, 5)
LINE, SQUARE, HALF_TURN = "box = [[0, 1]]", "box = [[0, 1], [0, 1]]", 'box = [[0, "pi"]]'


def read(*lines):
    return read_problem("p.toml", "\n".join(lines).encode())


def solved(*lines):
    problem = read(*lines)
    return getattr(ks, problem.kind)(*problem.arguments, **problem.keywords)


def summary_of(*lines):
    problem = read(*lines)
    return summarize(problem, None, [ks.solve(*problem.arguments, **problem.keywords)], 0)


@pytest.mark.parametrize("name", ["T", "phi", "θ", "c_1", "E", "n"])
@pytest.mark.parametrize("is_declared", [False, True])
def test_a_linear_equation_takes_the_same_route_under_any_name(name, is_declared):
    text = (
        'equation = "-div((2 + x)*grad(@)) + @_x = exp(x)"\nbox = [[0, 1]]\n'
        '[boundary]\n"x-" = "@ = 1"\n"x+" = "@ + @_n = 2"'
    )
    lines = f'unknown = "{name}"' * is_declared, text.replace("@", name)
    assert isinstance(read(*lines).arguments[0], Operator)
    assert (solved(*lines)(X) == solved(text.replace("@", "u"))(X)).all()


def test_a_capital_t_is_the_unknown_or_else_still_the_time():
    (u,) = solved('equation = "T_t = T_xx + t*sin(x) + sin(x)"', HALF_TURN, "[time]\nT0=0\ntimes=2")
    (v,) = solved('equation = "U_t = u_xx + T*sin(x) + sin(x)"', HALF_TURN, "[time]\nU0=0\ntimes=2")
    assert_allclose([u(X), v(X)], [2 * np.sin(X)] * 2, atol=1e-10)


@pytest.mark.processes(2)
def test_a_guess_picks_the_upper_branch_of_bratus_problem():
    # u(1/2) = 2 log cosh(θ/4), for the two roots of θ = √2 cosh(θ/4).
    for guess, root in (("", 1.5171645990507544), ('guess = "16*x*(1 - x)"', 10.938702772122106)):
        u = solved('equation = "-lap(u) = exp(u)"', LINE, guess)
        assert u(0.5) == pytest.approx(2 * np.log(np.cosh(root / 4)), abs=1e-11)


@pytest.mark.parametrize(
    "term", ["@^3", "@*@_x", "1/@", "2^@", "abs(@)", "max(@, 0)", "where(@ > 0, sqrt(@), log(-@))"]
)
def test_nonlinear_terms(term):
    known = term.replace("@_x", "w").replace("@", "w")
    u = solved(
        f'equation = "-u_xx + {term.replace("@", "u")} = {known} - w"',
        f'{LINE}\nguess = "1 + x"\n[define]\nw = "exp(x)"\n[boundary]\nx = "u = w"',
    )
    assert_allclose(u(X), np.exp(X), atol=1e-11)


@pytest.mark.parametrize("condition", ["u_n + u^4 = w + w^4", "u_n + u_y/2 = w - exp(x)*sin(y)/2"])
def test_a_linear_equation_with_a_nonlinear_or_oblique_condition(condition):
    u = solved(
        f'equation = "lap(u) = 0"\n{SQUARE}\ndegree = 16\n[define]\nw = "exp(x)*cos(y)"',
        f'[boundary]\n"*" = "u = w"\n"x+" = "{condition}"',
    )
    assert_allclose(u(X, X), np.exp(X) * np.cos(X), atol=1e-11)


# Each has the solution u = cosh x + cos x, v = cosh x − cos x.
PAIRS = [
    '[equations]\nu = "u_xx = v"\nv = "v_xx = u"',
    'unknowns = ["u", "v"]\nequations = ["u_xx = v", "v_xx = u"]',
    'unknown = "v, u"\nequation = ["v_xx = u", "u_xx = v"]',
    'equation.u = "u_xx = v"\nequation.v = "v_xx = u"',
    'equations = { "u, v" = ["u_xx = v", "v_xx = u"] }',
]
CONDITIONS = [
    '[boundary]\nx = ["u = a", "v = b"]',
    '[boundary]\n"*" = ["v = b", "u = a"]\n"x-" = "v_n = 0"',
    '[boundary.u]\nx = "u = a"\n[boundary.v]\n"x-" = "v = 0"\n"x+" = "v_n + u*v = s + a*b"',
    '[boundary]\nu = "u = a"\nx = { v = "v + u = a + b" }',
    '[boundary."x-"]\nu = "u = 2"\nv = "v = 0"\n[boundary."x+"]\n"u, v" = ["u = a", "v = b"]',
]


@pytest.mark.processes(2)
@pytest.mark.parametrize(("equations", "conditions"), [*zip(PAIRS, CONDITIONS)])
def test_each_spelling_of_a_system(equations, conditions):
    definitions = '[define]\na = "cosh(x) + cos(x)"\nb = "cosh(x) - cos(x)"\ns = "sinh(x) + sin(x)"'
    both = solved(LINE, equations, definitions, conditions)
    assert_allclose(both["u"](X), np.cosh(X) + np.cos(X), atol=1e-11)
    assert_allclose(both["v"](X), np.cosh(X) - np.cos(X), atol=1e-11)


@pytest.mark.processes(2)
def test_kovasznay_flow_with_a_vector_and_a_pressure():
    summary = summary_of(
        "box = [[-0.5, 1], [-0.5, 0.5]]\ndegree = 22",
        '[equations]\nU = "dot(U, grad(U)) + grad(p) = lap(U)/40"\np = "div(U) = 0"',
        '[define]\nU = ["u", "v"]\nk = "20 - sqrt(400 + 4*pi^2)"',
        'W = "[1 - exp(k*x)*cos(2*pi*y), k/(2*pi)*exp(k*x)*sin(2*pi*y)]"',
        '[boundary]\nx = "U = W"\ny = "periodic"\n[exact]\nU = "W"\np = "-exp(2*k*x)/2"',
    )
    assert [*summary["unknowns"]] == ["u", "v", "p"] and summary["error"] < 1e-10


def test_tractions_go_to_the_components_in_order():
    summary = summary_of(
        f'{SQUARE}\ndegree = 12\nunknowns = "U"\nequation = "div(S) = div(R)"\nexact.U = "W"',
        '[define]\nU = "[u, v]"\nW = "[sin(x + y), x*exp(y)]"',
        'S = "2*sym(grad(U)) + tr(grad(U))*Id"',
        'R = "grad(W) + transpose(grad(W)) + div(W)*[[1, 0], [0, 1]]"',
        '[boundary]\n"x-" = "U = W"\n"*" = "dot(S, n) = dot(n, R)"',
    )
    assert summary["error"] < 1e-10


def test_a_matrix_of_coefficients_leaves_an_equation_linear():
    problem = read('equation = "div(dot([[2, 1], [0, 3]], grad(u))) = 1"', SQUARE)
    assert repr(problem.arguments[0]) == repr(2 * ks.Dx**2 + ks.Dx * ks.Dy + 3 * ks.Dy**2)


def test_an_unknown_without_conditions_is_zero_but_shares_a_period():
    both = solved(
        'box = [[0, "2*pi"], [0, "pi"]]\ndegree = [28, 16]',
        '[equations]\nu = "lap(u) = 0"\nv = "-lap(v) = 2*u*cos(x)*sin(y)"',
        '[boundary]\nx = "periodic"\ny = "u = 1"',
    )
    assert_allclose(both["v"](X, X), np.cos(X) * np.sin(X), atol=1e-10)


def test_bounded_is_for_every_unknown():
    both = solved(
        f'{LINE}\n[equations]\nu = "u_xx + u_x/x = 4"\nv = "v_xx + v_x/x = 16*u"',
        '[boundary]\n"x-" = "bounded"\n"x+" = ["u = 1", "v = 1"]',
    )
    assert_allclose(both["v"](X), X**4, atol=1e-11)


@pytest.mark.parametrize(
    ("equations", "values"),
    [
        ('u = "-u_xx + v = 2*lambda*u"\nv = "u - v_xx = 2*lambda*v"', [0, 1, 1.5]),
        ('u = "-u_xx + v = lambda*u"\nv = "v = 2*u"', [3, 6, 11]),
    ],
)
def test_eigenvalues_of_a_system(equations, values):
    conditions = '[boundary]\nx = "u = 0"'
    found, _ = solved(HALF_TURN, "[equations]", equations, conditions, "[eigen]\nk=3\ntarget=0.1")
    assert_allclose(np.sort(found.real), values, atol=1e-9)


@pytest.mark.parametrize(
    ("equations", "start", "factors"),
    [
        ('u = "2*u_t = 2*v"\nv = "v_t = u_xx"', 'u0 = "sin(x)"\nv0 = 0', [np.cos(1), -np.sin(1)]),
        (
            'u = "u_tt = u_xx"\nv = "v_tt/2 = v_xx - u/2"',
            'u0 = { u = 0, v = 0 }\nvelocity = { u = "sin(x)", v = "-sin(x)" }',
            [np.sin(1), -np.sin(1)],
        ),
        (
            'u = "(1 + v^2)*u_t = (1 + v^2)*u_xx"\nv = "v_t = v_xx + u"',
            '[time.u0]\nu = "sin(x)"\nv = 0',
            [np.exp(-1), np.exp(-1)],
        ),
    ],
)
def test_runs_of_a_system(equations, start, factors):
    (state,) = solved(
        f"{HALF_TURN}\ndegree = 14\ntol = 1e-4\n[equations]\n{equations}",
        f'[boundary]\nx = "u = 0"\n[time]\ntimes = 1\n{start}',
    )
    assert_allclose([state["u"](X), state["v"](X)], np.outer(factors, np.sin(X)), atol=1e-4)


def test_an_unknown_with_a_time_derivative_is_no_multiplier():
    (state,) = solved(
        f'{HALF_TURN}\ndegree = 14\ntol = 1e-4\n[equations]\nu = "u_t = v_x"',
        'v = "v_t = v_xx"\n[time]\ntimes = 1\nu0 = 0\nv0 = "sin(x)"',
    )
    assert_allclose(state["u"](X), (1 - np.exp(-1)) * np.cos(X), atol=1e-4)


def test_a_run_with_a_pressure():
    (state,) = solved(
        f"{SQUARE}\ndegree = 10\n[equations]",
        '"u, v" = "[u_t, v_t] + dot([u, v], grad([u, v])) + grad(p) = lap([u, v])/10"',
        'p = "u_x + v_y = 0"\n[define]\nW = "[sin(x)*cos(y), -cos(x)*sin(y)]*exp(-t/5)"',
        '[boundary]\n"*" = "[u, v] = W"\n[time]\nu0 = { "u, v" = "W" }\ndt = 0.05\ntimes = 0.1',
    )
    assert_allclose(state["u"](X, X), np.sin(X) * np.cos(X) * np.exp(-0.02), atol=1e-6)


PAIR = '[equations]\nu = "lap(u) = v"\nv = "lap(v) = u"\n'
RUN = '[equations]\nu = "u_t = lap(u) + v"\nv = "v_t = lap(v)"\n[time]\ntimes = 1\n'


@pytest.mark.parametrize(
    ("text", "place", "advice"),
    [
        ('equation = "lap(T) = sorce"\n[define]\nsource = 1', "1:22", "did you mean 'source'"),
        ('equation = "lap(Temp) = Tmep_x"', "1:25", "did you mean 'Temp_x'"),
        ('equation = "lap(uu) = u"', "1:17", "did you mean 'u'"),
        ('equation = "lap(T) = t"', "1:22", "did you mean 'T'"),
        ('equation = "lap(u) = k_x"\n[define]\nk = 1', "1:22", "unknown name"),
        ('equation = "lap(u) = lap(v)"', "1:26", "[equations]"),
        ('equation = "lap(T) = 1"\n[boundary]\nx = "u = 0"', "3:6", "did you mean 'T'"),
        ('equation = "lap(u) = 1"\n[define]\nu = 1', "3:1", "built in"),
        ('equations = ["lap(u) = v", "lap(v) = u"]', "1:1", "unknowns = "),
        ('unknowns = "u v w"\nequations = ["u = v", "v = w"]', "2:1", "2 equations for 3"),
        ('unknowns = ["u", "x"]\nequations = []', "1:1", "built in"),
        ('unknowns = ["u", "u"]\nequations = []', "1:1", "twice"),
        ('unknowns = ["u", "u_x"]\nequations = []', "1:1", "a derivative of u"),
        ('unknowns = ["u", "w"]\n' + PAIR, "1:1", "the equations are for u, v"),
        ('equation.u = "lap(u) = V"\nequation.v = "v = u"', "1:24", "did you mean 'v'"),
        ('[equations]\nU = "lap(U) = 0"\n[define]\nU = 2', "2:1", "vector of unknowns"),
        ('[equations]\n"u, v, w" = "dot(grad([u, v, w]), [u, v, w]) = 0"', "2:14", "books differ"),
        ('[equations]\nu, v = "u = v"', "2:2", "in quotes"),
        ('[equations]\nθ = "lap(θ) = 1"', "2:1", '"θ" = '),
        ('equation.p = "div(U) = 0"\n[define]\nU = "[u, v, w]"', "3:7", "needs a key"),
        (PAIR + "degree = 8", "4:1", "above the first table"),
        (PAIR + 'guess = "x"', "4:1", "above the first table"),
        (PAIR + "[define]\nguess = 1", "5:1", "above the first table"),
        (PAIR + "[guess]\nw = 1", "5:1", "none of the unknowns"),
        ('exact = "x"\n' + PAIR, "1:1", "for each of u, v"),
        ('format = "tucker"\n' + PAIR, "1:1", "low rank"),
        (PAIR + '[boundary]\nx = ["u = 0", "v_n = u"]', "5:16", "say whose it is"),
        (PAIR + '[boundary.v]\nx = "u = 0"', "5:1", "needs v or v_n"),
        (PAIR + '[boundary.v]\nx = "v = 0"\n"y+" = "v = q"', "6:13", "unknown name 'q'"),
        (PAIR + '[boundary.V]\nx = "v = 0"', "4:1", "did you mean 'v'"),
        (PAIR + '[boundary]\nx = "v = 0"\n[boundary.v]\nx = "v = 1"', "5:1", "keep one"),
        (RUN + "u0 = 0", "4:1", "lacks v0"),
        (RUN + "u0 = { u = 0, v = 0 }\nv0 = 1", "6:1", "second initial state"),
        ("guess = 1\n" + RUN + "u0 = 0\nv0 = 0", "1:1", "only a stationary"),
        (RUN.replace("+ v", "+ T"), "2:21", "unknown name 'T'"),
        (RUN.replace("+ v", "+ v_t"), "2:1", "but no v_t"),
        (RUN.replace("v_t", "v_tt"), "3:1", "all have first"),
        (RUN.replace("v_t", "u"), "3:1", "must be a constraint"),
        ('equation = "lap(u) + u^2 = lambda*u"\n[eigen]', "1:1", "must be linear"),
        (PAIR.replace("= u", "= lambda*v + 1") + "[eigen]", "3:1", "every term"),
        ('equation = "lap(u) = exp(u + delta(x))"', "1:22", "delta function"),
        ('equation = "lap(lap(lap(lap(u^2)))) = 1"', "1:17", "limit"),
        ("equations = []\nunknowns = " + str([f"a{k}" for k in range(99)]), "2:1", "limit"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_errors_give_the_place_and_the_fix(text, place, advice):
    with pytest.raises(ks.ProblemError, match=rf"^p\.toml:{place}: .*{re.escape(advice)}"):
        read(text)


@pytest.mark.parametrize(
    ("first", "step"),
    [("u", "@*@"), ("u", "sin(@) + @"), ("u", "lap(exp(@))"), ("x*Id", "dot(@, @)" + "+@" * 99)],
    ids=lambda text: text[:12],
)
def test_definitions_that_blow_up_are_stopped_soon(first, step):
    lines = [f'a{k + 1} = "{step.replace("@", f"a{k}")}"' for k in range(150)]
    start = time.process_time()
    with pytest.raises(ks.ProblemError, match="limit"):
        read('equation = "lap(u) = a150"', "[define]", f'a0 = "{first}"', *lines)
    assert time.process_time() - start < 5


def test_the_gallery_has_bratus_problem():
    u = solved((ROOT / "examples" / "bratu.toml").read_text())
    assert u(0.5, 0.5, 0.5) == pytest.approx(0.464226059535, abs=1e-7)


def test_the_elastic_block_is_a_bar_if_it_is_pulled_and_does_not_contract():
    text = (ROOT / "examples" / "elastic_block.toml").read_text()
    for old, new in (("0, 0, -weight", "weight, 0, 0"), ("0.3", "0"), ("tol = 1e-2", "degree = 4")):
        text = text.replace(old, new)
    assert_allclose(solved(text)["u"](X, X, X), X * (4 - X) / 2000, atol=1e-13)
