"""Raising each axis's degree until the error is below the tolerance, or plainly will not be."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .._types import Shape
from ..discretize.data_survey import DataSurvey
from ..discretize.problem import Problem
from ..errors import BREAKS_ADVICE, brief
from ..fields.box import MAX_GRID_DIMENSION, axis_name
from ..fields.request import Request
from ..fields.sampling.grid_function import GridFunction
from ..fields.space import Space
from ..parallel import status
from ..parallel.collective import from_root
from .accuracy import ATTAINABLE_TOL, Accuracy
from .estimator.attempt import Attempt
from .limits import shortage

AttemptT = TypeVar("AttemptT", bound=Attempt)

# The first degree: at least, for data that no degree resolves, and past what the data needs.
_FIRST_DEGREE, _ROUGH_DATA_DEGREE, _TAIL_DEGREES = 16, 32, 4
# The next degree aims this far below the goal, and a little past that.
_SAFETY_FACTOR, _SAFETY_DEGREES = 4, 2
# Each solve should cost a good deal more than the one before, so that the last dominates; but
# the decay is trusted only so far. A single axis of a solve that is all overhead may leap.
_LEAST_GROWTH, _MOST_GROWTH, _LEAP = 1.35, 2, 8
_CHEAP_UNKNOWNS = 2**15
_BELOW_STUCK_AXIS = 10  # other axes go no further than this below one that is at its limit
# The work, in unknowns solved directly, up to which algebraic convergence is borne: degree 180
# or so in three dimensions, and in low rank degree 2500.
_PATIENCE, _LOW_RANK_PATIENCE = 6e6, 2500.0**3
# In those units, decomposing an axis, for each cube of its size. In 3-D the unknowns outweigh it.
_DECOMPOSITION_COST = 1 / 60
# Convergence is algebraic if its order has grown by less than this factor plus this amount, and
# the last coefficients are this far below the solution, as those of an unresolved wave are not.
_ORDER_GROWTH, _ORDER_SLACK, _DECAY_BEGUN = 1.25, 0.3, 1e-2
_LEAST_ORDER = 0.5  # a lower one may also be that of smooth detail which is not yet resolved


class Adaptivity:
    """The choice of spaces for one call of an entry point. Its methods are collective.

    With a fixed degree in the request, it keeps to that. A solve holds so many `vectors`.

    Attributes
    ----------
    cause : str
        Why `refine` stopped short of the tolerance, if it did and knows.
    must_resolve_data : bool
        Whether the data is an answer itself, as an initial state is at t = 0.
    data_share : float
        The share of the tolerance to which the first space resolves the data.
    may_leap : bool
        Whether a small solve is so cheap that one axis may grow many times over.
    first_degree, most_growth : number
        The least degree to start from, and the most that a step multiplies it by.
    """

    must_resolve_data = False
    data_share = 1.0
    may_leap = True
    first_degree: int = _FIRST_DEGREE
    most_growth: float = _MOST_GROWTH

    def __init__(self, request: Request, tol: float, vectors: int) -> None:
        self._request, self._limit = request, request.max_degree
        self._tol, self._vectors = max(tol, ATTAINABLE_TOL), vectors
        self._patience = _LOW_RANK_PATIENCE if request.format.is_low_rank else _PATIENCE
        self._history: list[Accuracy] = []
        self._rough_axes: set[int] = set()
        self.cause = ""

    def first_space(
        self,
        problem: Problem,
        functions: Sequence[GridFunction] = (),
        times: Sequence[float] = (0.0,),
        least_degree: Sequence[int] | None = None,
    ) -> Space:
        """A space fine enough to see all the detail in the data, which a coarser one could miss.

        The data is the problem's own at some times, and any further `functions`.
        """
        survey = DataSurvey(problem, self._request, problem.source, functions, times)
        for_hidden_data = survey.degree_for_hidden_data()
        if self._request.degree is not None:
            return self._request.space(self._request.degree)
        survey.hold_to_dense_degree()
        needs = [for_hidden_data, *survey.needs(self._tol * self.data_share)]
        return self.space_for(needs, problem.orders, least_degree)

    def space_for(
        self,
        needs: Sequence[Sequence[int | None]],
        orders: Sequence[int],
        least_degree: Sequence[int] | None = None,
    ) -> Space:
        """The first space, for data that needs these degrees, with None where none would do."""
        self._limit = self._request.max_degree
        self._rough_axes = {axis for need in needs for axis, n in enumerate(need) if n is None}

        degree = []
        for axis, (most, order) in enumerate(zip(self._limit, orders)):
            found = (need[axis] for need in needs)
            n = max(_ROUGH_DATA_DEGREE if n is None else n + _TAIL_DEGREES for n in found)
            n = max(_even(max(n, self.first_degree)), least_degree[axis] if least_degree else 0)
            degree.append(max(min(n, most), order))
        return self._request.space(tuple(degree))

    def forget(self) -> None:
        """Take the next attempts for those of another solution, as at a later time."""
        self._history.clear()

    def refine(self, space: Space, solve: Callable[[Space], AttemptT]) -> AttemptT:
        """The last of the attempts on finer and finer spaces, with its accuracy confirmed.

        Decay steers. The error is solved for only where that would stop, and may overrule it.
        """
        while True:
            where = f"degree {brief(space.degree)}"
            status.note(status.Level.SPACE, where)
            attempt = solve(space)
            self._history.append(attempt.accuracy)
            finer = self._next_space(attempt)
            if finer is None:
                is_guess = not attempt.accuracy.is_final
                status.note(status.Level.SPACE, f"{where}, estimating the error")
                attempt.confirm()
                finer = self._next_space(attempt) if is_guess else None
            if finer is None:
                return attempt
            space = finer
            del attempt  # its solution need not be held during the next

    def _next_space(self, attempt: Attempt) -> Space | None:
        """The space to try next, or None to stop."""
        if self._request.degree is not None or attempt.is_hopeless:
            return None
        space = attempt.space
        wanted = zip(space.degree, attempt.least_degree or space.degree, self._limit)
        degree = tuple(max(n, min(least, most)) for n, least, most in wanted)
        if degree == space.degree:
            # Rounding could tip the decision differently on different processes.
            degree, cause = from_root(space.comm, lambda: self._next_degree(attempt))
            self.cause = cause or self.cause
        if degree == space.degree:
            return None
        finer = space.with_degree(degree)
        if reason := shortage(finer, self._vectors):
            self.cause = reason
            return None
        return finer

    def _next_degree(self, attempt: Attempt) -> tuple[Shape, str]:
        """The degree to try next, which is the same to stop, and what is in the way if known."""
        space, accuracy, degree = attempt.space, attempt.accuracy, attempt.space.degree
        errors = accuracy.by_axis
        # There is no use in going far below the errors that no degree removes.
        goal = max(self._tol * accuracy.scale - accuracy.floor, accuracy.floor / 2)
        if accuracy.truncation <= goal:
            # Data that no degree resolves leaves a smooth solution only if the grid has missed it.
            doubled = tuple(
                max(n, min(2 * n, most)) if axis in self._rough_axes else n
                for axis, (n, most) in enumerate(zip(degree, self._limit))
            )
            return doubled, ""

        axis_goal = goal / space.dim
        stuck = [k for k, n in enumerate(degree) if errors[k] > axis_goal and n >= self._limit[k]]
        axis_goal = max([axis_goal, *(errors[k] / _BELOW_STUCK_AXIS for k in stuck)])
        raised = tuple(
            self._raised(space, accuracy, axis, axis_goal) if errors[axis] > axis_goal else n
            for axis, n in enumerate(degree)
        )
        order, cause = self._algebraic_order(), ""
        advice = f"; {BREAKS_ADVICE}{' in the full format' * space.format.is_low_rank}"
        advice *= space.dim <= MAX_GRID_DIMENSION
        if order is not None:
            cause = (
                f"convergence is only algebraic, like degree^-{order:.1f}, because the solution "
                "is not smooth, as is usual at the edges of a box or where the data is rough"
                f"{advice}"
            )
            if order < _LEAST_ORDER:
                cause = (
                    "convergence is algebraic at best: the solution is not smooth, or has detail "
                    "that needs a far higher max_degree"
                    f"{advice}"
                )
        elif stuck:
            names = [*map(axis_name, stuck)]
            cause = f"max_degree is too low along {' and '.join(names) if advice else brief(names)}"
            cause += advice and f". If the detail is in layers or peaks, {advice[2:]}"
        gives_up = order is not None and self._is_too_dear(space, raised, attempt.cost)
        return degree if gives_up else raised, cause

    def _is_too_dear(self, space: Space, degree: Shape, cost: float) -> bool:
        """Whether a degree takes more work than algebraic convergence is worth."""
        work = math.prod(space.with_degree(degree).shape) * cost
        if space.dim < 3 and not space.format.is_low_rank:
            work += _DECOMPOSITION_COST * sum(n**3 for n in degree)
        return work > self._patience

    def _raised(self, space: Space, accuracy: Accuracy, axis: int, goal: float) -> int:
        """The degree at which the present decay along an axis would bring its error to `goal`."""
        basis, gain = space.bases[axis], _SAFETY_FACTOR * accuracy.by_axis[axis] / goal
        n = basis.degree
        aim = n + basis.degrees_to_gain(accuracy.profiles[axis], gain) + _SAFETY_DEGREES
        is_alone = np.count_nonzero(accuracy.by_axis > goal) == 1
        growth = (
            _LEAP
            if is_alone and self.may_leap and math.prod(space.shape) < _CHEAP_UNKNOWNS
            else self.most_growth
        )
        raised = math.ceil(min(max(aim, _LEAST_GROWTH * n), growth * n))
        return max(n, min(_even(raised), self._limit[axis]))

    def _algebraic_order(self) -> float | None:
        """The order of convergence, if it has stayed about the same over the last three solves."""
        last = self._history[-1]
        axis = int(np.argmax(last.by_axis))
        errors = {a.degree[axis]: a.by_axis[axis] for a in self._history if a.by_axis[axis] > 0}
        if len(errors) < 3 or last.profiles[axis][-2:].max() > _DECAY_BEGUN * last.scale:
            return None
        log_degrees, log_errors = np.log(list(errors.items())[-3:]).T
        earlier, later = -np.diff(log_errors) / np.diff(log_degrees)
        is_steady = later < _ORDER_GROWTH * max(earlier, 0) + _ORDER_SLACK
        return max(float(later), 0.0) if is_steady else None


def _even(degree: int) -> int:
    """The next even degree. Keeping to one parity makes the errors fall steadily."""
    return degree + degree % 2
