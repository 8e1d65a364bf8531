"""Complex problems in `solve`, `Solver` and `eigs`, and Robin weights that vary."""

import cmath

import numpy as np
import pytest
from cases import error, sines, sines_gradient
from numpy import cos, exp, pi, sin
from piecewise import LINE, SQUARE

import kronspec as ks
from kronspec import Dirichlet, Dx, Dy, Id, Neumann, Periodic, Robin

pytestmark = pytest.mark.processes(2)

K = np.array([1, 2, 2]) * 20 / 3
RATE = 1 - 0.5j
LAPLACE_FACTOR = RATE**2 - 1


def plane_wave(x, y, z):
    return exp(1j * K[0] * x) * exp(1j * K[1] * y) * exp(1j * K[2] * z)


def damped(x, y):
    return exp(1j * x + RATE * y)


def impedance(exact, gradient):
    def face(axis, side):
        return Robin(-20j, 1, lambda *p: side * gradient(*p)[axis] - 20j * exact(*p))

    return {"xyz"[a] + "-+"[s > 0]: face(a, s) for a in range(3) for s in (-1, 1)}


@pytest.mark.parametrize("kernel", ["diagonal", "recursive"])
def test_an_impedance_problem_is_solved_directly_by_both_kernels(kernel):
    bc = impedance(plane_wave, lambda *p: [1j * k * plane_wave(*p) for k in K])
    u = ks.solve(ks.laplacian() + 400, 0, bc=bc, options={"pc_laplace_method": kernel})
    assert u.report.resolved and u.report.iterations == 1 and kernel in u.report.method
    assert error(u, plane_wave) < 1e-11


def test_a_lens_takes_as_many_iterations_at_any_degree():
    lens = lambda x, y, z: 400 * (1 + exp(-10 * (x * x + y * y + z * z)) / 2)
    source, bc = lambda *p: (lens(*p) - 3 * pi**2) * sines(*p), impedance(sines, sines_gradient)
    low, high = (ks.solve(ks.laplacian() + lens, source, bc=bc, degree=n) for n in (30, 44))
    assert error(low, sines) < 1e-9 and error(high, sines) < 1e-9
    assert high.report.iterations <= low.report.iterations + 1 < 25


def conductivity(x, y):
    return 2 + 1j * sin(x * y + x)


OPERATORS = {
    "real": (ks.laplacian(2), lambda x, y: LAPLACE_FACTOR),
    "constant": ((1 + 2j) * ks.laplacian(2) + 3j * Dx, lambda x, y: (1 + 2j) * LAPLACE_FACTOR - 3),
    "convection": (60 * Dx - ks.laplacian(2) + 5j, lambda x, y: 65j - LAPLACE_FACTOR),
    "flux": (
        ks.div_grad(conductivity, 2),
        lambda x, y: (
            conductivity(x, y) * LAPLACE_FACTOR + 1j * cos(x * y + x) * (1j * (y + 1) + x * RATE)
        ),
    ),
}


@pytest.mark.parametrize("breaks", [None, {"x": [0.1]}])
@pytest.mark.parametrize("name", OPERATORS)
def test_complex_coefficients_and_data(name, breaks):
    operator, factor = OPERATORS[name]
    source = lambda x, y: factor(x, y) * damped(x, y)
    u = ks.solve(operator, source, box=SQUARE, bc=Dirichlet(damped), breaks=breaks)
    assert u.report.resolved and error(u, damped) < 5e-12


def test_a_real_problem_stays_real_and_a_solver_takes_complex_data():
    with ks.Solver(ks.laplacian(2), box=SQUARE, degree=24) as solver:
        mode = lambda x, y: sin(pi * x) * sin(pi * y)
        assert solver.solve(mode).coefficients().dtype == float
        u = solver.solve(lambda x, y: -2j * pi**2 * mode(x, y))
    assert error(u, lambda x, y: 1j * mode(x, y)) < 1e-13


def test_a_singular_complex_problem_has_mean_zero():
    source = lambda x, y: -1j * pi**2 * cos(pi * x) - pi * sin(pi * x)
    u = ks.solve(1j * ks.laplacian(2) + Dx, source, box=SQUARE, bc=Neumann())
    assert error(u, lambda x, y: cos(pi * x)) < 1e-13


def test_data_that_is_complex_in_part_of_the_box_only():
    u = ks.Field.interpolate(lambda x: 1j if x > 0.3 else x, box=LINE, breaks="auto")
    assert u.integral() == pytest.approx(-0.455 + 0.7j, abs=1e-13)
    v = ks.Field.interpolate(lambda x: cmath.exp(1j * x), box=LINE)
    assert v.norm() == pytest.approx(2**0.5, abs=1e-13)


def test_the_unstable_mode_of_poiseuille_flow():
    A, flow = Dx**2 - Id, lambda x: 1 - x * x
    L, clamped = flow * A + 2 * Id - A**2 / 8000j, [Dirichlet(), Neumann()]
    (speed,), (u,) = ks.eigs(L, 1, B=A, target=0.25, bc=clamped, box=LINE)
    assert u.report.resolved and abs(speed - (0.247075060175 + 0.002664410371j)) < 1e-11


@pytest.mark.parametrize("breaks", [None, {"x": [0.1]}])
def test_complex_targets_and_no_false_conjugates(breaks):
    ring = {"box": [(-pi, pi)], "bc": Periodic(), "breaks": breaks}
    assert np.allclose(ks.eigs(Dx - Dx**2, 2, target=4.2 + 2j, **ring)[0], [4 + 2j, 1 + 1j])
    assert np.allclose(ks.eigs(1j * Id - Dx**2, 3, **ring)[0], [1j, 1 + 1j, 1 + 1j])
    values = ks.eigs(-((Dx - 0.3j) ** 2), 3, **ring)[0]
    assert values.dtype == float and np.allclose(values, [0.09, 0.49, 1.69])


def test_a_robin_weight_that_varies_over_its_face():
    exact = lambda x, y, z: exp(2**0.5 * x) * sin(y) * cos(z)
    weight = lambda x, y, z: 2 + sin(3 * y) * cos(z)
    robin = Robin(weight, 1, lambda *p: (weight(*p) + 2**0.5) * exact(*p))
    u = ks.solve(ks.laplacian(), 0, bc={"x+": robin, "*": Dirichlet(exact)})
    assert u.report.resolved and u.report.iterations <= 25 and error(u, exact) < 1e-11


def test_both_robin_weights_may_vary_but_b_may_not_vanish():
    exact = lambda x, y: exp(x) * cos(y)
    a, b = lambda x, y: 1j * x, lambda x, y: 2 + x
    robin = Robin(a, b, lambda x, y: a(x, y) * exact(x, y) + b(x, y) * exp(x) * sin(y))
    u = ks.solve(ks.laplacian(2), 0, box=SQUARE, bc={"y-": robin, "*": Dirichlet(exact)})
    assert u.report.resolved and error(u, exact) < 1e-12
    with pytest.raises(ks.ProblemError, match="b vanishes on part of y-"):
        ks.solve(Dx**2 + Dy**2, 0, box=SQUARE, bc={"y": Robin(1, lambda x, y: x), "x": Dirichlet()})
