"""A run of a system on one space: its state, and the implicit equations of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Instant, Jets
from ...discretize.system.laplace_block import refuse_backward_diffusion
from ...discretize.system.stacks import largest
from ...errors import ConvergenceError, ProblemError
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from .linear_solver import error_options, prefers_dense
from .newton import Newton

_MOST_DENSE = 1500  # unknowns along a line, for which new LU factors in each step take a second
_NO_TIME = 1e-17  # of the run: a step that only makes the state meet the constraints


class Run(ABC):
    """The state of a system at a time, and a way to go on. Its methods are collective.

    Attributes
    ----------
    time : float
    state, velocity : list of ndarray
        The second is empty in an equation of first order.
    sizes : ndarray
        The largest coefficient that each unknown has had.
    steps, iterations : int
    error, residual : float
        What the last step's iteration has left.
    """

    def __init__(self, system: DiscreteSystem, options: SolverOptions, tol: float) -> None:
        problem = self.problem = system.problem
        assert problem.timing is not None
        self.system, self.options, self.tol, self.end = system, options, tol, problem.timing.end
        self._is_multiplier = np.array(problem.structure.is_multiplier)
        given, count = system.interpolated(problem.states), len(problem.names)
        self.state, self.velocity = given[:count], given[count:]
        self.time, self.steps, self.iterations, self.error, self.residual = 0.0, 0, 0, 0.0, 0.0
        self.sizes = largest(self.state, system.comm) * ~self._is_multiplier
        self.is_dense = prefers_dense(system, options, _MOST_DENSE)
        self._is_consistent = False

    @property
    @abstractmethod
    def method(self) -> str:
        """The scheme and its solver, in words."""

    @abstractmethod
    def run_to(self, time: float, on_step: Callable[[], bool]) -> None:
        """Go on to a time, or until a function that is called after each step returns False."""

    @abstractmethod
    def close(self) -> None:
        """Destroy PETSc's objects."""

    def scales(self) -> Array:
        """What the errors of the unknowns are measured against."""
        system, instant = self.system, Instant([self.time])
        equations = Equations(system, self.problem.form, [s[:, None] for s in self.state], instant)
        sizes = np.maximum(self.sizes, largest(self.state, system.comm))
        return broadcast(
            system.comm, equations.frozen(equations.at()).scales(sizes, self.problem.slowest_rate)
        )

    def on_grid(self, state: Sequence[Array]) -> list[Array]:
        """The values of each unknown that has a time derivative, as a stack."""
        jets = Jets(self.system, {i: slab[:, None] for i, slab in enumerate(state)})
        return [0.0 if skip else jets(i) for i, skip in enumerate(self._is_multiplier)]  # type: ignore[misc]

    def make_consistent(self) -> None:
        """Replace the initial state by the nearest that meets all the constraints."""
        if self._is_consistent:
            return
        system, rate = self.system, 1 / (_NO_TIME * (self.end or 1.0))
        rate **= 1 + bool(self.velocity)
        instant = Instant(
            [0.0], np.full((1, 1), rate), [rate * own for own in self.on_grid(self.state)]
        )
        base = system.lifted(system.conforming(self.state), [0.0])
        equations = Equations(system, self.problem.form, base, instant)
        given = Equations(system, self.problem.form, [slab[:, None] for slab in self.state])
        if not np.isfinite(largest(given.residual(at := given.at()), system.comm)).all():
            raise ProblemError(f"the equations have no value at the start: {at.domain_fault()}")
        refuse_backward_diffusion(given.frozen(at))
        options = error_options(self.options, self.problem.names)
        with options.active(), closing(Newton(system, 1, options, self.is_dense)) as newton:
            outcome = newton.solve(equations, self.tol, rate=rate)
        if outcome.failure:
            raise ConvergenceError(
                f"no state near the initial one meets the constraints: {outcome.failure}"
            )
        stacks = zip(equations.states(outcome.y), self._is_multiplier)
        self.state = [stack[:, 0] * (not skip) for stack, skip in stacks]  # that was an impulse
        self._is_consistent = True
