"""A sparse matrix on a grid, sorted by the offsets of its entries.

An entry's offset is its column's grid point less its row's, modulo the grid's shape. A plane of an
axis is all the points with one coordinate along that axis.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Comm, Shape
from ...basis.complex_parts import by_parts
from ...errors import ProblemError
from ...parallel.collective import collective_errors
from ...parallel.messages import allgather, global_sum
from ...parallel.slabs import cache_chunks

Offset = tuple[int, ...]

# A sum of a row's entries below this share of its diagonal is rounding error: some fifty roundings.
NEGLIGIBLE = 1e-14
# Each offset costs a vector. This admits a box stencil of 11³ points, and stops a matrix in the
# wrong ordering, which may have an offset for every point.
_MOST_OFFSETS = 1500
_TABLE_SIZE = 2**16  # a power of two, far above _MOST_OFFSETS so that collisions are rare
_KEY_PADDING = 13  # keeps the strides of keys clear of powers of two, whose hashes collide
_TYPICAL_ROW_LENGTH = 32  # about that of a 27-point stencil; only the size of chunks depends on it


class Stencil:
    """This process's rows of a matrix on a grid, summed by the offsets of their entries.

    Construction is collective. Arrays have one value for each local row.

    Parameters
    ----------
    csr : (pointers, indices, entries)
        The local rows. The entries are real on all processes, or complex on all.
    points, columns : sequence of arrays
        For each axis, the coordinates of the rows, and of the columns that `indices` count.

    Attributes
    ----------
    diagonal : array
    is_fixed : array of bool
        The rows with only a diagonal entry, which hold Dirichlet values.
    steps : list of dict
        For each axis and nonzero step, the sum of the entries whose offset has that step.
    diagonal_neighbours : array
        The sum of the entries whose offset steps along two axes, once for each such pair of axes.
    """

    def __init__(
        self,
        shape: Shape,
        csr: Sequence[Array],
        points: Sequence[Array],
        columns: Sequence[Array],
        comm: Comm,
    ) -> None:
        self.shape, self.points, self.comm = shape, points, comm
        with collective_errors(comm):
            local_entries = _entries_by_offset(shape, csr, points, columns)
        # All processes need the same offsets in the same order, for their collective sums.
        centre = (0,) * len(shape)
        offsets = {offset for part in allgather(comm, list(local_entries)) for offset in part}
        zeros = np.zeros(len(points[0]), csr[2].dtype)
        neighbours = {o: local_entries.get(o, zeros) for o in sorted(offsets - {centre})}

        self.diagonal = local_entries.get(centre, zeros)
        # A huge diagonal entry, as a penalty, fixes a value just as well.
        coupling = sum(map(np.abs, neighbours.values()), zeros.real)
        self.is_fixed = coupling <= NEGLIGIBLE * np.abs(self.diagonal)
        self.steps = [_sums_by_step(neighbours, axis) for axis in range(len(shape))]
        self.diagonal_neighbours = np.zeros_like(zeros)
        for offset, entries in neighbours.items():
            if axis_pairs := math.comb(np.count_nonzero(offset), 2):
                self.diagonal_neighbours += axis_pairs * entries

    def plane_sums(self, axis: int, values: Array) -> Array:
        """Return the sum of the rows' values over each plane of an axis. Collective."""

        def local_sums(part: Array) -> Array:
            sums = np.bincount(self.points[axis], part, self.shape[axis])
            return sums.astype(float)  # without rows they are integers

        return global_sum(self.comm, by_parts(local_sums, values))


class PlaneAverager:
    """Weighted means of the rows' values over the planes of a grid. All of it is collective."""

    def __init__(self, stencil: Stencil, weights: Array) -> None:
        self._stencil, self._weights = stencil, weights
        totals = [stencil.plane_sums(axis, weights) for axis in range(len(stencil.shape))]
        self._totals = [np.where(total != 0, total, 1) for total in totals]

    def means(self, axis: int, values: Array) -> Array:
        """Return the mean over each plane of an axis, or zero for a plane with no weight."""
        return self._stencil.plane_sums(axis, self._weights * values) / self._totals[axis]


