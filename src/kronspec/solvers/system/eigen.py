"""The eigenvalues of a linear system that are nearest to a target.

SLEPc finds their invariant subspace loosely, and Newton's method for it does the rest. The same
step on a finer space measures the error.
"""

import math
import operator
from collections.abc import Iterable
from contextlib import closing

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.problem import SystemProblem
from ...discretize.system.stacks import largest
from ...errors import ProblemError, warn_inaccurate
from ...fields.field import Field
from ...fields.space import Space
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from ..eigen.refusals import SPURIOUS, require_homogeneous
from ..estimator.attempt import Solution
from ..limits import require_room
from .adaptivity import first_space, halved
from .attempt import VECTORS, SystemAttempt, assessed, levelled, warn_of, without_multipliers
from .eigen_search import SEARCH_TOL, nearest_modes
from .linear_solver import error_options
from .pencil import EQUAL, Modes, Pencil, Vectors

_GOAL_SHARE, _MOST_STEPS, _STEP_RTOL, _ERROR_RTOL = 0.1, 6, 1e-4, 2e-2
_TRUSTED = 1e-2  # below this one, a space has shown all the wanted modes, and none is sought again


def eigenpairs(
    problem: SystemProblem, count: int, target: complex, options: SolverOptions
) -> tuple[Array, list[list[Field]]]:
    """The eigenvalues, and for each a field for each unknown. Collective."""
    request = problem.request
    require_homogeneous(problem, problem.imposed)
    # Each half wave needs about two points.
    least = [math.ceil(2 * count ** (1 / problem.dim)) + 4] * problem.dim
    adaptivity, space = first_space(problem, least_degree=least)
    require_room(space, VECTORS * len(problem.names))
    driver = _Driver(problem, count, target, options)
    for coarser in halved(space, [*map(max, least, problem.data_degree)])[:1]:
        driver.solve_on(coarser, SEARCH_TOL)
    last = adaptivity.refine(space, lambda own: driver.solve_on(own, _GOAL_SHARE * request.tol))
    worst = last.primal_accuracy
    if worst.truncation > SPURIOUS * worst.scale:
        raise ProblemError(
            f"degree {worst.degree} is too low for these eigenvalues: an eigenfunction is not "
            "resolved at all, so its value may be spurious"
        )
    if not driver.shows_waves(last.space):
        warn_inaccurate(
            "an eigenvalue nearer to the target may have been missed: the waves around it need "
            f"degree {driver.wave_degree} or so, and the degree is {last.space.degree}"
        )
    warn_of(problem, last.solutions, adaptivity.cause)
    fields, size = [one.reported(request.tol) for one in last.solutions], len(problem.names)
    values = driver.modes.values[:count]
    values = values if values.imag.any() or problem.dtype.kind == "c" else values.real
    return values, [fields[k : k + size] for k in range(0, len(fields), size)]


