"""Tensor-product grids of points in a box."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..basis.interface import Basis
from ..formats.full import FullTensor
from ..parallel.messages import allgather
from ..parallel.slabs import Slabs
from .box import Box, Face

# The multiples of an irrational number, modulo 1, are evenly spread and never repeat.
_GOLDEN_RATIO_STEP, _SEED_STEP = 0.618033988749895, 0.4142135623731
# The outermost scattered points are this near the ends, in half-cells. They differ, so that no
# grid is symmetric.
_END_GAPS = 0.2, 0.15
_REMEMBERED_SETS = 256  # of scattered points: more than any one solve asks for


class Grid:
    """A tensor-product grid, shared among the processes in slabs of axis 0.

    Values on it are a process's own slab, of length 1 along later axes where they do not vary.

    Attributes
    ----------
    reference, points : list of ndarray
        For each axis, the points on [-1, 1] and in the box.
    spacing : float
        The mean distance between the points of the finest axis, on [-1, 1].
    samples : dict
        The slabs of functions that several coefficients share, by function.
    bases : tuple of Basis or None
        Those whose points these are, if it is the grid of a space.
    """

    bases: tuple[Basis, ...] | None = None

    def __init__(
        self, box: Box, reference: Sequence[Array], comm: Comm, points: list[Array] | None = None
    ) -> None:
        self.box, self.reference, self.comm = box, reference, comm
        self.points = points or [side.from_reference(x) for side, x in zip(box, reference)]
        self.shape = tuple(map(len, reference))
        self.spacing = 2 / max(self.shape)
        self.slabs = Slabs.even(self.shape, comm)
        self.samples: dict[Any, Array] = {}

    @classmethod
    def scattered(cls, box: Box, count: int, comm: Comm) -> "Grid":
        """A grid of `count` scattered points along each axis, for a quick look at data."""
        return cls(box, [scattered_points(count, axis) for axis in range(len(box))], comm)

    @property
    def face_axes(self) -> list[int]:
        """The axes across which the whole grid lies in a face of the box."""
        return [axis for axis, x in enumerate(self.reference) if len(x) == 1 and abs(x[0]) == 1]

    def part(self, indices: Sequence[Array]) -> "Grid":
        """Some of the points along each axis, with the spacing of them all."""
        reference = [x[i] for x, i in zip(self.reference, indices)]
        part = Grid(self.box, reference, self.comm, [x[i] for x, i in zip(self.points, indices)])
        part.spacing = self.spacing
        return part

    def with_axis(self, axis: int, reference: Array) -> "Grid":
        """The grid with other points along one axis."""
        replaced, points = list(self.reference), list(self.points)
        replaced[axis], points[axis] = reference, self.box[axis].from_reference(reference)
        return Grid(self.box, replaced, self.comm, points)

    def with_coordinates(self, axis: int, coordinates: Array) -> "Grid":
        """`with_axis`, for points in the box, which are then sampled to the last digit."""
        grid = self.with_axis(axis, self.box[axis].to_reference(coordinates))
        grid.points[axis] = coordinates
        return grid

    def on_face(self, face: Face | None) -> "Grid":
        """The points where the grid's lines meet a face, or for None the grid itself."""
        return self if face is None else self.with_axis(face.axis, np.array([float(face.side)]))

    def constant(self, value: complex) -> Array:
        """The slab of a constant."""
        owned = self.slabs.owned
        return np.full((owned.stop - owned.start,) + (1,) * (len(self.box) - 1), value)

    def along(self, axis: int, values: Array) -> Array:
        """The slab of a function of one axis."""
        shaped = values.reshape([-1 if k == axis else 1 for k in range(len(self.box))])
        return shaped * self.constant(1.0) if axis else shaped[self.slabs.owned]

    def tensor(self, slab: Array) -> FullTensor:
        """The tensor of a slab. Axes of length 1 stay so."""
        return FullTensor(slab, (self.shape[0], *slab.shape[1:]), self.comm)

    def gathered(self, slab: Array) -> Array:
        """All the values, on every process. For small grids only. Collective."""
        return slab if self.comm.size == 1 else np.concatenate(allgather(self.comm, slab))


@lru_cache(maxsize=_REMEMBERED_SETS)
def scattered_points(count: int, seed: int) -> Array:
    """Points of [-1, 1] with no wide gap, on no Chebyshev grid, and different for each seed.

    Each lies in the middle two fifths of one of `count` equal cells. The array is read-only.
    """
    jitter = (_GOLDEN_RATIO_STEP * np.arange(count) + _SEED_STEP * (seed + 1)) % 1
    points = (2 * np.arange(count) + 0.6 + 0.8 * jitter) / count - 1
    if count > 3:
        points[0], points[-1] = -1 + _END_GAPS[0] / count, 1 - _END_GAPS[1] / count
    points.flags.writeable = False
    return points
