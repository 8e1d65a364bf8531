"""Low-rank tensors, fields and solves in complex arithmetic.

Tensors are compared with NumPy's dense arrays, and fields with closed forms, unless a test says
otherwise.
"""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.formats.cp import CP
from kronspec.formats.cross import cross_approximation
from kronspec.formats.tucker import Tucker
from kronspec.formats.tucker_sum import TuckerSum, rounded_sum

pytestmark = pytest.mark.filterwarnings("error:Casting complex values to real")
on_two = pytest.mark.processes(2)
in_each_dimension = pytest.mark.parametrize("dim", [1, 2, 3])

SHAPE = (14, 12, 13)
SQUARE = [(-1, 1)] * 2
RATES = np.array([1j, 1 - 0.5j, 0.3 + 1j])


def wave(*point):
    return exp(sum(rate * x for rate, x in zip(RATES, point)))


def laplacian_over_wave(dim):
    return (RATES[:dim] ** 2).sum()


def solve(operator, source, dim=2, format="tucker", **keywords):
    return ks.solve(operator, source, box=[(-1, 1)] * dim, format=format, **keywords)


def error(u, exact):
    points = np.random.default_rng(0).uniform(-1, 1, (len(u.box), 200))
    return np.abs(u(*points) - exact(*points)).max()


def random_cp(generator, rank, dim=3):
    return CP([generator.normal(size=(n, rank, 2)) @ [1, 1j] for n in SHAPE[:dim]])


# Tensors


def test_inner_product_of_cp_tensors_conjugates_the_first(generator):
    a, b = random_cp(generator, 2), random_cp(generator, 3)
    assert a.inner(b) == pytest.approx(np.vdot(a.to_array(), b.to_array()))
    assert (a * 2j).norm() == pytest.approx(2 * np.linalg.norm(a.to_array()))


@on_two
@in_each_dimension
def test_compression_finds_the_complex_rank(dim, comm, generator):
    terms = random_cp(generator, 3, dim)
    tucker = Tucker.from_full(terms.to_full(comm), 1e-9, max_rank=5)
    rank = 3 if dim > 1 else 1
    assert tucker.ranks == (rank,) * dim
    found = tucker.to_cp(1e-9)
    assert found.rank == rank
    assert_allclose(found.to_array(), terms.to_array(), rtol=0, atol=1e-9)


def test_sum_of_real_and_complex_terms(generator):
    real = Tucker.from_cp(CP([generator.normal(size=(n, 2)) for n in SHAPE]))
    other = Tucker.from_cp(random_cp(generator, 2))
    terms, wanted = [real, other, real * -1.0], other.to_array()
    assert TuckerSum(terms).norm() == pytest.approx(np.linalg.norm(wanted), rel=0.05)
    total = rounded_sum(terms, 1e-10)
    assert total.ranks == (2, 2, 2)
    assert_allclose(total.to_array(), wanted, rtol=0, atol=1e-10)


def test_cross_approximation_of_entries_that_are_real_at_first(comm):
    x, y = np.ogrid[-1:1:40j, -1:1:30j]
    dense = cos(x + y) + 1j * x * (np.arange(30) % 3 == 1)

    def entries(indices):
        return np.real_if_close(dense[np.ix_(*indices)])

    def probe(axis, round_number):
        return np.arange(round_number % 3, dense.shape[axis], 3)

    tensor, _ = cross_approximation(entries, dense.shape, probe, 1e-12, 20, comm, "the array")
    assert_allclose(tensor.to_array(), dense, rtol=0, atol=1e-11)


# Fields


@on_two
def test_interpolation_of_a_function_of_higher_rank():
    f = lambda x, y, z: exp(2j * x * y) / (8 + 1j * z + x)
    assert error(ks.Field.interpolate(f, format="tucker"), f) < 1e-12


@on_two
def test_calculus_arithmetic_and_files(shared_path):
    u = ks.Field.interpolate(wave, box=SQUARE, format="tucker")
    real = ks.Field.interpolate(lambda x, y: x * y, box=SQUARE, format="tucker")
    assert u.ranks == (1, 1)
    assert u.integral() == pytest.approx(np.prod(2 * np.sinh(RATES[:2]) / RATES[:2]), rel=1e-13)
    assert u.norm() == pytest.approx(np.sqrt(2 * np.sinh(2)), rel=1e-13)
    assert error(u.diff("y"), lambda x, y: RATES[1] * wave(x, y)) < 1e-11
    assert error(real + 2j * u - 1j, lambda x, y: x * y + 2j * wave(x, y) - 1j) < 1e-12
    for field in (u, 1j * real):  # the second has a complex core and real factors
        field.save(shared_path / "u.h5")
        loaded = ks.load(shared_path / "u.h5")
        assert loaded.ranks == field.ranks
        assert error(loaded, field) < 1e-14


# Solves


@in_each_dimension
@pytest.mark.parametrize("factor", [1, 1j, -1 + 2j])
def test_constant_coefficients(dim, factor):
    operator = factor * (ks.laplacian(dim) + 30 * ks.Dx)
    multiple = factor * (laplacian_over_wave(dim) + 30j)
    u = solve(operator, lambda *p: multiple * wave(*p), dim, bc=ks.Dirichlet(wave))
    assert error(u, wave) < 1e-12
    assert u.report.iterations <= 3


