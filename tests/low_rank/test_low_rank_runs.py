"""`evolve` in Tucker format, against closed forms and the full format."""

import numpy as np
import pytest
from launch import run
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Dy

SQUARE = [(-1, 1)] * 2
LAPLACIAN = ks.laplacian(2)


def gaussian(width, diffusion=1, centre=(0, 0, 0), velocity=(0, 0, 0)):
    """The solution of u_t = diffusion Δu − velocity · ∇u from exp(−r² / width), in all space."""

    def u(*x, t=0):
        spread = width + 4 * diffusion * t
        squares = sum((own - c - v * t) ** 2 for own, c, v in zip(x, centre, velocity))
        return (width / spread) ** (len(x) / 2) * exp(-squares / spread)

    return u


bump = gaussian(0.05, centre=(0.1, 0))


def mode(x, y):
    return cos(pi * x / 2) * cos(pi * y / 2)


def points(dim):
    """All over the box, its corners included, and densely about its centre."""
    spread = np.random.default_rng(0).uniform(-1, 1, (dim, 200))
    return np.hstack([spread, spread / 20, np.outer(np.ones(dim), [-1, 0, 1])])


def assert_within(u, exact, error):
    """The state is of low rank and resolved, and its report owns up to its error."""
    at = points(len(u.box))
    found = np.abs(u(*at) - exact(*at)).max()
    assert u.ranks is not None and u.report.resolved
    assert found <= error
    assert found <= 10 * u.report.error_estimate + error / 100


def assert_follows(exact, L, times, tol, u0=None, **keywords):
    states = ks.evolve(L, u0 or exact, times, tol=tol, format="tucker", **keywords)
    for time, u in zip(times, states, strict=True):
        assert_within(u, lambda *x, time=time: exact(*x, t=time), tol)
    return states


def assert_as_in_full(L, u0, times, tol, **keywords):
    states = ks.evolve(L, u0, times, tol=tol, format="tucker", box=SQUARE, **keywords)
    for u, full in zip(states, ks.evolve(L, u0, times, tol=tol / 10, box=SQUARE, **keywords)):
        assert_within(u, full, tol)
    return states


def test_a_narrow_gaussian_spreads_at_rank_one():
    states = assert_follows(gaussian(1e-4), ks.laplacian(), [5e-3], 1e-8)
    assert all(u.ranks == (1, 1, 1) and min(u.degree) > 600 for u in states)
    assert "space and time" in str(states[0].report)


@pytest.mark.processes(2, 3)
def test_a_peak_drifts_out_of_its_first_bases():
    exact = gaussian(4e-3, 0.005, (-0.3, 0.1), (1, -0.5))
    L = 0.005 * LAPLACIAN - Dx + 0.5 * Dy
    assert_follows(exact, L, [0, 0.2, 0.2, 0.5], 1e-7, box=SQUARE)


def test_a_long_way_is_crossed_in_several_windows():
    def exact(x, y, t=0):
        return gaussian(1.2e-3, 1e-4, [-0.7], [1])(x, t=t) * y

    bc = {"x": ks.Dirichlet(0)}
    (u,) = assert_follows(exact, 1e-4 * Dx**2 - Dx, [1.4], 1e-4, bc=bc, box=SQUARE)
    assert u.report.iterations > 1


def test_a_state_that_swings_in_a_well():
    def exact(x, t=0):
        return exp(
            -((x - cos(2 * t) / 3) ** 2) * 36 - 24j * sin(2 * t) * x + 2j * sin(4 * t) - 1j * t
        )

    L = 1j * (Dx**2 / 72 - (lambda x: 72 * x**2))
    assert_follows(exact, L, [0.4, 1], 1e-6, box=[(-1.2, 1.2)])


