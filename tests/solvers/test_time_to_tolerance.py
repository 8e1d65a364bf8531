"""`evolve` without a dt, waves, and operators that move, against closed forms."""

import numpy as np
import pytest
from cases import error, sines
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dirichlet, Dx, Robin
from kronspec.fields.grid import scattered_points

on_two = pytest.mark.processes(2)
LINE = {"box": [(0, pi)]}


def assert_meets(u, exact, bound, method):
    assert u.report.resolved and u.report.covers == "space and time" and method in u.report.method
    assert error(u, exact) < bound


@on_two
def test_heat_and_a_wave_take_no_steps():
    for t, u in zip((0.01, 0.1), ks.evolve(ks.laplacian(), sines, [0.01, 0.1])):
        assert_meets(u, lambda *p, t=t: exp(-3 * pi**2 * t) * sines(*p), 1e-12, "exponential")
    (u,) = ks.evolve(ks.laplacian(), sines, [10], velocity=0)
    assert_meets(u, lambda *p: cos(3**0.5 * pi * 10) * sines(*p), 1e-11, "exponential")


@on_two
def test_a_coherent_state_keeps_its_norm():
    def coherent(x, y, z, t):
        def one(x, a):
            phase = t + a * x * sin(2 * t) - a * a * sin(4 * t) / 4
            return exp(-((x - a * cos(2 * t)) ** 2) / 2 - 1j * phase) / pi**0.25

        return one(x, 1) * one(y, 0) * one(z, -0.5)

    L = 1j * (ks.laplacian() - (lambda x, y, z: x * x + y * y + z * z))
    (u,) = ks.evolve(L, coherent, [1], box=[(-8, 8)] * 3, tol=1e-8)
    assert_meets(u, lambda *p: coherent(*p, 1), 1e-8, "exponential")
    assert abs(u.norm() - 1) < 1e-8


@on_two
def test_other_diffusion_takes_the_exponential_in_a_krylov_space():
    pulse = lambda x: exp(-100 * (x + 0.5) ** 2)
    (u,) = ks.evolve(0.01 * Dx**2 - Dx, pulse, [0.5], box=[(-2, 2)], tol=1e-9)
    assert_meets(u, lambda x: exp(-100 * x * x / 3) / 3**0.5, 1e-9, "Krylov")


@on_two
@pytest.mark.parametrize("a", [lambda t: 1 + t, lambda x, t=0: 1 + t])
def test_a_coefficient_gets_the_time(a):
    (u,) = ks.evolve(a * Dx**2, sin, [1], **LINE)
    assert_meets(u, lambda x: exp(-1.5) * sin(x), 1e-12, "Radau")
    (u,) = ks.evolve(a * Dx**2, sin, [1], dt=0.5, **LINE)
    assert error(u, lambda x: sin(x) / 1.75 / 2) < 1e-12 and "in space only" in str(u.report)


@on_two
def test_a_robin_weight_that_moves():
    exact, weight = lambda x, t: exp(-t) * cos(x), lambda t: 2 + sin(3 * t)
    bc = {"x-": ks.Neumann(), "x+": Robin(weight, 1, lambda x, t: weight(t) * exact(x, t))}
    (u,) = ks.evolve(Dx**2, cos, [1], bc=bc, tol=1e-10, **LINE)
    assert_meets(u, lambda x: exact(x, 1), 1e-10, "Radau")


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_a_resonant_wave_is_not_damped_and_its_global_error_is_known(tol):
    force = lambda x, t: sin(x) * cos(t)
    (u,) = ks.evolve(Dx**2, 0, [60], velocity=0, f=force, tol=tol, degree=18, **LINE)
    exact = lambda x: 30 * sin(60) * sin(x)
    assert_meets(u, exact, 30 * tol, "Radau")
    assert 0.2 < u.report.error_estimate / error(u, exact) < 20


