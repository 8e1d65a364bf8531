"""The weight: the function by which an equation is divided before it is truncated.

Dividing by the leading coefficient makes separable diffusion Laplace-like, and keeps the
iteration count low for any other.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Shape
from ..fields.box import Box
from ..fields.grid import Grid
from ..fields.sampling.delta import DeltaSampler
from ..fields.sampling.grid_function import ComputedFunction, GridFunction
from ..formats.cp import CP
from ..formats.mode_product import unfolding
from ..formats.tucker import Tucker
from .coefficients import Coefficient, Orders, Product, pure_orders

_SURVEY_POINTS = 8  # along each axis; any weight gives the same solution, so a rough fit will do
_LEAST_TURN, _MOST_TURN = 1e-14, 2.2  # radians: above rounding, and well short of π
_CONSTANT_SPREAD = 1e-14  # a weight that varies by less, relatively, is constant but for rounding


def leading_coefficients(
    coefficients: Mapping[Orders, Coefficient], orders: Shape
) -> dict[int, Coefficient]:
    """The coefficient of each axis's highest unmixed derivative. Order zero counts as axis 0."""
    if not any(orders):
        return {0: coefficients[orders]}
    pure = {k: pure_orders(k, order, len(orders)) for k, order in enumerate(orders) if order}
    return {axis: coefficients[key] for axis, key in pure.items() if key in coefficients}


def find_weight(
    leading: Mapping[int, Coefficient], box: Box, comm: Comm, must_be_real: bool
) -> GridFunction | None:
    """The w that brings each leading coefficient closest to w times a function of its axis.

    None if that is a constant. No coefficient in `leading` may vanish inside the box.
    """
    if all(coefficient.constant is not None for coefficient in leading.values()):
        return None
    first, *others = leading.values()
    survey = Grid.scattered(box, _SURVEY_POINTS, comm)
    weight: GridFunction
    if all(other.ratio(first) is not None for other in others):
        size, value = first.products[0].scalar, first.all_values(survey).flat[0]
        size *= -1 if (value / size).real < 0 else 1
        weight = Coefficient([Product(scalar / size, data) for scalar, data in first.products])
    else:
        weight = _FittedWeight(leading, survey)
    values = weight.all_values(survey)
    if must_be_real and np.iscomplexobj(values):
        weight, values = modulus(weight), np.abs(values)
    spread = np.abs(values - values.flat[0]).max()
    return weight if spread > _CONSTANT_SPREAD * np.abs(values).max() else None


def modulus(function: GridFunction) -> GridFunction:
    return ComputedFunction(lambda grid: np.abs(function(grid)))


def scaled(weight: GridFunction | None, factor: float) -> GridFunction:
    """The weight times a number."""
    if weight is None:
        return Coefficient([Product(factor)])
    if isinstance(weight, Coefficient):
        return weight.scaled(factor)
    return ComputedFunction(lambda grid: factor * weight(grid))


def divided(function: GridFunction, weight: GridFunction | None) -> GridFunction:
    """The function over the weight, as a constant if the two are written alike."""
    if weight is None:
        return function
    if isinstance(function, Coefficient) and isinstance(weight, Coefficient):
        ratio = function.ratio(weight)
        if ratio is not None:
            return Coefficient([Product(ratio)])
    return _Quotient(function, weight)


class _Quotient(GridFunction):
    def __init__(self, function: GridFunction, weight: GridFunction) -> None:
        self._function, self._weight, self.label = function, weight, function.label

    def __call__(self, grid: Grid) -> Array:
        if isinstance(self._function, DeltaSampler):
            return self._function(grid, self._weight)
        weight = self._weight.shared_slab(grid)
        return self._function(grid) / weight

    def separated(self, grid: Grid) -> CP | Tucker | None:
        # Dividing by a single product keeps the rank.
        divisor = self._weight.separated(grid)
        if not isinstance(divisor, CP) or divisor.rank > 1:
            return None
        dividend = self._function.separated(grid)
        if dividend is None:
            return None
        return dividend.mode_products([sp.diags(1 / line[:, 0]) for line in divisor.factors])


class _FittedWeight(GridFunction):
    """The w of the least-squares fit log |c_k| = log w + p_k(x_k), over all the axes k."""

    def __init__(self, leading: Mapping[int, Coefficient], survey: Grid) -> None:
        self._leading, self._survey = leading, survey
        # Complex coefficients keep their phases, unless those come near the logarithm's cut.
        values = {axis: c.all_values(survey) for axis, c in leading.items()}
        self._phases = {axis: own.flat[0] / abs(own.flat[0]) for axis, own in values.items()}
        turns = [np.abs(np.angle(own / self._phases[axis])).max() for axis, own in values.items()]
        if not _LEAST_TURN < max(turns) < _MOST_TURN:
            self._phases = {}

    def __call__(self, grid: Grid) -> Array:
        estimates = (
            logarithm - grid.along(axis, self._own_part(axis, grid.reference[axis]))
            for axis, logarithm in self._logarithms(grid).items()
        )
        return np.exp(sum(estimates) / len(self._leading))

    def _logarithms(self, grid: Grid) -> dict[int, Array]:
        if self._phases:
            return {k: np.log(c(grid) / self._phases[k]) for k, c in self._leading.items()}
        return {axis: np.log(np.abs(c(grid))) for axis, c in self._leading.items()}

    def _own_part(self, axis: int, reference: Array) -> Array:
        """p_k at some points: the mean excess of its axis's logarithm over the others'."""
        lines = self._survey.with_axis(axis, reference)
        logarithms = self._logarithms(lines)
        own = logarithms.pop(axis)
        return _plane_means(lines, own - sum(logarithms.values()) / len(logarithms), axis)


class ProductWeight(GridFunction):
    """The product of functions of one variable that is nearest to a weight, in the logarithm.

    Dividing by it keeps the ranks of the data.
    """

    def __init__(self, weight: GridFunction, box: Box, comm: Comm) -> None:
        self._weight, self._survey = weight, Grid.scattered(box, _SURVEY_POINTS, comm)
        self._mean_logarithm = np.log(weight.all_values(self._survey)).mean()

    def separated(self, grid: Grid) -> CP:
        factors = []
        for axis, reference in enumerate(grid.reference):
            lines = self._survey.with_axis(axis, reference)
            means = _plane_means(lines, np.log(self._weight(lines)), axis)
            # Each axis's means contain the overall one, which only the first may keep.
            factors.append(np.exp(means - self._mean_logarithm if axis else means)[:, None])
        return CP(factors)

    def __call__(self, grid: Grid) -> Array:
        return self.separated(grid).to_full(grid.comm).local


def _plane_means(grid: Grid, slab: Array, axis: int) -> Array:
    """The means over the planes across an axis of a small grid."""
    planes = unfolding(grid.gathered(slab), axis)
    return np.broadcast_to(planes.mean(axis=1), grid.shape[axis])
