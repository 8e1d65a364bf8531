"""How a tensor is shared among processes, and the one routine that moves it between them.

A *plane* is the part of a tensor at one index of an axis, and a *slab* is a run of planes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from .._types import Array, Comm, Shape
from .meeting import check_in_step

Block = tuple[range, ...]  # a box within a tensor: a range of indices for each axis
_Part = tuple[slice, ...] | None  # a box within a local array, or None if it is empty

# 1 MiB of doubles, so that a chunk and its products can stay in cache. The size is empirical.
_CHUNK_ENTRIES = 2**17


class Slabs(NamedTuple):
    """The layout of a tensor that is cut along one axis into a slab for each process.

    Attributes
    ----------
    shape : tuple of int
        The shape of the whole tensor.
    comm : communicator
        The processes that share it.
    axis : int
        The axis that is cut.
    edges : tuple of int
        Process p owns the planes ``edges[p]:edges[p + 1]``, which may be none.
    """

    shape: Shape
    comm: Comm
    axis: int
    edges: tuple[int, ...]

    @classmethod
    def even(cls, shape: Sequence[int], comm: Comm, axis: int = 0) -> "Slabs":
        """Slabs of equal thickness. Planes that are left over go one each to the first slabs."""
        return cls(tuple(shape), comm, axis, _even_edges(int(shape[axis]), comm.size))

    @property
    def owned(self) -> slice:
        """The planes that this process owns."""
        return slice(self.edges[self.comm.rank], self.edges[self.comm.rank + 1])

    @property
    def local_shape(self) -> Shape:
        """The shape of this process's slab."""
        owned = self.owned
        return (*self.shape[: self.axis], owned.stop - owned.start, *self.shape[self.axis + 1 :])

    @property
    def thickest(self) -> int:
        """The most planes that any process owns."""
        return int(np.diff(self.edges).max())

    def blocks(self) -> tuple[Block, ...]:
        """For each process, the indices of the entries that it owns."""
        return _slab_blocks(self.shape, self.axis, self.edges)

    def transpose_to(self, target: "Slabs", local: Array, out: Array | None = None) -> Array:
        """This process's slab of the same tensor in the layout `target`: a parallel transpose.

        On one process, with no `out`, that is `local` itself and not a copy. Collective.
        """
        if self.comm.size > 1:
            return redistribute(self.comm, local, self.blocks(), target.blocks(), out)
        if out is None:
            return local
        if not np.may_share_memory(out, local):
            out[...] = local
        return out


@lru_cache
def _even_edges(planes: int, processes: int) -> tuple[int, ...]:
    each, left_over = divmod(planes, processes)
    return tuple(process * each + min(process, left_over) for process in range(processes + 1))


@lru_cache
def _slab_blocks(shape: Shape, axis: int, edges: tuple[int, ...]) -> tuple[Block, ...]:
    whole = tuple(map(range, shape))
    return tuple((*whole[:axis], range(*ends), *whole[axis + 1 :]) for ends in pairwise(edges))


def cache_chunks(length: int, entries_each: int) -> Iterator[slice]:
    """Slices of about equal size that cover an axis, each small enough to stay in cache.

    The axis has `length` planes of `entries_each` entries. A chunk has at least one plane.
    """
    count = min(length, math.ceil(length * max(entries_each, 1) / _CHUNK_ENTRIES))
    for k in range(count):
        yield slice(k * length // count, (k + 1) * length // count)


def redistribute(
    comm: Comm,
    local: Array,
    held: Sequence[Block],
    wanted: Sequence[Block],
    out: Array | None = None,
) -> Array:
    """The block ``wanted[p]`` of a tensor, on each process p, whose `local` is ``held[p]``.

    The result has the scalar type of `out`, which must be contiguous, or else that of `local` in
    at least double precision. That type must be the same on all processes. Collective.
    """
    if out is None:
        out = np.empty(_shape_of(wanted[comm.rank]), np.result_type(local.dtype, float))
    local = local.astype(out.dtype, order="C", casting="same_kind", copy=False)
    sent = list(_overlaps(held[comm.rank], tuple(wanted)))
    received = list(_overlaps(wanted[comm.rank], tuple(held)))
    # NumPy copies a process's own part faster than MPI does.
    if sent[comm.rank] is not None:
        out[received[comm.rank]] = local[sent[comm.rank]]
        sent[comm.rank] = received[comm.rank] = None
    _all_to_all(comm, local, sent, out, received)
    return out


def _all_to_all(
    comm: Comm, local: Array, sent: Sequence[_Part], out: Array, received: Sequence[_Part]
) -> None:
    """Send ``local[sent[p]]`` to each process p, and receive ``out[received[p]]`` from it.

    Each message is one item of a subarray datatype, so no 32-bit count overflows.
    """
    scalar = from_numpy_dtype(out.dtype)
    to_free = [scalar]

    def buffer(array: Array, parts: Sequence[_Part]) -> list[object]:
        counts, offsets, datatypes = [0] * comm.size, [0] * comm.size, [scalar] * comm.size
        for process, part in enumerate(parts):
            if part is not None:
                counts[process] = 1
                datatypes[process] = _subarray_type(scalar, array.shape, part)
                to_free.append(datatypes[process])
        return [array, (counts, offsets), datatypes]

    check_in_step(comm, out.dtype.char)
    comm.Alltoallw(buffer(local, sent), buffer(out, received))
    for datatype in to_free:
        datatype.Free()


def _subarray_type(scalar: MPI.Datatype, shape: Shape, part: tuple[slice, ...]) -> MPI.Datatype:
    """The MPI datatype of a box within a contiguous array. The caller must free it."""
    sizes = [span.stop - span.start for span in part]
    starts = [span.start for span in part]
    return scalar.Create_subarray(shape, sizes, starts).Commit()


@lru_cache
def _overlaps(block: Block, others: tuple[Block, ...]) -> tuple[_Part, ...]:
    """`_overlap` for each of the others. For a small tensor that takes as long as the messages."""
    return tuple(_overlap(block, other) for other in others)


def _overlap(block: Block, other: Block) -> _Part:
    """The part of `block` that lies in `other`, in indices that count from the start of `block`."""
    part = tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(block, other)
    )
    return part if all(span.stop > span.start for span in part) else None


def _shape_of(block: Block) -> Shape:
    return tuple(map(len, block))
