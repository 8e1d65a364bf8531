"""The direct solver for a `NestedSum`: one Laplace-like problem for each mode of one axis."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm
from ..formats.full import FullTensor
from ..kronecker.operators import NestedSum
from ..parallel.collective import collective_errors, from_root
from ..parallel.messages import allgather, broadcast
from ..parallel.slabs import Slabs
from .pencil import ReducedPencil, reduce_pencil
from .solver import LaplaceLikeSolver, reduce_pencils
from .spectrum import Mode


class NestedSolver:
    """What `LaplaceLikeSolver` is to a `KroneckerSum`. Its methods are collective.

    The operator's `axis` is diagonalized, and its modes are shared among the processes. Each mode
    adds its eigenvalue times the operator's `density` to the pencil of the `inner_axis`.

    Attributes
    ----------
    reductions : list of ReducedPencil
        Those of the lowest mode.
    """

    def __init__(self, operator: NestedSum, method: str, comm: Comm, block_size: int) -> None:
        self._operator, self._method, self.block_size = operator, method, block_size
        self._axis, self._comm, inner_axis = operator.axis, comm, operator.inner_axis
        self.shift: complex = 0.0
        self.dropped: list[tuple[int, ...]] = []
        pencils = operator.pencils
        self._outer = from_root(comm, partial(reduce_pencil, *pencils[self._axis], "auto", True))
        others = [k for k in range(len(pencils)) if k not in (self._axis, inner_axis)]
        shared = dict(zip(others, reduce_pencils([pencils[k] for k in others], method, comm)))
        self._slabs = Slabs.even(operator.shape_in, comm)
        self._by_modes = Slabs.even(operator.shape_in, comm, self._axis)
        values, (stiffness, mass) = self._outer.form.diagonal(), pencils[inner_axis]

        def reductions(mode: int) -> list[ReducedPencil]:
            own = reduce_pencil(stiffness + values[mode] * operator.density, mass, method, True)
            return [shared.get(k, own) for k in range(len(pencils)) if k != self._axis]

        with collective_errors(comm, is_patient=True):
            self._solvers = {
                mode: LaplaceLikeSolver(reductions(mode), MPI.COMM_SELF, block_size)
                for mode in range(len(values))[self._by_modes.owned]
            }
        lowest = int(np.abs(values).argmin())
        owner = int(np.searchsorted(self._by_modes.edges, lowest, side="right")) - 1
        solver = self._solvers.get(lowest)
        self.reductions = broadcast(comm, list(solver.reductions if solver else ()), owner)
        # The lowest eigenvalue of this axis is within the inner one's already.
        self.reductions.insert(
            self._axis, replace(self._outer, eigenvalues=values - values[lowest])
        )

    def smallest_modes(self, count: int = 1) -> list[Mode]:
        """Return up to `count` eigenvalues near zero at the present shift, the smallest first."""
        own = []
        for number, solver in self._solvers.items():
            solver.shift = self.shift
            for mode in solver.smallest_modes(count):
                index = *mode.index[: self._axis], number, *mode.index[self._axis :]
                own.append(replace(mode, index=index))
        modes = [mode for some in allgather(self._comm, own) for mode in some]
        return sorted(modes, key=lambda mode: abs(mode.value))[:count]

    def solve(self, rhs: Array, out: Array | None = None, transposed: bool = False) -> Array:
        """Return this process's slab of the solution, or of the transposed equation's."""
        axis, shape = self._axis, self._operator.shape_in
        outer = self._transposed_outer if transposed else self._outer
        tensor = FullTensor(rhs, shape, self._comm).mode_product(axis, outer.forward)
        work = self._slabs.transpose_to(self._by_modes, tensor.slab())
        for plane, (number, solver) in zip(np.moveaxis(work, axis, 0), self._solvers.items()):
            solver.shift = self.shift
            solver.dropped = [i[:axis] + i[axis + 1 :] for i in self.dropped if i[axis] == number]
            solve = solver.solve_transposed if transposed else solver.solve
            plane[...] = solve(np.ascontiguousarray(plane))
        tensor = FullTensor(self._by_modes.transpose_to(self._slabs, work), shape, self._comm)
        out = np.empty_like(rhs) if out is None else out
        out[...] = tensor.mode_product(axis, outer.backward).slab()
        return out

    def solve_transposed(self, rhs: Array, out: Array | None = None) -> Array:
        return self.solve(rhs, out, transposed=True)

    @cached_property
    def _transposed_outer(self) -> ReducedPencil:
        return self._outer.transposed()
