"""A few trial functions along each axis, whose products a core tensor combines."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...._types import Array
from ....basis import chebyshev
from ....basis.interface import ConstrainedBasis
from ....discretize.trial_space import TrialSpace
from ....formats.tensor import Tensor, apply_to_columns
from ....formats.tucker import Tucker, triangular_factor
from ....parallel.messages import broadcast
from .separated import Quadrature


def largest_value(coefficients: Tensor) -> float:
    """The largest modulus of a function at its Chebyshev points, by FFT. Collective."""
    values = coefficients.mode_products([chebyshev.to_values] * len(coefficients.shape))
    return broadcast(coefficients.comm, values.largest_entry())


def graded_basis(axis: ConstrainedBasis, rule: Quadrature, span: Array, order: int) -> Array:
    """The coefficients of L²-orthonormal trial functions that span some series, smoothest first.

    An operator of this `order` is huge on the roughest. In a mixture of them, its rounding errors
    would swamp the smooth ones. The work is done on unknowns, which keeps the conditions exact.
    """

    def weighted(unknowns: Array, derivative: int = 0) -> Array:
        return np.sqrt(rule.weights) * rule.values(axis.recombination @ unknowns, derivative)

    def orthonormal(unknowns: Array) -> Array:
        triangle = triangular_factor(weighted(unknowns))
        return scipy.linalg.solve_triangular(triangle, unknowns.T, trans="T").T

    unknowns = orthonormal(np.linalg.qr(apply_to_columns(axis.projector, span))[0])
    roughest_first = np.linalg.svd(triangular_factor(weighted(unknowns, (order + 1) // 2)))[2]
    return axis.recombination @ orthonormal((unknowns @ roughest_first.conj().T)[:, ::-1].copy())


class AxisSubspace:
    """Orthonormal trial functions of one axis, which are their own test functions.

    Attributes
    ----------
    functions : ndarray, shape (size, rank)
        Their coefficients.
    values : ndarray, shape (points, rank)
        Their values at the quadrature's points.
    tests : ndarray, shape (rank, points)
        The matrix from values there to inner products with them.
    """

    def __init__(self, rule: Quadrature, functions: Array, order: int) -> None:
        self.rule, self.functions, self.rank = rule, functions, functions.shape[1]
        self._derivatives = [rule.values(functions, k) for k in range(order + 1)]
        self.values = self._derivatives[0]
        self.tests = (rule.weights * self.values).conj().T

    def image(self, symbol: Array) -> Array:
        """The values of an operator applied to each function."""
        total = np.zeros(self.values.shape)
        for order in np.flatnonzero(symbol.any(axis=1)):
            total = total + self.rule.values(symbol[order, :, None]) * self._derivatives[order]
        return total


class CoreSpace(TrialSpace):
    """The products of a subspace of each axis. Its unknowns are a core, held in slabs."""

    def __init__(self, whole: TrialSpace, subspaces: Sequence[AxisSubspace]) -> None:
        self.space, self.subspaces = whole.space, subspaces
        self.shape = tuple(subspace.rank for subspace in subspaces)
        self.recombinations = [subspace.functions for subspace in subspaces]

    def coefficients(self, unknowns: Tensor) -> Tucker:
        return Tucker(unknowns.to_array(), self.recombinations, self.space.comm)

    def projected(self, coefficients: Tensor) -> Tensor:
        values = coefficients.mode_products([one.rule.values for one in self.subspaces])
        return self.shared(self.tested([values]))

    def tested(self, values: Sequence[Tensor]) -> Array:
        """The whole core of the projection of a sum of functions, from their values."""
        tests = [subspace.tests for subspace in self.subspaces]
        return sum((term.contracted(tests) for term in values), np.zeros(self.shape))

    def shared(self, core: Array) -> Tensor:
        """A whole core as a tensor in slabs."""
        return self.tensor(core[self.layout.owned].copy())
