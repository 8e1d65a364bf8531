"""Finding the structure in a matrix that makes its mode products cheaper.

Each search returns None if the matrix lacks that structure. All of them test for exact zeros and
exact symmetry, so using what they find changes only the rounding of a product.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix

# A band is cut into strips of rows. Short strips hold few zeros, and tall ones make efficient
# GEMMs. These three values are empirical.
_MIN_STRIP_HEIGHT = 12
_STRIP_HEIGHT_MULTIPLE = 4  # BLAS kernels work on several rows at once
_MAX_STRIP_FILL = 0.7  # strips that span more of the columns save too little over one GEMM
# Strips of scattered columns must copy them first, and so pay only when taller and emptier.
_SPARSE_STRIP_HEIGHT, _MAX_SPARSE_FILL = 24, 0.35


class Piece(NamedTuple):
    """A dense block of a matrix, which gives ``y[rows] = block @ x[columns]``."""

    rows: slice
    columns: slice | Array
    block: Array


def column_spans(matrix: Matrix) -> tuple[Array, Array]:
    """For each row of a dense or CSR matrix, the column of its first entry and one past its last.

    An empty row starts at the number of columns and stops at 0, so that it has no effect on the
    least start or the greatest stop of several rows.
    """
    rows, columns = matrix.shape
    if not sp.issparse(matrix):
        nonzero = matrix != 0
        has_entries = nonzero.any(axis=1)
        start = np.where(has_entries, nonzero.argmax(axis=1), columns)
        stop = np.where(has_entries, columns - nonzero[:, ::-1].argmax(axis=1), 0)
        return start, stop
    start, stop = np.full(rows, columns), np.zeros(rows, int)
    used_rows = np.flatnonzero(np.diff(matrix.indptr))
    if len(used_rows):
        first_entries = matrix.indptr[used_rows]
        start[used_rows] = np.minimum.reduceat(matrix.indices, first_entries)
        stop[used_rows] = np.maximum.reduceat(matrix.indices, first_entries) + 1
    return start, stop


def dense_block(matrix: Matrix, rows: slice, columns: slice) -> Array:
    """``matrix[rows, columns]`` of a dense or CSR matrix, as a contiguous array.

    The columns must include all the entries of those rows.
    """
    if not sp.issparse(matrix):
        return np.ascontiguousarray(matrix[rows, columns])
    # SciPy's slicing is too slow for the many small blocks of a band.
    shape = rows.stop - rows.start, columns.stop - columns.start
    block = np.zeros(shape, np.result_type(matrix.dtype, float))
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    row_of_entry = np.repeat(np.arange(len(block)), np.diff(pointers))
    block[row_of_entry, matrix.indices[entries] - columns.start] = matrix.data[entries]
    return block


def difference_step(matrix: Matrix) -> int | None:
    """The k for which a sparse matrix takes x to x[i] − x[i − k], as the Dirichlet basis does.

    Such a matrix has k more rows than columns, and x counts as zero beyond its ends.
    """
    rows, columns = matrix.shape
    step = rows - columns
    if not sp.issparse(matrix) or not 0 < step <= columns or matrix.nnz != 2 * columns:
        return None
    if (matrix.diagonal() == 1).all() and (matrix.diagonal(-step) == -1).all():
        return step
    return None


def band_pieces(matrix: Matrix) -> list[Piece] | None:
    """A banded matrix as strips of rows, each cut down to the columns that it uses."""
    rows, columns = matrix.shape
    start, stop = column_spans(matrix)
    # A strip is wider than the band by its height, so at this height it is two thirds full.
    half_band = int(np.median(stop - start)) // 2
    height = max(_MIN_STRIP_HEIGHT, half_band - half_band % _STRIP_HEIGHT_MULTIPLE)
    tops = np.arange(0, rows, height)
    rights = np.maximum.reduceat(stop, tops)
    lefts = np.minimum(np.minimum.reduceat(start, tops), rights)  # an empty strip has no columns
    if np.mean(rights - lefts) > _MAX_STRIP_FILL * columns:
        return None
    pieces = []
    for top, left, right in zip(tops.tolist(), lefts.tolist(), rights.tolist()):
        down, across = slice(top, min(top + height, rows)), slice(left, right)
        pieces.append(Piece(down, across, dense_block(matrix, down, across)))
    return pieces


def sparse_pieces(matrix: Array) -> list[Piece] | None:
    """A matrix with scattered zeros as strips of rows, each with a list of the columns it uses."""
    tops = np.arange(0, len(matrix), _SPARSE_STRIP_HEIGHT)
    is_used = np.logical_or.reduceat(matrix != 0, tops)
    if is_used.mean() > _MAX_SPARSE_FILL:
        return None
    pieces = []
    for top, columns in zip(tops.tolist(), map(np.flatnonzero, is_used)):
        rows = slice(top, min(top + _SPARSE_STRIP_HEIGHT, len(matrix)))
        pieces.append(Piece(rows, columns, np.ascontiguousarray(matrix[rows, columns])))
    return pieces


def parity_pieces(matrix: Array) -> list[Piece] | None:
    """The two half-size blocks of a matrix that does not couple even modes with odd ones.

    On either side the modes may alternate, or be sorted with the even ones first.
    """
    for even_rows, odd_rows in _parity_splits(matrix.shape[0]):
        for even_columns, odd_columns in _parity_splits(matrix.shape[1]):
            if matrix[even_rows, odd_columns].any() or matrix[odd_rows, even_columns].any():
                continue
            return [
                Piece(rows, columns, np.ascontiguousarray(matrix[rows, columns]))
                for rows, columns in ((even_rows, even_columns), (odd_rows, odd_columns))
            ]
    return None


def _parity_splits(size: int) -> list[tuple[slice, slice]]:
    """Where the even and the odd modes lie if they alternate, and if they are sorted."""
    half = (size + 1) // 2
    return [(slice(0, None, 2), slice(1, None, 2)), (slice(half), slice(half, size))]


def mirror_pieces(matrix: Array) -> list[Piece] | None:
    """The two half-size blocks of a matrix whose rows are symmetric or skew by their parity.

    The transform from values at symmetric points to Chebyshev coefficients is one. The blocks act
    on *folded* input: the sums of mirrored entries, followed by their differences.
    """
    size = matrix.shape[1]
    half = (size + 1) // 2
    splits = _parity_splits(len(matrix))
    for symmetric_rows, skew_rows in [*splits, *(split[::-1] for split in splits)]:
        symmetric, skew = matrix[symmetric_rows], matrix[skew_rows]
        if np.array_equal(symmetric, symmetric[:, ::-1]) and np.array_equal(skew, -skew[:, ::-1]):
            return [
                Piece(symmetric_rows, slice(half), symmetric[:, :half].copy()),
                Piece(skew_rows, slice(half, size), skew[:, : size - half].copy()),
            ]
    return None


def transposed_pieces(pieces: list[Piece]) -> list[Piece]:
    """The pieces of a matrix's transpose, from its own."""
    transposed = []
    for rows, columns, block in pieces:
        assert isinstance(columns, slice), "scattered columns cannot become rows"
        transposed.append(Piece(columns, rows, np.ascontiguousarray(block.T)))
    return transposed
