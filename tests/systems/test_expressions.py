"""Expressions as data and as equations, and their Jacobians against differences."""

import os
import pickle

import numpy as np
import pytest
import scipy.special
from flows import LINE, SQUARE, assert_solves, distance, lap1, lap2, u, v
from mpi4py import MPI
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dn, Dx, Dy, t, x, y
from kronspec.discretize.system.discrete_system import DiscreteSystem
from kronspec.discretize.system.equations import Equations
from kronspec.discretize.system.linearization import Linearization
from kronspec.discretize.system.problem import SystemProblem
from kronspec.equations.system import System
from kronspec.fields.request import Request
from kronspec.solvers.system.adaptivity import first_space

FUNCTIONS = [
    *(exp, sin, np.tanh, np.arctan, np.arcsinh, np.expm1, np.square, np.conj, np.real),
    *(lambda a: np.log1p(a * a), lambda a: (3 + a) ** 1.5, lambda a: 1 / (4 + a), lambda a: 2**a),
    lambda a: abs(a + 3) ** 2,
]
REAL_FUNCTIONS = [
    *(scipy.special.erf, scipy.special.expit, lambda a: np.cbrt(3 + a), lambda a: np.hypot(a, 2)),
    *(lambda a: np.maximum(a, x - 0.3), lambda a: np.where(a > y - 0.4, a**2, a), abs),
]


def drawn(generator, functions, atoms, depth):
    pick = lambda items: items[generator.integers(len(items))]
    if not depth:
        return pick(atoms)
    a, b = (drawn(generator, functions, atoms, depth - 1) for _ in range(2))
    return pick([a + b / 2, a * b, pick(functions)(a / 2) * b, pick(functions)(a / 2) - b]) / 2


@pytest.mark.parametrize("seed", range(int(os.environ.get("KRONSPEC_SEEDS", 24))))
def test_the_jacobian_is_the_limit_of_differences(seed):
    generator, is_complex = np.random.default_rng(seed), seed % 3 == 0
    functions = FUNCTIONS + REAL_FUNCTIONS * (not is_complex)
    atoms = [u, v, Dx(u), Dy(v), Dx(v), x * u, v * (lambda x, y: cos(x + y))]
    term = lambda depth=2: drawn(generator, functions, atoms, depth)
    equations = {
        u: ks.div_grad(2 + term(1), 2)(u) + term() + 1j * is_complex,
        v: (2 + term(1)) * lap2(v) + Dx(term(1)) + term(),
    }
    bc = {
        u: {"x+": ks.Condition(3 * Dn(u) + term(1)), "*": ks.Dirichlet(0)},
        v: {"x-": ks.Condition(v + v**3 - u), "x+": ks.Neumann(u * v), "y": ks.Robin(1 + x, 1)},
    }
    request = Request(SQUARE, 5, None, MPI.COMM_SELF, breaks={"x": [0.4]} if seed % 2 else None)
    system = System(equations)
    problem = SystemProblem(system, system.equations, bc, request, states=[None, None])
    discrete = DiscreteSystem(problem, first_space(problem)[1])
    algebraic = Equations(
        discrete, problem.form, discrete.lifted(discrete.interpolated([None] * 2), [0])
    )

    def noise():
        normal = lambda zero: generator.normal(size=zero.shape) / 500
        return [normal(z) + 1j * normal(z) if is_complex else normal(z) for z in algebraic.zeros()]

    state, change, step = noise(), noise(), 1e-6
    exact = Linearization(problem.form, algebraic.at(state)).apply(
        dict(enumerate(change)), range(2)
    )
    ahead, behind = (
        algebraic.residual(algebraic.at([a + h * b for a, b in zip(state, change)]))
        for h in (step, -step)
    )
    for own, a, b in zip(exact, ahead, behind):
        assert np.abs(own - (a - b) / (2 * step)).max() < 1e-6 * np.abs(own).max()


def test_a_known_expression_is_data_with_exact_derivatives():
    e = exp(x * y) * np.where(x > 2, 0, 1) + t
    assert e(0.5, 2.0, t=1) == pytest.approx(np.e + 1)
    assert lap2(exp(x * y))(0.5, 2.0) == pytest.approx(4.25 * np.e, rel=1e-15)
    assert_solves(ks.solve(-lap1 + x, (pi**2 + x) * sin(pi * x), box=LINE), sin(pi * x))


