"""Where a small eigenvalue magnifies rounding errors, the report says so."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Dy, x, y

pytestmark = pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")

SQUARE = [(-1, 1)] * 2
POINTS = np.random.default_rng(0).uniform(-1, 1, (2, 2000))


def assert_unresolved_and_honest(u, exact):
    error = np.abs(u(*POINTS) - exact(*POINTS)).max()
    # The estimate is one sample of the rounding, and the error is another.
    assert error / 30 < u.report.error_estimate and not u.report.resolved


@pytest.mark.parametrize(
    ("waves", "gap", "degree"),
    [((1, 1), 1e-8, 320), pytest.param((3, 2), 1e-5, None, marks=pytest.mark.processes(2))],
    ids=["a start from a lower degree", "the low-order PC"],
)
def test_a_resonance_that_the_iteration_does_not_see(waves, gap, degree):
    """exp(−g) (−Δ − λ) exp(g) has the eigenfunctions of −Δ, times exp(−g)."""
    g = (1 - x * x) * (1 - y * y) * (1 + x * y + 0.3 * x + 0.2 * y) / 2
    mode = lambda m, n: exp(-g) * sin(m * pi * (x + 1) / 2) * sin(n * pi * (y + 1) / 2)
    value, laplacian = np.dot(waves, waves) * pi**2 / 4 - gap, ks.laplacian(2)
    operator = -laplacian - 2 * Dx(g) * Dx - 2 * Dy(g) * Dy
    operator -= value + laplacian(g) + Dx(g) ** 2 + Dy(g) ** 2
    source = (5 * pi**2 / 4 - value) * mode(2, 1)
    u = ks.solve(operator, source, box=SQUARE, degree=degree)
    assert_unresolved_and_honest(u, mode(2, 1))


def test_short_waves_in_the_source_beside_a_low_eigenvalue():
    """The lowest eigenvalue is 0.009."""
    reaction = 5 * sin(x * y + x) - 4.53
    exact = sin(40 * pi * x) * sin(pi * y)
    u = ks.solve(-ks.laplacian(2) + reaction, (1601 * pi**2 + reaction) * exact, box=SQUARE)
    assert_unresolved_and_honest(u, exact)


def test_short_waves_in_a_nearly_insulated_box():
    exact = cos(30 * pi * x) * cos(pi * y)
    source = (901 * pi**2 + 1e-4) * exact
    u = ks.solve(-ks.laplacian(2) + 1e-4, source, bc=ks.Neumann(0), box=SQUARE)
    assert_unresolved_and_honest(u, exact)


@pytest.mark.parametrize("tol", [3e-14, 1e-13, 3e-13, 1e-12])
def test_resolved_means_within_tol_of_the_largest_value(tol):
    exact = sin(30 * pi * x) * sin(20 * pi * y)
    u = ks.solve(-ks.laplacian(2), 1300 * pi**2 * exact, box=SQUARE, degree=(150, 110), tol=tol)
    assert u.report.error_estimate <= tol or not u.report.resolved
    assert u.report.resolved or tol < 1e-12


@pytest.mark.parametrize("leak", [0.05, 0.009])
def test_a_small_leak_magnifies_the_last_coefficients(leak):
    source = (pi**2 + leak) * cos(pi * x)
    u = ks.solve(leak - Dx**2, source, bc=ks.Neumann(0), box=SQUARE[:1], degree=20)
    error = np.abs(u(POINTS[0]) - cos(pi * POINTS[0])).max()
    assert u.report.error_estimate == pytest.approx(error, rel=0.5, abs=0)
