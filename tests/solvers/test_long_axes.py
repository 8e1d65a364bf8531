"""Degrees in the thousands, in one and two dimensions."""

import cases
import numpy as np
import pytest
from numpy import cos, pi, sin
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec import Dx

pytestmark = pytest.mark.processes(2)

LINE = [(-1, 1)]


def test_a_long_axis_is_solved_in_its_bands():
    exact = lambda x: sin(3000 * x)
    source = lambda x: (9e6 + 2 + x) * exact(x)
    operator = -(Dx**2) + (lambda x: 2 + x)
    u = ks.solve(operator, source, bc=ks.Dirichlet(exact), box=LINE, degree=10_000)
    assert u.report.iterations == 1 and cases.error(u, exact) < 1e-8
    assert u.diff(0)(0) == pytest.approx(3000) and u.norm() == pytest.approx(1, abs=1e-3)


def test_the_degree_adapts_past_that_which_suits_three_dimensions():
    exact = lambda x, y: sin(200 * pi * y) * cos(pi * x / 2)
    source = lambda x, y: pi**2 * (4e4 + 0.25) * exact(x, y)
    u = ks.solve(-ks.laplacian(2), source, box=LINE * 2, tol=1e-9)
    assert u.report.resolved and u.degree[0] < 40 < 600 < u.degree[1]
    assert cases.error(u, exact) < 1e-9


def test_insulated_ends_give_the_solution_of_mean_zero():
    exact = lambda x: cos(500 * pi * x)
    source = lambda x: (500 * pi) ** 2 * exact(x)
    u = ks.solve(-(Dx**2), source, bc=ks.Neumann(0), box=LINE, degree=2000)
    assert cases.error(u, exact) < 1e-7


def test_a_resonance_is_refused():
    with pytest.raises(ks.ProblemError, match="resonan"):
        ks.solve(Dx**2 + (500 * pi) ** 2, 1, box=LINE, degree=3000)


def test_high_modes_and_their_decay():
    values, _ = ks.eigs(-(Dx**2), 3, target=(500 * pi) ** 2, box=LINE, degree=1800)
    assert_allclose(np.sort(values), (np.array([999, 1000, 1001]) * pi / 2) ** 2, rtol=1e-12)
    wave = lambda x: sin(500 * pi * x)
    (u,) = ks.evolve(Dx**2, wave, [1e-6], dt=1e-7, box=LINE, degree=1800)
    assert cases.error(u, lambda x: wave(x) / (1 + 0.025 * pi**2) ** 10) < 1e-10
