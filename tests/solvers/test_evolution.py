import os
import pty
import subprocess
import sys

import cases
import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Id

on_two = pytest.mark.processes(2)
SQUARE = [(0, 1), (-1, 1)]

# A step h of implicit Euler, the default scheme, divides a mode of decay rate λ by 1 + λh.
# That gives the decay factors below. Under Dx**2, sin x has λ = 1.


@on_two
@pytest.mark.parametrize("degree", [20, None])
def test_heat_flow_decays_by_the_factor_of_implicit_euler(degree):
    (u,) = ks.evolve(ks.laplacian(), cases.sines, [0.5], dt=0.01, degree=degree)
    decay = (1 + 0.03 * pi**2) ** -50  # λ = 3π², and 50 steps of 0.01
    assert cases.error(u, lambda *p: decay * cases.sines(*p)) < 1e-9 * decay
    assert (u.report.method, u.report.iterations) == ("beuler, direct (diagonal)", 50)


def test_a_step_is_shortened_to_land_on_an_output_time():
    states = ks.evolve(Dx**2, sin, [0, 0.25, 0.25, 0.45], dt=0.1, box=[(0, pi)])
    # Steps of 0.1, 0.1 and 0.05 reach 0.25, and two more of 0.1 reach 0.45.
    wanted = [1, 1 / (1.1**2 * 1.05), 1 / (1.1**2 * 1.05), 1 / (1.1**4 * 1.05)]
    assert [u(pi / 2) for u in states] == pytest.approx(wanted, rel=1e-12)


def moving(x, y, t):
    return exp(x) * cos(y + 3 * t)


def moving_error(dt, options, a=lambda x, y: 1, end=1.0):
    source = lambda x, y, t: -3 * exp(x) * sin(y + 3 * t)
    flux = ks.Neumann(lambda t, x, y: moving(x, y, t))
    (u,) = ks.evolve(
        a * ks.laplacian(2),
        lambda x, y: moving(x, y, 0),
        [end],
        dt=dt,
        f=source,
        bc={"*": ks.Dirichlet(moving), "x+": flux},
        box=SQUARE,
        degree=16,
        options=options,
    )
    return cases.error(u, lambda x, y: moving(x, y, end)), u.report.iterations


@pytest.mark.parametrize(
    ("options", "order"),
    [
        pytest.param({}, 1, marks=on_two),
        ({"ts_type": "cn"}, 2),
        ({"ts_type": "bdf"}, 2),
        ({"ts_type": "bdf", "ts_bdf_order": 3}, 3),
        pytest.param({"ts_type": "arkimex"}, 3, marks=on_two),
    ],
    ids=str,
)
def test_each_scheme_keeps_its_order_under_moving_boundary_data(options, order):
    coarse, fine = (moving_error(dt, options, end=0.4)[0] for dt in (1 / 80, 1 / 160))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def test_crank_nicolson_keeps_its_order_with_a_variable_coefficient():
    a = lambda x, y: 2 + sin(x * y)
    coarse, fine = (moving_error(dt, {"ts_type": "cn"}, a, 0.2)[0] for dt in (1 / 40, 1 / 80))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("scheme", ["bdf", "arkimex", "cn"])
def test_adaptive_steps_need_no_new_decomposition(scheme, capfd):
    options = {"ts_type": scheme, "ts_adapt_type": "basic", "ts_rtol": 1e-5, "ts_atol": 1e-5}
    error, steps = moving_error(1e-5, {**options, "ts_view": None})
    assert error < 1e-3 and steps < 1000
    assert "decompositions so far: 1\n" in capfd.readouterr().out


@on_two
def test_variable_diffusion_keeps_its_steady_state():
    case = cases.RANK_TWO_DIFFUSION
    (u,) = ks.evolve(-case.operator, 0, [300], dt=100, f=case.source, degree=20)
    assert case.error(u) < 1e-11


def test_insulated_box_keeps_its_heat():
    u0 = lambda x, y: 1 + cos(pi * x) * cos(pi * y)
    (u,) = ks.evolve(ks.laplacian(2), u0, [1], dt=0.1, f=2, bc=ks.Neumann(0), box=SQUARE)
    # The area is 2. The mean starts at 1, and the source adds 2 to it.
    assert u.integral() == pytest.approx(6, rel=1e-12)


