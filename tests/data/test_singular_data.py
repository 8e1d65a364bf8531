"""A sample may land on a singular point, and data may be zero but for rounding."""

import math

import numpy as np
import pytest
from cases import error

import kronspec as ks
from kronspec import Dx, Id

pytestmark = pytest.mark.processes(2)

LINE, SQUARE, UNIT_SQUARE = [(-1, 1)], [(-1, 1)] * 2, [(0, 1)] * 2


def sinc(r):
    return np.sinc(r / np.pi)


def radius(*p):
    return np.sqrt(sum(x * x for x in p))


# The dimension, data with a removable singularity, and the same written without it.
REMOVABLE = {
    "point": (3, lambda *p: np.sin(radius(*p)) / radius(*p), lambda *p: sinc(radius(*p))),
    "line": (2, lambda x, y: np.sin(x - y) / (x - y), lambda x, y: sinc(x - y)),
    "plane": (3, lambda x, y, z: x * np.sin(y) / y, lambda x, y, z: x * sinc(y) + 0 * z),
    "cancellation": (1, lambda x: (1 - np.cos(x)) / x**2, lambda x: sinc(x / 2) ** 2 / 2),
    "scalars": (1, lambda x: math.sin(x) / x, sinc),
    "factor": (2, ks.Separable([(1, lambda y: np.sin(y) / y)]), lambda x, y: sinc(y) + 0 * x),
}


@pytest.mark.parametrize("format", ["full", "tucker"])
@pytest.mark.parametrize("name", REMOVABLE)
def test_a_removable_singularity_takes_its_limit(name, format):
    dim, data, meant = REMOVABLE[name]
    u = ks.Field.interpolate(data, box=LINE * dim, degree=16, format=format)
    assert error(u, meant) < 1e-12


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (lambda x: x * np.log(np.abs(x)), 0),
        (lambda x: np.expm1(np.abs(x)) / np.abs(x), 1),
        (lambda x: 1 + np.exp(-1e5 * x * x) * np.sin(x) / x, 2),
    ],
)
def test_a_limit_needs_no_smoothness(data, limit):
    # An interpolant of even degree takes the sample at the centre.
    assert ks.Field.interpolate(data, box=LINE, degree=8)(0) == pytest.approx(limit, abs=1e-11)


@pytest.mark.filterwarnings("ignore::kronspec.AccuracyWarning")
def test_coefficients_and_boundary_data_take_their_limits_too():
    # The reference is the same problem with NumPy's sinc.
    def solved(s):
        a = lambda x, y: 1 + s(x + y)
        bc = ks.Dirichlet(lambda x, y: s(x - 1) * s(y))  # 0/0 on the whole face x+
        return ks.solve(-ks.div_grad(a, 2) + a * Id, 1, bc=bc, box=SQUARE, degree=10)

    assert error(solved(lambda x: np.sin(x) / x), solved(sinc)) < 1e-11


def test_a_true_singularity_gets_an_answer_and_is_named():
    r = lambda x, y: np.hypot(x - 0.5, y - 0.5)
    s = lambda x, y: 50 * (r(x, y) - 0.25)
    exact = lambda x, y: np.arctan(s(x, y))
    f = lambda x, y: 5000 * s(x, y) / (1 + s(x, y) ** 2) ** 2 - 50 / (1 + s(x, y) ** 2) / r(x, y)
    with pytest.warns(ks.AccuracyWarning, match=r"source is singular at \(0.5, 0.5\)"):
        u = ks.solve(-ks.laplacian(2), f, bc=ks.Dirichlet(exact), box=UNIT_SQUARE)
    assert error(u, exact) < 1e-2 and not u.report.resolved


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_logarithm_is_integrated(log):
    # −u″ = log |x| has u = 3(x² − 1)/4 − x² log |x| / 2.
    with pytest.warns(ks.AccuracyWarning, match=r"singular at \(0\)"):
        u = ks.solve(-(Dx**2), lambda x: log(abs(x)), box=LINE)
    assert u(0) == pytest.approx(-0.75, abs=2e-3)


