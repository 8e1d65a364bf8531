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
    """An interface and a matrix core applied to a core.

    The result's axes are: test rank, row, the matrices' next rank, the core's next rank.
    """
    product = left.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    flat = matrix.transpose(1, 3, 0, 2).reshape(-1, len(matrix) * core.shape[1])
    product = flat @ product.reshape(len(left), -1, core.shape[2])
    return product.reshape(len(left), matrix.shape[1], -1, core.shape[2])


def next_interface(half: Array, test: Array) -> Array:
    """The interface that takes in one more axis, from its `half_image` and its test core."""
    rows = len(half) * half.shape[1]
    return (test.reshape(rows, -1).conj().T @ half.reshape(rows, -1)).reshape(-1, *half.shape[2:])


def projected_image(left: Array, matrix: Array, right: Array, block: Array) -> Array:
    """The image of a core between two interfaces, or of several in a last axis."""
    if block.ndim == 4:
        cores = np.moveaxis(block, -1, 0)
        return np.stack([projected_image(left, matrix, right, core) for core in cores], axis=-1)
    half, flat = half_image(left, matrix, block), right.reshape(len(right), -1)
    return (half.reshape(-1, flat.shape[1]) @ flat.T).reshape(*half.shape[:2], -1)
