"""Interpolation from all the points of a grid, into the full format."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..._types import Array, Matrix
from ...formats.cp import CP
from ...formats.full import FullTensor
from ...formats.mode_product import PreparedMatrix
from ...formats.slab_product import first_axis_product, local_products
from ...formats.tensor import Tensor
from ...parallel.messages import global_max
from ..box import Face
from ..space import Space
from .grid_function import GridFunction
from .interpolator import Interpolator

LARGEST_ANALYSIS = 1024  # a longer axis is transformed by FFT, with no square matrix


class Transforms:
    """For each axis of a space, the map from values to coefficients and `then` by a matrix."""

    def __init__(self, space: Space, then: Sequence[Matrix]) -> None:
        self._bases, self.then = space.bases, then
        self.shape = tuple(matrix.shape[0] for matrix in then)
        self.dtype = np.result_type(float, *(matrix.dtype for matrix in then))
        self._prepared: dict[tuple[int, int], PreparedMatrix] = {}

    @property
    def first(self) -> PreparedMatrix:
        """That of axis 0."""
        return self.along(0, self._bases[0].size)

    def along(self, axis: int, length: int) -> PreparedMatrix:
        """That of an axis, for so many values: 1 if they do not vary."""
        key = id(self.then[axis]), length  # equal axes share their matrices
        if key not in self._prepared:
            basis = self._bases[axis]
            analysis = basis.analysis() if length > 1 else basis.padded(np.ones((1, 1)))
            self._prepared[key] = PreparedMatrix(self.then[axis] @ analysis)
        return self._prepared[key]


class FullInterpolator(Interpolator):
    """The interpolator that samples every point, and leaves no error of its own."""

    _latest: Transforms | None = None  # which serves every source of a Solver or a run

    def values(self, function: GridFunction) -> Tensor:
        return self.grid.tensor(function(self.grid))

    def coefficients(self, function: GridFunction, then: Sequence[Matrix] | None = None) -> Tensor:
        space = self.space
        then = then or [sp.identity(n, format="csr") for n in space.shape]
        terms = function.separated(self.grid)
        if terms is None and max(space.shape) > LARGEST_ANALYSIS:
            values = np.broadcast_to(function(self.grid), self.grid.slabs.local_shape)
            maps = [
                basis.to_coefficients if basis.size > LARGEST_ANALYSIS else basis.analysis()
                for basis in space.bases
            ]
            return self.grid.tensor(np.array(values)).mode_products(maps).mode_products(then)
        if terms is None:
            if self._latest is None or self._latest.then is not then:
                self._latest = Transforms(space, then)
            transforms = self._latest
            (planes,) = self.streamed(function, transforms)
            local = first_axis_product(transforms.first, planes, space.comm)
            return FullTensor(local, transforms.shape, space.comm)
        terms = terms.mode_products([basis.to_coefficients for basis in space.bases])
        terms = terms.mode_products(then)
        return terms.to_full(space.comm) if isinstance(terms, CP) else terms.to_full()

    def streamed(self, function: GridFunction, *all_transforms: Transforms) -> list[Array]:
        """For each of the transforms, this process's planes of values after all but its `first`.

        The function is sampled once, a few planes at a time, so that its values are never all held.
        """
        grid, comm = self.grid, self.space.comm
        dtype = np.result_type(*(one.dtype for one in all_transforms))
        shapes = [(grid.slabs.local_shape[0], *one.shape[1:]) for one in all_transforms]
        slabs = [np.empty(shape, dtype) for shape in shapes]
        for part, values in function.pieces(grid):
            values = np.broadcast_to(values, (part.stop - part.start, *values.shape[1:]))
            if np.iscomplexobj(values) and dtype.kind != "c":
                dtype = np.dtype(complex)
                slabs = [s.astype(dtype) if part.start else np.empty(s.shape, dtype) for s in slabs]
            values = np.ascontiguousarray(values, dtype)
            for transforms, planes in zip(all_transforms, slabs):
                factors = [transforms.along(axis, n) for axis, n in enumerate(values.shape[1:], 1)]
                local_products(factors, values, planes[part])
        # A process with no planes saw no values.
        if comm.size > 1 and global_max(comm, dtype.kind == "c"):
            slabs = [planes.astype(complex, copy=False) for planes in slabs]
        return slabs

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
