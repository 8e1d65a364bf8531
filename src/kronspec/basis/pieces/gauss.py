"""One piece, as [-1, 1]: Gauss's points, and Chebyshev series on them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from ..._types import Array
from .. import chebyshev

_REMEMBERED_DEGREES = 128  # more than one solve uses


class GaussRule(NamedTuple):
    """The degree + 1 Gauss–Legendre points, and matrices that must not be changed.

    Attributes
    ----------
    points, weights : ndarray
    analysis : ndarray
        From values at the points to Chebyshev coefficients.
    legendre : ndarray
        The Chebyshev coefficients of P_0 … P_degree, in columns.
    """

    points: Array
    weights: Array
    analysis: Array
    legendre: Array


@lru_cache(maxsize=_REMEMBERED_DEGREES)
def gauss_rule(degree: int) -> GaussRule:
    points = roots_legendre(degree + 1)[0]
    analysis = np.linalg.inv(chebyshev.vandermonde(points, degree))
    legendre = np.triu(chebyshev.to_coefficients(legvander(chebyshev.points(degree), degree)))
    legendre[0::2, 1::2] = legendre[1::2, 0::2] = 0
    legendre /= legendre.sum(axis=0)  # so that each is 1 at the end, to the last digit
    # SciPy's own weights lose digits near the ends.
    return GaussRule(points, chebyshev.integrals(degree) @ analysis, analysis, legendre)
