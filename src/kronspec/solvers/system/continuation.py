"""Ways to a solution where Newton's method fails from the guess."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...discretize.system.discrete_system import DiscreteSystem
from ...discretize.system.equations import Equations
from ...discretize.system.evaluation import Evaluation, Instant
from ...discretize.system.laplace_block import lowest_stiffness
from ...discretize.system.linearization import Linearization
from ...discretize.system.stacks import largest
from ...equations.expression import ZERO
from ...equations.jets import Rate
from ...parallel.messages import broadcast
from .newton import Newton, Outcome

_LOOSE_GOAL, _STEPS_ON_PATH = 1e-4, 7  # of each Newton solve on the way
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDES = 0.25, 2e-3, 60  # the second is beside the way so far
_LEAST_SHARE = 1e-8
_QUICK = 4  # Newton steps, after which the next stride is twice as long
# Pseudo-time is in units of the slowest diffusion. From the second step on, it is as good as over.
_FIRST_TIME_STEP, _LAST_TIME_STEP, _LEAST_TIME_STEP, _MOST_TIME_STEPS = 0.1, 1e3, 1e-5, 60
_MOST_SETBACKS = 12  # failed steps in pseudo-time, which a blow-up has without end


@dataclass
class Path:
    """Solves on one space from one guess, and the work that they have taken. It is collective.

    Attributes
    ----------
    state : list of ndarray
        The last that has solved any of the equations on the way.
    share : float
        How much of the load the homotopy has reached.
    """

    system: DiscreteSystem
    newton: Newton
    guess: list[Array]
    goal: float
    steps: int = 0
    iterations: int = 0
    share: float = 0.0

    def __post_init__(self) -> None:
        self.state = self.guess

    def _solve(self, equations: Equations, goal: float, **keywords: object) -> Outcome:
        outcome = self.newton.solve(equations, goal, **keywords)  # type: ignore[arg-type]
        self.steps, self.iterations = (
            self.steps + outcome.steps,
            self.iterations + outcome.iterations,
        )
        if not outcome.failure:
            self.state = [stack[:, 0] for stack in equations.states(outcome.y)]
        return outcome

    def _whole(self, state: list[Array]) -> Equations:
        return Equations(self.system, self.system.problem.form, self.system.lifted(state, [0.0]))

    def direct(self, expected: float = 1.0) -> Outcome:
        """Newton's method from the guess."""
        return self._solve(self._whole(self.guess), self.goal, expected=expected)

    def settle_on_zero(self, share: float) -> None:
        """Take zero for each unknown below a share of its guess, if that solves its equation."""
        comm = self.system.comm
        is_small = largest(self.state, comm) < share * largest(self.guess, comm)
        if is_small.any():
            whole = self._whole([slab * (not small) for slab, small in zip(self.state, is_small)])
            if not largest(whole.residual(whole.at()), comm)[is_small].any():
                self.state = [stack[:, 0] for stack in whole.base]

    def by_load(self) -> Outcome | None:
        """Raise the boundary data and the guess's residual from nothing, in strides."""
        system, whole = self.system, self._whole(self.guess)
        unloaded = replace(whole, base=system.lifted(self.guess, [0.0], is_lifted=True))
        at = unloaded.at()
        self.newton.jacobian.set_state(unloaded, at)
        if not np.isfinite(largest(residual := unloaded.residual(at), system.comm)).all():
            return None
        stride, y, slope = _FIRST_STRIDE, whole.zeros(), whole.zeros()
        for _ in range(_MOST_STRIDES):
            share = min(self.share + stride, 1.0)
            base = [a + share * (b - a) for a, b in zip(unloaded.base, whole.base)]
            equations = replace(whole, base=base, load=[(1 - share) * r for r in residual])
            start = [a + (share - self.share) * b for a, b in zip(y, slope)]
            outcome = self._solve(equations, _LOOSE_GOAL, start=start, most_steps=_STEPS_ON_PATH)
            if outcome.failure:
                stride = (share - self.share) / 4
                if stride < max(_LEAST_STRIDE * self.share, _LEAST_SHARE):
                    return None
            elif share == 1:
                return self._solve(self._whole(self.state), self.goal, expected=_LOOSE_GOAL)
            else:
                slope = [(new - old) / (share - self.share) for new, old in zip(outcome.y, y)]
                y, self.share = outcome.y, share
                stride *= 2 if outcome.steps <= _QUICK else 1
        return None

    def by_pseudo_time(self) -> Outcome | None:
        """Follow the diffusion towards a stable state, in implicit steps that grow."""
        system, problem, whole = self.system, self.system.problem, self._whole(self.guess)
        linearization, count = Linearization(whole.form, whole.at()), len(whole.form)
        rates = broadcast(system.comm, [lowest_stiffness(linearization, i) for i in range(count)])
        if not any(rates):
            return None
        terms = (problem.weight * Rate(i) * rate if rate else ZERO for i, rate in enumerate(rates))
        form = [a + b for a, b in zip(whole.form, terms)]
        reached, base, step, setbacks = self.state, whole.base, _FIRST_TIME_STEP, 0
        for _ in range(_MOST_TIME_STEPS):
            jets = Evaluation(system, base, Instant()).jets
            instant = Instant(
                [0.0], np.full((1, 1), 1 / step), [jets(i) / step for i in range(count)]
            )
            equations = Equations(system, form, base, instant)
            outcome = self._solve(equations, _LOOSE_GOAL, most_steps=_STEPS_ON_PATH)
            if outcome.failure:
                step, setbacks = step / 4, setbacks + 1
                if step < _LEAST_TIME_STEP or setbacks > _MOST_SETBACKS:
                    break
            elif step >= _LAST_TIME_STEP:
                if not (outcome := self._solve(self._whole(self.state), self.goal)).failure:
                    return outcome
                break
            else:
                base, step = (
                    equations.states(outcome.y),
                    step * (3 if outcome.steps <= _QUICK else 1.2),
                )
        self.state = reached
        return None
