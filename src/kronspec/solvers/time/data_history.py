"""What a run must remember of its data, since the state soon shows nothing of it."""

from collections import deque

import numpy as np

from ..._types import Array
from ...discretize.discrete_problem import DiscreteProblem
from ...fields.sampling.grid_function import GridFunction
from ...fields.survey.aliasing_lines import AliasingLines
from ...formats.scaling import scaled_norm
from ...formats.tensor import Tensor
from ..accuracy import ATTAINABLE_TOL, Accuracy
from ..estimator.decay import SOLVER_ROUNDING, TRANSFORM_ROUNDING

# Of a mode that is cut off just past the degree, this share acts as a flux, which nothing damps.
_FLUX_SHARE = 0.5
# The error in the initial state decays with the state, once that has fallen by this factor.
_DECAY_MARGIN = 100


class DataHistory:
    """The sizes and the sampling errors of the initial state and of the source so far.

    Errors are those left at the end of the first `stretch` of time. Methods are collective.

    Attributes
    ----------
    initial_size, largest_forcing : float
        Norms of coefficients.
    mass_size : float
        The mean of the function that multiplies u_t.
    """

    def __init__(
        self, discrete: DiscreteProblem, initial_size: float, stretch: tuple[float, float]
    ) -> None:
        self._discrete, self._start, self._duration = discrete, stretch[0], stretch[1] - stretch[0]
        self.initial_size, self.largest_forcing = initial_size, 0.0
        self.mass_size = discrete.mass_size
        # On pieces the error is always measured, and decay need not be watched. Nor need it be
        # on a core, since the run that made that watches.
        self._is_watching = discrete.problem.weak is None and not discrete.is_projected
        self._initial_errors, self._source_errors = np.zeros((2, discrete.space.dim))
        self._was_decayed = np.full(discrete.space.dim, True)
        self._peak, self._carried = initial_size, TRANSFORM_ROUNDING * initial_size
        self._latest_times: deque[float] = deque(maxlen=2)

    def note_initial_state(self, state: GridFunction) -> None:
        if state.constant is None and self._is_watching:
            self._initial_errors = self._aliasing(state)

    def note_forcing(self, time: float) -> None:
        """Take in the source and the boundary data at a time at which a scheme uses them."""
        discrete, is_first = self._discrete, not self._latest_times
        if time in self._latest_times or (discrete.is_steady and not is_first):
            return
        self._latest_times.append(time)
        self.largest_forcing = max(self.largest_forcing, discrete.forcing(time).norm())
        if is_first or not discrete.source.is_steady:
            self.note_source(time)

    def note_source(self, time: float) -> None:
        """Take in the detail of the source at a time that the degree misses."""
        if self._is_watching and (source := self._discrete.source.at(time)).constant is None:
            self._source_errors = np.maximum(self._source_errors, self._aliasing(source))

    def note_state(self, unknowns: Tensor) -> None:
        """Take in whether a state between the output times has decayed."""
        if self._was_decayed.any() and self._is_watching:
            self.note_coefficients(self._discrete.trial.coefficients(unknowns))

    def note_coefficients(self, coefficients: Tensor) -> None:
        """`note_state`, from the state's coefficients."""
        if self._was_decayed.any():
            profiles = coefficients.profiles()
            scale = max(float(scaled_norm(profiles[0])), self.initial_size)
            for axis, (basis, profile) in enumerate(zip(self._discrete.space.bases, profiles)):
                error = basis.truncation_error(profile, scale)
                self._was_decayed[axis] &= error <= ATTAINABLE_TOL * scale

    def note_step(self, size: float, growth: float) -> None:
        """Take in a step to a state of some size, in which no mode grew more than by `growth`."""
        self._peak = max(self._peak, size)
        self._carried = max(growth * self._carried, TRANSFORM_ROUNDING * size)
        self._carried = min(self._carried, self._peak / TRANSFORM_ROUNDING)  # short of overflow

    def add_past(self, accuracy: Accuracy, time: float) -> None:
        """Add to a state's accuracy what sampling the data, and rounding, have left in it."""
        accuracy.carried, accuracy.peak = max(self._carried - accuracy.rounding, 0), self._peak
        if self._carried > SOLVER_ROUNDING * self._peak:
            accuracy.is_final = False  # the growth is only a bound
        remaining = min(1.0, _DECAY_MARGIN * accuracy.scale / (self.initial_size or 1.0))
        from_source = (time - self._start) * self._source_errors / self.mass_size
        accuracy.add_truncation(remaining * self._initial_errors + from_source)
        if time > self._start and not self._was_decayed.all():
            # That may have been forgotten since, so it does not steer. It only calls for a check.
            accuracy.is_decayed, accuracy.is_final = accuracy.is_decayed & self._was_decayed, False

    def _aliasing(self, function: GridFunction) -> Array:
        """A function's aliasing errors, as diffusion damps them during the stretch."""
        problem, space = self._discrete.problem, self._discrete.space

        def response(axis: int, modes: Array) -> Array:
            rates = problem.scales.stiffness(axis) * (1.0 * modes) ** problem.orders[axis]
            is_flux = problem.has_flux_condition(axis) & (modes >= space.degree[axis])
            return np.where(is_flux, _FLUX_SHARE, 1 / (1 + self._duration * rates))

        return AliasingLines(space, response).errors(function)[0]
