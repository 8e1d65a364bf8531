"""Steps of order 13 in a TS, whose lengths keep the error in time below the tolerance.

docs/method.md describes the control of the steps and the estimate of the global error.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._types import Array
from ...basis.decay import EPS
from ...discretize.discrete_problem import DiscreteProblem
from ...discretize.well_posedness.evolution import GROWING_WAVES, has_growing_waves
from ...errors import ConvergenceError
from ...formats.scaling import power_of_two_near
from ...parallel.messages import broadcast
from ...petsc.error_translation import callback_errors, petsc_callback
from ...petsc.runtime import PETSc
from ...petsc.vectors import as_vec, held_type, writing
from ..limits import require_room
from . import growth
from .fastest_mode import local_growth_bound
from .integrator import Course, Integrator
from .python_ts import python_ts
from .stage_solver import RESTART, StagePC, StageSolver
from .tableaus import Tableau, interpolation, lobatto, radau

# Of Radau's scheme, and of Lobatto's. Wherever in a step the data jumps, Radau's error is at most
# 4.5 times their difference. With 8 stages in the check it can be 270 times, and with 9 stages 17.
_STAGES, _CHECK_STAGES = 7, 10
_VECTORS = (_STAGES + _CHECK_STAGES) * (RESTART // 2 + 4)  # of full size, in a usual run
# A step may have its share of the run of this share of `tol`, as if it were at least the second
# share of the run. No step is blamed for less than the third, which is its rounding.
_TOL_SHARE, _LEAST_SHARE_OF_RUN, _ROUNDING = 0.3, 1 / 50, 3e-14
_RATE_ROUNDING = 1e-12  # of a rate, which comes from differentiating the stages
_SOLVE_SHARE = 0.1  # of a step's allowance, for each of its two linear solves
_CARRY_RTOL = 1e-3  # in carrying the error so far through a step
# The next step aims at this share of its allowance, as if the error went like the second power of
# the step, and lies between the two factors times the last.
_SAFETY, _POWER, _LEAST_FACTOR, _MOST_FACTOR = 0.25, 9, 0.1, 3.0
_FEWEST_STEPS = 8  # under moving data, so that it is sampled at about 120 times
_MOST_GROWTH = 2.0  # e-folds in a step, so that a growing mode is followed while it is small
_SAME_TIME = 4e-15  # of the run: data is sampled so far within a step, which is 4 times as long
_JUST_BEFORE = 4 * EPS  # of a time: past the rounding in one, and no more than that in its data
# Errors of this share of the state, and so many times `tol`, are modes grown from rounding.
_GROWN_SHARE, _GROWN_TOLS = 1e-3, 10
_SOLVES_IN_TRY = 60  # at least, counted as real ones
# The response to a forcing that oscillates, or is brief, is far below that to one that is held.
_FORESEEN_SHARE = 1e-2
_MOST_TRIES, _MOST_RUNS = 20_000, 3


class Collocation(Integrator):
    """Radau IIA as a TS of type python, checked at each step by Lobatto IIIA.

    With a `step` in its course it takes steps of that length, with no check.
    """

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        super().__init__(discrete, course)
        require_room(discrete.space, _VECTORS)
        self._order, self._share = len(self._first), _TOL_SHARE
        self._most_foreseen = math.inf
        self._may_grow = has_growing_waves(discrete.problem.orders, self._order)
        self._schemes = radau(_STAGES), lobatto(_CHECK_STAGES)
        self._pc = StagePC(discrete, None)
        self._longest = self._longest_step(discrete)
        times = timing.survey_times[1:] if (timing := discrete.problem.timing) else []
        later = (local_growth_bound(self._discrete.at(time)) > 0 for time in times)
        self._may_regrow = broadcast(
            self._comm, discrete.problem.has_moving_operator and any(later)
        )
        PETSc.garbage_cleanup(self._comm)
        with ExitStack() as cleanup:
            self._solvers = [
                StageSolver(discrete, scheme, self._order, self._dtype, course.options, cleanup)
                for scheme in self._schemes
            ]
            self._vec = as_vec(
                self._first[0].astype(held_type(self._dtype)), self._shape, self._comm
            )
            cleanup.callback(self._vec.destroy)
            self._ts = python_ts(self._step, self._comm, course.options.prefix, cleanup)
            self._start()
            self._cleanup = cleanup.pop_all()

    def _start(self) -> None:
        self._states, self._errors = self._first, [0 * slab for slab in self._first]
        self._proposed = self._course.step or self._longest
        self._peak, self._tries, self._residual = self._history.initial_size, 0, 0.0
        self._foreseen, self._surveyed_to = 0.0, self._course.stretch[0]
        self._ts.setTime(self._course.stretch[0])
        self._ts.setStepNumber(0)

    def _longest_step(self, discrete: DiscreteProblem) -> float:
        rate = max(local_growth_bound(discrete), 0.0) ** (1 / self._order)
        longest = self._course.end / (1 if self._discrete.is_steady else _FEWEST_STEPS)
        return min(longest, _MOST_GROWTH / rate) if rate else longest

    def run_to(self, time: float) -> None:
        self._most_foreseen = math.inf
        for run in range(1, _MOST_RUNS + 1):
            # A repeat stops where the first run did, since a pulse may show nowhere else.
            for stop in (*(t for t in self._course.times if t < time), time):
                self._run_ts(stop)
            excess = self._time_error() / (self._course.tol * self._peak / 2 or math.inf)
            is_at_rounding = self._share * self._course.tol * _LEAST_SHARE_OF_RUN < _ROUNDING
            is_misled = self._foreseen > self._peak
            is_done = excess <= 1 or (is_at_rounding and not is_misled)
            if broadcast(self._comm, is_done) or run == _MOST_RUNS:
                return
            if not is_misled:
                self._share /= 2 * excess  # the errors have grown, or have added up
            self._most_foreseen = self._peak / 2
            self._start()

    def _run_ts(self, time: float) -> None:
        ts = self._ts
        if time - ts.getTime() > _SAME_TIME * time:
            with writing(self._vec, self._shape) as entries:
                entries[...] = self._states[0]
            ts.setMaxTime(time)
            ts.setTimeStep(min(self._proposed, time - ts.getTime()))
            with callback_errors():
                ts.solve(self._vec)

    def _step(self, ts: Any) -> None:
        """Take one step that passes the check. The TS calls this."""
        with petsc_callback():
            now, left = ts.getTime(), ts.getMaxTime() - ts.getTime()
            while True:
                count = math.ceil(left / self._proposed * (1 - 1e-9))
                step = left if count == 1 else self._course.step or left / count
                step = (now + step) - now  # so that a run to the same times has the same nodes
                if self._tried(now, step):
                    break
                self._foresee(now, ts.getMaxTime())
            time = ts.getMaxTime() if count == 1 else now + step
            with writing(self._vec, self._shape) as entries:
                entries[...] = self._states[0]
            ts.setTime(time)
            ts.setTimeStep(self._proposed)
            size = self._discrete.trial.tensor(self._states[0]).largest_entry()
            growth.refuse_overflow(size, time, f"; {GROWING_WAVES}" if self._may_grow else "")
            self._refuse_spurious_growth(time)
            self._history.note_forcing(time - _SAME_TIME * self._course.end)
            self._history.note_step(size, 1.0)
            self._history.note_state(self._discrete.trial.tensor(self._states[0]))
            self._course.on_step(time)

    def _foresee(self, now: float, stop: float) -> None:
        """Guess how large the forcing will have made the state by the next output time.

        A state that starts from rest like a power of t looks the same on every scale, so no step
        is short enough for an error that is small beside the size so far.
        """
        if self._surveyed_to >= stop:
            return
        self._surveyed_to, count = stop, math.ceil((stop - now) / self._course.end * _FEWEST_STEPS)
        length = (stop - now) / count
        for start in now + length * np.arange(count):
            stages = self._problems_at(start, length, self._schemes[0].nodes)
            forcings = np.array([forcing for _, forcing in stages])
            size = _FORESEEN_SHARE * self._response(min(length, self._longest), forcings)
            self._foreseen = min(max(self._foreseen, size), self._most_foreseen)

    def _tried(self, now: float, step: float) -> bool:
        """Take a step if it passes the check, and return whether it did. Propose the next."""
        course, (scheme, check) = self._course, self._schemes
        self._tries += 1
        stages = self._problems_at(now, step, scheme.nodes)
        if self._discrete.problem.has_moving_operator:
            middle = stages[len(stages) // 2][0]
            self._pc, self._longest = StagePC(middle, self._pc), self._longest_step(middle)
        is_shortest = step <= 4 * _SAME_TIME * course.end
        allowed = self._share * course.tol * max(step / course.end, _LEAST_SHARE_OF_RUN)
        allowed = max(allowed, _ROUNDING)
        increments = self._increments(0, step, stages, None, None, allowed)
        self._residual = self._solvers[0].residual
        if increments is None and (course.step or is_shortest):
            raise ConvergenceError(
                f"the time stepping did not converge: the stages of a step of {step:.3g} at "
                f"t = {now:.6g} could not be solved"
            )
        if increments is None:
            self._proposed = step / _MOST_FACTOR
            return False
        states = self._stepped(scheme, step, self._states, increments)
        peak = max(self._peak, self._norm(states[0]))
        if course.step is None:
            first, *others = self._problems_at(now, step, [0, *check.nodes[:-1]])
            guess = np.tensordot(interpolation(scheme, check), increments, 1)
            checked = self._increments(1, step, [*others, stages[-1]], first, guess, allowed)
            if checked is None:
                self._proposed = step / _MOST_FACTOR
                return self._refuse_endless(now)
            local = [
                a - b for a, b in zip(states, self._stepped(check, step, self._states, checked))
            ]
            ratio = self._effect(local, states) / (
                allowed * max(self._reference(peak), self._foreseen) or math.inf
            )
            factor = (_SAFETY / max(ratio, 1e-9)) ** (1 / _POWER)
            proposed = step * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            # A step that was cut short to land on an output time says little of the next.
            is_kept = ratio < _SAFETY and proposed < self._proposed
            self._proposed = min(self._proposed if is_kept else proposed, self._longest)
            if not (ratio <= 1 or is_shortest):
                return self._refuse_endless(now)
            self._errors = [a + b for a, b in zip(self._carried(step, stages), local)]
        self._states, self._peak = states, peak
        return True

    def _reference(self, peak: float) -> float:
        """What a step's errors are measured against: the state itself, if it may grow again."""
        return (self._norm(self._states[0]) or peak) if self._may_regrow else peak

    def _refuse_spurious_growth(self, time: float) -> None:
        """Stop if modes that grow have taken over, since shorter steps would only follow them."""
        if self._may_grow:
            share = max(_GROWN_SHARE, _GROWN_TOLS * self._course.tol)
            if self._norm(self._errors[0]) > share * max(self._peak, self._foreseen):
                raise ConvergenceError(
                    f"the run became unstable by t = {time:.6g}: {GROWING_WAVES}"
                )

    def _refuse_endless(self, now: float) -> bool:
        if self._tries > _MOST_TRIES:
            raise ConvergenceError(
                f"{_MOST_TRIES} tries at a step have only reached t = {now:.6g}: the solution or "
                "the data varies too fast for this tol. Give a larger one, or a dt"
            )
        return False

    def _problems_at(
        self, now: float, step: float, nodes: Sequence[float] | Array
    ) -> list[tuple[DiscreteProblem, Array]]:
        """The problem and its forcing at some shares of a step, whose ends count as within it."""
        inset = min(_SAME_TIME * self._course.end, step / 4)
        times = np.clip(now + step * np.array(nodes), now + inset, now + step - inset).tolist()
        return [(discrete := self._at(t), discrete.forcing(t).slab()) for t in times]

    def _increments(
        self,
        which: int,
        step: float,
        stages: list[tuple[DiscreteProblem, Array]],
        start: tuple[DiscreteProblem, Array] | None,
        guess: Array | None,
        allowed: float,
    ) -> Array | None:
        """The state's increments by one of the schemes, or None if they cannot be solved for."""
        self._solvers[which].set_step(step, [discrete for discrete, _ in stages], self._pc)
        rhs = self._rhs(self._schemes[which], step, self._states, stages, start)
        # From rest, the only scale is what the forcing will do.
        size = max(self._reference(self._peak), self._foreseen) or self._response(step, rhs)
        size = max(size, self._norm(self._states[-1]) * step ** (self._order - 1) * _LEAST_FACTOR)
        error = _SOLVE_SHARE * allowed * size * self._rate_share(step)
        return self._solvers[which].solve(rhs, guess, error, power_of_two_near(size))

    def _rate_share(self, step: float) -> float:
        """The share of an error that increments may have, if over the step they give the rates."""
        return min(1.0, _FEWEST_STEPS * step / self._course.end) ** (self._order - 1)

    def _response(self, step: float, rhs: Array) -> float:
        slab = np.abs(rhs).max(axis=0).astype(complex)
        self._pc.solve(step**-self._order, slab)
        return self._norm(slab)

    def _effect(self, errors: list[Array], states: list[Array]) -> float:
        """About the largest error in the state that these errors are, or will become."""
        size = self._norm(errors[0])
        if self._order == 1 or self._discrete.is_steady:  # then no step is short beside a period
            return size
        if self._norm(errors[1]) <= _RATE_ROUNDING * self._norm(states[1]):
            return size
        # A rate v moves a mode of frequency ω by v/ω, or by v times the run's length if less.
        slab = self._discrete.mass.apply(errors[1], self._comm).astype(complex)
        self._pc.solve(1j * self._course.end**-2, slab)
        return max(size, math.sqrt(self._norm(errors[1])) * math.sqrt(self._norm(slab)))

    def _carried(self, step: float, stages: list[tuple[DiscreteProblem, Array]]) -> list[Array]:
        """The errors so far after one more step, which obey the equation without its forcing."""
        size = sum(self._norm(error) * step**k for k, error in enumerate(self._errors))
        rhs = self._rhs(self._schemes[0], step, self._errors, [(d, 0.0) for d, _ in stages], None)
        error = _CARRY_RTOL * size * self._rate_share(step)
        change = self._solvers[0].solve(rhs, None, error, power_of_two_near(size)) if size else None
        return (
            self._errors
            if change is None
            else self._stepped(self._schemes[0], step, self._errors, change)
        )

    def _rhs(
        self,
        scheme: Tableau,
        step: float,
        states: list[Array],
        stages: Sequence[tuple[DiscreteProblem, Any]],
        start: tuple[DiscreteProblem, Array] | None,
    ) -> Array:
        everywhere = [*stages, *([start] if start else [])]
        distinct = dict.fromkeys(discrete for discrete, _ in everywhere)
        images = {one: one.stiffness.apply(states[0], self._comm) for one in distinct}
        rhs = np.array([forcing - images[discrete] for discrete, forcing in everywhere])
        if start:
            rhs = rhs[:-1] + np.multiply.outer(scheme.start_weights, rhs[-1])
        if self._order == 2:
            weights = scheme.derivative @ (1 + scheme.start_weights) / step
            rhs += np.multiply.outer(weights, self._discrete.mass.apply(states[1], self._comm))
        return rhs

    def _stepped(
        self, scheme: Tableau, step: float, states: list[Array], increments: Array
    ) -> list[Array]:
        """The unknowns at the end of a step, and their rates if those are kept."""
        if self._order == 1:
            return [states[0] + increments[-1]]
        rates = np.tensordot(scheme.derivative[-1] / step, increments, 1)
        return [states[0] + increments[-1], rates - scheme.start_weights[-1] * states[1]]

    def _norm(self, slab: Array) -> float:
        """About the largest value of the function with these unknowns."""
        trial = self._discrete.trial
        return broadcast(self._comm, trial.coefficients(trial.tensor(slab)).largest_entry())

    @property
    def cost(self) -> float:
        return self._tries * _SOLVES_IN_TRY

    def _data_time(self, time: float) -> float:
        # The state has not yet felt data that jumps at just this time.
        return time * (1 - _JUST_BEFORE)

    def _unknowns(self) -> Array:
        return self._states[0]

    def _time_error(self) -> float:
        return 0.0 if self._course.step else self._largest(self._errors[0])

    def _progress(self) -> tuple[str, int, float]:
        ksp_type = self._solvers[0].ksp.getType()
        method = f"Radau IIA of order {2 * _STAGES - 1}, {ksp_type} with PC Laplace-like"
        return method, self._ts.getStepNumber(), self._residual

    def destroy(self) -> None:
        self._cleanup.close()
