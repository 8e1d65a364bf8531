"""Mode products on one process, as GEMMs that skip a matrix's zeros and use its symmetries.

The mode product along an axis multiplies every fibre along that axis by a matrix. The kernels
view the tensor as *fibres* of shape (before, n, after), with that axis in the middle.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix
from .matrix_structure import (
    Piece,
    band_pieces,
    difference_step,
    mirror_pieces,
    parity_pieces,
    sparse_pieces,
    transposed_pieces,
)

# Up to this many rows and columns, one dense GEMM beats any use of structure. Empirical.
_SMALL_SIZE = 48
# A band that is wider than the first may be mostly zeros, which is looked into below the second.
_WIDE_BAND, _LONG = 64, 2048


def unfolding(tensor: Array, axis: int) -> Array:
    """The matrix whose columns are the fibres along `axis`."""
    order = axis, *range(axis), *range(axis + 1, tensor.ndim)
    return tensor.transpose(order).reshape(tensor.shape[axis], -1)


def mode_product(tensor: Array, matrix: Matrix, axis: int) -> Array:
    """The tensor with every fibre along `axis` multiplied by a dense or sparse matrix.

    This needs no preparation. For a large tensor or repeated products, `PreparedMatrix` is faster.
    """
    shape = tensor.shape
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    fibres = tensor.reshape(before, shape[axis], after)
    if is_small(matrix):
        matrix = dense(matrix)
    if sp.issparse(matrix):
        columns = matrix @ fibres.swapaxes(0, 1).reshape(shape[axis], before * after)
        product = columns.reshape(len(columns), before, after).swapaxes(0, 1)
    elif after == 1:
        product = fibres[:, :, 0] @ matrix.T  # one GEMM, and not a GEMV for each fibre
    else:
        product = matrix @ fibres
    return product.reshape(*shape[:axis], matrix.shape[0], *shape[axis + 1 :])


def core_products(core: Array, matrices: Sequence[Array | None]) -> Array:
    """The mode products of an array with a dense matrix, or None, for each axis.

    Those that shrink the array most go first, which keeps the intermediate arrays small.
    """
    by_axis = {axis: matrix for axis, matrix in enumerate(matrices) if matrix is not None}

    def growth(axis: int) -> float:
        rows, columns = by_axis[axis].shape
        return rows / max(columns, 1)  # an empty slab has no columns

    for axis in sorted(by_axis, key=growth):
        core = mode_product(core, by_axis[axis], axis)
    return core


def is_small(matrix: Matrix) -> bool:
    """Whether a matrix is best applied as one dense GEMM, whatever its structure."""
    return max(matrix.shape) <= _SMALL_SIZE


def dense(matrix: Matrix) -> Array:
    """A dense or sparse matrix as a NumPy array. A dense one is not copied."""
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


class PreparedMatrix:
    """A dense or CSR matrix that is prepared for many mode products.

    Its structure is found once, and it is kept as the dense pieces that hold its entries.

    Attributes
    ----------
    shape : tuple of int
        The shape of the matrix.
    dtype : dtype
        Its scalar type, in at least double precision. A product has the common type of this and
        the tensor's, which an `out` must be able to hold.
    folds : bool
        Whether the pieces act on the sums and differences of mirrored entries of a fibre.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.shape = matrix.shape
        self.dtype = np.result_type(matrix.dtype, float)
        self.folds = False
        self._unfolds = False  # the transposed case: the pieces give the result in folded form
        self._difference_step: int | None = None

        pieces = None
        if not is_small(matrix) and self.shape[0] > 0:
            self._difference_step = difference_step(matrix)
            pieces = band_pieces(matrix)
            if pieces and _entries(pieces) > _WIDE_BAND * self.shape[0] and max(self.shape) < _LONG:
                pieces = min(pieces, sparse_pieces(dense(matrix)) or pieces, key=_entries)
        self._pieces = pieces or self._dense_pieces(np.ascontiguousarray(dense(matrix)))

    def _dense_pieces(self, matrix: Array) -> list[Piece]:
        """The two halves of a matrix with a symmetry, or else all of it. Notes any folding."""
        if min(matrix.shape) > _SMALL_SIZE:
            if pieces := parity_pieces(matrix):
                return pieces
            if pieces := mirror_pieces(matrix):
                self.folds = True
                return pieces
            if pieces := mirror_pieces(matrix.T):
                self._unfolds = True
                return transposed_pieces(pieces)
            if pieces := sparse_pieces(matrix):
                return pieces
        return [Piece(slice(None), slice(None), matrix)]

    def apply(self, tensor: Array, axis: int, out: Array | None = None) -> Array:
        """The mode product along `axis`.

        `out` may be a slice of a larger array along axis 0 or 1, provided that it can be viewed
        as fibres with no copy. It must not overlap `tensor`.
        """
        rows, columns = self.shape
        leading, trailing = tensor.shape[:axis], tensor.shape[axis + 1 :]
        if out is None:
            out = np.empty((*leading, rows, *trailing), np.result_type(self.dtype, tensor.dtype))
        if out.size == 0:
            return out
        before, after = math.prod(leading), math.prod(trailing)
        source = tensor.reshape(before, columns, after)
        target = out.reshape(before, rows, after)
        if self._difference_step is not None:
            _difference(source, self._difference_step, target)
        elif self.folds:
            self._multiply_pieces(_folded(source), target)
        elif self._unfolds:
            folded = np.empty(target.shape, target.dtype)
            self._multiply_pieces(source, folded)
            _unfold(folded, target)
        else:
            self._multiply_pieces(source, target)
        return out

    def _multiply_pieces(self, source: Array, target: Array) -> None:
        """Write each piece's product with the fibres `source` into its rows of `target`."""
        if source.shape[2] > 1:
            if _is_paired(source) and _is_paired(target) and self.dtype.kind == "f":
                source, target = source.view(float), target.view(float)  # half the work
            for rows, columns, block in self._pieces:
                np.matmul(block, _columns_of(source, columns), out=target[:, rows])
            return
        # The fibres lie along the last axis, where BLAS needs unit stride.
        for rows, columns, block in self._pieces:
            part = _columns_of(source[:, :, 0], columns)
            if _is_strided(columns):
                part = np.ascontiguousarray(part)
            if _is_strided(rows):
                target[:, rows, 0] = part @ block.T
            else:
                np.matmul(part, block.T, out=target[:, rows, 0])

    def strided_side(self) -> Literal["rows", "columns"] | None:
        """The side on which the pieces take every second index, if just one and nothing folds."""
        rows, columns, _ = self._pieces[0]
        if self.folds or self._unfolds or _is_strided(rows) == _is_strided(columns):
            return None
        return "rows" if _is_strided(rows) else "columns"

    def apply_and_swap(self, planes: Array, out: Array | None = None) -> Array:
        """The mode product along one axis of a stack of planes, with each plane then transposed.

        `planes` has three axes. The product is along axis 1 if `strided_side` is "columns", and
        along axis 2 if it is "rows". That keeps the stride off the last axis, so two such calls
        multiply along both axes without copying a strided array for BLAS.
        """
        count, height, width = planes.shape
        along_axis_1 = self.strided_side() == "columns"
        if out is None:
            plane_shape = (width, self.shape[0]) if along_axis_1 else (self.shape[0], height)
            out = np.empty((count, *plane_shape), np.result_type(self.dtype, planes.dtype))
        for rows, columns, block in self._pieces:
            if along_axis_1:
                np.matmul(planes[:, columns].swapaxes(1, 2), block.T, out=out[:, :, rows])
            else:
                np.matmul(block, planes[:, :, columns].swapaxes(1, 2), out=out[:, rows])
        return out

    def apply_folding_both(
        self, second: "PreparedMatrix", planes: Array, out: Array | None
    ) -> Array:
        """The mode products with this factor along axis 1 and `second` along axis 2.

        `planes` has three axes, and both factors must fold. Folding is slow along the last axis,
        so each product transposes the planes, and both folds are along axis 1.
        """
        if out is None:
            dtype = np.result_type(self.dtype, second.dtype, planes.dtype)
            out = np.empty((len(planes), self.shape[0], second.shape[0]), dtype)
        folded = _folded(planes).swapaxes(1, 2)
        for rows, columns, block in self._pieces:
            half_done = _folded(folded[:, :, columns] @ block.T).swapaxes(1, 2)
            for second_rows, second_columns, second_block in second._pieces:
                part = half_done[:, :, second_columns]
                if _is_strided(second_rows):
                    out[:, rows, second_rows] = part @ second_block.T
                else:
                    np.matmul(part, second_block.T, out=out[:, rows, second_rows])
        return out


