"""The coefficients of an operator's strong form, as functions on a box."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..fields.grid import Grid
from ..fields.sampling.data import Separable
from ..fields.sampling.grid_function import GridFunction
from ..fields.sampling.sampler import Sampler
from ..formats.cp import CP

Orders = tuple[int, ...]  # how often a derivative is taken along each axis
Coefficients = dict[Orders, GridFunction]  # the coefficient of each derivative in an operator


def pure_orders(axis: int, order: int, dim: int) -> Orders:
    """The orders of a derivative along one axis alone."""
    return tuple(order if k == axis else 0 for k in range(dim))


class Product(NamedTuple):
    """A number times the product of some data."""

    scalar: complex
    factors: tuple[Sampler, ...] = ()


class Coefficient(GridFunction):
    """A sum of products of data, which keeps the way that it was written."""

    label = "a coefficient"

    def __init__(self, products: Sequence[Product]) -> None:
        self.products = products

    @property
    def constant(self) -> Any:
        if any(product.factors for product in self.products):
            return None
        total = sum(product.scalar for product in self.products)
        return total if total.imag else total.real

    def __call__(self, grid: Grid) -> Array:
        slabs = (
            math.prod(
                (factor.shared_slab(grid) for factor in factors),
                start=grid.constant(scalar if scalar.imag else scalar.real),
            )
            for scalar, factors in self.products
        )
        return reduce(np.add, slabs)

    def separated(self, grid: Grid) -> CP | None:
        samplers = [factor for product in self.products for factor in product.factors]
        if not all(isinstance(sampler.data, Separable) for sampler in samplers):
            return None
        terms = []
        for scalar, factors in self.products:
            term = CP([np.ones((n, 1)) for n in grid.shape])
            for factor in factors:
                values = factor.separated(grid)
                assert isinstance(values, CP)
                term = term.pointwise(values)
            terms.append(term * scalar)
        return reduce(CP.__add__, terms)

    def scaled(self, factor: complex) -> "Coefficient":
        return Coefficient([Product(factor * scalar, data) for scalar, data in self.products])

    def ratio(self, other: "Coefficient") -> Any:
        """self / other, if that is a constant by the way that both are written."""
        if [mine.factors for mine in self.products] != [its.factors for its in other.products]:
            return None
        ratios = {mine.scalar / its.scalar for mine, its in zip(self.products, other.products)}
        return ratios.pop() if len(ratios) == 1 else None
