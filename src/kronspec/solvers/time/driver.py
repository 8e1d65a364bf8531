"""An evolution from one output time to the next, on spaces that grow as the solution needs."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ...discretize.problem import Problem
from ...fields.field import Field
from ...fields.grid import Grid
from ...fields.request import Request
from ...fields.sampling.grid_function import GridFunction
from ...fields.sampling.interpolators import interpolator_for
from ...fields.sampling.sampler import Sampler
from ...fields.space import Space
from ...petsc.options import SolverOptions
from ...petsc.runtime import PETSc
from ..estimator.attempt import Solution
from ..estimator.finer_space import FINER_TOL_SHARE, Surveyed
from ..estimator.scalar_attempt import ScalarAttempt
from ..limits import ITERATIVE_VECTORS
from ..piece_adaptivity import adaptivity_for
from .integrator import Course, TurnsComplex
from .progress import Progress
from .run import Run

# Under moving boundary data the scheme's own error has layers at the faces, which are not worth
# resolving. The error in space then aims at this share of (dt / end)^order, where a run counts as
# having at least so many steps.
_SHARE_OF_TIME_ERROR, _FEWEST_STEPS = 1e-2, 10
# What a degree leaves of the data is noise in every mode, which no small basis follows unless it is
# damped. Degrees are cheap in low rank, so the data gets this share of `tol`, down to its rounding.
_DATA_SHARE, _FINEST_DATA = 1e-3, 1e-13
_PEAK_POINTS = {1: 500, 2: 80, 3: 20}  # along each axis, by dimension


class TimeDriver:
    """A run through some output times, which repeats a stretch if its end needs a finer space.

    The options must be active during every call, and each call is collective.

    Attributes
    ----------
    tol : float
        The error in space that the run aims for.
    adaptivity : Adaptivity
    """

    def __init__(
        self,
        problem: Problem,
        initial: list[Sampler],
        times: list[float],
        step: float | None,
        request: Request,
        options: SolverOptions,
    ) -> None:
        self._problem, self._times, self._step, self._end = problem, times, step, times[-1]
        self._request, self._options = request, options
        self.tol = request.tol
        if problem.has_moving_data and not request.is_tol_given and step and len(initial) == 1:
            order = 1 if options.text("ts_type", "beuler") == "beuler" else 2
            time_error = min(step / (self._end or step), 1 / _FEWEST_STEPS) ** order
            self.tol = max(self.tol, _SHARE_OF_TIME_ERROR * time_error)
        self.adaptivity = adaptivity_for(problem, request, self.tol, ITERATIVE_VECTORS)
        self.adaptivity.must_resolve_data = times[0] == 0
        if request.format.is_low_rank and (times[0] == 0 or not problem.forgets_detail):
            self.adaptivity.data_share = min(max(_DATA_SHARE, _FINEST_DATA / self.tol), 1.0)
        is_steady = problem.source.is_steady and not problem.has_moving_data
        assert problem.timing is not None
        is_steady &= not problem.has_moving_operator
        survey_times = [0.0] if is_steady else problem.timing.survey_times
        self._moving = _moving_coefficients(problem, survey_times)
        least_degree = problem.surface_mode_degree  # it may grow, and a lower degree would hide it
        self._space = self.adaptivity.first_space(
            problem, [*initial, *self._moving], survey_times, least_degree
        )
        self._survey_times = survey_times

        # A repeat starts from the most accurate state that is known at the last output time.
        self._initial, self._accepted, self._accepted_time = initial, initial[0], 0.0
        self._is_complex, self._peak = False, 0.0
        self._run: Run | None = None
        self.progress = Progress(self._end, request.comm)

    def state_at(self, time: float) -> Solution:
        """The solution at the next output time, with its accuracy confirmed."""
        if time == 0:
            state = self._initial[0]
            solution = self._run_on(self._space).integrator.interpolated(state)
            self._attempt(solution, partial(_interpolant, state, self._request.tol)).confirm()
            return solution
        try:
            last = self.adaptivity.refine(self._space, lambda space: self._advance(space, time))
        except TurnsComplex:
            self._destroy_run()
            self._is_complex = True
            return self.state_at(time)
        assert self._run is not None
        self._run.integrator.hold_to_conditions(last.solutions[0], time)
        if self._step is None:
            self._peak = last.accuracy.scale
        elif len(self._initial) == 1:  # a repeat of any other run starts at the start
            best = last.finer_state or last.solutions[0].field
            self._accepted = Sampler(best, self._problem.dim, "the state")
            self._accepted_time = time
        return last.solutions[0]

    def _advance(self, space: Space, time: float) -> "_TimeAttempt":
        run = self._run_on(space)
        solution = run.advance(time)
        if self._step is None:
            accuracy = solution.accuracy
            accuracy.relate_to(max(self._peak, self._initial_peak, accuracy.least_scale))
        attempt = self._attempt(solution, run.shadow_state)
        attempt.cost = run.integrator.cost
        return attempt

    @cached_property
    def _initial_peak(self) -> float:
        """About the largest value of the initial state, unless that is infinite."""
        grid = Grid.scattered(
            self._problem.box, _PEAK_POINTS[self._problem.dim], self._request.comm
        )
        return float(np.abs(self._initial[0].all_values(grid)).max())

    def _attempt(self, solution: Solution, state_on: Callable[[Space], Field]) -> "_TimeAttempt":
        return _TimeAttempt(
            self._problem,
            solution,
            self._request.tol,
            [*self._initial, *self._moving],
            self._survey_times,
            state_on,
        )

    def _run_on(self, space: Space) -> Run:
        """The present run if it is on this space, or else one from the last accepted state."""
        if self._run is None or space is not self._space:
            self._destroy_run()
            start = self._accepted_time
            later = (time for time in self._times if time > start)
            course = Course(
                self._accepted,
                self._initial[1] if self._initial[1:] else None,
                (start, next(later, start + (self._step or 1.0))),
                self._times,
                self._step,
                self._request.tol,
                self._is_complex,
                self._options,
                self.progress.show,
            )
            self._space, self._run = space, Run(self._problem, space, course)
        return self._run

    def _destroy_run(self) -> None:
        if self._run is not None:
            self._run.destroy()
            self._run = None

    def close(self) -> None:
        self.progress.close()
        self._destroy_run()


class _TimeAttempt(ScalarAttempt):
    """A state, whose error is its difference from the one that `state_on` gives on a finer space.

    Attributes
    ----------
    finer_state : Field or None
        That one, once it has been needed.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        tol: float,
        functions: Sequence[GridFunction],
        survey_times: Sequence[float],
        state_on: Callable[[Space], Field],
    ) -> None:
        super().__init__(problem, solution.field._space, [solution], tol, ITERATIVE_VECTORS)
        self._functions, self._survey_times, self._state_on = functions, survey_times, state_on
        self.finer_state: Field | None = None

    def _data(self) -> Sequence[Surveyed]:
        data: list[Surveyed] = [(function, None) for function in self._functions]
        for time in self._survey_times:
            data += self._problem_data(self.problem.source.at(time), time)
        return list(dict.fromkeys(data))

    def _sources(self) -> Sequence[GridFunction]:
        return [self.problem.source.at(time) for time in self._survey_times]

    def _errors_on(self, finer: Space) -> list[Field]:
        with PETSc.Log.Event("KronError"):
            self.finer_state = self._state_on(finer)
        return [self.finer_state - self.solutions[0].field]


def _interpolant(data: Sampler, tol: float, space: Space) -> Field:
    return Field(space, interpolator_for(space, FINER_TOL_SHARE * tol).coefficients(data))


def _moving_coefficients(problem: Problem, times: Sequence[float]) -> list[GridFunction]:
    """The coefficients at some times, if they move and the survey would not look at those."""
    if problem.weak is not None or not problem.has_moving_operator:
        return []
    return [c for t in times for c in problem.at(t).coefficients.values() if c.constant is None]
