"""A grid that is shared among processes as one box each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._types import Array, Comm, Shape
from ..parallel.messages import global_sum
from ..parallel.slabs import Block, Slabs, redistribute


@dataclass(frozen=True)
class Boxes:
    """The box of a grid's points that each process has. A process's array has its box's shape."""

    shape: Shape
    blocks: tuple[Block, ...]
    comm: Comm

    @classmethod
    def slabs(cls, shape: Shape, comm: Comm, axis: int = 0) -> "Boxes":
        """Return the boxes of a grid that is cut evenly along one axis."""
        return cls(shape, tuple(Slabs.even(shape, comm, axis).blocks()), comm)

    @property
    def own(self) -> Block:
        """This process's box."""
        return self.blocks[self.comm.rank]

    @property
    def local_shape(self) -> Shape:
        """The shape of this process's box."""
        return tuple(map(len, self.own))

    def within(self, part: Block) -> tuple["Boxes", tuple[slice, ...]]:
        """Return the boxes of a part of the grid, and where this process's lies in its array."""
        blocks = tuple(tuple(map(_relative_overlap, block, part)) for block in self.blocks)
        spans = map(_relative_overlap, part, self.own)
        window = tuple(slice(span.start, span.stop) for span in spans)
        return Boxes(tuple(map(len, part)), blocks, self.comm), window

    def moved(self, local: Array, target: "Boxes") -> Array:
        """Return this process's array in other boxes: `local` itself in the same. Collective."""
        if self.blocks == target.blocks:
            return local
        out = np.empty(target.local_shape, local.dtype)
        return redistribute(self.comm, local, self.blocks, target.blocks, out)

    def parts(self, vectors: Sequence[Array]) -> list[Array]:
        """Return the part in this process's box of a vector on each axis."""
        return [vector[span.start : span.stop] for vector, span in zip(vectors, self.own)]

    def outer(self, vectors: Sequence[Array]) -> Array:
        """Return this process's array of the outer product of a vector on each axis."""
        *leading, last = self.parts(vectors)
        return np.multiply.outer(reduce(np.multiply.outer, leading, np.ones((), last.dtype)), last)

    def outer_sum(self, pairs: Sequence[tuple[Array, Array]], shift: complex) -> Array:
        """Return this process's array of an `outer_sum`."""
        return outer_sum(list(zip(*(self.parts(vectors) for vectors in zip(*pairs)))), shift)

    def locate(self, points: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return which columns of `points` this process has, and their index in its array."""
        local = points - np.array([[span.start] for span in self.own])
        is_own = ((local >= 0) & (local < np.array(self.local_shape)[:, None])).all(axis=0)
        return is_own, tuple(local[:, is_own])

    def values_at(self, local: Array, points: Array) -> Array:
        """Return a tensor's entries at the columns of `points`, on every process. Collective."""
        is_own, index = self.locate(points)
        values = np.zeros(len(is_own), np.result_type(local.dtype, float))
        values[is_own] = local[index]
        return global_sum(self.comm, values)

    def plane_counts(self, mask: Array) -> list[Array]:
        """Return how many points a mask has on each plane of each axis. Collective."""
        counts = [np.zeros(n, int) for n in self.shape]
        points = np.unravel_index(np.flatnonzero(mask), mask.shape)  # faster than np.nonzero
        for count, along_axis in zip(self.parts(counts), points):
            count[:] = np.bincount(along_axis, minlength=len(count))
        return [global_sum(self.comm, count) for count in counts]

    @property
    def size(self) -> int:
        """The number of points of the whole grid."""
        return math.prod(self.shape)


def outer_sum(pairs: Sequence[tuple[Array, Array]], shift: complex) -> Array:
    """Return Σ_k m⊗…⊗a_k⊗…⊗m + shift · m⊗…⊗m, for vectors (a, m) on each axis."""
    masses, total = np.ones(1), np.full(1, shift)
    for a, m in pairs[:-1]:
        masses, total = np.kron(masses, m), np.kron(total, m) + np.kron(masses, a)
    entries = np.column_stack([masses, total]) @ np.array(pairs[-1])
    return entries.reshape([len(a) for a, _ in pairs])


def _relative_overlap(span: range, frame: range) -> range:
    """Return the part of `span` in `frame`, counted from the start of `frame`."""
    start, stop = (min(max(end - frame.start, 0), len(frame)) for end in (span.start, span.stop))
    return range(start, stop)
