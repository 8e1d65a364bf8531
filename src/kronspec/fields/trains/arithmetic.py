"""Sums, products and ufuncs of fields that are all trains."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from ...formats.trains.train import TensorTrain
from ...formats.tucker_sum import require_low_rank
from ...parallel.collective import from_root
from ..field import Field
from ..pointwise import PointwiseData
from ..space import Space
from .interpolation import interpolate_train, space_of
from .values import multiplied, summed

# A product is formed exactly up to this product of the two ranks, and past it by a cross.
_HIGHEST_EXACT_RANK = 256
_TOL = 1e-12  # of a function of fields, whose samples carry the rounding errors of every axis


def train_of(u: Field) -> TensorTrain:
    assert isinstance(u._tensor, TensorTrain)
    return u._tensor


def as_field(train: TensorTrain, like: Space) -> Field:
    return Field(space_of(train, like), train.on(like.comm))


def sum_of_trains(u: Field, v: Field) -> Field:
    """The sum, which each process forms for itself, as it does in Tucker format."""
    return as_field(summed([train_of(u), train_of(v)]), u._space)


def product_of_trains(first: TensorTrain, second: TensorTrain, like: Space) -> TensorTrain:
    """The product of two functions on the box of a space. Collective."""
    if max(map(math.prod, zip(first.ranks, second.ranks))) > _HIGHEST_EXACT_RANK:
        fields = [as_field(train, like) for train in (first, second)]
        return train_of(composed_trains(lambda a, b: a * b, fields, "the product"))
    product = from_root(like.comm, partial(multiplied, first, second))
    require_low_rank([max(product.ranks)], like.format.max_rank, "the product")
    return product


def composed_trains(function: Callable[..., Any], operands: Sequence[Any], label: str) -> Field:
    """A NumPy function of numbers and of trains on one box, by a cross. Collective."""
    space = reduce(Space.joined, (a._space for a in operands if isinstance(a, Field)))
    most = space.format.default_max_degree(space.dim)
    finest = space.with_degree([max(most, 2 * n) for n in space.degree])
    data = PointwiseData(function, operands, space)
    return Field(*interpolate_train(data, finest, _TOL, False, True, label)[:2])