def test_a_wave_that_enters_through_a_face():
    wave = lambda x, t: sin(3 * (x - t))
    start = {"velocity": lambda x: -3 * cos(3 * x), "bc": Dirichlet(wave), "box": [(-1, 1)]}
    (u,) = ks.evolve(Dx**2, wave, [1], tol=1e-9, **start)
    assert_meets(u, lambda x: wave(x, 1), 1e-9, "Radau")
    (u,) = ks.evolve(Dx**2, wave, [1], dt=0.25, **start)
    assert error(u, lambda x: wave(x, 1)) < 1e-7 and u.report.iterations == 4


def test_a_source_that_is_switched_on():
    switched = lambda x, t: sin(x) * (t > 0.377)
    (u,) = ks.evolve(Dx**2, 0, [1], f=switched, tol=1e-6, degree=14, **LINE)
    assert_meets(u, lambda x: sin(x) * (1 - exp(0.377 - 1)), 1e-6, "Radau")


@on_two
@pytest.mark.parametrize("steps", [{}, {"dt": 0.02, "options": {"ts_type": "cn"}}])
def test_data_that_turns_complex_after_the_start(steps):
    (u,) = ks.evolve(Dx**2, 0, [1], f=lambda x, t: 1j * t * sin(x), **steps, **LINE)
    assert error(u, lambda x: 1j * exp(-1) * sin(x)) < (1e-4 if steps else 1e-12)


@pytest.mark.parametrize(
    ("L", "keywords", "message"),
    [
        (Dx**2, {"options": {"ts_type": "cn"}}, "Give a dt as well"),
        (Dx**2, {"velocity": 0, "dt": 1, "options": {"ts_rtol": 1e-3}}, "a scheme of its own"),
        (-(Dx**2), {}, "backward"),
        (Dx**2, {"f": lambda t: np.nan if 0.5 < t < 0.6 else 0}, "at t = 0.5.*not finite"),
        ((lambda t: 1 if t < 0.5 else np.inf) * Dx**2, {}, "a coefficient fails at t = 0.71"),
    ],
)
def test_refusals(L, keywords, message):
    with pytest.raises(ks.ProblemError, match=message):
        ks.evolve(L, sin, [1], **keywords, **LINE)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("keywords", [{"tol": 1e-9}, {"dt": 0.25, "degree": 8}])
def test_boundary_data_may_be_zero_at_either_end_of_a_run(start, keywords):
    # u = (t − start) + (x² − 1)/2, which every scheme follows exactly.
    def exact(x, t):
        return t - start + (x**2 - 1) / 2

    wall = ks.Dirichlet(lambda t: t - start)
    (u,) = ks.evolve(ks.Dx**2, lambda x: exact(x, 0), [1], bc=wall, box=[(-1, 1)], **keywords)
    x = np.linspace(-1, 1, 9)
    assert np.abs(u(x) - exact(x, 1)).max() < 1e-9


@on_two
@pytest.mark.parametrize("start", [0.0, 0.6])
def test_a_state_that_starts_from_rest_like_a_power_of_t(start):
    def force(x, t):
        since = max(t - start, 0)
        return sin(x) * (1.5 * since**0.5 + since**1.5)

    (u,) = ks.evolve(Dx**2, 0, [1], f=force, tol=1e-4, degree=10, **LINE)
    assert_meets(u, lambda x: sin(x) * (1 - start) ** 1.5, 1e-4, "Radau")
    assert u.report.iterations < 30


@pytest.mark.parametrize("velocity", [None, 0])
def test_the_error_from_a_jump_in_time_is_known(velocity):
    force = lambda x, t: sin(x) * (t > 0.77)
    (u,) = ks.evolve(Dx**2, sin, [2], f=force, velocity=velocity, tol=1e-4, degree=12, **LINE)
    free = (lambda t: exp(-t)) if velocity is None else cos
    exact = lambda x: sin(x) * (free(2) + 1 - free(2 - 0.77))
    assert_meets(u, exact, min(1e-4, 5 * u.report.error_estimate), "Radau")


