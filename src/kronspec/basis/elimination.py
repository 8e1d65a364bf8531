"""Elimination of any boundary rows: a banded basis of their null space, and right inverses."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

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


@dataclass(frozen=True)
class Elimination:
    """The solutions of rows @ u = g, which are u = basis @ v + lift @ g for any v.

    `edge_lift` is a second right inverse of the rows. It is made of the highest ultraspherical
    polynomials, which the truncated equations do not see and which are small away from the ends.
    """

    basis: Matrix
    lift: Array
    edge_lift: Array


def eliminate(rows: Array) -> Elimination:
    """The null space and the right inverses of boundary rows, of shape (conditions, size).

    Raises `numpy.linalg.LinAlgError` if the rows are dependent.
    """
    count, size = rows.shape
    if count == 0:
        return Elimination(sp.identity(size, format="csr"), rows.T, rows.T)
    lift = _low_degree_inverse(rows)
    parities = _split_by_parity(rows)
    if parities is None:
        basis, used = _null_basis(rows), size
    else:
        even, odd = parities
        surplus = (even.shape[1] - len(even)) - (odd.shape[1] - len(odd))
        # The equations alternate in parity from even, and the unknowns must do the same.
        # Periodic conditions of odd order break this at even degrees, and lose the top mode.
        used = size if surplus in (0, 1) else size - 1
        basis = _interleaved(
            _null_basis(even[:, : (used + 1) // 2]), _null_basis(odd[:, : used // 2]), size
        )
    return Elimination(basis, lift, _high_degree_inverse(rows, used))


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The rows divided by their largest entries, and those divisors."""
    scale = np.abs(matrix).max(axis=-1, keepdims=True)
    scale[scale == 0] = 1
    return matrix / scale, scale


def _low_degree_inverse(rows: Array) -> Array:
    """A right inverse of the rows, made of the lowest polynomials."""
    count, size = rows.shape
    # Twice the least number of columns: the first few alone are singular for Neumann rows.
    leading, scale = _unit_rows(rows[:, : 2 * count])
    if np.linalg.matrix_rank(leading, _RANK_TOLERANCE) < count:
        raise np.linalg.LinAlgError("the boundary rows are dependent")
    lift = np.zeros((size, count), rows.dtype)
    lift[: leading.shape[1]] = np.linalg.pinv(leading) / scale.T
    return lift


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
                np.allclose(row, sign * other, rtol=_MIRROR_TOLERANCE, atol=0)
                for other in distinct
                for sign in (1, -1)
            ):
                distinct.append(row)
        parts.append(np.reshape(distinct, (len(distinct), part.shape[1])))
    return (parts[0], parts[1]) if len(parts[0]) + len(parts[1]) == len(rows) else None


def _null_basis(rows: Array) -> Matrix:
    """A basis of the null space, whose column j combines T_j … T_{j+len(rows)} where it can."""
    count, size = rows.shape
    columns = size - count
    if count == 0 or columns <= 0:
        return sp.eye(size, max(columns, 0), format="csr")
    windows = _unit_rows(sliding_window_view(rows, count + 1, axis=1).transpose(1, 0, 2))[0]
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
    basis = sp.dia_matrix((vectors.T, -np.arange(count + 1)), shape=(size, columns)).tocsr()
    if dense:
        block = sp.csr_matrix(_dense_null_basis(rows[:, : dense + count]))
        block.resize(size, columns)
        basis = basis + block
    return basis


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


def _interleaved(even: Matrix, odd: Matrix, size: int) -> Matrix:
    """One basis from those of the even and of the odd coefficients, with alternating columns."""
    even, odd = even.tocoo(), odd.tocoo()
    rows = np.concatenate([2 * even.row, 2 * odd.row + 1])
    columns = np.concatenate([2 * even.col, 2 * odd.col + 1])
    entries = np.concatenate([even.data, odd.data])
    return sp.csr_matrix((entries, (rows, columns)), shape=(size, even.shape[1] + odd.shape[1]))
