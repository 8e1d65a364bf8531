"""Nonlinear equations and systems in time, against closed forms and published values."""

import numpy as np
import pytest
from flows import LINE, SQUARE, assert_solves, distance, flow, lap1, lap3, p, u, v, w, walls
from numpy import cos, exp, pi, sin
from scipy.integrate import quad

import kronspec as ks
from kronspec import Dirichlet, Dx, Neumann, t, x, y, z

on_two = pytest.mark.processes(2)
HALF_WAVE = [(0, pi)]


def test_the_shock_of_burgers_has_the_published_slope():
    equation = 0.01 / pi * lap1(u) - u * Dx(u)
    (state,) = ks.evolve(
        equation, -sin(pi * x), [1.6037 / pi], box=[(-1, 1)], breaks="auto", tol=1e-8
    )
    assert state.report.resolved and Dx(state)(0) == pytest.approx(-152.00516, abs=2e-5)


@on_two
def test_a_front_under_moving_boundary_data():
    front, seen = (1 + exp(x / 6**0.5 - 5 * t / 6)) ** -2, {}
    keywords = {"bc": Dirichlet(front), "box": [(-5, 5)], "callback": seen.__setitem__}
    ks.evolve(lap1(u) + u * (1 - u), front, [0, 1, 2], **keywords)
    assert [*seen] == [0, 1, 2] and seen[2].report.covers == "space and time"
    for time, state in seen.items():
        assert_solves(state, front, t=time)


KINK = 4 * np.arctan(exp((x - t / 2) / 0.75**0.5))
CARRIER = exp(1j * (x + t)) * 2**0.5
WAVES = {
    "sine-Gordon": (
        lap1(u) - sin(u),
        KINK,
        {"velocity": -Dx(KINK) / 2, "bc": Dirichlet(KINK), "box": [(-3, 3)]},
    ),
    "Schrödinger": (
        1j * (lap1(u) + abs(u) ** 2 * u),
        CARRIER,
        {"bc": ks.Periodic(), "box": [(0, 2 * pi)]},
    ),
    "as a system": (
        {u: v, v: lap1(u)},
        {u: sin(x) * cos(t), v: -sin(x) * sin(t)},
        {"box": HALF_WAVE},
    ),
    "of first order": (
        {u: Dx(v), v: Dx(u)},
        {u: sin(x) * cos(t), v: cos(x) * sin(t)},
        {"box": HALF_WAVE, "bc": {u: Dirichlet(), v: []}},
    ),
}


@on_two
@pytest.mark.parametrize("name", WAVES)
def test_waves(name):
    equation, exact, keywords = WAVES[name]
    assert_solves(ks.evolve(equation, exact, [2], tol=1e-9, **keywords)[0], exact, 1e-8, t=2)


@on_two
def test_a_vortex_has_its_pressure_from_the_start():
    decay = exp(-0.2 * t)
    exact = {u: sin(x) * cos(y) * decay, v: -cos(x) * sin(y) * decay}
    states = ks.evolve(
        flow(2, 0.1), exact, [0, 1], bc=ks.Periodic(), box=[(0, 2 * pi)] * 2, tol=1e-6
    )
    for time, state in enumerate(states):
        assert_solves(state, exact | {p: (cos(2 * x) + cos(2 * y)) / 4 * decay**2}, 1e-6, t=time)


def test_the_flow_of_ethier_and_steinman():
    a, d = pi / 4, pi / 2
    part = lambda x, y, z: exp(a * x) * sin(a * y + d * z) + exp(a * z) * cos(a * x + d * y)
    turns = {u: (x, y, z), v: (y, z, x), w: (z, x, y)}
    exact = {key: -a * part(*own) * exp(-d * d * t) for key, own in turns.items()}
    (state,) = ks.evolve(flow(3, 1), exact, [0.1], bc=walls(exact), degree=12, tol=1e-5)
    assert_solves(state, exact, 1e-7, t=0.1)


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
def test_the_brusselator_converges_at_third_order_by_sweeps():
    system = {u: 0.02 * lap3(u) + 1 - 4 * u + u * u * v, v: 0.02 * lap3(v) + 3 * u - u * u * v}
    start = {u: 1 + 0.3 * cos(pi * x) * cos(pi * y), v: 3 + 0.3 * cos(pi * z)}
    keywords = {"bc": Neumann(), "box": [(0, 1)] * 3, "degree": 8, "tol": 1e-10}
    coarse, fine, finest = (
        ks.evolve(system, start, [0.4], dt=dt, **keywords)[0] for dt in (0.04, 0.02, 0.005)
    )
    assert np.log2((coarse[u] - finest[u]).norm() / (fine[u] - finest[u]).norm()) == pytest.approx(
        3, abs=0.15
    )
    assert (
        fine[u].report.method.endswith("by IMEX sweeps") and fine[u].report.covers == "space only"
    )


