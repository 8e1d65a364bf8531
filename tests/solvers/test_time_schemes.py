"""Every time scheme has its order or is refused, and no growing mode is damped in silence."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import kronspec as ks
from kronspec import Dx, Id
from kronspec.discretize.discrete_problem import DiscreteProblem
from kronspec.discretize.problem import Problem
from kronspec.fields.request import Request
from kronspec.petsc.options import SolverOptions
from kronspec.petsc.runtime import PETSc
from kronspec.solvers.time import growth

on_two = pytest.mark.processes(2)
PLANE = [(-1, 1)] * 2


def one_mode_error(options, dt, times=(1,)):
    """The error for u = sin x cos t, whose amplitude solves y′ + y = cos t − sin t."""
    f = lambda x, t: sin(x) * (cos(t) - sin(t))
    states = ks.evolve(Dx**2, sin, times, dt=dt, f=f, box=[(0, pi)], degree=18, options=options)
    return max(abs(u(pi / 2) - cos(t)) for u, t in zip(states, times))


def plain_petsc_error(options, dt):
    """The error at t = 1 of PETSc alone, on the equation of that amplitude."""

    def residual(ts, t, y, rate, out):
        out.set(rate.array_r[0] + y.array_r[0] - cos(t) + sin(t))

    def jacobian(ts, t, y, rate, shift, mat, pmat):
        pmat[0, 0] = shift + 1
        pmat.assemble()

    comm = PETSc.COMM_SELF
    with SolverOptions({"ts_adapt_type": "none", **options}, "plain_").active():
        ts, y = PETSc.TS().create(comm), PETSc.Vec().createSeq(1, comm=comm)
        mat = PETSc.Mat().createDense(1, comm=comm).setUp()
        mat.assemble()
        y.set(1)
        ts.setOptionsPrefix("plain_")
        ts.setIFunction(residual, y.duplicate())
        ts.setIJacobian(jacobian, mat)
        ts.setTimeStep(dt)
        ts.setMaxTime(1)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setFromOptions()
        ts.solve(y)
        ts.destroy()
    return abs(y[0] - cos(1))


def bdf(order):
    return {"ts_type": "bdf", "ts_bdf_order": order}


def arkimex(name):
    return {"ts_type": "arkimex", "ts_arkimex_type": name}


# The orders are those of PETSc's manual pages.
ARKIMEX_ORDERS = {"1bee": 1, "a2": 2, "l2": 2, "2c": 2, "2d": 2, "2e": 2, "prssp2": 2}
ARKIMEX_ORDERS |= {"3": 3, "bpr3": 3, "ars443": 3, "4": 4, "5": 5}
DIRK_ORDERS = {"es122sal": 1, "s212": 2, "es213sal": 2, "es324sal": 3, "es325sal": 3}
DIRKS_FROM_ORDER_SIX = (
    "657a es648sa 658a s659a 7510sal es7510sa 759a s7511sal 8614a 8616sal es8516sal"
)
needs_dirk = pytest.mark.skipif(not hasattr(PETSc.TS.Type, "DIRK"), reason="this PETSc has no dirk")
SCHEMES = [
    ({"ts_type": "beuler"}, 1),
    ({"ts_type": "cn"}, 2),
    ({"ts_type": "theta"}, 2),
    ({"ts_type": "theta", "ts_theta_theta": 0.7}, 1),
    ({"ts_type": "theta", "ts_theta_theta": 0.7, "ts_theta_endpoint": True}, 1),
    ({"ts_type": "alpha"}, 2),
    ({"ts_type": "alpha", "ts_alpha_radius": 0}, 2),
    pytest.param({"ts_type": "alpha", "ts_alpha_radius": 0.5}, 2, marks=on_two),
    *[(bdf(order), order) for order in (1, 2, 3, 4, 5)],
    pytest.param(bdf(6), 6, marks=on_two),
    *[(arkimex(name), order) for name, order in ARKIMEX_ORDERS.items()],
    *[
        pytest.param({"ts_type": "dirk", "ts_dirk_type": name}, order, marks=needs_dirk)
        for name, order in DIRK_ORDERS.items()
    ],
]


@pytest.mark.parametrize(("options", "order"), SCHEMES, ids=str)
def test_a_scheme_has_its_order_and_no_more_than_the_error_of_plain_petsc(options, order):
    # At a long step the errors of BDF2's start and steps cancel, and es324sal's next term shows.
    dt = 1 / 160 if "es324sal" in options.values() else 1 / 80 if options == bdf(2) else 1 / 20
    coarse, fine = one_mode_error(options, dt), one_mode_error(options, dt / 2)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)
    assert coarse < 1.02 * plain_petsc_error(options, dt)


@needs_dirk
@pytest.mark.parametrize("name", DIRKS_FROM_ORDER_SIX.split())
def test_a_dirk_of_high_order_has_the_error_of_plain_petsc_or_of_rounding(name):
    options = {"ts_type": "dirk", "ts_dirk_type": name}
    assert one_mode_error(options, 0.25) < 1.02 * plain_petsc_error(options, 0.25) + 1e-11


@pytest.mark.parametrize("options", [bdf(3), bdf(6), arkimex("3"), arkimex("5")], ids=str)
def test_uneven_output_times_cost_no_accuracy(options):
    times = [1e-5, 0.13, 0.1301, 0.62, 1]
    assert one_mode_error(options, 0.05, times) < 3 * one_mode_error(options, 0.05)


def test_an_adaptive_runge_kutta_scheme_does_not_pass_an_early_output():
    options = {"ts_type": "arkimex", "ts_adapt_type": "basic"}
    (u,) = ks.evolve(Dx**2, sin, [0.01], dt=1, box=[(0, pi)], options=options)
    assert u(pi / 2) == pytest.approx(exp(-0.01), rel=1e-6)  # sin x decays at the rate 1


@on_two
def test_runge_kutta_steps_stay_matrix_free():
    (u,) = ks.evolve(Dx**2, sin, [0.2], dt=0.1, box=[(0, pi)], options=arkimex("ars443"))
    assert u.report.method == "arkimex, direct (diagonal)"


@on_two
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts_init_time": 0.5}, "starts at t = 0"),
        ({"ts_time_span": "0.5,1"}, "starts at t = 0"),
        ({"ts_eval_times": "0.5,1"}, "`times` says where"),
        ({"ts_max_time": 0.5}, "`times` says where"),
        ({"ts_run_steps": 2}, "`times` says where"),
        ({"ts_convergence_estimate": True}, "repeat the run"),
        ({"ts_adapt_type": "cfl"}, "none or basic or dsp"),
        ({"ts_type": "rosw"}, "mass matrix"),
        ({"ts_type": "theta", "ts_theta_theta": 0}, "explicit"),
        (bdf(7), "1 to 6"),
        (arkimex("ars122"), "not stiffly accurate"),
    ],
    ids=str,
)
def test_an_option_that_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises(ks.ProblemError, match=message):
        one_mode_error(options, 0.1)


def test_a_theta_below_one_half_runs_only_while_it_is_stable():
    options = {"ts_type": "theta", "ts_theta_theta": 0.3}
    assert one_mode_error(options, 1e-4, [1e-3]) < 1e-7
    with pytest.raises(ks.ConvergenceError, match="theta scheme is unstable"):
        one_mode_error(options, 0.02)


def bump(height, floor):
    return lambda x, y: height * exp(-20 * (x * x + y * y)) - floor


def run(L, dt, **keywords):
    return ks.evolve(L, 0, [dt], dt=dt, **{"box": PLANE, "degree": 24, **keywords})


@on_two
def test_a_mode_that_the_preconditioner_does_not_show_is_too_fast_for_a_long_step():
    L = ks.laplacian(2) + bump(150, 30)
    # The rate is the top eigenvalue, 31.4 by Chebyshev collocation.
    with pytest.raises(ks.ConvergenceError, match=r"exp\(31\.\d t\)"):
        run(L, 0.5, degree=32)
    run(L, 0.03)


@pytest.mark.parametrize(
    ("L", "keywords"),
    [
        (ks.laplacian(2) + bump(150, 30) + (lambda x, y: 5 * y) * Dx, {}),
        ((lambda x, y: 1 + 0.9 * x * y) * (ks.laplacian(2) + 8 * Id), {}),
        (ks.div_grad(lambda x, y: 2 + x * y, 2), {"bc": ks.Robin(-2, 1)}),
        (
            -(ks.laplacian(2) ** 2) - bump(200, 0) * ks.laplacian(2),
            {"bc": [ks.Dirichlet(0), ks.Neumann(0)]},
        ),
        (Dx**2 + (lambda x: 5e3 * exp(-2e3 * x * x)), {"box": PLANE[:1], "degree": 60}),
    ],
    ids=["shear", "mass", "condition", "fourth order", "deep well"],
)
def test_the_limit_on_the_step_is_that_of_the_top_eigenvalue(L, keywords):
    keywords = {"box": PLANE, "degree": 20, **keywords}
    rate = top_eigenvalue(L, **keywords)
    run(L, 0.9 / rate, **keywords)
    for factor in (1.1, 100):
        with pytest.raises(ks.ConvergenceError, match="too fast for a step"):
            run(L, factor / rate, **keywords)


def top_eigenvalue(L, box, degree, bc=None):
    """The largest real part in the spectrum of the discrete problem, by LAPACK."""
    request = Request(box, degree, None, None)
    problem = Problem(L, bc, request, mass=Id)
    discrete = DiscreteProblem(problem, request.space(request.degree), request.tol)
    shape = discrete.trial.shape
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    A, M = (
        np.array([operator.apply(unit, request.comm).ravel() for unit in units]).T
        for operator in (discrete.stiffness, discrete.mass)
    )
    return (1 / np.linalg.eigvals(np.linalg.solve(A, M))).real.max()


@pytest.mark.parametrize(
    "L",
    [
        ks.laplacian(2) + bump(60, 30),
        ks.laplacian(2) - 30 * Dx + (lambda x, y: 40 + x * y),
        (lambda x, y: 1 + 0.9 * x * y) * (ks.laplacian(2) + 4.9 * Id),
    ],
    ids=["narrow bump", "swept out", "just stable"],
)
def test_local_growth_that_no_mode_has_is_no_alarm(L):
    assert top_eigenvalue(L, PLANE, 20) < 0
    run(L, 10, degree=20)


def test_a_growing_mode_that_only_a_low_degree_has_is_no_alarm():
    # Neither equation has a growing mode, by the maximum principle and by the energy.
    zero, line = ks.Dirichlet(0), {"box": PLANE[:1], "degree": 12}
    run(Dx**2 / 1000 - Dx, 10, bc={"x-": ks.Neumann(0), "x+": zero}, **line)
    run(-((lambda x: 2 + x) * Dx**3), 1, bc={"x-": zero, "x+": [zero, ks.Neumann(0)]}, **line)


def test_no_mode_is_searched_for_unless_the_coefficients_allow_growth(monkeypatch):
    monkeypatch.setattr(growth, "fastest_rate", None)
    run(ks.laplacian(2) + 4 * Id, 10)
    run(ks.div_grad(lambda x, y: 2 + x * y, 2) - bump(5, 0), 10, bc=ks.Robin(1, 1))