def _entries(pieces: list[Piece]) -> int:
    return sum(piece.block.size for piece in pieces)


def _columns_of(fibres: Array, columns: slice | Array) -> Array:
    """``fibres[:, columns]``. For a list, `take` is faster, but would first copy a view whole."""
    if isinstance(columns, slice) or not fibres.flags.c_contiguous:
        return fibres[:, columns]
    return fibres.take(columns, axis=1)


def _is_paired(fibres: Array) -> bool:
    """Whether complex entries can be viewed as twice as many reals along the last axis."""
    return fibres.dtype.kind == "c" and fibres.strides[-1] == fibres.itemsize


def _is_strided(indices: slice | Array) -> bool:
    return isinstance(indices, slice) and indices.step is not None


def _difference(fibres: Array, step: int, out: Array) -> None:
    """Write x[i] − x[i − step] for each fibre x into `out`, whose fibres are `step` longer."""
    out[:, :step] = fibres[:, :step]
    np.subtract(fibres[:, step:], fibres[:, :-step], out=out[:, step:-step])
    np.negative(fibres[:, -step:], out=out[:, -step:])


def _folded(fibres: Array) -> Array:
    """Each fibre as the sums of its mirrored entries, any middle entry, and their differences."""
    size = fibres.shape[1]
    pairs = size // 2
    front, back = fibres[:, :pairs], fibres[:, ::-1][:, :pairs]
    folded = np.empty(fibres.shape, fibres.dtype)
    np.add(front, back, out=folded[:, :pairs])
    folded[:, pairs : size - pairs] = fibres[:, pairs : size - pairs]
    np.subtract(front, back, out=folded[:, size - pairs :])
    return folded


def _unfold(folded: Array, out: Array) -> None:
    """Apply the transpose of the linear map `_folded`, and write the result into `out`."""
    size = out.shape[1]
    pairs = size // 2
    symmetric, skew = folded[:, :pairs], folded[:, size - pairs :]
    np.add(symmetric, skew, out=out[:, :pairs])
    out[:, pairs : size - pairs] = folded[:, pairs : size - pairs]
    np.subtract(symmetric, skew, out=out[:, ::-1][:, :pairs])