@pytest.mark.parametrize(("name", "order"), [("beuler", 1), ("cn", 2), ("bdf", 2), ("arkimex", 3)])
def test_petsc_schemes_keep_their_order_under_moving_data(name, order):
    exact = exp(-t) * (1 + x * x)
    source = -exact - lap1(exact) + exact**2
    keywords = {"bc": Dirichlet(exact), "box": LINE, "degree": 6, "options": {"ts_type": name}}
    runs = (
        ks.evolve(lap1(u) - u**2, exact, [0.5], f=source, dt=dt, **keywords) for dt in (0.05, 0.025)
    )
    coarse, fine = (distance(state, exact, t=0.5) for (state,) in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def blowing_up(time, **options):
    """The run of u' = u² from 1, whose solution is 1 / (1 − t)."""
    options = {"ts_type": "arkimex", "ts_adapt_type": "basic", **options}
    keywords = {"bc": ks.Neumann(0), "box": LINE, "degree": 4, "dt": 0.01, "options": options}
    return ks.evolve(lap1(u) + u**2, 1, [time], **keywords)[0]


def test_adaptive_petsc_steps_have_the_documented_tolerance():
    assert abs(blowing_up(0.5)(0.5) - 2) < 3e-5


def test_adaptive_petsc_steps_end_at_a_blow_up():
    with pytest.raises(ks.ConvergenceError, match=r"at t = 1\.0"):
        blowing_up(1.5, ts_rtol=1e-3, ts_atol=1e-3)


def test_a_source_that_is_switched_on_is_not_stepped_over():
    (state,) = ks.evolve({u: lap1(u)}, 0, [1], f=sin(x) * (t > 0.6), box=HALF_WAVE, tol=1e-8)
    assert_solves(state, {u: sin(x) * (1 - exp(-0.4))}, 1e-9)


def test_a_state_that_breaks_the_conditions_is_followed_to_the_tolerance():
    # With u = log θ this is the heat equation for θ, from 2 with walls at 1.
    (state,) = ks.evolve(lap1(u) + Dx(u) ** 2, np.log(2), [0.05], box=LINE, tol=2e-6)
    modes = (4 / k * sin(k * x) * exp(-0.05 * k * k) for k in pi * np.arange(1, 16, 2))
    assert_solves(state, np.log(1 + sum(modes)), 2e-6)


@pytest.mark.parametrize(
    ("equation", "start", "keywords", "error", "words"),
    [
        (lap1(u) + u**2, 2, {"bc": Neumann(), "tol": 1e-6}, ks.ConvergenceError, "t = 0.5"),
        (u**3 - lap1(u), sin(pi * x), {}, ks.ProblemError, "ill-posed"),
        (lap1(u) + np.sqrt(u), -1, {}, ks.ProblemError, r"sqrt\(-1\)"),
        (
            flow(2, 1),
            0,
            {"dt": 1, "options": {"ts_type": "cn"}, "box": SQUARE},
            ks.ProblemError,
            "beuler, bdf",
        ),
    ],
)
def test_a_run_that_cannot_go_on_says_why(equation, start, keywords, error, words):
    with pytest.raises(error, match=words):
        ks.evolve(equation, start, [1], **{"box": LINE, **keywords})


def test_a_leak_in_time_is_refused():
    inflow = {u: {"x-": Dirichlet(t * y * (1 - y)), "*": Dirichlet()}}
    with pytest.raises(ks.ProblemError, match="level of p is free"):
        ks.evolve(flow(2, 1, 0), 0, [1], bc=inflow, box=SQUARE, tol=1e-3)


def test_a_solution_that_dies_down_is_followed_when_it_grows_again():
    # 1/u² is linear: (1/u²)′ = 2 − 2 (t − 6) / u².
    gain = lambda time: time * time - 12 * time
    inverse = 4 * exp(-gain(13)) + 2 * quad(lambda s: exp(gain(s) - gain(13)), 0, 13)[0]
    keywords = {"bc": Neumann(), "box": LINE, "tol": 1e-3}
    (state,) = ks.evolve(lap1(u) + (t - 6) * u - u**3, 0.5, [13], **keywords)
    assert_solves(state, inverse**-0.5, 3e-3)
    (linear,) = ks.evolve(lap1 + 1 + 4 * (t - 5), sin(x), [10], box=HALF_WAVE, tol=1e-6)
    assert_solves(linear, sin(x), 1e-6)


def test_a_latent_heat_is_not_stepped_over():
    rate = np.where(abs(u - 273) < 0.5, 0.05, 1)
    (state,) = ks.evolve(lap1(u) + rate, 250, [100], bc=Neumann(), box=LINE, tol=1e-6)
    assert_solves(state, 331, 1e-3)