def test_a_fourth_order_mode_decays_and_a_periodic_wave_travels():
    bc = [ks.Dirichlet(0), ks.NormalDerivative(2, 0)]
    (u,) = ks.evolve(-(Dx**4), sin, [1], dt=0.25, bc=bc, box=[(0, pi)], degree=60)
    # Four steps of 0.25, with λ = 1.
    assert u(pi / 2) == pytest.approx(1.25**-4, rel=1e-10)
    (u,) = ks.evolve(
        -Dx, sin, [1], dt=0.01, bc=ks.Periodic(), box=[(0, 2 * pi)], options={"ts_type": "cn"}
    )
    assert cases.error(u, lambda x: sin(x - 1)) < 1e-5


def test_the_degree_follows_a_layer_that_forms():
    bc = {"x-": ks.Dirichlet(0), "x+": ks.Dirichlet(1)}
    (u,) = ks.evolve(Dx**2 / 200 - Dx, lambda x: x, [100], dt=5, bc=bc, box=[(0, 1)])
    # The steady state, which solves u″ = 200u′.
    assert cases.error(u, lambda x: np.expm1(200 * x) / np.expm1(200)) < 1e-11


@on_two
def test_callback_takes_the_states():
    seen = []
    take = lambda t, u: seen.append((t, u(pi / 2)))
    states = ks.evolve(Dx**2, sin, [1, 2, 3], dt=1, box=[(0, pi)], callback=take)
    # Each step of 1 halves the mode.
    assert np.allclose(seen, [(1, 0.5), (2, 0.25), (3, 0.125)])
    assert len(states) == 1


@on_two
@pytest.mark.parametrize(
    ("operator", "dt", "message"),
    [
        (-(Dx**2), 0.01, "sign of L"),
        (Dx**2 + 1000 * Id, 0.01, "shorter dt"),
        (Dx**2 + 90 * Id, 0.01, "blew up"),
    ],
)
def test_a_run_that_blows_up_says_so(operator, dt, message):
    with pytest.raises(ks.ConvergenceError, match=message):
        ks.evolve(operator, sin, [10], dt=dt, box=[(0, pi)])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"ts_type": "rk"}, ks.ProblemError),
        ({"ksp_max_it": 1}, ks.ConvergenceError),
        ({"ksp_type": "preonly"}, ks.ConvergenceError),
        ({"ts_max_steps": 1}, ks.ConvergenceError),
    ],
    ids=str,
)
def test_an_unusable_scheme_or_an_unfinished_run_is_an_error(options, error):
    with pytest.raises(error):
        ks.evolve(
            -cases.RANK_TWO_DIFFUSION.operator, cases.sines, [1], dt=0.1, degree=12, options=options
        )


def test_assembled_route_follows_a_change_of_step():
    options = {"kronspec_mat_type": "aij", "pc_type": "lu"}
    (u,) = ks.evolve(Dx**2, sin, [0.25], dt=0.1, box=[(0, pi)], options=options)
    # Steps of 0.1, 0.1 and 0.05.
    assert u(pi / 2) == pytest.approx(1 / (1.1**2 * 1.05), rel=1e-12)


@pytest.mark.parametrize("has_terminal", [True, False])
def test_progress_bar_needs_a_terminal(has_terminal):
    script = (
        "import time, kronspec as ks\n"
        "wait = lambda t, u: time.sleep(0.2)\n"
        "ks.evolve(ks.Dx**2, 0, range(1, 8), dt=1, box=[(0, 1)], callback=wait)"
    )
    reader, writer = pty.openpty() if has_terminal else os.pipe()
    environment = {**os.environ, "TQDM_NCOLS": "60", "TQDM_NROWS": "20"}
    subprocess.run(
        [sys.executable, "-c", script], stderr=writer, env=environment, check=True, timeout=60
    )
    os.write(writer, b"end")
    assert (b"t = " in os.read(reader, 2**16)) == has_terminal
    os.close(reader), os.close(writer)


