"""The stretches of a run that each have one set of bases."""

import math

from ...._types import Shape
from ....discretize.discrete_problem import DiscreteProblem
from ....formats.tucker_sum import require_low_rank
from ..integrator import Course
from ..schemes import Scheme

# A window is halved if its bases outgrow the state's ranks by so many functions, by dimension.
# An exponential that goes axis by axis bears the second number. Both are empirical.
_ROOM, _FACTORED_ROOM = {1: 128, 2: 96, 3: 48}, 96
_MOST_ROOM = {1: 2048, 2: 512, 3: 64}  # past the limit on the rank, where it cannot be halved
_SHORTEST = 2.0**-10  # of the time between two outputs
_NEARLY_ALL = 1 - 1e-9  # of the time to an output, where only rounding leaves a remainder
_MOST_OUTPUTS = 16  # in one window, since a repeat at a higher degree wastes the later ones


class Windows:
    """Windows that are as long as bases of a modest size allow.

    A scheme that remembers more than the state has one for the whole run, and so do waves.
    """

    def __init__(self, discrete: DiscreteProblem, course: Course) -> None:
        self._times, self._step, self._space = course.times, course.step, discrete.space
        has_memory = course.is_adaptive or Scheme.from_options(course.options).has_memory
        self._may_restart = course.velocity is None and not has_memory
        is_factored = discrete.is_steady and discrete.is_laplace_like and course.step is None
        self._room = max(_ROOM[self._space.dim], _FACTORED_ROOM * is_factored)
        self._length = math.inf

    def stops(self, start: float) -> list[float]:
        """The output times in the next window, or else its end, which is that of a whole step."""
        later, step = sorted({time for time in self._times if time > start}), self._step
        if not self._may_restart:
            return later
        if within := [time for time in later if time - start <= self._length]:
            return within[:_MOST_OUTPUTS]
        left = later[0] - start
        length = left / math.ceil(left / self._length)
        length = max(1, length // step) * step if step else length
        return [start + length if length < _NEARLY_ALL * left else later[0]]

    def limit(self, start: float, rank: int) -> int:
        """The size at which the bases of the next window are given up, for a state of some rank."""
        if self._may_halve(start):
            return rank + self._room
        return self._space.format.max_rank + _MOST_ROOM[self._space.dim]

    def note_success(self, added: int) -> None:
        """Take in that a window's bases needed so many functions beyond the state's."""
        self._length *= 2 if added <= self._room / 2 else 1

    def halve(self, start: float, sizes: Shape) -> None:
        """Shorten the next window, whose bases have reached the `limit`, or refuse the run."""
        end = self.stops(start)[-1]
        if not self._may_halve(start):
            what = f"the solution from t = {start:.6g} to {end:.6g}"
            if not self._may_restart:
                what += ", which this scheme must cross on one set of bases,"
            require_low_rank(sizes, self._space.format.max_rank, what)
        self._length = (end - start) / 2

    def _may_halve(self, start: float) -> bool:
        before = max([0.0, *(time for time in self._times if time <= start)])
        after = min(time for time in self._times if time > start)
        shortest = max(_SHORTEST * (after - before), 2 * (self._step or 0.0))
        return self._may_restart and self.stops(start)[-1] - start >= shortest
