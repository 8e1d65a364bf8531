"""A system on one space."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...equations.expression import Expression
from ...fields.field import Field
from ...fields.sampling.grid_function import GridFunction
from ...fields.sampling.interpolators import interpolator_for
from ...fields.space import Space
from ...formats.full import FullTensor
from .problem import SystemProblem
from .quadrature import Quadrature
from .unknown_space import UnknownSpace


class DiscreteSystem:
    """The grid of a space, and each unknown's functions on it. Its methods are collective.

    A *state* has for each unknown a slab of coefficients in the space.

    Attributes
    ----------
    quadrature : Quadrature
    unknowns : list of UnknownSpace
    known : dict
        The values of expressions that never change, by expression and face.
    level_weights : dict
        For each unknown whose level is free, what multiplies its mean.
    """

    def __init__(self, problem: SystemProblem, space: Space) -> None:
        self.problem, self.space, self.comm = problem, space, space.comm
        structure = problem.structure
        faces = list(dict.fromkeys(condition.face for condition in structure.weak))
        self.quadrature = Quadrature(space, structure.is_periodic, faces)
        self.unknowns = [
            UnknownSpace(problem, i, self.quadrature) for i in range(len(problem.names))
        ]
        self.known: dict[tuple[Expression, object], Array] = {}
        self.level_weights: dict[int, complex] = dict.fromkeys(problem.free_levels, 1.0)

    @property
    def size(self) -> int:
        """The number of all the unknowns."""
        return sum(int(np.prod(unknown.shape)) for unknown in self.unknowns)

    def interpolated(self, functions: Sequence[GridFunction | None]) -> list[Array]:
        """The state of some data, where None is zero."""
        interpolator = interpolator_for(self.quadrature.space, self.problem.request.tol)
        zero = np.zeros(self.space.layout.local_shape, self.problem.dtype)
        return [zero + interpolator.coefficients(f).slab() if f else zero for f in functions]

    def transferred(self, state: Sequence[Array], source: Space) -> list[Array]:
        """The state of the functions from another space."""
        tensors = (FullTensor(np.ascontiguousarray(s), source.shape, self.comm) for s in state)
        own = self.quadrature.space
        if own.holds(source):
            return [own.transferred(tensor, source).slab() for tensor in tensors]
        maps = [mine.projection_from(its) for mine, its in zip(self.quadrature.bases, source.bases)]
        return self.conforming([tensor.mode_products(maps).slab() for tensor in tensors])

    def conforming(self, state: Sequence[Array]) -> list[Array]:
        """A state near a given one, in which each unknown is as continuous as it must be."""
        return [unknown.conforming(slab) for unknown, slab in zip(self.unknowns, state)]

    def lifted(
        self, state: Sequence[Array], times: Sequence[float], is_lifted: bool = False
    ) -> list[Array]:
        """For each unknown, the stack of a state with the boundary data of each time.

        If it `is_lifted`, it has that already.
        """
        stacks = []
        for unknown, slab in zip(self.unknowns, state):
            distinct = times if self.problem.moves else times[:1]
            lifted = [slab if is_lifted else slab + unknown.lift(slab, time) for time in distinct]
            stacks.append(np.stack(lifted * (len(times) // len(distinct)), axis=1))
        return stacks

    def highest_degrees(self) -> Array:
        """The slab that is True at the last two coefficients of a piece, along any axis."""
        grid, mask = self.quadrature.grid(), np.zeros((), bool)
        for axis, basis in enumerate(self.quadrature.bases):
            own = np.concatenate([np.arange(n + 1) >= max(n - 1, 1) for n in basis.degrees])
            mask = mask | (grid.along(axis, own) > 0)
        return mask

    def field(self, slab: Array) -> Field:
        return Field(
            self.space, FullTensor(np.ascontiguousarray(slab), self.space.shape, self.comm)
        )