@pytest.mark.parametrize(
    "bc", [ks.Neumann(0), ks.Robin(2, 1, 0), ks.Robin(1j, 1, 0), ks.Periodic()]
)
def test_conditions_and_a_steady_source(bc):
    def periodic(x, y):
        return (sin(pi * x / 2) ** 2 - 1) ** 4 * (1 + cos(pi * y)) ** 4 / 16

    assert_as_in_full(LAPLACIAN, periodic, [0.05, 2], 1e-7, f=periodic, bc=bc)


@pytest.mark.processes(2)
def test_boundary_data_and_a_source_that_move():
    def exact(x, y, t):
        return exp(x) * cos(y + t) / 3

    bc = {"x-": ks.Neumann(lambda x, y, t: -exact(x, y, t)), "x+": ks.Dirichlet(exact)}
    f = lambda x, y, t: -exp(x) * (sin(y + t) + cos(y + t)) / 3
    assert_follows(exact, Dx**2, [1], 1e-8, f=f, bc=bc, box=SQUARE)


def test_a_pulse_that_is_orthogonal_to_the_state_and_over_before_the_output():
    def pulse(x, t):
        return sin(pi * x) * exp(-(((t - 0.3) / 0.04) ** 2))

    def exact(x, t=0):
        left = 0.04 * np.sqrt(pi) * exp((0.02 * pi**2) ** 2 - pi**2 * (t - 0.3)) * (t > 0)
        return exp(-(pi**2) * t / 4) * cos(pi * x / 2) + left * sin(pi * x)

    assert_follows(exact, Dx**2, [0.6], 1e-6, f=pulse, box=[(-1, 1)], degree=80)


def test_a_narrow_source_that_comes_and_goes_raises_the_degree():
    def f(x, t):
        return (0.45 < t < 0.55) * 10 * exp(-((x - 0.3) ** 2) / 2e-3)

    given = {"f": f, "dt": 0.1, "box": [(-1, 1)], "tol": 1e-6}
    (u,) = ks.evolve(Dx**2, 0, [1], format="tucker", **given)
    assert_within(u, ks.evolve(Dx**2, 0, [1], degree=300, **given)[0], 1e-7)


def test_a_coefficient_that_couples_the_axes():
    (u,) = assert_as_in_full(LAPLACIAN + (lambda x, y: 3 * x * y), mode, [0.1], 1e-6, degree=40)
    assert min(u.ranks) > 2


def test_a_coefficient_that_moves():
    def exact(x, t=0):
        return gaussian(0.02)(x, t=t + 100 * t**2)

    assert_follows(exact, (lambda t: 1 + 200 * t) * Dx**2, [2e-3], 1e-5, box=[(-1, 1)])


def test_waves_under_a_condition_on_the_derivative():
    assert_as_in_full(LAPLACIAN, bump, [0.8], 1e-6, velocity=bump, bc=ks.Neumann(0))


def test_a_trace_of_a_growing_mode_is_kept():
    def exact(x, y, t=0):
        fading = exp((12 - 2 * pi**2) * t) * sin(pi * x) * sin(pi * y)
        return fading + 1e-11 * exp((12 - pi**2 / 2) * t) * mode(x, y)

    assert_follows(exact, LAPLACIAN + 12, [2], 1e-6, box=SQUARE)


@pytest.mark.parametrize("L", [LAPLACIAN, 1j * LAPLACIAN])
def test_too_low_a_degree_is_reported(L):
    exact = gaussian(2e-3, 1 if L is LAPLACIAN else 1j)
    with pytest.warns(ks.AccuracyWarning, match="degree is too low"):
        (u,) = ks.evolve(L, exact, [2e-4], box=SQUARE, degree=90, tol=1e-8, format="tucker")
    error = np.abs(u(*points(2)) - exact(*points(2), t=2e-4)).max()
    assert not u.report.resolved and error / 3 < u.report.error_estimate < 10 * error


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.processes(3)),
        {"ts_type": "bdf", "ts_bdf_order": 4},
        {"ts_type": "arkimex"},
    ],
)
def test_a_step_means_what_it_does_in_full(options):
    states = assert_as_in_full(LAPLACIAN, bump, [0.003, 0.0075], 1e-7, dt=1e-3, options=options)
    assert options.get("ts_type", "beuler") in states[-1].report.method
    assert "space only" in str(states[-1].report)


