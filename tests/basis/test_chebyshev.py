import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebder, chebint, chebmul, chebval
from numpy.testing import assert_allclose
from scipy.special import eval_gegenbauer

from kronspec.basis import chebyshev, decay, elimination, ultraspherical


@pytest.mark.parametrize("degree", [0, 1, 6, 11])
def test_transforms_and_calculus_agree_with_numpy(degree, generator):
    c, x = generator.normal(size=degree + 1), chebyshev.points(degree)
    values = chebval(x, c)
    for result in (
        chebyshev.synthesis(degree) @ c,
        chebyshev.to_values(c),
        chebyshev.vandermonde(x, degree) @ c,
    ):
        assert_allclose(result, values, atol=1e-13)
    for result in (chebyshev.analysis(degree) @ values, chebyshev.to_coefficients(values)):
        assert_allclose(result, c, atol=1e-13)
    bend = chebval(x, chebder(c, 2))
    assert_allclose(chebval(x, chebyshev.derivative(c, 2)), bend, atol=1e-10)
    assert_allclose(chebyshev.derivative_rows(x, degree, 2) @ c, bend, atol=1e-10)
    integral = lambda c: chebval(1, chebint(c, lbnd=-1))
    assert chebyshev.quadrature_weights(degree) @ values == pytest.approx(integral(c))
    assert c @ chebyshev.gram_product(c) == pytest.approx(integral(chebmul(c, c)))


@pytest.mark.parametrize("basis", [1, 2, 4])
@pytest.mark.parametrize("width", [1, 5, 13])
def test_term_interpolates_the_product_in_the_ultraspherical_basis(basis, width, generator):
    u, c, x = generator.normal(size=13), generator.normal(size=width), chebyshev.points(12)
    gegenbauer = eval_gegenbauer(np.arange(13), basis, x[:, None])
    for order in range(basis + 1):
        wanted = chebval(x, c) * chebval(x, chebder(u, order))
        result = gegenbauer @ (ultraspherical.term(13, order, basis, c) @ u)
        assert_allclose(result, wanted, atol=1e-11 * np.abs(wanted).max())


@pytest.mark.parametrize("basis", [0, 1, 2, 4])
@pytest.mark.parametrize(("width", "columns"), [(40, 90), (100, 90), (100, 300)])
def test_multiplication_by_a_long_series_gives_the_product(basis, width, columns, generator):
    u, c = generator.normal(size=columns), generator.normal(size=width)
    converted = lambda series: ultraspherical.conversion(len(series), 0, basis) @ series
    wanted = converted(chebmul(c, u))
    result = ultraspherical.multiplication(c, columns, basis) @ converted(u)
    assert_allclose(result, wanted, atol=1e-12 * np.abs(wanted).max())


def rows_of(size, conditions):
    row = lambda order, side: elimination.endpoint_row(size, order, side)
    return np.array([sum(w * row(k, side) for w, k, side in terms) for terms in conditions])


ROWS = {
    "dirichlet": [[(1, 0, -1)], [(1, 0, 1)]],
    "neumann": [[(1, 1, -1)], [(1, 1, 1)]],
    "mixed": [[(1, 0, -1)], [(1, 1, 1)]],
    "one face": [[(1, 0, -1)], [(1, 1, -1)]],
    "robin that hides T_4": [[(16, 0, -1), (1, 1, -1)], [(16, 0, 1), (-1, 1, 1)]],
    "periodic": [[(1, k, 1), (-1, k, -1)] for k in (0, 1)],
    "free ends": [[(1, k, side)] for k in (2, 3) for side in (-1, 1)],
}


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("size", [9, 40])
def test_elimination_spans_the_null_space_and_inverts_the_rows(name, size):
    rows = rows_of(size, ROWS[name])
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    result = elimination.Elimination(rows)
    basis = result.basis.toarray()
    assert basis.shape == (size, size - len(rows))
    assert np.linalg.cond(basis) < size**4
    assert_allclose(rows @ basis, 0, atol=1e-14)
    for lift in (result.lift, result.edge_lift):
        assert_allclose(rows @ lift, np.eye(len(rows)), atol=1e-9)


def test_repeated_rows_are_refused():
    with pytest.raises(np.linalg.LinAlgError):
        elimination.Elimination(rows_of(10, [[(1, 0, 1)], [(2, 0, 1)]]))


@pytest.mark.parametrize("sizes", [lambda k: 0.5**k, lambda k: (1.0 + k) ** -4])
def test_truncation_error_follows_the_true_tail(sizes):
    all_sizes = sizes(np.arange(5000))
    assert 0.2 < decay.truncation_error(all_sizes[:40], 1.0) / all_sizes[40:].sum() < 5
