"""What is done to a train of Chebyshev coefficients through its values on the grid.

In many dimensions the norm of the coefficients says nothing of a function's largest value.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from ..._types import Array
from ...basis import chebyshev
from ...basis.decay import EPS, resolving_degree
from ...formats.tensor import AxisMap
from ...formats.trains.search import Image, Survey, survey
from ...formats.trains.train import TensorTrain, train_sum
from ..box import Box

_LONGEST_MATRIX = 200  # points, past which a transform goes by FFT
_REMEMBERED_TRANSFORMS = 32


def resized(train: TensorTrain, shape: Sequence[int]) -> TensorTrain:
    """The coefficients, cut or padded with zeros."""
    pairs = zip(shape, train.shape)
    return train.mode_products(
        [None if n == own else partial(chebyshev.resized, length=n) for n, own in pairs]
    )


def common_shape(trains: Sequence[TensorTrain]) -> list[int]:
    return [max(lengths) for lengths in zip(*(train.shape for train in trains))]


def to_values(train: TensorTrain, shape: Sequence[int] | None = None) -> TensorTrain:
    """The values on the Chebyshev grid of the train's own shape, or of another."""
    lengths = zip(train.shape, shape or train.shape)
    return train.mode_products([_synthesis(*pair) for pair in lengths])


def to_coefficients(values: TensorTrain) -> TensorTrain:
    return values.mode_products([*map(_analysis, values.shape)])


@lru_cache(maxsize=_REMEMBERED_TRANSFORMS)
def _synthesis(length: int, points: int) -> AxisMap:
    if points > _LONGEST_MATRIX:
        return lambda columns: chebyshev.to_values(chebyshev.resized(columns, points))
    return chebyshev.synthesis(points - 1) @ np.eye(points, length)


@lru_cache(maxsize=_REMEMBERED_TRANSFORMS)
def _analysis(points: int) -> AxisMap:
    return chebyshev.to_coefficients if points > _LONGEST_MATRIX else chebyshev.analysis(points - 1)


def summed(terms: Sequence[TensorTrain], tol: float = 0.0) -> TensorTrain:
    """The sum of functions of any degrees, right to `tol` times its largest value."""
    shape = common_shape(terms)
    return to_coefficients(train_sum([to_values(term, shape) for term in terms], tol))


def multiplied(first: TensorTrain, second: TensorTrain) -> TensorTrain:
    """The product of two functions, to rounding error."""
    shape = [m + n - 1 for m, n in zip(first.shape, second.shape)]
    product = to_values(first, shape).pointwise(to_values(second, shape))
    return chopped(to_coefficients(train_sum([product])), 0.0)[0]


def norm_of(train: TensorTrain, box: Box) -> float:
    """The L² norm over a box, with no square that the volume of many sides could overflow."""
    roots = {n: np.linalg.cholesky(chebyshev.gram_product(np.eye(n))).T for n in set(train.shape)}
    return train.mode_products(
        [roots[n] * s.half_width**0.5 for n, s in zip(train.shape, box)]
    ).norm()


def surveyed(terms: Sequence[TensorTrain], shape: Sequence[int] | None = None) -> Survey:
    """The lines of the grid that hold the largest values of a sum of functions."""
    shape, images = shape or common_shape(terms), []
    for term in terms:
        if max(shape) > _LONGEST_MATRIX:
            images.append(Image(to_values(term, shape).cores))
        else:
            matrices = [_synthesis(*pair)[None, :, :, None] for pair in zip(term.shape, shape)]
            images.append(Image(term.cores, matrices))
    return survey(images)


def peak_profiles(*terms: TensorTrain) -> tuple[list[Array], float]:
    """For a sum of functions, each axis's coefficients at their largest on any line along it.

    The second result is its largest value.
    """
    found = surveyed(terms)
    profiles = [np.abs(chebyshev.to_coefficients(some)).max(axis=1) for some in found.fibres]
    return profiles, found.largest


def chopped(train: TensorTrain, tol: float) -> tuple[TensorTrain, list[bool], float]:
    """The train without the coefficients that are noise, or below `tol` times its largest value.

    The second result tells for each axis whether they fall so far, and the third is that value.
    """
    profiles, scale = peak_profiles(train)
    found = [resolving_degree(profile, scale, max(tol, EPS)) for profile in profiles]
    shape = [own if n is None else n + 1 for n, own in zip(found, train.shape)]
    return resized(train, shape), [n is not None for n in found], scale
