"""The stages of a system's implicit step, by implicit-explicit sweeps or else by Newton's method.

A sweep is implicit in each unknown's Laplace-like part, and explicit in the rest.
"""

import math

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.stacks import largest
from ...parallel.messages import broadcast
from ...petsc.options import SolverOptions
from .newton import ROUNDING, Newton, Outcome

# Sweeps go on while each leaves at most the first share of the error, and are tried again so many
# steps after they have failed. A new PC is made if they leave more than the last share.
_MOST_CONTRACTION, _MOST_SWEEPS, _STEPS_WITHOUT_SWEEPS, _STALE_CONTRACTION = 0.5, 40, 8, 0.1
_SWEEP_NOISE = 1e-13  # of an unknown's largest size so far: a smaller change need not shrink
_LEAST_SHARE = 1e-6  # of that size, below which an unknown is not solved for in its own digits
_PREDICTED = 1e-4  # about the relative error of a start from the step before
_NEWTON_OPTIONS = "snes_(?!linesearch_minlambda)|ksp_type|ksp_monitor|pc_type"


class StageIteration:
    """The solver of one step after another on a space. Its methods are collective.

    Attributes
    ----------
    newton : Newton
    used : dict
        Its keys are the methods that have been used, in words.
    iterations : int
    """

    def __init__(
        self, system: DiscreteSystem, stages: int, options: SolverOptions, is_dense: bool
    ) -> None:
        self._system, self.newton = system, Newton(system, stages, options, is_dense)
        has_multipliers = any(system.problem.structure.is_multiplier)
        self._may_sweep = not options.matching(_NEWTON_OPTIONS) and (
            is_dense or not has_multipliers
        )
        self.used, self.iterations = dict[str, None](), 0
        self._rest, self._is_stale = 0, True

    def solve(
        self, equations: Equations, start: list[Array] | None, goal: float, peaks: Array, steps: int
    ) -> Outcome:
        """Iterate to a relative error, for unknowns that have had some `peaks`.

        Newton's method gets so many `steps`.
        """
        newton, goal = self.newton, max(goal, ROUNDING)
        self._rest -= 1
        if self._may_sweep and self._rest < 0:
            for _ in range(2 - self._is_stale):
                if outcome := self._swept(equations, start or equations.zeros(), goal, peaks):
                    self.used["dense LU sweeps" if newton.jacobian.is_dense else "IMEX sweeps"] = (
                        None
                    )
                    return outcome
            self._rest = _STEPS_WITHOUT_SWEEPS
        outcome = newton.solve(
            equations,
            goal,
            start=start,
            least_sizes=_LEAST_SHARE * peaks,
            expected=1.0 if start is None else _PREDICTED,
            most_steps=steps,
        )
        self.iterations, self._is_stale = self.iterations + outcome.iterations, True
        self.used[f"{newton.kind}, {newton.method}"] = None
        return outcome

    def _swept(
        self, equations: Equations, y: list[Array], goal: float, peaks: Array
    ) -> Outcome | None:
        jacobian, comm, last = self.newton.jacobian, self._system.comm, math.nan
        at, rate = equations.at(y), self._system.problem.slowest_rate
        jacobian.set_state(equations, at, keeps_pc=not self._is_stale)
        if self._is_stale:
            jacobian.set_levels(equations.rate)
        self._is_stale = True
        for sweep in range(_MOST_SWEEPS):
            if not np.isfinite(largest(residual := equations.residual(at), comm)).all():
                return None
            changes = [*jacobian.solve_blocks(dict(enumerate(jacobian.typed(residual)))).values()]
            y, self.iterations = [*map(np.subtract, y, changes)], self.iterations + 1
            if not np.isfinite(sizes := largest(changes, comm)).all():
                return None
            if not sweep:
                now = np.maximum(largest([*at.stacks], comm), sizes)
                floors = _LEAST_SHARE * peaks, peaks
                both = np.array([jacobian.frozen.scales(np.maximum(now, f), rate) for f in floors])
            change, beside_peak = broadcast(comm, (sizes / np.where(both, both, 1)).max(axis=1))
            contraction = change / last if sweep else _MOST_CONTRACTION
            if sweep and beside_peak < _SWEEP_NOISE and contraction >= _MOST_CONTRACTION:
                self._is_stale = False
                return Outcome(y, error=beside_peak, residual=beside_peak)
            # The first change may be small by chance.
            if contraction > (1 if sweep == 1 else _MOST_CONTRACTION):
                return None
            if contraction < 1 and (error := change * contraction / (1 - contraction)) <= goal:
                self._is_stale = sweep > 0 and contraction > _STALE_CONTRACTION
                return Outcome(y, error=error, residual=change)
            at, last = equations.at(y), change
        return None
