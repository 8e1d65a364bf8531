"""What every way of crossing time on one space has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...errors import Caution, ProblemError
from ...fields.field import Field
from ...fields.sampling.grid_function import GridFunction
from ...formats.tensor import Tensor
from ...petsc.options import SolverOptions
from ..estimator.attempt import Solution
from ..estimator.decay import accuracy_from_decay
from .data_history import DataHistory

# A misfit on the faces overrules an estimate, and a tolerance, that it exceeds by this factor.
_MISFIT_MARGIN = 3


class TurnsComplex(ProblemError):
    """Data that was real at the start of a run is so no longer, and the run must start again."""


@dataclass(frozen=True)
class Course:
    """Where a run starts, and how it is to step.

    Attributes
    ----------
    state, velocity : GridFunction
        The second is None unless the equation is of second order in time.
    stretch : pair of float
        The time of the state, and the first output time after it.
    times : sequence of float
        The output times.
    step : float or None
        None if the steps are to be chosen so that the error in time is below `tol`.
    is_complex : bool
        Whether the state must be complex, though the data is real at the start.
    on_step : callable
        It gets the time after each step.
    is_adaptive : bool
        Whether the steps are those that a TS adapts, in this run or in one that it retraces.
    truncation_share : float
        In low rank, the share of `tol` that the sampling and the ranks are held to.
    """

    state: GridFunction
    velocity: GridFunction | None
    stretch: tuple[float, float]
    times: Sequence[float]
    step: float | None
    tol: float
    is_complex: bool
    options: SolverOptions
    on_step: Callable[[float], None]
    is_adaptive: bool = False
    truncation_share: float = 1.0

    @property
    def end(self) -> float:
        """The last output time, or 1 in place of 0."""
        return self.times[-1] or 1.0


class Integrator(ABC):
    """M ẏ + A y = b(t), or M ÿ + A y = b(t), on one space.

    The options must be active during every call, and each call is collective.
    """

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        self._discrete, self._course, self._shape = discrete, course, discrete.trial.shape
        self._comm, start = discrete.comm, course.stretch[0]
        states = [discrete.coefficients(one) for one in (course.state, course.velocity) if one]
        size = max(tensor.norm() for tensor in (states[0], *discrete.lift(start)))
        self._history = DataHistory(discrete, size, course.stretch)
        if start == 0:
            self._history.note_initial_state(course.state)
        parts = discrete.stiffness, discrete.mass, discrete.forcing(start)
        is_complex = course.is_complex or discrete.problem.is_complex
        dtypes = [one.dtype for one in states] + [one.dtype for one in parts]
        self._dtype = np.result_type(*dtypes, 1j * is_complex or 0.0)
        self._hold(states)

    def _hold(self, states: list[Tensor]) -> None:
        """Take the coefficients of the state, and of any velocity, out of a list."""
        unknowns = self._discrete.unknowns(states.pop(0), self._course.stretch[0])
        self._history.note_state(unknowns)
        # The unknowns, and for an equation of second order their rates.
        tensors = unknowns, *map(self._discrete.projected, states)
        self._first = [np.ascontiguousarray(one.slab(), self._dtype) for one in tensors]

    @property
    def cost(self) -> float:
        """The work of the whole run for each unknown, where that of a direct solve is 1."""
        return max(1.0, self._course.end / (self._course.step or self._course.end))

    @abstractmethod
    def run_to(self, time: float) -> None:
        """Go on to a time."""

    def step_to(self, time: float) -> None:
        """Take one step, of the length that another run's adaptivity has chosen."""
        self.run_to(time)

    @abstractmethod
    def _unknowns(self) -> Array:
        """The slab of unknowns at the time that has been reached."""

    @abstractmethod
    def _progress(self) -> tuple[str, int, float]:
        """The method in words, the steps so far, and the residual of the last solve."""

    def _time_error(self) -> float:
        """The largest error that the steps so far have left, if that is known."""
        return 0.0

    def destroy(self) -> None:  # noqa: B027
        """Free any PETSc objects."""

    def solution(self, time: float) -> Solution:
        """That at the time that has been reached."""
        return self._assessed(self.field(time), time)

    def hold_to_conditions(self, solution: Solution, time: float) -> None:
        """Raise a final estimate to the error on the faces, which a finer space may share."""
        accuracy = solution.accuracy
        allowed = _MISFIT_MARGIN * max(self._course.tol * accuracy.scale, accuracy.estimate)
        if accuracy.has_jump or solution.misfit <= allowed:
            return
        lifting = self._discrete.lifting(self._data_time(time))
        least = lifting.least_error(solution.field._tensor, accuracy.left_out)
        if least > allowed:
            accuracy.by_axis = accuracy.by_axis + least / len(accuracy.by_axis)
            missed = f"the solution misses its boundary data at t = {time:.6g}"
            accuracy.cautions = [*accuracy.cautions, Caution(missed)]

    def _data_time(self, time: float) -> float:
        """The time whose boundary data goes with the state at an output time."""
        return time

    def field(self, time: float) -> Field:
        """The solution at the time that has been reached."""
        slab = self._unknowns()
        slab = slab if self._dtype.kind == "c" else np.ascontiguousarray(slab.real)
        return self._discrete.field(self._discrete.trial.tensor(slab), self._data_time(time))

    def interpolated(self, state: GridFunction) -> Solution:
        """The initial state as it was given, whether or not it meets the conditions."""
        coefficients = self._discrete.interpolator.coefficients(state)
        return self._assessed(Field(self._discrete.space, coefficients), 0.0)

    def _largest(self, slab: Array) -> float:
        """The largest value of the function with these unknowns."""
        trial = self._discrete.trial
        return Field(trial.space, trial.coefficients(trial.tensor(slab)))._largest_value()

    def _at(self, time: float) -> DiscreteProblem:
        """The discrete problem at a time, whose data must suit the state's scalar type."""
        try:
            discrete = self._discrete.at(time)
            forcing = discrete.forcing(time)
        except ProblemError as error:
            if "at t = " not in str(error):
                error.args = (f"at t = {time:.6g}, {error}",)
            raise
        if np.result_type(self._dtype, discrete.stiffness.dtype, forcing.dtype) != self._dtype:
            raise TurnsComplex(f"the data turns complex at t = {time:.6g}")
        return discrete

    def _assessed(self, u: Field, time: float) -> Solution:
        """A state with the accuracy that decay suggests, now and at the times before."""
        problem, lifting = self._discrete.problem, self._discrete.lifting(self._data_time(time))
        misfit = lifting.misfit(u._tensor)
        # The state at the start need not meet the conditions.
        error = self._time_error()
        noise = error / (u._tensor.largest_entry() or 1.0) if error else 0.0
        accuracy = accuracy_from_decay(
            u, self._discrete, misfit if time else 0.0, solver_error=noise, lifting=lifting
        )
        accuracy.solver, accuracy.time = 0.0, error
        self._history.add_past(accuracy, time)
        if time and not problem.forgets_detail:
            accuracy.is_decayed, accuracy.is_final = accuracy.is_decayed & False, False
        return Solution(u, accuracy, *self._progress(), misfit)
