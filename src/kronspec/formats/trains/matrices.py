"""Trains of matrices, whose cores have the shape (rank, rows, columns, next rank).

An *interface* is the first cores of such a train between those of a test train and a trial train,
as an array of shape (test rank, rank, trial rank).
"""

import numpy as np

from ..._types import Array


def reversed_matrices(matrices: list[Array]) -> list[Array]:
    """The cores of the same operator with its axes in reverse order."""
    return [matrix.transpose(3, 1, 2, 0) for matrix in matrices[::-1]]


def half_image(left: Array, matrix: Array, core: Array) -> Array:
    """An interface and a matrix core applied to a core, or to a block of them in a last axis.

    The result's axes are: test rank, row, any block's, the operator's next rank, the next rank.
    """
    product = np.tensordot(np.tensordot(left, core, 1), matrix, ([1, 2], [0, 2]))
    last = product.ndim - 1
    return product.transpose(0, last - 1, *range(2, last - 1), last, 1)


def next_interface(half: Array, test: Array) -> Array:
    """The interface that takes in one more axis, from its `half_image` and its test core."""
    return np.tensordot(test.conj(), half, ([0, 1], [0, 1]))


def closed(half: Array, right: Array) -> Array:
    """A `half_image` with the interface on its other side, as a core or a block of them."""
    return np.moveaxis(np.tensordot(half, right, ([-2, -1], [1, 2])), -1, 2)
