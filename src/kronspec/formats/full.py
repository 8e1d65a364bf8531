"""A full tensor, split among the processes in slabs of axis 0."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array, Comm, Matrix, Shape
from ..parallel.messages import global_max, global_sum
from ..parallel.slabs import Slabs, cache_chunks
from .mode_product import core_products, mode_product, unfolding
from .scaling import power_of_two_near
from .slab_product import SlabProduct
from .tensor import AxisMap, Tensor, as_matrix

# With fewer entries, planning a `SlabProduct` costs more than it saves. Empirical.
_MIN_ENTRIES_TO_PLAN = 2**16
# Along a longer axis a function of columns, such as an FFT, is applied without its matrix.
_LONGEST_MATRIX = 600
# Between these norms no scaling is needed: the sum of squares does not overflow, and the square
# of an entry at rounding level does not underflow. Both have a wide margin.
_MIN_SAFE_NORM = 1e-120
_MAX_SAFE_NORM = 1e140


class FullTensor(Tensor):
    """A tensor with all its entries stored, real or complex, in slabs of axis 0.

    Attributes
    ----------
    local : array
        This process's slab. It is the array that was passed in, and not a copy.
    slabs : Slabs
        The layout, which is always that of `Slabs.even`.
    """

    format_name = "full"

    def __init__(self, local: Array, shape: Shape, comm: Comm) -> None:
        self.local = local
        self.shape = tuple(shape)
        self.comm = comm
        self.slabs = Slabs.even(shape, comm)
        assert local.shape == self.slabs.local_shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.local.dtype

    @property
    def ranks(self) -> None:
        return None

    def truncated(self, error: float) -> "FullTensor":
        return self

    @classmethod
    def expanded(cls, core: Array, matrices: Sequence[Array | None], comm: Comm) -> "FullTensor":
        """The mode products of a small array that every process holds, with no communication.

        There is a dense matrix for each axis, or None for the identity.
        """
        shape = _shape_after(core.shape, matrices)
        owned = Slabs.even(shape, comm).owned
        first, *others = matrices
        local = core[owned] if first is None else mode_product(core, first[owned], 0)
        return cls(_unplanned_products(local, [None, *others]), shape, comm)

    def mode_products(self, maps: Sequence[AxisMap]) -> "FullTensor":
        if (axis := self._long_axis(maps)) is not None:
            rest = [None if k == axis else m for k, m in enumerate(maps)]
            return self.mode_products(rest)._mapped_fibres(axis, maps[axis])
        matrices = [_csr_if_sparse(as_matrix(m, n)) for m, n in zip(maps, self.shape)]
        shape = _shape_after(self.shape, matrices)
        if self.comm.size == 1 and max(math.prod(shape), self.local.size) < _MIN_ENTRIES_TO_PLAN:
            local = _unplanned_products(self.local, matrices)
        else:
            product = SlabProduct([tuple(matrices)], self.shape, shape, self.comm)
            local = product(np.ascontiguousarray(self.local))
        return FullTensor(local, shape, self.comm)

    def _long_axis(self, maps: Sequence[AxisMap]) -> int | None:
        """An axis whose map is a function, and whose matrix would be too large to form."""
        found = (k for k, m in enumerate(maps) if callable(m) and self.shape[k] > _LONGEST_MATRIX)
        return next(found, None)

    def _mapped_fibres(self, axis: int, function: AxisMap) -> "FullTensor":
        """The mode product with a function of columns."""
        comm, local = self.comm, self.local

        def mapped(fibres: Array) -> Array:
            some = fibres if fibres.size else np.zeros((self.shape[axis], 1), local.dtype)
            return np.ascontiguousarray(function(some)[:, : fibres.shape[1]])

        if axis:
            image = mapped(unfolding(local, axis))
            moved = image.reshape(len(image), *np.delete(local.shape, axis))
            shape = (*self.shape[:axis], len(image), *self.shape[axis + 1 :])
            return FullTensor(np.ascontiguousarray(np.moveaxis(moved, 0, axis)), shape, comm)
        others, width = self.shape[1:], math.prod(self.shape[1:])
        flat, planes = (self.shape[0], width), local.reshape(len(local), width)
        image = mapped(Slabs.even(flat, comm).transpose_to(Slabs.even(flat, comm, 1), planes))
        flat = len(image), width
        planes = Slabs.even(flat, comm, 1).transpose_to(Slabs.even(flat, comm), image)
        return FullTensor(planes.reshape(len(planes), *others), (len(image), *others), comm)

    def contracted(self, maps: Sequence[AxisMap]) -> Array:
        if self._long_axis(maps) is not None:
            return self.mode_products(maps).to_array()
        matrices = [as_matrix(m, n) for m, n in zip(maps, self.shape)]
        owned = self.slabs.owned
        if matrices[0] is not None:
            # Each process contributes the part of the sum over axis 0 that lies in its slab.
            matrices[0] = matrices[0][:, owned]
            return global_sum(self.comm, core_products(self.local, matrices))
        own_planes = core_products(self.local, matrices)
        whole = np.zeros((self.shape[0], *own_planes.shape[1:]), own_planes.dtype)
        whole[owned] = own_planes
        return global_sum(self.comm, whole) if self.comm.size > 1 else whole

    def contracted_by_rows(self, matrices: Sequence[Array]) -> Array:
        count = len(matrices[0])
        own_columns = matrices[0][:, self.slabs.owned]
        result = np.zeros(count, self.local.dtype)
        for chunk in cache_chunks(len(self.local), count * math.prod(self.shape[1:-1])):
            *leading, last = own_columns[:, chunk], *matrices[1:]
            # The last axis takes one GEMM. After it, column p meets only row p of each matrix.
            values = self.local[chunk].reshape(-1, last.shape[1]) @ last.T
            for matrix in reversed(leading):
                values = values.reshape(-1, matrix.shape[1], count)
                values = np.einsum("ijp,pj->ip", values, matrix)
            result += values[0]
        return global_sum(self.comm, result)

    def profiles(self) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            profiles = self._unscaled_profiles()
        if _MIN_SAFE_NORM < profiles[0].max() < _MAX_SAFE_NORM:
            return profiles
        unit = self._unit()
        scaled = self * (1 / unit)
        return [unit * profile for profile in scaled._unscaled_profiles()]

    def _unit(self) -> float:
        """A power of two near the largest entry. Collective."""
        largest = global_max(self.comm, np.abs(self.local).max(initial=0))
        return power_of_two_near(float(largest))

    def _unscaled_profiles(self) -> list[Array]:
        """The profiles from plain sums of squares, which may overflow or underflow."""
        sums = [np.zeros(n) for n in self.shape]
        own_sums = sums[0][self.slabs.owned]
        for chunk in cache_chunks(len(self.local), math.prod(self.shape[1:])):
            planes = self.local[chunk]
            squares = np.square(np.abs(planes) if np.iscomplexobj(planes) else planes)
            squares = squares.reshape(len(planes), -1)
            # The two large sums are products with ones, so that BLAS does them.
            own_sums[chunk] = squares @ np.ones(squares.shape[1])
            plane = (np.ones(len(squares)) @ squares).reshape(self.shape[1:])
            for axis in range(plane.ndim):
                other_axes = tuple(k for k in range(plane.ndim) if k != axis)
                sums[axis + 1] += plane.sum(axis=other_axes)
        # One reduction serves all the axes.
        joined = np.sqrt(global_sum(self.comm, np.concatenate(sums)))
        return np.split(joined, np.cumsum(self.shape)[:-1])

    def inner(self, other: "FullTensor") -> complex:
        return global_sum(self.comm, np.vdot(self.local, other.local)).item()

    def norm(self) -> float:
        norm = math.sqrt(self.inner(self).real)
        if _MIN_SAFE_NORM < norm < _MAX_SAFE_NORM:
            return norm
        unit = self._unit()
        scaled = self * (1 / unit)
        return unit * math.sqrt(scaled.inner(scaled).real)

    def largest_entry(self) -> float:
        planes = cache_chunks(len(self.local), math.prod(self.shape[1:]))
        own = max((np.abs(self.local[part]).max() for part in planes), default=0.0)
        return float(global_max(self.comm, own))

    def slab(self) -> Array:
        return self.local

    def __add__(self, other: "FullTensor") -> "FullTensor":
        return FullTensor(self.local + other.local, self.shape, self.comm)

    def __mul__(self, factor: complex) -> "FullTensor":
        return FullTensor(self.local * factor, self.shape, self.comm)


def _shape_after(shape: Shape, matrices: Sequence[Matrix | None]) -> Shape:
    """The shape of a tensor after its mode products with the matrices."""
    return tuple(n if matrix is None else matrix.shape[0] for n, matrix in zip(shape, matrices))


def _unplanned_products(array: Array, matrices: Sequence[Matrix | None]) -> Array:
    """The mode products of an array, one axis after another, as a contiguous array."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            array = mode_product(array, matrix, axis)
    return np.ascontiguousarray(array)


def _csr_if_sparse(matrix: Matrix) -> Matrix:
    return matrix.tocsr() if sp.issparse(matrix) else matrix