def _sums_by_step(neighbours: dict[Offset, Array], axis: int) -> dict[int, Array]:
    """Return, for each nonzero step along an axis, the sum of the entries that take it."""
    sums: dict[int, Array] = {}
    for offset, entries in neighbours.items():
        if step := offset[axis]:
            sums[step] = sums[step] + entries if step in sums else entries
    return sums


def _entries_by_offset(
    shape: Shape, csr: Sequence[Array], points: Sequence[Array], columns: Sequence[Array]
) -> dict[Offset, Array]:
    """Return, for each offset that occurs, the entry that each row has there."""
    pointers, indices, entries = csr
    if not np.isfinite(entries.sum()):
        raise ProblemError("the matrix has entries that are not finite")
    table = _OffsetTable(shape)
    row_keys, column_keys = table.row_keys(points), table.column_keys(columns)
    by_number: list[Array] = []
    for rows in cache_chunks(len(row_keys), _TYPICAL_ROW_LENGTH):
        row_bounds = pointers[rows.start : rows.stop + 1]
        span = slice(row_bounds[0], row_bounds[-1])
        keys = column_keys.take(indices[span])
        keys -= np.repeat(row_keys[rows], np.diff(row_bounds))
        numbers = table.look_up(keys)
        while len(by_number) < len(table.numbers):
            by_number.append(np.zeros(len(row_keys), entries.dtype))
        # With the offsets' numbers as column indices, each column is one offset's entries.
        chunk_shape = len(row_bounds) - 1, max(len(by_number), 1)
        chunk = sp.csr_matrix((entries[span], numbers, row_bounds - row_bounds[0]), chunk_shape)
        for whole, part in zip(by_number, chunk.toarray().T):
            whole[rows] = part
    return dict(zip(table.numbers, by_number))


class _OffsetTable:
    """A numbering of offsets in the order of their appearance.

    An entry's key is its column's key less its row's. That is the flat index of
    column − row + shape on a grid of over twice the size, and so tells the offset. Keys are hashed,
    since sorting all the entries would dominate the set-up.
    """

    def __init__(self, shape: Shape) -> None:
        self.numbers: dict[Offset, int] = {}
        self._shape = shape
        self._key_shape = [2 * n + _KEY_PADDING for n in shape]
        self._stored_keys = np.full(_TABLE_SIZE, -1)
        self._stored_numbers = np.zeros(_TABLE_SIZE, np.int32)

    def column_keys(self, coordinates: Sequence[Array]) -> Array:
        return np.ravel_multi_index(tuple(coordinates), self._key_shape)

    def row_keys(self, coordinates: Sequence[Array]) -> Array:
        return self.column_keys(coordinates) - np.ravel_multi_index(self._shape, self._key_shape)

    def look_up(self, keys: Array) -> Array:
        """Return the number of each key's offset, numbering those that are new."""
        hashes = _hash(keys)
        numbers = self._stored_numbers.take(hashes)
        missed = np.flatnonzero(self._stored_keys.take(hashes) != keys)
        if len(missed):
            new_keys, which = np.unique(keys[missed], return_inverse=True)
            numbers[missed] = self._store(new_keys)[which]
        return numbers

    def _store(self, keys: Array) -> Array:
        """Enter distinct keys, in place of any that collide, and return their offsets' numbers."""
        offsets = np.transpose(np.unravel_index(keys, self._key_shape)) % self._shape
        numbers = np.array(
            [self.numbers.setdefault(tuple(o), len(self.numbers)) for o in offsets.tolist()]
        )
        if len(self.numbers) > _MOST_OFFSETS:
            raise ProblemError(
                "the matrix is no stencil on this grid: LaplaceLikePC needs each row to "
                "couple near neighbours, so check the grid's shape and ordering"
            )
        self._stored_keys[_hash(keys)] = keys
        self._stored_numbers[_hash(keys)] = numbers
        return numbers


def _hash(keys: Array) -> Array:
    return keys & (_TABLE_SIZE - 1)
