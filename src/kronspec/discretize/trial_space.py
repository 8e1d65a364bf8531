"""The functions of a space that meet the homogeneous conditions."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from .._types import Array, Matrix
from ..basis.interface import Basis, BoundaryRow, ConstrainedBasis
from ..equations.conditions import Constraint
from ..errors import ProblemError
from ..fields.box import axis_name
from ..fields.space import Space
from ..formats.full import FullTensor
from ..formats.tensor import Tensor
from ..parallel.slabs import Slabs


class TrialSpace:
    """A constrained basis for each axis of a space. Its coefficients are the *unknowns*.

    Equal axes share one object, and so their matrices and decompositions.
    """

    def __init__(self, space: Space, constraints: Sequence[Sequence[Constraint]]) -> None:
        self.space = space
        self.axes: list[ConstrainedBasis] = []
        distinct: dict[Hashable, ConstrainedBasis] = {}
        for axis, basis in enumerate(space.bases):
            rows = tuple(constraint.row for constraint in constraints[axis])
            key = basis.congruence_key, rows
            if key not in distinct:
                distinct[key] = _constrained(basis, rows, axis_name(axis))
            self.axes.append(distinct[key])
        # Those that the trial functions meet.
        self.imposed = [[own[i] for i in axis.imposed] for own, axis in zip(constraints, self.axes)]
        self.shape = tuple(axis.unknowns for axis in self.axes)
        self.recombinations = [axis.recombination for axis in self.axes]

    @cached_property
    def masses(self) -> list[Matrix]:
        return [axis.matrix(0) for axis in self.axes]

    @property
    def layout(self) -> Slabs:
        """How the processes share a full tensor of unknowns."""
        return Slabs.even(self.shape, self.space.comm)

    @property
    def holds_constants(self) -> bool:
        """Whether constants meet the conditions. If so, the first unknown is the constant."""
        return all(axis.holds_constants for axis in self.axes)

    def tensor(self, slab: Array) -> FullTensor:
        """The tensor of unknowns of which this process has a slab."""
        return FullTensor(slab, self.shape, self.space.comm)

    def coefficients(self, unknowns: Tensor) -> Tensor:
        """The coefficients in the space of the function with these unknowns."""
        return unknowns.mode_products(self.recombinations)

    def projected(self, coefficients: Tensor) -> Tensor:
        """The unknowns of the trial function that the mass matrix cannot tell from this one."""
        return coefficients.mode_products([axis.projector for axis in self.axes])

    def transferred(self, unknowns: Tensor, coarser: "TrialSpace") -> Tensor:
        """The unknowns of a function from a coarser trial space of the same problem."""
        pairs = zip(self.axes, coarser.axes)
        return unknowns.mode_products([mine.transfer_from(its) for mine, its in pairs])


def _constrained(basis: Basis, rows: Sequence[BoundaryRow], name: str) -> ConstrainedBasis:
    if basis.degree < len(rows) or min(basis.degrees) < min(len(rows), 1):
        raise ProblemError(
            f"the degree in {name} is {basis.degree}, below the operator's order there, {len(rows)}"
        )
    try:
        return basis.constrained(rows)
    except np.linalg.LinAlgError:
        raise ProblemError(
            f"the conditions on the {name} faces are not independent at degree {basis.degree}: "
            "one repeats or contradicts the others, or the degree is too low to meet them all"
        ) from None
