"""Many scattered points, which are evaluated on patches, against NumPy's Clenshaw sums."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

import kronspec as ks
from kronspec.fields.scattered import patches_for

pytestmark = pytest.mark.processes(2, 3)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("degree", [(70, 61, 80), (400, 333), (3, 300, 200)], ids=str)
def test_a_series_that_does_not_decay_keeps_its_digits(degree, factor, generator):
    """Its terms are products, so that the reference is cheap."""
    terms = [[generator.normal(size=n + 1) / np.sqrt(n) for n in degree] for _ in range(2)]

    def exact(*x):
        products = (np.prod(np.broadcast_arrays(*map(chebyshev.chebval, x, t)), 0) for t in terms)
        return factor * sum(products)

    u = ks.Field.interpolate(exact, box=[(-1, 1)] * len(degree), degree=degree)
    x = generator.uniform(-1, 1, (len(degree), 60_000))
    x[:, :5] = [-1, 0, 1, np.cos(np.pi / 4), -1e-300]
    assert patches_for(u._space, x.shape[1]) is not None
    values = u(*x)
    assert_allclose(values, exact(*x), atol=2e-11)
    assert_allclose(values[:50], u(*x[:, :50]), atol=5e-13)


def test_clustered_points_keep_their_shape_and_order(generator):
    exact = lambda x, y, z: np.sin(9 * x + y * z)
    u = ks.Field.interpolate(exact, box=[(0, 2), (1, 3), (-1, 0)], degree=60)
    x = generator.uniform(0, 1e-3, (3, 200, 150)) + np.reshape([1, 2, -0.5], (3, 1, 1))
    assert_allclose(u(*x), exact(*x), atol=1e-13)