@pytest.mark.parametrize("kind", ["Separable", "Field"])
def test_data_that_is_given_in_low_rank(kind):
    data = ks.Separable([(lambda x: exp(RATES[0] * x), lambda y: exp(RATES[1] * y))])
    if kind == "Field":
        data = ks.Field.interpolate(data, box=SQUARE, format="tucker")
    u = solve(ks.laplacian(2) + (1 - laplacian_over_wave(2)), data, bc=ks.Dirichlet(data))
    assert error(u, wave) < 1e-12


@on_two
@pytest.mark.parametrize("format", ["full", "tucker"])
def test_differentiated_coefficient_in_kronecker_products(format):
    a = lambda x, y: 2 + 1j * sin(x * y + x)
    slope = lambda x, y: 1j * cos(x * y + x) * ((y + 1) * RATES[0] + x * RATES[1])
    f = lambda x, y: (a(x, y) * laplacian_over_wave(2) + slope(x, y)) * wave(x, y)
    keywords = {"degree": 12, "tol": 1e-7, "options": {"kronspec_coefficients": "kronecker"}}
    u = solve(ks.div_grad(a, 2), f, format=format, bc=ks.Dirichlet(wave), **keywords)
    assert error(u, wave) < 1e-7


@pytest.mark.parametrize("format", ["full", "tucker"])
def test_separable_coefficient(format):
    # The series of the factors y and 1j have the same bytes, and must get different matrices.
    q = ks.Separable([(lambda x: 2 + 1j * x, lambda y: y, 1j), (1j, 1, cos)])
    multiple = lambda x, y, z: laplacian_over_wave(3) + (2j - x) * y + 1j * cos(z)
    f = lambda *p: multiple(*p) * wave(*p)
    u = solve(ks.laplacian() + q, f, 3, format, bc=ks.Dirichlet(wave), tol=1e-9)
    assert error(u, wave) < 1e-8


@on_two
def test_plane_wave_under_impedance_conditions():
    k, direction = 12, np.array([1, 2, 2]) / 3
    plane = lambda *p: exp(1j * k * sum(d * x for d, x in zip(direction, p)))

    def impedance(cosine):
        return ks.Robin(-1j * k, 1, lambda *p: 1j * k * (cosine - 1) * plane(*p))

    sides = {"-": -1, "+": 1}
    bc = {a + s: impedance(sides[s] * d) for a, d in zip("xyz", direction) for s in sides}
    assert error(solve(ks.laplacian() + k**2, 0, 3, bc=bc), plane) < 1e-12


def test_radiation_from_a_real_source_agrees_with_the_full_format():
    f = lambda x, y: exp(-30 * ((x - 0.1) ** 2 + y**2))
    keywords = {"bc": ks.Robin(-10j, 1), "degree": 70, "tol": 1e-8}
    full, low = (solve(ks.laplacian(2) + 100, f, 2, k, **keywords) for k in ("full", "tucker"))
    assert (low - full).norm() < 1e-8 * full.norm()


def test_schroedinger_equation_in_space_and_time():
    exact = lambda x, t: sin(pi * x) * exp(-1j * pi**2 * t)
    bc = {"x": ks.Dirichlet(), "y-": ks.Dirichlet(exact)}
    assert error(solve(1j * ks.Dy + ks.Dx**2, 0, bc=bc), exact) < 1e-12


@on_two
@pytest.mark.parametrize("factor", [1, 1j])
@pytest.mark.parametrize(
    ("bc", "exact"),
    [
        (ks.Neumann(), lambda x, y: (1 + 1j) * cos(pi * x) * cos(pi * y)),
        (ks.Periodic(), lambda x, y: exp(1j * pi * (x + y))),
    ],
    ids=["Neumann", "periodic"],
)
def test_problems_whose_level_is_free(bc, exact, factor):
    f = lambda x, y: -2 * pi**2 * factor * exact(x, y)
    assert error(solve(factor * ks.laplacian(2), f, bc=bc), exact) < 1e-12


@on_two
@pytest.mark.parametrize("source", [1, 1j])
def test_neumann_problem_that_the_lift_solves(source):
    u = solve(-ks.laplacian(2), source, bc=ks.Neumann(-source / 2))
    assert error(u, lambda x, y: source * (1 / 6 - (x**2 + y**2) / 4)) < 1e-14
    with pytest.raises(ks.ProblemError, match=r"incompatible.*0\.5"):
        solve(-ks.laplacian(2), source, bc=ks.Neumann(-source / 4))


def test_estimate_is_near_the_error_at_too_low_a_degree():
    exact = lambda x, y: exp(6j * x + 4j * y)
    with pytest.warns(ks.AccuracyWarning):
        keywords = {"bc": ks.Dirichlet(exact), "degree": 14, "tol": 1e-10}
        u = solve(1j * ks.laplacian(2), lambda x, y: -52j * exact(x, y), **keywords)
    assert 0.5 < u.report.error_estimate / error(u, exact) < 10


def test_real_problem_stays_real():
    u = solve(-ks.laplacian(2) + 40 * ks.Dx, 1, tol=1e-5)  # whose axis has complex eigenvalues
    assert u.coefficients().dtype == float
