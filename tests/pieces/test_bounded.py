"""`Bounded`: discs, cylinders, balls and singular Sturm–Liouville problems."""

import pytest
from numpy import cos, geomspace, log, maximum, pi, sin, where
from numpy.testing import assert_allclose
from piecewise import LINE, assert_resolved
from scipy.special import j0, jn_zeros

import kronspec as ks
from kronspec import Bounded, Dirichlet, Dx, Dy, Dz, Periodic

on_two = pytest.mark.processes(2)

RADIUS = {"box": [(0, 1)], "bc": {"x-": Bounded(), "x+": Dirichlet(0)}}
DISC = {"box": [(0, 1), (0, 2 * pi)], "bc": {**RADIUS["bc"], "y": Periodic()}}
BALL = {
    "box": [(0, 1), (0, pi), (0, 2 * pi)],
    "bc": {**RADIUS["bc"], "y": Bounded(), "z": Periodic()},
}
POLAR = Dx**2 + (lambda r, *_: 1 / r) * Dx + (lambda r, *_: r**-2) * Dy**2
ON_THE_SPHERE = (
    Dy**2 + (lambda r, a, b: cos(a) / sin(a)) * Dy + (lambda r, a, b: sin(a) ** -2) * Dz**2
)
SPHERICAL = Dx**2 + (lambda r, a, b: 2 / r) * Dx + (lambda r, a, b: r**-2) * ON_THE_SPHERE


def with_rim(domain, data):
    return {**domain, "bc": {**domain["bc"], "x+": Dirichlet(data)}}


@on_two
def test_a_drum_has_the_zeros_of_the_bessel_functions():
    values, modes = ks.eigs(-POLAR, 5, **DISC)
    assert_allclose(values, [jn_zeros(m, 1)[0] ** 2 for m in (0, 1, 1, 2, 2)], rtol=1e-12)
    assert all(u.report.resolved for u in modes)


@pytest.mark.processes(2, 3)
def test_the_disc_is_solved_directly_however_it_is_written():
    r = lambda r, angle: r
    assert_resolved(ks.solve(-POLAR, 1, **DISC), lambda r, a: (1 - r * r) / 4, 1e-14)
    for operator in (POLAR, r * Dx * r * Dx + Dy**2, Dx * r * Dx + (lambda r, a: 1 / r) * Dy**2):
        u = ks.solve(operator, 0, **with_rim(DISC, lambda r, angle: cos(angle)))
        assert_resolved(u, lambda r, angle: r * cos(angle), 1e-13)
        assert u.report.iterations == 1


@on_two
def test_the_ball():
    assert_resolved(ks.solve(-SPHERICAL, 1, **BALL), lambda r, a, b: (1 - r * r) / 6, 1e-13)
    x = lambda r, a, b: r * sin(a) * cos(b)
    assert_resolved(ks.solve(SPHERICAL, 0, **with_rim(BALL, x)), x, 1e-12)
    first_root_of_tan = 4.493409457909064  # tan x = x
    values, _ = ks.eigs(-SPHERICAL, 4, tol=1e-9, **BALL)
    assert_allclose(values, [pi**2, *[first_root_of_tan**2] * 3], rtol=1e-11)


def test_the_cylinder():
    bc = {**DISC["bc"], "z": Dirichlet(0)}
    values, _ = ks.eigs(-POLAR - Dz**2, 1, box=[*DISC["box"], (0, 1)], bc=bc)
    assert_allclose(values, jn_zeros(0, 1) ** 2 + pi**2, rtol=1e-12)


@on_two
@pytest.mark.parametrize(
    "operator",
    [-Dx * (lambda x: 1 - x * x) * Dx, (lambda x: x * x - 1) * Dx**2 + (lambda x: 2 * x) * Dx],
    ids=["divergence form", "expanded"],
)
def test_legendres_equation(operator):
    values, _ = ks.eigs(operator, 6, box=LINE, bc=Bounded())
    assert_allclose(values, [n * (n + 1) for n in range(6)], atol=1e-11)


def test_bessels_equation_with_its_weight():
    operator = -Dx * (lambda r: r) * Dx + (lambda r: 1 / r)
    values, _ = ks.eigs(operator, 3, B=lambda r: r, **RADIUS)
    assert_allclose(values, jn_zeros(1, 3) ** 2, rtol=1e-12)


@on_two
def test_a_disc_cools_at_the_rate_of_its_mode():
    (k,) = jn_zeros(0, 1)
    (u,) = ks.evolve(Dx**2 + (lambda r: 1 / r) * Dx, lambda r: j0(k * r), [0.1], dt=0.01, **RADIUS)
    assert_resolved(u, lambda r: j0(k * r) / (1 + 0.01 * k * k) ** 10, 1e-12)


@on_two
def test_a_heated_core_in_a_cladding():
    operator = (lambda r: -1 / r) * Dx * (lambda r: r * where(r < 0.5, 1, 10)) * Dx
    u = ks.solve(operator, lambda r: 4.0 * (r < 0.5), breaks="auto", **RADIUS)
    exact = lambda r: maximum(0.25 - r * r, 0) - log(maximum(r, 0.5)) / 20
    assert_resolved(u, exact, 1e-13)


@pytest.mark.parametrize(("power", "tol"), [(1 / 4, 1e-2), (1 / 2, 1e-3), (2 / 3, 1e-6)])
def test_a_fractional_power_is_graded_right_into_the_pole(power, tol):
    operator = Dx**2 + (lambda r: 1 / r) * Dx - (lambda r: (power / r) ** 2)
    u = ks.solve(operator, 0, tol=tol, breaks="auto", **with_rim(RADIUS, 1))
    r = geomspace(1e-30, 1, 500)
    error = abs(u(r) - r**power).max()
    assert u.report.resolved and error / 3 < u.report.error_estimate < 3 * error < 3 * tol
    with pytest.warns(ks.AccuracyWarning, match="breaks="):
        assert not ks.solve(operator, 0, tol=tol, **with_rim(RADIUS, 1)).report.resolved
