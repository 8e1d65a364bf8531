"""The typical sizes of an operator's terms, which make tolerances independent of units."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, Comm, Shape
from ..fields.box import Box
from ..fields.grid import Grid
from .coefficients import Coefficients, Orders, pure_orders

_SURVEY_POINTS = 8  # along each axis, for a mean that is right to a digit or two


class Scales:
    """The sizes of the terms of an operator on a function that varies once across the box.

    Attributes
    ----------
    means : dict
        The mean of each derivative's coefficient, as `mean` takes it from samples.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        orders: Shape,
        box: Box,
        comm: Comm,
        mean: Callable[[Array], Any] = np.mean,
    ) -> None:
        self._orders, self._box = orders, box
        survey = Grid.scattered(box, _SURVEY_POINTS, comm)
        self.means: dict[Orders, Any] = {}
        # The same without the sign, which in a leading coefficient must not cancel.
        self._sizes: dict[Orders, float] = {}
        leading = {pure_orders(k, order, len(box)) for k, order in enumerate(orders) if order}
        for key, function in coefficients.items():
            if function.constant:
                self.means[key], self._sizes[key] = function.constant, abs(function.constant)
                continue
            values = function.all_values(survey)
            self.means[key] = mean(values).item()
            changes_sign = np.iscomplexobj(values) or values.min() < 0 < values.max()
            may_cancel = (key in leading or not any(orders)) and changes_sign
            self._sizes[key] = abs(float(mean(np.abs(values))) if may_cancel else self.means[key])
        self._stiffnesses = [
            self._sizes.get(pure_orders(k, order, len(box)), 0.0) / side.half_width**order
            if order
            else 0.0
            for k, (order, side) in enumerate(zip(orders, box))
        ]

    def length_factor(self, orders: Orders) -> float:
        """The number by which the box's size divides a derivative."""
        return math.prod(side.half_width**k for side, k in zip(self._box, orders))

    def leading(self, axis: int) -> float:
        """The real part of the mean coefficient of an axis's highest unmixed derivative, or 0."""
        order = self._orders[axis]
        return self.means.get(pure_orders(axis, order, len(self._box)), 0.0).real if order else 0.0

    def stiffness(self, axis: int) -> float:
        """The size of the leading term along an axis, or 0 if it has none."""
        return self._stiffnesses[axis]

    @property
    def reaction(self) -> Any:
        """The mean coefficient of u itself."""
        return self.means.get((0,) * len(self._box), 0.0)

    @property
    def sign(self) -> float:
        """The sign of the high eigenvalues: 1 for −Δ and for Δ²."""
        even = [(axis, order) for axis, order in enumerate(self._orders) if order % 2 == 0]
        return -1.0 if sum(self.leading(k) * (-1) ** (order // 2) for k, order in even) < 0 else 1.0

    @property
    def is_real_led(self) -> bool:
        """Whether the real part of each axis's leading coefficient is most of it."""
        return all(
            2 * abs(self.leading(k)) >= self.stiffness(k) * side.half_width**order
            for k, (side, order) in enumerate(zip(self._box, self._orders))
        )

    @property
    def has_negative_axis(self) -> bool:
        """Whether the high eigenvalues along some axis are negative, as are those of Δ."""
        even = [(axis, order) for axis, order in enumerate(self._orders) if order % 2 == 0]
        return any(self.leading(k) * (-1) ** (order // 2) < 0 for k, order in even)

    @property
    def largest_term(self) -> float:
        """The size of the largest term, or 1 if all the means are zero."""
        return max(size / self.length_factor(key) for key, size in self._sizes.items()) or 1.0

    @property
    def unit(self) -> float:
        """The operator's size: the stiffness of its weakest axis, or else its largest term."""
        sizes = [size for size in self._stiffnesses if size]
        return min(sizes) if sizes else self.largest_term

    @property
    def total_stiffness(self) -> float:
        return sum(self._stiffnesses) or self.unit

    @property
    def typical_lowest(self) -> float:
        """About the modulus of the smallest eigenvalue, where the terms do not cancel."""
        return self.total_stiffness + abs(self.reaction)
