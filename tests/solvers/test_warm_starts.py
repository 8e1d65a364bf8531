"""A large iteration starts from lower degrees, and a small axis is set up once."""

import warnings

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec.discretize import binding

pytestmark = pytest.mark.processes(2)

POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 200))


def diffusion(k):
    """The operator, the source and the solution, which has k waves along each axis."""
    a = lambda x, y, z: exp(x * y * z)
    exact = lambda x, y, z: sin(k * pi * x) * sin(k * pi * y) * sin(k * pi * z)

    def source(x, y, z):
        (sx, sy, sz), (cx, cy, cz) = ([f(k * pi * t) for t in (x, y, z)] for f in (sin, cos))
        drift = y * z * cx * sy * sz + x * z * sx * cy * sz + x * y * sx * sy * cz
        return a(x, y, z) * (3 * (k * pi) ** 2 * sx * sy * sz - k * pi * drift)

    return -ks.div_grad(a), source, exact


@pytest.mark.parametrize(("k", "saved"), [(1, 8), (4, 2), (7, 0)], ids=["smooth", "finer", "waves"])
def test_the_start_saves_iterations_and_no_digit_is_lost(k, saved):
    operator, source, exact = diffusion(k)
    warm = ks.solve(operator, source, degree=56)
    cold = ks.solve(operator, source, degree=56, options={"ksp_type": "gmres"})
    assert warm.report.iterations <= cold.report.iterations - saved
    assert np.abs(warm(*POINTS) - exact(*POINTS)).max() < 2e-13


def test_a_monitor_sees_the_last_degree_alone(capfd, comm):
    u = ks.solve(*diffusion(4)[:2], degree=56, options={"ksp_monitor": None})
    assert comm.rank or capfd.readouterr().out.count("KSP Residual") == u.report.iterations + 1


def test_a_singular_problem_keeps_its_mean_of_zero():
    a = lambda x, y, z: 2 + x * y * z
    source = lambda x, y, z: pi**2 * a(x, y, z) * cos(pi * x) + pi * y * z * sin(pi * x)
    u = ks.solve(-ks.div_grad(a), source, bc=ks.Neumann(0), degree=50)
    assert np.abs(u(*POINTS) - cos(pi * POINTS[0])).max() < 1e-12


def test_a_remembered_axis_serves_only_its_own_problem():
    """u'' = 2 with u + w ∂ₙu = 0 at both ends of [-b, b] has u = x² − b² − 2wb."""
    for _ in range(2):
        for b, w in ((1, 0.3), (2, 0.3), (2, 0.5), (2, 0.5 + 0j), (2, 0.5j)):
            u = ks.solve(ks.Dx**2, 2, bc=ks.Robin(1, w, 0), box=[(-b, b)], degree=6)
            assert u(0.5) == pytest.approx(0.25 - b * b - 2 * w * b)


def test_a_coefficient_that_outruns_the_default_degree_gets_an_honest_stop(monkeypatch):
    """The limits are scaled down, to keep the test short."""
    limits = {"_MAX_DEGREE": 64, "_MAX_ENTRIES": 65**3, "_AFFORDABLE_ENTRIES": 36**3}
    for name, value in limits.items():
        monkeypatch.setattr(binding, name, value)
    a = lambda x, y, z: 2 + exp(-50 * (x * x + y * y + z * z))
    exact = lambda x, y, z: (1 - x * x) * (1 - y * y) * (1 - z * z)

    def source(x, y, z):
        p, q, r = 1 - x * x, 1 - y * y, 1 - z * z
        drift = 200 * (a(x, y, z) - 2) * (x * x * q * r + y * y * p * r + z * z * p * q)
        return 2 * a(x, y, z) * (p * q + q * r + p * r) - drift

    with pytest.warns(ks.AccuracyWarning, match="max_degree was lowered"):
        u = ks.solve(-ks.div_grad(a), source)
    assert max(u.degree) <= 40 and not u.report.resolved
    assert np.abs(u(*POINTS / 3) - exact(*POINTS / 3)).max() < 3 * u.report.error_estimate


@pytest.mark.parametrize("degree", [None, 40, 320])
@pytest.mark.parametrize("detuning", [1e-5, 1e-8])
def test_a_resonant_mode_that_the_data_leaves_at_rest_is_in_the_estimate(detuning, degree):
    box, exact = [(-1, 1)] * 2, lambda x, y: sin(2 * x + y)
    density = lambda x, y: 1 + sin(x * y + x) / 2
    (value,), _ = ks.eigs(-ks.laplacian(2), 1, B=density * ks.Id, box=box)
    reaction = lambda x, y: value * (1 + detuning) * density(x, y)
    source = lambda x, y: (reaction(x, y) - 5) * exact(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.AccuracyWarning)
        operator = ks.laplacian(2) + reaction
        u = ks.solve(operator, source, bc=ks.Dirichlet(exact), box=box, degree=degree)
    error = np.abs(u(*POINTS[:2]) - exact(*POINTS[:2])).max()
    assert error / 5 < u.report.error_estimate < 1e-13 / detuning
    assert not u.report.resolved


def test_a_complex_source_has_its_start_too():
    operator, source, exact = diffusion(1)
    u = ks.solve(operator, lambda x, y, z: (1 + 2j) * source(x, y, z), degree=56)
    assert u.report.iterations <= 1
    assert np.abs(u(*POINTS) - (1 + 2j) * exact(*POINTS)).max() < 5e-13