def test_a_pulse_at_an_output_time_is_seen_by_every_later_run():
    # The pulse is far shorter than the gaps between samples, and only its end is an output time.
    force = lambda x, t: 1e4 * sin(x) * (0.4302 < t <= 0.4303)
    _, u = ks.evolve(Dx**2, sin, [0.4303, 1], f=force, tol=1e-3, degree=8, **LINE)
    exact = lambda x: sin(x) * (exp(-1) + 1e4 * (exp(0.4303 - 1) - exp(0.4302 - 1)))
    assert_meets(u, exact, 1e-3, "Radau")


@on_two
@pytest.mark.parametrize("bc", [ks.Neumann(), ks.Periodic()])
def test_waves_do_not_grow_under_conditions_on_the_derivative(bc):
    # It is even and has period 2π, so both solutions are back at the start by then.
    pulse, circle = lambda x: exp(20 * (cos(x) - 1)), {"box": [(0, 2 * pi)], "bc": bc, "tol": 1e-9}
    for L, velocity in ((Dx**2, 0), (1j * Dx**2, None)):
        (u,) = ks.evolve(L, pulse, [2 * pi], velocity=velocity, **circle)
        assert_meets(u, pulse, 1e-9, "exponential")


@on_two
def test_boundary_data_that_is_switched_at_an_output_time():
    wall = Dirichlet(lambda t: t if t < 0.5 else 1j)
    (u,) = ks.evolve(Dx**2, lambda x: (x * x - 1) / 2, [0.5], bc=wall, box=[(-1, 1)], tol=1e-9)
    assert_meets(u, lambda x: x * x / 2, 1e-9, "Radau")


@on_two
def test_a_state_that_misses_its_boundary_data_is_not_resolved():
    # Only the points at which the boundary residual is taken see this spike.
    place = scattered_points(10, 1)[4]
    bc = {"x-": Dirichlet(lambda x, y: 1 + (abs(y - place) < 1e-12)), "*": Dirichlet(1)}
    with pytest.warns(ks.AccuracyWarning, match="misses its boundary data"):
        (u,) = ks.evolve(ks.laplacian(2), 1, [1], bc=bc, box=[(-1, 1)] * 2, degree=8, tol=1e-6)
    assert not u.report.resolved and u.report.error_estimate > 0.5


def test_a_flux_that_disagrees_at_an_edge_may_be_resolved_despite_its_residual():
    bc = {"x-": ks.Neumann(1), "*": Dirichlet(0)}
    with pytest.warns(ks.AccuracyWarning, match="disagree"):
        (u,) = ks.evolve(ks.laplacian(2), 0, [0.1], bc=bc, box=[(0, 1)] * 2, tol=1e-3)
    assert u.report.resolved and u.report.boundary_residual > 1e-2


def test_a_beam_whose_highest_modes_grow_stops_with_the_reason():
    clamped = {"bc": [Dirichlet(0), ks.Neumann(0)], "degree": 30, "tol": 1e-4}
    with pytest.raises(ks.ConvergenceError, match="highest discrete modes grow"):
        ks.evolve(-(Dx**4), lambda x: sin(x) ** 2, [1], velocity=0, **clamped, **LINE)


def test_a_pulse_too_narrow_for_one_polynomial_calls_for_breaks():
    pulse = lambda x: cos(x) + exp(-(((x - 1.37) / 0.004) ** 2))
    with pytest.warns(ks.AccuracyWarning, match="one polynomial misses; breaks"):
        ks.evolve(Dx**2, pulse, [0.5], velocity=0, bc=ks.Neumann(), tol=1e-6, **LINE)


def test_a_short_wave_between_hard_walls():
    (u,) = ks.evolve(
        Dx**2, lambda x: cos(120 * x), [1], velocity=0, bc=ks.Neumann(), tol=1e-8, **LINE
    )
    assert_meets(u, lambda x: cos(120 * x) * cos(120), 1e-8, "exponential")
