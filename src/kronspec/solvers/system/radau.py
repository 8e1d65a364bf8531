"""Steps of Radau IIA for a system, as a TS of type python. docs/method.md has their control."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Evaluation, Instant
from ...discretize.system.stacks import largest, mixed
from ...errors import ConvergenceError, counted
from ...parallel.messages import broadcast, global_max
from ...petsc.blocks import write_parts
from ...petsc.error_translation import callback_errors, petsc_callback
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..time.python_ts import python_ts
from ..time.tableaus import radau
from .adaptivity import Pace
from .newton import MOST_STEPS
from .run import Run
from .stage_iteration import StageIteration

_SOLVE_SHARE = 0.05  # of a step's tolerance, for the error of its stages
# Beside a step's own change, its error is at most the first share. That is asked of a change above
# the second share of the state, and down to steps of the third share of the run.
_LOOSEST_OWN_TOL, _UNSEEN_CHANGE, _FINEST_FOR_CHANGE = 1e-4, 1e-12, 1 / 64
_SPATIAL_SHARE = 1 / 32  # of a jet's range: a step that changes it less leaves no gap of its own
_NO_EXCESS = 1e-30
_NEWTON_STEPS = 8  # after which a shorter step is the better way on
# The next step aims at this share of the tolerance, and is within the two factors of the last.
# One that would grow by less than the fourth stays as it is, and so keeps its factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR, _LEAST_GROWTH = 0.3, 0.15, 3.0, 1.25
_LEAST_STEP = 2e-14  # of the run
_ONLY_STEP = 1e-2  # the first that is tried in a run of no length
_MOST_TRIES, _MOST_FORCED = 50_000, 60  # the second: of the least steps that fail the check
# What starts from rest is measured against this share of what its slope would make of the run.
_SHARE_OF_REACH, _AT_REST = 1e-3, 10
_OVERFLOW = 1e100  # times the first size of the solution


class RadauRun(Run):
    """A run in steps of so many `stages`: of a given length, or else with errors of `tol`.

    Those keep to a `pace`.
    """

    def __init__(
        self,
        system: DiscreteSystem,
        options: SolverOptions,
        tol: float,
        stages: int,
        step: float | None,
        pace: Pace,
    ) -> None:
        super().__init__(system, options, tol)
        self._tableau, self._fixed = radau(stages), step
        # It differs with the stages, so that a run and its shadow never have the same steps.
        first = min(self.end * (tol if pace.may_jump else 1), pace.longest) / (stages + 1)
        self._proposed, self._pace = step or max(first, _LEAST_STEP * self.end), pace
        self._rate: list[Array] = []  # the highest time derivative at the end of the last step
        points = 2 * np.append(0, self._tableau.nodes) - 1
        self._legendre = np.linalg.inv(legvander(points, stages))[:, 1:]  # of increments
        self._to_start = legvander([-1.0], stages - 1) @ np.linalg.inv(
            legvander(points[1:], stages - 1)
        )
        self._last: tuple[list[Array], float] | None = None  # the last step's y, and its length
        self._forced, self._highest = 0, system.highest_degrees()
        self._tries, self._last_change = 0, 0.0 if not step else math.inf
        self._own_tol = min(math.sqrt(tol), _LOOSEST_OWN_TOL)
        with ExitStack() as cleanup:
            self._stages = StageIteration(system, stages, options, self.is_dense)
            cleanup.callback(self._stages.newton.close)
            self._vec = PETSc.Vec().createMPI((self._entries().size, None), comm=system.comm)
            cleanup.callback(self._vec.destroy)
            self._ts = python_ts(self._step, system.comm, options.prefix, cleanup)
            self._cleanup = cleanup.pop_all()

    @property
    def method(self) -> str:
        order = 2 * len(self._tableau.nodes) - 1
        solvers = f" by {' and '.join(self._stages.used)}" if self._stages.used else ""
        return f"Radau IIA of order {order}, {counted(self.steps, 'step')}{solvers}"

    def close(self) -> None:
        self._cleanup.close()

    def _entries(self) -> Array:
        return np.concatenate([slab.ravel() for slab in self.state]).view(float)

    def run_to(self, time: float, on_step: Callable[[], bool]) -> None:
        ts, self._on_step = self._ts, on_step
        self.make_consistent()
        if time == 0:
            return self._find_first_multipliers()
        if time - self.time > _LEAST_STEP * time / 10:
            write_parts(self._vec, [self._entries()])
            ts.setTime(self.time)
            ts.setMaxTime(time)
            ts.setTimeStep(min(self._proposed, time - self.time))
            with callback_errors():
                ts.solve(self._vec)
            if (
                ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_ITS
                and self.time < time
            ):
                raise ConvergenceError(f"-ts_max_steps has stopped the run at t = {self.time:.6g}")

    def _find_first_multipliers(self) -> None:
        """Extrapolate them back from the stages of a step that is not taken."""
        self._proposed = self._proposed or _ONLY_STEP
        while self._is_multiplier.any() and not (solved := self._tried(self._proposed)):
            pass
        for i in np.flatnonzero(self._is_multiplier):
            self.state[i] = mixed(self._to_start, solved[0][i])[:, 0]  # type: ignore[index]

    def _step(self, ts: Any) -> None:
        """Take one step that passes the check. The TS calls this."""
        with petsc_callback():
            left, solved = ts.getMaxTime() - self.time, None
            while not solved:
                count = math.ceil(left / self._proposed * (1 - 1e-9))
                step = (
                    left
                    if count == 1
                    else left / 2
                    if count == 2 and not self._fixed
                    else self._proposed
                )
                solved = self._tried(step)
            self._accept(*solved, step)
            self.time = ts.getMaxTime() if count == 1 else self.time + step
            write_parts(self._vec, [self._entries()])
            ts.setTime(self.time)
            ts.setTimeStep(self._proposed)
            if not self._on_step():
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    def _accept(self, states: list[Array], y: list[Array], step: float) -> None:
        if self._pace.may_jump:
            self._rate = [rates[:, -1:] for rates in self._rates(states, step)]
        if self.velocity:
            slope = self._tableau.derivative[-1:] / step
            self.velocity = [
                mixed(slope, s - old[:, None])[:, 0] for s, old in zip(states, self.state)
            ]
        self.state, self._last = [np.ascontiguousarray(stack[:, -1]) for stack in states], (y, step)
        sizes = largest(self.state, self.system.comm) * ~self._is_multiplier
        if sizes.max() > _OVERFLOW:
            raise ConvergenceError(f"the solution blows up near t = {self.time:.6g}")
        self.sizes, self.steps = np.maximum(self.sizes, sizes), self.steps + 1

    def _rates(self, states: list[Array], step: float) -> list[Array]:
        """The highest time derivative at the stages."""
        for before in (self.state, self.velocity)[: 1 + bool(self.velocity)]:
            changes = (stack - old[:, None] for stack, old in zip(states, before))
            states = [mixed(self._tableau.derivative / step, change) for change in changes]
        return states

    def _equations(self, step: float) -> Equations:
        matrix, system = self._tableau.derivative / step, self.system
        sums = matrix.sum(axis=1, keepdims=True)
        offsets = [mixed(sums, own) if np.ndim(own) else own for own in self.on_grid(self.state)]
        if self.velocity:
            pairs = zip(offsets, self.on_grid(self.velocity))
            offsets = [mixed(matrix, a) + mixed(sums, b) if np.ndim(b) else b for a, b in pairs]
            matrix = matrix @ matrix
        times = self.time + step * self._tableau.nodes
        # A jump in the data at the very end belongs to the next step.
        times[-1] -= _LEAST_STEP / 10 * self.end
        base = system.lifted(self.state, [*times], is_lifted=not self.problem.moves)
        return Equations(system, self.problem.form, base, Instant([*times], matrix, offsets))

    def _predicted(self, step: float) -> list[Array] | None:
        """The last step's polynomial at the new stages."""
        if self._last is None or step > _MOST_FACTOR * self._last[1] * 1.01 or self.steps < 2:
            return None
        y, before = self._last
        nodes = self._tableau.nodes
        matrix = legvander(2 * (1 + nodes * step / before) - 1, len(nodes)) @ self._legendre
        matrix[:, -1] -= 1
        return [mixed(matrix, stack) for stack in y]

    def _tried(self, step: float) -> tuple[list[Array], list[Array]] | None:
        """The stages of a step and their unknowns, if it passes the check. Propose the next."""
        self._tries += 1
        equations = self._equations(step)
        goal = min(_SOLVE_SHARE * self.tol, self._own_tol * self._last_change)
        steps = MOST_STEPS if self._fixed else _NEWTON_STEPS
        outcome = self._stages.solve(equations, self._predicted(step), goal, self.sizes, steps)
        self.iterations = self._stages.iterations
        is_least = step <= _LEAST_STEP * self.end
        if outcome.failure:
            self._last = None
            if self._fixed or is_least or self._tries > _MOST_TRIES:
                advice = "A shorter dt may help" if self._fixed else "The solution may end there"
                raise ConvergenceError(
                    f"the step from t = {self.time:.6g} failed: {outcome.failure}. {advice}"
                )
            self._proposed = step / 4
            return None
        states, self.error, self.residual = (
            equations.states(outcome.y),
            outcome.error,
            outcome.residual,
        )
        if self._fixed:
            return states, outcome.y
        excess, own_excess, self._last_change = broadcast(
            self.system.comm, self._excesses(states, step)
        )
        factor, patient = self._factor(excess), _FINEST_FOR_CHANGE * self.end
        if own_excess > excess:
            factor = min(factor, max(self._factor(own_excess), patient / step))
            excess = own_excess if step > _LEAST_GROWTH * patient else excess
        if excess <= 1 and self._passes_over_feature(states):
            excess, factor = math.inf, _LEAST_FACTOR
        if excess > 1 or step >= self._proposed or factor < 1:
            self._proposed = step * (1.0 if 1 < factor < _LEAST_GROWTH else factor)
        self._proposed = min(self._proposed, self._pace.longest)
        if self._tries > _MOST_TRIES:
            raise ConvergenceError(f"{_MOST_TRIES} steps have only reached t = {self.time:.6g}")
        self._forced += is_least and excess > 1
        if self._forced > _MOST_FORCED:
            raise ConvergenceError(f"the solution blows up near t = {self.time:.6g}")
        self._proposed = max(self._proposed, _LEAST_STEP * self.end)
        return (states, outcome.y) if excess <= 1 or is_least else None

    def _factor(self, excess: float) -> float:
        """What the step should be multiplied by."""
        factor = (_SAFETY / max(excess, _NO_EXCESS)) ** (1 / (len(self._tableau.nodes) + 1))
        return broadcast(self.system.comm, float(np.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)))

    def _excesses(self, states: list[Array], step: float) -> tuple[float, float, float]:
        """A step's error over what the tolerance allows, and over what its own change does.

        The third result is that change, relative to the state. A change that is far below the
        tolerance must still be followed, since it may grow.
        """
        comm, rows = self.system.comm, self._legendre[[-1, -3]]
        terms = [mixed(rows, stack - old[:, None]) for stack, old in zip(states, self.state)]
        top, lower = (largest([own[:, k] for own in terms], comm) for k in range(2))
        changes = largest([stack - old[:, None] for stack, old in zip(states, self.state)], comm)
        promised = (self.sizes < _AT_REST * changes) * changes * _SHARE_OF_REACH * self.end / step
        now = largest(states, comm)
        sizes = np.maximum(np.maximum(self.sizes, now), promised)
        scales = self._stages.newton.jacobian.frozen.scales(
            sizes * ~self._is_multiplier, self.problem.slowest_rate
        )
        # A multiplier is only as good as the polynomial's slope.
        decay = 1.0 if self._is_multiplier.any() else np.minimum(top / np.where(lower, lower, 1), 1)
        # What the space does not resolve is wrong anyway, and following it could take for ever.
        tails = largest([self._highest * stack[:, -1] for stack in states], comm)
        errors = np.maximum(top * decay - self._pace.slack * tails, 0)
        is_seen = (changes > _UNSEEN_CHANGE * now) & (
            now > _UNSEEN_CHANGE * (scales > sizes) * scales
        )
        is_seen &= ~self._is_multiplier
        own_excess = (errors[is_seen] / changes[is_seen]).max(initial=0.0) / self._own_tol
        change = (changes[is_seen] / now[is_seen]).min(initial=1.0)
        if self._rate:
            # A jump before the first stage shows only against the step before.
            jumps = [
                mixed(self._to_start, new) - old
                for new, old in zip(self._rates(states, step), self._rate)
            ]
            reach = step * self._tableau.nodes[0] * (self.end if self.velocity else 1)
            errors = np.maximum(errors, reach * largest(jumps, comm))
        errors /= np.where(scales, scales, 1)
        return errors[~self._is_multiplier].max() / self.tol, own_excess, change

    def _passes_over_feature(self, states: list[Array]) -> bool:
        """Whether a function of an unknown has a narrow feature between the stages' values."""
        if not self.problem.nonlinearities:
            return False
        stacks = [
            np.concatenate([old[:, None], new], axis=1) for old, new in zip(self.state, states)
        ]
        at = Evaluation(self.system, stacks, Instant())
        for values in self.problem.nonlinearities.hidden_at(at, self.system.comm):
            # One between the points of the grid is for a finer space to find.
            ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
            change, *ends = global_max(
                self.system.comm, [np.ptp(values, axis=1).max(initial=0), *ends]
            )
            if change > _SPATIAL_SHARE * sum(ends):
                return True
        return False