def test_a_limit_that_depends_on_the_direction_is_named():
    with pytest.warns(ks.AccuracyWarning, match="singular at"):
        ks.Field.interpolate(lambda x, y: x * y / (x * x + y * y), box=SQUARE, degree=8, tol=1e-6)


def test_data_that_is_not_finite_in_a_region_is_refused():
    with pytest.raises(ks.ProblemError, match="NaN at"):
        ks.solve(-(Dx**2), np.sqrt, box=LINE)
    with pytest.raises(ValueError, match=r"math domain error|expected a"):
        ks.solve(-(Dx**2), lambda x: math.log(x), box=LINE)
    with pytest.raises(ks.ProblemError, match="x- is not finite: infinity"):
        ks.solve(ks.laplacian(2), 0, bc=ks.Dirichlet(lambda x, y: 1 / x + y), box=UNIT_SQUARE)


def rounding(s):
    return np.sin(np.pi + s) + np.sin(np.pi - s)


@pytest.mark.parametrize("format", ["full", "tucker"])
def test_rounding_errors_alone_are_zero(format):
    noise = lambda x, y: rounding(x + y)
    u = ks.solve(-ks.laplacian(2), noise, bc=ks.Dirichlet(noise), box=SQUARE, format=format)
    assert u.norm() == 0 and u.report.resolved and max(u.degree) <= 16
    assert max(ks.Field.interpolate(noise, box=SQUARE, format=format).degree) <= 16


@pytest.mark.parametrize("size", [1, 1e12])
@pytest.mark.parametrize(
    "noise", [lambda x, y: rounding(x + y), lambda x, y: np.cos(np.pi / 2) * np.cos(90 * y + x)]
)
def test_rounding_errors_beside_other_data_raise_no_degree_and_no_warning(noise, size):
    exact = lambda x, y: size * np.sin(np.pi * x) * np.sin(np.pi * y)
    bc = {"x": ks.Dirichlet(lambda x, y: size * noise(x, y)), "y": ks.Dirichlet(0)}
    u = ks.solve(-ks.laplacian(2), lambda x, y: 2 * np.pi**2 * exact(x, y), bc=bc, box=SQUARE)
    assert error(u, exact) < 1e-12 * size and max(u.degree) < 32


def test_tiny_data_keeps_its_relative_accuracy():
    exact = lambda x, y: np.exp(3 * x) * np.cos(3 * y)  # harmonic
    bc = ks.Dirichlet(lambda x, y: 1e-100 * exact(x, y))
    u = ks.solve(ks.laplacian(2), lambda x, y: rounding(x), bc=bc, box=SQUARE)
    assert error(u * 1e100, exact) < 1e-11


def edge_warnings(f, bc, **keywords):
    with pytest.warns(ks.AccuracyWarning) as caught:
        ks.solve(-ks.laplacian(2), f, bc=bc, box=UNIT_SQUARE, tol=1e-10, **keywords)
    return [str(one.message) for one in caught if "disagree" in str(one.message)]


@pytest.mark.parametrize("degree", [16, 64, 200])
@pytest.mark.parametrize("power", [0.3, 0.6])
def test_rough_data_that_agrees_at_the_edges_is_not_said_to_disagree(power, degree):
    f = lambda x, y: power * (1 - power) * x ** (power - 2)
    assert not edge_warnings(f, ks.Dirichlet(lambda x, y: x**power), degree=degree)
    bc = {"x+": ks.Neumann(power), "*": ks.Dirichlet(lambda x, y: x**power)}
    assert not edge_warnings(f, bc, degree=degree)


@pytest.mark.parametrize(
    "bc",
    [
        {"x-": ks.Dirichlet(0.5), "*": ks.Dirichlet(lambda x, y: x**0.6)},
        ks.Dirichlet(lambda x, y: np.where(x == 0, 1.0, 0.0)),
        ks.Dirichlet(lambda x, y: 1.0 * np.isclose(x + 1, 1)),
        {"x-": ks.Neumann(1), "*": ks.Dirichlet(lambda x, y: x * x)},
    ],
)
def test_a_real_disagreement_is_named(bc):
    (message,) = edge_warnings(0, bc, degree=32)
    assert "between x- and y-, x- and y+, so" in message