class _Driver:
    """The modes on finer and finer spaces."""

    modes: Modes

    def __init__(
        self, problem: SystemProblem, count: int, target: complex, options: SolverOptions
    ) -> None:
        self._problem, self._count, self._target, self._options = problem, count, target, options
        self._suspects: Array = np.zeros(0)
        self._is_trusted, self._is_dense, self._method = False, False, ""

    def solve_on(self, space: Space, goal: float) -> SystemAttempt:
        problem, comm = self._problem, space.comm
        require_room(space, (VECTORS + 8 * self._count) * len(problem.names))
        system = DiscreteSystem(problem, space)
        with closing(Pencil(system, self._target, self._options, self._is_dense)) as pencil:
            if self._is_trusted and not pencil.is_dense:
                modes = self._moved_to(system)
            else:
                modes, self._method = nearest_modes(pencil, self._count, self._options)
            last = math.inf
            for _ in range(_MOST_STEPS):
                change = pencil.correction(modes, _STEP_RTOL)
                step = broadcast(comm, math.sqrt(np.abs(pencil.gram(change, change)).max()))
                error = step * max(step, _STEP_RTOL)
                is_done = error <= goal or step > last / 2
                noise = EQUAL if is_done else max(error, EQUAL)
                modes, last = pencil.modes_in([*map(np.add, modes.vectors, change)], noise), step
                if is_done:
                    break
            self.modes, self._system, self._is_dense = modes, system, pencil.is_dense
            reach = np.abs(modes.values[: self._count] - self._target).max()
            self.wave_degree = pencil.wave_degree(reach)
            solutions, self._unit = self._assessed(pencil, error), pencil.unit
        attempt = _EigenAttempt(system, solutions, self)
        attempt.cost = pencil.iterations * len(problem.names)
        attempt.least_degree = self.wave_degree
        self._is_trusted = self.shows_waves(space) and broadcast(
            comm, attempt.primal_accuracy.relative < _TRUSTED
        )
        self._refuse_spurious(attempt)
        return attempt

    def shows_waves(self, space: Space) -> bool:
        """Whether a space can have missed no eigenvalue that is nearer than those in hand."""
        return all(map(operator.ge, space.resolution, self.wave_degree))

    def _refuse_spurious(self, attempt: SystemAttempt) -> None:
        """Raise `ProblemError` if a mode with no decay has kept its value on a finer space."""
        accuracies = (solution.accuracy for solution in attempt.solutions)
        each = [accuracy.relative for accuracy in without_multipliers(self._problem, accuracies)]
        errors = np.reshape(each, (self._count, -1)).max(axis=1)
        before, self._suspects = (
            self._suspects,
            self.modes.values[: self._count][errors > SPURIOUS],
        )
        self._suspects = broadcast(attempt.space.comm, self._suspects)
        for value in self._suspects:
            if (np.abs(before - value) < EQUAL * max(abs(value), self._unit)).any():
                raise ProblemError(
                    f"the system has a spurious mode at {np.round(value, 9) + 0:g}, as it may if "
                    "its unknowns have unequal numbers of conditions: move the target from there"
                )

    def _states(self, system: DiscreteSystem, vectors: Vectors) -> Iterable[list[Array]]:
        for k in range(self._count):
            stacks = zip(system.unknowns, self.modes.column(vectors, k))
            yield levelled(system, [unknown.expanded(stack)[:, 0] for unknown, stack in stacks])

    def _assessed(self, pencil: Pencil, error: float) -> list[Solution]:
        method = f"{self._method} and Newton's method, {pencil.solver.method}"
        system, residual, solutions = pencil.system, pencil.residual(self.modes), []
        for state in self._states(system, self.modes.vectors):
            scales = pencil.scales(largest(state, system.comm))
            solutions += assessed(
                system,
                state,
                scales,
                method=method,
                iterations=pencil.iterations,
                residual=residual,
                error=error,
            )
        return solutions

    def _moved_to(self, system: DiscreteSystem) -> Modes:
        old, count = self._system, len(self.modes.values)
        stacks = [
            unknown.expanded(stack) for unknown, stack in zip(old.unknowns, self.modes.vectors)
        ]
        moved = [system.transferred([s[:, k] for s in stacks], old.space) for k in range(count)]
        vectors = [
            u.projected(np.stack(own, axis=1)) for u, own in zip(system.unknowns, zip(*moved))
        ]
        return Modes(self.modes.values, vectors)

    def errors_on(self, finer: Space) -> Iterable[Field]:
        """Those of the last modes."""
        system, options = (
            DiscreteSystem(self._problem, finer),
            error_options(self._options, self._problem.names),
        )
        with (
            options.active(),
            closing(Pencil(system, self._target, options, self._is_dense)) as pencil,
        ):
            change = pencil.correction(self._moved_to(system), _ERROR_RTOL)
        return [system.field(slab) for state in self._states(system, change) for slab in state]


class _EigenAttempt(SystemAttempt):
    """Eigenfunctions, whose errors are Newton's correction of their subspace on a finer space."""

    def __init__(self, system: DiscreteSystem, solutions: list[Solution], driver: _Driver) -> None:
        super().__init__(system, solutions, system.problem.request.tol)
        self._driver = driver

    def _errors_on(self, finer: Space) -> Iterable[Field]:
        return self._driver.errors_on(finer)
