"""The banded matrices of the ultraspherical method, on [-1, 1].

Basis 0 is Chebyshev's T, and basis λ > 0 is Gegenbauer's C^(λ).
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._types import Array, Matrix

# Clenshaw's recurrence takes the square of a series's length for each column, and is the faster
# one only below this length.
_WIDE_SERIES = 64


def _from_diagonals(bands: Array, offsets: Array) -> Matrix:
    """The square CSR matrix with `bands`, by columns, on the diagonals at ascending offsets ≥ 0.

    SciPy's way, through its format of diagonals, takes several times as long.
    """
    size = bands.shape[1]
    columns = np.arange(size, dtype=np.int32)[:, None] + offsets.astype(np.int32)
    entries = bands[np.arange(len(bands)), np.minimum(columns, size - 1)]
    is_stored = (columns < size) & (entries != 0)
    pointers = np.zeros(size + 1, np.int32)
    np.cumsum(is_stored.sum(axis=1), out=pointers[1:])
    return sp.csr_matrix((entries[is_stored], columns[is_stored], pointers), shape=(size, size))


def differentiation(size: int, order: int) -> Matrix:
    """The matrix of d^order/dx^order, from basis 0 to basis `order`."""
    if order == 0:
        return sp.identity(size, format="csr")
    entries = 2.0 ** (order - 1) * math.factorial(order - 1) * np.arange(size)
    return _from_diagonals(entries[None], np.array([order]))


def conversion(size: int, source: int, target: int) -> Matrix:
    """The matrix of the change from basis `source` up to basis `target`."""
    bands = np.zeros((target - source + 1, size))  # row k is superdiagonal 2k, by columns
    bands[0] = 1
    rows = np.arange(size) - 2 * np.arange(len(bands))[:, None]
    for basis in range(source, target):
        weight = basis / (basis + np.maximum(rows, 0)) if basis else np.where(rows == 0, 1, 0.5)
        bands *= weight
        bands[1:] -= bands[:-1].copy()
        bands[rows < 0] = 0
    return _from_diagonals(bands, 2 * np.arange(len(bands)))


def multiplication(series: Array, columns: int, basis: int) -> Matrix:
    """The matrix of multiplication by a Chebyshev series, with all the rows of the product."""
    width = len(series) - 1
    size = columns + width
    k = np.arange(size, dtype=float)
    if basis:
        lower, upper = (k + 1) / (2 * (k + basis)), (k + 2 * basis - 1) / (2 * (k + basis))
    else:
        lower, upper = np.where(k == 0, 1, 0.5), np.full(size, 0.5)

    if width < _WIDE_SERIES:
        bands = _bands_by_clenshaw(series, lower, upper)[:, :columns]
    else:
        bands = _bands_by_columns(conversion(width + 1, 0, basis) @ series, lower, upper, columns)
    return sp.dia_matrix((bands, np.arange(-width, width + 1)), shape=(size, columns)).tocsr()


def _bands_by_clenshaw(series: Array, lower: Array, upper: Array) -> Array:
    """The diagonals, by columns, of a series in the matrix of x, which has these two diagonals."""
    width = len(series) - 1
    centre = width + 1
    current, previous = np.zeros((2, 2 * centre + 1, len(lower)))
    for j in range(width, -1, -1):
        first, last = centre - (width - j), centre + (width - j) + 1
        twice = 2.0 if j else 1.0
        active = previous[first:last]
        active *= -1
        active[:, 1:] += current[first - 1 : last - 1, :-1] * (twice * upper[1:])
        active[:, :-1] += current[first + 1 : last + 1, 1:] * (twice * lower[:-1])
        previous[centre] += series[j]
        current, previous = previous, current
    return current[1:-1]


def _bands_by_columns(first: Array, lower: Array, upper: Array, columns: int) -> Array:
    """The same diagonals from the first column, since the columns obey the basis's recurrence."""
    width = len(first) - 1
    bands = np.zeros((columns, 2 * width + 1))
    # Entry i of column j is in row j − width + i. Rows above the matrix stay zero.
    below, above = (np.concatenate([np.zeros(width), diagonal]) for diagonal in (lower, upper))
    above[width] = 0
    bands[0, width:] = first
    for j in range(columns - 1):
        rows, column, following = slice(j, j + 2 * width + 1), bands[j], bands[j + 1]
        following[:] = below[rows] * column
        following[:-2] += (above[rows] * column)[2:]
        if j:
            following[:-2] -= upper[j] * bands[j - 1, 2:]
        following /= lower[j]
    return bands.T[::-1]


def term(size: int, order: int, basis: int, series: Array | None = None) -> Matrix:
    """The matrix of u ↦ c u^(order) from basis 0 to `basis`, for a Chebyshev series c or 1.

    The product is interpolated at the `size` Chebyshev points, as the source is. The two
    aliasing errors then cancel, and a polynomial solution is exact for any coefficient.
    """
    matrix = differentiation(size, order)
    if series is not None:
        matrix = _aliased(multiplication(series, size, order) @ matrix, order)
    return conversion(size, order, basis) @ matrix if basis > order else matrix


def _aliased(product: Matrix, basis: int) -> Matrix:
    """A tall matrix made square: its last rows are folded back in, as sampling aliases them."""
    length, size = product.shape
    excess = length - size
    if excess == 0:
        return product
    convert = conversion(length, 0, basis)
    first = max(size - excess, 0)
    tail = scipy.linalg.solve_triangular(
        convert[size:, size:].toarray(), product[size:, first:].toarray()
    )
    # At the roots of T_size, T_{size+j} equals -T_{size-j}.
    j = np.arange(1, excess)
    mirror = sp.csr_matrix((np.ones(len(j)), (size - j, j)), shape=(size, excess))
    fold = convert[:size, size:] + convert[:size, :size] @ mirror
    placed = sp.hstack([sp.csr_matrix((excess, first)), sp.csr_matrix(tail)], format="csr")
    return product[:size] - fold @ placed
