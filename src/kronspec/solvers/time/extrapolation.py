"""A step of any order from one state alone, for where a multistep scheme lacks its history."""

import math
from collections.abc import Callable

import numpy as np

from ..._types import Array
from .shifted_solver import ShiftedSolver


def extrapolated_step(
    solver: ShiftedSolver,
    state: Array,
    stretch: tuple[float, float],
    order: int,
    on_time: Callable[[float], None],
) -> Array:
    """The slab of unknowns at the end of a stretch, from that at its start. Collective.

    Implicit Euler crosses the stretch in 1, 2, …, `order` steps, and the results are extrapolated
    to a step of zero. That damps stiff modes as Euler does. `on_time` gets each time that is used.
    """
    (start, end), counts = stretch, range(1, order + 1)
    result, residual = state.copy(), np.empty_like(state)
    for count in counts:
        step, change = (end - start) / count, np.zeros_like(state)
        for time in np.linspace(start, end, count + 1)[1:].tolist():
            on_time(time)
            solver.discrete.residual(time, state + change, None, residual)
            change -= solver.solve(1 / step, residual)
        result += math.prod(count / (count - other) for other in counts if other != count) * change
    return result
