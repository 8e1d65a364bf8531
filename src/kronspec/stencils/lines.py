"""A sample of a matrix on a grid: its rows along some lines of the grid.

A *plane* of an axis is all the points with one coordinate along it. The lines run through the
points of a coarse *lattice*, along each axis. An entry's *step* along an axis is its column's
coordinate less its row's, modulo the axis's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array, Shape
from ..errors import ProblemError

Entries = tuple[Array, Array, Array]  # rising row numbers, columns as [axis, entry], and values

# The lattice's planes on each axis, by the number of axes: enough lines for a median to outvote
# those that meet a hole, and a hundredth of a large grid's rows.
_LATTICE_WIDTHS = {1: 1, 2: 9, 3: 5}
_NARROWEST_LATTICE = 3
# Each step costs an array. This admits dense axes, and stops a matrix in the wrong ordering.
_MOST_STEPS = 1500


@dataclass
class Lines:
    """The rows on the lines along one axis, as arrays [line, plane] or [line, plane, step].

    Attributes
    ----------
    positions : array
        [axis, line]: the coordinates of each line's first point.
    steps : array
        The steps along the lines that occur, starting with 0.
    total : array
        The sum of the entries with that step, whatever their steps along the other axes.
    inline : array
        The entry whose column is on the line itself.
    across : dict
        For each other axis, the sum of those entries of `total` that step along it too.
    is_usable : array of bool
        Whether the row tells of the operator, and not of a fixed point.
    """

    axis: int
    positions: Array
    steps: Array
    total: Array
    inline: Array
    across: dict[int, Array]
    is_usable: Array

    def matrix(self, values: Array) -> sp.csr_matrix:
        """Return the axis's matrix whose rows have values[plane, step]."""
        size = len(values)
        rows = np.repeat(np.arange(size), len(self.steps))
        columns = (rows + np.tile(self.steps, size)) % size
        matrix = sp.csr_matrix((values.ravel(), (rows, columns)), (size, size))
        matrix.eliminate_zeros()
        return matrix

    def mirrored(self) -> tuple[Array, Array, Array]:
        """Return the `inline` entries between usable rows, their mirror images, and their scale.

        That is the size of the two rows, since an entry may be what a cancellation has left.
        """
        size = self.is_usable.shape[1]
        planes = (np.arange(size)[:, None] + self.steps) % size
        number_of_step = np.full(size, -1)
        number_of_step[self.steps] = np.arange(len(self.steps))
        back = number_of_step[-self.steps % size]
        images = np.where(back >= 0, self.inline[:, planes, back], 0)
        roots = np.sqrt(np.abs(self.inline).sum(axis=2))
        scales = roots[:, :, None] * roots[:, planes]
        is_pair = self.is_usable[:, :, None] & self.is_usable[:, planes]
        return self.inline[is_pair], images[is_pair], scales[is_pair]


def choose_lattice(is_free: Sequence[Array]) -> list[Array]:
    """Return the lattice's planes on each axis: evenly spread, and clear of the faces."""
    width = _LATTICE_WIDTHS.get(sum(free.sum() > 1 for free in is_free), _NARROWEST_LATTICE)
    lattice = []
    for planes in map(np.flatnonzero, is_free):
        inner = planes[1:-1] if len(planes) > 2 else planes
        lattice.append(np.unique(inner[(2 * np.arange(width) + 1) * len(inner) // (2 * width)]))
    return lattice


def line_points(shape: Shape, lattice: Sequence[Array], axis: int) -> Array:
    """Return the coordinates of the points on the lines along an axis: [axis, line, plane]."""
    planes = [np.arange(n) if k == axis else lattice[k] for k, n in enumerate(shape)]
    points = np.array(np.meshgrid(*planes, indexing="ij"))
    return np.moveaxis(points, axis + 1, -1).reshape(len(shape), -1, shape[axis])


def periodic_distance(one: Any, other: Any, size: Any) -> Array:
    """Return the distance between planes of an axis, the short way round."""
    steps = (one - other) % size
    return np.minimum(steps, size - steps)


def sample_lines(
    points: Sequence[Array],
    entries: Entries,
    is_free: Sequence[Array],
    is_fixed: Array,
    pins: Array,
) -> list[Lines]:
    """Return the lines along each axis, without their entries on planes that are not free.

    The rows are those of each axis's `line_points` in turn, and `is_fixed` has a flag for each.
    Those next to `pins` [axis, point] may have lost an entry, and are not usable.
    """
    rows, columns, values = entries
    flat = np.hstack([along_axis.reshape(len(points), -1) for along_axis in points])
    is_usable, shape = ~is_fixed, np.array([[len(free)] for free in is_free])
    if pins.size:
        distances = periodic_distance(columns, flat[:, rows], shape)[:, values != 0]
        reaches = distances.max(axis=1, keepdims=True, initial=0)
        is_star = np.count_nonzero(distances, axis=0).max(initial=0) <= 1
        for pin in pins.T:
            distances = periodic_distance(flat, pin[:, None], shape)
            is_aside = is_star & (np.count_nonzero(distances, axis=0) > 1)
            is_usable &= (distances > reaches).any(axis=0) | is_aside
    sample, start = [], 0
    for axis, on_lines in enumerate(points):
        stop = start + on_lines[0].size
        span = slice(*np.searchsorted(rows, [start, stop]))
        part = rows[span] - start, columns[:, span], values[span]
        usable = is_usable[start:stop].reshape(on_lines.shape[1:])
        sample.append(_sort_entries(axis, on_lines, part, is_free, usable))
        start = stop
    return sample


def _sort_entries(
    axis: int, points: Array, entries: Entries, is_free: Sequence[Array], is_usable: Array
) -> Lines:
    rows, columns, values = entries
    is_kept = np.all([free[along] for free, along in zip(is_free, columns)], axis=0) & (values != 0)
    rows, values = rows[is_kept], values[is_kept]
    offsets = columns[:, is_kept] - points.reshape(len(points), -1)[:, rows]
    steps, numbers = np.unique(np.append(offsets[axis] % points.shape[2], 0), return_inverse=True)
    if len(steps) > _MOST_STEPS:
        raise ProblemError(
            "the matrix is no stencil on this grid: LaplaceLikePC needs each row to "
            "couple near neighbours, so check the grid's shape and ordering"
        )
    bins = rows * len(steps) + numbers[:-1]

    def summed(is_chosen: Array) -> Array:
        sums = np.zeros(is_usable.size * len(steps), values.dtype)
        np.add.at(sums, bins[is_chosen], values[is_chosen])
        return sums.reshape(*is_usable.shape, -1)

    others = [k for k in range(len(points)) if k != axis]
    total, inline = summed(np.ones(len(bins), bool)), summed(~offsets[others].any(axis=0))
    across = {k: summed(offsets[k] != 0) for k in others}
    return Lines(axis, points[:, :, 0], steps, total, inline, across, is_usable)
