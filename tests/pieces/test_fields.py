"""Fields with cuts: finding them, calculus, restriction, data from arrays, and pictures."""

import pickle
import re

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from piecewise import LINE, SQUARE, assert_resolved, largest_error

import kronspec as ks
from kronspec.fields.views import write_vtr

on_two = pytest.mark.processes(2)

ridge = lambda x, y: abs(x - 0.25) * np.where(y < -0.5, 2, y)


@pytest.fixture
def u():
    return ks.Field.interpolate(ridge, box=SQUARE, breaks="auto")


@on_two
@pytest.mark.parametrize("seed", range(6))
def test_jumps_and_kinks_are_found_to_rounding(seed):
    generator = np.random.default_rng(seed)
    dim = seed % 3 + 1
    jump, kink, (first, second) = *generator.uniform(-0.9, 0.9, 2), generator.integers(dim, size=2)
    data = lambda *p: np.exp(sum(p)) * (1 + (p[first] > jump)) + abs(np.sin(p[second] - kink))
    u = ks.Field.interpolate(data, box=LINE * dim, breaks="auto")
    assert min(abs(np.subtract(u.breaks[first], jump))) < 1e-15
    assert min(abs(np.subtract(u.breaks[second], kink))) < 1e-13
    assert sum(map(len, u.breaks)) == 2 and largest_error(u, data) < 1e-11


@pytest.mark.processes(2, 3, 5)
def test_calculus_and_arithmetic(u):
    assert u.breaks == ((0.25,), (-0.5,)) and u(1, -0.5) == pytest.approx(-0.375)
    assert u.integral() == pytest.approx((1.25**2 + 0.75**2) / 2 * (1 + 0.375))
    assert u.norm() ** 2 == pytest.approx((1.25**3 + 0.75**3) / 3 * (2 + 1.125 / 3))
    slope = lambda x, y: np.sign(x - 0.25) * np.where(y < -0.5, 2, y)
    assert largest_error(u.diff("x"), slope) < 1e-13
    other = lambda x, y: np.sign(x + 0.1) * np.sin(y)
    v = ks.Field.interpolate(other, box=SQUARE, breaks="auto")
    plain = ks.Field.interpolate(np.multiply, box=SQUARE, format="tucker")
    combined = 2 * u - v + plain + 1
    assert combined.breaks == ((-0.1, 0.25), (-0.5,))
    assert largest_error(combined, lambda x, y: 2 * ridge(x, y) - other(x, y) + x * y + 1) < 1e-13


@on_two
def test_restriction_to_one_piece_is_a_plain_field(u):
    with pytest.raises(ks.ProblemError, match="restrict"):
        u.coefficients()
    part, corner = u.restrict([(0, 1), (0, 1)]), u.restrict([(0.25, 0.75), (-1, -0.5)])
    assert part.breaks == ((0.25,), ()) and largest_error(part, ridge) < 1e-14
    assert_allclose(corner.coefficients()[:2, 0], [0.5, 0.5])
    with pytest.raises(ks.ProblemError, match="box"):
        u.restrict([(0, 2), (0, 1)])


@on_two
def test_a_field_brings_its_cuts_as_data():
    source = ks.Field.interpolate(np.sign, box=LINE, breaks="auto")
    u = ks.solve(-(ks.Dx**2), source, box=LINE, breaks="auto")
    assert_resolved(u, lambda x: x * (1 - abs(x)) / 2, 1e-14)


def test_a_pickle_keeps_the_pieces():
    u = ks.Field.interpolate(ridge, box=SQUARE, breaks="auto", comm=MPI.COMM_SELF)
    copy = pickle.loads(pickle.dumps(u))
    assert copy.breaks == u.breaks and largest_error(copy, u) == 0


@on_two
def test_samples_of_a_cubic_are_that_cubic():
    x, y = np.linspace(-1, 1, 7), np.array([1, 0.5, 0.4, -0.3, -1])
    cubic = lambda x, y: x**3 * y + y**3
    samples = ks.Samples(cubic(x[:, None], y), x, y)
    exact = lambda x, y: x**5 * y / 20 + y**5 / 20
    for breaks in (None, "auto"):
        u = ks.solve(ks.laplacian(2), samples, bc=ks.Dirichlet(exact), box=SQUARE, breaks=breaks)
        assert_resolved(u, exact, 1e-13)


@on_two
def test_cuts_at_the_knots_resolve_rough_samples(generator):
    from scipy.interpolate import CubicSpline

    x, values = np.linspace(-1, 1, 40), generator.normal(size=40)
    exact = CubicSpline(x, values).antiderivative(2)
    bc = ks.Dirichlet(lambda x: exact(x))
    u = ks.solve(ks.Dx**2, ks.Samples(values, x), bc=bc, box=LINE, breaks="auto")
    assert_resolved(u, exact, 1e-13)


@on_two
def test_pictures_and_vtk_show_a_peak_between_uniform_points(shared_path, comm):
    peak = lambda x, y: np.exp(-1e6 * ((x - 0.503) ** 2 + (y - 0.117) ** 2))
    u = ks.Field.interpolate(peak, box=SQUARE, breaks="auto", tol=1e-6)
    figure = u.plot(shared_path / "u.png")
    write_vtr(shared_path / "u.vtr", {"u": u})
    if comm.rank == 0:
        assert figure.axes[0].collections[0].get_array().max() > 0.95
        assert "piece" in figure.axes[1].get_xlabel()
        header, _, data = (shared_path / "u.vtr").read_bytes().partition(b'encoding="raw">\n_')
        start = int(re.search(rb'Name="u".*?offset="(\d+)"', header)[1])
        size = int.from_bytes(data[start : start + 8], "little")
        assert 0.95 < np.frombuffer(data[start + 8 : start + 8 + size]).max() < 1.001


def test_a_root_is_no_jump_and_a_steep_exponential_no_kink():
    u = ks.Field.interpolate(np.sqrt, box=[(0, 1)], breaks="auto", tol=1e-5)
    assert u.report.resolved and abs(u(0)) < 2 * u.report.error_estimate < 2e-5
    layer = lambda x: np.exp(1e5 * (x - 1))
    v = ks.Field.interpolate(layer, box=LINE, breaks="auto", tol=1e-9)
    assert_resolved(v, layer, 1e-9)
    assert len(v.breaks[0]) < 20
    arch = ks.Dirichlet(lambda x, y: np.sqrt(np.maximum(0.25 - x * x, 0)))
    w = ks.solve(ks.laplacian(2), 0, bc=arch, box=SQUARE, breaks="auto", tol=1e-2)
    assert w.report.resolved and w.report.left_out == ""
