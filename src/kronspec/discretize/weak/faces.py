"""Conditions on the flux, as terms of the right-hand side."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..._types import Array
from ...basis.interface import FluxEnd
from ...fields.sampling.interpolator import Interpolator
from ...formats.full import FullTensor
from ...formats.mode_product import mode_product
from ...formats.tensor import Tensor
from ..problem import Problem
from ..trial_space import TrialSpace
from .tables import TabulatedTerm


class FluxLoads:
    """What the data of Neumann and Robin conditions adds to the equations. Collective."""

    def __init__(
        self,
        terms: Sequence[TabulatedTerm],
        problem: Problem,
        trial: TrialSpace,
        interpolator: Interpolator,
    ) -> None:
        self._problem, self._trial, self._interpolator = problem, trial, interpolator
        self._faces: list[tuple[int, FluxEnd, TabulatedTerm, Array]] = []
        for term in terms:
            tensor = interpolator.grid.tensor(np.ascontiguousarray(term.table.slab))
            for k in (k for k in term.axes if term.outer[k] and term.inner[k]):
                for end in trial.axes[k].flux_ends:
                    if problem.boundary_data(problem.constraints[k][end.condition]).constant != 0:
                        row = end.extrapolation[None] if tensor.shape[k] > 1 else None
                        rows = [row if j == k else None for j in range(problem.dim)]
                        orders = term._replace(table=None)  # type: ignore[arg-type]
                        self._faces.append((k, end, orders, tensor.contracted(rows)))

    def at(self, time: float) -> list[Tensor]:
        """New tensors whose sum is their part of b(t)."""
        loads: list[Tensor] = []
        space, axes = self._trial.space, self._trial.axes
        for k, end, term, coefficient in self._faces:
            constraint = self._problem.constraints[k][end.condition]
            data = self._problem.boundary_data(constraint, time)
            face = self._interpolator.face_coefficients(data, constraint.face).to_array()
            # Along the face, the term acts on the data as it does on the solution.
            maps = {
                j: axes[j].grid_maps(term.outer[j], term.inner[j])[0]
                for j in range(space.dim)
                if j != k
            }
            for j, own in maps.items():
                face = mode_product(face, own.to_grid, j)
            face = face * coefficient
            for j, own in maps.items():
                face = mode_product(face, own.from_grid, j)
            across = [-end.tests[:, None] if j == k else None for j in range(space.dim)]
            small = FullTensor(face, face.shape, MPI.COMM_SELF)
            loads = space.format.exact_sum(
                [*loads, space.format.expanded(small, across, space.comm)]
            )
        return loads
