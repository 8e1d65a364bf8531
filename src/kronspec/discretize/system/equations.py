"""The algebraic equations of a system, at one time or at the stages of a step."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._types import Array
from ...equations.expression import Expression
from .discrete_system import DiscreteSystem
from .evaluation import Evaluation, Instant
from .linearization import Linearization


@dataclass
class Equations:
    """F(y) = `load`, where F is a form at the states `base` plus the trial functions of y.

    `base` and y have a stack for each unknown. The methods are collective.
    """

    system: DiscreteSystem
    form: Sequence[Expression]
    base: list[Array]
    instant: Instant = field(default_factory=Instant)
    load: Sequence[Array] = ()

    @property
    def count(self) -> int:
        """The number of states in a stack."""
        return len(self.instant.times)

    @property
    def rate(self) -> float:
        """About the factor by which the time derivative exceeds a change in the states."""
        matrix = self.instant.matrix
        return 0.0 if matrix is None else float(np.abs(matrix.trace()) / len(matrix))

    def zeros(self) -> list[Array]:
        return [unknown.zeros(self.count) for unknown in self.system.unknowns]

    def states(self, y: Sequence[Array] | None = None) -> list[Array]:
        """The stacks of coefficients."""
        if y is None:
            return self.base
        return [b + u.expanded(own) for b, u, own in zip(self.base, self.system.unknowns, y)]

    def at(self, y: Sequence[Array] | None = None) -> Evaluation:
        return Evaluation(self.system, self.states(y), self.instant)

    def residual(self, at: Evaluation) -> list[Array]:
        residual = at.residual(self.form)
        return [r - load for r, load in zip(residual, self.load)] if self.load else residual

    def frozen(self, at: Evaluation) -> Linearization:
        """The linearization at the middle state alone, with no time derivative."""
        if self.instant.matrix is None:
            return Linearization(self.form, at)
        middle = self.count // 2
        stacks = [stack[:, middle : middle + 1] for stack in at.stacks]
        instant = Instant(self.instant.times[middle : middle + 1])
        return Linearization(self.form, Evaluation(self.system, stacks, instant))
