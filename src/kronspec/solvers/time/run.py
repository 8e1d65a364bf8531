"""A run on one space, with a *shadow* on a finer one that shows its error in space."""

from dataclasses import replace

from ...discretize.problem import Problem
from ...fields.field import Field
from ...fields.space import Space
from ..discretization import discretize
from ..estimator.attempt import Solution
from ..estimator.error_solver import PREFIX
from .choice import integrator_on, quiet_options, run_to
from .integrator import Course, Integrator
from .low_rank.basis_update import BasisUpdateGalerkin

# In low rank the shadow truncates so much more finely, so that it shows that error too.
_SHADOW_TRUNCATION = 1 / 3
# And one that proves too coarse gains this factor in its degree, which costs less than a third.
_HEADROOM = 1.25


def integrator_for(problem: Problem, space: Space, course: Course) -> Integrator:
    """The integrator for a course in the format of a space."""
    if space.format.is_low_rank:
        return BasisUpdateGalerkin(problem, space, course)
    return integrator_on(discretize(problem, space, course.tol, course.options), course)


class Run:
    """An `Integrator` from one state, and a second that retraces its steps if it is asked to.

    The two then have the same error in time, or one below `tol`, and differ by that in space. The
    shadow costs nothing until it is needed, and then catches up from the start. The options must be
    active during every call, and each call is collective.
    """

    def __init__(self, problem: Problem, space: Space, course: Course) -> None:
        options, self._problem, self._time = course.options, problem, course.stretch[0]
        self._is_adaptive = options.text("ts_adapt_type", "none") != "none"
        course = replace(course, is_adaptive=self._is_adaptive)
        self._stops: list[float] = []  # each step's end if they adapt, and else the output times

        def note_step(time: float) -> None:
            if self._is_adaptive:
                self._stops.append(time)
            course.on_step(time)

        self.integrator = integrator_for(problem, space, replace(course, on_step=note_step))
        self._shadow_course = replace(
            course,
            options=quiet_options(options, PREFIX),
            on_step=lambda time: None,
            truncation_share=_SHADOW_TRUNCATION,
        )
        self._shadow: Integrator | None = None
        self._shadow_space, self._shadow_stops = space, 0

    def advance(self, time: float) -> Solution:
        """Go on to an output time, and return the solution there."""
        self.integrator, self._time = run_to(self.integrator, time), time
        if not self._is_adaptive:
            self._stops.append(time)
        return self.integrator.solution(time)

    def shadow_state(self, finer: Space) -> Field:
        """The state at the last output time, on a space at least as fine as the one given."""
        with self._shadow_course.options.active():
            if self._shadow is None or not self._shadow_space.holds(finer):
                space = finer.joined(self._shadow_space)
                if self._shadow is not None and space.format.is_low_rank:
                    space = space.with_degree([int(_HEADROOM * n) for n in space.degree])
                self._destroy_shadow()
                self._shadow_space = space
                self._shadow_stops = 0
                self._shadow = integrator_for(self._problem, space, self._shadow_course)
            # Only given steps make the earlier output times matter.
            stops = self._stops[self._shadow_stops :]
            try:
                for stop in stops if self._shadow_course.step else stops[-1:]:
                    if self._is_adaptive:
                        self._shadow.step_to(stop)
                    else:
                        self._shadow = run_to(self._shadow, stop)
            except BaseException:
                self._destroy_shadow()
                raise
            self._shadow_stops = len(self._stops)
            return self._shadow.field(self._time)

    def _destroy_shadow(self) -> None:
        if self._shadow is not None:
            self._shadow.destroy()
            self._shadow = None

    def destroy(self) -> None:
        self._destroy_shadow()
        self.integrator.destroy()
