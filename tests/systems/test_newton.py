"""Nonlinear equations in one unknown, against closed forms and published values."""

import re

import numpy as np
import pytest
from flows import LINE, SQUARE, assert_solves, distance, lap1, lap2, lap3, u
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Condition, Dirichlet, Dn, Dx, Dy, Neumann, x, y, z

pytestmark = pytest.mark.processes(2)
WAVE = sin(pi * x) * sin(pi * y) * sin(pi * z)


def test_the_exponential_has_its_closed_form():
    assert ks.solve(lap1(u) - exp(u), box=[(-1, 1)])(0) == pytest.approx(-0.368056024441, abs=1e-12)


def test_bratu_in_a_cube_has_a_solution_only_below_the_fold():
    solution = ks.solve(lap3(u) + 6 * exp(u), box=[(0, 1)] * 3, degree=40)
    assert solution(0.5, 0.5, 0.5) == pytest.approx(0.464226059535, abs=3e-9)
    with pytest.raises(ks.ConvergenceError, match=r"Continuation got to \d\d\.\d%"):
        ks.solve(lap3(u) + 11 * exp(u), box=[(0, 1)] * 3)


def test_a_guess_chooses_the_branch():
    # u = 2 log(cosh(θ/4) / cosh(θ(x − 1/2)/2)), for the two roots of θ = √2 cosh(θ/4).
    for guess, theta in ((None, 1.517164599050754), (4 * sin(pi * x), 10.938702772122106)):
        exact = 2 * np.log(np.cosh(theta / 4) / np.cosh(theta * (x - 0.5) / 2))
        assert_solves(ks.solve(lap1(u) + exp(u), guess=guess, box=LINE), exact)


@pytest.mark.parametrize("exact", [WAVE, 2 + WAVE], ids=["walls", "radiation"])
def test_nonlinear_diffusion_takes_few_steps(exact):
    equation = lambda a: -ks.div_grad(1 + a**2)(a)
    bc = {"*": Dirichlet(exact)}
    if exact is not WAVE:
        bc["x+"] = Condition(Dn(u) + u**4 - Dx(exact) - exact**4)
    solution = ks.solve(equation(u), equation(exact), bc=bc)
    assert_solves(solution, exact)
    assert int(re.search(r"\((\d+) steps", solution.report.method)[1]) <= 10


