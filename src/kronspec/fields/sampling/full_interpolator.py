"""Interpolation from all the points of a grid, into the full format."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..._types import Matrix
from ...formats.cp import CP
from ...formats.full import FullTensor
from ...formats.mode_product import PreparedMatrix
from ...formats.slab_product import first_axis_product, local_products
from ...formats.tensor import Tensor
from ...parallel.messages import global_max
from ..box import Face
from .grid_function import GridFunction
from .interpolator import Interpolator

_LARGEST_ANALYSIS = 1024  # a longer axis is transformed by FFT, with no square matrix


class FullInterpolator(Interpolator):
    """The interpolator that samples every point, and leaves no error of its own."""

    def values(self, function: GridFunction) -> Tensor:
        return self.grid.tensor(function(self.grid))

    def coefficients(self, function: GridFunction, then: Sequence[Matrix] | None = None) -> Tensor:
        space = self.space
        then = then or [sp.identity(n, format="csr") for n in space.shape]
        terms = function.separated(self.grid)
        if terms is None and max(space.shape) > _LARGEST_ANALYSIS:
            values = np.broadcast_to(function(self.grid), self.grid.slabs.local_shape)
            transforms = [
                basis.to_coefficients if basis.size > _LARGEST_ANALYSIS else basis.analysis()
                for basis in space.bases
            ]
            return self.grid.tensor(np.array(values)).mode_products(transforms).mode_products(then)
        if terms is None:
            return self._streamed(function, then)
        terms = terms.mode_products([basis.to_coefficients for basis in space.bases])
        terms = terms.mode_products(then)
        return terms.to_full(space.comm) if isinstance(terms, CP) else terms.to_full()

    def _streamed(self, function: GridFunction, then: Sequence[Matrix]) -> Tensor:
        """`coefficients`, a few planes at a time, so that the values are never all held."""
        space, grid = self.space, self.grid
        transforms: dict[tuple[int, int], PreparedMatrix] = {}

        def transform(axis: int, length: int) -> PreparedMatrix:
            key = id(then[axis]), length  # equal axes share their matrices
            if key not in transforms:
                basis = space.bases[axis]
                analysis = basis.analysis() if length > 1 else basis.padded(np.ones((1, 1)))
                transforms[key] = PreparedMatrix(then[axis] @ analysis)
            return transforms[key]

        shape = tuple(matrix.shape[0] for matrix in then)
        dtype = np.result_type(float, *(matrix.dtype for matrix in then))
        planes = np.empty((grid.slabs.local_shape[0], *shape[1:]), dtype)
        for part, values in function.pieces(grid):
            values = np.broadcast_to(values, (part.stop - part.start, *values.shape[1:]))
            factors = [transform(axis, n) for axis, n in enumerate(values.shape[1:], 1)]
            if np.iscomplexobj(values) and not np.iscomplexobj(planes):
                planes = planes.astype(complex) if part.start else np.empty(planes.shape, complex)
            local_products(factors, np.ascontiguousarray(values, planes.dtype), planes[part])
        if space.comm.size > 1 and global_max(space.comm, np.iscomplexobj(planes)):
            planes = planes.astype(complex, copy=False)  # a process with no planes saw no values
        local = first_axis_product(transform(0, grid.shape[0]), planes, space.comm)
        return FullTensor(local, shape, space.comm)

    def face_coefficients(self, function: GridFunction, face: Face, divisor: float = 1.0) -> Tensor:
        if function.constant is None:
            array = function.all_values(self.grid.on_face(face)) / divisor
        else:
            array = np.full((1,) * self.space.dim, function.constant / divisor)
        for axis, basis in enumerate(self.space.bases):
            if axis != face.axis:
                moved = array.swapaxes(0, axis)
                columns = basis.padded(basis.to_coefficients(moved.reshape(len(moved), -1)))
                array = columns.reshape(basis.size, *moved.shape[1:]).swapaxes(0, axis)
        return FullTensor(array, array.shape, MPI.COMM_SELF)