LINE = {"bc": ks.Neumann(0), "box": [(-1, 1)]}


def assert_honest_mass(mass, *arguments, **keywords):
    with pytest.warns(ks.AccuracyWarning):
        (u,) = ks.evolve(Dx**2, *arguments, **LINE, **keywords)
    assert abs(u.integral() - mass) < 30 * u.report.error_estimate
    return u


def test_the_report_remembers_an_initial_state_that_was_not_resolved():
    # Insulated ends keep the mass, which is 1 for this Gaussian and 0.6 for the top hat.
    peak = lambda x: exp(-(((x - 0.1) / 0.02) ** 2)) / (0.02 * pi**0.5)
    u = assert_honest_mass(1, peak, [1], dt=0.1, max_degree=256)
    assert u.integral() == pytest.approx(1, abs=1e-3)
    assert_honest_mass(1, peak, [1], dt=0.1, degree=24)
    assert_honest_mass(0.6, lambda x: 1.0 * (abs(x - 0.1) < 0.3), [1], dt=0.1)


def test_a_source_that_is_on_only_briefly_is_not_missed():
    f = lambda x, t: (1.01 < t < 1.51) * exp(-(((x - 0.3) / 0.08) ** 2)) / (0.08 * pi**0.5)
    (u,) = ks.evolve(Dx**2, 0, [10], dt=0.1, f=f, **LINE)
    # The source has mass 1, and is on for five steps of 0.1.
    assert u.integral() == pytest.approx(0.5, abs=1e-10)


def test_a_pulse_from_nothing_is_no_blow_up():
    (u,) = ks.evolve(Dx**2, 0, [1], dt=0.01, f=lambda x, t: exp(-(((t - 0.5) / 0.03) ** 2)), **LINE)
    # The integral of the pulse over time.
    assert u(0) == pytest.approx(0.03 * pi**0.5, rel=1e-10)


@pytest.mark.parametrize("scheme", ["beuler", "cn", "bdf"])
def test_a_third_derivative_carries_a_periodic_wave(scheme):
    keywords = {"bc": ks.Periodic(), "box": [(0, 2 * pi)], "options": {"ts_type": scheme}}
    (u,) = ks.evolve(-(Dx**3), sin, [1], dt=0.01, **keywords)
    assert cases.error(u, lambda x: sin(x + 1)) < (6e-3 if scheme == "beuler" else 2e-4)


def test_adapting_does_not_chase_the_error_in_time():
    wave = lambda x, t: sin(x - t)
    bc = {"x-": ks.Dirichlet(wave), "x+": []}
    (u,) = ks.evolve(-Dx, sin, [1], dt=0.01, bc=bc, box=[(-1, 1)], options={"ts_type": "cn"})
    assert u.degree[0] < 40 and cases.error(u, lambda x: wave(x, 1)) < 1e-5


def test_the_initial_state_may_break_the_boundary_conditions():
    # 1 = Σ 4 sin(kx)/(πk) over odd k, and each mode takes 20 steps of 0.05 with λ = k².
    k = np.arange(1, 200, 2)[:, None]
    exact = lambda x: (4 / (pi * k) * (1 + 0.05 * k**2) ** -20.0 * sin(k * x)).sum(axis=0)
    (u,) = ks.evolve(Dx**2, 1, [1], dt=0.05, box=[(0, pi)])
    assert cases.error(u, exact) < 1e-12


def test_options_cannot_spoil_a_step_in_silence():
    run = lambda **options: ks.evolve(
        Dx**2, sin, [0.25, 0.45], dt=0.1, box=[(0, pi)], options=options
    )
    # Steps of 0.1, 0.1 and 0.05.
    assert run(ts_exact_final_time="stepover")[0](pi / 2) == pytest.approx(1 / (1.1**2 * 1.05))
    for options in (
        {"snes_lag_preconditioner": 9, "snes_lag_preconditioner_persists": True},
        {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
    ):
        with pytest.raises(ks.ConvergenceError, match="did not converge"):
            run(**options)
