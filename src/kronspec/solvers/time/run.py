"""A run on one space, with a *shadow* on a finer one that shows its error in space."""

from collections.abc import Callable

from ...discretize.problem import Problem
from ...fields.field import Field
from ...fields.sampling.grid_function import GridFunction
from ...fields.space import Space
from ...petsc.options import SolverOptions
from ..discretization import discretize
from ..estimator.attempt import Solution
from ..estimator.error_solver import PREFIX
from .stepper import Stepper

# The shadow gets the options that say what the scheme is and how its stages are solved, but none
# that prints or that chooses steps.
_SHADOW_OPTIONS = (
    r"(?!.*(view|monitor|converged_reason|trajectory))(?!ts_(adapt|[ar]tol))"
    r"(ts|snes|ksp|pc|sub|kronspec)_"
)


class Run:
    """A `Stepper` from one state, and a second that retraces its steps if it is asked to.

    The two then have the same error in time, and differ by that in space alone. The shadow costs
    nothing until it is needed, and then catches up from the start. The arguments are those of
    `Stepper`; the options must be active during every call, and each call is collective.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        state: GridFunction,
        stretch: tuple[float, float],
        step: float,
        tol: float,
        options: SolverOptions,
        on_step: Callable[[float], None],
    ) -> None:
        self._is_adaptive = options.text("ts_adapt_type", "none") != "none"
        self._stops: list[float] = []  # each step's end if they adapt, and else the output times
        self._time = stretch[0]

        def note_step(time: float) -> None:
            if self._is_adaptive:
                self._stops.append(time)
            on_step(time)

        def new_stepper(
            space: Space, options: SolverOptions, on_step: Callable[[float], None]
        ) -> Stepper:
            discrete = discretize(problem, space, tol, options)
            return Stepper(discrete, state, stretch, step, tol, options, on_step)

        self._new_stepper = new_stepper
        self.stepper = new_stepper(space, options, note_step)
        copied = {**options.matching(_SHADOW_OPTIONS), "ts_adapt_type": "none"}
        self._shadow_options = SolverOptions(copied, options.prefix + PREFIX)
        self._shadow: Stepper | None = None
        self._shadow_space, self._shadow_stops = space, 0

    def advance(self, time: float) -> Solution:
        """Step on to an output time, and return the solution there."""
        solution, self._time = self.stepper.advance(time), time
        if not self._is_adaptive:
            self._stops.append(time)
        return solution

    def shadow_state(self, finer: Space) -> Field:
        """The state at the last output time, on a space at least as fine as the one given."""
        with self._shadow_options.active():
            if self._shadow is None or not self._shadow_space.holds(finer):
                self._destroy_shadow()
                self._shadow_space = space = finer.joined(self._shadow_space)
                self._shadow_stops = 0
                self._shadow = self._new_stepper(space, self._shadow_options, lambda time: None)
            try:
                for stop in self._stops[self._shadow_stops :]:
                    if self._is_adaptive:
                        self._shadow.step_to(stop)
                    else:
                        self._shadow.run_to(stop)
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
        self.stepper.destroy()
