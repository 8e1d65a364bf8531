"""Conditions on the flux, as terms of the equations."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..._types import Array
from ...basis.interface import FluxEnd
from ...errors import ProblemError
from ...fields.sampling.interpolator import Interpolator
from ...formats.full import FullTensor
from ...formats.mode_product import dense, mode_product
from ...formats.tensor import Tensor
from ...kronecker.pointwise import GridTerm
from ..problem import Problem
from ..trial_space import TrialSpace
from .tables import ROUNDING, TabulatedTerm


class FluxFaces:
    """What Neumann and Robin conditions add to the equations. Collective."""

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
                    constraint = problem.constraints[k][end.condition]
                    if constraint.varying or callable(constraint.data) or constraint.data != 0:
                        row = end.extrapolation[None] if tensor.shape[k] > 1 else None
                        rows = [row if j == k else None for j in range(problem.dim)]
                        orders = term._replace(table=None)  # type: ignore[arg-type]
                        self._faces.append((k, end, orders, tensor.contracted(rows)))

    def varying_terms(self) -> list[GridTerm]:
        """What Robin weights add to the operator, beyond the numbers that their rows have."""
        terms, axes = [], self._trial.axes
        for k, end, term, coefficient in self._faces:
            constraint = self._problem.constraints[k][end.condition]
            if not constraint.varying:
                continue
            if sum(term.inner) > 1:
                raise ProblemError(
                    f"the weights of the condition on {constraint.place} cannot vary, since the "
                    "flux through that face has a second derivative"
                )
            grid = self._interpolator.grid.on_face(constraint.face)
            rates = self._problem.robin_rate(constraint).all_values(grid)
            excess = rates - dict(constraint.row.weights).get(0, 0.0)
            if np.abs(excess).max() > ROUNDING * np.abs(rates).max():
                maps = [axis.grid_maps(n, 0)[0] for axis, n in zip(axes, term.outer)]
                left, right = ([dense(one[side]) for one in maps] for side in (0, 1))
                left[k], right[k] = -end.tests[:, None], end.extrapolation[None] @ right[k]
                terms.append(
                    GridTerm(left, np.broadcast_to(excess * coefficient, grid.shape), right)
                )
        return terms

    def loads(self, time: float) -> list[Tensor]:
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