SMOOTH, FLAT = sin(x + 2 * y) + 2, cos(pi * x) * cos(pi * y)
CLAMPED = exp(x) * (x * (1 - x) * y * (1 - y)) ** 2
OBLIQUE = {"x+": Condition((Dx + Dy / 2)(u - SMOOTH)), "*": Dirichlet(SMOOTH)}
DISC = x**2 * cos(2 * pi * y) + exp(-x * x)
POLAR = {"x-": ks.Bounded(), "x+": Dirichlet(DISC), "y": ks.Periodic()}
MANUFACTURED = {
    "a logarithm, so not from zero": (lambda a: lap2(a) - np.log(a), SMOOTH, Dirichlet(SMOOTH)),
    "a porous medium": (lambda a: lap2(a**3), SMOOTH, Dirichlet(SMOOTH)),
    "singular at zero": (lambda a: a**3 - lap2(a), FLAT + 1, Neumann()),
    "a free level": (lambda a: ks.div_grad(1 + Dx(a) ** 2 / 20, 2)(a), FLAT, Neumann()),
    "an oblique derivative": (lap2, SMOOTH, OBLIQUE),
    "a nonlinear value": (lap2, SMOOTH, Condition(u + u**3 - SMOOTH - SMOOTH**3)),
    "order four": (lambda a: (lap2**2)(a) + 1e4 * a**2, CLAMPED, [Dirichlet(), Neumann()]),
    "a pole": (lambda a: Dx(x * Dx(a)) / x + Dy(Dy(a)) / (2 * pi * x) ** 2 - a**3, DISC, POLAR),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_a_manufactured_solution_is_found(name):
    equation, exact, bc = MANUFACTURED[name]
    assert_solves(ks.solve(equation(u), equation(exact), bc=bc, box=SQUARE), exact)


def test_a_term_in_the_modulus_is_differentiated_in_both_parts():
    exact = exp(1j * x) * (1 + y * y)
    source = lap2(exact) + 1j * (1 + y * y) ** 2 * exact
    solution = ks.solve(lap2(u) + 1j * abs(u) ** 2 * u, source, bc=Dirichlet(exact), box=SQUARE)
    assert_solves(solution, exact)


def test_initial_values_at_orders_one_and_two():
    assert_solves(ks.solve(Dx(u) - 1 - u**2, bc={"x-": Dirichlet(0)}, box=LINE), np.tan)
    swing = ks.solve(lap1(u) + sin(u), bc={"x-": [Dirichlet(0), Neumann(-2)]}, box=[(0, 3)])
    assert_solves(swing, 4 * np.arctan(exp(x)) - pi)


def test_continuation_finds_the_boundary_layer_of_blasius():
    bc = {"x-": [Dirichlet(0), Neumann(0)], "x+": Neumann(1)}
    layer = ks.solve((Dx**3)(u) + u * lap1(u) / 2, bc=bc, box=[(0, 20)])
    assert lap1(layer)(0) == pytest.approx(0.332057336215196, abs=1e-10)
    assert "continuation" in layer.report.method


def test_the_flux_is_continuous_across_layers_and_jumps_at_a_sheet():
    k, bc = np.where(x < 0.3, 1, 100), {"x-": Dirichlet(0), "x+": Dirichlet(1), "y": Neumann()}
    exact = np.sqrt(1 + 3 / 0.307 * np.where(x < 0.3, x, 0.3 + (x - 0.3) / 100)) - 1
    assert_solves(ks.solve(ks.div_grad(k * (1 + u), 2)(u), bc=bc, box=SQUARE, breaks="auto"), exact)
    tent = 0.25 - abs(x - 0.5) / 2
    assert_solves(ks.solve(u**3 - lap1(u), ks.Delta(x=0.5) + tent**3, box=LINE), tent)


def test_a_solution_of_zero_is_reached_from_a_guess():
    assert_solves(ks.solve(u**3 - lap2(u), guess=x * (1 - x), box=SQUARE), 0, 1e-300)


@pytest.mark.parametrize("degree", [8, 12, 16])
def test_the_estimate_is_near_the_error(degree):
    exact = 1 / (1 + 3 * (x - 0.3) ** 2 + y * y)
    equation = lambda a: ks.div_grad(1 + a, 2)(a) - exp(a)
    solution = ks.solve(
        equation(u), equation(exact), bc=Dirichlet(exact), box=SQUARE, degree=degree
    )
    assert 0.5 < solution.report.error_estimate / distance(solution, exact) < 2


def test_a_loose_snes_is_not_called_resolved():
    with pytest.warns(ks.AccuracyWarning, match="stopped short"):
        rough = ks.solve(lap1(u) - exp(u), box=[(-1, 1)], options={"snes_type": "ksponly"})
    assert not rough.report.resolved


def test_a_narrow_reaction_between_the_grid_values_is_found():
    # u′² / 2 changes by the integral of the reaction over u.
    equation, bc = (
        lap1(u) + 50 * exp(-1e4 * (u - 0.37) ** 2),
        {"x-": Dirichlet(0), "x+": Dirichlet(1)},
    )
    slope = Dx(ks.solve(equation, bc=bc, box=LINE, tol=1e-6))
    assert slope(0) ** 2 - slope(1) ** 2 == pytest.approx(pi**0.5, rel=1e-3)
    with pytest.warns(ks.AccuracyWarning, match="narrow peak"):
        ks.solve(equation, bc=bc, box=LINE, degree=8)
