"""A rank-adaptive integrator: basis update, Galerkin's method on the core, and truncation.

docs/method.md describes it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

from ...._types import Array
from ....basis.decay import EPS
from ....discretize.problem import Problem
from ....fields.field import Field
from ....fields.space import Space
from ....formats.tensor import Tensor
from ....formats.tucker import Tucker
from ....formats.tucker_sum import require_low_rank, rounded_sum, tucker_from_root
from ....parallel.messages import broadcast
from ...discretization import discretize
from ...estimator.attempt import Solution
from ...stationary.core_solver import refuse_full_format_options
from ...stationary.low_rank_solver import required_preconditioning_operator
from ..choice import integrator_on, quiet_options, run_to
from ..growth import run_growth_bound
from ..integrator import Course, Integrator
from .basis_search import Bases, BasisSearch
from .core_problem import CoreProblem
from .separated import SeparatedEquation
from .subspace import largest_value
from .windows import Windows

_PREFIX = "basis_"  # of the options of the trial runs
# The shares of `tol` for the steps on the core and for the bases. A window has its share of the
# run of the second, as if it were at least the third, and is blamed for no less than rounding.
_TIME_SHARE, _BASIS_SHARE, _LEAST_SHARE_OF_RUN, _ROUNDING = 1 / 3, 1 / 5, 1 / 30, 5e-14
_DECAYED_SHARE = 1e-2  # of its largest size so far, down to which a state keeps its own digits
# A truncation aims at this share of a window's error, and divides its cutoff by so much if it
# misses. The cutoff never falls below the last share of the norm, where only noise is left.
_TRUNCATION_SHARE, _TIGHTENING, _NOISE = 1 / 4, 8, 10 * EPS
_FINEST_TOL = 1e-13  # of sampling, which takes a hundredth of it, and so reaches rounding error
_COST_OF_RUNS = 4  # the trial runs and the final one, in units of that


class BasisUpdateGalerkin(Integrator):
    """A run in Tucker format, in *windows* of time, each of which has bases of its own.

    `BasisSearch` finds them, an integrator of the full format crosses the window on their core,
    and the state is truncated for the next.
    """

    def __init__(self, problem: Problem, space: Space, course: Course) -> None:
        refuse_full_format_options(course.options)
        self._tol = course.tol * course.truncation_share
        discrete = discretize(problem, space, self._tol, course.options)
        required_preconditioning_operator(discrete.stiffness)
        self._growth = run_growth_bound(discrete)
        # What sampling drops of the data may be the very mode that grows.
        self._data_tol = self._tol / self._most_growth(course.end - course.stretch[0])
        if self._growth:
            discrete = discretize(problem, space, max(self._data_tol, _FINEST_TOL), course.options)
        super().__init__(discrete, course)
        self._equation = SeparatedEquation(discrete, max(self._data_tol, _FINEST_TOL))
        self._time = self._noted_time = self._end = course.stretch[0]
        self._steps, self._inner_cost = 0, 1.0
        self._inner: Integrator | None = None
        self._unresolved = 0.0  # the changes that only a higher degree would have removed
        self._peak = self._size = largest_value(self._starts[course.state])
        self._carried, self._error = discrete.interpolator.error * self._peak, 0.0
        self._windows = Windows(discrete, course)

    def _hold(self, states: list[Tensor]) -> None:
        self._starts = dict(zip(filter(None, (self._course.state, self._course.velocity)), states))

    def run_to(self, time: float) -> None:
        while self._time < time:
            self._open_window()
            self._time = min(time, self._end)
            self._inner = run_to(self._running, self._time)
            self._note_state()

    def step_to(self, time: float) -> None:
        self._open_window()
        self._running.step_to(time)
        self._time = time

    @property
    def _running(self) -> Integrator:
        assert self._inner is not None
        return self._inner

    def _open_window(self) -> None:
        """Find new bases and start a run on them, if the present ones have served their time."""
        if self._time < self._end:
            return
        if self._inner is not None:
            self._starts = {self._course.state: self._state._tensor}
            self._carried, self._steps = self._error, self._progress()[1]
            self._inner_cost = self.cost / _COST_OF_RUNS
            self.destroy()
            self._equation.forget()
        self._first_size, self._first_peak = self._size, self._peak
        bases, course, stops = self._search()
        self._window_errors = dict(zip(stops, bases.errors))
        self._end, self._unresolved = stops[-1], self._unresolved + max(bases.unresolved)
        self._history.note_coefficients(self._starts[course.state])
        self._inner = integrator_on(bases.core, replace(course, on_step=self._note_step))

    def _note_step(self, time: float) -> None:
        """Watch for detail that comes and goes between the output times."""
        inner = self._running
        if not self._discrete.source.is_steady:
            self._history.note_source(inner._data_time(time))
        # Under a given step that is at steps 1, 2, 4, …, which costs nothing.
        if self._course.step is None or inner._progress()[1].bit_count() == 1:
            trial = inner._discrete.trial
            self._history.note_coefficients(trial.coefficients(trial.tensor(inner._unknowns())))
        self._course.on_step(time)

    def _search(self) -> tuple[Bases, Course, list[float]]:
        """The bases of the next window, its course, and the times at which they were checked."""
        start, spans, windows = self._time, self._first_spans(), self._windows
        rank = max(span.shape[1] for span in spans)
        while True:
            stops = windows.stops(start)
            self._duration = stops[-1] - start
            course = self._window_course(stops)
            search = BasisSearch(self._equation, self._trial_course(course), self._starts)
            bases = search.bases(spans, stops, self._allowed, windows.limit(start, rank))
            if bases.is_complete:
                windows.note_success(max(bases.core.trial.shape) - rank)
                return bases, course, stops
            windows.halve(start, bases.core.trial.shape)

    def _first_spans(self) -> list[Array]:
        """For each axis, series that span the trial part of the state, and of any velocity."""
        state, *rates = self._starts.values()
        lift = self._equation.at(self._time).lift
        terms = [state, *(one * -1.0 for one in lift)]
        parts = [(terms, max(one.norm() for one in terms)), *(([v], v.norm()) for v in rates)]
        share = max(self._data_tol * _BASIS_SHARE * _LEAST_SHARE_OF_RUN * _TRUNCATION_SHARE, _NOISE)
        jobs = (partial(rounded_sum, cast(list[Tucker], own), share * norm) for own, norm in parts)
        first, *others = (tucker_from_root(self._comm, job) for job in jobs)
        return sum(others, first).factors

    def _window_course(self, stops: list[float]) -> Course:
        course = self._course
        return replace(
            course,
            stretch=(self._time, stops[0]),
            tol=course.tol * (_TIME_SHARE if course.step is None else course.truncation_share),
            is_complex=self._dtype.kind == "c",
        )

    def _trial_course(self, course: Course) -> Course:
        """That of the trial runs. Adaptive steps would differ between them, so they take none."""
        options = quiet_options(course.options, _PREFIX, has_scheme=not course.is_adaptive)
        return replace(course, options=options, step=None if course.is_adaptive else course.step)

    def _allowed(self, size: float) -> float:
        """The error that the present window may leave in a state of some size."""
        course, peak = self._course, max(self._peak, size)
        share = max(self._duration / course.end, _LEAST_SHARE_OF_RUN) * _BASIS_SHARE
        # An error may grow faster than the solution does.
        share /= self._most_growth(course.end - self._time - self._duration)
        least = _DECAYED_SHARE * peak if course.step is None else 0.0
        return max(share * self._tol * max(size, least), _ROUNDING * max(size, self._first_size))

    def _note_state(self) -> None:
        """Truncate the state that the run on the core has reached, and add up its errors."""
        inner, time = self._running, self._time
        core = cast(CoreProblem, inner._discrete)
        data_time = inner._data_time(time)
        own = core.trial_part(core.trial.tensor(inner._unknowns()), data_time)
        lift = core.lift(data_time)
        exact = Tucker(own, core.trial.recombinations, self._comm)
        self._size = largest_value(sum(lift, cast(Tensor, exact)))
        self._peak = max(self._peak, self._size)
        kept, lost = self._truncated(exact, _TRUNCATION_SHARE * self._allowed(self._size))
        space = self._discrete.space
        require_low_rank(kept.ranks, space.format.max_rank, f"the solution at t = {time:.6g}")
        self._state = Field(space, space.format.rounded_sum([kept, *lift]))
        # The errors so far are taken to grow and, under a given step, to decay as the state does.
        now, then = self._peak, self._first_peak
        if self._course.step:
            now, then = self._size, self._first_size
        carried = self._carried * (now / then if then else 1.0)
        self._error = carried + self._window_errors[time] + inner._time_error() + lost
        self._history.note_forcing(data_time)
        self._history.note_step(kept.norm(), self._most_growth(time - self._noted_time))
        self._noted_time = time

    def _most_growth(self, duration: float) -> float:
        """A bound on the factor by which an error grows, or one that takes all its digits."""
        return math.exp(min(self._growth * duration, -math.log(EPS))) if duration > 0 else 1.0

    def _truncated(self, tensor: Tucker, allowed: float) -> tuple[Tucker, float]:
        """A tensor of ranks as low as an error in its values allows, and that error."""
        norm = tensor.norm()
        cutoff = allowed * min(1.0, norm / (self._size or 1.0))
        while True:
            job = partial(tensor.truncated, max(cutoff, _NOISE * norm))
            kept = tucker_from_root(self._comm, job)
            lost = largest_value(tensor - kept)
            if broadcast(self._comm, lost <= allowed or cutoff <= _NOISE * norm):
                return kept, lost
            cutoff /= _TIGHTENING

    def field(self, time: float) -> Field:
        if self._noted_time != time:  # after `step_to`, which may be a rounding short of it
            self._time = time
            self._note_state()
        return self._state

    def solution(self, time: float) -> Solution:
        solution = super().solution(time)
        solution.accuracy.add_truncation(self._unresolved / self._discrete.space.dim)
        if self._course.step is None:
            solution.accuracy.relate_to(self._peak)
        return solution

    @property
    def cost(self) -> float:
        return _COST_OF_RUNS * max(self._inner_cost, self._inner.cost if self._inner else 1.0)

    def _data_time(self, time: float) -> float:
        return time if self._inner is None else self._inner._data_time(time)

    def _unknowns(self) -> Array:
        return self._running._unknowns()

    def _time_error(self) -> float:
        return self._error

    def _progress(self) -> tuple[str, int, float]:
        if self._inner is None:
            return "low-rank interpolation", 0, 0.0
        method, steps, residual = self._inner._progress()
        return f"low-rank {method}", self._steps + steps, residual

    def destroy(self) -> None:
        if self._inner is not None:
            self._inner.destroy()
            self._inner = None
