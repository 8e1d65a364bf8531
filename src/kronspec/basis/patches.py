"""Short series that stand for a long Chebyshev series, each on a patch of its interval.

In the angle θ = arccos x the series is a sum of waves cos kθ, so on each of p equal ranges of θ
a series of degree about kπ/2p + 20 has all its digits.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import jv

from .._types import Array
from . import chebyshev
from .decay import EPS


class Patches:
    """So many patches of [-1, 1], for series of a degree. Each has `size` coefficients."""

    def __init__(self, degree: int, count: int) -> None:
        self.degree, self.count = degree, count
        # The coefficients of cos(c t) are Bessel functions, which fall steadily past the order c.
        radians = degree * math.pi / (2 * count)
        orders = np.arange(math.ceil(radians), 2 * math.ceil(radians) + 32)
        self.size = int(orders[np.argmax(np.abs(jv(orders, radians)) < EPS / 4)]) + 1

    @cached_property
    def _angles(self) -> Array:
        """The interpolation points of the first patch."""
        return (chebyshev.points(self.size - 1) + 1) * (math.pi / (2 * self.count))

    def restriction(self, patch: int) -> Array:
        """The matrix from the long series's coefficients to those on a patch."""
        waves = np.arange(self.degree + 1)
        # The patch's own multiple of π is reduced in integers, so that it adds no rounding.
        starts = waves * patch % (2 * self.count) * (math.pi / self.count)
        return chebyshev.to_coefficients(np.cos(starts + np.outer(self._angles, waves)))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Each point's patch, and its place there in [-1, 1]."""
        scaled = np.arccos(np.minimum(np.abs(x), 1)) * (self.count / math.pi)
        patches = scaled.astype(int)
        places = 2 * (scaled - patches) - 1
        return np.where(x < 0, self.count - 1 - patches, patches), np.where(x < 0, -places, places)

    def columns(self, places: Array) -> Array:
        """The short series's functions at places in a patch, one column for each."""
        return chebvander(places, self.size - 1).T
