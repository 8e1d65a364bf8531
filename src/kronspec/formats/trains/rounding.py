"""Rounding sums of trains in the maximum norm, by interpolation at pivots.

The usual rounding is in the Frobenius norm. In a hundred dimensions that is blind to the very peak
of a function, which fills no volume to speak of. Here the first cores are made to interpolate, with
weights of about 1 at most, from a few of the tensor's own rows. They then play the part that
orthonormal cores play in the usual way, and each truncation is made on entries of the tensor.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..._types import Array
from ...basis.decay import EPS

Cores = list[Array]  # each of shape (rank, length, next rank)
Stack = list[Array]  # trains of equal ranks, as cores with one more axis in front

_SVD_NOISE = 3 * EPS  # a singular value below this share of the largest is rounding error
# Pivots are exchanged until no weight is above this. Nearer to 1 gains little, and takes long.
_LARGEST_WEIGHT, _MOST_EXCHANGES = 1.3, 100
# The first sweep has only estimates of the terms' sizes, and so truncates this much more finely.
_FIRST_SWEEP_SHARE = 1 / 30


def stacked(trains: Sequence[Cores]) -> Stack:
    return [np.stack(cores) for cores in zip(*trains)]


def reversed_cores(cores: Cores) -> Cores:
    """The cores of the tensor with its axes in reverse order."""
    return [core.transpose(2, 1, 0) for core in cores[::-1]]


def skeleton(matrix: Array, error: float) -> tuple[Array, Array]:
    """Weights W and as few rows as give matrix ≈ W @ matrix[rows], to about `error` in an entry."""
    # The triangle has the same right vectors, and the SVD need not form the long ones.
    is_tall = len(matrix) > 2 * matrix.shape[1]
    small = np.asarray(np.linalg.qr(matrix, mode="r")) if is_tall else matrix
    _, sigma, right = np.linalg.svd(small, full_matrices=False)
    if not sigma[0]:
        return np.eye(len(matrix), 1), np.zeros(1, int)
    count = max(np.count_nonzero(sigma > max(_SVD_NOISE * sigma[0], error)), 1)
    left = matrix @ right[:count].conj().T
    peaks = np.abs(left).max(axis=0) * np.abs(right[:count]).max(axis=1)
    count = np.flatnonzero(peaks > error).max(initial=0) + 1
    return _interpolation(left[:, :count] / sigma[:count])


def _interpolation(basis: Array) -> tuple[Array, Array]:
    """The weights that give all the rows of a tall matrix from those of about maximal volume."""
    count = basis.shape[1]
    order = np.arange(len(basis))
    factors, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", [basis])(basis)
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    # The lower factor spans the same, and is regular even if rounding has made the basis singular.
    factors[:count] = np.tril(factors[:count], -1) + np.eye(count)
    rows, weights = order[:count], np.empty_like(basis)
    weights[order] = factors @ np.linalg.inv(factors[:count])
    for _ in range(_MOST_EXCHANGES):
        row, column = divmod(int(np.abs(weights).argmax()), count)
        if abs(weights[row, column]) <= _LARGEST_WEIGHT:
            break
        change = weights[row] - np.eye(1, count, column)[0]
        weights -= np.outer(weights[:, column] / weights[row, column], change)
        rows[column] = row
    weights[rows] = np.eye(count)
    return weights, rows


def rounded_sum(stacks: Sequence[Stack], tol: float = 0.0, error: float = 0.0) -> Cores:
    """The sum of trains, with each entry right to about `error`, or `tol` times the largest."""
    share = 1 / math.sqrt(len(stacks[0]))  # the errors of the bonds are taken to add in squares
    cores = reversed_cores(_interpolated_sum(stacks, _FIRST_SWEEP_SHARE * share * error))
    largest = 0.0
    for k in range(len(cores) - 1):
        # These are entries of the sum, at pivots on both sides.
        entries = cores[k].reshape(-1, cores[k].shape[2])
        largest = max(largest, float(np.abs(entries).max()))
        weights, rows = skeleton(entries, share * max(error, tol * largest))
        cores[k] = weights.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = np.tensordot(entries[rows], cores[k + 1], 1)
    return [np.ascontiguousarray(core) for core in reversed_cores(cores)]


def _interpolated_sum(stacks: Sequence[Stack], error: float) -> Cores:
    """The sum as cores that all interpolate but the last, with its terms' own ranks never added."""
    sizes = [trailing_sizes(stack) for stack in stacks]
    # For each stack, the products of its cores so far at the pivots: (terms, pivots, rank).
    carried = [np.ones((len(stack[0]), 1, 1)) for stack in stacks]
    cores: Cores = []
    for k in range(len(stacks[0])):
        length = stacks[0][k].shape[2]
        blocks = [
            (carry @ stack[k].reshape(*stack[k].shape[:2], -1)).reshape(
                len(carry), -1, stack[k].shape[3]
            )
            for carry, stack in zip(carried, stacks)
        ]
        if k == len(stacks[0]) - 1:
            total = np.concatenate(blocks).sum(axis=0)
            return [*cores, total.reshape(-1, length, 1)]
        columns = [
            (block * own[k + 1][:, None]).transpose(1, 0, 2).reshape(block.shape[1], -1)
            for block, own in zip(blocks, sizes)
        ]
        weights, rows = skeleton(np.hstack(columns), error)
        cores.append(weights.reshape(-1, length, len(rows)))
        carried = [block[:, rows] for block in blocks]
    raise AssertionError("a train has at least one core")


def trailing_sizes(stack: Stack) -> list[Array]:
    """For each k, about the largest entry in each row of the product of the cores from k on.

    The arrays have the shape (terms, rank), so the first has the size of each term. They come from
    a greedy search, in which each row keeps the points at which it is largest and least.
    """
    count = len(stack[0])
    picked, sizes = np.ones((count, 1, 1)), [np.ones((count, 1))]
    for core in stack[::-1]:
        rank = core.shape[1]
        entries = (core.reshape(count, -1, core.shape[3]) @ picked).reshape(count, rank, -1)
        moduli = np.abs(entries)
        sizes.append(moduli.max(axis=2))
        points = moduli.argmax(axis=2)
        if rank > 1:
            points = np.hstack([points, entries.real.argmax(axis=2), entries.real.argmin(axis=2)])
        picked = np.take_along_axis(entries, points[:, None, :], axis=2)
    return sizes[::-1]


def extended_indices(indices: Array, rows: Array, length: int) -> Array:
    """The multi-indices of some rows, where each of `indices` is followed by `length` others."""
    earlier, last = np.divmod(rows, length)
    return np.column_stack([indices[earlier], last])
