"""An operator in divergence form, bound to a box."""

from collections.abc import Collection, Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._types import Array, Shape
from ...basis.pieces.galerkin import HIGHEST_ORDER
from ...equations.conditions import Constraint
from ...equations.divergence_form import factors_key, flux_terms
from ...equations.operators import Operator
from ...equations.strong_form import Axes, DataFactor, orders_along
from ...errors import Caution, ProblemError
from ...fields.box import axis_name
from ...fields.grid import Grid
from ...fields.sampling.grid_function import GridFunction
from ...fields.sampling.sampler import Sampler
from ..coefficients import Coefficient, Orders, Product


class DataDerivative(NamedTuple):
    """A derivative of some data."""

    sampler: Sampler
    axes: Axes


class WeakTerm(NamedTuple):
    """The term left · ∂^outer (Π factors · ∂^inner u)."""

    left: Coefficient
    outer: Orders
    factors: tuple[DataDerivative, ...]
    inner: Orders

    @property
    def orders(self) -> Orders:
        return tuple(a + b for a, b in zip(self.outer, self.inner))


def uncuttable_axes(orders: Shape, constraints: Sequence[Sequence[Constraint]]) -> dict[int, str]:
    """The axes that keep one polynomial and the strong form, each with the reason."""
    reasons = {}
    for axis, (order, own) in enumerate(zip(orders, constraints)):
        name = axis_name(axis)
        is_one_sided = len({(c.row.low, c.row.high) for c in own}) == 1 and not all(own[0].row[1:])
        if order > HIGHEST_ORDER:
            reasons[axis] = f"the operator has order {order} in {name}, and cuts take at most 2"
        elif order == HIGHEST_ORDER and is_one_sided and len(orders) > 1:
            reasons[axis] = f"both conditions along {name} are on one face, as those of a time are"
    return reasons


class WeakBinder:
    """The maker of terms for the operators of one problem, which share their samplers."""

    def __init__(self, dim: int, weak_axes: Collection[int], cautions: list[Caution]) -> None:
        self._dim, self._weak_axes, self._cautions = dim, weak_axes, cautions
        self._samplers: dict[int, Sampler] = {}

    @property
    def samplers(self) -> list[Sampler]:
        """Those of all the data in the operators so far."""
        return list(self._samplers.values())

    def emptied(self) -> "WeakBinder":
        """A binder like this one that has no samplers yet."""
        return WeakBinder(self._dim, self._weak_axes, self._cautions)

    def bind(self, operator: Operator) -> list[WeakTerm]:
        """The terms of an operator. Those that differ only on the left are one."""
        terms: dict[Hashable, WeakTerm] = {}
        for left, outer, (scalar, factors, inner) in flux_terms(
            operator._expression, self._weak_axes
        ):
            if any(factor.axes for factor in left) or len({*outer} & {*inner}) > 1:
                raise ProblemError(
                    "with breaks, Bounded, a Delta or Robin weights that vary, an operator can "
                    "have no term of order 2 along two axes at once, and none of order 3 with a "
                    "coefficient within it"
                )
            key = outer, factors_key(factors), inner
            earlier = terms[key].left.products if key in terms else []
            product = Product(scalar, tuple(self._bound(factor).sampler for factor in left))
            terms[key] = WeakTerm(
                Coefficient([*earlier, product]),
                orders_along(outer, self._dim),
                tuple(map(self._bound, factors)),
                orders_along(inner, self._dim),
            )
        return list(terms.values())

    def _bound(self, factor: DataFactor) -> DataDerivative:
        if id(factor.data) not in self._samplers:
            sampler = Sampler(factor.data, self._dim, "a coefficient", self._cautions)
            self._samplers[id(factor.data)] = sampler
        return DataDerivative(self._samplers[id(factor.data)], factor.axes)


def frozen_coefficients(terms: Sequence[WeakTerm]) -> dict[Orders, Coefficient]:
    """The coefficient of each derivative as if the data were constant, for sizes and signs."""
    products: dict[Orders, list[Product]] = {}
    for term in terms:
        if not any(factor.axes for factor in term.factors):
            samplers = tuple(factor.sampler for factor in term.factors)
            own = (Product(scalar, left + samplers) for scalar, left in term.left.products)
            products.setdefault(term.orders, []).extend(own)
    return {orders: Coefficient(sums) for orders, sums in products.items()}


def differentiated(function: GridFunction, axes: Axes, grid: Grid) -> Array:
    """The slab of a derivative on the grid of a space, piece by piece. Collective."""
    return reduce(
        lambda slab, axis: _derivative(slab, axis, grid), axes, function.shared_slab(grid)
    )


def _derivative(slab: Array, axis: int, grid: Grid) -> Array:
    assert grid.bases is not None
    if axis and slab.shape[axis] == 1:
        return grid.constant(0.0)
    basis, tensor = grid.bases[axis], grid.tensor(np.ascontiguousarray(slab))
    return tensor.mode_product(axis, basis.synthesis(1) @ basis.analysis()).slab()