def test_windows_keep_to_whole_steps():
    given = {"dt": 7e-4, "box": [(-1, 1)], "degree": 90, "tol": 1e-7}
    times = list(np.linspace(1e-3, 0.018, 18))  # more than one window takes
    u, full = (ks.evolve(Dx**2, bump, times, format=one, **given)[-1] for one in ("tucker", "full"))
    assert_within(u, full, 1e-7)
    assert u.report.iterations == full.report.iterations


def test_adaptive_steps_follow_their_own_tolerance():
    options = {"ts_type": "arkimex", "ts_rtol": 1e-6, "ts_atol": 1e-6}
    exact = gaussian(0.02)
    (u,) = ks.evolve(
        LAPLACIAN, exact, [4e-3], dt=1e-6, box=SQUARE, tol=1e-8, options=options, format="tucker"
    )
    assert u.report.resolved and u.report.iterations < 100
    assert np.abs(u(*points(2)) - exact(*points(2), t=4e-3)).max() < 1e-4


def test_the_monitor_shows_each_step_once(capfd):
    options = {"ts_monitor": None, "ts_view": None}
    ks.evolve(LAPLACIAN, mode, [0.3], dt=0.1, box=SQUARE, options=options, format="tucker")
    out = capfd.readouterr().out
    assert [line.split()[0] for line in out.splitlines() if " TS dt " in line] == [*"0123"]
    assert out.count("TS Object") == 1


def test_a_low_rank_field_starts_a_run():
    exact = gaussian(0.02)
    u0 = ks.Field.interpolate(exact, format="tucker")
    assert_follows(exact, ks.laplacian(), [2e-3], 1e-7, u0=u0)


def test_a_problem_file_gives_a_saved_series(tmp_path):
    (tmp_path / "heat.toml").write_text(
        """
        equation = "2*u_t = lap(u)"
        format = "tucker"
        tol = 1e-7
        [time]
        u0 = "exp(-(x^2 + y^2 + z^2)/0.02)"
        times = [0.002, 0.004]
        """
    )
    run("-m", "kronspec", "solve", "heat.toml", "-o", "u.h5", cwd=tmp_path)
    times, states = ks.load(tmp_path / "u.h5")
    assert list(times) == [0.002, 0.004]
    assert_within(states[1], lambda *x: gaussian(0.02)(*x, t=0.002), 1e-7)


@pytest.mark.processes(2)
def test_ranks_past_the_limit_are_refused():
    options = {"kronspec_max_rank": 2}
    with pytest.raises(ks.ProblemError, match=r"t = 0.02 is not of low rank.*limit of 2"):
        ks.evolve(LAPLACIAN, bump, [0.02], dt=0.01, box=SQUARE, options=options, format="tucker")


u = ks.Unknown("u")


@pytest.mark.parametrize(
    ("L", "keywords", "words"),
    [
        (LAPLACIAN, {"breaks": "auto"}, "cannot take breaks"),
        (LAPLACIAN, {"f": ks.Delta(x=0, y=0)}, "cannot take a Delta"),
        (LAPLACIAN(u) - u**3, {}, "cannot take nonlinear equations, systems"),
        (LAPLACIAN, {"bc": ks.Robin(lambda x, y: 2 + x, 1, 0)}, "cannot take Robin weights"),
        (LAPLACIAN, {"options": {"kronspec_mat_type": "aij"}}, "projected matrix is dense"),
    ],
)
def test_what_needs_the_full_format_is_refused(L, keywords, words):
    with pytest.raises(ks.ProblemError, match=words):
        ks.evolve(L, mode, [1], box=SQUARE, format="tucker", **keywords)
