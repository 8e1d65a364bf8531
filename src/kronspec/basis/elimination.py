"""Elimination of any boundary rows: a banded basis of their null space, and right inverses."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._types import Array, Matrix
from .ultraspherical import conversion

# Rows of unit size with a singular value below this are dependent, but for rounding.
_RANK_TOLERANCE = 1e-11
# A banded column whose last entry is below this, relatively, is too near the span of the others.
_WEAK_ENTRY = 1e-2
# Rows of unit size that agree to this are mirror images, computed with different roundings.
_MIRROR_TOLERANCE = 1e-14


def endpoint_row(size: int, order: int, side: int) -> Array:
    """The derivatives of T_0 … T_{size-1} of one order at x = side, which is -1 or 1."""
    j = np.arange(size, dtype=float)
    row = np.ones(size)
    for k in range(order):
        row *= (j**2 - k**2) / (2 * k + 1)
    return row * float(side) ** (j + order)


class Elimination:
    """The solutions of rows @ u = g, which are u = basis @ v + lift @ g for any v.

    The rows have the shape (conditions, size). Raises `numpy.linalg.LinAlgError` if they are
    dependent.
    """

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        count, size = rows.shape
        # Twice the least number of columns: the first few alone are singular for Neumann rows.
        self._leading = rows[:, : 2 * count]
        if count and np.linalg.matrix_rank(_unit_rows(self._leading)[0], _RANK_TOLERANCE) < count:
            raise np.linalg.LinAlgError("the boundary rows are dependent")
        self._used, parts = size, [rows]
        if count and (parities := _split_by_parity(rows)) is not None:
            even, odd = parities
            surplus = (even.shape[1] - len(even)) - (odd.shape[1] - len(odd))
            # The equations alternate in parity from even, and the unknowns must do the same.
            # Periodic conditions of odd order break this at even degrees, and lose the top mode.
            self._used = size if surplus in (0, 1) else size - 1
            parts = [even[:, : (self._used + 1) // 2], odd[:, : self._used // 2]]
        self.basis = _interleaved([_null_basis(part) for part in parts], size)

    @cached_property
    def lift(self) -> Array:
        """A right inverse of the rows, made of the lowest polynomials."""
        lift = np.zeros(self._rows.T.shape, self._rows.dtype)
        if len(self._rows):
            leading, scale = _unit_rows(self._leading)
            lift[: leading.shape[1]] = np.linalg.pinv(leading) / scale.T
        return lift

    @cached_property
    def edge_lift(self) -> Array:
        """A right inverse made of the highest ultraspherical polynomials.

        The truncated equations do not see those, and they are small away from the ends.
        """
        return _high_degree_inverse(self._rows, self._used) if len(self._rows) else self.lift


class _Entries(NamedTuple):
    """The nonzero entries of a matrix with `width` columns."""

    rows: Array
    columns: Array
    values: Array
    width: int


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The rows divided by their largest entries, and those divisors."""
    scale = np.abs(matrix).max(axis=-1, keepdims=True)
    scale[scale == 0] = 1
    return matrix / scale, scale


def _high_degree_inverse(rows: Array, used: int) -> Array:
    """A right inverse made of the highest ultraspherical polynomials of degree below `used`."""
    count, size = rows.shape
    convert = conversion(used, 0, count)
    bands = np.zeros((2 * count + 1, used))
    for offset in range(0, min(2 * count + 1, used), 2):
        bands[2 * count - offset, offset:] = convert.diagonal(offset)
    highest = np.zeros((size, count))
    highest[:used] = scipy.linalg.solve_banded(
        (0, 2 * count), bands, np.eye(used, count, count - used)
    )
    highest = np.linalg.qr(highest)[0]
    ends, scale = _unit_rows(rows @ highest)
    return highest @ np.linalg.pinv(ends) / scale.T


def _split_by_parity(rows: Array) -> tuple[Array, Array] | None:
    """Rows on the even and on the odd coefficients that say the same as `rows`, if any do."""
    parts = []
    for part in (rows[:, 0::2], rows[:, 1::2]):
        # Mirrored conditions give parts that are equal up to a factor.
        distinct: list[Array] = []
        for row in _unit_rows(part)[0]:
            if row.any() and not any(
                (np.abs(row - sign * other) <= _MIRROR_TOLERANCE * np.abs(other)).all()
                for other in distinct
                for sign in (1, -1)
            ):
                distinct.append(row)
        parts.append(np.reshape(distinct, (len(distinct), part.shape[1])))
    return (parts[0], parts[1]) if len(parts[0]) + len(parts[1]) == len(rows) else None


def _null_basis(rows: Array) -> _Entries:
    """A basis of the null space, whose column j combines T_j … T_{j+len(rows)} where it can."""
    count, size = rows.shape
    columns = np.arange(max(size - count, 0))
    if count == 0 or len(columns) == 0:
        return _Entries(columns, columns, np.ones(len(columns)), len(columns))
    degrees = columns[:, None] + np.arange(count + 1)
    windows = _unit_rows(rows[:, degrees].transpose(1, 0, 2))[0]
    if count == 1:
        vectors = windows[:, 0, ::-1] * [1, -1]
    else:
        vectors = np.linalg.svd(windows)[2][:, -1].conj()
    vectors = _unit_rows(vectors)[0] * np.where(vectors[:, :1].real < 0, -1, 1)

    # A column is independent of the earlier ones through its last entry. Up to the last column
    # where that is weak, a dense orthonormal block takes over.
    weak = np.flatnonzero(np.abs(vectors[:, -1]) < _WEAK_ENTRY)
    dense = int(weak[-1]) + 1 if len(weak) else 0
    vectors[:dense] = 0
    banded = vectors.nonzero()
    entries = [degrees[banded], banded[0], vectors[banded]]
    if dense:
        block = _dense_null_basis(rows[:, : dense + count])
        places = block.nonzero()
        entries = [np.concatenate(pair) for pair in zip(entries, (*places, block[places]))]
    return _Entries(entries[0], entries[1], entries[2], len(columns))


def _dense_null_basis(rows: Array) -> Array:
    """A basis of the null space by QR.

    Polynomials that the rows ignore, such as the constant, stay columns of their own.
    """
    count, size = rows.shape
    free = int(np.argmax(rows.any(axis=0)))
    leading = _unit_rows(rows[:, free:])[0]
    # Near Neumann conditions, the one vector is a constant plus tiny entries that must be exact.
    weights = _unit_rows(leading.T)[1] if leading.shape[1] == count + 1 else np.ones((1, 1))
    rest = np.linalg.qr(leading.T.conj() / weights, mode="complete")[0][:, count:] / weights
    rest /= np.linalg.norm(rest, axis=0)
    basis = np.eye(size, size - count, dtype=rows.dtype)
    basis[free:, free:] = rest
    return basis


def _interleaved(parts: Sequence[_Entries], size: int) -> Matrix:
    """One basis from a single part, or from the even and the odd one with alternating columns."""
    rows = np.concatenate([len(parts) * part.rows + k for k, part in enumerate(parts)])
    columns = np.concatenate([len(parts) * part.columns + k for k, part in enumerate(parts)])
    values = np.concatenate([part.values for part in parts])
    order = np.lexsort((columns, rows))
    pointers = np.searchsorted(rows[order], np.arange(size + 1))
    shape = size, sum(part.width for part in parts)
    return sp.csr_matrix((values[order], columns[order], pointers), shape=shape)
