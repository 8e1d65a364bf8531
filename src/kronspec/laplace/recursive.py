"""Chen and Kressner's recursive blocked solver for Σ_k X ×_k T_k + shift X = B.

Each T_k is upper quasi-triangular or diagonal. The longest axis is halved, the trailing half is
solved, and a GEMM takes it out of the leading half. Small blocks go to `solve_leaf`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from .._types import Array
from ..formats.mode_product import PreparedMatrix
from ..parallel.slabs import Slabs
from .form_block import FormBlock
from .leaf import solve_leaf

_SMALLEST_BLOCK_SIZE = 2  # a complex pair cannot be cut
# A plain diagonal axis only shifts the others, so its blocks may be this many times longer.
_DIAGONAL_STRETCH = 2
_TEMPORARY_ENTRIES = 2**15  # 256 kB, so that a product is still in cache when it is subtracted
_PIPELINE_TAG = 17  # PETSc hands out its tags from the top of the range
_MOST_PENDING_SENDS = 4  # bounds the buffers of a process that runs ahead of the next

# Overwrites a part of the right-hand side with its solution, given its block of each form.
TileSolver = Callable[[Array, Sequence[FormBlock]], None]


class TriangularSolver:
    """The recursive solver, for a tensor that is distributed in slabs.

    `blocks` has the whole form of each axis. The layout to solve in is `slabs`, which is
    `even_slabs` with its edges moved so that they part no complex pair.
    """

    def __init__(self, blocks: Sequence[FormBlock], even_slabs: Slabs, block_size: int) -> None:
        axis = even_slabs.axis
        distributed = blocks[axis]
        edges = tuple(distributed.cut_near(edge) for edge in even_slabs.edges)
        self.slabs = Slabs(even_slabs.shape, even_slabs.comm, axis, edges)
        self._block_size = max(block_size, _SMALLEST_BLOCK_SIZE)
        owned = self.slabs.owned
        self._blocks = _replaced(blocks, axis, distributed.part(owned.start, owned.stop))
        couples_processes = any(distributed.form[:edge, edge:].any() for edge in edges[1:-1])
        self._pipeline = _Pipeline(distributed.form, self.slabs) if couples_processes else None

    def solve(self, x: Array, shift: complex, is_regular: bool) -> None:
        """Overwrite this process's slab of the right-hand side with the solution. Collective."""
        if x.size == 0:
            return
        solve_small = partial(solve_leaf, shift=shift, is_regular=is_regular)
        solve_tile = partial(self._recurse, solve_small=solve_small)
        if self._pipeline is None:
            solve_tile(x, self._blocks)
            return
        # The other axes are cut alike on all processes, so that their tiles match.
        relay_tile = partial(self._pipeline.relay, solve_tile)
        self._recurse(x, self._blocks, relay_tile, uncut_axis=self.slabs.axis)
        self._pipeline.wait()

    def _recurse(
        self,
        x: Array,
        blocks: Sequence[FormBlock],
        solve_small: TileSolver,
        uncut_axis: int | None = None,
    ) -> None:
        """Solve in place, halving x until its tiles are within the block size."""
        lengths = [
            block.size / _DIAGONAL_STRETCH if block.is_plain_diagonal else block.size
            for block in blocks
        ]
        if uncut_axis is not None:
            lengths[uncut_axis] = 0
        axis = lengths.index(max(lengths))
        if lengths[axis] <= self._block_size:
            solve_small(x, blocks)
            return
        leading, trailing, coupling = blocks[axis].halves
        x_leading, x_trailing = np.split(x, [leading.size], axis)
        self._recurse(x_trailing, _replaced(blocks, axis, trailing), solve_small, uncut_axis)
        if coupling is not None:
            _subtract_product(x_leading, coupling, x_trailing, axis)
        self._recurse(x_leading, _replaced(blocks, axis, leading), solve_small, uncut_axis)


class _Pipeline:
    """Back substitution across processes, for a triangular form along the distributed axis.

    Each tile passes from the last process to the first, with what the planes solved so far
    contribute to all the planes before them. Meanwhile the sender works on its next tile.
    """

    def __init__(self, form: Array, slabs: Slabs) -> None:
        comm, edges, owned = slabs.comm, slabs.edges, slabs.owned
        self._slabs = slabs
        self._coupling = PreparedMatrix(np.ascontiguousarray(form[: owned.start, owned]))
        with_planes = [p for p in range(comm.size) if edges[p + 1] > edges[p]]
        self._upstream = min((p for p in with_planes if p > comm.rank), default=None)
        self._downstream = max((p for p in with_planes if p < comm.rank), default=None)
        self._pending_sends: list[MPI.Request] = []

    def relay(self, solve_tile: TileSolver, tile: Array, blocks: Sequence[FormBlock]) -> None:
        """Receive the contributions to a tile, solve it in place, and pass on its own."""
        comm, axis, owned = self._slabs.comm, self._slabs.axis, self._slabs.owned
        received = np.zeros((*tile.shape[:axis], owned.stop, *tile.shape[axis + 1 :]), tile.dtype)
        if self._upstream is not None:
            comm.Recv(received, self._upstream, _PIPELINE_TAG)
        to_earlier_planes, to_own_planes = np.split(received, [owned.start], axis)
        tile -= to_own_planes
        solve_tile(tile, blocks)
        if self._downstream is not None:
            onward = self._coupling.apply(np.ascontiguousarray(tile), axis)
            onward += to_earlier_planes
            self._pending_sends.append(comm.Isend(onward, self._downstream, _PIPELINE_TAG))
            if len(self._pending_sends) > _MOST_PENDING_SENDS:
                self._pending_sends.pop(0).Wait()

    def wait(self) -> None:
        """Complete all the sends."""
        MPI.Request.Waitall(self._pending_sends)
        self._pending_sends.clear()


def _replaced(blocks: Sequence[FormBlock], axis: int, block: FormBlock) -> list[FormBlock]:
    return [*blocks[:axis], block, *blocks[axis + 1 :]]


def _subtract_product(target: Array, matrix: Array, source: Array, axis: int) -> None:
    """Subtract source ×_axis matrix from target, on strided views and with small temporaries."""
    is_last_axis = axis == target.ndim - 1
    if not is_last_axis:
        target, source = target.swapaxes(axis, -2), source.swapaxes(axis, -2)
    if target.ndim == 2:
        target, source = target[None], source[None]
    step = max(1, _TEMPORARY_ENTRIES // math.prod(target.shape[1:]))
    for first in range(0, len(target), step):
        part = source[first : first + step]
        target[first : first + step] -= part @ matrix.T if is_last_axis else matrix @ part
