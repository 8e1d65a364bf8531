"""A run on one space, with a *shadow* on a finer one that shows its error in space."""

from contextlib import ExitStack
from dataclasses import replace

from ...discretize.problem import Problem
from ...fields.field import Field
from ...fields.space import Space
from ...petsc.options import SolverOptions
from ..discretization import discretize
from ..estimator.attempt import Solution
from ..estimator.error_solver import PREFIX
from .collocation import Collocation
from .integrator import Course, Integrator
from .krylov_exponential import KrylovExponential, NoKrylovConvergence, suits_krylov
from .modal import ModalExponential, modes_of
from .stepper import Stepper

# The shadow gets the options that say what the scheme is and how its stages are solved, but none
# that prints or that chooses steps.
_SHADOW_OPTIONS = (
    r"(?!.*(view|monitor|converged_reason|trajectory))(?!ts_(adapt|[ar]tol))"
    r"(ts|snes|ksp|pc|sub|kronspec)_"
)


def integrator_for(problem: Problem, space: Space, course: Course) -> Integrator:
    """The integrator that the course asks for, or else the cheapest that meets its `tol`."""
    discrete = discretize(problem, space, course.tol, course.options)
    if course.step is not None:
        return (Stepper if course.velocity is None else Collocation)(discrete, course)
    if (modes := modes_of(discrete, course, course.options)) is not None:
        return ModalExponential(discrete, course, modes)
    return (KrylovExponential if suits_krylov(discrete, course) else Collocation)(discrete, course)


def run_to(integrator: Integrator, time: float) -> Integrator:
    """The integrator at a time: this one, or one that takes steps if its exponential has failed."""
    try:
        integrator.run_to(time)
    except NoKrylovConvergence:
        integrator.destroy()
        integrator = Collocation(integrator._discrete, integrator._course)
        with ExitStack() as cleanup:
            cleanup.callback(integrator.destroy)
            integrator.run_to(time)
            cleanup.pop_all()
    return integrator


class Run:
    """An `Integrator` from one state, and a second that retraces its steps if it is asked to.

    The two then have the same error in time, or one below `tol`, and differ by that in space. The
    shadow costs nothing until it is needed, and then catches up from the start. The options must be
    active during every call, and each call is collective.
    """

    def __init__(self, problem: Problem, space: Space, course: Course) -> None:
        options, self._problem, self._time = course.options, problem, course.stretch[0]
        self._is_adaptive = options.text("ts_adapt_type", "none") != "none"
        self._stops: list[float] = []  # each step's end if they adapt, and else the output times

        def note_step(time: float) -> None:
            if self._is_adaptive:
                self._stops.append(time)
            course.on_step(time)

        self.integrator = integrator_for(problem, space, replace(course, on_step=note_step))
        copied = {**options.matching(_SHADOW_OPTIONS), "ts_adapt_type": "none"}
        shadow_options = SolverOptions(copied, options.prefix + PREFIX)
        self._shadow_course = replace(course, options=shadow_options, on_step=lambda time: None)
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
                self._destroy_shadow()
                self._shadow_space = space = finer.joined(self._shadow_space)
                self._shadow_stops = 0
                self._shadow = integrator_for(self._problem, space, self._shadow_course)
            # Only given steps make the earlier output times matter.
            stops = self._stops[self._shadow_stops :]
            try:
                for stop in stops if self._shadow_course.step else stops[-1:]:
                    if self._is_adaptive and isinstance(self._shadow, Stepper):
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