@pytest.mark.processes(2)
def test_an_operator_takes_a_field_to_a_field():
    field = ks.Field.interpolate(x**3 * y**2, box=SQUARE)
    for a in (1 + x, lambda x, y: 1 + x, ks.Field.interpolate(1 + x, box=SQUARE)):
        image = ks.div_grad(a, 2)(field)
        assert isinstance(image, ks.Field)
        assert distance(image, (6 * x + 9 * x**2) * y**2 + 2 * (1 + x) * x**3) < 1e-12


def test_a_linear_expression_is_solved_as_its_operator():
    mine, plain = ks.solve(-lap1(u) + 2 * u - 1, box=LINE), ks.solve(-lap1 + 2, 1, box=LINE)
    assert mine.report == plain.report and "direct" in mine.report.method
    assert np.allclose(ks.eigs(-lap1(u), 2, B=2 * u, box=[(0, pi)])[0], [0.5, 2])
    (late,) = ks.evolve((1 + t) * lap1(u), sin(x), [1], box=[(0, pi)])
    assert_solves(late, exp(-1.5) * sin(x))


def test_an_unknown_is_the_same_key_as_its_name():
    copy = pickle.loads(pickle.dumps({u: x * u}))
    assert {u: 1}["u"] == {"u": 1}[ks.Unknown("u")] == 1 and copy[u].unknowns == {"u"}


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    ("equation", "keywords", "words"),
    [
        (lambda: lap1(u) + v, {}, "1 equation for the unknowns u, v"),
        (lambda: {u: lap1(u) + v}, {}, "v, which has no equation"),
        (lambda: {u: lap1(u), v: u}, {}, "do not determine v"),
        (lambda: {u: lap1}, {}, "apply it to an unknown"),
        (lambda: lap1 + u**2, {}, "apply it first"),
        (lambda: ks.div_grad(1 + u, 1), {}, "apply it to its unknown"),
        (lambda: lap2(u) + u**2, {}, "the box has dimension 1"),
        (lambda: lap1(u) + u**2, {"box": None}, "no box was given"),
        (lambda: lap1(u) + u**2 + y, {}, "no y on a box"),
        (lambda: lap1(u) + u**2 + t, {}, "only evolve"),
        (lambda: lap1(u) + Dn(u), {}, "only a Condition"),
        (lambda: lap1(u) + max(u, 0), {}, "neither true nor false"),
        (lambda: lap1(u) + np.floor(u), {}, "derivative of floor"),
        (lambda: lap1(u) + u**2, {"bc": {"x-": ks.Dirichlet(0)}}, "needs 2 boundary conditions"),
        (lambda: {u: lap1(u), v: lap1(v)}, {"bc": {u: ks.Condition(v)}}, "neither u nor"),
        (lambda: {u: lap1(u)}, {"f": {"w": 1}}, "none of the unknowns"),
        (lambda: lap1, {"bc": ks.Condition(Dn(u) + u)}, "write L.u. in place"),
        (lambda: lap1(u) - np.log(u), {"bc": ks.Dirichlet(-1)}, r"log\(-1\) has no finite value"),
        (lambda: lap1(u) + u**2, {"format": "tucker"}, "use the full format"),
        (lambda: lap1(u) + u**2, {"preconditioner": lap1}, "no preconditioner"),
        (lambda: lap1(u) + u**2, {"options": {"pc_type": "ilu"}}, "never assembled"),
        (lambda: lap2(u) + u**3, {"f": ks.Delta(0.5, 0.5), "box": SQUARE}, "must be a sheet"),
        (
            lambda: (Dx**4)(u),
            {"bc": [ks.Dirichlet(), ks.Condition(Dn(u) + u**2)]},
            "must be linear",
        ),
    ],
)
def test_bad_input_is_named(equation, keywords, words):
    with pytest.raises(ks.ProblemError, match=words):
        ks.solve(equation(), **{"box": LINE, **keywords})
