"""A large direct solve goes from the source's values to the modes at once, with no KSPSolve."""

import numpy as np
import pytest
from launch import run
from numpy import exp, sin

import kronspec as ks

DEGREE = (84, 83, 82)  # just over half a million unknowns
POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 50))
DIRICHLET_ACROSS_X = {"x": ks.Dirichlet(0), "*": ks.Neumann(0)}


def bubble(x, y, z):
    return (1 - x * x) * (1 - y * y) * (1 - z * z) * exp(x)


def wave(x, y, z):
    return sin(np.pi * x)


def bubble_laplacian(x, y, z):
    p, q, r = 1 - x * x, 1 - y * y, 1 - z * z
    return ((p - 4 * x - 2) * q * r - 2 * p * (q + r)) * exp(x)


def bubble_slope(x, y, z):
    return (1 - x * x - 2 * x) * (1 - y * y) * (1 - z * z) * exp(x)


def operator(diffusion=1, drift=0, reaction=0):
    return -diffusion * ks.laplacian() + drift * ks.Dx + reaction


def source(diffusion=1, drift=0, reaction=0, size=1):
    def f(*p):
        f.samples += np.broadcast(*p).size
        terms = -diffusion * bubble_laplacian(*p) + drift * bubble_slope(*p) + reaction * bubble(*p)
        return size * terms

    f.samples = 0
    return f


@pytest.mark.processes(2)
@pytest.mark.parametrize(
    ("numbers", "size"),
    [((3, 0, 0), 1), ((1, 40, 2), 1), ((1, 0, 5j), 1), ((1, 0, 0), 2 - 1j), ((1, 0, 0), 1e-200)],
)
def test_solution_is_right_at_the_first_try(comm, numbers, size):
    u = ks.solve(operator(*numbers), f := source(*numbers, size), degree=DEGREE)
    assert comm.allreduce(f.samples) < 2 * np.prod(DEGREE)  # a second try would sample it all again
    assert np.abs(u(*POINTS) / size - bubble(*POINTS)).max() < 1e-13
    assert u.report.resolved and 0 < u.report.residual < 1e-13 and u.report.iterations == 1


@pytest.mark.processes(3)
def test_source_may_ignore_some_axes():
    u = ks.solve(-ks.laplacian(), wave, bc=DIRICHLET_ACROSS_X, degree=DEGREE)
    assert np.abs(np.pi**2 * u(*POINTS) - wave(*POINTS)).max() < 1e-13


def test_solver_obeys_a_changed_mat_and_a_watched_ksp():
    with ks.Solver(operator(), degree=DEGREE) as solver:
        solver.mat.scale(2.0)
        assert np.abs(2 * solver.solve(source())(*POINTS) - bubble(*POINTS)).max() < 1e-13
    with ks.Solver(operator(), degree=DEGREE) as solver:
        ksp = solver.ksp
        solver.solve(source())
        assert ksp.getConvergedReason() > 0


@pytest.mark.parametrize("options", [(), ("-ksp_converged_reason",)])
def test_ksp_runs_only_if_an_option_is_about_it(options):
    program = f"import kronspec as ks; ks.solve(ks.laplacian(), lambda *p: p[0], degree={DEGREE})"
    log = run("-c", program, "-log_view", *options).stdout
    assert ("KronDirect" in log) == (not options) and ("KronRHS" in log) == bool(options)
    assert ("Linear solve converged" in log) == bool(options)
