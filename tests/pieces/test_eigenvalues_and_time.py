"""`eigs` and `evolve` on pieces."""

import heat_flows
import numpy as np
import pytest
from numpy.testing import assert_allclose
from piecewise import LINE, SQUARE, assert_resolved, block, conductivity
from scipy.optimize import brentq

import kronspec as ks
from kronspec import Dirichlet, Dx, Neumann

pytestmark = pytest.mark.processes(2)


def test_a_square_well_has_the_root_of_its_transcendental_equation():
    (value,), (u,) = ks.eigs(
        -(Dx**2) + (lambda x: 50.0 * (abs(x) > 1)), 1, box=[(-3, 3)], breaks="auto"
    )
    assert value == pytest.approx(1.8908537234383, abs=1e-12)
    assert u.report.resolved and {-1, 1} <= {*u.breaks[0]} and u.norm() == pytest.approx(1)


def test_a_membrane_of_two_densities():
    density = lambda x, y: np.where(x < 0, 4.0, 1.0)
    box = [(-1, 1), (0, np.pi)]
    (value,), _ = ks.eigs(-ks.laplacian(2), 1, B=density, box=box, breaks={"x": [0]})

    def mismatch(value):
        a, b = np.sqrt(4 * value - 1), np.sqrt(value - 1 + 0j)
        return (a / np.tan(a) + b / np.tan(b)).real

    assert value == pytest.approx(brentq(mismatch, 1.01, 2, xtol=1e-15), rel=1e-12)


def test_heat_from_a_top_hat_keeps_its_mass_and_follows_the_closed_form():
    times, options = [0, 0.01, 0.1], {"ts_type": "arkimex", "ts_arkimex_type": "5"}
    states = ks.evolve(
        Dx**2, block, times, dt=5e-4, box=LINE, bc=Neumann(0), breaks="auto", options=options
    )
    assert_allclose([u.integral() for u in states], 0.6, rtol=0, atol=1e-12)
    x = heat_flows.crowded((-1, 1), (-0.3, 0.3))
    exact = heat_flows.top_hat_flow(x, times[1:], (-1, 1), (-0.3, 0.3), [heat_flows.NEUMANN] * 2)
    assert_allclose([u(x) for u in states[1:]], exact, rtol=0, atol=1e-8)
    assert all(u.report.resolved for u in states)


def test_two_materials_with_moving_boundary_data():
    shape = lambda x: np.where(x < 0.2, 50, 1) * (x - 0.2)
    operator = (lambda x: np.where(x < 0.2, 0.5, 2)) * ks.div_grad(conductivity, 1)
    bc = {"x-": Dirichlet(lambda x, t: -60 * t), "x+": Neumann(lambda x, t: t)}
    (u,) = ks.evolve(operator, 0, [0.5], dt=0.1, f=shape, bc=bc, box=LINE, breaks="auto", tol=1e-10)
    assert_resolved(u, lambda x: shape(x) / 2, 1e-11)


def test_an_inclusion_of_another_capacity_keeps_the_heat():
    operator = (lambda x, y: 1 / (1 + 4 * block(x, y))) * ks.laplacian(2)
    start = lambda x, y: 1.0 * (x > 0)
    (u,) = ks.evolve(
        operator, start, [0.1], dt=0.05, bc=Neumann(0), box=SQUARE, breaks="auto", tol=1e-5
    )
    heat = u.integral() + 4 * u.restrict([(-0.3, 0.3)] * 2).integral()
    assert heat == pytest.approx(2 + 4 * 0.18, abs=1e-7) and u(-0.5, 0) > 0.05
